"""The empirical interpolation of a function of a field, patch by patch.

A field has many coefficients, so one interpolant would need hundreds of points, each of which costs a matrix on the
whole mesh. And where a conductivity has a high contrast, its error would swamp the small values, which decide the
solution. Within a patch the contrast is low, a few dozen points do, and their matrices are the patch's alone.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .points import deim_points

_FEW = 64  # points, beyond which a patch is halved
_GROWTH = 2.5  # unless that takes so many times as many
_MOST, _MOST_IN_ALL, _DEPTH = 200, 1000, 4
_LEARNT = 400  # draws from which a patch's basis is made. The others judge it.
_SAMPLE = 2048  # of a patch's points, among which its own are chosen
_STEP = 4  # between the counts of points that are tried
_QUANTILE = 0.98  # of the draws, for which the tolerance holds
_SIGN = 0.7  # of a value: the greatest error of any draw anywhere, if the sign is to be kept
_GIVEN_UP = 10  # far draws at a time
_LEAST_SPREAD = 1e-4  # of the values themselves
_NOISE = 1e-14  # of the greatest eigenvalue


@dataclass(frozen=True, eq=False)
class Draws:
    """A function at the points `x`, for `cases` of t and the parameters. The last `far` go ever farther out."""

    function: Callable[[Tensor, Tensor], Tensor]  # of cases and points, to `(cases, points)`
    cases: Tensor
    far: int
    x: Tensor
    dim: int
    # It is a diffusion or a capacity. If it has one sign, errors count against its value at each point.
    multiplies: bool

    def at(self, cases: Tensor, points: Tensor) -> Tensor:
        return self.function(cases, self.x[points])

    def sample(self, points: Tensor) -> Tensor:
        """With those where a shape peaks, since it may be zero in most of the patch."""
        if len(points) <= _SAMPLE:
            return points
        drawn = np.random.default_rng(0).choice(len(points), _SAMPLE, replace=False)
        x = self.x[points]
        return points[torch.cat([points.new_tensor(drawn), x.argmax(dim=0), x.argmin(dim=0)]).unique()]


class _Patch:
    """Its interpolation points in order, and the errors that some counts of them leave."""

    def __init__(self, draws: Draws, points: Tensor, depth: int, sizes: Tensor | None) -> None:
        """`sizes` has each draw's scale on the whole place, unless errors are relative at each point."""
        self.draws, self.points, self.depth, self.sizes = draws, points, depth, sizes
        sample = draws.sample(points)
        rows = draws.at(draws.cases, sample).nan_to_num(0.0, 0.0, 0.0)
        # Places and draws with small values count as much as the others.
        units = (
            rows.abs().clamp_min(1e-300).log().mean(dim=0).exp()
            if sizes is None
            else torch.ones_like(rows[0])
        )
        rows = rows / units
        norms = (rows.square().mean(dim=1).sqrt() if sizes is None else sizes).clamp_min(1e-300)[:, None]
        learnt, self._judged = (rows / norms).tensor_split([min(_LEARNT, (len(rows) - draws.far + 1) // 2)])
        energies, vectors = (a.flip(-1) for a in torch.linalg.eigh(learnt @ learnt.T))
        rank = min(int((energies > _NOISE * energies[0]).sum()), _MOST, len(sample))
        mixtures = (vectors[:, :rank] / energies[:rank].sqrt()).T
        self._modes, self.mixtures = mixtures @ learnt, mixtures / norms[: len(learnt), 0]
        self._chosen = deim_points(self._modes)
        self.chosen = sample[self._chosen]
        self._errors: list[tuple[float, np.ndarray]] = []  # for 1, 2, ... steps
        self._rest = self._judged.clone()

    def error(self, steps: int) -> tuple[float, np.ndarray]:
        """With the first `steps * _STEP` points: that of most draws, and for each whether its sign is safe."""
        while len(self._errors) < steps:
            new = slice(len(self._errors) * _STEP, (len(self._errors) + 1) * _STEP)
            modes, at = self._modes[new], self._chosen[new]
            cardinal, later = torch.linalg.solve(modes[:, at], modes), self._modes[new.stop :]
            for rows in (self._rest, later):
                rows.addmm_(rows[:, at], cardinal, alpha=-1)
            errors = (
                (self._rest / self._judged).nan_to_num(0.0, 0.0, 0.0) if self.sizes is None else self._rest
            )
            usual = errors[: len(errors) - self.draws.far].norm(dim=1) / math.sqrt(errors.shape[1])
            safe = (errors.abs().amax(dim=1) <= _SIGN).numpy(force=True) | (self.sizes is not None)
            self._errors.append((float(np.quantile(usual.numpy(force=True), _QUANTILE)), safe))
        return self._errors[steps - 1]

    @functools.cached_property
    def halves(self) -> "list[_Patch]":
        x = self.draws.x[self.points, : self.draws.dim or None]  # matrices may come without coordinates
        along = x[:, int((x.amax(dim=0) - x.amin(dim=0)).argmax())]
        return [
            _Patch(self.draws, own, self.depth + 1, self.sizes)
            for own in self.points[along.argsort()].chunk(2)
        ]

    def divided(self, tolerance: float, kept: int) -> "list[tuple[_Patch, int, float]]":
        """Patches, each with its count of points and its error. The sign is `kept` for so many of the draws."""
        judged = max(kept - self.mixtures.shape[1], 0)
        count, error, met = 0, 0.0, True
        for steps in range(1, math.ceil(len(self.chosen) / _STEP) + 1):
            count, (error, safe) = min(steps * _STEP, len(self.chosen)), self.error(steps)
            if met := error <= tolerance and bool(safe[:judged].all()):
                break
        if count <= _FEW or self.depth == _DEPTH:
            return [(self, count, error)]
        parts = [found for half in self.halves for found in half.divided(tolerance, kept)]
        return [(self, count, error)] if met and sum(n for _, n, _ in parts) > _GROWTH * count else parts


def in_patches(draws: Draws, tolerance: float) -> tuple[Tensor, Tensor, float] | None:
    """The indices of the points, the shapes `(points, all points)` that they multiply, and the error that is left.

    Draws for which the function is not defined everywhere are left out. None if no two remain.
    """
    everywhere = torch.arange(len(draws.x), device=draws.x.device)
    rows = draws.at(draws.cases, draws.sample(everywhere))
    defined = rows.isfinite().all(dim=1)
    rows, far = rows[defined], int(defined[len(rows) - draws.far :].sum())
    if len(rows) - far < 2:
        return None
    draws = dataclasses.replace(draws, cases=draws.cases[defined], far=far)
    signed = draws.multiplies and bool((rows > 0).all() | (rows < 0).all())
    # An offset, as of a temperature in kelvin, must not loosen the tolerance.
    own, spread = rows.square().mean(dim=1).sqrt(), rows.std().maximum(_LEAST_SPREAD * rows.abs().mean())
    sizes = None if signed else torch.where(own > 0, own.minimum(spread), spread)
    whole = _Patch(draws, everywhere, 0, sizes)
    # With too many points, the sign is given up for the farthest draws first. After that the tolerance grows.
    signs = ((tolerance, kept) for kept in range(len(rows), len(rows) - far - 1, -_GIVEN_UP))
    for limits in itertools.chain(signs, ((tolerance * 1.5**k, 0) for k in itertools.count())):
        patches = whole.divided(*limits)
        if sum(n for _, n, _ in patches) <= _MOST_IN_ALL:
            break
    shapes, first = rows.new_zeros(sum(n for _, n, _ in patches), len(draws.x)), 0
    for patch, count, _ in patches:
        mixtures, learnt = patch.mixtures[:count], draws.cases[: patch.mixtures.shape[1]]
        known = mixtures @ draws.at(learnt, patch.chosen[:count]).nan_to_num(0.0, 0.0, 0.0)
        weights = torch.linalg.solve(known, mixtures)
        for some in patch.points.split(_SAMPLE):
            shapes[first : first + count, some] = weights @ draws.at(learnt, some).nan_to_num(0.0, 0.0, 0.0)
        first += count
    chosen = torch.cat([patch.chosen[:count] for patch, count, _ in patches])
    return chosen, shapes, max(error for *_, error in patches)
