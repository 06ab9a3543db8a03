"""Matrices from other programs, as sparse tensors."""

import numpy as np
import scipy.sparse as sp
import torch

from torchpod.files.arrays.formats import holds_arrays, open_arrays
from torchpod.files.arrays.matrix_market import read_matrix_market
from torchpod.files.arrays.stored import choose
from torchpod.files.reading import PathLike, Refusal, reading
from torchpod.files.sparse import to_torch


def read_matrix(path: PathLike, *, variable: str | None = None) -> torch.Tensor:
    """A float64 CSR tensor on the CPU, from a Matrix Market, npy, npz, MAT or HDF5 file.

    `variable` names the array, and may be left out where only one in the file is no vector.
    """
    if not isinstance(variable, str | None):
        raise TypeError(f"variable={variable!r} must be the name of an array.")
    with reading(path, "a matrix") as file:
        if holds_arrays(file):
            with open_arrays(file) as arrays:
                name = choose(arrays, variable)
                matrix = arrays[name].load()
        elif variable is not None:
            raise Refusal(f"a Matrix Market file has no names. Leave out variable={variable!r}.")
        else:
            name, matrix = file.stem, read_matrix_market(file)
        if matrix.ndim != 2 or 0 in matrix.shape:
            raise Refusal(f"{name!r} has the shape {matrix.shape}. Save a matrix, with rows and columns.")
        if matrix.dtype.kind == "c":
            raise Refusal(f"{name!r} is complex. Save a real matrix.")
        entries = sp.coo_array(matrix.astype(np.float64))
        if len(bad := np.flatnonzero(~np.isfinite(entries.data))):
            raise Refusal(
                f"{name!r} has NaN or infinite entries ({len(bad)} of them, one at index "
                f"({entries.row[bad[0]]}, {entries.col[bad[0]]})). Assemble it again."
            )
        with torch.device("cpu"):
            return to_torch(entries)
