"""The one grid that pieces make: each point that they share once, and no ghosts."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from torchpod.files.fields import Points
from torchpod.files.meshes.vtk_pieces import Array, Cells, Piece, read_pieces
from torchpod.files.reading import Refusal

# Copies of a value agree to this share of the field's size, which allows for six printed digits.
_AGREEMENT = 1e-5


class Grid:
    """The points of all the pieces, end to end, are its rows. A point of the grid has one row or several.

    Attributes:
        rows: For each point of the grid, the row that stands for it. They increase.
        point_of: For each row its point, or -1 if only ghost cells use it.
    """

    def __init__(self, files: Sequence[Path]) -> None:
        self.pieces = [piece for file in files for piece in read_pieces(file)]
        if not self.pieces:
            raise Refusal("it has no points. Export it again.")
        self.point_data = {name: array for p in self.pieces for name, array in p.point_data.items()}
        self.cell_data = {name: array for p in self.pieces for name, array in p.cell_data.items()}
        self.field_data = self.pieces[0].field_data
        self._coordinates = np.concatenate([piece.points for piece in self.pieces])
        self._piece_of = np.repeat(np.arange(len(self.pieces)), [len(piece.points) for piece in self.pieces])
        self._is_ghost = np.concatenate([_ghost_points(piece) for piece in self.pieces])
        own = np.arange(len(self._coordinates))
        first = self._first_copies() if len(self.pieces) > 1 or self._is_ghost.any() else own
        # A piece that is read alone has the only copy of its ghosts, and keeps them.
        self._is_whole = len(self.pieces) > 1 or bool((first != own).any())
        is_kept = first == own
        if self._is_whole and (is_kept & self._is_ghost).any() and (used := self._used_rows) is not None:
            is_kept &= ~self._is_ghost | np.isin(own, first[used])
        self.rows = np.flatnonzero(is_kept)
        self.point_of = np.where(is_kept, np.cumsum(is_kept) - 1, -1)[first]

    def _first_copies(self) -> np.ndarray:
        """For each row, the first that is the same point and, if there is such a one, no ghost.

        Points at one place stay apart if their global ids differ or one piece owns several: that is a crack.
        """
        own = np.arange(len(self._coordinates))
        if self._is_cell_by_cell():
            return own
        pairs = _coinciding(self._coordinates)
        if all(piece.global_ids in piece.point_data for piece in self.pieces):
            ids = np.concatenate([p.point_data[str(p.global_ids)].load().ravel() for p in self.pieces])
            pairs = pairs[ids[pairs[:, 0]] == ids[pairs[:, 1]]]
        place = connected_components(coo_array((np.ones(len(pairs)), pairs.T), (len(own),) * 2))[1]
        in_one_piece = self._piece_of[pairs[:, 0]] == self._piece_of[pairs[:, 1]]
        cracks = place[pairs[in_one_piece & ~self._is_ghost[pairs].any(axis=1), 0]]
        return np.where(np.isin(place, cracks), own, self._preferred(own, place)[place])

    def _preferred(self, rows: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """For each of the `labels` of the `rows`, in order, its first row. Ghosts come last."""
        order = np.argsort(self._is_ghost[rows], kind="stable")
        return rows[order[np.unique(labels[order], return_index=True)[1]]]

    def _is_cell_by_cell(self) -> bool:
        """Whether each cell has points of its own, as a discontinuous field needs."""
        try:
            cells = [piece.cells() for piece in self.pieces]
        except Refusal:
            return False
        return (
            not self._is_ghost.any()
            and any(len(own.sizes) > 1 and own.sizes.max() > 1 for own in cells)
            and all(len(own.nodes) and np.bincount(own.nodes).max() == 1 for own in cells)
        )

    @cached_property
    def _kept_cells(self) -> list[np.ndarray]:
        counts = [len(piece.cells().sizes) for piece in self.pieces]
        return [
            ~_ghosts(p.cell_data if self._is_whole else {}, n)
            for p, n in zip(self.pieces, counts, strict=True)
        ]

    @cached_property
    def _cells_by_row(self) -> Cells:
        starts = np.searchsorted(self._piece_of, np.arange(len(self.pieces)))
        parts = []
        for piece, start, kept in zip(self.pieces, starts, self._kept_cells, strict=True):
            own = piece.cells()
            parts.append((start + own.nodes[np.repeat(kept, own.sizes)], own.sizes[kept], own.types[kept]))
        return Cells(*map(np.concatenate, zip(*parts, strict=True)))

    @cached_property
    def _used_rows(self) -> np.ndarray | None:
        """Without the cells of every piece, nothing tells which points are unused."""
        try:
            return self._cells_by_row.nodes if all(len(p.cells().sizes) for p in self.pieces) else None
        except Refusal:
            return None

    def cells(self) -> Cells:
        cells = self._cells_by_row
        return Cells(self.point_of[cells.nodes], cells.sizes, cells.types)

    def points(self, rows: np.ndarray, *, with_use: bool = False) -> Points:
        if not with_use or self._used_rows is None:
            return Points(self._coordinates[rows])
        is_used = np.zeros(len(self.rows), bool)
        is_used[self.point_of[self._used_rows]] = True
        return Points(self._coordinates[rows], is_used[self.point_of[rows]])

    def on_points(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """A field's values and their rows. If the owners of a point disagree, these are more than `self.rows`."""
        holders = [k for k, piece in enumerate(self.pieces) if name in piece.point_data]
        values = _stacked([self.pieces[k].point_data[name].load() for k in holders])
        if not self._is_whole:
            return values, self.rows
        rows = np.flatnonzero(np.isin(self._piece_of, holders))
        is_kept = self.point_of[rows] >= 0
        values, rows = values[is_kept], rows[is_kept]
        chosen = np.searchsorted(rows, self._preferred(rows, self.point_of[rows]))
        if len(chosen) < len(self.rows):
            raise _lacking(name, next(piece for piece in self.pieces if name not in piece.point_data))
        owners = np.union1d(chosen, np.flatnonzero(~self._is_ghost[rows]))
        size = abs(np.nan_to_num(values[owners].astype(float), posinf=0, neginf=0)).max(axis=0)
        slack = _AGREEMENT * size + 1e-14 * size.max()  # A component may be all rounding noise.
        copies = values[chosen[self.point_of[rows[owners]]]]
        if np.isclose(values[owners], copies, rtol=0, atol=slack, equal_nan=True).all():
            return values[chosen], self.rows
        return values[owners], rows[owners]

    def on_cells(self, name: str) -> np.ndarray:
        parts = [
            (piece, kept) for piece, kept in zip(self.pieces, self._kept_cells, strict=True) if len(kept)
        ]
        for piece, _ in parts:
            if name not in piece.cell_data:
                raise _lacking(name, piece)
        return _stacked([piece.cell_data[name].load()[kept] for piece, kept in parts])


def _ghost_points(piece: Piece) -> np.ndarray:
    """Those that are marked, and those that only ghost cells use: some writers mark the cells alone."""
    is_ghost = _ghosts(piece.point_data, len(piece.points))
    if {"vtkGhostType", "vtkGhostLevels"}.isdisjoint(piece.cell_data):
        return is_ghost
    with suppress(Refusal):  # Point data can be read without the cells.
        cells = piece.cells()
        in_ghost = np.repeat(_ghosts(piece.cell_data, len(cells.sizes)), cells.sizes)
        is_ghost[np.setdiff1d(cells.nodes[in_ghost], cells.nodes[~in_ghost])] = True
    return is_ghost


def _ghosts(data: dict[str, Array], count: int) -> np.ndarray:
    """The lowest bit of VTK's flags marks a copy of what another piece owns. Before VTK 6.3 any level did."""
    if "vtkGhostType" in data:
        return data["vtkGhostType"].load().ravel().astype(np.int64) & 1 > 0
    return data["vtkGhostLevels"].load().ravel() > 0 if "vtkGhostLevels" in data else np.zeros(count, bool)


def _coinciding(points: np.ndarray) -> np.ndarray:
    """The pairs of rows (pairs, 2) that differ by no more than rounding."""
    rows = np.flatnonzero(np.isfinite(points).all(axis=1))
    sizes = abs(points[rows].astype(float)).max(axis=0, initial=0)
    eps = np.finfo(points.dtype if points.dtype.kind == "f" else float).eps
    slack = 2 * eps * sizes + 1e-13 * (sizes.max() or 1)
    tree = KDTree(points[rows] / slack, balanced_tree=False)
    return rows[tree.query_pairs(1, p=np.inf, output_type="ndarray")]


def _stacked(parts: list[np.ndarray]) -> np.ndarray:
    """One writer gives a scalar the shape (n,), and another (n, 1)."""
    return np.concatenate([part.reshape(len(part), *parts[0].shape[1:]) for part in parts])


def _lacking(name: str, piece: Piece) -> Refusal:
    return Refusal(
        f"a piece in {piece.file.name} has no {name!r}. Save it in every piece, or give the files that have it."
    )
