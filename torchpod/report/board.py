"""A study as one TensorBoard run. Tags are the same for every study, so that runs compare."""

import itertools
import math
import re
import statistics
import textwrap
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from . import curves
from .fields import fields_figure
from .findings import NORMS, Check, Findings
from .layout import printable
from .terminal import study_report

_MOST_POINTS, _MOST_PICTURES = 500, 3  # TensorBoard itself drops points beyond 1000 at random


def write_run(logdir: Path, findings: Findings, summary: dict[str, Any]) -> Path:
    """Makes a new folder in `logdir`, and gives it."""
    folder = _new_folder(logdir, findings.name)
    with SummaryWriter(str(folder)) as writer:
        # Indented, it is a block of code, in which Markdown and HTML mean nothing.
        writer.add_text("report", textwrap.indent(study_report(summary), "    ", lambda line: True), 0)
        results = _results(summary)
        for part in hparams(_settings(summary), results):
            writer.file_writer.add_summary(part)  # type: ignore[union-attr]
        for tag, step, value in itertools.chain(((t, 0, v) for t, v in results.items()), _scalars(findings)):
            if not math.isnan(value):
                writer.add_scalar(tag, value, step)
        for tag, step, figure in _figures(findings):
            writer.add_image(f"figures/{tag}", _pixels(figure), step, dataformats="HWC")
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


def _settings(summary: dict[str, Any]) -> dict[str, Any]:
    return {
        "study": printable(summary["study"]),
        **{name: summary[name] for name in ("nodes", "modes", "product", "snapshots", "nonlinearity")},
        "points": sum(summary["points"]),
        "runs": len(summary["training"]),
    }


def _results(summary: dict[str, Any]) -> dict[str, float]:
    """A model that fails anywhere has an infinite error, so that it never sorts first."""
    rows = summary["validation"] or summary["training"]
    results = {
        name: max(math.inf if row[name] is None else row[name] for row in rows)
        for name in (*NORMS, *(f"projection_{norm}" for norm in NORMS))
    }
    for name in ("reduced_seconds", "full_seconds"):
        results[name] = statistics.median([row[name] for row in rows if row[name]] or [math.nan])
    results["reduction_seconds"] = summary["seconds"]["reduction"]
    return {f"result/{name}": value for name, value in results.items()}


def _scalars(findings: Findings) -> Iterator[tuple[str, int, float]]:
    """Logarithms, since TensorBoard's axes are linear until each chart is told otherwise."""
    for k, value in enumerate(findings.rom.singular_values.tolist()[:_MOST_POINTS], 1):
        yield "log10_singular_value", k, _log(value)
    checks = findings.detailed
    for index, norm in enumerate(NORMS if checks else ()):
        for kind, errors in checks[0].errors.items():
            stride = math.ceil(errors.shape[1] / _MOST_POINTS)
            for step in range(0, errors.shape[1], stride):
                value = errors[index, step : step + stride].max()
                yield f"log10_error_over_time/{norm}_{kind.replace(' ', '_')}", step, _log(value)
        for kind in ("projection", "model"):
            for modes, worst in curves.worst_by_modes(checks, kind).items():
                yield f"log10_error_against_modes/{norm}_{kind}", modes, _log(worst[index])


def _log(value: float) -> float:
    return math.log10(value) if value > 0 else math.nan


def _figures(findings: Findings) -> Iterator[tuple[str, int, Figure]]:
    """Tags, steps and figures. Where a tag has several, the last, which TensorBoard shows, is the worst run."""
    rom, checks = findings.rom, findings.detailed
    values = rom.singular_values.numpy(force=True)
    yield "singular_values", 0, curves.singular_values_figure(values, rom.dimension)
    if findings.varied:
        yield "error_against_parameter", 0, curves.parameter_figure(findings)
    if checks:
        yield "error_against_modes", 0, curves.modes_figure(checks)
    for step, check in enumerate(reversed(checks[:_MOST_PICTURES])):
        yield "error_over_time", step, curves.time_figure(check, _values(findings, check))
        if check.picture is not None:
            yield "fields", step, fields_figure(rom, check.picture, _values(findings, check))


def _values(findings: Findings, check: Check) -> str:
    return ", ".join(f"{name}={check.mu[name]:.4g}" for name in findings.varied)


def _pixels(figure: Figure) -> np.ndarray:
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3]
