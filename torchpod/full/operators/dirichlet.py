"""Dirichlet values: their harmonic extension, the lift, and how they change in time without their rate of change.

In time the unknown is w, the state whose Dirichlet nodes keep their first values and whose M w on the free rows is
the true state's. It stays continuous when a wall's value jumps, as it does in the limit of ever faster ramps.
"""

from collections.abc import Callable, Mapping

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from ...files.sparse import to_torch
from ...formulas.parsing import TIME
from ...formulas.program import symbol_of
from ...signals import Member, Signal
from ...solvers.sparse import Solver
from ..space.discretisation import Discretisation
from ..space.quadrature import apply
from ..space.shifted import restricted
from .linear import LinearOperator


def harmonic_extension(model: Discretisation, species: int, boundary: Tensor) -> Tensor:
    """Extends the rows of `boundary` `(k, nodes)`, which are zero off the species' Dirichlet nodes."""
    stiffness, device, fixed = model.space.energy, model.space.device, model.fixed[species]
    # A piece of the mesh with no Dirichlet node has no such extension, and keeps zero.
    free = ~fixed.numpy(force=True) & ~model.floating(species)
    values = boundary[:, fixed]
    if bool((values == values[:, :1]).all()) and abs(stiffness.sum(axis=1)).max() <= 1e-12 * stiffness.max():
        return values[:, :1] * boundary.new_tensor(~model.floating(species))
    solver = Solver(restricted(stiffness, free) + sp.diags((~free).astype(np.float64)))
    return boundary - solver(
        apply(to_torch(stiffness, device), boundary) * boundary.new_tensor(free), rtol=1e-13
    )


class MovingWalls:
    """It is false if no Dirichlet value moves."""

    def __init__(self, operator: LinearOperator, mu: Member) -> None:
        model = self._model = operator.model
        moving = [TIME, *(symbol_of(name) for name, value in mu.items() if isinstance(value, Signal))]
        self._conditions = [condition for condition in model.dirichlet if condition[0].expr.has(*moving)]
        species = {entry.species for entry, _, _ in self._conditions}
        self._layers, self._uniform = {s: _layer(operator, s) for s in species}, {}
        for entry, nodes, _ in self._conditions:
            if not entry.expr.has(*model.equations.spatial):
                self._uniform[entry] = self._extended(entry.species, nodes, 1.0)

    def __bool__(self) -> bool:
        return bool(self._conditions)

    def state(self, t: float, mu: Mapping[str, float], w: Tensor) -> Tensor:
        """The true state, in the shape of `w`."""
        y = w.view(self._model.shape).clone()
        for entry, nodes, formula in self._conditions:
            uniform = self._uniform.get(entry)
            some = nodes if uniform is None else nodes[:1]
            values = formula(self._model.space.sites[some], t, mu)[0]
            change = values - y[entry.species, some]
            y[entry.species] += (
                self._extended(entry.species, nodes, change) if uniform is None else change * uniform
            )
            y[entry.species, nodes] = values
        return y.view_as(w)

    def _extended(self, species: int, nodes: Tensor, change: Tensor | float) -> Tensor:
        edge = torch.zeros_like(self._model.fixed[species], dtype=torch.float64)
        edge[nodes] = change
        return self._layers[species](edge)


def after_jump(operator: LinearOperator, state: Tensor, changed: Tensor) -> Tensor:
    """What becomes of `state` if its Dirichlet nodes jump to the values that they have in `changed`."""
    rows = enumerate(changed - state)
    return changed + torch.stack(
        [_layer(operator, s)(edge) if bool(edge.any()) else edge for s, edge in rows]
    )


def _layer(operator: LinearOperator, species: int) -> Callable[[Tensor], Tensor]:
    """Gives what the free nodes must add so that a change at the Dirichlet nodes leaves M y as it is."""
    mass, free, device = operator.masses[species], operator.free[species], operator.model.space.device
    factor = Solver(restricted(mass, free) + sp.diags((~free).astype(float)))
    rows = to_torch(sp.diags(free.astype(float)) @ mass, device)
    return lambda edge: -factor((rows @ edge)[None])[0]
