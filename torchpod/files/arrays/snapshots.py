"""Snapshots in a file of named arrays: which array holds them, and which of its axes is time."""

import math
import re
from collections.abc import Callable
from functools import partial

import numpy as np

from torchpod.files.arrays.coordinates import is_geometry, points_of, vectors_beside
from torchpod.files.arrays.stored import Arrays, choose, last_part, nearest, real_values
from torchpod.files.fields import Request, Snapshots, Source, check_increasing, listed, span
from torchpod.files.names import TIME
from torchpod.files.reading import Refusal

_LISTED = 40  # arrays in a description


def array_source(arrays: Arrays) -> Source:
    groups = [name.rpartition("/")[0] for name in arrays if "/" in name]
    # A vector with a value for each time, such as an input u(t), is no field.
    counts = {math.prod(arrays[name].shape) for name in arrays if _is_time(arrays, name)}
    fields = [n for n, array in arrays.items() if not (array.is_vector and math.prod(array.shape) in counts)]
    names = [*map(last_part, fields), *groups]
    return Source(
        list(dict.fromkeys(names)), lambda request: [_snapshots(arrays, request)], partial(_facts, arrays)
    )


def _snapshots(arrays: Arrays, request: Request) -> Snapshots:
    variable = request.variable
    clocks = [name for name in arrays if _is_time(arrays, name) and name != variable]
    if members := _steps_of_group(arrays, variable):
        return _group(arrays, members, clocks, request)
    name = choose(arrays if variable is not None else _candidates(arrays, clocks), variable)
    stored, clocks = arrays[name], nearest(clocks, name)
    axis = _time_axis(arrays, name, clocks, request)
    count = 1 if axis is None else stored.shape[axis]
    others = [k for k in range(len(stored.shape)) if k != axis]

    def load(steps: np.ndarray) -> np.ndarray:
        if axis is not None and stored.take is not None and len(steps) < count:
            return np.moveaxis(real_values(stored.take(steps, axis), repr(name), finite=False), axis, 0)
        values = real_values(stored.load(), repr(name), finite=not request.on_nodes)
        values = values[None] if axis is None else np.moveaxis(values, axis, 0)
        return values if len(steps) == count else values[steps]

    if not request.on_nodes:
        return Snapshots(repr(name), count, load)
    points, size = partial(points_of, arrays, name, others), math.prod(stored.shape[k] for k in others)
    unnamed = _unnamed(arrays, [name], size, request)
    return Snapshots(repr(name), count, load, _times(arrays, clocks, count), points, unnamed=unnamed)


def _unnamed(
    arrays: Arrays, own: list[str], size: int, request: Request
) -> Callable[[], dict[str, np.ndarray]]:
    def vectors() -> dict[str, np.ndarray]:
        others = [name for name in arrays if name not in own and not _is_time(arrays, name)]
        others = [name for name in others if not any(map(request.is_field, re.split("[/.]", name)))]
        return vectors_beside(arrays, others, size)

    return vectors


def _candidates(arrays: Arrays, clocks: list[str]) -> Arrays:
    """The arrays without the times and the mesh, unless that leaves none that could be snapshots."""
    others = {name: array for name, array in arrays.items() if name not in clocks}
    fields = {name: array for name, array in others.items() if not is_geometry(name) and not array.fault}
    has_matrix = any(not array.is_vector for array in fields.values())
    is_state = any(last_part(name) in ("x", "X") and not array.is_vector for name, array in others.items())
    return fields if has_matrix or (fields and not is_state) else others or arrays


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


def _group(arrays: Arrays, members: list[str], clocks: list[str], request: Request) -> Snapshots:
    if len(sizes := {math.prod(arrays[name].shape) for name in members}) > 1:
        raise Refusal(f"the steps of {request.variable!r} have {sorted(sizes)} values. Put them on one mesh.")
    shape = arrays[members[0]].shape

    def load(steps: np.ndarray) -> np.ndarray:
        names = [choose({members[k]: arrays[members[k]]}, None) for k in steps]
        rows = [real_values(arrays[name].load(), repr(name), finite=not request.on_nodes) for name in names]
        return np.stack([row.reshape(shape) for row in rows])

    points = points_of(arrays, members[0], list(range(len(shape)))) if request.on_nodes else None
    times = _times(arrays, clocks, len(members)) if request.on_nodes else None
    unnamed = _unnamed(arrays, members, math.prod(shape), request)
    return Snapshots(repr(request.variable), len(members), load, times, lambda: points, unnamed=unnamed)


def _is_time(arrays: Arrays, name: str) -> bool:
    return bool(TIME.fullmatch(last_part(name))) and arrays[name].is_vector and not arrays[name].fault


def _times(arrays: Arrays, clocks: list[str], count: int) -> np.ndarray | None:
    clock = next((name for name in clocks if math.prod(arrays[name].shape) == count), None)
    return None if clock is None else real_values(arrays[clock].load(), repr(clock)).ravel()


def _time_axis(arrays: Arrays, name: str, clocks: list[str], request: Request) -> int | None:
    """None for an array that is one snapshot."""
    shape, axis = arrays[name].shape, request.axis
    lengths = {clock: math.prod(arrays[clock].shape) for clock in clocks}
    if arrays[name].is_vector and (axis is None or len(shape) < 2):
        if request.in_series or request.count == 1:
            return None
        raise Refusal(
            f"{name!r} is a vector of shape {shape}, not a set of snapshots. "
            "Stack the snapshots in one array, or give a series of such files."
        )
    if axis is not None:
        if not -len(shape) <= axis < len(shape):
            raise Refusal(
                f"axis={axis} is not an axis of {name!r}, of shape {shape}. Give 0 to {len(shape) - 1}."
            )
        return axis % len(shape)
    axes = [axis for axis, length in enumerate(shape) if length in lengths.values() and length > 1]
    axes = [axis for axis in axes if arrays[name].axes[axis : axis + 1] in [(c,) for c in clocks]] or axes
    if len(axes) > 1 and (axis := request.fitting_axis(shape)) in axes:
        axes = [axis]
    if len(axes) == 1:
        clock = next(clock for clock, length in lengths.items() if length == shape[axes[0]])
        check_increasing(real_values(arrays[clock].load(), repr(clock)).ravel(), repr(clock))
        return axes[0]
    if not axes and ((request.in_series and 1 in lengths.values()) or request.is_one_snapshot(shape)):
        return None
    if not axes and (axis := request.fitting_axis(shape)) is not None:
        return axis
    told = ", ".join(f"{clock!r} has {length} entries" for clock, length in lengths.items())
    cause = (
        f"{told}, which fits {'several axes' if axes else 'no axis'}" if told else "there is no vector 't'"
    )
    options = ", ".join(f"axis={axis} for {length} snapshots" for axis, length in enumerate(shape))
    raise Refusal(f"nothing tells the time axis of {name!r}, of shape {shape}: {cause}. Give {options}.")


def _facts(arrays: Arrays) -> list[tuple[str, str]]:
    lines = [
        f"{name!r}: {array.shape}"
        + (f", holds {array.fault.partition('. ')[0]}" if array.fault else f", {array.kind}")
        for name, array in list(arrays.items())[:_LISTED]
    ]
    lines += [f"and {len(arrays) - _LISTED:,} more"] if len(arrays) > _LISTED else []
    clocks = [name for name in arrays if _is_time(arrays, name) and 0 not in arrays[name].shape][:_LISTED]
    times = [f"{name!r}: {span(np.real(arrays[name].load()).ravel())}" for name in clocks]
    return listed("Arrays", lines) + (listed("Times", times) if times else [])
