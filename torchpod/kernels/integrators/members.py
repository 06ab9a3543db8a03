"""A member's way from its start through its breakpoints, which is the same for every method."""

import math

from ..caching import inner, summing
from ..pointers import Floats, Pointer, call, shift
from ..products import clear, copy, dot
from . import interface as at
from .interface import system_at
from .memory import own_row, row_of, state_of
from .outcomes import COLLAPSED, DONE, EXHAUSTED, LIMITED, MAX_SIZE, MAX_STEPS, UNDEFINED

STRETCH = 1.01  # a step that falls this little short of a stop is lengthened to reach it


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
        total += (error[i] / (atol + rtol * max(abs(old[i]), abs(new[i])))) ** 2
    return total / n


@inner
def trouble(line: Pointer, h: float, span: float, square: float, most_steps: float) -> int:
    """The outcome if a member whose state has this `square` cannot go on with the step `h`, or else DONE."""
    if not h > max(2e-15 * line[at.TIME], 1e-40 * span) or not math.sqrt(square) < MAX_SIZE:
        return COLLAPSED
    if line[at.STEPS] >= most_steps:
        return LIMITED
    allowed = MAX_STEPS + 10 * line[at.STOP] if most_steps == math.inf else 10 * most_steps + MAX_STEPS
    return EXHAUSTED if line[at.STEPS] + line[at.REJECTED] > allowed else DONE
