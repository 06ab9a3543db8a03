"""The lift of a reduced model: Dirichlet data as coefficients times harmonic extensions."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ...full.operators.dirichlet import harmonic_extension
from ...full.space.discretisation import Discretisation
from ..headers import Header
from ..hyperreduction.expansions import Expander, Part, evaluate

Lifted = Callable[[slice], Tensor]  # some of a run's states less the lift, as rows

_MISS = 1e-2  # of a species' size: another solver may impose its boundary values weakly


def lift_parts(model: Discretisation, expand: Expander) -> list[Part]:
    """Their values are states `(k, species, nodes)`."""
    separate: dict[object, Part] = {}
    for entry, nodes, _ in model.dirichlet:
        for part in expand(entry.expr, model.space.sites[nodes], entry.label):
            values = model.zeros(len(part.x))
            values[:, entry.species, nodes] = part.values
            key = (part.expr, part.x.numpy(force=True).tobytes())
            separate[key] = part.carrying(values + separate[key].values if key in separate else values)
    parts = list(separate.values())
    if not parts:
        return []
    vectors = torch.cat([part.values for part in parts])
    for species in range(model.shape[0]):
        if bool(vectors[:, species].any()):
            vectors[:, species] = harmonic_extension(model, species, vectors[:, species])
    pieces = vectors.split([len(part.x) for part in parts])
    return [part.carrying(values) for part, values in zip(parts, pieces, strict=True)]


def lifted(model: Discretisation, lift: list[Part], header: Header, states: Tensor) -> Lifted:
    """Gives rows of `states` less the lift, which are zero at the Dirichlet nodes."""
    read = model.before_jumps(header.t, header.mu)
    cases, fixed = states.new_tensor(np.column_stack([read, header.values(read)])), model.fixed.flatten()
    coefficients = [evaluate(part.expr, model.equations, cases, part.x) for part in lift]

    def rows(times: slice) -> Tensor:
        result = states[times].flatten(1).clone()
        for theta, part in zip(coefficients, lift, strict=True):
            result.addmm_(theta[times], part.values.flatten(1), alpha=-1)
        return result

    return lambda times: rows(times).masked_fill_(fixed, 0)


def missed_boundary(model: Discretisation, header: Header, states: Tensor) -> str:
    """The warning for a run whose last state is not at its Dirichlet values, or nothing."""
    end = float(header.t[-1])
    sides = model.with_walls(states[-1], end, header.mu), model.boundary_values(end, header.mu)
    # At a jump, another solver may give either side.
    misses = ((states[-1] - torch.stack(sides)) * model.fixed).abs().amax(dim=2).amin(dim=0)
    sizes = states.amax(dim=(0, 2)).maximum(-states.amin(dim=(0, 2)))
    if bool((misses <= _MISS * sizes).all()):
        return ""
    return (
        f"runs[{header.index}] misses its Dirichlet values by {float(misses.max()):.3g}. Check that its mu, "
        f"{header.mu}, is what it was solved for, and that its nodes are in the order of fom.nodes."
    )
