"""From the values of a file, in whatever layout and order, to (species, nodes) of a model."""

import math
import warnings

import numpy as np

from ...files.fields import Points, Snapshots
from ...files.meshes.formats import file_points
from ...files.reading import Refusal
from ...problems.grid import Grid
from ...problems.reaction_diffusion import ReactionDiffusion
from .matching import Match, in_order, match_points

# A vector is taken for a coordinate if its values are the nodes' to this share of their range: three digits.
_ALIKE = 5e-3


class NodeOrder:
    """Puts snapshots in the order of a model's nodes. A model from matrices has no `grid` and no `problem`.

    With `as_listed`, a snapshot that says nothing else holds one species after another, and points that are
    not the nodes' are warned of and taken in their order. Studies on matrices promise that.
    """

    def __init__(
        self, nodes: np.ndarray, grid: Grid | None, problem: ReactionDiffusion | None, as_listed: bool = False
    ) -> None:
        self.nodes, self.grid, self.as_listed = nodes, grid, as_listed
        mesh = None if problem is None else problem.mesh
        self.listed = None if mesh is None else file_points(mesh)
        self.unused = None
        # The points that a file without coordinates may be on, by their number. None is the nodes themselves.
        self.orders: dict[int, Points | None] = {len(nodes): None}
        if self.listed is not None and self.listed.used is not None:
            points, used = self.listed.coordinates, self.listed.used
            self.unused = points[~used]
            labels = None if self.listed.labels is None else self.listed.labels[used]
            self.orders = {
                len(points): self.listed,
                int(used.sum()): Points(points[used], used[used], labels),
            }
        elif mesh is not None and grid is not None:
            own = Points.of_cells(mesh.doflocs.T, [mesh.dofs.element_dofs])
            self.orders = {len(own.coordinates): own, len(grid.points): Points(grid.points)} | self.orders
        # A curved mesh that was scaled or renamed after it was read has lost its file's order.
        self.is_unsure = (
            self.listed is None
            and mesh is not None
            and mesh.doflocs.shape[1] > mesh.t.max() + 1
            and not mesh.affine
        )
        self._last: tuple[Points, Match] | None = None

    def place(self, snapshots: Snapshots, values: np.ndarray, species: int) -> np.ndarray:
        """(steps, species, nodes) from `values` (steps, ...)."""
        shape, points = [length for length in values.shape[1:] if length > 1], self._points(snapshots)
        if points is not None:
            count = len(points.coordinates)
        else:
            count = self._count(snapshots, shape, species)
            points = self.orders[count]
            points = points.by_label() if points is not None and snapshots.by_label else points
            _check_unnamed(snapshots.unnamed(), self.nodes if points is None else points.coordinates)
        values = self._by_point(snapshots.name, values, shape, count)
        match = in_order(self.nodes) if points is None else self.match(points)
        states = match.apply(values, snapshots.name)
        # VTK pads a vector of two components with a third that is zero.
        if states.shape[1] != species and not (
            states.shape[1] == 3 and species == 2 and not states[:, 2].any()
        ):
            raise Refusal(
                f"{snapshots.name} has {states.shape[1]} value(s) at each point, for {species} species. "
                "Give variables= a field for each species, such as {'u': 'U:0', 'v': 'U:1'} for components. "
                "In a table, coordinates count as values unless a header names them x, y and z."
            )
        return states[:, :species]

    def _points(self, snapshots: Snapshots) -> Points | None:
        """The file's coordinates, where the model has some to hold them against."""
        try:
            return snapshots.points() if self.nodes.shape[1] else None
        except Refusal:
            if self.as_listed:
                return None
            raise

    def _count(self, snapshots: Snapshots, shape: list[int], species: int) -> int:
        """The number of points of a snapshot without coordinates."""
        name, size = snapshots.name, math.prod(shape)
        counts = [size // species] * (size % species == 0) + shape * (len(shape) <= 2 and not self.as_listed)
        if (count := next((count for count in counts if count in self.orders), None)) is None:
            where = f"the model has {len(self.nodes):,} nodes"
            if self.listed is not None:
                listed = len(self.listed.coordinates)
                where = f"without coordinates they go by the mesh file, which has {listed:,} points"
            raise Refusal(
                f"{name} has {snapshots.count} snapshots of {size} values for {species} species, but {where}. "
                "It is of another mesh or degree, or its time is on another axis. "
                "Save the coordinates with the values."
            )
        if count not in shape and len(shape) > 1 and not self.as_listed:
            raise Refusal(
                f"{name} is a grid of shape {tuple(shape)}, and nothing tells which way it lies. "
                "Save its coordinates beside it, as arrays 'x' and 'y'."
            )
        if self.is_unsure:
            self.is_unsure = False
            warnings.warn(
                f"{name} has no coordinates and the curved mesh is not as read_mesh gave it, so the values are taken "
                "in the order of fom.nodes. If they are in that of a mesh file, save their coordinates too.",
                stacklevel=2,
            )
        return count

    def _by_point(self, name: str, values: np.ndarray, shape: list[int], count: int) -> np.ndarray:
        """(steps, points, components)."""
        components, rest = divmod(math.prod(shape), count)
        if rest or not components:
            raise Refusal(
                f"{name} has {math.prod(shape):,} values for its {count:,} points. Export nodal values."
            )
        is_flat = len(shape) == 1
        if components == 1 or (not is_flat and shape[-1] == components):
            return values.reshape(len(values), count, components)
        if self.as_listed or (not is_flat and shape[0] == components):
            return values.reshape(len(values), components, count).swapaxes(1, 2)
        raise Refusal(
            f"{name} has {components} values for each point in one row, and nothing tells whether they alternate "
            "or follow one another. Save an array for each species, or one of shape (time, species, points)."
        )

    def match(self, points: Points) -> Match:
        """The steps of a series mostly share their points, so the last match is kept."""
        if self._last is None or not np.array_equal(self._last[0].coordinates, points.coordinates):
            try:
                match = match_points(points, self.nodes, self.grid, self.unused)
            except Refusal:
                if not self.as_listed or len(points.coordinates) != len(self.nodes):
                    raise
                message = (
                    "A file's coordinates are not those of matrices.nodes, so its values are taken as listed."
                )
                warnings.warn(f"{message} Check that they are in the order of the matrices.", stacklevel=2)
                match = in_order(self.nodes)
            self._last = (points, match)
        return self._last[1]


def _check_unnamed(vectors: dict[str, np.ndarray], points: np.ndarray) -> None:
    """Values without coordinates are taken to lie on `points`. Refuses them if a vector beside them says otherwise."""
    vectors = {name: vector for name, vector in vectors.items() if len(vector) == len(points)}
    for axis, wanted in zip("xyz", points.T if vectors else (), strict=False):
        slack, ordered = _ALIKE * np.ptp(wanted), np.sort(wanted)
        name = next((n for n, v in vectors.items() if (abs(np.sort(v) - ordered) < slack).all()), None)
        if name is not None and (abs(vectors.pop(name) - wanted) >= slack).any():
            raise Refusal(
                f"{name} holds the nodes' {axis} in another order than the mesh has, but its name does not say that "
                "it is a coordinate. Name the coordinates x, y and z, or take it out if it is none."
            )
