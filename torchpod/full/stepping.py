"""Time stepping of the full model: BDF while the reaction can be taken explicitly, and Radau after that."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import SolverError
from ..integrate.bdf import Step, bdf_steps
from ..integrate.outcomes import COLLAPSED, MAX_SIZE, Stopped
from ..integrate.radau import radau_steps, sampled
from .sources import callable_is_timed
from .system import System

Advance = Callable[[float], Any]


@torch.no_grad()
def integrate(system: System, times: np.ndarray, start: Tensor, rtol: float, advance: Advance) -> Tensor:
    """The states `(times, species, nodes)`. `advance` is told each step's length."""
    model = system.model

    def held(t: float, state: Tensor) -> Tensor:
        return torch.where(model.fixed, model.boundary_values(t, system.mu), state)

    states, done = start.new_empty(len(times), *model.shape), 1
    states[0] = held(times[0], start)
    try:
        for block in sampled(_steps(system, times, states[0].flatten(), rtol, advance), times):
            states[done : done + len(block)] = block.view(-1, *model.shape)
            done += len(block)
    except Stopped as stop:
        raise SolverError(f"The full solve for mu = {dict(system.mu)} {stop}") from None
    if any(entry.timed for entry in model.equations.dirichlet):
        for t, state in zip(times, states, strict=True):
            state.copy_(held(t, state))
    return states


def _steps(system: System, times: np.ndarray, y: Tensor, rtol: float, advance: Advance) -> Iterator[Step]:
    t, end = float(times[0]), float(times[-1])
    if t == end:
        return
    span, stiff, jumped = end - t, False, -np.inf
    # Data that changes with time can be quiet at first, and a long step would miss what follows.
    model = system.model
    timed = model.timed or callable_is_timed(model, system.mu, y.view(model.shape), np.linspace(t, end, 101))
    limit = span / (200 if timed else 10)
    system.start(times, y)
    scales = system.scales
    steps: Iterator[Step] | None = None
    while t < end:
        # BDF's local errors add up over its many steps. Radau's estimate is of a much lower order than its steps.
        scales.tolerance, scales.rounding = (rtol, 1e-13) if stiff else (0.5 * rtol ** (7 / 6), 2e-14)
        crossing = steps is not None
        if steps is None and stiff:
            steps = radau_steps(system, t, y.clone(), end, 5 * limit)
        try:
            for step in steps or bdf_steps(system, t, y, end, limit, patience=500 + len(y) / 20):
                advance(step[0] - t)
                t, y = step[:2]
                scales.note(y)
                if not max(scales.sizes) < MAX_SIZE:
                    raise Stopped(COLLAPSED, t)
                yield step
            steps, stiff = None, stiff or not crossing
        except Stopped as stop:
            leap = 1e-12 * max(span, abs(t))
            if stop.outcome != COLLAPSED or not system.model.jumps or t < jumped + 100 * leap:
                raise
            steps, jumped = _cross(system, t, y, min(t + leap, end)), t


def _cross(system: System, t: float, y: Tensor, arrival: float) -> Iterator[Step]:
    """One tiny Euler step, without error control, over a jump in the data that no step size can resolve."""
    after = y + system.solve(arrival, arrival - t, (arrival - t) * system.rate(arrival, y))
    yield arrival, after, lambda times: after.expand(len(times), -1)
