"""The linear algebra of an implicit step: Gaussian elimination for small matrices, and LAPACK for large ones."""

import math

import numpy as np

from ..caching import inner
from ..lapack import dgetrf, dgetrs, zgetrf, zgetrs
from ..pointers import WIDTH, Pointer, address_of, integers, shift
from ..products import add_product, add_row, add_two_rows, clear, multiply
from .control import LARGE


@inner
def _arguments(factor: Pointer, spare: Pointer, size: int, n: int) -> int:
    """The address of LAPACK's integers for one `factor`: the order, 1, "N", the status and the pivots."""
    return address_of(spare) + (address_of(spare) - address_of(factor)) // (16 * size * n) * 16 * n


@inner
def _factor_large(
    out: Pointer, spare: Pointer, jacobian: Pointer, real: float, imaginary: float, size: int, n: int
) -> None:
    """L and U, which cost a third of an inverse. Complex ones have their parts interleaved."""
    parts, order = 2 if imaginary else 1, _arguments(out, spare, size, n)
    clear(out, parts * size * size)
    for i in range(size):
        for j in range(size):
            out[parts * (i * size + j)] = -jacobian[j * n + i] if math.isfinite(jacobian[j * n + i]) else 0.0
        out[parts * i * (size + 1)] += real
        out[parts * i * (size + 1) + parts - 1] += imaginary
    integers(order)[0], integers(order)[1] = size + (1 << 32), 0x4E
    if imaginary:
        zgetrf(order, order, address_of(out), order, order + 16, order + 12)
    else:
        dgetrf(order, order, address_of(out), order, order + 16, order + 12)


@inner
def solve_shifted(out: Pointer, right: Pointer, inverses: Pointer, index: int, size: int, n: int) -> None:
    """With one of the three results of `invert_shifted`. But for the first, an imaginary row follows the real one."""
    real, spare = shift(inverses, 2 * index * size * n), shift(inverses, 6 * size * n)
    if size < LARGE:
        multiply(out, 1.0, right, real, size, n)
        if index:
            imaginary, second = shift(real, size * n), shift(out, n)
            add_product(out, out, -1.0, shift(right, n), imaginary, size, n)
            multiply(second, 1.0, right, imaginary, size, n)
            add_product(second, second, 1.0, shift(right, n), real, size, n)
        return
    parts, order = 2 if index else 1, _arguments(real, spare, size, n)
    for i in range(parts * size):
        spare[i] = right[i % parts * n + i // parts]
    given = (
        order + 8,
        order,
        order + 4,
        address_of(real),
        order,
        order + 16,
        address_of(spare),
        order,
        order + 12,
    )
    if index:
        zgetrs(*given)
    else:
        dgetrs(*given)
    clear(out, parts * n)
    for i in range(parts * size):
        out[i % parts * n + i // parts] = spare[i]


@inner
def _eliminate_large(matrix: Pointer, size: int, width: int) -> None:
    """LAPACK reads the rows as columns, so it solves with the transpose."""
    numbers, right = np.empty(5 + size, np.int32), np.empty(size)  # order, stride, one, "T", status, pivots
    numbers[0], numbers[1], numbers[2], numbers[3] = size, width, 1, 0x54545454
    for i in range(size):
        right[i] = matrix[i * width + size]
    order, factors, vector = np.int64(numbers.ctypes.data), address_of(matrix), np.int64(right.ctypes.data)
    dgetrf(order, order, factors, order + 4, order + 20, order + 16)
    dgetrs(order + 12, order, order + 8, factors, order + 4, order + 20, vector, order, order + 16)
    for i in range(size):
        matrix[i * width + size] = math.nan if numbers[4] else right[i]


@inner
def _swap(a: Pointer, b: Pointer, n: int) -> None:
    for i in range(n):
        a[i], b[i] = b[i], a[i]


@inner
def invert_shifted(
    out: Pointer, spare: Pointer, jacobian: Pointer, real: float, imaginary: float, size: int, n: int
) -> None:
    """The real and then the imaginary part of the inverse of (shift - jacobian) transposed, by Gauss-Jordan.

    A large matrix gets its factors instead. `spare` follows the three results. An infinite slope, as of a root at
    zero, counts as zero: the inverse only steers Newton's method.
    """
    if size >= LARGE:
        return _factor_large(out, spare, jacobian, real, imaginary, size, n)
    a, b = out, shift(out, size * n)
    clear(out, 2 * size * n)
    for i in range(size):
        for j in range(size):
            a[i * n + j] = -jacobian[j * n + i] if math.isfinite(jacobian[j * n + i]) else 0.0
        a[i * n + i] += real
        b[i * n + i] = imaginary
    for k in range(size):
        pivot, largest = k, 0.0
        for i in range(k, size):
            length = a[i * n + k] ** 2 + b[i * n + k] ** 2
            if length > largest:
                pivot, largest = i, length
        top_a, top_b = shift(a, k * n), shift(b, k * n)
        spare[k] = pivot
        if pivot != k:
            _swap(top_a, shift(a, pivot * n), n)
            _swap(top_b, shift(b, pivot * n), n)
        p, q = top_a[k] / largest, -top_b[k] / largest
        top_a[k], top_b[k] = 1.0, 0.0
        for j in range(n):
            top_a[j], top_b[j] = p * top_a[j] - q * top_b[j], p * top_b[j] + q * top_a[j]
        # The column is cleared in a pass of its own: a vector load must wait for a recent scalar store.
        column = shift(spare, n)
        for i in range(size):
            column[2 * i], column[2 * i + 1] = a[i * n + k], b[i * n + k]
            if i != k:
                a[i * n + k] = b[i * n + k] = 0.0
        for i in range(size):
            p, q = column[2 * i], column[2 * i + 1]
            if i != k and imaginary == 0.0:
                add_row(shift(a, i * n), -p, top_a, n)
            elif i != k:
                add_two_rows(shift(a, i * n), -p, top_a, q, top_b, n)
                add_two_rows(shift(b, i * n), -p, top_b, -q, top_a, n)
    for k in range(size - 1, -1, -1):
        pivot = int(spare[k])
        for i in range(2 * size if pivot != k else 0):
            out[i * n + k], out[i * n + pivot] = out[i * n + pivot], out[i * n + k]


@inner
def eliminate(matrix: Pointer, size: int, width: int) -> None:
    """Solves the system whose right-hand side is column `size`, and leaves the solution there."""
    if size >= 2 * LARGE:
        return _eliminate_large(matrix, size, width)
    for k in range(size):
        pivot = k
        for i in range(k + 1, size):
            if abs(matrix[i * width + k]) > abs(matrix[pivot * width + k]):
                pivot = i
        first = k // WIDTH * WIDTH
        top = shift(matrix, k * width + first)
        if pivot != k:
            _swap(top, shift(matrix, pivot * width + first), width - first)
        for i in range(k + 1, size):
            factor = matrix[i * width + k] / matrix[k * width + k]
            if factor != 0.0:
                add_row(shift(matrix, i * width + first), -factor, top, width - first)
    for k in range(size - 1, -1, -1):
        matrix[k * width + size] /= matrix[k * width + k]
        for i in range(k):
            matrix[i * width + size] -= matrix[i * width + k] * matrix[k * width + size]
