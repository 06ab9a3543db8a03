"""NumPy's npy and npz files, and SciPy's sparse npz. Nothing is ever unpickled."""

import zipfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
import scipy.sparse as sp

from torchpod.files.arrays.stored import PICKLED, Arrays, Stored, checked, fault_of


def npy_array(opener: Callable[[], IO[bytes]]) -> Stored:
    def load() -> np.ndarray:
        with opener() as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)

    with opener() as stream:
        is_first = np.lib.format.read_magic(stream) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if is_first else np.lib.format.read_array_header_2_0
        shape, _, dtype = read_header(stream)
    return Stored(shape, load, PICKLED if dtype.hasobject else fault_of(dtype), dtype.name)


def npy_file(file: Path) -> Stored:
    """A part of a real array is read without the rest."""
    stored = npy_array(lambda: file.open("rb"))

    def take(indices: np.ndarray, axis: int) -> np.ndarray:
        return np.array(np.load(file, mmap_mode="r", allow_pickle=False)[(slice(None),) * axis + (indices,)])

    return stored if stored.fault or "complex" in stored.kind else replace(stored, take=take)


def npz_arrays(file: Path, archive: zipfile.ZipFile) -> Arrays:
    members = [name for name in archive.namelist() if name.endswith(".npy")]
    arrays = {name[:-4]: npy_array(partial(archive.open, name)) for name in members}
    if {"format", "shape", "data"} <= set(arrays) and arrays["format"].fault:
        matrix = checked(sp.load_npz(file))
        return {
            file.stem: Stored(
                matrix.shape, lambda: matrix, kind=f"sparse, {sp.coo_array(matrix).nnz:,} entries"
            )
        }
    return arrays
