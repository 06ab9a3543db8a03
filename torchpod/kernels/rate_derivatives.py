"""The adjoint (`pull`) and the tangent (`push`) of `rate.py`. Their twin is autograd on the rate in torch."""

import math

from .caching import inner
from .capacity import find_slope, lift_shift, pull_capacity, pull_division, push_division, push_shift
from .pointers import Indices, Pointer, Record, call, doubles, integers, shift
from .products import add_product, add_products, add_scaled, clear, copy, dot, multiply
from .rate import count_of, fill_monomials, level_of, model_at, move_to, padded, set_state
from .signals import interpolate, pull_signals


@inner
def _linearise(m: Record, work: Pointer, t: float, y: Pointer, in_parameters: bool) -> None:
    """The formulas' slopes. A guarded root has the slope 0/0 where it is cut off, which counts as zero."""
    move_to(m, work, t)
    set_state(m, work, y)
    now, mu, u = work[m.now], shift(work, m.mu), shift(work, m.u)
    multiply(u, 1.0, shift(work, m.z), doubles(m.gather), m.lifts + m.size, padded(m.samples))
    slopes = shift(work, m.term_slopes)
    call(m.slopes, (1, now, mu, doubles(m.term_x), integers(m.term_blocks), u, slopes))
    for i in range(m.theta_d - m.term_slopes):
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


@inner
def _push_blocks(
    m: Record, blocks: Indices, count: int, slopes: Pointer, out_dot: Pointer, work: Pointer
) -> None:
    u_dot, mu_dot = shift(work, m.u_d), shift(work, m.mu_d)
    for b in range(count):
        points, inputs, outputs = blocks[b], blocks[count + b], blocks[2 * count + b]
        for _ in range(outputs):
            clear(out_dot, points)
            for s in range(inputs):
                for i in range(points):
                    out_dot[i] += u_dot[s * points + i] * slopes[s * points + i]
            for p in range(m.parameters):
                add_scaled(
                    out_dot, mu_dot[p], shift(slopes, (inputs + p) * points), points if mu_dot[p] else 0
                )
            slopes, out_dot = shift(slopes, (inputs + m.parameters) * points), shift(out_dot, points)
        u_dot = shift(u_dot, inputs * points)


@inner
def _pull_tensors(m: Record, work: Pointer) -> None:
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
def _push_tensors(m: Record, work: Pointer) -> None:
    entries, values, dots = m.lifts + m.size, shift(work, m.monomials), shift(work, m.monomials_d)
    copy(dots, shift(work, m.z_d), entries)
    for degree in range(2, m.degree + 1):
        lower, level = level_of(m, degree - 1), level_of(m, degree)
        for k in range(entries):
            row = shift(dots, level + count_of(m, degree, k))
            for i in range(count_of(m, degree - 1, k + 1)):
                row[i] = work[m.z + k] * dots[lower + i] + work[m.z_d + k] * values[lower + i]
    g_dot = shift(work, m.g_d + m.pointwise)
    for k in range(m.tensors):
        degree, slot = integers(m.degrees)[k], m.lifts + m.linears + m.forcings + k
        level, length = level_of(m, degree), count_of(m, degree, entries)
        for i in range(length):
            g_dot[i] = work[m.theta + slot] * dots[level + i] + work[m.theta_d + slot] * values[level + i]
        g_dot = shift(g_dot, length)


@inner
def _pull_parameters(m: Record, work: Pointer, p_bar: Pointer) -> None:
    """From the adjoints of z and of the linear terms to those of theta, and on to the member's row."""
    entries, theta_bar, z_bar = m.lifts + m.size, shift(work, m.theta_d), shift(work, m.z_d)
    for k in range(m.lifts):
        theta_bar[k] = z_bar[k]
        if m.shifted:
            theta_bar[k] -= dot(shift(lift_shift(m, work), k * m.padded), shift(z_bar, m.lifts), m.size)
    for q in range(m.linears):
        theta_bar[m.lifts + q] = dot(shift(work, m.products + q * padded(entries)), shift(work, m.z), entries)
    if m.capacities:
        pull_capacity(m, work)
    _pull_blocks(m, integers(m.theta_blocks), m.theta_count, shift(work, m.theta_slopes), theta_bar, work, 1)
    mu_bar, places = shift(work, m.mu_d), shift(work, m.places)
    pull_signals(integers(m.signal_table), m.signals, places, shift(p_bar, m.parameters), mu_bar)
    add_scaled(p_bar, 1.0, mu_bar, m.parameters)


def pull(
    address: int,
    work: Pointer,
    t: float,
    y: Pointer,
    rows: int,
    v: Pointer,
    out: Pointer,
    p_bar: Pointer,
    wanted: int,
) -> None:
    m = model_at(address)
    wide, products, slopes = padded(m.lifts + m.size), shift(work, m.products), shift(work, m.term_slopes)
    z_bar, u_bar, g_bar = shift(work, m.z_d), shift(work, m.u_d), shift(work, m.g_d)
    if wanted and m.capacity_varies:
        find_slope(m, address, work, t, y)
    _linearise(m, work, t, y, wanted != 0)
    c, u, mu_bar = shift(work, m.z + m.lifts), shift(work, m.u + m.reaction_u), shift(work, m.mu_d)
    clear(mu_bar, m.parameters)
    for row in range(rows):
        rate_bar = shift(v, row * m.padded)
        given = pull_division(m, work, rate_bar) if m.capacities else rate_bar
        multiply(g_bar, 1.0, given, doubles(m.scatter_t), m.size, padded(m.channels))
        _pull_blocks(m, integers(m.term_blocks), m.term_count, slopes, g_bar, work, wanted)
        if m.reaction:
            bars = shift(g_bar, m.reaction_g), shift(u_bar, m.reaction_u), mu_bar, p_bar
            call(m.pull_network, (m.reaction, work, c, u, *bars, wanted))
        multiply(products, 1.0, given, doubles(m.linear_t), m.size, m.linears * wide)
        multiply(z_bar, 1.0, shift(work, m.theta + m.lifts), products, m.linears, wide)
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
            _pull_tensors(m, work)
        copy(shift(out, row * m.padded), shift(z_bar, m.lifts), m.size)
    if wanted:
        _pull_parameters(m, work, p_bar)


def push(
    address: int, work: Pointer, t: float, y: Pointer, y_dot: Pointer, p_dot: Pointer, out: Pointer
) -> None:
    m = model_at(address)
    n, entries, theta_dot, z_dot = m.padded, m.lifts + m.size, shift(work, m.theta_d), shift(work, m.z_d)
    mu_dot, places, g_dot = shift(work, m.mu_d), shift(work, m.places), shift(work, m.g_d)
    if m.capacity_varies:
        find_slope(m, address, work, t, y)
    _linearise(m, work, t, y, True)
    copy(mu_dot, p_dot, m.parameters)
    interpolate(integers(m.signal_table), m.signals, places, shift(p_dot, m.parameters), mu_dot)
    _push_blocks(m, integers(m.theta_blocks), m.theta_count, shift(work, m.theta_slopes), theta_dot, work)
    copy(z_dot, theta_dot, m.lifts)
    copy(shift(z_dot, m.lifts), y_dot, m.size)
    for k in range(m.lifts if m.shifted else 0):
        add_scaled(shift(z_dot, m.lifts), -theta_dot[k], shift(lift_shift(m, work), k * n), m.size)
    if m.shifted and m.capacity_varies:
        push_shift(m, work)
    multiply(shift(work, m.u_d), 1.0, z_dot, doubles(m.gather), entries, padded(m.samples))
    _push_blocks(m, integers(m.term_blocks), m.term_count, shift(work, m.term_slopes), g_dot, work)
    c = shift(work, m.z + m.lifts)
    if m.reaction:
        u, u_dot = shift(work, m.u + m.reaction_u), shift(work, m.u_d + m.reaction_u)
        call(m.push_network, (m.reaction, work, c, u, u_dot, mu_dot, p_dot, shift(g_dot, m.reaction_g)))
    if m.tensors:
        _push_tensors(m, work)
    multiply(out, 1.0, shift(theta_dot, m.lifts + m.linears), doubles(m.forcing), m.forcings, n)
    for q in range(m.linears):
        matrix = shift(doubles(m.linear), q * entries * n)
        add_product(out, out, work[m.theta + m.lifts + q], z_dot, matrix, entries, n)
        if theta_dot[m.lifts + q]:
            add_product(out, out, theta_dot[m.lifts + q], shift(work, m.z), matrix, entries, n)
    add_products(1, out, n, out, g_dot, 0, doubles(m.scatter), m.stride, m.channels, n)
    if m.capacities:
        push_division(m, work, out)
    if m.closure:
        call(m.push_network, (m.closure, work, c, c, shift(z_dot, m.lifts), mu_dot, p_dot, out))
    clear(shift(out, m.size), n - m.size)
