"""Products of small matrices, and operations on vectors. Rows are padded to a multiple of `WIDTH`."""

from .caching import inner, summing
from .pointers import WIDTH, Compiled, Pointer, shift
from .tiles import ROOM, tile_of, update

LANES = 4  # rows that share one pass over a matrix


def _product(rows: int, based: bool) -> Compiled:
    """Covers `n` columns with the widest tiles that fit."""
    most = min(8, max(1, ROOM // rows))
    widths = [max(1, most >> halvings) for halvings in range(4)]
    first, second, third, last = (tile_of(rows, width, based) for width in widths)
    a, b, c, _ = (width * WIDTH for width in widths)

    def product(
        out: Pointer,
        gap: int,
        base: Pointer,
        alpha: float,
        x: Pointer,
        x_gap: int,
        matrix: Pointer,
        stride: int,
        k: int,
        n: int,
    ) -> None:
        j = 0
        while j < n:
            operands = (shift(out, j), gap, shift(base, j), alpha, x, x_gap, shift(matrix, j), stride, k)
            if n - j >= a:
                first(operands)
                j += a
            elif b < a and n - j >= b:
                second(operands)
                j += b
            elif c < b and n - j >= c:
                third(operands)
                j += c
            else:
                last(operands)
                j += WIDTH

    product.__name__ = product.__qualname__ = f"product_{rows}_{int(based)}"
    return inner(product)


_one, _one_based, _lanes_based = _product(1, False), _product(1, True), _product(LANES, True)


@inner
def multiply(out: Pointer, alpha: float, x: Pointer, matrix: Pointer, k: int, n: int) -> None:
    """out = alpha * x @ matrix, for a matrix of k rows and n columns."""
    _one(out, n, out, alpha, x, k, matrix, n, k, n)


@inner
def multiply_rows(out: Pointer, x: Pointer, matrix: Pointer, stride: int, k: int, n: int) -> None:
    """out = x @ matrix, whose rows lie `stride` apart."""
    _one(out, n, out, 1.0, x, k, matrix, stride, k, n)


@inner
def add_product(
    out: Pointer, base: Pointer, alpha: float, x: Pointer, matrix: Pointer, k: int, n: int
) -> None:
    """out = base + alpha * x @ matrix."""
    _one_based(out, n, base, alpha, x, k, matrix, n, k, n)


@inner
def add_products(
    lanes: int,
    out: Pointer,
    gap: int,
    base: Pointer,
    x: Pointer,
    x_gap: int,
    matrix: Pointer,
    stride: int,
    k: int,
    n: int,
) -> None:
    """out = base + x @ matrix for 1 or `LANES` rows, which lie `gap` apart in `out` and `base`.

    The matrix's rows lie `stride` apart. If that is less than n, the columns beyond it are to be ignored.
    """
    if lanes == 1:
        _one_based(out, gap, base, 1.0, x, x_gap, matrix, stride, k, n)
    else:
        _lanes_based(out, gap, base, 1.0, x, x_gap, matrix, stride, k, n)


@inner
def add_row(out: Pointer, a: float, x: Pointer, n: int) -> None:
    """out += a x, for padded rows."""
    update((out, a, x, n))


@inner
def add_two_rows(out: Pointer, a: float, x: Pointer, b: float, y: Pointer, n: int) -> None:
    update((out, a, x, b, y, n))


@inner
def copy(out: Pointer, source: Pointer, n: int) -> None:
    for i in range(n):
        out[i] = source[i]


@inner
def clear(out: Pointer, n: int) -> None:
    for i in range(n):
        out[i] = 0.0


@inner
def add_scaled(out: Pointer, alpha: float, source: Pointer, n: int) -> None:
    for i in range(n):
        out[i] += alpha * source[i]


@summing
def dot(a: Pointer, b: Pointer, n: int) -> float:
    total = 0.0
    for i in range(n):
        total += a[i] * b[i]
    return total
