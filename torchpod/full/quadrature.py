"""Between nodal values and the points at which sources are integrated."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from ..files.sparse import to_torch


@dataclass(frozen=True, eq=False)
class CellQuadrature:
    """Points in cells, or on facets. Values at them are vectors, one cell after another."""

    size: int  # of a nodal vector
    cells: Tensor  # (cells, local nodes)
    table: Tensor  # shape functions: (points in a cell, local nodes), with a first axis of cells for facets
    x: Tensor  # (points, dim)
    weights: Tensor  # (points,)

    def evaluate(self, nodal: Tensor) -> Tensor:
        """`(..., nodes)` to `(..., points)`."""
        local = nodal.index_select(-1, self.cells.flatten()).unflatten(-1, self.cells.shape)
        if self.table.ndim == 2:
            return (local @ self.table.T).flatten(-2)
        return torch.einsum("...ca,cqa->...cq", local, self.table).flatten(-2)

    def evaluate_at(self, nodal: Tensor, points: Tensor) -> Tensor:
        """`evaluate(nodal)[..., points]`, by an index gather."""
        cell, point = points // self.table.shape[-2], points % self.table.shape[-2]
        table = self.table[point] if self.table.ndim == 2 else self.table[cell, point]
        return (nodal[..., self.cells[cell]] * table).sum(dim=-1)

    def integrate(self, values: Tensor) -> Tensor:
        """The integrals against each shape function: `(..., points)` to `(..., nodes)`."""
        weighted = (values * self.weights).unflatten(-1, (len(self.cells), -1))
        local = (
            weighted @ self.table if self.table.ndim == 2 else (weighted[..., None] * self.table).sum(dim=-2)
        )
        total = values.new_zeros(*values.shape[:-1], self.size)
        return total.index_add_(-1, self.cells.flatten(), local.flatten(-2))

    def test(self, nodal: Tensor) -> Tensor:
        """Such that `values @ test(v)` is `integrate(values) @ v`."""
        return self.evaluate(nodal) * self.weights

    def matrix(self, values: Tensor) -> Any:
        """The SciPy matrix of `v -> integrate(values * evaluate(v))`."""
        products = (self.table[..., :, None] * self.table[..., None, :]).flatten(-2)
        weighted = (values * self.weights).view(len(self.cells), -1)
        local = weighted @ products if products.ndim == 2 else (weighted[..., None] * products).sum(dim=1)
        cells, width = self.cells.numpy(force=True), self.cells.shape[1]
        where = np.repeat(cells, width, axis=1).ravel(), np.tile(cells, width).ravel()
        return sp.csr_matrix((local.numpy(force=True).ravel(), where), shape=(self.size, self.size))


@dataclass(frozen=True, eq=False)
class NodalQuadrature:
    """Integrates the interpolant of values at the nodes, which needs a mass matrix and no mesh."""

    mass: Any  # SciPy
    x: Tensor

    @functools.cached_property
    def weights(self) -> Tensor:
        return self.x.new_tensor(self.mass.diagonal())

    @functools.cached_property
    def _mass(self) -> Tensor:
        return to_torch(self.mass, self.x.device)

    def evaluate(self, nodal: Tensor) -> Tensor:
        return nodal

    def evaluate_at(self, nodal: Tensor, points: Tensor) -> Tensor:
        return nodal[..., points]

    def integrate(self, values: Tensor) -> Tensor:
        return apply(self._mass, values)

    test = integrate

    def matrix(self, values: Tensor) -> Any:
        return self.mass @ sp.diags(values.numpy(force=True))


Quadrature = CellQuadrature | NodalQuadrature


def apply(matrix: Tensor, rows: Tensor, space: Tensor | None = None) -> Tensor:
    """A square sparse matrix applied to each vector along the last axis. The result may go into `space`."""
    flat = rows.reshape(-1, rows.shape[-1])
    result = flat.new_empty(flat.shape) if space is None else space[: len(flat)]
    if flat.is_cpu and flat.shape[1] > 3000 and not flat.requires_grad:  # faster than transposing twice
        for row, out in zip(flat, result, strict=True):
            torch.addmv(out, matrix, row, beta=0, out=out)
    else:
        for start in range(0, len(flat), 32):
            result[start : start + 32] = (matrix @ flat[start : start + 32].T.contiguous()).T
    return result.view(rows.shape)
