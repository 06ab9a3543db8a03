"""The solves that an estimate is trained for: what a user may ask of a model, well or ill advised."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from ...reduced.model import ReducedModel
from ...signals import Member, Signal
from .. import sampling
from ..checks.trial import RunErrors, Trial
from ..headers import Header
from ..snapshots.plan import Plan

REACH = 0.5  # of a range: how far beyond it they go
_LONGER = 2.0  # and for how many times as long as the runs
_FAR, _DISTANT = 5.0, 12  # a parameter with one value is moved by up to this factor, in up to so many
_OTHER_STARTS, _SWITCHED = 4, 3  # so many start far from the runs, and so many have parameters that jump
_SETTLING = 2  # periods, after which a solve is close to its own cycle


@dataclass(frozen=True, eq=False)
class Scenario:
    """A solve from `start` that is looked at from `first` to `end`. With no `state`, from the problem's own."""

    mu: Member
    start: float
    first: float
    end: float
    state: Tensor | None
    jumps: tuple[float, ...] = ()


def scenarios(
    plan: Plan, rom: ReducedModel, trial: Trial, random: np.random.Generator, wide: bool
) -> list[Scenario]:
    """Each is modelled on one of the runs that were tried. `wide` ones also leave the ranges and the runs' starts."""
    varied = sampling.varied(plan.ranges)
    count = min(8 + 6 * len(varied), 40)
    within = sampling.inside(plan.ranges, count, random)
    beyond = sampling.outside(plan.ranges, max(6, count // 3), REACH, random) if wide else []

    # A parameter with one value gives no scale for how far to go. Interpolated data would not hold far out.
    single = [
        n for n, span in plan.ranges.items() if 0 != span.low == span.high and n not in plan.expand.moving
    ]
    for k in range(min(4 * len(single), _DISTANT) * wide):
        factors = _FAR ** random.uniform(-1, 1, len(single))
        mu = within[k % len(within)]
        beyond.append(mu | {name: mu[name] * factor for name, factor in zip(single, factors, strict=True)})

    def like_a_run(k: int, mu: Member, moved: bool = False) -> Scenario:
        run = trial.runs[int(random.integers(len(trial.runs)))]
        longer = wide and (k % 3 == 2 or not varied and k > 0)
        return _like(plan.headers[run.position], run, rom, mu, longer, moved, random)

    found = [like_a_run(k, mu) for k, mu in enumerate([*within, *beyond])]
    if wide:
        found += [like_a_run(k, within[-1 - k % len(within)], moved=True) for k in range(_OTHER_STARTS)]
        found += [_switched(like_a_run(0, mu), plan.ranges, random) for mu in within[-_SWITCHED:] if varied]
    return found


def _like(
    header: Header,
    run: RunErrors,
    rom: ReducedModel,
    mu: Member,
    longer: bool,
    moved: bool,
    random: np.random.Generator,
) -> Scenario:
    c, start = run.distances.projection[:, : rom.dimension], float(header.t[0])
    span, state = float(header.t[-1]) - start or 1.0, None
    if random.random() < 2 / 3:
        mu = {**mu, **{n: _varied(v, start, random) for n, v in header.mu.items() if isinstance(v, Signal)}}
    own = rom.solve([start], header.mu, on_failure="mark").coefficients[0]
    if moved or not (own - c[0]).norm() <= 1e-4 * c.norm(dim=1).max():
        state = rom.reconstruct(
            _other_start(c, random) if moved else c[0], header.mu if header.orbit else mu, start
        )
    first = start + _SETTLING * span * (header.orbit and not moved)
    return Scenario(
        mu, start, first, first + span * (1.2 if header.orbit else _LONGER if longer else 1.0), state
    )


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


def _switched(scenario: Scenario, ranges: sampling.Ranges, random: np.random.Generator) -> Scenario:
    """Every parameter with a range jumps twice, from near one end to near the other."""
    jumps = scenario.first + (scenario.end - scenario.first) * random.uniform([0.2, 0.6], [0.4, 0.8])
    mu = dict(scenario.mu)
    for name in sampling.varied(ranges):
        shares = (np.arange(3) + random.integers(2)) % 2 * 0.8 + 0.2 * random.random(3)
        mu[name] = Signal([scenario.start, *jumps], [ranges[name].at(share) for share in shares], kind="step")
    return Scenario(mu, scenario.start, scenario.first, scenario.end, scenario.state, tuple(jumps))
