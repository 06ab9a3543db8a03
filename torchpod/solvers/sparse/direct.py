"""Factors on the host, which solve for the rows of an array, and the analysis of a pattern that they share.

Work is in nanoseconds of one core, as fitted on finite element matrices. Only its ratios matter.
"""

import functools
import importlib
import os
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import splu

from ...errors import SolverError
from ...kernels import sparse as kernels
from ...kernels.caching import enabled

SMALL = 40_000  # entries of a matrix whose factor costs less than weighing it
ANALYSIS_WORK = 130  # for each entry of the matrix, of an ordering by minimum fill
_DISSECTION_WORK = 1000  # and of one by nested dissection
_DISSECTED_FLOPS, _DISSECTED_ENTRIES = 0.45, 0.7  # what dissection leaves of a factor that is worth it
_THIN = 250  # operations for each entry of a factor, below which its supernodes are too small to pay


class SingularMatrixError(SolverError):
    """A linear system that no method solves."""


@dataclass(frozen=True)
class Forecast:
    """Of a factor."""

    setup: float  # work
    entries: float  # of one triangle
    nbytes: float
    thin: bool

    def work(self, count: int) -> float:
        """Of a checked solve for `count` vectors."""
        if self.thin:
            return 1e4 + 4.5 * self.entries * ((count + 1) // 2)
        return 1.6 * self.entries * (1 if count == 1 else 1.7 + 0.25 * count)


class SimplicialFactor:
    """SuperLU's, with the pivots on the diagonal: any other choice compares rows that have different units."""

    def __init__(self, matrix: sp.csr_matrix, symmetric: bool) -> None:
        lu = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        self.nbytes, self._lu = 12 * lu.nnz, lu
        if enabled() and matrix.dtype == np.float64:  # SuperLU's own solve takes three times as long
            upper = lu.U
            inverse_pivots = 1 / upper.diagonal()
            lower = rows = _without_diagonal(lu.L)
            if symmetric and (lu.perm_r == lu.perm_c).all():
                self.nbytes //= 2
            else:
                upper.data *= inverse_pivots[upper.indices]
                rows = _without_diagonal(upper.tocsr())
            orders = (order.astype(np.uint32) for order in (lu.perm_r, lu.perm_c))
            self._operands, self._lu = (*lower, inverse_pivots, *rows, *orders), None

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        if self._lu is not None:
            return np.ascontiguousarray(self._lu.solve(rows.T).T)
        x = np.empty_like(rows)
        kernels.substitution()(*self._operands, rows, x)
        return x


class PivotedFactor:
    """SuperLU's with partial pivoting: slow, and the last resort."""

    def __init__(self, matrix: sp.csr_matrix, weights: np.ndarray) -> None:
        self._weights, self._lu = weights, splu((sp.diags(weights) @ matrix @ sp.diags(weights)).tocsc())
        self.nbytes = 12 * self._lu.nnz

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(self._lu.solve((rows * self._weights).T).T * self._weights)


class SupernodalFactor:
    """rslab's L D L^T or L U, on torch's number of threads."""

    def __init__(self, symbolic: Any, matrix: sp.csc_matrix) -> None:
        _use_torch_threads()
        self.nbytes, self._factor = (
            symbolic.memory_plan(matrix.dtype.name)["factor_bytes"],
            symbolic.factor(matrix),
        )

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        _use_torch_threads()
        if len(rows) <= 2:  # a block costs as much as two vectors
            return np.stack([self._factor.solve(row) for row in rows])
        return np.ascontiguousarray(self._factor.solve_many(np.ascontiguousarray(rows.T)).T)


Factor = SimplicialFactor | PivotedFactor | SupernodalFactor


class Analysis:
    """An ordering for the union of the patterns that it has met, since a sum in SciPy drops its zeros."""

    def __init__(self) -> None:
        self._pattern: sp.csr_matrix | None = None
        self._symbolic: Any = None
        self._symmetric = self._dissected = False
        self._forecast = Forecast(0, 0, 0, True)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Analysis, ()

    def forecast(self, matrix: sp.csr_matrix, symmetric: bool) -> Forecast:
        """The first call takes `ANALYSIS_WORK`."""
        if is_small(matrix) or library("rslab") is None:
            # The fill of a mesh in 2D, or in 3D if the matrix is large: there a wrong guess would cost most.
            size, width = matrix.shape[0], matrix.nnz / matrix.shape[0]
            entries = matrix.nnz * (1.5 if is_small(matrix) else size ** (1 / 3) / 3)
            return Forecast(
                5e5 + entries * (150 + 0.6 * width * entries / matrix.nnz), entries, 36 * entries, True
            )
        if self._pattern is None or self._pattern.shape != matrix.shape or self._symmetric != symmetric:
            self._pattern, self._symmetric = _pattern(matrix), symmetric
            self._analyse(matrix, dissect=False)
        return self._forecast

    def factor(self, matrix: sp.csr_matrix, symmetric: bool) -> Factor:
        """Raises `RuntimeError` at a zero pivot."""
        if self.forecast(matrix, symmetric).thin:
            return SimplicialFactor(matrix, symmetric)
        assert self._pattern is not None
        same = np.array_equal(matrix.indptr, self._pattern.indptr)
        if not (same and np.array_equal(matrix.indices, self._pattern.indices)):
            self._pattern, known = self._pattern + _pattern(matrix), self._pattern.nnz
            self._symbolic = self._symbolic if self._pattern.nnz == known else None
            matrix = _on_pattern(matrix, self._pattern)
        if self._symbolic is None or self._dissected != self._dissection_pays():
            self._analyse(matrix, self._dissection_pays())
        return SupernodalFactor(self._symbolic, self._columns(matrix))

    def _columns(self, matrix: sp.csr_matrix) -> sp.csc_matrix:
        return matrix.T if self._symmetric else matrix.tocsc()

    def _dissection_pays(self) -> bool:
        """Within two factors and their solves."""
        assert self._pattern is not None
        return self._dissected or self._numeric_work(1, 1) > 0.6 * _DISSECTION_WORK * self._pattern.nnz

    def _numeric_work(self, flops: float, entries: float) -> float:
        each = 0.045 * flops * self._flops + 25 * entries * self._entries
        return each if self._symmetric else 2 * each

    def _analyse(self, matrix: sp.csr_matrix, dissect: bool) -> None:
        rslab, triangles = library("rslab"), 1 if self._symmetric else 2
        assert rslab is not None
        _use_torch_threads()
        self._dissected, self._symbolic = dissect, None
        symbolic = rslab.analyze(
            self._columns(matrix),
            path="ldlt" if self._symmetric else "lu",
            ordering="metis" if dissect else "amf",
        )
        self._flops, self._entries = (
            symbolic.estimate_memory()["factor_flops"],
            symbolic.factor_nnz / triangles,
        )
        entries = self._entries * triangles
        if not dissect and self._flops <= _THIN * self._entries:
            self._forecast = Forecast(
                0.6 * self._flops + 120 * self._entries, entries, 48 * self._entries, True
            )
        elif dissect or not self._dissection_pays():
            self._forecast = Forecast(self._numeric_work(1, 1), entries, 11 * entries, False)
        else:
            setup = _DISSECTION_WORK * matrix.nnz + self._numeric_work(_DISSECTED_FLOPS, _DISSECTED_ENTRIES)
            self._forecast = Forecast(
                setup, _DISSECTED_ENTRIES * entries, 11 * _DISSECTED_ENTRIES * entries, False
            )
        self._symbolic = symbolic


def is_small(matrix: sp.csr_matrix) -> bool:
    return matrix.nnz <= SMALL


def residual_norms(matrix: sp.csr_matrix, weights: np.ndarray, rows: np.ndarray, x: np.ndarray) -> np.ndarray:
    """`(vectors, 3)`: the weighted 1-norms of b - A x, of b and of |A| |x|."""
    with np.errstate(all="ignore"):
        parts = rows.T - matrix @ x.T, rows.T, abs(matrix) @ abs(x.T)
        return np.stack([weights @ abs(part) for part in parts], axis=1)


@functools.cache
def library(name: str) -> ModuleType | None:
    """None where it is not installed: not every platform has a wheel."""
    try:
        return importlib.import_module(name)
    except ImportError:
        return None


@functools.cache
def _pool_owner() -> int:
    return os.getpid()


def _use_torch_threads() -> None:
    """A forked child works on without its parent's threads, but would wait for them if it resized their pool."""
    rslab = library("rslab")
    if rslab is not None and _pool_owner() == os.getpid() and rslab.threads() != torch.get_num_threads():
        rslab.set_threads(torch.get_num_threads())


def _pattern(matrix: sp.csr_matrix) -> sp.csr_matrix:
    return sp.csr_matrix((np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr), shape=matrix.shape)


def _on_pattern(matrix: sp.csr_matrix, pattern: sp.csr_matrix) -> sp.csr_matrix:
    """With explicit zeros where only `pattern` has entries. An imaginary part keeps a sum from dropping them."""
    if matrix.dtype.kind == "c":
        values = _on_pattern(matrix.real, pattern).data + 1j * _on_pattern(matrix.imag, pattern).data
    else:
        values = (matrix + 1j * pattern).data.real.copy()
    return sp.csr_matrix((values, pattern.indices, pattern.indptr), shape=pattern.shape)


def _without_diagonal(triangle: sp.csr_matrix | sp.csc_matrix) -> kernels.Compressed:
    triangle.data[triangle.indices == np.repeat(np.arange(triangle.shape[0]), np.diff(triangle.indptr))] = 0
    triangle.eliminate_zeros()
    return kernels.compressed(triangle)
