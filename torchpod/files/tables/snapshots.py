"""Which columns of a table are snapshots, and which way they run."""

import re
import unicodedata

import numpy as np

from torchpod.errors import choices
from torchpod.files.reading import Refusal
from torchpod.files.tables.parsing import COORDINATE, INDEX, TIME, Table
from torchpod.files.text import LEGACY, UNDECODED

_AT_TIME = re.compile(r"\b(?:t|time)\s*=\s*([-+]?[.,]?\d+(?:[.,]\d*)?(?:[eE][-+]?\d+)?)")
_UNIT_AND_TIME = r"\s*(\(.*\)|\[.*\])?\s*(@.*)?"


def table_snapshots(
    table: Table, variable: str | None, axis: int | None, in_series: bool
) -> tuple[np.ndarray, np.ndarray | None]:
    """Snapshots (N, n), and the points' coordinates if the table lists them."""
    if axis not in (None, 0, 1, -1, -2):
        raise Refusal(f"axis={axis} is not an axis of a table. Give 0 for rows or 1 for columns.")
    names = table.names or []
    times = [k for k, name in enumerate(names) if TIME.fullmatch(name)]
    running = [k for k in times if (table.values[:, k] != table.values[0, k]).any()]
    # Beside a running time, x, y and z are states, such as those of the Lorenz system.
    places = [] if running else [k for k, name in enumerate(names) if COORDINATE.fullmatch(name)]
    indices = [k for k, name in enumerate(names) if INDEX.fullmatch(name) and (name or k == 0)]
    fields = [k for k in range(table.values.shape[1]) if k not in {*times, *places, *indices}]
    columns = fields if variable is None else _columns(table, variable, fields)
    if not columns:
        raise Refusal(f"it has only times and coordinates, {names}. Choose a column with variable=.")
    values = _finite(table, columns)
    points = table.values[:, places] if places and not set(places) & set(columns) else None
    by_time = bool(names) and all(_AT_TIME.search(names[k]) for k in columns)
    if not running and not by_time:
        if (in_series or axis is None) and (variable is not None or (in_series and 1 in values.shape)):
            return values.reshape(1, -1), points
        if in_series and axis is None:
            raise Refusal(
                f"it has several columns. Choose one with variable=. {choices('', _names(table, fields))} "
                "Or give variable='*' for them all, or axis= if each file holds several snapshots."
            )
    # In "t,0.0,0.5" the t may name its row rather than its column.
    heads = _names(table, columns)
    counted = any(heads == [str(k + first) for k in range(len(heads))] for first in (0, 1))
    times_across = not counted and all(re.fullmatch(r"[-+\d.,eE]*\d", head) for head in heads)
    if axis is None and running and not (times_across and variable is None):
        check_increasing(_finite(table, running[:1])[:, 0], f"the column {names[running[0]]!r}", table.lines)
        axis = 0
    elif axis is None and by_time:
        _check_one_field_in_time(heads)
        axis = 1
    elif axis is None:
        raise Refusal(
            f"nothing tells which way time runs in its {len(values)} rows of {len(columns)} values. "
            "Give axis=0 if each row is a snapshot, or axis=1 if each column is. A column of times or "
            "coordinates counts as values unless a header names it 't' or 'x'."
        )
    if axis % 2:
        return values.T, points
    if places and variable is None:
        raise Refusal(
            f"axis={axis} makes each row a snapshot, but the column {names[places[0]]!r} makes each a point. "
            "Give axis=1, or rename the column."
        )
    return values, None


def check_increasing(times: np.ndarray, name: str, lines: list[int] | None = None) -> None:
    if not (rising := np.diff(times) > 0).all():
        k = int(rising.argmin()) + 1
        where = f"line {lines[k]}" if lines else f"index {k}"
        raise Refusal(
            f"the times in {name} do not increase: {times[k]:g} follows {times[k - 1]:g} at {where}. "
            "Save each snapshot once and in order, or give axis= to read them as they are."
        )


def _check_one_field_in_time(heads: list[str]) -> None:
    fields, times, _ = zip(*(_AT_TIME.split(head, maxsplit=1) for head in heads), strict=True)
    if len(names := dict.fromkeys(field.strip("@ ") for field in fields)) > 1:
        raise Refusal(f"it has several fields: {', '.join(map(repr, names))}. Choose one with variable=.")
    check_increasing(np.array([float(time.replace(",", ".")) for time in times]), "its header")


def _names(table: Table, columns: list[int]) -> list[str]:
    return [table.names[k] if table.names else str(k) for k in columns]


def _columns(table: Table, variable: str, fields: list[int]) -> list[int]:
    """The column of that name, or else those of its components ("U:0") or times ("u @ t=1")."""
    if variable == "*":
        return fields
    names = [unicodedata.normalize("NFC", n) for n in _names(table, list(range(table.values.shape[1])))]
    wanted = unicodedata.normalize("NFC", variable)
    if names.count(wanted) > 1:
        raise Refusal(f"it has {names.count(wanted)} columns named {variable!r}. Rename them.")
    if wanted in names:
        return [names.index(wanted)]
    part = re.compile(rf"{re.escape(wanted)}([:_]\d+|{_UNIT_AND_TIME})")
    if columns := [k for k, name in enumerate(names) if part.fullmatch(name)]:
        return columns
    if any(UNDECODED in name for name in names):
        raise Refusal(f"it has no column {variable!r}, and its header is {LEGACY}")
    raise Refusal(f"it has no column {variable!r}. {choices(variable, names[:50])}")


def _finite(table: Table, columns: list[int]) -> np.ndarray:
    if faults := [table.faults[k] for k in columns if k in table.faults]:
        raise Refusal(
            f"{faults[0]}, which is not a real number. "
            "Write plain numbers, without units or thousands separators."
        )
    values = table.values[:, columns]
    if len(bad := np.argwhere(~np.isfinite(values))):
        raise Refusal(
            f"it has empty, NaN or infinite values ({len(bad)} of them, the first on line "
            f"{table.lines[bad[0, 0]]}, column {columns[bad[0, 1]] + 1}). Remove or replace them."
        )
    return values
