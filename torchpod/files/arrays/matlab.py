"""MAT files up to version 7. Those of version 7.3 are HDF5."""

import io
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp

from torchpod.files.arrays.stored import Array, Arrays, Stored, checked, fault_of


def matlab_arrays(file: Path) -> Arrays:
    with warnings.catch_warnings(action="ignore"):
        content = scipy.io.loadmat(io.BytesIO(file.read_bytes()), struct_as_record=False)
    return _members({k: v for k, v in content.items() if not k.startswith("__")}, "")


def _members(content: dict[str, Array], prefix: str) -> Arrays:
    arrays: Arrays = {}
    for name, value in content.items():
        if not sp.issparse(value):
            value = np.asarray(value)
        if value.dtype == object and value.size == 1 and hasattr(value.item(), "_fieldnames"):
            fields = {key: getattr(value.item(), key) for key in value.item()._fieldnames}
            arrays |= _members(fields, f"{prefix}{name}.")
        else:
            fault = "a cell or struct array. Save a numeric array." if value.dtype == object else ""
            kind = f"sparse, {value.nnz:,} entries" if not isinstance(value, np.ndarray) else value.dtype.name
            arrays[prefix + name] = Stored(
                value.shape, partial(checked, value), fault or fault_of(value.dtype), kind
            )
    return arrays
