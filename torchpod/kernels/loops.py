"""Programs as compiled loops over points: the twin of `Program.__call__`."""

from collections.abc import Container, Sequence
from typing import Protocol

from numba import types

from .caching import generated
from .pointers import DOUBLES, INTEGERS

_SIGNATURE = types.void(types.int64, types.float64, DOUBLES, DOUBLES, INTEGERS, DOUBLES, DOUBLES)
_SOURCE = {
    "neg": "-{0}",
    "abs": "abs({0})",
    "sign": "np.sign({0})",
    "heaviside": "(np.sign({0}) + 1.0) / 2.0",
    "min": "np.minimum({0}, {1})",
    "max": "np.maximum({0}, {1})",
    "xlogy": "0.0 if {0} == 0.0 else {0} * math.log({1})",
    "log2": "np.log2({0})",
} | {name: f"{{0}} {name} {{1}}" for name in "+-*/"}

_FEW_INPUTS = 12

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
    results `(outputs, points)` follow those of loop b - 1 in `x`, `u` and `out`. The source is made of
    register numbers and float literals alone, so no text of the user's reaches the compiler.
    """
    tables: dict[tuple[Operand, ...], str] = {}
    lines = ["def NAME(group, r0, mu, x, counts, u, out):"]
    read = _read([program for loops in groups for program, _ in loops], parameters + dim)
    lines += [f"    r{1 + p} = mu[{p}]" for p in range(parameters) if 1 + p in read]
    for g, loops in enumerate(groups):
        lines += [f"    if group == {g}:", "        pass"]
        for b, (program, species) in enumerate(loops):
            own = _loop(program, f"{g}_{b}_", b, 1 + parameters, dim, species, tables)
            lines += [" " * 8 + line for line in own]
    lines = [f"{name} = np.array({list(numbers)!r})" for numbers, name in tables.items()] + lines
    return generated("\n".join(lines) + "\n", _SIGNATURE)


def _read(programs: Sequence[Program], inputs: int) -> Container[Operand]:
    """The registers that are loaded. A field has hundreds that only its own loop reads, each of which would compile."""
    if inputs <= _FEW_INPUTS:
        return range(1 + inputs)
    operands = [
        o for p in programs for name, own in (*p.steps, ("", p.outputs)) if name != "dot" for o in own
    ]
    return {operand for operand in operands if isinstance(operand, int)}


def _look_up(result: str, x: str, table: str, count: int, width: int) -> list[str]:
    """The twin of `formulas.tables.look_up`, by a bisection without branches. `table` holds its numbers."""
    k, lines, left = f"k{result}", [f"k{result} = 0"], count + 1
    while left > 1:
        lines.append(f"{k} += {left // 2} * ({x} >= {table}[{k} + {left // 2}])")
        left -= left // 2
    first = f"{1 + count} + {width} * {k}"
    text = f"{table}[{first} + {width - 1}]"
    for power in reversed(range(width - 1)):
        text = f"({text}) * ({x} - {table}[max({k}, 1)]) + {table}[{first} + {power}]"
    return [*lines, f"{result} = {text}"]


def _loop(
    program: Program,
    tag: str,
    index: int,
    scalars: int,
    dim: int,
    species: int,
    tables: dict[tuple[Operand, ...], str],
) -> list[str]:
    def name(operand: Operand) -> str:
        if isinstance(operand, float):
            return f"({operand!r})"
        return f"r{operand}" if operand < scalars else f"r{tag}{operand}"

    before = [f"m = counts[{index}]"]
    read = _read([program], scalars - 1 + dim)
    inside = [f"{name(scalars + d)} = x[{d} * m + i]" for d in range(dim) if scalars + d in read]
    inside += [f"{name(scalars + dim + s)} = u[{s} * m + i]" for s in range(species)]
    varying = set(range(scalars, scalars + dim + species))
    for register, (operation, operands) in enumerate(program.steps, scalars + dim + species):
        if operation == "dot":
            shapes, total = len(operands) // 2, name(register)
            product = f"mu[{operands[0] - 1} + k] * x[({operands[shapes] - scalars} + k) * m + i]"
            inside += [f"{total} = 0.0", f"for k in range({shapes}):", f"    {total} += {product}"]
            varying.add(register)
            continue
        if operation == "table":
            (x, count, *rest), table = operands, tables.setdefault(tuple(operands[1:]), f"table{len(tables)}")
            width = (len(rest) - int(count)) // (int(count) + 1)
            varying |= {register} if x in varying else set()
            lines = _look_up(name(register), name(x), table, int(count), width)
            (inside if register in varying else before).extend(lines)
            continue
        names = [name(operand) for operand in operands]
        text = (
            _SOURCE[operation].format(*names)
            if operation in _SOURCE
            else f"math.{operation}({', '.join(names)})"
        )
        if any(isinstance(operand, int) and operand in varying for operand in operands):
            varying.add(register)
        (inside if register in varying else before).append(f"{name(register)} = {text}")
    spreads, row = {k: (first - scalars, count) for k, first, count in program.spreads}, 0
    for k, output in enumerate(program.outputs):
        first, copies = spreads.get(k, (None, 1))
        if first is None:
            inside.append(f"out[{row} * m + i] = {name(output)}")
        else:
            product = f"{name(output)} * x[({first} + k) * m + i]"
            inside += [f"for k in range({copies}):", f"    out[({row} + k) * m + i] = {product}"]
        row += copies
    widths = {"x": dim, "u": species, "out": row}
    after = [f"{pointer} = shift({pointer}, {width} * m)" for pointer, width in widths.items()]
    return [*before, "for i in range(m):", *("    " + line for line in inside or ["pass"]), *after]
