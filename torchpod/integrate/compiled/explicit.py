"""Dormand and Prince's method of order 8 with dense output, and the exact adjoint of its steps.

Several members advance side by side so that they share each pass over the system's matrices. Each has its own
time, step and error, and a lane takes the next member as soon as its own is done.
"""

import math
from typing import Any

import numpy as np
from scipy.integrate import DOP853

from ...jit.caching import inner
from ...jit.pointers import call, doubles, shift
from ...jit.products import LANES, add_product, add_scaled, clear, copy, dot, multiply
from ..outcomes import DONE, STIFF, UNDEFINED
from . import interface as at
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

# Stages 0 to 11 make the step, 12 is the slope at its end, and 13 to 15 serve the dense output alone.
_END, _STAGES, _TERMS = 12, 16, 7
_A = np.zeros((_STAGES, _STAGES))
_A[:_END, :_END], _A[_END, :_END], _A[_END + 1 :] = DOP853.A, DOP853.B, DOP853.A_EXTRA
_C = np.concatenate([DOP853.C, [1.0], DOP853.C_EXTRA])
_ERRORS = np.stack([DOP853.E5[:_END], DOP853.E3[:_END]])
_UNIT = np.eye(_STAGES)
_DENSE = np.vstack([_A[_END], _UNIT[0] - _A[_END], 2 * _A[_END] - _UNIT[0] - _UNIT[_END], DOP853.D])
_ADJOINT = np.ascontiguousarray(np.vstack([_A, _DENSE]).T)


@inner
def _dense_weights(weights: Any, theta: float) -> None:
    """y(t + theta h) = y + weights @ (h _DENSE @ slopes)."""
    value = 1.0
    for i in range(_TERMS):
        value *= 1.0 - theta if i % 2 else theta
        weights[i] = value


@inner
def _stages(address: int, work: Any, members: Any, clock: Any, y: Any, k: Any, first: int, last: int) -> None:
    """Computes some stages in every busy lane. `clock` holds the lanes' t, then h, then scratch."""
    system = system_at(address)
    n, gap = system.padded, _STAGES * system.padded
    busy = 0
    for lane in range(len(members)):
        busy += members[lane] >= 0
    for s in range(first, last):
        for lane in range(len(members)):
            if members[lane] >= 0:
                t, h, state = clock[lane], clock[LANES + lane], shift(y, lane * gap)
                add_product(shift(state, s * n), state, h, row_of(_A, s), shift(k, lane * gap), s, n)
                clock[2 * LANES + lane] = t + _C[s] * h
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
def _error(y: Any, k: Any, scratch: Any, h: float, size: int, n: int, rtol: float, atol: float) -> float:
    """The estimates of orders 5 and 3, blended to behave like one of order 8."""
    multiply(scratch, h, row_of(_ERRORS, 0), k, _END, n)
    fifth = scaled_square(scratch, y, shift(y, _END * n), size, rtol, atol)
    multiply(scratch, h, row_of(_ERRORS, 1), k, _END, n)
    third = scaled_square(scratch, y, shift(y, _END * n), size, rtol, atol)
    slope = shift(k, _END * n)
    error = 0.0 if fifth == 0.0 else fifth / math.sqrt(fifth + 0.01 * third)
    return error if error + third + dot(slope, slope, n) < math.inf else math.inf


@inner
def _is_held_back(y: Any, k: Any, h: float, n: int) -> bool:
    """Stability limits the step, and the solution hardly moves. Stages 11 and 12 are at the same time."""
    slopes = states = move = size = 0.0
    for i in range(n):
        slopes += (k[_END * n + i] - k[(_END - 1) * n + i]) ** 2
        states += (y[_END * n + i] - y[(_END - 1) * n + i]) ** 2
        move += (y[_END * n + i] - y[i]) ** 2
        size += y[i] ** 2
    return h * h * slopes > 2.0 * states and (
        move < 1e-4 * size or h * h * slopes > 25.0 * states and size < 1e-16
    )


@inner
def _write(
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
    first, terms, weights = int(line[at.WRITTEN]), shift(scratch, n), shift(scratch, (_TERMS + 1) * n)
    if first == len(times) - 1 == after - 1:
        copy(shift(out, first * gap), shift(y, _END * n), size)
    elif first < after:
        for i in range(_TERMS):
            multiply(shift(terms, i * n), h, row_of(_DENSE, i), k, _STAGES, n)
        for i in range(first, after):
            _dense_weights(weights, (times[i] - line[at.TIME]) / h)
            add_product(scratch, y, 1.0, weights, terms, _TERMS, n)
            copy(shift(out, i * gap), scratch, size)


def forward(
    address: int, queue: Any, times: Any, p: Any, report: Any, settings: Any, starts: Any, out: Any
) -> Any:
    system = system_at(address)
    size, n, gap = system.size, system.padded, _STAGES * system.padded
    lanes = LANES if len(queue) >= LANES - 1 else 1
    block, base = allocate(lanes * (system.work + 2 * gap) + gap + 5 * LANES)
    y = doubles(base)
    k, scratch = shift(y, lanes * gap), shift(y, 2 * lanes * gap)
    work = shift(scratch, gap)
    clock = shift(work, lanes * system.work)
    errors, suspicion = shift(clock, 3 * LANES), shift(clock, 4 * LANES)
    members = np.full(lanes, -1)
    tape, rows, taken = np.empty((0, at.HEAD + size)), 0, 0
    end, span = times[-1], times[-1] - times[0]
    while True:
        busy = False
        for lane in range(lanes):
            state, slope = shift(y, lane * gap), shift(k, lane * gap)
            while members[lane] < 0 and taken < len(queue):
                member, own = queue[taken], shift(work, lane * system.work)
                taken += 1
                copy(state, row_of(starts, member), size)
                clock[lane], suspicion[lane], errors[lane] = times[0], 0.0, 0.0
                call(system.begin, (address, own, times[0], row_of(p, member)))
                call(system.rate, (address, own, 1, shift(clock, lane), state, slope, gap))
                speed, length = dot(slope, slope, size), dot(state, state, size)
                guess = 0.03 * math.sqrt(length / speed) if speed > 0 and length > 1e-20 else 1e-4 * span
                clock[LANES + lane] = min(
                    max(guess, 1e-12 * abs(times[0]), 1e-12 * span), 0.1 * span, settings[at.MAX_STEP]
                )
                if speed < math.inf:
                    members[lane] = member
                else:
                    report[member, at.OUTCOME] = UNDEFINED
            if members[lane] >= 0:
                busy = True
                if clock[lane] + 1.01 * clock[LANES + lane] >= end:
                    clock[LANES + lane] = end - clock[lane]
        if not busy:
            release(block)
            return tape
        _stages(address, work, members, clock, y, k, 1, _END + 1)
        dense = False
        for lane in range(lanes):
            if members[lane] >= 0:
                h, written = clock[LANES + lane], int(report[members[lane], at.WRITTEN])
                state, slope = shift(y, lane * gap), shift(k, lane * gap)
                errors[lane] = _error(state, slope, scratch, h, size, n, settings[at.RTOL], settings[at.ATOL])
                reaches = h == end - clock[lane] or times[written] <= clock[lane] + h
                dense |= errors[lane] <= 1.0 and written < len(times) - 1 and reaches
        if dense:
            _stages(address, work, members, clock, y, k, _END + 1, _STAGES)
        for lane in range(lanes):
            if members[lane] < 0:
                continue
            line, state, slope = row_of(report, members[lane]), shift(y, lane * gap), shift(k, lane * gap)
            t, h, error = clock[lane], clock[LANES + lane], errors[lane]
            line[at.EVALUATIONS] += _STAGES - 1 if dense else _END
            if (
                dense
                and not dot(shift(slope, (_STAGES - 1) * n), shift(slope, (_STAGES - 1) * n), n) < math.inf
            ):
                error = math.inf
            if error <= 1.0:
                arrival = end if h == end - t else t + h
                after = outputs_until(times, int(line[at.WRITTEN]), arrival)
                target = shift(doubles(out.ctypes.data), members[lane] * size)
                _write(target, out.shape[1] * size, times, line, after, h, state, slope, scratch, size, n)
                if settings[at.RECORD]:
                    tape = with_room(tape, rows)
                    note_step(row_of(tape, rows), line, rows, h, after)
                    copy(shift(row_of(tape, rows), at.HEAD), state, size)
                    rows += 1
                held = settings[at.DETECT] and end - t > 200 * h and _is_held_back(state, slope, h, n)
                suspicion[lane] = suspicion[lane] + 1 if held else max(0.0, suspicion[lane] - 1)
                copy(state, shift(state, _END * n), n)
                copy(slope, shift(slope, _END * n), n)
                clock[lane] = line[at.TIME] = arrival
                line[at.WRITTEN] = after
            line[at.STEPS if error <= 1.0 else at.REJECTED] += 1
            h *= min(6.0, max(0.2, 0.85 / math.sqrt(math.sqrt(math.sqrt(error)))))
            clock[LANES + lane] = min(h, settings[at.MAX_STEP])
            outcome = STIFF if suspicion[lane] > 20 else trouble(line, h, span, dot(state, state, n))
            if clock[lane] >= end or outcome != DONE:
                line[at.OUTCOME] = DONE if clock[lane] >= end else outcome
                members[lane] = -1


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
    """Each step is recomputed from its recorded start, and then differentiated from its last stage back."""
    system = system_at(address)
    size, n, gap = system.size, system.padded, _STAGES * system.padded
    block, base = allocate(system.work + 4 * gap + 3 * LANES)
    y = doubles(base)
    k, y_bar = shift(y, gap), shift(y, 2 * gap)
    terms_bar = shift(y_bar, gap)  # directly after y_bar, so that one product takes both
    k_bar, weights, work = shift(terms_bar, _TERMS * n), shift(terms_bar, (_TERMS + 1) * n), shift(y, 4 * gap)
    clock = shift(work, system.work)
    lane = np.zeros(1, np.int64)
    for member in queue:
        total, row = row_of(starts_bar, member), int(report[member, at.LAST_ROW])
        call(system.begin, (address, work, times[0], row_of(p, member)))
        while row >= 0:
            entry = row_of(tape, row)
            t, h, first, after = entry[at.START], entry[at.LENGTH], int(entry[at.FIRST]), int(entry[at.AFTER])
            stages = _STAGES if first < min(after, len(times) - 1) else _END
            clock[0], clock[LANES] = t, h
            copy(y, shift(entry, at.HEAD), size)
            _stages(address, work, lane, clock, y, k, 0, stages)
            clear(y_bar, gap + _TERMS * n)
            copy(terms_bar, total, size)
            for i in range(first, after):
                given = shift(doubles(out_bar.ctypes.data), (i * out_bar.shape[1] + member) * size)
                _dense_weights(weights, 1.0 if i == len(times) - 1 else (times[i] - t) / h)
                add_scaled(total, 1.0, given, size)
                for j in range(_TERMS):
                    add_scaled(shift(terms_bar, j * n), weights[j], given, size)
            for s in range(stages - 1, -1, -1):
                later = shift(y_bar, (s + 1) * n)
                multiply(k_bar, h, shift(row_of(_ADJOINT, s), s + 1), later, _STAGES + _TERMS - s - 1, n)
                state, result = shift(y, s * n), shift(y_bar, s * n)
                call(
                    system.pull,
                    (address, work, t + _C[s] * h, state, 1, k_bar, result, row_of(p_bar, member), 1),
                )
                add_scaled(total, 1.0, result, size)
            row = int(entry[at.PREVIOUS])
    release(block)
