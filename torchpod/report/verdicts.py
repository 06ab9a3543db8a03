"""What a study's errors mean, in plain words."""

import math
from collections.abc import Iterator

from ..reduction.diagnosis import FAR, POOR, percent, species_errors, too_few_modes, unstable
from .findings import Check, Findings
from .layout import counted

_FRAGILE = 100.0  # a ratio of the model's error to the projection's that is worth a word
_NEGLIGIBLE = 1e-3  # unless the error is below this


def verdicts(findings: Findings) -> list[str]:
    return [*_accuracy(findings), *_coverage(findings)]


def _accuracy(findings: Findings) -> Iterator[str]:
    """It speaks of the worst run that the full model finished. A reduced solve that fails is the worst."""
    checks = [check for check in (*findings.validation, *findings.training) if "projection" in check.errors]
    if not checks:
        return
    if failed := [check for check in checks if not math.isfinite(check.species_error())]:
        worst = max(failed, key=lambda check: check.species_error("projection"))
        yield f"The model is not fit for use: it fails. {_cause(worst, findings)}"
        return
    worst, roughest = max(checks, key=Check.species_error), max(checks, key=_h1)
    errors = {
        name: max(float(check.species["model"][s].max()) for check in checks)
        for s, name in enumerate(findings.rom.species)
    }
    lead, name = species_errors(errors), max(errors, key=errors.__getitem__)
    if errors[name] > POOR:
        hidden = len(errors) > 1 and _h1(roughest) <= POOR
        hiding = f" The errors over all species hide that of {name}." * hidden
        yield f"The model is poor: {lead}.{hiding} {_cause(worst, findings)}"
    elif _h1(roughest) > POOR:
        yield (
            f"The model is poor in its gradients: {lead}, but the H1 error reaches {percent(_h1(roughest))}. "
            f"{_rough(roughest)}"
        )
    elif _later(roughest) > max(_FRAGILE * _h1(roughest, "projection"), _NEGLIGIBLE):
        yield (
            f"The model is fragile: {lead}, and the H1 error reaches {percent(_h1(roughest))}, which is far "
            f"above the projection's. {_fragile(findings)}"
        )


def _h1(check: Check, kind: str = "model") -> float:
    return float(check.worst(kind)[0])


def _later(check: Check) -> float:
    """The model's greatest H1 error after the first tenth of the run."""
    return float(check.errors["model"][0, len(check.t) // 10 :].max())


def _cause(worst: Check, findings: Findings) -> str:
    """What `reduce` found on the training runs comes first: it holds for all others too."""
    if findings.cause:
        return findings.cause
    projection, modes = worst.species_error("projection"), findings.rom.dimension
    fit = max(check.species_error("projection") for check in findings.training)
    if projection > FAR * fit:
        return (
            f"There are too few runs: with {counted(modes, 'mode')} the training snapshots are held to "
            f"{percent(fit)}, but that run only to {percent(projection)}. POD does badly between these runs, as "
            "when fronts or patterns move with the parameters. Add training values or steps, or narrow the range."
        )
    if projection > POOR or worst.species_error() <= FAR * projection:
        return too_few_modes(modes, projection)
    return unstable(projection)


def _rough(check: Check) -> str:
    if FAR * _later(check) < _h1(check):
        return (
            f"It is greatest at the start, and within {percent(_later(check))} after the first tenth. "
            "A sudden start does this. Try more modes."
        )
    return "Try more modes."


def _fragile(findings: Findings) -> str:
    rom = findings.rom
    if rom.provenance["nonlinearity"] == "deim" and rom.interpolation_points:
        return 'DEIM at the nodes has an error floor: try nonlinearity = "deim-quadrature".'
    return f"Try more modes{' and points' * bool(rom.interpolation_points)}, or a shorter time."


def _coverage(findings: Findings) -> Iterator[str]:
    if all(findings.seen(check) for check in findings.validation):
        yield "The errors are those at the training values. They say nothing of other parameter values."
    for name, (low, high) in findings.rom.ranges.items():
        if any(not low <= check.mu[name] <= high for check in findings.validation):
            yield f"Validation takes {name} outside its training range, {low:g} to {high:g}."
