"""Means over the named regions and boundaries of a mesh. They follow from the basis, so they are not state."""

import torch
from torch import Tensor

from ..errors import check_choice
from ..problems.grid import Grid


def place_means(basis: Tensor, grid: Grid | None) -> Tensor:
    """`(places, entries, species)`."""
    averages = grid.averages.values() if grid is not None and grid.averages else ()
    means = basis.new_zeros(len(averages), *basis.shape[:2])
    for k, (nodes, weights) in enumerate(averages):
        means[k] = basis.detach()[..., torch.from_numpy(nodes).to(basis.device)] @ basis.new_tensor(weights)
    return means


def place_index(over: str, grid: Grid | None) -> int:
    if grid is None:
        raise ValueError(f"over={over!r} needs a mesh, which a model from matrices lacks. Index its states.")
    if grid.averages is None:
        raise ValueError(
            f"over={over!r}: this model was saved without its regions and boundaries. Reduce it anew."
        )
    names = list(grid.averages)
    check_choice("over", over, names)
    return names.index(over)
