"""Whether the mesh resolves the sources. One that is narrower than a cell delivers the wrong amount."""

import math
import weakref
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...formulas.parsing import AXES
from ...formulas.program import Field
from ...formulas.splitting import degree
from ...problems.equations import Entry
from ...signals import Member, values_at
from ..space.discretisation import Discretisation
from ..space.mesh import MeshSpace
from ..space.quadrature import CellQuadrature

_UNRESOLVED = 0.1  # by which the two rules may differ. An edge within a coarse cell makes some percent.
_OFF = 0.0123  # of a species' mean


class _Source(NamedTuple):
    entry: Entry
    values: Field
    rules: tuple[CellQuadrature, CellQuadrature]  # the model's, and a finer one


_SOURCES = weakref.WeakKeyDictionary[Discretisation, list[_Source]]()


def _sources(model: Discretisation) -> list[_Source]:
    """Those that are no polynomials in space."""
    space, found = model.space, []
    for entry in model.equations.sources if isinstance(space, MeshSpace) else ():
        assert isinstance(space, MeshSpace)
        shaped = degree(entry.expr, dict.fromkeys(AXES, 1)) == math.inf and not space.is_empty(entry.place)
        if shaped and (finer := space.finer_quadrature(entry.place)) is not None:
            values = model.formulas([entry.expr], model.equations.species)
            found.append(_Source(entry, values, (space.quadrature(entry.place), finer)))
    return found


def unresolved_source(model: Discretisation, mu: Member, times: Sequence[float], state: Tensor) -> str:
    """The warning, or nothing. Each source's size is integrated by two rules, at the `times`."""
    if model not in _SOURCES:
        _SOURCES[model] = _sources(model)
    # Constant species leave only the shape in space. They are moved off the start, where a source may cancel.
    means = state.mean(dim=1)
    levels = means + _OFF * torch.where(means == 0, 1.0, means)

    def amount(values: Field, rule: CellQuadrature, t: float) -> float:
        species = levels[:, None].expand(-1, len(rule.x)).unbind()
        return float(values(rule.x, t, values_at(mu, t), species)[0].abs() @ rule.weights)

    for entry, values, rules in _SOURCES[model]:
        own, finer = (sum(amount(values, rule, t) for t in times) for rule in rules)
        if abs(own - finer) > _UNRESOLVED * max(own, finer):
            return (
                f"The mesh is too coarse for {entry.label}, which changes within a cell: a finer quadrature gives "
                f"{finer / max(own, 1e-300):.3g} times the amount. Make the cells there smaller than the source."
            )
    return ""
