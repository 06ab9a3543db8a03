"""Sparse matrices from the cells' own, some cells at a time: time and memory are linear in the mesh."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp

from ...problems.grid import Grid, adjugates, shape_functions
from ...progress import note
from ...threads import in_threads

_CHUNK = 2**18  # numbers in the largest array of some cells, so that a few such arrays fit in the cache


def chunks(cells: int, numbers: int) -> list[slice]:
    """For work that takes so many `numbers` for each cell. There is one even for no cells."""
    step = max(_CHUNK // numbers, 1)
    return [slice(start, start + step) for start in range(0, max(cells, 1), step)]


class Pattern:
    """The entries of a matrix that couples the nodes of each of `cells` `(cells, local nodes)`."""

    def __init__(self, cells: np.ndarray, size: int) -> None:
        starts = np.arange(0, cells.size + 1, cells.shape[1])
        incidence = sp.csr_matrix(
            (np.ones(cells.size, bool), cells.ravel(), starts), shape=(len(cells), size)
        )
        links = (incidence.T @ incidence).tocsr()
        links.sort_indices()
        self.cells, self.entries = cells, links.nnz
        numbers = np.arange(links.nnz, dtype=links.indptr.dtype)
        self._numbered = sp.csr_array((numbers, links.indices, links.indptr), shape=links.shape)

    def slots(self, part: slice) -> np.ndarray:
        """Where the entries of those cells' matrices belong among the whole one's, as one vector."""
        cells = self.cells[part].astype(self._numbered.indices.dtype)
        if not len(cells):
            return self._numbered.data[:0]
        width = cells.shape[1]
        return self._numbered[np.repeat(cells, width, axis=1).ravel(), np.tile(cells, width).ravel()]

    def matrix(self, values: np.ndarray) -> sp.csr_matrix:
        numbered = self._numbered
        matrix = sp.csr_matrix(
            (values, numbered.indices.copy(), numbered.indptr.copy()), shape=numbered.shape
        )
        matrix.has_canonical_format = True
        return matrix


def assemble(
    grid: Grid,
    size: int,
    cells: np.ndarray,
    rule: tuple[np.ndarray, np.ndarray],
    forms: Sequence[str],
    coefficient: Callable[[slice], np.ndarray],
    affine: bool,
) -> list[sp.csr_matrix]:
    """The matrix of each of `forms`, "mass" or "stiffness", over `cells`.

    `coefficient` gives its values `(1 or points, cells)` for a part of the cells. A cell's matrix is a sum of
    tables on the reference cell, so all of a part's come from one matrix product.
    """
    (points, weights), (width, dim) = rule, grid.reference.shape
    values = shape_functions(grid.reference, points)
    slopes = np.stack([shape_functions(grid.reference, points, axis) for axis in range(dim)])
    tables = {
        "mass": np.einsum("q,qa,qb->qab", weights, values, values)[None],
        "stiffness": np.einsum("q,rqa,sqb->rsqab", weights, slopes, slopes, order="C"),
    }
    tables = {form: table.reshape(-1, len(points), width**2) for form, table in tables.items()}
    summed = {form: table.sum(axis=1) for form, table in tables.items()}
    pattern = Pattern(grid.node[grid.cells[cells]], size)

    def local(part: slice) -> tuple[np.ndarray, list[np.ndarray]]:
        adjugate, determinant = adjugates(grid.cell_jacobians(cells[part], points[:1] if affine else points))
        given, volume, matrices = coefficient(part), abs(determinant), []
        for form in forms:
            if form == "mass":
                factors = given * volume
            else:
                factors = np.einsum("rxqc,sxqc->rsqc", adjugate, adjugate) * (given / volume)
            table = summed[form] if factors.shape[-2] == 1 else tables[form].reshape(-1, width**2)
            matrices.append(factors.reshape(len(table), -1).T @ table)
        return pattern.slots(part), matrices

    parts = chunks(len(cells), max(width**2, dim**2 * len(points)))
    totals = [np.zeros(pattern.entries) for _ in forms]
    for done, (slots, matrices) in enumerate(in_threads(local, parts)):
        for total, matrix in zip(totals, matrices, strict=True):
            np.add.at(total, slots, matrix.ravel())
        note(f"assembling {done / len(parts):.0%}")
    note("")
    return [pattern.matrix(total) for total in totals]
