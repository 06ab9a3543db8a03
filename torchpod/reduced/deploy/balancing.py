"""Balanced truncation by the square-root method.

The Gramians' factors are computed directly. Those of the Gramians themselves would lose every Hankel singular value
below 1e-8 of the greatest, and a thermal model has few above it.
"""

import numpy as np
import scipy.linalg as la

from ...kernels.pointers import Floats

_MARGINAL = 1e-12  # of the norm of A. A slower decay is too near to rounding to be told from none.
_NOISE = 1e-15  # of the products that give the Hankel singular values. Smaller ones belong to no state.


def balanced_truncation(
    a: Floats, b: Floats, c: Floats, order: int
) -> tuple[Floats, Floats, Floats, Floats, float]:
    """The smaller A, B and C, the matrix that takes a state to the smaller one, and the bound."""
    scales = _scales(a, b, c)
    a, b, c = a * scales / scales[:, None], b / scales[:, None], c * scales
    limit = -_MARGINAL * la.norm(a, 1)
    schur, right, kept = la.schur(a, sort=lambda real, imaginary: real >= limit)
    if kept > order:
        raise ValueError(
            f"order={order}, but {kept} modes do not decay, and no bound holds without them. Use order={kept} or more."
        )
    lasting, decaying, left = slice(kept), slice(kept, None), right.T.copy()
    if kept == len(a):
        return schur, left @ b, c @ right, left / scales, 0.0
    if kept:  # parts the two
        coupling = la.solve_sylvester(
            schur[lasting, lasting], -schur[decaying, decaying], -schur[lasting, decaying]
        )
        left[lasting] -= coupling @ left[decaying]
        right[:, decaying] += right[:, lasting] @ coupling
    b, c, stable = left @ b, c @ right, schur[decaying, decaying]
    reached = _gramian_factor(stable, b[decaying])
    seen = _gramian_factor(stable.T[::-1, ::-1], c[:, decaying].T[::-1])[::-1]
    u, values, vt = la.svd(seen.T @ reached, lapack_driver="gesvd")
    count = min(order - kept, int((values > _NOISE * la.norm(abs(seen.T) @ abs(reached))).sum()))
    roots, same = np.sqrt(values[:count]), np.eye(kept)
    down, up = (seen @ u[:, :count] / roots).T, reached @ vt[:count].T / roots
    smaller = _diagonal(schur[lasting, lasting], down @ stable @ up)
    down, up = _diagonal(same, down), _diagonal(same, up)
    return smaller, down @ b, c @ up, down @ left / scales, 2 * float(values[count:].sum())


def _diagonal(first: Floats, second: Floats) -> Floats:
    corner = np.zeros((len(first), second.shape[1])), np.zeros((len(second), first.shape[1]))
    return np.block([[first, corner[0]], [corner[1], second]])


def _scales(a: Floats, b: Floats, c: Floats) -> Floats:
    """Powers of two for the states, which even out the rows and columns of A together with B and C."""
    fed, read = la.norm(b, axis=1), la.norm(c, axis=0)
    gain, rate = (fed * read).max(), abs(a.diagonal()).max()  # neither changes with the states' units
    weight = rate / np.sqrt(gain) if gain and rate else 1.0
    whole = np.block([[a, weight * fed[:, None]], [weight * read, 0.0]])
    return la.lapack.dgebal(whole, scale=1, permute=0)[3][:-1]


def _gramian_factor(schur: Floats, b: Floats) -> Floats:
    """A real square L for which P = L L^T solves A P + P A^T + B B^T = 0, by Hammarling's method."""
    triangle, turn = la.rsf2csf(schur, np.eye(len(schur)))
    rest, factor = turn.conj().T @ b, np.zeros_like(triangle)
    for k in reversed(range(len(schur))):
        pole, row, rest = triangle[k, k], rest[k], rest[:k]
        length, speed = la.norm(row), np.sqrt(-2 * pole.real)
        if length < np.finfo(float).tiny ** 0.5:
            continue
        factor[k, k], direction = length / speed, row * (speed / length)
        if k:
            shifted = triangle[:k, :k] + pole.conjugate() * np.eye(k)
            factor[:k, k] = -la.solve_triangular(
                shifted, rest @ direction.conj() + triangle[:k, k] * factor[k, k]
            )
            rest = rest - np.outer(factor[:k, k], direction)
    factor = turn @ factor
    return la.qr(np.hstack([factor.real, factor.imag]).T, mode="r")[0][: len(schur)].T
