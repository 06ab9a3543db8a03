"""The library's one exception, and the wording that its messages share."""

import difflib
import sys
import unicodedata
import warnings
from collections.abc import Iterable


class SolverError(RuntimeError):
    """A solve that cannot finish, or a search for an orbit that finds none."""


def warn(message: str) -> None:
    """A `UserWarning` that points at the user's own line, however deep in torchpod or torch it arises."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in ("torchpod", "torch"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def choices(given: object, valid: Iterable[str]) -> str:
    """The end of a message about a wrong name: the nearest valid one, then all of them."""
    names = list(valid)
    if not names:
        return "There are none to choose from."
    normal = unicodedata.normalize("NFKC", str(given))
    for name in names:
        if name != str(given) and unicodedata.normalize("NFKC", name) == normal:
            return f"It looks like {name!r}, but its characters differ: {ascii(given)} and {name!a}. Copy the name."
    lowered = {name.lower(): name for name in names}
    nearest = difflib.get_close_matches(str(given).lower(), lowered, n=1)
    hint = f"Did you mean {lowered[nearest[0]]!r}? " if nearest else ""
    return f"{hint}Choose from {', '.join(map(repr, names))}."


def check_choice(argument: str, value: object, valid: Iterable[str]) -> None:
    if not isinstance(value, str) or value not in valid:
        raise ValueError(f"{argument}={value!r} is not known. {choices(value, valid)}")
