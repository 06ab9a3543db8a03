"""A problem's mesh, and its named regions and boundaries."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import skfem
from numpy.typing import ArrayLike

from .equations import Place

MeshLike: TypeAlias = skfem.Mesh | str | os.PathLike[str]

_SIDES = (("left", "right"), ("bottom", "top"), ("front", "back"))
SLACK = 1e-8  # of the mesh's extent: points this close to a side or to the axis lie on it


@dataclass(frozen=True, eq=False)
class Places:
    cells: int  # how many the mesh has
    regions: dict[str, np.ndarray]  # their cells
    boundaries: dict[str, np.ndarray]  # their facets
    axis: np.ndarray  # the facets at radius 0 of a round body

    @staticmethod
    def of(mesh: skfem.Mesh, periodic: Sequence[str], round_body: bool) -> "Places":
        """Joined sides are no boundary, so their facets are left out. The axis is no part of "all"."""
        outer = mesh.boundary_facets()
        corners = mesh.p[:, mesh.facets[:, outer]]
        sides, joined = {}, [outer[:0]]
        for axis, (coordinate, names) in enumerate(zip(corners, _SIDES, strict=False)):
            for name, end in zip(names, (coordinate.min(), coordinate.max()), strict=True):
                sides[name] = outer[(abs(coordinate - end) <= SLACK * np.ptp(coordinate)).all(axis=0)]
                joined += [sides[name]] if "xyz"[axis] in periodic else []
        on_axis = outer[(abs(corners[0]) <= SLACK * np.ptp(corners[0])).all(axis=0) & round_body]
        named = _indices(mesh.boundaries) or {name: side for name, side in sides.items() if len(side)}
        named.setdefault("all", np.setdiff1d(outer, on_axis))
        boundaries = {name: np.setdiff1d(facets, np.concatenate(joined)) for name, facets in named.items()}
        return Places(mesh.nelements, _indices(mesh.subdomains), boundaries, on_axis)

    def named(self) -> dict[str, Place]:
        """Those with a size. Where a region and a boundary share a name, it becomes "region:name" and so on."""
        places = {}
        for kind, table in (("region", self.regions), ("boundary", self.boundaries)):
            for name in table:
                place = Place(name, kind == "boundary")
                if len(self.measurable(place)):
                    places[f"{kind}:{name}" if name in self.regions and name in self.boundaries else name] = (
                        place
                    )
        return places

    def measurable(self, place: Place) -> np.ndarray:
        """The members less the axis, which has no area."""
        return np.setdiff1d(self.members(place), self.axis) if place.boundary else self.members(place)

    def members(self, place: Place) -> np.ndarray:
        """The facets of a boundary, or the cells of a region."""
        if place.name is None:
            return np.arange(self.cells)
        members = (self.boundaries if place.boundary else self.regions)[place.name]
        for other in place.without:
            members = np.setdiff1d(members, self.boundaries[other])
        return members if place.within is None else np.intersect1d(members, self.regions[place.within])


def _indices(tags: Mapping[object, ArrayLike] | None) -> dict[str, np.ndarray]:
    """scikit-fem keeps a mask as it was given."""
    arrays = {str(name): np.asarray(members) for name, members in (tags or {}).items()}
    return {
        n: np.flatnonzero(a) if a.dtype == bool else np.unique(a.astype(np.int64)) for n, a in arrays.items()
    }


def as_mesh(mesh: MeshLike) -> skfem.Mesh:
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
