"""The innermost loops of `products.py`, whose sums stay in vector registers.

They are written with LLVM's generic vectors, which it splits to suit AVX-512, AVX2, SSE or NEON. Matrices
are row-major, with rows padded to a multiple of `WIDTH`.
"""

from collections.abc import Sequence

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.extending import intrinsic

from .caching import processor_features
from .pointers import WIDTH, Compiled, Intrinsic, Signature
from .vectors import Vector

# Vectors of sums that fit in the registers beside the operands.
ROOM = 16 if "+avx512f" in processor_features() else 4
GRANULE = 8 if ROOM == 16 else 4  # doubles in a register: a row that starts at a multiple loads fastest
_POLYNOMIAL = 8  # terms of the explicit method's dense output, the state included
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


def _splat(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    first = builder.insert_element(_VECTOR(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _multiply_add(builder: ir.IRBuilder, *operands: ir.Value) -> ir.Value:
    kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
    return builder.call(
        cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{WIDTH}f64"), operands
    )


@intrinsic
def update(typing: object, arguments: types.Type) -> Intrinsic:
    """For `(out, a, x, b, y, ..., n)`, adds a x + b y + ... to out."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        out, *terms, n = cgutils.unpack_tuple(builder, values[0])
        factors = [_splat(builder, factor) for factor in terms[::2]]
        with cgutils.for_range(builder, builder.udiv(n, n.type(WIDTH))) as loop:
            target, *rows = (
                builder.gep(builder.bitcast(row, _VECTOR.as_pointer()), [loop.index])
                for row in (out, *terms[1::2])
            )
            total = builder.load(target, align=8)
            for factor, row in zip(factors, rows, strict=True):
                total = _multiply_add(builder, factor, builder.load(row, align=8), total)
            builder.store(total, target, align=8)
        return context.get_dummy_value()

    return types.void(arguments), emit


@intrinsic
def interpolate(typing: object, arguments: types.Type) -> Intrinsic:
    """For `(out, gap, size, times, count, start, scale, terms, n)`, evaluates a polynomial at `count` times.

    With s = (time - start) scale, it is a + s (b + (1 - s) (c + s (...))) for the `_POLYNOMIAL` rows of `terms`, which
    stay in registers. `size` is at least `GRANULE`. The last register overlaps, so `out` needs no padding.
    """

    def emit(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        out, gap, size, times, count, start, scale, terms, n = cgutils.unpack_tuple(builder, values[0])
        whole = size.type
        first, factor = (Vector.splat(builder, x, GRANULE) for x in (start, scale))
        last = builder.sub(size, whole(GRANULE))
        with cgutils.for_range_slice(builder, whole(0), size, whole(GRANULE)) as (column, _):
            column = builder.select(builder.icmp_signed("<", column, last), column, last)
            rows = [
                Vector.load(
                    builder, builder.gep(terms, [builder.add(builder.mul(n, whole(k)), column)]), GRANULE
                )
                for k in range(_POLYNOMIAL)
            ]
            with cgutils.for_range(builder, count) as loop:
                s = (
                    Vector.splat(builder, builder.load(builder.gep(times, [loop.index])), GRANULE) - first
                ) * factor
                total, factors = rows[-1], (s, 1.0 - s)
                for k in reversed(range(_POLYNOMIAL - 1)):
                    total = total * factors[k % 2] + rows[k]
                total.store(builder.gep(out, [builder.add(builder.mul(loop.index, gap), column)]))
        return context.get_dummy_value()

    return types.void(arguments), emit


def tile_of(rows: int, vectors: int, based: bool) -> Compiled:
    """out = alpha * x @ matrix, plus base if `based`, on `rows` rows and `vectors` vectors of columns."""
    # A multiply-add takes several cycles, so a narrow tile keeps several partial sums going.
    ways = max(1, min(4, min(8, ROOM) // (rows * vectors)))

    def emit(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        out, out_stride, base, alpha, x, x_stride, matrix, stride, k = cgutils.unpack_tuple(
            builder, values[0]
        )
        whole = k.type

        def element(pointer: ir.Value, row: ir.Value, row_stride: ir.Value, column: ir.Value) -> ir.Value:
            return builder.gep(pointer, [builder.add(builder.mul(row, row_stride), column)])

        def vector(pointer: ir.Value, row: ir.Value, row_stride: ir.Value, v: int) -> ir.Value:
            return builder.bitcast(element(pointer, row, row_stride, whole(v * WIDTH)), _VECTOR.as_pointer())

        cells = [(i, v) for i in range(rows) for v in range(vectors)]
        sums = [
            {cell: cgutils.alloca_once_value(builder, _VECTOR(None)) for cell in cells} for _ in range(ways)
        ]

        def accumulate(partial: dict[tuple[int, int], ir.Value], j: ir.Value) -> None:
            row = [builder.load(vector(matrix, j, stride, v), align=8) for v in range(vectors)]
            factors = [_splat(builder, builder.load(element(x, whole(i), x_stride, j))) for i in range(rows)]
            for (i, v), total in partial.items():
                builder.store(_multiply_add(builder, factors[i], row[v], builder.load(total)), total)

        rounds = builder.udiv(k, whole(ways))
        with cgutils.for_range(builder, rounds) as loop:
            for way in range(ways):
                accumulate(sums[way], builder.add(builder.mul(loop.index, whole(ways)), whole(way)))
        with cgutils.for_range(builder, k, start=builder.mul(rounds, whole(ways))) as loop:
            accumulate(sums[0], loop.index)
        for i, v in cells:
            total = builder.load(sums[0][i, v])
            for partial in sums[1:]:
                total = builder.fadd(total, builder.load(partial[i, v]))
            result = builder.fmul(_splat(builder, alpha), total)
            if based:
                result = builder.fadd(result, builder.load(vector(base, whole(i), out_stride, v), align=8))
            builder.store(result, vector(out, whole(i), out_stride, v), align=8)
        return context.get_dummy_value()

    @intrinsic
    def tile(typing: object, arguments: types.Type) -> Intrinsic:
        return types.void(arguments), emit

    return tile
