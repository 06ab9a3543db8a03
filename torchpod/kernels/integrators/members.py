"""A member's way from its start through its breakpoints, which is the same for every method."""

import math

from ..caching import inner, summing
from ..pointers import Floats, Pointer, call, shift
from ..products import clear, copy, dot
from . import control
from . import interface as at
from .interface import (
    COLLAPSED,
    DONE,
    EXHAUSTED,
    LIMITED,
    MAX_STEPS,
    UNDEFINED,
    own_row,
    row_of,
    state_of,
    system_at,
)


@inner
def begin_member(
    address: int,
    work: Pointer,
    member: int,
    line: Pointer,
    times: Floats,
    stops: Floats,
    starts: Floats,
    out: Floats,
    slopes: Floats,
    y: Pointer,
    f: Pointer,
) -> bool:
    """Sets `y` and its slope `f`, and writes the outputs at the start. Says whether there are steps to take."""
    system, count = system_at(address), times.shape[1]
    work[at.ORIGIN], end = line[at.START], own_row(times, member)[count - 1]
    clear(line, at.BUDGET)
    line[at.START], line[at.LAST_ROW], line[at.FIRST_ROW] = work[at.ORIGIN], -1, -1
    next_piece(work, member, line, stops, end)
    line[at.JUMP] = -1
    clear(y, system.padded)
    copy(y, row_of(starts, member), system.size)
    call(system.begin, (address, work, member))
    call(system.rate, (address, work, 1, shift(line, at.TIME), y, f, system.padded))
    line[at.WRITTEN] = outputs_until(own_row(times, member), count, 0, 0.0)
    for i in range(int(line[at.WRITTEN])):
        copy(state_of(out, i, member), y, system.size)
        copy(state_of(slopes, i, member), f, system.size if len(slopes) else 0)
    if end > 0 and not dot(f, f, system.size) < math.inf:
        line[at.OUTCOME] = UNDEFINED
    return end > 0 and line[at.OUTCOME] == DONE


@inner
def next_piece(work: Pointer, member: int, line: Pointer, stops: Floats, end: float) -> None:
    """Passes the breakpoints that the member has reached, and looks ahead to the next."""
    k, count = int(line[at.STOP]), stops.shape[1]
    stop = state_of(stops, member if len(stops) > 1 else 0, k)
    work[at.LOW], work[at.HIGH], line[at.UNTIL], line[at.JUMP] = -math.inf, math.inf, end, -1
    while k < count and stop[at.AT] - line[at.START] <= line[at.TIME]:
        work[at.LOW] = stop[at.AFTER]
        line[at.JUMP] = line[at.STOP] if stop[at.IS_JUMP] else line[at.JUMP]
        k, stop = k + 1, shift(stop, at.STOP_COLUMNS)
    if k < count:
        work[at.HIGH], line[at.UNTIL] = stop[at.BEFORE], min(end, stop[at.AT] - line[at.START])
    line[at.STOP] = k


@inner
def outputs_until(times: Pointer, count: int, first: int, t: float) -> int:
    while first < count and times[first] <= t:
        first += 1
    return first


@summing
def scaled_square(error: Pointer, old: Pointer, new: Pointer, n: int, rtol: float, atol: float) -> float:
    """The mean square of an error, in units of the tolerance."""
    total = 0.0
    for i in range(n):
        total += (error[i] / control.allowed_error(old[i], new[i], rtol, atol)) ** 2
    return total / n


@summing
def distance(a: Pointer, b: Pointer, n: int) -> float:
    total = 0.0
    for i in range(n):
        total += (a[i] - b[i]) ** 2
    return math.sqrt(total)


@inner
def norm(x: Pointer, n: int) -> float:
    return math.sqrt(dot(x, x, n))


@inner
def first_step(
    line: Pointer, y: Pointer, f: Pointer, n: int, radius: float, end: float, rules: Pointer
) -> float:
    """A solve for a gradient gets its first `MOTION` from the slope. Any other has an infinite one."""
    speed, line[at.NORM], line[at.IMPLICIT] = norm(f, n), norm(y, n), rules[at.IS_IMPLICIT]
    line[at.SIZE], line[at.MOTION] = line[at.NORM] + rules[at.LEAST_SIZE], math.inf
    h = control.first_step(line[at.NORM], speed, end, rules)
    if rules[at.RECORD]:
        h = control.gradient_step(h, radius, 0.0, math.inf, end, rules)
        line[at.MOTION] = h * speed / line[at.SIZE]
        h = control.gradient_step(h, radius, 0.0, line[at.MOTION], end, rules)
    return h


@inner
def advance(
    work: Pointer, member: int, line: Pointer, stops: Floats, arrival: float, after: int, end: float
) -> bool:
    """Notes an accepted step. Says whether it has stopped at a breakpoint, where a new piece begins."""
    line[at.TIME], line[at.WRITTEN], line[at.JUMP] = arrival, after, -1
    stopped = arrival == line[at.UNTIL] and arrival < end
    if stopped:
        next_piece(work, member, line, stops, end)
    return stopped


@inner
def step_for_gradient(
    line: Pointer, h: float, moved: float, radius: float, stopped: bool, end: float, rules: Pointer
) -> float:
    """After an attempt that has left the member so far from its start."""
    t = line[at.TIME]
    if stopped:
        lead = control.head_start(line[at.JUMP] >= 0, line[at.UNTIL] - t, radius, rules)
        line[at.SINCE] = max(line[at.SINCE], t - lead)
    line[at.MOTION] = max(line[at.MOTION], moved / line[at.SIZE])
    line[at.RESTED] = control.part_at_rest(line[at.RESTED], line[at.MOTION], t, end)
    return control.gradient_step(h, radius, t - line[at.SINCE], line[at.MOTION], end, rules)


@inner
def recent_step(line: Pointer) -> float:
    """The mean step since the last look, which this one replaces."""
    h = (line[at.TIME] - line[at.LOOK_TIME]) / (line[at.STEPS] - line[at.LOOK_STEPS])
    line[at.LOOK_TIME], line[at.LOOK_STEPS] = line[at.TIME], line[at.STEPS]
    return h


@inner
def outcome_of(line: Pointer, h: float, end: float, most_steps: float) -> int:
    """Why a member cannot go on with the step `h`, or else DONE."""
    if line[at.TIME] >= end:
        return DONE
    if not control.can_go_on(h, line[at.TIME], end, line[at.NORM]):
        return COLLAPSED
    if line[at.STEPS] >= most_steps:
        return LIMITED
    allowed = MAX_STEPS + 10 * (line[at.STOP] if most_steps == math.inf else most_steps)
    return EXHAUSTED if line[at.STEPS] + line[at.REJECTED] > allowed else DONE
