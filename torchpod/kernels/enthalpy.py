"""A system whose state is the enthalpy y = m(t, c; p): the compiled twin of `reduced/enthalpy.py`.

It is made of two systems in c, whose rates are f and m. Each call finds c by Newton's method from the member's last.
"""

import math
from collections.abc import Callable

import numpy as np
from numba import types

from .caching import callback, entry, inner
from .integrators import interface as at
from .integrators.interface import Result, Runner, allocate, release, row_of, state_of, system_at
from .layout import BoundLayout
from .networks.binding import WithRoutines
from .pointers import Floats, Pointer, Record, call, caster, doubles, packed, padded, shift
from .products import clear, copy, dot

ITERATIONS, SEARCHES = 300, 60
CONVERGED, NOISE = (
    1e-12,
    1e-7,
)  # of the state: an update that is final, and one that may be if it gains nothing
CONTRACTION = 0.05  # below which an earlier state's matrix goes on
OVERSHOOT, NEAR = 0.5, 0.1  # of the descent: from where an update is cut short, and to where
_COST = 4  # evaluations of m that one of f is taken to need

# Offsets into a member's work space. `inverse` is that of dm/dc, once it is `known`.
_VECTORS = ("known", "c", "trial", "residual", "other", "update", "weights", "spare")
_WORK = ("rate_work", "content_work", *_VECTORS, "inverse", "matrix")
_FIELDS = (*at.FIELDS, "of_rate", "of_content", "mass", "identity", "scale", *_WORK)
_at = caster(np.dtype([(name, np.int64) for name in _FIELDS]))


@inner
def _own(work: Pointer, offset: int) -> Pointer:
    """The work space of one of the two systems, with the member's clock."""
    for i in range(at.WORK_HEAD):
        work[offset + i] = work[i]
    return shift(work, offset)


@inner
def _residual(e: Record, work: Pointer, t: float, y: Pointer, c: Pointer, out: Pointer) -> float:
    """Sets out = y - m(c), and gives its norm."""
    work[e.known + 1], own = t, _own(work, e.content_work)
    call(system_at(e.of_content).rate, (e.of_content, own, 1, shift(work, e.known + 1), c, out, e.padded))
    for i in range(e.size):
        out[i] = y[i] - out[i]
    return math.sqrt(dot(out, out, e.size))


@inner
def _linearise(e: Record, work: Pointer, t: float) -> None:
    """By Gauss-Jordan elimination. dm/dc is a product of positive definite matrices, but needs its row pivots."""
    n, a, b, identity = e.padded, shift(work, e.matrix), shift(work, e.inverse), doubles(e.identity)
    arguments = (
        e.of_content,
        _own(work, e.content_work),
        t,
        shift(work, e.c),
        e.size,
        identity,
        a,
        a,
        at.JACOBIAN,
    )
    call(system_at(e.of_content).pull, arguments)
    copy(b, identity, e.size * n)
    for k in range(e.size):
        best = k
        for i in range(k + 1, e.size):
            best = i if abs(a[i * n + k]) > abs(a[best * n + k]) else best
        scale, top, top_b = 1.0 / a[best * n + k], shift(a, k * n), shift(b, k * n)
        for j in range(e.size):
            a[best * n + j], top[j] = top[j], scale * a[best * n + j]
            b[best * n + j], top_b[j] = top_b[j], scale * b[best * n + j]
        for i in range(e.size):
            factor, row, row_b = a[i * n + k], shift(a, i * n), shift(b, i * n)
            for j in range(e.size if i != k else 0):
                row[j] -= factor * top[j]
                row_b[j] -= factor * top_b[j]
    work[e.known] = 1.0


@inner
def _apply(e: Record, matrix: Pointer, v: Pointer, out: Pointer) -> float:
    """Sets out = matrix v, and gives its norm."""
    for i in range(e.size):
        out[i] = dot(shift(matrix, i * e.padded), v, e.size)
    return math.sqrt(dot(out, out, e.size))


@inner
def _try(e: Record, work: Pointer, t: float, y: Pointer, share: float) -> float:
    for i in range(e.size):
        work[e.trial + i] = work[e.c + i] + share * work[e.update + i]
    return _residual(e, work, t, y, shift(work, e.trial), shift(work, e.other))


@inner
def _shorten(e: Record, work: Pointer, t: float, y: Pointer, left: float) -> float:
    """m is the gradient of a convex function. An update that overshoots is cut where that is least."""
    weights, other = shift(work, e.weights), shift(work, e.other)
    _apply(e, doubles(e.mass), shift(work, e.update), weights)
    descent, low, high = dot(weights, shift(work, e.residual), e.size), 0.0, 1.0
    if descent > 0 and not dot(weights, other, e.size) > -OVERSHOOT * descent:
        for _ in range(SEARCHES):
            share = (low + high) / 2
            left, slope = _try(e, work, t, y, share), dot(weights, other, e.size)
            if abs(slope) <= NEAR * descent:
                break
            low, high = (share, high) if slope > 0 else (low, share)
    return left


@inner
def _invert(e: Record, work: Pointer, t: float, y: Pointer) -> bool:
    """Finds c. After a failure the next search starts anew."""
    c, residual, update = shift(work, e.c), shift(work, e.residual), shift(work, e.update)
    left, fresh = _residual(e, work, t, y, c, residual), False
    for _ in range(ITERATIONS if left < math.inf else 0):
        if not work[e.known]:
            _linearise(e, work, t)
            fresh = True
        size = _apply(e, shift(work, e.inverse), residual, update)
        scale = doubles(e.scale)[0] + math.sqrt(dot(c, c, e.size))
        if not size < math.inf:
            break
        if size <= CONVERGED * scale:
            for i in range(e.size):
                c[i] += update[i]
            return True
        before, left = left, _try(e, work, t, y, 1.0)
        if not left <= CONTRACTION * before:
            if not fresh:
                work[e.known], left = 0.0, before
                continue
            if size <= NOISE * scale and not left < OVERSHOOT * before:
                return True
            work[e.known], left = 0.0, _shorten(e, work, t, y, left)
        copy(c, shift(work, e.trial), e.size)
        copy(residual, shift(work, e.other), e.size)
        fresh = False
    clear(c, e.padded)
    work[e.known] = 0.0
    return False


def begin(address: int, work: Pointer, member: int) -> None:
    e = _at(address)
    call(system_at(e.of_rate).begin, (e.of_rate, _own(work, e.rate_work), member))
    call(system_at(e.of_content).begin, (e.of_content, _own(work, e.content_work), member))
    clear(shift(work, e.known), e.inverse - e.known)


def rate(address: int, work: Pointer, lanes: int, t: Pointer, y: Pointer, f: Pointer, gap: int) -> None:
    e = _at(address)
    for lane in range(lanes):
        own, out = shift(work, lane * e.work), shift(f, lane * gap)
        found = _invert(e, own, t[lane], shift(y, lane * gap))
        arguments = (e.of_rate, _own(own, e.rate_work), 1, shift(t, lane), shift(own, e.c), out, gap)
        call(system_at(e.of_rate).rate, arguments)
        for i in range(0 if found else e.size):
            out[i] = math.nan


def pull(
    address: int,
    work: Pointer,
    t: float,
    y: Pointer,
    rows: int,
    v: Pointer,
    out: Pointer,
    p_bar: Pointer,
    mode: int,
) -> None:
    e = _at(address)
    c, bar, inverse, n = shift(work, e.c), shift(work, e.spare), shift(work, e.inverse), e.padded
    if mode != at.LAST:
        _invert(e, work, t, y)
        _linearise(e, work, t)
    mode = at.ADJOINT if mode == at.REMEMBERED else mode
    call(system_at(e.of_rate).pull, (e.of_rate, _own(work, e.rate_work), t, c, rows, v, out, p_bar, mode))
    for row in range(rows):
        clear(bar, n)
        for j in range(e.size):
            for i in range(e.size):
                bar[i] -= out[row * n + j] * inverse[j * n + i]
        for i in range(e.size):
            out[row * n + i] = -bar[i]
    if mode != at.JACOBIAN:  # at a fixed y, a parameter that adds to m takes from c
        arguments = (
            e.of_content,
            _own(work, e.content_work),
            t,
            c,
            rows,
            bar,
            shift(work, e.other),
            p_bar,
            mode,
        )
        call(system_at(e.of_content).pull, arguments)


def push(
    address: int, work: Pointer, t: float, y: Pointer, y_dot: Pointer, p_dot: Pointer, out: Pointer
) -> None:
    e = _at(address)
    c, c_dot, m_dot = shift(work, e.c), shift(work, e.spare), shift(work, e.other)
    _invert(e, work, t, y)
    _linearise(e, work, t)
    clear(c_dot, e.padded)
    call(system_at(e.of_content).push, (e.of_content, _own(work, e.content_work), t, c, c_dot, p_dot, m_dot))
    for i in range(e.size):
        m_dot[i] = y_dot[i] - m_dot[i]
    _apply(e, shift(work, e.inverse), m_dot, c_dot)
    call(system_at(e.of_rate).push, (e.of_rate, _own(work, e.rate_work), t, c, c_dot, p_dot, out))


def _states(address: int, times: Floats, states: Floats) -> None:
    e = _at(address)
    block, start = allocate(e.work)
    work = doubles(start)
    work[at.LOW], work[at.HIGH] = -math.inf, math.inf
    for member in range(states.shape[1]):
        call(e.begin, (address, work, member))
        for k in range(len(states)):
            y = state_of(states, k, member)
            found = _invert(e, work, row_of(times, k)[member], y)
            for i in range(e.size):
                y[i] = work[e.c + i] if found else math.nan
    release(block)


_FUNCTIONS = (
    ("begin", begin, at.BEGIN),
    ("rate", rate, at.RATE),
    ("pull", pull, at.PULL),
    ("push", push, at.PUSH),
)
_STATES = types.void(types.int64, types.float64[:, ::1], types.float64[:, :, ::1])


class WithEnthalpy:
    """The rate of `content` is m, in which the inverse of `mass` is a factor. `scale` is a typical size of c."""

    def __init__(
        self, bound: BoundLayout | WithRoutines, content: BoundLayout, mass: Floats, scale: float
    ) -> None:
        self.bound, self.content = bound, content
        self.arrays = {
            "mass": packed(mass),
            "identity": packed(np.eye(len(mass))),
            "scale": np.array([scale]),
        }

    def runner(self, functions: int, stages: Floats | None = None) -> Runner:
        """No `stages` are kept: they would lack c."""
        plain = self.bound.bound if isinstance(self.bound, WithRoutines) else self.bound
        content, run_rate = self.content.record(max(functions, at.WITH_PULL)), self.bound.runner(functions)
        f, m = (dict(zip(at.FIELDS, r.tolist(), strict=False)) for r in (plain.record(functions), content))
        size, n = f["size"], f["padded"]
        sizes = [at.WORK_HEAD, f["work"], m["work"], *[n] * len(_VECTORS), size * n, size * n]
        fields = dict(zip((*_WORK, "work"), np.cumsum(list(map(padded, sizes))).tolist(), strict=True))
        fields |= {
            "size": size,
            "padded": n,
            "cost": f["cost"] + _COST * m["cost"],
            "of_content": content.ctypes.data,
        }
        fields |= {name: array.ctypes.data for name, array in self.arrays.items()}
        fields |= {
            name: callback(function, signature) for name, function, signature in _FUNCTIONS[: functions + 1]
        }

        def run(kernel: Callable[[int], Result], weights_d: Floats | None = None) -> Result:
            def around(address: int) -> Result:
                record = np.array(
                    [(fields | {"of_rate": address}).get(name, 0) for name in _FIELDS], np.int64
                )
                return kernel(record.ctypes.data)

            return run_rate(around, weights_d)

        return run

    def states(self, times: Floats, enthalpies: Floats) -> Floats:
        """c for y of `(times, members, size)`, at the absolute `times` `(times, members)`. NaN where there is none."""
        states, t = np.array(enthalpies, np.float64, order="C"), np.array(times, np.float64, order="C")
        self.runner(at.WITH_RATE)(lambda address: entry(_states, _STATES)(address, t, states))
        return states
