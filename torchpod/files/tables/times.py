"""Which columns of a log hold its times, and what they come to as numbers."""

import re
from dataclasses import dataclass

import numpy as np

from torchpod.files.names import DATE, TIME, is_seconds, time_unit
from torchpod.files.reading import Refusal
from torchpod.files.tables.header import numbers
from torchpod.files.tables.parsing import Table
from torchpod.files.tables.stamps import CLOCK_SUFFIX, Role, Stamp, seems_stamp, split_stamps, stamp_seconds

_SAMPLED = 20  # rows that tell whether a column holds stamps
_ELAPSED = re.compile(r"(?i)elapsed|duration|total|run|sim|\brel")
_COUNTED = re.compile(
    r"(?i)(elapsed[-_ ]?)?(seconds?|secs?|minutes?|hours?|hrs?|days?)|(elapsed|zeit)([\W_].*)?"
)
_DAY = re.compile(r"(?i)(date|day|datum)\b")
_MONTH = re.compile(r"(?i)(month|year)$")


@dataclass(frozen=True, eq=False)
class Times:
    """The times of a table's rows, and the columns that they come from.

    Stamps are in seconds. Plain numbers are as the file has them, in the `unit` that it states, if any.
    """

    values: np.ndarray
    columns: list[int]
    unit: str = ""
    from_stamps: bool = False

    def check_increasing(self, table: Table) -> None:
        if (rising := np.diff(self.values) > 0).all():
            return
        row = int(rising.argmin()) + 1
        later, earlier = (table.text(k, self.columns) for k in (row, row - 1))
        back = self.values[row - 1] - self.values[row]
        if not self.from_stamps:
            remedy = "Sort the rows" if back else "For a jump, give two close times"
        elif not back:
            remedy = "Keep one row for each stamp, or log finer stamps, such as 10:30:00.25"
        elif (np.diff(self.values) <= 0).all() and row + 1 < len(self.values):
            remedy = "Sort the rows, with the oldest first"
        else:
            remedy = (
                "Sort the rows, unless the clock started again. Past midnight it needs the date, past noon "
                "AM and PM, and at the end of summer time its offset, such as +02:00"
            )
        quoted = f"{later!r} follows {earlier!r}" if self.from_stamps else f"{later} follows {earlier}"
        raise Refusal(
            f"the times in the column {_heading(table, self.columns)!r} do not increase: {quoted} at line "
            f"{table.lines[row]}. {remedy}."
        )


def stamp_columns(table: Table) -> list[int]:
    """Those of dates or clocks, and of the zones and AM or PM that stand apart from them."""
    rows = table.cells[:_SAMPLED]
    found = [k for k in sorted(table.faults) if 2 * sum(seems_stamp(row[k]) for row in rows) >= len(rows)]
    return sorted({k for column in found for k in _with_suffixes(table, column)})


def find_times(table: Table, others: list[int]) -> Times | None:
    """From a column named as a time, or else from stamps, or else from one of `others` named as "Minutes" is."""
    stamps = stamp_columns(table)
    named = [k for k, name in enumerate(table.names or []) if TIME.fullmatch(name)]
    plain = [k for k in named if k not in stamps]
    if plain and len(named) > 1:
        in_seconds = [k for k in plain if is_seconds(_unit(table, k))]
        if len(in_seconds) != 1:
            raise Refusal(f"the columns {[table.name(k) for k in named]} all hold times. Rename all but one.")
        plain = in_seconds
    if plain:
        return plain_times(table, plain[0])
    if stamps:
        return _from_stamps(table, named or stamps, stamps)
    likely = [k for k in others if _COUNTED.fullmatch(table.name(k)) or DATE.fullmatch(table.name(k))]
    rising = len(likely) == 1 and not (np.diff(table.values[:, likely[0]]) <= 0).any()
    return plain_times(table, likely[0]) if rising else None


def plain_times(table: Table, column: int) -> Times:
    return Times(numbers(table, [column])[:, 0], [column], _unit(table, column))


def _unit(table: Table, column: int) -> str:
    return time_unit(table.name(column)) or table.unit(column).strip("-1.")


def _heading(table: Table, columns: list[int]) -> str:
    names = [table.name(k) + (f" ({table.unit(k)})" if table.unit(k) else "") for k in columns]
    return " ".join(names) if table.names and any(names) else " and ".join(str(k + 1) for k in columns)


def _with_suffixes(table: Table, column: int) -> list[int]:
    last = column
    while last + 1 < table.values.shape[1] and all(
        CLOCK_SUFFIX.fullmatch(row[last + 1]) for row in table.cells
    ):
        last += 1
    return list(range(column, last + 1))


def _cells(table: Table, columns: list[int]) -> list[str]:
    return [table.text(row, columns) for row in range(len(table.cells))]


def _split(table: Table, columns: list[int], role: Role) -> list[Stamp]:
    return split_stamps(_cells(table, columns), table.lines, _heading(table, columns), role)


def _from_stamps(table: Table, candidates: list[int], every: list[int]) -> Times:
    """The first column with clocks, joined to a column of dates if it has none of its own."""
    with_clocks = [k for k in candidates + every if any(":" in row[k] for row in table.cells[:_SAMPLED])]
    running = (k for k in with_clocks if not all(row[k].endswith(" 00:00:00") for row in table.cells))
    columns = _with_suffixes(table, next(running, candidates[0]))
    day = None if _ELAPSED.search(table.name(columns[0])) else _date_column(table, columns, every)
    stamps = _split(table, columns, "whole" if day is None else "clock")
    if day is not None and not any(stamp.date for stamp in stamps):
        dates = _split(table, [day], "date")
        if not any(date.clock for date in dates):
            stamps = [stamp._replace(date=date.date) for stamp, date in zip(stamps, dates, strict=True)]
            columns = sorted([day, *columns])
        elif len({date.date for date in dates}) > 1:
            stamps, columns = dates, [day]
    if not any(len(stamp.date) > 5 for stamp in stamps) and (months := _changing(table, _MONTH)):
        raise Refusal(
            f"the column {table.name(months[0])!r} changes, but holds only a part of the date. "
            "Join the parts in one column, as 2024-05-01."
        )
    seconds = stamp_seconds(stamps, _cells(table, columns), table.lines, _heading(table, columns))
    return Times(seconds, columns, from_stamps=True)


def _changing(table: Table, name: re.Pattern[str]) -> list[int]:
    found = [k for k, heading in enumerate(table.names or []) if name.match(heading)]
    return [k for k in found if len({row[k] for row in table.cells}) > 1]


def _date_column(table: Table, clock: list[int], stamps: list[int]) -> int | None:
    """The nearest one. One that is only named so counts if it changes, so that no day is lost unread."""
    changing = _changing(table, _DAY)
    dated = [k for k in stamps if not re.fullmatch(r"[-+]?\d+:.*|[A-Za-z.]+|[-+]\d+", table.cells[0][k])]
    found = [k for k in dated if k not in clock] or [k for k in changing if k not in clock]
    return min(found, key=lambda k: (k not in changing, abs(k - clock[0])), default=None)
