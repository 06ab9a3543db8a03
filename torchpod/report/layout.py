"""Plain text for a terminal: aligned columns, and text from files made harmless."""

import math
import unicodedata
from collections.abc import Iterable, Mapping, Sequence


def printable(text: object) -> str:
    """Control characters are spelt out, line ends among them."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def columns(rows: Iterable[Sequence[object]], left: int = 1) -> str:
    """The first `left` columns are aligned left, and the others right."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]

    def padded(index: int, cell: str) -> str:
        space = " " * (widths[index] - _width(cell))
        return cell + space if index < left else space + cell

    return "\n".join("  ".join(padded(*item) for item in enumerate(row)).rstrip() for row in cells)


def _width(text: str) -> int:
    return sum(0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF") for c in text)


def duration(seconds: float | None) -> str:
    if seconds is None:
        return "-"
    return f"{1e3 * seconds:.3g} ms" if seconds < 0.9995 else f"{seconds:,.{int(seconds < 100)}f} s"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def brief(error: float) -> str:
    """A relative error in few characters: 1.6%, or 8e-5 where a percentage would be all zeros."""
    if not math.isfinite(error):
        return "failed"
    if error >= 10:
        return ">999%"
    if error >= 1e-3:
        return f"{100 * error:.2g}%" if error < 0.1 else f"{100 * error:.0f}%"
    return f"{error:.0e}".replace("e-0", "e-") if error else "0"


def values_text(mu: Mapping[str, object], names: Iterable[str], digits: int = 6) -> list[str]:
    """NAME=VALUE for each of `names`."""
    return [f"{n}={mu[n]:.{digits}g}" if isinstance(mu[n], float | int) else f"{n}={mu[n]}" for n in names]
