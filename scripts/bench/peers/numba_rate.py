"""The rate under Numba, with its sizes known to the compiler."""

import functools
from collections.abc import Callable

import numba
import numpy as np

from ..by_hand import ByHand
from ..measure import seconds

Rate = Callable[[np.ndarray, np.ndarray, np.ndarray], None]  # (c, out, data)


def packed(equations: ByHand) -> tuple[np.ndarray, np.ndarray]:
    """The rate's data at beta = 0, and its derivative in beta: [A U], [b u], W, and room to work in."""
    gather, scatter, a0, b0, u0, a1, b1, u1 = equations.arrays
    room = np.zeros(len(b0) + len(u0) + len(scatter))
    return (
        np.concatenate([np.hstack([a0, gather]).ravel(), b0, u0, scatter.ravel(), room]),
        np.concatenate([np.hstack([a1, 0 * gather]).ravel(), b1, u1, 0 * scatter.ravel(), room]),
    )


@numba.njit(fastmath=True, inline="always")
def _by_loops(x: np.ndarray, matrix: np.ndarray, out: np.ndarray) -> None:
    rows, columns = matrix.shape
    for j in range(columns):
        out[j] = 0.0
    for i in range(0, rows - 1, 2):
        first, second = x[i], x[i + 1]
        for j in range(columns):
            out[j] += first * matrix[i, j] + second * matrix[i + 1, j]
    if rows % 2:
        for j in range(columns):
            out[j] += x[rows - 1] * matrix[rows - 1, j]


@numba.njit(inline="always")
def _by_blas(x: np.ndarray, matrix: np.ndarray, out: np.ndarray) -> None:
    np.dot(x, matrix, out)


def _rate(equations: ByHand, multiply: Rate) -> Rate:
    gather, scatter = equations.arrays[:2]
    (m, n), width = scatter.shape, sum(gather.shape)
    bias = n * width
    weights = bias + width
    room = weights + m * n
    tensor = equations.index is not None
    index = np.zeros((3, 1), np.uint32) if equations.index is None else equations.index.astype(np.uint32)

    @numba.njit(fastmath=True)
    def rate(c: np.ndarray, out: np.ndarray, data: np.ndarray) -> None:
        z, g = data[room : room + width], data[room + width : room + width + m]
        multiply(c, data[:bias].reshape(n, width), z)
        for j in range(width):
            z[j] += data[bias + j]
        u = z[n:]
        for j in range(m):
            g[j] = u[index[0, j]] * u[index[1, j]] * u[index[2, j]] if tensor else u[j] * u[j] * u[m + j]
        multiply(g, data[weights:room].reshape(m, n), out)
        for j in range(n):
            out[j] += z[j]

    return rate


@functools.cache
def compiled_rate(equations: ByHand) -> Rate:
    """With plain loops or with BLAS, whichever is faster at this size."""
    data, c = packed(equations)[0], np.ones(len(equations.arrays[0]))

    def cost(rate: Rate) -> float:
        @numba.njit
        def repeat(c: np.ndarray, out: np.ndarray, data: np.ndarray) -> None:
            for _ in range(200):
                rate(c, out, data)

        repeat(c, c.copy(), data)
        return seconds(functools.partial(repeat, c, c.copy(), data), 0.02)

    return min((_rate(equations, multiply) for multiply in (_by_loops, _by_blas)), key=cost)
