"""Errors of any reduced coefficients against a run, from one pass over its states.

A state is u = e + z @ basis, where z holds the lift and the projection p, and e is the rest. Then

    |u - reconstruct(c)|^2 = |e|^2 + 2 (p - c) . <modes, e> + (p - c) G (p - c)

with the modes' Gram matrix G. All three terms are as small as the error, so nothing cancels.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..arguments import as_tensor
from ..full.discretisation import divisors
from ..full.model import FullModel
from ..full.quadrature import apply
from ..reduced.model import ReducedModel
from ..report.findings import NORMS
from .cases import Run
from .values import Mu

_CHUNK = 2**21  # entries of the states that are worked on at a time
_L2 = NORMS.index("L2")


@dataclass(frozen=True, eq=False)
class Distances:
    """Errors over all species are `(norm, time)`, in the order of `NORMS`."""

    projection: Tensor  # (time, modes)
    rest: Tensor  # (species, norm, time): |e|^2
    cross: Tensor  # (species, norm, time, modes)
    gram: Tensor  # (species, norm, modes, modes)
    sizes: Tensor  # (norm, time): the divisors of `FullModel.relative_error`
    peaks: Tensor  # (species,): the greatest L2 norms

    def _squares(self, c: Tensor) -> Tensor:
        """`c` is `(time, r)`, for the first r modes."""
        gap = self.projection - torch.nn.functional.pad(c, (0, self.projection.shape[1] - c.shape[1]))
        return (self.rest + ((2 * self.cross + gap @ self.gram) * gap).sum(dim=-1)).clamp_min(0)

    def absolute(self, c: Tensor) -> Tensor:
        return self._squares(c).sum(dim=0).sqrt()

    def relative(self, c: Tensor) -> Tensor:
        return self.absolute(c) / self.sizes

    def by_species(self, c: Tensor) -> Tensor:
        """Each one's greatest L2 error over its own greatest norm, or NaN if it is zero throughout."""
        errors = self._squares(c)[:, _L2].amax(dim=1).sqrt()
        return torch.where(self.peaks > 1e-13 * self.peaks.max(), errors / self.peaks, math.nan)

    def from_projection(self, c: Tensor) -> Tensor:
        """The model less the projection, relative to the run."""
        gap = self.projection - c
        return ((gap @ self.gram.sum(dim=0)) * gap).sum(dim=-1).clamp_min(0).sqrt() / self.sizes


def measure(
    fom: FullModel, rom: ReducedModel, run: Run, mu: Mu, advance: Callable[[float], object]
) -> Distances:
    model, basis, lift = fom._model, rom.basis.flatten(1), len(rom.basis) - rom.dimension
    leading, count = (model.shape[0], len(NORMS)), len(run.t)
    weighted = basis.new_empty(*leading, len(basis), model.shape[1])
    for k, norm in enumerate(NORMS):
        weighted[:, k] = apply(model.product(norm), basis).view_as(rom.basis).transpose(0, 1)

    def tested(columns: Tensor) -> Tensor:
        """The products of flattened states with the basis: `(species, norm, basis, states)`."""
        return (weighted.flatten(1, 2) @ columns.unflatten(0, model.shape)).unflatten(1, (len(NORMS), -1))

    diagonals = torch.stack([model.diagonal(norm).flatten() for norm in NORMS])
    # Small results kept between large temporaries would fragment the heap by the size of the run.
    z, cross = basis.new_empty(len(basis), count), basis.new_empty(*leading, len(basis), count)
    rest, uncancelled = basis.new_empty(*leading, count), basis.new_empty(len(NORMS), count)
    step = max(1, _CHUNK // math.prod(model.shape))
    for part in (slice(first, first + step) for first in range(0, count, step)):
        t, states = (as_tensor(array[part], "run", basis.device) for array in (run.t, run.states))
        z[:, part], u = rom.lift(rom.project(states, mu, t), mu, t).T, states.flatten(1)
        e = u.T.clone(memory_format=torch.contiguous_format).addmm_(basis.T, z[:, part], alpha=-1)
        for k, norm in enumerate(NORMS):
            rest[:, k, part] = (model.product(norm) @ e).mul_(e).unflatten(0, model.shape).sum(dim=1)
        cross[..., part], uncancelled[:, part] = tested(e), diagonals @ u.square().T
        advance(len(t) / count)
    gram = tested(basis.T)
    squares = rest + ((2 * cross + gram @ z) * z).sum(dim=2)
    total = squares.sum(dim=0)
    # These sums cancel too: a state of zeros comes out as rounding noise of the others.
    sizes = divisors(total, uncancelled + 1e-9 * total.amax(dim=1, keepdim=True))
    peaks = squares[:, _L2].amax(dim=1).clamp_min(0).sqrt()
    return Distances(z[lift:].T, rest, cross[:, :, lift:].mT, gram[..., lift:, lift:], sizes, peaks)
