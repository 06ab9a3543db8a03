"""A parameter's value in a study: a number, or a signal from a file or from knots that are written out."""

from pathlib import Path, PurePath

import numpy as np

from ..files.signals import NamedSignal, Value, scaled_knots
from ..signals import KINDS
from .keys import Table, is_number

FILE_OPTIONS = ("variable", "kind", "scale", "time_scale", "name")
_FORMS = 'a file such as "log.csv", or knots such as { times = [0, 60], values = [1, 2] }'


def value_in(given: object, label: str, parameter: str, folder: Path) -> Value:
    """`label` is the key that messages name, and `folder` is where a path starts."""
    if isinstance(given, int | float) and is_number(given):
        return float(given)
    if not is_signal(given):
        raise ValueError(
            f"{label} = {given!r:.80} must be a finite number, without quotes, or a signal: {_FORMS}."
        )
    content = {"file": given} if isinstance(given, str) else given
    return _signal(Table(content, label, ("file", "times", "values", *FILE_OPTIONS), folder), parameter)


def is_signal(given: object) -> bool:
    """Text names a file if it has a suffix, which "1.5" and "2*k" have not."""
    if isinstance(given, str):
        return PurePath(given).suffix[1:2].isalpha() and PurePath(given).suffix[1:].isalnum()
    return isinstance(given, dict) and not given.keys().isdisjoint(("file", "times", "values"))


def _signal(entry: Table, parameter: str) -> NamedSignal:
    kind, scale = entry.text("kind", KINDS[0]), entry.number("scale", 1.0)
    time_scale = entry.number("time_scale", None)
    if kind not in KINDS:
        raise entry.refuse("kind", 'must be "linear" or "step".')
    if time_scale is not None and time_scale <= 0:
        raise entry.refuse("time_scale", "must be positive. It multiplies the times: 60 for minutes.")
    if "file" not in entry:
        times, values = _knots(entry)
        return NamedSignal(entry.text("name", entry.name), times * (time_scale or 1.0), values * scale, kind)
    entry.exclude(["times", "values"], "beside file")
    path, variable = entry.path("file"), entry.text("variable", None)
    name = entry.text("name", _file_name(entry, scale))
    try:
        times, values = scaled_knots(path, parameter, variable, time_scale)
    except (ValueError, FileNotFoundError) as error:
        raise type(error)(f"{entry.name}: {error}") from None
    return NamedSignal(name, times, values * scale, kind)


def _file_name(entry: Table, scale: float) -> str:
    """With what tells two signals of one file apart."""
    details = [str(entry.get(key)) for key in ("variable", "kind") if key in entry]
    details += [f"{entry.number('time_scale'):g}t"] if "time_scale" in entry else []
    return f"{scale:g}*" * (scale != 1) + ":".join([entry.text("file"), *details])


def _knots(entry: Table) -> tuple[np.ndarray, np.ndarray]:
    entry.exclude(["variable"], "without a file")
    times, values = np.array(entry.numbers("times")), np.array(entry.numbers("values"))
    if len(values) != len(times):
        raise entry.refuse("values", f"must give one value for each of the {len(times)} times.")
    if (np.diff(times) <= 0).any():
        raise entry.refuse("times", 'must increase. For a jump, use kind = "step" or two close times.')
    return times, values
