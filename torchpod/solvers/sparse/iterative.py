"""Krylov iterations and their preconditioners, in torch on any device. Vectors are the rows of `(k, n)` tensors."""

import math
import warnings
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from ...files.sparse import to_torch
from .direct import library

ROUNDING = 1e-13  # of a residual, relative to the terms that it sums
USELESS = 1e-2  # the share of the right-hand side at which rounding errors show a matrix to be singular
MULTIGRID_SETUP = 170  # work for each entry of the matrix
MULTIGRID_RATE = 2.7  # iterations for each digit, on meshes that suit it
_DIRECTIONS = 20  # that are kept for a matrix that is not symmetric and definite
_COARSEST = 300  # unknowns, which are solved for by a dense inverse
_DAMPING = 1.8  # of the l1-Jacobi smoother, which converges below 2 for any positive definite matrix


@dataclass
class Preconditioner:
    apply: Callable[[Tensor], Tensor]
    work: Callable[[int], float]  # for so many vectors
    nbytes: int
    gain: float = 1.0  # how many times greater than the preconditioned residual an error has been seen to be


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
        size = (right * self.weights).abs().amax(dim=1, keepdim=True)
        scale = torch.where(size > 0, size, 1.0)  # keeps the products, and a cycle in float32, within range
        b = right / scale
        x = torch.zeros_like(b) if guess is None else guess.nan_to_num(0, 0, 0) * ((size > 0) / scale)
        r = b.clone() if guess is None else _residual(b, self.matrix, x)
        terms = _norms(x / self.weights)
        count = self._iterate(precondition, x, r, rtol, atol / scale, limit)
        if count > limit:
            return None, limit
        # The residual that the iteration has carried along must be the true one.
        drift, left, given = (_norms(self.weights * v) for v in (_residual(b - r, self.matrix, x), r, b))
        terms += _norms(x / self.weights)
        sound = (drift <= left + ROUNDING * (terms + given)) & (1e-15 * terms <= USELESS * given)
        return x.mul_(scale) if bool(sound.all()) else None, count

    def _iterate(
        self, precondition: Preconditioner, x: Tensor, r: Tensor, rtol: float, atol: Tensor, limit: int
    ) -> int:
        """Changes `x` and `r` in place."""
        earlier: deque[tuple[Tensor, Tensor, Tensor, Tensor]] = deque(
            maxlen=1 if self.definite else _DIRECTIONS
        )
        root, before = math.sqrt(x.shape[1]), None
        for count in range(1, limit + 1):
            z = precondition.apply(r)
            if self.definite:
                p = z
                for direction, image, _, square in earlier:
                    p = torch.addcmul(z, direction, (_dots(z, image) / square).nan_to_num_(0, 0, 0), value=-1)
                test, q = p, _product(self.matrix, p)
            else:
                p, q = z.clone(), _product(self.matrix, z)
                for direction, image, test, square in earlier:
                    share = (_dots(test, q) / square).nan_to_num_(0, 0, 0)
                    p.addcmul_(direction, share, value=-1)
                    q.addcmul_(image, share, value=-1)
                test = q * self.weights * self.weights
            square = _dots(test, q)
            length = (_dots(test, r) / square).nan_to_num_(0, 0, 0)
            x.addcmul_(p, length)
            r.addcmul_(q, length, value=-1)
            earlier.append((p, q, test, square))
            # The error before this step was at least the step. It is taken to shrink as it did in the last one.
            allowed = (root * atol + rtol * _norms(x)).clamp_min_(1e-150)
            now, step = (_norms(v / allowed) if atol.shape[1] > 1 else _norms(v) / allowed for v in (z, p))
            gain = (step * length.abs() / now).nan_to_num_(0, 0, 0).max()
            error = now if before is None else now * (now / before).nan_to_num_(1, 1, 1).clamp_max_(1)
            worst, seen, least = torch.stack([error.max(), gain, square.min()]).tolist()
            precondition.gain, before = max(precondition.gain, seen), now
            if precondition.gain * worst <= 1:
                return count
            if not math.isfinite(worst + least):
                break
            if least < 0:
                self.definite, earlier = False, deque(maxlen=_DIRECTIONS)
        return limit + 1


def iteration_work(matrix: sp.csr_matrix, count: int, symmetric: bool) -> float:
    """Without the preconditioner's."""
    return 1.2e5 + _product_work(matrix.nnz, count) + (6 if symmetric else 25) * matrix.shape[0] * count


def cycle_work(matrix: sp.csr_matrix, count: int) -> float:
    """Of a multigrid cycle whose levels together have twice the entries of the matrix."""
    return 2e5 + 3.6 * _product_work(matrix.nnz, count)


def jacobi(krylov: Krylov, matrix: sp.csr_matrix, limit: int) -> tuple[Preconditioner, float] | None:
    """With the iterations that a digit takes, unless two digits take more than `limit`.

    A small residual says little of the error if the matrix is far from its diagonal D. So a trial solves for
    A^-1 D 1, whose greatest entry is the gain: for an M-matrix it is the norm of A^-1 D.
    """
    squares = krylov.weights.square()
    smoothest = float(
        (matrix @ np.ones(matrix.shape[0]) / matrix.diagonal()).mean()
    )  # near the least eigenvalue
    if smoothest * limit**2 < 4 and limit < matrix.shape[0] ** (1 / 3):
        return None
    method = Preconditioner(squares.mul, lambda count: 0.0, 0)
    x, count = krylov(method, 1 / squares[None], None, 0.0, 1e-2, limit)
    if x is None:
        return None
    method.gain = max(method.gain, float(x.abs().max()))
    return method, count / (2 + math.log10(method.gain))


def multigrid(matrix: sp.csr_matrix, device: torch.device) -> Preconditioner | None:
    """One V-cycle on pyamg's classical hierarchy, if it has one. The diagonal must be positive.

    The cycle is in torch, which has threads and devices, and in float32, since memory traffic is all its cost.
    For that each level is scaled to a unit diagonal.
    """
    pyamg = library("pyamg")
    assert pyamg is not None
    # Flat cells couple some nodes positively. pyamg's defaults take those for strong, and need six times the cycles.
    strength = "classical", {"theta": 0.5, "norm": "min"}
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        hierarchy = pyamg.ruge_stuben_solver(
            matrix, strength, interpolation="direct", max_coarse=_COARSEST
        ).levels
        matrices = [level.A.tocsr() for level in hierarchy]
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

    overhead = 4e4 * len(levels)
    return Preconditioner(apply, lambda count: overhead + 1.5 * _product_work(entries, count), 9 * entries)


def _cycle(
    levels: list[tuple[Tensor, Tensor]],
    transfers: list[tuple[Tensor, Tensor]],
    inverse: Tensor | None,
    b: Tensor,
) -> Tensor:
    if not transfers and inverse is not None:
        return (b.double() @ inverse.T).float()
    matrix, damping = levels[0]
    x = damping * b
    if transfers:
        down, up = transfers[0]
        coarse = _product(down, _residual(b, matrix, x))
        x += _product(up, _cycle(levels[1:], transfers[1:], inverse, coarse))
    return x.addcmul_(damping, _residual(b, matrix, x))


def _scaled(matrix: sp.csr_matrix, rows: np.ndarray, columns: np.ndarray) -> sp.csr_matrix:
    values = columns[matrix.indices]
    values *= matrix.data
    values *= np.repeat(rows, np.diff(matrix.indptr))
    indices = matrix.indices if matrix.has_canonical_format else matrix.indices.copy()  # they get sorted
    return sp.csr_matrix((values.astype(np.float32), indices, matrix.indptr), shape=matrix.shape)


def _product_work(entries: int, count: int) -> float:
    return 0.75 * entries * min(count, 2 + 0.5 * count)


def _one_by_one(x: Tensor) -> bool:
    """Whether that is faster than transposing twice."""
    return len(x) == 1 or (x.is_cpu and len(x) <= 4)


def _product(matrix: Tensor, x: Tensor) -> Tensor:
    if not _one_by_one(x):
        return (matrix @ x.T.contiguous()).T.contiguous()
    result = x.new_empty(len(x), matrix.shape[0])
    for row, out in zip(x, result, strict=True):
        torch.addmv(out, matrix, row, beta=0, out=out)
    return result


def _residual(b: Tensor, matrix: Tensor, x: Tensor) -> Tensor:
    return b - _product(matrix, x)


def _dots(a: Tensor, b: Tensor) -> Tensor:
    """`(k, 1)`."""
    if a.is_cpu:
        return torch.stack([p @ q for p, q in zip(a, b, strict=True)])[:, None]
    return (a * b).sum(dim=1, keepdim=True)


def _norms(a: Tensor) -> Tensor:
    return _dots(a, a).sqrt_()
