"""Numbers, signals and file names on the command line."""

import math
import os
import re
import shlex
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import choices
from ..study.source import shipped

if TYPE_CHECKING:
    from ..files.signals import Value

_FORMS = "Give a value, a list A,B,C, a range FIRST:LAST:COUNT, or a file of times and values."


def number(text: str, option: str, remedy: str) -> float:
    try:
        value = float(re.sub(r"(?<=[\d.])[dD]", "e", text.replace("\N{MINUS SIGN}", "-")))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ValueError(f"{option}: {text!r} is not a finite number. {remedy}")
    return value


def values_of(text: str, name: str, most: int) -> list["Value"]:
    """At most `most` distinct values of the parameter `name`, from numbers, ranges and files between commas."""
    from ..study.signals import value_in

    option, values = f"--set {name}={text}", list["Value"]()
    for item in _items(text, option):
        if isinstance(item, dict):
            values.append(value_in(item, f"--set {name}", name, Path()))
            continue
        first, last, count = _range(item, option)
        if len(values) + count > most:
            raise ValueError(f"{option} makes more solves than fit in memory. Use fewer values or --steps.")
        values += _evenly(first, last, count)
    if len({f"{v + 0.0:.15g}" if isinstance(v, float) else v for v in values}) < len(values):
        raise ValueError(f"{option} holds a value twice. Give each once.")
    return values


def coefficients_in(text: str, name: str, count: int, most: int) -> list[dict[str, "Value"]]:
    """Those of a field: numbers between commas, or a file with a row of them for each of at most `most` solves."""
    import numpy as np

    from ..arguments import coefficient_names
    from ..study.arrays import read_array

    option, remedy = f"--set {name}={text}", f"Give {count} numbers, or a file with {count} in each row."
    if _is_file(text):
        rows = np.atleast_2d(read_array(Path(text).expanduser(), None))
    else:
        rows = np.array([[number(item, option, remedy) for item in text.split(",")]])
    if rows.shape[1:] != (count,) or not len(rows):
        raise ValueError(f"{option} has shape {rows.shape}, but the field has {count} coefficients. {remedy}")
    if len(rows) > most:
        raise ValueError(f"{option} makes more solves than fit in memory. Use fewer values or --steps.")
    return [dict(zip(coefficient_names(name, count), row, strict=True)) for row in rows.tolist()]


def files_in(setting: str) -> list[Path]:
    """Those that NAME=VALUES reads."""
    items = _items(setting.partition("=")[2].strip(), f"--set {setting}")
    return [Path(str(item["file"])).expanduser() for item in items if isinstance(item, dict)]


def _items(text: str, option: str) -> list[str | dict[str, str | float]]:
    """A file and the KEY=VALUE that follow it become the table that a study would give."""
    from ..study.signals import FILE_OPTIONS, is_signal

    items: list[str | dict[str, str | float]] = []
    for item in [text] if "," in text and _is_file(text) else map(str.strip, text.split(",")):
        key, equals, value = (part.strip() for part in item.partition("="))
        if equals and items and isinstance(items[-1], dict) and not _is_file(item):
            if key not in FILE_OPTIONS:
                raise ValueError(f"{option}: {key!r} is no option of a signal. {choices(key, FILE_OPTIONS)}")
            items[-1][key] = number(value, option, "Give a factor.") if key.endswith("scale") else value
        elif is_signal(item) or (not re.match(r"[-+\u2212.\d]", item) and _is_file(item)):
            items.append({"file": item})
        else:
            items.append(item)
    return items


def _is_file(text: str) -> bool:
    return os.path.isfile(os.path.expanduser(text))


def _evenly(first: float, last: float, count: int) -> list[float]:
    shares = (k / max(1, count - 1) for k in range(count))
    # Rounding to the range's own digits gives 2.7 and 0, where the sum gives 2.7000000000000002 and 1e-17.
    digits = 14 - math.floor(math.log10(max(abs(first), abs(last)) or 1))
    inner = [round((1 - share) * first + share * last, digits) + 0.0 for share in shares][1:-1]
    return [first] if count == 1 else [first, *inner, last]


def _range(item: str, option: str) -> tuple[float, float, int]:
    parts = item.split(":")
    if len(parts) == 1:
        value = number(item, option, _FORMS)
        return value, value, 1
    if len(parts) != 3 or not parts[2].strip().isdecimal() or int(parts[2]) < 2:
        raise ValueError(f"{option}: a range is FIRST:LAST:COUNT, with a whole COUNT of 2 or more.")
    return number(parts[0], option, _FORMS), number(parts[1], option, _FORMS), int(parts[2])


def refuse_study(path: Path) -> None:
    """For the commands that take a saved model."""
    if path.suffix.lower() == ".toml" or (str(path) in shipped() and not path.is_file()):
        raise ValueError(
            f"{path} is a study and no saved model. "
            f"Make one with `torchpod run {shlex.quote(str(path))} --out model.safetensors`."
        )


def check_output(path: Path, inputs: Iterable[Path]) -> None:
    """Finds out before the work what would stop the writing after it."""
    folder = Path(os.path.realpath(path)).parent
    if not folder.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {folder} does not exist. Create it.")
    if path.exists() and not path.is_file():
        raise ValueError(f"Cannot write {path}: it is a folder or a device. Give the name of a file.")
    if not os.access(folder, os.W_OK | os.X_OK):
        raise ValueError(f"Cannot write {path}: the folder {folder} is read-only. Choose another.")
    if path.exists() and any(given.exists() and path.samefile(given) for given in inputs):
        raise ValueError(f"Cannot write {path}: it is an input of this command. Choose another name.")


@contextmanager
def as_flags(**flags: str) -> Iterator[None]:
    """The library's messages name Python arguments, as in axis=0. Here the user needs --axis 0."""
    try:
        yield
    except ValueError as error:
        pattern = rf"(?<!\S)({'|'.join(flags)})=(?=(.?))"
        message = re.sub(pattern, lambda m: flags[m[1]] + " " * (m[2] not in ". ,"), str(error))
        raise ValueError(message) from None
