"""Whether the mesh resolves the sources. One that is narrower than a cell delivers the wrong amount."""

import functools
import math
import weakref
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...formulas.parsing import AXES
from ...formulas.program import Field, names_read
from ...formulas.splitting import degree
from ...problems.equations import Entry
from ...progress import note
from ...signals import Member, Signal, values_at
from ..space.discretisation import Discretisation
from ..space.mesh import MeshSpace
from ..space.quadrature import CellQuadrature, Quadrature

_UNRESOLVED = 0.1  # by which the two rules may differ. An edge within a coarse cell makes some percent.
_MOST_KEPT = 2_000_000  # points of a finer rule that is kept for the next solve
_OFF = 0.0123  # of a species' mean


class _Source(NamedTuple):
    entry: Entry
    values: Field
    finer: Callable[[], Iterable[CellQuadrature]]  # some cells at a time


_SOURCES = weakref.WeakKeyDictionary[Discretisation, list[_Source]]()


def _sources(model: Discretisation) -> list[_Source]:
    """Those that are no polynomials in space."""
    space, found = model.space, []
    for entry in model.equations.sources if isinstance(space, MeshSpace) else ():
        assert isinstance(space, MeshSpace)
        shaped = degree(entry.expr, dict.fromkeys(AXES, 1)) == math.inf and not space.is_empty(entry.place)
        if shaped:
            finer: Callable[[], Iterable[CellQuadrature]] = functools.partial(
                space.finer_quadrature, entry.place
            )
            if len(space.quadrature(entry.place).x) * 2**model.equations.dim <= _MOST_KEPT:
                finer = list(finer()).copy
            found.append(_Source(entry, model.formulas([entry.expr], model.equations.species), finer))
    return found


def unresolved_source(model: Discretisation, mu: Member, times: Sequence[float], state: Tensor) -> str:
    """The warning, or nothing. Each source's size is integrated by two rules, at the `times`."""
    if model not in _SOURCES:
        _SOURCES[model] = _sources(model)
    # Constant species leave only the shape in space. They are moved off the start, where a source may cancel.
    means = state.mean(dim=1)
    levels = means + _OFF * torch.where(means == 0, 1.0, means)

    def amount(values: Field, rules: Iterable[Quadrature], moments: Sequence[float]) -> float:
        total = 0.0
        for rule in rules:
            species = levels[:, None].expand(-1, len(rule.x)).unbind()
            total += sum(
                float(values(rule.x, t, values_at(mu, t), species)[0].abs() @ rule.weights) for t in moments
            )
        return total

    for entry, values, finer_rule in _SOURCES[model]:
        moves = entry.timed or any(isinstance(mu.get(name), Signal) for name in names_read([entry.expr], mu))
        note("checking the sources")
        rules = model.space.quadrature(entry.place).parts, finer_rule()
        own, finer = (amount(values, rule, times if moves else times[:1]) for rule in rules)
        note("")
        if abs(own - finer) > _UNRESOLVED * max(own, finer):
            return (
                f"The mesh is too coarse for {entry.label}, which changes within a cell: a finer quadrature gives "
                f"{finer / max(own, 1e-300):.3g} times the amount. Make the cells there smaller than the source."
            )
    return ""
