"""The rate of a reduced model: the compiled twin of `reduced.system.System.bind`.

These functions are compiled once for all models. A model's own formulas are reached through `formulas` and
`slopes` (see `loops.py`), whose groups 0 and 1 are the coefficients theta and the terms. `layout.py` fills the record.
"""

import numpy as np
from numba import from_dtype, types

from . import capacity
from .caching import inner
from .capacity import divide_by_capacity, lift_shift
from .integrators.interface import FIELDS, data_time
from .pointers import DOUBLES, WIDTH, Pointer, Record, call, call_for_int, caster, doubles, integers, shift
from .products import add_product, add_products, clear, copy, multiply, multiply_rows
from .signals import interpolate, locate

# theta holds the coefficients of the `lifts`, the `linears`, the `forcings`, the `tensors` and the `capacities`.
# `gather` gives `samples` values. `scatter` takes `channels`: the `pointwise` terms, then the monomials.
SIZES = (
    *("parameters", "lifts", "linears", "forcings", "tensors"),
    *("degree", "samples", "pointwise", "channels"),
)
# A name that ends in _t is the transpose of the one without. The rows of `scatter` and
# of a member's `matrix` lie `stride` apart.
ARRAYS = (
    *("linear", "forcing", "gather", "scatter", "stride"),
    *("linear_t", "forcing_t", "gather_t", "scatter_t"),
)
FORMULAS = (
    *("formulas", "slopes", "theta_x", "theta_blocks", "theta_count"),
    *("term_x", "term_blocks", "term_count", "terms_read_mu"),
)
MONOMIALS = ("degrees", "counts")
# See `capacity.py`. It varies if a parameter moves it.
CAPACITY = ("capacities", "capacity", "capacity_varies")
# What belongs to one solve: the members' `rows` of parameters, each `row_width` long; the signals; whether theta
# `moves` and whether it `reads_time`; the linear terms whose coefficients move; and the `lift_shift` if `shifted`.
SOLVE = (
    *("rows", "row_width", "signals", "signal_table", "knots"),
    *("moves", "reads_time", "moving_linears", "moving_linear", "shifted", "lift_shift"),
)
# The addresses of the `networks.evaluation` records of a `reaction` and a `closure`, or 0, and of the functions that
# take them. The reaction adds to the terms from `reaction_g` on, and reads the samples from `reaction_u` on.
NETWORKS = (
    "reaction",
    "closure",
    "apply_network",
    "pull_network",
    "push_network",
    "reaction_u",
    "reaction_g",
)
# The addresses of the functions `(m, work)` that many models do without. Each is compiled when a model first needs it.
OPTIONAL = ("read_signals", "invert_capacity", "scale_monomials", "pull_capacity", "pull_tensors")
# Offsets into a member's work space. A name that ends in _d holds the adjoint or tangent of the one without.
# `matrix` is the sum of the linear terms that stand still. `rate_adjoint.py` explains the last line.
WORK = (
    *(
        "member",
        "now",
        "has_slopes",
        "has_transpose",
        "waiting",
        "mu",
        "places",
        "theta",
        "bias",
        "offset",
        "drift",
    ),
    *("z", "u", "g", "matrix", "monomials", "theta_slopes", "term_slopes"),
    *("theta_d", "mu_d", "z_d", "u_d", "g_d", "monomials_d", "products"),
    *capacity.WORK,
    *("matrix_t", "matrix_d", "waiting_z", "waiting_v", "theta_sum"),
)
MODEL = np.dtype(
    [
        (name, np.int64)
        for name in (
            *FIELDS,
            *SIZES,
            *ARRAYS,
            *FORMULAS,
            *MONOMIALS,
            *CAPACITY,
            *SOLVE,
            *NETWORKS,
            *OPTIONAL,
            *WORK,
        )
    ]
)

model_at = caster(MODEL)
PART, READ_SIGNALS = (result(from_dtype(MODEL), DOUBLES) for result in (types.void, types.int32))


@inner
def padded(size: int) -> int:
    return (size + WIDTH - 1) // WIDTH * WIDTH


@inner
def own_parameters(m: Record, work: Pointer) -> Pointer:
    return shift(doubles(m.rows), int(work[m.member]) * m.row_width)


def read_signals(m: Record, work: Pointer) -> bool:
    """Says whether one has changed."""
    table, places = integers(m.signal_table), shift(work, m.places)
    locate(table, m.signals, doubles(m.knots), work[m.now], places)
    return interpolate(
        table, m.signals, places, shift(own_parameters(m, work), m.parameters), shift(work, m.mu)
    )


@inner
def _coefficients(m: Record, work: Pointer) -> None:
    theta, x, blocks = shift(work, m.theta), doubles(m.theta_x), integers(m.theta_blocks)
    call(m.formulas, (0, work[m.now], shift(work, m.mu), x, blocks, theta, theta))
    copy(shift(work, m.z), theta, m.lifts)
    work[m.has_slopes] = 0.0


@inner
def _offsets(m: Record, work: Pointer) -> None:
    """All that the state does not enter: the forcing, and the lift's share of the other terms."""
    theta, bias, n = shift(work, m.theta), shift(work, m.bias), m.padded
    multiply(bias, 1.0, shift(theta, m.lifts + m.linears), doubles(m.forcing), m.forcings, n)
    if m.lifts:
        add_products(1, bias, n, bias, theta, 0, shift(work, m.matrix), m.stride, m.lifts, n)
        multiply(shift(work, m.offset), 1.0, theta, doubles(m.gather), m.lifts, padded(m.samples))
    if m.shifted:
        multiply(shift(work, m.drift), 1.0, theta, lift_shift(m, work), m.lifts, n)


def begin(address: int, work: Pointer, member: int) -> None:
    """The linear terms whose coefficients stand still are summed here, once."""
    m = model_at(address)
    work[m.member], work[m.now], work[m.has_transpose] = member, data_time(work, 0.0), 0.0
    copy(shift(work, m.mu), own_parameters(m, work), m.parameters)
    if m.signals:
        call_for_int(m.read_signals, (m, work))
    _coefficients(m, work)
    if m.capacities:
        call(m.invert_capacity, (m, work))
    steady = shift(work, m.theta_d)
    copy(steady, shift(work, m.theta + m.lifts), m.linears)
    for k in range(m.moving_linears):
        steady[integers(m.moving_linear)[k]] = 0.0
    n, entries = m.padded, m.lifts + m.size
    for i in range(entries):
        row = shift(work, m.matrix + i * m.stride)
        multiply_rows(row, steady, shift(doubles(m.linear), i * n), entries * n, m.linears, n)
    _offsets(m, work)


@inner
def move_to(m: Record, work: Pointer, t: float) -> None:
    now = data_time(work, t)
    if now != work[m.now]:
        work[m.now] = now
        changed = m.signals > 0 and call_for_int(m.read_signals, (m, work)) != 0
        if m.moves and (changed or m.reads_time):
            _coefficients(m, work)
            _offsets(m, work)


@inner
def set_state(m: Record, work: Pointer, y: Pointer) -> None:
    """Completes z with the coefficients c of the modes. Where the lift moves, `y` holds its projection too."""
    c, drift = shift(work, m.z + m.lifts), shift(work, m.drift)
    for i in range(m.size):
        c[i] = y[i] - drift[i]


@inner
def count_of(m: Record, degree: int, entries: int) -> int:
    """The number of monomials of a degree in the first entries of z."""
    return integers(m.counts)[degree * (m.lifts + m.size + 1) + entries]


@inner
def level_of(m: Record, degree: int) -> int:
    """Where the monomials of a degree begin."""
    offset = 0
    for lower in range(1, degree):
        offset += count_of(m, lower, m.lifts + m.size)
    return offset


@inner
def fill_monomials(m: Record, work: Pointer) -> None:
    z, monomials, entries = shift(work, m.z), shift(work, m.monomials), m.lifts + m.size
    copy(monomials, z, entries)
    for degree in range(2, m.degree + 1):
        lower, level = shift(monomials, level_of(m, degree - 1)), shift(monomials, level_of(m, degree))
        for k in range(entries):
            row, factor = shift(level, count_of(m, degree, k)), z[k]
            for i in range(count_of(m, degree - 1, k + 1)):
                row[i] = factor * lower[i]


def scale_monomials(m: Record, work: Pointer) -> None:
    """The channels of the tensors, which follow those of the terms."""
    fill_monomials(m, work)
    g = shift(work, m.g + m.pointwise)
    for k in range(m.tensors):
        degree, scale = integers(m.degrees)[k], work[m.theta + m.lifts + m.linears + m.forcings + k]
        level, length = shift(work, m.monomials + level_of(m, degree)), count_of(m, degree, m.lifts + m.size)
        for i in range(length):
            g[i] = scale * level[i]
        g = shift(g, length)


@inner
def _arrive(m: Record, work: Pointer, lanes: int, t: Pointer, y: Pointer, gap: int) -> tuple[Pointer, int]:
    """Moves the lanes to their times and states. Gives their coefficients c, and the gap between those."""
    for lane in range(lanes):
        if m.moves or m.signals:
            move_to(m, shift(work, lane * m.work), t[lane])
        else:
            work[lane * m.work + m.now] = data_time(shift(work, lane * m.work), t[lane])
        if m.shifted or m.tensors or m.moving_linears:
            set_state(m, shift(work, lane * m.work), shift(y, lane * gap))
    return (shift(work, m.z + m.lifts), m.work) if m.shifted else (y, gap)


@inner
def _apply_terms(m: Record, work: Pointer, lanes: int, c: Pointer, c_gap: int, f: Pointer, gap: int) -> None:
    """Fills the channels from the samples, and adds the linear terms that move to `f`."""
    n, entries = m.padded, m.lifts + m.size
    for lane in range(lanes):
        own, total = shift(work, lane * m.work), shift(f, lane * gap)
        for k in range(m.moving_linears):
            q = integers(m.moving_linear)[k]
            matrix = shift(doubles(m.linear), q * entries * n)
            add_product(total, total, own[m.theta + m.lifts + q], shift(own, m.z), matrix, entries, n)
        if m.pointwise:
            x, blocks = doubles(m.term_x), integers(m.term_blocks)
            call(m.formulas, (1, own[m.now], shift(own, m.mu), x, blocks, shift(own, m.u), shift(own, m.g)))
        if m.tensors:
            call(m.scale_monomials, (m, own))
    if m.reaction:
        u, g = shift(work, m.u + m.reaction_u), shift(work, m.g + m.reaction_g)
        call(m.apply_network, (m.reaction, lanes, work, m.work, c, c_gap, u, m.work, g, m.work))


@inner
def _conclude(m: Record, work: Pointer, lanes: int, c: Pointer, c_gap: int, f: Pointer, gap: int) -> None:
    """From the right-hand side to the rate."""
    for lane in range(lanes):
        if m.capacities:
            divide_by_capacity(m, shift(work, lane * m.work), shift(f, lane * gap))
        elif m.stride < m.padded:
            clear(shift(f, lane * gap + m.size), m.padded - m.size)
    if m.closure:
        call(m.apply_network, (m.closure, lanes, work, m.work, c, c_gap, c, c_gap, f, gap))


def rate(address: int, work: Pointer, lanes: int, t: Pointer, y: Pointer, f: Pointer, gap: int) -> None:
    m = model_at(address)
    n, samples = m.padded, padded(m.samples)
    c, c_gap = _arrive(m, work, lanes, t, y, gap)
    gather, u = shift(doubles(m.gather), m.lifts * samples), shift(work, m.u)
    add_products(lanes, u, m.work, shift(work, m.offset), c, c_gap, gather, samples, m.size, samples)
    for lane in range(lanes):
        own, total = shift(work, lane * m.work), shift(f, lane * gap)
        matrix = shift(own, m.matrix + m.lifts * m.stride)
        add_products(1, total, n, shift(own, m.bias), shift(c, lane * c_gap), 0, matrix, m.stride, m.size, n)
    _apply_terms(m, work, lanes, c, c_gap, f, gap)
    add_products(lanes, f, gap, f, shift(work, m.g), m.work, doubles(m.scatter), m.stride, m.channels, n)
    _conclude(m, work, lanes, c, c_gap, f, gap)
