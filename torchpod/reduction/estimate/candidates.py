"""A larger model's solutions at many parameter values, and the errors of smaller models against them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...reduced.estimator import Estimator, cycles, swing
from ...reduced.model import ReducedModel
from ..snapshots.distances import LEAST_SPREAD, relative_to, spreads_of

_BATCH = 16  # values that are solved together. A model that is too small shows it in the first batches.
_ZERO = 1e-9  # of a species' greatest norm over all values: below it, a solution is zero but for rounding
_ORBIT_STEPS = 64
_STATES = 64  # of a predicted run, roughly, at most
_RTOL = 2e-3  # of the errors that are to be seen: the tolerance of the solves


@dataclass(frozen=True, eq=False)
class PredictedRun:
    """A reduced solution in the place of a run. Its states are built on access."""

    rom: ReducedModel
    t: Tensor
    mu: dict[str, float]
    coefficients: Tensor
    period: Tensor | None

    @property
    def states(self) -> Tensor:
        return self.rom.reconstruct(self.coefficients, self.mu, self.t)


@dataclass(frozen=True, eq=False)
class _Batch:
    mu: dict[str, Tensor]
    t: Tensor  # (time,), or (time, values) for orbits
    reference: Tensor  # (time, values, modes), NaN where the larger model fails
    rtol: float


class Candidates:
    """The solutions are at the times `t`, of which the `outputs` count, or they are limit cycles."""

    def __init__(
        self,
        larger: ReducedModel,
        t: np.ndarray | None,
        outputs: slice | list[int],
        values: Sequence[dict[str, float]],
        tol: float,
        volume: float,
    ) -> None:
        self.larger, self.values, self.outputs, self.orbits = larger, values, outputs, t is None
        self.batches = [self._solved(t, values[k : k + _BATCH], tol) for k in range(0, len(values), _BATCH)]
        self.spreads = self._spreads(volume).split(_BATCH)

    def _solved(self, t: np.ndarray | None, values: Sequence[dict[str, float]], tol: float) -> _Batch:
        mu = {name: self.larger.mass.new_tensor([value[name] for value in values]) for name in values[0]}
        rtol = max(_RTOL * tol, 1e-10)
        if t is None:
            return _Batch(mu, *cycles(self.larger, mu, _ORBIT_STEPS, None), rtol / 10)
        out = self.larger.solve(t, mu, rtol=rtol, on_failure="mark")
        if (share := swing(out.coefficients)) < 0.1:
            rtol = max(rtol * share, 1e-10)
            out = self.larger.solve(t, mu, rtol=rtol, on_failure="mark")
        return _Batch(mu, out.t, out.coefficients, rtol)

    def _spreads(self, volume: float) -> Tensor:
        states = [(b.reference.nan_to_num(), b.mu, b.t.nan_to_num()) for b in self.batches]
        squares = torch.cat([self.larger.norm(*state).square() for state in states], dim=1)[self.outputs]
        means = torch.cat([self.larger.mean(*state) for state in states], dim=1)[self.outputs]
        spreads = spreads_of(squares.movedim(0, -1), volume * means.movedim(0, -1), volume)
        peaks = squares.amax(dim=0).sqrt()
        return relative_to(spreads.maximum(LEAST_SPREAD * peaks) * (peaks > _ZERO * peaks.amax(dim=0)))

    def runs(self, chosen: Sequence[int], times: slice | list[int] = slice(None)) -> list[PredictedRun]:
        """Those of the `chosen` values at which the larger model does not fail."""
        runs = []
        for k in chosen:
            batch, member = self.batches[k // _BATCH], k % _BATCH
            t, c = batch.t[:, member] if self.orbits else batch.t, batch.reference[:, member]
            if bool(c.isfinite().all()):
                period = t[-1] if self.orbits else None
                kept = _thinned(np.arange(len(t))[times], k)
                runs.append(PredictedRun(self.larger, t[kept], self.values[k], c[kept], period))
        return runs

    def errors(self, rom: ReducedModel, estimator: Estimator) -> Tensor:
        """`(values, species)`, infinite where a solve fails. `rom` may be a truncation of the `estimator`'s."""
        return torch.cat(list(self._errors(rom, estimator)))

    def within(self, rom: ReducedModel, estimator: Estimator, tol: float) -> bool:
        return all(float(errors.max()) <= tol for errors in self._errors(rom, estimator))

    def _errors(self, rom: ReducedModel, estimator: Estimator) -> Iterator[Tensor]:
        """A cycle is reached in two ways: by a solve from a state on it, and by the model's own search."""
        estimator, rom = estimator.for_modes(rom.dimension), rom.without_warnings()
        for batch, spreads in zip(self.batches, self.spreads, strict=True):
            t, reference = batch.t[self.outputs].nan_to_num(), batch.reference[self.outputs]
            start = estimator.nearest(reference[0]) if self.orbits else None
            solutions = [rom.solve(t, batch.mu, start, rtol=batch.rtol, on_failure="mark").coefficients]
            if self.orbits:
                solutions.append(cycles(rom, batch.mu, _ORBIT_STEPS, start)[1])
            distances = torch.cat([estimator.distance(c, reference) for c in solutions])
            yield (distances.amax(dim=0) / spreads).nan_to_num(math.inf, math.inf)


def _thinned(indices: np.ndarray, offset: int) -> list[int]:
    """The first few, the last, and others at a stride. With different offsets, the runs together miss none."""
    stride = math.ceil(len(indices) / _STATES)
    return np.unique([*indices[: _STATES // 6], *indices[offset % stride :: stride], indices[-1]]).tolist()
