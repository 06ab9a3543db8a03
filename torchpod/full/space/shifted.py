"""Solves with M + c K for many values of c, by sparse factors that are kept."""

from collections import Counter, OrderedDict
from collections.abc import Callable, Hashable, Sequence

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from ...files.sparse import to_torch
from .factors import LU, Factor, cholesky
from .quadrature import apply

_SMALL = 3000  # up to this many nodes, a factorisation costs less than iterating
_SOLVE, _FACTOR = 9, 500  # about what a solve with a factor and a factorisation cost, in iterations
_REFINEMENTS = 8  # of a solution from an old factor, after which a new one is cheaper


def is_symmetric(matrix: sp.csr_matrix, rounding: float = 1e-7) -> bool:
    return bool(abs((matrix - matrix.T).data).max(initial=0) <= rounding * abs(matrix.data).max(initial=0))


def restricted(matrix: sp.csr_matrix, free: np.ndarray) -> sp.csr_matrix:
    """`matrix` with zero rows and columns for the Dirichlet nodes."""
    kept = sp.csr_matrix(matrix, copy=True)
    kept.data *= free[kept.indices] & np.repeat(free, np.diff(kept.indptr))
    kept.eliminate_zeros()
    return kept


class ShiftedSolver:
    """For the species that share their matrices and their Dirichlet nodes, where it acts as the identity.

    While M + c K is symmetric and close to M, conjugate gradients are as cheap as a solve with a factor. A value of
    c gets a factor once they have cost that much more. When K changes with time, an old factor is a preconditioner.
    """

    def __init__(self, mass: sp.csr_matrix, free: np.ndarray, symmetric: bool, device: torch.device) -> None:
        self.free, self.symmetric, self.device = free, symmetric, device
        self.mass = restricted(mass, free) + sp.diags((~free).astype(float))
        self.factors: OrderedDict[float, tuple[sp.csr_matrix, Factor]] = OrderedDict()
        self.spent: Counter[float] = Counter()
        self.room = int(np.clip(3e6 / len(free), 2, 24))
        self.source = self.stiffness = self.mass
        self.operands: tuple[float, Tensor, Tensor] | None = None

    def __call__(self, stiffness: sp.csr_matrix, c: float, right: Tensor) -> Tensor:
        if stiffness is not self.source:
            self.source, self.stiffness, self.operands = stiffness, restricted(stiffness, self.free), None
        key = float(f"{c:.12e}")
        made_for, factor = self.factors.get(key, (None, None))
        if factor is not None:
            self.factors.move_to_end(key)
            if made_for is stiffness:
                return factor(right)
        if len(self.free) > _SMALL and self.spent[key] < _FACTOR:
            solution, count = self._iterate(c, right, factor)
            self.spent[key] += max(0, count * (1 if factor is None else _SOLVE) - _SOLVE)
            if solution is not None:
                return solution
        del self.spent[key]
        while len(self.factors) >= self.room:
            self.factors.popitem(last=False)
        matrix = self.mass + c * self.stiffness
        self.factors[key] = stiffness, cholesky(matrix, self.device) if self.symmetric else LU(matrix)
        return self.factors[key][1](right)

    def _iterate(self, c: float, right: Tensor, factor: Factor | None) -> tuple[Tensor | None, int]:
        if self.operands is None or self.operands[0] != c:
            combined = self.mass + c * self.stiffness
            self.operands = c, to_torch(combined, self.device), right.new_tensor(1 / combined.diagonal())
        _, matrix, jacobi = self.operands
        if self.symmetric:
            return conjugate_gradients(lambda rows: apply(matrix, rows), factor or jacobi.mul, right)
        return (None, 0) if factor is None else iterative_refinement(matrix, factor, right)


def iterative_refinement(matrix: Tensor, factor: Factor, right: Tensor) -> tuple[Tensor | None, int]:
    """To four digits, with the `factor` of a matrix nearby."""
    x = factor(right)
    for count in range(2, _REFINEMENTS):
        change = factor(right - apply(matrix, x))
        x += change
        if bool((_dots(change, change) <= 1e-8 * _dots(x, x)).all()):
            return x, count
    return None, _REFINEMENTS


def conjugate_gradients(
    operator: Callable[[Tensor], Tensor], precondition: Callable[[Tensor], Tensor], right: Tensor
) -> tuple[Tensor | None, int]:
    """Four digits for each row are plenty: the solution is a correction of the size of the tolerance."""
    x, residual = torch.zeros_like(right), right.clone()
    direction = precondition(residual)
    size = _dots(residual, direction)
    enough = 1e-8 * size
    for count in range(1, 80):
        image = operator(direction)
        length = size / _dots(direction, image).clamp_min(1e-300)
        x.addcmul_(length, direction)
        residual.addcmul_(length, image, value=-1)
        smoothed = precondition(residual)
        size, before = _dots(residual, smoothed), size
        if not bool((size > enough).any()):
            return x, count
        direction = smoothed.addcmul_(size / before.clamp_min(1e-300), direction)
    return None, 80


def _dots(a: Tensor, b: Tensor) -> Tensor:
    return torch.stack([p @ q for p, q in zip(a, b, strict=True)])[:, None]


def equal_groups(keys: Sequence[Hashable]) -> list[list[int]]:
    """The indices of equal keys."""
    groups: dict[Hashable, list[int]] = {}
    for index, key in enumerate(keys):
        groups.setdefault(key, []).append(index)
    return list(groups.values())
