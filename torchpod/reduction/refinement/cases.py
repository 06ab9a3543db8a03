"""The solves that a model is trained for and checked on. They cost no full solve."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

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
_PER_DECADE = 5  # output times after a step
_SWITCHES = 5  # of a signal
# A signal is a sum of steps, whose errors add up. So each step is held to this share of the tolerance.
_STEP_SHARE = 0.4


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


def single_inputs(plan: Plan, start: float, random: np.random.Generator) -> list[dict[str, float]]:
    """Each input alone at each end of its range, where the others leave the start as nearly at rest as they can.

    An error is relative to the response, so a weak input must not hide behind a strong one.
    """
    model, ranges, operators = plan.model, plan.ranges, operator_parameters(plan)
    names = [name for name in sampling.varied(ranges) if name not in operators and not ranges[name].normal]
    if len(names) < 2:
        return []
    low = sampling.values_at(ranges, dict.fromkeys(names, 0.0))

    def rate(mu: Member) -> np.ndarray:
        state = model.with_walls(model.initial(start, mu), start, mu)
        return System(model, mu, start).rate(start, state.flatten()).nan_to_num(0, 0, 0).numpy(force=True)

    base = rate(low)
    columns = np.stack([rate(low | {name: ranges[name].high}) - base for name in names], axis=1)
    norms = np.linalg.norm(columns, axis=0)
    triangle = np.asarray(np.linalg.qr(np.column_stack([columns, base]) / (norms.max() or 1.0), mode="r"))
    shares = lsq_linear(triangle[:, :-1], -triangle[:, -1], (0, 1), "bvls").x.round(9) * (norms > 0)
    rest = {
        n: low[n] + float(share) * (ranges[n].high - low[n]) for n, share in zip(names, shares, strict=True)
    }
    ends = [
        {name: end} for name in names for end in (ranges[name].low, ranges[name].high) if end != rest[name]
    ]
    others = [name for name in sampling.varied(ranges) if name in operators]
    corners = [random.integers(0, 2, len(others)) for _ in ends]
    return [
        sampling.values_at(ranges, dict(zip(others, abs(side - corner), strict=True))) | rest | end
        for side in range(1 + bool(others))
        for end, corner in zip(ends, corners, strict=True)
    ]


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
