"""Antiderivatives in closed form, which turn a capacity into an enthalpy.

SymPy's own search can take without end. These few rules cover what data sheets and fits of them hold.
"""

import bisect
import math
from collections.abc import Callable

import sympy
from numpy.polynomial import Polynomial
from sympy import Expr, S, Symbol

from . import functions as f
from .splitting import by_species, degree
from .tables import Lookup, Table, lookups

_HIGHEST_DEGREE = 8  # of a product of tables
_RULES: dict[type, Callable[[Expr], Expr]] = {
    f.Exp: f.Exp,
    f.Sin: lambda a: -f.Cos(a),
    f.Cos: f.Sin,
    f.Sinh: f.Cosh,
    f.Cosh: f.Sinh,
    f.Log: lambda a: a * f.Log(a) - a,
    f.Sqrt: lambda a: 2 * a * f.Sqrt(a) / 3,
    f.Tanh: lambda a: f.Abs(a) + f.Log1p(f.Exp(-2 * f.Abs(a))),
    f.Atan: lambda a: a * f.Atan(a) - f.Log1p(a**2) / 2,
    f.Erf: lambda a: a * f.Erf(a) + f.Exp(-(a**2)) / math.sqrt(math.pi),
    f.Abs: lambda a: a * f.Abs(a) / 2,
    f.Sign: f.Abs,
    f.Heaviside: lambda a: f.Max(a, S.Zero),
}


def antiderivative(expr: Expr, u: Symbol) -> Expr | None:
    """None if no rule applies."""
    total = S.Zero
    for part, factor in by_species(expr, [u]).items():
        found = _of_part(part, u)
        if found is None and part.is_Mul and (terms := sympy.expand_mul(part, deep=False)).is_Add:
            found = antiderivative(terms, u)
        if found is None:
            return None
        total += factor * found
    return total


def _of_part(part: Expr, u: Symbol) -> Expr | None:
    if part in (1, u):
        return u if part == 1 else u**2 / 2
    inner = part.args[0]
    if not part.is_Mul and not any(other.has(u) for other in part.args[1:]):
        if degree(inner, {u: 1}) == 1 and (outer := _of_function(part, inner)) is not None:
            return outer / inner.diff(u)
        if isinstance(part, f.Exp) and degree(inner, {u: 1}) == 2:
            return _of_bell(inner, u)
        if part.is_Pow and isinstance(inner, f.Cosh | f.Tanh) and degree(a := inner.args[0], {u: 1}) == 1:
            if isinstance(inner, f.Cosh) and part.exp == -2:
                return f.Tanh(a) / a.diff(u)
            if isinstance(inner, f.Tanh) and part.exp == 2:
                return (a - inner) / a.diff(u)
    if isinstance(part, f.Min | f.Max):  # each is the mean, and half the distance
        (a, b), sign = part.args, 1 if isinstance(part, f.Max) else -1
        return antiderivative((a + b) / 2 + sign * f.Abs(a - b) / 2, u)
    return _of_tables(part, u)


def _of_function(part: Expr, a: Expr) -> Expr | None:
    """In its first argument `a`."""
    if isinstance(part, Lookup):
        return part.table.integral(a)
    if part.is_Pow or isinstance(part, f.Pow):
        power = part.args[1] + 1
        return f.Log(f.Abs(a)) if power == 0 else part.func(a, power) / power
    return _RULES[type(part)](a) if type(part) in _RULES else None


def _of_bell(exponent: Expr, u: Symbol) -> Expr | None:
    slope = exponent.diff(u)
    curvature = -slope.diff(u)
    if curvature.is_Number and curvature < 0:
        return None
    peak, root = exponent.xreplace({u: slope.xreplace({u: S.Zero}) / curvature}), f.Sqrt(2 * curvature)
    return math.sqrt(math.pi) / root * f.Exp(peak) * f.Erf(-slope / root)


def _of_tables(part: Expr, u: Symbol) -> Expr | None:
    """A polynomial in `u` and in tables of it is one table."""
    tables = lookups(part)
    symbols = {table: Symbol(f"table {k}") for k, table in enumerate(tables)}
    polynomial = degree(part.xreplace(symbols), dict.fromkeys([u, *symbols.values()], 1)) <= _HIGHEST_DEGREE
    straight = all(degree(table.args[0], {u: 1}) == 1 for table in tables)
    if not tables or part.free_symbols != {u} or not straight or not polynomial:
        return None
    lines = {table: _local(table.args[0], 0.0, 0.0).coef.astype(float) for table in tables}
    knots = sorted({float((k - b) / a) for table, (b, a) in lines.items() for k in table.table.knots})
    ends = [knots[0] - abs(knots[0]) - 1, *knots, knots[-1] + abs(knots[-1]) + 1]
    pieces = [
        _local(part, anchor, (start + end) / 2 - anchor).coef.astype(float).tolist()
        for anchor, start, end in zip([knots[0], *knots], ends, ends[1:], strict=False)
    ]
    width, name = max(map(len, pieces)), "_and_".join(sorted({table.table.name for table in tables}))
    return Table(name, tuple(knots), tuple((*p, *[0.0] * (width - len(p))) for p in pieces)).integral(u)


def _local(expr: Expr, anchor: float, inside: float) -> Polynomial:
    """`expr` in powers of u - `anchor`, on the piece where that is `inside`."""
    if expr.is_Atom:
        return Polynomial([float(expr)] if expr.is_Number else [anchor, 1.0])
    parts = [_local(argument, anchor, inside) for argument in expr.args]
    if isinstance(expr, Lookup):
        i = bisect.bisect_right(expr.table.knots, parts[0](inside))
        return Polynomial(expr.table.pieces[i])(parts[0] - expr.table.anchors[i])
    if expr.is_Pow:
        return parts[0] ** int(expr.exp)
    return sum(parts[1:], parts[0]) if expr.is_Add else math.prod(parts[1:], start=parts[0])
