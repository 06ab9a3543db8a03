"""Every time at which a switching expression changes its sign, by bisection with interval arithmetic.

The registers are t, three coordinates, the parameters, their slopes in time, and then the programs' own.
"""

import math

import numpy as np
from numba import types

from .caching import entry, inner
from .intervals import Floats, Integers, enclose

SMOOTH, KINK, JUMP = range(3)
FIRST_PARAMETER = 4

# Intervals are halved down to this part of the span. Where the bounds stay too loose to rule anything out, it
# grows with the work done, up to the second figure, so that the search always ends soon.
_FINEST, _COARSEST, _GROWTH = 2.0**-44, 2.0**-12, 1.01
_NOISE = 1e-9  # of the span: sign changes that keep following each other closer than this are rounding
# Rounding may move a sign change by this part of its time and of the span, as other code evaluates it.
_MARGIN_OF_TIME, _MARGIN_OF_SPAN = 1e-15, 1e-13

Signals = tuple[Integers, Floats, Floats]  # a table, and the times and values of all knots


def find_sign_changes(
    programs: tuple[Integers, Floats, Integers, Floats],
    mu: Floats,
    signals: Signals,
    start: float,
    end: float,
    room: int,
) -> tuple[Floats, Integers] | None:
    """`(3, members, stops)` of (time, before, after) and of (kind, switch, point). None if over `room` stops.

    Args:
        programs: The code for `enclose`; the registers with their constants; for each switch (first row,
            last row, result, kind, first point, last point); and the points `(points, 3)`.
        mu: `(members, parameters)`.
        signals: For each signal (parameter, is a step, first knot, last knot, is read by a switch); the knots'
            times; and their values `(members, knots)`.
    """
    (table, knots, _), members = signals, len(mu)
    inside = (start <= knots) & (knots <= end)
    known = np.concatenate([[start, end], knots[inside]])
    if len(known) >= room:
        return None
    found, causes = np.full((members, room), math.inf), np.full((members, room, 3), -1, np.int64)
    kinds = np.where(table[:, 1], JUMP, KINK).repeat(table[:, 3] - table[:, 2])[inside]
    found[:, : len(known)], causes[:, :2, 0], causes[:, 2 : len(known), 0] = known, SMOOTH, kinds
    counts = np.full(members, len(known), np.int64)
    if len(programs[2]):  # signals alone need no search, which takes seconds to compile
        entry(_find, _FIND)(*programs, mu, *signals, start, end, found, causes, counts)
    if (longest := int(counts.max())) >= room:
        return None
    order = found[:, :longest].argsort(axis=1, kind="stable").astype(np.int64, order="C", copy=False)
    times, facts = np.empty((3, members, longest + 1)), np.empty((3, members, longest + 1), np.int64)
    most = entry(_merge, _MERGE)(found, causes, counts, order, start, end, times, facts)
    return times[..., :most].copy(), facts[..., :most].copy()


_VECTOR, _MATRIX, _TABLE = types.float64[::1], types.float64[:, ::1], types.int64[:, ::1]
_SPAN, _STOPS = (types.float64, types.float64), (_MATRIX, types.int64[:, :, ::1], types.int64[::1])
_FIND = types.void(_TABLE, _VECTOR, _TABLE, _MATRIX, _MATRIX, _TABLE, _VECTOR, _MATRIX, *_SPAN, *_STOPS)
_MERGE = types.int64(*_STOPS, _TABLE, *_SPAN, types.float64[:, :, ::1], types.int64[:, :, ::1])


def _find(
    code: Integers,
    registers: Floats,
    switches: Integers,
    points: Floats,
    mu: Floats,
    table: Integers,
    knots: Floats,
    values: Floats,
    start: float,
    end: float,
    found: Floats,
    causes: Integers,
    counts: Integers,
) -> None:
    """Appends to each member's stops, and gives up at the first that has no room left."""
    parameters, low, high, stack = mu.shape[1], registers.copy(), registers.copy(), np.empty(64)
    for member in range(len(mu)):
        for p in range(parameters):
            low[FIRST_PARAMETER + p] = high[FIRST_PARAMETER + p] = mu[member, p]
        for s in range(len(switches)):
            for point in range(switches[s, 4], switches[s, 5]):
                for axis in range(3):
                    low[1 + axis] = high[1 + axis] = points[point, axis]
                program = code, switches[s], low, high, parameters, table, knots, values[member]
                first = counts[member]
                counts[member] = _search(program, start, end, stack, found[member], first)
                for k in range(first, counts[member]):
                    causes[member, k, 0], causes[member, k, 1], causes[member, k, 2] = (
                        switches[s, 3],
                        s,
                        point,
                    )
        if counts[member] >= found.shape[1]:
            return


Evaluation = tuple[Integers, Integers, Floats, Floats, int, Integers, Floats, Floats]


@inner
def _bounds(program: Evaluation, a: float, b: float) -> tuple[float, float]:
    """Of the switching expression for t from `a` to `b`."""
    code, switch, low, high, parameters, table, knots, values = program
    low[0], high[0] = a, b
    for s in range(len(table)):
        if table[s, 4]:
            own, register = slice(table[s, 2], table[s, 3]), FIRST_PARAMETER + table[s, 0]
            low[register], high[register], low[register + parameters], high[register + parameters] = (
                _signal_bounds(knots[own], values[own], table[s, 1] > 0, a, b)
            )
    enclose(code, switch[0], switch[1], low, high)
    return low[switch[2]], high[switch[2]]


@inner
def _signal_bounds(
    knots: Floats, values: Floats, step: bool, a: float, b: float
) -> tuple[float, float, float, float]:
    """The least and the greatest value, then the same of the slope."""
    k, beyond = -1, len(knots)
    while beyond - k > 1:
        middle = (k + beyond) // 2
        k, beyond = (middle, beyond) if knots[middle] <= a else (k, middle)
    least, most, falling, rising = math.inf, -math.inf, math.inf, -math.inf
    while True:
        left, last = max(k, 0), k == len(knots) - 1
        slope = 0.0 if step or k < 0 or last else (values[k + 1] - values[k]) / (knots[k + 1] - knots[k])
        p = values[left] + slope * (max(a, knots[left]) - knots[left])
        q = values[left] + slope * ((b if last else min(b, knots[k + 1])) - knots[left])
        least, most, falling, rising = (
            min(least, p, q),
            max(most, p, q),
            min(falling, slope),
            max(rising, slope),
        )
        if last or knots[k + 1] > b:
            return least, most, falling, rising
        k += 1


@inner
def _sign(program: Evaluation, t: float) -> int:
    """Zero is a sign of its own, as it is to heaviside. So is NaN."""
    low, high = _bounds(program, t, t)
    return 1 if low > 0 else -1 if high < 0 else 0 if low == high else 2


@inner
def _search(program: Evaluation, start: float, end: float, stack: Floats, found: Floats, count: int) -> int:
    """Appends the sign changes to `found`, from left to right. `stack` holds the ends of the open intervals."""
    span, a, depth, cleared = end - start, start, 0, False
    stack[0], resolution, sign = end, _FINEST * span, _sign(program, start)
    while depth >= 0 and count < len(found):
        b = stack[depth]
        low, high = _bounds(program, a, b)
        resolution, middle = min(resolution * _GROWTH, _COARSEST * span), a + (b - a) / 2
        if low > 0 or high < 0 or low == high:
            cleared = cleared or b - a > _NOISE * span
            if b - a > _COARSEST * span:
                resolution = _FINEST * span
        elif b - a > resolution and a < middle < b:
            depth += 1
            stack[depth] = middle
            continue
        elif _sign(program, b) != sign:
            found[count], sign = _bisect(program, a, b, sign, 1e-18 * span), _sign(program, b)
            count += 1
            if cleared:
                resolution = _FINEST * span
            cleared = False
        a, depth = b, depth - 1
    return count


@inner
def _bisect(program: Evaluation, a: float, b: float, sign: int, width: float) -> float:
    """The first time without `sign`, or the last one at which the expression is zero."""
    middle = a + (b - a) / 2
    while b - a > width and a < middle < b:
        a, b = (middle, b) if _sign(program, middle) == sign else (a, middle)
        middle = a + (b - a) / 2
    return a if sign == 0 else b


def _merge(
    found: Floats,
    causes: Integers,
    counts: Integers,
    order: Integers,
    start: float,
    end: float,
    times: Floats,
    facts: Integers,
) -> int:
    """Gives the stops that rounding cannot tell apart one time, and pads with the end. Says how many a row needs."""
    most = 0
    for m in range(len(counts)):
        count, first = 0, 0
        while first < counts[m]:
            t, last = found[m, order[m, first]], first + 1
            margin = _MARGIN_OF_TIME * abs(t) + _MARGIN_OF_SPAN * (end - start)
            while last < counts[m] and found[m, order[m, last]] - found[m, order[m, last - 1]] <= 2 * margin:
                last += 1
            before, after, begin = t - margin, found[m, order[m, last - 1]] + margin, count
            for place in range(first, last):
                k = order[m, place]
                # Each switch that jumps here keeps a stop, since each has its own gradient. Others share one.
                shared = count > begin and (causes[m, k, 0] != JUMP or facts[0, m, begin] != JUMP)
                for other in range(begin, count):
                    shared = shared or facts[1, m, other] == causes[m, k, 1]
                if not shared or causes[m, k, 0] > facts[0, m, begin]:
                    count = begin + 1 if shared else count + 1
                    for fact in range(3):
                        facts[fact, m, count - 1] = causes[m, k, fact]
            t = start if first == 0 else end if last == counts[m] else t
            for k in range(begin, count):
                times[0, m, k] = t
                times[1, m, k], times[2, m, k] = (before, after) if facts[0, m, k] == JUMP else (t, t)
            first = last
        for k in range(count, times.shape[2]):
            times[0, m, k] = times[1, m, k] = times[2, m, k] = end
            facts[0, m, k], facts[1, m, k], facts[2, m, k] = SMOOTH, -1, -1
        most = max(
            most, count + (times[0, m, count - 1] < end)
        )  # a very short span is all one stop, and needs its end
    return most
