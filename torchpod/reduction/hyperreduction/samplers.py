"""Where a nonlinear term is evaluated offline, its snapshots, and its empirical interpolation."""

import dataclasses
import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import torch
from sympy import Expr
from torch import Tensor

from ...full.operators.sources import call_reaction
from ...full.space.discretisation import Discretisation
from ...full.space.quadrature import Axis, CellQuadrature, NodalQuadrature, Quadrature
from ...problems.equations import DOMAIN
from ..headers import Header
from ..pod.product import Product
from ..pod.spectrum import tie_breaker
from .points import deim_points
from .terms import Term, is_trainable
from .thinning import Thinning, sample, thinning

# Points from which an empirical quadrature picks its own, or one in each cell. The second is for a sparing plan.
_CANDIDATES = 2**15, 2**13


class Interpolant(NamedTuple):
    """A term's interpolation basis, the indices of its DEIM points, and its values there."""

    modes: Tensor
    points: Tensor
    values: Tensor


class Sampler:
    """Where a term is evaluated, and the snapshots and the product of its own POD.

    Its work is that of the term's place alone: `local` has the `points` for vectors at that place's `nodes`.
    """

    def __init__(
        self, model: Discretisation, term: Term, balanced: bool = False, sparing: bool = False
    ) -> None:
        self.model, self.term, self.balanced, self.sparing = model, term, balanced, sparing
        self.anchor: int | None = None
        self.thinning: Thinning | None = None
        space, exprs = model.space, term.fluxes or (() if term.expr is None else (term.expr,))
        self.fields = model.fields_in(exprs) if exprs else tuple(range(model.shape[0]))
        self.species = tuple(sorted({model.field(k)[0] for k in self.fields}))
        self.formula = (
            model.formulas(exprs, [model.equations.fields[k] for k in self.fields]) if exprs else None
        )
        nodal = term.treatment == "deim"
        self.points: Quadrature = (
            NodalQuadrature(space.mass, space.sites) if nodal else space.quadrature(term.place)
        )
        if term.stores:
            self.points = space.coefficient_quadrature(term.place)  # type: ignore[union-attr]
        self.nodes: Tensor | slice = slice(None)
        self.local = self.points
        if term.place != DOMAIN and isinstance(self.points, CellQuadrature):
            nodes, cells = self.points.cells.unique(return_inverse=True)
            self.nodes, self.local = nodes, dataclasses.replace(self.points, size=len(nodes), cells=cells)
        if term.treatment == "deim-quadrature" and isinstance(self.local, CellQuadrature):
            shapes = {shape: shape_at(model, shape, self.points) for *_, shape in term.uses}
            self.thinning = thinning(self.local, shapes, sparing)
        self.weights = (self.thinning or self.points).weights
        self.product = Product(diagonal=self.weights)
        if nodal and not balanced:
            # The paper subtracts the term's boundary value, which makes the gradient a norm for what is left.
            fixed = model.fixed.all(dim=0).nonzero()
            anchored = len(fixed) > 0 and not any(model.floating(s).any() for s in range(model.shape[0]))
            self.anchor = int(fixed[0]) if anchored else None
            matrix = space.stiffness if anchored else space.stiffness + space.mass
            self.product = Product.of(matrix, space.device)

    @functools.cached_property
    def constant(self) -> Tensor:
        """The snapshot of a term that is 1 everywhere."""
        return self.snapshot(self.weights.new_ones(1, len(self.points.x)))[0]

    @functools.cached_property
    def averaging(self) -> Tensor:
        """What gives the mean of a snapshot."""
        return self.weights / self.weights.sum()

    def values(self, state: Tensor, t: float, mu: Mapping[str, float]) -> Tensor:
        """`(rows, points)`: one row for a formula, and one for each species for a callable. `state` is at `nodes`."""
        points, fields = self.local, list(map(self.model.field, self.fields))
        if self.formula is None:
            return call_reaction(self.model.equations, points.evaluate(state), points.x, t, mu)
        if isinstance(points, NodalQuadrature):
            return self.formula(points.x, t, mu, [state[species] for species, _ in fields])
        u: dict[tuple[int, Axis], Tensor] = {}
        for species in self.species:
            own = [field for field in fields if field[0] == species]
            u.update(zip(own, points.evaluate_all(state[species], [axis for _, axis in own]), strict=True))
        return self.formula(points.x, t, mu, [u[field] for field in fields])

    def snapshot(self, values: Tensor) -> Tensor:
        rows = values if self.thinning is None else self.thinning.snapshots(values)
        return rows if self.anchor is None else rows - rows[:, self.anchor, None]

    def snapshots(self, header: Header, states: Tensor, indices: Sequence[int] = ()) -> Iterator[Tensor]:
        """Those of the states at `indices`, or of all."""
        generic = self.formula is None and is_trainable(self.model.equations.reaction)
        random = torch.Generator().manual_seed(0)
        if generic:
            low, high = states.amin(dim=(0, 2))[:, None], states.amax(dim=(0, 2))[:, None]
        for index in indices or range(len(states)):
            rows = self.values(states[index, :, self.nodes], t := float(header.t[index]), header.mu_at(index))
            if generic:
                scaled = (2 * self.points.evaluate(states[index]) - low - high) / (high - low).clamp_min(
                    1e-300
                )
                rows = _with_generic_reactions(rows, scaled, random)
            if self.sparing:  # a reduced solution may stray where the formula is not defined
                rows = rows.nan_to_num(0.0, 0.0, 0.0)
            elif not math.isfinite(rows.sum()):
                raise ValueError(
                    f"{self.term.label} is NaN or infinite for runs[{header.index}] at t = {t:g}. Keep its formula "
                    "defined for every state that occurs, as with sqrt(max(u, 0))."
                )
            yield self.snapshot(rows)

    def interpolate(self, modes: Tensor) -> Interpolant:
        candidates = modes if self.thinning is None else modes[:, : len(self.thinning.kept)]
        # Rounding, and with it the units, would decide between the equal points of a symmetric problem.
        chosen = deim_points(candidates * tie_breaker(candidates) if self.balanced else candidates)
        if self.thinning is not None:
            return Interpolant(modes, self.thinning.kept[chosen], modes[:, chosen])
        if self.anchor is not None:  # it comes first, with the constant function
            modes = torch.cat([modes.new_ones(1, modes.shape[1]), modes])
            chosen = torch.cat([chosen.new_tensor([self.anchor]), chosen])
        return Interpolant(modes, chosen, modes[:, chosen])

    def loads(self, snapshots: Tensor, shape: Expr) -> Tensor:
        """The load vectors of `snapshots` times `shape`, at the `nodes`."""
        if self.thinning is not None:
            return self.thinning.loads(snapshots, shape)
        values = shape_at(self.model, shape, self.points)
        return torch.cat([self.local.integrate(part * values) for part in snapshots.split(8)])


class FluxSampler(Sampler):
    """For a diffusion or an enthalpy. A snapshot is each component at the `candidates`, and then the exact load."""

    def __init__(
        self, model: Discretisation, term: Term, balanced: bool = False, sparing: bool = False
    ) -> None:
        super().__init__(model, term, balanced, sparing)
        assert isinstance(self.local, CellQuadrature)
        weights, self.size = self.local.weights.view(len(self.local.cells), -1), self.local.size
        each = -(-_CANDIDATES[sparing and not term.stores] // len(weights))
        everywhere = torch.arange(weights.numel(), device=weights.device), weights.flatten()
        self.candidates, own = sample(weights, each) if 2 * each < weights.shape[1] else everywhere
        self.weights = torch.cat([*[own] * len(term.fluxes), own.new_zeros(self.size)])
        self.product = Product(diagonal=self.weights)

    @functools.cached_property
    def constant(self) -> Tensor:
        """There is none to keep apart."""
        return torch.zeros_like(self.weights)

    def snapshot(self, values: Tensor) -> Tensor:
        assert isinstance(self.local, CellQuadrature)
        terms = ((part, None if self.term.stores else axis) for axis, part in enumerate(values))
        load = self.local.integrate_all(terms, values.new_zeros(self.size))
        return torch.cat([values[:, self.candidates].flatten(), load])[None]

    def split(self, snapshots: Tensor) -> tuple[Tensor, Tensor]:
        """The fluxes `(k, dim, candidates)` and their loads at the `nodes`."""
        fluxes, loads = snapshots.tensor_split([-self.size], dim=1)
        return fluxes.unflatten(1, (-1, len(self.candidates))), loads


def sampler_for(model: Discretisation, term: Term, balanced: bool, sparing: bool) -> Sampler:
    return (FluxSampler if term.fluxes else Sampler)(model, term, balanced, sparing)


def shape_at(model: Discretisation, shape: Expr, points: Quadrature) -> Tensor:
    """The values of a formula in the coordinates alone."""
    return model.formulas([shape])(points.x, 0.0, model.equations.parameters)[0]


def _with_generic_reactions(rows: Tensor, scaled: Tensor, random: torch.Generator) -> Tensor:
    """A reaction that is still to be learned says little of what it will be. Random cubics of the state do."""
    draws = torch.randn(2, 3, len(scaled) + 1, generator=random, dtype=torch.float64, device="cpu").to(
        scaled.device
    )
    rows = torch.cat([rows, (draws[..., 1:] @ scaled + 2 * draws[..., :1]).prod(dim=1)])
    return rows / rows.square().mean(dim=1, keepdim=True).sqrt().clamp_min(1e-300)
