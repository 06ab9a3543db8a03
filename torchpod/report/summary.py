"""A study's findings as plain data. What was not measured is None."""

import math
from typing import Literal, TypedDict

import numpy as np

from ..files.signals import as_plain
from .findings import NORMS, Check, Findings, Reference
from .search import SearchRecord
from .verdicts import Grade, checked, evidence, judge, verdicts

ErrorName = Literal["H1", "L2", "projection_H1", "projection_L2"]


class Errors(TypedDict):
    """The greatest relative errors over time."""

    H1: float | None
    L2: float | None
    projection_H1: float | None
    projection_L2: float | None


class Truncated(Errors):
    modes: int


class Reading(TypedDict):
    """One output in one run: the full model's values, and the reduced model's greatest error."""

    last: float | None
    least: float | None
    greatest: float | None
    error: float | None


class Row(Errors):
    """One run."""

    mu: dict[str, float | str]  # a signal is its name
    seen: bool
    times: int
    species_errors: dict[str, float | None]
    estimated_errors: dict[str, float | None]
    by_species: dict[str, float | None]
    outputs: dict[str, Reading]
    period: float | None
    reduced_period: float | None
    full_seconds: float | None
    reduced_seconds: float | None
    backend: str | None
    method: str | None
    by_modes: list[Truncated]
    failure: str | None


class Bound(TypedDict):
    bound: float
    measured: float | None


class Round(TypedDict):
    runs: int
    modes: int
    error: float | None
    worst: dict[str, float]


class Searched(TypedDict):
    """Each error is the greatest estimate over the species and the ranges."""

    tol: float
    error: float | None
    outputs: dict[str, float | None]
    rounds: list[Round]


class Summary(TypedDict):
    """What `torchpod run --json` prints."""

    study: str
    description: str
    verdict: Grade
    evidence: str
    checked: list[str]
    errors: dict[str, float | None]  # on which the verdict rests
    species: list[str]
    nodes: int
    device: str
    modes: int
    points: list[int]
    product: str
    snapshots: str
    nonlinearity: str
    training: list[Row]
    validation: list[Row]
    search: Searched | None
    tail: float
    bounds: dict[str, Bound]
    reference: Reference
    runs: dict[str, int]
    seconds: dict[str, float]
    failures: list[str]
    notes: list[str]
    out: str | None
    logdir: str | None


def summarise(findings: Findings) -> Summary:
    rom, made, verdict = findings.rom, findings.rom.provenance, judge(findings)
    return {
        "study": findings.name,
        "description": findings.description,
        "verdict": verdict.grade,
        "evidence": evidence(findings),
        "checked": checked(findings),
        "errors": {name: _number(error) for name, error in verdict.errors.items()},
        "species": list(rom.species),
        "nodes": len(rom.nodes),
        "device": str(rom.nodes.device),
        "modes": rom.dimension,
        "points": [len(x) for x in rom.interpolation_points],
        "product": made["product"],
        "snapshots": made["snapshots"],
        "nonlinearity": made["nonlinearity"],
        "training": [_row(check, rom.species, True) for check in findings.training],
        "validation": [_row(check, rom.species, findings.seen(check)) for check in findings.validation],
        "search": findings.search and _searched(findings.search),
        "tail": rom.bounds["tail"],
        "bounds": _bounds(findings),
        "reference": findings.reference if findings.validation else {},
        "runs": findings.runs,
        "seconds": findings.seconds,
        "failures": [_failure(check) for check in findings.checks if check.failure],
        "notes": verdicts(findings),
        "out": None,
        "logdir": None,
    }


def _row(check: Check, species: tuple[str, ...], seen: bool) -> Row:
    return {
        "mu": as_plain(check.mu),
        "seen": seen,
        "times": len(check.t),
        "species_errors": _each_species(check, "model", species),
        "estimated_errors": _each_species(check, "estimate", species),
        **_errors(check.worst("model"), check.worst("projection")),
        "by_species": {name: _number(error) for name, error in check.by_species.items()},
        "outputs": {name: _reading(check, name) for name in check.outputs},
        "period": _number(check.period),
        "reduced_period": _number(check.reduced_period),
        "full_seconds": _number(check.full_seconds),
        "reduced_seconds": _number(check.seconds),
        "backend": check.backend or None,
        "method": check.method or None,
        "by_modes": [{"modes": r, **_errors(e["model"], e["projection"])} for r, e in check.by_modes.items()],
        "failure": check.failure or None,
    }


def _reading(check: Check, name: str) -> Reading:
    full = check.outputs[name][0]
    last, least, greatest, error = map(_number, (full[-1], full.min(), full.max(), check.output_error(name)))
    return {"last": last, "least": least, "greatest": greatest, "error": error}


def _each_species(check: Check, kind: str, species: tuple[str, ...]) -> dict[str, float | None]:
    errors = check.species[kind].max(axis=1) if kind in check.species else [math.nan] * len(species)
    return {name: _number(error) for name, error in zip(species, errors, strict=True)}


def _errors(model: np.ndarray, projection: np.ndarray) -> Errors:
    h1, l2, projection_h1, projection_l2 = map(_number, (*model, *projection))
    return {"H1": h1, "L2": l2, "projection_H1": projection_h1, "projection_L2": projection_l2}


def _searched(record: SearchRecord) -> Searched:
    rounds: list[Round] = [
        {
            "runs": r["runs"],
            "modes": r["modes"],
            "error": _number(max(r["errors"].values())),
            "worst": r["worst"],
        }
        for r in record["rounds"]
    ]
    error, outputs = max(record["errors"].values()), {n: _number(e) for n, e in record["outputs"].items()}
    return {"tol": record["tol"], "error": _number(error), "outputs": outputs, "rounds": rounds}


def _bounds(findings: Findings) -> dict[str, Bound]:
    """The bounds hold at the training snapshots alone, so that is where the error beside them is measured."""
    if not findings.training:
        return {}
    measured, bounds = np.max([c.absolute_projection for c in findings.training], axis=0), findings.rom.bounds
    return {
        norm: {"bound": bounds[norm], "measured": _number(error)}
        for norm, error in zip(NORMS, measured, strict=True)
        if norm in bounds
    }


def _failure(check: Check) -> str:
    return check.failure if "mu = {" in check.failure else f"mu = {check.mu}: {check.failure}"


def _number(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
