"""A start that is given for each region."""

from collections.abc import Mapping, Sequence

import sympy
import torch
from scipy.optimize import brentq
from sympy import Expr, Symbol
from torch import Tensor

from ...formulas.program import Field
from ...problems.equations import Entry, Equations
from .mesh import MeshSpace


def _formulas(given: Equations, exprs: Sequence[Expr], species: Sequence[str] = ()) -> Field:
    return Field(exprs, list(given.parameters), given.dim, species, given.maps)


def region_shares(
    space: MeshSpace, given: Equations, starts: Sequence[Entry], mu: Mapping[str, float]
) -> Tensor:
    """`(regions, nodes)`: each one's share of the capacity at a node."""
    weights = space.nodes.new_zeros(len(starts), space.size)
    for row, start in zip(weights, starts, strict=True):
        for capacity in given.capacities(start.species):
            if not space.is_empty(place := start.place.intersection(capacity.place)):
                values = _formulas(given, [capacity.expr])(space.coefficient_points(place), 0.0, mu)[0]
                row += row.new_tensor(space.mass_matrix(place, values).diagonal())
    return weights / weights.sum(dim=0)


def joined_start(
    space: MeshSpace, given: Equations, starts: Sequence[Entry], t: float, mu: Mapping[str, float]
) -> Tensor:
    """`(nodes,)`, of one species. A node that regions share takes their mean, weighted by their capacities.

    All such nodes then move alike, until the body holds as much as its regions do with their own values.
    """
    species, shares = starts[0].species, region_shares(space, given, starts, mu)
    values = _formulas(given, [start.expr for start in starts])(space.sites, t, mu)
    state, inside, name = (
        (values.where(shares > 0, 0.0) * shares).sum(dim=0),
        shares > 0,
        given.species[species],
    )
    jumps = values.where(inside, state).amax(dim=0) - values.where(inside, state).amin(dim=0)
    if not float(jumps.max()) > 1e-12 * float(state.abs().max()):
        return state
    stored = [(entry.place, entry.expr) for entry in given.enthalpy if entry.species == species] or [
        (entry.place, sympy.Mul(entry.expr, Symbol(name))) for entry in given.capacities(species)
    ]
    parts = [
        (space.coefficient_quadrature(place), _formulas(given, [expr], [name]), own)
        for start, own in zip(starts, values, strict=True)
        for where, expr in stored
        if not space.is_empty(place := start.place.intersection(where))
    ]

    def total(nodal: Tensor | None) -> float:
        each = (
            f(p.x, t, mu, [p.evaluate(own if nodal is None else nodal)]) @ p.weights for p, f, own in parts
        )
        return float(torch.cat(list(each)).sum())

    wanted = total(None)

    def excess(move: float) -> float:
        return total(state + move * jumps) - wanted

    for reach in (1.0, 10.0) if abs(excess(0.0)) > 1e-14 * abs(wanted) else ():
        if excess(-reach) * excess(reach) < 0:
            return state + brentq(excess, -reach, reach, xtol=1e-14) * jumps
    return state
