"""The adaptive explicit integrator.

Several members advance side by side so that they share each pass over the system's matrices. Each has its own
time, step and error, and a lane takes the next member as soon as its own is done.
"""

import math

import numpy as np

from ..caching import inner
from ..interrupts import interrupted
from ..pointers import Floats, Integers, Pointer, call, doubles, shift
from ..products import LANES, clear, copy, dot
from . import control
from . import interface as at
from .dop853 import (
    compute_stages,
    fastest_rate,
    kept_stages,
    lane_gap,
    step_cost,
    step_error,
    write_outputs,
    write_slopes,
)
from .dormand_prince import END, STAGES
from .interface import COLLAPSED, DONE, STIFF, allocate, own_row, release, row_of, state_of, system_at
from .members import (
    begin_member,
    distance,
    first_step,
    next_piece,
    norm,
    outcome_of,
    outputs_until,
    recent_step,
    step_for_gradient,
    tolerances,
)
from .tape import HEAD, note_step, with_room

# A lane's numbers, as offsets from its place in `clock`. `compute_stages` uses the first three rows. _WANTED is
# the step that the error allows, and _H that step cut short by a breakpoint.
_T, _H, _ERROR, _WANTED, _ARRIVAL, _CLOCK = (k * LANES for k in (0, 1, 3, 4, 5, 6))


@inner
def _budget(address: int, line: Pointer, h: float, end: float, stops: int, settings: Pointer) -> float:
    ratio = control.cost_ratio(
        system_at(address).size, float(system_at(address).cost), settings[at.RECORD] > 0
    )
    ahead, rtol, most = (end - line[at.TIME]) / h, settings[at.RTOL], settings[at.MOST_STEPS]
    return control.implicit_budget(
        ahead, line[at.STEPS], line[at.BUDGET], line[at.MOTION], stops, ratio, rtol, most
    )


def forward(
    address: int,
    queue: Integers,
    times: Floats,
    report: Floats,
    watch: Integers,
    stops: Floats,
    options: Floats,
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
    settings = doubles(options.ctypes.data)
    record, atol = settings[at.RECORD], settings[at.ATOL]
    while not interrupted(watch, rounds, lanes * step_cost(address)):
        busy, dense, rounds = False, False, rounds + 1
        for lane in range(lanes):
            own, state, slope = shift(clock, lane), shift(y, lane * gap), shift(k, lane * gap)
            work, probe = shift(works, lane * system.work), shift(probes, 2 * lane * n)
            while members[lane] < 0 and taken < len(queue):
                member, taken = queue[taken], taken + 1
                line = row_of(report, member)
                if begin_member(address, work, member, line, times, stops, starts, out, slopes, state, slope):
                    members[lane], own[_T], end = member, 0.0, own_row(times, member)[count - 1]
                    clear(probe, n)
                    iterations = control.POWER_ITERATIONS if record else 0
                    radius = fastest_rate(address, work, own, state, slope, probe, iterations, atol)
                    own[_WANTED] = first_step(line, state, slope, n, radius, end, settings)
            if members[lane] >= 0:
                own[_ARRIVAL] = control.step_end(own[_T], own[_WANTED], report[members[lane], at.UNTIL])
                own[_H], busy = own[_ARRIVAL] - own[_T], True
        if not busy:
            break
        kept = kept_stages(address, rows)
        compute_stages(address, works, members, clock, y, k, (1, END + 1), kept)
        for lane in range(lanes):
            if members[lane] >= 0:
                own, state, slope = shift(clock, lane), shift(y, lane * gap), shift(k, lane * gap)
                allowed = (*tolerances(row_of(report, members[lane]), settings), settings[at.LEAST_SIZE])
                own[_ERROR] = step_error(state, slope, scratch, own[_H], size, n, *allowed)
                due = own_row(times, members[lane])[int(report[members[lane], at.WRITTEN])]
                dense |= own[_ERROR] <= 1.0 and (
                    due < own[_ARRIVAL] or (due == own[_ARRIVAL] and len(slopes) > 0)
                )
        if dense:
            compute_stages(address, works, members, clock, y, k, (END + 1, STAGES), kept)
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
            extra, probe, stopped = shift(slope, (STAGES - 1) * n), shift(probes, 2 * lane * n), False
            error = math.inf if dense and not dot(extra, extra, n) < math.inf else own[_ERROR]
            line[at.EVALUATIONS] += STAGES - 1 if dense else END
            line[at.STEPS if error <= 1.0 else at.REJECTED] += 1
            own[_WANTED] = min(control.next_step(h, own[_WANTED], error, False), settings[at.LONGEST_STEP])
            looks = (line[at.STEPS] + line[at.REJECTED]) % control.WINDOW == 0
            looks = settings[at.DETECT] > 0 and (looks or line[at.STEPS] == settings[at.MOST_STEPS])
            move = distance(state, shift(state, END * n), n) if looks else 0.0
            if error <= 1.0:
                first, stride = int(line[at.WRITTEN]), out.shape[1] * size
                after = outputs_until(outputs, count, first, arrival)
                step, target = (t, h, arrival, first, after), state_of(out, 0, member)
                write_outputs(target, stride, outputs, step, state, slope, scratch, size, n)
                if len(slopes):
                    write_slopes(state_of(slopes, 0, member), stride, outputs, step, slope, scratch, size, n)
                if record:
                    tape = with_room(tape, rows)
                    copy(note_step(tape, rows, work, line, h, arrival, after), state, size)
                    rows += 1
                copy(state, shift(state, END * n), n)
                copy(slope, shift(slope, END * n), n)
                own[_T], line[at.TIME], line[at.WRITTEN], line[at.JUMP] = arrival, arrival, after, -1
                stopped = arrival == line[at.UNTIL] and arrival < end
                if stopped:
                    next_piece(work, member, line, stops, end)
                if line[at.JUMP] >= 0:
                    call(system.rate, (address, work, 1, own, state, slope, gap))
                    line[at.EVALUATIONS] += 1
            if record:
                radius, start = (
                    fastest_rate(address, work, own, state, slope, probe, 1, atol),
                    row_of(starts, member),
                )
                own[_WANTED] = step_for_gradient(
                    line, own[_WANTED], state, start, size, radius, stopped, end, settings
                )
            length = norm(state, n)
            outcome = outcome_of(line, own[_WANTED], end, length, settings[at.MOST_STEPS])
            if looks and own[_T] < end and outcome != COLLAPSED:
                h = recent_step(line)
                budget = _budget(address, line, h, end, stops.shape[1], settings)
                if budget > 0 and control.hardly_moves(move, length, atol):
                    radius = fastest_rate(
                        address, work, own, state, slope, probe, control.POWER_ITERATIONS, atol
                    )
                    if control.is_stiff(h, radius):
                        outcome, line[at.BUDGET] = STIFF, budget
            if own[_T] >= end or outcome != DONE:
                line[at.OUTCOME], members[lane] = outcome, -1
    release(block)
    return tape
