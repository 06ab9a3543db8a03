"""The adjoint and the Jacobian of `rate.py`. Their twin is autograd on the rate in torch.

The gradient in the coefficient of a linear term is z L v. For the terms that stand still, an adjoint only collects
the pairs (z, v). A few at a time go into the sum of their outer products, `matrix_d`, which meets each L once.
If no coefficient moves, their adjoints too are summed, in `theta_sum`, and go through the formulas once.
"""

import math

from .caching import inner
from .capacity import find_slope, lift_shift, pull_division
from .integrators.interface import JACOBIAN, LAST, REMEMBERED
from .pointers import Indices, Pointer, Record, call, doubles, integers, shift
from .products import LANES, add_product, add_products, add_row, add_scaled, clear, copy, dot, multiply
from .rate import count_of, fill_monomials, level_of, model_at, move_to, padded, set_state
from .signals import pull_signals

WAITING = 16  # pairs (z, v) at most


@inner
def linearise(m: Record, work: Pointer, t: float, y: Pointer, in_parameters: bool, sampled: bool) -> None:
    """The formulas' slopes. A guarded root has the slope 0/0 where it is cut off, which counts as zero."""
    move_to(m, work, t)
    set_state(m, work, y)
    now, mu, u = work[m.now], shift(work, m.mu), shift(work, m.u)
    if not sampled:
        multiply(u, 1.0, shift(work, m.z), doubles(m.gather), m.lifts + m.size, padded(m.samples))
    slopes = shift(work, m.term_slopes)
    call(m.slopes, (1, now, mu, doubles(m.term_x), integers(m.term_blocks), u, slopes))
    count = m.theta_d - m.term_slopes
    for i in range(0 if dot(slopes, slopes, count) < math.inf else count):
        slopes[i] = slopes[i] if math.isfinite(slopes[i]) else 0.0
    if m.tensors:
        fill_monomials(m, work)
    if in_parameters and not work[m.has_slopes]:
        slopes, work[m.has_slopes] = shift(work, m.theta_slopes), 1.0
        call(m.slopes, (0, now, mu, doubles(m.theta_x), integers(m.theta_blocks), u, slopes))
        for i in range(m.term_slopes - m.theta_slopes):
            slopes[i] = 0.0 if math.isnan(slopes[i]) else slopes[i]


@inner
def _pull_blocks(
    m: Record, blocks: Indices, count: int, slopes: Pointer, out_bar: Pointer, work: Pointer, wanted: int
) -> None:
    """The chain rule for blocks of formulas, whose `slopes` are by output, then input and parameter."""
    u_bar, mu_bar = shift(work, m.u_d), shift(work, m.mu_d)
    for b in range(count):
        points, inputs, outputs = blocks[b], blocks[count + b], blocks[2 * count + b]
        clear(u_bar, inputs * points)
        for _ in range(outputs):
            for s in range(inputs):
                for i in range(points):
                    u_bar[s * points + i] += out_bar[i] * slopes[s * points + i]
            for p in range(m.parameters if wanted else 0):
                mu_bar[p] += dot(out_bar, shift(slopes, (inputs + p) * points), points)
            slopes, out_bar = shift(slopes, (inputs + m.parameters) * points), shift(out_bar, points)
        u_bar = shift(u_bar, inputs * points)


def pull_tensors(m: Record, work: Pointer) -> None:
    entries, z_bar, bars = m.lifts + m.size, shift(work, m.z_d), shift(work, m.monomials_d)
    clear(bars, level_of(m, m.degree + 1))
    g_bar = shift(work, m.g_d + m.pointwise)
    for k in range(m.tensors):
        degree, slot = integers(m.degrees)[k], m.lifts + m.linears + m.forcings + k
        level, length = level_of(m, degree), count_of(m, degree, entries)
        work[m.theta_d + slot] = dot(g_bar, shift(work, m.monomials + level), length)
        add_scaled(shift(bars, level), work[m.theta + slot], g_bar, length)
        g_bar = shift(g_bar, length)
    for degree in range(m.degree, 1, -1):
        lower, level = level_of(m, degree - 1), level_of(m, degree)
        for k in range(entries):
            row, length = shift(bars, level + count_of(m, degree, k)), count_of(m, degree - 1, k + 1)
            z_bar[k] += dot(row, shift(work, m.monomials + lower), length)
            add_scaled(shift(bars, lower), work[m.z + k], row, length)
    add_scaled(z_bar, 1.0, bars, entries)


@inner
def _pull_parameters(m: Record, work: Pointer, p_bar: Pointer) -> None:
    """From the adjoints of z and of the linear terms to those of theta, and on to the member's row."""
    entries, theta_bar, z_bar = m.lifts + m.size, shift(work, m.theta_d), shift(work, m.z_d)
    for k in range(m.lifts):
        theta_bar[k] = z_bar[k]
        if m.shifted:
            theta_bar[k] -= dot(shift(lift_shift(m, work), k * m.padded), shift(z_bar, m.lifts), m.size)
    clear(shift(theta_bar, m.lifts), m.linears)
    for k in range(m.moving_linears):
        q = integers(m.moving_linear)[k]
        theta_bar[m.lifts + q] = dot(shift(work, m.products + q * padded(entries)), shift(work, m.z), entries)
    if m.capacities:
        call(m.pull_capacity, (m, work))
    if m.moves:
        _pull_blocks(
            m, integers(m.theta_blocks), m.theta_count, shift(work, m.theta_slopes), theta_bar, work, 1
        )
    else:
        add_row(shift(work, m.theta_sum), 1.0, theta_bar, m.mu_d - m.theta_d)
    mu_bar, places = shift(work, m.mu_d), shift(work, m.places)
    pull_signals(integers(m.signal_table), m.signals, places, shift(p_bar, m.parameters), mu_bar)
    add_scaled(p_bar, 1.0, mu_bar, m.parameters)


@inner
def _transpose(m: Record, work: Pointer) -> None:
    """Begins a member's derivatives."""
    wide = padded(m.lifts + m.size)
    for i in range(m.lifts + m.size):
        for j in range(m.size):
            work[m.matrix_t + j * wide + i] = work[m.matrix + i * m.stride + j]
    clear(shift(work, m.matrix_d), wide * m.padded)
    clear(shift(work, m.theta_sum), m.mu_d - m.theta_d)
    work[m.has_transpose], work[m.waiting] = 1.0, 0.0


@inner
def _add_waiting(m: Record, work: Pointer) -> None:
    n, pairs = m.padded, int(work[m.waiting])
    for i in range(0, m.lifts + m.size, LANES):
        rows, z = shift(work, m.matrix_d + i * n), shift(work, m.waiting_z + i * WAITING)
        add_products(LANES, rows, n, rows, z, WAITING, shift(work, m.waiting_v), n, pairs, n)
    work[m.waiting] = 0.0


@inner
def _put_off(m: Record, work: Pointer, v: Pointer) -> None:
    pair = int(work[m.waiting])
    for i in range(m.lifts + m.size):
        work[m.waiting_z + i * WAITING + pair] = work[m.z + i]
    copy(shift(work, m.waiting_v + pair * m.padded), v, m.size)
    work[m.waiting] = pair + 1
    if pair + 1 == WAITING:
        _add_waiting(m, work)


@inner
def _pull_remainder(m: Record, work: Pointer, p_bar: Pointer) -> None:
    theta_bar, slopes, area = (
        shift(work, m.theta_d),
        shift(work, m.theta_slopes),
        (m.lifts + m.size) * m.padded,
    )
    _add_waiting(m, work)
    copy(theta_bar, shift(work, m.theta_sum), m.mu_d - m.theta_d)
    clear(shift(work, m.mu_d), m.parameters)
    for q in range(m.linears):
        theta_bar[m.lifts + q] = dot(shift(work, m.matrix_d), shift(doubles(m.linear), q * area), area)
    for k in range(m.moving_linears):
        theta_bar[m.lifts + integers(m.moving_linear)[k]] = 0.0
    for i in range((m.term_slopes - m.theta_slopes) * m.moves):  # one that moves may have a pole just now
        slopes[i] = slopes[i] if math.isfinite(slopes[i]) else 0.0
    _pull_blocks(m, integers(m.theta_blocks), m.theta_count, slopes, theta_bar, work, 1)
    add_scaled(p_bar, 1.0, shift(work, m.mu_d), m.parameters)


@inner
def _times(out: Pointer, v: Pointer, unit: int, matrix: Pointer, k: int, n: int) -> None:
    """out = v @ matrix. If `unit` is not negative, v is that row of the identity."""
    if unit < 0:
        multiply(out, 1.0, v, matrix, k, n)
    else:
        copy(out, shift(matrix, unit * n), n)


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
    m, wanted = model_at(address), int(mode != JACOBIAN)
    if mode == LAST:
        if work[m.has_transpose]:
            _pull_remainder(m, work, p_bar)
        return
    if not work[m.has_transpose]:
        _transpose(m, work)
    wide, products, slopes = padded(m.lifts + m.size), shift(work, m.products), shift(work, m.term_slopes)
    z_bar, u_bar, g_bar = shift(work, m.z_d), shift(work, m.u_d), shift(work, m.g_d)
    if wanted and m.capacity_varies:
        find_slope(m, address, work, t, y)
    linearise(m, work, t, y, wanted != 0, mode == REMEMBERED)
    c, u, mu_bar = shift(work, m.z + m.lifts), shift(work, m.u + m.reaction_u), shift(work, m.mu_d)
    clear(mu_bar, m.parameters)
    for row in range(rows):
        rate_bar = shift(v, row * m.padded)
        given = pull_division(m, work, rate_bar) if m.capacities else rate_bar
        unit = -1 if wanted or m.capacities else row
        _times(g_bar, given, unit, doubles(m.scatter_t), m.size, padded(m.channels))
        _pull_blocks(m, integers(m.term_blocks), m.term_count, slopes, g_bar, work, wanted * m.terms_read_mu)
        if m.reaction:
            bars = shift(g_bar, m.reaction_g), shift(u_bar, m.reaction_u), mu_bar, p_bar
            call(m.pull_network, (m.reaction, work, c, u, *bars, wanted))
        _times(z_bar, given, unit, shift(work, m.matrix_t), m.size, wide)
        for k in range(m.moving_linears):
            q = integers(m.moving_linear)[k]
            _times(
                shift(products, q * wide),
                given,
                unit,
                shift(doubles(m.linear_t), q * m.size * wide),
                m.size,
                wide,
            )
            add_scaled(z_bar, work[m.theta + m.lifts + q], shift(products, q * wide), wide)
        add_product(z_bar, z_bar, 1.0, u_bar, doubles(m.gather_t), m.samples, wide)
        if m.closure:
            call(
                m.pull_network,
                (m.closure, work, c, c, rate_bar, shift(z_bar, m.lifts), mu_bar, p_bar, wanted),
            )
        if wanted:  # before the tensors' coefficients, which this product's padding would overwrite
            forcing_bar = shift(work, m.theta_d + m.lifts + m.linears)
            multiply(forcing_bar, 1.0, given, doubles(m.forcing_t), m.size, padded(m.forcings))
        if m.tensors:
            call(m.pull_tensors, (m, work))
        copy(shift(out, row * m.padded), shift(z_bar, m.lifts), m.size)
    if wanted:
        _pull_parameters(m, work, p_bar)
        _put_off(m, work, shift(work, m.given) if m.capacities else v)
