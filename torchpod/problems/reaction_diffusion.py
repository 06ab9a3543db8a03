"""The description of a problem: a mesh and its equations."""

import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import skfem

from ..arguments import by_name, owner_of
from ..errors import check_choice
from ..memory import check_fits
from .equations import Entry, Reaction, by_coefficient
from .fields import Field, in_columns
from .grid import adjugates
from .materials import Tables
from .places import SLACK, MeshLike, Places, as_mesh
from .reading import ByBoundary, BySpecies, Formula, Matrix, Vector, coefficient_label, read_equations

_BYTES_TO_SORT = 20  # for each corner of each side of each cell, while scikit-fem finds the facets
RADIAL_POWERS = {None: 0, "cylindrical": 1, "spherical": 2}  # of the radius, in the element of volume


class ReactionDiffusion:
    """capacity (du/dt + velocity . grad u) = div(diffusion grad u) + reaction, for any number of species.

    Args:
        mesh: A `skfem.Mesh`, or the path of a mesh file. If it names no boundaries, the sides of its
            bounding box are left and right, bottom and top, front and back.
        degree: 1 or 2.
        parameters: Names and default values, or `Field`s.
        diffusion: Species to a value or a symmetric matrix, as a list of rows. Its keys name the species, in
            order. It may hold species.
        reaction: Species to value. It may hold species. Or a callable `reaction(u, x, t, mu)`, with `u` and
            the result of shape `(*batch, species, points)`. Its `mu` has each field's values, `(*batch, points)`.
        dirichlet: Boundary name (or "all") to species to value.
        flux: Like `dirichlet`, for diffusion * du/dn with n outward. May hold species.
        initial: Species to value at the nodes. A species left out starts at zero. Nodes that regions share
            are set so that the total of capacity times value, or of the enthalpy, is right.
        periodic: Axes of a box whose opposite sides are joined, such as `("x", "y")`.
        capacity: Species to a positive value in space, the parameters and that species; 1 if left out.
        velocity: Species to a list with a value for each axis. It may hold species.
        symmetry: "cylindrical" (1D or 2D) or "spherical" (1D), with x as the radius.
        tables: Name to `(x, y)`. A formula calls it as a function, as in "k(T)". It is linear between the points,
            and constant beyond them.
        latent_heat: Species to `(heat, low, high)`: the heat for each volume that is taken up evenly between
            `low` and `high`.

    A value is a number, or a formula in the parameters, t, x, y, z and pi. A capacity, a velocity, a diffusion,
    a reaction, a latent heat or an initial value may be a dict with one for each region.
    """

    def __init__(
        self,
        mesh: MeshLike,
        degree: int = 2,
        parameters: Mapping[str, float | Field] | None = None,
        diffusion: BySpecies[Formula | Matrix] | None = None,
        reaction: BySpecies[Formula] | Reaction | None = None,
        dirichlet: ByBoundary | None = None,
        flux: ByBoundary | None = None,
        initial: BySpecies[Formula] | None = None,
        periodic: Sequence[str] = (),
        *,
        capacity: BySpecies[Formula] | None = None,
        velocity: BySpecies[Vector] | None = None,
        symmetry: str | None = None,
        tables: Tables | None = None,
        latent_heat: BySpecies[Vector] | None = None,
    ) -> None:
        self.mesh = as_mesh(mesh)
        cells, sides = self.mesh.nelements, np.size(self.mesh.refdom.facets)
        check_fits(_BYTES_TO_SORT * cells * sides, f"mesh has {cells:,} cells, and", "Use a coarser one.")
        _check_unfolded(self.mesh)
        if isinstance(degree, bool) or degree not in (1, 2):
            raise ValueError(f"degree={degree!r} must be 1 or 2.")
        self.degree = int(degree)
        dim = self.mesh.p.shape[0]
        self.periodic = (periodic,) if isinstance(periodic, str) else tuple(periodic or ())
        for axis in self.periodic:
            check_choice("periodic", axis, list("xyz"[:dim]))
        self.symmetry = symmetry
        if symmetry is not None:
            self._check_round(symmetry)
        self.places = Places.of(self.mesh, self.periodic, symmetry is not None)
        self.equations = read_equations(
            dim,
            self.places.regions,
            self.places.boundaries,
            parameters=parameters,
            diffusion=diffusion,
            reaction=reaction,
            dirichlet=dirichlet,
            flux=flux,
            initial=initial,
            capacity=capacity,
            velocity=velocity,
            tables=tables,
            latent_heat=latent_heat,
        )
        self._check_places()
        self.fields = {name: value for name, value in (parameters or {}).items() if isinstance(value, Field)}
        self.shapes = [field.on_mesh(self.mesh, label) for label, field in in_columns(parameters).items()]
        self._check_flows()

    @property
    def species(self) -> tuple[str, ...]:
        return self.equations.species

    @property
    def parameters(self) -> dict[str, float]:
        """Names and default values."""
        return by_name(self.equations.parameters)

    def __repr__(self) -> str:
        numbers = {name: value for name, value in self.parameters.items() if owner_of(name) == name}
        facts = f"species={self.species}, parameters={numbers | self.fields}, cells={self.mesh.nelements}"
        return f"ReactionDiffusion({facts}, degree={self.degree})"

    def _check_round(self, symmetry: str) -> None:
        check_choice("symmetry", symmetry, ("cylindrical", "spherical"))
        dim, radii = self.mesh.p.shape[0], self.mesh.p[0]
        if dim + RADIAL_POWERS[symmetry] > 3:
            allowed = "1D or 2D" if symmetry == "cylindrical" else "1D"
            raise ValueError(f"symmetry={symmetry!r} needs a mesh in {allowed}, but this one is {dim}D.")
        if radii.min() < -SLACK * np.ptp(radii):
            raise ValueError(
                f"symmetry={symmetry!r} takes x as the radius, but the mesh reaches x = {radii.min():g}. "
                "A radius cannot be negative: mesh the half with x >= 0."
            )
        if "x" in self.periodic:
            raise ValueError(f"With symmetry={symmetry!r}, x is the radius and cannot be periodic.")

    def _check_places(self) -> None:
        equations = self.equations
        for entry in (*equations.dirichlet, *equations.sources):
            if entry.place.boundary and len(self.places.boundaries[str(entry.place.name)]) == 0:
                cause = "periodic sides take no condition" if self.periodic else "check the mesh's tags"
                raise ValueError(f"{entry.label}: the boundary {entry.place.name!r} has no facets: {cause}.")
        for entry in equations.dirichlet:
            if np.isin(self.places.members(entry.place), self.places.axis).any():
                warnings.warn(
                    f"{entry.label} holds a value at radius 0. That is inside the body and needs no condition: "
                    "the effect of one depends on the mesh.",
                    stacklevel=3,
                )
        for entry in equations.sources:
            self._check_effect(entry)
        for index, name in enumerate(equations.species):
            self._uncovered(index, [entry for entry in equations.sources if not entry.place.boundary])
            self._uncovered(index, equations.velocity)
            self._uncovered(index, [e for e in equations.enthalpy if e.label.startswith("latent_heat")])
            starts = [entry for entry in equations.initial if entry.species == index]
            for kind, entries in (
                ("diffusion", equations.diffusion),
                ("capacity", equations.capacities(index)),
                *[("initial", starts)] * bool(starts),
            ):
                if missing := self._uncovered(index, entries):
                    raise ValueError(
                        f"{kind}[{name!r}] leaves {missing} cells without a value. Give one for each region"
                        f"{' (0 is allowed)' * (kind == 'diffusion')}. The regions are "
                        f"{', '.join(map(repr, self.places.regions))}."
                    )

    def _check_flows(self) -> None:
        equations, members = self.equations, self.places.members
        for stored in equations.nonlinear_enthalpy:
            for flow in equations.velocity:
                shared = np.intersect1d(members(stored.place), members(flow.place))
                if flow.species == stored.species and flow.expr != 0 and len(shared):
                    raise ValueError(
                        f"{coefficient_label(flow)} moves a material whose {stored.label} depends on the state, "
                        "which is not supported. Give the velocity in other regions alone."
                    )

    def _check_effect(self, source: Entry) -> None:
        members, dirichlet = self.places.members(source.place), self.equations.dirichlet
        if not source.place.boundary and len(members) == 0:
            raise ValueError(f"{source.label}: the region has no cells. Check the mesh's tags.")
        if source.place.boundary and len(members) and source.place.name != "all":
            held = [self.places.members(e.place) for e in dirichlet if e.species == source.species]
            if held and np.isin(members, np.concatenate(held)).all():
                raise ValueError(
                    f"{source.label} would have no effect: all of that boundary has a Dirichlet value. "
                    "Name the Dirichlet boundaries one by one."
                )
            if source.expr != 0 and len(self.places.measurable(source.place)) == 0:
                raise ValueError(
                    f"{source.label} would have no effect: at radius 0 there is no area. Give a reaction in a "
                    "small region, or mesh a hollow body."
                )

    def _uncovered(self, species: int, entries: Sequence[Entry]) -> int:
        """The number of cells for which a species has no entry. None may have two."""
        counts = np.zeros(self.mesh.nelements, dtype=int)
        for first, *_ in by_coefficient(entry for entry in entries if entry.species == species):
            counts[self.places.members(first.place)] += 1
            if counts.max() > 1:
                label = coefficient_label(first)
                raise ValueError(f"{label} overlaps an earlier region. Use regions that share no cell.")
        return int((counts == 0).sum())


def _check_unfolded(mesh: skfem.Mesh) -> None:
    """Two straight simplices lie on opposite sides of the facet that they share, or they overlap."""
    if not mesh.affine:
        return
    shared = mesh.f2t[1] >= 0
    facets, x = mesh.facets[:, shared].T, mesh.p.T
    apexes = mesh.t.sum(axis=0)[mesh.f2t[:, shared]] - facets.sum(axis=1)
    folded = np.zeros(len(facets), bool)
    for start in range(0, len(facets), 30_000):  # to stay in the cache
        part = slice(start, start + 30_000)
        corners = mesh.p.take(facets[part].T, axis=1)
        sides = [adjugates(corners - mesh.p.take(apex[part], axis=1)[:, None])[1] for apex in apexes]
        folded[part] = np.sign(sides[0]) * np.sign(sides[1]) > 0
    if len(folds := facets[folded]):
        remedy = "Sort the points of a MeshLine" if mesh.dim() == 1 else "Mend the inverted cells"
        raise ValueError(f"mesh has cells that overlap near {x[folds[0]].mean(axis=0).tolist()}. {remedy}.")
