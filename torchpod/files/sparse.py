"""Sparse matrices between SciPy and torch."""

import warnings
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch


def to_torch(matrix: Any, device: torch.device | str = "cpu") -> torch.Tensor:
    """A float64 CSR tensor, made without torch's warnings about beta status and invariant checks."""
    csr = sp.csr_matrix(matrix, dtype=np.float64, copy=True)
    csr.sum_duplicates()
    parts = [torch.from_numpy(part) for part in (csr.indptr, csr.indices, csr.data)]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Sparse")
        return torch.sparse_csr_tensor(
            parts[0], parts[1], parts[2], size=csr.shape, device=device, check_invariants=False
        )


def to_scipy(matrix: Any, name: str) -> sp.csr_matrix:
    """A float64 CSR matrix from a torch, SciPy or NumPy one, sparse or dense. Errors call it `name`."""
    if isinstance(matrix, torch.Tensor):
        matrix = matrix.detach().cpu()
        if matrix.layout == torch.strided:
            matrix = matrix.numpy()
        else:
            entries = matrix.to_sparse_coo().coalesce()
            matrix = sp.coo_array((entries.values().numpy(), entries.indices().numpy()), shape=matrix.shape)
    elif not sp.issparse(matrix):
        matrix = np.asarray(matrix)
    if matrix.ndim != 2 or matrix.dtype.kind not in "fiub":
        raise ValueError(f"{name} must be a real matrix, not {matrix.dtype} of shape {matrix.shape}.")
    return sp.csr_matrix(matrix, dtype=np.float64)
