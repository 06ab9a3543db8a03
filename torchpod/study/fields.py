"""The fields among a study's parameters: shapes that are written out, Gaussian, in an array or in a mesh file."""

from pathlib import Path

import numpy as np
import skfem

from ..files.arrays.formats import SUFFIXES
from ..files.fields import Request
from ..files.sources import list_entries, open_source
from ..full.importing.node_order import NodeOrder
from ..problems.fields import Field
from .arrays import read_array
from .keys import Table, Toml

_KEYS = ("shapes", "file", "variable", "on", "scale", "length", "count")
_TABLES = (".csv", ".tsv", ".txt", ".dat", ".mtx")


def is_field(given: object) -> bool:
    """A signal is refused under [parameters], so a table with a file is a field there."""
    return isinstance(given, dict) and given.keys().isdisjoint(("times", "values", "kind", "time_scale"))


def parameters_in(table: Table, mesh: skfem.Mesh | int) -> dict[str, Toml]:
    """For matrices, `mesh` is their count of nodes."""
    return {n: _field(table.table(n, _KEYS), mesh) if is_field(v) else v for n, v in table.content.items()}


def _field(entry: Table, mesh: skfem.Mesh | int) -> Field:
    on, scale = entry.text("on", "points"), entry.number("scale", 1.0)
    if on not in ("points", "cells"):
        raise entry.refuse("on", 'must be "points" or "cells".')
    if "shapes" in entry:
        entry.exclude(["file", "variable", "scale", "length", "count"], "beside shapes")
        return Field(entry.get("shapes"), on=on)
    if "file" not in entry:
        if isinstance(mesh, int):
            raise ValueError(
                f"{entry.name} is a Gaussian field, which takes a mesh. Give its shapes in a file."
            )
        entry.exclude(["variable", "on"], "to a Gaussian field")
        return Field(
            scale * np.asarray(Field.gaussian(mesh, entry.number("length"), entry.whole("count")).shapes)
        )
    entry.exclude(["length", "count"], "beside file")
    given = entry.get("variable", None)
    names = given if isinstance(given, list) else [given]
    if not names or not all(isinstance(name, str | None) for name in names):
        raise entry.refuse("variable", "must be a name, or a list with one for each shape.")
    try:
        parts = [_shapes(entry.path("file"), name, on, mesh) for name in names]
    except (ValueError, FileNotFoundError) as error:
        raise type(error)(f"{entry.name}: {error}") from None
    return Field(scale * (np.vstack(parts) if isinstance(given, list) else parts[0]), on=on)


def _shapes(path: Path, variable: str | None, on: str, mesh: skfem.Mesh | int) -> np.ndarray:
    """`(count, size)`, or `(size,)` for one column or one snapshot. Points are matched by their coordinates."""
    size = mesh if isinstance(mesh, int) else mesh.p.shape[1] if on == "points" else mesh.nelements
    if path.suffix.lower() in (*SUFFIXES, *_TABLES):
        values = read_array(path, variable)
        if values.ndim == 2 and len(values) == size != values.shape[1]:
            values = values[:, 0] if values.shape[1] == 1 else values.T
        if values.shape[-1:] != (size,):
            raise ValueError(
                f'{path} has an array of shape {values.shape}, but the mesh has {size} {on}. Check the key "on". '
                "A signal is given as mu under [training] and [validation]."
            )
        return values
    if isinstance(mesh, int):
        raise ValueError(
            f"{path} is no array or table. With matrices, give the shapes in the order of the nodes."
        )
    rows, order = [], NodeOrder(mesh.p.T, None, None)
    for item in list_entries(path):
        with open_source(item) as source:
            for steps in source.read(Request(variable, on_nodes=on == "points")):
                values = steps.load(np.arange(steps.count))
                rows += list(
                    order.place(steps, values, 1)[:, 0] if on == "points" else values.reshape(len(values), -1)
                )
    return rows[0] if len(rows) == 1 else np.stack(rows)
