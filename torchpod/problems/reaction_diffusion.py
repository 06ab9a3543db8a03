"""The description of a problem: a mesh and its equations."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import skfem

from ..errors import check_choice
from .equations import Entry, Place, read_equations

_SIDES = (("left", "right"), ("bottom", "top"), ("front", "back"))


class ReactionDiffusion:
    """du/dt = div(diffusion grad u) + reaction, for any number of species, in 1, 2 or 3 dimensions.

    Args:
        mesh: A `skfem.Mesh`, or the path of a mesh file. If it names no boundaries, the sides of its
            bounding box are left and right, bottom and top, front and back.
        degree: 1 or 2.
        parameters: Names and default values.
        diffusion: Species to value, or to a value for each region. Its keys name the species, in order.
        reaction: Like `diffusion`, and may hold species. Or a callable `reaction(u, x, t, mu)`, with `u` and
            the result of shape `(*batch, species, points)`.
        dirichlet: Boundary name (or "all") to species to value.
        flux: Like `dirichlet`, for diffusion * du/dn with n outward. May hold species.
        initial: Species to value at the nodes. A species left out starts at zero.
        periodic: Axes of a box whose opposite sides are joined, such as `("x", "y")`.

    A value is a number, or a formula in the parameters, t, x, y, z and pi.
    """

    def __init__(
        self,
        mesh: skfem.Mesh | str | os.PathLike[str],
        degree: int = 2,
        parameters: Mapping[str, float] | None = None,
        diffusion: Mapping[str, Any] | None = None,
        reaction: Mapping[str, Any] | Callable[..., Any] | None = None,
        dirichlet: Mapping[str, Mapping[str, Any]] | None = None,
        flux: Mapping[str, Mapping[str, Any]] | None = None,
        initial: Mapping[str, Any] | None = None,
        periodic: Sequence[str] = (),
    ) -> None:
        self.mesh = _as_mesh(mesh)
        _check_unfolded(self.mesh)
        if isinstance(degree, bool) or degree not in (1, 2):
            raise ValueError(f"degree={degree!r} must be 1 or 2.")
        self.degree = int(degree)
        dim = self.mesh.p.shape[0]
        self.periodic = (periodic,) if isinstance(periodic, str) else tuple(periodic or ())
        for axis in self.periodic:
            check_choice("periodic", axis, list("xyz"[:dim]))
        self._regions = _indices(self.mesh.subdomains)
        self._boundaries = self._name_boundaries()
        self._equations = read_equations(
            dim,
            self._regions,
            self._boundaries,
            parameters=parameters,
            diffusion=diffusion,
            reaction=reaction,
            dirichlet=dirichlet,
            flux=flux,
            initial=initial,
        )
        self._check_places()

    @property
    def species(self) -> tuple[str, ...]:
        return self._equations.species

    @property
    def parameters(self) -> dict[str, float]:
        """Names and default values."""
        return dict(self._equations.parameters)

    def __repr__(self) -> str:
        facts = f"species={self.species}, parameters={self.parameters}, cells={self.mesh.nelements}"
        return f"ReactionDiffusion({facts}, degree={self.degree})"

    def _members(self, place: Place) -> np.ndarray:
        """The facets of a boundary, or the cells of a region."""
        if place.name is None:
            return np.arange(self.mesh.nelements)
        members = (self._boundaries if place.boundary else self._regions)[place.name]
        for other in place.without:
            members = np.setdiff1d(members, self._boundaries[other])
        return members

    def _name_boundaries(self) -> dict[str, np.ndarray]:
        """Joined sides are no boundary, so their facets are left out."""
        outer = self.mesh.boundary_facets()
        corners = self.mesh.p[:, self.mesh.facets[:, outer]]
        sides, joined = {}, [outer[:0]]
        for axis, (coordinate, names) in enumerate(zip(corners, _SIDES, strict=False)):
            slack = 1e-8 * np.ptp(coordinate)
            for name, end in zip(names, (coordinate.min(), coordinate.max()), strict=True):
                sides[name] = outer[(abs(coordinate - end) <= slack).all(axis=0)]
                joined += [sides[name]] if "xyz"[axis] in self.periodic else []
        named = _indices(self.mesh.boundaries) or {name: side for name, side in sides.items() if len(side)}
        everything = named if "all" in named else {**named, "all": outer}
        return {name: np.setdiff1d(facets, np.concatenate(joined)) for name, facets in everything.items()}

    def _check_places(self) -> None:
        equations = self._equations
        for entry in (*equations.dirichlet, *equations.sources):
            if entry.place.boundary and len(self._boundaries[str(entry.place.name)]) == 0:
                cause = "periodic sides take no condition" if self.periodic else "check the mesh's tags"
                raise ValueError(f"{entry.label}: the boundary {entry.place.name!r} has no facets: {cause}.")
        for entry in equations.sources:
            self._check_effect(entry)
        for index, name in enumerate(equations.species):
            self._coverage([e for e in equations.sources if e.species == index and not e.place.boundary])
            missing = (self._coverage([e for e in equations.diffusion if e.species == index]) == 0).sum()
            if missing:
                raise ValueError(
                    f"diffusion[{name!r}] leaves {missing} cells without a value. Give one for each region "
                    f"(0 is allowed). The regions are {', '.join(map(repr, self._regions))}."
                )

    def _check_effect(self, source: Entry) -> None:
        members = self._members(source.place)
        if not source.place.boundary and len(members) == 0:
            raise ValueError(f"{source.label}: the region has no cells. Check the mesh's tags.")
        if source.place.boundary and len(members) and source.place.name != "all":
            held = [self._members(e.place) for e in self._equations.dirichlet if e.species == source.species]
            if held and np.isin(members, np.concatenate(held)).all():
                raise ValueError(
                    f"{source.label} would have no effect: all of that boundary has a Dirichlet value. "
                    "Name the Dirichlet boundaries one by one."
                )

    def _coverage(self, entries: list[Entry]) -> np.ndarray:
        counts = np.zeros(self.mesh.nelements, dtype=int)
        for entry in entries:
            counts[self._members(entry.place)] += 1
            if counts.max() > 1:
                raise ValueError(f"{entry.label} overlaps an earlier region. Use regions that share no cell.")
        return counts


def _indices(tags: Mapping[Any, Any] | None) -> dict[str, np.ndarray]:
    """scikit-fem keeps a mask as it was given."""
    arrays = {str(name): np.asarray(members) for name, members in (tags or {}).items()}
    return {
        n: np.flatnonzero(a) if a.dtype == bool else np.unique(a.astype(np.int64)) for n, a in arrays.items()
    }


def _as_mesh(mesh: Any) -> skfem.Mesh:
    if isinstance(mesh, str | os.PathLike):
        from ..files.meshes import read_mesh

        return read_mesh(mesh)
    if not isinstance(mesh, skfem.Mesh):
        raise TypeError(f"mesh must be a skfem.Mesh or the path of a mesh file, not {mesh!r:.60}.")
    if mesh.p.shape[0] != mesh.refdom.dim():
        raise ValueError("mesh is a curve or a surface in a higher dimension, which is not supported.")
    if "DG" in type(mesh).__name__:
        raise ValueError(
            "mesh is one of scikit-fem's periodic meshes. Give a plain box, and periodic=('x',)."
        )
    if not np.isfinite(mesh.p).all():
        raise ValueError("mesh has coordinates that are NaN or infinite.")
    return mesh


def _check_unfolded(mesh: skfem.Mesh) -> None:
    """Two straight simplices lie on opposite sides of the facet that they share, or they overlap."""
    if not mesh.affine:
        return
    shared = mesh.f2t[1] >= 0
    facets, x = mesh.facets[:, shared].T, mesh.p.T
    apexes = mesh.t.sum(axis=0)[mesh.f2t[:, shared]] - facets.sum(axis=1)
    first, second = (np.sign(np.linalg.det(x[facets] - x[apex, None])) for apex in apexes)
    if len(folds := facets[first * second > 0]):
        remedy = "Sort the points of a MeshLine" if mesh.dim() == 1 else "Mend the inverted cells"
        raise ValueError(f"mesh has cells that overlap near {x[folds[0]].mean(axis=0).tolist()}. {remedy}.")
