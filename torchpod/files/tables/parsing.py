"""Text read as named columns of numbers, as programs, people and spreadsheets save it."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from torchpod.files.reading import Refusal
from torchpod.files.tables.layout import find_header, first_data_row, fitted, row_of_units
from torchpod.files.tables.splitting import (
    MISSING,
    NUMERAL,
    Row,
    find_delimiter,
    numbered_lines,
    pad,
    split_line,
    trimmed,
)
from torchpod.files.tables.stamps import seems_stamp
from torchpod.files.text import decode

_NOTE = re.compile(r"([^\W\d].*)?")
_PLAIN = str.maketrans({",": ".", "d": "e", "D": "e", "\u2212": "-"})


@dataclass(frozen=True)
class Table:
    """`values` is (rows, columns), and `lines` has each row's line. `names` is None without a header.

    `faults` tells, for each column that has one, of its first cell that is no number. `notes` are the columns
    of words alone. `cells` are the rows as the file spells them, and `units` is its row of units, if any.
    """

    names: list[str] | None
    values: np.ndarray
    lines: list[int]
    faults: dict[int, str]
    notes: frozenset[int] = frozenset()
    cells: list[list[str]] = field(default_factory=list)
    units: list[str] = field(default_factory=list)

    def name(self, column: int) -> str:
        """Without a header, the columns are named "0", "1", ..."""
        return self.names[column] if self.names else str(column)

    def unit(self, column: int) -> str:
        return self.units[column].strip("()[] ") if column < len(self.units) else ""

    def text(self, row: int, columns: list[int]) -> str:
        """Those cells, as a message quotes them."""
        return " ".join(self.cells[row][k] if self.cells else f"{self.values[row, k]:g}" for k in columns)


def parse_table(data: bytes, *, several_columns: bool = False) -> Table:
    """Cells that are no numbers become NaN, so that they matter only in the columns that are used.

    A reader that needs `several_columns` has no doubt that "1,5" is two numbers.
    """
    lines = numbered_lines(decode(data, strict=False))
    delimiter = find_delimiter(list(lines.values()))
    comments = {n for n, line in lines.items() if re.match(r"\s*(#(?!N/A|[A-Z/0]+[!?])|%|//)", line)}
    lines |= {n: lines[n].lstrip("#%/ ") for n in comments}
    rows = [(n, cells) for n, line in lines.items() if (cells := trimmed(split_line(line, delimiter)))]
    start = first_data_row(rows, comments)
    repeated = [cells for n, cells in rows[:start] if n not in comments]
    body = [(n, cells) for n, cells in rows[start:] if n not in comments and cells not in repeated]
    pad(body, lines, delimiter, max(len(cells) for _, cells in body))
    above = [(n, fitted(cells, lines[n], delimiter, body[0][1])) for n, cells in rows[:start]]
    header = find_header(above, body, comments)
    for n, cells in rows[start:]:
        if header and cells != header and len(cells) == len(header) and set(cells) == set(header):
            raise Refusal(
                f"line {n} repeats the header with its columns in another order: {lines[n].strip()[:60]!r}. "
                "Give all the rows one order, or save the parts as separate files."
            )
    width = len(header or body[0][1])
    pad(body, lines, delimiter, width)
    for n, cells in body:
        if len(cells) != width:
            raise Refusal(
                f"line {n} has {len(cells)} values where {'the header' if header else 'the first row'} has "
                f"{width}: {lines[n].strip()[:60]!r}. "
                "Fill in missing values, and keep notes and totals out of the table."
            )
    if header is None:
        _check_unambiguous(body, None if several_columns else delimiter)
    values, faults = _values(body, delimiter)
    notes = [k for k in faults if header and all(_NOTE.fullmatch(cells[k]) for _, cells in body)]
    numbered, texts = [n for n, _ in body], [cells for _, cells in body]
    return Table(header, values, numbered, faults, frozenset(notes), texts, row_of_units(above, header))


def _check_unambiguous(body: list[Row], delimiter: str | None) -> None:
    n, first = body[0]
    is_whole = all(re.fullmatch(r"-?\d+([eE][-+]?\d+)?", cell) for _, cells in body[:50] for cell in cells)
    if (
        delimiter == ","
        and len(first) == 2
        and all(NUMERAL.fullmatch(",".join(c)) for _, c in body)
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
                    if not MISSING.fullmatch(cell):
                        faults.setdefault(column, f"line {n}, column {column + 1} is {cell[:40]!r}")
    return values, faults


def _check_separators(body: list[Row], delimiter: str | None) -> None:
    """Refuses a table in which a comma or a point may separate thousands."""

    def having(mark: str) -> Iterator[tuple[int, str]]:
        return ((n, c) for n, row in body for c in row if mark in c and not seems_stamp(c))

    comma, point = (next(having(mark), None) for mark in ",.")
    if comma and point and NUMERAL.fullmatch(comma[1]) and NUMERAL.fullmatch(point[1]):
        raise Refusal(
            f"it has both commas ({comma[1]!r}, line {comma[0]}) and points ({point[1]!r}, line {point[0]}) "
            "in its numbers. Use one decimal mark, and no thousands separators."
        )
    # Semicolons go with decimal commas, and other delimiters with decimal points.
    mark, example = (".", point) if delimiter == ";" else (",", comma)
    grouped = re.compile(rf"[-+]?[1-9]\d{{0,2}}[{mark}]\d{{3}}")
    if example and all(grouped.fullmatch(c) for _, c in having(mark)):
        raise Refusal(
            f"the {mark!r} in {example[1]!r} (line {example[0]}) may mark decimals or thousands. "
            "Save it with commas between the values, decimal points and no thousands separators."
        )
