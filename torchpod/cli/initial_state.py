"""Whether a model can be trusted from the problem's initial state. Its runs may have begun elsewhere."""

from collections.abc import Iterator

import torch

from ..formulas.parsing import names_in, parse
from ..formulas.program import Field, signature
from ..reduced.model import ReducedModel
from ..report.export.sweep import Sweep
from ..signals import values_at

# A start or an end that is further off than this shows in a plot.
_POOR = 0.02


def start_warning(sweep: Sweep) -> str | None:
    """The warning for a sweep from the initial state, if it deserves one."""
    count = len(sweep.mu)
    if (lost := max(_start_error(sweep, member) for member in {0, count // 2, count - 1})) > _POOR:
        fault = (
            f"The modes miss the problem's initial state by {lost:.0%}, so this solution starts from another."
        )
    elif _repeats_no_run(sweep.rom):
        fault = (
            "From the problem's initial state the model does not repeat the runs that it was built on, "
            "so this solution may be far off."
        )
    else:
        return None
    return (
        f"{fault} If the model was built on periodic orbits, use --orbit. Otherwise give the problem "
        "the initial state of its runs, or reduce it with more modes."
    )


def _repeats_no_run(rom: ReducedModel) -> bool:
    """Modes that hold the start need not hold what follows it, as on the way to a cycle."""
    errors = _end_errors(rom)
    return not (next(errors, 0.0) <= _POOR or any(error <= _POOR for error in errors))


def _end_errors(rom: ReducedModel) -> Iterator[float]:
    """How far a solve from the initial state ends from each last state of a run that the model keeps."""
    for last, values in zip(rom.anchors, rom.anchor_parameters, strict=True):
        for run in rom.provenance["runs"]:
            if any(isinstance(value, str) for value in run["mu"].values()):
                continue  # A model keeps the name of a signal, and not its knots.
            if run["end"] > run["start"] and values.equal(values.new_tensor(list(run["mu"].values()))):
                t = torch.linspace(run["start"], run["end"], 9, dtype=torch.float64)
                c = rom.solve(t, run["mu"], on_failure="mark").coefficients
                size = torch.maximum(c.norm(dim=1).max(), last.norm())
                yield float((c[-1] - last).norm() / size) if size != 0 else 0.0


def _start_error(sweep: Sweep, member: int) -> float:
    """What the projection lost of the initial formulas, relative to the largest state, in nodal values.

    Dirichlet nodes, which no mode reaches, do not count. Nor does a species without a formula.
    """
    rom, mu = sweep.rom, sweep.mu[member]
    formulas, dim = rom.provenance.get("formulas", {}), rom.nodes.shape[1]
    texts = {k: formulas.get(f"initial[{name!r}]") for k, name in enumerate(rom.species)}
    shaped = set(rom.structure.shaped)  # a saved model has no shapes at its nodes
    known = [k for k, text in texts.items() if text is not None and not names_in(text) & shaped]
    if not known:
        return 0.0
    names = [symbol.name for symbol in signature(list(mu), dim)]
    field = Field([parse(texts[k], names, "The initial state", slack=50) for k in known], list(mu), dim)
    start = float(sweep.t[0, member])
    some = slice(None, None, max(1, len(sweep.t) // 8))
    states = rom.reconstruct(sweep.coefficients[some, member], mu, sweep.t[some, member])[:, known]
    free = rom.basis[-rom.dimension :].any(dim=0)[known]
    wanted = torch.where(free, field(rom.nodes, start, values_at(mu, start)), states[0])
    size = torch.maximum(states.flatten(1).norm(dim=1).max(), wanted.norm())
    return float((states[0] - wanted).norm() / size) if size > 0 else 0.0
