"""Functions of space as inputs: sums of given shapes, whose coefficients are parameters.

Both models know a field in the same way. Its coefficients are the parameters `g[0]`, `g[1]`, ..., and a point is a row
of its coordinates and then the values of all shapes there. So a field's values at any points are one matrix product.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import scipy.sparse as sp
import skfem
import torch
from scipy.ndimage import correlate1d
from scipy.sparse.linalg import LinearOperator, eigsh
from torch import Tensor

from ..arguments import TensorLike, as_count, as_positive, as_tensor, check_finite
from ..errors import check_choice
from ..formulas.parsing import parse
from ..formulas.program import Field as Formulas
from .grid import Grid, shape_functions
from .places import MeshLike, as_mesh

_DENSE = 400  # points up to which the covariance is a matrix
_STEPS = 8  # of a regular grid for each length: cubic interpolation of the kernel is then right to 2e-5
_MOST_GRID = 2**24  # points of that grid
_NOISE = 1e-13  # of the greatest eigenvalue

# From cells, reference points `(k, dim)` or `(cells, k, dim)` and their coordinates, to `(cells, k, shapes)`.
Shapes = Callable[[Grid, np.ndarray, np.ndarray, np.ndarray], np.ndarray]


class Field:
    """A value in `parameters`. In formulas its name stands for the sum of `coefficient[i] * shapes[i](x)`.

    `mu[name]` has the coefficients `(*batch, count)`, which are zero if left out.

    Args:
        shapes: `(count, points)` in the order of the mesh's points, `(count, cells)`, or a list of formulas in x, y
            and z. With one axis it is a fixed map, which takes no coefficients.
        on: "points", between which the shapes are interpolated, or "cells", on which they are constant.
    """

    def __init__(self, shapes: TensorLike | Sequence[str | float], *, on: str = "points") -> None:
        check_choice("Field: on", on, ("points", "cells"))
        if isinstance(shapes, str):
            raise TypeError(
                f"Field: shapes={shapes!r:.60} is one formula. Give a list, with one for each shape."
            )
        self.on, self.is_fixed = on, False
        self.shapes: np.ndarray | tuple[str | float, ...]
        if isinstance(shapes, list | tuple) and any(isinstance(shape, str) for shape in shapes):
            self.shapes = tuple(shapes)
            return
        values = as_tensor(shapes, "Field: shapes", "cpu")
        if values.ndim not in (1, 2) or values.numel() == 0:
            raise ValueError(
                f"Field: shapes has shape {tuple(values.shape)}. Give (count, {on}), or ({on},) for a fixed map."
            )
        check_finite(values, "Field: shapes")
        self.shapes, self.is_fixed = values.numpy(force=True).copy(), values.ndim == 1

    @classmethod
    def gaussian(cls, mesh: MeshLike, length: float, count: int) -> "Field":
        """The `count` leading Karhunen-Loève shapes of the covariance exp(-d² / (2 length²)) on `mesh`.

        With independent standard normal coefficients the field's variance is 1, less what the later shapes hold.
        """
        grid, length, count = as_mesh(mesh), as_positive(length, "length"), as_count(count, "count")
        x, corners = grid.doflocs.T, grid.dofs.element_dofs
        if count > len(x):
            raise ValueError(f"count={count} is more than the mesh's {len(x)} points. Ask for fewer shapes.")
        volumes = skfem.Basis(grid, grid.elem(), intorder=1).dx.sum(axis=1)
        weights = np.bincount(corners.ravel(), np.tile(volumes, len(corners)), len(x))
        roots = np.sqrt(weights / weights.sum())[:, None]
        if len(x) <= max(_DENSE, 3 * count):
            covariance = np.exp(-0.5 * sum(((axis[:, None] - axis) / length) ** 2 for axis in x.T))
            values, vectors = (a[..., -count:] for a in np.linalg.eigh(roots * covariance * roots.T))
            times: Callable[[np.ndarray], np.ndarray] = covariance.__matmul__
        else:
            times = _gaussian_product(x, length)
            operator = LinearOperator(
                (len(x),) * 2, lambda v: roots * times(roots * v.reshape(-1, 1)), dtype=float
            )
            values, vectors = eigsh(operator, count, v0=np.random.default_rng(0).normal(size=len(x)))
        # Nyström's formula also gives the values at points that weigh little or nothing.
        shapes = (times(roots * vectors) / np.sqrt(values.clip(min=_NOISE * values.max()))).T[::-1]
        tilt = np.exp(((x - x.min(axis=0)) / np.ptp(x, axis=0)) @ [3.1, 2.3, 1.7][: x.shape[1]])
        return cls(np.where(shapes @ (weights * tilt) < 0, -1.0, 1.0)[:, None] * shapes)

    @property
    def count(self) -> int:
        """Of its coefficients."""
        return 0 if self.is_fixed else len(self.shapes)

    def __repr__(self) -> str:
        where = "formulas" if isinstance(self.shapes, tuple) else f"on {self.shapes.shape[-1]} {self.on}"
        return f"Field({'a fixed map' if self.is_fixed else f'{self.count} shapes'}, {where})"

    def degree(self, otherwise: int) -> int:
        """Within a cell, as the order of a quadrature takes it."""
        return otherwise if isinstance(self.shapes, tuple) else int(self.on == "points")

    def on_mesh(self, mesh: skfem.Mesh, label: str) -> Shapes:
        """What evaluates the shapes, once they are seen to fit `mesh`."""
        if isinstance(self.shapes, tuple):
            return functools.partial(_of_formulas, self._formulas(mesh.p.shape[0], label))
        sizes, size = {"points": mesh.p.shape[1], "cells": mesh.nelements}, self.shapes.shape[-1]
        if size != sizes[self.on]:
            hints = [f"Give on={on!r}." for on, fitting in sizes.items() if size == fitting]
            hints += ["Transpose them."] * (len(self.shapes) == sizes[self.on])
            raise ValueError(
                f"{label} has shapes of shape {self.shapes.shape}, but the mesh has {sizes[self.on]} {self.on}. "
                + [*hints, f"Give (count, {sizes[self.on]}), in the mesh's order."][0]
            )
        rows = np.ascontiguousarray(np.atleast_2d(self.shapes).T)
        return functools.partial(_of_cells if self.on == "cells" else _of_points, rows)

    def at_nodes(self, nodes: Tensor, label: str) -> Tensor:
        """`(nodes, shapes)`, for a model that is given by matrices."""
        if isinstance(self.shapes, tuple):
            return self._formulas(nodes.shape[1], label)(nodes, 0.0, {}).T
        if self.on == "cells" or self.shapes.shape[-1] != len(nodes):
            raise ValueError(
                f"{label} has shapes of shape {self.shapes.shape} on {self.on}, but matrices have no cells, and these "
                f"have {len(nodes)} nodes. Give (count, {len(nodes)}) on points."
            )
        return nodes.new_tensor(np.atleast_2d(self.shapes).T)

    def _formulas(self, dim: int, label: str) -> Formulas:
        exprs = [
            parse(shape, list("xyz"[:dim]), f"{label}: shapes[{k}]") for k, shape in enumerate(self.shapes)
        ]
        return Formulas(exprs, (), dim)


def in_columns(parameters: Mapping[str, object] | None) -> dict[str, Field]:
    """The fields among them by their labels, in the order of a point's columns: the fixed maps come first."""
    fields = [(name, value) for name, value in (parameters or {}).items() if isinstance(value, Field)]
    return {
        f"parameters[{name!r}]": field
        for name, field in sorted(fields, key=lambda item: not item[1].is_fixed)
    }


def _of_points(
    rows: np.ndarray, grid: Grid, cells: np.ndarray, local: np.ndarray, x: np.ndarray
) -> np.ndarray:
    return shape_functions(grid.shape_reference, local) @ rows[grid.shape_cells[cells]]


def _of_cells(
    rows: np.ndarray, grid: Grid, cells: np.ndarray, local: np.ndarray, x: np.ndarray
) -> np.ndarray:
    return np.broadcast_to(rows[cells, None], (*x.shape[:2], rows.shape[1]))


def _of_formulas(
    formulas: Formulas, grid: Grid, cells: np.ndarray, local: np.ndarray, x: np.ndarray
) -> np.ndarray:
    values = formulas(torch.from_numpy(x.reshape(-1, x.shape[2])), 0.0, {}).numpy()
    return values.T.reshape(*x.shape[:2], len(values))


def _gaussian_product(x: np.ndarray, length: float) -> Callable[[np.ndarray], np.ndarray]:
    """Multiplies `(points, k)` by the covariance, through a regular grid on which that is a convolution."""
    places = (x - x.min(axis=0)) * (_STEPS / length)
    sizes = [int(extent) + 4 for extent in places.max(axis=0)]
    if math.prod(sizes) > _MOST_GRID:
        raise ValueError(
            f"length={length:g} is too short beside the mesh, which spans {np.ptp(x, axis=0).tolist()}: thousands "
            "of shapes would hold little of such a field. Check its unit, or give your own shapes."
        )
    columns, weights = np.zeros((len(x), 1), np.int64), np.ones((len(x), 1))
    for place, size in zip(places.T, sizes, strict=True):
        cubic = shape_functions(np.arange(4.0)[:, None] / 3, (place[:, None] % 1 + 1) / 3)
        around = place.astype(np.int64)[:, None, None] + np.arange(4)
        columns = (size * columns[..., None] + around).reshape(len(x), -1)
        weights = (weights[..., None] * cubic[:, None]).reshape(len(x), -1)
    starts = np.arange(0, columns.size + 1, columns.shape[1])
    interpolation = sp.csr_matrix((weights.ravel(), columns.ravel(), starts), (len(x), math.prod(sizes)))
    kernel = np.exp(-0.5 * (np.arange(-8 * _STEPS, 8 * _STEPS + 1) / _STEPS) ** 2)

    def times(vector: np.ndarray) -> np.ndarray:
        values = (interpolation.T @ vector).reshape(sizes)
        for axis in range(len(sizes)):
            values = correlate1d(values, kernel, axis, mode="constant")
        return interpolation @ values.ravel()

    return lambda vectors: np.stack([times(vector) for vector in vectors.T], axis=1)
