"""Watches a call of the user's Python: whether it uses the time, whether it branches, and what it computes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..arguments import TensorLike, unwrapped
from ..tracing.recording import READERS
from ..tracing.trace import tensors_in

_UNWATCHED = "_torchpod_unwatched"  # the attribute of a watched time that holds the plain one


@dataclass
class Observed:
    reads_time: bool = False
    reads_values: bool = False  # into Python, so another call may run other operations
    results: list[Tensor] | None = None  # if given, gets those of all operations


def unwatched(t: TensorLike) -> TensorLike:
    """The model's own use of the time is known from its formulas, and is not to count as the user's."""
    return t if torch.compiler.is_compiling() else getattr(t, _UNWATCHED, t)


class Watch(TorchFunctionMode):
    """The code is to be given `self.t`."""

    def __init__(self, t: Tensor, observed: Observed) -> None:
        super().__init__()
        self.t, self.observed = t.clone(), observed
        # The code may use `torch.func` itself, whose wrappers hide the time and are void after the call.
        self.level = torch._C._functorch.maybe_current_level() or 0
        setattr(self.t, _UNWATCHED, t)

    def __torch_function__(
        self,
        function: Callable[..., object],
        types: object,
        args: Sequence[object] = (),
        kwargs: dict[str, object] | None = None,
    ) -> object:
        observed, kwargs = self.observed, kwargs or {}
        observed.reads_time |= any(
            unwrapped(x, self.level) is self.t for x in tensors_in([*args, *kwargs.values()])
        )
        observed.reads_values |= function in READERS
        result = function(*args, **kwargs)
        if observed.results is not None:
            observed.results += [
                unwrapped(x.clone(), self.level) for x in tensors_in([result]) if x.layout == torch.strided
            ]
        return result
