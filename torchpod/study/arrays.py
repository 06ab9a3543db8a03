"""The matrices and vectors that a study file points to."""

from pathlib import Path

import numpy as np
import scipy.sparse as sp

from ..errors import choices
from ..files.arrays.formats import holds_arrays, open_arrays
from ..files.arrays.stored import choose, real_values
from ..files.matrices import read_matrix
from ..files.reading import Refusal, reading
from ..files.sparse import to_scipy
from ..files.tables.parsing import parse_table
from .keys import Table


def matrix_at(table: Table, key: str) -> sp.csr_matrix:
    entry = _entry(table, key, ("file", "variable", "scale"))
    matrix = read_matrix(entry.path("file"), variable=entry.text("variable", None))
    return entry.number("scale", 1.0) * to_scipy(matrix, entry.name)


def array_at(table: Table, key: str) -> np.ndarray:
    entry = _entry(table, key, ("file", "variable", "column", "scale"))
    values = read_array(entry.path("file"), entry.text("variable", None))
    if "column" in entry:
        column = entry.whole("column", least=0)
        if values.ndim != 2 or column >= values.shape[1]:
            raise entry.refuse("column", f"is no column of an array of shape {values.shape}. Count from 0.")
        values = values[:, column]
    return entry.number("scale", 1.0) * values


def _entry(table: Table, key: str, valid: tuple[str, ...]) -> Table:
    """A path alone stands for { file = path }."""
    given = table.get(key)
    return Table({"file": given} if isinstance(given, str) else given, table.label(key), valid, table.folder)


def read_array(path: Path, variable: str | None) -> np.ndarray:
    """A dense array from a file of arrays, a Matrix Market file, or a table or one of its columns."""
    if ".mtx" in path.suffixes:
        return read_matrix(path, variable=variable).to_dense().numpy()
    with reading(path, "an array") as file:
        if not holds_arrays(file):
            return _columns(file, variable)
        with open_arrays(file) as arrays:
            name = choose(arrays, variable)
            return real_values(arrays[name].load(), repr(name))


def _columns(file: Path, variable: str | None) -> np.ndarray:
    table = parse_table(file.read_bytes())
    if variable is None:
        return real_values(table.values, "the table")
    names = table.names or [str(k) for k in range(table.values.shape[1])]
    if variable not in names:
        raise Refusal(f"it has no column {variable!r}. {choices(variable, names[:50])}")
    return real_values(table.values[:, names.index(variable)], repr(variable))
