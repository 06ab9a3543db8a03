"""The routines that stand for a reaction and a closure, within the rate in plain torch."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from ...kernels.networks.routine import Routine, shares
from ...tracing import twin
from ..parameters import Columns, broadcast

# The names of the routines, and that of their weights among a system's arrays.
REACTION, CLOSURE, WEIGHTS = "reaction", "closure", "routines.weights"

Term = Callable[
    [Tensor, Columns, Tensor], Tensor
]  # of t, the parameters at t, and the state on its last axis


def bind_routines(routines: Mapping[str, Routine], weights: Tensor, rows: Tensor) -> dict[str, Term]:
    """For the members whose parameters are `rows`. Unlike Python code, a routine takes a time for each."""

    def term(routine: Routine, shared: slice, own: slice) -> Term:
        def evaluate(t: Tensor, mu: Columns, state: Tensor) -> Tensor:
            scalars = [t[..., None], *mu, rows[0, own] if len(rows) == 1 else rows[:, own]]
            batch = broadcast([x.shape[:-1] for x in (state, *scalars)])
            table = torch.cat([x.double().expand(*batch, -1) for x in (state, *scalars)], dim=-1)
            values = twin.evaluate(routine, weights[shared], table.reshape(-1, table.shape[-1]))
            return values.reshape(*batch, -1).to(state.dtype)

        return evaluate

    places = shares(list(routines.values()), rows.shape[1])
    return {
        name: term(routine, *place) for (name, routine), place in zip(routines.items(), places, strict=True)
    }
