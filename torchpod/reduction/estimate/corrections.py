"""Runs that cost no full solve: reduced solutions, corrected by the full equations' response to their residual.

The error e of a reduced state u obeys M e' = J e + R, with the Jacobian J and the residual R = f(u) - M u'. What
the modes cannot hold is rough and settles quickly, so after a time tau it is close to (M / tau - J)^-1 R.
"""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...full.operators.system import System
from ...full.space.discretisation import Discretisation
from ...reduced.model import ReducedModel
from ...signals import Member, values_at
from .scenarios import Scenario

_STATES, _FEWER, _LARGE = 24, 14, 2000  # the states of a corrected run, and of one with that many unknowns
_EVEN = np.linspace(0, 1, 129)[1:]  # shares of the time, from which they are chosen
_SUDDEN = np.geomspace(1e-4, 1e-2, 15)  # and further ones, after the start and after a jump
_GROUPS = 3  # of states that share one tau, and with it a factorisation
_TAU_RATIO = 4.0  # between the values of tau for which the diffusion is factored
_SLOPE_STEP = 1e-6  # of the interval, in the difference quotient for u'
# For each dimension, the unknowns above which J is the diffusion alone, whose factors are far cheaper.
_JACOBIAN_SIZES = {1: math.inf, 2: 2500, 3: 500}
_GREATEST = 0.3  # of a species' spread: a linear response beyond that says only which way the error lies
_RTOL = 1e-8  # the residual takes a derivative of the reduced solution


@dataclass(frozen=True, eq=False)
class CorrectedRun:
    t: np.ndarray
    mu: Member
    states: Tensor
    corrections: Tensor  # (species,): the greatest, over the model's spreads


def corrected_runs(
    model: Discretisation, rom: ReducedModel, scenarios: Iterable[Scenario]
) -> list[CorrectedRun]:
    """`rom` is balanced. A scenario for which the equations or the reduced solve fail gives none."""
    equations, runs = model.equations, []
    entries = (*equations.diffusion, *equations.capacity, *equations.velocity)
    names = sorted(
        {symbol.name for entry in entries for symbol in entry.expr.free_symbols} & {*equations.parameters}
    )

    def operator(scenario: Scenario) -> list[tuple[float, int]]:
        """Equal where the linear operators are within a factor of two or so, and can share their factors."""
        values = values_at(scenario.mu, scenario.start)
        return [(float(np.sign(values[name])), math.frexp(values[name])[1]) for name in names]

    for _, alike in itertools.groupby(sorted(scenarios, key=operator), operator):
        shared: list[System] = []
        runs += [run for scenario in alike if (run := _corrected(model, rom, scenario, shared))]
    return runs


def _corrected(
    model: Discretisation, rom: ReducedModel, scenario: Scenario, shared: list[System]
) -> CorrectedRun | None:
    try:
        system = System(model, scenario.mu, scenario.start)
        t, c = _reduced_solution(rom, scenario, _STATES if math.prod(model.shape) < _LARGE else _FEWER)
        shared[:] = shared or [system]
    except ValueError:  # such as a negative diffusion, beyond the ranges
        return None
    if not bool(c.isfinite().all()):
        return None
    before, after = (rom.reconstruct(c[:, side], scenario.mu, t[:, side]).flatten(1) for side in (0, 1))
    states, times = (before + after) / 2, t.mean(axis=1)
    slopes = (after - before) / states.new_tensor(t[:, 1] - t[:, 0])[:, None]
    parts = np.array_split(np.arange(len(times)), min(_GROUPS, len(times)))
    errors = torch.cat(
        [_responses(system, shared[0], scenario.start, times[k], states[k], slopes[k]) for k in parts]
    )
    errors = errors.nan_to_num(0.0, 0.0, 0.0) * ~model.fixed.flatten()
    errors = (errors - errors @ rom.dual.flatten(1).T @ rom.basis[rom.lift.width :].flatten(1)).view(
        -1, *model.shape
    )
    sizes = (errors / rom.spreads[:, None]).square().mean(dim=-1).sqrt()
    states = states.view_as(errors) + errors * (_GREATEST / sizes).clamp_max(1.0)[..., None]
    if scenario.first == scenario.start:
        start = model.initial(scenario.start, scenario.mu) if scenario.state is None else scenario.state
        start = model.with_walls(start, scenario.start, scenario.mu)
        times, states = np.append(scenario.start, times), torch.cat([start[None], states])
    return CorrectedRun(times, scenario.mu, states, sizes.amax(dim=0))


def _reduced_solution(rom: ReducedModel, scenario: Scenario, count: int) -> tuple[np.ndarray, Tensor]:
    """Pairs of close times `(states, 2)`, evenly along the time and the path, and the coefficients at them."""
    span, mu = scenario.end - scenario.first, scenario.mu
    step = max(_SLOPE_STEP * span, 1e3 * math.ulp(scenario.end))
    sudden = np.add.outer([scenario.first, *scenario.jumps], _SUDDEN * span)
    t = np.union1d(scenario.first + _EVEN * span, sudden)
    t = t[np.diff(t, prepend=scenario.first) > 2 * step][:, None] + [-step, 0]
    start = None if scenario.state is None else rom.project(scenario.state, mu, scenario.start)
    c = rom.solve(np.append(scenario.start, t), mu, start, rtol=_RTOL, on_failure="mark").coefficients
    path = c[::2].diff(dim=0).norm(dim=1).cumsum(0).nan_to_num().numpy(force=True)
    progress = (t[:, 1] - scenario.first) / span + (path - path[0]) / max(path[-1] - path[0], 1e-300)
    chosen = np.searchsorted(progress, np.linspace(0, progress[-1], count - 2))
    layers = [len(t) // 30, len(t) // 14]  # those of a sudden start have a short path
    chosen = np.union1d(chosen, layers)
    return t[chosen], c[1:].unflatten(0, (-1, 2))[chosen.tolist()]


def _responses(
    system: System, near: System, start: float, t: np.ndarray, states: Tensor, slopes: Tensor
) -> Tensor:
    """The `near` system has nearly the same diffusion, and keeps its factors for a few values of tau."""
    model, middle, times = system.model, len(t) // 2, t.tolist()
    tau, free = times[middle] - start, ~model.fixed.flatten()
    rates = [system.rate(now, y) for now, y in zip(times, states, strict=True)]
    residuals = [(rate - system.mass(slope)) * free for rate, slope in zip(rates, slopes, strict=True)]
    if states.shape[1] <= _JACOBIAN_SIZES.get(model.equations.dim, 0) or model.diffusion_is_nonlinear:
        return torch.stack(list(map(system.linearise(times[middle], states[middle])(1 / tau), residuals)))
    tau = _TAU_RATIO ** round(math.log(tau, _TAU_RATIO))
    return torch.stack([near.solve(times[middle], tau, tau * residual) for residual in residuals])
