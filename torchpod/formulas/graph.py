"""Formulas on small matrices, as a graph that can be differentiated and then run by anything.

Whatever is constant is computed while the graph is built, and so is every chain of linear maps. A vector is a matrix
of one row, and its derivative has a row for each direction. The operations are:

    constant, input   leaves
    product           the operands side by side, times a constant matrix, plus a constant
    matmul, inverse   of matrices that vary
    take, join        columns by index; the operands side by side
    reshape, greatest the latter gives the greatest entry of a vector
    call              the user's Python, which only torch can run

and, entry by entry with broadcasting, the steps of a `Program`.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import sympy
import torch

from ..kernels.pointers import Floats
from .functions import FUNCTIONS, Xlogy
from .program import DOT, OPERATIONS, Program, flatten
from .tables import Table

Shape = tuple[int, int]
_DIFFERENCE = 1e-4  # relative, for the slopes of a call: float32 resolves it


@dataclass(frozen=True, eq=False)
class Node:
    op: str
    shape: Shape
    operands: tuple[Node, ...] = ()
    data: tuple[np.ndarray, ...] = ()
    # Of a bilinear product: for each factor, that factor and the matrix that multiplies it.
    factors: tuple[tuple[Value, Value], ...] = ()


class Value:
    """offset + the sum of node @ matrix over the `terms`. A matrix of None stands for the identity."""

    __array_ufunc__ = None  # an array leaves its operators to this class

    def __init__(self, terms: dict[Node, Floats | None], offset: Floats) -> None:
        self.terms = {node: matrix for node, matrix in terms.items() if matrix is None or matrix.any()}
        self.offset, self.width = offset, offset.shape[1]
        self.rows = max([len(offset), *(node.shape[0] for node in terms)])
        if not self.terms:
            self.offset = np.broadcast_to(offset, (self.rows, self.width))

    @property
    def constant(self) -> Floats | None:
        return None if self.terms else self.offset

    @functools.cached_property
    def node(self) -> Node:
        shape, matrices = (self.rows, self.width), self._matrices
        if self.constant is not None:
            return Node("constant", shape, data=(self.constant,))
        (first, matrix), *others = self.terms.items()
        is_identity = matrix is None or (matrix.shape == (self.width,) * 2 and _is_identity(matrix))
        if is_identity and not others and not self.offset.any():
            return first
        return Node("product", shape, tuple(self.terms), (np.vstack(list(matrices().values())), self.offset))

    def held(self) -> Value:
        """The same value, computed here. Later linear maps are not folded into what it came from."""
        return _of(self.node) if self.terms else self

    def _matrices(self) -> dict[Node, Floats]:
        return {node: np.eye(self.width) if m is None else m for node, m in self.terms.items()}

    def __add__(self, other: Value | Floats | float) -> Value:
        other = as_value(other)
        terms = self._matrices()
        for node, matrix in other._matrices().items():
            terms[node] = terms.get(node, 0.0) + matrix
        return Value({**terms}, self.offset + other.offset)

    __radd__ = __add__

    def __sub__(self, other: Value) -> Value:
        return self + other * -1.0

    def __mul__(self, factor: float) -> Value:
        return Value({node: m * factor for node, m in self._matrices().items()}, self.offset * factor)

    def __matmul__(self, other: Value | Floats) -> Value:
        other = as_value(other)
        if (matrix := other.constant) is not None:
            terms = {node: matrix if m is None else m @ matrix for node, m in self.terms.items()}
            return Value({**terms}, self.offset @ matrix)
        if self.constant is not None and self.rows == self.width and _is_identity(self.constant):
            return other
        return _of(Node("matmul", (self.rows, other.width), (self.node, other.node)))


def _is_identity(matrix: Floats) -> bool:
    return np.count_nonzero(matrix) == len(matrix) and bool((matrix.diagonal() == 1).all())


def _of(node: Node) -> Value:
    return (
        as_value(node.data[0]) if node.op == "constant" else Value({node: None}, np.zeros((1, node.shape[1])))
    )


def as_value(x: Value | Floats | float) -> Value:
    return x if isinstance(x, Value) else Value({}, np.atleast_2d(np.asarray(x, np.float64)))


def variable(width: int, rows: int = 1) -> Value:
    return _of(Node("input", (rows, width)))


def apply(name: str, *arguments: Value | Floats | float) -> Value:
    """One step of a `Program`, entry by entry."""
    values = [as_value(x) for x in arguments]
    constants = [value.constant for value in values]
    if all(x is not None for x in constants):
        return as_value(OPERATIONS[name](*(torch.from_numpy(np.array(x)) for x in constants)).numpy())
    shape = max(value.rows for value in values), max(value.width for value in values)
    for own, other in zip(values, constants[::-1], strict=True) if name == "*" else ():
        if other is not None and (own.rows, own.width) == shape and (other == 1).all():
            return own
    return _of(Node(name, shape, tuple(value.node for value in values)))


def run(program: Program, inputs: Sequence[Value]) -> list[Value]:
    """The twin of `Program.__call__`."""
    registers = list(inputs)
    for name, operands in program.steps:
        if name == DOT:
            values, count = [registers[int(o)] for o in operands], len(operands) // 2
            registers.append(combined(values[:count], np.vstack([shape.offset for shape in values[count:]])))
            continue
        if name == "table":
            registers.append(_look_up(registers[int(operands[0])], Table.from_numbers("", operands[1:])))
            continue
        registers.append(apply(name, *(o if isinstance(o, float) else registers[o] for o in operands)))
    return [as_value(o) if isinstance(o, float) else registers[o] for o in program.outputs]


def _look_up(x: Value, table: Table) -> Value:
    """Each entry of a vector takes its piece's coefficients as the sum of their changes at the knots below it."""
    x, rows = x.held(), np.column_stack([table.anchors, table.pieces])
    sides = apply("sign", apply("-", reshape(x, (x.width, 1)), np.array(table.knots)))
    passed = apply("min", apply("+", sides, 1.0), 1.0)
    anchor, *coefficients = (
        reshape(passed @ np.diff(column)[:, None] + column[0], (1, x.width)) for column in rows.T
    )
    offset = apply("-", x, anchor)
    return functools.reduce(lambda total, a: apply("+", apply("*", total, offset), a), coefficients[::-1])


def take(x: Value, index: np.ndarray) -> Value:
    if x.constant is not None:
        return as_value(x.constant[:, index])
    return _of(Node("take", (x.rows, len(index)), (x.node,), (np.asarray(index, np.int64),)))


def widened(x: Value, width: int) -> Value:
    return x if x.width == width else take(x, np.zeros(width, np.int64))


def join(pieces: Sequence[Value]) -> Value:
    if len(pieces) == 1:
        return pieces[0]
    shape = max(x.rows for x in pieces), sum(x.width for x in pieces)
    return _of(Node("join", shape, tuple(x.node for x in pieces)))


def combined(pieces: Sequence[Value], matrix: Floats) -> Value:
    """`join(pieces) @ matrix`, as one linear map of the pieces."""
    total, first = as_value(np.zeros(matrix.shape[1])), 0
    for piece in pieces:
        total, first = total + piece @ matrix[first : first + piece.width], first + piece.width
    return total


def reshape(x: Value, shape: Shape) -> Value:
    return (
        as_value(x.constant.reshape(shape))
        if x.constant is not None
        else _of(Node("reshape", shape, (x.node,)))
    )


def weighted_sum(pieces: Sequence[Value], matrices: Floats) -> Value:
    """sum_q theta[q] matrices[q], where theta is the pieces side by side."""
    count, rows, width = matrices.shape
    return reshape(combined(pieces, matrices.reshape(count, rows * width)), (rows, width))


def bilinear(pieces: Sequence[Value], x: Value, matrices: Floats) -> Value:
    """`x @ weighted_sum(pieces, matrices)`, without a matrix for each member of a batch."""
    total, varied = as_value(np.zeros(matrices.shape[2])), []
    for piece, part in zip(pieces, np.split(matrices, np.cumsum([p.width for p in pieces])), strict=False):
        if piece.constant is None:
            varied.append((piece, part))
        else:
            total += x @ weighted_sum([piece], part)
    if not varied:
        return total
    theta, matrices = join([piece for piece, _ in varied]), np.concatenate([part for _, part in varied])
    if theta.width == 1:
        return total + apply("*", theta, x.held()) @ matrices[0]
    outer = reshape(apply("*", reshape(theta, (theta.width, 1)), x.held()), (1, theta.width * x.width))
    data = matrices.reshape(outer.width, -1), np.zeros((1, total.width))
    factors = (x, weighted_sum([theta], matrices)), (theta, weighted_sum([x.held()], matrices.swapaxes(0, 1)))
    return total + _of(Node("product", (1, total.width), (outer.node,), data, factors))


def inverse(x: Value) -> Value:
    if x.constant is not None:
        return as_value(np.asarray(np.linalg.inv(x.constant), np.float64))
    return _of(Node("inverse", (x.rows, x.width), (x.node,)))


def greatest(x: Value) -> Value:
    return as_value(x.constant.max()) if x.constant is not None else _of(Node("greatest", (1, 1), (x.node,)))


def call(t: Value, mu: Sequence[Value], species: Sequence[Value], points: Floats) -> Value:
    """The callable reaction, whose values come one species after another."""
    state = join(species)
    return _of(Node("call", (1, state.width), (t.node, state.node, *(x.node for x in mu)), (points,)))


def derivative(y: Value, x: Value) -> Value:
    """`(x.width, y.width)`, for a vector `y` and a held vector `x`."""
    known: dict[Node, Value | None] = {x.node: as_value(np.eye(x.width))}

    def of_value(value: Value) -> Value | None:
        terms = [(of_node(node), matrix) for node, matrix in value.terms.items()]
        parts = [d if matrix is None else d @ matrix for d, matrix in terms if d is not None]
        return functools.reduce(operator.add, parts) if parts else None

    def of_node(node: Node) -> Value | None:
        if node.op == "sign":
            return None
        if node not in known and node.factors:
            parts = [d @ matrix for factor, matrix in node.factors if (d := of_value(factor)) is not None]
            known[node] = functools.reduce(operator.add, parts) if parts else None
        elif node not in known:
            slopes = list(map(of_node, node.operands))
            known[node] = _chain(node, slopes, x.width) if any(d is not None for d in slopes) else None
        return known[node]

    return of_value(y) or as_value(np.zeros((x.width, y.width)))


def _chain(node: Node, slopes: Sequence[Value | None], directions: int) -> Value | None:
    """The derivative of a vector from those of its operands, of which None is zero."""
    given, width = [_of(operand) for operand in node.operands], node.shape[1]
    filled = [d or as_value(np.zeros((directions, x.width))) for d, x in zip(slopes, given, strict=True)]
    parts = []
    if node.op == "product":
        return combined(filled, node.data[0])
    if node.op == "take":
        return take(filled[0], node.data[0])
    if node.op == "join":
        return join(filled)
    if node.op == "matmul" and slopes[1] is None:
        return filled[0] @ given[1]
    if node.op == "call":
        parts = _differences(node, slopes)
    elif node.op in OPERATIONS:
        for slope, d in zip(run(_slopes(node.op, len(given)), given), slopes, strict=True):
            if d is not None and (slope.constant is None or slope.constant.any()):
                parts.append(widened(apply("*", slope, d), width))
    else:
        raise NotImplementedError(f"no derivative of {node.op} is defined")
    return functools.reduce(functools.partial(apply, "+"), parts) if parts else None


@functools.cache
def _slopes(name: str, arity: int) -> Program:
    symbols = sympy.symbols("a b")[:arity]
    result = (FUNCTIONS.get(name) or (Xlogy if name == "xlogy" else OPERATIONS[name]))(*symbols)
    return flatten([result.diff(symbol) for symbol in symbols], symbols)


def _differences(node: Node, slopes: Sequence[Value | None]) -> list[Value]:
    """A reaction acts point by point, so one further call gives its slope in one species at all points."""
    t, state, *mu = map(_of, node.operands)
    (points,), width, parts = node.data, node.shape[1], []
    count = len(points)

    def quotient(moved: Value, step: Value) -> Value:
        return apply("/", apply("-", moved, _of(node)), step)

    def step_for(x: Value) -> Value:
        size = greatest(apply("abs", x))
        return apply("*", apply("+", size, apply("heaviside", apply("neg", size))), _DIFFERENCE)

    if slopes[0] is not None:
        step = step_for(t)
        parts.append(apply("*", quotient(call(t + step, mu, [state], points), step), slopes[0]))
    for first in range(0, width, count) if slopes[1] is not None else ():
        own = first + np.arange(width) % count
        step = step_for(take(state, own))
        moved = apply("+", state, apply("*", step, 1.0 * (own == np.arange(width))))
        parts.append(apply("*", quotient(call(t, mu, [moved], points), step), take(slopes[1], own)))  # type: ignore[arg-type]
    return parts


def ordered(results: Iterable[Node], merge: bool = True) -> dict[Node, Node]:
    """All that the results need, operands first. Each maps to the first node that computes the same."""
    found: dict[Node, Node] = {}
    distinct: dict[object, Node] = {}
    stack = list(results)[::-1]
    while stack:
        node = stack[-1]
        if waiting := [operand for operand in node.operands if operand not in found]:
            stack += waiting[::-1]
            continue
        stack.pop()
        if node not in found:
            key = (
                node.op,
                node.shape,
                *map(found.get, node.operands),
                *(a.tobytes() for a in node.data if merge),
            )
            found[node] = distinct.setdefault(key, node) if merge and node.op != "input" else node
    return found


@dataclass(frozen=True, eq=False)
class Function:
    """The `results` of the `inputs`, after `repeats` passes of a loop.

    Each entry of `carried` is a variable, its value before the loop, and its value after a pass.
    """

    inputs: tuple[Value, ...]
    results: tuple[Value, ...]
    carried: tuple[tuple[Value, Value, Value], ...] = ()
    repeats: int = 0

    def phases(self) -> tuple[tuple[list[Node], list[Node], list[Node]], dict[Node, Node]]:
        """The nodes to compute before, in and after the loop, and `ordered` of all. Leaves are in no phase."""
        variables, starts, ends = ([entry[k].node for entry in self.carried] for k in range(3))
        results = [value.node for value in self.results]
        same, moving = ordered([*starts, *ends, *results]), set(variables)
        for node in same:
            moving |= {node} if moving.intersection(node.operands) else set()

        def needed(nodes: Iterable[Node], moves: bool) -> list[Node]:
            firsts = {same[node] for node in nodes if node.operands and (node in moving) == moves}
            return [node for node in same if node in firsts]

        inside, after = (needed(ordered(nodes, merge=False), True) for nodes in (ends, results))
        return (needed(same, False), inside, after), same
