"""The rounds of a training: solve the cases, correct some of them, and extend the basis by the corrections."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...full.trajectory import own_states
from ...problems.outputs import Outputs
from ...reduced.model import ReducedModel
from ...signals import Member
from ..basis.balanced import SpeciesSpace, balanced_basis
from ..basis.balanced_terms import balanced_terms
from ..basis.bases import RunFacts, check_not_empty, run_facts
from ..headers import Header, Labelled
from ..hyperreduction.terms import most_points
from ..projection.assembly import assemble
from ..snapshots.distances import LEAST_SPREAD
from ..snapshots.lifting import lifted
from ..snapshots.passes import RunStore, WithMore
from ..snapshots.plan import Plan
from .cases import Cases
from .corrections import Correction, Corrector, Visit
from .predictions import PredictedRun, Prediction, embedded, predict
from .responses import Workers
from .span import Ordering, Span
from .visits import Visits

_MOST_VECTORS = 320
_NEW_MOST = 80  # vectors in a round, or half as many as there are
_RESOLUTION = 0.1  # of the allowed error: what the basis may leave out of a solution
# Of the greatest correction: a smaller one waits for a later round. Those of a linear problem are all of use.
_NEW, _NEW_LINEAR = 3e-3, 3e-4
_FIRST_LINEAR = 0.03  # of a spread: what stands for the error before the first round of a linear problem
_GREATEST = 0.3  # of a species' spread: a linear response beyond that says only which way the error lies
_FASTEST = 30.0  # the most by which the error is believed to fall in a round
_DEMAND = 100.0  # the most by which outputs tighten what is asked of the species
_DUAL = 30.0  # times the allowed error: how much the response to an output's weights counts
_RTOL = 5e-2  # of the allowed error: the tolerance of the solves
# Between the greatest response and the least that a solve resolves, at its usual absolute tolerance.
_SPAN = 1e5
_FEW_POINTS = 400  # up to which the terms are evaluated on the whole mesh while the basis grows
_TERM_RUNS, _TERM_STATES = 24, 16  # predictions whose states give snapshots of the nonlinear terms

Allowance = Callable[[Prediction], Tensor]  # `(members, species + outputs)`, relative to the spreads


@dataclass(frozen=True, eq=False)
class Check:
    """How far the model of a round is from the full one."""

    excess: float  # the greatest error over what is allowed
    errors: Tensor  # (species + outputs,), relative to their spreads and changes
    worst: tuple[Cases, int]
    typical: float  # the median error of the corrected cases in which the model does not fail


class Refinement:
    """`rom` is the Galerkin model of the whole `span`. `unit` is the least error that a case allows."""

    def __init__(
        self,
        plan: Plan,
        workers: Workers,
        longest: float,
        unit: float,
        seed: int,
        outputs: Outputs | None = None,
    ) -> None:
        self.model, self.unit, self.random = plan.model, unit, np.random.default_rng(seed)
        self.space, self.outputs = SpeciesSpace(plan.model), outputs or {}
        self.most = _MOST_VECTORS
        self.most_points: Callable[[int], int] = most_points  # of a term, for so many modes
        self.demand = 1.0  # how many times as closely the outputs need the species to be held
        self.span = Span.of_constants(self.space, ~plan.model.fixed)
        self.corrector, self.resolution = Corrector(plan, self.space, workers, longest), _RESOLUTION
        self.units = plan.model.zeros()[:, 0] + 1  # the species' spreads
        self.settled = False  # whether they stay, since further cases leave the ranges
        self.levels = self.units * 0
        self.size = 1.0  # of the coefficients, which scales the absolute tolerance of a solve
        self._visits = Visits(plan.ranges, self.corrector.room, self.random)
        self.use(plan)
        self.rom: ReducedModel
        self.predictions: list[Prediction] = []
        # For each prediction: what brings an error to units of the allowed one, and that allowed error.
        self._weights: list[Tensor] = []
        self._allowed: list[Tensor] = []
        self._changes: Tensor | None = None  # of each case in the last round
        # The last round's coefficients in the present span, and its readings of the outputs.
        self._earlier: dict[Cases, tuple[Tensor, Tensor]] = {}
        self._corrections: list[Correction] = []
        self._further, self._excess = list[Tensor](), math.inf
        self._runs: tuple[list[Header], RunStore | None, list[Tensor]] = [], None, []

    def use(self, plan: Plan) -> None:
        """Its ranges and times are those over which data is interpolated."""
        self.plan = self._growing = plan
        self._visits.ranges = plan.ranges
        if 0 < sum(len(self.model.space.quadrature(term.place).x) for term in plan.terms) <= _FEW_POINTS:
            self._growing = plan.with_options(nonlinearity="full")

    def begin(self, batches: Sequence[Cases], alone: Sequence[Sequence[Member]]) -> None:
        """From the operators alone. `alone` has, for each input, the members in which no other acts."""
        members = [(cases, k) for cases in batches for k in range(len(cases.members))]
        self._visits.alone = alone
        inputs = [k for own in self._visits.inputs(members) for k in own[:2]]
        chosen = self._visits.chosen(members, np.zeros(len(members)), inputs)
        visits = [Visit(*members[k], None, self.units * 0 + self.unit) for k in chosen]
        self._corrections, self._further = self.corrector(visits, self.units, self.random)
        sizes = [found.sizes.amax(dim=0) for found in self._corrections]
        sizes += [self.space.norms(self.space.without_constants(c.reduced[0])) for c in self._corrections]
        self.levels = self.space.levels(self._corrections[0].reduced[0])
        self._set_units(torch.stack(sizes).amax(dim=0).maximum(LEAST_SPREAD * self.levels.abs()))
        self._excess = (1 if self.plan.terms else _FIRST_LINEAR) / self.unit
        self._extend([self._weights_of(found) for found in self._corrections])
        if self.outputs:
            duals = self.corrector.duals(list(self.model.functionals(self.outputs).values()))
            norms = (self.space.norms(duals) / self.units).amax(dim=1, keepdim=True).clamp_min(1e-300)
            self.span = self.span.extended(
                [duals], _DUAL / norms / self.units, self.resolution, _NEW_MOST, pin=True
            )
        check_not_empty(len(self.span), None, 0.0)
        self.rom = self.build(self._growing, self.span, _NEW / self.unit)

    def add_runs(self, plan: Plan, store: RunStore, allowed: float, more: ReducedModel | None = None) -> None:
        """The snapshots of all runs of `plan` join the basis, and so do the modes of the model `more`."""
        basis, surveys = balanced_basis(plan, store, self.most // 2, self.resolution * allowed)
        assert basis.spreads is not None
        by_index = sorted(enumerate(plan.headers), key=lambda pair: pair[1].index)
        self._runs = [header for _, header in by_index], store, [surveys[p].weights for p, _ in by_index]
        if self.predictions:
            self._compress()
        else:
            self._set_units(basis.spreads)
            self.levels = self.space.levels(basis.level.values[0]) if basis.level else self.levels
        weights = basis.singular_values[: len(basis.modes), None] / (basis.spreads * allowed)
        self.span = self.span.extended([basis.modes], weights, self.resolution / 10, _MOST_VECTORS, pin=True)
        if more is not None:
            modes = more.basis[more.lift.width :]
            weights = 1 / (self.space.norms(modes) / self.units).amax(dim=1, keepdim=True) / self.units
            self.span = self.span.extended([modes], weights, self.resolution, _MOST_VECTORS)
        self._rebuild(self.resolution, basis.facts)

    def predict(self, batches: Sequence[Cases], allowance: Allowance) -> None:
        """Solves the cases with the present model."""
        self._release()
        rtol = max(_RTOL * self.unit / self.demand, 1e-10)
        self.predictions = predict(self.plan, self.rom, batches, self.outputs, rtol, self.predictions)
        earlier, self._earlier, self._changes = self._earlier, {}, None
        if list(earlier) == list(batches):
            same = embedded(self.plan, self.space, self.rom, self.rom, nested=True)
            self._changes = torch.cat(
                [p.errors(*earlier[p.cases], same) for p in self.predictions]
            ).clamp_max(1.0)
        self._allowed = [allowance(p) for p in self.predictions]
        self._weights = [
            p.scales.new_tensor(p.cases.importance)[:, None, None] / (p.scales * allowed)
            for p, allowed in zip(self.predictions, self._allowed, strict=True)
        ]
        spreads = torch.cat([p.scales[-1, :, : len(self.units)] for p in self.predictions])
        if not self.settled:
            self._set_units(spreads.amax(dim=0))
        self.size = min(1.0, _SPAN * float((spreads / self.units).amax(dim=1).min())) or 1.0

    def check(self, lenient: bool = False) -> Check:
        """Corrects the cases that have changed most in the last round, and some that are still unseen.

        A correction misses how the equations amplify an error over time. The change since the last round holds
        that, and covers all cases, so it calibrates the corrections. A `lenient` check passes over cases for which
        the equations are not defined or the model fails.
        """
        members = [(p.cases, k) for p in self.predictions for k in range(len(p.cases.members))]
        owners, allowed = [p for p in self.predictions for _ in p.cases.members], torch.cat(self._allowed)
        failed = np.concatenate([p.failed for p in self.predictions])
        changes = torch.zeros_like(allowed) if self._changes is None else self._changes
        scores = (
            self._reliance() if self._changes is None else (changes / allowed).amax(dim=1).numpy(force=True)
        )
        if lenient:
            scores, changes = np.where(failed, -1.0, scores), changes * changes.new_tensor(~failed)[:, None]
        chosen = [
            k
            for k in self._visits.chosen(members, scores, [])
            if not (failed[k] and members[k][0].kind == "orbit")
        ]
        chosen += [
            k for k in self._visits.of_each_input(members, scores) if k not in chosen and scores[k] >= 0
        ]
        visits = [
            Visit(*members[k], None, allowed[k, : len(self.units)])
            if failed[k]
            else Visit(*members[k], owners[k], allowed[k])
            for k in chosen
        ]
        self._corrections, self._further = [], []
        self._corrections, self._further = self.corrector(visits, self.units, self.random, lenient)
        errors, places = torch.zeros_like(allowed), dict(zip(map(id, visits), chosen, strict=True))
        for found in self._corrections:
            errors[places[id(found.visit)], : len(found.visit.allowed)] = self._errors_of(found)
        ratios, before = errors / allowed, self._excess
        excess, of_species = float(ratios.max()), float(ratios[:, : len(self.units)].max())
        self._excess, self.demand = excess, min(max(excess / (of_species or 1.0), 1.0), _DEMAND)
        errors = errors.maximum(changes * min(1.0, max(excess / max(before, 1e-300), 1 / _FASTEST)))
        sound = [k for k in chosen if not failed[k]]
        typical = float(errors[sound].amax(dim=1).median()) if sound else 0.0
        if failed.any() and not lenient:
            errors[np.flatnonzero(failed).tolist()] = math.inf
        worst = (errors / allowed).amax(dim=1)
        return Check(float(worst.max()), errors.amax(dim=0), members[int(worst.argmax())], typical)

    def grow(self, stalls: int = 0) -> None:
        """The corrections of the last check join the basis.

        After rounds that have stalled it is resolved more finely, and after the second the factors are made anew.
        """
        self.resolution /= 2 if stalls else 1
        if stalls == 2:
            self.corrector.forget()
        self._compress()
        self._rebuild(max(self.resolution, _NEW * self._excess))

    def _rebuild(self, tail: float, facts: dict[int, RunFacts] | None = None) -> None:
        """For a linear problem the last model is not held beside the next."""
        if self.predictions:
            change = (
                self.span.coordinates(self.rom.basis[self.rom.lift.width :]) / self.units[self.span.species]
            )
            self._earlier = {p.cases: (p.c @ change, p.readings) for p in self.predictions}
        weights = [self._weights_of(found) for found in self._corrections]
        if self._corrections and not self.plan.terms:
            for found in self._corrections:
                found.visit = found.visit._replace(prediction=None)
            self.predictions, self._allowed = [], []
            del self.rom
        self._extend(weights)
        self._earlier = {
            cases: (torch.nn.functional.pad(c, (0, len(self.span) - c.shape[-1])), readings)
            for cases, (c, readings) in self._earlier.items()
        }
        self.rom = self.build(self._growing, self.span, tail, facts=facts)

    def ordered(self, between: float = 1.0, pinned: bool = True) -> Ordering:
        """As `Span.ordered`, for the predictions. Their states `between` the outputs count by that factor."""
        rows, shares, species = [], [], self.span.species
        for p, weights in zip(self.predictions, self._weights, strict=True):
            c, counted = p.c.nan_to_num(), p.c.new_tensor(np.where(p.cases.counted, 1.0, between))
            rows.append(
                (
                    c
                    * (self.demand * weights[..., species] * p.rom.spreads[species])
                    * counted[:, None, None]
                ).flatten(0, 1)
            )
            shares.append(c.new_full([len(rows[-1])], p.cases.influence / len(c)))
        return self.span.ordered(torch.cat(rows), torch.cat(shares) / len(torch.cat(self._allowed)), pinned)

    def build(
        self,
        plan: Plan,
        span: Span,
        tail: float,
        facts: dict[int, RunFacts] | None = None,
    ) -> ReducedModel:
        """The one projection. `tail` is what `span` leaves out, to which the nonlinear terms are held too."""
        known, store, weights = self._runs
        more, shares = self._term_runs(bool(plan.samplers))
        plan = plan.for_runs([*known, *more])
        if more:
            own = [p for p, header in enumerate(plan.headers) if header.index >= len(known)]
            facts = dict(
                self._facts(plan, p, more[plan.headers[p].index - len(known)])
                for p in own[:: len(own) // 8 + 1]
            )
        basis = span.basis(
            self.units, self.levels, self.size, self.unit, tail, facts or {}, self.model.equations.columns
        )
        weights = weights + [
            self.units.new_full([len(run.t)], share / len(run.t))
            for run, share in zip(more, shares, strict=True)
        ]
        terms = balanced_terms(
            plan,
            WithMore(store, len(known), more),
            basis,
            {position: weights[header.index] for position, header in enumerate(plan.headers)},
            self.most_points(len(span)),
        )
        return assemble(plan, basis, terms).without_warnings()

    def _reliance(self) -> np.ndarray:
        """How far each case leans on the last vectors of the span. Before any change is known, that ranks them."""
        last, found = slice(len(self.span) * 7 // 8, None), []
        species = self.span.species[last]
        for p, weights in zip(self.predictions, self._weights, strict=True):
            found.append(
                (p.c[..., last] * weights[..., species] * p.rom.spreads[species]).norm(dim=2).amax(dim=0)
            )
        return torch.cat(found).nan_to_num(0.0, 0.0).numpy(force=True)

    def _set_units(self, spreads: Tensor) -> None:
        self.units = torch.where((spreads > 1e-130) & (spreads < 1e130), spreads, self.units)

    def _errors_of(self, found: Correction) -> Tensor:
        """The greatest of the species, and of the outputs if it has a prediction."""
        functionals = self.model.functionals(self.outputs).values() if found.visit.prediction else ()
        states = found.states if functionals else found.reduced
        moves = [
            (functional(states) - functional(found.reduced)).abs()[:, None] for functional in functionals
        ]
        sizes = torch.cat([found.sizes, *moves], dim=1)
        return ((sizes * self._weights_of(found)).amax(dim=0) * found.visit.allowed).clamp_max(1.0)

    def _weights_of(self, found: Correction) -> Tensor:
        """`(time, species + outputs)`, or without a prediction for the species alone."""
        visit = found.visit
        if visit.prediction is not None:
            return self._weights[self.predictions.index(visit.prediction)][found.times, visit.member]
        peaks = self.space.norms(found.reduced).amax(dim=0)
        scales = (_NEW * found.sizes.amax(dim=0)).maximum(LEAST_SPREAD * peaks)
        return (1 / (scales.clamp_min(1e-140) * visit.allowed)).expand(len(found.t), -1)

    def _compress(self) -> None:
        """Drops what no solution has used."""
        if not all(failed for p in self.predictions for failed in p.failed):
            ordering, room = self.ordered(), self.most - min(_NEW_MOST, self.most // 3)
            self.span = ordering.first(min(int((ordering.worst > self.resolution).sum()), room))

    def _extend(self, importance: list[Tensor]) -> None:
        """By the corrections, each with its `_weights_of`."""
        if not self._corrections:
            return
        floor = max(self.resolution, _NEW * self._excess)
        if not self.plan.terms:  # a vector costs less than a round
            floor = max(self.resolution / 3, _NEW_LINEAR * self._excess)
        vectors = [*self._further]
        weights = [self.units.new_ones(sum(map(len, vectors)), len(self.units))]
        for found, own in zip(self._corrections, importance, strict=True):
            own = self.demand * own[:, : len(self.units)]
            if found.visit.prediction is None:
                header = Header(0, found.t, dict(found.mu), False)
                rows = lifted(self.model, self.plan.lift, header, found.states)(slice(None))
                vectors.append(rows.view_as(found.errors))
                weights.append(own)
            else:  # the span holds the rest of these states
                counts = ((found.sizes * own).amax(dim=1) > floor).nonzero()[:, 0].tolist()
                vectors += [found.errors[k : k + 1] for k in counts]
                weights.append(own[counts])
        most = max(_NEW_MOST, len(self.span) // 2, 4 * len(self._corrections))
        most = min(most if self.plan.terms else self.most, max(0, self.most - len(self.span)))
        self._release()
        self.span = self.span.extended(vectors, torch.cat(weights), floor, most, 1 / self.unit)
        for found in self._corrections:
            if (prediction := found.visit.prediction) is not None:
                sizes = found.sizes / prediction.scales[found.times, found.visit.member, : len(self.units)]
                found.errors *= (_GREATEST / sizes).clamp_max(1.0)[..., None]

    def _release(self) -> None:
        """Only the snapshots of nonlinear terms need the corrections again. One stays to stand for a run."""
        self._further, self._corrections = [], self._corrections[: None if self.plan.terms else 1]

    def _term_runs(self, sampled: bool) -> tuple[list[Correction | PredictedRun], list[float]]:
        """Corrected and predicted solutions, and how much each counts."""
        runs: list[tuple[Correction | PredictedRun, Tensor]] = [
            (found, found.visit.allowed) for found in self._corrections
        ]
        solved = [
            (p, k, allowed[k])
            for p, allowed in zip(self.predictions, self._allowed, strict=True)
            for k, failed in enumerate(p.failed)
            if not failed
        ]
        for index in np.unique(np.linspace(0, len(solved) - 1, _TERM_RUNS).astype(int)) if solved else ():
            p, k, allowed = solved[index]
            stride = math.ceil(len(p.t) / _TERM_STATES)
            times = np.union1d([0, len(p.t) - 1], np.arange(index % stride, len(p.t), stride))
            runs.append((p.run(k, times.tolist()), allowed))
        runs = runs if sampled else runs[:: len(runs) // 8 + 1 if self.plan.terms else len(runs) + 1]
        return [run for run, _ in runs], [
            min(1.0, self.unit / float(allowed.min())) ** 2 for _, allowed in runs
        ]

    def _facts(self, plan: Plan, position: int, run: Labelled) -> tuple[int, RunFacts]:
        states = own_states(run)
        rows = lifted(self.model, plan.lift, plan.headers[position], states)
        return position, dataclasses.replace(
            run_facts(plan, position, states, rows), end=rows(slice(-1, None))[0]
        )
