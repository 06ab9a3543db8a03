"""What `print(rom)` tells of a model, and of how good it is."""

import math
from collections.abc import Mapping

from torch import Tensor

from .structure import Structure


def table(
    structure: Structure,
    mass: Tensor,
    nodes: int,
    ranges: Mapping[str, tuple[float, float]],
    reaction: object,
) -> list[str]:
    rows = [
        ("Full model", f"{nodes:,} nodes"),
        ("Solves in", f"{str(mass.dtype).removeprefix('torch.')} on {mass.device}"),
        ("Built on", _training(structure)),
        *[("Ranges", _ranges(ranges))] * bool(ranges),
        *_quality(structure),
        *[("Reaction", repr(reaction).replace("\n", "\n  "))] * (reaction is not None),
    ]
    return [f"{label:<19}{value}" for label, value in rows]


def _training(structure: Structure) -> str:
    runs, count = structure.runs, len(structure.provenance.get("runs", ()))
    if structure.steady:
        return f"{count:,} steady state{'s' * (count != 1)}"
    kind = f"{count:,} {'orbit' if runs.orbits else 'run'}{'s' * (count != 1)}"
    return kind if runs.orbits else f"{kind}, t from {runs.start:g} to {runs.end:g}"


def _ranges(spans: Mapping[str, tuple[float, float]]) -> str:
    return ", ".join(
        f"{name} = {low:g}" if low == high else f"{name} from {low:g} to {high:g}"
        for name, (low, high) in spans.items()
    )


def _quality(structure: Structure) -> list[tuple[str, str]]:
    """Labels and values. Each error is a species' greatest, over its spread."""
    errors, search = structure.training_errors, structure.provenance.get("greedy")
    estimate = "none" if structure.larger is None else "rom.estimate(solution) gives it"
    if errors is None:
        return [("Error", "not known: tp.validate measures it"), ("Estimate", estimate)]
    when = ", as built: training the reaction changes it" * structure.has_callable
    when += ", on them and between them" * (structure.steady and not search)
    rows = [("Error on its runs", f"{_listed(errors)} (of the spread){when}")]
    if search:
        rows.append(("Over the ranges", f"{_listed(search['errors'])} (estimated)"))
    return [*rows, ("Estimate", estimate)]


def _listed(errors: Mapping[str, float]) -> str:
    return ", ".join(f"{name} {e:.1e}" if math.isfinite(e) else f"{name} fails" for name, e in errors.items())
