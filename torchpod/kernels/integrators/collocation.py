"""One step of Radau IIA: Newton's method for its stages `z`, and its error estimate."""

import math

import numpy as np

from ..caching import inner
from ..pointers import Pointer, call, shift
from ..products import add_product, add_scaled, multiply
from . import interface as at
from .control import newton_has_converged
from .dense_algebra import solve_shifted
from .interface import row_of, system_at
from .members import scaled_square
from .tableaus import CHECK_SLOPES, CHECK_VALUES, CHECKS, DENSE, INVERSE, JOIN, NODES, SPLIT, STAGES

# The three systems in real arithmetic: real and imaginary parts alternate, and the first has no imaginary one.
_SPLIT = np.stack([SPLIT.real, SPLIT.imag], axis=1).reshape(6, STAGES)
_JOIN = np.stack([JOIN.real, -JOIN.imag], axis=2).reshape(STAGES, 6)


@inner
def dense_weights(weights: Pointer, theta: float) -> None:
    """y(t + theta h) = y + weights @ stages."""
    for j in range(STAGES):
        value = 0.0
        for power in range(STAGES - 1, -1, -1):
            value = (value + DENSE[power, j]) * theta
        weights[j] = value


@inner
def dense_slopes(weights: Pointer, theta: float) -> None:
    """The derivatives of `dense_weights` in theta."""
    for j in range(STAGES):
        value = 0.0
        for power in range(STAGES - 1, -1, -1):
            value = value * theta + (power + 1) * DENSE[power, j]
        weights[j] = value


@inner
def step_cost(address: int) -> float:
    """Roughly, in multiply-adds: Newton's iterations, a Jacobian, the inverses, and the overhead."""
    system = system_at(address)
    return (4 * STAGES + system.size) * system.cost + 12 * system.size**3 + 5e4


@inner
def fill_jacobian(
    address: int, work: Pointer, t: float, y: Pointer, identity: Pointer, jacobian: Pointer
) -> None:
    system = system_at(address)
    call(system.pull, (address, work, t, y, system.size, identity, jacobian, jacobian, at.JACOBIAN))


@inner
def _fill_defect(
    address: int,
    work: Pointer,
    out: Pointer,
    t: float,
    state: Pointer,
    h: float,
    slope: Pointer,
    z: Pointer,
    now: Pointer,
) -> None:
    """f(t, state) less the collocation polynomial's slope, whose weights are `slope`."""
    system = system_at(address)
    now[0] = t
    call(system.rate, (address, work, 1, now, state, out, system.padded))
    add_product(out, out, -1.0 / h, slope, z, STAGES, system.padded)


@inner
def collocate(
    address: int,
    work: Pointer,
    t: float,
    h: float,
    y: Pointer,
    z: Pointer,
    inverses: Pointer,
    scratch: Pointer,
    line: Pointer,
    rtol: float,
    atol: float,
) -> int:
    """Simplified Newton iterations on the stages `z`. Gives their number, or 0 if they do not converge."""
    system = system_at(address)
    size, n = system.size, system.padded
    state, now, defect = scratch, shift(scratch, n), shift(scratch, 2 * n)
    parts, solved = shift(defect, STAGES * n), shift(defect, (STAGES + 6) * n)
    before = math.inf
    for iteration in range(1, 11):
        for s in range(STAGES):
            for i in range(n):
                state[i] = y[i] + z[s * n + i]
            _fill_defect(
                address, work, shift(defect, s * n), t + NODES[s] * h, state, h, row_of(INVERSE, s), z, now
            )
        line[at.EVALUATIONS] += STAGES
        for j in range(6):
            multiply(shift(parts, j * n), 1.0, row_of(_SPLIT, j), defect, STAGES, n)
        for j in range(3):
            solve_shifted(shift(solved, 2 * j * n), shift(parts, 2 * j * n), inverses, j, size, n)
        total = 0.0
        for s in range(STAGES):
            multiply(defect, 1.0, row_of(_JOIN, s), solved, 6, n)
            add_scaled(shift(z, s * n), 1.0, defect, n)
            total += scaled_square(defect, y, state, size, rtol, atol)
        change = math.sqrt(total / STAGES)
        if newton_has_converged(change, before):
            return iteration
        if not change < 0.9 * before:
            return 0
        before = change
    return 0


@inner
def step_error(
    address: int,
    work: Pointer,
    t: float,
    h: float,
    y: Pointer,
    z: Pointer,
    inverse: Pointer,
    scratch: Pointer,
    rtol: float,
    atol: float,
) -> float:
    system = system_at(address)
    size, n = system.size, system.padded
    state, now, defect, error = scratch, shift(scratch, n), shift(scratch, 2 * n), shift(scratch, 3 * n)
    worst = 0.0
    for check in range(len(CHECKS)):
        add_product(state, y, 1.0, row_of(CHECK_VALUES, check), z, STAGES, n)
        _fill_defect(
            address, work, defect, t + CHECKS[check] * h, state, h, row_of(CHECK_SLOPES, check), z, now
        )
        solve_shifted(error, defect, inverse, 0, size, n)
        for i in range(n):
            state[i] = y[i] + z[(STAGES - 1) * n + i]
        square = scaled_square(error, y, state, size, rtol, atol)
        worst = max(worst, square) if square < math.inf else math.inf
    return math.sqrt(worst)
