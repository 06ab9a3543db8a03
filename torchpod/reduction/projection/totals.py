"""Which totals the full equations can keep. A reduced model cannot tell them from slow losses by its operators."""

import numpy as np
import scipy.sparse as sp
import sympy
from scipy.sparse.csgraph import connected_components
from sympy import Expr, S, Symbol

from ...formulas.parsing import unparse
from ...full.space.discretisation import Discretisation
from ...full.space.mesh import MeshSpace
from ...reduced.structure import Totals

_POINTS = 32  # for a source that varies in space


def totals_of(model: Discretisation) -> Totals | None:
    """None where a callable reaction hides them."""
    given, space, count = model.equations, model.space, model.shape[0]
    floating = [model.floating(s) for s in range(count)]
    immobile = any(entry.expr == 0 for entry in given.plain_diffusion)
    if not (immobile or any(nodes.any() for nodes in floating)):
        return Totals(0, (), (), 0.0)
    if given.reaction is not None:
        return None
    species = [Symbol(name) for name in given.species]
    rows = [_alone(species[s], s, count) for s in range(count) if not (floating[s].any() or immobile)]
    points = space.sites[:1].tolist()
    for place in dict.fromkeys(entry.place for entry in given.sources):
        own = [entry for entry in given.sources if entry.place == place]
        if given.holds_species(own):
            if any(entry.expr.has(*given.spatial) for entry in own) and not space.is_empty(place):
                x = space.quadrature(place).x
                points += x[:: len(x) // _POINTS + 1].tolist()
            rows.append(
                [sympy.Add(*(entry.expr for entry in own if entry.species == s)) for s in range(count)]
            )
    for entry in () if isinstance(space, MeshSpace) else given.diffusion:
        if _loses(space.diffusion_matrix(entry.place, None)):
            rows.append(_alone(entry.expr * species[entry.species], entry.species, count))
    pieces = connected_components(abs(space.mass) + abs(space.stiffness), directed=False)[0]
    sources = tuple(tuple(map(unparse, row)) for row in rows)
    return Totals(
        space.size if immobile else int(pieces), sources, tuple(map(tuple, points)), float(space.mass.sum())
    )


def _alone(expr: Expr, species: int, count: int) -> list[Expr]:
    return [expr if s == species else S.Zero for s in range(count)]


def _loses(matrix: sp.csr_matrix) -> bool:
    """Whether it takes no constant to zero, from either side."""
    ones = np.ones(matrix.shape[0])
    return all(abs(m @ ones).max() > 1e-12 * abs(matrix).max() for m in (matrix, matrix.T))
