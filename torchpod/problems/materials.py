"""Tables of properties, and the enthalpy of a capacity that depends on the state or of a latent heat."""

import dataclasses
import math
from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np
import sympy
from numpy.typing import ArrayLike
from sympy import Expr, S, Symbol

from ..formulas.functions import Max, Min
from ..formulas.integrals import antiderivative
from ..formulas.parsing import check_name
from ..formulas.tables import MAX_ROWS, Table, lookups
from .equations import Entry, Equations, by_coefficient

Tables = Mapping[str, tuple[ArrayLike, ArrayLike]]


def read_tables(tables: Tables, taken: Collection[str]) -> dict[str, Table]:
    found = {}
    for name, given in tables.items():
        check_name(name, "table")
        if name in taken:
            raise ValueError(f"{name!r} names both a table and a species or a parameter. Rename one of them.")
        found[name] = Table.through(name, *_columns(given, f"tables[{name!r}]"))
    return found


def _columns(given: tuple[ArrayLike, ArrayLike], label: str) -> tuple[list[float], list[float]]:
    try:
        x, y = (np.array(c.tolist() if hasattr(c, "tolist") else c, dtype=float) for c in given)
    except (TypeError, ValueError):
        x = y = np.zeros(())
    if x.ndim != 1 or y.ndim != 1:
        raise ValueError(f"{label} = {given!r:.80} must be a pair (x, y) of two lists of numbers.")
    if len(x) != len(y):
        raise ValueError(f"{label} has {len(x)} values of x and {len(y)} of y. Give one y for each x.")
    if not 2 <= len(x) <= MAX_ROWS:
        raise ValueError(f"{label} has {len(x)} rows. Give from 2 to {MAX_ROWS}.")
    for i in np.flatnonzero(~np.isfinite(x + y))[:1]:
        raise ValueError(
            f"{label} has a gap: x[{i}] = {x[i]:g} and y[{i}] = {y[i]:g}. Give finite numbers, or leave the row out."
        )
    for i in np.flatnonzero(np.diff(x) <= 0)[:1]:
        raise ValueError(
            f"{label} must increase in x, but x[{i}] = {x[i]:g} and x[{i + 1}] = {x[i + 1]:g}. Sort the rows. "
            "For a jump, give two close values of x."
        )
    return x.tolist(), y.tolist()


def _value(expr: Expr, values: Mapping[str, float]) -> float:
    """NaN if the `values` do not settle it, and minus infinity if it is not defined."""
    try:
        found = expr.xreplace({Symbol(name): S(value) for name, value in values.items()})
    except (ArithmeticError, ValueError):
        return -math.inf
    return math.nan if found.free_symbols else float(found) if found.is_real else -math.inf


def check_table_signs(equations: Equations) -> None:
    """At the rows of their tables. What also varies in space is checked by the solve."""
    diagonal = [entry for entry in equations.diffusion if len(set(entry.axes)) < 2]
    for entry in (*equations.capacity, *diagonal):
        is_capacity = entry in equations.capacity
        for lookup in lookups(entry.expr):
            (argument,), table = lookup.args, lookup.table
            rows = sorted(
                zip(table.knots, (piece[0] for piece in table.pieces[1:]), strict=True), key=_second
            )
            for x, y in rows[0], rows[-1]:
                at = {**equations.parameters, **({argument.name: x} if argument.is_Symbol else {})}
                value = _value(entry.expr.xreplace({lookup: S(y)}), at)
                if -math.inf < value < 0 or (is_capacity and value == 0):
                    rule = "A capacity must be positive" if is_capacity else "A diffusion cannot be negative"
                    raise ValueError(
                        f"{entry.label} is {value:g} where tables[{table.name!r}] has x = {x:g} and y = {y:g}. "
                        f"{rule}: check that row."
                    )


def _second(row: tuple[float, float]) -> float:
    return row[1]


def with_enthalpy(equations: Equations, latent: Sequence[Entry]) -> Equations:
    """`latent` has three entries for each latent heat: the heat, and the two ends of its range."""
    own = [entry for entry in equations.capacity if equations.holds_species([entry])]
    enthalpy, positive = list[Entry](), list[Entry]()
    for s in sorted({entry.species for entry in (*own, *latent)}):
        enthalpy += [_integrated(entry, equations) for entry in equations.capacities(s)]
    for heat, low, high in by_coefficient(latent):
        u, width = Symbol(equations.species[heat.species]), high.expr - low.expr
        label = heat.label.removesuffix("[0]")
        if _value(heat.expr, equations.parameters) < 0 or _value(width, equations.parameters) <= 0:
            values = ", ".join(f"{_value(e.expr, equations.parameters):g}" for e in (heat, low, high))
            raise ValueError(
                f"{label} is ({values}). Give (heat, low, high) with a heat of 0 or more and low below high. "
                "For a pure substance, take a narrow range such as 0.01 K."
            )
        share = Min(Max((u - low.expr) / width, S.Zero), S.One)
        enthalpy.append(Entry(heat.species, heat.place, heat.expr * share, label))
        positive.append(Entry(heat.species, heat.place, width, f"The width of the range of {label}"))
        positive.append(Entry(heat.species, heat.place, heat.expr + 1e-30, heat.label))
    capacity = [_typical(entry, equations) if entry in own else entry for entry in equations.capacity]
    return dataclasses.replace(
        equations, capacity=tuple(capacity), enthalpy=tuple(enthalpy), positive=tuple(positive)
    )


def _integrated(capacity: Entry, equations: Equations) -> Entry:
    name = equations.species[capacity.species]
    for other in equations.species:
        if other != name and capacity.expr.has(Symbol(other)):
            raise ValueError(
                f"{capacity.label} uses the species {other!r}. A capacity may depend on its own species alone."
            )
    try:
        expr = antiderivative(capacity.expr, Symbol(name))
    except (ArithmeticError, ValueError):
        expr = None
    if expr is None:
        raise ValueError(
            f"{capacity.label} has no integral in {name} that torchpod knows, and the enthalpy needs one. Write it "
            f"as a sum of polynomials, products of tables, and simple functions of a*{name} + b, or give its values "
            "in `tables`."
        )
    return dataclasses.replace(capacity, expr=expr)


def _typical(capacity: Entry, equations: Equations) -> Entry:
    """At the first of some likely states at which it is positive. It serves as a scale alone."""
    name = equations.species[capacity.species]
    anywhere = {**equations.parameters, **dict.fromkeys("txyz", 0.0)}

    def likely() -> Iterator[float]:
        for entry in (*equations.initial, *equations.dirichlet):
            if entry.species == capacity.species:
                yield _value(entry.expr, anywhere)
        yield from (0.0, 1.0, 300.0)

    for state in filter(math.isfinite, likely()):
        if not _value(capacity.expr, {**equations.parameters, name: state}) <= 0:
            return dataclasses.replace(
                capacity, expr=capacity.expr.xreplace({Symbol(name): sympy.Float(state)})
            )
    raise ValueError(f"{capacity.label} is not positive at the initial value. A capacity must be positive.")
