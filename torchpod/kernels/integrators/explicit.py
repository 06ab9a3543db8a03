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
from . import interface as at
from .choice import WINDOW, budget_for_implicit
from .dop853 import (
    compute_stages,
    fastest_rate,
    hardly_moves,
    kept_stages,
    lane_gap,
    step_cost,
    step_error,
    write_outputs,
    write_slopes,
)
from .dormand_prince import END, STAGES
from .interface import system_at
from .members import STRETCH, begin_member, next_piece, outputs_until, trouble
from .memory import allocate, own_row, release, row_of, state_of
from .outcomes import DONE, STIFF
from .tape import HEAD, note_step, with_room

# A lane's numbers, as offsets from its place in `clock`. `compute_stages` uses the first three rows. _WANTED is
# the step that the error allows, and _H that step cut short by a breakpoint. _LOOKED is the time of the last look
# at the costs.
_T, _H, _ERROR, _LOOKED, _WANTED, _ARRIVAL, _CLOCK = (k * LANES for k in (0, 1, 3, 4, 5, 6, 7))

_SAFETY, _LEAST_FACTOR, _GREATEST_FACTOR = 0.85, 0.2, 6.0  # of a change of step, as usual for this method
_DAMPED = 4.0  # up to this h times a rate, a decaying motion shrinks in a step nearly as it should
_FOLLOWED = 0.5  # up to this it is exact to about 1e-9
_FAST = 0.5  # h times the fastest rate, from which on fast motions may be what keeps the steps short


@inner
def _follow_fastest(
    address: int,
    work: Pointer,
    own: Pointer,
    y: Pointer,
    k: Pointer,
    probe: Pointer,
    rounds: int,
    atol: float,
) -> float:
    """The fastest rate. `probe` holds its direction, then scratch."""
    radius = 0.0
    for _ in range(rounds):
        radius = fastest_rate(address, work, own, y, k, probe, shift(probe, system_at(address).padded), atol)
    return radius


@inner
def _step_for_gradient(h: float, radius: float, elapsed: float) -> float:
    """The error estimate sees only the motions that the state excites, but a gradient excites them all.

    So the fastest must be followed while it decays, and damped from then on.
    """
    return min(h, max(min(_DAMPED / radius, _FOLLOWED / radius + 0.25 * elapsed), 1e-3 * h))


@inner
def _first_step(y: Pointer, k: Pointer, n: int, span: float) -> float:
    speed, length = dot(k, k, n), dot(y, y, n)
    guess = 0.1 * math.sqrt(length / speed) if speed > 0 and length > 0 else 1e-4 * span
    return min(max(guess, 1e-12 * span), 0.3 * span)


@inner
def _aim(own: Pointer, until: float) -> None:
    if own[_T] + STRETCH * own[_WANTED] >= until:
        own[_H], own[_ARRIVAL] = until - own[_T], until
    else:
        own[_H], own[_ARRIVAL] = own[_WANTED], own[_T] + own[_WANTED]


@inner
def _adapt(own: Pointer, error: float, longest: float) -> None:
    """A step that a breakpoint cut short, and that went well, is no reason to slow down."""
    factor = min(_GREATEST_FACTOR, max(_LEAST_FACTOR, _SAFETY / math.sqrt(math.sqrt(math.sqrt(error)))))
    own[_WANTED] = min(max(own[_H] * factor, own[_WANTED] if factor > 1 else 0.0), longest)


def forward(
    address: int,
    queue: Integers,
    times: Floats,
    report: Floats,
    watch: Integers,
    stops: Floats,
    settings: Floats,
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
    rtol, atol, longest, record = (
        settings[at.RTOL],
        settings[at.ATOL],
        settings[at.LONGEST_STEP],
        settings[at.RECORD],
    )
    while not interrupted(watch, rounds, lanes * step_cost(address)):
        busy, dense, rounds = False, False, rounds + 1
        for lane in range(lanes):
            own, state, slope = shift(clock, lane), shift(y, lane * gap), shift(k, lane * gap)
            work, probe = shift(works, lane * system.work), shift(probes, 2 * lane * n)
            while members[lane] < 0 and taken < len(queue):
                member, taken = queue[taken], taken + 1
                line = row_of(report, member)
                if begin_member(address, work, member, line, times, stops, starts, out, slopes, state, slope):
                    members[lane], own[_T], own[_LOOKED] = member, 0.0, 0.0
                    own[_WANTED] = min(
                        _first_step(state, slope, n, own_row(times, member)[count - 1]), longest
                    )
                    clear(probe, n)
                    if record:
                        radius = _follow_fastest(address, work, own, state, slope, probe, 6, atol)
                        own[_WANTED] = _step_for_gradient(own[_WANTED], radius, 0.0)
            if members[lane] >= 0:
                busy = True
                _aim(own, report[members[lane], at.UNTIL])
        if not busy:
            break
        kept = kept_stages(address, rows)
        compute_stages(address, works, members, clock, y, k, (1, END + 1), kept)
        for lane in range(lanes):
            if members[lane] >= 0:
                own, state, slope = shift(clock, lane), shift(y, lane * gap), shift(k, lane * gap)
                own[_ERROR] = step_error(state, slope, scratch, own[_H], size, n, rtol, atol)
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
            extra, probe, budget = shift(slope, (STAGES - 1) * n), shift(probes, 2 * lane * n), 0.0
            error = math.inf if dense and not dot(extra, extra, n) < math.inf else own[_ERROR]
            line[at.EVALUATIONS] += STAGES - 1 if dense else END
            line[at.STEPS if error <= 1.0 else at.REJECTED] += 1
            _adapt(own, error, longest)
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
                if settings[at.DETECT] and (
                    line[at.STEPS] % WINDOW == 0 or line[at.STEPS] == settings[at.MOST_STEPS]
                ):
                    ahead, own[_LOOKED] = WINDOW * (end - arrival) / (arrival - own[_LOOKED]), arrival
                    budget = budget_for_implicit(
                        address, line, ahead, stops.shape[1], doubles(settings.ctypes.data)
                    )
                    budget = budget if budget > 0 and hardly_moves(state, n, atol) else 0.0
                copy(state, shift(state, END * n), n)
                copy(slope, shift(slope, END * n), n)
                own[_T], line[at.TIME], line[at.WRITTEN], line[at.JUMP] = arrival, arrival, after, -1
                stopped = arrival == line[at.UNTIL] and arrival < end
                if stopped:
                    next_piece(work, member, line, stops, end)
                if line[at.JUMP] >= 0:
                    call(system.rate, (address, work, 1, own, state, slope, gap))
                    line[at.EVALUATIONS], line[at.SINCE] = line[at.EVALUATIONS] + 1, arrival
                if record:
                    radius = _follow_fastest(address, work, own, state, slope, probe, 1, atol)
                    if stopped:  # a kink excites the fast motions too, though less than a jump
                        line[at.SINCE] = max(line[at.SINCE], arrival - _DAMPED / radius)
                    own[_WANTED] = _step_for_gradient(own[_WANTED], radius, arrival - line[at.SINCE])
            outcome = trouble(line, own[_WANTED], end, dot(state, state, n), settings[at.MOST_STEPS])
            if (
                budget > 0
                and own[_H] * _follow_fastest(address, work, own, state, slope, probe, 6, atol) > _FAST
            ):
                outcome, line[at.BUDGET] = STIFF, budget
            if own[_T] >= end or outcome != DONE:
                line[at.OUTCOME], members[lane] = DONE if own[_T] >= end else outcome, -1
    release(block)
    return tape
