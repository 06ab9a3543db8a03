"""The adaptive implicit integrator, and the exact adjoint of its steps. `radau.py` is the plain twin."""

import math
from typing import Any

import numpy as np

from ..pointers import call, doubles, shift
from ..products import add_product, add_scaled, clear, copy, dot, multiply
from . import interface as at
from .collocation import collocate, dense_weights, fill_defect, fill_jacobian, step_error
from .dense_algebra import eliminate, invert_shifted
from .interface import allocate, note_step, outputs_until, release, row_of, system_at, trouble, with_room
from .outcomes import DONE, UNDEFINED
from .tableaus import CHECKS, INVERSE, NODES, SHIFTS, STAGES

_SHIFTS = np.column_stack([SHIFTS.real, SHIFTS.imag])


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
        fill_defect(address, work, value, t, y, 1.0, weights, z, scratch)
        line[at.OUTCOME] = DONE if dot(value, value, n) < math.inf else UNDEFINED
        fill_jacobian(address, work, t, y, identity, jacobian)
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
                dense_weights(weights, 1.0 + NODES[s] * h / old_h)
                weights[STAGES - 1] -= 1.0
                multiply(shift(z, s * n), 1.0, weights, old, STAGES, n)
            iterations = collocate(address, work, t, h, y, z, inverses, scratch, line, rtol, atol)
            error = (
                step_error(address, work, t, h, y, z, inverses, scratch, rtol, atol)
                if iterations
                else math.inf
            )
            line[at.EVALUATIONS] += len(CHECKS) if iterations else 0
            line[at.STEPS if error <= 1.0 else at.REJECTED] += 1
            if error <= 1.0:
                arrival = end if last else t + h
                after = outputs_until(times, int(line[at.WRITTEN]), arrival)
                for i in range(int(line[at.WRITTEN]), after):
                    dense_weights(weights, (times[i] - t) / h)
                    add_product(value, y, 1.0, weights, z, STAGES, n)
                    copy(at.state_of(out, i, member), value, size)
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
                fill_jacobian(address, work, t, y, identity, jacobian)
                fresh, factored = True, math.nan
            ratio = min(6.0, max(0.2, 0.85 * error ** (-1 / 6))) if error < math.inf else 0.4
            if not (error <= 1.0 and 0.9 < ratio < 1.5 and factored == h):
                h = min(h * ratio, settings[at.MAX_STEP])
            if (
                settings[at.RECORD] and t > times[0]
            ):  # a gradient excites fast motions, which must be followed
                h = min(h, t - times[0])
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
                fill_jacobian(address, work, t + NODES[s] * h, shift(states, s * n), identity, jacobian)
                for i in range(size):
                    equation = shift(matrix, (s * size + i) * width)
                    for j in range(size):
                        equation[s * size + j] = -jacobian[j * n + i]
                    for other in range(STAGES):
                        equation[other * size + i] += INVERSE[other, s] / h
                    equation[unknowns] = total[i] if s == STAGES - 1 else 0.0
            for output in range(int(entry[at.FIRST]), int(entry[at.AFTER])):
                given = at.state_of(out_bar, output, member)
                dense_weights(weights, (times[output] - t) / h)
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
