"""The nodal variables of an Exodus II file, at its time steps."""

import re
from functools import partial

import numpy as np

from torchpod.files.arrays.stored import real_values
from torchpod.files.fields import Points, Request, Snapshots, Source, check_increasing, listed, span
from torchpod.files.meshes.exodus import Variables, names_in, points_in
from torchpod.files.meshes.field_names import choose_field, described, on_cells

_UNWRITTEN = 9e36  # netCDF fills what was never written with 9.97e36


def exodus_source(variables: Variables, dim: int) -> Source:
    fields = _fields(names_in(variables, "name_nod_var"))
    return Source(list(fields), partial(_snapshots, variables, dim, fields), partial(_facts, variables, dim))


def _fields(names: list[str]) -> dict[str, list[int]]:
    """The variables of each field. Exodus keeps a vector as one for each component: U_x, U_y or U_0, U_1."""
    vectors: dict[str, list[int]] = {}
    for k, name in sorted(enumerate(names), key=lambda pair: (len(pair[1]), pair[1])):
        if found := re.fullmatch(r"(.+?)(_?[XYZ]|_[xyz]|_\d+)", name):
            vectors.setdefault(found[1], []).append(k)
    return {stem: parts for stem, parts in vectors.items() if len(parts) > 1} | {
        n: [k] for k, n in enumerate(names)
    }


def _snapshots(
    variables: Variables, dim: int, fields: dict[str, list[int]], request: Request
) -> list[Snapshots]:
    if request.on_nodes and request.variable in set(names_in(variables, "name_elem_var")) - set(fields):
        raise on_cells(str(request.variable))
    components = {k for parts in fields.values() if len(parts) > 1 for k in parts}
    whole = [name for name, parts in fields.items() if len(parts) > 1 or parts[0] not in components]
    name, component = choose_field(fields, whole, request.variable)
    parts = fields[name] if component is None else [fields[name][component]]
    times = np.asarray(variables["time_whole"][:], float)
    if request.axis is None and not request.on_nodes:
        check_increasing(times, "'time_whole'")

    def load(steps: np.ndarray) -> np.ndarray:
        values = np.array([[_values(variables, part, step) for part in parts] for step in steps]).swapaxes(
            1, 2
        )
        return real_values(
            np.where(values > _UNWRITTEN, np.nan, values), repr(name), finite=not request.on_nodes
        )

    cells = [
        table[:].astype(np.int64) - 1 for key, table in variables.items() if re.fullmatch(r"connect\d+", key)
    ]
    points = Points.of_cells(points_in(variables, dim), cells)
    return [Snapshots(repr(name), len(times), load, times, lambda: points)]


def _values(variables: Variables, index: int, step: int) -> np.ndarray:
    if "vals_nod_var" in variables:  # the layout of small and old files
        return variables["vals_nod_var"][step, index]
    return variables[f"vals_nod_var{index + 1}"][step]


def _facts(variables: Variables, dim: int) -> list[tuple[str, str]]:
    count = len(points_in(variables, dim))
    lines = [described(name, (count,), "points") for name in names_in(variables, "name_nod_var")]
    lines += [f"{name!r} on cells" for name in names_in(variables, "name_elem_var")]
    times = variables["time_whole"][:] if lines and "time_whole" in variables else np.empty(0)
    return listed("Fields", lines) + ([("Times", span(times))] if len(times) else [])
