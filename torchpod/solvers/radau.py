"""Adaptive Radau IIA for M y' = f(t, y), in torch. It is the twin of `compiled/implicit.py`."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from ..kernels.integrators import tableaus
from .bdf import Step
from .outcomes import COLLAPSED, EXHAUSTED, MAX_STEPS, UNDEFINED, Stopped, is_collapsed

Solver = Callable[[Tensor], Tensor]

_SAME = 1e-6  # steps that differ by less than this share have the same factors
_STEPS_PER_STOP = 50  # that a kink in the data may cost


class Implicit(Protocol):
    def rate(self, t: float, y: Tensor) -> Tensor: ...
    def mass(self, v: Tensor) -> Tensor: ...
    def linearise(self, t: float, y: Tensor) -> Callable[[complex], Solver]:
        """A function that factors shift M - df/dy. A real shift gets real vectors, a complex one complex."""

    def error(self, difference: Tensor, y: Tensor) -> float:
        """The size of a difference, in units of the tolerance."""


def radau_steps(
    system: Implicit,
    t: float,
    y: Tensor,
    end: float,
    max_step: float,
    stops: Sequence[float] = (),
) -> Iterator[Step]:
    """Steps to each of `stops`, and on to `end`."""
    span, ahead = end - t, iter(stops)
    stop = next(ahead, end)
    h = min(max(1e-6 * span, 1e-13 * abs(t)), max_step)
    previous: tuple[float, Tensor] | None = None
    with torch.no_grad():
        if not bool(system.rate(t, y).isfinite().all()):
            raise Stopped(UNDEFINED, t)
    factor, fresh, factored = system.linearise(t, y.detach()), True, math.nan
    for _ in range(MAX_STEPS // 10 + _STEPS_PER_STOP * len(stops)):
        lands = t + h * (1 + _SAME) >= stop - 1e-14 * max(abs(end), span)
        h, planned = stop - t if lands else h, h
        if not abs(h - factored) <= _SAME * h:
            solvers, factored = [factor(complex(shift) / h) for shift in tableaus.SHIFTS], h
        with torch.no_grad():
            stages, iterations = _collocate(system, solvers, t, h, y, _extrapolate(previous, h, y))
            error = math.inf if stages is None else _estimate(system, solvers[0], t, h, y, stages)
        ratio = min(6.0, max(0.2, 0.85 * max(error, 1e-30) ** (-1 / 6))) if math.isfinite(error) else 0.4
        if stages is not None and error <= 1:
            previous, fresh = (h, stages), False
            t, y, values = stop if lands else t + h, y + stages[-1], _polynomial(t, h, y, stages)
            yield t, y, values
            if t == end:
                return
            if lands:  # a step that a stop has cut short says little about the next
                stop, previous = next(ahead, end), previous if h > planned / 2 else None
                h, ratio = (planned, 1.0) if h < planned / 2 and ratio > 1 else (h, ratio)
        if not fresh and iterations > 3:
            factor, fresh, factored = system.linearise(t, y.detach()), True, math.nan
        if not (error <= 1 and 0.9 < ratio < 1.5):
            h = min(h * ratio, max_step)
        if is_collapsed(h, t, span):
            raise Stopped(COLLAPSED, t)
    raise Stopped(EXHAUSTED, t)


def mix(weights: np.ndarray, stages: Tensor) -> Tensor:
    """Linear combinations along the first axis."""
    return torch.tensordot(stages.new_tensor(weights), stages, 1)


def _weights(theta: np.ndarray) -> np.ndarray:
    return theta[:, None] ** np.arange(1, tableaus.STAGES + 1) @ tableaus.DENSE


def _polynomial(t: float, h: float, y: Tensor, stages: Tensor) -> Callable[[np.ndarray], Tensor]:
    return lambda times: y + mix(_weights((times - t) / h), stages)


def _extrapolate(previous: tuple[float, Tensor] | None, h: float, y: Tensor) -> Tensor:
    if previous is None:
        return y.new_zeros(tableaus.STAGES, *y.shape)
    size, stages = previous
    return mix(_weights(1 + tableaus.NODES * h / size), stages) - stages[-1]


def _collocate(
    system: Implicit, solvers: Sequence[Solver], t: float, h: float, y: Tensor, stages: Tensor
) -> tuple[Tensor | None, int]:
    """Simplified Newton iterations on the stage equations. No stages if they do not converge."""
    before = math.inf
    for iteration in range(1, 11):
        slopes = mix(tableaus.INVERSE / h, stages)
        rates = [system.rate(t + c * h, y + z) for c, z in zip(tableaus.NODES, stages, strict=True)]
        defect = torch.stack([f - system.mass(s) for f, s in zip(rates, slopes, strict=True)])
        parts = torch.complex(mix(tableaus.SPLIT.real, defect), mix(tableaus.SPLIT.imag, defect))
        real = solvers[0](parts[0].real)
        solved = [solve(part) for solve, part in zip(solvers[1:], parts[1:], strict=True)]
        update = mix(tableaus.JOIN, torch.stack([real.to(parts.dtype), *solved])).real
        stages = stages + update
        size = system.error(update.abs().amax(dim=0), y + stages[-1])
        if size < 0.003 or (iteration > 1 and size < before and size * size < 0.03 * (before - size)):
            return stages, iteration
        if not size < 0.9 * before:
            return (stages if size < 0.1 else None), 10  # small updates that stall are rounding
        before = size
    return None, 10


def _estimate(system: Implicit, solve: Solver, t: float, h: float, y: Tensor, stages: Tensor) -> float:
    values, slopes = mix(tableaus.CHECK_VALUES, stages), mix(tableaus.CHECK_SLOPES / h, stages)
    errors = [
        solve(system.rate(t + theta * h, y + value) - system.mass(slope)).abs()
        for theta, value, slope in zip(tableaus.CHECKS, values, slopes, strict=True)
    ]
    return system.error(torch.maximum(*errors), torch.maximum(y.abs(), (y + stages[-1]).abs()))


def sampled(steps: Iterator[Step], times: np.ndarray) -> Iterator[Tensor]:
    """The states at `times[1:]`, in blocks, as the steps pass them."""
    done = 1
    for t, _, values in steps:
        if done < len(times) and times[done] <= t:
            reached = int(np.searchsorted(times, t, side="right"))
            yield values(times[done:reached])
            done = reached
