"""Steady states of d/dt m(y) = f(y), for a batch of either model: Newton's method, made safe by steps in time.

Newton's method finds some root, but not always the one that the start tends to. So the model's own integrator runs
over growing windows of time, and a root is accepted once it is stable and the solution has come within its linear
neighbourhood. A linear problem needs no window, and neither does one that is known to have a single steady state.

A conserved total makes the Jacobian singular. Its modes are called neutral: along them a step of Newton's method keeps
the totals that the state had, and a rate that does not vanish is a drift, which never ends.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from .outcomes import CAUSES

SAMPLES = 32  # intervals of a window
# Why there is no steady state. They go on from the integrators' outcomes.
DRIFTS, OSCILLATES, REPELS, WANDERS = range(101, 105)

_ITERATIONS, _HALVINGS = 70, 10  # of Newton's method. A triple root gains a third in each iteration.
_WINDOWS, _GROWTH = 40, 8.0
_SLOWING = (
    0.1  # of the way so far: a state that moves less in half a window is worth a trial of Newton's method
)
_NEAR = 1e-2  # of the way so far, for each species
_NEAR_NEUTRAL = 1e-4  # where totals are kept only to first order, the answer errs by the square of this
_LINEAR = 0.1  # the nonlinear part of the rate over its damping, below which a root attracts
_TURNS = 3.0  # the length of a window's path over its extent, beyond which the state oscillates
_LEAST_CYCLES, _MOST_CYCLES = 3, 10  # windows, each twice the last, in which an oscillation may fail to decay
_MULTIPLE = (
    1e-4  # of the way so far: this near, a root need have no linear neighbourhood, as a multiple one has not
)
# Times in units of the fastest: after the first a drift is taken to be for ever, and after the second all is rounding.
_LONG, _LONGEST = 1e9, 1e14
_UNDAMPED = 1e-9  # the damping ratio that rounding can fake

_CAUSES = {
    DRIFTS: "a total, such as the heat of a closed body, changes without end, since nothing balances its source. "
    "Give a Dirichlet value or a flux that depends on the state, or call solve",
    OSCILLATES: "the solution goes on oscillating. Call periodic_orbit for its cycle, or give guess= for an "
    "unstable steady state",
    REPELS: "the steady state is unstable, so the start does not tend to it. Give guess= to have it anyway",
    WANDERS: "the solution does not come to rest. Look at a plain solve, or give guess=",
}
UNSTABLE_WARNING = (
    "The start stays at a steady state that is unstable: the least disturbance would leave it. "
    "Disturb the start for the state that it then tends to."
)


def why_none(outcome: int, time: float) -> str:
    if outcome in _CAUSES:
        return f"{_CAUSES[outcome]}."
    return f"on the way to it, as past ignition, the solution stopped at t = {time:.6g}: {CAUSES[outcome]}."


class Linearisation(Protocol):
    """Of some members, each at its own state. The arrays have an entry for each."""

    neutral: np.ndarray  # whether it has neutral modes
    fast_rate: np.ndarray  # the order of its fastest rates
    rounding: np.ndarray  # the relative error that its condition leaves in a root
    floors: np.ndarray  # (members, species): sizes below which a species drowns in the rounding of the others

    def step(self, y: Tensor, origin: Tensor) -> tuple[Tensor, np.ndarray]:
        """Newton's step from `y` to a root with the totals of `origin`, and whether the state drifts."""

    def decay_rates(self) -> np.ndarray:
        """`(members, k)`: eigenvalues of minus the Jacobian, among them the least damped. NaN fills the rows.

        Those of neutral modes are left out.
        """


class Dynamics(Protocol):
    """States are `(members, size)`. `members` says which of the batch they belong to."""

    is_affine: bool
    precision: float  # the machine epsilon of the rate
    rtol: float  # of `flow`

    def sizes(self, y: Tensor) -> np.ndarray:
        """`(..., species)` of `(..., size)`."""

    def linearise(self, members: np.ndarray, y: Tensor) -> Linearisation: ...

    def flow(
        self, members: np.ndarray, y: Tensor, spans: np.ndarray
    ) -> tuple[Tensor, np.ndarray, np.ndarray]:
        """The states `(SAMPLES + 1, members, size)` over `spans`, each member's outcome, and the time it reached."""

    may_contract: bool

    def contracts(self, y: Tensor, root: Tensor) -> bool:
        """Whether `root` is known to attract `y`, with no steps and no eigenvalues. Asked if it `may_contract`."""


@dataclass
class Found:
    """For each member. Where the `outcome` is not zero, the state means nothing."""

    states: Tensor
    outcome: np.ndarray
    stable: np.ndarray
    elapsed: np.ndarray  # the time over which it was integrated


class _Roots(NamedTuple):
    states: Tensor
    found: np.ndarray
    drifts: np.ndarray
    scales: np.ndarray  # (members, species)
    linearisation: Linearisation  # at the roots


@torch.no_grad()
def steady_states(model: Dynamics, members: np.ndarray, starts: Tensor, nearest: bool) -> Found:
    """Those that the `starts` tend to, or else the `nearest`, stable or not."""
    count = len(members)
    found = Found(starts.clone(), np.full(count, WANDERS), np.zeros(count, bool), np.zeros(count))
    search = _Search(model, members, starts, nearest, found)
    roots = _newton(model, members, starts, model.sizes(starts), damped=nearest or model.may_contract)
    going = search.judge(np.arange(count), roots)
    search.spans = 10 / np.where(roots.linearisation.fast_rate > 0, roots.linearisation.fast_rate, 10.0)
    del roots  # and its factors
    for _ in range(_WINDOWS):
        if not len(going):
            break
        going = search.advance(going)
    return found


def _newton(model: Dynamics, members: np.ndarray, origin: Tensor, sizes: np.ndarray, damped: bool) -> _Roots:
    """A step must shorten the next one, which is a test that depends on no scaling of the equations."""
    tolerance, noise = max(1e-10, 10 * model.precision), model.precision**0.44
    y, active = origin, np.ones(len(members), bool)
    found, drifted, multiple, beside = ~active, ~active, ~active, origin
    linearisation = model.linearise(members, y)
    step, drifts = linearisation.step(y, origin)
    for _ in range(_ITERATIONS):
        before, was_neutral, moved = y, linearisation.neutral, model.sizes(y - origin) * 0.999
        scales = np.fmax.reduce([sizes, linearisation.floors, model.sizes(y)])
        weights = np.fmax(scales, model.sizes(y + step))
        length = _relative(model.sizes(step), weights)
        drifted |= active & drifts
        active &= np.isfinite(length) & ~drifts
        done = active & (length <= tolerance)
        y, pending, after = _where(done, y + step, y), active & ~done, step
        for halving in range(_HALVINGS if damped else 1):
            if not pending.any():
                break
            share = 0.5**halving
            trial = _where(pending, y + share * step, y)
            after = linearisation.step(trial, origin)[0]
            good = pending & (_relative(model.sizes(after), weights) <= (1 - share / 2) * length)
            done |= pending & ~good & (length <= np.maximum(noise, linearisation.rounding))
            y, pending = _where(good, trial, y), pending & ~good & ~done
        found |= done
        active &= ~done & ~pending
        if not active.any():
            break
        if model.is_affine and not damped:
            step = after
            continue
        linearisation = linearisation if model.is_affine else model.linearise(members, y)
        step, drifts = linearisation.step(y, origin)
        # A multiple root has a neutral mode that keeps no total. The attempt to restore one has led away from it.
        if (
            left := active
            & was_neutral
            & ~linearisation.neutral
            & (model.sizes(y - origin) <= moved).all(axis=1)
        ).any():
            multiple, beside, active = multiple | left, _where(left, before, beside), active & ~left
    return _Roots(_where(multiple, beside, y), found | multiple, drifted, scales, linearisation)


class _Search:
    """The states on their way. Its methods take positions in the batch, and give those that must go on."""

    def __init__(
        self, model: Dynamics, members: np.ndarray, starts: Tensor, nearest: bool, found: Found
    ) -> None:
        self.model, self.members, self.starts, self.nearest, self.found = (
            model,
            members,
            starts,
            nearest,
            found,
        )
        self.states, self.sizes = starts.clone(), model.sizes(starts)
        self.way = np.zeros_like(self.sizes)  # each species' greatest distance from its start
        self.spans, self.swings, self.cycles, self.damping, self.fast_rates = np.zeros((5, len(members)))

    def advance(self, going: np.ndarray) -> np.ndarray:
        """Integrates over one window, and looks for a root where that is promising."""
        model, found = self.model, self.found
        path, outcome, reached = model.flow(self.members[going], take(self.states, going), self.spans[going])
        found.elapsed[going] += np.where(outcome == 0, self.spans[going], reached)
        found.outcome[going[outcome != 0]] = outcome[outcome != 0]
        going, path = going[outcome == 0], take(path, np.flatnonzero(outcome == 0), 1)
        if not len(going):
            return going
        self.states = put(self.states, going, path[-1])
        self.sizes[going] = np.fmax(self.sizes[going], model.sizes(path).max(axis=0))
        self.way[going] = np.fmax(self.way[going], model.sizes(path - take(self.starts, going)).max(axis=0))
        oscillates, from_end = self._watch(going, path), model.sizes(path - path[-1])
        self.spans[going] *= np.where(oscillates, 2.0, _GROWTH)
        least = 10 * model.rtol * self.sizes[going]
        slowing = (from_end[SAMPLES // 2 :].max(axis=0) <= _SLOWING * self.way[going] + least).all(axis=1)
        doubtful = (found.outcome == DRIFTS) | (found.elapsed * self.fast_rates > _LONG)
        if len(tried := np.flatnonzero(slowing | oscillates | doubtful[going] | self.nearest)):
            some = going[tried]
            roots = _newton(model, self.members[some], take(path[-1], tried), self.sizes[some], damped=False)
            going = np.union1d(np.delete(going, tried), self.judge(some, roots, take(path, tried, 1)))
        # Beside a weakly damped root, or a weakly unstable one, an oscillation changes too slowly to be seen at once.
        patient = (self.damping > 0) & (self.damping * found.elapsed < 3)
        cycling = (self.cycles >= np.where(patient, _MOST_CYCLES, _LEAST_CYCLES))[going]
        found.outcome[going[cycling]] = OSCILLATES
        return going[~cycling]

    def _watch(self, going: np.ndarray, path: Tensor) -> np.ndarray:
        """Which members oscillate. It counts the windows in which they have neither decayed nor grown."""
        sizes = self.model.sizes
        extents, lengths = sizes(path - path[-1]).max(axis=0), sizes(path.diff(dim=0)).sum(axis=0)
        visible = extents > 10 * self.model.rtol * self.sizes[going]
        oscillates = (visible & (lengths > _TURNS * extents)).any(axis=1)
        late = path[SAMPLES // 2 :]
        swings, before = (
            _relative(sizes(late - late.mean(dim=0)).mean(axis=0), self.sizes[going]),
            self.swings[going],
        )
        self.cycles[going] += oscillates & (swings > 0.7 * before) & (swings < 2 * before)
        self.swings[going] = swings
        return oscillates

    def judge(self, some: np.ndarray, roots: _Roots, path: Tensor | None = None) -> np.ndarray:
        """Accepts the roots that are wanted. `path` is the last window's."""
        model, found, y = self.model, self.found, take(self.states, some)
        distances = model.sizes(y - roots.states)
        at_rest = _relative(distances, roots.scales) <= max(1e-9, 30 * model.precision)
        known = path is None and model.may_contract and roots.found[0] and model.contracts(y, roots.states)
        noise, self.fast_rates[some] = model.rtol * roots.scales, roots.linearisation.fast_rate
        share = np.where(roots.linearisation.neutral, _NEAR_NEUTRAL, _NEAR)[:, None]
        near = (distances <= share * self.way[some] + noise).all(axis=1)
        circling = self.cycles[some] > 0
        stable, accepted = np.full(len(some), known), roots.found & (known or self.nearest)
        if not known and (roots.found & (near | circling | self.nearest | model.is_affine)).any():
            rates = roots.linearisation.decay_rates()
            with np.errstate(invalid="ignore"):
                ratios = np.fmin.reduce(rates.real / abs(rates), axis=1, initial=1.0)
            slowest = np.fmin.reduce(rates.real, axis=1, initial=np.inf)
            stable, attracts = ratios > _UNDAMPED, model.is_affine
            if path is not None and not self.nearest:
                late = circling & ~roots.linearisation.neutral & (found.elapsed[some] * slowest > 1)
                attracts = (near | late) & (self._nonlinearity(roots, path) <= _LINEAR * ratios)
                attracts |= ~circling & (distances <= _MULTIPLE * self.way[some] + noise).all(axis=1)
                self.damping[some] = np.where(roots.found, abs(slowest), 0.0)
                # Long implicit steps would damp the growth that leads away.
                held = roots.found & near & (slowest < 0)
                self.spans[some[held]] = np.minimum(self.spans[some[held]], -5 / slowest[held])
            accepted |= roots.found & (at_rest | stable & attracts)
        found.states = put(found.states, some, roots.states)
        found.stable[some] = stable & accepted
        found.outcome[some] = np.select(
            [accepted, roots.drifts, roots.found & ~stable & (near | model.is_affine)],
            [0, DRIFTS, REPELS],
            WANDERS,
        )
        patience = np.where(roots.drifts, _LONG, _LONGEST)
        return some[~(accepted | model.is_affine | (found.elapsed[some] * self.fast_rates[some] > patience))]

    def _nonlinearity(self, roots: _Roots, path: Tensor) -> np.ndarray:
        """By what share of its distance one step of Newton's method misses the root, for the last few states."""
        sizes, misses, distances = self.model.sizes, [], []
        for y in path[-4:]:
            misses.append(
                _relative(sizes(y + roots.linearisation.step(y, y)[0] - roots.states), roots.scales)
            )
            distances.append(_relative(sizes(y - roots.states), roots.scales))
        return np.max(misses, axis=0) / np.max(distances, axis=0).clip(1e-300)


def _relative(sizes: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """The greatest ratio among the species. One that is zero throughout has none."""
    with np.errstate(all="ignore"):
        return (sizes / np.where(scales == 0, np.inf, scales)).max(axis=-1)


def _where(members: np.ndarray, a: Tensor, b: Tensor) -> Tensor:
    return torch.where(torch.from_numpy(members).to(a.device)[:, None], a, b)


def take(x: Tensor, members: np.ndarray, axis: int = 0) -> Tensor:
    """`members` ascend."""
    return (
        x if len(members) == x.shape[axis] else x.index_select(axis, torch.from_numpy(members).to(x.device))
    )


def put(x: Tensor, members: np.ndarray, rows: Tensor) -> Tensor:
    return rows if len(members) == len(x) else x.index_copy(0, torch.from_numpy(members).to(x.device), rows)
