"""The matrices, vectors and nodes that a study file points to."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from ..files.arrays.formats import holds_arrays, open_arrays
from ..files.arrays.stored import choose, real_values
from ..files.fields import Points
from ..files.matrices import read_matrix
from ..files.reading import reading
from ..files.sparse import to_scipy
from ..files.tables import parsing
from ..files.tables.header import find_columns, numbers, sort_columns
from ..files.tables.nodal import Nodal, node_coordinates, node_numbers, node_values, time_values
from ..full.importing.node_order import NodeOrder
from .keys import Table

TableReader = Callable[[parsing.Table, str | None, int | None], Nodal]


def matrix_at(table: Table, key: str) -> sp.csr_matrix:
    entry = file_entry(table, key, ("file", "variable", "scale"))
    matrix = read_matrix(entry.path("file"), variable=entry.text("variable", None))
    return entry.number("scale", 1.0) * to_scipy(matrix, entry.name)


def nodes_at(table: Table, key: str) -> Nodal:
    return _read(table, key, node_coordinates)


def times_at(table: Table, key: str) -> np.ndarray:
    return _read(table, key, time_values).values.ravel()


def vector_at(table: Table, key: str, species: str, nodes: Nodal | None) -> np.ndarray:
    """A table with coordinates is matched to the `nodes` by them."""
    found = _read(table, key, lambda cells, variable, column: node_values(cells, variable, column, species))
    if nodes is None or found.points is None or len(found.points) != len(nodes.values):
        return found.values
    order = NodeOrder(nodes.values.reshape(len(nodes.values), -1), None, None, as_listed=True)
    return order.match(Points(found.points)).apply(found.values[None, :, None], table.label(key))[0, 0]


def boundaries_in(table: Table, nodes: Nodal | None) -> dict[str, np.ndarray]:
    """Indices from 0. The numbers of the nodes' own table stand for them where they can be nothing else."""
    given = {key: _whole_numbers(table, key) for key in table.content}
    if not given or nodes is None or nodes.labels is None:
        return given
    labels, every = nodes.labels, np.concatenate(list(given.values()))
    if np.array_equal(labels, np.arange(len(labels))) or not np.isin(every, labels).all():
        return given
    if every.max() >= len(labels):
        return {key: np.searchsorted(labels, members) for key, members in given.items()}
    warnings.warn(
        f"matrices.nodes numbers its nodes from {labels[0]:g} to {labels[-1]:g}, but {table.name} are read as "
        "indices from 0. If they hold those numbers, count both from 0.",
        stacklevel=2,
    )
    return given


def _whole_numbers(table: Table, key: str) -> np.ndarray:
    is_list = isinstance(table.get(key), list)
    values = np.ravel(table.numbers(key) if is_list else _read(table, key, node_numbers).values)
    if (values != values.round()).any():
        raise table.refuse(key, "must hold whole numbers: the indices of nodes, from 0.")
    return values.astype(np.int64)


def file_entry(table: Table, key: str, valid: tuple[str, ...]) -> Table:
    """A path alone stands for { file = path }."""
    given = table.get(key)
    return Table({"file": given} if isinstance(given, str) else given, table.label(key), valid, table.folder)


def _read(table: Table, key: str, from_table: TableReader) -> Nodal:
    entry = file_entry(table, key, ("file", "variable", "column", "scale"))
    path, variable, column = entry.path("file"), entry.text("variable", None), entry.whole("column", None, 0)
    scale = entry.number("scale", 1.0)
    with reading(path, "an array") as file:
        if ".mtx" not in path.suffixes and not holds_arrays(file):
            found = from_table(parsing.parse_table(file.read_bytes()), variable, column)
            return replace(found, values=scale * found.values)
    values = read_array(path, variable)
    if column is not None and (values.ndim != 2 or column >= values.shape[1]):
        raise entry.refuse("column", f"is no column of an array of shape {values.shape}. Count from 0.")
    return Nodal(scale * (values if column is None else values[:, column]))


def read_array(path: Path, variable: str | None) -> np.ndarray:
    """A dense array from a file of arrays or a Matrix Market file, or a column of a table."""
    if ".mtx" in path.suffixes:
        return read_matrix(path, variable=variable).to_dense().numpy()
    with reading(path, "an array") as file:
        if not holds_arrays(file):
            cells = parsing.parse_table(file.read_bytes())
            return numbers(
                cells, find_columns(cells, variable or "*", sort_columns(cells).values, any_case=True)
            )
        with open_arrays(file) as arrays:
            name = choose(arrays, variable)
            return real_values(arrays[name].load(), repr(name))
