"""Programs as compiled loops over points: the twin of `Program.__call__`."""

from collections.abc import Sequence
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

Operand = int | float  # a register or a constant


class Program(Protocol):
    """Straight-line code, as `formulas.program.flatten` makes it."""

    @property
    def steps(self) -> Sequence[tuple[str, Sequence[Operand]]]: ...
    @property
    def outputs(self) -> Sequence[Operand]: ...


Loop = tuple[Program, int]  # a program, and how many of its inputs are species


def compile_loops(groups: Sequence[Sequence[Loop]], parameters: int, dim: int) -> int:
    """The address of `f(group, t, mu, x, counts, u, out)`, which runs the loops of one group.

    Loop b runs over `counts[b]` points. Its coordinates `(dim, points)`, species `(species, points)` and
    results `(outputs, points)` follow those of loop b - 1 in `x`, `u` and `out`. The source is made of
    register numbers and float literals alone, so no text of the user's reaches the compiler.
    """
    lines = ["def NAME(group, r0, mu, x, counts, u, out):"]
    lines += [f"    r{1 + p} = mu[{p}]" for p in range(parameters)]
    for g, loops in enumerate(groups):
        lines += [f"    if group == {g}:", "        pass"]
        for b, (program, species) in enumerate(loops):
            lines += [" " * 8 + line for line in _loop(program, f"{g}_{b}_", b, 1 + parameters, dim, species)]
    return generated("\n".join(lines) + "\n", _SIGNATURE)


def _loop(program: Program, tag: str, index: int, scalars: int, dim: int, species: int) -> list[str]:
    def name(operand: Operand) -> str:
        if isinstance(operand, float):
            return f"({operand!r})"
        return f"r{operand}" if operand < scalars else f"r{tag}{operand}"

    before = [f"m = counts[{index}]"]
    inside = [f"{name(scalars + d)} = x[{d} * m + i]" for d in range(dim)]
    inside += [f"{name(scalars + dim + s)} = u[{s} * m + i]" for s in range(species)]
    varying = set(range(scalars, scalars + dim + species))
    for register, (operation, operands) in enumerate(program.steps, scalars + dim + species):
        names = [name(operand) for operand in operands]
        text = (
            _SOURCE[operation].format(*names)
            if operation in _SOURCE
            else f"math.{operation}({', '.join(names)})"
        )
        if any(isinstance(operand, int) and operand in varying for operand in operands):
            varying.add(register)
        (inside if register in varying else before).append(f"{name(register)} = {text}")
    inside += [f"out[{k} * m + i] = {name(output)}" for k, output in enumerate(program.outputs)]
    widths = {"x": dim, "u": species, "out": len(program.outputs)}
    after = [f"{pointer} = shift({pointer}, {width} * m)" for pointer, width in widths.items()]
    return [*before, "for i in range(m):", *("    " + line for line in inside or ["pass"]), *after]
