"""Text cut into lines, and lines into cells."""

import csv
import re

from torchpod.files.tables.stamps import SPACED_STAMP

NUMERAL = re.compile(r"(?i)[-+\u2212]?((\d[\d.,]*|[.,]\d+)([ed][-+\u2212]?\d+)?|nan|inf(inity)?)")
MISSING = re.compile(r"(?i)|n/?a|null|none|#.*|[-?]")
_QUOTED = re.compile(r'(?m)(?<![^\n,;\t])"(?![\n,;\t])(?:[^"]|""){0,500}"(?=[,;\t]|$)')
_WORD = (
    r'"[^"]*"|[(\[]\S*[)\]](?= +[(\[])|\S+(?: [(\[]\S*[)\]]| in \S+| / \S+)?(?: @ \S+(?:(?<=[,;]) \S+=\S+)*)?'
)
_WORDS, _WORDS_AND_STAMPS = re.compile(_WORD), re.compile(rf"{SPACED_STAMP}(?!\S)|{_WORD}")

Row = tuple[int, list[str]]  # line number and cells


def numbered_lines(text: str) -> dict[int, str]:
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
            NUMERAL.match(a.strip()) for a in lines.values()
        ):
            lines.clear()
        elif line.strip():
            lines[n] = line.replace("\r", " ")
        n += 1 + line.count("\r")
    return lines


def find_delimiter(lines: list[str]) -> str | None:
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
                return None if all(map(NUMERAL.fullmatch, sample[-1].split())) else ","
            return delimiter
    return None


def split_line(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        if listed := re.fullmatch(r'\s*\((".*")\)\s*', line):  # Fluent's header
            line = listed[1]
        cells = [cell.strip('"') for cell in (_WORDS_AND_STAMPS if ":" in line else _WORDS).findall(line)]
    elif '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]


def trimmed(cells: list[str]) -> list[str]:
    """Spreadsheets fill titles up with delimiters, and loggers end each line with one."""
    while cells and not cells[-1]:
        cells.pop()
    return cells


def pad(body: list[Row], lines: dict[int, str], delimiter: str | None, width: int) -> None:
    """Gives back to short rows the empty cells that they end in."""
    for n, cells in body:
        if len(cells) < width <= len(split_line(lines[n], delimiter)):
            cells += [""] * (width - len(cells))
