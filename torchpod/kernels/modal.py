"""Decoupled linear equations w' = rates w + u(t) @ gains, for inputs u that are straight on each piece of time.

The twin is `solvers.exact.by_exponentials`. An axis of members may have one entry, which all then share.
`inputs` is `(sides, pieces, members, inputs)`: the values at each piece's start and end, or one that is held.
Output k of a member is the state after `ends[member, k]` pieces.
"""

import functools

import numpy as np
from numba import types

from .caching import entry, inner, summing
from .pointers import Compiled, Floats, Integers

Numbers = np.ndarray  # all real or all complex

_SLOTS = 8  # lengths whose weights are kept. Evenly spaced times have a few, which differ by rounding.
_SMALL = 0.25  # below it the formulas for the weights cancel, and the series is exact to rounding
_SERIES = tuple(1 / float(np.prod(np.arange(1, k + 1))) for k in range(13, 1, -1))
_CHANGE, _LEFT, _RIGHT = range(3)
_TINY = 1e-200  # adding it and taking it off again keeps a decay from subnormal numbers, which are slow


@functools.cache
def compiled(is_complex: bool, adjoint: bool) -> Compiled:
    number = types.complex128 if is_complex else types.float64
    inputs, table = types.float64[:, :, :, ::1], number[:, :, ::1]
    given = number[:, ::1], types.float64[:, ::1], types.int64[:, ::1], inputs, table, number[:, ::1], table
    if adjoint:
        return entry(_complex_adjoint if is_complex else _real_adjoint, types.void(*given, table, inputs))
    return entry(_complex_advance if is_complex else _real_advance, types.void(*given))


@inner
def _fill(rates: Numbers, row: int, h: float, weights: Numbers, slot: int) -> None:
    """exp(z) - 1, h (phi_1 - phi_2) and h phi_2, for z = h rates."""
    for j in range(rates.shape[1]):
        z = h * rates[row, j]
        if abs(z.real) + abs(z.imag) < _SMALL:
            second = 0 * z
            for coefficient in _SERIES:
                second = second * z + coefficient
            first = 1 + z * second
            change = z * first
        else:
            change = np.exp(z) - 1 if z.real > -40 else 0 * z - 1
            inverse = 1 / z
            first = change * inverse
            second = (first - 1) * inverse
        weights[slot, _CHANGE, j] = change
        weights[slot, _LEFT, j], weights[slot, _RIGHT, j] = h * (first - second), h * second


@inner
def _slot_of(h: float, known: Floats) -> int:
    for slot in range(_SLOTS):
        if known[slot] == h:
            return slot
    return -1


@inner
def _advance(
    rates: Numbers,
    lengths: Floats,
    ends: Integers,
    inputs: Floats,
    gains: Numbers,
    starts: Numbers,
    out: Numbers,
    tiny: complex,
) -> None:
    size, known, filled = rates.shape[1], np.full(_SLOTS, -1.0), 0
    weights, w = np.empty((_SLOTS, 3, size), rates.dtype), np.empty(size, rates.dtype)
    for m in range(len(starts)):
        row, fed, own = min(m, len(ends) - 1), min(m, inputs.shape[2] - 1), min(m, len(gains) - 1)
        if len(rates) > 1:
            known[:] = -1.0
        for j in range(size):
            w[j] = starts[m, j]
        for k in range(len(out)):
            for piece in range(ends[row, k - 1] if k else 0, ends[row, k]):
                h = lengths[row, piece]
                slot = _slot_of(h, known)
                if slot < 0:
                    slot, filled = filled % _SLOTS, filled + 1
                    known[slot] = h
                    _fill(rates, min(m, len(rates) - 1), h, weights, slot)
                for j in range(size):
                    w[j] = (w[j] + weights[slot, _CHANGE, j] * w[j] + tiny) - tiny
                for i in range(inputs.shape[3]):
                    left, right = inputs[0, piece, fed, i], inputs[len(inputs) - 1, piece, fed, i]
                    for j in range(size):
                        weight = weights[slot, _LEFT, j] * left + weights[slot, _RIGHT, j] * right
                        w[j] += weight * gains[own, i, j]
            for j in range(size):
                out[k, m, j] = w[j]


@summing
def _shares(w: Numbers, weights: Numbers, slot: int, gains: Numbers, own: int, i: int) -> tuple[float, float]:
    left = right = 0.0
    for j in range(len(w)):
        pulled = w[j] * gains[own, i, j]
        left += (pulled * weights[slot, _LEFT, j]).real
        right += (pulled * weights[slot, _RIGHT, j]).real
    return left, right


@inner
def _adjoint(
    rates: Numbers,
    lengths: Floats,
    ends: Integers,
    inputs: Floats,
    gains: Numbers,
    starts_bar: Numbers,
    out_bar: Numbers,
    gains_bar: Numbers,
    inputs_bar: Floats,
    tiny: complex,
) -> None:
    """The transpose, without conjugation. It adds to `gains_bar` and `inputs_bar`, unless they are empty."""
    size, known, filled, last = rates.shape[1], np.full(_SLOTS, -1.0), 0, len(inputs) - 1
    weights, w = np.empty((_SLOTS, 3, size), rates.dtype), np.empty(size, rates.dtype)
    for m in range(len(starts_bar)):
        row, fed, own = min(m, len(ends) - 1), min(m, inputs.shape[2] - 1), min(m, len(gains) - 1)
        if len(rates) > 1:
            known[:] = -1.0
        w[:] = 0
        for k in range(len(out_bar) - 1, -1, -1):
            for j in range(size):
                w[j] += out_bar[k, m, j]
            for piece in range(ends[row, k] - 1, (ends[row, k - 1] if k else 0) - 1, -1):
                h = lengths[row, piece]
                slot = _slot_of(h, known)
                if slot < 0:
                    slot, filled = filled % _SLOTS, filled + 1
                    known[slot] = h
                    _fill(rates, min(m, len(rates) - 1), h, weights, slot)
                for i in range(inputs.shape[3] if len(gains_bar) else 0):
                    left, right = inputs[0, piece, fed, i], inputs[last, piece, fed, i]
                    for j in range(size):
                        weight = weights[slot, _LEFT, j] * left + weights[slot, _RIGHT, j] * right
                        gains_bar[m, i, j] += weight * w[j]
                for i in range(inputs.shape[3] if len(inputs_bar) else 0):
                    left, right = _shares(w, weights, slot, gains, own, i)
                    inputs_bar[0, piece, fed, i] += left
                    inputs_bar[last, piece, fed, i] += right
                for j in range(size):
                    w[j] = (w[j] + weights[slot, _CHANGE, j] * w[j] + tiny) - tiny
        for j in range(size):
            starts_bar[m, j] = w[j]


# The cache knows a function by its name, and keeps one signature for each.
def _real_advance(
    r: Numbers, h: Floats, ends: Integers, u: Floats, g: Numbers, w: Numbers, out: Numbers
) -> None:
    _advance(r, h, ends, u, g, w, out, _TINY)


def _complex_advance(
    r: Numbers, h: Floats, ends: Integers, u: Floats, g: Numbers, w: Numbers, out: Numbers
) -> None:
    _advance(r, h, ends, u, g, w, out, complex(_TINY, _TINY))


def _real_adjoint(
    r: Numbers,
    h: Floats,
    ends: Integers,
    u: Floats,
    g: Numbers,
    w: Numbers,
    out: Numbers,
    dg: Numbers,
    du: Floats,
) -> None:
    _adjoint(r, h, ends, u, g, w, out, dg, du, _TINY)


def _complex_adjoint(
    r: Numbers,
    h: Floats,
    ends: Integers,
    u: Floats,
    g: Numbers,
    w: Numbers,
    out: Numbers,
    dg: Numbers,
    du: Floats,
) -> None:
    _adjoint(r, h, ends, u, g, w, out, dg, du, complex(_TINY, _TINY))
