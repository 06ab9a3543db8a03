"""Sparse matrices between SciPy and torch."""

import warnings
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp
import torch
from numpy.typing import ArrayLike

MatrixLike: TypeAlias = torch.Tensor | sp.sparray | sp.spmatrix | ArrayLike


def to_torch(
    matrix: sp.sparray | sp.spmatrix | np.ndarray, device: torch.device | str = "cpu", *, copy: bool = True
) -> torch.Tensor:
    """A float64 CSR tensor, made without torch's warnings about beta status and invariant checks.

    Without `copy` it keeps the matrix's type, and on the CPU its memory.
    """
    csr = sp.csr_matrix(matrix, dtype=np.float64 if copy else None, copy=copy)
    csr.sum_duplicates()
    parts = [torch.from_numpy(part) for part in (csr.indptr, csr.indices, csr.data)]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Sparse")
        return torch.sparse_csr_tensor(
            parts[0], parts[1], parts[2], size=csr.shape, device=device, check_invariants=False
        )


def to_scipy(matrix: MatrixLike, name: str) -> sp.csr_matrix:
    """A float64 CSR matrix from a torch, SciPy or NumPy one, sparse or dense. Errors call it `name`."""
    array: sp.sparray
    if not isinstance(matrix, torch.Tensor):
        array = matrix if sp.issparse(matrix) else np.asarray(matrix)
    elif matrix.layout == torch.strided:
        array = matrix.numpy(force=True)
    else:
        entries = matrix.detach().cpu().to_sparse_coo().coalesce()
        array = sp.coo_array((entries.values().numpy(), entries.indices().numpy()), shape=matrix.shape)
    if array.ndim != 2 or array.dtype.kind not in "fiub":
        raise ValueError(f"{name} must be a real matrix, not {array.dtype} of shape {array.shape}.")
    return sp.csr_matrix(array, dtype=np.float64)


def check_product(matrix: sp.csr_matrix, name: str, *, definite: bool = False) -> None:
    """Refuses a matrix that is not symmetric and positive (semi)definite, as far as that is cheap to see."""
    if matrix.shape[0] != matrix.shape[1] or not np.isfinite(matrix.data).all():
        raise ValueError(
            f"{name} must be a square matrix without NaN or infinity. Its shape is {matrix.shape}."
        )
    largest, diagonal = abs(matrix.data).max(initial=0), matrix.diagonal()
    skew = abs((matrix - matrix.T).data).max(initial=0)
    if skew > 1e-7 * largest:
        raise ValueError(
            f"{name} is not symmetric: it differs from its transpose by {skew:.3g}. It must be symmetric and "
            "positive definite. Give both triangles, before any boundary conditions are applied."
        )
    positive = (diagonal > 0).all() if definite else (diagonal >= 0).all()
    if positive:
        entries, roots = matrix.tocoo(), np.sqrt(diagonal)
        positive = (abs(entries.data) <= (1 + 1e-6) * roots[entries.row] * roots[entries.col]).all()
    if positive and len(diagonal) <= 2000:
        try:
            np.linalg.cholesky(matrix.toarray() + (0 if definite else np.diag(1e-6 * diagonal + 1e-300)))
        except np.linalg.LinAlgError:
            positive = False
    if not positive:
        hint = (
            "It looks negative: change its sign."
            if (diagonal <= 0).all()
            else "Check that it is the right one."
        )
        raise ValueError(f"{name} is not positive {'' if definite else 'semi'}definite. {hint}")
