"""Radau IIA with the exact Jacobian, and the exact adjoint of its steps. `radau.py` is the plain twin."""

import math
from typing import Any

import numpy as np

from ...jit.caching import inner
from ...jit.pointers import call, doubles, shift
from ...jit.products import add_product, add_scaled, clear, copy, dot, multiply
from ..outcomes import DONE, UNDEFINED
from ..tableaus import CHECK_SLOPES, CHECK_VALUES, CHECKS, DENSE, INVERSE, JOIN, NODES, SHIFTS, SPLIT, STAGES
from . import interface as at
from .dense_algebra import eliminate, invert_shifted
from .interface import (
    allocate,
    note_step,
    outputs_until,
    release,
    row_of,
    scaled_square,
    system_at,
    trouble,
    with_room,
)

# The three systems in real arithmetic: real and imaginary parts alternate, and the first has no imaginary one.
_SPLIT = np.stack([SPLIT.real, SPLIT.imag], axis=1).reshape(6, STAGES)
_JOIN = np.stack([JOIN.real, -JOIN.imag], axis=2).reshape(STAGES, 6)
_SHIFTS = np.column_stack([SHIFTS.real, SHIFTS.imag])


@inner
def _weights(weights: Any, theta: float) -> None:
    """y(t + theta h) = y + weights @ stages."""
    for j in range(STAGES):
        value = 0.0
        for power in range(STAGES - 1, -1, -1):
            value = (value + DENSE[power, j]) * theta
        weights[j] = value


@inner
def _jacobian(address: int, work: Any, t: float, y: Any, identity: Any, jacobian: Any) -> None:
    system = system_at(address)
    call(system.pull, (address, work, t, y, system.size, identity, jacobian, jacobian, 0))


@inner
def _defect(
    address: int, work: Any, out: Any, t: float, state: Any, h: float, slope: Any, z: Any, now: Any
) -> None:
    """f(t, state) less the collocation polynomial's slope, whose weights are `slope`."""
    system = system_at(address)
    now[0] = t
    call(system.rate, (address, work, 1, now, state, out, system.padded))
    add_product(out, out, -1.0 / h, slope, z, STAGES, system.padded)


@inner
def _collocate(
    address: int,
    work: Any,
    t: float,
    h: float,
    y: Any,
    z: Any,
    inverses: Any,
    scratch: Any,
    line: Any,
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
            _defect(
                address, work, shift(defect, s * n), t + NODES[s] * h, state, h, row_of(INVERSE, s), z, now
            )
        line[at.EVALUATIONS] += STAGES
        for j in range(6):
            multiply(shift(parts, j * n), 1.0, row_of(_SPLIT, j), defect, STAGES, n)
        multiply(solved, 1.0, parts, inverses, size, n)
        for j in (2, 4):
            real, imaginary = shift(inverses, j * size * n), shift(inverses, (j + 1) * size * n)
            a, b, p, q = (
                shift(parts, j * n),
                shift(parts, (j + 1) * n),
                shift(solved, j * n),
                shift(solved, (j + 1) * n),
            )
            multiply(p, 1.0, a, real, size, n)
            add_product(p, p, -1.0, b, imaginary, size, n)
            multiply(q, 1.0, a, imaginary, size, n)
            add_product(q, q, 1.0, b, real, size, n)
        total = 0.0
        for s in range(STAGES):
            multiply(defect, 1.0, row_of(_JOIN, s), solved, 6, n)
            add_scaled(shift(z, s * n), 1.0, defect, n)
            total += scaled_square(defect, y, state, size, rtol, atol)
        change = math.sqrt(total / STAGES)
        if change < 0.003 or (
            iteration > 1 and change < before and change * change < 0.03 * (before - change)
        ):
            return iteration
        if not change < 0.9 * before:
            return 10 if change < 0.1 else 0  # small updates that stall are rounding
        before = change
    return 0


@inner
def _estimate(
    address: int,
    work: Any,
    t: float,
    h: float,
    y: Any,
    z: Any,
    inverse: Any,
    scratch: Any,
    rtol: float,
    atol: float,
) -> float:
    system = system_at(address)
    size, n = system.size, system.padded
    state, now, defect, error = scratch, shift(scratch, n), shift(scratch, 2 * n), shift(scratch, 3 * n)
    worst = 0.0
    for check in range(len(CHECKS)):
        add_product(state, y, 1.0, row_of(CHECK_VALUES, check), z, STAGES, n)
        _defect(address, work, defect, t + CHECKS[check] * h, state, h, row_of(CHECK_SLOPES, check), z, now)
        multiply(error, 1.0, defect, inverse, size, n)
        for i in range(n):
            state[i] = y[i] + z[(STAGES - 1) * n + i]
        square = scaled_square(error, y, state, size, rtol, atol)
        worst = max(worst, square) if square < math.inf else math.inf
    return math.sqrt(worst)


def forward(
    address: int, queue: Any, times: Any, p: Any, report: Any, settings: Any, starts: Any, out: Any
) -> Any:
    system = system_at(address)
    size, n, square = system.size, system.padded, system.size * system.padded
    block, base = allocate(system.work + 10 * square + 33 * n)
    y = doubles(base)
    z, old, weights, value, scratch = (
        shift(y, n),
        shift(y, 6 * n),
        shift(y, 11 * n),
        shift(y, 12 * n),
        shift(y, 13 * n),
    )
    identity = shift(y, 33 * n)
    jacobian, inverses, work = (
        shift(identity, square),
        shift(identity, 2 * square),
        shift(identity, 10 * square),
    )
    for i in range(size):
        identity[i * n + i] = 1.0
    tape, rows = np.empty((0, at.HEAD + (STAGES + 1) * n)), 0
    end, span, rtol, atol = times[-1], times[-1] - times[0], settings[at.RTOL], settings[at.ATOL]
    for member in queue:
        line, t = row_of(report, member), times[0]
        h = min(max(1e-6 * span, 1e-13 * abs(t)), settings[at.MAX_STEP])
        clear(y, 33 * n)
        copy(y, row_of(starts, member), size)
        call(system.begin, (address, work, t, row_of(p, member)))
        _defect(address, work, value, t, y, 1.0, weights, z, scratch)
        line[at.OUTCOME] = DONE if dot(value, value, n) < math.inf else UNDEFINED
        _jacobian(address, work, t, y, identity, jacobian)
        fresh, factored, old_h = True, math.nan, math.inf
        while t < end and line[at.OUTCOME] == DONE:
            last = t + 1.01 * h >= end
            h = end - t if last else h
            if h != factored:
                for j in range(3):
                    target, spare = shift(inverses, 2 * j * square), shift(inverses, 6 * square)
                    invert_shifted(target, spare, jacobian, _SHIFTS[j, 0] / h, _SHIFTS[j, 1] / h, size, n)
                factored = h
            for s in range(STAGES):
                _weights(weights, 1.0 + NODES[s] * h / old_h)
                weights[STAGES - 1] -= 1.0
                multiply(shift(z, s * n), 1.0, weights, old, STAGES, n)
            iterations = _collocate(address, work, t, h, y, z, inverses, scratch, line, rtol, atol)
            error = (
                _estimate(address, work, t, h, y, z, inverses, scratch, rtol, atol)
                if iterations
                else math.inf
            )
            line[at.EVALUATIONS] += len(CHECKS) if iterations else 0
            line[at.STEPS if error <= 1.0 else at.REJECTED] += 1
            if error <= 1.0:
                arrival = end if last else t + h
                after = outputs_until(times, int(line[at.WRITTEN]), arrival)
                for i in range(int(line[at.WRITTEN]), after):
                    _weights(weights, (times[i] - t) / h)
                    add_product(value, y, 1.0, weights, z, STAGES, n)
                    copy(shift(doubles(out.ctypes.data), (i * out.shape[1] + member) * size), value, size)
                if settings[at.RECORD]:
                    tape = with_room(tape, rows)
                    note_step(row_of(tape, rows), line, rows, h, after)
                    copy(shift(row_of(tape, rows), at.HEAD), y, (STAGES + 1) * n)  # z follows y
                    rows += 1
                add_scaled(y, 1.0, shift(z, (STAGES - 1) * n), n)
                copy(old, z, STAGES * n)
                t, old_h, fresh = arrival, h, False
                line[at.TIME], line[at.WRITTEN] = t, after
            if not fresh and not 0 < iterations <= 3:
                _jacobian(address, work, t, y, identity, jacobian)
                fresh, factored = True, math.nan
            ratio = min(6.0, max(0.2, 0.85 * error ** (-1 / 6))) if error < math.inf else 0.4
            if not (error <= 1.0 and 0.9 < ratio < 1.5 and factored == h):
                h = min(h * ratio, settings[at.MAX_STEP])
            if t < end:
                line[at.OUTCOME] = trouble(line, h, span, dot(y, y, n))
    release(block)
    return tape


def backward(
    address: int,
    queue: Any,
    times: Any,
    p: Any,
    report: Any,
    tape: Any,
    out_bar: Any,
    starts_bar: Any,
    p_bar: Any,
) -> None:
    """By the implicit function theorem, the slopes' adjoints solve the transposed stage equations."""
    system = system_at(address)
    size, n, square = system.size, system.padded, system.size * system.padded
    unknowns = STAGES * size
    width = (unknowns + 8) // 8 * 8  # the right-hand side is the last column
    block, base = allocate(system.work + 2 * square + 9 * n + unknowns * width)
    states = doubles(base)
    weights, f_bar, y_bar, identity = (
        shift(states, 5 * n),
        shift(states, 6 * n),
        shift(states, 7 * n),
        shift(states, 9 * n),
    )
    jacobian, work = shift(identity, square), shift(identity, 2 * square)
    matrix = shift(work, system.work)
    for i in range(size):
        identity[i * n + i] = 1.0
    for member in queue:
        total, row = row_of(starts_bar, member), int(report[member, at.LAST_ROW])
        call(system.begin, (address, work, times[0], row_of(p, member)))
        while row >= 0:
            entry = row_of(tape, row)
            t, h = entry[at.START], entry[at.LENGTH]
            clear(matrix, unknowns * width)
            for s in range(STAGES):
                for i in range(n):
                    states[s * n + i] = entry[at.HEAD + i] + entry[at.HEAD + (s + 1) * n + i]
                _jacobian(address, work, t + NODES[s] * h, shift(states, s * n), identity, jacobian)
                for i in range(size):
                    equation = shift(matrix, (s * size + i) * width)
                    for j in range(size):
                        equation[s * size + j] = -jacobian[j * n + i]
                    for other in range(STAGES):
                        equation[other * size + i] += INVERSE[other, s] / h
                    equation[unknowns] = total[i] if s == STAGES - 1 else 0.0
            for output in range(int(entry[at.FIRST]), int(entry[at.AFTER])):
                given = shift(doubles(out_bar.ctypes.data), (output * out_bar.shape[1] + member) * size)
                _weights(weights, (times[output] - t) / h)
                add_scaled(total, 1.0, given, size)
                for s in range(STAGES):
                    for i in range(size):
                        matrix[(s * size + i) * width + unknowns] += weights[s] * given[i]
            eliminate(matrix, unknowns, width)
            for s in range(STAGES):
                for i in range(size):
                    f_bar[i] = matrix[(s * size + i) * width + unknowns]
                state = shift(states, s * n)
                call(
                    system.pull,
                    (address, work, t + NODES[s] * h, state, 1, f_bar, y_bar, row_of(p_bar, member), 1),
                )
                add_scaled(total, 1.0, y_bar, size)
            row = int(entry[at.PREVIOUS])
    release(block)
