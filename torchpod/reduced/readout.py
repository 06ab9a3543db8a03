"""Values at fixed points and means over named places, at no mesh cost. They follow from the basis."""

import torch
from torch import Tensor, nn

from ..arguments import TensorLike, as_tensor, check_finite
from ..errors import check_choice
from ..precision import full_precision
from ..problems.grid import Grid
from .lift import Coefficients, Lift
from .parameters import Mu


class Probe(nn.Module):
    """Values at fixed points: `(c, mu=None, t=None)` gives `(..., species, points)`."""

    readings: Tensor

    def __init__(self, lift: Lift, readings: Tensor) -> None:
        super().__init__()
        self.lift = lift
        self.register_buffer("readings", readings)

    def forward(self, c: Coefficients, mu: Mu = None, t: TensorLike | None = None) -> Tensor:
        with full_precision(self.readings.device):
            return torch.tensordot(self.lift(c, mu, t), self.readings, 1)


def readings_at(points: TensorLike, basis: Tensor, grid: Grid | None, dim: int) -> Tensor:
    """`(entries, species, points)`: the values of the basis."""
    x = as_tensor(points, "points", "cpu")
    if x.requires_grad and torch.is_grad_enabled():
        raise ValueError(
            "points requires a gradient, but a probe is differentiable in c, mu and t only. Give points.detach()."
        )
    if grid is None:
        raise ValueError("A model made from matrices has no cells to probe. Index what reconstruct() gives.")
    x = x.reshape(-1, dim) if x.ndim < 2 and (dim == 1 or x.numel() == dim) else x
    if x.ndim != 2 or x.shape[1] != dim or len(x) == 0:
        raise ValueError(f"points has shape {tuple(x.shape)}. Give coordinates of shape (points, {dim}).")
    check_finite(x, "points")
    nodes, weights = (torch.from_numpy(a).to(basis.device) for a in grid.interpolation(x.numpy(force=True)))
    return (basis[..., nodes] * weights).sum(dim=-1).to(basis.dtype)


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
