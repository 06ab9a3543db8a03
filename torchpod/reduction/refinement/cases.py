"""The solves that a model is trained for and checked on. They cost no full solve."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import torch
from scipy.optimize import lsq_linear
from sympy import Symbol
from torch import Tensor

from ...formulas.program import names_read, symbol_of
from ...full.operators.system import System, is_affine
from ...full.space.discretisation import Discretisation
from ...full.stepping.stops import stretches
from ...signals import Member, Signal
from .. import sampling
from ..headers import Header
from ..snapshots.plan import Plan

Kind = Literal["solve", "orbit", "steady"]

_BATCH = 16  # members that are solved together. A model that is too small shows it in the first batches.
_EARLY = np.geomspace(1e-2, 0.5, 5)  # of the first interval: further times, for the layers of a sudden start
_LEAST_TIMES = 40  # of a solve, so that its states also span those of other values between the outputs
_MOST_TIMES = 256  # of the outputs that are looked at evenly. A quarter as many more crowd at the start.
_MOST_STOPS = 24  # jumps and kinks of the data that get early times of their own
_ORBIT_STEPS = 64
_PER_DECADE = 8  # output times after a step
_SWITCHES = 5  # of a signal
# A signal is a sum of steps. Where it swings, their errors add up while their responses cancel. So each step is held
# to this share of the tolerance.
_STEP_SHARE = 0.2


@dataclass(frozen=True, eq=False)
class Cases:
    """Members that share their times, and the knots of their signals. An orbit's times are shares of its period."""

    members: Sequence[Member]
    t: np.ndarray
    counted: np.ndarray  # true at the output times
    ages: np.ndarray  # the time since the start or the data's last jump, over which an error has built up
    importance: np.ndarray  # 1, or less for a state whose error has faded by the next output
    kind: Kind = "solve"
    starts: Tensor | None = None  # (members, species, nodes), in place of the problem's own
    # An error counts against the spread up to its time, so that it holds for any shorter solve too.
    running: bool = False
    share: float = 1.0  # of the tolerance
    influence: float = 1.0  # on the order of the modes

    def of(self, members: Sequence[int]) -> "Cases":
        starts = None if self.starts is None else self.starts[list(members)]
        return dataclasses.replace(self, members=[self.members[k] for k in members], starts=starts)

    def batches(self) -> list["Cases"]:
        every = range(len(self.members))
        return [self.of(every[k : k + _BATCH]) for k in every[::_BATCH]]

    @property
    def headers(self) -> list[Header]:
        return [
            Header(0, self.t, dict(mu), self.kind == "orbit", steady=self.kind == "steady")
            for mu in self.members
        ]

    def mu(self, like: Tensor) -> dict[str, Tensor | Signal]:
        """As one batch."""
        batch: dict[str, Tensor | Signal] = {}
        for name, first in self.members[0].items():
            column = [mu[name] for mu in self.members]
            if isinstance(first, Signal):
                values = [signal.values for signal in column if isinstance(signal, Signal)]
                batch[name] = first.with_values(torch.stack(values, dim=1).to(like))
            else:
                batch[name] = like.new_tensor(column)
        return batch


def training_times(t: np.ndarray) -> np.ndarray:
    """The outputs `t`, thinned if they are many, and some more between them."""
    even = np.linspace(0, len(t) - 1, _MOST_TIMES).round().astype(int)
    t = t[np.union1d(even, np.geomspace(1, len(t), _MOST_TIMES // 4).astype(int) - 1)]
    parts = math.ceil(_LEAST_TIMES / (len(t) - 1))
    divided = (t[:-1, None] + np.diff(t)[:, None] * np.arange(parts) / parts).ravel()
    return np.union1d(np.union1d(divided, t), t[0] + _EARLY * (t[1] - t[0]) / parts)


def solves(model: Discretisation, members: Sequence[Member], outputs: np.ndarray) -> Cases:
    """Further times follow each jump or kink in the data, so that a pulse between two outputs is seen."""
    t, stops = training_times(outputs), outputs[[0, -1]]
    if model.timed or any(isinstance(value, Signal) for value in members[0].values()):
        for mu in members[:3]:
            stops = np.union1d(stops, np.concatenate([s.stops for s in stretches(model, mu, t, t[:0])]))
        inner = stops[1:-1][
            np.unique(np.linspace(0, len(stops) - 3, _MOST_STOPS).astype(int))[: len(stops) - 2]
        ]
        ends = np.union1d(t, stops)
        gaps = ends[ends.searchsorted(inner, "right")] - inner
        t = np.union1d(t, inner[:, None] + gaps[:, None] * np.append(_EARLY[2:], 0.9))
    counted = np.isin(t, outputs)
    since = stops[(stops.searchsorted(t) - 1).clip(min=0)]
    until = np.union1d(t[counted], stops)
    piece = (until[until.searchsorted(t)] - since).clip(min=1e-300)
    importance = np.where(counted, 1.0, (t - since) / piece)
    return Cases(members, t, counted, np.maximum(t - since, piece / 3), importance)


def orbits(members: Sequence[Member]) -> Cases:
    ones = np.ones(_ORBIT_STEPS + 1)
    return Cases(members, np.linspace(0, 1, len(ones)), ones > 0, ones / 4, ones, "orbit")


def steady_states(members: Sequence[Member], duration: float) -> Cases:
    """`duration` is long enough for any of them to be reached."""
    return Cases(members, np.zeros(1), np.ones(1) > 0, np.full(1, duration), np.ones(1), "steady")


def diffusion_time(plan: Plan) -> float:
    """Some multiples of the time in which a change crosses the mesh, from the diagonals of the matrices."""
    model, mu = plan.model, sampling.values_at(plan.ranges, {})
    operator = System(model, mu).operator
    masses, stiffnesses = operator.mass.diagonal(), operator.stiffness.diagonal()
    cells = masses[stiffnesses > 0] / stiffnesses[stiffnesses > 0]
    return (
        100 * float(np.median(cells)) * model.shape[1] ** (2 / (model.equations.dim or 2))
        if len(cells)
        else 1e12
    )


def operator_parameters(plan: Plan) -> set[str]:
    """Those that multiply the state. The others enter the sources, the walls or the start alone."""
    equations = plan.model.equations
    exprs = [entry.expr for entry in (*equations.diffusion, *equations.capacity, *equations.velocity)]
    exprs += [factor for _, variable, factor in plan.affine if variable != 1]
    exprs += [
        e
        for term in plan.terms
        if term.expr is not None
        for _, *uses in term.uses
        for e in (term.expr, *uses)
    ]
    return set(names_read(exprs, equations.parameters)) & set(equations.parameters)


def linear_inputs(model: Discretisation) -> set[str]:
    """The parameters that enter linearly, and multiply no state."""
    equations = model.equations
    operators = (*equations.diffusion, *equations.capacity, *equations.velocity)
    state = list(map(Symbol, equations.fields))
    others = set(names_read([entry.expr for entry in operators], equations.parameters))
    return {
        name
        for name in set(equations.parameters) - others
        if all(is_affine(entry.expr, [symbol_of(name)], [symbol_of(name), *state]) for entry in model.entries)
    }


class Inputs(NamedTuple):
    """An error is relative to the response, so a weak input must not hide behind a strong one."""

    # For each input, while the others rest. The ends of all ranges come first.
    alone: list[list[dict[str, float]]]
    mixed: list[dict[str, float]]  # all as weak as the weakest, so that their responses may cancel

    @property
    def values(self) -> list[dict[str, float]]:
        return [mu for own in self.alone for mu in own] + self.mixed


def inputs_of(plan: Plan, start: float, random: np.random.Generator) -> Inputs:
    """Inputs are the parameters that multiply no state. Each is tried over the ranges of those that do."""
    model, ranges, operators = plan.model, plan.ranges, operator_parameters(plan)
    names = [name for name in sampling.varied(ranges) if name not in operators and not ranges[name].normal]
    others = [name for name in sampling.varied(ranges) if name in operators]
    if len(names) < 2:
        return Inputs([], [])
    limits = np.array([(ranges[name].low, ranges[name].high) for name in names]).T

    def at(inputs: np.ndarray, shares: Iterable[float] = ()) -> dict[str, float]:
        own = dict(zip(names, inputs.clip(*limits).tolist(), strict=True))
        return sampling.values_at(ranges, dict(zip(others, shares, strict=False))) | own

    def rate(inputs: np.ndarray) -> np.ndarray:
        mu = at(inputs)
        state = model.with_walls(model.initial(start, mu), start, mu)
        return System(model, mu, start).rate(start, state.flatten()).nan_to_num(0, 0, 0).numpy(force=True)

    rest, strengths, still = _at_rest(rate, limits)
    linear = np.isin(names, [] if plan.terms else list(linear_inputs(model)))
    count = bool(others) * (2 if plan.terms else min(2 + 4 * len(others), 10))
    between = (random.random((count, len(others))).argsort(axis=0) + 0.5) / max(count, 1)  # a Latin hypercube
    alone = []
    for k, (farther, nearer) in enumerate(zip(*_each_at_its_ends(rest, limits), strict=True)):
        corner = random.integers(0, 2, len(others))
        corners = [corner, 1 - corner][: 1 + bool(others)]
        # Where the response is in proportion to the input, one end stands for both.
        one = (linear[k] and still and not model.timed) or math.isclose(nearer[k], rest[k])
        ends = [at(end, shares) for end in (farther, nearer)[: 2 - one] for shares in corners]
        alone.append(ends + [at(farther, shares) for shares in between])
    if (acting := linear & (strengths > 0)).sum() < 2:
        return Inputs(alone, [])
    parts = acting * strengths[acting].min() / np.where(acting, strengths, 1.0)
    draws = random.uniform(limits[0], limits[1], (acting.sum(), len(names)))
    return Inputs(alone, [at(rest + parts * (row - rest), random.random(len(others))) for row in draws])


def _each_at_its_ends(inputs: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """`(2, moved, inputs)`: one at a time goes to the farther of its `limits`, and then to the nearer one."""
    ends = np.where(inputs <= limits.mean(axis=0), limits[::-1], limits)
    return np.where(np.eye(len(inputs), dtype=bool), ends[:, None], inputs)


def _at_rest(
    rate: Callable[[np.ndarray], np.ndarray], limits: np.ndarray
) -> tuple[np.ndarray, np.ndarray, bool]:
    """The inputs with the least `rate`, how much each one's range changes it, and whether the least is zero."""
    # From zero, and with columns of one length, so that a strong input's rounding does not drown a weak one.
    origin, widths = np.clip(0.0, *limits), np.ptp(limits, axis=0)
    base = rate(origin)
    slopes = np.array(
        [(rate(end) - base) / (end - origin).sum() for end in _each_at_its_ends(origin, limits)[0]]
    )
    norms, size = np.linalg.norm(slopes, axis=1), np.linalg.norm(base) or 1.0
    units = size / np.where(norms > 0, norms, 1.0)
    triangle = np.asarray(np.linalg.qr(np.vstack([units[:, None] * slopes, base]).T / size, mode="r"))
    fit = lsq_linear(triangle[:, :-1], -triangle[:, -1], tuple((limits - origin) / units), "bvls")
    return origin + (fit.x * units * (norms > 0) / widths).round(9) * widths, norms * widths, fit.cost < 1e-12


def steps(
    model: Discretisation, members: Sequence[Member], start: float, resolution: float, horizon: float
) -> Cases:
    """Constant values, from the shortest time to the longest. For a linear input they stand for any signal."""
    cases = solves(model, members, start + np.append(0, _after_a_step(resolution, horizon)))
    return dataclasses.replace(cases, running=True, share=_STEP_SHARE)


def switches(
    plan: Plan,
    members: Sequence[Member],
    names: Sequence[str],
    start: float,
    resolution: float,
    horizon: float,
    random: np.random.Generator,
) -> Cases:
    """The parameters `names` jump between the ends of their ranges, after times of every length."""
    lengths = np.geomspace(resolution, horizon / 2, _SWITCHES)
    lengths = np.array([horizon / 2, *lengths[::2][::-1], *lengths[1::2], horizon / 2])
    knots = start + np.append(0, lengths.cumsum())

    def signal(name: str) -> Signal:
        sides = (random.integers(2) + (random.random(len(lengths)) < 0.8).cumsum()) % 2
        shares = abs(sides - random.random(len(lengths)) ** 4)
        return Signal(knots[:-1], [plan.ranges[name].at(share) for share in shares], kind="step")

    after = [
        knot + _after_a_step(resolution, length, 2)[:-1] for knot, length in zip(knots, lengths, strict=False)
    ]
    switched = [{**mu, **{name: signal(name) for name in names}} for mu in members]
    return dataclasses.replace(
        solves(plan.model, switched, np.union1d(knots, np.concatenate(after))), running=True
    )


def _after_a_step(first: float, last: float, per_decade: int = _PER_DECADE) -> np.ndarray:
    return np.geomspace(first, last, 1 + math.ceil(per_decade * math.log10(last / first) - 1e-9))
