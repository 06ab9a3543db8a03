"""Dates and times of day, as loggers write them.

A pattern cuts a stamp into its date, clock and zone, and `strptime` reads the date, in one order of day and
month for the whole column. Parsers that guess cell by cell, as dateutil's does, change that order from one
row to the next without a word.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from typing import Literal, NamedTuple

import numpy as np

from torchpod.files.reading import Refusal

# Hours from UTC. A name is looked up only where a log changes its zone, as it does for summer time.
_ZONES = {
    **{"Z": 0, "UTC": 0, "GMT": 0, "BST": 1, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2},
    **{"EET": 2, "EEST": 3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6},
    **{"PST": -8, "PDT": -7, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
}
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[A-Za-z]*\.?"
_WEEKDAY = r"(?i:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +"
_DATE = (
    rf"(?:{_WEEKDAY})?(?:\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d{{4}}|\d\d)"
    rf"|(?:\d{{4}}|\d\d?)\.?[-/ ]?{_MONTH}[-/ ]?(?:\d{{4}}|\d\d?)|{_MONTH}[-/ ]+\d\d?,?[-/ ]\d{{4}})"
)
_HALF = r"(?i:[ap]\.?m\b\.?)"
_OFFSET = r"(?:UTC|GMT)?(?P<sign>[-+\u2212])(?P<hours>\d\d??):?(?P<minutes>[0-5]\d)?"
# After a space these are zones, where -12 or -1000 may be the next value.
_SURE_ZONE = rf"(?:UTC|GMT)[-+][\d:]+|[-+]\d\d:\d\d|(?:[-+]0\d|\+1[0-4])[034][05]|{'|'.join(_ZONES)}"
_STAMP = re.compile(
    r"(?P<before>.*?)(?<![\d.])(?P<clock>\d+:(?:[0-5]?\d:[0-5]?\d|[0-5]\d))(?:[.,](?P<fraction>\d+))?"
    rf"\s*(?P<half>{_HALF})?\s*(?P<zone>(?:UTC|GMT)?[-+\u2212][\d:]+|[A-Z]{{1,5}}\b)?(?P<after>\s.*)?"
)
_PACKED_DATE = r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])"
_PACKED_CLOCK = r"([01]\d|2[0-4])([0-5]\d)"
# Other spellings, and how `_STAMP` knows them.
_RESPELLINGS = [
    (re.compile(pattern), plain)
    for pattern, plain in (
        (r"^\[(.*)\]:?$", r"\1"),
        (rf"^({_PACKED_DATE})[-T_: ]?{_PACKED_CLOCK}([0-5]\d)(?![\d:])", r"\1T\2:\3:\4"),
        (rf"^({_PACKED_DATE})[-T_: ]?{_PACKED_CLOCK}(?![\d:.])", r"\1T\2:\3"),
        (rf"^({_DATE}[-T_ ]+\d\d?)([-.])(\d\d)\2(\d\d)", r"\1:\3:\4"),  # as in the names of files
        (rf"^({_DATE},? +\d\d?)(\s?{_HALF})", r"\1:00\2"),
        (r"(:\d\d:\d\d):(\d{3})\b", r"\1.\2"),
        (r"^(\d+)\.(\d\d:\d\d:\d\d)", r"\1 days \2"),  # .NET's durations
        (r"(:\d\d[\d.]*(?:Z|\s?(?:GMT|UTC)?[-+][\d:]+))(?:\[\S+\]| \(.*\)| [A-Z]{3,5})$", r"\1"),
    )
]
_SEEMS_STAMP = re.compile(
    rf"{_DATE}(?:$|[-T_ ]+\d)|{_PACKED_DATE}[-T_: ]\d{{4}}|.*(?<!GMT[-+])(?<!UTC[-+])(?<!\d)\d+:\d[\d:]"
)
_FIELD_ORDERS = {"dd/mm/yy": "%d %m %y", "mm/dd/yy": "%m %d %y", "yy/mm/dd": "%y %m %d"}
_NAMED_MONTHS = ("%d %b %Y", "%b %d %Y", "%Y %b %d", "%d %b %y")
NANO = 10**9
_ISO = "2024-05-01 10:30:00"

# A stamp within a line, whose spaces do not separate cells.
SPACED_STAMP = (
    rf"\[?(?:{_DATE}(?:T|,?\s+)|\d+ days? )?\d+:(?:\d\d?:\d\d?|\d\d)(?:[.:]\d+|,\d+(?=\S*\s))?"
    rf"(?:\s?{_HALF})?(?:Z|[-+][\d:]+| (?:{_SURE_ZONE})(?![\w.]))?\]?"
)
# A stamp that passes for a number, such as 20240501 or 20240501103000.
PACKED_STAMP = re.compile(rf"{_PACKED_DATE}(?:{_PACKED_CLOCK}(?:[0-5]\d)?)?")
# A cell that belongs to the clock in the column before it.
CLOCK_SUFFIX = re.compile(rf"{_HALF}|{_SURE_ZONE}")

# What a column holds of a stamp. Beside a column of clocks, a date may be a count of days.
Role = Literal["whole", "date", "clock"]


class Stamp(NamedTuple):
    """`clock` is in nanoseconds since midnight. Each part is "" or None if the cell has none."""

    date: str
    clock: int | None
    zone: str


def seems_stamp(cell: str) -> bool:
    """Whether a cell is a date or holds a clock, be it readable or not."""
    return bool(_SEEMS_STAMP.match(cell))


def split_stamps(
    cells: Sequence[str], lines: Sequence[int], heading: str, role: Role = "whole"
) -> list[Stamp]:
    """`heading` is the column's name and unit, which may state a form."""
    known: dict[str, Stamp] = {}  # A column of dates, or of clocks over many days, repeats itself.
    for cell, line in zip(cells, lines, strict=True):
        try:
            known[cell] = known.get(cell) or _split(cell, heading, role)
        except Refusal as cause:
            raise Refusal(f"line {line} has {cell[:60]!r} in the column {heading!r}, {cause}") from None
    return [known[cell] for cell in cells]


def _split(cell: str, heading: str, role: Role) -> Stamp:
    for pattern, plain in _RESPELLINGS:
        if pattern.search(cell):
            cell = pattern.sub(plain, cell)
    if (
        role == "clock" and ":" not in cell and re.search(r"(?i)time|zeit", heading)
    ):  # Elsewhere 10.05.24 is a date.
        cell = re.sub(r"^(\d\d?)\.(\d\d)\.(\d\d)$", r"\1:\2:\3", cell)
    if (found := _STAMP.fullmatch(cell)) is None:
        if re.fullmatch(rf"{_DATE}|\d{{8}}|\d{{1,5}}" if role == "date" else _DATE, cell):
            return Stamp(cell, None, "")
        if not cell and role == "date":  # as in the row above
            return Stamp("", None, "")
        raise Refusal(f"which is no date or time. Write it as {_ISO}, or delete the row.")
    if re.match(r"\d\d(:\d\d){3}$", cell) and not re.search(r"(?i)d:h", heading):
        raise Refusal(
            "which may begin with days or end in hundredths or frames. Write it as 10:30:00.25, or put "
            "(dd:hh:mm:ss) after the column's name."
        )
    sign = -1 if found["before"] in ("-", "\u2212") else 1  # before a trigger
    date, days = (found["before"].removesuffix("T") + (found["after"] or "")).strip(" \t,_-:+\u2212"), 0
    if elapsed := re.fullmatch(r"(-?\d+) ?d(?:ays?)?[ ,+]*", found["before"]):
        date, days = "", int(elapsed[1])
    fields, of_day = (
        [int(field) for field in found["clock"].split(":")],
        date or role == "clock" or found["half"],
    )
    if len(fields) == 2:
        in_minutes = bool(found["fraction"] or re.search(r"(?i)(?<![:m])m+(in)?:s", heading))
        if bool(of_day or re.search(r"(?i)h:m", heading)) == in_minutes:
            raise Refusal(
                "which is not a real number, and may be hours and minutes or minutes and seconds. "
                "Write it as h:mm:ss, or put (hh:mm) or (mm:ss) after the column's name."
            )
        fields.insert(0 if in_minutes else 2, 0)
    hours, minutes, seconds = fields
    if hours > (12 if found["half"] else 24) and of_day:
        raise Refusal("which is no time of day. Correct it, or delete the row.")
    if found["half"]:
        hours = hours % 12 + 12 * (found["half"][0] in "pP")
    whole = 86400 * days + 3600 * hours + 60 * minutes + seconds
    clock = whole * NANO + int((found["fraction"] or "")[:9].ljust(9, "0"))
    return Stamp(date, sign * clock, found["zone"] or "")


def stamp_seconds(
    stamps: list[Stamp], cells: Sequence[str], lines: Sequence[int], heading: str
) -> np.ndarray:
    """Since the first row if there are dates, and else since 00:00:00. `cells` are quoted in messages."""

    def place(row: int) -> str:
        return f"line {lines[row]} has {cells[row][:60]!r} in the column {heading!r}"

    offsets = _offsets([stamp.zone for stamp in stamps])
    if None in offsets:
        raise Refusal(
            f"{place(offsets.index(None))}, whose time zone is unknown, and not that of all the rows. "
            "Give each row its offset, such as +02:00."
        )
    clocks = [(s.clock or 0) - (offset or 0) * NANO for s, offset in zip(stamps, offsets, strict=True)]
    dates = [stamp.date for stamp in stamps]
    if not any(dates):
        return np.array([clock / NANO for clock in clocks])
    calendars = {order: {date: _day(date, order) for date in set(dates)} for order in _orders(heading)}
    readings = {}
    for order, days in calendars.items():
        if all(days.values()):
            moments = [86400 * NANO * days[date] + clock for date, clock in zip(dates, clocks, strict=True)]
            readings[order] = np.array([(moment - moments[0]) / NANO for moment in moments])
    if not readings:
        row = max([days[date] for date in dates].index(0) for days in calendars.values())
        cause = "cannot be read, or not as those above it" if row else "cannot be read"
        if not dates[row] or re.fullmatch(rf"\d\d?[-/.]\d\d?\.?|{_MONTH} +\d\d?|\d\d? {_MONTH}", dates[row]):
            cause = "has no year" if dates[row] else "is missing"
        raise Refusal(f"{place(row)}, whose date {cause}. Write it as {_ISO}.")
    (order, times), *others = _plausible(readings, several_clocks=len(set(clocks)) > 1).items()
    for other, other_times in others:
        if (differ := times != other_times).any():
            forms = [
                form.replace("yy", "yyyy") if "yy/mm/dd" not in readings else form for form in (order, other)
            ]
            raise Refusal(
                f"{place(int(differ.argmax()))}, which is ambiguous: the day and the "
                f"{'year' if other == 'yy/mm/dd' else 'month'} could be swapped, and no row decides it. "
                f"Put ({forms[0]}) or ({forms[1]}) after the column's name, or write the dates as {_ISO}."
            )
    return times


def _orders(heading: str) -> list[str]:
    """The one that the heading states, or else all."""
    stated = re.search(r"(?i)\b([dmy])\1*[-/.]([dmy])\2*[-/.]([dmy])\3*\b", heading)
    letters = "".join(stated.groups()).lower() if stated else ""
    return [order for order in _FIELD_ORDERS if order[::3] == letters] or ["", *_FIELD_ORDERS]


def _day(date: str, order: str) -> int:
    """Its ordinal, or 0 if it is no date. Without an `order`, only forms that have one meaning are read."""
    if date.isdecimal() and len(date) <= 5:  # a count of days, such as a spreadsheet's
        return int(date) + 1
    fields = re.findall(r"\d+|[^\W\d_]+", re.sub(f"^{_WEEKDAY}", "", date))
    forms = ["%Y %m %d", *_NAMED_MONTHS] if len(fields) == 3 else ["%Y%m%d"] * (len(date) == 8)
    if re.fullmatch(r"\d{4}-\d{3}", date):  # the day of the year
        forms = ["%Y %j"]
    if form := _FIELD_ORDERS.get(order or "dd/mm/yy" * ("." in date)):  # Points go with the day first.
        forms += [form, form.replace("%y", "%Y")]
    for form in forms:
        with suppress(ValueError):
            return datetime.strptime(" ".join(f if f.isdigit() else f[:3] for f in fields), form).toordinal()
    return 0


def _plausible(readings: dict[str, np.ndarray], several_clocks: bool) -> dict[str, np.ndarray]:
    """Of the orders in which all rows are dates, those that the rows do not speak against."""
    if "" in readings:
        return {"": readings[""]}
    steps = {order: np.diff(times) for order, times in readings.items()}
    kept = [order for order in readings if (steps[order] >= 0).all()] or list(readings)[:1]
    if several_clocks and "yy/mm/dd" in readings:  # A log by the hour does not skip a year overnight.
        kept = [order for order in kept if (steps[order] < 364 * 86400).all()] or kept
    return {order: readings[order] for order in kept}


def _offsets(zones: list[str]) -> list[int | None]:
    """In seconds, or None where unknown. A zone that all the rows share does not matter."""
    known: dict[str, int | None] = dict.fromkeys(zones, 0)
    for zone in known if len(known) > 1 else ():
        if found := re.fullmatch(_OFFSET, zone):
            size = 3600 * int(found["hours"]) + 60 * int(found["minutes"] or 0)
            known[zone] = size if found["sign"] == "+" else -size
        elif zone:
            known[zone] = 3600 * _ZONES[zone] if zone in _ZONES else None
    if "" in known and any(known.values()):
        known[""] = None
    return [known[zone] for zone in zones]
