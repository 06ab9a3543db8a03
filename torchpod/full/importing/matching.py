"""Which of a file's points is which of a model's nodes, by their coordinates."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from ...files.fields import Points
from ...files.reading import Refusal
from ...problems.grid import Grid

# Coordinates such as 0.25 look rounded when they are exact, so a file is trusted to this many digits, and a
# mesh to the 6 of printf's %g.
_FILE_DIGITS, _MESH_DIGITS = 3, 6
# However few its digits, a point lies this near to its node, as a share of the distance to the next node.
_REACH = 0.25
# Without cells to say which points are unused, this share may lie at no node. A finer mesh has far more.
_STRAYS, _FEW = 0.25, 4
# Values of one node that differ by more than this share of their range are not one value, rounded twice.
_AGREEMENT = 1e-3


@dataclass(frozen=True, eq=False)
class Match:
    """The file's point `rows[k]` is the node `nodes[k]`. Several points may be one node."""

    rows: np.ndarray
    nodes: np.ndarray
    coordinates: np.ndarray  # of the model's nodes
    serendipity: Grid | None = None  # if the file's cells lack the nodes inside their faces

    def apply(self, values: np.ndarray, name: str) -> np.ndarray:
        """From (steps, points, components) to (steps, components, nodes)."""
        taken = values[:, self.rows].swapaxes(1, 2)
        if not np.isfinite(taken).all():
            where = self._place(np.argwhere(~np.isfinite(taken))[0, 2])
            raise Refusal(f"{name} is NaN or infinite at {where}. Leave out that step, or mend the run.")
        states = np.zeros((*taken.shape[:2], len(self.coordinates)))
        states[..., self.nodes] = taken
        if np.bincount(self.nodes).max() > 1:
            self._check_repeats(taken, states, name)
        if self.serendipity is not None:
            _fill_centres(states, self.serendipity)
        return states

    def _check_repeats(self, taken: np.ndarray, states: np.ndarray, name: str) -> None:
        gaps = abs(states[..., self.nodes] - taken)
        allowed = _AGREEMENT * np.ptp(taken, axis=(0, 2)) + 10.0 ** (1 - _MESH_DIGITS) * abs(taken).max(
            axis=(0, 2)
        )
        if len(bad := np.argwhere(gaps > allowed[:, None])):
            raise Refusal(
                f"{name} has several values at {self._place(bad[0, 2])}, which differ by {gaps[tuple(bad[0])]:.3g}. "
                "It is discontinuous there, or not periodic as the problem is. Export a continuous field."
            )

    def _place(self, k: int) -> str:
        node = self.nodes[k]
        return (
            f"the node at {_point(self.coordinates[node])}" if self.coordinates.shape[1] else f"node {node}"
        )


def in_order(nodes: np.ndarray) -> Match:
    """For values that are in the order of the `nodes` already."""
    return Match(np.arange(len(nodes)), np.arange(len(nodes)), nodes)


def match_points(
    points: Points, nodes: np.ndarray, grid: Grid | None, unused: np.ndarray | None = None
) -> Match:
    """Refuses points that are not those of the `nodes`. `unused` are the mesh file's points in no cell."""
    places, node = (nodes, np.arange(len(nodes))) if grid is None else (grid.points, grid.node)
    given = np.asarray(points.coordinates, np.float64)
    rows = np.flatnonzero(np.isfinite(given).all(axis=1) & (True if points.used is None else points.used))
    given, dim = given[rows], places.shape[1]
    if given.shape[1] < dim:
        given = np.pad(given, ((0, 0), (0, dim - given.shape[1]))) + places[0] * (
            np.arange(dim) >= given.shape[1]
        )
    if not len(given):
        raise Refusal("its coordinates are NaN or infinite. Export it again.")
    slack = _rounding(given[:, :dim], _FILE_DIGITS) + _rounding(
        nodes if grid is None else grid.shape_points, _MESH_DIGITS
    )
    found = np.where(_in_plane(given, dim), _nearest(given[:, :dim], places, slack), -1)
    missing = np.setdiff1d(node, node[found[found >= 0]])
    if len(missing) and len(given) == len(places) and (abs(given[:, :dim] - places) <= slack).all():
        # Nodes that coincide, as along a crack, go by order.
        found, missing = np.arange(len(places)), missing[:0]
    strays = given[found < 0, :dim]
    if unused is not None and len(unused) and len(strays):
        strays = strays[_nearest(strays, unused[:, :dim], slack) < 0]
    is_serendipity = grid is not None and len(missing) > 0 and np.array_equal(missing, _nodes_within(grid, 2))
    if len(missing) and not (is_serendipity and not len(strays)):
        raise _lacking(given, nodes, grid, missing, slack)
    if len(strays):
        _check_strays(np.unique(strays, axis=0), len(places), grid, points.used is not None)
    return Match(rows[found >= 0], node[found[found >= 0]], nodes, grid if is_serendipity else None)


def _rounding(points: np.ndarray, fewest: int) -> np.ndarray:
    """For each axis, how far float32, or the digits that the coordinates have, may have moved them."""
    sizes = abs(points).max(axis=0)
    # A grid that is saved as an origin and a spacing is off by the rounding of its whole length.
    errors = (
        np.finfo(np.float32).eps * sizes
        + 1e-12 * sizes.max()
        + 0.5 * 10.0 ** (1 - _MESH_DIGITS) * np.ptp(points, axis=0)
    )
    # Decimals that were read as float32 are rounded twice.
    noise = 10 * np.finfo(np.float32).eps if (points.astype(np.float32) == points).all() else 1e-12
    for axis in np.flatnonzero(sizes):
        values = abs(points[points[:, axis] != 0, axis]).clip(min=1e-300)
        mantissas = values / 10 ** np.floor(np.log10(values))
        for digits in range(fewest, 8):
            if (abs(mantissas - mantissas.round(digits - 1)) < noise).all():
                errors[axis] += 0.5 * 10 ** (np.ceil(np.log10(sizes[axis])) - digits)
                break
    return errors


def _in_plane(points: np.ndarray, dim: int) -> np.ndarray:
    """Whether each point has the usual value of the coordinates that the model lacks, such as z = 0."""
    further = points[:, dim:]
    return (abs(further - np.median(further, axis=0)) <= 10.0**-_MESH_DIGITS * abs(points).max()).all(axis=1)


def _nearest(points: np.ndarray, places: np.ndarray, slack: np.ndarray) -> np.ndarray:
    """The place of each point, or -1. Distances are shares of the box, so that thin layers stay apart."""
    low, extent = places.min(axis=0), np.ptp(places, axis=0)
    extent = np.where(extent > 0, extent, extent.max() or 1.0)
    distinct, first = np.unique((places - low) / extent, axis=0, return_index=True)
    tree = KDTree(distinct)
    distance, index = tree.query((points - low) / extent)
    spacing = tree.query(distinct, k=[2])[0][:, 0]
    is_near = (distance <= _REACH * spacing[index]) & (abs(points - places[first[index]]) <= slack).all(
        axis=1
    )
    return np.where(is_near, first[index], -1)


def _halves(grid: Grid) -> np.ndarray:
    """For each local node, 0 at a corner, 1 on an edge, and more inside a face or a cell."""
    halves = (grid.reference == 0.5).sum(axis=1)
    return halves if grid.kind in ("quad", "hexahedron") else halves.clip(max=1)


def _nodes_within(grid: Grid, dimension: int) -> np.ndarray:
    """The nodes inside edges, faces or cells of at least that dimension."""
    return np.unique(grid.node[grid.cells[:, _halves(grid) >= dimension]])


def _fill_centres(states: np.ndarray, grid: Grid) -> None:
    """Gives the centres of faces and cells the values that an 8- or 20-node element has there."""
    nodes, halves = grid.node[grid.cells], _halves(grid)
    for local in np.flatnonzero(halves >= 2):
        centre = grid.reference[local]
        around = ((grid.reference == centre) | (centre == 0.5)).all(axis=1)
        corners, edges = (states[..., nodes[:, around & (halves == k)]].sum(axis=-1) for k in (0, 1))
        states[..., nodes[:, local]] = edges / 2 ** (halves[local] - 1) - corners / 4


def _lacking(
    points: np.ndarray, nodes: np.ndarray, grid: Grid | None, missing: np.ndarray, slack: np.ndarray
) -> Refusal:
    if grid is not None and np.array_equal(missing, _nodes_within(grid, 1)):
        return Refusal(
            f"it has values at the mesh's vertices only, but the problem has degree 2, and {len(missing):,} "
            "nodes between them. Give the problem degree=1, or export the solution at second order."
        )
    places = nodes if grid is None else grid.points
    if not _in_plane(points, dim := places.shape[1]).all():
        return Refusal(
            f"its points span {_box(points)}, but the model is {dim}D, in {_box(places)}. Export the solution on "
            f"that mesh, with its coordinates named {', '.join('xyz'[:dim])}."
        )
    points = points[:, :dim]
    cause = (
        f"{len(missing):,} of the model's {len(nodes):,} nodes are not among its {len(points):,} points, the first "
        f"at {_point(nodes[missing[0]])}. Its points span {_box(points)}, and the model's {_box(places)}."
    )
    spans = np.ptp(places, axis=0) > 0
    ratios = np.ptp(points, axis=0)[spans] / np.ptp(places, axis=0)[spans]
    if len(ratios) and np.allclose(ratios, ratios[0], rtol=1e-3) and not 0.5 < ratios[0] < 2:
        return Refusal(f"{cause} They are {ratios[0]:.4g} times as far apart: give both one unit of length.")
    if (_nearest(points, places, slack) < 0).any() or len(points) < len(nodes):
        remedy = "It is on another mesh or a part of one, or has too few digits. Make the problem on its mesh"
    else:
        remedy = "Some nodes coincide, to the digits that it has. Save more digits"
    return Refusal(f"{cause} {remedy}, or interpolate the run to fom.nodes.")


def _check_strays(strays: np.ndarray, places: int, grid: Grid | None, in_cells: bool) -> None:
    """Points at no node are left out only if they can be unused ones."""
    if grid is not None and not _halves(grid).any():
        ends = grid.points[grid.cells[:, :2]]
        misses = KDTree(strays).query(ends.mean(axis=1))[0]
        if np.median(misses / np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1)) < _REACH / 2:
            raise Refusal(
                f"it has {len(strays):,} points between the vertices, as a solution of degree 2 or on a refined "
                "mesh has, but the problem has degree 1. Give the problem degree=2, or the mesh of this run."
            )
    if in_cells or len(strays) > max(_FEW, _STRAYS * places):
        raise Refusal(
            f"{len(strays):,} of its points are no nodes of the model, the first at {_point(strays[0])}. It is on "
            "another mesh, or of a higher degree. Make the problem on the mesh of this run, or interpolate the "
            "run to fom.nodes."
        )


def _point(point: np.ndarray) -> str:
    return f"({', '.join(f'{x:.6g}' for x in point)})"


def _box(points: np.ndarray) -> str:
    return " x ".join(f"[{axis.min():g}, {axis.max():g}]" for axis in points.T)
