"""Tables in formulas. They are piecewise polynomials, so their derivatives and integrals are tables too."""

import bisect
import functools
import hashlib
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import sympy
import torch
from sympy import Expr
from torch import Tensor

from .functions import Heaviside, Inert, Max, Min

MAX_ROWS = 2000


@dataclass(frozen=True)
class Table:
    """Piece i lies after i of the `knots`. It is a polynomial in x - `anchors[i]`, its lowest power first."""

    name: str
    knots: tuple[float, ...]
    pieces: tuple[tuple[float, ...], ...]

    @staticmethod
    def through(name: str, x: Sequence[float], y: Sequence[float]) -> "Table":
        """Linear between the points, and constant beyond them."""
        inner = [(y[i], (y[i + 1] - y[i]) / (x[i + 1] - x[i])) for i in range(len(x) - 1)]
        return Table(name, tuple(x), ((y[0], 0.0), *inner, (y[-1], 0.0)))

    @staticmethod
    def from_numbers(name: str, numbers: Sequence[float]) -> "Table":
        count = int(numbers[0]) if numbers else 0
        knots, flat = tuple(numbers[1 : 1 + max(count, 0)]), numbers[1 + max(count, 0) :]
        if (
            count < 1
            or not flat
            or len(flat) % (count + 1)
            or any(a >= b for a, b in itertools.pairwise(knots))
        ):
            raise ValueError(f"the table {name!r} is malformed")
        width = len(flat) // (count + 1)
        return Table(name, knots, tuple(tuple(flat[k : k + width]) for k in range(0, len(flat), width)))

    @functools.cached_property
    def numbers(self) -> tuple[float, ...]:
        """The count of the knots, the knots, and the pieces: how programs and saved formulas hold it."""
        return tuple(map(float, (len(self.knots), *self.knots, *itertools.chain(*self.pieces))))

    @property
    def anchors(self) -> tuple[float, ...]:
        return (self.knots[0], *self.knots)

    def at(self, x: float) -> float:
        i = bisect.bisect_right(self.knots, x)
        return math.fsum(a * (x - self.anchors[i]) ** k for k, a in enumerate(self.pieces[i]))

    @functools.cached_property
    def derivative(self) -> "Table":
        pieces = (tuple(k * a for k, a in enumerate(piece))[1:] or (0.0,) for piece in self.pieces)
        return Table(self.name, self.knots, tuple(pieces))

    @property
    def integral(self) -> "Table":
        """From the first knot."""
        pieces, level = [], 0.0
        for piece, start, end in zip(self.pieces, self.anchors, (*self.knots, self.knots[-1]), strict=True):
            pieces.append((level, *(a / (k + 1) for k, a in enumerate(piece))))
            level = math.fsum(a * (end - start) ** k for k, a in enumerate(pieces[-1]))
        return Table(self.name, self.knots, tuple(pieces))

    def __call__(self, argument: Expr) -> Expr:
        return _function(self)(argument)


class Lookup(Inert):
    """A table at an argument. Each table has a subclass of its own."""

    label, arity = "table", 1
    table: Table

    def fdiff(self, argindex: int = 1) -> Expr:
        return self.table.derivative(self.args[0]) if len(self.table.pieces[0]) > 1 else sympy.S.Zero

    def __reduce_ex__(self, protocol: object) -> tuple[Callable[..., Expr], tuple[Expr, ...]]:
        return self.table, self.args

    def spelt_out(self) -> Expr:
        """The same in min, max and heaviside, for what knows no table."""
        table, x = self.table, self.args[0]
        terms = [sympy.Float(table.pieces[0][0])]
        for i, (piece, anchor) in enumerate(zip(table.pieces, table.anchors, strict=True)):
            inside = Max(x, sympy.Float(anchor)) if i else x
            inside = Min(inside, sympy.Float(table.knots[i])) if i < len(table.knots) else inside
            terms += [a * (inside - anchor) ** k for k, a in enumerate(piece) if k and a]
            if i and len(piece) == 1:
                terms.append((piece[0] - table.pieces[i - 1][0]) * Heaviside(x - anchor))
        return sympy.Add(*terms)


@functools.cache
def _function(table: Table) -> type[Lookup]:
    """SymPy orders functions by their names, which therefore tell tables apart."""
    digest = hashlib.sha256(repr((table.name, table.numbers)).encode()).hexdigest()[:12]
    members = {"table": table, "fold": staticmethod(table.at), "__module__": __name__}
    return type(f"Table{digest}", (Lookup,), members)


def lookups(expr: Expr) -> list[Lookup]:
    return sorted(expr.atoms(Lookup), key=sympy.default_sort_key)


def spelt_out(expr: Expr) -> Expr:
    return expr.replace(lambda e: isinstance(e, Lookup), Lookup.spelt_out) if expr.has(Lookup) else expr


def look_up(x: Tensor, numbers: Sequence[float]) -> Tensor:
    """The table with these `numbers`, in torch."""
    count = int(numbers[0])
    data = torch.tensor(numbers[1:], dtype=x.dtype, device="cpu").to(x.device)
    piece = torch.bucketize(x.detach().contiguous(), data[:count], right=True).reshape(-1)
    offset = x - data.index_select(0, (piece - 1).clamp_min(0)).view(x.shape)
    total, *others = data[count:].view(count + 1, -1).index_select(0, piece).unbind(1)[::-1]
    total = total.view(x.shape)
    for coefficient in others:
        total = total * offset + coefficient.view(x.shape)
    return total


# Of a table's range: finite elements overshoot a little at a front, which is no reason for a warning.
_OVERSHOOT = 0.02


def out_of_range(table: Table, low: float, high: float) -> str:
    """The warning for a solve that has read `table` from `low` to `high`, or nothing."""
    first, last = table.knots[0], table.knots[-1]
    slack = _OVERSHOOT * (last - first)
    if not (low < first - slack or high > last + slack):
        return ""
    return (
        f"The table {table.name!r} is read at {low if low < first - slack else high:g}, outside its range "
        f"[{first:g}, {last:g}], where it is taken as constant. Check the units, such as degrees Celsius for "
        "kelvin, or extend the table."
    )
