"""Rows as Markdown tables, their place in the docs, and the work-precision plot."""

import io
import re
from collections.abc import Mapping, Sequence

from matplotlib.figure import Figure

from .measure import Row

HEADINGS = {
    "work": "Work",
    "who": "Who",
    "setting": "Setting",
    "seconds": "Time",
    "megabytes": "Memory",
    "error": "Error",
    "ratio": "Ratio",
}


def number(value: float, digits: int = 3) -> str:
    if isinstance(value, int):
        return f"{value:,}"
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:,.0f}" if 10 ** (digits - 1) <= abs(rounded) < 1e9 else f"{rounded:#.{digits}g}"


def cell(key: str, value: str | float) -> str:
    if isinstance(value, str):
        return value.replace("|", r"\|")
    if key in ("seconds", "time to train"):
        return f"{number(value)} s" if value >= 1 else f"{number(1e3 * value)} ms"
    if key == "megabytes":
        return f"{value:,.0f} MB"
    if "error" in key.lower():
        return f"{value:.1e}".replace("e-0", "e-")
    return number(value, 2)


def table(rows: Sequence[Row]) -> str:
    """A column for each key that has a value. Rows of the same work name it once."""
    shown = [row for row in rows if "work" in row]
    used = [key for row in shown for key, value in row.items() if value != "" and key != "target"]
    keys = list(dict.fromkeys([*(key for key in HEADINGS if key in used), *used]))
    if len({row.get("who") for row in shown}) == 1 and "who" in keys:
        keys.remove("who")
    lines = [[HEADINGS.get(key, key[0].upper() + key[1:]) for key in keys]]
    for before, row in zip([{}, *shown], shown, strict=False):
        repeated = {"work": ""} if before.get("work") == row["work"] else {}
        lines.append([cell(key, (row | repeated).get(key, "")) for key in keys])
    head, *body = (f"| {' | '.join(line)} |" for line in lines)
    return "\n".join([head, "|---" * len(keys) + "|", *body])


def misses(rows: Sequence[Row]) -> list[str]:
    """The ratios below their "target"."""
    return [
        f"{row['work']}, {row['who']}: the ratio is {float(row['ratio']):.2f}, below {row['target']}"
        for row in rows
        if "target" in row and "ratio" in row and float(row["ratio"]) < float(row["target"])
    ]


def paste(page: str, tables: Mapping[str, str]) -> str:
    """`page` with each table under its line `<!-- table: NAME -->`, in place of the one that was there."""

    def replace(match: re.Match[str]) -> str:
        return f"<!-- table: {match[1]} -->\n\n{tables[match[1]]}\n" if match[1] in tables else match[0]

    return re.sub(
        r"^<!-- table: (\S+) -->\n(?:\n?(?:\|.*\n|No figures .*\n)+)?", replace, page, flags=re.MULTILINE
    )


def work_precision(points: Sequence[Row]) -> bytes:
    """A PNG of time against error, with a line for each "curve"."""
    figure = Figure(figsize=(7.5, 4.4), layout="constrained")
    ax = figure.subplots()
    for name in dict.fromkeys(point["curve"] for point in points):
        own = [point for point in points if point["curve"] == name]
        errors, times = [float(p["error"]) for p in own], [1e3 * float(p["seconds"]) for p in own]
        ax.loglog(errors, times, "o-", label=name, markersize=4, linewidth=3 if name == "torchpod" else 1)
    ax.set(xlabel="greatest relative error", ylabel="milliseconds", title="One period, r = 26, 129 outputs")
    ax.grid(alpha=0.3)
    figure.legend(loc="outside right center")
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=100)
    return image.getvalue()
