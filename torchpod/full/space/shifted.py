"""Solves with M + c K for many values of c, by sparse factors that are kept."""

from collections.abc import Hashable, Sequence

import numpy as np
import scipy.sparse as sp
from torch import Tensor

from ...solvers.sparse import Solvers


def is_symmetric(matrix: sp.csr_matrix, rounding: float = 1e-7) -> bool:
    return bool(abs((matrix - matrix.T).data).max(initial=0) <= rounding * abs(matrix.data).max(initial=0))


def restricted(matrix: sp.csr_matrix, free: np.ndarray) -> sp.csr_matrix:
    """`matrix` with zero rows and columns for the Dirichlet nodes."""
    kept = sp.csr_matrix(matrix, copy=True)
    kept.data *= free[kept.indices] & np.repeat(free, np.diff(kept.indptr))
    kept.eliminate_zeros()
    return kept


class ShiftedSolver:
    """For the species that share their matrices and their Dirichlet nodes, where it acts as the identity."""

    def __init__(self, mass: sp.csr_matrix, free: np.ndarray) -> None:
        self.free, self.mass = free, restricted(mass, free) + sp.diags((~free).astype(float))
        self.solvers = Solvers()
        self.source = self.stiffness = self.mass
        self.current: set[float] = set()  # the values of c whose solvers have this K

    def __call__(self, stiffness: sp.csr_matrix, c: float, right: Tensor) -> Tensor:
        """Four digits for each row are plenty: the solution is a correction of the size of the tolerance."""
        if stiffness is not self.source:
            self.source, self.stiffness, self.current = stiffness, restricted(stiffness, self.free), set()
        key = float(f"{c:.12e}")
        solve = self.solvers.get(key)
        if solve is None:
            solve = self.solvers.add(key, self.mass + c * self.stiffness, solves=5)
        elif key not in self.current:
            solve.update(self.mass + c * self.stiffness)
        self.current.add(key)
        return solve(right, rtol=1e-4)


def equal_groups(keys: Sequence[Hashable]) -> list[list[int]]:
    """The indices of equal keys."""
    groups: dict[Hashable, list[int]] = {}
    for index, key in enumerate(keys):
        groups.setdefault(key, []).append(index)
    return list(groups.values())
