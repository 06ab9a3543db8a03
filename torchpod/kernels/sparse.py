"""Substitution with sparse triangular factors, the residual that checks it, and a product with many vectors.

Their twins are SuperLU's own solve, `solvers.sparse.direct.residual_norms` in NumPy, and torch's sparse product.
"""

import functools
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.extending import intrinsic

from .caching import entry
from .pointers import WIDTH, Compiled, Floats, Integers, Intrinsic, Signature
from .vectors import DOUBLE, INDEX, INTEGER, Vector

Compressed = tuple[np.ndarray, np.ndarray, Floats]  # starts, indices and values

_INDICES, _VECTOR, _ROWS = types.uint32[::1], types.float64[::1], types.float64[:, ::1]
_COMPRESSED = _INDICES, _INDICES, _VECTOR


def compressed(matrix: sp.csr_matrix | sp.csc_matrix) -> Compressed:
    """Unsigned indices spare each access the test for a negative one."""
    starts, indices = (
        np.ascontiguousarray(a, np.int32).view(np.uint32) for a in (matrix.indptr, matrix.indices)
    )
    return starts, indices, np.require(matrix.data, np.float64, ["C", "W"])


@functools.cache
def substitution() -> Compiled:
    return entry(
        _substitute, types.void(*_COMPRESSED, _VECTOR, *_COMPRESSED, _INDICES, _INDICES, _ROWS, _ROWS)
    )


@functools.cache
def residual() -> Compiled:
    return entry(_residual, types.void(*_COMPRESSED, _VECTOR, _ROWS, _ROWS, _ROWS))


@functools.cache
def product() -> Compiled:
    return entry(_product, types.void(*_COMPRESSED, _ROWS, _VECTOR, _ROWS))


def _substitute(
    lower_starts: Integers,
    lower_rows: Integers,
    lower: Floats,
    inverse_pivots: Floats,
    upper_starts: Integers,
    upper_columns: Integers,
    upper: Floats,
    row_order: Integers,
    column_order: Integers,
    right: Floats,
    x: Floats,
) -> None:
    """L D U, with L by columns and U by rows, less their unit diagonals. Two vectors cost little more than one."""
    size = len(inverse_pivots)
    work, one, two = np.empty(2 * size), np.uint64(1), np.uint64(2)  # the two vectors, interleaved
    for first in range(0, len(right), 2):
        second = min(first + 1, len(right) - 1)
        for i in range(size):
            k = two * row_order[i]
            work[k], work[k + one] = right[first, i], right[second, i]
        for j in range(size):
            a, b = work[2 * j], work[2 * j + 1]
            for p in range(np.uint64(lower_starts[j]), np.uint64(lower_starts[j + 1])):
                k, value = two * lower_rows[p], lower[p]
                work[k], work[k + one] = work[k] - value * a, work[k + one] - value * b
        for i in range(size - 1, -1, -1):
            a, b = work[2 * i] * inverse_pivots[i], work[2 * i + 1] * inverse_pivots[i]
            for p in range(np.uint64(upper_starts[i]), np.uint64(upper_starts[i + 1])):
                k, value = two * upper_columns[p], upper[p]
                a, b = a - value * work[k], b - value * work[k + one]
            work[2 * i], work[2 * i + 1] = a, b
        for i in range(size):
            k = two * column_order[i]
            x[first, i], x[second, i] = work[k], work[k + one]


def _residual(
    starts: Integers,
    columns: Integers,
    values: Floats,
    weights: Floats,
    right: Floats,
    x: Floats,
    norms: Floats,
) -> None:
    for k in range(len(right)):
        left = given = terms = 0.0
        for i in range(len(weights)):
            total, size = right[k, i], 0.0
            for p in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
                term = values[p] * x[k, columns[p]]
                total, size = total - term, size + abs(term)
            left += weights[i] * abs(total)
            given += weights[i] * abs(right[k, i])
            terms += weights[i] * size
        norms[k, 0], norms[k, 1], norms[k, 2] = left, given, terms


@intrinsic
def _row_times(typing: object, *arguments: types.Type) -> Intrinsic:
    """The products of the entries from `first` to `last` with `WIDTH` interleaved vectors."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, given: Signature, packed: Sequence[ir.Value]
    ) -> ir.Value:
        first, last, *arrays = cgutils.unpack_tuple(builder, packed[0])
        columns, values, vectors = (
            context.make_array(kind)(context, builder, array).data
            for kind, array in zip(given.args[0][2:], arrays, strict=True)
        )
        total = cgutils.alloca_once_value(builder, ir.VectorType(DOUBLE, WIDTH)(None))
        with cgutils.for_range(builder, builder.zext(last, INTEGER), builder.zext(first, INTEGER)) as loop:
            column = builder.zext(builder.load(builder.gep(columns, [loop.index])), INTEGER)
            x = Vector.load(builder, builder.gep(vectors, [builder.mul(column, INTEGER(WIDTH))]), WIDTH)
            entry = Vector.splat(builder, builder.load(builder.gep(values, [loop.index])), WIDTH)
            builder.store((Vector(builder, builder.load(total)) + entry * x).value, total)
        sums = builder.load(total)
        return cgutils.pack_array(builder, [builder.extract_element(sums, INDEX(k)) for k in range(WIDTH)])

    return types.UniTuple(types.float64, WIDTH)(types.StarArgTuple.from_types(arguments)), emit


def _product(
    starts: Integers, columns: Integers, values: Floats, x: Floats, work: Floats, out: Floats
) -> None:
    """For up to `WIDTH` rows of `x`, which share one pass over the matrix. `work` has room for that many."""
    last = len(x) - 1
    for i in range(x.shape[1]):
        for k in range(WIDTH):
            work[WIDTH * i + k] = x[min(k, last), i]
    for i in range(out.shape[1]):
        sums = _row_times(starts[i], starts[i + 1], columns, values, work)
        for k in range(WIDTH):
            out[min(k, last), i] = sums[k]
