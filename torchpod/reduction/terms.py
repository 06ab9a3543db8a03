"""The nonlinear terms of a problem, each distinct one once, and their empirical interpolation."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from sympy import Expr, S, Symbol
from torch import Tensor

from ..formulas.splitting import by_space, by_species, degree
from ..full.discretisation import Discretisation
from ..full.quadrature import CellQuadrature, NodalQuadrature, Quadrature
from ..full.sources import call_reaction
from ..problems.equations import DOMAIN, Entry, Place
from .deim import deim_points
from .pod import Basis
from .product import Product
from .snapshot_sets import Header
from .thinning import Thinning, thinning

_FEW = 16  # a term with no more points than this keeps them all


@dataclass(eq=False)
class Term:
    """`expr` enters the equation of each species in `uses`, times a coefficient and a shape in space."""

    place: Place
    expr: Expr | None  # None stands for the callable reaction
    uses: list[tuple[int, Expr, Expr]] = field(default_factory=list)
    treatment: str = "deim-quadrature"


class Interpolant(NamedTuple):
    """A term's interpolation basis, the indices of its DEIM points, and its values there."""

    modes: Tensor
    points: Tensor
    values: Tensor


def split_sources(
    model: Discretisation, nonlinearity: str
) -> tuple[list[tuple[Entry, Expr, Expr]], list[Term]]:
    """The affine parts, as (entry, 1 or a species, its factor), and the nonlinear terms."""
    species = [Symbol(name) for name in model.equations.species]
    affine, terms = [], {}  # type: ignore[var-annotated]
    for entry in model.equations.sources:
        if len(model.space.quadrature(entry.place).x) == 0:
            continue
        for part, factor in by_species(entry.expr, species, nonlinearity == "tensor").items():
            if part == 1 or part.is_Symbol:
                affine.append((entry, part, factor))
                continue
            if nonlinearity == "tensor" and not _is_monomial(part, species):
                raise ValueError(_no_tensor(entry, part, species))
            separate, rest = by_space(factor)
            uses = [(part, coefficient, shape) for coefficient, shape in separate.items()]
            for expr, coefficient, shape in uses + [(part * rest, S.One, S.One)] * (rest != 0):
                term = terms.setdefault((entry.place, expr), Term(entry.place, expr))
                term.uses.append((entry.species, coefficient, shape))
    if model.equations.reaction is not None:
        if nonlinearity == "tensor":
            raise ValueError(
                "nonlinearity='tensor' needs a polynomial formula, and the reaction is a callable. "
                "Use 'deim-quadrature'."
            )
        terms[None] = Term(DOMAIN, None, [(s, S.One, S.One) for s in range(len(species))])
    for term in terms.values():
        term.treatment = _treatment(model, term, nonlinearity, species)
    return affine, list(terms.values())


def _is_monomial(expr: Expr, species: list[Symbol]) -> bool:
    return all(base in species and power > 0 for base, power in expr.as_powers_dict().items())


def _no_tensor(entry: Entry, part: Expr, species: list[Symbol]) -> str:
    polynomial = degree(part, dict.fromkeys(species, 1)) < math.inf
    fault = "is too large to multiply out" if polynomial else "is no polynomial in the species"
    return f"nonlinearity='tensor' needs a polynomial, but {entry.label} {fault}. Use 'deim-quadrature'."


def _treatment(model: Discretisation, term: Term, nonlinearity: str, species: list[Symbol]) -> str:
    if nonlinearity == "tensor" and term.expr is not None and _is_monomial(term.expr, species):
        return "tensor"
    if nonlinearity == "full" or (term.place.boundary and len(model.space.quadrature(term.place).x) <= _FEW):
        return "full"
    return "deim" if nonlinearity == "deim" and term.place == DOMAIN else "deim-quadrature"


class Sampler:
    """Where a term is evaluated, and the snapshots and the product of its own POD."""

    def __init__(self, model: Discretisation, term: Term) -> None:
        self.model, self.term, self.anchor = model, term, None
        self.thinning: Thinning | None = None
        space = model.space
        if term.treatment != "deim":
            self.points: Quadrature = space.quadrature(term.place)
            if term.treatment == "deim-quadrature" and isinstance(self.points, CellQuadrature):
                shapes = {shape: shape_at(model, shape, self.points) for *_, shape in term.uses}
                self.thinning = thinning(self.points, shapes)
            self.product = Product(diagonal=(self.thinning or self.points).weights)
            return
        # The paper subtracts the term's boundary value, which makes the gradient a norm for what is left.
        self.points = NodalQuadrature(space.mass, space.nodes)
        fixed = model.fixed.all(dim=0).nonzero()
        anchored = len(fixed) > 0 and not any(model.floating(s).any() for s in range(model.shape[0]))
        self.anchor = int(fixed[0]) if anchored else None
        self.product = Product.of(space.stiffness if anchored else space.stiffness + space.mass, space.device)

    def snapshots(self, header: Header, states: Tensor) -> Iterator[Tensor]:
        equations, x = self.model.equations, self.points.x
        formula = None if self.term.expr is None else self.model.formulas([self.term.expr], equations.species)
        random = torch.Generator().manual_seed(0)
        low, high = states.amin(dim=(0, 2))[:, None], states.amax(dim=(0, 2))[:, None]
        for t, state in zip(header.t.tolist(), states, strict=True):
            u = self.points.evaluate(state)
            if formula is not None:
                rows = formula(x, t, header.mu, u.unbind())
            else:
                rows = call_reaction(equations.reaction, u, x, t, header.mu)  # type: ignore[arg-type]
                if is_trainable(equations.reaction):
                    rows = _with_generic_reactions(
                        rows, (2 * u - low - high) / (high - low).clamp_min(1e-300), random
                    )
            if not math.isfinite(rows.sum()):
                raise ValueError(
                    f"The reaction is NaN or infinite for runs[{header.index}] at t = {t:g}. Keep its formula "
                    "defined for every state that occurs, as with sqrt(max(u, 0))."
                )
            if self.thinning is not None:
                rows = self.thinning.snapshots(rows)
            yield rows if self.anchor is None else rows - rows[:, self.anchor, None]

    def interpolate(self, basis: Basis, count: int) -> Interpolant:
        modes = basis.modes[:count]
        if self.thinning is not None:
            chosen = deim_points(modes[:, : len(self.thinning.kept)])
            return Interpolant(modes, self.thinning.kept[chosen], modes[:, chosen])
        chosen = deim_points(modes)
        if self.anchor is not None:  # it comes first, with the constant function
            modes = torch.cat([modes.new_ones(1, modes.shape[1]), modes])
            chosen = torch.cat([chosen.new_tensor([self.anchor]), chosen])
        return Interpolant(modes, chosen, modes[:, chosen])

    def loads(self, snapshots: Tensor, shape: Expr) -> Tensor:
        """The load vectors of `snapshots` times `shape`."""
        if self.thinning is not None:
            return self.thinning.loads(snapshots, shape)
        values = shape_at(self.model, shape, self.points)
        return torch.cat([self.points.integrate(part * values) for part in snapshots.split(8)])


def shape_at(model: Discretisation, shape: Expr, points: Quadrature) -> Tensor:
    """The values of a formula in the coordinates alone."""
    return model.formulas([shape])(points.x, 0.0, model.equations.parameters)[0]


def is_trainable(reaction: Any) -> bool:
    return isinstance(reaction, torch.nn.Module) and any(p.requires_grad for p in reaction.parameters())


def _with_generic_reactions(rows: Tensor, scaled: Tensor, random: torch.Generator) -> Tensor:
    """A reaction that is still to be learned says little of what it will be. Random cubics of the state do."""
    draws = torch.randn(2, 3, len(scaled) + 1, generator=random, dtype=torch.float64, device="cpu").to(
        scaled.device
    )
    rows = torch.cat([rows, (draws[..., 1:] @ scaled + 2 * draws[..., :1]).prod(dim=1)])
    return rows / rows.square().mean(dim=1, keepdim=True).sqrt().clamp_min(1e-300)


def default_points(values: Tensor, state: Basis) -> int:
    """Half as many again as modes, and more until the term's POD error is well below that of the state."""
    modes = len(state.modes)
    tails = values.square().flip(0).cumsum(0).flip(0).sqrt()
    needed = int((tails > 0.03 * state.error / state.singular_values.norm() * values.norm()).sum())
    return min(max(needed, modes + modes // 2 + 4), most_points(modes))


def most_points(modes: int) -> int:
    return 3 * modes + 20
