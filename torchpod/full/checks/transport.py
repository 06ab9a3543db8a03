"""What a solve checks as it goes: that a diffusion stays positive, and that the mesh resolves the flow."""

import math
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from ...problems.equations import Entry, Place, by_coefficient
from ...problems.reading import ROUNDING, coefficient_label
from ...signals import Member, values_at
from ..space.discretisation import Discretisation, check_defined
from ..space.mesh import MeshSpace
from ..space.quadrature import CellQuadrature

# Finite elements overshoot at a sharp front, so a diffusion in the state may dip this far below zero, relative
# to its greatest value, without being wrong.
_OVERSHOOT = 0.2


class TransportChecks:
    """It is false if there is nothing to check."""

    def __init__(self, model: Discretisation, mu: Member) -> None:
        given, space = model.equations, model.space
        self.model, self.mu, self.space = model, mu, space if isinstance(space, MeshSpace) else None
        diffusions = [
            entries for entries in by_coefficient(given.diffusion) if not space.is_empty(entries[0].place)
        ]
        self._diffusions = [entries for entries in diffusions if entries[0] not in given.plain_diffusion]
        self._flows = [
            (velocity, diffusion, capacity)
            for velocity in by_coefficient(given.velocity)
            for diffusion in diffusions
            for capacity in given.capacities(velocity[0].species)
            if diffusion[0].species == velocity[0].species
        ]
        self._greatest = [0.0] * len(self._diffusions)
        self._worst, self.warning = 1.0 + 1e-9, ""

    def __bool__(self) -> bool:
        return bool(self._diffusions or self._flows)

    def look(self, t: float, state: Tensor, given: bool = False, failed: bool = False) -> None:
        """A `given` state has no overshoot to be excused, and neither has one at which the solve `failed`."""
        if self.space is None:
            return
        mu = values_at(self.mu, t)
        for k, entries in enumerate(self._diffusions):
            x, values = self._at_corners(self.space, entries, entries[0].place, t, mu, state)
            if given or not self.model.equations.holds_species(entries):
                check_defined(values, entries[0], t, mu)
            eigenvalues = _eigenvalues(values.nan_to_num(0, 0, 0))
            self._greatest[k] = max(self._greatest[k], float(eigenvalues.abs().max()))
            exact = given or failed or not self.model.equations.holds_species(entries)
            least = eigenvalues[..., 0] if exact else eigenvalues[..., 0].mean(dim=1, keepdim=True)
            if float(least.min()) < -(ROUNDING if exact else _OVERSHOOT) * self._greatest[k]:
                what, where = (
                    "has the eigenvalue" if len(entries) > 1 else "is",
                    x[least.amin(dim=1).argmin()],
                )
                raise ValueError(
                    f"{coefficient_label(entries[0])} {what} {float(least.min()):g} near {where.mean(dim=0).tolist()} "
                    f"at t = {t:g} for mu = {mu}. A diffusion cannot be negative: it must be positive semidefinite "
                    "for every state that occurs. Bound it, as with max(..., 0)."
                )
        for flow in self._flows:
            self._note_peclet(self.space, *flow, t, mu, state)

    def _at_corners(
        self,
        space: MeshSpace,
        entries: list[Entry],
        place: Place,
        t: float,
        mu: Mapping[str, float],
        state: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """Coordinates and values `(cells, nodes, ...)`, with the state of each cell's nodes.

        The coordinates are moved a little into the cell, since a formula may be singular on the boundary.
        """
        points: CellQuadrature = space.quadrature(place)
        x, species = space.cell_points(place), self.model.equations.species
        x = x + 1e-3 * (x.mean(dim=1, keepdim=True) - x)
        formulas = self.model.formulas([entry.expr for entry in entries], species)
        values = formulas(x.flatten(0, 1), t, mu, state[:, points.cells.flatten()].unbind())
        return x[..., : self.model.equations.dim], values.T.unflatten(0, x.shape[:2])

    def _note_peclet(
        self,
        space: MeshSpace,
        velocity: list[Entry],
        diffusion: list[Entry],
        capacity: Entry,
        t: float,
        mu: Mapping[str, float],
        state: Tensor,
    ) -> None:
        """capacity |velocity| h / (2 diffusion), with the nodes' distance h and the diffusion along the flow."""
        place, members = velocity[0].place, space.problem.places.members
        if space.is_empty(place):
            return
        x, values = self._at_corners(space, [capacity, *velocity, *diffusion], place, t, mu, state)
        if self._worst < math.inf and not self.model.equations.holds_species(velocity):
            check_defined(values[..., 1 : 1 + len(velocity)], velocity[0], t, mu)
        storage, v, spreading = values.mean(dim=1).split([1, len(velocity), len(diffusion)], dim=1)
        speed = v.norm(dim=1)
        along = v / torch.where(speed > 0, speed, 1.0)[:, None]
        if len(diffusion) > 1:
            spreading = (along[:, None] @ spreading.unflatten(1, (len(velocity), -1)) @ along[..., None])[
                :, 0
            ]
        reach = (x @ along[..., None])[..., 0]
        lengths = reach.amax(dim=1) - reach.amin(dim=1)
        peclet = storage[:, 0] * speed * lengths / (2 * space.problem.degree * spreading[:, 0].clamp_min(0))
        shared = np.isin(members(place), np.intersect1d(members(diffusion[0].place), members(capacity.place)))
        peclet = peclet.nan_to_num(0, math.inf) * torch.from_numpy(shared).to(peclet.device)
        worst, cell = (a.item() for a in peclet.nan_to_num(0, math.inf).max(dim=0))
        if worst > self._worst:
            length, where = float(lengths[int(cell)]), x[int(cell)].mean(dim=0).tolist()
            remedy = (
                f"Make the cells there {worst:.3g} times finer along the flow: "
                f"{length / worst:.2g} long instead of {length:.2g}."
                if worst < math.inf
                else "There is no diffusion along the flow, so no mesh is fine enough. Add some."
            )
            label, near = coefficient_label(velocity[0]), [float(f"{c:.3g}") for c in where]
            self._worst = worst
            self.warning = (
                f"The mesh is too coarse for {label}: the cell Péclet number is {worst:.3g} near {near}, and "
                f"above 1 the solution may oscillate. {remedy}"
            )


def _eigenvalues(values: Tensor) -> Tensor:
    """Of the matrices whose entries lie along the last axis, the least first."""
    size = math.isqrt(values.shape[-1])
    if size == 1:
        return values
    # On the host, since cuSOLVER refuses a batch of more than some 30,000 matrices.
    return torch.linalg.eigvalsh(values.cpu().unflatten(-1, (size, size))).to(values.device)
