"""Tables about a model's nodes: their coordinates, the members of a boundary, and a value for each."""

from dataclasses import dataclass

import numpy as np

from torchpod.errors import choices
from torchpod.files.names import axis_of, named
from torchpod.files.reading import Refusal
from torchpod.files.tables.header import (
    Columns,
    coordinates,
    counts,
    find_columns,
    is_constant,
    node_column,
    node_order,
    numbers,
    sort_columns,
)
from torchpod.files.tables.parsing import Table


@dataclass(frozen=True, eq=False)
class Nodal:
    """`values` in the order of the nodes, with the rows' own `labels` and `points` if the table has them."""

    values: np.ndarray
    labels: np.ndarray | None = None
    points: np.ndarray | None = None


def node_coordinates(table: Table, variable: str | None, column: int | None) -> Nodal:
    """(nodes, axes). Columns whose names tell nothing are x, y and z in turn."""
    columns = sort_columns(table, radial=True)
    if (chosen := _asked_for(table, columns, variable, column)) is not None:
        return _in_order(table, columns, numbers(table, chosen))
    if not columns.coordinates:
        if not columns.values:
            raise Refusal(f"it has no coordinates, only {table.names}. Name their columns x, y and z.")
        _refuse_counter(table, columns.values, "x")
        return _in_order(table, columns, numbers(table, columns.values))
    points, names = coordinates(table, columns.coordinates), [table.name(k) for k in columns.coordinates]
    axes = [axis_of(name) for name in names]  # None is a radius
    if axes not in ([0], [0, 1], [0, 1, 2], [None], [None, 1], [None, 2]) and (
        len(axes) > 1 or columns.values
    ):
        beside = f"{table.name(columns.values[0])!r} beside " if columns.values else ""
        raise Refusal(
            f"it has {beside}{', '.join(map(repr, names))}, which leaves an axis out. "
            "Name the columns x, y and z as the formulas do."
        )
    return _in_order(table, columns, points)


def node_values(table: Table, variable: str | None, column: int | None, species: str) -> Nodal:
    """One value for each node. Of several columns, the one that is named after the species is taken."""
    columns = sort_columns(table)
    chosen = _asked_for(table, columns, variable, column)
    if chosen is None and len(table.values) == 1:
        return Nodal(numbers(table, columns.values)[0])
    if chosen is None:
        own = named([table.name(k) for k in columns.values], species)
        chosen = [columns.values[k] for k in own] or columns.values or [0] * (table.values.shape[1] == 1)
    _check_single(table, chosen)
    return _in_order(
        table, columns, numbers(table, chosen)[:, 0], located=chosen[0] not in columns.coordinates
    )


def node_numbers(table: Table, variable: str | None, column: int | None) -> Nodal:
    """The nodes of a boundary: one column of them, or all the cells of a table without an index."""
    columns = sort_columns(table)
    chosen, node = _asked_for(table, columns, variable, column, index=True), node_column(table, columns)
    if chosen is not None:
        return Nodal(numbers(table, chosen).ravel())
    if node is not None:
        chosen = [node, *(k for k in columns.values if not is_constant(table, k))]
        _check_single(table, chosen)
    elif len(columns.values) > 1:
        chosen = columns.values
        # Facets along a line, as in 0 1, 1 2, 2 3, count too.
        if not np.array_equal(table.values[1:, chosen[0]], table.values[:-1, chosen[1]]):
            _refuse_counter(table, chosen, "nodes")
    else:
        chosen = columns.values or [k for k in columns.indices if table.name(k)] or columns.indices
        _check_single(table, chosen)
    return Nodal(numbers(table, chosen).ravel())


def time_values(table: Table, variable: str | None, column: int | None) -> Nodal:
    """A list of times: the column that is named so, or the only one, or the only row."""
    columns = sort_columns(table)
    chosen = _asked_for(table, columns, variable, column) or columns.times or columns.values
    if len(table.values) > 1:
        _check_single(table, chosen)
    return Nodal(numbers(table, chosen).ravel())


def _asked_for(
    table: Table, columns: Columns, variable: str | None, column: int | None, index: bool = False
) -> list[int] | None:
    """`column` counts all the columns of the file. Unless an `index` is wanted, it may not be one."""
    if variable is not None:
        chosen = find_columns(
            table, variable, columns.values + columns.coordinates + columns.indices, any_case=True
        )
        return chosen if column is None or len(chosen) == 1 else chosen[column : column + 1]
    if column is None:
        return None
    if column >= table.values.shape[1]:
        raise Refusal(
            f"column = {column} is no column of an array of shape {table.values.shape}. Count from 0."
        )
    if column in columns.indices and not (index and table.name(column)):
        raise Refusal(
            f"column = {column} is its index ({table.name(column)!r}), as all the columns count. "
            "Choose the column by its name, with variable=."
        )
    return [column]


def _check_single(table: Table, chosen: list[int]) -> None:
    if len(chosen) != 1:
        names = [table.name(k) for k in chosen or range(table.values.shape[1])]
        cause = "several columns may be meant" if chosen else "no column holds values"
        raise Refusal(f"{cause}. Name one with variable=. {choices('', names[:50])}")


def _refuse_counter(table: Table, chosen: list[int], meaning: str) -> None:
    for k in chosen if len(chosen) > 1 else []:
        if counts(table, k):
            name = f"the column {table.name(k)!r}" if table.names else f"column {k + 1}"
            raise Refusal(
                f"{name} counts the rows, so it may be an index or hold {meaning}. "
                "Give it a header that says which, such as 'index,x,y' or 'index,node'."
            )


def _in_order(table: Table, columns: Columns, values: np.ndarray, located: bool = False) -> Nodal:
    rows, node = node_order(table, columns), node_column(table, columns)
    points = coordinates(table, columns.coordinates)[rows] if located and columns.coordinates else None
    return Nodal(values[rows], None if node is None else table.values[rows, node], points)
