"""Which reader a file of named arrays goes to."""

import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from torchpod.files.arrays.matlab import matlab_arrays
from torchpod.files.arrays.npy import npy_file, npz_arrays
from torchpod.files.arrays.stored import PICKLED, Arrays
from torchpod.files.reading import Refusal

SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".hdf", ".he5", ".nc")


def holds_arrays(file: Path) -> bool:
    with open(file, "rb") as stream:
        marked = stream.read(8).startswith((b"\x93NUMPY", b"\x89HDF", b"MATLAB "))
    return marked or file.suffix.lower() in SUFFIXES


@contextmanager
def open_arrays(file: Path) -> Iterator[Arrays]:
    """The content decides the format. The one array of a file without names is named after the file."""
    with open(file, "rb") as stream:
        start = stream.read(128)
    if start.startswith(b"\x93NUMPY"):
        yield {file.stem: npy_file(file)}
    elif start.startswith(b"PK"):
        with zipfile.ZipFile(file) as archive:
            yield npz_arrays(file, archive)
    elif start.startswith(b"\x80"):
        raise Refusal(f"it is a pickle of {PICKLED}")
    elif file.suffix.lower() in (".npy", ".npz"):
        raise Refusal("it is not a NumPy file. Save it with numpy.save or numpy.savez.")
    elif start.startswith(b"# Created by Octave"):
        raise Refusal("it is in Octave's text format. Save it with `save -v7`.")
    elif start.startswith(b"CDF"):
        raise Refusal("it is classic netCDF. Convert it with `nccopy -k netCDF-4`.")
    else:
        import h5py

        from torchpod.files.arrays.hdf5 import open_hdf5

        if h5py.is_hdf5(file):
            with open_hdf5(file, matlab=start.startswith(b"MATLAB")) as arrays:
                yield arrays
        else:
            yield matlab_arrays(file)
