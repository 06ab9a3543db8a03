"""A value that changes in time, from a table or from arrays of times and values."""

import re
from dataclasses import dataclass, replace

import numpy as np

from torchpod.errors import choices
from torchpod.files.arrays.formats import holds_arrays, open_arrays
from torchpod.files.arrays.stored import Arrays, choose, last_part, real_values
from torchpod.files.names import STEP_SIZE, TIME, is_seconds, named
from torchpod.files.reading import PathLike, Refusal, reading
from torchpod.files.tables.header import find_columns, numbers, sort_columns
from torchpod.files.tables.parsing import Table, parse_table
from torchpod.files.tables.times import Times, find_times, plain_times, stamp_columns, unread_part

_SERIAL_DAYS = (29221, 58441)  # 1980 to 2060, as spreadsheets count days
_UNIX_SECONDS = (1e9, 2.5e9)  # 2001 to 2049


@dataclass(frozen=True, eq=False)
class Knots:
    """`doubt` says why the times may not be seconds, and what to do. It follows "The times in <file> "."""

    times: np.ndarray
    values: np.ndarray
    doubt: str = ""


def read_knots(path: PathLike, parameter: str | None, variable: str | None, scaled: bool = False) -> Knots:
    """The values are those named `variable`, or else those named after the `parameter`, or the only ones.

    `scaled` says that the user has given the unit of the times.
    """
    with reading(path, "a signal") as file:
        if holds_arrays(file):
            with open_arrays(file) as arrays:
                return _table_knots(_as_table(arrays), parameter, variable, scaled)
        return _table_knots(parse_table(file.read_bytes(), several_columns=True), parameter, variable, scaled)


def read_property(path: PathLike, name: str, x: str | None, y: str | None) -> tuple[np.ndarray, np.ndarray]:
    """The columns `x` and `y` of a data sheet. By default: the first, and the only other or that of the `name`."""
    with reading(path, "a table") as file:
        if holds_arrays(file):
            with open_arrays(file) as arrays:
                table = _as_table(arrays)
        else:
            table = parse_table(file.read_bytes(), several_columns=True)
        pool = list(range(table.values.shape[1]))
        first = pool[:1] if x is None else find_columns(table, x, pool, any_case=True)
        pool = [k for k in pool if k not in first]
        names = [table.name(k) for k in pool]
        if y is not None:
            second = find_columns(table, y, pool, any_case=True)
        else:
            second = [pool[k] for k in named(names, name)] or pool
        if len(first) != 1 or len(second) != 1:
            cause = f"it has several columns. Name the one for {name} with y=. {choices(name, names[:50])}"
            raise Refusal(cause if pool else "it has one column. Give two: the argument, and the value.")
        return numbers(table, first)[:, 0], numbers(table, second)[:, 0]


def _table_knots(table: Table, parameter: str | None, variable: str | None, scaled: bool) -> Knots:
    columns = sort_columns(replace(table, notes=table.notes | set(stamp_columns(table))))
    pool = sorted(columns.values + columns.coordinates + columns.parameters)
    pool = [k for k in pool if not STEP_SIZE.fullmatch(table.name(k))]
    if variable is not None:
        chosen = find_columns(table, variable, pool, any_case=True)
    else:
        chosen = [pool[k] for k in named([table.name(k) for k in pool], parameter)] if parameter else []
    others = [k for k in pool if k not in chosen]
    times = find_times(table, others) or plain_times(table, _first_of_two(table, others, bool(chosen)))
    chosen = chosen or [k for k in pool if k not in times.columns]
    if len(chosen) != 1:
        names = [table.name(k) for k in chosen]
        which = f"the one for {parameter}" if parameter else "one"
        cause = f"Name {which} with variable=. {choices(parameter or '', names[:50])}"
        raise Refusal(
            f"it has several columns of values. {cause}" if chosen else "it has times but no values."
        )
    values = numbers(table, chosen)[:, 0]
    times.check_increasing(table)
    if _are_numbered_dates(table, times):
        if not scaled and not is_seconds(times.unit):
            raise Refusal(
                f"the dates in the column {table.name(times.columns[0])!r} are plain numbers, such as "
                f"{table.text(0, times.columns)} on line {table.lines[0]}, which may count days or seconds. "
                "Give time_scale: 86400 for a spreadsheet's days, 1 for seconds, or 0.001 for milliseconds."
            )
        return Knots(times.values - times.values[0], values)
    return Knots(
        times.values, values, "" if scaled else unread_part(table, times, chosen[0]) or _doubt(times)
    )


def _first_of_two(table: Table, others: list[int], has_values: bool) -> int:
    """Where no name says "time", it is the first of two columns, provided that the second cannot be."""
    if table.names is None and others[:1] == [0] and table.values.shape[1] > 1:
        return 0
    rising = [k for k in others if (np.diff(table.values[:, k]) > 0).all()]
    if len(others) == 2 - has_values and rising == others[:1]:
        return others[0]
    numbers(table, [k for k in others[:1] if k in table.faults])
    names = [table.name(k) for k in range(table.values.shape[1])]
    raise Refusal(f"nothing tells which of the columns {names[:20]} holds the times. Name it 't' or 'time'.")


def _are_numbered_dates(table: Table, times: Times) -> bool:
    return not times.from_stamps and bool(re.search(r"(?i)date|stamp", table.name(times.columns[0])))


def _doubt(times: Times) -> str:
    if times.from_stamps or is_seconds(times.unit):
        return ""
    if times.unit:
        return (
            f"are in {times.unit!r}, and are taken as they are. Give time_scale: 1 if the model counts time in "
            "that unit too, or else the factor, such as 60 from minutes to seconds."
        )
    first, last = times.values[[0, -1]]
    if _SERIAL_DAYS[0] < first < last < _SERIAL_DAYS[1] and np.median(np.diff(times.values)) <= 1:
        return (
            f"start at {first:.10g}, like a spreadsheet's dates, whose unit is days, and are taken as they are. "
            "If they are dates, name the column 'date' and give time_scale 86400. If not, give time_scale 1."
        )
    for scale in (1, 1e-3, 1e-6, 1e-9):
        if _UNIX_SECONDS[0] < first * scale < last * scale < min(1.2 * first * scale, _UNIX_SECONDS[1]):
            return (
                f"start at {first:.0f}, like Unix time, and are taken as they are. Give time_scale 1 to keep them. "
                f"To count from the first row, name the column 'timestamp' and give time_scale {scale:g}."
            )
    return ""


def _as_table(arrays: Arrays) -> Table:
    """The vectors that are as long as the times, or the columns of the only array."""
    vectors = {name: array for name, array in arrays.items() if array.is_vector and not array.fault}
    clocks = [name for name in vectors if TIME.fullmatch(last_part(name))]
    if clocks:
        count = np.prod(vectors[clocks[0]].shape)
        names = [name for name, array in vectors.items() if np.prod(array.shape) == count]
        values = np.column_stack([real_values(vectors[name].load(), repr(name)).ravel() for name in names])
    else:
        names, name = [], choose(arrays, None)
        values = real_values(arrays[name].load(), repr(name))
        values = values.T if values.ndim == 2 and len(values) == 2 < values.shape[1] else values
    if values.ndim != 2 or not values.size:
        raise Refusal("it holds no times and values. Save a vector 't' and a vector of as many values.")
    return Table([last_part(name) for name in names] or None, values, list(range(1, len(values) + 1)), {})
