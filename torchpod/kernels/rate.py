"""The compiled twin of `rate.py`, with its derivative. `structure.py` gives the equation.

These functions are compiled once for all models. A model's own formulas are reached through `formulas` and
`slopes` (see `loops.py`), whose groups 0 and 1 are the coefficients and the terms.
"""

import math
from typing import Any

import numpy as np

from .caching import inner
from .integrators.interface import FIELDS
from .pointers import call, caster, doubles, integers, shift
from .products import add_product, add_products, add_scaled, clear, copy, dot, multiply

SIZES = (
    "lifts",
    "linears",
    "forcings",
    "tensors",
    "degree",
    "samples",
    "pointwise",
    "channels",
    "stride",
    "timed",
)
ARRAYS = ("linear", "forcing", "gather", "scatter", "linear_t", "forcing_t", "gather_t", "scatter_t")
TABLES = ("theta_x", "theta_blocks", "term_x", "term_blocks", "degrees", "counts")
# Offsets into a member's work space. A name that ends in _bar is the adjoint of the one without.
WORK = (
    *(
        "mu",
        "now",
        "theta",
        "matrix",
        "bias",
        "offset",
        "z",
        "u",
        "g",
        "monomials",
        "theta_slopes",
        "term_slopes",
    ),
    *("theta_bar", "z_bar", "u_bar", "g_bar", "monomials_bar", "products"),
)
_NAMES = (*FIELDS, *SIZES, *ARRAYS, *TABLES, *WORK, "formulas", "slopes", "theta_count", "term_count")
MODEL = np.dtype([(name, np.int64) for name in _NAMES])
STEADY, MOVING_DATA, MOVING_OPERATOR = range(3)  # values of `timed`

_model_at = caster(MODEL)


@inner
def _padded(size: int) -> int:
    return (size + 7) // 8 * 8


@inner
def _prepare(m: Any, work: Any, t: float, operator: bool) -> None:
    """The coefficients at `t`, and the sums of operators that they weigh."""
    theta, n = shift(work, m.theta), m.padded
    call(m.formulas, (0, t, shift(work, m.mu), doubles(m.theta_x), integers(m.theta_blocks), theta, theta))
    copy(shift(work, m.z), theta, m.lifts)
    if operator:
        multiply(
            shift(work, m.matrix),
            1.0,
            shift(theta, m.lifts),
            doubles(m.linear),
            m.linears,
            (m.lifts + m.size) * n,
        )
    multiply(shift(work, m.bias), 1.0, shift(theta, m.lifts + m.linears), doubles(m.forcing), m.forcings, n)
    # The lift's share of the linear term, and of the values at the points.
    add_product(shift(work, m.bias), shift(work, m.bias), 1.0, theta, shift(work, m.matrix), m.lifts, n)
    multiply(shift(work, m.offset), 1.0, theta, doubles(m.gather), m.lifts, _padded(m.samples))
    work[m.now] = t


def begin(address: int, work: Any, t: float, mu: Any) -> None:
    m = _model_at(address)
    copy(shift(work, m.mu), mu, m.parameters)
    _prepare(m, work, t, True)
    work[m.now + 1] = 0.0  # the coefficients' slopes are not known yet


@inner
def _move_to(m: Any, work: Any, t: float) -> None:
    if m.timed != STEADY and t != work[m.now]:
        _prepare(m, work, t, m.timed == MOVING_OPERATOR)


@inner
def _count(m: Any, degree: int, entries: int) -> int:
    """The number of monomials of a degree in the first entries of z."""
    return integers(m.counts)[degree * (m.lifts + m.size + 1) + entries]


@inner
def _level(m: Any, degree: int) -> int:
    """Where the monomials of a degree begin."""
    offset = 0
    for lower in range(1, degree):
        offset += _count(m, lower, m.lifts + m.size)
    return offset


@inner
def _monomials(m: Any, work: Any) -> None:
    z, entries = shift(work, m.z), m.lifts + m.size
    copy(shift(work, m.monomials), z, entries)
    for degree in range(2, m.degree + 1):
        lower, level = (
            shift(work, m.monomials + _level(m, degree - 1)),
            shift(work, m.monomials + _level(m, degree)),
        )
        for k in range(entries):
            row, factor = shift(level, _count(m, degree, k)), z[k]
            for i in range(_count(m, degree - 1, k + 1)):
                row[i] = factor * lower[i]


@inner
def _channels(m: Any, work: Any, t: float, y: Any) -> None:
    """All that `scatter` multiplies: the terms at their points, then the scaled monomials of each tensor."""
    g = shift(work, m.g)
    if m.pointwise:
        call(
            m.formulas,
            (1, t, shift(work, m.mu), doubles(m.term_x), integers(m.term_blocks), shift(work, m.u), g),
        )
    if m.tensors:
        copy(shift(work, m.z + m.lifts), y, m.size)
        _monomials(m, work)
    g = shift(g, m.pointwise)
    for k in range(m.tensors):
        degree, scale = integers(m.degrees)[k], work[m.theta + m.lifts + m.linears + m.forcings + k]
        level, length = shift(work, m.monomials + _level(m, degree)), _count(m, degree, m.lifts + m.size)
        for i in range(length):
            g[i] = scale * level[i]
        g = shift(g, length)


def rate(address: int, work: Any, lanes: int, t: Any, y: Any, f: Any, gap: int) -> None:
    m = _model_at(address)
    n, samples = m.padded, _padded(m.samples)
    gather = shift(doubles(m.gather), m.lifts * samples)
    for lane in range(lanes if m.timed != STEADY else 0):
        _move_to(m, shift(work, lane * m.work), t[lane])
    add_products(
        lanes, shift(work, m.u), m.work, shift(work, m.offset), y, gap, gather, samples, m.size, samples
    )
    for lane in range(lanes):
        own, state = shift(work, lane * m.work), shift(y, lane * gap)
        add_product(
            shift(f, lane * gap),
            shift(own, m.bias),
            1.0,
            state,
            shift(own, m.matrix + m.lifts * n),
            m.size,
            n,
        )
        _channels(m, own, t[lane], state)
    add_products(lanes, f, gap, f, shift(work, m.g), m.work, doubles(m.scatter), m.stride, m.channels, n)
    for lane in range(lanes if m.stride < n else 0):
        clear(shift(f, lane * gap + m.size), n - m.size)


@inner
def _contract(
    blocks: Any, count: int, parameters: int, slopes: Any, out_bar: Any, u_bar: Any, mu_bar: Any, wanted: int
) -> None:
    """The chain rule for blocks of formulas, whose `slopes` are by output, then species and parameter."""
    for b in range(count):
        points, species, outputs = blocks[b], blocks[count + b], blocks[2 * count + b]
        clear(u_bar, species * points)
        for _ in range(outputs):
            for s in range(species):
                for i in range(points):
                    u_bar[s * points + i] += out_bar[i] * slopes[s * points + i]
            for p in range(parameters if wanted else 0):
                mu_bar[p] += dot(out_bar, shift(slopes, (species + p) * points), points)
            slopes, out_bar = shift(slopes, (species + parameters) * points), shift(out_bar, points)
        u_bar = shift(u_bar, species * points)


@inner
def _pull_tensors(m: Any, work: Any) -> None:
    entries, z_bar, bars = m.lifts + m.size, shift(work, m.z_bar), shift(work, m.monomials_bar)
    clear(bars, _level(m, m.degree + 1))
    g_bar = shift(work, m.g_bar + m.pointwise)
    for k in range(m.tensors):
        degree, slot = integers(m.degrees)[k], m.lifts + m.linears + m.forcings + k
        level, length = _level(m, degree), _count(m, degree, entries)
        work[m.theta_bar + slot] = dot(g_bar, shift(work, m.monomials + level), length)
        add_scaled(shift(bars, level), work[m.theta + slot], g_bar, length)
        g_bar = shift(g_bar, length)
    for degree in range(m.degree, 1, -1):
        lower, level = _level(m, degree - 1), _level(m, degree)
        for k in range(entries):
            row, length = shift(bars, level + _count(m, degree, k)), _count(m, degree - 1, k + 1)
            z_bar[k] += dot(row, shift(work, m.monomials + lower), length)
            add_scaled(shift(bars, lower), work[m.z + k], row, length)
    add_scaled(z_bar, 1.0, bars, entries)


def pull(
    address: int, work: Any, t: float, y: Any, rows: int, v: Any, out: Any, mu_bar: Any, wanted: int
) -> None:
    m = _model_at(address)
    entries, wide = m.lifts + m.size, _padded(m.lifts + m.size)
    mu, z, u, theta = shift(work, m.mu), shift(work, m.z), shift(work, m.u), shift(work, m.theta)
    z_bar, u_bar, g_bar = shift(work, m.z_bar), shift(work, m.u_bar), shift(work, m.g_bar)
    theta_bar, products = shift(work, m.theta_bar), shift(work, m.products)
    theta_slopes, term_slopes = shift(work, m.theta_slopes), shift(work, m.term_slopes)
    _move_to(m, work, t)
    copy(shift(z, m.lifts), y, m.size)
    multiply(u, 1.0, z, doubles(m.gather), entries, _padded(m.samples))
    call(m.slopes, (1, t, mu, doubles(m.term_x), integers(m.term_blocks), u, term_slopes))
    for i in range(m.theta_bar - m.term_slopes):  # a guarded root has the slope 0/0 where it is cut off
        term_slopes[i] = term_slopes[i] if math.isfinite(term_slopes[i]) else 0.0
    if m.tensors:
        _monomials(m, work)
    for row in range(rows):
        given = shift(v, row * m.padded)
        multiply(g_bar, 1.0, given, doubles(m.scatter_t), m.size, _padded(m.channels))
        _contract(
            integers(m.term_blocks), m.term_count, m.parameters, term_slopes, g_bar, u_bar, mu_bar, wanted
        )
        multiply(products, 1.0, given, doubles(m.linear_t), m.size, m.linears * wide)
        multiply(z_bar, 1.0, shift(theta, m.lifts), products, m.linears, wide)
        add_product(z_bar, z_bar, 1.0, u_bar, doubles(m.gather_t), m.samples, wide)
        if wanted:
            multiply(
                shift(theta_bar, m.lifts + m.linears),
                1.0,
                given,
                doubles(m.forcing_t),
                m.size,
                _padded(m.forcings),
            )
        if m.tensors:
            _pull_tensors(m, work)
        copy(shift(out, row * m.padded), shift(z_bar, m.lifts), m.size)
    if wanted:
        copy(theta_bar, z_bar, m.lifts)
        for q in range(m.linears):
            theta_bar[m.lifts + q] = dot(shift(products, q * wide), z, entries)
        if m.timed != STEADY or work[m.now + 1] == 0.0:
            call(m.slopes, (0, t, mu, doubles(m.theta_x), integers(m.theta_blocks), u, theta_slopes))
            work[m.now + 1] = 1.0
        _contract(
            integers(m.theta_blocks),
            m.theta_count,
            m.parameters,
            theta_slopes,
            theta_bar,
            u_bar,
            mu_bar,
            wanted,
        )
