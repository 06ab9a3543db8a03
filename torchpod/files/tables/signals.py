"""A value that changes in time, from a table or from arrays of times and values."""

import re
from dataclasses import dataclass, replace
from datetime import UTC, datetime

import numpy as np

from torchpod.errors import choices
from torchpod.files.arrays.formats import holds_arrays, open_arrays
from torchpod.files.arrays.stored import Arrays, choose, last_part, real_values
from torchpod.files.names import STEP_SIZE, TIME, is_seconds, named, unit_of
from torchpod.files.reading import PathLike, Refusal, reading
from torchpod.files.tables.header import find_columns, numbers, sort_columns
from torchpod.files.tables.parsing import Table, parse_table
from torchpod.files.text import decode

_CLOCK = re.compile(
    r"(?<![\d:./-])(?:(?P<date>\d{4}-[01]\d-[0-3]\d)[T ][0-2]\d:[0-5]\d(?::[0-5]\d(?:\.\d+)?)?(?:Z|[-+]\d\d:?\d\d)?"
    r"|(?P<h>\d+):(?P<m>[0-5]\d):(?P<s>[0-5]\d(?:\.\d+)?))(?![\d:])"
)
_OTHER_DATE = re.compile(r"\b\d{1,4}([./])\d\d?\1\d{1,4}\b|\b\d\d?[- ][A-Za-z]{3,9}[- ]\d{2,4}\b")
_ISO = "write them as 2024-05-01 10:30:00"


@dataclass(frozen=True, eq=False)
class Knots:
    """`unit` is the one that the name of the times states, or ""."""

    times: np.ndarray
    values: np.ndarray
    unit: str = ""


def read_knots(path: PathLike, parameter: str, variable: str | None) -> Knots:
    """The values are those named `variable`, or else those named after the `parameter`, or the only ones."""
    with reading(path, "a signal") as file:
        if holds_arrays(file):
            with open_arrays(file) as arrays:
                return table_knots(_as_table(arrays), parameter, variable)
        text = decode(file.read_bytes(), strict=False)
        try:
            return table_knots(_parse_log(text), parameter, variable)
        except Refusal as refusal:
            if found := _OTHER_DATE.search(text.rstrip().rpartition("\n")[2]):
                raise Refusal(f"{refusal} Dates such as {found[0]!r} are not read: {_ISO}.") from None
            raise


def _parse_log(text: str) -> Table:
    """A column of h:mm:ss becomes the times in seconds, and so does one of ISO dates, from its first row."""
    clocks: dict[float, bool] = {}  # seconds, and whether they come from a date

    def in_seconds(found: re.Match[str]) -> str:
        if found["date"]:
            moment = datetime.fromisoformat(found[0])
            seconds = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
        else:
            seconds = 3600 * int(found["h"]) + 60 * int(found["m"]) + float(found["s"])
        # With no decimal mark, of which a table may have only one kind.
        written = f"{round(1e6 * seconds)}e-6"
        clocks[float(written)] = bool(found["date"])
        return written

    table = parse_table(_CLOCK.sub(in_seconds, text).encode(), several_columns=True)
    timed = [k for k, column in enumerate(table.values.T) if all(value in clocks for value in column)]
    if not timed or (
        table.names and any(map(TIME.fullmatch, table.names)) and not TIME.fullmatch(table.name(timed[0]))
    ):
        return table
    column = table.values[:, timed[0]]
    column[:] = (column - column[0] * clocks[column[0]]).round(6)
    names = [table.name(k) for k in range(table.values.shape[1])]
    return replace(table, names=[*names[: timed[0]], "t", *names[timed[0] + 1 :]])


def table_knots(table: Table, parameter: str, variable: str | None) -> Knots:
    columns = sort_columns(table)
    pool = sorted(columns.values + columns.coordinates + columns.parameters)
    pool = [k for k in pool if not STEP_SIZE.fullmatch(table.name(k))]
    if variable is not None:
        chosen = find_columns(table, variable, pool, any_case=True)
    else:
        chosen = [pool[k] for k in named([table.name(k) for k in pool], parameter)]
    time = _time_column(table, columns.times, [k for k in pool if k not in chosen], bool(chosen))
    chosen = chosen or [k for k in pool if k != time]
    if len(chosen) != 1:
        names = [table.name(k) for k in chosen]
        cause = f"Name the one for {parameter} with variable=. {choices(parameter, names[:50])}"
        raise Refusal(
            f"it has several columns of values. {cause}" if chosen else "it has times but no values."
        )
    times, values = numbers(table, [time, chosen[0]]).T
    if not (rising := np.diff(times) > 0).all():
        k = int(rising.argmin()) + 1
        remedy = "For a jump, give two close times" if times[k] == times[k - 1] else "Sort the rows"
        raise Refusal(
            f"the times in the column {table.name(time)!r} do not increase: {times[k]:g} follows "
            f"{times[k - 1]:g} at line {table.lines[k]}. {remedy}."
        )
    in_brackets = re.search(r"[(\[](.*)[)\]]", table.name(time))
    return Knots(
        times.copy(), values.copy(), unit_of(table.name(time)) or (in_brackets[1] if in_brackets else "")
    )


def _time_column(table: Table, times: list[int], others: list[int], has_values: bool) -> int:
    """Where no name says "time", it is the first of two columns, provided that the second cannot be."""
    if len(times) > 1:
        in_seconds = [k for k in times if is_seconds(unit_of(table.name(k)))]
        if len(in_seconds) != 1:
            raise Refusal(f"the columns {[table.name(k) for k in times]} all hold times. Rename all but one.")
        return in_seconds[0]
    if times:
        return times[0]
    if table.names is None and others[:1] == [0] and table.values.shape[1] > 1:
        return 0
    rising = [k for k in others if (np.diff(table.values[:, k]) > 0).all()]
    if len(others) == 2 - has_values and rising == others[:1]:
        if re.search(r"(?i)date|stamp", name := table.name(others[0])):
            raise Refusal(
                f"the dates in the column {name!r} are plain numbers, which may count days or seconds. "
                f"Name it 't' to take them as they are, or {_ISO}."
            )
        return others[0]
    names = [table.name(k) for k in range(table.values.shape[1])]
    raise Refusal(f"nothing tells which of the columns {names[:20]} holds the times. Name it 't' or 'time'.")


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
