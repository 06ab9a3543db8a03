"""The named arrays of NumPy, MATLAB and HDF5 files. Nothing is ever unpickled."""

import io
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from torchpod.errors import choices
from torchpod.files.reading import Refusal

SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".hdf", ".he5", ".nc")
_PICKLED = "Python objects (a ragged list, say), which are never unpickled. Save a plain numeric array."


@dataclass(frozen=True)
class Stored:
    """An array that is read only when `load` is called. One that holds no numbers has a `fault`."""

    shape: tuple[int, ...]
    load: Callable[[], Any]
    fault: str = ""

    @property
    def is_vector(self) -> bool:
        return sum(length != 1 for length in self.shape) <= 1 or 0 in self.shape


Arrays = dict[str, Stored]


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
        yield {file.stem: _npy(lambda: file.open("rb"))}
    elif start.startswith(b"PK"):
        with zipfile.ZipFile(file) as archive:
            yield _npz(file, archive)
    elif start.startswith(b"\x80"):
        raise Refusal(f"it is a pickle of {_PICKLED}")
    elif file.suffix.lower() in (".npy", ".npz"):
        raise Refusal("it is not a NumPy file. Save it with numpy.save or numpy.savez.")
    elif start.startswith(b"# Created by Octave"):
        raise Refusal("it is in Octave's text format. Save it with `save -v7`.")
    elif start.startswith(b"CDF"):
        raise Refusal("it is classic netCDF. Convert it with `nccopy -k netCDF-4`.")
    else:
        import h5py

        if h5py.is_hdf5(file):
            with h5py.File(file, "r") as root:
                yield _hdf5(root, "", start.startswith(b"MATLAB"), ())
        else:
            with warnings.catch_warnings(action="ignore"):
                content = scipy.io.loadmat(io.BytesIO(file.read_bytes()), struct_as_record=False)
            yield _mat5({k: v for k, v in content.items() if not k.startswith("__")}, "")


def choose(arrays: Arrays, variable: str | None) -> str:
    """The name of `variable`, or else of the one array that is no vector."""
    if variable is None:
        numeric = [name for name, array in arrays.items() if not array.fault]
        names = [name for name in numeric if not arrays[name].is_vector]
        # What was asked for may well be the array that cannot be read.
        names = names or [n for n in arrays if arrays[n].fault == _PICKLED] or numeric or list(arrays)
    else:
        wanted = variable.strip("/")
        names = [wanted] if wanted in arrays else [name for name in arrays if last_part(name) == wanted]
        if not names:
            raise Refusal(f"it has no variable {variable!r}. {choices(variable, list(arrays)[:50])}")
    if not names:
        raise Refusal("it holds no arrays. Save it again.")
    if len(names) > 1:
        listed = ", ".join(f"{name!r} {arrays[name].shape}" for name in names[:20])
        more = f" and {len(names) - 20} more" if len(names) > 20 else ""
        raise Refusal(f"it holds several arrays: {listed}{more}. Choose one with variable=.")
    if arrays[names[0]].fault:
        raise Refusal(f"{names[0]!r} holds {arrays[names[0]].fault}")
    return names[0]


def last_part(name: str) -> str:
    """A name without the groups or structs around it."""
    return name.replace(".", "/").rpartition("/")[2]


def real_values(array: Any, name: str) -> np.ndarray:
    """Dense float64 values, all of them finite."""
    values = array.toarray() if sp.issparse(array) else np.asarray(array)
    if values.dtype.kind == "c":
        raise Refusal(f"{name} is complex. Save its real and imaginary parts as real arrays.")
    values = values.astype(np.float64, copy=False)
    if not np.isfinite(values).all():
        bad = np.argwhere(~np.isfinite(values))
        raise Refusal(
            f"{name} has NaN or infinite values ({len(bad)} of them, the first at index "
            f"{tuple(bad[0].tolist())}). Remove or replace them."
        )
    return values


def _fault(dtype: np.dtype) -> str:
    return "" if dtype.kind in "fiubc" else f"values of type {dtype}, not numbers. Save a numeric array."


def _npy(opener: Callable[[], IO[bytes]]) -> Stored:
    def load() -> np.ndarray:
        with opener() as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)

    with opener() as stream:
        is_first = np.lib.format.read_magic(stream) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if is_first else np.lib.format.read_array_header_2_0
        shape, _, dtype = read_header(stream)
    return Stored(shape, load, _PICKLED if dtype.hasobject else _fault(dtype))


def _npz(file: Path, archive: zipfile.ZipFile) -> Arrays:
    members = [name for name in archive.namelist() if name.endswith(".npy")]
    arrays = {name[:-4]: _npy(partial(archive.open, name)) for name in members}
    if {"format", "shape", "data"} <= set(arrays) and arrays["format"].fault:
        matrix = _checked(sp.load_npz(file))
        return {file.stem: Stored(matrix.shape, lambda: matrix)}
    return arrays


def _checked(matrix: Any) -> Any:
    """SciPy's compiled code trusts the indices."""
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix


def _mat5(content: dict[str, Any], prefix: str) -> Arrays:
    arrays: Arrays = {}
    for name, value in content.items():
        if not sp.issparse(value):
            value = np.asarray(value)
        if value.dtype == object and value.size == 1 and hasattr(value.item(), "_fieldnames"):
            fields = {key: getattr(value.item(), key) for key in value.item()._fieldnames}
            arrays |= _mat5(fields, f"{prefix}{name}.")
        else:
            fault = "a cell or struct array. Save a numeric array." if value.dtype == object else ""
            arrays[prefix + name] = Stored(
                value.shape, partial(_checked, value), fault or _fault(value.dtype)
            )
    return arrays


def _hdf5(group: Any, prefix: str, matlab: bool, parents: tuple[Any, ...]) -> Arrays:
    import h5py

    arrays = {}
    for name in group:
        item = group.get(name)
        if item is None or name.startswith("#") or item.id in parents:
            continue
        if "MATLAB_sparse" in item.attrs:
            shape = (int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1)
            arrays[prefix + name] = Stored(shape, partial(_mat73_sparse, item, shape))
        elif isinstance(item, h5py.Group):
            arrays |= _hdf5(item, prefix + name + ("." if matlab else "/"), matlab, (*parents, group.id))
        elif isinstance(item, h5py.Dataset) and item.shape is not None and "MATLAB_empty" not in item.attrs:
            arrays[prefix + name] = _dataset(item, matlab)
    return arrays


def _dataset(dataset: Any, matlab: bool) -> Stored:
    """MATLAB writes its axes in reverse."""
    shape = dataset.shape[::-1] if matlab else dataset.shape
    fault = "" if dataset.dtype.names == ("real", "imag") else _fault(dataset.dtype)
    if dataset.attrs.get("MATLAB_class") in (b"char", "char"):
        fault = "text, not numbers. Save a numeric array."
    if "but not a netCDF variable" in str(dataset.attrs.get("NAME")):  # a dimension, with only a length
        return Stored(shape, lambda: np.arange(shape[0]))
    return Stored(shape, lambda: _values(dataset).T if matlab else _values(dataset), fault)


def _values(dataset: Any) -> np.ndarray:
    values, attributes = np.asarray(dataset[()]), dataset.attrs
    if values.dtype.names:
        return values["real"] + 1j * values["imag"]
    # netCDF-4 marks missing values and packs the others in these attributes.
    for key in {"_FillValue", "missing_value"} & set(attributes):
        values = np.where(np.isin(values, attributes[key]), np.nan, values)
    if "DIMENSION_LIST" in attributes and abs(dataset.fillvalue) > 255:
        # Its default for values never written. Bytes have none, as they need their whole range.
        values = np.where(values == dataset.fillvalue, np.nan, values)
    if "scale_factor" in attributes or "add_offset" in attributes:
        values = values.astype(float) * attributes.get("scale_factor", 1) + attributes.get("add_offset", 0)
    return values


def _mat73_sparse(group: Any, shape: tuple[int, int]) -> Any:
    if "data" not in group:
        return sp.csc_matrix(shape)
    rows, starts = (group[key][()].astype(np.int64).ravel() for key in ("ir", "jc"))
    return _checked(sp.csc_matrix((_values(group["data"]).ravel(), rows, starts), shape=shape))
