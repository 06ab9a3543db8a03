"""What `print(rom)` tells of a model, and what was checked of it. `torchpod info` says the same."""

import math
from collections.abc import Mapping, Sequence

from torch import Tensor

from ..arguments import owner_of
from .structure import Json, Structure

Rows = list[tuple[str, str]]
_MOST_RUNS = 4  # whose values are listed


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
        ("Built on", built_on(structure)),
        *[("Ranges", _ranges(ranges, structure.normal))] * bool(ranges),
        *what_was_checked(structure, ranges),
        ("Estimate", "none" if structure.larger is None else "rom.estimate(solution) gives it"),
        *[("Reaction", repr(reaction).replace("\n", "\n  "))] * (reaction is not None),
    ]
    return [f"{label:<19}{value}" for label, value in rows]


def built_on(structure: Structure) -> str:
    runs, made = structure.runs, structure.provenance
    count = len(made.get("runs", ()))
    kind = f"{count:,} {'orbit' if runs.orbits else 'run'}{'s' * (count != 1)}"
    if "values" in made.get("greedy", ()):  # an earlier release's search learnt from its runs alone
        kind = "the operators" + f" and {kind}" * bool(count)
    if structure.steady:
        return f"{kind}, for steady states"
    return kind if runs.orbits else f"{kind}, t from {runs.start:g} to {runs.end:g}"


def by_field(spans: Mapping[str, tuple[float, float]]) -> dict[str, tuple[float, float]]:
    """The ranges, with one for all the coefficients of a field."""
    ends: dict[str, list[float]] = {}
    for name, span in spans.items():
        ends.setdefault(owner_of(name), []).extend(span)
    return {name: (min(own), max(own)) for name, own in ends.items()}


def _ranges(spans: Mapping[str, tuple[float, float]], normal: Sequence[str]) -> str:
    return ", ".join(
        f"{name} normal"
        if name in normal
        else f"{name} = {low:g}"
        if low == high
        else f"{name} from {low:g} to {high:g}"
        for name, (low, high) in by_field(spans).items()
    )


def what_was_checked(structure: Structure, ranges: Mapping[str, tuple[float, float]]) -> Rows:
    """Labels and values. How well a model fits its own runs says nothing of its error at other values."""
    errors, made = structure.training_errors, structure.provenance
    unknown = "not known: tp.validate measures it"
    if errors is None:
        return [("Error", unknown)]
    when = ", as built: training the reaction changes it" * structure.has_callable
    varied = [name for name, (low, high) in ranges.items() if low != high]
    where = _places([run["mu"] for run in made.get("runs", ())], varied)
    if not (search := made.get("greedy")):
        return [
            ("Error", f"{unknown} on runs that the model has not seen"),
            ("Fit to its runs", f"{_listed(errors)} (of the spread){when}"),
            ("Checked", f"on its own runs only{where}"),
        ]
    rows = [("Estimated error", f"{_listed(search['errors'])} (of the spread){when}")]
    if search.get("outputs"):
        rows.append(("  of its outputs", f"{_listed(search['outputs'])} (of their change)"))
    rows.append(("Checked", f"by the estimate, {sampled(made)}"))
    if varied and "worst" in search:
        rows.append(("", f"the worst is at {_values(search['worst'], varied)}"))
    return [*rows, ("", f"against the full model{where}" if made["runs"] else "against no full solve")]


def sampled(made: Json) -> str:
    """Where a search has estimated the error, from the model's provenance."""
    search = made["greedy"]
    if "values" not in search:
        return "at constant values over the ranges"
    text = f"at {search['values']:,} constant values over the ranges"
    if names := ", ".join(dict.fromkeys(map(owner_of, made["signals"]))):
        text += (
            f" and for {search['responses']:,} steps and signals in {names}, "
            f"resolved to {made['resolution']:.3g} in t"
        )
    return text


def _places(values: Sequence[Json], names: Sequence[str]) -> str:
    listed = [f"({_values(mu, names)})" for mu in values[:_MOST_RUNS] if names]
    more = f" and {len(values) - _MOST_RUNS:,} more" * (len(values) > _MOST_RUNS)
    return f", at {', '.join(listed)}{more}" if listed else ""


def _values(mu: Json, names: Sequence[str]) -> str:
    texts: dict[str, list[str]] = {}
    for name in names:
        texts.setdefault(owner_of(name), []).append(
            "a signal" if isinstance(mu[name], str) else format(mu[name], ".4g")
        )
    return ", ".join(
        f"{name} = {own[0]}" if name in mu else f"{name} = [{', '.join(own[:3])}{', ...' * (len(own) > 3)}]"
        for name, own in texts.items()
    )


def _listed(errors: Mapping[str, float]) -> str:
    return ", ".join(f"{name} {e:.1e}" if math.isfinite(e) else f"{name} fails" for name, e in errors.items())
