"""Sample points: those of discrete empirical interpolation, and an empirical quadrature with positive weights."""

import math

import numpy as np
import torch
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import nnls
from torch import Tensor

from ...arguments import TensorLike, as_tensor, check_finite

_GRAM_ERROR = 0.05  # to which the stiffness matrix is held, so that modes which no run excites are damped too
_CHECKED_GRAM_ERROR = (
    0.3  # the same in a training, whose residuals would show a mode that is damped too little
)
_NULL = 1e-14  # of the greatest eigenvalue of a scaled stiffness matrix: below it lie constants and rounding
_FINEST = 1e-9  # the least tolerance: snapshots resolve no more
# Candidates for each that joins. They are drawn at random, since the best of all are neighbours.
_LOOKED_AT = 24
_ROUNDS = 80
_BY_GRAM = 3e-6  # the least tolerance for which the normal equations serve
_DROPS = 64
_RIDGE = 1e-13  # added to the Gram matrix of the points, whose diagonal is at most 1
_BLOCK = 8  # modes whose DEIM points are found together
_STALL = 8  # rounds in which the residual must fall by a tenth


def diffusion_quadrature(
    fluxes: Tensor,
    loads: Tensor,
    slopes: Tensor,
    stiffness: Tensor,
    tolerance: float,
    rest: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Indices of points, and their weights, that integrate each flux against the gradient of each mode.

    The gradients are made orthonormal, so the residual is the relative error in the dual of the energy norm.

    Args:
        fluxes: `(k, dim, points)`, each scaled by how much it counts, with the squared norm 1 in all.
        loads: `(k, modes)`, their exact integrals against the `slopes`.
        slopes: `(modes, dim, points)`.
        stiffness: `(modes, modes)`, the exact integrals of the `slopes` against each other.
        rest: The same for the rest of the body, in units of this diffusion's coefficient. A training gives it: the
            norm is then that of the whole, in which a mode that lives elsewhere needs no points here.
    """
    whole = stiffness if rest is None else stiffness + rest
    units = whole.diagonal().rsqrt()
    values, vectors = torch.linalg.eigh(whole * units * units[:, None])
    solid = values > _NULL * values[-1]
    change = units[:, None] * vectors[:, solid] * values[solid].rsqrt()
    tests, tolerance = torch.tensordot(change.T, slopes, 1), max(tolerance, _FINEST)
    if rest is None:
        share, own = tolerance / _GRAM_ERROR, torch.eye(len(tests), dtype=tests.dtype, device=tests.device)
    else:
        share, own = tolerance / _CHECKED_GRAM_ERROR, change.T @ stiffness @ change
    integrals = torch.cat([loads @ change, share * own])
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
    random, count, gram = np.random.default_rng(0), left.shape[2], np.zeros((0, 0))
    sizes = np.linalg.norm(left, axis=(0, 1)) * np.linalg.norm(right, axis=(0, 1)) + 1e-300
    # Single precision serves to rank the candidates.
    rough = [
        (side / np.linalg.norm(side, axis=(0, 1)).clip(min=1e-300)).astype(np.float32)
        for side in (left, right)
    ]
    chosen, scaled, residual, history = np.zeros(0, np.int64), np.zeros(0), integrals, [math.inf] * _STALL
    for _ in range(_ROUNDS):
        joining = max(4, len(right) // 2, len(chosen) // 5)
        drawn = np.setdiff1d(random.choice(count, min(count, _LOOKED_AT * joining), replace=False), chosen)
        gains = _gains(
            (residual / abs(residual).max(initial=1e-300)).astype(np.float32),
            *(side.take(drawn, 2) for side in rough),
        )
        chosen = np.append(chosen, drawn[np.argsort(-gains)[:joining]])
        ours, theirs = left.take(chosen, 2) / sizes[chosen], right.take(chosen, 2)
        new = _gram(ours, theirs, len(scaled))
        gram = np.hstack([np.vstack([gram, new[:, : len(scaled)]]), new.T])
        if tolerance > _BY_GRAM:  # far cheaper than to form the points' parts, but with half the digits
            scaled = _descend(gram, _gains(residual, ours, theirs), np.pad(scaled, (0, len(new))))
        else:
            parts = (ours.transpose(2, 0, 1) @ theirs.transpose(2, 1, 0)).reshape(len(chosen), -1)
            both = np.asarray(np.linalg.qr(np.vstack([parts, integrals.ravel()]).T, mode="r"))
            scaled = nnls(both[:, :-1], both[:, -1], maxiter=50 * len(chosen))[0]
        residual = integrals - np.tensordot(ours * scaled, theirs, ((1, 2), (1, 2)))
        kept = scaled > 0
        chosen, scaled, gram = chosen[kept], scaled[kept], gram[kept][:, kept]
        history.append(float(np.linalg.norm(residual)))
        if history[-1] <= tolerance or history[-1] > 0.9 * history[-1 - _STALL]:
            break
    order = np.argsort(chosen)
    return chosen[order], (scaled / sizes[chosen])[order]


def _descend(gram: np.ndarray, gains: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Lawson and Hanson's inner loop: towards the least squares solution, dropping each weight that reaches zero.

    A drop updates the solution by a column of the inverse, which is made anew only after `_DROPS` of them.
    """
    weights, right, free = weights.copy(), gains + gram @ weights, np.arange(len(gram))
    while len(free):
        factor = cho_factor(gram[free][:, free] + _RIDGE * np.eye(len(free)), check_finite=False)
        goal, now = cho_solve(factor, right[free], check_finite=False), weights[free]
        if goal.min() > 0:
            weights[free] = goal
            break
        kept, columns = np.ones(len(free), bool), np.zeros((0, len(free)))
        while len(columns) < _DROPS and len(falling := np.flatnonzero(kept & (goal <= 0))):
            shares = now[falling] / (now - goal)[falling].clip(min=1e-300)
            k = falling[np.lexsort((goal[falling], shares))[0]]
            now, kept[k] = now + shares.min() * (goal - now), False
            column = cho_solve(factor, np.eye(1, len(free), k)[0], check_finite=False)
            whole, column = column[k], column - columns[:, k] @ columns
            if column[k] < 1e-6 * whole:  # too few digits are left
                break
            goal = goal - column * goal[k] / column[k]
            columns = np.vstack([columns, column / math.sqrt(column[k])])
        weights[free], free = now.clip(min=0) * kept, free[kept]
    return weights


def _gains(residual: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The product of the `residual` with each point's part of the integrals."""
    return np.einsum("idq,idq->q", np.tensordot(residual.T, left, 1), right)


def _gram(left: np.ndarray, right: np.ndarray, first: int) -> np.ndarray:
    """The products of the parts of the points from the `first` on with those of all. No part is formed."""
    a, b = (np.tensordot(side[..., first:], side, (0, 0)) for side in (left, right))
    return np.einsum("dpeq,dpeq->pq", a, b)


def deim_points(modes: TensorLike) -> Tensor:
    """The paper's Algorithm 1 for `modes` of `(r, n)`: each index is where the earlier ones interpolate worst."""
    modes = as_tensor(modes, "modes", None).detach()
    if modes.ndim != 2 or len(modes) > modes.shape[1]:
        raise ValueError(f"modes has shape {tuple(modes.shape)}. Give (r, n) with r <= n, one mode a row.")
    check_finite(modes, "modes")
    points = torch.zeros(len(modes), dtype=torch.int64, device=modes.device)
    for first in range(0, len(modes), _BLOCK):  # so that most of the work is in products of matrices
        block, earlier, chosen = modes[first : first + _BLOCK], modes[:first], points[:first]
        rest = block - torch.linalg.solve(earlier[:, chosen].T, block[:, chosen].T).T @ earlier
        for k, residual in enumerate(rest):
            largest, point = residual.abs().max(dim=0)
            if not bool(largest > 1e-13 * block[k].abs().max()):
                raise ValueError(
                    f"modes[{first + k}] is a combination of the earlier modes. Give independent ones, as pod does."
                )
            points[first + k] = index = int(point)
            rest[k + 1 :].addr_(rest[k + 1 :, index] / residual[index], residual, alpha=-1)
    return points
