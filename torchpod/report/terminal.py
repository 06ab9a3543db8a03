"""A summary as text: what `torchpod run` prints, and the shorter report of `tp.validate`."""

import math
import shlex
import shutil
import statistics
import sysconfig
import textwrap
from collections.abc import Iterable
from pathlib import Path

from .layout import brief, columns, counted, duration, printable, values_text
from .summary import ErrorName, Round, Row, Searched, Summary
from .verdicts import ONLY_SEEN

_WIDTH = 100  # of wrapped remarks
_MOST_FAILURES = 5
_MOST_RUNS = 20  # in the table of a validation, which then shows the worst
_ERRORS: dict[ErrorName, str] = {
    "H1": "model H1",
    "projection_H1": "projection H1",
    "L2": "model L2",
    "projection_L2": "projection L2",
}


def study_report(summary: Summary) -> str:
    parts = (
        _title,
        _verdict,
        _remarks,
        _heading,
        _search,
        _species,
        _outputs,
        _errors,
        _periods,
        _bounds,
        _times,
        _files,
    )
    return "\n\n".join(text for part in parts if (text := part(summary)))


def validation_report(summary: Summary) -> str:
    model = columns([("Reduced model", _model(summary)), *_reduced_time(summary)], 2)
    parts = (
        _verdict(summary),
        _remarks(summary),
        columns(runs_table(summary)),
        _outputs(summary),
        _periods(summary),
        model,
    )
    return "\n\n".join(filter(None, parts))


def verdict_line(s: Summary) -> str:
    errors = {name: _greatest([error]) for name, error in s["errors"].items()}
    (name, error), *others = sorted(errors.items(), key=lambda item: -item[1])
    listed = ", ".join([f"{name} is {brief(error)} off", *(f"{n} {brief(e)}" for n, e in others)])
    lead = "That is its fit, not its accuracy: " * s["evidence"].startswith(ONLY_SEEN)
    found = lead + listed if math.isfinite(error) else "A solve fails"
    return f"Verdict: {s['verdict']}. {found} ({s['evidence']})."


def checked_lines(s: Summary) -> list[str]:
    return [printable(f"Checked {phrase}.") for phrase in s["checked"]]


def _verdict(s: Summary) -> str:
    return "\n".join([verdict_line(s), *map(_wrapped, checked_lines(s))])


def _wrapped(text: str) -> str:
    return textwrap.fill(text, _WIDTH, subsequent_indent="  ")


def runs_table(s: Summary) -> list[list[str]]:
    """A head, and a row for each run. Its number is its place in the runs that were given."""
    rows = list(enumerate(s["validation"] or s["training"]))
    shown = sorted(rows, key=lambda item: -_greatest(item[1]["species_errors"].values()))[:_MOST_RUNS]
    estimated = _is_estimated(s)
    head = "Error over the spread" + f", worst {len(shown)} of {len(rows)} runs" * (len(shown) < len(rows))
    table = [[head, *s["species"], *["estimate"] * estimated, "relative H1", "projection H1"]]
    for index, row in sorted(shown, key=lambda item: item[0]):
        errors = [*row["species_errors"].values(), *[_greatest(row["estimated_errors"].values())] * estimated]
        cells = [_scientific([error]) for error in (*errors, row["H1"], row["projection_H1"])]
        table.append([f"{index}: {_label(s, row, 'seen' if row['seen'] else 'unseen')}", *cells])
    return table


def remarks(s: Summary) -> list[str]:
    failures, more = s["failures"][:_MOST_FAILURES], len(s["failures"]) - _MOST_FAILURES
    lines = [f"FAILED: {failure}" for failure in failures]
    lines += [f"FAILED: {more} more{', which --json lists' * bool(s['study'])}."] * (more > 0)
    return [printable(line) for line in (*lines, *s["notes"])]


def _remarks(s: Summary) -> str:
    return "\n".join(map(_wrapped, remarks(s)))


def _greatest(errors: Iterable[float | None]) -> float:
    return max(math.inf if error is None else error for error in errors)


def _scientific(errors: Iterable[float | None], digits: int = 1) -> str:
    """Of the greatest."""
    greatest = _greatest(errors)
    return f"{greatest:.{digits}e}" if math.isfinite(greatest) else "failed"


def _is_estimated(s: Summary) -> bool:
    return any(None not in row["estimated_errors"].values() for row in (*s["training"], *s["validation"]))


def _title(s: Summary) -> str:
    return printable(": ".join(filter(None, (s["study"], s["description"]))))


def _model(s: Summary) -> str:
    points = f" with {' + '.join(map(str, s['points']))} points" if s["points"] else ""
    term = f", {s['nonlinearity']}{points}" if s["points"] or "deim" not in s["nonlinearity"] else ""
    return f"{counted(s['modes'], 'mode')} in {s['product']}{term}"


def _heading(s: Summary) -> str:
    runs, snapshots = counted(len(s["training"]), "run"), sum(row["times"] for row in s["training"])
    rows = [
        ("Full model", f"{', '.join(s['species'])} on {s['nodes']:,} nodes, {s['device']}"),
        (
            "Training",
            "from the operators, with " + (runs if s["training"] else "no full solve")
            if s["search"]
            else f"{runs}, {snapshots:,} snapshots ({s['snapshots']})",
        ),
        ("Reduced model", _model(s)),
    ]
    return columns(rows, 2)


def _search(s: Summary) -> str:
    if (search := s["search"]) is None:
        return ""
    rows = [
        [f"round {k}", r["modes"], _scientific([r["error"]]), " ".join(_worst_values(r, search))]
        for k, r in enumerate(search["rounds"], 1)
    ]
    head = [f"Search for tol = {search['tol']:g}", "modes", "estimate", "greatest at"]
    rows.append(["kept", s["modes"], _scientific([search["error"]]), ""])
    rows += [[f"  its output {name}", "", _scientific([e]), ""] for name, e in search["outputs"].items()]
    return columns([head, *rows])


def _worst_values(own: Round, search: Searched) -> list[str]:
    varied = [
        name
        for name, value in own["worst"].items()
        if any(r["worst"][name] != value for r in search["rounds"])
    ]
    return values_text(own["worst"], varied or own["worst"], 4)


def _label(s: Summary, row: Row, otherwise: str = "validation") -> str:
    rows = [*s["training"], *s["validation"]]
    varied = [name for name, value in row["mu"].items() if any(other["mu"][name] != value for other in rows)]
    values = " ".join(values_text(row["mu"], varied))
    return f"{values} ({'seen' if row['seen'] else 'unseen'})" if values else otherwise


def _species(s: Summary) -> str:
    table = {
        kind: [[row["species_errors"][name] for row in rows] for name in s["species"]]
        for kind, rows in (("training", s["training"]), ("validation", s["validation"]))
        if rows
    }
    if _is_estimated(s):
        rows = s["validation"] or s["training"]
        table["its estimate"] = [[row["estimated_errors"][name] for row in rows] for name in s["species"]]
    body = [
        [name, *(_scientific(column[k]) for column in table.values())] for k, name in enumerate(s["species"])
    ]
    return columns([["Greatest error of each species, over its spread", *table], *body]) if table else ""


def outputs_table(s: Summary) -> list[list[str]]:
    """A head and a row for each output, or nothing. It covers the validation runs, or else the training runs."""
    rows = [row["outputs"] for row in s["validation"] or s["training"] if row["outputs"]]
    table = [["Output", "least", "greatest", "greatest error", "of that range"]] if rows else []
    for name in rows[0] if rows else ():
        low = min(row[name]["least"] or 0.0 for row in rows)
        high, error = (_greatest(row[name][key] for row in rows) for key in ("greatest", "error"))  # type: ignore[literal-required]
        share = brief(error / (high - low)) if high - low > 1e-9 * abs(high) else "-"
        table.append([name, f"{low:.7g}", f"{high:.7g}", _scientific([error]), share])
    return table


def _outputs(s: Summary) -> str:
    return columns(outputs_table(s))


def _errors(s: Summary) -> str:
    def cells(rows: list[Row]) -> list[str]:
        return [_scientific((row[name] for row in rows), 4) for name in _ERRORS]

    table = [["Greatest relative error", "times", *_ERRORS.values()]]
    runs = "training" if len(s["training"]) == 1 else f"training, worst of {len(s['training'])}"
    if s["training"]:
        table.append([runs, str(max(row["times"] for row in s["training"])), *cells(s["training"])])
    table += [[_label(s, row), str(row["times"] or "-"), *cells([row])] for row in s["validation"]]
    if set(reference := s["reference"]) & set(_ERRORS):
        stated = [f"{reference[name]:.4e}" if name in reference else "-" for name in _ERRORS]
        table.insert(2 + bool(s["training"]), [f"  {reference['source']}", "", *stated])
    return columns(table) if len(table) > 1 else ""


def _periods(s: Summary) -> str:
    rows = [row for row in s["validation"] or s["training"] if row["period"] and row["reduced_seconds"]]
    table = [["Period", "full", "reduced, own orbit", "difference"]]
    for row in rows:
        full, own = row["period"] or math.nan, row["reduced_period"]
        found = ["failed", "-"] if own is None else [f"{own:.8g}", f"{own - full:.1e}"]
        table.append([_label(s, row, "validation" if s["validation"] else "training"), f"{full:.8g}", *found])
        if "period" in s["reference"] and row is s["validation"][0]:
            table.append([f"  {s['reference']['source']}", f"{s['reference']['period']:.8g}", "", ""])
    return columns(table) if rows else ""


def _bounds(s: Summary) -> str:
    """The paper's bound is for its own basis. That of a balanced one is many decades above the error."""
    if s["search"]:
        return ""
    tail = f"Root of the discarded eigenvalues: {s['tail']:.2e}"
    held = {norm: b for norm, b in s["bounds"].items() if b["measured"] is not None}
    rows = [(norm, f"{b['measured']:.2e}", f"{b['bound']:.2e}") for norm, b in held.items()]
    head = ("Absolute projection error at the training snapshots", "measured", "a priori bound")
    return f"{columns([head, *rows])}\n{tail}" if rows and s["snapshots"] != "balanced" else tail


def _timed(s: Summary) -> list[Row]:
    return [row for row in (*s["validation"], *s["training"]) if row["reduced_seconds"]]


def _reduced_time(s: Summary) -> list[tuple[str, str]]:
    if not (timed := _timed(s)):
        return []
    backend = " or ".join(sorted({str(row["backend"]) for row in timed}))
    method = " or ".join(sorted({str(row["method"]) for row in timed}))
    seconds = median_of(row["reduced_seconds"] for row in timed)
    return [("Reduced solve", f"{duration(seconds)}, warm ({backend} backend, {method})")]


def _times(s: Summary) -> str:
    rows = _reduced_time(s)
    if seconds := median_of(row["full_seconds"] for row in _timed(s)):
        rows.append(("Full solve", f"{duration(seconds)}, over the same times"))
    origins = {"solved": "solved", "cached": "from the cache", "read": "from files"}
    runs = ", ".join(f"{count} {origins[origin]}" for origin, count in s["runs"].items() if count)
    stages = ", ".join(f"{stage} {duration(seconds)}" for stage, seconds in s["seconds"].items())
    return columns([*rows, ("This study", f"{stages}; runs: {runs or 'none'}")], 2)


def median_of(seconds: Iterable[float | None]) -> float | None:
    """Of the times that were measured."""
    measured = [value for value in seconds if value]
    return statistics.median(measured) if measured else None


def _files(s: Summary) -> str:
    rows = [("Saved model", s["out"])] if s["out"] else []
    if s["logdir"]:
        rows.append(("TensorBoard", shlex.join([_tensorboard(), "--logdir", str(Path(s["logdir"]).parent)])))
    return columns(rows, 2)


def _tensorboard() -> str:
    """With its folder if the environment is not activated, as after `make demo`."""
    if shutil.which("tensorboard"):
        return "tensorboard"
    return shutil.which("tensorboard", path=sysconfig.get_path("scripts")) or "tensorboard"
