"""What sets the time of a small model on a GPU, counted on any device: kernels, the host's waits, and memory."""

import gc
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

# These give a size or a value to the host, which must wait for it.
_WAITS = {"_local_scalar_dense", "nonzero", "equal", "masked_select", "_linalg_check_errors"}
_NO_KERNEL = {"_unsafe_view", "empty", "new_empty", "empty_like", "empty_strided"}


@dataclass
class Counts:
    kernels: int = 0  # operators that are not views
    transfers: int = 0  # reads and uploads by the host


class _Operators(TorchDispatchMode):
    def __init__(self, counts: Counts) -> None:
        super().__init__()
        self.counts = counts

    def __torch_dispatch__(
        self,
        operator: torch._ops.OpOverload,
        types: object,
        args: Sequence[object] = (),
        kwargs: Mapping[str, object] | None = None,
    ) -> object:
        name = operator.overloadpacket.__name__
        if name in _WAITS or name == "lift_fresh":  # that makes a tensor of Python's or NumPy's numbers
            self.counts.transfers += 1
        elif not (operator.is_view or name in _NO_KERNEL):
            self.counts.kernels += 1
        return operator(*args, **(kwargs or {}))


class _Reads(TorchFunctionMode):
    """On the CPU these reach no operator."""

    def __init__(self, counts: Counts) -> None:
        super().__init__()
        self.counts = counts

    def __torch_function__(
        self,
        function: Callable[..., object],
        types: object,
        args: Sequence[object] = (),
        kwargs: Mapping[str, object] | None = None,
    ) -> object:
        self.counts.transfers += function.__name__ in ("numpy", "tolist", "cpu")
        return function(*args, **(kwargs or {}))


@contextmanager
def counted() -> Iterator[Counts]:
    counts = Counts()
    with _Operators(counts), _Reads(counts):
        yield counts


def kept_bytes(solve: Callable[[], Tensor]) -> int:
    """Of all tensors that the result keeps alive, apart from itself: autograd's, and those that Python holds."""

    def storages() -> dict[int, torch.UntypedStorage]:
        gc.collect()
        tensors = [x for x in gc.get_objects() if type(x) is Tensor and torch._C._has_storage(x)]
        return {x.untyped_storage().data_ptr(): x.untyped_storage() for x in tensors}

    before = storages()
    with torch.autograd.graph.saved_tensors_hooks(
        Tensor.detach, lambda x: x
    ):  # so Python holds autograd's too
        result = solve()
    new = storages().items()
    return sum(
        s.nbytes() for key, s in new if key not in before and key != result.untyped_storage().data_ptr()
    )
