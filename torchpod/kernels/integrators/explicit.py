"""The adaptive explicit integrator.

Several members advance side by side so that they share each pass over the system's matrices. Each has its own
time, step and error, and a lane takes the next member as soon as its own is done.
"""

import math

import numpy as np

from ..interrupts import interrupted
from ..pointers import Floats, Integers, call, doubles, shift
from ..products import LANES, clear, copy, dot
from . import control
from . import interface as at
from .interface import COLLAPSED, DONE, STIFF, allocate, own_row, release, row_of, state_of, system_at
from .members import (
    advance,
    begin_member,
    distance,
    first_step,
    norm,
    outcome_of,
    outputs_until,
    recent_step,
    step_for_gradient,
)
from .pairs import END, STAGES
from .runge_kutta import (
    compute_stages,
    fastest_rate,
    kept_stages,
    lane_gap,
    step_cost,
    step_error,
    write_outputs,
    write_slopes,
)
from .tape import HEAD, note_step, with_room

# A lane's numbers, as offsets from its place in `clock`. `compute_stages` uses the first three rows. _WANTED is
# the step that the error allows, and _H that step cut short by a breakpoint. `control.next_step` keeps _IDEAL.
_T, _H, _ERROR, _WANTED, _IDEAL, _ARRIVAL, _CLOCK = (k * LANES for k in (0, 1, 3, 4, 5, 6, 7))


def forward(
    address: int,
    queue: Integers,
    times: Floats,
    report: Floats,
    watch: Integers,
    options: Floats,
    stops: Floats,
    starts: Floats,
    out: Floats,
    slopes: Floats,
) -> Floats:
    system = system_at(address)
    size, n, gap, count = system.size, system.padded, lane_gap(system.padded), times.shape[1]
    lanes = LANES if len(queue) >= LANES - 1 else 1
    block, base = allocate(lanes * (system.work + 2 * gap + 2 * n) + gap + _CLOCK)
    y = doubles(base)
    k, scratch, probes = shift(y, lanes * gap), shift(y, 2 * lanes * gap), shift(y, (2 * lanes + 1) * gap)
    works = shift(probes, 2 * lanes * n)
    clock = shift(works, lanes * system.work)
    members = np.full(lanes, -1)
    tape, rows, taken, rounds = np.empty((0, HEAD + size)), 0, 0, 1
    rules = doubles(options.ctypes.data)
    record, atol, pair = rules[at.RECORD], rules[at.ATOL], shift(rules, at.PAIR)
    last, stages = int(pair[END]), int(pair[STAGES])
    while not interrupted(watch, rounds, lanes * step_cost(address)):
        busy, dense, rounds = False, False, rounds + 1
        for lane in range(lanes):
            own, state, slope = shift(clock, lane), shift(y, lane * gap), shift(k, lane * gap)
            work, probe = shift(works, lane * system.work), shift(probes, 2 * lane * n)
            while members[lane] < 0 and taken < len(queue):
                member, taken = queue[taken], taken + 1
                line = row_of(report, member)
                if begin_member(address, work, member, line, times, stops, starts, out, slopes, state, slope):
                    members[lane], own[_T], own[_IDEAL] = member, 0.0, 0.0
                    end = own_row(times, member)[count - 1]
                    clear(probe, n)
                    iterations = last // 2 if record else 0
                    radius = fastest_rate(address, work, own, state, slope, probe, iterations, atol)
                    own[_WANTED] = first_step(line, state, slope, n, radius, end, rules)
            if members[lane] >= 0:
                own[_ARRIVAL] = control.step_end(own[_T], own[_WANTED], report[members[lane], at.UNTIL])
                own[_H], busy = own[_ARRIVAL] - own[_T], True
        if not busy:
            break
        kept = kept_stages(address, pair, rows)
        compute_stages(address, pair, works, members, clock, y, k, 1, last + 1, kept)
        for lane in range(lanes):
            if members[lane] >= 0:
                own, state, slope = shift(clock, lane), shift(y, lane * gap), shift(k, lane * gap)
                line = row_of(report, members[lane])
                rtol, least = control.tolerances(line[at.NORM], line[at.MOTION], line[at.SIZE], rules)
                allowed = rtol, least, rules[at.LEAST_SIZE]
                own[_ERROR] = step_error(pair, state, slope, scratch, own[_H], size, n, allowed)
                due = own_row(times, members[lane])[int(line[at.WRITTEN])]
                dense |= own[_ERROR] <= 1.0 and (
                    due < own[_ARRIVAL] or (due == own[_ARRIVAL] and len(slopes) > 0)
                )
        if dense:
            compute_stages(address, pair, works, members, clock, y, k, last + 1, stages, kept)
        for lane in range(lanes):
            member = members[lane]
            if member < 0:
                continue
            own, state, slope = shift(clock, lane), shift(y, lane * gap), shift(k, lane * gap)
            work, line, outputs = (
                shift(works, lane * system.work),
                row_of(report, member),
                own_row(times, member),
            )
            t, h, arrival, end = own[_T], own[_H], own[_ARRIVAL], outputs[count - 1]
            extra, probe, stopped = shift(slope, (stages - 1) * n), shift(probes, 2 * lane * n), False
            error = math.inf if dense and not dot(extra, extra, n) < math.inf else own[_ERROR]
            line[at.EVALUATIONS] += stages - 1 if dense else last
            line[at.STEPS if error <= 1.0 else at.REJECTED] += 1
            own[_WANTED], own[_IDEAL] = control.next_step(h, own[_WANTED], error, own[_IDEAL], rules)
            looks = (line[at.STEPS] + line[at.REJECTED]) % control.WINDOW == 0
            looks = rules[at.DETECT] > 0 and (looks or line[at.STEPS] == rules[at.MOST_STEPS])
            move = distance(state, shift(state, last * n), n) if looks else 0.0
            if error <= 1.0:
                first, stride = int(line[at.WRITTEN]), out.shape[1] * size
                after = outputs_until(outputs, count, first, arrival)
                step, target = (t, h, arrival, first, after), state_of(out, 0, member)
                write_outputs(pair, target, stride, outputs, step, state, slope, scratch, size, n)
                if len(slopes):
                    write_slopes(
                        pair, state_of(slopes, 0, member), stride, outputs, step, slope, scratch, size, n
                    )
                if record:
                    tape = with_room(tape, rows)
                    copy(note_step(tape, rows, work, line, h, arrival, after), state, size)
                    rows += 1
                copy(state, shift(state, last * n), n)
                copy(slope, shift(slope, last * n), n)
                stopped = advance(work, member, line, stops, arrival, after, end)
                own[_T], line[at.NORM] = arrival, norm(state, n)
                if line[at.JUMP] >= 0:
                    call(system.rate, (address, work, 1, own, state, slope, gap))
                    line[at.EVALUATIONS] += 1
            if record and own[_T] < end:
                radius = fastest_rate(address, work, own, state, slope, probe, 1, atol)
                moved = distance(state, row_of(starts, member), size)
                own[_WANTED] = step_for_gradient(line, own[_WANTED], moved, radius, stopped, end, rules)
            outcome = outcome_of(line, own[_WANTED], end, rules[at.MOST_STEPS])
            if looks and own[_T] < end and outcome != COLLAPSED:
                h, ratio = recent_step(line), control.cost_ratio(size, float(system.cost), rules)
                ahead, steps, spent = (end - own[_T]) / h, line[at.STEPS], line[at.BUDGET]
                budget = control.implicit_budget(
                    ahead, steps, spent, line[at.RESTED], stops.shape[1], ratio, rules
                )
                if budget > 0 and control.hardly_moves(move, line[at.NORM], atol):
                    radius = fastest_rate(
                        address, work, own, state, slope, probe, control.POWER_ITERATIONS, atol
                    )
                    if control.is_stiff(h, radius):
                        outcome, line[at.BUDGET] = STIFF, budget
            if own[_T] >= end or outcome != DONE:
                line[at.OUTCOME], members[lane] = outcome, -1
    release(block)
    return tape
