"""A traced function with its adjoint and its tangent, as the rate calls them.

The adjoint of a step evaluates its stages, and then pulls them back. So while derivatives are computed, evaluations
pile up in frames of their own: a pull finds its frame again, and the weights learn from a whole step at once.

`work` is a member's work space, in which the rate keeps the time, the parameters and the member's number. `state`
is the function's input, which these and the coefficients `c` determine. A member's own weights lie in its row of
parameters from the column `first` on, and so do their derivatives in `row_bar` and `row_dot`.
"""

from typing import Protocol

import numpy as np
from numba import types

from ..caching import inner
from ..pointers import DOUBLES, Pointer, call, caster, doubles, integers, shift
from ..products import add_scaled, clear, copy
from .routine import CODE

FRAMES = 16  # in a pile: the stages of an explicit step

_ROUTINE = ("run", *CODE, *(f"{name}_lines" for name in CODE), "tables", "places")
_SIZES = ("frame", "small", "states", "result", "results", "parameters", "personals", "modes")
_WORK = ("now", "mu", "member", "rows", "row_width", "first")
# A name that ends in _d holds the adjoints or tangents of the one without. `filled` frames are in use, and those
# from `low` to `high` have adjoints from which the weights are yet to learn.
_MEMORY = ("constants", "values", "keys", "constants_d", "values_d")
_STATE = ("piles", "filled", "spent", "low", "high")
NETWORK = np.dtype([(name, np.int64) for name in (*_ROUTINE, *_SIZES, *_WORK, *_MEMORY, *_STATE)])
_network_at = caster(NETWORK)


class _Network(Protocol):
    """A `NETWORK`, whose state is written as well as read."""

    filled: int
    spent: int
    low: int
    high: int

    def __getattr__(self, name: str) -> int: ...


_INT = types.int64
# (network, lanes, work, its gap, c, its gap, state, its gap, out, its gap) adds the results to out.
APPLY = types.void(_INT, _INT, *(DOUBLES, _INT) * 4)
# (network, work, c, state, v, state_bar, mu_bar, row_bar, wanted) adds v times the derivatives to the adjoints.
# Those of mu and the weights are left out unless they are `wanted`.
PULL = types.void(_INT, *(DOUBLES,) * 7, _INT)
# (network, work, c, state, state_dot, mu_dot, row_dot, out) adds the tangent of the results to out.
PUSH = types.void(_INT, *(DOUBLES,) * 7)


@inner
def _adjoints(n: _Network, slot: int) -> Pointer:
    """Large frames share theirs, to stay in the cache."""
    return shift(doubles(n.values_d), slot * n.frame * n.small)


@inner
def _run(n: _Network, code: int, lines: int, first: int, count: int) -> None:
    frames = shift(doubles(n.values), first * n.frame), n.frame, _adjoints(n, first), n.frame
    shared = doubles(n.constants), doubles(n.constants_d)
    call(n.run, (integers(code), lines, integers(n.tables), count, *frames, *shared))


@inner
def _fill(n: _Network, frame: Pointer, state: Pointer, mu: Pointer, row: Pointer) -> None:
    """The inputs of a frame but for the time, or their tangents."""
    places = shift(integers(n.places), 1)
    copy(frame, state, n.states)
    for k in range(n.parameters):
        frame[places[k]] = mu[k]
    for k in range(n.personals):
        frame[places[n.parameters + k]] = row[n.first + k]


@inner
def _load(n: _Network, slot: int, work: Pointer, c: Pointer, state: Pointer) -> None:
    frame = shift(doubles(n.values), slot * n.frame)
    frame[integers(n.places)[0]] = work[n.now]
    _fill(n, frame, state, shift(work, n.mu), shift(doubles(n.rows), int(work[n.member]) * n.row_width))
    if n.piles:
        key = shift(doubles(n.keys), slot * (n.modes + 2))
        key[0], key[1] = work[n.now], work[n.member]
        copy(shift(key, 2), c, n.modes)


@inner
def _learn(n: _Network) -> None:
    if n.low < n.high:
        _run(n, n.learn, n.learn_lines, n.low, n.high - n.low)
    n.low = n.high = 0


@inner
def _claim(n: _Network, count: int) -> int:
    """The first of some free frames. Once it is `spent` on derivatives, or when the pile is full, it begins anew."""
    if n.spent or not n.piles or n.filled + count > FRAMES:
        _learn(n)
        n.filled = n.spent = 0
    n.filled += count
    return n.filled - count


@inner
def _evaluated(n: _Network, work: Pointer, c: Pointer, state: Pointer) -> int:
    """The frame that holds this evaluation, which is made if there is none."""
    for slot in range(n.filled):
        key = shift(doubles(n.keys), slot * (n.modes + 2))
        if key[0] == work[n.now] and key[1] == work[n.member]:
            same = True
            for i in range(n.modes):
                same &= key[2 + i] == c[i]
            if same:
                return slot
    slot = _claim(n, 1)
    _load(n, slot, work, c, state)
    _run(n, n.forward, n.forward_lines, slot, 1)
    return slot


def apply(
    address: int,
    lanes: int,
    work: Pointer,
    work_gap: int,
    c: Pointer,
    c_gap: int,
    state: Pointer,
    state_gap: int,
    out: Pointer,
    out_gap: int,
) -> None:
    n = _network_at(address)
    together = lanes if n.small else 1
    for begin in range(0, lanes, together):
        first = _claim(n, together) - begin
        for i in range(begin, begin + together):
            _load(n, first + i, shift(work, i * work_gap), shift(c, i * c_gap), shift(state, i * state_gap))
        _run(n, n.forward, n.forward_lines, first + begin, together)
        for i in range(begin, begin + together):
            result = shift(doubles(n.values), (first + i) * n.frame + n.result)
            add_scaled(shift(out, i * out_gap), 1.0, result, n.results)


def pull(
    address: int,
    work: Pointer,
    c: Pointer,
    state: Pointer,
    v: Pointer,
    state_bar: Pointer,
    mu_bar: Pointer,
    row_bar: Pointer,
    wanted: int,
) -> None:
    n = _network_at(address)
    slot = _evaluated(n, work, c, state)
    if not (n.small and wanted and (slot == n.high or slot == n.low - 1)):
        _learn(n)
    bars, places = _adjoints(n, slot), shift(integers(n.places), 1)
    copy(shift(bars, n.result), v, n.results)
    _run(n, n.pull, n.pull_lines, slot, 1)
    add_scaled(state_bar, 1.0, bars, n.states)
    if wanted:
        n.spent = 1
        for k in range(n.parameters):
            mu_bar[k] += bars[places[k]]
        for k in range(n.personals):
            row_bar[n.first + k] += bars[places[n.parameters + k]]
        n.low, n.high = min(n.low, slot) if n.high else slot, max(n.high, slot + 1)


def push(
    address: int,
    work: Pointer,
    c: Pointer,
    state: Pointer,
    state_dot: Pointer,
    mu_dot: Pointer,
    row_dot: Pointer,
    out: Pointer,
) -> None:
    n = _network_at(address)
    slot = _evaluated(n, work, c, state)
    dots, n.spent = _adjoints(n, slot), 1
    clear(dots, n.frame)
    _fill(n, dots, state_dot, mu_dot, row_dot)
    _run(n, n.push, n.push_lines, slot, 1)
    add_scaled(out, 1.0, shift(dots, n.result), n.results)
    clear(dots, n.frame)  # a pull counts on zeros for the inputs that it does not reach


def finish(address: int) -> None:
    """After the last pull."""
    _learn(_network_at(address))
