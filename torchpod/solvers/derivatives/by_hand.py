"""The place in autograd of a solve on the CPU whose first derivatives, in both modes, are written by hand.

Higher ones solve again in torch, and only when autograd asks for them.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .transforms import Context, Gradients


@dataclass(frozen=True)
class Solved:
    """A solve as a function of its `inputs`."""

    wanted: list[bool]  # for each input, whether it needs a gradient

    def adjoint(self, inputs: Sequence[Tensor], out_bar: Tensor) -> Gradients:
        raise NotImplementedError

    def tangent(self, inputs: Sequence[Tensor], dots: Gradients) -> Tensor:
        raise NotImplementedError

    def in_torch(self, inputs: Sequence[Tensor]) -> Tensor:
        """The same solve, which autograd follows."""
        raise NotImplementedError

    def check_current(self) -> None:
        """Raises if `in_torch` would no longer solve the same equations."""

    @torch.enable_grad()
    def adjoint_in_torch(
        self, inputs: Sequence[Tensor], out_bar: Tensor, graph: bool
    ) -> tuple[list[Tensor], Gradients]:
        """Views of the inputs, and the gradients in them. A start that depends on mu then counts only once."""
        self.check_current()
        views = [x.view_as(x) if want else x for x, want in zip(inputs, self.wanted, strict=True)]
        return views, self.gradients([self.in_torch(views)], views, [out_bar], graph)

    def gradients(
        self, outputs: Gradients, views: Sequence[Tensor], bars: Gradients, graph: bool
    ) -> Gradients:
        wanted = [x for x, want in zip(views, self.wanted, strict=True) if want]
        found = iter(_gradients(outputs, wanted, bars, graph))
        return tuple(next(found) if want else None for want in self.wanted)


def with_derivatives(solved: Solved, out: Tensor, inputs: Sequence[Tensor | None]) -> Tensor:
    """`out`, the result of the solve, as a function of the `inputs`."""
    return _Result.apply((solved, out), *inputs)


def _gradients(outputs: Gradients, inputs: Sequence[Tensor], bars: Gradients, graph: bool) -> Gradients:
    pairs = [(y, bar) for y, bar in zip(outputs, bars, strict=True) if y is not None and bar is not None]
    pairs = [(y, bar) for y, bar in pairs if y.requires_grad]
    if not pairs:
        return [None] * len(inputs)
    live, given = zip(*pairs, strict=True)
    return torch.autograd.grad(live, inputs, given, retain_graph=True, create_graph=graph, allow_unused=True)


def _is_plain(tensors: Gradients) -> bool:
    """A vmap of gradients has no storage for a kernel to read."""
    return all(x is None or torch._C._has_storage(x) for x in tensors)


class _Result(torch.autograd.Function):
    @staticmethod
    def forward(context: Context, result: tuple[Solved, Tensor], *inputs: Tensor) -> Tensor:
        context.solved, out = result
        context.save_for_backward(*inputs)
        return out.detach()

    @staticmethod
    def backward(context: Context, out_bar: Tensor) -> Gradients:
        solved, inputs, graph = context.solved, context.saved_tensors, torch.is_grad_enabled()
        if not _is_plain([out_bar]):
            return None, *solved.adjoint_in_torch(inputs, out_bar, graph)[1]
        if not graph:
            return None, *solved.adjoint(inputs, out_bar)
        solved.check_current()
        # Two nodes, so that autograd runs the costly one only for a true second derivative.
        parts = _Adjoint.apply((solved, inputs), out_bar), _Curvature.apply((solved, out_bar), *inputs)
        return None, *(None if bar is None else bar + zero for bar, zero in zip(*parts, strict=True))


class _Adjoint(torch.autograd.Function):
    """The gradients as a linear function of `out_bar`. Its own adjoint is the tangent of the solve."""

    @staticmethod
    def forward(context: Context, point: tuple[Solved, Sequence[Tensor]], out_bar: Tensor) -> Gradients:
        context.solved, context.inputs = point
        context.like = out_bar.shape, out_bar.dtype
        context.set_materialize_grads(False)
        return context.solved.adjoint(context.inputs, out_bar)

    @staticmethod
    def backward(context: Context, *dots: Tensor | None) -> Gradients:
        solved, inputs, graph = context.solved, context.inputs, torch.is_grad_enabled()
        if _is_plain(dots) and not graph:
            return None, solved.tangent(inputs, dots)
        out_bar = torch.zeros(context.like[0], dtype=context.like[1], device="cpu", requires_grad=True)
        return None, *_gradients(solved.adjoint_in_torch(inputs, out_bar, True)[1], [out_bar], dots, graph)


class _Curvature(torch.autograd.Function):
    """Zeros, which carry the derivative of the gradients in the inputs."""

    @staticmethod
    def forward(context: Context, point: tuple[Solved, Tensor], *inputs: Tensor) -> Gradients:
        context.solved, context.out_bar = point
        context.save_for_backward(*inputs)
        context.set_materialize_grads(False)
        return tuple(
            torch.zeros_like(x) if want else None for x, want in zip(inputs, point[0].wanted, strict=True)
        )

    @staticmethod
    def backward(context: Context, *dots: Tensor | None) -> Gradients:
        views, bars = context.solved.adjoint_in_torch(context.saved_tensors, context.out_bar, True)
        return None, *context.solved.gradients(bars, views, dots, torch.is_grad_enabled())
