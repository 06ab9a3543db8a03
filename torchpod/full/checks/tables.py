"""The warning for a run that has read a table beyond its rows."""

import numpy as np
import torch
from torch import Tensor

from ...errors import warn
from ...formulas.tables import lookups, out_of_range
from ...signals import Member, values_at
from ..space.discretisation import Discretisation
from ..space.mesh import MeshSpace

_TIMES = 50  # that are looked at, beside those of each species' extremes


def check_tables(model: Discretisation, mu: Member, times: np.ndarray, states: Tensor) -> None:
    """Each table is warned of once for a model. It is read at the nodes of its formula's place."""
    uses = [
        (e, lookup) for e in model.entries for lookup in lookups(e.expr) if not model.space.is_empty(e.place)
    ]
    space, warned = model.space, model.__dict__.setdefault("_tables_left", set())
    if not isinstance(space, MeshSpace) or not (
        uses := [use for use in uses if use[1].table.name not in warned]
    ):
        return
    extremes = states.amin(dim=2).argmin(dim=0).tolist() + states.amax(dim=2).argmax(dim=0).tolist()
    some = sorted({*np.linspace(0, len(times) - 1, _TIMES).astype(int).tolist(), *extremes})
    for entry, lookup in uses:
        cells = space.problem.places.members(entry.place)
        indices = space.boundary_nodes(entry.place) if entry.place.boundary else space.nodes_of(cells)
        nodes, argument = (
            torch.from_numpy(indices).to(space.device),
            model.formulas(lookup.args, model.equations.species),
        )
        values = torch.cat(
            [
                argument(
                    space.sites[nodes], float(times[k]), values_at(mu, times[k]), states[k][:, nodes].unbind()
                )
                for k in (some[:1] if entry in model.equations.initial else some)
            ]
        )
        message = out_of_range(lookup.table, float(values.min()), float(values.max()))
        if message and lookup.table.name not in warned:
            warned.add(lookup.table.name)
            warn(message)
