"""A start that is given for each region, as formulas in the parameters.

The nodes that regions share solve a balance of heat, which has no formula. So what they owe to each parameter is
tabulated, about the middle of the ranges.
"""

import functools
from collections.abc import Callable, Iterator

import numpy as np
import torch
from sympy import Expr, S
from torch import Tensor

from ...errors import warn
from ...formulas.program import names_read, shape_of, signature, symbol_of
from ...formulas.tables import Table
from ...full.space.discretisation import Discretisation
from ...full.space.mesh import MeshSpace
from ...full.space.regions import joined_start, region_shares
from ..hyperreduction.expansions import Expander, Part, evaluate

_CLOSE, _FAR = 1e-4, 2e-2  # of the start's span: to which a table is refined, and beyond which a miss is told
_HALVINGS = 9  # of a range, at most
_CORNERS = 6  # at which the parameters are tried together


def start_by_region(model: Discretisation, expand: Expander, species: int) -> list[Part]:
    """Their values are at the nodes."""
    if species not in expand.starts:
        expand.starts[species] = list(_parts(model, expand, species))
    return expand.starts[species]


def _parts(model: Discretisation, expand: Expander, species: int) -> Iterator[Part]:
    given, space, t = model.equations, model.space, float(expand.cases[:, 0].min())
    if not (starts := model.starts_by_region(species)):
        return
    assert isinstance(space, MeshSpace)
    middle = {name: (span.low + span.high) / 2 for name, span in expand.ranges.items()}
    shares, formulas = region_shares(space, given, starts, middle), model.formulas([e.expr for e in starts])
    for entry, share in zip(starts, shares, strict=True):
        for part in expand(entry.expr, space.sites[share > 0], entry.label):
            values = share.new_zeros(len(part.values), space.size)
            values[:, share > 0] = part.values
            yield part.carrying(values * share)
    spans = []

    def rest(changes: dict[str, float]) -> Tensor:
        mu = middle | changes
        plain = (formulas(space.sites, t, mu).where(shares > 0, 0.0) * shares).sum(dim=0)
        spans.append(max(float(plain.max() - plain.min()), 1e-6 * float(plain.abs().max())))
        return joined_start(space, given, starts, t, mu) - plain

    origin, level = space.sites.new_zeros(1, given.columns), rest({})
    columns = signature(list(given.parameters), given.dim, (), given.maps)[-given.columns :]
    read = given.capacity_parameters.union(names_read((e.expr for e in starts), given.parameters))
    ranges = {name: span for name, span in expand.ranges.items() if name in read and span.low < span.high}
    parts = [Part(S.One, origin, level[None])]
    for name, span in ranges.items():
        # A field's coefficient is its value at a point where that shape is 1 and all others are 0.
        x = origin.new_tensor([[float(column == shape_of(name)) for column in columns]])
        along = functools.cache(lambda value, name=name: rest({name: value}) - level)
        for expr, values in _curve(along, symbol_of(name), span.low, span.high, lambda: _CLOSE * max(spans)):
            parts.append(Part(expr, x if expr != 1 else origin, values[None]))
    yield from parts
    random, miss = np.random.default_rng(0), 0.0
    for _ in range(_CORNERS if len(ranges) > 1 and not expand.quiet else 0):
        corner = {name: span.at(float(random.integers(2))) for name, span in ranges.items()}
        case = origin.new_tensor([[t, *((middle | corner)[name] for name in given.parameters)]])
        found = sum(evaluate(part.expr, given, case, part.x) @ part.values for part in parts)
        miss = max(miss, float((found - rest(corner)).abs().max()))
    if miss > _FAR * max(spans):
        warn(
            f"The reduced start of {given.species[species]!r} is up to {miss:.2g} off at the nodes that regions "
            f"share, where {list(ranges)} act together, and the estimate does not see that. Narrow their ranges, "
            "or start each solve with initial=fom.solve(t[:1], mu)."
        )


def _curve(
    along: Callable[[float], Tensor], symbol: Expr, low: float, high: float, tolerance: Callable[[], float]
) -> Iterator[tuple[Expr, Tensor]]:
    """Formulas and their vectors: the straight line through the ends, and tables of what that leaves."""
    slope = (along(high) - along(low)) / (high - low)
    yield symbol, slope
    yield S.One, along(low) - low * slope

    def between(a: float, b: float, depth: int) -> list[float]:
        half = (a + b) / 2
        bends = float((along(half) - (along(a) + along(b)) / 2).abs().max()) > tolerance()
        if depth < 2 or (bends and depth < _HALVINGS):  # a melting range's two kinks can cancel in the middle
            return [*between(a, half, depth + 1), *between(half, b, depth + 1)]
        return [half, b]

    knots = [low, *between(low, high, 1)]
    left = torch.stack([along(knot) - along(low) - (knot - low) * slope for knot in knots])
    while float(left.abs().max()) > tolerance():
        row, node = divmod(int(left.abs().argmax()), left.shape[1])
        weights, vector = left[:, node] / left[row, node], left[row]
        yield Table.through("start", knots, weights.tolist())(symbol), vector
        left = left - weights[:, None] * vector
