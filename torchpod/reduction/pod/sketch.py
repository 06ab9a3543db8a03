"""Fewer rows with the same POD, for many snapshots of low numerical rank.

The Gram matrix of N rows of n entries costs N² n. A random sketch finds the k combinations of the rows that
hold all but rounding noise, and forming those costs 2 k N n (Halko, Martinsson and Tropp, 2011). The sketch
knows no product and may miss something, so random combinations of what it left out are measured too.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .product import Product

_FEWEST_ROWS = 192  # with fewer, the Gram matrix costs little more than the passes over the rows
_MOST_ENTRIES = 2**26  # of the combinations: 512 MB
_SKETCH_TAIL = 1e-20  # of the sketch's greatest eigenvalue. A product of gradients weighs the tail far more.
_LOST = 4e-16  # of the greatest squared norm: no more than the rounding of the Gram matrix itself
_PROBES = 8  # they make a loss look 100 times too small once in ten million times


@dataclass(frozen=True, eq=False)
class Condensed:
    """`rows` are the first of `rotation.T @ snapshots`, with their `gram` matrix. The others' energy is `lost`."""

    rotation: Tensor
    rows: Tensor
    gram: Tensor
    lost: float


def condense(snapshots: Tensor, product: Product) -> Condensed | None:
    """Nothing, unless a third of the rows will do and that saves time. The result repeats from call to call."""
    count, size = snapshots.shape
    if count < _FEWEST_ROWS or size < 16 * count:
        return None
    generator = torch.Generator().manual_seed(0)

    def normal(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, dtype=snapshots.dtype, device="cpu").to(
            snapshots.device
        )

    width = count // 2
    sketch = snapshots.new_zeros(count, width)  # each column of the snapshots is added to one of these
    for columns, weights in zip(snapshots.split(width, dim=1), normal(size).split(width), strict=True):
        sketch[:, : len(weights)].addcmul_(columns, weights)
    rotation, values, _ = torch.linalg.svd(sketch)
    tails = values.square().flip(0).cumsum(0)
    keep = int((tails > _SKETCH_TAIL * values[0] ** 2).sum())
    if not 0 < keep <= min(count // 3, _MOST_ENTRIES // size):
        return None
    mixtures = torch.cat([rotation[:, :keep].T, normal(_PROBES, count - keep) @ rotation[:, keep:].T])
    rows, probes = (mixtures @ snapshots).split([keep, _PROBES])
    lost = float((product(probes) * probes).sum(dim=1).abs().mean())
    gram = product.gram(rows)
    return Condensed(rotation, rows, gram, lost) if lost <= _LOST * float(gram.diagonal().max()) else None
