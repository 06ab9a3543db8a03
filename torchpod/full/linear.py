"""Solves with M + c K for many values of c, by sparse Cholesky factors that are kept."""

from collections import Counter, OrderedDict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from cholespy import CholeskySolverD, MatrixType
from torch import Tensor

from ..files.sparse import to_torch
from .quadrature import apply

_SMALL = 3000  # up to this many nodes, a factorisation costs less than iterating
_SOLVE, _FACTOR = 9, 500  # about what a solve with a factor and a factorisation cost, in iterations


class Cholesky:
    """Solves for each row of a `(k, nodes)` tensor, on the CPU or on CUDA."""

    def __init__(self, matrix: Any, device: torch.device) -> None:
        csr = sp.csr_matrix(matrix)
        csr.sum_duplicates()
        # cholespy knows the CPU and the first GPU.
        self.device = device if device.type == "cuda" and not device.index else torch.device("cpu")
        parts = csr.indptr.astype(np.int32), csr.indices.astype(np.int32), csr.data
        tensors = [torch.from_numpy(part).to(self.device) for part in parts]
        self.solver = CholeskySolverD(csr.shape[0], *tensors, MatrixType.CSR)

    def __call__(self, rows: Tensor) -> Tensor:
        if len(rows) > 128:  # cholespy's limit on CUDA
            return torch.cat([self(part) for part in rows.split(128)])
        columns = torch.stack(rows.unbind(), dim=1).to(self.device)
        solution = torch.empty_like(columns)
        self.solver.solve(columns, solution)
        return torch.stack(solution.unbind(1)).to(rows.device)


def restricted(matrix: Any, free: np.ndarray) -> Any:
    """`matrix` with zero rows and columns for the Dirichlet nodes."""
    keep = sp.diags(free.astype(float))
    return (keep @ matrix @ keep).tocsr()


class ShiftedSolver:
    """For the species that share their diffusion and their Dirichlet nodes, where it acts as the identity.

    While M + c K is close to M, conjugate gradients are as cheap as a solve with a factor. A value of c gets a
    factor once they have cost that much more. When K changes with time, an old factor is their preconditioner.
    """

    def __init__(self, mass: Any, free: np.ndarray, device: torch.device) -> None:
        self.free, self.device = free, device
        self.mass = restricted(mass, free) + sp.diags((~free).astype(float))
        self.factors: OrderedDict[float, tuple[Any, Cholesky]] = OrderedDict()
        self.spent: Counter[float] = Counter()
        self.room = int(np.clip(3e6 / len(free), 2, 24))
        self.source: Any = None
        self.stiffness: Any = None
        self.operands: Any = None

    def __call__(self, stiffness: Any, c: float, right: Tensor) -> Tensor:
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
        self.factors[key] = stiffness, Cholesky(self.mass + c * self.stiffness, self.device)
        return self.factors[key][1](right)

    def _iterate(self, c: float, right: Tensor, factor: Cholesky | None) -> tuple[Tensor | None, int]:
        if self.operands is None or self.operands[0] != c:
            combined = self.mass + c * self.stiffness
            self.operands = c, to_torch(combined, self.device), right.new_tensor(1 / combined.diagonal())
        _, matrix, jacobi = self.operands

        return conjugate_gradients(lambda rows: apply(matrix, rows), factor or jacobi.mul, right)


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


def equal_groups(keys: Sequence[Any]) -> list[list[int]]:
    """The indices of equal keys."""
    groups: dict[Any, list[int]] = {}
    for index, key in enumerate(keys):
        groups.setdefault(key, []).append(index)
    return list(groups.values())
