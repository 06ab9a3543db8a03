"""Quadrature rules with positive weights, which DEIM at quadrature points needs for an inner product."""

import functools
import itertools

import numpy as np
from scipy.special import roots_jacobi
from skfem.quadrature import get_quadrature
from skfem.refdom import RefTet, RefTri

_DIMENSIONS = {"point": 0, "line": 1, "triangle": 2, "quad": 2, "tetra": 3, "hexahedron": 3}
# scikit-fem's other rules have negative weights, or are exact one degree lower than they say.
_TABULATED = {"triangle": (RefTri, (2, 4, 5, 6, 8, 9, 10, 12)), "tetra": (RefTet, (2,))}


@functools.cache
def rule(kind: str, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Points `(k, dim)` and weights on a reference cell, exact for polynomials of degree `order`."""
    domain, orders = _TABULATED.get(kind, (None, ()))
    for tabulated in orders:
        if tabulated >= order:
            points, weights = get_quadrature(domain, tabulated)
            return points.T, weights
    # A product of Gauss rules. On a simplex it is collapsed, and Jacobi weights absorb the distortion.
    dim, simplex = _DIMENSIONS[kind], kind in _TABULATED
    powers = [dim - 1 - axis if simplex else 0 for axis in range(dim)]
    lines = [roots_jacobi(order // 2 + 1, power, 0) for power in powers]
    points = np.array(list(itertools.product(*((x + 1) / 2 for x, _ in lines))))
    scaled = (w / 2 ** (power + 1) for (_, w), power in zip(lines, powers, strict=True))
    weights = np.array(list(itertools.product(*scaled))).prod(axis=1)
    if simplex:
        points[:, 1:] *= np.cumprod(1 - points[:, :-1], axis=1)
    return points, weights
