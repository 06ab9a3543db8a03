"""Corrections of reduced solutions: the full equations' response to their residual, at no full solve.

The error e of a reduced state u obeys M e' = J e + R, with the Jacobian J and the residual R = f(u) - M u'. What
the modes cannot hold is rough and settles quickly, so after a time 1/s it is close to (s M - J)^-1 R. That is an
estimate of the error, and a vector for the basis. Of a linear model it is the next vector of the rational Krylov
space at the shift s, and with no modes yet the residual holds the inputs and the start.
"""

import math
from collections import OrderedDict, defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from ...arguments import owner_of
from ...full.operators.system import System
from ...full.space.shifted import restricted
from ...memory import combined, copied, stacked
from ...problems.outputs import Functional
from ...signals import Member, Signal, values_at
from ...solvers import sparse
from ..basis.balanced import SpeciesSpace
from ..snapshots.distances import LEAST_SPREAD
from ..snapshots.plan import Plan
from .cases import Cases, operator_parameters
from .predictions import Prediction
from .responses import Metric, Shifted, Workers

# One factor serves shifts and coefficients within these ratios. Galerkin's projection mends what that misses.
_RATIOS, _LARGE_RATIOS = (30.0, 3.0), (60.0, 30.0)
_LARGE = 20_000  # unknowns, beyond which a factor's time and memory count
_DECADES = 1e3  # the ratio that a range from zero is taken to span
_OWN_FACTORS = 3000  # unknowns up to which each case of a nonlinear problem gets its own Jacobians
_KEPT_UNKNOWNS = 800_000  # of all factors that are kept. In 3D that is about 4 GB.
_STATES = 14  # of a solve, at which the residual is taken
# Further blocks of the Krylov space cost no residual. The factors of a round share so many, and get two at least.
_BLOCKS = 32
_WEAKEST = 1e-4  # of the greatest response to the inputs: a smaller one counts for less
_SLOPE_STEP = 1e-6  # of a state's age, in the difference quotient of the lift
_CALLS = 64  # that a factor can expect if it is kept
_HALVINGS = 12

Key = tuple[int, Hashable]  # of a factor: its shift, and its coefficients or its case


class Visit(NamedTuple):
    """One member of a batch. Without a `prediction` its state stays at the start."""

    cases: Cases
    member: int
    prediction: Prediction | None
    allowed: Tensor  # for each species and output, relative to its spread or change


@dataclass(eq=False)
class Correction:
    """Of one visit, at some of its times. The first is the start, unless it has none of its own."""

    visit: Visit
    times: list[int]
    t: np.ndarray
    mu: Member
    period: float | None
    reduced: Tensor  # (time, species, nodes)
    errors: Tensor  # likewise. They are the residuals until those are solved for.
    sizes: Tensor = field(init=False)  # (time, species): their norms, once they are known

    @property
    def steady(self) -> bool:
        return self.visit.cases.kind == "steady"

    @property
    def states(self) -> Tensor:
        return self.reduced + self.errors


class Corrector:
    """Keeps the factors from one round to the next. `longest` is the greatest age of a state."""

    def __init__(self, plan: Plan, space: SpeciesSpace, workers: Workers, longest: float) -> None:
        self.model, self.space, self.workers, self.longest = plan.model, space, workers, longest
        unknowns, operators = math.prod(self.model.shape), operator_parameters(plan)
        # Two draws of a field differ by any ratio from place to place, so neither's factor serves the other.
        drawn = any(owner_of(n) != n and plan.ranges[n].low < plan.ranges[n].high for n in operators)
        self.own_factors = drawn or (bool(plan.terms) and unknowns <= _OWN_FACTORS)
        self.ranges = {n: r for n, r in plan.ranges.items() if n in operators and 0 <= r.low < r.high}
        self.nonlinear, self.room = bool(plan.terms), max(2, min(32, _KEPT_UNKNOWNS // unknowns))
        self.kept: OrderedDict[Key, object] = OrderedDict()
        self._solvers = sparse.Solvers()  # only so that they share the analysis of their pattern
        self.shift_ratio, self.ratio = _RATIOS if unknowns <= _LARGE else _LARGE_RATIOS
        self._roots = space.volumes.abs().clamp_min(1e-12 * space.volumes.max()).sqrt()
        self.factors = self.solves = 0

    def forget(self) -> None:
        """The next factors are made for the states that are worst then."""
        self.kept.clear()
        self._solvers.clear()

    def __call__(
        self, visits: Sequence[Visit], units: Tensor, random: np.random.Generator, lenient: bool = False
    ) -> tuple[list[Correction], list[Tensor]]:
        """The corrections, and further vectors in units of the allowed error. The worst visit comes first.

        `units` are the species' spreads. If `lenient`, a visit for which the equations are not defined is left out.
        """
        if self.own_factors:
            self.forget()
        corrections, fresh = [], dict[Key, Shifted]()
        groups: dict[Key, list[tuple[Correction, int, float]]] = defaultdict(list)
        for number, visit in enumerate(visits):
            try:
                system = System(self.model, visit.cases.members[visit.member], float(visit.cases.t[0]))
                found, ages = self._residuals(system, visit, random)
            except ValueError:  # such as a negative diffusion
                if lenient:
                    continue
                raise
            corrections.append(found)
            weights = self._weights(found, units)
            for k in reversed(range(len(found.t) - len(ages), len(found.t))):
                age = self._level(ages[k - len(found.t)])
                key = age, number if self.own_factors else self._cell(values_at(found.mu, found.t[k]))
                groups[key].append((found, k, weights[k]))
                if key not in self.kept and key not in fresh:
                    fresh[key] = self._shifted(
                        system, found.t[k], found.reduced[k], 3 / self.longest / self.shift_ratio**age
                    )
        known = any(visit.prediction for visit in visits) or not corrections
        if not known:
            peaks = torch.cat([self.space.norms(found.reduced[[0, -1]]) for found in corrections]).amax(dim=0)
        further = self._solve(
            groups, fresh, Metric(self._roots, units if known else LEAST_SPREAD * peaks, known)
        )
        for found in corrections:
            if found.visit.prediction is None and self.nonlinear:
                self._damp(found)
            found.sizes = self.space.norms(found.errors)
        return corrections, further

    def duals(self, functionals: Sequence[Functional]) -> Tensor:
        """The responses to the outputs' weights, at each shift. With them, an output's error is of second order."""
        right = self.model.zeros(len(functionals))
        for row, functional in zip(right, functionals, strict=True):
            row[functional.species] = row.new_tensor(functional.dense(self.model.shape[1]))
        right, shifts = (
            (right * ~self.model.fixed).flatten(1),
            {key[0]: kept for key, kept in self.kept.items()},
        )
        metric = Metric(self._roots, right.new_zeros(self.model.shape[0]), False)
        calls = [(kept, right, right[:, 0] * 0, metric, 0) for kept in shifts.values()]
        self.solves += len(calls) * len(right)
        return torch.cat([found for found, _ in self.workers.call(Shifted.respond, calls)]).view(
            -1, *self.model.shape
        )

    def _level(self, age: float) -> int:
        """Of the shift for that age. The slow modes are the first in the basis, so a slow shift serves longer."""
        level = math.log(3 * age / self.longest, self.shift_ratio)
        return round(level) if level < 0 else math.floor(level + 0.2)

    def _cell(self, mu: dict[str, float]) -> tuple[int, ...]:
        cell = []
        for name, span in self.ranges.items():
            low = span.low or span.high / _DECADES
            count = max(1, round(math.log(span.high / low, self.ratio)))
            share = math.log(max(mu[name], low) / low) / math.log(span.high / low)
            cell.append(min(int(share * count), count - 1))
        return tuple(cell)

    def _residuals(
        self, system: System, visit: Visit, random: np.random.Generator
    ) -> tuple[Correction, np.ndarray]:
        """And the ages of the states that have one. That of the start is its error already."""
        model, cases, prediction, mu = self.model, visit.cases, visit.prediction, system.mu
        start = model.initial(cases.t[0], mu) if cases.starts is None else cases.starts[visit.member]
        if prediction is None:
            times, period = _spaced(cases, None, _STATES // 2, random), None
            if not (self.nonlinear or model.timed or any(isinstance(v, Signal) for v in mu.values())):
                # The residual is the same at all times, and each shift is to get it.
                times = sorted({self._level(age): k for k, age in enumerate(cases.ages) if k}.values()) or [0]
            t, ages = cases.t[times], cases.ages[times]
            states = torch.stack([model.with_walls(start, now, mu) for now in t])
            slopes, first = torch.zeros_like(states), start[None]
        else:
            rom, c = prediction.rom, prediction.c[:, visit.member]
            run = prediction.run(visit.member, times := _spaced(cases, c, _STATES, random))
            period, ages = run.period, cases.ages[times] * (run.period or 1.0)
            step = np.maximum(_SLOPE_STEP * ages, 100 * np.spacing(abs(run.t))) * (cases.kind == "solve")
            t = run.t - step  # a state at a jump of the data is the one before it
            z, earlier = (rom.lift(run.coefficients, mu, when) for when in (t, t - step))
            rates = (z - earlier) / z.new_tensor(step.clip(min=1e-300))[:, None]
            if rom.reaction is None:
                rates[:, rom.lift.width :] = rom(t, run.coefficients, mu)
            else:  # it takes one time a call
                rates[:, rom.lift.width :] = torch.stack(
                    [rom(s, y, mu) for s, y in zip(t, run.coefficients, strict=True)]
                )
            rows = torch.cat([rom.lift(c[0], mu, cases.t[0])[None], z, rates])
            first, states, slopes = combined(rows, rom.basis).split([1, len(z), len(z)])
        residuals = system.residuals(t.tolist(), states.flatten(1), slopes.flatten(1))
        residuals = residuals.view_as(states).nan_to_num_(0.0, 0.0, 0.0).mul_(~model.fixed)
        if cases.kind != "solve":
            return Correction(visit, times, t, mu, period, copied(states), residuals), ages
        first = model.with_walls(first[0], cases.t[0], mu)[None]
        states, errors = stacked([first, states]), stacked([(start - first) * ~model.fixed, residuals])
        return Correction(visit, [0, *times], np.append(cases.t[0], t), mu, None, states, errors), ages

    def _weights(self, found: Correction, units: Tensor) -> list[float]:
        """One for each state, for a response that is relative to the `units`."""
        visit = found.visit
        if visit.prediction is None:
            return [1 / (_WEAKEST * float(visit.allowed.min()))] * len(found.t)
        ratios = units / (visit.prediction.scales[found.times, visit.member] * visit.allowed)[:, : len(units)]
        return (ratios.amax(dim=1).numpy(force=True) * visit.cases.importance[found.times]).tolist()

    def _shifted(self, system: System, t: float, state: Tensor, shift: float) -> Shifted:
        free, matrix = system.operator.free.ravel(), system.jacobian(float(t), state.flatten())
        mass = restricted(shift * system.operator.mass, free)
        self.factors += 1
        matrix = restricted(matrix, free) + mass + sp.diags((~free).astype(float))
        return Shifted(self._solvers.add(None, matrix, solves=4 if self.own_factors else _CALLS), mass)

    def _solve(
        self,
        groups: dict[Key, list[tuple[Correction, int, float]]],
        fresh: dict[Key, Shifted],
        metric: Metric,
    ) -> list[Tensor]:
        """Those that have a factor come first, since the new ones may push it out."""
        keys, further = sorted(groups, key=fresh.__contains__), list[Tensor]()
        blocks = max(2, _BLOCKS // max(len(keys), 8 if self.nonlinear else 4))
        step = max(self.workers.width, self.room) if self.workers.width > 1 else 1
        for some in (keys[k : k + step] for k in range(0, len(keys), step)):
            calls = []
            for key in some:
                self.kept[key] = self.workers.keep(fresh.pop(key)) if key in fresh else self.kept[key]
                self.kept.move_to_end(key)
                right = stacked([found.errors[k].view(1, -1) for found, k, _ in groups[key]])
                weights = right.new_tensor([w for *_, w in groups[key]])
                calls.append((self.kept[key], right, weights, metric, blocks))
            while len(self.kept) > self.room and next(iter(self.kept)) not in keys[keys.index(some[0]) :]:
                self.kept.popitem(last=False)
            for key, answer in zip(some, self.workers.call(Shifted.respond, calls), strict=True):
                responses, more = answer
                for (found, k, _), response in zip(groups[key], responses, strict=True):
                    found.errors[k] = response.view(self.model.shape)
                further.append(more.view(-1, *self.model.shape))
                self.solves += len(responses) + len(more)
        return further

    def _damp(self, found: Correction) -> None:
        """A correction of the start is a linearly implicit Euler step. It is halved while it raises the residual."""
        system = System(self.model, found.mu, float(found.t[0]))
        ages = found.visit.cases.ages[found.times]
        for t, age, state, step in zip(found.t.tolist(), ages, found.reduced, found.errors, strict=True):
            before = system.rate(t, state.flatten()).view_as(state).norm(dim=1)
            linear = (system.mass(step.flatten()) / age).view_as(state)
            for _ in range(_HALVINGS):
                after = (system.rate(t, (state + step).flatten()).view_as(state)).norm(dim=1)
                if bool(
                    (after <= 3 * (before + linear.norm(dim=1)))[before > 0].all() & after.isfinite().all()
                ):
                    break
                step /= 2


def _spaced(cases: Cases, c: Tensor | None, count: int, random: np.random.Generator) -> list[int]:
    """Up to `count` times after the first, evenly along their list, the path of `c` and the logarithm of the age."""
    if len(cases.t) == 1:
        return [0]
    measures = [np.ones(len(cases.t) - 1), abs(np.diff(np.log(cases.ages)))]
    measures[1][0] = 0
    if c is not None:
        measures.append(c.diff(dim=0).norm(dim=1).numpy(force=True))
    progress = np.sum([m.cumsum() / (m.sum() or 1.0) for m in measures], axis=0)
    marks = (np.arange(count - 1) + random.random()) / (count - 1) * progress[-1]
    return (1 + np.union1d(np.searchsorted(progress, marks), [len(progress) - 1])).tolist()
