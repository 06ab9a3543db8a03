"""A member's own mass matrix: the compiled twin of `reduced.operators.capacity`, with its derivatives in theta.

C = sum_q theta_q capacity[q] has the rows C_l of the lift and C_m of the modes. The rate is the right-hand side
times W = C_m^-1, and the projection of a moving lift is S = C_l W.
"""

from .caching import inner
from .pointers import Pointer, Record, call, doubles, shift
from .products import add_product, add_row, clear, copy, dot, multiply

# Parts of a member's work space: C, [C_m, 1] as it is eliminated, W, its transpose, S, the latest rate less a
# closure, and three vectors.
WORK = ("weights", "augmented", "inverse", "inverse_t", "own_shift", "slope", "given", "spare", "moved")


def work_sizes(entries: int, size: int, n: int) -> dict[str, int]:
    """`n` is the padded `size`."""
    return dict(
        zip(WORK, (entries * n, 2 * size * n, size * n, size * n, entries * n, n, n, n, n), strict=True)
    )


@inner
def _thetas(m: Record) -> int:
    """Where those of the capacity begin."""
    return m.lifts + m.linears + m.forcings + m.tensors


@inner
def lift_shift(m: Record, work: Pointer) -> Pointer:
    return shift(work, m.own_shift) if m.capacities else doubles(m.lift_shift)


def invert_capacity(m: Record, work: Pointer) -> None:
    """By Gauss-Jordan elimination with row pivots."""
    n, size, weights, rows = m.padded, m.size, shift(work, m.weights), shift(work, m.augmented)
    theta, inverse = shift(work, m.theta + _thetas(m)), shift(work, m.inverse)
    multiply(weights, 1.0, theta, doubles(m.capacity), m.capacities, (m.lifts + size) * n)
    clear(rows, 2 * size * n)
    for i in range(size):
        copy(shift(rows, 2 * i * n), shift(weights, (m.lifts + i) * n), n)
        rows[(2 * i + 1) * n + i] = 1.0
    for k in range(size):
        pivot, top = k, shift(rows, 2 * k * n)
        for i in range(k + 1, size):
            if abs(rows[2 * i * n + k]) > abs(rows[2 * pivot * n + k]):
                pivot = i
        other = shift(rows, 2 * pivot * n)
        scale = 1.0 / other[k]
        for j in range(2 * n):
            other[j], top[j] = top[j], scale * other[j]
        for i in range(size):
            if i != k:
                add_row(shift(rows, 2 * i * n), -rows[2 * i * n + k], top, 2 * n)
    clear(shift(work, m.inverse_t), size * n)
    for i in range(size):
        copy(shift(inverse, i * n), shift(rows, (2 * i + 1) * n), n)
        for j in range(size):
            work[m.inverse_t + j * n + i] = inverse[i * n + j]
    for k in range(m.lifts):
        multiply(shift(work, m.own_shift + k * n), 1.0, shift(weights, k * n), inverse, size, n)


@inner
def divide_by_capacity(m: Record, work: Pointer, f: Pointer) -> None:
    multiply(shift(work, m.slope), 1.0, f, shift(work, m.inverse), m.size, m.padded)
    copy(f, shift(work, m.slope), m.padded)


@inner
def find_slope(m: Record, address: int, work: Pointer, t: float, y: Pointer) -> None:
    """The derivatives in theta need the rate itself."""
    work[m.given] = t
    call(m.rate, (address, work, 1, shift(work, m.given), y, shift(work, m.spare), 0))


@inner
def _of_slope(m: Record, work: Pointer, q: int) -> Pointer:
    """What theta_q takes from the right-hand side."""
    modes = shift(doubles(m.capacity), (q * (m.lifts + m.size) + m.lifts) * m.padded)
    multiply(shift(work, m.spare), -1.0, shift(work, m.slope), modes, m.size, m.padded)
    return shift(work, m.spare)


@inner
def _of_drift(m: Record, work: Pointer, q: int) -> Pointer:
    """What theta_q takes from c C_m, through S."""
    n, out = m.padded, shift(work, m.spare)
    matrix = shift(doubles(m.capacity), q * (m.lifts + m.size) * n)
    multiply(out, -1.0, shift(work, m.theta), matrix, m.lifts, n)
    add_product(out, out, 1.0, shift(work, m.drift), shift(matrix, m.lifts * n), m.size, n)
    return out


@inner
def pull_division(m: Record, work: Pointer, v: Pointer) -> Pointer:
    """From the adjoint of the rate to that of the right-hand side."""
    multiply(shift(work, m.given), 1.0, v, shift(work, m.inverse_t), m.size, m.padded)
    return shift(work, m.given)


def pull_capacity(m: Record, work: Pointer) -> None:
    """Sets the adjoints of its thetas, from those of the right-hand side and of c."""
    moved = shift(work, m.moved)
    multiply(moved, 1.0, shift(work, m.z_d + m.lifts), shift(work, m.inverse_t), m.size, m.padded)
    for q in range(m.capacities):
        bar = dot(_of_slope(m, work, q), shift(work, m.given), m.size) if m.capacity_varies else 0.0
        work[m.theta_d + _thetas(m) + q] = bar + (
            dot(_of_drift(m, work, q), moved, m.size) if m.shifted else 0.0
        )


@inner
def push_shift(m: Record, work: Pointer) -> None:
    """Adds to the tangent of c what a change of S does."""
    moved, c_dot = shift(work, m.moved), shift(work, m.z_d + m.lifts)
    for q in range(m.capacities):
        multiply(
            moved,
            work[m.theta_d + _thetas(m) + q],
            _of_drift(m, work, q),
            shift(work, m.inverse),
            m.size,
            m.padded,
        )
        for i in range(m.size):
            c_dot[i] += moved[i]


@inner
def push_division(m: Record, work: Pointer, out: Pointer) -> None:
    """From the tangent of the right-hand side to that of the rate."""
    for q in range(m.capacities if m.capacity_varies else 0):
        add_row(out, work[m.theta_d + _thetas(m) + q], _of_slope(m, work, q), m.padded)
    divide_by_capacity(m, work, out)
