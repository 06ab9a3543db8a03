"""Training to a tolerance: a basis grows until its model is well within it, and the least part that holds is kept.

The basis comes from the operators. A full transient confirms a nonlinear model once, and lends its snapshots
where the corrections alone make no progress.
"""

import copy
import dataclasses
import math
import time
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from ..arguments import field_counts
from ..errors import SolverError
from ..files.signals import as_plain
from ..progress import progress_bar
from ..reduced.model import ReducedModel
from ..reduced.saving.migration import Released
from ..signals import values_at
from . import larger_model, sampling
from .checks.diagnosis import Symptoms, diagnose, no_gain
from .checks.trial import Trial, try_model
from .headers import Header, Labelled
from .hyperreduction.terms import split_sources
from .options import Options
from .projection.coverage import sole_inputs
from .refinement import cases
from .refinement.cases import Cases
from .refinement.loop import Check, Refinement
from .refinement.predictions import Prediction
from .refinement.pruning import pruned
from .search import RunSource, Search, Step
from .snapshots.plan import Plan
from .training import Trained

# Of `tol`: for the model of the whole basis, by which the others are judged. It is closer if points are to be dropped.
_GOAL, _GOAL_WITH_POINTS = 0.25, 0.125
_FIELDS = 0.02  # of `tol`: the mean error to which a function of a field is interpolated
_HELD_OUT = 4  # batches that only judge. If all 64 draws hold, 95% of all do, at 96% confidence.
# Steady states for each vector. Each is one snapshot, so fewer are all met, whatever lies between.
_OUTNUMBER = 2
_CONFIRMED = 0.125  # of `tol`: by how much more that model may miss a full solve
_MODES, _POINTS = 0.75, 0.85  # of `tol`: where dropping each ends. The rest is for the judge's own error.
_PROGRESS = 0.6  # of the least error so far: a round that stays above it has stalled
_PATIENCE = 2  # rounds that stall before a full solve is made. After three times as many the search ends.
_LOST = 0.3  # of a spread: a greater error says only that the solutions are still wrong
_FIRST = 0.62  # of each range. In its very middle a forcing may vanish, and leave nothing to reduce.
# Times the span of `t`: the longest that signals are followed, if they have not settled by then.
_LONGEST = 1e3


class _Runs:
    """The full solves of a search."""

    def __init__(self, search: Search, source: RunSource, plan: Plan) -> None:
        self.search, self.source, self.base = search, source, plan
        self.made: list[Labelled] = []
        self.failure = ""

    @property
    def plan(self) -> Plan:
        return self.base.for_runs(self.made)

    @property
    def may_add(self) -> bool:
        return len(self.made) < self.search.max_runs and not self.failure and not self.search.steady

    def add(self, candidates: Sequence[dict[str, float]], label: str) -> bool:
        """Solves at the first of them that is new."""
        mu = next((mu for mu in candidates if all(mu != run.mu for run in self.made)), None)
        if mu is None:
            return False
        if isinstance(run := self.source.solve(mu, label), str):
            self.failure = f"The full model fails at {mu}: {run} Narrow the ranges."
            return False
        self.made.append(run)
        return True

    def trial(self, rom: ReducedModel) -> Trial:
        """At the output times alone."""
        runs, t = (
            try_model(self.plan, self.source.store(self.made), rom.without_warnings()).runs,
            self.search.counted,
        )
        return Trial(
            [dataclasses.replace(r, model=r.model[:, t], projection=r.projection[:, t]) for r in runs]
        )

    def teach(self, training: Refinement) -> None:
        training.add_runs(self.plan, self.source.store(self.made), training.unit)


@torch.no_grad()
def train_to_tolerance(search: Search, source: RunSource, progress: bool = False) -> Trained:
    """The notes tell if the tolerance was not reached."""
    deadline = time.monotonic() + (search.max_seconds or math.inf)
    random = np.random.default_rng(search.seed)
    values = _values(search, random, fresh=False)
    t = np.zeros(1) if search.t is None else search.training_times
    headers = [Header(0, t, dict(mu), False, steady=search.steady) for mu in values]
    plan = Plan(
        search.fom,
        headers,
        Options(snapshots="balanced"),
        search.ranges,
        sparing=True,
        field_tolerance=_FIELDS * search.tol,
    )
    goal = (
        _GOAL if all(term.fluxes and not term.stores for term in plan.terms) else _GOAL_WITH_POINTS
    ) * search.tol
    runs, inputs = _Runs(search, source, plan), cases.inputs_of(plan, float(t[0]), random)
    with progress_bar("Training from the operators", 1, progress):
        training, batches, horizon = _begun(search, plan, runs, goal, values, inputs, random)

    def allowance(prediction: Prediction) -> Tensor:
        return torch.full_like(prediction.scales[0], goal * prediction.cases.share)

    steps: list[Step] = []
    best: tuple[Refinement, Check] | None = None
    least, stalls, limit, label = math.inf, 0, "", "Round 1"
    while True:
        with progress_bar(label, 1, progress):
            training.predict(batches, allowance)
            check = training.check()
        worst = _worst_values(check)
        candidates, wrong = [worst, *values], False
        late, count = time.monotonic() > deadline, sum(len(batch.members) for batch in batches)
        if search.steady and check.excess <= 1 and count < _OUTNUMBER * len(training.span) and not late:
            batches = batches + _batches(
                search, plan, _values(search, random, fresh=True), [], horizon, random
            )
            continue
        if (
            check.excess <= 1
            and plan.terms
            and runs.may_add
            and not late
            and runs.add(candidates, "Confirming")
        ):
            errors = runs.trial(training.rom).errors
            if wrong := float(errors.max()) > goal + _CONFIRMED * search.tol:
                errors = torch.cat([errors, check.errors[len(errors) :]])
                check = dataclasses.replace(check, excess=float(errors.max()) / goal, errors=errors)
        steps.append(Step(len(runs.made), training.rom.dimension, _named(search, check.errors), worst))
        label = f"Round {len(steps) + 1}, {float(check.errors.max()):.1e} off so far"
        # The later of two estimates is the surer one, and a linear model only gains by more vectors.
        if best is None or check.excess <= 2 * best[1].excess or not plan.terms:
            best = copy.copy(training) if plan.terms else training, check
        stalls, least = (0, check.excess) if check.excess < _PROGRESS * least else (stalls + 1, least)
        if check.excess <= 1 or late or runs.failure or stalls >= 3 * _PATIENCE:
            spent = plan.terms and len(runs.made) == search.max_runs and not search.steady
            limit = (
                f"max_seconds={search.max_seconds:g}" if late else f"max_runs={search.max_runs}" * bool(spent)
            )
            break
        with progress_bar(label, 1, progress):
            if wrong or (stalls >= _PATIENCE and plan.terms and runs.may_add and runs.add(candidates, label)):
                training.resolution /= 1 + wrong
                runs.teach(training)
            else:
                training.grow(stalls if check.excess * goal < _LOST else 0)
    training, check = best
    with progress_bar("Dropping modes", 1, progress):
        return _finished(search, training, check, runs, batches, allowance, steps, limit, deadline, horizon)


def _begun(
    search: Search,
    plan: Plan,
    runs: _Runs,
    goal: float,
    values: list[dict[str, float]],
    inputs: cases.Inputs,
    random: np.random.Generator,
) -> tuple[Refinement, list[Cases], float]:
    """The first model, the cases, and how long those of signals last."""
    if search.orbits:
        if not runs.add(
            [sampling.values_at(search.ranges, dict.fromkeys(search.ranges, _FIRST))], "First orbit"
        ):
            raise SolverError(runs.failure)
        period = float(runs.plan.headers[0].t[-1])
        training = Refinement(plan, runs.source, period, goal, search.seed, search.outputs)
        runs.teach(training)
        return training, cases.orbits(values).batches(), period
    span = cases.diffusion_time(plan) if search.t is None else float(search.t[-1] - search.t[0])
    training = Refinement(plan, runs.source, span, goal, search.seed, search.outputs)
    batches = _batches(search, plan, values, inputs.values, span, random)
    training.begin(batches, inputs.alone)
    if search.signals and not plan.model.timed:
        span = min(max(_settling_time(training.rom, batches[0]), 2 * span), _LONGEST * span)
        batches = _batches(search, plan, values, inputs.values, span, random)
    return training, batches, span


def _batches(
    search: Search,
    plan: Plan,
    values: list[dict[str, float]],
    alone: list[dict[str, float]],
    horizon: float,
    random: np.random.Generator,
) -> list[Cases]:
    if search.t is None:
        return (
            cases.steady_states(values + alone, horizon) if search.steady else cases.orbits(values)
        ).batches()
    if not search.signals:
        return cases.solves(plan.model, values + alone, search.t).batches()
    times, stride = (float(search.t[0]), search.resolution, horizon), len(values) // 12 + 1
    # A step asks more than a solve at the same values, unless the data has a course of its own.
    others = values + alone if plan.model.timed else [mu for k, mu in enumerate(values) if k % stride]
    found = [
        cases.solves(plan.model, others or values, search.t),
        cases.steps(plan.model, values[::stride] + alone, *times),
    ]
    if plan.terms or cases.operator_parameters(plan) & set(search.signals):
        found.append(
            cases.switches(plan, values[::stride][: 4 if plan.terms else 8], search.signals, *times, random)
        )
    return [batch for own in found for batch in own.batches()]


def _values(search: Search, random: np.random.Generator, fresh: bool) -> list[dict[str, float]]:
    """Those of the rounds, or the `fresh` ones on which the modes are dropped too.

    They grow in step with the count of parameters. A linear model takes no steps, and affords more of them. Inputs
    need fewer, since their responses add up, or nearly so.
    """
    model, varied = search.fom.discretisation, sampling.varied(search.ranges)
    linear = not split_sources(model, search.nonlinearity, True)[1]
    inputs = len(cases.linear_inputs(model).intersection(varied))
    each, others = (32 if fresh else 12) if linear else 8, len(varied) - inputs
    corners = 3 * 2**others if fresh and others <= 5 else 0  # so that all are among them, while they are few
    count = 8 + each * others + (3 * inputs if linear else each // 2 * (inputs + bool(inputs)))
    return sampling.inside(search.ranges, min(max(count, corners), 160), random)


def _settling_time(rom: ReducedModel, batch: Cases) -> float:
    """Four time constants of the slowest mode that decays, about the ends of some solves."""
    slowest = 0.0
    for mu in batch.members[:8]:
        c = rom.mass.new_zeros(rom.dimension)
        if rom.structure.terms or "enthalpy" in rom.structure.sections:  # else the state does not matter
            c = rom.solve(batch.t[[0, -1]], mu, rtol=1e-4, on_failure="mark").coefficients[-1]
        step = 1e-6 * torch.eye(len(c), dtype=c.dtype, device=c.device)
        ahead, behind = (rom(batch.t[-1], c + side * step, mu) for side in (1, -1))
        rates = -np.linalg.eigvals((ahead - behind).nan_to_num(0, 0, 0).numpy(force=True) / 2e-6).real
        decaying = rates[rates * (batch.t[-1] - batch.t[0]) > 0.1 / _LONGEST]
        slowest = max(slowest, 4 / decaying.min(initial=math.inf))
    return slowest


def _worst_values(check: Check) -> dict[str, float]:
    batch, member = check.worst
    return values_at(batch.members[member], float(batch.t[0]))


def _named(search: Search, errors: Tensor) -> dict[str, float]:
    """Those of the species. The outputs' come after them."""
    return dict(zip(search.fom.species, errors.tolist(), strict=False))


def _finished(
    search: Search,
    training: Refinement,
    check: Check,
    runs: _Runs,
    batches: list[Cases],
    allowance: Callable[[Prediction], Tensor],
    steps: list[Step],
    limit: str,
    deadline: float,
    horizon: float,
) -> Trained:
    trained, random = batches, training.random
    if check.excess <= 1 and time.monotonic() < deadline:
        fresh = _batches(search, training.plan, _values(search, random, fresh=True), [], horizon, random)
        # With a field's many coefficients, the modes fit the values that order them far better than any others.
        held = _HELD_OUT * (sum(field_counts(sampling.varied(search.ranges)).values()) > 5)
        batches = batches + [dataclasses.replace(c, influence=1e-4) for c in fresh[:held]] + fresh[held:]
    training.predict(batches, allowance)
    own = check.errors if check.excess > 1 else torch.zeros_like(check.errors)
    failing = [
        mu
        for p in training.predictions
        for mu, failed in zip(p.cases.members, p.failed, strict=True)
        if failed
    ]
    of_modes, of_points = (min(max(part * search.tol, check.typical), _LOST) for part in (_MODES, _POINTS))
    plan = training.plan.with_options(nonlinearity=search.nonlinearity)
    model, each, projection = pruned(training, plan, (of_modes, of_points))
    rom = model.rom
    members = [mu for batch in batches for mu in batch.members]
    errors, worst = each.amax(dim=0).maximum(own), members[int(each.amax(dim=1).argmax())]
    if failing:
        errors, worst = errors + math.inf, failing[0]
    count = len(rom.species)
    on_runs = runs.trial(rom).errors if runs.made else errors[:count]
    reached, measured = _named(search, errors[:count].maximum(on_runs)), errors[count:].tolist()
    of_outputs = dict(zip(search.outputs, measured, strict=True))
    rom.training_errors = _named(search, on_runs)
    hurried = time.monotonic() > deadline or check.excess > 1
    more = trained if hurried else trained + _beyond(search, training, rom, runs)
    # A search that stopped short keeps all of its basis. Without a further round the estimate would see no error.
    rounds = int(not hurried or 1 < check.excess < math.inf)
    rom.estimator = larger_model.estimator_from_training(training, model, more, search.tol, rounds)
    searched = {
        "seed": search.seed,
        "errors": reached,
        "outputs": of_outputs,
        "rounds": [step._asdict() for step in steps],
        "values": sum(len(batch.members) for batch in batches if not batch.running),
        "responses": sum(len(batch.members) for batch in batches if batch.running),
        "worst": as_plain(worst),
        "factors": training.corrector.factors,
        "solves": training.corrector.solves,
    }
    record = {
        "tol": search.tol,
        "runs": runs.plan.record if runs.made else [],
        "signals": list(search.signals),
        "resolution": None if search.t is None else search.resolution,
        "steady": search.steady,
        "greedy": searched,
    }
    facts = rom.structure.runs
    if search.t is not None:
        start, end = float(search.t[0]), float(search.t[-1])
        facts, record["duration"] = (
            dataclasses.replace(facts, start=start, end=end, duration=end - start),
            end - start,
        )
    structure = dataclasses.replace(
        rom.structure,
        runs=facts,
        outputs=dict(search.outputs),
        provenance=rom.provenance | record,
        steady=search.steady,
    )
    structure = dataclasses.replace(
        structure,
        resolutions=search.resolutions(structure.resolutions),
        sole_inputs=sole_inputs(training.plan, structure),
    )
    rom = ReducedModel(structure, rom.state_dict(), rom.grid, rom.reaction)
    rom.released = Released((structure,), None, None)
    notes = [note for note in [no_gain(rom)] if note]
    reached = reached | {f"the output {name}": error for name, error in of_outputs.items()}
    if runs.failure or max(reached.values()) > search.tol:
        name = max(reached, key=reached.__getitem__)
        how = (
            f"has an estimated error of {reached[name]:.2g} in {name}"
            if reached[name] < math.inf
            else "fails"
        )
        near = _worst_values(check) if check.excess > 1 else as_plain(worst)
        seen = Symptoms(reached[name], projection, limit=limit * (check.excess > 1), searched=True)
        cause = runs.failure or diagnose(rom, seen)
        notes.append(f"greedy did not reach tol={search.tol:g}. Its best model {how}, near {near}. {cause}")
    return Trained(rom, "", notes)


def _beyond(search: Search, training: Refinement, rom: ReducedModel, runs: _Runs) -> list[Cases]:
    """The cases of the estimate."""
    plan, random = training.plan, training.random
    if search.steady:
        patterns = [larger_model.Pattern(plan.headers[0], rom.anchors[:1])]
    elif search.t is None:
        patterns = [
            larger_model.Pattern(runs.plan.headers[run.position], run.distances.projection)
            for run in runs.trial(rom).runs
        ]
    else:
        mu = sampling.values_at(search.ranges, dict.fromkeys(search.ranges, _FIRST))
        c = rom.solve(search.t, mu, on_failure="mark").coefficients.nan_to_num()
        patterns = [larger_model.Pattern(Header(0, search.t, dict(mu), False), c)]
    return larger_model.beyond(plan, rom, patterns, random, inside=False)
