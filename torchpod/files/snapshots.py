"""Snapshots that other programs made."""

import math
import re
from collections.abc import Iterable
from numbers import Integral
from pathlib import Path

import numpy as np
import torch

from torchpod.errors import choices
from torchpod.files.arrays.formats import SUFFIXES, holds_arrays, open_arrays
from torchpod.files.arrays.stored import Arrays, choose, last_part, real_values
from torchpod.files.meshes.fields import mesh_field, pvd_files, xdmf_snapshots
from torchpod.files.reading import PathLike, Refusal, reading
from torchpod.files.series import series_files
from torchpod.files.tables.parsing import TIME, parse_table
from torchpod.files.tables.snapshots import check_increasing, table_snapshots

_TABLES = (".csv", ".tsv", ".txt", ".dat")
_FIELDS = (".vtu", ".vtk")
_XDMF = (".xdmf", ".xmf")
_SUFFIXES = (*SUFFIXES, *_TABLES, *_FIELDS, *_XDMF)


def read_snapshots(
    path: PathLike | Iterable[PathLike], *, variable: str | None = None, axis: int | None = None
) -> torch.Tensor:
    """Snapshots (N, n), float64 on the CPU, from a file or from a series of them.

    A series is a glob pattern, a folder or a list, and is read in the order of the numbers in its names.
    `variable` names the array, column or field, and `axis` is the file's time or sample axis. Either may be
    left out where the file decides it. Further axes are flattened, the last one fastest.
    """
    if not isinstance(variable, str | None):
        raise TypeError(f"variable={variable!r} must be the name of an array, a column or a field.")
    if isinstance(axis, bool) or not isinstance(axis, Integral | None):
        raise TypeError(f"axis={axis!r} must be a whole number, such as 0 or 1.")
    files = series_files(path, _SUFFIXES)
    in_series = files is not None
    files = files or [Path(path)]  # type: ignore[arg-type]
    if len(files) == 1 and files[0].suffix.lower() == ".pvd":
        with reading(files[0], "a ParaView collection") as file:
            files = pvd_files(file)
    blocks: list[np.ndarray] = []
    first_points = None
    for name in files:
        with reading(name, "snapshots") as file:
            block, points = _read(file, variable, axis, in_series and len(files) > 1)
            if not block.size:
                raise Refusal("it holds no values. Save it again.")
            if not blocks:
                first_points = points
            elif block.shape[1] != blocks[0].shape[1]:
                raise Refusal(
                    f"its snapshots have {block.shape[1]} values, but those of {files[0]} have "
                    f"{blocks[0].shape[1]}. Interpolate the series to one mesh."
                )
            elif not _same_points(points, first_points):
                raise Refusal(
                    f"its points are not those of {files[0]}, or are in another order. "
                    "Interpolate the series to one mesh."
                )
        blocks.append(block)
    whole = blocks[0] if len(blocks) == 1 else np.concatenate(blocks)
    return torch.from_numpy(np.require(whole, np.float64, ["C", "W"]))


def _read(
    file: Path, variable: str | None, axis: int | None, in_series: bool
) -> tuple[np.ndarray, np.ndarray | None]:
    suffix = file.suffix.lower()
    if suffix in _FIELDS:
        return mesh_field(file, suffix[1:], variable)
    if suffix in _XDMF:
        return xdmf_snapshots(file, variable, check_times=axis is None), None
    if holds_arrays(file):
        with open_arrays(file) as arrays:
            return _from_arrays(arrays, variable, axis, in_series), None
    # ParaView's u.csv.0 is a table too.
    if suffix in _TABLES or (suffix[1:].isdigit() and Path(file.stem).suffix.lower() in _TABLES):
        return table_snapshots(parse_table(file.read_bytes()), variable, axis, in_series)
    raise Refusal(
        f"{suffix!r} is not the suffix of a snapshot format. {choices(suffix, (*_SUFFIXES, '.pvd'))}"
    )


def _same_points(points: np.ndarray | None, first: np.ndarray | None) -> bool:
    if points is None or first is None:
        return True
    return (
        points.shape == first.shape and not (abs(points - first) > 1e-5 * np.ptp(first, axis=0).max()).any()
    )


def _from_arrays(arrays: Arrays, variable: str | None, axis: int | None, in_series: bool) -> np.ndarray:
    if steps := _steps_of_group(arrays, variable):
        rows = [real_values(arrays[choose(arrays, name)].load(), repr(name)).ravel() for name in steps]
        if len(sizes := {len(row) for row in rows}) > 1:
            raise Refusal(f"the steps of {variable!r} have {sorted(sizes)} values. Put them on one mesh.")
        return np.stack(rows)
    times = [name for name in arrays if _is_time(arrays, name) and name != variable]
    others = {name: array for name, array in arrays.items() if name not in times}
    name = choose(others if variable is None and others else arrays, variable)
    shape = arrays[name].shape
    if arrays[name].is_vector and (axis is None or len(shape) < 2):
        if not in_series:
            raise Refusal(
                f"{name!r} is a vector of shape {shape}, not a set of snapshots. "
                "Stack the snapshots in one array, or give a series of such files."
            )
        return real_values(arrays[name].load(), repr(name)).reshape(1, -1)
    if axis is None:
        axis = _time_axis(arrays, name, times)
    elif not -len(shape) <= axis < len(shape):
        raise Refusal(
            f"axis={axis} is not an axis of {name!r}, of shape {shape}. Give 0 to {len(shape) - 1}."
        )
    values = np.moveaxis(real_values(arrays[name].load(), repr(name)), axis, 0)
    return values.reshape(len(values), math.prod(values.shape[1:]))


def _steps_of_group(arrays: Arrays, variable: str | None) -> list[str]:
    """The members of the HDF5 group `variable` in order, if they are numbered: u/0, u/1, ..."""
    if variable is None:
        return []
    prefix = variable.strip("/") + "/"
    members = [name for name in arrays if name.startswith(prefix)]
    found = [re.fullmatch(r"([^\d/]*)(\d+(?:\.\d+)?)", name.removeprefix(prefix)) for name in members]
    numbers = {float(match[2]): name for match, name in zip(found, members, strict=True) if match}
    if len(numbers) < len(members) or len({match[1] for match in found if match}) > 1:
        return []
    return [numbers[number] for number in sorted(numbers)]


def _is_time(arrays: Arrays, name: str) -> bool:
    return bool(TIME.fullmatch(last_part(name))) and arrays[name].is_vector and not arrays[name].fault


def _time_axis(arrays: Arrays, name: str, times: list[str]) -> int:
    shape = arrays[name].shape
    beside = [
        time for time in times if time.removesuffix(last_part(time)) == name.removesuffix(last_part(name))
    ]
    lengths = {time: math.prod(arrays[time].shape) for time in beside or times}
    axes = [axis for axis, length in enumerate(shape) if length in lengths.values() and length > 1]
    if len(axes) == 1:
        time = next(time for time, length in lengths.items() if length == shape[axes[0]])
        check_increasing(real_values(arrays[time].load(), repr(time)).ravel(), repr(time))
        return axes[0]
    told = ", ".join(f"{time!r} has {length} entries" for time, length in lengths.items())
    cause = (
        f"{told}, which fits {'several axes' if axes else 'no axis'}" if told else "there is no vector 't'"
    )
    options = ", ".join(f"axis={axis} for {length} snapshots" for axis, length in enumerate(shape))
    raise Refusal(f"nothing tells the time axis of {name!r}, of shape {shape}: {cause}. Give {options}.")
