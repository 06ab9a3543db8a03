"""Flat triangles on which a field in 2D, or a cut through one in 3D, can be drawn."""

import itertools
from dataclasses import dataclass

import numpy as np

from ..problems.grid import CORNERS, Grid


@dataclass(frozen=True, eq=False)
class Section:
    points: np.ndarray  # (points, 2)
    triangles: np.ndarray  # (triangles, 3)
    nodes: np.ndarray  # (points, k): a field's value at a point is the weighted sum of those at these nodes
    weights: np.ndarray
    height: float | None = None  # z of a cut

    def values(self, field: np.ndarray) -> np.ndarray:
        return (field[self.nodes] * self.weights).sum(axis=1)


def section(grid: Grid) -> Section:
    cells = grid.linear_cells()
    if grid.points.shape[1] == 3:
        return _cut(grid, cells)
    triangles = cells if grid.kind == "triangle" else np.vstack([cells[:, :3], cells[:, [0, 2, 3]]])
    return Section(grid.points, triangles, grid.node[:, None], np.ones((len(grid.node), 1)))


def _cut(grid: Grid, cells: np.ndarray) -> Section:
    """The level plane through the cell nearest the middle. Each cell that it meets gives a convex polygon."""
    z = grid.points[:, 2]
    centres = z[cells].mean(axis=1)
    height = float(centres[abs(centres - (z.min() + z.max()) / 2).argmin()])
    above = z[cells] > height
    ends = cells[above.any(axis=1) & ~above.all(axis=1)][:, _edges(grid.kind)]  # (cells, edges, 2)
    crosses = (z[ends[..., 0]] > height) != (z[ends[..., 1]] > height)
    # An edge that misses the plane repeats one that meets it, so that all polygons have as many corners.
    ends = np.where(crosses[..., None], ends, ends[np.arange(len(ends)), crosses.argmax(axis=1), None])
    share = (height - z[ends[..., 0]]) / (z[ends[..., 1]] - z[ends[..., 0]])
    weights = np.stack([1 - share, share], axis=-1)
    corners = (grid.points[ends, :2] * weights[..., None]).sum(axis=2)
    spokes = corners - corners.mean(axis=1, keepdims=True)
    count = ends.shape[1]
    ring = np.arctan2(spokes[..., 1], spokes[..., 0]).argsort(axis=1) + count * np.arange(len(ends))[:, None]
    fans = ring[:, [[0, k, k + 1] for k in range(1, count - 1)]].reshape(-1, 3)
    return Section(
        corners.reshape(-1, 2), fans, grid.node[ends].reshape(-1, 2), weights.reshape(-1, 2), height
    )


def _edges(kind: str) -> list[tuple[int, int]]:
    corners = np.array(CORNERS[kind])
    pairs = itertools.combinations(range(len(corners)), 2)
    return [(a, b) for a, b in pairs if kind == "tetra" or abs(corners[a] - corners[b]).sum() == 1]
