"""Runs a list of instructions on small matrices: the twin of `reduced/deploy/stepping/in_torch.py`.

All operands lie in one array, row by row. An instruction is a row of `Instruction`'s numbers.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils

from .caching import entry, generated, inner
from .loops import operation
from .pointers import DOUBLES, INTEGERS, Compiled, Indices, Pointer, call, doubles, integers, shift
from .vectors import INTEGER

ON_MATRICES = ("copy", "multiply_add", "take", "invert", "greatest")  # any later code acts entry by entry
_COPY, _MULTIPLY_ADD, _TAKE, _INVERT, _GREATEST = range(len(ON_MATRICES))
OUT_OF_RANGE, NOT_FINITE = 1, 2  # the flags of a step


class Instruction(NamedTuple):
    """Entry (i, j) of the operand a lies at `a + i * a_row + j * a_column`, and likewise for b."""

    op: str
    out: int
    rows: int
    columns: int
    a: int
    a_row: int
    a_column: int = 1
    b: int = 0
    b_row: int = 0  # of a copy, that of `out`
    b_column: int = 0


@functools.cache
def entrywise(operations: Sequence[tuple[str, int]]) -> int:
    """The address of `f(instruction, memory)` for these names with their numbers of operands, in their order."""

    def emit(builder: ir.IRBuilder, row: ir.Value, m: ir.Value) -> None:
        code, out, rows, columns, *operands = (
            builder.load(builder.gep(row, [INTEGER(k)])) for k in range(10)
        )
        for number, (name, arity) in enumerate(operations, len(ON_MATRICES)):
            with (
                builder.if_then(builder.icmp_signed("==", code, INTEGER(number))),
                cgutils.for_range(builder, rows) as i,
                cgutils.for_range(builder, columns) as j,
            ):
                result, *given = (
                    builder.gep(
                        m,
                        [
                            builder.add(
                                builder.add(first, builder.mul(i.index, down)), builder.mul(j.index, along)
                            )
                        ],
                    )
                    for first, down, along in ((out, columns, INTEGER(1)), operands[:3], operands[3:])
                )
                builder.store(operation(builder, name, *map(builder.load, given[:arity])), result)

    return generated(emit, types.void(INTEGERS, DOUBLES), operations)


@inner
def _multiply_add(out: Pointer, a: Pointer, b: Pointer, rows: int, inner: int, columns: int) -> None:
    for i in range(rows):
        line = shift(out, i * columns)
        for k in range(0, inner - 3, 4):
            first = i * inner + k
            p, q, r, s, other = a[first], a[first + 1], a[first + 2], a[first + 3], shift(b, k * columns)
            for j in range(columns):
                line[j] += (p * other[j] + q * other[columns + j]) + (
                    r * other[2 * columns + j] + s * other[3 * columns + j]
                )
        for k in range(inner - inner % 4, inner):
            p, other = a[i * inner + k], shift(b, k * columns)
            for j in range(columns):
                line[j] += p * other[j]


@inner
def _invert(a: Pointer, pivots: Pointer, size: int) -> None:
    """In place, by Gauss-Jordan elimination with row pivoting."""
    for k in range(size):
        best = k
        for i in range(k + 1, size):
            best = i if abs(a[i * size + k]) > abs(a[best * size + k]) else best
        pivots[k], row, other = best, shift(a, k * size), shift(a, best * size)
        for j in range(size):
            row[j], other[j] = other[j], row[j]
        factor, row[k] = 1.0 / row[k], 1.0
        for j in range(size):
            row[j] *= factor
        for i in range(size):
            if i != k:
                other = shift(a, i * size)
                factor, other[k] = other[k], 0.0
                for j in range(size):
                    other[j] -= factor * row[j]
    for k in range(size - 1, -1, -1):
        best = int(pivots[k])
        for i in range(size):
            a[i * size + k], a[i * size + best] = a[i * size + best], a[i * size + k]


@inner
def _run(code: Indices, first: int, last: int, m: Pointer, others: int) -> None:
    for line in range(first, last):
        row = shift(code, 10 * line)
        op, out, rows, columns, a, b = (
            row[0],
            shift(m, row[1]),
            row[2],
            row[3],
            shift(m, row[4]),
            shift(m, row[7]),
        )
        if op == _COPY:
            for i in range(rows):
                for j in range(columns):
                    out[i * row[8] + j] = a[i * row[5] + j * row[6]]
        elif op == _MULTIPLY_ADD:
            _multiply_add(out, a, b, rows, row[5], columns)
        elif op == _TAKE:
            for i in range(rows):
                for j in range(columns):
                    out[i * columns + j] = a[i * row[5] + int(b[j])]
        elif op == _INVERT:
            _invert(out, b, rows)
        elif op == _GREATEST:
            out[0] = a[0]
            for j in range(1, row[5]):
                out[0] = a[j] if a[j] > out[0] or math.isnan(a[j]) else out[0]
        else:
            call(others, (row, m))


def _step(address: int) -> int:
    """`address` is that of the twelve numbers below, which the instructions follow. It gives the flags.

    The ranges lie as all lows and then all highs. The new state replaces the old only if all is finite.
    """
    head = integers(address)
    m, others, repeats, loop, after, end = doubles(head[0]), head[1], head[2], head[3], head[4], head[5]
    size, inputs, outputs, state, results, ranges = head[6], head[7], head[8], head[9], head[10], head[11]
    code, flags = shift(head, 12), 0
    for k in range(inputs):
        value = m[state + size + k]
        if not math.isfinite(value):
            return NOT_FINITE
        flags |= 0 if m[ranges + k] <= value <= m[ranges + inputs + k] else OUT_OF_RANGE
    _run(code, 0, loop, m, others)
    for _ in range(repeats):
        _run(code, loop, after, m, others)
    _run(code, after, end, m, others)
    for k in range(size + outputs):
        if not math.isfinite(m[results + k]):
            return flags | NOT_FINITE
    for k in range(size):
        m[state + k] = m[results + k]
    return flags


def step() -> Compiled:
    return entry(_step, types.int64(types.int64))
