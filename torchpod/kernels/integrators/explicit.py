"""The adaptive explicit integrator, and the exact adjoint of its steps.

Several members advance side by side so that they share each pass over the system's matrices. Each has its own
time, step and error, and a lane takes the next member as soon as its own is done.
"""

import math
from typing import Any

import numpy as np

from ..caching import inner
from ..pointers import call, doubles, shift
from ..products import LANES, add_scaled, clear, copy, dot, multiply
from . import interface as at
from .dop853 import (
    ADJOINT,
    END,
    NODES,
    STAGES,
    TERMS,
    compute_stages,
    dense_weights,
    fastest_rate,
    hardly_moves,
    step_error,
    stiffness,
    write_outputs,
)
from .interface import allocate, note_step, outputs_until, release, row_of, system_at, trouble, with_room
from .outcomes import DONE, STIFF, UNDEFINED

# A lane's numbers, as offsets from its place in `clock`. `compute_stages` uses the first three rows.
_T, _H, _ERROR, _SUSPICION, _CLOCK = 0, LANES, 3 * LANES, 4 * LANES, 5 * LANES


@inner
def _limit(
    address: int,
    work: Any,
    own: Any,
    y: Any,
    k: Any,
    direction: Any,
    scratch: Any,
    elapsed: float,
    rounds: int,
    atol: float,
) -> float:
    """Shortens the step for the sake of a gradient, and gives the fastest rate.

    The error estimate sees only the motions that the state excites, but a gradient excites them all. So the
    fastest must be followed while it decays, and damped from then on.
    """
    radius = 0.0
    for _ in range(rounds):
        radius = fastest_rate(address, work, own, y, k, direction, scratch, atol)
    own[_H] = min(own[_H], max(min(4.0 / radius, 0.5 / radius + 0.25 * elapsed), 1e-3 * own[_H]))
    return radius


@inner
def _first_step(y: Any, k: Any, n: int, t: float, span: float) -> float:
    speed, length = dot(k, k, n), dot(y, y, n)
    guess = 0.03 * math.sqrt(length / speed) if speed > 0 and length > 0 else 1e-4 * span
    return min(max(guess, 1e-12 * abs(t), 1e-12 * span), 0.1 * span)


@inner
def _judge(
    members: Any,
    clock: Any,
    y: Any,
    k: Any,
    scratch: Any,
    size: int,
    n: int,
    times: Any,
    report: Any,
    settings: Any,
) -> bool:
    """Estimates each lane's error, and says whether an accepted step has an output within it."""
    dense = False
    for lane in range(len(members)):
        if members[lane] >= 0:
            own, written = shift(clock, lane), int(report[members[lane], at.WRITTEN])
            state, slope = shift(y, lane * STAGES * n), shift(k, lane * STAGES * n)
            own[_ERROR] = step_error(
                state, slope, scratch, own[_H], size, n, settings[at.RTOL], settings[at.ATOL]
            )
            reaches = own[_H] == times[-1] - own[_T] or times[written] <= own[_T] + own[_H]
            dense |= own[_ERROR] <= 1.0 and written < len(times) - 1 and reaches
    return dense


def forward(
    address: int, queue: Any, times: Any, p: Any, report: Any, settings: Any, starts: Any, out: Any
) -> Any:
    system = system_at(address)
    size, n, gap = system.size, system.padded, STAGES * system.padded
    lanes = LANES if len(queue) >= LANES - 1 else 1
    block, base = allocate(lanes * (system.work + 2 * gap + n) + gap + _CLOCK)
    y = doubles(base)
    k, scratch, directions = shift(y, lanes * gap), shift(y, 2 * lanes * gap), shift(y, (2 * lanes + 1) * gap)
    works = shift(directions, lanes * n)
    clock = shift(works, lanes * system.work)
    members = np.full(lanes, -1)
    tape, rows, taken = np.empty((0, at.HEAD + size)), 0, 0
    end, span, atol = times[-1], times[-1] - times[0], settings[at.ATOL]
    while True:
        busy = False
        for lane in range(lanes):
            own, state, slope = shift(clock, lane), shift(y, lane * gap), shift(k, lane * gap)
            work, direction = shift(works, lane * system.work), shift(directions, lane * n)
            while members[lane] < 0 and taken < len(queue):
                member, taken = queue[taken], taken + 1
                clear(state, n)
                clear(direction, n)
                copy(state, row_of(starts, member), size)
                own[_T], own[_SUSPICION] = times[0], 0.0
                call(system.begin, (address, work, times[0], row_of(p, member)))
                call(system.rate, (address, work, 1, own, state, slope, gap))
                if not dot(slope, slope, size) < math.inf:
                    report[member, at.OUTCOME] = UNDEFINED
                    continue
                members[lane] = member
                own[_H] = min(_first_step(state, slope, n, times[0], span), settings[at.MAX_STEP])
                if settings[at.RECORD]:
                    _limit(address, work, own, state, slope, direction, scratch, 0.0, 6, atol)
            busy |= members[lane] >= 0
            if own[_T] + 1.01 * own[_H] >= end:
                own[_H] = end - own[_T]
        if not busy:
            release(block)
            return tape
        compute_stages(address, works, members, clock, y, k, 1, END + 1)
        dense = _judge(members, clock, y, k, scratch, size, n, times, report, settings)
        if dense:
            compute_stages(address, works, members, clock, y, k, END + 1, STAGES)
        for lane in range(lanes):
            if members[lane] < 0:
                continue
            own, state, slope = shift(clock, lane), shift(y, lane * gap), shift(k, lane * gap)
            line, h, extra = row_of(report, members[lane]), own[_H], shift(slope, (STAGES - 1) * n)
            error = math.inf if dense and not dot(extra, extra, n) < math.inf else own[_ERROR]
            line[at.EVALUATIONS] += STAGES - 1 if dense else END
            line[at.STEPS if error <= 1.0 else at.REJECTED] += 1
            own[_H] = min(
                h * min(6.0, max(0.2, 0.85 / math.sqrt(math.sqrt(math.sqrt(error))))), settings[at.MAX_STEP]
            )
            if error <= 1.0:
                arrival = end if h == end - own[_T] else own[_T] + h
                after = outputs_until(times, int(line[at.WRITTEN]), arrival)
                target = at.state_of(out, 0, members[lane])
                write_outputs(
                    target, out.shape[1] * size, times, line, after, h, state, slope, scratch, size, n
                )
                if settings[at.RECORD]:
                    tape = with_room(tape, rows)
                    note_step(row_of(tape, rows), line, rows, h, after)
                    copy(shift(row_of(tape, rows), at.HEAD), state, size)
                    rows += 1
                slow = settings[at.DETECT] and end - arrival > 200 * h and hardly_moves(state, n, atol)
                radius = stiffness(state, slope, n) if slow else 0.0
                copy(state, shift(state, END * n), n)
                copy(slope, shift(slope, END * n), n)
                own[_T], line[at.TIME], line[at.WRITTEN] = arrival, arrival, after
                if settings[at.RECORD]:
                    work, direction = shift(works, lane * system.work), shift(directions, lane * n)
                    radius = _limit(
                        address, work, own, state, slope, direction, scratch, arrival - times[0], 1, atol
                    )
                # Stiff: for step after step, the fastest motion sets the pace although the solution is slow.
                own[_SUSPICION] = max(0.0, own[_SUSPICION] + (1 if slow and h * radius > 1.4 else -1))
            outcome = STIFF if own[_SUSPICION] > 20 else trouble(line, own[_H], span, dot(state, state, n))
            if own[_T] >= end or outcome != DONE:
                line[at.OUTCOME] = DONE if own[_T] >= end else outcome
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
    size, n, gap = system.size, system.padded, STAGES * system.padded
    block, base = allocate(system.work + 4 * gap + 3 * LANES)
    y = doubles(base)
    k, y_bar = shift(y, gap), shift(y, 2 * gap)
    terms_bar = shift(y_bar, gap)  # directly after y_bar, so that one product takes both
    k_bar, weights, work = shift(terms_bar, TERMS * n), shift(terms_bar, (TERMS + 1) * n), shift(y, 4 * gap)
    clock = shift(work, system.work)
    lane = np.zeros(1, np.int64)
    for member in queue:
        total, row = row_of(starts_bar, member), int(report[member, at.LAST_ROW])
        call(system.begin, (address, work, times[0], row_of(p, member)))
        while row >= 0:
            entry = row_of(tape, row)
            t, h, first, after = entry[at.START], entry[at.LENGTH], int(entry[at.FIRST]), int(entry[at.AFTER])
            stages = STAGES if first < min(after, len(times) - 1) else END
            clock[_T], clock[_H] = t, h
            copy(y, shift(entry, at.HEAD), size)
            compute_stages(address, work, lane, clock, y, k, 0, stages)
            clear(y_bar, gap + TERMS * n)
            copy(terms_bar, total, size)
            for i in range(first, after):
                given = at.state_of(out_bar, i, member)
                dense_weights(weights, 1.0 if i == len(times) - 1 else (times[i] - t) / h)
                add_scaled(total, 1.0, given, size)
                for j in range(TERMS):
                    add_scaled(shift(terms_bar, j * n), weights[j], given, size)
            for s in range(stages - 1, -1, -1):
                later = shift(y_bar, (s + 1) * n)
                multiply(k_bar, h, shift(row_of(ADJOINT, s), s + 1), later, STAGES + TERMS - s - 1, n)
                state, result = shift(y, s * n), shift(y_bar, s * n)
                call(
                    system.pull,
                    (address, work, t + NODES[s] * h, state, 1, k_bar, result, row_of(p_bar, member), 1),
                )
                add_scaled(total, 1.0, result, size)
            row = int(entry[at.PREVIOUS])
    release(block)
