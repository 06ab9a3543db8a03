"""Snapshots in a table: a row for each time, a column for each time, or a row for each time and point."""

import re
from dataclasses import replace
from functools import partial

import numpy as np

from torchpod.errors import choices
from torchpod.files.fields import Points, Request, Snapshots, Source, check_increasing
from torchpod.files.reading import Refusal
from torchpod.files.tables.facts import table_facts
from torchpod.files.tables.header import (
    AT_TIME,
    NUMBER,
    Columns,
    coordinates,
    find_columns,
    header_times,
    is_constant,
    node_column,
    node_order,
    numbers,
    sort_columns,
    warn_of_strays,
)
from torchpod.files.tables.parsing import Table

_AT_POINT = re.compile(rf"\w+\(({NUMBER}(?: {NUMBER})*)\)|.*\b[xX]\s*=\s*({NUMBER}).*|({NUMBER})")


def table_source(table: Table) -> Source:
    heads = [table.name(k) for k in sort_columns(table).values] if table.names else []
    stems = [re.sub(r"\s*[(\[@].*|[:_ ]?\d+$", "", head) for head in heads]
    names = list(dict.fromkeys(stems + heads))
    return Source(names, lambda request: [_snapshots(table, request)], partial(table_facts, table))


def _snapshots(table: Table, request: Request) -> Snapshots:
    if request.axis not in (None, 0, 1, -1, -2):
        raise Refusal(f"axis={request.axis} is not an axis of a table. Give 0 for rows or 1 for columns.")
    columns = sort_columns(table, radial=request.on_nodes and request.variable not in ("r", "R"))
    columns = _with_capital_time(table, columns)
    running = [k for k in columns.times if not is_constant(table, k)]
    is_long = bool(running) and _is_long(table, columns, running[0], request)
    if running and not is_long:  # Beside a running time, x, y and z are states, as in the Lorenz system.
        columns = replace(columns, coordinates=[], values=sorted(columns.values + columns.coordinates))
    chosen = columns.values
    if request.variable is not None:
        chosen = find_columns(table, request.variable, chosen, any_case=request.on_nodes)
    if not chosen:
        raise Refusal(f"it has only times and coordinates, {table.names}. Choose a column with variable=.")
    numbers(table, chosen)  # A cell that is no number is told before any doubt about the layout.
    if set(chosen) & set(columns.coordinates):
        columns = replace(columns, coordinates=[])
    if is_long:
        return _long(table, columns, running[0], _one_field(table, chosen, request))
    by_time = bool(table.names) and all(AT_TIME.search(table.name(k)) for k in chosen)
    if by_time and request.on_nodes:
        chosen = [chosen[k] for k in np.argsort(header_times(table, chosen), kind="stable")]
    if not running and not by_time and _is_one_snapshot(table, columns, chosen, request):
        return _single(table, columns, _one_field(table, chosen, request), request)
    if request.variable is None:
        warn_of_strays(table, chosen)
    if _time_axis(table, columns, chosen, running, by_time, request) % 2:
        return _across(table, columns, chosen, by_time, request)
    if columns.coordinates and request.variable is None:
        raise Refusal(
            f"axis={request.axis} makes each row a snapshot, but the column "
            f"{table.name(columns.coordinates[0])!r} makes each a point. Give axis=1, or rename the column."
        )
    return _down(table, chosen, running, request)


def _with_capital_time(table: Table, columns: Columns) -> Columns:
    """T is a temperature, except in "T,U0,U1" where it increases, and in "T,X,U" where every point has every T."""
    capital = [k for k in columns.values if table.name(k) == "T"]
    others = [k for k in columns.values if k not in capital]
    if columns.times or len(capital) != 1 or not others:
        return columns
    if columns.coordinates:
        times, places = (
            len(np.unique(table.values[:, key], axis=0)) for key in (capital, columns.coordinates)
        )
        is_time = times > 1 and times * places == len(table.values)
    else:
        numbered = len(others) > 1 and all(re.fullmatch(r"[A-Z_]+\d+", table.name(k)) for k in others)
        is_time = (
            numbered and len(table.values) > 2 and bool((np.diff(table.values[:, capital[0]]) > 0).all())
        )
    return replace(columns, times=capital, values=others) if is_time else columns


def _held(values: np.ndarray, times: np.ndarray | None, points: np.ndarray | None) -> Snapshots:
    located = None if points is None else Points(points)
    return Snapshots("the table", len(values), values.__getitem__, times, lambda: located)


def _by_rows(
    table: Table, columns: Columns, chosen: list[int], request: Request, rows: np.ndarray, held: Snapshots
) -> Snapshots:
    """Adds what else tells the place of each of the `rows`."""

    def unnamed() -> dict[str, np.ndarray]:
        others = [k for k in set(columns.values) - set(chosen) if not request.is_field(table.name(k))]
        return {f"the column {table.name(k)!r}": table.values[rows, k] for k in sorted(others)}

    return replace(held, by_label=node_column(table, columns) is not None, unnamed=unnamed)


def _header_numbers(table: Table, chosen: list[int]) -> np.ndarray | None:
    """Times or coordinates that head the columns. 0, 1, 2, ... only number them."""
    heads = [table.name(k) for k in chosen]
    counted = any(heads == [str(k + first) for k in range(len(heads))] for first in (0, 1))
    if counted or not table.names or not all(re.fullmatch(NUMBER, head) for head in heads):
        return None
    return np.array([float(head.replace(",", ".")) for head in heads])


def _is_one_snapshot(table: Table, columns: Columns, chosen: list[int], request: Request) -> bool:
    if not request.in_series and request.axis is not None:
        return False
    shape = (len(table.values), len(chosen))
    if request.variable is not None and (request.in_series or not request.on_nodes or len(chosen) == 1):
        return True
    if not request.in_series:
        return bool(columns.times and columns.coordinates)
    return 1 in shape or request.axis is None


def _one_field(table: Table, chosen: list[int], request: Request) -> list[int]:
    """The columns, if they are the components of one field or were asked for together."""
    if request.variable is not None or 1 in (len(chosen), len(table.values)):
        return chosen
    stems = {re.sub(r"[:_ ]?\d+$", "", table.name(k)) for k in chosen}
    if request.on_nodes and len(stems) == 1:
        return (
            find_columns(table, stems.pop(), chosen, any_case=False) if table.names and all(stems) else chosen
        )
    raise Refusal(
        f"it has several columns. Choose one with variable=. {choices('', [table.name(k) for k in chosen])} "
        "Or give variable='*' for them all, or axis= if each file holds several snapshots."
    )


def _time_axis(
    table: Table, columns: Columns, chosen: list[int], running: list[int], by_time: bool, request: Request
) -> int:
    if request.axis is not None:
        return request.axis
    # In "t,0.0,0.5" the t may name its row rather than its column.
    numbered = _header_numbers(table, chosen) is not None
    if running and not (numbered and request.variable is None):
        check_increasing(
            numbers(table, running[:1])[:, 0], f"the column {table.name(running[0])!r}", table.lines
        )
        return 0
    if by_time:
        fields = dict.fromkeys(AT_TIME.split(table.name(k))[0].partition("@")[0].strip() for k in chosen)
        if len(fields) > 1:
            raise Refusal(
                f"it has several fields: {', '.join(map(repr, fields))}. Choose one with variable=."
            )
        check_increasing(header_times(table, chosen), "its header")
        return 1
    if columns.coordinates and request.on_nodes:
        return 1
    if (axis := request.fitting_axis((len(table.values), len(chosen)))) is not None:
        return axis
    raise Refusal(
        f"nothing tells which way time runs in its {len(table.values)} rows of {len(chosen)} values. "
        "Give axis=0 if each row is a snapshot, or axis=1 if each column is. A column of times or "
        "coordinates counts as values unless a header names it 't' or 'x'."
        + " The column 'T' counts as a temperature."
        * ("T" in (table.names or ()))
    )


def _rows_and_points(
    table: Table, columns: Columns, request: Request
) -> tuple[np.ndarray, np.ndarray | None]:
    """For a table with a row for each point. Without coordinates, the nodes' numbers give the order."""
    rows = np.arange(len(table.values))
    if not columns.coordinates:
        return node_order(table, columns) if request.on_nodes else rows, None
    return rows, coordinates(table, columns.coordinates) if request.on_nodes else table.values[
        :, columns.coordinates
    ]


def _single(table: Table, columns: Columns, chosen: list[int], request: Request) -> Snapshots:
    rows, points = _rows_and_points(table, columns, request)
    times = table.values[0, columns.times[:1]] if columns.times else None
    return _by_rows(
        table, columns, chosen, request, rows, _held(numbers(table, chosen)[None, rows], times, points)
    )


def _across(table: Table, columns: Columns, chosen: list[int], by_time: bool, request: Request) -> Snapshots:
    """A column for each time."""
    rows, points = _rows_and_points(table, columns, request)
    times = header_times(table, chosen) if by_time else _header_numbers(table, chosen)
    if request.on_nodes and times is None:
        chosen = _by_number(table, chosen)
    return _by_rows(
        table, columns, chosen, request, rows, _held(numbers(table, chosen)[rows].T, times, points)
    )


def _down(table: Table, chosen: list[int], running: list[int], request: Request) -> Snapshots:
    """A row for each time. The header may give each column's point, as in u(0.5 0.5) or x=0.5."""
    if not request.on_nodes:
        return _held(numbers(table, chosen), table.values[:, running[0]] if running else None, None)
    chosen, points = _by_number(table, chosen), None
    places = [found[found.lastindex or 0] for k in chosen if (found := _AT_POINT.fullmatch(table.name(k)))]
    if len(places) == len(chosen) and not all(place.isdigit() for place in places):
        points = np.array([place.replace(",", ".").split() for place in places], float)
    return _held(numbers(table, chosen), numbers(table, running[:1])[:, 0] if running else None, points)


def _by_number(table: Table, chosen: list[int]) -> list[int]:
    """Columns such as u0, u1, u10, u2 in the order of their numbers."""
    parts = {k: found for k in chosen if (found := re.fullmatch(r"(\D*)(\d+)(\D*)", table.name(k)))}
    if len(parts) < len(chosen) or len({(found[1], found[3]) for found in parts.values()}) > 1:
        return chosen
    return sorted(chosen, key=lambda k: int(parts[k][2]))


def _is_long(table: Table, columns: Columns, time: int, request: Request) -> bool:
    """Whether times and places both repeat, as they do with a row for each time and point."""
    node = node_column(table, columns)
    keys = columns.coordinates or ([] if node is None else [node])
    if not keys or not (columns.values or request.variable):
        return False
    return all(len(np.unique(table.values[:, key], axis=0)) < len(table.values) for key in ([time], keys))


def _long(table: Table, columns: Columns, time: int, chosen: list[int]) -> Snapshots:
    """The rows may come in any order. The points keep that of the first time, or of their numbers."""
    node = node_column(table, columns)
    keys = (
        coordinates(table, columns.coordinates)
        if node is None or columns.coordinates
        else numbers(table, [node])
    )
    clock = numbers(table, [time])[:, 0]
    times, sizes = np.unique(clock, return_counts=True)
    if (odd := sizes != sizes[0]).any():
        raise Refusal(
            f"it has {sizes[0]} rows for {table.name(time)} = {times[0]:g} but {sizes[odd][0]} for "
            f"{times[odd][0]:g}. List every point once at every time."
        )
    rows = np.lexsort((*keys.T, clock)).reshape(len(times), -1)
    if (odd := (keys[rows] != keys[rows[0]]).any(axis=(1, 2))).any():
        raise Refusal(
            f"its points at {table.name(time)} = {times[odd][0]:g} are not those at {times[0]:g}. "
            "Interpolate the snapshots to one mesh."
        )
    if table.notes and len(np.unique(keys[rows[0]], axis=0)) < rows.shape[1]:
        raise Refusal(
            f"it lists a point several times at one time, as if the column {table.name(min(table.notes))!r} named "
            "the field. Give each field a column of its own."
        )
    if not columns.coordinates:
        return replace(_held(numbers(table, chosen)[rows], times, None), by_label=True)
    rows = rows[:, np.argsort(rows[0])]
    return _held(numbers(table, chosen)[rows], times, keys[rows[0]])
