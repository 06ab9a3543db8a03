"""Time stepping of the full model, from one jump in the data to the next."""

import functools
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from ...errors import SolverError, warn
from ...signals import Signal, values_at
from ...solvers.bdf import Corrector, Step, bdf_steps
from ...solvers.outcomes import COLLAPSED, MAX_SIZE, UNDEFINED, Stopped
from ..checks.chatter import STEPS, Chatter
from ..checks.sources import unresolved_source
from ..checks.tables import check_tables
from ..checks.transport import TransportChecks
from ..operators.system import System
from .enthalpy import EnthalpySteps
from .krylov import needs_no_steps, propagate
from .ode_system import SteppedSystem
from .stops import Stretch, callable_stops, stretches

Advance = Callable[[float], object]

_LEAST_STEPS = 10  # of BDF, whose low orders judge a step by its end alone
_AT_ONCE = 1e-3  # of the interval: a failure this early is put down to the start
_SAMPLES = 5  # times of each kind, at which the sources are checked against the mesh
_CHECK_EVERY = 50  # steps, between looks at a diffusion or a flow that depends on the state or the time


@torch.no_grad()
def integrate(system: System, times: np.ndarray, start: Tensor, rtol: float, advance: Advance) -> Tensor:
    """The states `(times, species, nodes)`. `advance` is told each step's length."""
    model, mu = system.model, system.mu
    states, done = start.new_empty(len(times), *model.shape), 1
    states[0] = model.with_walls(start, times[0], mu)
    checks = TransportChecks(model, mu)
    checks.look(times[0], states[0], given=True)
    if len(times) == 1:
        _warn_of_mesh(system, checks.warning)
        return states
    more = callable_stops(model, mu, times, states[0])
    timed = bool(model.timed or len(more)) or any(isinstance(value, Signal) for value in mu.values())
    t, w = times[0], states[0].flatten()
    stepped, parts = SteppedSystem(system, t, times[-1], w, timed, rtol), stretches(model, mu, times, more)
    chatter = Chatter(model, mu, times[-1] - t)
    samples = _samples(parts) if timed else [t]
    narrow = unresolved_source(model, mu, samples, states[0]) if system.warns_of_mesh else ""

    def true_state(t: float, w: Tensor) -> Tensor:
        return stepped.walls.state(t, values_at(mu, t), w).view(model.shape)

    try:
        solved = needs_no_steps(system) and propagate(stepped, parts, times, states[:, 0], rtol, advance)
        for count, (stretch, step) in enumerate(() if solved else _steps(stepped, parts, w)):
            (s, w, values), origin, end = step, stretch.stops[0], stretch.stops[-1]
            t, before = end if s == end - origin else min(origin + s, end), t
            advance(t - before)
            if done < len(times) and times[done] - origin <= s:
                reached = int(np.searchsorted(times - origin, s, side="right"))
                reached = min(reached, int(np.searchsorted(times, end, side="right")))
                states[done:reached] = values(times[done:reached] - origin).view(-1, *model.shape)
                done = reached
            if checks and (count % _CHECK_EVERY == 0 or t == end):
                checks.look(t, true_state(t, w))
            if chatter.labels and count % STEPS == 0:
                chatter.look(t, w.view(model.shape))
    except Stopped as stop:
        checks.look(t, true_state(t, w), failed=True)
        at_once = stop.time - times[0] < _AT_ONCE * (times[-1] - times[0])
        hint = _zero_start(system, states[0]) if at_once else ""
        raise SolverError(f"The full solve for mu = {dict(mu)} {stop}{hint}") from None
    finally:
        _warn_of_mesh(system, f"{checks.warning} {narrow}".strip())
    if stepped.walls:
        for t, state in zip(model.before_jumps(times[1:], mu), states[1:], strict=True):
            state.copy_(true_state(t, state))
    check_tables(model, mu, times, states)
    return states


def _warn_of_mesh(system: System, warning: str) -> None:
    if warning and system.warns_of_mesh:
        system.warns_of_mesh = False
        warn(warning)


def _zero_start(system: System, start: Tensor) -> str:
    """A species that `initial` leaves out is a common cause of a failure at once."""
    model = system.model
    left_out = (
        set(range(len(start))) - {entry.species for entry in model.equations.initial} - set(model.starts)
    )
    names = [model.equations.species[s] for s in sorted(left_out) if not (start[s] * system.free[s]).any()]
    return f" {' and '.join(names)} began at 0, since `initial` gives no value." if names else ""


def _samples(parts: list[Stretch]) -> list[float]:
    """A few times that show the data: the first breakpoints, the middles between them, and even ones."""
    stops = np.unique(np.concatenate([part.stops for part in parts]))
    first = np.union1d(stops, (stops[:-1] + stops[1:]) / 2)[:_SAMPLES]
    return np.union1d(first, np.linspace(stops[0], stops[-1], _SAMPLES)).tolist()


def _steps(system: SteppedSystem, parts: list[Stretch], y: Tensor) -> Iterator[tuple[Stretch, Step]]:
    """The time of a step is counted from the start of its stretch."""
    start, end = float(parts[0].stops[0]), float(parts[-1].stops[-1])
    enthalpy, scales = system.system.enthalpy, system.control.scales
    steps = (
        EnthalpySteps(system, enthalpy).steps if enthalpy else functools.partial(bdf_steps, Corrector(system))
    )
    for stretch in parts:
        origin, seen = float(stretch.stops[0]), 0
        stops = (stretch.stops[1:] - origin).tolist()
        system.enter(stretch)
        system.look_at(stops[0] / 2, y)
        try:
            for step in steps(0.0, y, stops, (end - start) / _LEAST_STEPS):
                s, y = step[:2]
                scales.note(y)
                if not max(scales.sizes) < MAX_SIZE:
                    raise Stopped(COLLAPSED, s)
                yield stretch, step
                if stops[seen] <= s < stops[-1]:
                    seen += 1
                    system.look_at((s + stops[seen]) / 2, y)
        except Stopped as stop:
            outcome = COLLAPSED if stop.outcome == UNDEFINED and origin + stop.time > start else stop.outcome
            raise Stopped(outcome, origin + stop.time) from None
