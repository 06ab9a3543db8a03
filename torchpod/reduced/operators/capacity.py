"""The mass matrix of a model whose capacity varies in space or with the parameters.

The operators hold the inverse of the plain mass matrix. What is left of the left-hand side is dz/dt @ C, and C has
the rows C_l of the lift and C_m of the modes.
"""

from collections.abc import Collection
from typing import NamedTuple

import torch
from torch import Tensor


class Mass(NamedTuple):
    """Each is one matrix, or has the batch's axes first."""

    inverse: Tensor | None  # W = C_m^-1, by which the right-hand side is multiplied. None stands for 1
    lift_shift: Tensor  # S = C_l W


def own_mass(theta: Tensor, capacity: Tensor) -> Mass:
    """For the coefficients `(*batch, terms)` of `capacity`, which is `(terms, entries, modes)`."""
    matrix, lifts = (
        torch.tensordot(theta.double(), capacity.double(), 1),
        capacity.shape[1] - capacity.shape[2],
    )
    inverse = torch.linalg.inv_ex(matrix[..., lifts:, :])[0]
    return Mass(inverse.to(capacity.dtype), (matrix[..., :lifts, :] @ inverse).to(capacity.dtype))


def check_steady_capacity(reads: Collection[str], signals: Collection[str]) -> None:
    for name in signals:
        if name in reads:
            raise ValueError(
                f"mu[{name!r}] is a signal, but it stands in a capacity. A capacity cannot change in time: "
                "give a number."
            )


def times_matrix(rows: Tensor, matrix: Tensor) -> Tensor:
    """`rows @ matrix`, where each member may have its own matrix."""
    return rows @ matrix if matrix.ndim == 2 else (rows.unsqueeze(-2) @ matrix).squeeze(-2)
