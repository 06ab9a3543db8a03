"""Backward differences of orders 1 to 6 for M y' = f(t, y), implicit in a linear part of f alone.

A step evaluates f once, at the extrapolated state, and solves once with M + c K. The step sizes are such that
c takes few values, so the caller can keep its factorisations.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from .outcomes import COLLAPSED, EXHAUSTED, MAX_STEPS, UNDEFINED, Stopped, is_collapsed

MAX_ORDER = 6
_GAMMA = np.concatenate([[0.0], np.cumsum(1 / np.arange(1, MAX_ORDER + 1))])
_DIFFERENCES = np.array([[(-1) ** i * math.comb(j, i) for i in range(7)] for j in range(7)])
_APPROACH = 4  # steps before a stop, from which on they are made equal so that the last one ends there
_SAME = 1e-3  # a step that changes by less than this share counts as unchanged
_STEPS_PER_STOP = 200  # that a kink in the data may cost

Step = tuple[float, Tensor, Callable[[np.ndarray], Tensor]]  # end time, end state, states at times within


class Semilinear(Protocol):
    @property
    def tolerance(self) -> float: ...
    def rate(self, t: float, y: Tensor) -> Tensor: ...
    def mass(self, v: Tensor) -> Tensor: ...
    def solve(self, t: float, c: float, right: Tensor) -> Tensor:
        """(M + c K)^-1 right, where -K is the linear part of f."""

    def error(self, difference: Tensor, y: Tensor) -> float:
        """The size of a difference, in units of the tolerance."""

    def coupling(self, t: float, c: float, y: Tensor) -> float:
        """The spectral radius of c (M + c K)^-1 (df/dy + K): the weight of the explicit part."""


def bdf_steps(
    system: Semilinear, t: float, y: Tensor, stops: Sequence[float], max_step: float, patience: float
) -> Iterator[Step]:
    """Steps to each of `stops`, or until the explicit part limits the step with over `patience` steps to go."""
    end, ahead = stops[-1], iter(stops)
    span, stop = end - t, next(ahead)
    nudge = _on_grid(1e-10 * span, 1)
    slope = system.solve(t + nudge, nudge, system.rate(t + nudge, y))
    if not bool(slope.isfinite().all()):
        raise Stopped(UNDEFINED, t)
    h = _on_grid(min(1e3 * nudge / max(system.error(nudge * slope, y), 1e-200), 1e-3 * span, max_step), 1)
    history = _History(y, slope, max(h, 1e-13 * abs(t)))
    for count in range(1, MAX_STEPS + _STEPS_PER_STOP * len(stops)):
        h, order = _fitted(history.h, stop - t), history.order
        if abs(h - history.h) > 1e-13 * h:
            equal_steps = history.equal_steps if abs(h - history.h) < _SAME * h else 0
            history.resize(h, order)
            history.equal_steps = equal_steps
        h, lands = history.h, stop - t < 1.5 * h
        c, arrival = h / _GAMMA[order], stop if lands else t + h
        predicted, memory = history.predict()
        change = system.solve(arrival, c, c * system.rate(arrival, predicted) - system.mass(memory))
        error = system.error(change / (order + 1), predicted)
        if not error <= 1:
            shrink = max(0.2, 0.8 * error ** (-1 / (order + 1))) if math.isfinite(error) else 0.2
            # Failing again and again points to a kink, which a low order passes best.
            order = max(1, order - 1) if history.equal_steps == 0 else order
            history.resize(_on_grid(h * shrink, order), order)
        else:
            t = arrival
            y = history.accept(change)
            yield t, y, lambda times, t=t: history.values((times - t) / history.h)  # type: ignore[misc]
            if t == end:
                return
            stop = next(ahead) if lands else stop
            if count % 50 == 0 and end - t > patience * h and _is_stiff(system, history, t):
                return
            if history.equal_steps > order and history.equal_steps % 2 == 0:
                _adapt(system, history, error, max_step, stop - t)
        if is_collapsed(history.h, t, span):
            raise Stopped(COLLAPSED, t)
    raise Stopped(EXHAUSTED, t)


def _on_grid(h: float, order: int) -> float:
    """The largest step up to `h` for which c is a power of the square root of 2."""
    return _GAMMA[order] * 2 ** (math.floor(2 * math.log2(h / _GAMMA[order]) + 1e-9) / 2)


def _fitted(h: float, remaining: float) -> float:
    """`h`, or close to a stop the largest step up to about `h` that divides the `remaining` time."""
    return h if remaining > _APPROACH * h else remaining / math.ceil(remaining / h * (1 - _SAME))


def _adapt(system: Semilinear, history: "_History", error: float, max_step: float, remaining: float) -> None:
    """Moves to the neighbouring order or the step that goes furthest, if that is worth a new factorisation."""
    k, table = history.order, history.table
    errors = {k: error}
    for order in (k - 1, k + 1):
        if 1 <= order <= MAX_ORDER:
            errors[order] = system.error(table[order + 1], table[0]) / (order + 1)
    reach = {q: history.h * min(8.0, 0.8 * max(e, 1e-30) ** (-1 / (q + 1))) for q, e in errors.items()}
    order = max(reach, key=lambda q: (reach[q], q))
    h = min(reach[order], max_step)
    h = _on_grid(h, order) if remaining > _APPROACH * h else _fitted(h, remaining)
    if h > 1.2 * history.h or (order > k and h >= (1 - _SAME) * history.h):
        history.resize(h, order)


def _is_stiff(system: Semilinear, history: "_History", t: float) -> bool:
    """The solution hardly moves in a step, and yet the explicit part is near its limit of stability."""
    y, move = history.table[:2]
    if system.error(move, y) > 3e-3 / system.tolerance:
        return False
    return system.coupling(t, history.h / _GAMMA[history.order], y) > 0.04


class _History:
    """The backward differences of the solution, for a constant step `h`."""

    def __init__(self, y: Tensor, slope: Tensor, h: float) -> None:
        self.table = y.new_zeros(MAX_ORDER + 3, len(y))
        self.table[0], self.table[1] = y, h * slope
        self.rows = self.table.unbind()
        self.h, self.order, self.equal_steps = h, 1, 0
        self.predictors = {
            k: y.new_tensor(np.stack([np.ones(k + 1), _GAMMA[: k + 1] / _GAMMA[k]])) for k in range(1, 7)
        }

    def predict(self) -> tuple[Tensor, ...]:
        """The extrapolated state, and c times the extrapolated slope."""
        return (self.predictors[self.order] @ self.table[: self.order + 1]).unbind()

    def accept(self, change: Tensor) -> Tensor:
        rows, k = self.rows, self.order
        torch.sub(change, rows[k + 1], out=rows[k + 2])
        rows[k + 1].copy_(change)
        for j in range(k, -1, -1):
            rows[j].add_(rows[j + 1])
        self.equal_steps += 1
        return rows[0]

    def values(self, s: np.ndarray) -> Tensor:
        """The solution `s` steps from the newest state."""
        return self.table.new_tensor(_newton_basis(s, self.order)) @ self.table[: self.order + 1]

    def resize(self, h: float, order: int) -> None:
        resample = _DIFFERENCES[: order + 1, : order + 1] @ _newton_basis(
            -np.arange(order + 1) * h / self.h, order
        )
        rows = self.table[1 : order + 1]
        rows.copy_(rows.new_tensor(np.triu(resample[1:, 1:])) @ rows)
        self.h, self.order, self.equal_steps = h, order, 0


def _newton_basis(s: np.ndarray, order: int) -> np.ndarray:
    j = np.arange(order)
    return np.cumprod(np.column_stack([np.ones(len(s)), (s[:, None] + j) / (j + 1)]), axis=1)
