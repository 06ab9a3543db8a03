"""The exact adjoint and tangent of the explicit steps. A step is computed again, unless its stages were kept."""

import numpy as np

from ..caching import inner
from ..interrupts import interrupted
from ..pointers import Floats, Integers, Pointer, address_of, call, doubles, shift
from ..products import LANES, add_product, add_row, add_scaled, clear, copy, multiply
from . import interface as at
from .interface import allocate, own_row, release, row_of, state_of, system_at
from .pairs import ADJOINT, END, MOST_STAGES, NODES, ROW, STAGES, TABLEAU, TERMS
from .runge_kutta import compute_stages, dense_weights, kept_stages, stage_size, step_cost, write_outputs
from .tape import (
    AFTER,
    ARRIVAL,
    FIRST,
    HEAD,
    HIGH,
    JUMP,
    LENGTH,
    LOW,
    NEXT,
    PREVIOUS,
    START,
    cross_jump,
    end_adjoint,
    enter,
    is_silent,
    outputs_at_start,
    rewind,
)


@inner
def _stages_of(pair: Pointer, entry: Pointer, times: Pointer) -> int:
    """How many the step has used."""
    first = int(entry[FIRST])
    return int(pair[STAGES if first < entry[AFTER] and times[first] < entry[ARRIVAL] else END])


@inner
def _shares_slope(pair: Pointer, before: Pointer, entry: Pointer, times: Pointer) -> bool:
    """Whether the outputs of the step `before` need the slope at its end, and this step begins with the same."""
    same_data = before[LOW] == entry[LOW] and before[HIGH] == entry[HIGH] and entry[JUMP] < 0
    return same_data and _stages_of(pair, before, times) > pair[END]


@inner
def _replay(
    address: int,
    pair: Pointer,
    work: Pointer,
    lane: Integers,
    entry: Pointer,
    stages: int,
    y: Pointer,
    k: Pointer,
) -> Pointer:
    """Computes the stages of a recorded step from `y`, and gives them. They and a clock follow the work space."""
    clock = shift(work, system_at(address).work)
    clock[0], clock[LANES] = entry[START], entry[LENGTH]
    compute_stages(address, pair, work, lane, clock, y, k, 0, stages, address_of(shift(clock, 4 * LANES)))
    return shift(clock, 4 * LANES)


def adjoint(
    address: int,
    queue: Integers,
    times: Floats,
    report: Floats,
    watch: Integers,
    options: Floats,
    tape: Floats,
    out_bar: Floats,
    starts_bar: Floats,
    p_bar: Floats,
    stops_bar: Floats,
) -> None:
    system = system_at(address)
    size, n, gap = system.size, system.padded, MOST_STAGES * system.padded
    pair = shift(doubles(options.ctypes.data), at.PAIR)
    last = int(pair[END])
    block, base = allocate(system.work + 4 * gap + 4 * LANES + MOST_STAGES * stage_size(address))
    y = doubles(base)
    k, y_bar = shift(y, gap), shift(y, 2 * gap)
    count, terms = int(pair[STAGES]), int(pair[TERMS])
    terms_bar = shift(y_bar, count * n)  # directly after y_bar, so that one product takes both
    k_bar, weights, work = shift(y_bar, ROW * n), shift(y_bar, (ROW + 2) * n), shift(y, 4 * gap)
    carried = shift(k_bar, n)  # the adjoint of a step's first slope, if that is the last of the step before
    lane, steps = np.zeros(1, np.int64), 1
    for member in queue:
        total, line, outputs = row_of(starts_bar, member), row_of(report, member), own_row(times, member)
        rewind(address, work, member, line, tape)
        row, carries = int(line[at.LAST_ROW]), False
        while row >= 0 and not interrupted(watch, steps, 3 * step_cost(address)):
            entry, kept = row_of(tape, row), kept_stages(address, pair, row)
            t, h, row, steps = entry[START], entry[LENGTH], int(entry[PREVIOUS]), steps + 1
            if not carries and is_silent(entry, member, out_bar, total):
                continue
            enter(work, entry)
            copy(y, shift(entry, HEAD), size)
            stages = _stages_of(pair, entry, outputs)
            states = doubles(kept) if kept else _replay(address, pair, work, lane, entry, stages, y, k)
            clear(y_bar, (count + terms) * n)
            copy(terms_bar, total, size)
            for i in range(int(entry[FIRST]), int(entry[AFTER])):
                copy(k_bar, state_of(out_bar, i, member), size)
                dense_weights(weights, 1.0 if outputs[i] == entry[ARRIVAL] else (outputs[i] - t) / h)
                add_scaled(total, 1.0, k_bar, size)
                for j in range(terms):
                    add_row(shift(terms_bar, j * n), weights[j], k_bar, n)
            for s in range(stages - 1, -1, -1):
                later = shift(y_bar, (s + 1) * n)
                multiply(k_bar, h, shift(pair, ADJOINT + s * ROW + s + 1), later, count + terms - s - 1, n)
                if s == last and carries:
                    add_row(k_bar, 1.0, carried, n)
                if s == 0:
                    carries = row >= 0 and _shares_slope(pair, row_of(tape, row), entry, outputs)
                    if carries:
                        copy(carried, k_bar, n)
                        break
                state, mode = shift(states, s * stage_size(address)), at.REMEMBERED
                result, own_bar = shift(y_bar, s * n), row_of(p_bar, member)
                if kept and s == 0:  # the solve had its slope from the step before
                    state, mode = y, at.ADJOINT
                else:
                    copy(shift(work, system.memo), shift(state, n), system.memo_size)
                call(
                    system.pull,
                    (address, work, t + pair[NODES + s] * h, state, 1, k_bar, result, own_bar, mode),
                )
                add_scaled(total, 1.0, result, size)
            cross_jump(address, work, tape, entry, y, total, stops_bar, member, k, True)
        end_adjoint(address, work, times, member, out_bar, total, p_bar)
    release(block)


def tangent(
    address: int,
    queue: Integers,
    times: Floats,
    report: Floats,
    watch: Integers,
    options: Floats,
    tape: Floats,
    out_dot: Floats,
    starts_dot: Floats,
    p_dot: Floats,
    stops_dot: Floats,
) -> None:
    system = system_at(address)
    size, n, gap = system.size, system.padded, MOST_STAGES * system.padded
    pair = shift(doubles(options.ctypes.data), at.PAIR)
    last = int(pair[END])
    block, base = allocate(system.work + 5 * gap + 4 * LANES + MOST_STAGES * stage_size(address))
    y = doubles(base)
    k, y_dot, k_dot, scratch = shift(y, gap), shift(y, 2 * gap), shift(y, 3 * gap), shift(y, 4 * gap)
    work, lane, steps = shift(y, 5 * gap), np.zeros(1, np.int64), 1
    for member in queue:
        line, outputs, own_dot = row_of(report, member), own_row(times, member), row_of(p_dot, member)
        rewind(address, work, member, line, tape)
        clear(y_dot, n)
        copy(y_dot, row_of(starts_dot, member), size)
        for i in range(outputs_at_start(times, member)):
            copy(state_of(out_dot, i, member), y_dot, size)
        row = int(line[at.FIRST_ROW])
        while row >= 0 and not interrupted(watch, steps, 3 * step_cost(address)):
            entry = row_of(tape, row)
            t, h, row, steps = entry[START], entry[LENGTH], int(entry[NEXT]), steps + 1
            enter(work, entry)
            copy(y, shift(entry, HEAD), size)
            stages = _stages_of(pair, entry, outputs)
            states = _replay(address, pair, work, lane, entry, stages, y, k)
            cross_jump(address, work, tape, entry, y, y_dot, stops_dot, member, scratch, False)
            for s in range(max(stages, last + 1)):
                state = shift(states, s * stage_size(address))
                moved, slope = shift(y_dot, s * n), shift(k_dot, s * n)
                add_product(moved, y_dot, h, shift(pair, TABLEAU + s * ROW), k_dot, s, n)
                if s < stages:
                    call(system.push, (address, work, t + pair[NODES + s] * h, state, moved, own_dot, slope))
            step, target = (
                (t, h, entry[ARRIVAL], int(entry[FIRST]), int(entry[AFTER])),
                state_of(out_dot, 0, member),
            )
            write_outputs(
                pair, target, out_dot.shape[1] * size, outputs, step, y_dot, k_dot, scratch, size, n
            )
            copy(y_dot, shift(y_dot, last * n), n)
    release(block)
