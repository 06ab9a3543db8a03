"""Runs a list of instructions on several evaluations at once. Its plain twin is the torch code that was traced.

Each evaluation has a frame of values, and one of their adjoints. The constants, and the sums of their adjoints,
are shared. Evaluations that run together share each pass over a weight matrix.
"""

from numba import types

from ..caching import inner
from ..pointers import DOUBLES, INTEGERS, Indices, Pointer, shift
from .elementwise import run_loop
from .matrix_product import run_product

VALUES, ADJOINTS, CONSTANTS, GRADIENT = range(4)  # the spaces in which an operand may lie

# An instruction is its kind, three sizes, and six operands. An operand is its space, its offset and a step.
KIND, M, N, K, OPERANDS = range(5)
LENGTH = OPERANDS + 6 * 3
# A kind from 0 up is one of `elementwise.LOOPS` on N entries, with the operands out, a, b, y, g and base.
# PRODUCT has out, base, a and b, whose steps lead from row to row, and a fifth whose step is that along a's rows.
# GATHER sets out[i] = a[table[i]], and SCATTER adds a[i] to out[table[i]]. Their table begins at entry K.
PRODUCT, GATHER, SCATTER = -1, -2, -3

# (instructions, their count, tables, evaluations, values, their gap, adjoints, their gap, constants, gradient)
_INT = types.int64
RUN = types.void(INTEGERS, _INT, INTEGERS, _INT, DOUBLES, _INT, DOUBLES, _INT, DOUBLES, DOUBLES)

Spaces = tuple[Pointer, int, Pointer, int, Pointer, Pointer]  # as the last six arguments of `run`


@inner
def _operand(line: Indices, index: int, spaces: Spaces) -> tuple[Pointer, int, int]:
    """Where it lies for the first evaluation, its step, and the gap to the next evaluation's."""
    values, value_gap, adjoints, adjoint_gap, constants, gradient = spaces
    space, offset, step = (
        line[OPERANDS + 3 * index],
        line[OPERANDS + 3 * index + 1],
        line[OPERANDS + 3 * index + 2],
    )
    if space == VALUES:
        return shift(values, offset), step, value_gap
    if space == ADJOINTS:
        return shift(adjoints, offset), step, adjoint_gap
    return shift(constants if space == CONSTANTS else gradient, offset), step, 0


@inner
def _product(line: Indices, count: int, spaces: Spaces) -> None:
    out, out_row, out_gap = _operand(line, 0, spaces)
    base, base_row, base_gap = _operand(line, 1, spaces)
    a, a_row, a_gap = _operand(line, 2, spaces)
    b, b_row, b_gap = _operand(line, 3, spaces)
    m, n, k, a_column = line[M], line[N], line[K], line[OPERANDS + 3 * 4 + 2]
    if k == 1 and line[OPERANDS] == GRADIENT:  # the evaluations' outer products add up to one matrix product
        k, a_column, b_row, count = count, a_gap, b_gap, 1
    elif m == 1 and b_gap == 0 and out_gap != 0:  # their single rows make one matrix
        m, out_row, base_row, a_row, count = count, out_gap, base_gap, a_gap, 1
    for _ in range(count):
        run_product((m, n, k, out, out_row, base, base_row, a, a_row, a_column, b, b_row))
        out, base, a, b = shift(out, out_gap), shift(base, base_gap), shift(a, a_gap), shift(b, b_gap)


@inner
def _elementwise(line: Indices, count: int, spaces: Spaces) -> None:
    out, _, out_gap = _operand(line, 0, spaces)
    a, a_step, a_gap = _operand(line, 1, spaces)
    b, b_step, b_gap = _operand(line, 2, spaces)
    y, y_step, y_gap = _operand(line, 3, spaces)
    g, g_step, g_gap = _operand(line, 4, spaces)
    base, base_step, base_gap = _operand(line, 5, spaces)
    for _ in range(count):
        run_loop((line[KIND], line[N], out, a, a_step, b, b_step, y, y_step, g, g_step, base, base_step))
        out, a, b = shift(out, out_gap), shift(a, a_gap), shift(b, b_gap)
        y, g, base = shift(y, y_gap), shift(g, g_gap), shift(base, base_gap)


@inner
def _move(line: Indices, table: Indices, count: int, spaces: Spaces) -> None:
    out, _, out_gap = _operand(line, 0, spaces)
    a, _, a_gap = _operand(line, 1, spaces)
    for _ in range(count):
        if line[KIND] == GATHER:
            for i in range(line[N]):
                out[i] = a[table[i]]
        else:
            for i in range(line[N]):
                out[table[i]] += a[i]
        out, a = shift(out, out_gap), shift(a, a_gap)


def run(
    code: Indices,
    length: int,
    tables: Indices,
    count: int,
    values: Pointer,
    value_gap: int,
    adjoints: Pointer,
    adjoint_gap: int,
    constants: Pointer,
    gradient: Pointer,
) -> None:
    spaces = (values, value_gap, adjoints, adjoint_gap, constants, gradient)
    for index in range(length):
        line = shift(code, index * LENGTH)
        if line[KIND] >= 0:
            _elementwise(line, count, spaces)
        elif line[KIND] == PRODUCT:
            _product(line, count, spaces)
        else:
            _move(line, shift(tables, line[K]), count, spaces)
