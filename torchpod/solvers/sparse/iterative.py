"""Krylov iterations and their preconditioners, in torch on any device.

They take one vector at a time: it stays in the cache, and stops when it has converged.
"""

import math
import warnings
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
import torch
from scipy.linalg import matrix_balance
from torch import Tensor

from ...files.sparse import to_torch
from .direct import library

ROUNDING = 1e-13  # of a residual, relative to the terms that it sums
USELESS = 1e-2  # the share of the right-hand side at which rounding errors show a matrix to be singular
MULTIGRID_SETUP = 170  # work for each entry of the matrix
MULTIGRID_RATE = 2.7  # iterations for each digit, on meshes that suit it
_PRODUCT = 0.75  # work for each entry, of a product with a vector
_DIRECTIONS = 20  # that are kept for a matrix that is not symmetric and definite
_COARSEST = 300  # unknowns, which are solved for by a dense inverse
_DAMPING = 1.8  # of the l1-Jacobi smoother, which converges below 2 for any positive definite matrix


@dataclass
class Preconditioner:
    apply: Callable[[Tensor], Tensor]
    work: float
    nbytes: int
    gain: float = 1.0  # how many times greater than the preconditioned residual an error has been seen to be
    tried: bool = False  # whether a trial has found the gain


class Krylov:
    """Flexible conjugate gradients, or truncated conjugate residuals unless the matrix is symmetric and definite."""

    def __init__(
        self, matrix: sp.csr_matrix, weights: np.ndarray, symmetric: bool, device: torch.device
    ) -> None:
        self.matrix, self.definite = to_torch(matrix, device, copy=False), symmetric
        self.weights = torch.from_numpy(weights).to(device)

    def __call__(
        self,
        precondition: Preconditioner,
        right: Tensor,
        guess: Tensor | None,
        rtol: float,
        atol: Tensor | float,
        limit: int,
    ) -> tuple[Tensor | None, int]:
        """The solution, or None if it fails its check or takes more than `limit` iterations, and their count."""
        scale = float(
            (right * self.weights).abs_().max()
        )  # keeps products, and a cycle in float32, within range
        if not 1e-290 < scale < math.inf:
            return torch.full_like(right, 0.0 if scale < 1 else math.nan), 0
        b, terms = right / scale, 0.0
        if guess is None:
            x, r = torch.zeros_like(b), b.clone()
        else:
            x = guess.nan_to_num(0, 0, 0) / scale
            r, terms = torch.addmv(b, self.matrix, x, alpha=-1), _norm(x / self.weights)
        count = self._iterate(precondition, x, r, rtol, atol / scale, limit)
        if count > limit:
            return None, limit
        # The residual that the iteration has carried along must be the true one.
        drift = _norm(torch.addmv(b, self.matrix, x, alpha=-1).sub_(r).mul_(self.weights))
        left, given = _norm(r.mul_(self.weights)), _norm(b.mul_(self.weights))
        terms += _norm(x / self.weights)
        sound = drift <= left + ROUNDING * (terms + given) and 1e-15 * terms <= USELESS * given
        return x.mul_(scale) if sound else None, count

    def _iterate(
        self,
        precondition: Preconditioner,
        x: Tensor,
        r: Tensor,
        rtol: float,
        atol: Tensor | float,
        limit: int,
    ) -> int:
        """Changes `x` and `r` in place."""
        earlier: deque[tuple[Tensor, Tensor, Tensor, float]] = deque(
            maxlen=1 if self.definite else _DIRECTIONS
        )
        root, before, allowed = math.sqrt(len(x)), 0.0, atol

        def size(v: Tensor) -> float:
            return _norm(v / allowed) if isinstance(allowed, Tensor) else _norm(v) / allowed

        for count in range(1, limit + 1):
            z = precondition.apply(r)
            if self.definite:
                p = z
                for direction, image, _, square in earlier:
                    p = torch.add(z, direction, alpha=-_dot(z, image) / square)
                test, q = p, self.matrix @ p
            else:
                p, q = z.clone(), self.matrix @ z
                for direction, image, test, square in earlier:
                    share = _dot(test, q) / square
                    p.sub_(direction, alpha=share)
                    q.sub_(image, alpha=share)
                test = q * self.weights * self.weights
            square = _dot(test, q)
            if square == 0 or not math.isfinite(square):
                return count if _norm(r * self.weights) < ROUNDING else limit + 1
            length = _dot(test, r) / square
            x.add_(p, alpha=length)
            r.sub_(q, alpha=length)
            earlier.append((p, q, test, square))
            if square < 0:
                self.definite, earlier = False, deque(maxlen=_DIRECTIONS)
            if count < 4 or count % 4 == 0:  # later the size of x hardly changes
                allowed = root * atol + (rtol * _norm(x) + 1e-100)
            now = size(z) + 1e-300
            if not precondition.tried:  # the error before a step was at least that step
                precondition.gain = max(precondition.gain, abs(length) * size(p) / now)
            # The error is taken to have shrunk in this step as it did in the last one.
            if precondition.gain * now * (now / before if now < before else 1) <= 1:
                return count
            before = now
        return limit + 1


def iteration_work(matrix: sp.csr_matrix, symmetric: bool) -> float:
    """Without the preconditioner's."""
    return 4e4 + _PRODUCT * matrix.nnz + (3 if symmetric else 20) * matrix.shape[0]


def cycle_work(entries: float, levels: int = 5) -> float:
    """Of a multigrid cycle whose levels together have so many entries."""
    return 3e4 * levels + 1.7 * _PRODUCT * entries


def jacobi(krylov: Krylov, matrix: sp.csr_matrix, limit: int) -> tuple[Preconditioner, float] | None:
    """With the iterations that a digit takes, unless two digits take more than `limit`.

    A small residual says little of the error if the matrix is far from its diagonal D. So a trial solves for
    A^-1 D 1, whose greatest entry is the gain: for an M-matrix it is the norm of A^-1 D.
    """
    squares = krylov.weights.square()
    smoothest = float(
        (matrix @ np.ones(matrix.shape[0]) / matrix.diagonal()).mean()
    )  # near the least eigenvalue
    if smoothest * limit**2 < 4 and limit < 1000:  # beyond that it is the last resort
        return None
    method = Preconditioner(squares.mul, 0.0, 0)
    x, count = krylov(method, 1 / squares, None, 0.0, 1e-2, limit)
    if x is None:
        return None
    method.gain, method.tried = max(method.gain, float(x.abs().max())), True
    return method, count / (2 + math.log10(method.gain))


def species_units(matrix: sp.csr_matrix, weights: np.ndarray, species: int) -> np.ndarray:
    """A unit for each unknown, in which the species act on one another about equally."""
    members = np.repeat(np.eye(species), len(weights) // species, axis=0) * weights[:, None]
    couplings = members.T @ (abs(matrix) @ members)
    units = matrix_balance(couplings, permute=False, separate=True)[1][0]
    return np.repeat(units, len(weights) // species)


def multigrid(matrix: sp.csr_matrix, species: int, device: torch.device) -> Preconditioner | None:
    """One V-cycle on pyamg's classical hierarchy, if it has one. The diagonal must be positive.

    The cycle is in torch, which has threads and devices, and in float32, since memory traffic is all its cost.
    For that each level is scaled to a unit diagonal.
    """
    pyamg = library("pyamg")
    assert pyamg is not None
    # Flat cells couple some nodes positively. pyamg's defaults take those for strong, and need six times the cycles.
    strength = "classical", {"theta": 0.5, "norm": "min"}
    own = matrix
    if species > 1:  # each is coarsened by its own equation
        nodes = matrix.shape[0] // species
        blocks = [slice(s * nodes, (s + 1) * nodes) for s in range(species)]
        own = sp.block_diag([matrix[block, block] for block in blocks], format="csr")
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        hierarchy = pyamg.ruge_stuben_solver(
            own, strength, interpolation="direct", max_coarse=_COARSEST
        ).levels
        matrices = [level.A.tocsr() for level in hierarchy]
        if species > 1:
            matrices = [matrix]
            for level in hierarchy[:-1]:
                matrices.append((level.R @ matrices[-1] @ level.P).tocsr())
        scales = [a.diagonal() ** -0.5 for a in matrices]
    if not all(np.isfinite(s).all() for s in scales):
        return None
    levels, transfers, entries = [], [], 0
    for a, s in zip(matrices, scales, strict=True):
        unit = _scaled(a, s, s)
        sums = np.add.reduceat(abs(unit.data), unit.indptr[:-1])
        levels.append((to_torch(unit, device, copy=False), torch.from_numpy(_DAMPING / sums).to(device)))
        entries += unit.nnz
    for level, fine, coarse in zip(hierarchy, scales, scales[1:], strict=False):
        up = _scaled(level.P.tocsr(), 1 / fine, coarse)
        transfers.append((to_torch(up.T, device, copy=False), to_torch(up, device, copy=False)))
        entries += up.nnz
    # A level without negative couplings, such as a mass matrix, is not coarsened, and its smoother is enough.
    inverse = None
    if len(last := scales[-1]) <= _COARSEST:
        try:
            inverse = torch.from_numpy(np.linalg.inv(last[:, None] * matrices[-1].toarray() * last)).to(
                device
            )
        except np.linalg.LinAlgError:
            return None
    outer = torch.from_numpy(scales[0]).to(device)

    def apply(r: Tensor) -> Tensor:
        return _cycle(levels, transfers, inverse, (outer * r).float()).double().mul_(outer)

    return Preconditioner(apply, cycle_work(entries, len(levels)), 9 * entries)


def _cycle(
    levels: list[tuple[Tensor, Tensor]],
    transfers: list[tuple[Tensor, Tensor]],
    inverse: Tensor | None,
    b: Tensor,
) -> Tensor:
    if not transfers and inverse is not None:
        return (inverse @ b.double()).float()
    matrix, damping = levels[0]
    x = damping * b
    if transfers:
        down, up = transfers[0]
        coarse = down @ torch.addmv(b, matrix, x, alpha=-1)
        x = torch.addmv(x, up, _cycle(levels[1:], transfers[1:], inverse, coarse))
    return x.addcmul_(damping, torch.addmv(b, matrix, x, alpha=-1))


def _scaled(matrix: sp.csr_matrix, rows: np.ndarray, columns: np.ndarray) -> sp.csr_matrix:
    values = columns[matrix.indices]
    values *= matrix.data
    values *= np.repeat(rows, np.diff(matrix.indptr))
    indices = matrix.indices if matrix.has_canonical_format else matrix.indices.copy()  # they get sorted
    return sp.csr_matrix((values.astype(np.float32), indices, matrix.indptr), shape=matrix.shape)


def _dot(a: Tensor, b: Tensor) -> float:
    return torch.dot(a, b).item()


def _norm(a: Tensor) -> float:
    return math.sqrt(_dot(a, a))
