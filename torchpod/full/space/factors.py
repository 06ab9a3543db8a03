"""Sparse factorisations, which solve for each row of a `(k, nodes)` tensor."""

import ctypes
import functools
import importlib
import sys
import warnings
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import splu
from torch import Tensor

Factor = Callable[[Tensor], Tensor]

_MOST_COLUMNS = 128  # that cholespy takes on CUDA
_HOST = torch.device("cpu")


class LU:
    """SuperLU, on the host. It also takes one vector, and complex matrices.

    The pivots stay on the diagonal, since any other choice would compare rows that have different units.
    """

    def __init__(self, matrix: sp.spmatrix) -> None:
        options = {"SymmetricMode": True}
        self._factors = splu(sp.csc_matrix(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)

    def __call__(self, rows: Tensor) -> Tensor:
        solution = self._factors.solve(rows.numpy(force=True).T).T
        return torch.from_numpy(np.ascontiguousarray(solution)).to(rows.device)


class Cholesky:
    """cholespy, which factors on the host and solves on `device`: the CPU or the first GPU."""

    def __init__(self, matrix: sp.spmatrix, device: torch.device) -> None:
        from cholespy import CholeskySolverD, MatrixType

        csr = sp.csr_matrix(matrix)
        csr.sum_duplicates()
        parts = csr.indptr.astype(np.int32), csr.indices.astype(np.int32), csr.data
        tensors = [torch.from_numpy(part).to(device) for part in parts]
        self.device = device
        self._wait()
        self._solver = CholeskySolverD(csr.shape[0], *tensors, MatrixType.CSR)

    def __call__(self, rows: Tensor) -> Tensor:
        if len(rows) > _MOST_COLUMNS:
            return torch.cat([self(part) for part in rows.split(_MOST_COLUMNS)])
        columns = torch.stack(rows.unbind(), dim=1).to(self.device)
        solution = torch.full_like(columns, torch.nan)  # cholespy prints its CUDA errors, and raises none
        self._wait()
        self._solver.solve(columns, solution)
        self._wait()
        return torch.stack(solution.unbind(1)).to(rows.device)

    def _wait(self) -> None:
        """cholespy works on CUDA's legacy stream, for which torch's other streams do not wait."""
        if self.device.type == "cuda":
            torch.cuda.synchronize(self.device)


def cholesky(matrix: sp.spmatrix, device: torch.device) -> Factor:
    """Of a symmetric positive definite matrix, for tensors on `device`. It solves there if it safely can."""
    if not has_cholespy():
        _tell_of_host(device, "cholespy is not installed")
        return LU(matrix)
    if device.type != "cuda":
        return Cholesky(matrix, _HOST)
    if not (obstacle := cuda_obstacle(device)):
        return CheckedFactor(Cholesky(matrix, device), matrix, device)
    _tell_of_host(device, obstacle)
    return Cholesky(matrix, _HOST)


class CheckedFactor:
    """Goes over to the host when a factor on a device gives a wrong first answer, or later leaves one unwritten."""

    def __init__(self, factor: Factor, matrix: sp.spmatrix, device: torch.device) -> None:
        self._factor, self._matrix, self._device, self._on_host = factor, matrix, device, False
        known = np.cos(np.arange(matrix.shape[0]))
        right = matrix @ known
        residual = matrix @ factor(torch.from_numpy(right[None]).to(device))[0].numpy(force=True) - right
        if not (abs(residual) <= 1e-6 * (abs(matrix) @ abs(known))).all():
            self._give_up()

    def __call__(self, rows: Tensor) -> Tensor:
        solution = self._factor(rows)
        if self._on_host or not bool(solution.isnan().any() & rows.isfinite().all()):
            return solution
        self._give_up()
        return self._factor(rows)

    def _give_up(self) -> None:
        _tell_of_host(self._device, "cholespy gave no right answer there")
        self._factor, self._on_host = LU(self._matrix), True


@functools.cache
def has_cholespy() -> bool:
    """It has no wheel for Linux on Arm."""
    try:
        return importlib.import_module("cholespy") is not None
    except ImportError:
        return False


def cuda_obstacle(device: torch.device) -> str:
    """Why cholespy must not be given tensors on this GPU, if there is a reason."""
    if device.index:
        return "cholespy knows the first GPU only"
    return "" if _driver_opens() else "cholespy needs NVIDIA's driver as libcuda.so, which was not found"


@functools.cache
def _driver_opens() -> bool:
    """Without it cholespy calls a null pointer. A container may have only the name libcuda.so.1."""
    try:
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so")
    except OSError:
        return False
    return torch.version.hip is None


def _tell_of_host(device: torch.device, reason: str) -> None:
    if device.type == "cuda":
        warnings.warn(
            f"The full model's linear solves run on the host instead of {device}: {reason}. The results are the same.",
            stacklevel=1,
        )
