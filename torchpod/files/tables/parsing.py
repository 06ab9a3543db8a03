"""Text split into named columns, as programs, people and spreadsheets save it."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from torchpod.files.names import COORDINATE, DATE, INDEX, RADIUS, TIME, is_unit, time_unit
from torchpod.files.reading import Refusal
from torchpod.files.tables.stamps import SPACED_STAMP, seems_stamp
from torchpod.files.text import decode

_UNIT = r"\s*(\(.*\)|\[.*\])?"

_NUMBER = re.compile(r"(?i)[-+\u2212]?((\d[\d.,]*|[.,]\d+)([ed][-+\u2212]?\d+)?|nan|inf(inity)?)")
_LOOKS_NUMERIC = re.compile(r"[-+\u2212(]?[.,]?\d[-+\d.,eEdDij)%'\s]*")
_MISSING = re.compile(r"(?i)|n/?a|null|none|#.*|[-?]")
_NOTE = re.compile(r"([^\W\d].*)?")
_QUOTED = re.compile(r'(?m)(?<![^\n,;\t])"(?![\n,;\t])(?:[^"]|""){0,500}"(?=[,;\t]|$)')
_PLAIN = str.maketrans({",": ".", "d": "e", "D": "e", "\u2212": "-"})
_WORD = (
    r'"[^"]*"|[(\[]\S*[)\]](?= +[(\[])|\S+(?: [(\[]\S*[)\]]| in \S+| / \S+)?(?: @ \S+(?:(?<=[,;]) \S+=\S+)*)?'
)
_WORDS, _WORDS_AND_STAMPS = re.compile(_WORD), re.compile(rf"{SPACED_STAMP}(?!\S)|{_WORD}")
# Where names that hold the delimiter end. COMSOL pads a name to its column, and leaves one space after a long
# one: "T (K) @ 1: Time=0 s, k=5 T (K) @ 2: ..." or "Temperature (K), Point Probe 1 Temperature (K), ...".
_NAME_ENDS = {
    None: (r"\s{2,}", r"\s{2,}| (?=[^\s(]\S*(?: \(\S*\))? @ )", r"\s{2,}|(?<=[\d)]) (?=[^\W\d])"),
    ",": (r",(?! )",),
}

Row = tuple[int, list[str]]  # line number and cells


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
    lines = _lines(decode(data, strict=False))
    delimiter = _delimiter(list(lines.values()))
    comments = {n for n, line in lines.items() if re.match(r"\s*(#(?!N/A|[A-Z/0]+[!?])|%|//)", line)}
    lines |= {n: lines[n].lstrip("#%/ ") for n in comments}
    rows = [(n, cells) for n, line in lines.items() if (cells := _trimmed(_cells(line, delimiter)))]
    start = _first_data_row(rows, comments)
    repeated = [cells for n, cells in rows[:start] if n not in comments]
    body = [(n, cells) for n, cells in rows[start:] if n not in comments and cells not in repeated]
    _pad(body, lines, delimiter, max(len(cells) for _, cells in body))
    above = [(n, _fitted(cells, lines[n], delimiter, body[0][1])) for n, cells in rows[:start]]
    header = _header(above, body, comments)
    width = len(header or body[0][1])
    _pad(body, lines, delimiter, width)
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
    return Table(header, values, numbered, faults, frozenset(notes), texts, _units(above, header))


def _lines(text: str) -> dict[int, str]:
    """By their numbers, without empty ones and LabVIEW's settings. A quoted cell may run over several."""
    text = text.replace("\ufeff", "")  # Files that were joined have several marks.
    if "\xa0" in text:
        text = re.sub(r"(?<!\d)\xa0|\xa0(?!\d)", " ", text)  # Between digits it separates thousands.
    if '"' in text:
        text = _QUOTED.sub(lambda cell: cell[0].replace("\n", "\r"), text)  # `decode` has left no \r.
    lines: dict[int, str] = {}
    n = 1
    for line in text.split("\n"):
        if line.startswith("***End_of_Header***") and not any(
            _NUMBER.match(a.strip()) for a in lines.values()
        ):
            lines.clear()
        elif line.strip():
            lines[n] = line.replace("\r", " ")
        n += 1 + line.count("\r")
    return lines


def _delimiter(lines: list[str]) -> str | None:
    """None stands for runs of white space."""
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0])):
        return declared[1]
    numeric = [line for line in lines[-50:] if len(re.findall(r"\d", line)) > len(re.findall("[a-z]", line))]
    sample = [re.sub(rf'"[^"]*"|(?<!\d){SPACED_STAMP}', "0", line.strip()) for line in numeric or lines[-1:]]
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
        if listed := re.fullmatch(r'\s*\((".*")\)\s*', line):  # Fluent's header
            line = listed[1]
        cells = [cell.strip('"') for cell in (_WORDS_AND_STAMPS if ":" in line else _WORDS).findall(line)]
    elif '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]


def _trimmed(cells: list[str]) -> list[str]:
    """Spreadsheets fill titles up with delimiters, and loggers end each line with one."""
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _pad(body: list[Row], lines: dict[int, str], delimiter: str | None, width: int) -> None:
    """Gives back to short rows the empty cells that they end in."""
    for n, cells in body:
        if len(cells) < width <= len(_cells(lines[n], delimiter)):
            cells += [""] * (width - len(cells))


def _fitted(cells: list[str], line: str, delimiter: str | None, first: list[str]) -> list[str]:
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
    return bool(_LOOKS_NUMERIC.fullmatch(cells[0]) or _NUMBER.fullmatch(cells[0])) and (
        2 * sum(bool(_LOOKS_NUMERIC.fullmatch(c) or _NUMBER.fullmatch(c) or not c) for c in cells)
        >= len(cells)
    )


def _first_data_row(rows: list[Row], comments: set[int]) -> int:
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
        if _is_data(cells) or all(cell and cell != "-" and _MISSING.fullmatch(cell) for cell in cells):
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


def _count_numbers(cells: list[str]) -> int:
    return sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)


def _labels(cells: list[str]) -> bool:
    """Whether a row is surely a header: it has no numbers, and names a time, a coordinate or an index."""
    is_dated = any(map(DATE.fullmatch, cells)) and not any(map(seems_stamp, cells))
    return (is_dated or any(cell and _is_label(cell) for cell in cells)) and not _count_numbers(cells)


def _are_units(cells: list[str]) -> bool:
    """Whether a row gives the units of a log: all in brackets, or known ones that begin with a time's."""
    in_brackets = all(re.fullmatch(_UNIT, cell) for cell in cells)
    return in_brackets or (bool(time_unit(cells[0])) and all(map(is_unit, cells)))


def _units(above: list[Row], header: list[str] | None) -> list[str]:
    """The row between the header and the data, unless that is a sentence."""
    rows = [cells for _, cells in above]
    below = rows[len(rows) - rows[::-1].index(header) :] if header in rows else []
    return next((cells for cells in below if any(cell and is_unit(cell) for cell in cells)), [])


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

    def having(mark: str) -> Iterator[tuple[int, str]]:
        return ((n, c) for n, row in body for c in row if mark in c and not seems_stamp(c))

    comma, point = (next(having(mark), None) for mark in ",.")
    if comma and point and _NUMBER.fullmatch(comma[1]) and _NUMBER.fullmatch(point[1]):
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
