"""The figures of a validation, by name."""

import textwrap

from matplotlib.figure import Figure

from ..files.signals import as_plain
from ..signals import Signal
from . import curves
from .card import verdict_card
from .fields import fields_figure
from .findings import Check, Findings
from .layout import values_text

_TITLE = 44  # characters that fit above a thumbnail


def figures(findings: Findings) -> dict[str, Figure]:
    """Those of a single run show the worst."""
    rom, named = findings.rom, overview(findings)
    named["singular_values"] = curves.singular_values_figure(
        rom.singular_values.numpy(force=True), rom.dimension
    )
    if findings.output_errors:
        named["outputs"] = curves.outputs_figure(findings)
    if findings.search is not None:
        named["search"] = curves.search_figure(findings.search)
    signals = {
        name for check in findings.checks for name, value in check.mu.items() if isinstance(value, Signal)
    }
    if names := [name for name in findings.varied if name not in signals]:
        named["error_against_parameter"] = curves.parameter_figure(findings, names)
    if truncated := [check for check in findings.measured if check.by_modes]:
        named["error_against_modes"] = curves.modes_figure(truncated)
    return named | run_figures(findings, findings.pictured[0]) if findings.measured else named


def overview(findings: Findings) -> dict[str, Figure]:
    """What answers "is it good?"."""
    if not findings.measured:
        return {"verdict": verdict_card(findings)}
    worst = findings.measured[0]
    title = "worst run" + (f": {values}" if (values := _values(findings, worst)) else "")
    chart = curves.species_figure(worst, textwrap.shorten(title, _TITLE, placeholder=" …"))
    return {"verdict": verdict_card(findings), "species_error_over_time": chart}


def run_figures(findings: Findings, check: Check) -> dict[str, Figure]:
    named = {"error_over_time": curves.time_figure(check, _values(findings, check))}
    if check.picture is not None:
        named["fields"] = fields_figure(findings.rom, check.picture, _values(findings, check))
    return named


def _values(findings: Findings, check: Check) -> str:
    return ", ".join(values_text(as_plain(check.mu), findings.varied, 4))
