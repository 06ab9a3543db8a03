"""The affine parts of a problem's sources and transport, and its nonlinear terms, each distinct one once."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import torch
from sympy import Add, Expr, Float, S, Symbol
from torch import Tensor

from ...arguments import field_counts
from ...formulas.splitting import by_space, by_species, degree
from ...full.space.discretisation import Discretisation
from ...full.space.quadrature import Axis
from ...problems.equations import DOMAIN, Entry, Place

_FEW = 16  # a term with no more points than this keeps them all
_FEW_STORING = 400  # and likewise an enthalpy
TERM_SHARE = 0.03  # of the states' relative POD error, to which a term's own POD is held


@dataclass(eq=False)
class Term:
    """A formula in the species and their gradients, tested against a function or its derivative along `test`.

    `expr` enters the equation of each species in `uses`, times a coefficient and a shape in space.
    """

    place: Place
    expr: Expr | None  # None stands for the callable reaction
    uses: list[tuple[int, Expr, Expr]] = field(default_factory=list)
    treatment: str = "deim-quadrature"
    test: Axis = None
    # A diffusion that is sampled stays whole: these are tested along each axis in turn, and `expr` is the first.
    fluxes: tuple[Expr, ...] = ()
    stores: bool = (
        False  # it is part of an enthalpy, on the left-hand side. If sampled, it is its own one flux.
    )

    @property
    def label(self) -> str:
        return "An enthalpy" if self.stores else "A diffusion" if self.fluxes else "The reaction"

    @property
    def is_learnt(self) -> bool:
        """Whether its points come from snapshots."""
        return self.treatment not in ("tensor", "full")


Affine = tuple[Entry, Expr, Expr]  # the entry that it is part of; 1 or one of the fields; its factor


def split_sources(
    model: Discretisation, nonlinearity: str, as_written: bool
) -> tuple[list[Affine], list[Term]]:
    species, tensor = [Symbol(name) for name in model.equations.fields], nonlinearity == "tensor"
    affine, terms, diffusions = list[Affine](), dict[object, Term](), []
    entries = [entry for entry in model.equations.sources if not model.space.is_empty(entry.place)]
    for transport in model.transport:
        if transport.diffusive and not transport.linear and nonlinearity.startswith("deim"):
            # Interpolated, it could turn negative. With positive weights it cannot.
            fluxes, uses = tuple(e.expr for e in transport.sources), [(transport.species, S.One, S.One)]
            diffusions.append(Term(transport.place, fluxes[0], uses, "empirical-quadrature", fluxes=fluxes))
        else:
            entries += transport.sources
    for entry in entries:
        for part, factor in by_species(entry.expr, species, tensor, tensor or not as_written).items():
            if part == 1 or part.is_Symbol:
                affine.append((entry, part, factor))
                continue
            if tensor and not _is_monomial(part, species):
                raise ValueError(_no_tensor(entry, part, species))
            separate, rest = by_space(factor, model.equations.maps, field_counts(model.equations.parameters))
            uses = [(part, coefficient, shape) for coefficient, shape in separate.items()]
            for expr, coefficient, shape in uses + [(part * rest, S.One, S.One)] * (rest != 0):
                term = terms.setdefault(
                    (entry.place, expr, entry.test), Term(entry.place, expr, test=entry.test)
                )
                term.uses.append((entry.species, coefficient, shape))
    if model.equations.reaction is not None:
        if nonlinearity == "tensor":
            raise ValueError(
                "nonlinearity='tensor' needs a polynomial formula, and the reaction is a callable. "
                "Use 'deim-quadrature'."
            )
        terms[None] = Term(DOMAIN, None, [(s, S.One, S.One) for s in range(model.shape[0])])
    for term in terms.values():
        term.treatment = _treatment(model, term, nonlinearity, species)
    return affine, [*terms.values(), *diffusions, *_enthalpies(model, nonlinearity)]


def enthalpy_levels(model: Discretisation) -> list[float]:
    """For each species, the value from which its enthalpy is counted. An offset would loosen every tolerance."""
    start = model.initial(0.0, model.equations.parameters)
    return start.nan_to_num(0.0, 0.0, 0.0).mean(dim=1).tolist()


def _enthalpies(model: Discretisation, nonlinearity: str) -> Iterator[Term]:
    """Positive weights keep the reduced mass positive in every state. A front needs most points of a small place."""
    given = model.equations
    entries = [entry for entry in given.nonlinear_enthalpy if not model.space.is_empty(entry.place)]
    levels = enthalpy_levels(model) if entries else []
    for species, place in dict.fromkeys((entry.species, entry.place) for entry in entries):
        expr = Add(*(entry.expr for entry in entries if (entry.species, entry.place) == (species, place)))
        with contextlib.suppress(ArithmeticError, ValueError):  # as for a logarithm at zero
            level = expr.xreplace({Symbol(given.species[species]): Float(levels[species])})
            expr -= 0 if level.has(S.ComplexInfinity, S.NaN) else level
        whole = (
            not nonlinearity.startswith("deim") or len(model.space.coefficient_points(place)) <= _FEW_STORING
        )
        treatment, fluxes = ("full", ()) if whole else ("empirical-quadrature", (expr,))
        yield Term(place, expr, [(species, S.One, S.One)], treatment, fluxes=fluxes, stores=True)


def _is_monomial(expr: Expr, species: Sequence[Symbol]) -> bool:
    return all(base in species and power > 0 for base, power in expr.as_powers_dict().items())


def _no_tensor(entry: Entry, part: Expr, species: Sequence[Symbol]) -> str:
    polynomial = degree(part, dict.fromkeys(species, 1)) < math.inf
    fault = "is too large to multiply out" if polynomial else "is no polynomial in the species"
    return f"nonlinearity='tensor' needs a polynomial, but {entry.label} {fault}. Use 'deim-quadrature'."


def _treatment(model: Discretisation, term: Term, nonlinearity: str, species: Sequence[Symbol]) -> str:
    if nonlinearity == "tensor" and term.expr is not None and _is_monomial(term.expr, species):
        return "tensor"
    if nonlinearity == "full" or (term.place.boundary and len(model.space.quadrature(term.place).x) <= _FEW):
        return "full"
    has_gradients = term.expr is not None and term.expr.has(*species[model.shape[0] :])
    return (
        "deim" if nonlinearity == "deim" and term.place == DOMAIN and not has_gradients else "deim-quadrature"
    )


def is_trainable(reaction: object) -> bool:
    return isinstance(reaction, torch.nn.Module) and any(p.requires_grad for p in reaction.parameters())


def default_points(values: Tensor, modes: int, relative_tail: float) -> int:
    """Half as many again as `modes`, and more until the term's POD error is well below that of the states."""
    tails = (values / values[:1]).square().flip(0).cumsum(0).flip(0).sqrt()
    needed = int((tails > TERM_SHARE * relative_tail * tails[:1]).sum())
    return min(max(needed, modes + modes // 2 + 4), most_points(modes))


def most_points(modes: int) -> int:
    return 3 * modes + 20
