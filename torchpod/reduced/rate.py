"""dc/dt in plain torch: a few matrix products, and nothing that waits for the device."""

from __future__ import annotations  # torch.compile in torch 2.6 cannot trace those of inner functions

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .pointwise import joined

if TYPE_CHECKING:
    from .model import ReducedModel


def bind_rate(rom: ReducedModel, mu: Sequence[Tensor]) -> Callable[[Tensor, Tensor], Tensor]:
    """The rate `(t, c)` for fixed parameters. What does not depend on time is computed here, once."""
    sections = rom.coefficients
    zero, linear, gather, scatter = rom.mass.new_zeros(()), rom.linear, rom.gather, rom.scatter

    def prepared(section: torch.nn.Module, then: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
        values = section.bind(mu)  # type: ignore[operator]
        if section.timed:
            return lambda t: then(values(t))
        constant = then(values(zero))
        return lambda t: constant

    def operator(theta: Tensor) -> Tensor:
        """One matrix, unless the coefficients are a batch: then it is cheaper to weigh the products."""
        return torch.tensordot(theta, linear, 1) if theta.ndim == 1 else theta[..., None]

    lift, has_lift = prepared(rom.lift, lambda theta: theta), rom.lift.width > 0
    forcing = prepared(sections["forcing"], lambda theta: theta @ rom.forcing)
    matrix = prepared(sections["linear"], operator)
    terms = rom.terms.bind(mu, rom.reaction) if rom.terms.width else None
    tensors = [(degree, getattr(rom, f"tensor_{k}")) for k, degree in enumerate(rom._structure.degrees)]
    scales = prepared(sections["scale"], lambda theta: theta) if tensors else lift

    def rate(t: Tensor, c: Tensor) -> Tensor:
        z = joined([lift(t), c]) if has_lift else c
        weights = matrix(t)
        if weights.ndim == 2:
            total = forcing(t) + z @ weights
        else:
            total = forcing(t) + (torch.einsum("...z,qzi->...qi", z, linear) * weights).sum(dim=-2)
        if terms is not None:
            total = total + terms(t, z @ gather) @ scatter
        if tensors:
            levels, scale = _monomials(rom, z), scales(t)
            for k, (degree, tensor) in enumerate(tensors):
                total = total + scale[..., k, None] * torch.einsum(
                    "...m,mi->...i", levels[degree - 1], tensor
                )
        return total

    return rate


def _monomials(rom: ReducedModel, z: Tensor) -> list[Tensor]:
    """Those of each degree from 1. They are gathered as rows, which copies a whole batch at a time."""
    levels = [z.movedim(-1, 0).contiguous()]
    for degree in range(2, max(rom._structure.degrees) + 1):
        earlier, last = getattr(rom, f"_recursion_{degree}").unbind()
        levels.append(levels[-1].index_select(0, earlier) * levels[0].index_select(0, last))
    return [level.movedim(0, -1) for level in levels]
