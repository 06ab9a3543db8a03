"""What a study's errors mean, in plain words."""

from collections.abc import Iterator, Mapping
from typing import Any

_POOR = 1e-2  # a relative H1 error above this is called poor
_FAR = 5.0  # one error is far above another from this ratio on
_FRAGILE, _NEGLIGIBLE = 100.0, 1e-3  # a ratio of model to projection error, and an error too small to tell of

Row = dict[str, Any]


def verdicts(summary: dict[str, Any], ranges: Mapping[str, tuple[float, float]]) -> list[str]:
    return [*_accuracy(summary), *_coverage(summary["validation"], ranges)]


def _accuracy(summary: dict[str, Any]) -> Iterator[str]:
    """It speaks of the worst run that the full model finished. A reduced solve that fails is the worst."""
    rows = [row for row in (*summary["validation"], *summary["training"]) if row["projection_H1"] is not None]
    if not rows:
        return
    worst = max(rows, key=lambda row: (row["H1"] is None, row["H1"] or row["projection_H1"]))
    error, projection = worst["H1"], worst["projection_H1"]
    if error is None:
        yield f"The model is not fit for use: it fails. {_cause(worst, summary)}"
    elif error > _POOR:
        yield f"The model is poor: its H1 error reaches {_percent(error)}. {_cause(worst, summary)}"
    elif error > max(_FRAGILE * projection, _NEGLIGIBLE):
        yield f"The model is fragile: its H1 error reaches {_percent(error)}. {_cause(worst, summary)}"


def _cause(worst: Row, summary: dict[str, Any]) -> str:
    projection, modes = worst["projection_H1"], summary["modes"]
    fit = max(row["projection_H1"] or 0.0 for row in summary["training"])
    if projection <= _POOR and (worst["H1"] is None or worst["H1"] > _FAR * projection):
        cause = f"{modes} modes hold that run to {_percent(projection)}, but the reduced equations lose it"
        if summary["nonlinearity"] == "deim" and summary["points"]:
            return f'{cause}. DEIM at the nodes has an error floor: try nonlinearity = "deim-quadrature".'
        return (
            f"POD does badly here: {cause}. Fronts and patterns do this, since they amplify the little that "
            f"the modes leave out. Try more modes{' and points' * bool(summary['points'])}, or a shorter time."
        )
    if projection > _FAR * fit:
        return (
            f"POD does badly between these runs: {modes} modes hold the training snapshots to "
            f"{_percent(fit)}, but that run only to {_percent(projection)}, as when fronts or patterns move "
            "with the parameters. Add training values or steps, or narrow the range."
        )
    return (
        f"POD does badly here: with {modes} modes even the projection is off by {_percent(projection)}. "
        "More modes help, but only slowly where fronts travel or patterns form."
    )


def _coverage(validation: list[Row], ranges: Mapping[str, tuple[float, float]]) -> Iterator[str]:
    if all(row["seen"] for row in validation):
        yield "The errors are those at the training values. They say nothing of other parameter values."
    for name, (low, high) in ranges.items():
        if any(not low <= row["mu"][name] <= high for row in validation):
            yield f"Validation takes {name} outside its training range, {low:g} to {high:g}."


def _percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share < 0.1 else f"{100 * share:,.0f}%"
