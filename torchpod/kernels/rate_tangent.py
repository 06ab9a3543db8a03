"""The tangent of `rate.py`. Its twin is forward-mode differentiation of the rate in torch."""

from .caching import inner
from .capacity import find_slope, lift_shift, push_division, push_shift
from .pointers import Indices, Pointer, Record, call, doubles, integers, shift
from .products import add_product, add_products, add_scaled, clear, copy, multiply
from .rate import count_of, level_of, model_at, padded
from .rate_adjoint import linearise
from .signals import interpolate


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


def push(
    address: int, work: Pointer, t: float, y: Pointer, y_dot: Pointer, p_dot: Pointer, out: Pointer
) -> None:
    m = model_at(address)
    n, entries, theta_dot, z_dot = m.padded, m.lifts + m.size, shift(work, m.theta_d), shift(work, m.z_d)
    mu_dot, places, g_dot = shift(work, m.mu_d), shift(work, m.places), shift(work, m.g_d)
    if m.capacity_varies:
        find_slope(m, address, work, t, y)
    linearise(m, work, t, y, True, False)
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
