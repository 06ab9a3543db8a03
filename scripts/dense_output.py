"""Derives the dense outputs of `torchpod/kernels/integrators/pairs.py`, and prints their coefficients.

A Runge-Kutta formula with the weights b reaches t + theta h to order p if b @ Phi(tree) = theta**order / density
for every rooted tree of up to p nodes (Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations I,
section II.2). Each further stage, and then the polynomial, meets these conditions to some order. The freedom that
remains makes the errors up to order 9 least, in the sense of least squares.
"""

import functools
import math
from collections import Counter

import numpy as np
from scipy.linalg import null_space

from torchpod.kernels.integrators.pairs import DORMAND_PRINCE, TSITOURAS, Pair

# For each pair: the nodes of its further stages, the order that is exact, and the stages of low order, which have no
# weight in the step either. Of all two nodes on a grid of 0.05, these have the least errors.
DESIGNS = {DORMAND_PRINCE: ((0.4, 0.65), 6, slice(1, 5)), TSITOURAS: ((), 4, slice(0))}
HIGHEST = 9  # order
STEP = 0.1  # over the solution's own time scale, as at an rtol of 1e-8. It weighs one order against the next.

Tree = tuple["Tree", ...]  # the subtrees on its root


@functools.cache
def trees(nodes: int) -> list[Tree]:
    joined = {tuple(sorted((*b, a))) for k in range(1, nodes) for a in trees(k) for b in trees(nodes - k)}
    return sorted(joined) or [()]


def order(tree: Tree) -> int:
    return 1 + sum(map(order, tree))


def density(tree: Tree) -> int:
    return order(tree) * math.prod(map(density, tree))


def symmetry(tree: Tree) -> int:
    return math.prod(symmetry(part) ** count * math.factorial(count) for part, count in Counter(tree).items())


TREES = [tree for nodes in range(1, HIGHEST + 1) for tree in trees(nodes)]
ORDERS, DENSITIES, SYMMETRIES = (np.array([f(tree) for tree in TREES]) for f in (order, density, symmetry))


def elementary_weights(tableau: np.ndarray) -> np.ndarray:
    """Phi, of `(stages, trees)`."""
    found: dict[Tree, np.ndarray] = {}
    for tree in TREES:
        found[tree] = np.prod([np.ones(len(tableau)), *(tableau @ found[part] for part in tree)], axis=0)
    return np.stack(list(found.values()), axis=1)


def exact_weights(theta: np.ndarray) -> np.ndarray:
    """What b @ Phi should be, `(thetas, trees)`."""
    return theta[:, None] ** ORDERS / DENSITIES


def basis(theta: np.ndarray) -> np.ndarray:
    """theta, theta (1 - theta), theta² (1 - theta), ..., of `(thetas, 7)`."""
    return np.cumprod([1 - theta if k % 2 else theta for k in range(7)], axis=0).T


def best_weights(tableau: np.ndarray, wanted: np.ndarray, exact: int, unused: slice) -> np.ndarray:
    """Rows b for which b @ Phi is `wanted` up to the order `exact`, and as near as can be beyond."""
    used, low = np.delete(np.arange(len(tableau)), unused), exact >= ORDERS
    matrix, right = (elementary_weights(tableau)[used] / SYMMETRIES).T, (wanted / SYMMETRIES).T
    some, free = np.linalg.lstsq(matrix[low], right[low], rcond=1e-11)[0], null_space(matrix[low], 1e-11)
    sizes = STEP ** ORDERS[~low, None]
    best = (
        some + free @ np.linalg.lstsq(sizes * matrix[~low] @ free, sizes * (right - matrix @ some)[~low])[0]
    )
    best += np.linalg.lstsq(matrix[low], (right - matrix @ best)[low], rcond=1e-11)[0]  # undoes the rounding
    rows = np.zeros((len(wanted), len(tableau)))
    rows[:, used] = best.T
    return rows


def derive(pair: Pair) -> tuple[np.ndarray, np.ndarray]:
    """The whole tableau, and the rows that give the polynomial's terms from the slopes."""
    (nodes, exact, unused), end = DESIGNS[pair], pair.end
    tableau = pair.tableau[: end + 1, : end + 1]
    for node in nodes:
        row = best_weights(tableau, exact_weights(np.array([node])), exact, unused)
        tableau = np.pad(np.vstack([tableau, row]), ((0, 0), (0, 1)))
    unit, move = np.eye(len(tableau)), tableau[end]
    hermite = np.stack([move, unit[0] - move, 2 * move - unit[0] - unit[end]])
    theta = (1 + np.polynomial.chebyshev.chebpts1(12)) / 2
    lower, higher = np.split(basis(theta)[:, : len(pair.dense)], [len(hermite)], axis=1)
    missing = exact_weights(theta) - lower @ hermite @ elementary_weights(tableau)
    return tableau, np.vstack(
        [hermite, best_weights(tableau, np.linalg.lstsq(higher, missing)[0], exact, unused)]
    )


def error_constants(tableau: np.ndarray, dense: np.ndarray) -> dict[int, float]:
    """For each order, the norm of the error's coefficients, at the worst place in the step."""
    theta = np.linspace(0, 1, 101)
    errors = (
        basis(theta)[:, : len(dense)] @ dense @ elementary_weights(tableau) - exact_weights(theta)
    ) / SYMMETRIES
    return {p: float(np.linalg.norm(errors[:, p == ORDERS], axis=1).max()) for p in range(1, HIGHEST + 1)}


def main() -> None:
    for pair, (_, _, unused) in DESIGNS.items():
        tableau, dense = derive(pair)
        for row in (*tableau[pair.end + 1 :], *dense[3:]):
            print(*(f"{value:.17g}" for value in np.delete(row, unused)))
        print({p: f"{value:.1e}" for p, value in error_constants(tableau, dense).items()})


if __name__ == "__main__":
    main()
