"""Short snapshots of a term on a large mesh.

An exact rule has many points for each node: about a hundred for a cubic on quadratic tetrahedra. The term's POD
and its DEIM points need only a sample of them, and the Galerkin projection needs only the term's load vector. So a
snapshot is the values at the sample, followed by the exact loads. The loads weigh nothing in the POD, whose linear
combinations carry them along.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from sympy import Expr
from torch import Tensor

from ...full.space.quadrature import CellQuadrature

_LEAST, _PER_NODE = 2**18, 3  # the size of a sample
_SPARING = 2**13  # or one point in each cell, where many models are built
_GOLDEN = 0.6180339887498949


@dataclass(frozen=True, eq=False)
class Thinning:
    points: CellQuadrature
    kept: Tensor  # the sample, as indices of points
    weights: Tensor  # one for each entry of a snapshot
    shapes: Mapping[Expr, Tensor]  # what multiplies the term in each load, at all points

    def snapshots(self, values: Tensor) -> Tensor:
        """From `(rows, points)`."""
        loads = (
            self.points.integrate(values if e == 1 else values * shape) for e, shape in self.shapes.items()
        )
        return torch.cat([values[:, self.kept], *loads], dim=1)

    def loads(self, snapshots: Tensor, shape: Expr) -> Tensor:
        start = len(self.kept) + list(self.shapes).index(shape) * self.points.size
        return snapshots[:, start : start + self.points.size]


def thinning(points: CellQuadrature, shapes: Mapping[Expr, Tensor], sparing: bool = False) -> Thinning | None:
    """None unless it halves a snapshot."""
    cells, loads = len(points.cells), len(shapes) * points.size
    each = -(-(_SPARING if sparing else max(_LEAST, _PER_NODE * len(points.cells.unique()))) // cells)
    if 2 * (each * cells + loads) > len(points.x):
        return None
    kept, weights = sample(points.weights.view(cells, -1), each)
    return Thinning(points, kept, torch.cat([weights, weights.new_zeros(loads)]), shapes)


def sample(weights: Tensor, each: int) -> tuple[Tensor, Tensor]:
    """`each` draws in every cell, evenly along its summed weights, from an offset that differs between cells."""
    (cells, count), sums = weights.shape, weights.cumsum(dim=1)
    cell = torch.arange(cells, device=weights.device)[:, None]
    offsets = (cell.to(weights.dtype) * _GOLDEN).frac()
    shares = sums[:, -1] / each
    drawn = torch.searchsorted(sums, (offsets + torch.arange(each, device=weights.device)) * shares[:, None])
    kept, times = (cell * count + drawn.clamp_max(count - 1)).unique(return_counts=True)
    return kept, times * shares[kept // count]
