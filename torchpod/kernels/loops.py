"""Programs as compiled loops over points: the twin of `Program.__call__`.

They are written in LLVM's IR, since Numba's way there from Python would take several times as long for each new model.
"""

import array
import contextlib
from collections.abc import Iterator, Sequence
from typing import Protocol

from llvmlite import ir
from numba import types
from numba.core import cgutils

from .caching import generated
from .pointers import DOUBLES, INTEGERS
from .vectors import DOUBLE, INDEX, INTEGER

_SIGNATURE = types.void(types.int64, types.float64, DOUBLES, DOUBLES, INTEGERS, DOUBLES, DOUBLES)
_ARITHMETIC = {"+": "fadd", "-": "fsub", "*": "fmul", "/": "fdiv", "neg": "fneg"}
_KNOWN_TO_LLVM = ("sqrt", "exp", "log", "log2", "log10", "sin", "cos", "pow", "fabs")  # the rest is libm's

Operand = int | float  # a register or a constant


class Program(Protocol):
    """Straight-line code, as `formulas.program.flatten` makes it."""

    @property
    def steps(self) -> Sequence[tuple[str, Sequence[Operand]]]: ...
    @property
    def outputs(self) -> Sequence[Operand]: ...
    @property
    def spreads(self) -> Sequence[tuple[int, int, int]]: ...


Loop = tuple[Program, int]  # a program, and how many of its inputs are species


def compile_loops(groups: Sequence[Sequence[Loop]], parameters: int, dim: int) -> int:
    """The address of `f(group, t, mu, x, counts, u, out)`, which runs the loops of one group.

    Loop b runs over `counts[b]` points. Its coordinates `(dim, points)`, species `(species, points)` and
    results `(outputs, points)` follow those of loop b - 1 in `x`, `u` and `out`. The code is made of
    register numbers, floats and the names of known functions alone, so no text of the user's reaches the compiler.
    """

    def emit(builder: ir.IRBuilder, *arguments: ir.Value) -> None:
        group, t, mu, x, counts, u, out = arguments
        for g, loops in enumerate(groups):
            with builder.if_then(builder.icmp_signed("==", group, INTEGER(g))):
                arrays = [x, u, out]
                for b, (program, species) in enumerate(loops):
                    points = builder.load(builder.gep(counts, [INTEGER(b)]))
                    arrays = _loop(builder, program, (parameters, dim, species), t, mu, points, *arrays)

    key = [[(p.steps, p.outputs, p.spreads, species) for p, species in loops] for loops in groups]
    return generated(emit, _SIGNATURE, (key, parameters, dim))


def operation(builder: ir.IRBuilder, name: str, *values: ir.Value) -> ir.Value:
    """One of `formulas.program.OPERATIONS`, on doubles. As in torch, NaN gives NaN."""
    a, b, zero, one = values[0], values[-1], DOUBLE(0.0), DOUBLE(1.0)
    if name in _ARITHMETIC:
        return getattr(builder, _ARITHMETIC[name])(*values)
    if name == "sign":
        otherwise = builder.select(builder.fcmp_ordered("<", a, zero), DOUBLE(-1.0), a)
        return builder.select(builder.fcmp_ordered(">", a, zero), one, otherwise)
    if name == "heaviside":
        return builder.fmul(builder.fadd(operation(builder, "sign", a), one), DOUBLE(0.5))
    if name in ("min", "max"):
        wins = builder.fcmp_ordered("<=" if name == "min" else ">=", a, b)
        return builder.select(builder.or_(wins, builder.fcmp_unordered("!=", a, a)), a, b)
    if name == "xlogy":
        product = builder.fmul(a, operation(builder, "log", b))
        return builder.select(builder.fcmp_ordered("==", a, zero), zero, product)
    name = "fabs" if name == "abs" else name
    symbol, kind = f"llvm.{name}.f64" if name in _KNOWN_TO_LLVM else name, [DOUBLE] * len(values)
    return builder.call(
        cgutils.insert_pure_function(builder.module, ir.FunctionType(DOUBLE, kind), symbol), values
    )


def _look_up(builder: ir.IRBuilder, x: ir.Value, numbers: Sequence[Operand]) -> ir.Value:
    """The twin of `formulas.tables.look_up`, by a bisection without branches."""
    count = int(numbers[0])
    width = (len(numbers) - 1 - count) // (count + 1)
    data = cgutils.make_bytearray(array.array("d", numbers).tobytes())
    constant = cgutils.global_constant(builder, builder.module.get_unique_name("table"), data)
    constant.align, constant.unnamed_addr = 8, True  # LLVM merges those that are equal
    table = builder.bitcast(constant, DOUBLE.as_pointer())

    def entry(index: ir.Value, offset: int) -> ir.Value:
        return builder.load(builder.gep(table, [builder.add(index, INTEGER(offset))]))

    k, left = INTEGER(0), count + 1
    while left > 1:
        is_beyond = builder.fcmp_ordered(">=", x, entry(k, left // 2))
        k = builder.add(k, builder.mul(builder.zext(is_beyond, INTEGER), INTEGER(left // 2)))
        left -= left // 2
    knot = entry(builder.select(builder.icmp_signed(">", k, INTEGER(1)), k, INTEGER(1)), 0)
    distance, piece = builder.fsub(x, knot), builder.mul(k, INTEGER(width))
    total = entry(piece, count + width)
    for power in reversed(range(width - 1)):
        total = builder.fadd(builder.fmul(total, distance), entry(piece, 1 + count + power))
    return total


@contextlib.contextmanager
def _over_points(builder: ir.IRBuilder, points: ir.Value, vectorise: bool) -> Iterator[ir.Value]:
    """A loop whose rounds are independent. Told so, LLVM tests no overlaps, and makes few copies of the body."""
    module, known = builder.module, set(builder.function.blocks)
    hints = [["llvm.loop.unroll.disable"], ["llvm.loop.interleave.count", INDEX(1)]]
    hints += [] if vectorise else [["llvm.loop.vectorize.width", INDEX(1)]]
    nodes = [module.add_metadata(hint) for hint in hints]
    name = ir.MDValue(module, [], name=str(len(module.metadata)))
    name.operands = (name, *nodes)  # a loop's name holds itself
    with cgutils.for_range(builder, points) as loop:
        yield loop.index
        last = builder.block
    last.terminator.set_metadata("llvm.loop", name)
    for block in set(builder.function.blocks) - known:
        for instruction in block.instructions:
            if isinstance(instruction, ir.LoadInstr | ir.StoreInstr):
                instruction.set_metadata("llvm.mem.parallel_loop_access", name)


def _loop(
    builder: ir.IRBuilder,
    program: Program,
    sizes: tuple[int, int, int],
    t: ir.Value,
    mu: ir.Value,
    points: ir.Value,
    x: ir.Value,
    u: ir.Value,
    out: ir.Value,
) -> list[ir.Value]:
    """`sizes` counts the parameters, the columns and the species. Gives where the next loop's arrays begin."""
    parameters, dim, species = sizes
    first_column, first_species, first_step = 1 + parameters, 1 + parameters + dim, 1 + sum(sizes)
    steps = dict(enumerate(program.steps, first_step))
    values = {0: t}

    def place(start: ir.Value, row: int, k: ir.Value | None = None) -> ir.Value:
        """Of point i, k rows after `row`."""
        whole = INTEGER(row) if k is None else builder.add(INTEGER(row), k)
        return builder.gep(start, [builder.add(builder.mul(whole, points), i)])

    def value(operand: Operand) -> ir.Value:
        """An input is loaded when it is first read. A field has hundreds that only `dot` reads."""
        if isinstance(operand, float):
            return DOUBLE(operand)
        if operand not in values:
            if operand < first_column:
                source = builder.gep(mu, [INTEGER(operand - 1)])
            else:
                source = (
                    place(x, operand - first_column)
                    if operand < first_species
                    else place(u, operand - first_species)
                )
            values[operand] = builder.load(source)
        return values[operand]

    def dot(coefficient: int, shape: int, count: int) -> ir.Value:
        total = cgutils.alloca_once_value(builder, DOUBLE(0.0))
        with cgutils.for_range(builder, INTEGER(count)) as k:
            factor = builder.load(builder.gep(mu, [builder.add(INTEGER(coefficient - 1), k.index)]))
            product = builder.fmul(factor, builder.load(place(x, shape - first_column, k.index)))
            builder.store(builder.fadd(builder.load(total), product), total)
        return builder.load(total)

    def run(name: str, operands: Sequence[Operand]) -> ir.Value:
        if name == "dot":
            return dot(int(operands[0]), int(operands[len(operands) // 2]), len(operands) // 2)
        if name == "table":
            return _look_up(builder, value(operands[0]), operands[1:])
        return operation(builder, name, *map(value, operands))

    # What is the same at all points comes before the loop.
    for register, (name, operands) in [*steps.items(), (-1, ("", program.outputs))]:
        read = [o for o in operands if isinstance(o, int)] if name != "dot" else [-1]
        for operand in read:
            if 0 <= operand < first_column:
                value(operand)
        if name and all(operand in values for operand in read):
            values[register] = run(*steps.pop(register))
    varies = bool(steps) or any(isinstance(o, int) and o not in values for o in program.outputs)
    spreads, row = {k: (first - first_column, count) for k, first, count in program.spreads}, 0
    with _over_points(builder, points, varies) as i:
        for register, step in steps.items():
            values[register] = run(*step)
        for output, result in enumerate([value(operand) for operand in program.outputs]):
            if output in spreads:
                shape, count = spreads[output]
                with cgutils.for_range(builder, INTEGER(count)) as k:
                    product = builder.fmul(result, builder.load(place(x, shape, k.index)))
                    builder.store(product, place(out, row, k.index))
                row += count
            else:
                builder.store(result, place(out, row))
                row += 1
    return [
        builder.gep(start, [builder.mul(INTEGER(rows), points)])
        for start, rows in ((x, dim), (u, species), (out, row))
    ]
