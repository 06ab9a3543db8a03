"""Numbers and file names on the command line."""

import math
import os
import re
import shlex
from collections.abc import Iterable
from pathlib import Path

from ..study.source import shipped

_FORMS = "Give a value, a list A,B,C or a range FIRST:LAST:COUNT."


def number(text: str, option: str, remedy: str) -> float:
    try:
        value = float(re.sub(r"(?<=[\d.])[dD]", "e", text.replace("\N{MINUS SIGN}", "-")))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ValueError(f"{option}: {text!r} is not a finite number. {remedy}")
    return value


def values_of(text: str, option: str, most: int) -> list[float]:
    """At most `most` distinct values, from numbers and ranges between commas."""
    values: list[float] = []
    for first, last, count in (_range(item, option) for item in text.split(",")):
        if len(values) + count > most:
            raise ValueError(f"{option} makes more solves than fit in memory. Use fewer values or --steps.")
        shares = (k / max(1, count - 1) for k in range(count))
        # Rounding to the range's own digits gives 2.7 and 0, where the sum gives 2.7000000000000002 and 1e-17.
        digits = 14 - math.floor(math.log10(max(abs(first), abs(last)) or 1))
        inner = [round((1 - share) * first + share * last, digits) + 0.0 for share in shares][1:-1]
        values += [first] if count == 1 else [first, *inner, last]
    if len({f"{value + 0.0:.15g}" for value in values}) < len(values):
        raise ValueError(f"{option} holds a value twice. Give each once.")
    return values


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
