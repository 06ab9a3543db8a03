"""Errors of any reduced coefficients against a run, from one pass over its states.

A state is u = e + z @ basis, where z holds the lift and the projection p, and e is the rest. Then

    |u - reconstruct(c)|^2 = |e|^2 + 2 (p - c) . <modes, e> + (p - c) G (p - c)

with the modes' Gram matrix G. All three terms are as small as the error, so nothing cancels.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..arguments import as_tensor
from ..full.model import FullModel
from ..full.quadrature import apply
from ..reduced.model import ReducedModel
from ..report.findings import NORMS
from .cases import Run
from .values import Mu

_CHUNK = 2**21  # entries of the states that are worked on at a time


@dataclass(frozen=True, eq=False)
class Distances:
    """Every error is `(norm, time)`, in the order of `NORMS`."""

    projection: Tensor  # (time, modes)
    rest: Tensor  # |e|^2
    cross: Tensor  # (norm, time, modes)
    gram: Tensor  # (norm, modes, modes)
    sizes: Tensor  # the divisors of `FullModel.relative_error`

    def absolute(self, c: Tensor) -> Tensor:
        """`c` is `(time, r)`, for the first r modes."""
        gap = self.projection - torch.nn.functional.pad(c, (0, self.projection.shape[1] - c.shape[1]))
        return (self.rest + ((2 * self.cross + gap @ self.gram) * gap).sum(dim=-1)).clamp_min(0).sqrt()

    def relative(self, c: Tensor) -> Tensor:
        return self.absolute(c) / self.sizes

    def from_projection(self, c: Tensor) -> Tensor:
        """The model less the projection, relative to the run."""
        gap = self.projection - c
        return ((gap @ self.gram) * gap).sum(dim=-1).clamp_min(0).sqrt() / self.sizes


def measure(
    fom: FullModel, rom: ReducedModel, run: Run, mu: Mu, advance: Callable[[float], object]
) -> Distances:
    model, basis, lift = fom._model, rom.basis.flatten(1), len(rom.basis) - rom.dimension
    weighted = torch.stack([apply(model.product(norm), basis) for norm in NORMS])
    gram = weighted @ basis.T
    diagonals = basis.new_tensor(
        np.stack([np.concatenate([m.diagonal() for m in model.species_products(norm)]) for norm in NORMS])
    )
    # Small results kept between large temporaries would fragment the heap by the size of the run.
    z, cross = basis.new_empty(len(basis), len(run.t)), basis.new_empty(len(NORMS), len(basis), len(run.t))
    rest, rounding = basis.new_empty(2, len(NORMS), len(run.t))
    step = max(1, _CHUNK // math.prod(model.shape))
    for part in (slice(first, first + step) for first in range(0, len(run.t), step)):
        t, states = (as_tensor(array[part], "run", basis.device) for array in (run.t, run.states))
        z[:, part], u = rom.lift(rom.project(states, mu, t), mu, t).T, states.flatten(1)
        e = u.T.clone(memory_format=torch.contiguous_format).addmm_(basis.T, z[:, part], alpha=-1)
        rest[:, part] = torch.stack([(model.product(norm) @ e).mul_(e).sum(dim=0) for norm in NORMS])
        cross[..., part], rounding[:, part] = weighted @ e, diagonals @ u.square().T
        advance(len(t) / len(run.t))
    squares = rest + ((2 * cross + gram @ z) * z).sum(dim=1)
    return Distances(
        z[lift:].T, rest, cross[:, lift:].mT, gram[:, lift:, lift:], _divisors(squares, rounding)
    )


def _divisors(squares: Tensor, rounding: Tensor) -> Tensor:
    """Where a state has no norm, as a constant has none in H1, the run's largest norm stands in."""
    solid = squares > 1e-15 * rounding + 1e-24 * squares.amax(dim=1, keepdim=True)
    largest = torch.where(solid.any(dim=1, keepdim=True), squares.amax(dim=1, keepdim=True), 1.0)
    return torch.where(solid, squares, largest).sqrt()
