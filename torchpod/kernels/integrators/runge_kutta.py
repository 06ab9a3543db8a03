"""One step of an explicit pair, with its error estimate and dense output.

`pair` is a `Pair.table`. `y` and `k` hold a member's states and slopes, one row for each stage.
"""

import math

from ..caching import inner, summing
from ..pointers import WIDTH, Integers, Pointer, call, doubles, shift
from ..products import LANES, add_product, add_scaled, copy, multiply
from ..tiles import GRANULE, interpolate
from .control import allowed_error, explicit_error
from .interface import system_at
from .members import norm
from .pairs import DENSE, END, ERRORS, MOST_STAGES, MOST_TERMS, NODES, ROW, STAGES, TABLEAU, TERMS


@inner
def dense_weights(weights: Pointer, theta: float) -> None:
    """y(t + theta h) = y + weights @ (h dense @ slopes)."""
    value = 1.0
    for i in range(MOST_TERMS):
        value *= 1.0 - theta if i % 2 else theta
        weights[i] = value


@inner
def step_cost(address: int) -> float:
    """Roughly, in multiply-adds, with the overhead of the calls."""
    return MOST_STAGES * (system_at(address).cost + 1e3)


@inner
def lane_gap(n: int) -> int:
    """Between the lanes' stages. At a power of two they would compete for the same sets of the cache."""
    return MOST_STAGES * n + 3 * WIDTH


@inner
def stage_size(address: int) -> int:
    """Of a stage that is kept: its state, and the memo of its rate."""
    return system_at(address).padded + system_at(address).memo_size


@inner
def kept_stages(address: int, pair: Pointer, row: int) -> int:
    """The address for the stages of a step on the tape, or 0 if there is no room for them."""
    size = int(pair[STAGES]) * stage_size(address)
    return system_at(address).kept + 8 * row * size if (row + 1) * size <= system_at(address).kept_size else 0


@inner
def compute_stages(
    address: int,
    pair: Pointer,
    work: Pointer,
    members: Integers,
    clock: Pointer,
    y: Pointer,
    k: Pointer,
    first: int,
    after: int,
    kept: int,
) -> None:
    """Computes a range of stages in every busy lane. `clock` holds the lanes' t, then h, then scratch.

    The states within the step share a row, which leaves the cache to the matrices. Unless the address `kept` is 0, the
    first lane's go there too, each with the memo of its rate.
    """
    system = system_at(address)
    n, gap, now = system.padded, lane_gap(system.padded), shift(clock, 2 * LANES)
    busy = 0
    for lane in range(len(members)):
        busy += members[lane] >= 0
    for s in range(first, after):
        states, slopes = shift(y, s * n if s == pair[END] else n), shift(k, s * n)
        for lane in range(len(members)):
            if members[lane] >= 0:
                h, state, own = (
                    clock[LANES + lane],
                    shift(states, lane * gap),
                    shift(work, lane * system.work),
                )
                add_product(
                    state, shift(y, lane * gap), h, shift(pair, TABLEAU + s * ROW), shift(k, lane * gap), s, n
                )
                now[lane] = clock[lane] + pair[NODES + s] * h
                if busy < LANES - 1:
                    call(
                        system.rate,
                        (address, own, 1, shift(now, lane), state, shift(slopes, lane * gap), gap),
                    )
        if busy >= LANES - 1:
            call(system.rate, (address, work, LANES, now, states, slopes, gap))
        if kept:
            place = shift(doubles(kept), s * stage_size(address))
            copy(place, states, n)
            copy(shift(place, n), shift(work, system.memo), system.memo_size)


Tolerances = tuple[float, float, float]  # rtol, atol and the least size


@summing
def step_error(
    pair: Pointer, y: Pointer, k: Pointer, checks: Pointer, h: float, size: int, n: int, allowed: Tolerances
) -> float:
    """`checks` has room for the two estimates and the move."""
    (rtol, atol, least), last = allowed, int(pair[END])
    for j in range(3):
        multiply(shift(checks, j * n), h, shift(pair, ERRORS + j * ROW), k, last + 1, n)
    fifth = third = move = fixed_fifth = fixed_third = 0.0
    for i in range(n):  # the padding is zero
        weight = 1 / allowed_error(y[i], y[last * n + i], rtol, atol)
        fixed = 1 / allowed_error(y[i], y[last * n + i], 1.0, least)
        fifth += (weight * checks[i]) ** 2
        third += (weight * checks[n + i]) ** 2
        move += (weight * checks[2 * n + i]) ** 2
        fixed_fifth += (fixed * checks[i]) ** 2
        fixed_third += (fixed * checks[n + i]) ** 2
    error = explicit_error(fifth / size, third / size, move / size, fixed_fifth, fixed_third)
    return error if error + third < math.inf else math.inf


@inner
def fastest_rate(
    address: int,
    work: Pointer,
    now: Pointer,
    y: Pointer,
    k: Pointer,
    direction: Pointer,
    rounds: int,
    atol: float,
) -> float:
    """Power iterations on differences of f, for the Jacobian's spectral radius. Scratch follows `direction`."""
    system = system_at(address)
    size, n, scratch = system.size, system.padded, shift(direction, system.padded)
    reach, radius = 1e-7 * norm(y, size) + 0.01 * atol, 0.0
    for _ in range(rounds):
        if not 0 < norm(direction, size) < math.inf:
            for i in range(size):
                direction[i] = math.sin(1.0 + i * i)
        copy(scratch, y, n)
        add_scaled(scratch, reach / norm(direction, size), direction, size)
        call(system.rate, (address, work, 1, now, scratch, direction, n))
        add_scaled(direction, -1.0, k, size)
        radius = norm(direction, size) / reach
    return radius if radius < math.inf else 0.0


# Its start, length and end, its first output and the one after its last.
Step = tuple[float, float, float, int, int]


@inner
def write_outputs(
    pair: Pointer,
    out: Pointer,
    gap: int,
    times: Pointer,
    step: Step,
    y: Pointer,
    k: Pointer,
    scratch: Pointer,
    size: int,
    n: int,
) -> None:
    """The outputs within an accepted step, which lie `gap` apart. Those at its end need no further stages.

    The rows of `scratch` for the terms that the pair lacks must be zero.
    """
    t, h, arrival, first, after = step
    while after > first and times[after - 1] == arrival:
        after -= 1
        copy(shift(out, after * gap), shift(y, int(pair[END]) * n), size)
    if first == after:
        return
    for i in range(int(pair[TERMS])):
        multiply(shift(scratch, (i + 1) * n), h, shift(pair, DENSE + i * ROW), k, int(pair[STAGES]), n)
    copy(scratch, y, n)
    if size >= GRANULE:
        interpolate(
            (shift(out, first * gap), gap, size, shift(times, first), after - first, t, 1 / h, scratch, n)
        )
        return
    for i in range(first, after):  # a whole register would reach into the next output
        interpolate(
            (shift(scratch, (MOST_TERMS + 1) * n), gap, GRANULE, shift(times, i), 1, t, 1 / h, scratch, n)
        )
        copy(shift(out, i * gap), shift(scratch, (MOST_TERMS + 1) * n), size)


@inner
def write_slopes(
    pair: Pointer,
    out: Pointer,
    gap: int,
    times: Pointer,
    step: Step,
    k: Pointer,
    scratch: Pointer,
    size: int,
    n: int,
) -> None:
    """The time derivatives of those outputs. In a stiff problem they are far better than the rates there."""
    (t, h, _, first, after), count = step, int(pair[TERMS])
    terms, weights = shift(scratch, n), shift(scratch, (MOST_TERMS + 1) * n)
    for j in range(count if first < after else 0):
        multiply(shift(terms, j * n), 1.0, shift(pair, DENSE + j * ROW), k, int(pair[STAGES]), n)
    for i in range(first, after):
        theta, value, slope = (times[i] - t) / h, 1.0, 0.0
        for j in range(count):
            factor, sign = (1.0 - theta, -1.0) if j % 2 else (theta, 1.0)
            value, slope = value * factor, slope * factor + sign * value
            weights[j] = slope
        multiply(scratch, 1.0, weights, terms, count, n)
        copy(shift(out, i * gap), scratch, size)
