"""Formulas as straight-line programs, and their evaluation in torch.

A program is plain data, so a module that holds one can be pickled, copied and traced.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import sympy
import torch
from sympy import Expr, Symbol
from torch import Tensor

from ..arguments import field_counts, owner_of
from .functions import FUNCTIONS, Inert
from .parsing import AXES, TIME
from .tables import Lookup, look_up

Operand = int | float  # an int is a register (the inputs, then one for each step), a float a constant
Step = tuple[str, tuple[Operand, ...]]  # a "table" has its argument, and then its `numbers`
DOT = (
    "dot"  # the step that gives a field's value. Its operands are the coefficients, and then as many shapes.
)

_ARITHMETIC: dict[str, Callable[..., Tensor]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "neg": operator.neg,
}
_TORCH: dict[str, Callable[..., Tensor]] = {name: getattr(torch, name) for name in [*FUNCTIONS, "xlogy"]} | {
    "min": torch.minimum,
    "max": torch.maximum,
    "heaviside": lambda a: (torch.sign(a) + 1) / 2,
}
OPERATIONS = _ARITHMETIC | _TORCH  # all that a step may be


@dataclass(frozen=True)
class Program:
    steps: tuple[Step, ...]
    outputs: tuple[Operand, ...]
    # For the kernels' slopes in a field's coefficients: (output, first input, count). That output stands for so many,
    # its products with the inputs from the first on.
    spreads: tuple[tuple[int, int, int], ...] = ()

    def __call__(self, inputs: Sequence[Tensor]) -> list[Tensor | float]:
        """The outputs, each with the shape that its own inputs broadcast to. A constant one is a float."""
        registers = list(inputs)
        for name, operands in self.steps:
            if name == "table":
                registers.append(look_up(registers[int(operands[0])], operands[1:]))
                continue
            values = [o if isinstance(o, float) else registers[o] for o in operands]
            if name == DOT:
                registers.append(_dot(values))  # type: ignore[arg-type]
                continue
            if name in _ARITHMETIC:
                registers.append(_ARITHMETIC[name](*values))
                continue
            like = values[-1] if isinstance(values[0], float) else values[0]
            assert isinstance(like, Tensor)  # numbers alone were folded when the formula was read
            registers.append(
                _TORCH[name](*[like.new_full((), v) if isinstance(v, float) else v for v in values])
            )
        return [o if isinstance(o, float) else registers[o] for o in self.outputs]


def _dot(values: Sequence[Tensor]) -> Tensor:
    """The coefficients are numbers or columns `(*batch, 1)`, and the shapes are `(points,)`."""
    count = len(values) // 2
    coefficients = torch.stack(torch.broadcast_tensors(*values[:count]), dim=-1)
    return coefficients.reshape(*coefficients.shape[:-2], count) @ torch.stack(list(values[count:]))


def signature(
    parameters: Sequence[str], dim: int, species: Sequence[str] = (), maps: Sequence[str] = ()
) -> list[Symbol]:
    """The order of a program's inputs: time, parameters, the columns of a point, species.

    Those columns are its coordinates, the fixed `maps`, and the shape of each coefficient of a field.
    """
    shapes = [shape_of(name) for name in parameters if owner_of(name) != name]
    return [TIME, *map(Symbol, parameters), *AXES[:dim], *map(Symbol, maps), *shapes, *map(Symbol, species)]


def shape_of(coefficient: str) -> Symbol:
    return Symbol(f"shape({coefficient})")


def symbol_of(parameter: str) -> Symbol:
    """By which formulas read it."""
    return Symbol(owner_of(parameter))


def names_read(exprs: Iterable[Expr], parameters: Iterable[str]) -> tuple[str, ...]:
    """Those of the symbols, and of the coefficients of the fields among them."""
    names = {symbol.name for expr in exprs for symbol in expr.free_symbols}
    return tuple(sorted(names | {name for name in parameters if owner_of(name) in names}))


def field_names(species: Sequence[str], dim: int) -> tuple[str, ...]:
    """The species, then the components of each one's gradient. These are no identifiers, so no user has them."""
    return (*species, *(f"∂{name}∂{axis}" for name in species for axis in AXES[:dim]))


def field_parts(field: int, species: int, dim: int) -> tuple[int, int | None]:
    """For an index into `field_names`: its species, and the axis of its derivative if it is one."""
    return (field, None) if field < species else divmod(field - species, dim)


def flatten(outputs: Sequence[Expr], inputs: Sequence[Symbol]) -> Program:
    """Each distinct operation is done once."""
    steps: dict[tuple[str, str], tuple[int, Step]] = {}

    def emit(name: str, *operands: Operand) -> int:
        key = (name, repr(operands))  # repr tells register 1 from the constant 1.0
        return steps.setdefault(key, (len(inputs) + len(steps), (name, operands)))[0]

    def chain(name: str, operands: Sequence[Operand]) -> Operand:
        return functools.reduce(functools.partial(emit, name), operands)

    def power(base: Operand, exponent: int) -> Operand:
        if exponent == 1:
            return base
        half = power(base, exponent // 2)
        return emit("*", emit("*", half, half), base) if exponent % 2 else emit("*", half, half)

    def product(expr: Expr) -> Operand:
        factors = sympy.Mul.make_args(expr)
        above = [visit(f) for f in factors if not (f.is_Pow and f.exp < 0)]
        below = [power(visit(f.base), -int(f.exp)) for f in factors if f.is_Pow and f.exp < 0]
        return emit("/", chain("*", above or [1.0]), chain("*", below)) if below else chain("*", above)

    def is_negative(expr: Expr) -> bool:
        return expr.is_Mul and expr.args[0] == -1

    @functools.cache
    def visit(expr: Expr) -> Operand:
        if expr.is_Number:
            return float(expr)
        if expr.is_Symbol and expr in inputs:
            return inputs.index(expr)
        if expr.is_Symbol:
            first, shape = inputs.index(Symbol(f"{expr.name}[0]")), inputs.index(shape_of(f"{expr.name}[0]"))
            count = field_counts(symbol.name for symbol in inputs)[expr.name]
            return emit(DOT, *range(first, first + count), *range(shape, shape + count))
        if isinstance(expr, Lookup):
            return emit("table", visit(expr.args[0]), *expr.table.numbers)
        if isinstance(expr, Inert):
            return emit(expr.label, *map(visit, expr.args))
        if expr.is_Add:
            added = [visit(term) for term in expr.args if not is_negative(term)]
            taken = [visit(sympy.Mul(*term.args[1:])) for term in expr.args if is_negative(term)]
            return chain("-", [chain("+", added or [0.0]), *taken])
        if is_negative(expr):
            return emit("neg", visit(sympy.Mul(*expr.args[1:])))
        return power(visit(expr.base), int(expr.exp)) if expr.is_Pow and expr.exp > 0 else product(expr)

    results = tuple(visit(expr) for expr in outputs)
    return Program(tuple(step for _, step in steps.values()), results)


def filled(value: Tensor | float, shape: Sequence[int], like: Tensor) -> Tensor:
    """A program's output, broadcast to `shape`."""
    return like.new_full(tuple(shape), value) if isinstance(value, float) else value.expand(tuple(shape))


class Field:
    """Formulas that are evaluated at many points, for one time and one parameter value."""

    def __init__(
        self,
        outputs: Sequence[Expr],
        parameters: Sequence[str],
        dim: int,
        species: Sequence[str] = (),
        maps: Sequence[str] = (),
    ) -> None:
        counts = field_counts(parameters)
        if not any(expr.has(Symbol(name)) for name in (*maps, *counts) for expr in outputs):
            parameters, maps, counts = [name for name in parameters if owner_of(name) == name], (), {}
        self.parameters, self.columns = tuple(parameters), dim + len(maps) + sum(counts.values())
        self.program = flatten(outputs, signature(parameters, dim, species, maps))

    def __call__(self, x: Tensor, t: float, mu: Mapping[str, float], u: Sequence[Tensor] = ()) -> Tensor:
        """`(outputs, points)` for `x` of `(points, columns)` and a vector of values for each species."""
        scalars = x.new_tensor([t, *(mu[name] for name in self.parameters)])
        assert x.shape[1] >= self.columns
        values = self.program([*scalars.unbind(), *x.unbind(1)[: self.columns], *u])
        return torch.stack([filled(value, x.shape[:1], x) for value in values])
