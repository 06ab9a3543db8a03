"""Tables of numbers as programs, people and spreadsheets save them."""

import csv
import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from torchpod.files.names import COORDINATE, INDEX, TIME
from torchpod.files.reading import Refusal
from torchpod.files.text import decode

_UNIT = r"\s*(\(.*\)|\[.*\])?"

_NUMBER = re.compile(r"(?i)[-+\u2212]?((\d[\d.,]*|[.,]\d+)([ed][-+\u2212]?\d+)?|nan|inf(inity)?)")
_LOOKS_NUMERIC = re.compile(r"[-+\u2212(]?[.,]?\d[-+\d.,eEdDij)%'\s]*")
_MISSING = re.compile(r"(?i)|n/?a|null|none|#.*|[-?]")
_NOTE = re.compile(r"([^\W\d].*)?")
_PLAIN = str.maketrans({",": ".", "d": "e", "D": "e", "\u2212": "-"})

Row = tuple[int, list[str]]  # line number and cells


@dataclass(frozen=True)
class Table:
    """`values` is (rows, columns), and `lines` has each row's line. `names` is None without a header.

    `faults` tells, for each column that has one, of its first cell that is no number. `notes` are the columns
    of words alone.
    """

    names: list[str] | None
    values: np.ndarray
    lines: list[int]
    faults: dict[int, str]
    notes: frozenset[int] = frozenset()

    def name(self, column: int) -> str:
        """Without a header, the columns are named "0", "1", ..."""
        return self.names[column] if self.names else str(column)


def parse_table(data: bytes, *, several_columns: bool = False) -> Table:
    """Cells that are no numbers become NaN, so that they matter only in the columns that are used.

    A reader that needs `several_columns` has no doubt that "1,5" is two numbers.
    """
    lines = [(n, line) for n, line in enumerate(decode(data, strict=False).split("\n"), 1) if line.strip()]
    delimiter = _delimiter([line for _, line in lines])
    comments = {n for n, line in lines if re.match(r"\s*(#(?!N/A|[A-Z/0]+[!?])|%|//)", line)}
    rows = [(n, _cells(line.lstrip("#%/ ") if n in comments else line, delimiter)) for n, line in lines]
    rows = [(n, cells) for n, cells in rows if cells]
    start = _first_data_row(rows, comments)
    body = [row for row in rows[start:] if row[0] not in comments]
    header = _header(rows[:start], body, comments)
    width = len(header or body[0][1])
    for n, cells in body:
        if len(cells) != width:
            raise Refusal(
                f"line {n} has {len(cells)} values where {'the header' if header else 'the first row'} has "
                f"{width}. Fill in missing values, and keep notes and totals out of the table."
            )
    if header is None:
        _check_unambiguous(body, None if several_columns else delimiter)
    values, faults = _values(body, delimiter)
    notes = [k for k in faults if header and all(_NOTE.fullmatch(cells[k]) for _, cells in body)]
    return Table(header, values, [n for n, _ in body], faults, frozenset(notes))


def _delimiter(lines: list[str]) -> str | None:
    """None stands for runs of white space."""
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0])):
        return declared[1]
    numeric = [line for line in lines[-50:] if len(re.findall(r"\d", line)) > len(re.findall("[a-z]", line))]
    sample = [re.sub(r'"[^"]*"', "0", line).strip() for line in numeric or lines[-1:]]
    for delimiter in ";|\t,":
        if 2 * sum(delimiter in line for line in sample) > len(sample):
            if delimiter == "\t" and all(re.search(r",\s|\s,", line) for line in sample):
                return ","
            if delimiter == "," and all(re.search(r"\d +[-+]?\d", line) for line in sample):
                return None if all(map(_NUMBER.fullmatch, sample[-1].split())) else ","
            return delimiter
    return None


def _cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        cells = [
            cell.strip('"')
            for cell in re.findall(
                r'"[^"]*"|\S+(?: [(\[]\S*[)\]]| in \S+| / \S+)?(?: @ \S+(?:(?<=[,;]) \S+=\S+)*)?', line
            )
        ]
    elif '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_data(cells: list[str]) -> bool:
    """A row that is damaged must not pass for a title, or it would be dropped without a word."""
    return bool(_LOOKS_NUMERIC.fullmatch(cells[0]) or _NUMBER.fullmatch(cells[0])) and (
        2 * sum(bool(_LOOKS_NUMERIC.fullmatch(c) or _NUMBER.fullmatch(c) or not c) for c in cells)
        >= len(cells)
    )


def _first_data_row(rows: list[Row], comments: set[int]) -> int:
    """Below a header that fills the table's width, one number or missing value makes a row data."""
    width = Counter(len(cells) for _, cells in reversed(rows)).most_common(1)[0][0] if rows else 0
    # A date above a header is a title, though it looks like a number.
    header = next((k for k, (_, cells) in enumerate(rows[:50]) if len(cells) == width and _labels(cells)), 0)
    below_header = False
    for k, (n, cells) in enumerate(rows):
        if n in comments or (k < header and len(cells) == 1 < width):
            continue
        numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
        if _is_data(cells) or all(cell and cell != "-" and _MISSING.fullmatch(cell) for cell in cells):
            return k
        if below_header and numbers and len(cells) == width and not (cells[0] and _is_label(cells[0])):
            return k
        below_header |= len(cells) == width and _labels(cells)
    raise Refusal("it has no rows of numbers. Save a table whose first column is numeric.")


def _labels(cells: list[str]) -> bool:
    """Whether a row is surely a header: it has no numbers, and names a time, a coordinate or an index."""
    return any(cell and _is_label(cell) for cell in cells) and not any(map(_NUMBER.fullmatch, cells))


def _is_label(cell: str) -> bool:
    return bool(TIME.fullmatch(cell) or COORDINATE.fullmatch(cell) or INDEX.fullmatch(cell))


def _header(above: list[Row], body: list[Row], comments: set[int]) -> list[str] | None:
    """Of the rows above the numbers, the one that names the columns. The others are titles and units."""
    width = len(body[0][1])
    fitting = [(n, cells) for n, cells in above if len(cells) == width]
    if sure := [cells for _, cells in fitting if _labels(cells)]:
        return sure[-1]
    for n, cells in fitting:
        words = [cell for cell in cells if not _NUMBER.fullmatch(cell)]
        is_indexed = all(row[0] == str(k) for k, (_, row) in enumerate(body, body[0][1][0] == "1"))
        labelled = all(_is_label(word) if word else is_indexed for word in words)
        if n not in comments and 2 * len(words) <= width and not labelled and _is_data(cells[1:] or ["-"]):
            raise Refusal(
                f"line {n} has {words[0]!r} among numbers, so it is neither a header nor data. "
                "Fill in the value, or name that column 't' or 'x'."
            )
    labelled_rows = [cells for _, cells in fitting if any(cell and _is_label(cell) for cell in cells)]
    plain = [cells for n, cells in fitting if not (n in comments and _is_data(cells))]
    names = [cells for cells in plain if not all(re.fullmatch(_UNIT, cell) for cell in cells)]
    if labelled_rows or names:
        return (labelled_rows or names)[-1]
    if above and above[-1][0] not in comments and len(cells := above[-1][1]) > 1:
        if len(cells) == width - 1 and all(row[0] == str(k) for k, (_, row) in enumerate(body, 1)):
            return ["", *cells]  # R gives its row numbers no name.
        if _is_label(cells[0]) or _is_label(cells[-1]) or (len(cells) > 2 and abs(len(cells) - width) == 1):
            return cells  # A header that does not fit is reported, where a title would be skipped.
    return None


def _check_unambiguous(body: list[Row], delimiter: str | None) -> None:
    n, first = body[0]
    is_whole = all(re.fullmatch(r"-?\d+([eE][-+]?\d+)?", cell) for _, cells in body[:50] for cell in cells)
    if (
        delimiter == ","
        and len(first) == 2
        and all(_NUMBER.fullmatch(",".join(c)) for _, c in body)
        and is_whole
    ):
        raise Refusal(
            f"line {n}, {','.join(first)!r}, is either two numbers or one with a decimal comma. "
            "Add a header that names both columns, or use decimal points."
        )
    if len(first) > 1 and first == [str(k) for k in range(len(first))] and not is_whole:
        raise Refusal(
            f"line {n} counts 0, 1, ..., and may number the columns, as pandas does. "
            "Delete it if so, or write its values as 0.0, 1.0, ... if it is data."
        )


def _values(body: list[Row], delimiter: str | None) -> tuple[np.ndarray, dict[int, str]]:
    _check_separators(body, delimiter)
    values = np.full((len(body), len(body[0][1])), np.nan)
    faults: dict[int, str] = {}
    for row, (n, cells) in enumerate(body):
        try:
            values[row] = [float(cell) for cell in cells]
        except ValueError:
            for column, cell in enumerate(cells):
                try:
                    values[row, column] = float(cell.translate(_PLAIN))
                except ValueError:
                    if not _MISSING.fullmatch(cell):
                        faults.setdefault(column, f"line {n}, column {column + 1} is {cell[:40]!r}")
    return values, faults


def _check_separators(body: list[Row], delimiter: str | None) -> None:
    """Refuses a table in which a comma or a point may separate thousands."""
    comma, point = (next(((n, c) for n, row in body for c in row if mark in c), None) for mark in ",.")
    if comma and point and _NUMBER.fullmatch(comma[1]) and _NUMBER.fullmatch(point[1]):
        raise Refusal(
            f"it has both commas ({comma[1]!r}, line {comma[0]}) and points ({point[1]!r}, line {point[0]}) "
            "in its numbers. Use one decimal mark, and no thousands separators."
        )
    # Semicolons go with decimal commas, and other delimiters with decimal points.
    mark, example = (".", point) if delimiter == ";" else (",", comma)
    grouped = re.compile(rf"[-+]?[1-9]\d{{0,2}}[{mark}]\d{{3}}")
    if example and all(grouped.fullmatch(c) for _, row in body for c in row if mark in c):
        raise Refusal(
            f"the {mark!r} in {example[1]!r} (line {example[0]}) may mark decimals or thousands. "
            "Save it with commas between the values, decimal points and no thousands separators."
        )
