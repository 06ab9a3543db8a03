"""Solves with M + c A for many values of c, by few factors."""

import math
from collections import defaultdict, deque
from collections.abc import Hashable, Sequence

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from ...files.sparse import to_torch
from ...solvers.sparse import SingularMatrixError, Solver, Solvers
from .quadrature import apply

_TINY = 2500  # entries of a matrix that is factored for every c
# And of one whose factors are so small that more would be slow to look through.
_SMALL, _SMALL_BYTES = 40_000, 2e8
_NEAR_MASS = 30.0  # c times the fastest rate, up to which Jacobi's iteration costs less than the subspace
_FACTOR_COST = 50  # in solves, on most meshes
_FEW_SOLVES = 4  # that a new c is expected to serve. Its solver chooses again if more come
# What the subspace adds to an iteration: this share of a solve, and as much as a solve for so many entries.
_SUBSPACE_SHARE, _OVERHEAD_ENTRIES = 0.5, 1.5e5
_FARTHEST = 30.0  # the condition number at which a preconditioner is of no more use
_DIAGONAL_TO_SPECTRUM = 3.0  # the fastest rate of finite elements, over the greatest ratio of the diagonals
# Relative errors: of a correction, of Newton's update in the subspace and without it, and of any other solve.
_ROUGH, _LOOSE, _UNREFINED, _ACCURATE = 0.1, 0.03, 3e-3, 1e-4
_ALLOWED_SHARE = 0.1
_GAIN_DOUBT = 1.2  # by which the error that a residual stands for may grow from one call to the next
_ITERATIONS = 15
_ROOM = 24  # vectors in the subspace, and a quarter more for each species
_RECENT = 6  # solutions that a full subspace keeps
_DEPENDENT = 1e-13  # what rounding leaves of a vector that lies in the subspace


def is_symmetric(matrix: sp.csr_matrix, rounding: float = 1e-7) -> bool:
    return bool(abs((matrix - matrix.T).data).max(initial=0) <= rounding * abs(matrix.data).max(initial=0))


def restricted(matrix: sp.csr_matrix, free: np.ndarray) -> sp.csr_matrix:
    """`matrix` with zero rows and columns for the Dirichlet nodes."""
    kept = sp.csr_matrix(matrix, copy=True)
    kept.data *= free[kept.indices] & np.repeat(free, np.diff(kept.indptr))
    kept.eliminate_zeros()
    return kept


def fastest_rate(masses: np.ndarray, diagonal: np.ndarray) -> float:
    """About the greatest eigenvalue of M^-1 A, from their diagonals."""
    return _DIAGONAL_TO_SPECTRUM * float(abs(diagonal / masses).max())


class Subspace:
    """Orthonormal vectors, and the matrices M and A projected on them. M is symmetric."""

    def __init__(self, mass: sp.csr_matrix, room: int, device: torch.device) -> None:
        self.mass, self.count = to_torch(mass, device, copy=False), 0
        self._store = torch.empty(room, mass.shape[0], dtype=torch.float64, device=device)
        self._projected = np.zeros((2, room, room))

    @property
    def vectors(self) -> Tensor:
        return self._store[: self.count]

    @property
    def room(self) -> int:
        """For further vectors."""
        return len(self._store) - self.count

    @property
    def projected(self) -> np.ndarray:
        """`(2, count, count)`: M and A."""
        return self._projected[:, : self.count, : self.count]

    def set_stiffness(self, stiffness: sp.csr_matrix) -> None:
        self.stiffness = self._transposed = to_torch(stiffness, self._store.device, copy=False)
        if not is_symmetric(stiffness, 1e-15):
            self._transposed = to_torch(stiffness.T, self._store.device)
        if self.count:
            self.projected[1] = (self.vectors @ apply(self.stiffness, self.vectors).T).numpy(force=True)

    def add(self, vector: Tensor) -> bool:
        """Whether it has a part outside the subspace."""
        k, vectors, size = self.count, self.vectors, float(vector.abs().max())
        if not 1e-290 < size < math.inf:
            return False
        vector = vector / size
        length = first = float(vector.norm())
        for _ in range(2 if k else 0):
            vector = torch.addmv(vector, vectors.T, vectors @ vector, alpha=-1)
            length, before = float(vector.norm()), length
            if length > 0.1 * before:  # little has cancelled
                break
        if length <= _DEPENDENT * first:
            return False
        self._store[k], self.count = vector.div_(length), k + 1
        images = [self.mass @ vector, self.stiffness @ vector]
        images += [] if self._transposed is self.stiffness else [self._transposed @ vector]
        products = (torch.stack(images) @ self.vectors.T).numpy(force=True)
        self.projected[:, :, k], self.projected[:, k] = products[:2], products[[0, -1]]
        return True

    def solve(self, c: float, right: Tensor) -> Tensor:
        """Galerkin's solution of (M + c A) x = `right`, for each row."""
        mass, stiffness = self.projected
        weights = np.linalg.solve(mass + c * stiffness, (right @ self.vectors.T).numpy(force=True).T)
        return right.new_tensor(np.ascontiguousarray(weights.T)) @ self.vectors


class ShiftedSolver:
    """Solves (M + c A) x = b as c and A change. It acts as the identity at Dirichlet nodes, where b must be zero.

    x is sought in the span of earlier corrections, and the solver of the nearest matrix turns the residual into a
    further one. In a smooth transient a call mostly needs one, or none. A value of c that keeps coming gets a solver
    of its own, once such iterations have cost as much as a factor.

    The matrices are for one species, which several may share, or for all species together.
    """

    def __init__(self, mass: sp.csr_matrix, free: np.ndarray) -> None:
        """`free` is `(species in the matrices, nodes)`."""
        self.free, self.mass = (
            free,
            sp.csr_matrix(restricted(mass, free.ravel()) + sp.diags(1.0 - free.ravel())),
        )
        self._source = self.stiffness = self.mass
        self._masses = self._diagonal = self.mass.diagonal()
        self._fastest = 0.0
        self._solvers = Solvers(_SMALL_BYTES if self.mass.nnz < _SMALL else None, species=len(free))
        self._made_with: dict[float, np.ndarray] = {}  # the diagonal of A, for each solver's c
        # In solves: what iterations have cost at each c, and what the distance of preconditioners has added.
        self._spent: defaultdict[float, float] = defaultdict(float)
        self._wasted = 0.0
        self._subspace: Subspace | None = None
        self._projected_for: np.ndarray | None = None
        self._recent: deque[Tensor] = deque(maxlen=_RECENT)
        self._gain, self._gain_at = math.inf, 1.0  # the latest errors over their scaled residuals, and that c

    def __call__(
        self, stiffness: sp.csr_matrix, c: float, right: Tensor, allowed: list[float] | None
    ) -> Tensor:
        """For `right` of `(species, nodes)`, to a small part of each species' `allowed` error, or to four digits.

        NaN if the matrix is singular.
        """
        if stiffness is not self._source:
            self._set_stiffness(stiffness)
        c, rows = float(f"{c:.12e}"), right.reshape(-1, self.free.size)
        own = self._solvers.get(c) if self._made_with.get(c) is self._diagonal else None
        near_mass = self.mass.nnz >= _SMALL and c * self._fastest <= _NEAR_MASS
        paid = self.mass.nnz < _TINY or near_mass or self._spent[c] >= _FACTOR_COST
        try:
            if own is None and paid:
                own = self._add(c, _FEW_SOLVES if near_mass else 2 * _FACTOR_COST)
            if own is not None and (own.method == "factor" or (paid and own.method != "multigrid")):
                return own(rows, rtol=_ACCURATE if allowed is None else _UNREFINED).view_as(right)
            if not bool(right.isfinite().all()):
                return right * math.nan
            x = self._iterate(*((own, 1.0) if own else self._nearest(c)), c, rows, allowed)
            if x is None:
                x = (own or self._add(c))(rows, rtol=_ACCURATE)
            self._recent.append(x)
            return x.view_as(right)
        except SingularMatrixError:
            return right * math.nan

    def _set_stiffness(self, source: sp.csr_matrix) -> None:
        self._source, stiffness = source, restricted(source, self.free.ravel())
        same = np.array_equal(stiffness.data, self.stiffness.data)
        if not (same and np.array_equal(stiffness.indices, self.stiffness.indices)):
            self.stiffness, self._diagonal = stiffness, stiffness.diagonal()
            self._fastest = fastest_rate(self._masses, self._diagonal)
            self._spent.clear()
            self._gain = math.inf

    def _add(self, c: float, solves: int = _FACTOR_COST) -> Solver:
        solver = self._solvers.add(c, self.mass + c * self.stiffness, solves=solves)
        self._made_with = {key: made for key, made in self._made_with.items() if key in self._solvers}
        self._made_with[c], self._wasted = self._diagonal, 0.0
        return solver

    def _nearest(self, c: float) -> tuple[Solver, float]:
        """The best preconditioner and about its condition number: a new one if those that are kept have not paid."""
        if keys := list(self._made_with):
            gaps = abs(np.log((1 + np.array(keys) * self._fastest) / (1 + c * self._fastest)))
            key, distance = keys[gaps.argmin()], math.exp(gaps.min())
            if self._made_with[key] is not self._diagonal:
                with np.errstate(all="ignore"):
                    ratios = (self._masses + key * self._diagonal) / (
                        self._masses + key * self._made_with[key]
                    )
                distance *= max(ratios.max(), 1) / min(ratios.min(), 1) if ratios.min() > 0 else math.inf
            solver = self._solvers.get(key)
            if solver and distance <= _FARTHEST and (not self._wasted or self._wasted < solver.cost):
                return solver, distance
        return self._add(c), 1.0

    def _iterate(
        self, near: Solver, distance: float, c: float, right: Tensor, allowed: list[float] | None
    ) -> Tensor | None:
        space, shape = self._space(right), (-1, self.free.shape[1])
        overhead = len(right) * (_SUBSPACE_SHARE + _OVERHEAD_ENTRIES / self.mass.nnz)
        # A step shows the less of the error that it leaves, the farther off its preconditioner is.
        safety = math.sqrt(max(1.0, distance / 4))
        share, floor = (_ACCURATE, 0.0) if allowed is None else (_LOOSE, _ALLOWED_SHARE * np.array(allowed))
        diagonal = torch.add(self._diagonals[0], self._diagonals[1], alpha=c)
        self._gain *= _GAIN_DOUBT * max(1.0, c / self._gain_at)
        self._gain_at = c

        def sizes(*vectors: Tensor) -> np.ndarray:
            return torch.stack([v.view(shape).abs().amax(dim=1) for v in vectors]).numpy(force=True)

        try:
            x = space.solve(c, right)
            for count in range(_ITERATIONS):
                self._spent[c] += overhead + (count > 0)
                residual = right - apply(space.mass, x) - c * apply(space.stiffness, x)
                size, defect = sizes(x, residual / diagonal)
                enough = np.maximum(share * size, floor)
                if count == 0 and (defect <= enough / (2 * self._gain)).all():
                    return x
                correction = near(residual, rtol=_ROUGH)
                if space.room < len(right) * len(self.free):
                    self._restart(space, x)
                self._extend(space, correction)
                x, before = space.solve(c, right), x
                size, step, corrected = sizes(x, x - before, correction)
                error = safety * np.maximum(step, corrected / distance)
                gain = float((error / np.maximum(defect, 1e-290)).max(initial=1.0))
                self._gain = max(gain, self._gain if count else 0.0)
                self._wasted += (count > 0) * (1 + overhead) * (1 - distance**-0.5)
                if (error <= np.maximum(share * size, floor)).all():
                    return x
        except np.linalg.LinAlgError:
            space.count = 0
        return None

    def _space(self, rows: Tensor) -> Subspace:
        if self._subspace is None:
            self._subspace = Subspace(self.mass, _ROOM + _ROOM // 4 * len(rows) * len(self.free), rows.device)
        if self._projected_for is not self._diagonal:
            self._subspace.set_stiffness(self.stiffness)
            self._projected_for = self._diagonal
            self._diagonals = rows.new_tensor(np.stack([self._masses, abs(self._diagonal)]))
        if not self._subspace.count:
            self._restart(self._subspace)
        return self._subspace

    def _restart(self, space: Subspace, *latest: Tensor) -> None:
        """A constant among the test functions keeps each species' total exactly, however loose the solve."""
        space.count = 0
        self._extend(space, space.vectors.new_tensor(self.free.reshape(1, -1)))
        for x in (*latest, *reversed(self._recent)):
            if space.room >= space.count + 2 * len(x) * len(self.free):
                self._extend(space, x)

    def _extend(self, space: Subspace, rows: Tensor) -> None:
        """Each species gets vectors of its own, so that units do not matter."""
        for row in rows:
            if len(self.free) == 1:
                space.add(row)
                continue
            for species, part in enumerate(row.view(self.free.shape)):
                alone = torch.zeros_like(row)
                alone.view(self.free.shape)[species] = part
                space.add(alone)


def equal_groups(keys: Sequence[Hashable]) -> list[list[int]]:
    """The indices of equal keys."""
    groups: dict[Hashable, list[int]] = {}
    for index, key in enumerate(keys):
        groups.setdefault(key, []).append(index)
    return list(groups.values())
