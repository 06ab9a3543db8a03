"""Sample points: those of discrete empirical interpolation, and an empirical quadrature with positive weights."""

import math

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from ...arguments import TensorLike, as_tensor, check_finite

_GRAM_ERROR = 0.05  # to which the stiffness matrix is held, so that modes which no run excites are damped too
_NULL = 1e-14  # of the greatest eigenvalue of a scaled stiffness matrix: below it lie constants and rounding
_FINEST = 1e-9  # the least tolerance: snapshots resolve no more
# Candidates for each that joins. They are drawn at random, since the best of all are neighbours.
_LOOKED_AT = 24
_ROUNDS = 80
_STALL = 8  # rounds in which the residual must fall by a tenth


def diffusion_quadrature(
    fluxes: Tensor, loads: Tensor, slopes: Tensor, stiffness: Tensor, tolerance: float
) -> tuple[Tensor, Tensor]:
    """Indices of points, and their weights, that integrate each flux against the gradient of each mode.

    The gradients are made orthonormal, so the residual is the relative error in the dual of the energy norm.

    Args:
        fluxes: `(k, dim, points)`, each scaled by how much it counts, with the squared norm 1 in all.
        loads: `(k, modes)`, their exact integrals against the `slopes`.
        slopes: `(modes, dim, points)`.
        stiffness: `(modes, modes)`, the exact integrals of the `slopes` against each other.
    """
    units = stiffness.diagonal().rsqrt()
    values, vectors = torch.linalg.eigh(stiffness * units * units[:, None])
    solid = values > _NULL * values[-1]
    change = units[:, None] * vectors[:, solid] * values[solid].rsqrt()
    tests, tolerance = torch.tensordot(change.T, slopes, 1), max(tolerance, _FINEST)
    share = tolerance / _GRAM_ERROR
    identity = torch.eye(len(tests), dtype=tests.dtype, device=tests.device)
    integrals = torch.cat([loads @ change, share * identity])
    arrays = (a.numpy(force=True) for a in (torch.cat([fluxes, share * tests]), tests, integrals))
    points, weights = (
        torch.from_numpy(a).to(tests.device) for a in sparse_weights(*arrays, tolerance=tolerance)
    )
    return points, weights


def sparse_weights(
    left: np.ndarray, right: np.ndarray, integrals: np.ndarray, *, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Points q and positive weights w with sum_q w left[k, :, q] . right[i, :, q] close to `integrals[k, i]`.

    It is non-negative least squares on a set of points that grows by those closest to the residual.
    """
    random, count, target = np.random.default_rng(0), left.shape[2], integrals.ravel()
    sizes = np.linalg.norm(left, axis=(0, 1)) * np.linalg.norm(right, axis=(0, 1)) + 1e-300
    chosen, weights, residual, history = np.zeros(0, np.int64), np.zeros(0), integrals, [math.inf] * _STALL
    for _ in range(_ROUNDS):
        joining = max(4, len(right) // 2, len(chosen) // 5)
        drawn = np.setdiff1d(random.choice(count, min(count, _LOOKED_AT * joining), replace=False), chosen)
        gains = (np.tensordot(residual, right[..., drawn], 1) * left[..., drawn]).sum(axis=(0, 1)) / sizes[
            drawn
        ]
        chosen = np.append(chosen, drawn[np.argsort(-gains)[:joining]])
        columns = left[..., chosen].transpose(2, 0, 1) @ right[..., chosen].transpose(2, 1, 0)
        columns = columns.reshape(len(chosen), -1).T / sizes[chosen]
        triangle = np.asarray(np.linalg.qr(np.column_stack([columns, target]), mode="r"))
        scaled = nnls(triangle[:, :-1], triangle[:, -1], maxiter=50 * len(chosen))[0]
        residual = (target - columns @ scaled).reshape(integrals.shape)
        chosen, weights = chosen[scaled > 0], (scaled / sizes[chosen])[scaled > 0]
        history.append(float(np.linalg.norm(residual)))
        if history[-1] <= tolerance or history[-1] > 0.9 * history[-1 - _STALL]:
            break
    order = np.argsort(chosen)
    return chosen[order], weights[order]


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
