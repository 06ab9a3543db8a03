"""The Jacobians of a batch's rate, and their spectral radii."""

import contextlib

import torch
from torch import Tensor

from .interface import Rate


def jacobians(rate: Rate, t: Tensor, y: Tensor) -> Tensor:
    """`(members, size, size)`, outside any graph. An infinite slope, as of a root at zero, counts as zero."""
    size = y.shape[-1]

    def at(copies: Tensor) -> Tensor:
        return rate(t, copies)

    with (
        contextlib.nullcontext() if torch.compiler.is_compiling() else torch.inference_mode(False),
        torch.no_grad(),
    ):
        copies = y.detach().expand(size, *y.shape).clone()
        directions = torch.eye(size, dtype=y.dtype, device=y.device)[:, None].expand_as(copies)
        try:
            rows = torch.func.vjp(at, copies)[1](directions)[0]
        except RuntimeError:
            # torch.func refuses hooks on saved tensors, and an autograd.Function without setup_context.
            with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda x: x):
                rows = torch.autograd.functional.vjp(at, copies, directions)[1]
    return rows.detach().transpose(0, 1).nan_to_num(0.0, 0.0, 0.0)


def mixed_direction(y: Tensor) -> Tensor:
    """A direction for each member, with a part of every motion."""
    return (torch.arange(y.shape[1], dtype=y.dtype, device=y.device).square() + 1).sin().expand_as(y)


def fastest_rate(
    rate: Rate, t: Tensor, y: Tensor, slope: Tensor, direction: Tensor, atol: float
) -> tuple[Tensor, Tensor]:
    """One power iteration on differences of the rate: each member's spectral radius, and its next direction."""
    reach = torch.finfo(y.dtype).eps ** 0.44 * y.norm(dim=1, keepdim=True) + 0.01 * atol
    change = rate(t, torch.addcmul(y, direction, reach / direction.norm(dim=1, keepdim=True))) - slope
    radius = (change.norm(dim=1, keepdim=True) / reach).nan_to_num(0.0, 0.0)
    return radius[:, 0].double(), torch.where(radius > 0, change, mixed_direction(y))
