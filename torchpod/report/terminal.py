"""A study's summary as the text that `torchpod run` prints."""

import shlex
import shutil
import statistics
import sysconfig
import textwrap
from pathlib import Path
from typing import Any

from .layout import columns, counted, duration, printable

Summary = dict[str, Any]
_MOST_FAILURES = 5
_ERRORS = {
    "H1": "model H1",
    "projection_H1": "projection H1",
    "L2": "model L2",
    "projection_L2": "projection L2",
}


def study_report(summary: Summary) -> str:
    parts = (_heading, _species, _errors, _periods, _bounds, _times, _remarks, _files)
    return "\n\n".join(text for part in parts if (text := part(summary)))


def _heading(s: Summary) -> str:
    points = f" with {' + '.join(map(str, s['points']))} points" if s["points"] else ""
    term = f", {s['nonlinearity']}{points}" if s["points"] or "deim" not in s["nonlinearity"] else ""
    snapshots = sum(row["times"] for row in s["training"])
    rows = [
        ("Full model", f"{', '.join(s['species'])} on {s['nodes']:,} nodes, {s['device']}"),
        ("Training", f"{counted(len(s['training']), 'run')}, {snapshots:,} snapshots ({s['snapshots']})"),
        ("Reduced model", f"{counted(s['modes'], 'mode')} in {s['product']}{term}"),
    ]
    title = printable(": ".join(filter(None, (s["study"], s["description"]))))
    return f"{title}\n\n{columns(rows, 2)}"


def _label(s: Summary, row: Summary) -> str:
    rows = [*s["training"], *s["validation"]]
    varied = [name for name, value in row["mu"].items() if any(other["mu"][name] != value for other in rows)]
    values = " ".join(f"{name}={row['mu'][name]:.6g}" for name in varied)
    return f"{values} ({'seen' if row['seen'] else 'unseen'})" if values else "validation"


def _species(s: Summary) -> str:
    def worst(rows: list[Summary], name: str) -> str:
        errors = [row["species_errors"][name] for row in rows]
        return "failed" if None in errors else f"{max(errors):.1e}"

    kinds = [kind for kind in ("training", "validation") if s[kind]]
    rows = [[name, *(worst(s[kind], name) for kind in kinds)] for name in s["species"]]
    return columns([["Greatest error of each species, over its spread", *kinds], *rows])


def _errors(s: Summary) -> str:
    def cells(rows: list[Summary]) -> list[str]:
        values = [[row[name] for row in rows] for name in _ERRORS]
        return ["failed" if None in column else f"{max(column):.4e}" for column in values]

    table = [["Greatest relative error", "times", *_ERRORS.values()]]
    runs = "training" if len(s["training"]) == 1 else f"training, worst of {len(s['training'])}"
    table.append([runs, str(max(row["times"] for row in s["training"])), *cells(s["training"])])
    table += [[_label(s, row), str(row["times"] or "-"), *cells([row])] for row in s["validation"]]
    if set(reference := s["reference"]) & set(_ERRORS):
        stated = [f"{reference[name]:.4e}" if name in reference else "-" for name in _ERRORS]
        table.insert(3, [f"  {reference['source']}", "", *stated])
    return columns(table)


def _periods(s: Summary) -> str:
    rows = [row for row in s["validation"] or s["training"] if row["period"] and row["reduced_seconds"]]
    table = [["Period", "full", "reduced, own orbit", "difference"]]
    for row in rows:
        full, own = row["period"], row["reduced_period"]
        found = ["failed", "-"] if own is None else [f"{own:.8g}", f"{own - full:.1e}"]
        table.append(
            [_label(s, row) if s["validation"] or len(rows) > 1 else "training", f"{full:.8g}", *found]
        )
        if "period" in s["reference"] and row is s["validation"][0]:
            table.append([f"  {s['reference']['source']}", f"{s['reference']['period']:.8g}", "", ""])
    return columns(table) if rows else ""


def _bounds(s: Summary) -> str:
    tail = f"Root of the discarded eigenvalues: {s['tail']:.2e}"
    held = {norm: b for norm, b in s["bounds"].items() if b["measured"] is not None}
    rows = [(norm, f"{b['measured']:.2e}", f"{b['bound']:.2e}") for norm, b in held.items()]
    head = ("Absolute projection error at the training snapshots", "measured", "a priori bound")
    return f"{columns([head, *rows])}\n{tail}" if rows else tail


def _times(s: Summary) -> str:
    timed, rows = [row for row in (*s["validation"], *s["training"]) if row["reduced_seconds"]], []
    if timed:
        backend, method = (" or ".join(sorted({row[key] for row in timed})) for key in ("backend", "method"))
        rows.append(
            ("Reduced solve", f"{_median(timed, 'reduced_seconds')}, warm ({backend} backend, {method})")
        )
    if solved := [row for row in timed if row["full_seconds"]]:
        rows.append(("Full solve", f"{_median(solved, 'full_seconds')}, over the same times"))
    origins = {"solved": "solved", "cached": "from the cache", "read": "from files"}
    runs = ", ".join(f"{count} {origins[origin]}" for origin, count in s["runs"].items() if count)
    stages = ", ".join(f"{stage} {duration(seconds)}" for stage, seconds in s["seconds"].items())
    return columns([*rows, ("This study", f"{stages}; runs: {runs}")], 2)


def _median(rows: list[Summary], name: str) -> str:
    return duration(statistics.median(row[name] for row in rows))


def _remarks(s: Summary) -> str:
    failures, more = s["failures"][:_MOST_FAILURES], len(s["failures"]) - _MOST_FAILURES
    remarks = [f"FAILED: {failure}" for failure in failures]
    remarks += [f"FAILED: {more} more, which --json lists."] * (more > 0) + s["notes"]
    return "\n".join(textwrap.fill(printable(remark), 100, subsequent_indent="  ") for remark in remarks)


def _files(s: Summary) -> str:
    rows = [("Saved model", s["out"])] if s.get("out") else []
    if s.get("logdir"):
        rows.append(("TensorBoard", shlex.join([_tensorboard(), "--logdir", str(Path(s["logdir"]).parent)])))
    return columns(rows, 2)


def _tensorboard() -> str:
    """With its folder if the environment is not activated, as after `make demo`."""
    if shutil.which("tensorboard"):
        return "tensorboard"
    return shutil.which("tensorboard", path=sysconfig.get_path("scripts")) or "tensorboard"
