"""Backward differences of orders 1 to 6 for d/dt m(y) = f(t, y).

A step solves its equation by Newton's method from the extrapolated state, mostly in one iteration. The step sizes
are such that the shift c of its matrix M + c A takes few values, so the system can keep its factors.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from ..kernels.integrators.control import can_go_on
from .outcomes import COLLAPSED, EXHAUSTED, MAX_STEPS, UNDEFINED, Stopped

MAX_ORDER = 6
_GAMMA = [0.0, *np.cumsum(1 / np.arange(1, MAX_ORDER + 1)).tolist()]  # NumPy's scalars would slow every step
_DIFFERENCES = np.array([[(-1) ** i * math.comb(j, i) for i in range(7)] for j in range(7)])
_APPROACH = 4  # steps before a stop, from which on they are made equal so that the last one ends there
_SAME = 1e-3  # a step that changes by less than this share counts as unchanged
_STEPS_PER_STOP = 200  # that a kink in the data may cost

# Newton's updates are measured like a step's error, which may be 1.
_ITERATIONS = 5
_CONVERGED, _NEGLIGIBLE = 0.03, 1e-3
_STALLED = 0.9  # a contraction that is none
# The extrapolation amplifies what the iterations leave. Where the matrix lacks only terms that are not stiff, order 6
# is barely stable if they leave 0.05, and its steps then stop growing. Otherwise order k needs less than 2^-(k + 1).
_MILD_REMAINDER = 0.035
_TRUSTED_STEPS = {False: 30, True: 5}  # for which a measured contraction holds, by whether A is the Jacobian
_JACOBIAN_STEPS = (
    50  # after which it is renewed: one that is far too large would make every update look small
)
_FAILURE_COST = 10  # in iterations

Step = tuple[float, Tensor, Callable[[np.ndarray], Tensor]]  # end time, end state, states at times within


class Implicit(Protocol):
    """M is dm/dy, and A stands for -df/dy. Both may be of an earlier state."""

    content: Callable[[Tensor], Tensor] | None  # m, unless it is M y

    @property
    def has_jacobian(self) -> bool:
        """Otherwise A is only the linear part of f, which is cheaper to factor."""

    @property
    def is_linear(self) -> bool:
        """Whether M and A are exact at every state and time."""

    @property
    def linearisation_cost(self) -> float:
        """Of `linearise` and the factors that follow, in Newton iterations."""

    def rate(self, t: float, y: Tensor) -> Tensor: ...
    def mass(self, v: Tensor) -> Tensor: ...
    def linearise(self, t: float, y: Tensor) -> None:
        """Makes M and A the derivatives at this state."""

    def solve(self, t: float, c: float, right: Tensor, loosely: bool = True) -> Tensor:
        """(M + c A)^-1 right, `loosely` to a small part of the tolerance. NaN if the matrix is singular."""

    def error(self, difference: Tensor, y: Tensor, divisor: float = 1.0) -> float:
        """The size of `difference / divisor` in units of the tolerance, or infinity."""


class Corrector:
    """Newton's method for the steps. It renews its matrix once slow iterations have cost as much as that does."""

    def __init__(self, system: Implicit) -> None:
        self.system, self._wasted, self._jacobian_age = system, 0.0, 0
        self._contraction, self._measured_at, self._trusted_steps = 1.0, 1.0, 0

    def restart(self, t: float, y: Tensor) -> None:
        """The data may have jumped."""
        self._trusted_steps = 0
        if self.system.has_jacobian:
            self._linearise(t, y)

    def refused(self) -> None:
        """The last step was. A Jacobian that it made may be of a state far off."""
        self._trusted_steps = 0
        if self._jacobian_age <= 1:
            self._jacobian_age = _JACOBIAN_STEPS

    def __call__(
        self, t: float, c: float, order: int, predicted: Tensor, memory: Tensor
    ) -> tuple[Tensor, float]:
        """What a step adds to the `predicted` state, and its error: infinite if the iteration fails.

        `memory` is c times the predicted slope. With a `content`, all three vectors hold y and then m(y).
        """
        system, y = self.system, predicted if self.system.content is None else predicted.chunk(2)[0]
        due = system.has_jacobian and self._jacobian_age >= _JACOBIAN_STEPS
        if due or self._wasted >= system.linearisation_cost:
            self._linearise(t, y)
        while True:
            change, error, count = self._iterate(t, c, order, predicted, memory)
            self._wasted = max(0.0, self._wasted + (count - 2 if error < math.inf else _FAILURE_COST))
            fresh = system.has_jacobian and self._jacobian_age == 0
            if error < math.inf or fresh or self._wasted < system.linearisation_cost:
                self._jacobian_age += 1
                return change, error
            self._linearise(t, y)

    def _linearise(self, t: float, y: Tensor) -> None:
        self.system.linearise(t, y)
        self._wasted, self._jacobian_age, self._trusted_steps = 0.0, 0, 0

    def _iterate(
        self, t: float, c: float, order: int, predicted: Tensor, memory: Tensor
    ) -> tuple[Tensor, float, int]:
        system, content = self.system, self.system.content
        if content is not None:
            (predicted, expected), memory = predicted.chunk(2), memory.chunk(2)[1]
        self._trusted_steps -= 1
        contraction = (
            self._contraction * max(1.0, c / self._measured_at) if self._trusted_steps >= 0 else math.inf
        )
        remainder = 2.0 ** -(order + 2) if system.has_jacobian else _MILD_REMAINDER
        y, change, before = predicted, None, math.inf
        for count in range(1, _ITERATIONS + 1):
            if content is None:
                stored = system.mass(memory if change is None else memory + change)
            else:
                gained = content(y) - expected
                stored = memory + gained
            update = system.solve(t, c, system.rate(t, y).mul_(c).sub_(stored))
            change, size = update if change is None else change + update, system.error(update, y, order + 1)
            if size == 0 or size == math.inf or system.is_linear:
                break
            if (
                content is not None
            ):  # at a kink of m, only the derivative beyond it tells what an update has left
                if count > 1 and size < _NEGLIGIBLE:
                    break
                y = predicted + change
                self._linearise(t, y)
                continue
            if count > 1:
                contraction = self._contraction = size / before
                self._measured_at, self._trusted_steps = c, _TRUSTED_STEPS[system.has_jacobian]
                if (
                    contraction > _STALLED
                ):  # rounding if the updates are small, unless an old Jacobian shrinks them
                    doubtful = system.has_jacobian and self._jacobian_age > 0
                    size = math.inf if doubtful or size > _CONVERGED else size
                    break
            if contraction < math.inf and size < _NEGLIGIBLE:
                break
            if contraction**count <= remainder and contraction * size <= _CONVERGED * (1 - contraction):
                break
            if count == 1 and size * (1 - 2 * contraction) > 1:  # no iteration would save this step
                break
            y, before = predicted + change, size
        else:
            size = math.inf
        assert change is not None
        error = size if count == 1 or size == math.inf else system.error(change, y, order + 1)
        # m takes the update as the linear system did, so its balance holds however early the iteration ends.
        return change if content is None else torch.cat([change, gained + system.mass(update)]), error, count


def bdf_steps(
    corrector: Corrector, t: float, y: Tensor, stops: Sequence[float], max_step: float
) -> Iterator[Step]:
    """Steps to each of `stops`. The first is so short that the data may have jumped just before it."""
    system, end, ahead = corrector.system, stops[-1], iter(stops)
    span, stop = end - t, next(ahead)
    nudge = _on_grid(1e-10 * span, 1)
    rate = system.rate(t + nudge, y)
    if not bool(rate.isfinite().all()):
        raise Stopped(UNDEFINED, t)
    corrector.restart(t + nudge, y)
    slope = system.solve(t + nudge, nudge, rate, loosely=False).nan_to_num(0, 0, 0)
    h = _on_grid(min(1e3 * nudge / max(system.error(nudge * slope, y), 1e-200), 1e-3 * span, max_step), 1)
    size = len(y)
    if system.content is not None:
        y, slope = torch.cat([y, system.content(y)]), torch.cat([slope, system.mass(slope)])
    history = _History(y, slope, max(h, 1e-13 * abs(t)), size)
    for _ in range(MAX_STEPS + _STEPS_PER_STOP * len(stops)):
        h, order = _fitted(history.h, stop - t), history.order
        if abs(h - history.h) > 1e-13 * h:
            equal_steps = history.equal_steps if abs(h - history.h) < _SAME * h else 0
            history.resize(h, order)
            history.equal_steps = equal_steps
        h, lands = history.h, stop - t < 1.5 * h
        arrival = stop if lands else t + h
        change, error = corrector(arrival, h / _GAMMA[order], order, *history.predict())
        if not error <= 1:
            corrector.refused()
            shrink = max(0.2, 0.8 * error ** (-1 / (order + 1))) if math.isfinite(error) else 0.25
            # Failing again and again points to a kink, which a low order passes best.
            order = max(1, order - 1) if history.equal_steps == 0 else order
            history.resize(_on_grid(h * shrink, order), order)
        else:
            t = arrival
            history.accept(change)
            yield t, history.states[0], lambda times, t=t: history.values((times - t) / history.h)  # type: ignore[misc]
            if t == end:
                return
            stop = next(ahead) if lands else stop
            if history.equal_steps > order and history.equal_steps % 2 == 0:
                _adapt(system, history, error, max_step, stop - t)
        if not can_go_on(history.h, abs(t), span, 0.0):
            raise Stopped(COLLAPSED, t)
    raise Stopped(EXHAUSTED, t)


def _on_grid(h: float, order: int) -> float:
    """The largest step up to `h` for which c is a power of the square root of 2."""
    return _GAMMA[order] * 2 ** (math.floor(2 * math.log2(h / _GAMMA[order]) + 1e-9) / 2)


def _fitted(h: float, remaining: float) -> float:
    """`h`, or close to a stop the largest step up to about `h` that divides the `remaining` time."""
    return h if remaining > _APPROACH * h else remaining / math.ceil(remaining / h * (1 - _SAME))


def _adapt(system: Implicit, history: "_History", error: float, max_step: float, remaining: float) -> None:
    """Moves to the neighbouring order or the step that goes furthest, if that is worth a new factorisation."""
    k, table = history.order, history.states
    errors = {k: error}
    for order in (k - 1, k + 1):
        if 1 <= order <= MAX_ORDER:
            errors[order] = system.error(table[order + 1], table[0], order + 1)
    reach = {q: history.h * min(8.0, 0.8 * max(e, 1e-30) ** (-1 / (q + 1))) for q, e in errors.items()}
    order = max(reach, key=lambda q: (reach[q], q))
    h = min(reach[order], max_step)
    h = _on_grid(h, order) if remaining > _APPROACH * h else _fitted(h, remaining)
    if h > 1.2 * history.h or (order > k and h >= (1 - _SAME) * history.h):
        history.resize(h, order)


class _History:
    """The backward differences of the solution, for a constant step `h`. The first `size` entries are those of y."""

    def __init__(self, y: Tensor, slope: Tensor, h: float, size: int) -> None:
        self.table = y.new_zeros(MAX_ORDER + 3, len(y))
        self.table[0], self.table[1] = y, h * slope
        self.rows, self.states = self.table.unbind(), self.table[:, :size].unbind()
        self.h, self.order, self.equal_steps = h, 1, 0
        self.leading = [self.table[: k + 1] for k in range(MAX_ORDER + 1)]
        self.predictors = {
            k: y.new_tensor([[1.0] * (k + 1), [gamma / _GAMMA[k] for gamma in _GAMMA[: k + 1]]])
            for k in range(1, 7)
        }

    def predict(self) -> tuple[Tensor, ...]:
        """The extrapolated state, and c times the extrapolated slope."""
        return self.predictors[self.order].mm(self.leading[self.order]).unbind()

    def accept(self, change: Tensor) -> None:
        rows, k = self.rows, self.order
        torch.sub(change, rows[k + 1], out=rows[k + 2])
        rows[k + 1].copy_(change)
        for j in range(k, -1, -1):
            rows[j].add_(rows[j + 1])
        self.equal_steps += 1

    def values(self, s: np.ndarray) -> Tensor:
        """The solution `s` steps from the newest state."""
        return (
            self.table.new_tensor(_newton_basis(s, self.order))
            @ self.table[: self.order + 1, : len(self.states[0])]
        )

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
