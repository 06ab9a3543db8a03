"""Cells and Lagrange shape functions as plain arrays: what a saved model knows of its mesh."""

import itertools
from dataclasses import dataclass

import numpy as np

from ..errors import check_choice
from ..files.cells import REFERENCE_CORNERS as CORNERS

# What is left of a quadratic simplex after the small copies at its corners, in half edge lengths.
_MIDDLES = {
    "triangle": [[[1, 0], [1, 1], [0, 1]]],
    "tetra": [
        [[1, 0, 0], [0, 1, 1], [1, 1, 0], [0, 1, 0]],
        [[1, 0, 0], [0, 1, 1], [0, 1, 0], [0, 0, 1]],
        [[1, 0, 0], [0, 1, 1], [0, 0, 1], [1, 0, 1]],
        [[1, 0, 0], [0, 1, 1], [1, 0, 1], [1, 1, 0]],
    ],
}


def shape_functions(reference: np.ndarray, points: np.ndarray, axis: int | None = None) -> np.ndarray:
    """The Lagrange basis on the `reference` nodes at `points`, or its derivative along `axis`."""
    # The nodes, scaled to whole numbers, are the exponents of the element's monomials.
    exponents = np.rint(reference * (len(np.unique(reference)) - 1)).astype(int)
    vandermonde = np.prod(reference[:, None] ** exponents, axis=-1)
    factor = np.ones(len(exponents))
    if axis is not None:
        factor = exponents[:, axis].copy()
        exponents[:, axis] = np.maximum(factor - 1, 0)
    return factor * np.prod(points[..., None, :] ** exponents, axis=-1) @ np.linalg.inv(vandermonde)


def adjugates(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With the determinants, for `(dim, dim, ...)`. LAPACK takes twenty times as long for matrices so small."""
    if len(matrices) == 1:
        return np.ones_like(matrices), matrices[0, 0]
    adjugate = np.empty_like(matrices)
    for i, j in itertools.product(range(len(matrices)), repeat=2):
        if len(matrices) == 2:
            adjugate[i, j] = (-1) ** (i + j) * matrices[1 - j, 1 - i]
        else:
            first, second = matrices[j - 2], matrices[j - 1]
            adjugate[i, j] = first[i - 2] * second[i - 1] - first[i - 1] * second[i - 2]
    return adjugate, (adjugate[0] * matrices[:, 0]).sum(axis=0)


@dataclass(frozen=True, eq=False)
class Grid:
    """Nodal values are drawn at `points` as `values[node]`. A periodic node has several points."""

    kind: str
    points: np.ndarray  # (points, dim)
    node: np.ndarray  # (points,)
    cells: np.ndarray  # (cells, local nodes), into `points`
    reference: np.ndarray  # (local nodes, dim)
    # The same three for the cells' shape, whose degree may differ.
    shape_points: np.ndarray
    shape_cells: np.ndarray
    shape_reference: np.ndarray
    # In a reduced model: for each named region and boundary, the nodes and weights of the mean over it.
    averages: dict[str, tuple[np.ndarray, np.ndarray]] | None = None

    def positions(self, cells: np.ndarray, local: np.ndarray, axis: int | None = None) -> np.ndarray:
        """Where `local` points, `(k, dim)` or `(cells, k, dim)`, lie in `cells`. With `axis`, the derivative."""
        return shape_functions(self.shape_reference, local, axis) @ self.shape_points[self.shape_cells[cells]]

    def jacobians(self, cells: np.ndarray, local: np.ndarray) -> np.ndarray:
        return np.stack([self.positions(cells, local, axis) for axis in range(local.shape[-1])], axis=-1)

    def cell_positions(self, cells: np.ndarray, local: np.ndarray) -> np.ndarray:
        """`positions` for the same points in many cells, as `(dim, k, cells)`."""
        return shape_functions(self.shape_reference, local) @ self._corners(cells)

    def cell_jacobians(self, cells: np.ndarray, local: np.ndarray) -> np.ndarray:
        """Likewise, as `(dim, reference axes, k, cells)`."""
        slopes = np.stack([shape_functions(self.shape_reference, local, a) for a in range(local.shape[1])])
        corners = self._corners(cells)
        return slopes @ (corners - corners[:, :1])[:, None]

    def _corners(self, cells: np.ndarray) -> np.ndarray:
        nodes = np.ascontiguousarray(self.shape_cells[cells].T)
        return np.stack([coordinate[nodes] for coordinate in self.shape_points.T])

    def linear_cells(self) -> np.ndarray:
        """First-order cells of `kind` that use all the points, for plots and export."""
        corners = np.array(CORNERS[self.kind])
        degree = len(np.unique(self.reference)) - 1
        pieces = [corners] if degree == 1 else [corners + corner for corner in corners]
        pieces += [np.array(middle) for middle in _MIDDLES.get(self.kind, []) if degree == 2]
        index = {
            tuple(node): i for i, node in enumerate(np.rint(self.reference * degree).astype(int).tolist())
        }
        local = [[index[tuple(corner)] for corner in piece.tolist()] for piece in pieces]
        return self.cells[:, local].reshape(-1, len(corners))

    def interpolation(self, points: np.ndarray, name: str = "points[{}]") -> tuple[np.ndarray, np.ndarray]:
        """The nodes and weights, each `(points, local nodes)`, that give a field's values at `points`."""
        from scipy.spatial import KDTree

        corners = self.shape_points[self.shape_cells]
        centres = corners.mean(axis=1)
        radii = np.linalg.norm(corners - centres[:, None], axis=-1).max(axis=1)
        near = KDTree(points).query_ball_point(centres, 1.25 * radii)
        cell = np.repeat(np.arange(len(centres)), [len(found) for found in near])
        point = np.fromiter(itertools.chain.from_iterable(near), dtype=int, count=len(cell))
        local, outside = self._invert(cell, points[point], radii[cell])
        order = np.lexsort((outside, point))
        best = order[np.unique(point[order], return_index=True)[1]]
        # The slack admits points of a curved boundary that a cell's parabola just misses.
        best = best[outside[best] < (1e-6 if len(self.shape_reference) == len(CORNERS[self.kind]) else 1e-2)]
        if len(best) < len(points):
            lost = np.setdiff1d(np.arange(len(points)), point[best])[0]
            raise ValueError(
                f"{name.format(lost)} = {points[lost].tolist()} lies outside the mesh, which spans "
                f"{self.points.min(axis=0).tolist()} to {self.points.max(axis=0).tolist()}. Move it inside."
            )
        return self.node[self.cells[cell[best]]], shape_functions(self.reference, local[best])

    def support(self, nodes: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """All nodes of the region or boundary whose mean has these weights.

        Nodes beside a boundary have rounding errors for weights. A corner of a quadratic cell may have none, and is
        known by the edges and faces that do.
        """
        cells, sizes = self.node[self.cells], np.bincount(nodes, abs(weights), self.node.max() + 1)
        inside = sizes > 0
        inside[cells[sizes[cells] < 1e-11 * sizes[cells].max(axis=1, keepdims=True)]] = False
        far = 1 - (self.reference.sum(axis=1, keepdims=True) if self.kind in _MIDDLES else self.reference)
        sides = abs(np.hstack([self.reference, far])) < 1e-9  # on which each local node lies
        closure = (sides[:, None] <= sides[None]).all(axis=-1)
        return np.unique(cells[inside[cells] @ closure])

    def _invert(
        self, cells: np.ndarray, targets: np.ndarray, sizes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Reference coordinates by Newton's method, and how far each lies outside its cell."""
        local = np.tile(self.shape_reference.mean(axis=0), (len(cells), 1, 1))
        for _ in range(12):
            miss = targets[:, None] - self.positions(cells, local)
            jacobians = self.jacobians(cells, local)
            jacobians[np.linalg.det(jacobians) == 0] = np.eye(local.shape[-1])  # only far outside a cell
            step = np.linalg.solve(jacobians, miss[..., None])[..., 0]
            local, before = np.clip(local + step, -0.5, 1.5), local
            if abs(local - before).max(initial=0) < 1e-11:
                break
        local = local[:, 0]
        highest = local.sum(axis=1) if self.kind in _MIDDLES else local.max(axis=1)
        unsolved = np.linalg.norm(miss[:, 0], axis=1) / sizes
        return local, np.maximum(np.maximum(-local.min(axis=1), highest - 1), 0) + unsolved


def named_average(grid: Grid, over: str) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and weights of the mean over a region or a boundary."""
    if grid.averages is None:
        raise ValueError(
            f"over={over!r}: this model was saved without its regions and boundaries. Reduce it anew."
        )
    check_choice("over", over, grid.averages)
    return grid.averages[over]
