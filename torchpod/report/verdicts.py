"""What a study's errors mean, in plain words."""

from collections.abc import Mapping
from typing import Any

POOR = 1e-2  # a relative H1 error above this is called poor
_FAR = 5.0  # one error is far above another from this ratio on

Row = dict[str, Any]


def verdicts(summary: dict[str, Any], ranges: Mapping[str, tuple[float, float]]) -> list[str]:
    training, validation = summary["training"], summary["validation"]
    notes = [*_coverage(validation, ranges)]
    rows = [row for row in (*validation, *training) if row["H1"] is not None]
    if rows and (worst := max(rows, key=lambda row: row["H1"]))["H1"] > POOR:
        fit = max(row["projection_H1"] or 0.0 for row in training)
        notes.append(f"The model is poor: its H1 error reaches {_percent(worst['H1'])}.")
        notes[-1] += f" {_cause(worst, fit, summary['modes'], bool(summary['points']))}"
    return notes


def _coverage(validation: list[Row], ranges: Mapping[str, tuple[float, float]]) -> list[str]:
    if all(row["seen"] for row in validation):
        return ["The errors are those at the training values. They say nothing of other parameter values."]
    return [
        f"Validation takes {name} outside the training range, {low:g} to {high:g}: the model extrapolates there."
        for name, (low, high) in ranges.items()
        if any(not low <= row["mu"][name] <= high for row in validation)
    ]


def _cause(worst: Row, fit: float, modes: int, interpolated: bool) -> str:
    """`fit` is the projection error on the training runs."""
    projection = worst["projection_H1"]
    if worst["H1"] > _FAR * projection and projection <= POOR:
        remedy = "more modes and more points" if interpolated else "more modes"
        return (
            f"The modes could do better, {_percent(projection)}, but the reduced dynamics amplify what they "
            f"leave out. Try {remedy}."
        )
    if projection > _FAR * fit:
        return (
            f"POD does badly between these runs: {modes} modes hold the training snapshots to {_percent(fit)}, "
            f"but this run only to {_percent(projection)}, as when fronts or patterns move with the "
            "parameters. Add training values or steps, or narrow the range."
        )
    return (
        f"POD does badly here: with {modes} modes even the projection is off by {_percent(projection)}. "
        "More modes help, but only slowly where fronts travel or patterns form."
    )


def _percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share < 0.1 else f"{100 * share:,.0f}%"
