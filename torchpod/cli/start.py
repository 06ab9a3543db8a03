"""Whether the modes hold the problem's initial state. Runs that began elsewhere, as orbits do, leave it out."""

import torch

from ..formulas.parsing import parse
from ..formulas.program import Field, signature
from ..report.export.sweep import Sweep


def start_error(sweep: Sweep, member: int) -> float:
    """What the projection lost of the initial formulas, relative to the largest state, in nodal values.

    Dirichlet nodes, which no mode reaches, do not count. Nor does a species without a formula.
    """
    rom, mu = sweep.rom, sweep.mu[member]
    formulas, dim = rom.provenance.get("formulas", {}), rom.nodes.shape[1]
    texts = {k: formulas.get(f"initial[{name!r}]") for k, name in enumerate(rom.species)}
    known = [k for k, text in texts.items() if text is not None]
    if not known:
        return 0.0
    names = [symbol.name for symbol in signature(list(mu), dim)]
    field = Field([parse(texts[k], names, "The initial state", slack=50) for k in known], list(mu), dim)
    some = slice(None, None, max(1, len(sweep.t) // 8))
    states = rom.reconstruct(sweep.coefficients[some, member], mu, sweep.t[some, member])[:, known]
    free = rom.basis[-rom.dimension :].any(dim=0)[known]
    wanted = torch.where(free, field(rom.nodes, float(sweep.t[0, member]), mu), states[0])
    size = torch.maximum(states.flatten(1).norm(dim=1).max(), wanted.norm())
    return float((states[0] - wanted).norm() / size) if size > 0 else 0.0
