"""Figures of singular values and errors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from .findings import NORMS, Check, Findings

_COLOURS = {"projection": "C0", "model": "C1", "model minus projection": "C2"}
_MOST_PARAMETERS = 6


def _panels(count: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(min(5 * count, 12), 3.4), layout="constrained")
    axes = figure.subplots(1, count, squeeze=False)[0]
    for axis in axes:
        axis.set_yscale("log", nonpositive="mask")
        axis.grid(alpha=0.3)
    return figure, axes


def _positive(values: Any) -> np.ndarray:
    """Errors at the level of rounding would stretch a logarithmic axis over nothing."""
    return np.where(np.asarray(values) > 1e-13, values, np.nan)


def singular_values_figure(values: np.ndarray, modes: int) -> Figure:
    figure, (axis,) = _panels(1)
    values = values[values > 0]
    axis.plot(np.arange(1, len(values) + 1), values, ".-", ms=3, lw=0.8)
    axis.axvline(modes, color="gray", ls=":", label=f"r = {modes}")
    axis.set(xlabel="k", ylabel="singular value")
    axis.legend()
    return figure


def time_figure(check: Check, values: str) -> Figure:
    figure, axes = _panels(2)
    for index, (axis, norm) in enumerate(zip(axes, NORMS, strict=True)):
        for kind, errors in check.errors.items():
            axis.plot(check.t, _positive(errors[index]), color=_COLOURS[kind], lw=1, label=kind)
        axis.set(xlabel="t", ylabel=f"relative {norm} error")
    axes[0].legend(fontsize=8)
    if values:
        figure.suptitle(values, parse_math=False)
    return figure


def worst_by_modes(checks: Sequence[Check], kind: str) -> dict[int, np.ndarray]:
    """NaN where the model of that size fails for any of the runs."""
    return {r: np.max([check.by_modes[r][kind] for check in checks], axis=0) for r in checks[0].by_modes}


def modes_figure(checks: Sequence[Check]) -> Figure:
    figure, axes = _panels(2)
    for index, (axis, norm) in enumerate(zip(axes, NORMS, strict=True)):
        for kind in ("projection", "model"):
            worst = worst_by_modes(checks, kind)
            ranks, errors = np.array(list(worst)), np.array(list(worst.values()))[:, index]
            axis.plot(ranks, _positive(errors), "o-", ms=4, color=_COLOURS[kind], label=kind)
        _mark_failures(axis, ranks[np.isnan(errors)])
        axis.set(xlabel="modes r", ylabel=f"greatest relative {norm} error")
        axis.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes[0].legend(fontsize=8)
    return figure


def parameter_figure(findings: Findings) -> Figure:
    names = findings.varied[:_MOST_PARAMETERS]
    figure, axes = _panels(len(names))
    for axis, name in zip(axes, names, strict=True):
        for role, checks, marker in (
            ("training", findings.training, "s"),
            ("validation", findings.validation, "o"),
        ):
            x = [check.mu[name] for check in checks]
            for kind in ("projection", "model") if checks else ():
                errors, colour = _positive([check.worst(kind)[0] for check in checks]), _COLOURS[kind]
                face = "none" if role == "training" else colour
                axis.plot(x, errors, marker, ms=5, color=colour, mfc=face, label=f"{kind}, {role}")
        every = [*findings.training, *findings.validation]
        _mark_failures(axis, [check.mu[name] for check in every if check.failure])
        low, high = (extreme(check.mu[name] for check in every) for extreme in (min, max))
        if 0 < 20 * low < high:
            axis.set_xscale("log")
            axis.xaxis.set_major_locator(LogLocator(subs=(1, 3) if high < 1000 * low else (1,)))
            axis.xaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())
        else:
            axis.xaxis.set_major_locator(MaxNLocator(5))
        axis.set_xlabel(name, parse_math=False)
    axes[0].set_ylabel("greatest relative H1 error")
    figure.legend(
        *axes[0].get_legend_handles_labels(),
        loc="outside upper center",
        ncols=2 * min(len(names), 2),
        fontsize=8,
    )
    return figure


def _mark_failures(axis: Any, x: Any) -> None:
    if len(x):
        axis.plot(x, [0.96] * len(x), "x", color="C3", transform=axis.get_xaxis_transform(), label="failed")
