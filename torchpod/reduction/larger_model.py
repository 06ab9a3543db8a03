"""The larger model behind `rom.estimate`: the basis carried further, until it is far closer than the small model.

Spare modes from the same runs would be blind wherever those do not span the solution. So they come from residuals:
within the ranges and beyond them, for longer times and from other starts. Each case counts by the small model's
error on it, since it is the ratio of the two errors that matters.
"""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..reduced.estimator import Estimator
from ..reduced.model import ReducedModel
from ..signals import Member, Signal
from . import sampling
from .checks.trial import Trial
from .headers import Header
from .options import Options
from .refinement.cases import Cases, diffusion_time, solves, steady_states
from .refinement.loop import Allowance, Refinement
from .refinement.predictions import Candidate, embedded
from .refinement.responses import Here
from .snapshots.passes import RunStore
from .snapshots.plan import Plan

_SHARE = 0.1  # of the small model's error, to which the larger one is held
_ENOUGH = 3.0  # times that, from which on no further round is made
_LEAST = 1e-7  # a smaller error counts as this one: it is the solvers' noise
_GREATEST = 0.3  # and a greater one as this: any larger model will tell it
_ROUNDS = 4  # of corrections, at most, for a basis that knows only the runs
_POINTS = 1.6  # for each mode of the larger model, and ten more, at most
_SPARE = 40  # vectors beyond the larger model's, while its basis grows
_FEW = 15  # modes of a small model, up to which further rounds cost little
_REACH = 0.5  # of a range: how far beyond it the cases go
_LONGER = 2.0  # and for how many times as long as the runs
_FAR, _DISTANT = 5.0, 12  # a parameter with one value is moved by up to this factor, in up to so many
_OTHER_STARTS, _SWITCHED = 4, 3  # so many start far from the runs, and so many have parameters that jump
_PERIODS = 3  # after which a solve has gone round its own cycle
_OUTPUTS = 49


class Pattern(NamedTuple):
    """A run that cases are modelled on, with its projection `(time, modes)`."""

    header: Header
    c: Tensor


def most_modes(rom: ReducedModel) -> int:
    """What keeps an estimate within ten solves. A mode that species share takes one for each of them."""
    shared = not rom.structure.balanced and len(rom.species) > 1
    return int((2.1 if shared else 1.8) * rom.dimension) + 20


def _most_points(modes: int) -> int:
    return int(_POINTS * modes) + 10


def estimator_from_runs(plan: Plan, runs: RunStore, rom: ReducedModel, trial: Trial) -> Estimator:
    """`trial` is that of `rom` on the runs of `plan`."""
    known = sorted(plan.headers, key=lambda header: header.index)
    patterns = [
        Pattern(plan.headers[r.position], r.distances.projection[:, : rom.dimension]) for r in trial.runs
    ]
    batches = beyond(plan, rom, patterns, np.random.default_rng(0), inside=True)
    error = trial.error if math.isfinite(trial.error) else float(trial.worst.projection.max())
    error = min(max(error, _LEAST), _GREATEST)
    own = _wider(plan, batches) if plan.expand.moving else _plan(plan, known, plan.ranges)
    longest = max(float(cases.ages.max()) for cases in batches) / _LONGER
    training = Refinement(own, Here(), longest, _SHARE * error, 0)
    training.most, training.most_points = most_modes(rom) + _SPARE, _most_points
    training.add_runs(own.for_runs(known), runs, _SHARE * error, rom)
    return _carried_on(training, Candidate(rom), batches, max(error / 30, _LEAST), _ROUNDS)


def estimator_from_training(
    training: Refinement, model: Candidate, batches: Sequence[Cases], tol: float, rounds: int
) -> Estimator:
    """`model` came from the `training`, whose basis already holds the ranges. The `batches` also leave them."""
    training.most_points, training.settled = _most_points, True
    if training.plan.expand.moving:
        training.check(lenient=True)  # the last corrections were those of earlier predictions
        training.use(_wider(training.plan, batches))
        training.grow()
    return _carried_on(training, model, batches, tol / 10, rounds)


def _carried_on(
    training: Refinement, model: Candidate, batches: Sequence[Cases], least: float, rounds: int
) -> Estimator:
    before, rom = math.inf, model.rom
    for done in range(rounds + 1):
        training.predict(
            batches, _allowance(embedded(training.plan, training.space, rom, training.rom), model, least)
        )
        if done == rounds or (excess := training.check(lenient=True).excess) <= _ENOUGH:
            break
        if excess > before / 2 and rom.dimension > _FEW and len(training.span) > most_modes(rom):
            break  # some case needs more modes than the larger model may have
        before = excess
        if done + 1 == rounds:  # no further check needs the factors
            training.corrector.forget()
        training.grow()
    training.corrector.forget()
    ordering = training.ordered()
    count = min(int((ordering.worst > training.resolution / 10).sum()), most_modes(rom))
    tail = max(float(ordering.worst[count]) / 3, training.resolution)
    larger = training.build(training.plan, ordering.first(count), tail)
    readings = larger._output_matrix(training.outputs or rom.outputs).blocks
    estimator = embedded(training.plan, training.space, rom, larger, *readings)
    estimator.model = _without_mesh(larger)
    return estimator


def _allowance(estimator: Estimator, model: Candidate, least: float) -> Allowance:
    return lambda prediction: (
        _SHARE * prediction.errors_of(model, estimator).clamp(least, max(least, _GREATEST))
    )


def _plan(plan: Plan, runs: Sequence[Header], ranges: sampling.Ranges) -> Plan:
    return Plan(
        plan.fom,
        runs,
        Options(snapshots="balanced"),
        ranges,
        quiet=True,
        sparing=True,
        field_tolerance=plan.expand.tolerance,
    )


def _wider(plan: Plan, batches: Sequence[Cases]) -> Plan:
    """So that data which is interpolated holds for all the cases."""
    ranges = {
        name: span if span.normal else dataclasses.replace(span, low=min(ends), high=max(ends))
        for name, span in plan.ranges.items()
        for ends in [(span.at(-_REACH), span.at(1 + _REACH))]
    }
    return _plan(plan, [header for cases in batches for header in cases.headers], ranges)


def _without_mesh(rom: ReducedModel) -> ReducedModel:
    """It solves, and gives norms and means."""
    arrays = rom.state_dict() | {
        "basis": rom.basis[..., :0],
        "dual": rom.dual[..., :0],
        "nodes": rom.nodes[:0],
    }
    structure = dataclasses.replace(rom.structure, provenance={})
    return ReducedModel(structure, arrays, None, None).without_warnings()


def _values_beyond(plan: Plan, random: np.random.Generator) -> list[dict[str, float]]:
    ranges = plan.ranges
    values = sampling.outside(ranges, max(6, min(2 * len(sampling.varied(ranges)) + 2, 14)), _REACH, random)
    # A parameter with one value gives no scale for how far to go. Interpolated data would not hold far out.
    single = [n for n, span in ranges.items() if 0 != span.low == span.high and n not in plan.expand.moving]
    for _ in range(min(4 * len(single), _DISTANT)):
        mu = sampling.values_at(ranges, dict(zip(ranges, random.random(len(ranges)), strict=True)))
        values.append(mu | {name: mu[name] * _FAR ** random.uniform(-1, 1) for name in single})
    return values


def beyond(
    plan: Plan, rom: ReducedModel, patterns: Sequence[Pattern], random: np.random.Generator, inside: bool
) -> list[Cases]:
    """What a user may ask of `rom` beyond its training, and if `inside`, within the ranges too."""
    rom, varied = rom.without_warnings(), sampling.varied(plan.ranges)
    within = sampling.inside(plan.ranges, min(8 + 6 * len(varied), 40), random)
    values = [*within[: None if inside else 2], *_values_beyond(plan, random)]
    if all(pattern.header.steady for pattern in patterns):
        return steady_states(values, diffusion_time(plan)).batches()
    longer = values[2::3] + within[:1]
    usual = [mu for k, mu in enumerate(values) if k % 3 != 2]

    def like(members: Sequence[Member], span: float) -> Iterator[Cases]:
        order = random.permutation(len(patterns)).tolist()
        for k, index in enumerate(order[: len(members)]):
            yield _like(plan, rom, patterns[index], members[k :: len(order)], span, random)

    found = [*like(usual, 1.0), *like(longer, _LONGER)]
    some = [within[-1 - k % len(within)] for k in range(_OTHER_STARTS)]
    moved = _like(plan, rom, patterns[0], some, 1.0, random)
    starts = [_other_start(patterns[k % len(patterns)].c, random) for k in range(_OTHER_STARTS)]
    found.append(
        dataclasses.replace(
            moved, starts=rom.reconstruct(torch.stack(starts), moved.mu(rom.mass), moved.t[0])
        )
    )
    if names := [n for n in varied if n not in plan.model.equations.capacity_parameters]:
        found.append(_like(plan, rom, patterns[-1], some[:_SWITCHED], 1.0, random, names))
    return [batch for cases in found for batch in cases.batches()]


def _like(
    plan: Plan,
    rom: ReducedModel,
    pattern: Pattern,
    members: Sequence[Member],
    factor: float,
    random: np.random.Generator,
    switched: Sequence[str] = (),
) -> Cases:
    """For `factor` times as long as the `pattern`. The parameters that are `switched` jump twice."""
    header, c = pattern
    start = float(header.t[0])
    span = (float(header.t[-1]) - start or 1.0) * (_PERIODS if header.orbit else factor)
    signals = {n: _varied(v, start, random) for n, v in header.mu.items() if isinstance(v, Signal)}
    if random.random() < 0.8:
        members = [{**mu, **signals} for mu in members]
    knots = start + span * np.append(0, random.uniform([0.2, 0.6], [0.4, 0.8]))
    for name in switched:
        shares = (np.arange(3) + random.integers(2, size=(len(members), 1))) % 2 * 0.8
        rows = [[plan.ranges[name].at(s) for s in row + 0.2 * random.random(3)] for row in shares]
        members = [
            {**mu, name: Signal(knots, row, kind="step")} for mu, row in zip(members, rows, strict=True)
        ]
    outputs = np.linspace(start, start + span, _OUTPUTS * (1 + header.orbit))
    if not header.orbit and not switched and len(header.t) > 1:
        outputs = np.union1d(header.t, outputs[outputs > header.t[-1] + span / _OUTPUTS / 2])
    cases = solves(plan.model, members, np.union1d(outputs, knots) if switched else outputs)
    own = rom.solve([start], header.mu, on_failure="mark").coefficients[0]
    if not header.orbit and (own - c[0]).norm() <= 1e-4 * c.norm(dim=1).max():
        return cases
    starts = rom.reconstruct(c[0].expand(len(members), -1), header.mu if header.orbit else cases.mu(c), start)
    return dataclasses.replace(cases, starts=starts)


def _other_start(c: Tensor, random: np.random.Generator) -> Tensor:
    """A state of the run, moved along every mode. The later modes move far more than they do in the run."""
    swings = c.amax(dim=0) - c.amin(dim=0)
    reach = 0.3 * swings.max() * (swings / swings.max().clamp_min(1e-300)) ** 0.3
    return c[int(random.integers(len(c)))] + reach * c.new_tensor(random.normal(size=len(reach)))


def _varied(signal: Signal, start: float, random: np.random.Generator) -> Signal:
    """Faster or slower, and weaker or stronger."""
    low, times = signal.values.min(), start + (signal.times - start) * 2 ** random.uniform(-1, 0.5)
    if not bool((times.diff() > 0).all()):
        return signal
    return Signal(times, low + (signal.values - low) * random.uniform(0.4, 1.2), kind=signal.kind)
