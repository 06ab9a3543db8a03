"""A reduced model's solutions of the cases, and the errors of another model against them."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...memory import stacked
from ...problems.outputs import Outputs
from ...reduced.estimator import Estimator, cycles, swing
from ...reduced.model import ReducedModel
from ...signals import Member, Signal
from ..basis.balanced import SpeciesSpace
from ..snapshots.distances import LEAST_SPREAD, spreads_of
from ..snapshots.plan import Plan
from .cases import Cases

_ZERO = 1e-9  # of a species' greatest norm over all cases: below it, a solution is zero but for rounding
_TINY = 1e-140  # the spread of a species that is zero in all of them
_MOST_PIECES = 16
_STILL = 1e-3  # of its species' spread: an output that changes less counts as changing this much


@dataclass(frozen=True, eq=False)
class PredictedRun:
    """A reduced solution in the place of a run. Its states are built on access."""

    rom: ReducedModel
    t: np.ndarray
    mu: Member
    coefficients: Tensor
    period: float | None
    steady: bool

    @property
    def states(self) -> Tensor:
        return self.rom.reconstruct(self.coefficients, self.mu, self.t)


class Candidate:
    """A model whose errors are measured. It solves each batch once, whatever it is compared with."""

    def __init__(self, rom: ReducedModel) -> None:
        self.rom, self.quiet = rom, rom.without_warnings()
        self.solved: dict[Cases, tuple[Tensor, Tensor]] = {}  # the coefficients and the readings


@dataclass(frozen=True, eq=False)
class Prediction:
    """Of one batch. A member that fails has NaN for its coefficients."""

    rom: ReducedModel
    cases: Cases
    t: Tensor  # (time, members)
    c: Tensor  # (time, members, modes)
    rtol: float
    outputs: Outputs
    readings: Tensor  # (time, members, outputs)
    # (time, members, species + outputs), to which errors are relative: root-mean-square spreads, and changes
    scales: Tensor

    @property
    def failed(self) -> list[bool]:
        return self.c[-1, :, 0].isnan().tolist()

    def of(self, members: list[int]) -> "Prediction":
        arrays: dict[str, Any] = {
            name: getattr(self, name)[:, members] for name in ("t", "c", "readings", "scales")
        }
        return dataclasses.replace(self, cases=self.cases.of(members), **arrays)

    def run(self, member: int, times: Sequence[int]) -> PredictedRun:
        t, period = self.t[:, member].numpy(force=True), self.cases.kind == "orbit"
        c, mu = self.c[list(times), member], self.cases.members[member]
        return PredictedRun(
            self.rom, t[list(times)], mu, c, float(t[-1]) if period else None, self.cases.kind == "steady"
        )

    def errors(self, c: Tensor, readings: Tensor, estimator: Estimator) -> Tensor:
        """`(members, species + outputs)`: the greatest of another model's solution, infinite where either fails."""
        distances = estimator.distance(c, self.c) / math.sqrt(estimator.volume)
        errors = torch.cat([distances, (readings - self.readings).abs()], dim=-1) / self.scales
        return errors[np.flatnonzero(self.cases.counted).tolist()].nan_to_num(math.inf, math.inf).amax(dim=0)

    def errors_of(self, model: Candidate, estimator: Estimator) -> Tensor:
        """A cycle is reached in two ways: by a solve from a state on it, and by the model's own search."""
        cases, rom, estimator = self.cases, model.quiet, estimator.for_modes(model.rom.dimension)

        def read(c: Tensor) -> tuple[Tensor, Tensor]:
            return c, _readings(rom, cases, self.t, c, self.outputs)

        start = estimator.nearest(self.c[0]) if cases.kind == "orbit" else None
        if cases not in model.solved:
            model.solved[cases] = read(_solve(rom, cases, self.rtol, start)[1])
        errors = self.errors(*model.solved[cases], estimator)
        if start is None:
            return errors
        along = rom.solve(
            self.t.nan_to_num(), cases.mu(rom.mass), start, rtol=self.rtol / 10, on_failure="mark"
        )
        return errors.maximum(self.errors(*read(along.coefficients), estimator))


def _readings(rom: ReducedModel, cases: Cases, t: Tensor, c: Tensor, outputs: Outputs) -> Tensor:
    if not outputs:
        return c[..., :0]
    return torch.stack(list(rom.measure(c, outputs, mu=cases.mu(c), t=t.nan_to_num()).values()), dim=-1)


def _solve(
    rom: ReducedModel, cases: Cases, rtol: float, guess: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    mu: Any = cases.mu(rom.mass)
    count = len(cases.members)
    if cases.kind == "orbit":
        return cycles(rom, mu, len(cases.t) - 1, guess)
    if cases.kind == "steady":
        c = rom.steady_state(mu, on_failure="mark").coefficients
        return c.new_zeros(1, count), c
    starts: Any = None if cases.starts is None else rom.project(cases.starts, mu, cases.t[0])
    pieces: list[Tensor] = []
    for t, values in _pieces(rom, cases.t, mu):
        starts = rom.solve(t, values, starts, rtol=rtol, on_failure="mark")
        pieces.append(starts.coefficients[1 if pieces else 0 :])
    c = torch.cat(pieces)
    c = c if c.ndim == 3 else c[:, None].expand(-1, count, -1)
    return c.new_tensor(cases.t)[:, None].expand(-1, count), c


def _pieces(rom: ReducedModel, t: np.ndarray, mu: dict[str, Any]) -> list[tuple[np.ndarray, dict[str, Any]]]:
    """Between its jumps a linear model has constant data, for which a solve takes no steps."""
    signals = {name: value for name, value in mu.items() if isinstance(value, Signal)}
    knots = np.unique([knot for signal in signals.values() for knot in signal.times.tolist()])
    knots = np.union1d(t[[0, -1]], knots[(t[0] < knots) & (knots < t[-1])])
    jumps = all(signal.kind == "step" for signal in signals.values()) and np.isin(knots, t).all()
    if not jumps or rom.structure.terms or "enthalpy" in rom.structure.sections or len(knots) > _MOST_PIECES:
        return [(t, mu)]
    return [
        (t[(start <= t) & (t <= end)], mu | {name: signal(start) for name, signal in signals.items()})
        for start, end in itertools.pairwise(knots)
    ]


def predict(
    plan: Plan,
    rom: ReducedModel,
    batches: Sequence[Cases],
    outputs: Outputs,
    rtol: float,
    earlier: Sequence[Prediction],
) -> list[Prediction]:
    """What `rom` has solved among the `earlier` ones is not solved again."""
    solved, spreads, volume = [], [], float(plan.model.space.mass.sum())
    known = {p.cases: (p.t, p.c, p.rtol) for p in earlier if p.rom is rom}
    for cases in batches:
        t, c, own = known.get(cases) or (*_solve(rom, cases, rtol), rtol)
        if cases not in known and cases.kind == "solve" and (share := swing(c)) < 0.1:
            t, c = _solve(rom, cases, own := max(rtol * share, 1e-10))
        solved.append((cases, t, c, own))
        spreads.append(_spreads(rom, cases, t.nan_to_num(), c.nan_to_num(), volume))
    peak = torch.cat([peaks for _, peaks in spreads]).amax(dim=0)
    greatest = torch.cat([own[-1] for own, _ in spreads]).amax(dim=0).clamp_min(_TINY)
    # A case far out may grow beyond all measure, and must not make the others count as zero.
    believed = (rom.spreads / greatest).clamp_max(1.0)
    peak, greatest = peak * believed, (greatest * believed).clamp_min(_TINY)
    functionals, predictions = plan.model.functionals(outputs).values(), []
    gains = peak.new_tensor([1.0 if f.weights is None else abs(f.weights).sum() for f in functionals])
    species = peak.new_tensor([f.species for f in functionals], dtype=torch.int64)
    for (cases, t, c, own), (scales, peaks) in zip(solved, spreads, strict=True):
        scales = torch.where(peaks > _ZERO * peak, scales.maximum(_ZERO * greatest), greatest)
        readings = _readings(rom, cases, t, c, outputs)
        changes = _changes(cases, readings.nan_to_num(), scales[..., species] * gains)
        predictions.append(
            Prediction(rom, cases, t, c, own, outputs, readings, torch.cat([scales, changes], -1))
        )
    return predictions


def _changes(cases: Cases, readings: Tensor, spreads: Tensor) -> Tensor:
    """Each output's greatest change. The `spreads` are those of its species, in its unit."""
    if cases.kind == "steady":  # from one value to another
        changes = (readings.amax(dim=1) - readings.amin(dim=1))[:, None].minimum(readings.abs())
    else:
        moves = (readings - readings[0]).abs() * readings.new_tensor(cases.counted)[:, None, None]
        changes = moves.amax(dim=0)
        if cases.running:  # a step may have yet to reach it
            changes = moves.cummax(dim=0).values.maximum(changes.minimum(spreads))
    return (
        changes.maximum(_STILL * spreads).maximum(LEAST_SPREAD * readings.abs().amax(dim=0)).clamp_min(_TINY)
    )


def _spreads(rom: ReducedModel, cases: Cases, t: Tensor, c: Tensor, volume: float) -> tuple[Tensor, Tensor]:
    """The spreads `(time, members, species)`, and the greatest norms `(members, species)`."""
    state = c, cases.mu(c), t
    squares, means = rom.norm(*state).square() / volume, rom.mean(*state)
    squares = torch.where(squares > _TINY**2, squares, 0.0)
    counted = np.flatnonzero(cases.counted).tolist()
    peaks = squares[counted].amax(dim=0).sqrt()
    if cases.running:  # no choice of output times makes the spread less than this
        within = (squares - means.square()).clamp_min(0).sqrt().cummax(dim=0).values
        spreads = within.maximum((means.cummax(dim=0).values - means.cummin(dim=0).values) / 2)
        spreads = spreads.maximum(spreads[counted[1]]).maximum(
            LEAST_SPREAD * squares.cummax(dim=0).values.sqrt()
        )
        return spreads, peaks
    spreads = spreads_of(squares[counted].movedim(0, -1), means[counted].movedim(0, -1), 1.0)
    return spreads.maximum(LEAST_SPREAD * peaks).expand_as(means), peaks


def embedded(
    plan: Plan,
    space: SpeciesSpace,
    rom: ReducedModel,
    larger: ReducedModel,
    *readings: Tensor,
    nested: bool = False,
) -> Estimator:
    """The two lifts differ by a constant level alone, so one time and one parameter value show by how much.

    If the models are `nested`, the larger one holds all that the other has used.
    """
    header, modes = plan.headers[0], larger.basis[larger.lift.width :]
    small, large = (
        m.reconstruct(m.mass.new_zeros(m.dimension), header.mu, header.t[0]) for m in (rom, larger)
    )
    level, shapes = ((small - large) * ~plan.model.fixed)[None], rom.basis[rom.lift.width :]
    dual = larger.dual.flatten(1).T
    own = torch.diag(dual.new_ones(len(shapes))) if rom is larger else shapes.flatten(1) @ dual
    embedding = torch.cat([level.flatten(1) @ dual, own])
    squares = larger.gram[0].diagonal(dim1=1, dim2=2)[:, larger.lift.width :].T
    units = larger.spreads * math.sqrt(plan.model.space.mass.sum())
    remainder = embedding.new_zeros(len(units), len(embedding), len(embedding))
    for s in range(0 if nested else len(units)):
        rest = stacked([level[:, s], shapes[:, s]]).addmm_(embedding, modes[:, s], alpha=-1)
        remainder[s] = space.product.gram(rest.div_(larger.spreads[s]))
    return Estimator(larger, embedding, remainder, squares / units**2, units, *readings)
