"""Figures of singular values and errors."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter
from numpy.typing import ArrayLike

from ..reduction.checks.diagnosis import POOR
from .canvas import THUMBNAIL, LineStyle, new_figure
from .card import COLOURS
from .findings import NORMS, Check, Findings
from .layout import printable
from .search import SearchRecord

_STYLES: dict[str, LineStyle] = {
    "model": {"color": "C1", "lw": 2.2},
    "projection": {"color": "C0", "lw": 1.4},
    "estimate": {"color": "black", "lw": 1.4, "ls": "--"},
    "model minus projection": {"color": "C2", "lw": 1.0},
}
_MOST_PARAMETERS = 6
_ROUNDING = 1e-13  # errors below it would stretch a logarithmic axis over nothing
_DEPTH = 1e-2  # a chart over time reaches this far below the peak of its lowest curve
_WIDE_RANGE = 20  # a parameter whose ends are further apart than this factor gets a logarithmic axis


def log_panels(count: int) -> tuple[Figure, list[Axes]]:
    """Two in a row, which is what a thumbnail has room for."""
    columns, rows = min(count, 2), math.ceil(count / 2)
    figure = new_figure(THUMBNAIL if count == 1 else (5.4, 1.4 + 2.2 * rows))
    panels = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    for axes in panels:
        axes.set_yscale("log", nonpositive="mask")
        axes.grid(alpha=0.3)
        axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
        axes.ticklabel_format(axis="x", scilimits=(-2, 4))
    return figure, panels


def legend_below(figure: Figure, axes: Axes, columns: int = 3) -> None:
    """Outside the axes, where it hides no curve."""
    spacing = {"handlelength": 1.5, "columnspacing": 1.0, "handletextpad": 0.4, "borderpad": 0}
    handles, labels = axes.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False, **spacing)


def _positive(values: ArrayLike) -> np.ndarray:
    return np.where(np.asarray(values) > _ROUNDING, values, np.nan)


def singular_values_figure(values: np.ndarray, modes: int) -> Figure:
    figure, (axes,) = log_panels(1)
    values = values[values > 0]
    axes.plot(np.arange(1, len(values) + 1), values, ".-", ms=3, lw=0.8)
    axes.axvline(modes, color="gray", ls=":", label=f"r = {modes}")
    axes.set(xlabel="k", ylabel="singular value")
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.legend()
    return figure


def species_figure(check: Check, values: str) -> Figure:
    """Model, projection and estimate against time, each for the species that is worst at that time."""
    figure, (axes,) = log_panels(1)
    curves = {kind: check.species[kind].max(axis=0) for kind in _STYLES if kind in check.species}
    marker = "." if len(check.t) == 1 else ""
    for kind, errors in curves.items():
        axes.plot(check.t, _positive(errors), label=kind, **_STYLES[kind])[0].set_marker(marker)
    peaks = np.clip(
        [errors[np.isfinite(errors)].max(initial=0) for errors in curves.values()], _ROUNDING, None
    )
    top = max(3 * peaks.max(), 5 * POOR)
    axes.axhspan(POOR, top, color=COLOURS["poor"], alpha=0.08, lw=0)
    shaded = f"above {POOR:.0%}" if "model" in curves else "The reduced solve fails"
    axes.text(0.98, 0.98, shaded, color=COLOURS["poor"], ha="right", va="top", transform=axes.transAxes)
    axes.set(xlabel="t", ylabel="error / spread", ylim=(_DEPTH * peaks.min(), top))
    axes.margins(x=0.02)
    axes.set_title(values, parse_math=False, size=10)
    legend_below(figure, axes)
    return figure


def search_figure(search: SearchRecord) -> Figure:
    figure, (axes,) = log_panels(1)
    rounds = 1 + np.arange(len(search["rounds"]))
    errors = np.array([max(r["errors"].values()) for r in search["rounds"]])
    axes.plot(rounds, _positive(errors), "o-", color="black", ms=4, label="each round")
    axes.plot(rounds[-1], max(search["errors"].values()), "D", color="C1", label="model kept")
    axes.axhline(search["tol"], color=COLOURS["good"], ls=":", label="tol")
    _mark_failures(axes, rounds[np.isinf(errors)].tolist())
    axes.set(xlabel="round", ylabel="greatest estimate")
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    legend_below(figure, axes, 4)
    return figure


def time_figure(check: Check, values: str) -> Figure:
    figure, panels = log_panels(2)
    for index, (axes, norm) in enumerate(zip(panels, NORMS, strict=True)):
        for kind, errors in check.errors.items():
            line = axes.plot(check.t, _positive(errors[index]), label=kind, **_STYLES[kind])[0]
            line.set_marker("." if len(check.t) == 1 else "")
        axes.set(xlabel="t", ylabel=f"relative {norm} error")
    legend_below(figure, panels[0])
    if values:
        figure.suptitle(values, parse_math=False)
    return figure


def outputs_figure(findings: Findings) -> Figure:
    """Each output over time, in the run where it is furthest off. Steady ones go against the first varied parameter."""
    checks = [check for check in findings.validation or findings.training if check.outputs]
    names = list(checks[0].outputs)[:_MOST_PARAMETERS]
    figure, panels = log_panels(len(names))
    for axes, name in zip(panels, names, strict=True):
        axes.set_yscale("linear")
        if all(check.steady for check in checks):
            varied = findings.varied[:1]
            x = _column(checks, varied[0]) if varied else list(map(float, range(len(checks))))
            full, reduced = np.hstack([check.outputs[name] for check in checks])
            axes.plot(x, full, "o", color="C0", mfc="none", ms=8, label="full")
            axes.plot(x, reduced, ".", color="C1", label="reduced")
            _parameter_axis(axes, varied[0] if varied else "run", x)
        else:
            worst = checks[int(np.argmax([check.output_error(name) for check in checks]))]
            axes.plot(worst.t, worst.outputs[name][0], color="C0", lw=2.6, label="full")
            axes.plot(worst.t, worst.outputs[name][1], color="C1", lw=1.4, ls="--", label="reduced")
            axes.set_xlabel("t")
        title = f"{printable(name):.18}: {findings.output_errors[name]:.2g} off"
        axes.set_title(title, parse_math=False, size=10)
    legend_below(figure, panels[0])
    return figure


def worst_by_modes(checks: Sequence[Check], kind: str) -> dict[int, np.ndarray]:
    """NaN where the model of that size fails for any of the runs."""
    return {r: np.max([check.by_modes[r][kind] for check in checks], axis=0) for r in checks[0].by_modes}


def modes_figure(checks: Sequence[Check]) -> Figure:
    figure, panels = log_panels(2)
    for index, (axes, norm) in enumerate(zip(panels, NORMS, strict=True)):
        for kind in ("projection", "model"):
            worst = worst_by_modes(checks, kind)
            ranks, errors = np.array(list(worst)), np.array(list(worst.values()))[:, index]
            axes.plot(ranks, _positive(errors), "o-", ms=4, label=kind, **_STYLES[kind])
        _mark_failures(axes, ranks[np.isnan(errors)].tolist())
        axes.set(xlabel="modes r", ylabel=f"greatest {norm} error")
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    legend_below(figure, panels[0])
    return figure


def parameter_figure(findings: Findings, names: Sequence[str]) -> Figure:
    """`names` are parameters that are numbers in every run."""
    figure, panels = log_panels(len(names[:_MOST_PARAMETERS]))
    roles = (("training", findings.training, "s"), ("validation", findings.validation, "o"))
    for axes, name in zip(panels, names, strict=False):
        for role, checks, marker in roles:
            for kind in ("projection", "model") if checks else ():
                errors, colour = _positive([c.species_error(kind) for c in checks]), _STYLES[kind]["color"]
                face = "none" if role == "training" else colour
                axes.plot(
                    _column(checks, name), errors, marker, color=colour, mfc=face, label=f"{kind}, {role}"
                )
        _mark_failures(axes, _column([check for check in findings.checks if check.failure], name))
        _parameter_axis(axes, name, _column(findings.checks, name))
    for axes in panels[::2]:
        axes.set_ylabel("error / spread")
    legend_below(figure, panels[0], 2)
    return figure


def _column(checks: Sequence[Check], name: str) -> list[float]:
    return [value for check in checks if isinstance(value := check.mu[name], float | int)]


def _parameter_axis(axes: Axes, name: str, values: list[float]) -> None:
    low, high = min(values), max(values)
    if 0 < _WIDE_RANGE * low < high:
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 3) if high < 1000 * low else (1,)))
        axes.xaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())
    axes.set_xlabel(name, parse_math=False)


def _mark_failures(axes: Axes, x: list[float]) -> None:
    if x:
        axes.plot(x, [0.96] * len(x), "x", color="C3", transform=axes.get_xaxis_transform(), label="failed")
