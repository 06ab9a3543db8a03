"""Warns of a derivative of higher order than a solve gets right, at the moment when autograd computes it."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..errors import warn
from .transforms import Context, Gradients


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
