"""Stable periodic orbits of an autonomous system, from its flow alone.

The system first runs until it nearly repeats itself. Anderson acceleration then finds the fixed point of the
return map from one greatest `energy` to the next.

A search is a generator: it yields each solve that it needs, and is sent the states. So many can run side by side.
"""

import dataclasses
import math
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..errors import SolverError

_SAMPLES = 128
_MEMORY = 20
_FRACTIONS = 1 / np.arange(16, 1, -1)


class Flow(NamedTuple):
    """A solve that a search needs, whose states are `(times, size)`."""

    start: Tensor
    times: np.ndarray
    accuracy: float


Result = TypeVar("Result")
Search = Generator[Flow, Tensor, Result]


@dataclass(frozen=True)
class Dynamics:
    energy: Callable[[Tensor], Tensor]  # one value for each state
    rest: float  # a size of state that counts as ordinary, for telling when motion has ended


@dataclass(frozen=True)
class Secant:
    """How the return map's image (a state, then a period) and its miss changed, and how wrong that may be."""

    image: Tensor
    miss: Tensor
    relative_uncertainty: float


@dataclass(frozen=True)
class Cycle:
    """A state of greatest energy and its period, with what the search learnt of the return map.

    Where the energy is constant, as for a rotating wave, the state is the furthest along `direction` instead.
    """

    state: Tensor
    period: float
    direction: Tensor | None = None
    secants: list[Secant] = field(default_factory=list)


def run_search(search: Search[Cycle], flow: Callable[[Tensor, np.ndarray, float], Tensor]) -> Cycle:
    return run_searches([search], lambda members, flows: [flow(*flows[0])], lambda count: None)[0]


def run_searches(
    searches: Sequence[Search[Cycle]],
    solve: Callable[[list[int], list[Flow]], Sequence[Tensor | SolverError]],
    advance: Callable[[int], object],
) -> list[Cycle]:
    """`solve` gets the searches that go on and the solve that each needs. It gives their states, or why not."""
    waiting, cycles = dict(enumerate(map(next, searches))), {}
    while waiting:
        members = list(waiting)
        for k, states in zip(members, solve(members, list(waiting.values())), strict=True):
            try:
                waiting[k] = (
                    searches[k].throw(states) if isinstance(states, SolverError) else searches[k].send(states)
                )
            except StopIteration as end:
                cycles[k] = end.value
                del waiting[k]
                advance(1)
    return [cycles[k] for k in range(len(searches))]


def find_cycle(
    dynamics: Dynamics, start: Tensor | Cycle, timescale: float, tolerance: float
) -> Search[Cycle]:
    """`tolerance` bounds the relative change of the state over the last return."""
    cycle = start if isinstance(start, Cycle) else (yield from _settle(dynamics, start, timescale))
    for attempt in range(12):
        if attempt % 3 == 2:  # the energy's peaks may be too faint to return to
            cycle = yield from _phased(dynamics, cycle, flat=math.inf)
        cycle, closed = yield from _close(dynamics, cycle, tolerance)
        if closed and cycle.direction is not None:
            peaked = yield from _phased(dynamics, cycle, flat=max(1e-4, 30 * tolerance))
            if peaked.direction is not None:
                return cycle
            peaked, found = yield from _close(dynamics, peaked, tolerance)
            return peaked if found else cycle
        if closed:
            return cycle
        cycle = yield from _settle(dynamics, cycle.state, 4 * cycle.period)
    raise SolverError(_IRREGULAR)


_IRREGULAR = (
    "No periodic orbit was found: the solution keeps moving but does not repeat itself. It may be chaotic, "
    "drifting, or very close to a bifurcation. Start nearer to the orbit, or look at a plain solve."
)


def _settle(dynamics: Dynamics, state: Tensor, horizon: float) -> Search[Cycle]:
    """Runs over growing windows until the state comes back close to an earlier one."""
    elapsed, size, fastest, quiet, drifting = 0.0, dynamics.rest, 0.0, 0, 0
    for _ in range(70):
        states = yield Flow(state, np.linspace(0, horizon, _SAMPLES + 1), 1e-6 if quiet == 0 else 1e-9)
        state, elapsed = states[-1].clone(), elapsed + horizon
        size = max(size, float(state.norm()))
        distances = (states - state).norm(dim=1).numpy(force=True)[::-1]  # by the number of samples back
        late, whole = distances[: _SAMPLES // 2].max(), distances.max()
        # A slow escape from an unstable state starts quietly too, and so does any drift in a short window.
        quiet = quiet + 1 if late <= 3e-5 * size else 0
        fastest = max(fastest, whole / horizon)
        rounding = late <= 1e-7 * size and (
            abs(late - 0.5 * whole) > 0.15 * whole or whole < 1e-9 * fastest * horizon
        )
        if quiet > 20 or (quiet > 2 and (late <= 0.3 * whole or rounding)):
            raise SolverError(
                f"There is no periodic orbit from this start: the solution settles to a steady state by "
                f"t = {elapsed:.4g}. Choose parameters at which it oscillates, or another start."
            )
        dips = 1 + np.flatnonzero((distances[1:-1] < distances[:-2]) & (distances[1:-1] <= distances[2:]))
        blur = 0.5 * distances[1]  # the return falls between two samples
        lags = [lag for lag in dips if lag >= 8 and distances[lag] < 0.1 * distances[:lag].max() + blur]
        if lags and not quiet:
            return _start_of(dynamics, states[-lags[0] - 1 :], horizon * lags[0] / _SAMPLES, 1e-4)
        drifting = drifting + 1 if len(dips) == 0 and late > 0.1 * size else 0
        if drifting > 12:
            break
        horizon *= 2 if len(dips) < 6 else 0.5 if len(dips) > 14 else 1
    raise SolverError(_IRREGULAR)


def _start_of(dynamics: Dynamics, turn: Tensor, period: float, flat: float) -> Cycle:
    """The highest state of one turn, unless the energy changes by less than `flat` of what the motion allows."""
    energy, outward = dynamics.energy(turn), turn[-1] - turn.mean(dim=0)
    drift = (energy[-1] - energy[0]).abs()
    if float((energy.max() - energy.min() - drift) / energy.max()) > flat * float(
        outward.norm() / turn[-1].norm()
    ):
        return Cycle(turn[int(energy[1:].argmax()) + 1].clone(), period)
    return Cycle(turn[int((turn[1:] @ outward).argmax()) + 1].clone(), period, outward)


def _phased(dynamics: Dynamics, cycle: Cycle, flat: float) -> Search[Cycle]:
    turn = yield Flow(cycle.state, np.linspace(0, cycle.period, 65), 1e-8)
    return _start_of(dynamics, turn, cycle.period, flat)


def _close(dynamics: Dynamics, cycle: Cycle, tolerance: float) -> Search[tuple[Cycle, bool]]:
    """Anderson acceleration of the return map. Not closed if the motion is no longer near a cycle."""
    state, period, secants = cycle.state, cycle.period, list(cycle.secants)
    known, direction = bool(secants), cycle.direction
    if direction is not None:
        dynamics = dataclasses.replace(dynamics, energy=lambda states: states @ direction)
    width, gap, falling = (0.01, 1e-3, 2) if known else (0.15, 1.0, 0)
    before: tuple[Tensor, Tensor, float] | None = None
    for _ in range(150):
        accuracy = min(1e-6, max(1e-3 * gap, 0.1 * tolerance))
        found = yield from _next_peak(dynamics, state, period, width, accuracy)
        if found is None:
            break
        image, swing = found.image, found.swing
        size = max(float(state.norm()), dynamics.rest)
        if swing < 3e-5 * size or (not found.is_highest and gap < 1e-3):
            state = image[:-1]
            break
        miss = image[:-1] - state
        gap, earlier_gap = float(miss.norm()) / size, gap
        if known:  # the first return from a coarser model only damps what that model could not resolve
            state, period, width, known = image[:-1], float(image[-1]), 2e-3, False
            gap = min(gap, 1e-5)
            continue
        # Extrapolating a map that does not contract would lead to an unstable state.
        falling = falling + 1 if gap < earlier_gap or falling >= 2 and gap < 3 * earlier_gap else 0
        if before is not None:
            # Far from the orbit the map is not linear, and near it the solver's error shows.
            change = miss - before[1]
            noise = before[2] * size / max(float(change.norm()), 1e-300)
            uncertainty = min(max(gap, earlier_gap) * size / swing + noise, 1.0)
            secants = [*secants[1 - _MEMORY :], Secant(image - before[0], change, uncertainty)]
        before = image, miss, accuracy
        if falling < 2:
            secants = secants[-1:]
        target = image - _correction(secants, miss, 0.2 * swing) if falling >= 2 else image
        if float((target[:-1] - state) @ miss) < 0:  # against the flow, so towards something that repels
            target = image
        width = min(0.15, max(2e-3, 4 * abs(float(target[-1]) / period - 1)))
        step = float((target[:-1] - state).norm())
        state, period = target[:-1], float(target[-1])
        if max(gap * size, 0.2 * step) <= tolerance * size and step < 1e-3 * swing and accuracy <= tolerance:
            # Coarse samples may have paired peaks that are several turns apart.
            turns = _FRACTIONS[np.array(found.misses) < max(1e-4, 30 * tolerance) * swing]
            if len(turns):
                return (yield from _close(dynamics, Cycle(state, period * turns[0], direction), tolerance))
            return Cycle(state, period, direction, secants), True
    return Cycle(state, period), False


def _correction(secants: list[Secant], miss: Tensor, limit: float) -> Tensor | float:
    """The change of the image that best cancels `miss`, no longer than `limit`."""
    if not secants:
        return 0.0
    images, misses = torch.stack([s.image for s in secants]), torch.stack([s.miss for s in secants])
    lengths = misses.norm(dim=1, keepdim=True).clamp_min(torch.finfo(miss.dtype).tiny)
    images, misses = images / lengths, misses / lengths
    variances = (
        miss.new_tensor([s.relative_uncertainty**2 for s in secants]) + 10 * torch.finfo(miss.dtype).eps
    )
    change = torch.linalg.solve(misses @ misses.T + variances.diag(), misses @ miss) @ images
    return change * min(1.0, limit / max(float(change[:-1].norm()), 1e-300))


@dataclass(frozen=True)
class _Return:
    image: Tensor  # the state at the peak, then its time
    swing: float  # the orbit's extent
    is_highest: bool
    misses: list[float]  # the distances from the start after the _FRACTIONS of the period


def _next_peak(
    dynamics: Dynamics, state: Tensor, period: float, width: float, accuracy: float
) -> Search[_Return | None]:
    """The peak within `width` periods of `period`, looking further if there is none."""
    while width < 0.49:
        early = np.union1d(np.linspace(0, 1 - width, 32, endpoint=False), _FRACTIONS)
        times = period * np.concatenate([early, 1 + width * np.linspace(-1, 1, 25)])
        states = yield Flow(state, times, accuracy)
        energy = dynamics.energy(states).numpy(force=True)
        top = len(early) + int(energy[len(early) :].argmax())
        if len(early) + 3 <= top < len(times) - 3:
            basis = np.linalg.inv(np.vander(np.arange(-3.0, 4.0)))
            slope = np.polyder(basis @ (energy[top - 3 : top + 4] - energy[top]))
            offset = min(np.roots(slope), key=abs, default=0.0).real
            image = states.new_tensor(offset ** np.arange(6, -1, -1) @ basis) @ states[top - 3 : top + 4]
            time = times[top] + offset * (times[-1] - times[-2])
            distances = (states[: len(early)] - state).norm(dim=1).numpy(force=True)
            return _Return(
                torch.cat([image, image.new_tensor([time])]),
                float(distances.max()),
                bool(energy[1 : len(early)].max() <= max(energy[0], energy[top]) + 1e-3 * np.ptp(energy)),
                distances[np.searchsorted(early, _FRACTIONS)].tolist(),
            )
        width *= 3
    return None
