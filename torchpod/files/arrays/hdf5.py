"""HDF5, and the formats that are built on it: netCDF-4 and MAT 7.3."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import scipy.sparse as sp

from torchpod.files.arrays.stored import Array, Arrays, Stored, checked, fault_of


@contextmanager
def open_hdf5(file: Path, matlab: bool) -> Iterator[Arrays]:
    with h5py.File(file, "r") as root:
        yield _members(root, "", matlab, ())


def _members(group: h5py.Group, prefix: str, matlab: bool, parents: tuple[h5py.h5g.GroupID, ...]) -> Arrays:
    arrays = {}
    for name in group:
        item = group.get(name)
        if item is None or name.startswith("#") or item.id in parents:
            continue
        if "MATLAB_sparse" in item.attrs:
            shape = (int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1)
            arrays[prefix + name] = Stored(shape, partial(_mat73_sparse, item, shape), kind="sparse")
        elif isinstance(item, h5py.Group):
            arrays |= _members(item, prefix + name + ("." if matlab else "/"), matlab, (*parents, group.id))
        elif isinstance(item, h5py.Dataset) and item.shape is not None and "MATLAB_empty" not in item.attrs:
            arrays[prefix + name] = _dataset(item, matlab)
    return arrays


def _dataset(dataset: h5py.Dataset, matlab: bool) -> Stored:
    """MATLAB writes its axes in reverse."""
    shape = dataset.shape[::-1] if matlab else dataset.shape
    fault = "" if dataset.dtype.names == ("real", "imag") else fault_of(dataset.dtype)
    if dataset.attrs.get("MATLAB_class") in (b"char", "char"):
        fault = "text, not numbers. Save a numeric array."
    if "but not a netCDF variable" in str(dataset.attrs.get("NAME")):  # a dimension, with only a length
        return Stored(shape, lambda: np.arange(shape[0]), kind="dimension")

    def load(part: tuple[slice | np.ndarray, ...] = ()) -> np.ndarray:
        return _values(dataset, part[::-1]).T if matlab else _values(dataset, part)

    def take(indices: np.ndarray, axis: int) -> np.ndarray:
        return load(tuple(indices if k == axis else slice(None) for k in range(len(shape))))

    kind = "complex" if dataset.dtype.names else dataset.dtype.name
    return Stored(shape, load, fault, kind, None if "complex" in kind else take, _axes(dataset))


def _axes(dataset: h5py.Dataset) -> tuple[str, ...]:
    if "DIMENSION_LIST" not in dataset.attrs:
        return ()
    return tuple(scales[0].name.lstrip("/") if len(scales) else "" for scales in dataset.dims)


def _values(dataset: h5py.Dataset, part: tuple[slice | np.ndarray, ...] = ()) -> np.ndarray:
    values, attributes = np.asarray(dataset[part]), dataset.attrs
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


def _mat73_sparse(group: h5py.Group, shape: tuple[int, int]) -> Array:
    if "data" not in group:
        return sp.csc_matrix(shape)
    rows, starts = (group[key][()].astype(np.int64).ravel() for key in ("ir", "jc"))
    return checked(sp.csc_matrix((_values(group["data"]).ravel(), rows, starts), shape=shape))
