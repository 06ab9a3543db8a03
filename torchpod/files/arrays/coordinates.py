"""The points that an array of snapshots lies on, from the arrays beside it."""

import math
import re

import numpy as np

from torchpod.files.arrays.stored import Arrays, last_part, nearest, real_values
from torchpod.files.fields import Points
from torchpod.files.names import RADIUS, axis_of
from torchpod.files.reading import Refusal

_POINTS = re.compile(
    r"(?i)((mesh|node|dof)_?)?(points|nodes|coords?|coordinates|xyz?|pos(itions?)?|vertices|geometry|doflocs)|pts"
)
_CELLS = re.compile(r"(?i)cells|elements|triangles|tri|tets|faces|connectivity|topology")


def is_geometry(name: str) -> bool:
    name = last_part(name)
    return bool(_POINTS.fullmatch(name) or _CELLS.fullmatch(name)) or axis_of(name) is not None


def points_of(arrays: Arrays, field: str, axes: list[int]) -> Points | None:
    """In the order of a flattened snapshot, whose `axes` are those of `field` other than time."""
    shape = [arrays[field].shape[axis] for axis in axes]
    names = [name for name, array in arrays.items() if name != field and not array.fault]
    # One value is no coordinate, and the axis of a netCDF file that has only a length is none either.
    names = [name for name in names if math.prod(arrays[name].shape) > 1 and arrays[name].kind != "dimension"]
    by_axis = {
        axis_of(last_part(n)): n
        for n in nearest([n for n in names if axis_of(last_part(n)) is not None], field)
    }
    if radii := [name for name in names if RADIUS.fullmatch(last_part(name)) and arrays[name].is_vector]:
        by_axis.setdefault(0, radii[0])
    separate = [by_axis[axis] for axis in range(3) if axis in by_axis]
    together = nearest([name for name in names if _POINTS.fullmatch(last_part(name))], field)
    for name in together + (separate if len(separate) == 1 else []):
        table = np.atleast_2d(_values(arrays, name).squeeze())
        for points in (table, table.T) if table.ndim == 2 else (table.reshape(-1, table.shape[-1]),):
            if points.shape[1] <= 3 and _fits(len(points), shape):
                return Points(points)
    if separate and (found := _from_axes(arrays, separate, field, axes)) is not None:
        return Points(found)
    if together or separate:
        told = ", ".join(f"{name!r} {arrays[name].shape}" for name in together + separate)
        raise Refusal(
            f"the coordinates {told} do not fit a snapshot of {field!r}, of shape {tuple(shape)}. "
            "Save an array 'points' with a row for each point."
        )
    return None


def vectors_beside(arrays: Arrays, names: list[str], size: int) -> dict[str, np.ndarray]:
    """The columns of those arrays that could hold the coordinates of a snapshot of `size` values."""
    found: dict[str, np.ndarray] = {}
    for name in names:
        shape = [length for length in arrays[name].shape if length > 1]
        if (
            arrays[name].fault
            or len(shape) not in (1, 2)
            or size % max(shape)
            or math.prod(shape) > 3 * max(shape)
        ):
            continue
        if isinstance(values := arrays[name].load(), np.ndarray) and values.dtype.kind in "fiu":
            rows = np.atleast_2d(values.squeeze())
            rows = rows if len(rows) <= rows.shape[1] else rows.T
            found |= {repr(name) + f"[{k}]" * (len(rows) > 1): row for k, row in enumerate(rows)}
    return found


def _values(arrays: Arrays, name: str) -> np.ndarray:
    return real_values(arrays[name].load(), repr(name))


def _fits(count: int, shape: list[int]) -> bool:
    """Whether there is a value, or a whole number of components, for each of `count` points."""
    return math.prod(shape) % count == 0


def _from_axes(arrays: Arrays, names: list[str], field: str, axes: list[int]) -> np.ndarray | None:
    """From x, y and z, each with a value for every point or with the ticks of a grid."""
    stored, columns = arrays[field], [_values(arrays, name).squeeze() for name in names]
    shape = [stored.shape[axis] for axis in axes if stored.shape[axis] > 1]
    own = columns[0].shape
    is_grid = all(c.ndim == 1 for c in columns) and all(
        shape.count(len(c)) >= sum(len(o) == len(c) for o in columns) for c in columns
    )
    if not is_grid:
        fits = own in (tuple(shape[: len(own)]), tuple(shape[-len(own) :])) or (
            len(own) == len(shape) == 1 and _fits(own[0], shape)
        )
        return (
            np.column_stack([c.ravel() for c in columns])
            if fits and all(c.shape == own for c in columns)
            else None
        )
    places = []
    for name, ticks in zip(names, columns, strict=True):
        fitting = [axis for axis in axes if stored.shape[axis] == len(ticks)]
        fitting = [axis for axis in fitting if stored.axes[axis : axis + 1] == (name,)] or fitting
        if len(fitting) > 1:
            raise Refusal(
                f"{name!r} fits several axes of {field!r}, of shape {stored.shape}, so nothing tells which way "
                "the grid lies. Save x and y with a value for every point, as numpy.meshgrid gives them."
            )
        places.append(fitting[0])
    order = np.argsort(places)
    grids = np.meshgrid(*(columns[k] for k in order), indexing="ij")
    return np.column_stack([grids[k].ravel() for k in np.argsort(order)])
