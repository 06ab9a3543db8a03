"""Lets code be recorded under `torch.func`, forward-mode differentiation, `torch.compile` and `torch.export`.

There its weights are wrappers or fakes, which have no storage. So the code runs on plain tensors that stand in for
them. What it computes from the weights alone is noted, and then done again on the true ones.
"""

import contextlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch._C import _functorch
from torch._ops import OpOverload
from torch._subclasses.fake_tensor import is_fake
from torch.autograd import forward_ad
from torch.utils._python_dispatch import _disable_current_modes
from torch.utils._pytree import tree_map_only

from .trace import Argument, NotLowerable, tensors_in


def are_needed() -> bool:
    return (
        torch._C._are_functorch_transforms_active()
        or forward_ad._current_level >= 0
        or torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.FAKE) is not None
    )


@contextlib.contextmanager
def plain_torch() -> Iterator[None]:
    """Sets all transforms and tracers aside, and switches gradients on."""
    with contextlib.ExitStack() as aside:
        while torch._C._len_torch_function_stack():
            aside.callback(torch._C._push_on_torch_function_stack, torch._C._pop_torch_function_stack())
        while _functorch.peek_interpreter_stack() is not None:
            aside.callback(_functorch.push_dynamic_layer_stack, _functorch.pop_dynamic_layer_stack())
        with _disable_current_modes(), torch.inference_mode(False):
            yield


def arbitrary(shape: Sequence[int], dtype: torch.dtype, seed: int) -> Tensor:
    """Numbers between 0 and 1, which leave the user's random state alone."""
    generator = torch.Generator().manual_seed(seed)
    return torch.rand([int(size) for size in shape], generator=generator, device="cpu").to(dtype)


class _Call(NamedTuple):
    operation: OpOverload
    arguments: tuple[Sequence[Argument], dict[str, Argument]]
    result: Argument
    gradients: bool


class StandIns:
    def __init__(self) -> None:
        self.pairs: dict[
            int, tuple[Tensor, Tensor]
        ] = {}  # a true tensor and its stand-in, by the former's id
        self.unknown: set[torch.UntypedStorage] = set()  # whose values are not the true ones
        self.calls: list[_Call] = []

    def replace(self, values: Argument) -> Argument:
        return tree_map_only(Tensor, self._stand_in, values)

    def _stand_in(self, x: Tensor) -> Tensor:
        if id(x) not in self.pairs:
            with torch._C._DisableTorchDispatch(), torch._C.DisableTorchFunction():
                if not (_functorch.is_functorch_wrapped_tensor(x) or is_fake(x) or _is_dual(x)):
                    return x
                self.pairs[id(x)] = x, self._made_for(x).requires_grad_(x.is_floating_point())
        return self.pairs[id(x)][1]

    def _made_for(self, x: Tensor) -> Tensor:
        inner = x
        while _functorch.is_gradtrackingtensor(inner):
            inner = _functorch.get_unwrapped(inner)
        if not (_functorch.is_functorch_wrapped_tensor(inner) or is_fake(inner)):
            return inner.detach().clone(memory_format=torch.contiguous_format)
        plain = arbitrary(x.shape, x.dtype, len(self.pairs))
        self.unknown.add(plain.untyped_storage())
        return plain

    def are_unknown(self, values: Sequence[Argument]) -> bool:
        return any(x.untyped_storage() in self.unknown for x in tensors_in(values))

    def note(
        self, operation: OpOverload, args: Sequence[Argument], kwargs: dict[str, Argument], result: Argument
    ) -> None:
        """An operation that did not depend on the inputs."""
        if self.are_unknown((*args, *kwargs.values())):
            self.unknown.update(x.untyped_storage() for x in tensors_in([result]))
        if operation is torch.ops.aten.lift_fresh.default:  # its argument is its result, which may yet change
            args = [args[0].clone()]
        self.calls.append(_Call(operation, (args, kwargs), result, torch.is_grad_enabled()))

    def restored(self, captured: list[Tensor]) -> list[Tensor]:
        """The true tensors for those that were captured. Call it with the transforms back in force."""
        if not self.pairs and not torch.compiler.is_compiling():
            return captured
        true = {id(plain): x.contiguous() for x, plain in self.pairs.values()}
        for call in self.calls:
            args, kwargs = tree_map_only(Tensor, lambda x: true.get(id(x), x), call.arguments)
            try:
                with contextlib.nullcontext() if call.gradients else torch.no_grad():
                    result = call.operation(*args, **kwargs)
            except RuntimeError as error:
                raise NotLowerable(
                    f"applies {call.operation} to weights that are being transformed"
                ) from error
            for plain, x in zip(tensors_in([call.result]), tensors_in([result]), strict=True):
                if plain.shape != x.shape:
                    raise NotLowerable(f"gets a shape from the values of its weights ({call.operation})")
                true[id(plain)] = x
        return [true.get(id(x), x) for x in captured]


def _is_dual(x: Tensor) -> bool:
    return forward_ad._current_level >= 0 and forward_ad.unpack_dual(x).tangent is not None
