"""The lift of a reduced model: Dirichlet data as coefficients times harmonic extensions."""

import warnings

import torch
from torch import Tensor

from ..full.discretisation import Discretisation
from ..full.lift import harmonic_extension
from .expansions import Expander, Part, cases_of, evaluate
from .snapshot_sets import Header, Lifted


def lift_parts(model: Discretisation, expand: Expander) -> list[Part]:
    """Their values are states `(k, species, nodes)`."""
    separate: dict[object, Part] = {}
    for entry, nodes, _ in model.dirichlet:
        if entry.jumps:
            raise ValueError(
                f"{entry.label} can jump in time, and a reduced model needs its rate of change. "
                "Write it as a ramp, with min and max or with tanh."
            )
        for part in expand(entry.expr, model.space.nodes[nodes], entry.label):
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
    cases, fixed = states.new_tensor(cases_of(header)), model.fixed.flatten()
    coefficients = [evaluate(part.expr, model.equations, cases, part.x) for part in lift]

    def rows(times: slice) -> Tensor:
        result = states[times].flatten(1).clone()
        for theta, part in zip(coefficients, lift, strict=True):
            result.addmm_(theta[times], part.values.flatten(1), alpha=-1)
        return result

    if bool(fixed.any()):
        miss, size = float(rows(slice(-1, None))[0, fixed].abs().max()), float(states[-1].abs().max())
        if not miss <= 1e-2 * size + 1e-12:
            warnings.warn(
                f"runs[{header.index}] misses its Dirichlet values by {miss:.3g}. Check that its mu, {header.mu}, "
                "is what it was solved for, and that its nodes are in the order of fom.nodes.",
                stacklevel=2,
            )
    return lambda times: rows(times).masked_fill_(fixed, 0)
