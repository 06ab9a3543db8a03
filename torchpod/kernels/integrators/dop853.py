"""One step of Dormand and Prince's method of order 8, with its error estimate and dense output.

`y` and `k` hold a member's states and slopes, one row for each stage.
"""

import math
from typing import Any

import numpy as np
from scipy.integrate import DOP853

from ..caching import inner
from ..pointers import call, shift
from ..products import LANES, add_product, add_scaled, copy, dot, multiply
from . import interface as at
from .interface import row_of, scaled_square, system_at

# Stages 0 to 11 make the step, 12 is the slope at its end, and 13 to 15 serve the dense output alone.
END, STAGES, TERMS = 12, 16, 7
_A = np.zeros((STAGES, STAGES))
_A[:END, :END], _A[END, :END], _A[END + 1 :] = DOP853.A, DOP853.B, DOP853.A_EXTRA
NODES = np.concatenate([DOP853.C, [1.0], DOP853.C_EXTRA])
_ERRORS = np.stack([DOP853.E5[:END], DOP853.E3[:END]])
_UNIT = np.eye(STAGES)
_DENSE = np.vstack([_A[END], _UNIT[0] - _A[END], 2 * _A[END] - _UNIT[0] - _UNIT[END], DOP853.D])
ADJOINT = np.ascontiguousarray(np.vstack([_A, _DENSE]).T)


@inner
def dense_weights(weights: Any, theta: float) -> None:
    """y(t + theta h) = y + weights @ (h _DENSE @ slopes)."""
    value = 1.0
    for i in range(TERMS):
        value *= 1.0 - theta if i % 2 else theta
        weights[i] = value


@inner
def compute_stages(
    address: int, work: Any, members: Any, clock: Any, y: Any, k: Any, first: int, last: int
) -> None:
    """Computes some stages in every busy lane. `clock` holds the lanes' t, then h, then scratch."""
    system = system_at(address)
    n, gap = system.padded, STAGES * system.padded
    busy = 0
    for lane in range(len(members)):
        busy += members[lane] >= 0
    for s in range(first, last):
        for lane in range(len(members)):
            if members[lane] >= 0:
                t, h, state = clock[lane], clock[LANES + lane], shift(y, lane * gap)
                add_product(shift(state, s * n), state, h, row_of(_A, s), shift(k, lane * gap), s, n)
                clock[2 * LANES + lane] = t + NODES[s] * h
                if busy < LANES - 1:
                    own, now = shift(work, lane * system.work), shift(clock, 2 * LANES + lane)
                    call(
                        system.rate,
                        (address, own, 1, now, shift(state, s * n), shift(k, lane * gap + s * n), gap),
                    )
        if busy >= LANES - 1:
            call(
                system.rate,
                (address, work, LANES, shift(clock, 2 * LANES), shift(y, s * n), shift(k, s * n), gap),
            )


@inner
def step_error(y: Any, k: Any, scratch: Any, h: float, size: int, n: int, rtol: float, atol: float) -> float:
    """The estimates of orders 5 and 3, blended to behave like one of order 8."""
    multiply(scratch, h, row_of(_ERRORS, 0), k, END, n)
    fifth = scaled_square(scratch, y, shift(y, END * n), size, rtol, atol)
    multiply(scratch, h, row_of(_ERRORS, 1), k, END, n)
    third = scaled_square(scratch, y, shift(y, END * n), size, rtol, atol)
    slope = shift(k, END * n)
    error = 0.0 if fifth == 0.0 else fifth / math.sqrt(fifth + 0.01 * third)
    return error if error + third + dot(slope, slope, n) < math.inf else math.inf


@inner
def stiffness(y: Any, k: Any, n: int) -> float:
    """The rate of the motion that dominates the step's error. Stages 11 and 12 are at the same time."""
    slopes = states = 0.0
    for i in range(n):
        slopes += (k[END * n + i] - k[(END - 1) * n + i]) ** 2
        states += (y[END * n + i] - y[(END - 1) * n + i]) ** 2
    return math.sqrt(slopes / states) if states > 0 else 0.0


@inner
def hardly_moves(y: Any, n: int, atol: float) -> bool:
    move = 0.0
    for i in range(n):
        move += (y[END * n + i] - y[i]) ** 2
    return move < 1e-4 * dot(y, y, n) + (1e3 * atol) ** 2


@inner
def fastest_rate(
    address: int, work: Any, now: Any, y: Any, k: Any, direction: Any, scratch: Any, atol: float
) -> float:
    """One power iteration on differences of f, for the Jacobian's spectral radius. It turns `direction`."""
    system = system_at(address)
    size, n = system.size, system.padded
    if not 0 < dot(direction, direction, size) < math.inf:
        for i in range(size):
            direction[i] = math.sin(1.0 + i * i)
    reach = 1e-7 * math.sqrt(dot(y, y, size)) + 0.01 * atol
    add_product(
        scratch, y, reach / math.sqrt(dot(direction, direction, size)), row_of(_UNIT, 0), direction, 1, n
    )
    call(system.rate, (address, work, 1, now, scratch, direction, n))
    add_scaled(direction, -1.0, k, size)
    radius = math.sqrt(dot(direction, direction, size)) / reach
    return radius if radius < math.inf else 0.0


@inner
def write_outputs(
    out: Any,
    gap: int,
    times: Any,
    line: Any,
    after: int,
    h: float,
    y: Any,
    k: Any,
    scratch: Any,
    size: int,
    n: int,
) -> None:
    """The outputs within an accepted step."""
    first, terms, weights = int(line[at.WRITTEN]), shift(scratch, n), shift(scratch, (TERMS + 1) * n)
    if first == len(times) - 1 == after - 1:
        copy(shift(out, first * gap), shift(y, END * n), size)
    elif first < after:
        for i in range(TERMS):
            multiply(shift(terms, i * n), h, row_of(_DENSE, i), k, STAGES, n)
        for i in range(first, after):
            dense_weights(weights, (times[i] - line[at.TIME]) / h)
            add_product(scratch, y, 1.0, weights, terms, TERMS, n)
            copy(shift(out, i * gap), scratch, size)
