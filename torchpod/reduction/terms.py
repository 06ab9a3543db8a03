"""The nonlinear terms of a problem, each distinct one once, and their empirical interpolation."""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from sympy import Expr, S, Symbol
from torch import Tensor

from ..formulas.splitting import by_space, by_species, degree
from ..full.discretisation import Discretisation
from ..full.quadrature import CellQuadrature, NodalQuadrature, Quadrature
from ..full.sources import call_reaction
from ..problems.equations import DOMAIN, Entry, Place
from .deim import deim_points
from .headers import Header
from .product import Product
from .spectrum import tie_breaker
from .thinning import Thinning, thinning

_FEW = 16  # a term with no more points than this keeps them all
TERM_SHARE = 0.03  # of the states' relative POD error, to which a term's own POD is held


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
    model: Discretisation, nonlinearity: str, as_written: bool
) -> tuple[list[tuple[Entry, Expr, Expr]], list[Term]]:
    """The affine parts, as (entry, 1 or a species, its factor), and the nonlinear terms."""
    species = [Symbol(name) for name in model.equations.species]
    affine, terms = [], {}  # type: ignore[var-annotated]
    for entry in model.equations.sources:
        if len(model.space.quadrature(entry.place).x) == 0:
            continue
        tensor = nonlinearity == "tensor"
        for part, factor in by_species(entry.expr, species, tensor, tensor or not as_written).items():
            if part == 1 or part.is_Symbol:
                affine.append((entry, part, factor))
                continue
            if tensor and not _is_monomial(part, species):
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

    def __init__(self, model: Discretisation, term: Term, balanced: bool = False) -> None:
        self.model, self.term, self.balanced = model, term, balanced
        self.anchor: int | None = None
        self.thinning: Thinning | None = None
        space, names = model.space, model.equations.species
        self.species = tuple(s for s, n in enumerate(names) if term.expr is None or term.expr.has(Symbol(n)))
        self.formula = None if term.expr is None else model.formulas([term.expr], names)
        nodal = term.treatment == "deim"
        self.points: Quadrature = (
            NodalQuadrature(space.mass, space.nodes) if nodal else space.quadrature(term.place)
        )
        if term.treatment == "deim-quadrature" and isinstance(self.points, CellQuadrature):
            shapes = {shape: shape_at(model, shape, self.points) for *_, shape in term.uses}
            self.thinning = thinning(self.points, shapes)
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
        """`(rows, points)`: one row for a formula, and one for each species for a callable."""
        u = self.points.evaluate(state)
        if self.formula is not None:
            return self.formula(self.points.x, t, mu, u.unbind())
        return call_reaction(self.model.equations.reaction, u, self.points.x, t, mu)  # type: ignore[arg-type]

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
            rows = self.values(states[index], t := float(header.t[index]), header.mu_at(index))
            if generic:
                scaled = (2 * self.points.evaluate(states[index]) - low - high) / (high - low).clamp_min(
                    1e-300
                )
                rows = _with_generic_reactions(rows, scaled, random)
            if not math.isfinite(rows.sum()):
                raise ValueError(
                    f"The reaction is NaN or infinite for runs[{header.index}] at t = {t:g}. Keep its formula "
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
        """The load vectors of `snapshots` times `shape`."""
        if self.thinning is not None:
            return self.thinning.loads(snapshots, shape)
        values = shape_at(self.model, shape, self.points)
        return torch.cat([self.points.integrate(part * values) for part in snapshots.split(8)])


def shape_at(model: Discretisation, shape: Expr, points: Quadrature) -> Tensor:
    """The values of a formula in the coordinates alone."""
    return model.formulas([shape])(points.x, 0.0, model.equations.parameters)[0]


def is_trainable(reaction: object) -> bool:
    return isinstance(reaction, torch.nn.Module) and any(p.requires_grad for p in reaction.parameters())


def _with_generic_reactions(rows: Tensor, scaled: Tensor, random: torch.Generator) -> Tensor:
    """A reaction that is still to be learned says little of what it will be. Random cubics of the state do."""
    draws = torch.randn(2, 3, len(scaled) + 1, generator=random, dtype=torch.float64, device="cpu").to(
        scaled.device
    )
    rows = torch.cat([rows, (draws[..., 1:] @ scaled + 2 * draws[..., :1]).prod(dim=1)])
    return rows / rows.square().mean(dim=1, keepdim=True).sqrt().clamp_min(1e-300)


def default_points(values: Tensor, modes: int, relative_tail: float) -> int:
    """Half as many again as `modes`, and more until the term's POD error is well below that of the states."""
    tails = (values / values[:1]).square().flip(0).cumsum(0).flip(0).sqrt()
    needed = int((tails > TERM_SHARE * relative_tail * tails[:1]).sum())
    return min(max(needed, modes + modes // 2 + 4), most_points(modes))


def most_points(modes: int) -> int:
    return 3 * modes + 20
