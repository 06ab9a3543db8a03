"""Between nodal values and the points at which sources are integrated.

The rules have positive weights, which DEIM at quadrature points needs for an inner product.
"""

import functools
import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from scipy.special import roots_jacobi
from skfem.quadrature import get_quadrature
from skfem.refdom import RefTet, RefTri
from torch import Tensor

from ...files.sparse import to_torch
from ...kernels import sparse as kernels
from ...kernels.caching import enabled
from ...kernels.pointers import WIDTH
from ...memory import empty
from ...threads import in_threads
from .assembly import Pattern, chunks

Axis = int | None  # along which a function is differentiated. None stands for its value.

_PART = 2**17  # points that a CPU works on together. Another device takes 32 times as many.


@dataclass(frozen=True, eq=False)
class CellQuadrature:
    """Points in cells, or on facets. Values at them are vectors, one cell after another."""

    size: int  # of a nodal vector
    cells: Tensor  # (cells, local nodes)
    table: Tensor  # shape functions: (points in a cell, local nodes), with a first axis of cells for facets
    x: Tensor  # (points, columns): the coordinates, and the shapes of any fields
    weights: Tensor  # (points,)
    # Only where the equations need gradients:
    slopes: Tensor | None = None  # (reference axes, points in a cell, local nodes), of the shape functions
    # Of the cells' Jacobians: (cells, 1 or points in a cell, reference axes, dim).
    inverses: Tensor | None = None

    @staticmethod
    def joined(pieces: "Sequence[CellQuadrature]") -> "CellQuadrature":
        first = pieces[0]
        names = ["x", "weights", *first._by_cell]
        arrays: dict[str, Any] = {
            name: torch.cat([getattr(piece, name) for piece in pieces]) for name in names
        }
        return replace(first, **arrays)

    @functools.cached_property
    def parts(self) -> "list[CellQuadrature]":
        """Views of some cells each, on which work takes little memory and stays in the cache."""
        each = self.table.shape[-2]
        step = max(_PART * (1 if self.x.is_cpu else 32) // each, 1)
        columns = {name: getattr(self, name).split(step) for name in self._by_cell}
        columns |= {"x": self.x.split(step * each), "weights": self.weights.split(step * each)}
        return [
            replace(self, **dict(zip(columns, row, strict=True)))
            for row in zip(*columns.values(), strict=True)
        ]

    @property
    def _by_cell(self) -> list[str]:
        return ["cells"] + ["table"] * (self.table.ndim == 3) + ["inverses"] * (self.inverses is not None)

    def _table(self, along: Axis) -> Tensor:
        """Of the shape functions, or of their derivatives `along` an axis of the reference cell."""
        return self.table if along is None or self.slopes is None else self.slopes[along]

    def _chain_rule(self, axis: Axis) -> list[tuple[Axis, Tensor | None]]:
        """Axes of the reference cell, each with the factor by which it counts."""
        if axis is None:
            return [(None, None)]
        assert self.inverses is not None
        return list(enumerate(self.inverses[..., axis].unbind(2)))

    def evaluate(self, nodal: Tensor, axis: Axis = None) -> Tensor:
        """`(..., nodes)` to `(..., points)`."""
        return self.evaluate_all(nodal, [axis])[0]

    def evaluate_all(self, nodal: Tensor, axes: Sequence[Axis]) -> list[Tensor]:
        """`evaluate` for each of `axes`, which share most of the work."""
        local = nodal.index_select(-1, self.cells.flatten()).unflatten(-1, self.cells.shape)
        if self.table.ndim == 3:
            return [torch.einsum("...ca,cqa->...cq", local, self.table).flatten(-2)] * len(axes)
        slopes, found = [], []
        if self.slopes is not None and any(axis is not None for axis in axes):
            relative = local - local[..., :1]  # an offset would leave its rounding error in the derivative
            slopes = [relative @ table.T for table in self.slopes]
        for axis in axes:
            total = local @ self.table.T if axis is None else None
            for along, factor in () if axis is None else self._chain_rule(axis):
                total = _add_product(total, slopes[along or 0], factor)
            assert total is not None
            found.append(total.flatten(-2))
        return found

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

    def integrate(self, values: Tensor, axis: Axis = None, *, out: Tensor | None = None) -> Tensor:
        """The integrals against each shape function: `(..., points)` to `(..., nodes)`. They are added to `out`."""
        out = values.new_zeros(*values.shape[:-1], self.size) if out is None else out
        return self.integrate_all([(values, axis)], out)

    def integrate_all(self, terms: Iterable[tuple[Tensor, Axis]], out: Tensor) -> Tensor:
        """Adds `integrate` of each to `out`."""
        sums: dict[Axis, Tensor] = {}
        for values, axis in terms:
            weighted = (values * self.weights).unflatten(-1, (len(self.cells), self.table.shape[-2]))
            for along, factor in self._chain_rule(axis):
                sums[along] = _add_product(sums.get(along), weighted, factor)
        local = functools.reduce(torch.add, (_against(v, self._table(along)) for along, v in sums.items()))
        return out.index_add_(-1, self.cells.flatten(), local.flatten(-2))

    def test(self, nodal: Tensor, axis: Axis = None) -> Tensor:
        """Such that `values @ test(v, axis)` is `integrate(values, axis) @ v`."""
        return self.evaluate(nodal, axis) * self.weights

    def matrix(self, values: Tensor, test: Axis = None, trial: Axis = None) -> sp.csr_matrix:
        """That of `v -> integrate(values * evaluate(v, trial), test)`."""
        total = MatrixSum(self)
        for part, own in zip(self.parts, values.split(max(len(self.parts[0].weights), 1)), strict=True):
            total.add(part.cell_matrices([(own, test, trial)]))
        return total.matrix()

    def cell_matrices(self, terms: Iterable[tuple[Tensor, Axis, Axis]]) -> Tensor:
        """`(cells, local nodes^2)`: what each cell gives to the sum of `matrix` of the terms."""
        sums: dict[tuple[Axis, Axis], Tensor] = {}
        for values, test, trial in terms:
            weighted = (values * self.weights).view(len(self.cells), self.table.shape[-2])
            for left, a in self._chain_rule(test):
                scaled = _add_product(None, weighted, a)
                for right, b in self._chain_rule(trial):
                    sums[left, right] = _add_product(sums.get((left, right)), scaled, b)
        matrices = (
            _against(v, (self._table(left)[..., :, None] * self._table(right)[..., None, :]).flatten(-2))
            for (left, right), v in sums.items()
        )
        return functools.reduce(torch.add, matrices)

    @functools.cached_property
    def pattern(self) -> tuple[Pattern, Tensor]:
        """With the slots of all cells, which every Jacobian uses again."""
        pattern = Pattern(self.cells.numpy(force=True), self.size)
        slots = in_threads(pattern.slots, chunks(len(self.cells), self.cells.shape[1] ** 2))
        return pattern, torch.from_numpy(np.concatenate(list(slots))).to(self.x.device)


class MatrixSum:
    """Gathers the `cell_matrices` of a quadrature's `parts`, in their order."""

    def __init__(self, points: CellQuadrature) -> None:
        self._pattern, self._slots = points.pattern
        self._values = points.weights.new_zeros(self._pattern.entries)

    def add(self, matrices: Tensor) -> None:
        own, self._slots = self._slots[: matrices.numel()], self._slots[matrices.numel() :]
        self._values.index_add_(0, own, matrices.flatten())

    def matrix(self) -> sp.csr_matrix:
        return self._pattern.matrix(self._values.numpy(force=True))


def _add_product(total: Tensor | None, values: Tensor, factor: Tensor | None) -> Tensor:
    """None stands for a `total` of 0, and a `factor` of 1."""
    if factor is None:
        return values if total is None else total + values
    return values * factor if total is None else torch.addcmul(total, values, factor)


def _against(values: Tensor, table: Tensor) -> Tensor:
    """The sum over each cell's points, for one table or one for each cell."""
    return values @ table if table.ndim == 2 else (values[..., None] * table).sum(dim=-2)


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

    @property
    def parts(self) -> "list[NodalQuadrature]":
        return [self]

    def evaluate(self, nodal: Tensor, axis: Axis = None) -> Tensor:
        return nodal

    def evaluate_at(self, nodal: Tensor, points: Tensor, axis: Axis = None) -> Tensor:
        return nodal[..., points]

    def integrate(self, values: Tensor, axis: Axis = None, *, out: Tensor | None = None) -> Tensor:
        return apply(self._mass, values) if out is None else out.add_(apply(self._mass, values))

    test = integrate

    def matrix(self, values: Tensor, test: Axis = None, trial: Axis = None) -> sp.csr_matrix:
        return self.mass @ sp.diags(values.numpy(force=True))


Quadrature = CellQuadrature | NodalQuadrature


def apply(matrix: Tensor, rows: Tensor, space: Tensor | None = None) -> Tensor:
    """A square sparse matrix applied to each vector along the last axis. The result may go into `space`."""
    flat = rows.reshape(-1, rows.shape[-1])
    result = empty(flat, *flat.shape) if space is None else space[: len(flat)]
    if flat.is_cpu and flat.shape[1] > 3000 and not flat.requires_grad:  # faster than transposing twice
        if len(flat) > 2 and enabled() and flat.dtype == torch.float64 and matrix.layout == torch.sparse_csr:
            _in_blocks(matrix, flat.contiguous().numpy(), result.numpy())
        else:
            for row, out in zip(flat, result, strict=True):
                torch.addmv(out, matrix, row, beta=0, out=out)
    else:
        for start in range(0, len(flat), 32):
            result[start : start + 32] = (matrix @ flat[start : start + 32].T.contiguous()).T
    return result.view(rows.shape)


def _in_blocks(matrix: Tensor, rows: np.ndarray, out: np.ndarray) -> None:
    indices = (
        np.asarray(a.numpy(), np.int32).view(np.uint32) for a in (matrix.crow_indices(), matrix.col_indices())
    )
    operands, kernel = (*indices, matrix.values().numpy()), kernels.product()

    def run(starts: np.ndarray) -> None:
        work = np.empty(WIDTH * rows.shape[1])
        for k in starts:
            kernel(*operands, rows[k : k + WIDTH], work, out[k : k + WIDTH])

    starts = np.arange(0, len(rows), WIDTH)
    list(in_threads(run, np.array_split(starts, min(torch.get_num_threads(), len(starts)))))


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
