"""A study's findings as plain data. What was not measured is None."""

import math
from typing import Any

import numpy as np

from .findings import NORMS, Check, Findings
from .verdicts import verdicts


def summarise(findings: Findings) -> dict[str, Any]:
    rom, checks = findings.rom, [*findings.training, *findings.validation]
    return {
        "study": findings.name,
        "description": findings.description,
        "species": list(rom.species),
        "nodes": len(rom.nodes),
        "device": str(rom.nodes.device),
        "modes": rom.dimension,
        "points": [len(x) for x in rom.interpolation_points],
        **{name: rom.provenance[name] for name in ("product", "snapshots", "nonlinearity")},
        "training": [_row(check, rom.species, True) for check in findings.training],
        "validation": [_row(check, rom.species, findings.seen(check)) for check in findings.validation],
        "tail": rom.bounds["tail"],
        "bounds": _bounds(findings),
        "reference": findings.reference if findings.validation else {},
        "runs": findings.runs,
        "seconds": findings.seconds,
        "failures": [_failure(check) for check in checks if check.failure],
        "notes": verdicts(findings),
    }


def _row(check: Check, species: tuple[str, ...], seen: bool) -> dict[str, Any]:
    errors = check.species["model"].max(axis=1) if "model" in check.species else [math.nan] * len(species)
    return {
        "mu": check.mu,
        "seen": seen,
        "times": len(check.t),
        "species_errors": {name: _number(error) for name, error in zip(species, errors, strict=True)},
        **_errors(check.worst("model"), check.worst("projection")),
        "by_species": {name: _number(error) for name, error in check.by_species.items()},
        "period": _number(check.period),
        "reduced_period": _number(check.reduced_period),
        "full_seconds": _number(check.full_seconds),
        "reduced_seconds": _number(check.seconds),
        "backend": check.backend or None,
        "method": check.method or None,
        "by_modes": [{"modes": r, **_errors(e["model"], e["projection"])} for r, e in check.by_modes.items()],
        "failure": check.failure or None,
    }


def _errors(model: np.ndarray, projection: np.ndarray) -> dict[str, float | None]:
    names = (*NORMS, *(f"projection_{norm}" for norm in NORMS))
    return {name: _number(value) for name, value in zip(names, (*model, *projection), strict=True)}


def _bounds(findings: Findings) -> dict[str, dict[str, float | None]]:
    """The bounds hold at the training snapshots alone, so that is where the error beside them is measured."""
    measured, bounds = np.max([c.absolute_projection for c in findings.training], axis=0), findings.rom.bounds
    return {
        norm: {"bound": bounds[norm], "measured": _number(error)}
        for norm, error in zip(NORMS, measured, strict=True)
        if norm in bounds
    }


def _failure(check: Check) -> str:
    return check.failure if str(check.mu) in check.failure else f"mu = {check.mu}: {check.failure}"


def _number(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
