"""TensorBoard logs. Tags are the same for every model, so that runs compare.

TensorBoard sorts the groups of tags by name and opens the first two, so the verdict and the worst errors are
named to come first. It smooths every curve of scalars over a few points, so what must be read exactly is a picture.
"""

import math
import os
import re
import sys
import textwrap
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from . import curves
from .canvas import pixels
from .figures import figures, run_figures
from .findings import NORMS, Findings
from .layout import printable
from .summary import ErrorName, Summary
from .terminal import median_of, study_report
from .verdicts import judge

_FIRST_SCREEN = {
    "verdict": "0_verdict/card",
    "species_error_over_time": "0_verdict/error_over_time",
    "search": "0_verdict/search",
    "outputs": "0_verdict/outputs",
}
_MOST_POINTS = 1000  # beyond which TensorBoard drops points at random
_MOST_RUNS = 3  # whose pictures a study shows
_RESULTS: tuple[ErrorName, ...] = ("H1", "L2", "projection_H1", "projection_L2")


@contextmanager
def opened(writer: SummaryWriter | str | os.PathLike[str]) -> Iterator[SummaryWriter]:
    """A folder gets a writer of its own. One that is given is flushed, and stays open."""
    if isinstance(writer, str | os.PathLike):
        folder = Path(writer).expanduser()
        if folder.exists() and not folder.is_dir():
            raise ValueError(f"writer={os.fspath(writer)!r} is a file. Give a folder, or a SummaryWriter.")
        with SummaryWriter(str(folder)) as own:
            yield own
    elif hasattr(writer, "add_scalar"):
        yield writer
        writer.flush()
    else:
        raise TypeError(f"writer must be a SummaryWriter or a folder, not {writer!r:.60}.")


def log_findings(writer: SummaryWriter, findings: Findings, report: str, step: int, runs: int = 1) -> None:
    """With several `runs`, the pictures of the worst take a step each, and the very worst comes last."""
    # Indented, it is a block of code, in which Markdown and HTML mean nothing.
    writer.add_text("report", textwrap.indent(report, "    ", lambda line: True), step)
    for tag, value in _worst_errors(findings).items():
        writer.add_scalar(tag, value, step)
    for tag, solves, value in _rounds(findings):
        writer.add_scalar(tag, value, solves)
    others = findings.pictured[1:runs]
    for offset, check in enumerate(reversed(others)):
        for name, figure in run_figures(findings, check).items():
            _add_figure(writer, name, figure, step + offset)
    for name, figure in figures(findings).items():
        _add_figure(writer, name, figure, step + len(others) * (name in ("error_over_time", "fields")))


def _add_figure(writer: SummaryWriter, name: str, figure: Figure, step: int) -> None:
    writer.add_image(_FIRST_SCREEN.get(name, f"figures/{name}"), pixels(figure), step, dataformats="HWC")


def _worst_errors(findings: Findings) -> dict[str, float]:
    """A model that fails anywhere has an infinite error, so that it never sorts first."""
    kinds = {
        "error/worst": "model",
        "error/worst_estimate": "estimate",
        "error/worst_projection": "projection",
    }
    scalars = {
        tag: max(errors.values()) for tag, kind in kinds.items() if (errors := findings.greatest(kind))
    }
    # Without an unseen run, a search's estimate over the ranges says more than the fit to its runs.
    species = findings.greatest() if findings.unseen else judge(findings).errors
    scalars["error/worst"] = max(species.values())
    scalars["error/worst_log10"] = _exponent(scalars["error/worst"])
    scalars |= {f"output_error/{name}": error for name, error in findings.output_errors.items()}
    return scalars | {f"species_error/{name}": error for name, error in species.items()}


def _rounds(findings: Findings) -> Iterator[tuple[str, int, float]]:
    """A greedy search against the number of its round."""
    for step, own in enumerate(findings.search["rounds"] if findings.search else (), 1):
        error = max(own["errors"].values())
        values = {"estimate": error, "estimate_log10": _exponent(error), "modes": own["modes"]}
        yield from ((f"search/{name}", step, value) for name, value in values.items())


def _exponent(error: float) -> float:
    """TensorBoard's table shows four decimals, so that it gives the error of a good model as 0."""
    return math.log10(max(error, sys.float_info.epsilon))


def write_run(logdir: Path, findings: Findings, summary: Summary) -> Path:
    """A study's run, in a new folder of `logdir`. Beside `log_findings` it has settings, and curves as scalars."""
    folder, results = _new_folder(logdir, findings.name), _results(summary)
    with opened(folder) as writer:
        log_findings(writer, findings, study_report(summary), 0, _MOST_RUNS)
        for part in hparams(_settings(summary), _worst_errors(findings) | results):
            writer.file_writer.add_summary(part)  # type: ignore[attr-defined]
        for tag, step, value in (*((tag, 0, value) for tag, value in results.items()), *_curves(findings)):
            if not math.isnan(value):
                writer.add_scalar(tag, value, step)
    return folder


def _new_folder(logdir: Path, name: str) -> Path:
    stem = re.sub(r"[^\w-]+", "_", name)[:60] + time.strftime("-%Y%m%d-%H%M%S")
    folder, copies = logdir / stem, 1
    while True:
        try:
            folder.mkdir()
            return folder
        except FileExistsError:
            copies += 1
            folder = logdir / f"{stem}-{copies}"


def _settings(summary: Summary) -> dict[str, str | int]:
    return {
        "study": printable(summary["study"]),
        "verdict": summary["verdict"],
        "evidence": summary["evidence"],
        "nodes": summary["nodes"],
        "modes": summary["modes"],
        "product": summary["product"],
        "snapshots": summary["snapshots"],
        "nonlinearity": summary["nonlinearity"],
        "points": sum(summary["points"]),
        "runs": len(summary["training"]),
    }


def _results(summary: Summary) -> dict[str, float]:
    rows = summary["validation"] or summary["training"]
    results: dict[str, float] = {
        name: max(math.inf if (error := row[name]) is None else error for row in rows)
        for name in _RESULTS
        if rows
    }
    results["reduced_seconds"] = median_of(row["reduced_seconds"] for row in rows) or math.nan
    results["full_seconds"] = median_of(row["full_seconds"] for row in rows) or math.nan
    results["reduction_seconds"] = summary["seconds"].get("reduction", math.nan)
    return {f"result/{name}": value for name, value in results.items()}


def _curves(findings: Findings) -> Iterator[tuple[str, int, float]]:
    """Logarithms, since TensorBoard's axes are linear until each chart is told otherwise."""
    for k, value in enumerate(_log10(findings.rom.singular_values.numpy(force=True)[:_MOST_POINTS]), 1):
        yield "log10_singular_value", k, value
    checks = [check for check in findings.measured if check.by_modes]
    for index, norm in enumerate(NORMS if checks else ()):
        for kind, errors in checks[0].errors.items():
            for step, value in enumerate(_resampled(checks[0].t, _log10(errors[index]))):
                yield f"log10_error_over_time/{norm}_{kind.replace(' ', '_')}", step, value
        for kind in ("projection", "model"):
            tried = curves.worst_by_modes(checks, kind)
            counts, worst = list(tried), _log10(np.array(list(tried.values()))[:, index])
            for modes in range(
                counts[0], counts[-1] + 1
            ):  # or smoothing would lag by whole gaps between them
                yield f"log10_error_against_modes/{norm}_{kind}", modes, np.interp(modes, counts, worst)


def _resampled(t: np.ndarray, values: np.ndarray) -> np.ndarray:
    """At even times, so many that TensorBoard's smoothing does not show. Every peak is kept."""
    places = np.rint((t - t[0]) / (t[-1] - t[0] or 1) * (_MOST_POINTS - 1)).astype(int)
    steps, firsts = np.unique(places, return_index=True)
    return np.interp(np.arange(steps[-1] + 1), steps, np.fmax.reduceat(values, firsts))


def _log10(values: np.ndarray) -> np.ndarray:
    return np.log10(np.where(values > 0, values, np.nan))
