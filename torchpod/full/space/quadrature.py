"""Between nodal values and the points at which sources are integrated.

The rules have positive weights, which DEIM at quadrature points needs for an inner product.
"""

import functools
import itertools
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
import torch
from scipy.special import roots_jacobi
from skfem.quadrature import get_quadrature
from skfem.refdom import RefTet, RefTri
from torch import Tensor

from ...files.sparse import to_torch

Axis = int | None  # along which a function is differentiated. None stands for its value.


@dataclass(frozen=True, eq=False)
class CellQuadrature:
    """Points in cells, or on facets. Values at them are vectors, one cell after another."""

    size: int  # of a nodal vector
    cells: Tensor  # (cells, local nodes)
    table: Tensor  # shape functions: (points in a cell, local nodes), with a first axis of cells for facets
    x: Tensor  # (points, dim)
    weights: Tensor  # (points,)
    # Only where the equations need gradients:
    slopes: Tensor | None = None  # (reference axes, points in a cell, local nodes), of the shape functions
    # Of the cells' Jacobians: (cells, 1 or points in a cell, reference axes, dim).
    inverses: Tensor | None = None

    def _chain_rule(self, axis: Axis) -> list[tuple[Tensor, Tensor | float]]:
        """Tables on the reference cell, each with the factor by which it counts."""
        if axis is None:
            return [(self.table, 1.0)]
        assert self.slopes is not None and self.inverses is not None
        return list(zip(self.slopes, self.inverses[..., axis].unbind(2), strict=True))

    def evaluate(self, nodal: Tensor, axis: Axis = None) -> Tensor:
        """`(..., nodes)` to `(..., points)`."""
        local = nodal.index_select(-1, self.cells.flatten()).unflatten(-1, self.cells.shape)
        if axis is not None:
            local = local - local[..., :1]  # an offset would leave its rounding error in the derivative
            parts = (local @ table.T * factor for table, factor in self._chain_rule(axis))
            return functools.reduce(torch.add, parts).flatten(-2)
        if self.table.ndim == 2:
            return (local @ self.table.T).flatten(-2)
        return torch.einsum("...ca,cqa->...cq", local, self.table).flatten(-2)

    def evaluate_at(self, nodal: Tensor, points: Tensor, axis: Axis = None) -> Tensor:
        """`evaluate(nodal, axis)[..., points]`, by an index gather."""
        cell, point = points // self.table.shape[-2], points % self.table.shape[-2]
        local = nodal[..., self.cells[cell]]
        if axis is None:
            return (local * (self.table[point] if self.table.ndim == 2 else self.table[cell, point])).sum(
                dim=-1
            )
        assert self.slopes is not None and self.inverses is not None
        factors = self.inverses[cell, point % self.inverses.shape[1], :, axis]
        return ((local - local[..., :1]) * torch.einsum("rpa,pr->pa", self.slopes[:, point], factors)).sum(
            dim=-1
        )

    def integrate(self, values: Tensor, axis: Axis = None) -> Tensor:
        """The integrals against each shape function: `(..., points)` to `(..., nodes)`."""
        weighted = (values * self.weights).unflatten(-1, (len(self.cells), -1))
        if axis is not None:
            local = functools.reduce(torch.add, (weighted * f @ table for table, f in self._chain_rule(axis)))
        elif self.table.ndim == 2:
            local = weighted @ self.table
        else:
            local = (weighted[..., None] * self.table).sum(dim=-2)
        total = values.new_zeros(*values.shape[:-1], self.size)
        return total.index_add_(-1, self.cells.flatten(), local.flatten(-2))

    def test(self, nodal: Tensor, axis: Axis = None) -> Tensor:
        """Such that `values @ test(v, axis)` is `integrate(values, axis) @ v`."""
        return self.evaluate(nodal, axis) * self.weights

    def matrix(self, values: Tensor, test: Axis = None, trial: Axis = None) -> sp.csr_matrix:
        """That of `v -> integrate(values * evaluate(v, trial), test)`."""
        cells, width = self.cells.numpy(force=True), self.cells.shape[1]
        weighted, local = (values * self.weights).view(len(cells), -1), values.new_zeros(len(cells), width**2)
        for left, a in self._chain_rule(test):
            for right, b in self._chain_rule(trial):
                products, scaled = (left[..., :, None] * right[..., None, :]).flatten(-2), weighted * (a * b)
                local += (
                    scaled @ products if products.ndim == 2 else (scaled[..., None] * products).sum(dim=1)
                )
        where = np.repeat(cells, width, axis=1).ravel(), np.tile(cells, width).ravel()
        return sp.csr_matrix((local.numpy(force=True).ravel(), where), shape=(self.size, self.size))


@dataclass(frozen=True, eq=False)
class NodalQuadrature:
    """Integrates the interpolant of values at the nodes, which needs a mass matrix and no mesh.

    It has no gradients, so every axis is None.
    """

    mass: sp.csr_matrix
    x: Tensor
    whole: sp.csr_matrix | None = None  # where `mass` is one term of a sum, and may be singular

    @functools.cached_property
    def weights(self) -> Tensor:
        return self.x.new_tensor((self.mass if self.whole is None else self.whole).diagonal())

    @functools.cached_property
    def _mass(self) -> Tensor:
        return to_torch(self.mass, self.x.device)

    def evaluate(self, nodal: Tensor, axis: Axis = None) -> Tensor:
        return nodal

    def evaluate_at(self, nodal: Tensor, points: Tensor, axis: Axis = None) -> Tensor:
        return nodal[..., points]

    def integrate(self, values: Tensor, axis: Axis = None) -> Tensor:
        return apply(self._mass, values)

    test = integrate

    def matrix(self, values: Tensor, test: Axis = None, trial: Axis = None) -> sp.csr_matrix:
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


_DIMENSIONS = {"point": 0, "line": 1, "triangle": 2, "quad": 2, "tetra": 3, "hexahedron": 3}
# scikit-fem's other rules have negative weights, or are exact one degree lower than they say.
_TABULATED = {"triangle": (RefTri, (2, 4, 5, 6, 8, 9, 10, 12)), "tetra": (RefTet, (2,))}


@functools.cache
def rule(kind: str, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Points `(k, dim)` and weights on a reference cell, exact for polynomials of degree `order`."""
    domain, orders = _TABULATED.get(kind, (None, ()))
    for tabulated in orders:
        if tabulated >= order:
            points, weights = get_quadrature(domain, tabulated)
            return points.T, weights
    # A product of Gauss rules. On a simplex it is collapsed, and Jacobi weights absorb the distortion.
    dim, simplex = _DIMENSIONS[kind], kind in _TABULATED
    powers = [dim - 1 - axis if simplex else 0 for axis in range(dim)]
    lines = [roots_jacobi(order // 2 + 1, power, 0) for power in powers]
    points = np.array(list(itertools.product(*((x + 1) / 2 for x, _ in lines))))
    scaled = (w / 2 ** (power + 1) for (_, w), power in zip(lines, powers, strict=True))
    weights = np.array(list(itertools.product(*scaled))).prod(axis=1)
    if simplex:
        points[:, 1:] *= np.cumprod(1 - points[:, :-1], axis=1)
    return points, weights
