"""Makes one operation of an eager function of a batch, for `torch.func` and forward-mode differentiation.

The function runs below all transforms, on plain tensors, so it may look at values and call kernels. Its derivatives
are operations of the same kind, which use autograd inside. A vmap becomes more members of the batch.

A derivative of higher order than a solve gets right warns at the moment when autograd computes it.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import torch
from torch import Tensor
from torch._C import _functorch
from torch._functorch.pyfunctorch import VmapInterpreter, retrieve_current_functorch_interpreter
from torch.autograd import forward_ad

from ...errors import warn

Context: TypeAlias = Any  # autograd's, which takes any attribute
Gradients: TypeAlias = Sequence[Tensor | None]
Axes: TypeAlias = tuple[int | None, ...]


def is_eager() -> bool:
    """Whether no compiler, tracer or transform is at work."""
    return not (
        torch.compiler.is_compiling()
        or torch._C._are_functorch_transforms_active()
        or forward_ad._current_level >= 0
        or torch._C._is_tracing()
    )


def is_dual(x: Tensor) -> bool:
    """Whether `x` has a tangent. That a level is open says less: any thread may have opened it."""
    return forward_ad._current_level >= 0 and forward_ad.unpack_dual(x).tangent is not None


def is_tracked(x: Tensor) -> bool:
    """Whether autograd or a transform follows `x`."""
    return x.requires_grad or _functorch.is_functorch_wrapped_tensor(x) or is_dual(x)


def is_vmap_innermost() -> bool:
    return _functorch.peek_interpreter_stack().key() == _functorch.TransformType.Vmap


def below_vmap(
    run: Callable[..., Sequence[Tensor]],
    tensors: Sequence[Tensor],
    inputs: Sequence[int],
    outputs: Sequence[int],
) -> Sequence[Tensor]:
    """Calls `run` outside the innermost vmap, whose slices join the members on the axes `inputs` and `outputs`."""
    vmap = retrieve_current_functorch_interpreter()
    assert isinstance(vmap, VmapInterpreter)
    size, level = vmap.batch_size(), vmap.level()
    given = [_functorch._unwrap_batched(x, level) for x in tensors]
    with vmap.lower():
        found = run(*(_folded(x, dim, axis, size) for (x, dim), axis in zip(given, inputs, strict=False)))
        found = [y.unflatten(axis, (size, -1)) for y, axis in zip(found, outputs, strict=True)]
    return [_functorch._add_batch_dim(y, axis, level) for y, axis in zip(found, outputs, strict=True)]


@dataclass(frozen=True)
class Operation:
    """`inputs` and `outputs` name each tensor's axis of members, or None for a tensor that all members share."""

    run: Callable[..., Sequence[Tensor]]
    inputs: Axes
    outputs: Axes
    facts: int = 0  # so many further outputs have no derivative, and their members come first

    def __call__(self, *tensors: Tensor) -> Sequence[Tensor]:
        return _Opaque.apply(self, *tensors)

    def adjoint(self, wanted: Sequence[int]) -> "Operation":
        """From the inputs and the outputs' gradients to the gradients of the `wanted` inputs."""

        def run(*tensors: Tensor) -> Sequence[Tensor]:
            with self._traced(tensors, wanted) as (outputs, variables, graph):
                return _gradients(outputs, variables, tensors[len(self.inputs) :], graph)

        return Operation(run, self.inputs + self.outputs, tuple(self.inputs[k] for k in wanted))

    def tangent(self, moved: Sequence[int]) -> "Operation":
        """From the inputs and the tangents of the `moved` ones to the outputs' tangents: the adjoint's adjoint."""

        def run(*tensors: Tensor) -> Sequence[Tensor]:
            with self._traced(tensors, moved) as (outputs, variables, graph):
                bars = [torch.zeros_like(y, requires_grad=True) for y in outputs]
                gradients = _gradients(outputs, variables, bars, True)
                return _gradients(gradients, bars, tensors[len(self.inputs) :], graph)

        return Operation(run, self.inputs + tuple(self.inputs[k] for k in moved), self.outputs)

    @contextmanager
    def _traced(
        self, tensors: Sequence[Tensor], chosen: Sequence[int]
    ) -> Iterator[tuple[Sequence[Tensor], list[Tensor], bool]]:
        """The outputs, the chosen inputs, and whether the derivative is itself being differentiated."""
        graph, inputs = torch.is_grad_enabled(), list(tensors[: len(self.inputs)])
        with torch.inference_mode(False), torch.enable_grad():  # the first also wakes autograd inside an op
            for k in chosen:
                x = inputs[k]
                inputs[k] = x.view_as(x) if graph and x.requires_grad else x.detach().clone().requires_grad_()
            yield self.run(*inputs)[: len(self.outputs)], [inputs[k] for k in chosen], graph


def _gradients(
    outputs: Sequence[Tensor], inputs: Sequence[Tensor], bars: Sequence[Tensor], graph: bool
) -> Sequence[Tensor]:
    live = [k for k, y in enumerate(outputs) if y.requires_grad]
    if not live:
        return tuple(torch.zeros_like(x) for x in inputs)
    ends, given = [outputs[k] for k in live], [bars[k] for k in live]
    return torch.autograd.grad(ends, inputs, given, create_graph=graph, materialize_grads=True)


class _Opaque(torch.autograd.Function):
    @staticmethod
    def forward(operation: Operation, *tensors: Tensor) -> tuple[Tensor, ...]:
        with torch.no_grad(), torch.autocast(tensors[0].device.type, enabled=False):
            return tuple(
                y.clone() if y._is_view() else y for y in operation.run(*(x.detach() for x in tensors))
            )

    @staticmethod
    def setup_context(context: Context, inputs: Context, outputs: tuple[Tensor, ...]) -> None:
        context.operation, *tensors = inputs
        context.save_for_backward(*tensors)
        context.save_for_forward(*tensors)
        context.mark_non_differentiable(*outputs[len(context.operation.outputs) :])
        context.set_materialize_grads(False)
        context.shapes = [(y.shape, y.dtype) for y in outputs[: len(context.operation.outputs)]]

    @staticmethod
    def backward(context: Context, *bars: Tensor | None) -> Gradients:
        tensors, needed = context.saved_tensors, context.needs_input_grad[1:]
        given = [
            torch.zeros(shape, dtype=dtype, device=tensors[0].device) if bar is None else bar
            for bar, (shape, dtype) in zip(bars, context.shapes, strict=False)
        ]
        found = iter(
            context.operation.adjoint([k for k, need in enumerate(needed) if need])(*tensors, *given)
        )
        return None, *(next(found) if need else None for need in needed)

    @staticmethod
    def jvp(context: Context, _: None, *dots: Tensor | None) -> Gradients:
        moved = {k: dot for k, dot in enumerate(dots) if dot is not None}
        found = context.operation.tangent(list(moved))(*context.saved_tensors, *moved.values())
        return *found, *[None] * context.operation.facts

    @staticmethod
    def vmap(
        info: Context, dims: Axes, operation: Operation, *tensors: Tensor
    ) -> tuple[tuple[Tensor, ...], Axes]:
        size, axes = info.batch_size, operation.outputs + (0,) * operation.facts
        given = list(zip(tensors, dims[1:], operation.inputs, strict=True))
        if None in axes or any(dim is not None and axis is None for _, dim, axis in given):
            # What the members share differs from one slice to the next.
            slices = [
                operation(*(x if d is None else x.select(d, k) for x, d, _ in given)) for k in range(size)
            ]
            return tuple(map(torch.stack, zip(*slices, strict=True))), (0,) * len(axes)
        outputs = operation(*(x if axis is None else _folded(x, dim, axis, size) for x, dim, axis in given))
        return tuple(y.unflatten(axis, (size, -1)) for y, axis in zip(outputs, axes, strict=True)), axes


def _folded(x: Tensor, dim: int | None, axis: int, size: int) -> Tensor:
    mapped = x.expand(size, *x.shape) if dim is None else x
    return mapped.movedim(dim or 0, axis).flatten(axis, axis + 1)


@dataclass(frozen=True)
class Limit:
    order: int  # the highest that is right
    message: str
    columns: Tensor | None = None  # a mask for the last axis, if the limit holds only there


def right_up_to(limit: Limit, x: Tensor) -> Tensor:
    """`x`. A derivative through it gives the warning if it is beyond the limit."""
    return x + _Remainder.apply(x, limit)


class _Remainder(torch.autograd.Function):
    """Zeros, as are its derivatives. Each of those is another remainder, with one order less to spare."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, limit: Limit) -> Tensor:
        return torch.zeros_like(x)

    @staticmethod
    def setup_context(context: Context, inputs: tuple[Tensor, Limit], output: Tensor) -> None:
        context.limit = inputs[1]
        context.save_for_backward(inputs[0])
        context.save_for_forward(inputs[0])

    @staticmethod
    def backward(context: Context, bar: Tensor) -> Gradients:
        return _along(context.limit, context.saved_tensors[0], bar), None

    @staticmethod
    def jvp(context: Context, dot: Tensor, _: None) -> Tensor:
        return _along(context.limit, context.saved_tensors[0], dot)


def _along(limit: Limit, x: Tensor, direction: Tensor) -> Tensor:
    if limit.order > 0:
        return direction.nan_to_num(0.0) * _Remainder.apply(x, replace(limit, order=limit.order - 1))
    if limit.columns is None or not torch._C._has_storage(direction) or direction[..., limit.columns].any():
        warn(limit.message)
    return torch.zeros_like(direction)
