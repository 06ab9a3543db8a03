"""Which columns of a log hold its times, and what they come to as numbers."""

import re
from dataclasses import dataclass
from itertools import groupby, takewhile

import numpy as np

from torchpod.files.names import DATE, TIME, is_seconds, time_unit
from torchpod.files.reading import Refusal
from torchpod.files.tables.header import is_counter, numbers
from torchpod.files.tables.parsing import Table
from torchpod.files.tables.stamps import (
    CLOCK_SUFFIX,
    NANO,
    PACKED_STAMP,
    Role,
    Stamp,
    seems_stamp,
    split_stamps,
    stamp_seconds,
)

_SAMPLED = 20  # rows that tell whether a column holds stamps
_ELAPSED = re.compile(r"(?i)elapsed|duration|total|run|sim|\brel")
_COUNTED = re.compile(
    r"(?i)(elapsed[-_ ]?|time)?(seconds?|secs?|minutes?|hours?|hrs?|days?|millis|micros)|time(ms|min)"
    r"|(elapsed|zeit)([\W_].*)?|X_Value"
)
_PARTS = {
    "year": "year|yr|yyyy|jahr",
    "month": "month|mo|mon|monat",
    "day": "day|dy|doy|jday|julian[-_ ]?day|day[-_ ]?of[-_ ]?(?:year|month)",
    "hour": "hour|hr|stunde",
    "minute": "minute|min",
    "second": "second|sec",
    "millisecond": "ms|msec|milliseconds?",
}
_DAY = re.compile(
    rf"(?i:(?<![a-z])(?:date|datum)(?![a-z])|^(?:(?:test|run|elapsed)[-_ ]?)?(?:days|{_PARTS['day']})"
    r"(?:[-_ ]?(?:no\.?|nr\.?|number|count|index|#))?\s*(?:[(\[].*)?$)|[a-z]Date"
)
# Names of what may belong to a time, though it is not read.
_UNREAD_PART = re.compile(
    r"(?i)(week|day[-_ ]?of[-_ ]?)(day|week)|(time[-_ ]?)?zone|tz|(utc|gmt|tz)[-_ ]?offset|(is[-_ ]?)?dst|am[-_ /]?pm"
    r"|(.*[._])?(nanos(ec)?|[nu]secs?)"
)
# The nanoseconds in each, and how far a clock counts it.
_CLOCK_PARTS = {
    "hour": (3600 * NANO, 24),
    "minute": (60 * NANO, 60),
    "second": (NANO, 60),
    "millisecond": (NANO // 1000, 1000),
}
_LAST_CLOCK = 240000  # the end of a day as hhmmss, which is more than in any unit up from seconds


@dataclass(frozen=True, eq=False)
class Times:
    """The times of a table's rows, and the columns that they come from.

    Stamps are in seconds. Plain numbers are as the file has them, in the `unit` that it states, if any.
    """

    values: np.ndarray
    columns: list[int]
    unit: str = ""
    from_stamps: bool = False
    has_days: bool = False

    def check_increasing(self, table: Table) -> None:
        if (rising := np.diff(self.values) > 0).all():
            return
        row = int(rising.argmin()) + 1
        later, earlier = (table.text(k, self.columns) for k in (row, row - 1))
        back = self.values[row - 1] - self.values[row]
        if not self.from_stamps and (day := _unused_dates(table, self, stamp_columns(table))) is not None:
            remedy = (
                f"If they are times of the days in the column {table.name(day)!r}, write them as 10:30:00"
            )
        elif not self.from_stamps:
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
    found = [k for k in range(table.values.shape[1]) if table.cells and _holds_stamps(table, k)]
    return sorted({k for column in found for k in _with_suffixes(table, column)})


def _holds_stamps(table: Table, column: int) -> bool:
    if column not in table.faults:
        return all(PACKED_STAMP.fullmatch(row[column]) for row in table.cells)
    cells = [row[column] for row in table.cells[:_SAMPLED]]
    if cells[0] and ":" not in cells[0]:  # Dates may stand only where they change.
        cells = [cell for cell in cells if cell]
    return 2 * sum(map(seems_stamp, cells)) >= len(cells)


def find_times(table: Table, others: list[int]) -> Times | None:
    """From a column named as a time, or else from stamps or their parts, or else from one such as "Minutes".

    The parts and the last kind are looked for among `others`.
    """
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
    parts = _parts(table, [*others, *table.notes]) if table.cells else {}
    if stamps or any(
        {*pair} <= parts.keys() for pair in (("year", "day"), ("day", "hour"), ("hour", "minute"))
    ):
        return _from_stamps(table, named or stamps, stamps, parts)
    likely = [k for k in others if _COUNTED.fullmatch(table.name(k)) or DATE.fullmatch(table.name(k))]
    rising = len(likely) == 1 and not (np.diff(table.values[:, likely[0]]) <= 0).any()
    return plain_times(table, likely[0]) if rising else None


def _parts(table: Table, columns: list[int]) -> dict[str, int]:
    names = {table.name(k).lower(): k for k in columns}
    if "max" in map(str.lower, table.names or []):
        names.pop("min", None)  # a minimum
    return {
        part: k for part, known in _PARTS.items() for name, k in names.items() if re.fullmatch(known, name)
    }


def plain_times(table: Table, column: int) -> Times:
    return Times(numbers(table, [column])[:, 0], [column], _unit(table, column))


def _unit(table: Table, column: int) -> str:
    return time_unit(table.name(column)) or table.unit(column).strip("-1.")


def _heading(table: Table, columns: list[int]) -> str:
    names = [table.name(k) + (f" ({table.unit(k)})" if table.unit(k) else "") for k in columns]
    return " ".join(names) if table.names and any(names) else " and ".join(str(k + 1) for k in columns)


def _is_suffix(table: Table, column: int) -> bool:
    return all(CLOCK_SUFFIX.fullmatch(row[column]) for row in table.cells)


def _with_suffixes(table: Table, column: int) -> list[int]:
    """With AM or PM, and then a zone. One that could be a number counts only right behind the clock."""
    last = column
    while last + 1 < table.values.shape[1] and _is_suffix(table, last + 1):
        last += 1
    apart = [k for k in table.faults if not column <= k <= last and _is_suffix(table, k)]
    suffixes = [*range(column + 1, last + 1), *apart]
    return [column, *sorted(suffixes, key=lambda k: not re.match(r"(?i)[ap]\.?m", table.cells[0][k]))]


def _cells(table: Table, columns: list[int]) -> list[str]:
    return [table.text(row, columns) for row in range(len(table.cells))]


def _split(table: Table, columns: list[int], role: Role) -> list[Stamp]:
    return split_stamps(_cells(table, columns), table.lines, _heading(table, columns), role)


def _from_stamps(table: Table, candidates: list[int], every: list[int], parts: dict[str, int]) -> Times:
    stamps = [Stamp("", None, "")] * len(table.cells)
    columns: list[int] = []
    if candidates:
        stamps, columns = _date_and_clock(table, candidates, every)
    if not (columns and _ELAPSED.search(table.name(columns[-1]))):
        stamps, columns = _with_parts(table, stamps, columns, parts)
    seconds = stamp_seconds(stamps, _cells(table, columns), table.lines, _heading(table, columns))
    has_days = any(stamp.date for stamp in stamps) or seconds.max() > 86400
    return Times(seconds, columns, from_stamps=True, has_days=bool(has_days))


def _date_and_clock(table: Table, candidates: list[int], every: list[int]) -> tuple[list[Stamp], list[int]]:
    """The first column with clocks, joined to a column of dates if it has none of its own."""
    with_clocks = [k for k in candidates + every if _has_clocks(table, k) and not _is_suffix(table, k)]
    running = (k for k in with_clocks if not all(row[k].endswith(" 00:00:00") for row in table.cells))
    columns = _with_suffixes(table, next(running, candidates[0]))
    day = None if _ELAPSED.search(table.name(columns[0])) else _date_column(table, columns, every)
    role: Role = "whole" if day is None else "clock"
    stamps = _split(table, columns, "date" if _is_packed_date(table, columns[0]) else role)
    if day is not None and not any(stamp.date for stamp in stamps):
        dates = _split(table, [day], "date")
        if not any(date.clock for date in dates):
            # A table may give a date only in the first row of its day.
            date = ""
            for row, own in enumerate(dates):
                date = own.date or date
                stamps[row] = stamps[row]._replace(date=date)
            return stamps, sorted([day, *columns])
        if len({date.date for date in dates}) > 1:
            return dates, [day]
    return stamps, columns


def _has_clocks(table: Table, column: int) -> bool:
    return any(re.search(r":|\d{12}", row[column]) for row in table.cells[:_SAMPLED])


def _is_packed_date(table: Table, column: int) -> bool:
    return all(re.fullmatch(r"\d{8}", row[column]) for row in table.cells)


def _with_parts(
    table: Table, stamps: list[Stamp], columns: list[int], parts: dict[str, int]
) -> tuple[list[Stamp], list[int]]:
    """Fills in what the stamps lack from columns such as Year, Month, Day, Hour and Minute."""
    used = []
    if not any(len(stamp.date) > 5 for stamp in stamps):  # no date, or a count of days
        if {"year", "day"} <= parts.keys():
            used = [parts[part] for part in ("year", "month", "day") if part in parts]
            rows = ([row[k] for k in used] for row in table.cells)
            dates = ["-".join([*row[:-1], row[-1].zfill(2 if "month" in parts else 3)]) for row in rows]
            stamps = [stamp._replace(date=date) for stamp, date in zip(stamps, dates, strict=True)]
        elif lone := [
            parts[part] for part in ("year", "month") if part in parts and _changes(table, parts[part])
        ]:
            raise Refusal(
                f"the column {table.name(lone[0])!r} changes, but holds only a part of the date. "
                "Join the parts in one column, as 2024-05-01."
            )
        elif "day" in parts and not columns:
            used = [parts["day"]]
            stamps = _split(table, used, "date")
    lacking = (
        list(takewhile(parts.__contains__, _CLOCK_PARTS)) if all(s.clock is None for s in stamps) else []
    )
    if "millisecond" in parts and _are_milliseconds(table, parts["millisecond"], stamps, columns):
        lacking = ["millisecond"]
    for part in lacking:
        (size, most), counts = _CLOCK_PARTS[part], numbers(table, [parts[part]])[:, 0]
        if len(bad := np.flatnonzero((counts < 0) | (counts > most))):
            raise Refusal(
                f"line {table.lines[bad[0]]} has {table.text(bad[0], [parts[part]])!r} in the column "
                f"{table.name(parts[part])!r}, which is no {part} of a clock. Name the column of the times 'time'."
            )
        stamps = [
            s._replace(clock=(s.clock or 0) + round(n * size)) for s, n in zip(stamps, counts, strict=True)
        ]
    added = {*used, *(parts[part] for part in lacking)}
    return stamps, sorted(added.union(columns)) if added else columns


def _are_milliseconds(table: Table, column: int, stamps: list[Stamp], clock: list[int]) -> bool:
    """Whether it stands between a clock of whole seconds and the values. Elsewhere "ms" is a measured time."""
    return (
        column - 1 in clock
        and column + 1 < table.values.shape[1]
        and all(stamp.clock is not None and stamp.clock % NANO == 0 for stamp in stamps)
        and all(re.fullmatch(r"\d{1,3}", row[column]) for row in table.cells)
    )


def _changes(table: Table, column: int) -> bool:
    return len({row[column] for row in table.cells}) > 1


def _date_column(table: Table, clock: list[int], stamps: list[int]) -> int | None:
    """The nearest one. One that is only named so counts if it changes, so that no day is lost unread."""
    changing = [k for k, name in enumerate(table.names or []) if _DAY.search(name) and _changes(table, k)]
    dated = [k for k in stamps if not re.fullmatch(r"[-+]?\d+:.*|[A-Za-z.]+|[-+]\d+", table.cells[0][k])]
    found = [k for k in dated if k not in clock] or [k for k in changing if k not in clock]
    return min(found, key=lambda k: (k not in changing, abs(k - clock[0])), default=None)


def unread_part(table: Table, times: Times, values: int) -> str:
    """Why the `times` may not be all that the table says of them, and what to do. `values` is the signal's column."""
    if not table.cells:
        return ""
    stamps = stamp_columns(table)
    day = None if times.from_stamps else _unused_dates(table, times, stamps)
    if day is not None and day != values:
        return (
            f"are taken as they are, without the dates in the column {table.name(day)!r}. If they are times of "
            "day, write them as 10:30:00. If they run on from day to day, give time_scale: 1 for seconds."
        )
    if not (times.from_stamps or is_seconds(times.unit)) and _are_packed_clocks(table, times, stamps):
        return (
            f"are taken as they are, though {table.text(-1, times.columns)!r} looks like a clock without its colons. "
            "If so, write them as 10:30:00. If not, give time_scale: 1 for seconds."
        )
    for k in range(table.values.shape[1]):
        if k == values or k in times.columns or not _changes(table, k):
            continue
        is_named = _UNREAD_PART.fullmatch(table.name(k))
        if (is_named and not _is_known(table, times, k)) or _may_count_days(table, times, k):
            return (
                f"are read without the column {table.name(k)!r}, which changes and may belong to them. If it counts "
                "days, name it 'day'. If it is another part of the time, join it to the rest, as in "
                "2024-05-01 10:30:00.25+02:00. If it is data, give time_scale 1."
            )
    return ""


def _unused_dates(table: Table, times: Times, stamps: list[int]) -> int | None:
    """A column of dates that change beside plain times, which may then be times of day."""
    if (
        not table.cells
        or any(_has_clocks(table, k) for k in stamps)
        or _ELAPSED.search(table.name(times.columns[0]))
        or times.values.max() > _LAST_CLOCK
    ):
        return None
    named = [k for k, name in enumerate(table.names or []) if _DAY.search(name) and k not in times.columns]
    return next((k for k in stamps + named if _changes(table, k)), None)


def _are_packed_clocks(table: Table, times: Times, stamps: list[int]) -> bool:
    """Such as 083000. Seconds have no zero in front, and seldom a date beside them."""
    cells = _cells(table, times.columns)
    is_dated = bool(stamps) and not any(_has_clocks(table, k) for k in stamps)
    return (is_dated or cells[0].startswith("0")) and all(
        re.fullmatch(r"([01]?\d|2[0-4])([0-5]\d){1,2}", cell) for cell in cells
    )


def _is_known(table: Table, times: Times, column: int) -> bool:
    """Whether the times say what that part does: a date its weekday, and a stamp its zone or half of the day."""
    if re.search("(?i)week", table.name(column)):
        return times.has_days or not times.from_stamps
    if re.search("(?i)sec|nano", table.name(column)):
        return bool((times.values % 1).any())
    return not times.from_stamps or bool(re.search(r":\d\d[\d.]*\s?[-+A-Za-z]", table.text(0, times.columns)))


def _may_count_days(table: Table, times: Times, column: int) -> bool:
    """Only its name tells a count of days from one of batches, so its place and its form can only raise a doubt.

    The clock has no date. The column stands just before it or has "day" in its name, holds whole numbers that
    rise or text with digits, and never returns to an earlier value.
    """
    is_placed = column + 1 == min(times.columns) or "day" in table.name(column).lower()
    if not times.from_stamps or times.has_days or not is_placed:
        return False
    if _ELAPSED.search(table.name(times.columns[0])) or is_counter(table, column):
        return False
    cells = [cell for cell, _ in groupby(row[column] for row in table.cells if row[column])]
    if not 1 < len(cells) == len(set(cells)):
        return False
    if column in table.faults:
        return all(re.search(r"\d", cell) for cell in cells)
    return all(map(str.isdecimal, cells)) and sorted(cells, key=int) == cells
