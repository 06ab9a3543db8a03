"""What a study's errors mean, in plain words."""

import math
from collections.abc import Iterator

import numpy as np

from ..reduced.model import ReducedModel
from .findings import Check, Findings
from .layout import counted

_POOR = 1e-2  # a relative error above this is called poor
_FAR = 5.0  # one error is far above another from this ratio on
_FRAGILE, _NEGLIGIBLE = 100.0, 1e-3  # a ratio of model to projection error, and an error too small to tell of
_SMALL, _TINY = 0.1, 1e-3  # shares of the largest species: it can hide the errors of one, and upset the other


def verdicts(findings: Findings) -> list[str]:
    return [*_accuracy(findings), *_small_species(findings), *_coverage(findings)]


def _accuracy(findings: Findings) -> Iterator[str]:
    """It speaks of the worst run that the full model finished. A reduced solve that fails is the worst."""
    checks = [check for check in (*findings.validation, *findings.training) if "projection" in check.errors]
    if not checks:
        return
    if failed := [check for check in checks if not math.isfinite(_h1(check))]:
        worst = max(failed, key=lambda check: _h1(check, "projection"))
        yield f"The model is not fit for use: it fails. {_cause(worst, findings)}"
        return
    worst = max(checks, key=_h1)
    if _h1(worst) > _POOR:
        yield f"The model is poor: its H1 error reaches {_percent(_h1(worst))}. {_cause(worst, findings)}"
    elif _later(worst) > max(_FRAGILE * _h1(worst, "projection"), _NEGLIGIBLE):
        yield f"The model is fragile: its H1 error reaches {_percent(_h1(worst))}. {_cause(worst, findings)}"


def _h1(check: Check, kind: str = "model") -> float:
    return float(check.worst(kind)[0])


def _later(check: Check) -> float:
    """The model's greatest H1 error after the first tenth of the run."""
    return (
        float(check.errors["model"][0, len(check.t) // 10 :].max()) if "model" in check.errors else math.nan
    )


def _cause(worst: Check, findings: Findings) -> str:
    projection, modes = _h1(worst, "projection"), counted(findings.rom.dimension, "mode")
    fit = max(_h1(check, "projection") for check in findings.training)
    if projection <= _POOR and not _h1(worst) <= _FAR * projection:
        cause = f"That run's projection is within {_percent(projection)}, but the reduced equations lose it."
        if findings.runs["read"]:
            cause += (
                " First check that the study's equations and each run's mu are those that made the files."
            )
        return f"{cause} {_why_lost(worst, findings)}"
    if projection > _FAR * fit:
        return (
            f"POD does badly between these runs: with {modes} the training snapshots are held to "
            f"{_percent(fit)}, but that run only to {_percent(projection)}, as when fronts or patterns move "
            "with the parameters. Add training values or steps, or narrow the range."
        )
    return (
        f"POD does badly here: with {modes} even the projection is off by {_percent(projection)}. "
        "More modes help, but only slowly where fronts travel or patterns form."
    )


def _why_lost(worst: Check, findings: Findings) -> str:
    rom, shares = findings.rom, _shares(findings.rom)
    if _FAR * _later(worst) < _h1(worst):
        return (
            f"The error is greatest at the start, and within {_percent(_later(worst))} after the first tenth. "
            "A sudden start does this. Try more modes."
        )
    # A species that is zero throughout has a share of rounding noise.
    if tiny := [name for name, share in zip(rom.species, shares, strict=True) if 1e-13 < share < _TINY]:
        return _units(tiny[0], rom)
    if rom.provenance["nonlinearity"] == "deim" and rom.interpolation_points:
        return 'DEIM at the nodes has an error floor: try nonlinearity = "deim-quadrature".'
    return (
        "POD does badly here, as on fronts and patterns, which amplify the little that the modes leave out. "
        f"Try more modes{' and points' * bool(rom.interpolation_points)}, or a shorter time."
    )


def _small_species(findings: Findings) -> Iterator[str]:
    """The errors are taken over all species together, so they can be small while a small species is lost."""
    rom, checks = findings.rom, (*findings.validation, *findings.training)
    for name, share in zip(rom.species, _shares(rom), strict=True):
        errors = (check.by_species.get(name, 0.0) for check in checks)
        if share < _SMALL and (error := max((e for e in errors if e > 0), default=0.0)) > _POOR:
            yield (
                f"The errors above hide that of {name}, which in L2 reaches {_percent(error)} of its own size. "
                f"{_units(name, rom)}"
            )


def _shares(rom: ReducedModel) -> np.ndarray:
    """The size of each species in the snapshots as the modes hold them, over that of the largest."""
    modes = rom.singular_values[: rom.dimension, None, None] * rom.basis[-rom.dimension :]
    sizes = modes.square().sum(dim=(0, 2)).sqrt().numpy(force=True)
    return sizes / sizes.max()


def _units(name: str, rom: ReducedModel) -> str:
    largest = rom.species[_shares(rom).argmax()]
    return f"All species share the modes, and {name} is much smaller than {largest}: give them units of similar size."


def _coverage(findings: Findings) -> Iterator[str]:
    if all(findings.seen(check) for check in findings.validation):
        yield "The errors are those at the training values. They say nothing of other parameter values."
    for name, (low, high) in findings.rom.ranges.items():
        if any(not low <= check.mu[name] <= high for check in findings.validation):
            yield f"Validation takes {name} outside its training range, {low:g} to {high:g}."


def _percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share < 0.1 else f"{100 * share:,.0f}%"
