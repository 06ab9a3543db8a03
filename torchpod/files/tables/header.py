"""What each column of a table holds, by its header. Every reader of tables goes by this."""

import re
import unicodedata
import warnings
from collections import Counter
from dataclasses import dataclass

import numpy as np

from torchpod.errors import choices
from torchpod.files.names import INDEX, NODE, RADIUS, STEP_SIZE, TIME, axis_of, named, unit_of
from torchpod.files.reading import Refusal
from torchpod.files.tables.parsing import Table
from torchpod.files.text import LEGACY, UNDECODED

NUMBER = r"[-+]?[.,]?\d+(?:[.,]\d*)?(?:[eE][-+]?\d+)?"
AT_TIME = re.compile(rf"\b(?:t|(?i:time))\s*=\s*({NUMBER})")
# The columns of `torchpod solve`: u(0.5 0.5), u(node 3), mean(u) and mean(u over wall).
_READING = re.compile(r"mean\(\w+( over .+)?\)|\w+\((node \d+|[-+\d.e ]+)\)")
_COMPONENT = r"[:_ ]?(\d+)|\[(\d+)\]"
_UNIT_AND_TIME = r"\s*(\(.*\)|\[.*\])?\s*(@.*|(?<=[)\]]), .*)?"
# These name a quantity as often as a counter, so the column itself decides.
_COUNTERS = re.compile(r"(?i)[ijkn]|it|no|num(ber)?|count(er)?|cycle|sample|point|nodes")
_FEWEST_COUNTED = 4  # rows; fewer may be 0, 1, 2 by chance


@dataclass(frozen=True)
class Columns:
    """The positions of a table's columns, by what they hold. `coordinates` are in the order x, y, z."""

    times: list[int]
    coordinates: list[int]
    indices: list[int]
    parameters: list[int]  # and step sizes
    values: list[int]


def sort_columns(table: Table, *, radial: bool = False) -> Columns:
    """A column r stands for x where there is none: with `radial`, or in "r,z,u" and "r,u @ t=0"."""
    names = table.names or []
    times = [k for k, name in enumerate(names) if TIME.fullmatch(name)]
    axes = {k: axis for k, name in enumerate(names) if (axis := axis_of(name)) is not None}
    if len(names) > 1 and RADIUS.fullmatch(names[0]):
        radial |= "@" in names[1] or (axes.get(1) == 2 and len(names) > 2)
    if radial and 0 not in axes.values():
        axes |= {k: 0 for k, name in enumerate(names) if RADIUS.fullmatch(name)}
    indices = [k for k, name in enumerate(names) if _is_index(table, k, name)]
    sizes = [k for k, name in enumerate(names) if STEP_SIZE.fullmatch(name) and k not in indices]
    for k in set(indices) & set(table.faults) - table.notes:
        raise Refusal(f"{table.faults[k]}, which is no index. Keep notes and totals out of the table.")
    taken = {*times, *axes, *indices, *sizes, *table.notes}
    rest = [k for k in range(table.values.shape[1]) if k not in taken]
    parameters = _parameters(table, times[0], rest) if times and not axes else []
    values = [k for k in rest if k not in parameters]
    return Columns(times, sorted(axes, key=axes.__getitem__), indices, sizes + parameters, values)


def _is_index(table: Table, column: int, name: str) -> bool:
    if not name:
        return column == 0 or counts(table, column)
    return bool(INDEX.fullmatch(name) or (_COUNTERS.fullmatch(name) and counts(table, column)))


def counts(table: Table, column: int) -> bool:
    """Whether a column is 0, 1, 2, ... or 1, 2, 3, ..."""
    values = table.values[:, column]
    return len(values) >= _FEWEST_COUNTED and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def is_counter(table: Table, column: int) -> bool:
    """Whether a column numbers the rows, from any start."""
    name, values = table.name(column), table.values[:, column]
    is_named = table.names is not None and (INDEX.fullmatch(name) or _COUNTERS.fullmatch(name))
    return bool(is_named or (len(values) >= _FEWEST_COUNTED and (np.diff(values) == 1).all()))


def is_constant(table: Table, column: int) -> bool:
    return bool((table.values[:, column] == table.values[0, column]).all())


def _parameters(table: Table, time: int, columns: list[int]) -> list[int]:
    """Those that stand beside the readings of `torchpod solve`, or are constant and lead the time."""
    others = [k for k in columns if not _READING.fullmatch(table.name(k))]
    if len(others) < len(columns):
        return [
            k for k in others if k < time or is_constant(table, k) or table.name(k).startswith("estimate(")
        ]
    leading = [k for k in columns if k < time]
    stems = {_stem(table.name(k)) for k in columns if k > time}
    if stems and all(is_constant(table, k) and _stem(table.name(k)) not in stems for k in leading):
        return leading
    return []


def _stem(name: str) -> str:
    return re.split(r"\d", name)[0]


def warn_of_strays(table: Table, columns: list[int]) -> None:
    """Names a column that is read as values, though it looks like a counter, a time or a parameter."""
    if table.names is None or len(columns) < 2 or len(table.values) < _FEWEST_COUNTED:
        return
    stems = [_stem(table.name(k)) for k in columns]
    numbered = {stem for stem, count in Counter(stems).items() if count > 1}
    for k, stem in zip(columns, stems, strict=True):
        if stem not in numbered and (sign := _oddity(table, k, among_numbered=len(numbered) == 1)):
            warnings.warn(
                f"The column {table.name(k)!r} is read as values, but it {sign}. "
                "If it is an index, a time or a parameter, delete it or choose the others with variable=.",
                stacklevel=2,
            )


def _oddity(table: Table, column: int, among_numbered: bool) -> str:
    if counts(table, column):
        return "counts the rows"
    if among_numbered and is_constant(table, column):
        return "is constant"
    return "only increases" if among_numbered and (np.diff(table.values[:, column]) > 0).all() else ""


def find_columns(table: Table, variable: str, values: list[int], *, any_case: bool) -> list[int]:
    """The column of that name, or else those of its components ("U:0") or times ("u @ t=1")."""
    if variable == "*":
        return values
    names = [unicodedata.normalize("NFKC", table.name(k)) for k in range(table.values.shape[1])]
    wanted = unicodedata.normalize("NFKC", variable)
    if names.count(wanted) > 1:
        raise Refusal(f"it has {names.count(wanted)} columns named {variable!r}. Rename them.")
    if wanted in names:
        return [names.index(wanted)]
    for stem in (re.escape(wanted), f"(?i:{re.escape(wanted)})")[: 1 + any_case]:
        pool = range(len(names)) if stem == re.escape(wanted) else values
        parts = {k: m for k in pool if (m := re.fullmatch(f"{stem}(?:{_COMPONENT})", names[k]))}
        if parts and table.names:
            return sorted(parts, key=lambda k: int(parts[k][1] or parts[k][2]))
        if found := [k for k in pool if re.fullmatch(stem + _UNIT_AND_TIME, names[k])]:
            return found
    found = [values[k] for k in named([names[k] for k in values], wanted)]
    if len(found) == 1 and (any_case or names[found[0]].startswith(wanted)):
        return found
    if any(UNDECODED in name for name in names):
        raise Refusal(f"it has no column {variable!r}, and its header is {LEGACY}")
    raise Refusal(f"it has no column {variable!r}. {choices(variable, names[:50])}")


def numbers(table: Table, columns: list[int]) -> np.ndarray:
    """(rows, columns), all finite."""
    if faults := [table.faults[k] for k in columns if k in table.faults]:
        raise Refusal(
            f"{faults[0]}, which is not a real number. "
            "Write plain numbers, without units or thousands separators."
        )
    values = table.values[:, columns]
    if len(bad := np.argwhere(~np.isfinite(values))):
        row, column = bad[0, 0], columns[bad[0, 1]]
        raise Refusal(
            f"it has empty, NaN or infinite values ({len(bad)} of them, the first on line "
            f"{table.lines[row]}, column {column + 1}: {table.text(row, [column])!r}). Remove or replace them."
        )
    return values


def header_times(table: Table, columns: list[int]) -> np.ndarray:
    """Those in names such as "u @ t=0.1"."""
    return np.array([float(AT_TIME.split(table.name(k))[1].replace(",", ".")) for k in columns])


def coordinates(table: Table, columns: list[int]) -> np.ndarray:
    """(rows, axes), from one column for each axis, all in one unit."""
    names = [table.name(k) for k in columns]
    if len({axis_of(name) or 0 for name in names}) < len(names):
        raise Refusal(f"two of the columns {names} are the same coordinate. Delete or rename one.")
    if len({unit_of(name).lower() for name in names} - {""}) > 1:
        raise Refusal(f"the columns {names} differ in their units. Save all coordinates in one unit.")
    return numbers(table, columns)


def node_column(table: Table, columns: Columns) -> int | None:
    """The column that numbers the nodes. `node` says so more surely than `id`."""
    found = [k for k in columns.indices if NODE.fullmatch(table.name(k))]
    return min(found, key=lambda k: table.name(k).lower() == "id", default=None)


def node_order(table: Table, columns: Columns) -> np.ndarray:
    """The rows in the order of the nodes' numbers, where a table has a row for each node."""
    if (column := node_column(table, columns)) is not None:
        labels = numbers(table, [column])[:, 0]
        if len(np.unique(labels)) < len(labels):
            raise Refusal(f"the column {table.name(column)!r} holds a number twice. List each node once.")
        return np.argsort(labels)
    for column in columns.indices:
        if (np.diff(table.values[:, column]) < 0).any():
            raise Refusal(
                f"its index, column {column + 1} ({table.name(column)!r}), is out of order. Name that column "
                "'node' if it numbers the nodes, or delete it if the rows are in the nodes' order."
            )
    return np.arange(len(table.values))
