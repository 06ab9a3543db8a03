"""Which rows of a table are its header, its units and its data. The others are titles."""

import re
from collections import Counter

from torchpod.files.names import COORDINATE, DATE, INDEX, RADIUS, TIME, is_unit, time_unit
from torchpod.files.reading import Refusal
from torchpod.files.tables.splitting import MISSING, NUMERAL, Row
from torchpod.files.tables.stamps import seems_stamp

_UNIT = r"\s*(\(.*\)|\[.*\])?"
_LOOKS_NUMERIC = re.compile(r"[-+\u2212(]?[.,]?\d[-+\d.,eEdDij)%'\s]*")
# Where names that hold the delimiter end. COMSOL pads a name to its column, and leaves one space after a long
# one: "T (K) @ 1: Time=0 s, k=5 T (K) @ 2: ..." or "Temperature (K), Point Probe 1 Temperature (K), ...".
_NAME_ENDS = {
    None: (r"\s{2,}", r"\s{2,}| (?=[^\s(]\S*(?: \(\S*\))? @ )", r"\s{2,}|(?<=[\d)]) (?=[^\W\d])"),
    ",": (r",(?! )",),
}


def first_data_row(rows: list[Row], comments: set[int]) -> int:
    """Below a header that fills the table's width, one number or missing value makes a row data."""
    width = Counter(len(cells) for _, cells in reversed(rows)).most_common(1)[0][0] if rows else 0
    # A date above a header is a title, though it looks like a number.
    header = next((k for k, (_, cells) in enumerate(rows[:50]) if len(cells) == width and _labels(cells)), 0)
    plain = [cells for n, cells in reversed(rows) if n not in comments]
    last = next((cells for cells in plain if _count_numbers(cells)), plain[0] if plain else [])
    stamped = [k for k, cell in enumerate(last) if seems_stamp(cell)]

    def is_logged(cells: list[str]) -> bool:
        return any(seems_stamp(cells[k]) for k in stamped[:1] if k < len(cells))

    below_header = False
    for k, (n, cells) in enumerate(rows):
        numbers = _count_numbers(cells)
        if n in comments or (k < header and (len(cells) == 1 < width or (is_logged(cells) and not numbers))):
            continue
        if _is_data(cells) or all(cell and cell != "-" and MISSING.fullmatch(cell) for cell in cells):
            return k
        is_whole = numbers and len(cells) == len(last) and k >= header
        if is_logged(cells) and (is_whole or all(is_logged(below) for _, below in rows[k + 1 : k + 2])):
            return k
        if _are_units(cells):
            continue
        if below_header and numbers and len(cells) == width and not (cells[0] and _is_label(cells[0])):
            return k
        below_header |= len(cells) == width and _labels(cells)
    raise Refusal("it has no rows of numbers. Save a table whose first column holds numbers or times.")


def find_header(above: list[Row], body: list[Row], comments: set[int]) -> list[str] | None:
    """Of the rows above the numbers, the one that names the columns. The others are titles and units."""
    width = len(body[0][1])
    fitting = [(n, cells) for n, cells in above if len(cells) == width]
    if sure := [cells for _, cells in fitting if _labels(cells)]:
        return sure[-1]
    for n, cells in fitting:
        words = [cell for cell in cells if not NUMERAL.fullmatch(cell)]
        is_indexed = all(row[0] == str(k) for k, (_, row) in enumerate(body, body[0][1][0] == "1"))
        labelled = all(_is_label(word) if word else is_indexed for word in words)
        labelled |= _are_units(cells)
        if n not in comments and 2 * len(words) <= width and not labelled and _is_data(cells[1:] or ["-"]):
            raise Refusal(
                f"line {n} has {words[0]!r} among numbers, so it is neither a header nor data. "
                "Fill in the value, or name that column 't' or 'x'."
            )
    labelled_rows = [cells for _, cells in fitting if any(cell and _is_label(cell) for cell in cells)]
    plain = [cells for n, cells in fitting if not (n in comments and _is_data(cells))]
    names = [cells for cells in plain if not all(re.fullmatch(_UNIT, cell) for cell in cells)]
    names = [cells for cells in names if not _are_units(cells)] or names
    if labelled_rows or names:
        return (labelled_rows or names)[-1]
    if above and above[-1][0] not in comments and len(cells := above[-1][1]) > 1:
        if len(cells) == width - 1 and all(row[0] == str(k) for k, (_, row) in enumerate(body, 1)):
            return ["", *cells]  # R gives its row numbers no name.
        is_labelled = _is_label(cells[0]) or _is_label(cells[-1]) or (_labels(cells[:1]) and _labels(cells))
        if is_labelled or (len(cells) > 2 and abs(len(cells) - width) == 1):
            return cells  # A header that does not fit is reported, where a title would be skipped.
    return None


def row_of_units(above: list[Row], header: list[str] | None) -> list[str]:
    """The row between the header and the data, unless that is a sentence."""
    rows = [cells for _, cells in above]
    below = rows[len(rows) - rows[::-1].index(header) :] if header in rows else []
    return next((cells for cells in below if any(cell and is_unit(cell) for cell in cells)), [])


def fitted(cells: list[str], line: str, delimiter: str | None, first: list[str]) -> list[str]:
    """A row above the data, split again if it may be a header whose names hold the delimiter."""
    if not 1 < len(first) < len(cells) or cells[0].endswith(":"):
        return cells
    if cells[len(first) :] == ["Comment"]:  # LabVIEW's, which rows without one leave out
        return cells[:-1]
    for ends in _NAME_ENDS.get(delimiter, ()) if delimiter or "  " in line.strip() else ():
        names = re.split(ends, line.strip())
        if len(names) == len(first) and any(_is_label(n) or RADIUS.fullmatch(n) or "(" in n for n in names):
            return names
    if delimiter is not None:
        return cells
    if len(cells) == len(first) + 1:  # "Date Time" above one stamp
        for k, cell in enumerate(first):
            if (
                " " in cell
                and (DATE.fullmatch(cells[k]) or TIME.fullmatch(cells[k + 1]))
                and seems_stamp(cell)
            ):
                return [*cells[:k], " ".join(cells[k : k + 2]), *cells[k + 2 :]]
    if TIME.fullmatch(cells[0]) and line.strip().startswith(f"{cells[0]}  ") and "), " in line:
        return [cells[0], *map(str, range(1, len(first)))]  # COMSOL's probes, whose names run together
    return cells


def _is_data(cells: list[str]) -> bool:
    """A row that is damaged must not pass for a title, or it would be dropped without a word."""
    return bool(_LOOKS_NUMERIC.fullmatch(cells[0]) or NUMERAL.fullmatch(cells[0])) and (
        2 * sum(bool(_LOOKS_NUMERIC.fullmatch(c) or NUMERAL.fullmatch(c) or not c) for c in cells)
        >= len(cells)
    )


def _count_numbers(cells: list[str]) -> int:
    return sum(bool(NUMERAL.fullmatch(cell)) for cell in cells)


def _labels(cells: list[str]) -> bool:
    """Whether a row is surely a header: it has no numbers, and names a time, a coordinate or an index."""
    is_dated = any(map(DATE.fullmatch, cells)) and not any(map(seems_stamp, cells))
    return (is_dated or any(cell and _is_label(cell) for cell in cells)) and not _count_numbers(cells)


def _are_units(cells: list[str]) -> bool:
    """Whether a row gives the units of a log: all in brackets, or known ones that begin with a time's."""
    in_brackets = all(re.fullmatch(_UNIT, cell) for cell in cells)
    return in_brackets or (bool(time_unit(cells[0])) and all(map(is_unit, cells)))


def _is_label(cell: str) -> bool:
    return bool(TIME.fullmatch(cell) or COORDINATE.fullmatch(cell) or INDEX.fullmatch(cell))
