"""Training to a tolerance: solve where the estimated error is worst, and then keep the least model that holds.

Each round's model is trained on the runs so far, and also on what the last round's larger model predicts over the
ranges. That larger model has learnt from residuals, so the error falls much faster than from the runs alone. The
search ends when the estimate is small, and the last run has shown that it can be believed.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..errors import SolverError
from ..reduced.estimator import Estimator
from ..reduced.model import ReducedModel
from . import sampling
from .basis.balanced import balanced_basis
from .basis.balanced_terms import balanced_terms
from .checks.diagnosis import Symptoms, diagnose
from .checks.trial import Trial, solve_run, try_model
from .estimate.candidates import Candidates, PredictedRun
from .estimate.larger_model import embedded, larger_model
from .headers import Labelled
from .options import Options
from .projection.assembly import assemble
from .search import RunSource, Search, Step, Values
from .snapshots.passes import RunStore, WithMore
from .snapshots.plan import Plan
from .training import Candidate, Trained, model_notes

_FIRST = 0.62  # of each range. In its very middle a forcing may vanish, and leave nothing to reduce.
_POD_SHARES = (1e-2, 1e-3, 1e-4)  # of `tol`: the POD's own, in turn, until the model follows its runs
_OWN_RUNS = 1 / 8  # of `tol`: how closely it is to follow them
_SEARCH = 1 / 2  # of `tol`: where the search ends
_MODES, _POINTS = 0.75, 0.85  # of `tol`: where dropping each ends. The rest is for the estimate's own error.
_BELIEVED = 3.0  # an estimate is believed if the next run's true error is at most so many times it
_MOST_MODES = 150  # beyond this a reduced model is seldom faster than the full one
_WORST = 8  # of the candidates, whose predictions join those that fill the ranges


@dataclass(frozen=True, eq=False)
class _Round:
    """The plan and the trial of its `model` are those of the true runs, which are in `store`."""

    model: Candidate
    store: RunStore
    estimator: Estimator
    candidates: Candidates
    errors: Tensor  # (values, species)

    @property
    def error(self) -> float:
        return float(self.errors.max())

    @property
    def step(self) -> Step:
        rom, worst = self.model.rom, self.candidates.values[int(self.errors.amax(dim=1).argmax())]
        errors = dict(zip(rom.species, self.errors.amax(dim=0).tolist(), strict=True))
        return Step(len(self.model.plan.headers), rom.dimension, errors, worst)

    def predicted(self, share: float, times: slice | list[int] = slice(None)) -> list[PredictedRun]:
        """At the first `share` of the candidates, which fill the ranges, and at the worst."""
        worst = self.errors.amax(dim=1).argsort(descending=True)[:_WORST].tolist()
        return self.candidates.runs(sorted({*range(math.ceil(share * len(self.errors))), *worst}), times)


@torch.no_grad()
def train_to_tolerance(
    search: Search, source: RunSource, watch: Callable[[Step], None] = lambda step: None
) -> Trained:
    """The notes tell if the tolerance was not reached."""
    random, ranges = np.random.default_rng(search.seed), search.ranges
    more, spare = [sampling.values_at(ranges, dict.fromkeys(ranges, _FIRST))], _values(search, random)
    more += _worst(ranges, more, spare, np.ones(len(spare)), min(source.width, search.max_runs) - 1)
    runs: list[Labelled] = []
    steps: list[Step] = []
    shares, values, failure, latest, best = list(_POD_SHARES), Values(), "", None, None
    while more and not failure:
        values, known = values + more, len(runs)
        for value, result in zip(more, source.solve(more), strict=True):
            if isinstance(result, str):
                failure = f"The full model fails at {value}: {result} Narrow the ranges."
            else:
                runs.append(result)
        if len(runs) == known:
            break
        plan = Plan(search.fom, runs, Options(snapshots="balanced", nonlinearity=search.nonlinearity), ranges)
        store = source.store(list(runs))
        believed = latest is not None and _believed(search, latest, plan, store, known)
        latest = _round(search, plan, store, latest, shares, random)
        steps.append(latest.step)
        watch(steps[-1])
        if best is None or latest.error <= 2 * best.error:  # the later of two estimates is the surer one
            best = latest
        # More runs bring a model no closer between its runs than it is on them.
        errors, goal = latest.errors.amax(dim=1), max(_SEARCH * search.tol, 2 * latest.model.trial.error)
        wanting = torch.where(errors > min(goal, 1.0), errors, 0.0) if believed else errors + 1e-300
        count = min(source.width, search.max_runs - len(values))
        more = _worst(ranges, values, latest.candidates.values, wanting.numpy(force=True), count)
    if best is None or latest is None:
        raise SolverError(failure)
    return _finished(search, best, latest, shares[0], failure, steps)


def _values(search: Search, random: np.random.Generator) -> Values:
    """The candidates of a round. A search for a cycle costs tens of solves."""
    count = min(48 * len(sampling.varied(search.ranges)), 288)
    return sampling.inside(search.ranges, count // 2 if search.t is None else count, random)


def _worst(
    ranges: sampling.Ranges,
    solved: Values,
    values: Sequence[dict[str, float]],
    errors: np.ndarray,
    count: int,
) -> Values:
    """Up to `count` new values with great `errors`, far from each other, since one run mends its neighbours too."""
    known, points = (sampling.shares_of(ranges, some) for some in (solved, values))
    nearest = np.linalg.norm(points[:, None] - known, axis=2).min(axis=1)
    scores, chosen = errors.clip(max=1) * nearest**0.1 * (nearest > 1e-6), list[int]()
    while len(chosen) < count and scores.max() > 0:
        chosen.append(int(scores.argmax()))
        scores = scores * np.linalg.norm(points - points[chosen[-1]], axis=1).clip(max=1)
    return [values[k] for k in chosen]


def _trial(
    search: Search, plan: Plan, store: RunStore, rom: ReducedModel, positions: list[int] | None = None
) -> Trial:
    """At the output times alone."""
    runs, t = try_model(plan, store, rom.without_warnings(), positions).runs, search.outputs
    return Trial([dataclasses.replace(r, model=r.model[:, t], projection=r.projection[:, t]) for r in runs])


def _believed(search: Search, last: _Round, plan: Plan, store: RunStore, known: int) -> bool:
    new = [position for position, header in enumerate(plan.headers) if header.index >= known]
    return _trial(search, plan, store, last.model.rom, new).error <= max(search.tol, _BELIEVED * last.error)


def _model(
    search: Search, plan: Plan, store: RunStore, more: Sequence[PredictedRun], share: float
) -> Candidate:
    """From the runs in `store` and `more`."""
    wide, runs = plan.with_runs(more, plan.ranges), WithMore(store, len(plan.headers), more)
    return _trained(search, wide, runs, plan, store, share)


def _trained(
    search: Search, wide: Plan, runs: RunStore, plan: Plan, store: RunStore, share: float
) -> Candidate:
    """From the `runs` of the `wide` plan, and tried on the true ones."""
    basis, surveys = balanced_basis(wide, runs, _MOST_MODES, share * search.tol)
    wide.check_memory(len(basis.modes))
    terms = balanced_terms(
        wide, runs, basis, {position: survey.weights for position, survey in surveys.items()}
    )
    rom = assemble(wide, basis, terms)
    return Candidate(plan, basis, terms, rom, _trial(search, plan, store, rom))


def _round(
    search: Search,
    plan: Plan,
    store: RunStore,
    last: _Round | None,
    shares: list[float],
    random: np.random.Generator,
) -> _Round:
    """A share of `tol` that proves too great for the model to follow its runs is dropped from `shares`."""
    predicted, close = last.predicted(1 / 6) if last else [], _OWN_RUNS * search.tol
    model = _model(search, plan, store, predicted, shares[0])
    while model.trial.error > close and len(shares) > 1 and model.rom.dimension < _MOST_MODES:
        del shares[0]
        finer = _model(search, plan, store, predicted, shares[0])
        model = finer if finer.trial.error < model.trial.error else model
    seed, first = int(random.integers(2**32)), last.candidates.larger if last else None
    larger = larger_model(plan, store, model.rom, model.trial, seed, first, enough=close)
    volume, estimator = float(plan.model.space.mass.sum()), embedded(plan, model.rom, larger)
    values = _values(search, random)
    candidates = Candidates(larger, search.training_times, search.outputs, values, search.tol, volume)
    return _Round(model, store, estimator, candidates, candidates.errors(model.rom, estimator))


def _finished(
    search: Search, best: _Round, latest: _Round, share: float, failure: str, steps: list[Step]
) -> Trained:
    plan, store, candidates = latest.model.plan, latest.store, best.candidates
    model, estimator = best.model, best.estimator
    limits = [max(part * search.tol, best.error, model.trial.error) for part in (_MODES, _POINTS)]
    # Predictions that can be trusted give a model with fewer modes, since they need only the output times.
    if best.error <= search.tol and (predicted := best.predicted(1 / 2, search.outputs)):
        only = Plan(search.fom, predicted, plan.options, plan.ranges, sparing=True)
        lean = _trained(search, only, WithMore(store, 0, predicted), plan, store, share)
        own = embedded(plan, lean.rom, candidates.larger)
        if lean.trial.error <= limits[0] and candidates.within(lean.rom, own, limits[0]):
            model, estimator = lean, own

    def holds(rom: ReducedModel, limit: float) -> bool:
        rom, headers = rom.without_warnings(), model.plan.headers
        again = (
            solve_run(rom, headers[r.position], r.position, r.distances, r.spreads) for r in model.trial.runs
        )
        follows = all(run.model[:, search.outputs].max() <= limit for run in again)
        return follows and candidates.within(rom, estimator, limit)

    rom = _least(model.rom, holds, *limits) if math.isfinite(limits[0]) else model.rom
    trial = _trial(search, plan, store, rom)
    errors = candidates.errors(rom, estimator).amax(dim=0)
    rom.training_errors = dict(zip(rom.species, trial.errors.tolist(), strict=True))
    rom.estimator = embedded(plan, rom, larger_model(plan, store, rom, trial, search.seed, candidates.larger))
    reached = dict(zip(rom.species, errors.maximum(trial.errors).tolist(), strict=True))
    searched = {"seed": search.seed, "errors": reached, "rounds": [step._asdict() for step in steps]}
    record = {"tol": search.tol, "runs": plan.record, "greedy": searched}
    structure = dataclasses.replace(rom.structure, provenance=rom.provenance | record)
    notes = model_notes(dataclasses.replace(best.model, plan=plan, rom=rom, trial=trial))
    if failure or max(reached.values()) > search.tol:
        notes.append(_shortfall(search, reached, best, failure or _limit(search, best, len(plan.headers))))
    return Trained(ReducedModel(structure, rom.state_dict(), rom.grid, rom.reaction), "", notes)


def _least(
    rich: ReducedModel, holds: Callable[[ReducedModel, float], bool], for_modes: float, for_points: float
) -> ReducedModel:
    """The fewest modes that hold one limit, and for those the fewest points that hold the other."""
    modes = _fewest(rich.dimension, lambda count: holds(rich.truncate(count), for_modes))
    most = max((len(x) for x in rich.interpolation_points), default=0)
    points = _fewest(most, lambda count: holds(rich.truncate(modes, count), for_points))
    return rich.truncate(modes, points or None)


def _fewest(enough: int, holds: Callable[[int], bool]) -> int:
    """By bisection. The error need not fall with every mode, so a few counts below the result are tried too."""
    failing = 0
    while enough - failing > 1:
        middle = (enough + failing) // 2
        failing, enough = (failing, middle) if holds(middle) else (middle, enough)
    return next((count for count in range(max(1, enough - 3), enough - 1) if holds(count)), enough)


def _shortfall(search: Search, reached: dict[str, float], best: _Round, cause: str) -> str:
    name = max(reached, key=lambda species: reached[species])
    finite = math.isfinite(reached[name])
    how = f"has an estimated error of {reached[name]:.2g} in {name}" if finite else "fails"
    return f"greedy did not reach tol={search.tol:g}. Its best model {how}, near {best.step.worst}. {cause}"


def _limit(search: Search, best: _Round, runs: int) -> str:
    trial = best.model.trial
    limit = f"max_runs={runs}" * (runs == search.max_runs and 2 * trial.error <= best.error)
    seen = Symptoms(trial.error, float(trial.worst.projection.max()), limit=limit, searched=True)
    return diagnose(best.model.rom, seen)
