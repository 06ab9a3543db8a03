"""The compiled load vector: the twin of `quadrature.integrate(formulas(quadrature.evaluate(u)))`."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, Protocol

import numpy as np
import torch
from numba import types
from torch import Tensor

from ..threads import in_threads
from .caching import entry
from .loops import Program, compile_loops
from .pointers import Floats, Integers, aligned, call, doubles, integers, shift
from .products import multiply

TILE = 32  # cells that are worked on together, one in each vector lane
_SAME = 1e-13  # values of shape functions that differ by rounding
_POINTS_A_THREAD = 400_000  # at least, or starting it costs more than it saves


class CellQuadrature(Protocol):
    """What the kernel needs of `full.space.quadrature.CellQuadrature`."""

    @property
    def cells(self) -> Tensor: ...
    @property
    def table(self) -> Tensor: ...
    @property
    def x(self) -> Tensor: ...
    @property
    def weights(self) -> Tensor: ...


class Field(Protocol):
    """What it needs of `formulas.program.Field`."""

    @property
    def program(self) -> Program: ...
    @property
    def parameters(self) -> Sequence[str]: ...


class CompiledLoad:
    def __init__(self, quadrature: CellQuadrature, formulas: Field) -> None:
        count, (points, local) = len(quadrature.cells), quadrature.table.shape[-2:]
        dim, species = quadrature.x.shape[1], len(formulas.program.outputs)
        tables, groups = _by_table(quadrature.table.numpy())

        def tiled(values: Tensor, mode: Literal["edge", "constant"]) -> np.ndarray:
            """`(tiles, ..., TILE)`. A group's last tile is filled with copies of a cell that weigh nothing."""
            parts = [values.numpy()[group] for group in groups]
            parts = [
                np.pad(part, [(0, -len(part) % TILE)] + [(0, 0)] * (part.ndim - 1), mode) for part in parts
            ]
            array = parts[0] if len(parts) == 1 else np.concatenate(parts)
            return np.ascontiguousarray(np.moveaxis(array.reshape(-1, TILE, *array.shape[1:]), 1, -1))

        self.names = formulas.parameters
        self.kernel = entry(_load, _SIGNATURE)
        self.operands: tuple[Any, ...] = (
            compile_loops([[(formulas.program, species)]], len(self.names), dim),
            tiled(quadrature.cells, "edge"),
            tiled(quadrature.x.view(count, points, dim).transpose(1, 2), "edge"),
            tiled(quadrature.weights.view(count, points), "constant"),
            np.repeat(
                np.arange(len(groups), dtype=np.int64),
                [-(-len(quadrature.cells.numpy()[group]) // TILE) for group in groups],
            ),
            tables.copy(),
            tables.transpose(0, 2, 1).copy(),
        )
        self.points, self.room = np.array([points * TILE]), (2 * species * points + local) * TILE

    def __call__(self, t: float, mu: Mapping[str, float], u: Tensor, out: Tensor | None = None) -> Tensor:
        """The load is added to `out`."""
        load = np.zeros(u.shape) if out is None else out.numpy()
        given = self.points, t, np.array([mu[n] for n in self.names], float), u.contiguous().numpy()
        formulas, cells, x, weights, kinds, *tables = self.operands
        count = min(torch.get_num_threads(), weights.size // max(_POINTS_A_THREAD, 2 * u.numel()))
        if count <= 1:
            self.kernel(*self.operands, aligned(self.room), *given, load)
            return torch.from_numpy(load)

        def share(k: int) -> np.ndarray:
            tiles, own = slice(k * len(cells) // count, (k + 1) * len(cells) // count), np.zeros(u.shape)
            self.kernel(
                formulas,
                cells[tiles],
                x[tiles],
                weights[tiles],
                kinds[tiles],
                *tables,
                aligned(self.room),
                *given,
                own,
            )
            return own

        for own in in_threads(share, range(count)):
            load += own
        return torch.from_numpy(load)


def _by_table(table: Floats) -> tuple[Floats, Sequence[Integers | slice]]:
    """The distinct tables, and who has each. Cells share one, and facets have one for each side of a cell."""
    if table.ndim == 2:
        return table[None], [slice(None)]
    left, groups = np.arange(len(table)), list[Integers]()
    while len(left):
        same = (abs(table[left] - table[left[0]]) < _SAME).all(axis=(1, 2))
        left, groups = left[~same], [*groups, left[same]]
    return table[[group[0] for group in groups]], groups


_VECTOR, _MATRIX = types.float64[::1], types.float64[:, ::1]
_SIGNATURE = types.void(
    *(
        types.int64,
        types.int64[:, :, ::1],
        types.float64[:, :, :, ::1],
        types.float64[:, :, ::1],
        types.int64[::1],
        *[types.float64[:, :, ::1]] * 2,
    ),
    *(_VECTOR, types.int64[::1], types.float64, _VECTOR, _MATRIX, _MATRIX),
)


def _load(
    formulas: int,
    cells: Integers,
    x: Floats,
    weights: Floats,
    kinds: Integers,
    tables: Floats,
    transposed: Floats,
    work: Floats,
    counts: Integers,
    t: float,
    mu: Floats,
    u: Floats,
    load: Floats,
) -> None:
    points, nodes, species = tables.shape[1], tables.shape[2], len(u)
    size = points * TILE
    values = doubles(work.ctypes.data)
    results, local = shift(values, species * size), shift(values, 2 * species * size)
    for tile in range(len(cells)):
        forward = shift(doubles(tables.ctypes.data), kinds[tile] * points * nodes)
        backward = shift(doubles(transposed.ctypes.data), kinds[tile] * points * nodes)
        index = shift(integers(cells.ctypes.data), tile * nodes * TILE)
        weight = shift(doubles(weights.ctypes.data), tile * size)
        for s in range(species):
            nodal = shift(doubles(u.ctypes.data), s * u.shape[1])
            for i in range(nodes * TILE):
                local[i] = nodal[index[i]]
            for q in range(points):
                multiply(
                    shift(values, s * size + q * TILE), 1.0, shift(forward, q * nodes), local, nodes, TILE
                )
        where = shift(doubles(x.ctypes.data), tile * x.shape[1] * size)
        call(formulas, (0, t, doubles(mu.ctypes.data), where, integers(counts.ctypes.data), values, results))
        for s in range(species):
            weighted, total = shift(results, s * size), shift(doubles(load.ctypes.data), s * u.shape[1])
            for i in range(size):
                weighted[i] *= weight[i]
            for a in range(nodes):
                multiply(shift(local, a * TILE), 1.0, shift(backward, a * points), weighted, points, TILE)
            for i in range(nodes * TILE):
                total[index[i]] += local[i]
