"""The points of the discrete empirical interpolation method."""

import torch
from torch import Tensor

from ..arguments import TensorLike, as_tensor, check_finite


def deim_points(modes: TensorLike) -> Tensor:
    """The paper's Algorithm 1 for `modes` of `(r, n)`: each index is where the earlier ones interpolate worst."""
    modes = as_tensor(modes, "modes", None).detach()
    if modes.ndim != 2 or len(modes) > modes.shape[1]:
        raise ValueError(f"modes has shape {tuple(modes.shape)}. Give (r, n) with r <= n, one mode a row.")
    check_finite(modes, "modes")
    points = torch.zeros(len(modes), dtype=torch.int64, device=modes.device)
    for k, mode in enumerate(modes):
        earlier, chosen = modes[:k], points[:k]
        residual = (mode - torch.linalg.solve(earlier[:, chosen].T, mode[chosen]) @ earlier).abs()
        largest, points[k] = residual.max(dim=0)
        if not bool(largest > 1e-13 * mode.abs().max()):
            raise ValueError(
                f"modes[{k}] is a combination of the earlier modes. Give independent ones, as pod does."
            )
    return points
