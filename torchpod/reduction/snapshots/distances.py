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

from ...arguments import as_tensor
from ...files.sparse import to_torch
from ...full.space.discretisation import Discretisation, divisors
from ...reduced.model import ReducedModel
from ...reduced.parameters import Mu
from ..pod.decomposition import unit_for

NORMS = ("H1", "L2")
LEAST_SPREAD = 1e-6  # of a species' size: a variation below it is not told from the solver's error
_CHUNK = 2**21  # entries of the states that are worked on at a time


@dataclass(frozen=True, eq=False)
class Distances:
    """Errors over all species are `(norm, time)`, for the norms that were measured. The last is L2."""

    projection: Tensor  # (time, modes)
    unit: float  # of the next three, which keeps their squares within float64
    rest: Tensor  # (species, norm, time): |e|^2
    cross: Tensor  # (species, norm, time, modes)
    gram: Tensor  # (species, norm, modes, modes)
    sizes: Tensor  # (norm, time): the divisors of `FullModel.relative_error`
    peaks: Tensor  # (species,): the greatest L2 norms
    spreads: Tensor  # (species,): the greatest L2 distances from the mean over space and time

    def _squares(self, c: Tensor) -> Tensor:
        """`c` is `(time, r)`, for the first r modes."""
        gap = self.projection - torch.nn.functional.pad(c, (0, self.projection.shape[1] - c.shape[1]))
        gap = gap / self.unit
        return (self.rest + ((2 * self.cross + gap @ self.gram) * gap).sum(dim=-1)).clamp_min(0)

    def absolute(self, c: Tensor) -> Tensor:
        return self._squares(c).sum(dim=0).sqrt() * self.unit

    def relative(self, c: Tensor) -> Tensor:
        return self.absolute(c) / self.sizes

    def species_errors(self, c: Tensor, spreads: Tensor | None = None) -> Tensor:
        """`(species, time)`: each one's L2 error over its spread, or over the `spreads` that are given."""
        spreads = relative_to(self.spreads[None])[0] if spreads is None else spreads
        return self._squares(c)[:, -1].sqrt() * self.unit / spreads[:, None]

    def by_species(self, c: Tensor) -> Tensor:
        """Each one's greatest L2 error over its own greatest norm, or NaN if it is zero throughout."""
        return torch.where(self.peaks > 0, self.species_errors(c, self.peaks).amax(dim=1), math.nan)

    def from_projection(self, c: Tensor) -> Tensor:
        """The model less the projection, relative to the run."""
        gap = (self.projection - c) / self.unit
        return ((gap @ self.gram.sum(dim=0)) * gap).sum(dim=-1).clamp_min(0).sqrt() * self.unit / self.sizes


def relative_to(spreads: Tensor) -> Tensor:
    """The divisors of errors, for `spreads` of `(runs, species)`.

    A species that is zero throughout a run takes its spread from the other runs, or else from the other species.
    """
    for greatest in (spreads.amax(dim=0), spreads.max(), spreads.new_ones(())):
        spreads = torch.where(spreads > 0, spreads, greatest)
    return spreads


def measure(
    model: Discretisation,
    rom: ReducedModel,
    t: np.ndarray,
    states: Tensor | np.ndarray,
    mu: Mu,
    norms: tuple[str, ...] = NORMS,
    advance: Callable[[float], object] = lambda share: None,
) -> Distances:
    """`advance` is told each share of the run that is done."""
    basis, lift, count, device = rom.basis.flatten(1), rom.lift.width, len(t), rom.basis.device
    leading, unit = (model.shape[0], len(norms)), unit_for(max(float(states.max()), -float(states.min())))
    gram = torch.stack([rom.gram[int(norm == "H1")] for norm in norms], dim=1)
    diagonals = torch.stack([model.diagonal(norm).flatten() for norm in norms])
    volumes = to_torch(model.space.mass, device) @ basis.new_ones(model.shape[1])
    # Small results kept between large temporaries would fragment the heap by the size of the run.
    z, cross = basis.new_empty(len(basis), count), basis.new_empty(*leading, len(basis), count)
    rest, uncancelled = basis.new_empty(*leading, count), basis.new_empty(len(norms), count)
    integrals, step = basis.new_empty(count, model.shape[0]), max(1, _CHUNK // math.prod(model.shape))
    for part in (slice(first, first + step) for first in range(0, count, step)):
        times, u = (as_tensor(array[part], "run", device) for array in (t, states))
        z[:, part], u = rom.lift(rom.project(u, mu, times), mu, times).T, u if unit == 1 else u / unit
        e = u.flatten(1).T.clone(memory_format=torch.contiguous_format).addmm_(basis.T, z[:, part] / -unit)
        for k, norm in enumerate(norms):
            weighted = (model.product(norm) @ e).unflatten(0, model.shape)
            cross[:, k, :, part] = rom.basis.transpose(0, 1) @ weighted
            rest[:, k, part] = weighted.mul_(e.view_as(weighted)).sum(dim=1)
        integrals[part], uncancelled[:, part] = u @ volumes, diagonals @ u.flatten(1).square().T
        advance(len(times) / count)
    squares = rest + ((2 * cross + gram @ (z / unit)) * (z / unit)).sum(dim=2)
    total = squares.sum(dim=0)
    # These sums cancel too: a state of zeros comes out as rounding noise of the others.
    sizes = divisors(total, uncancelled + 1e-9 * total.amax(dim=1, keepdim=True))
    present = as_tensor(states, "run", None).any(dim=0).any(dim=-1).to(device)
    peaks = squares[:, -1].amax(dim=1).clamp_min(0).sqrt() * present
    spreads = (
        spreads_of(squares[:, -1], integrals.T, float(volumes.sum())).maximum(LEAST_SPREAD * peaks) * present
    )
    modes = cross[:, :, lift:].mT, gram[..., lift:, lift:]
    return Distances(z[lift:].T, unit, rest, *modes, sizes * unit, peaks * unit, spreads * unit)


def spreads_of(squares: Tensor, integrals: Tensor, volume: float) -> Tensor:
    """From the squared L2 norms and the integrals, each `(..., time)`."""
    means = integrals.mean(dim=-1, keepdim=True) / volume
    return (squares - 2 * means * integrals + volume * means**2).amax(dim=-1).clamp_min(0).sqrt()
