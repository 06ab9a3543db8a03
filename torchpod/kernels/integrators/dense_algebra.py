"""Gaussian elimination for the small matrices of an implicit step, where a call to LAPACK costs more."""

import math

from ..caching import inner
from ..pointers import WIDTH, Pointer, shift
from ..products import add_row, add_two_rows, clear


@inner
def _swap(a: Pointer, b: Pointer, n: int) -> None:
    for i in range(n):
        a[i], b[i] = b[i], a[i]


@inner
def invert_shifted(
    out: Pointer, spare: Pointer, jacobian: Pointer, real: float, imaginary: float, size: int, n: int
) -> None:
    """The real and then the imaginary part of the inverse of (shift - jacobian) transposed, by Gauss-Jordan.

    An infinite slope, as of a root at zero, counts as zero: the inverse only steers Newton's method.
    """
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
