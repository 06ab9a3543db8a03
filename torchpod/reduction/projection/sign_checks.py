"""Formulas at a few points by which a reduced solve refuses a diffusion or a capacity of the wrong sign."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import sympy
from sympy import Expr, Symbol
from torch import Tensor

from ...formulas.parsing import AXES
from ...full.space.discretisation import Discretisation
from ...problems.equations import Entry, by_coefficient
from ..hyperreduction.expansions import Part

_POINTS = 64  # at which a formula in the coordinates is looked at
_SINGULAR = 1e-5  # of its diagonal: a singular matrix may fall short by this much, as it does in float32


def diffusion_checks(
    model: Discretisation, state: Tensor, t: float, mu: Mapping[str, float]
) -> Iterator[Part]:
    """None may be negative. The species have the values `state`, at which a run with `t` and `mu` has been."""
    values = dict(zip(map(Symbol, model.equations.species), map(sympy.Float, state.tolist()), strict=True))
    for entries in by_coefficient(model.equations.diffusion):
        if entries[0].signed or model.space.is_empty(entries[0].place):
            continue
        for minor in _principal_minors(entries):
            x = _points(model, entries[0], minor)
            if model.equations.holds_species(entries):
                try:
                    minor = minor.xreplace(values)
                except (ArithmeticError, ValueError):
                    continue
                x = x[model.formulas([minor])(x, t, mu)[0] >= 0]
            if len(x):
                yield Part(minor, x, x.new_zeros(len(x)))


def capacity_checks(model: Discretisation) -> Iterator[Part]:
    """All must be positive."""
    for entry in (*model.equations.capacity, *model.equations.positive):
        if entry.expr.free_symbols - {*AXES, *map(Symbol, model.equations.maps)} and not (
            entry.signed or model.space.is_empty(entry.place)
        ):
            x = _points(model, entry, entry.expr)
            yield Part(entry.expr, x, x.new_zeros(len(x)))


def _points(model: Discretisation, entry: Entry, expr: Expr) -> Tensor:
    if not expr.has(*model.equations.spatial):
        return model.space.nodes.new_zeros(1, model.equations.columns)
    x = model.space.coefficient_points(entry.place)
    return x[:: len(x) // _POINTS + 1]


def _principal_minors(entries: Sequence[Entry]) -> list[Expr]:
    """The diagonal, and unless that is all, the larger minors of the matrix with a slightly stronger diagonal."""
    if all(entry.expr == 0 or len(set(entry.axes)) < 2 for entry in entries):
        return [entry.expr for entry in entries if len(set(entry.axes)) < 2]
    a = np.array([e.expr * (1 + _SINGULAR if e.axes[0] == e.axes[1] else 1) for e in entries], dtype=object)
    a = a.reshape(entries[-1].axes[0] + 1, -1)
    minors = [a[i, i] * a[j, j] - a[i, j] ** 2 for j in range(len(a)) for i in range(j)]
    if len(a) == 3:
        cross = 2 * a[0, 1] * a[1, 2] * a[0, 2] - a[0, 0] * a[1, 2] ** 2 - a[1, 1] * a[0, 2] ** 2
        minors.append(a[2, 2] * minors[0] + cross)
    return [*a.diagonal(), *minors]
