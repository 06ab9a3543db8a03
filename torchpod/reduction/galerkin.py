"""Galerkin projection of every operator onto the modes."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence

import torch
from sympy import Expr, S
from torch import Tensor

from ..files.sparse import to_torch
from ..formulas.parsing import AXES, unparse
from ..full.discretisation import Discretisation
from ..full.quadrature import Quadrature, apply
from ..problems.equations import Entry
from ..reduced.structure import Block
from .expansions import Expander, Part
from .tensors import factors, galerkin_tensor
from .terms import Interpolant, Sampler, Term, shape_at


@dataclasses.dataclass(frozen=True, eq=False)
class Sampled:
    """A term that is evaluated at points. `interpolation` is its basis at those points."""

    block: Block
    x: Tensor
    gather: Tensor
    scatter: Tensor
    interpolation: Tensor | None


class Galerkin:
    """`basis` is the lift's vectors and then the `modes`. The inverse mass matrix is not yet applied."""

    def __init__(self, model: Discretisation, expand: Expander, lift: Tensor, modes: Tensor) -> None:
        self.model, self.space, self.expand = model, model.space, expand
        self.basis = torch.cat([lift, modes])
        self.modes = self.basis[len(lift) :]
        self.origin = modes.new_zeros(1, model.equations.dim)
        self.grams = torch.stack([self._gram("L2"), self._gram("H1")])
        self.mass = self.grams[0].sum(dim=0)[len(lift) :, len(lift) :]

    def _gram(self, norm: str) -> Tensor:
        """`(species, entries, entries)`."""
        matrices = (to_torch(m, self.space.device) for m in self.model.species_products(norm))
        return torch.stack(
            [apply(m, rows) @ rows.T for m, rows in zip(matrices, self.basis.unbind(1), strict=True)]
        )

    def diffusion(self) -> Iterator[Part]:
        for entry in self.model.equations.diffusion:
            s, varies = entry.species, entry.expr.has(*AXES)
            x = self.space.coefficient_points(entry.place) if varies else self.origin
            for part in self.expand(entry.expr, x, entry.label):
                operators = []
                for shape in part.values:
                    matrix = self.space.diffusion_matrix(entry.place, shape if varies else None)
                    loads = apply(to_torch(matrix, self.space.device), self.basis[:, s]) * (
                        1 if varies else shape
                    )
                    operators.append(-loads @ self.modes[:, s].T)
                yield part.carrying(torch.stack(operators))

    def diffusion_checks(self) -> Iterator[Part]:
        """Each diffusion at a few points, so that a solve can refuse a negative one."""
        for entry in self.model.equations.diffusion:
            x = self.space.coefficient_points(entry.place) if entry.expr.has(*AXES) else self.origin
            x = x[:: len(x) // 64 + 1]
            yield Part(entry.expr, x, x.new_zeros(len(x)))

    def linear(self, affine: Sequence[tuple[Entry, Expr, Expr]]) -> Iterator[Part]:
        for entry, variable, factor in affine:
            if variable != 1:
                points = self.space.quadrature(entry.place)
                trial = self.basis[:, self.model.equations.species.index(variable.name)]
                for part in self.expand(factor, points.x, entry.label):
                    matrices = (to_torch(points.matrix(shape), self.space.device) for shape in part.values)
                    tests = self.modes[:, entry.species].T
                    yield part.carrying(torch.stack([apply(matrix, trial) @ tests for matrix in matrices]))

    def forcing(self, affine: Sequence[tuple[Entry, Expr, Expr]]) -> Iterator[Part]:
        for entry, variable, factor in affine:
            if variable == 1:
                points = self.space.quadrature(entry.place)
                for part in self.expand(factor, points.x, entry.label):
                    yield part.carrying(
                        _by_rows(points.integrate, part.values) @ self.modes[:, entry.species].T
                    )
        for entry, vector in self.model.loads:
            yield Part(entry.expr, self.origin, (self.modes[:, entry.species] @ vector)[None])

    def drift(self, moving: Sequence[Part]) -> list[Part]:
        """What the moving parts of the lift add to the forcing, by their own rates."""
        if not moving:
            return []
        weighted = apply(self.model.product("L2"), self.modes.flatten(1)).T
        return [part.carrying(-part.values.flatten(1) @ weighted, rate=True) for part in moving]

    def start(self, lift: Sequence[Part], dual: Tensor) -> Iterator[Part]:
        """The projection of the initial value less the lift. Dirichlet values override the former."""
        free = ~self.model.fixed
        for entry in self.model.equations.initial:
            nodes = free[entry.species]
            for part in self.expand(entry.expr, self.space.nodes[nodes], entry.label):
                yield part.carrying(part.values @ dual[:, entry.species, nodes].T)
        for species, values in self.model.starts.items():
            yield Part(S.One, self.origin, (dual[:, species] @ (values * free[species]))[None])
        for part in lift:
            yield part.carrying(-(part.values * free).flatten(1) @ dual.flatten(1).T)

    def tensors(self, terms: Sequence[Term]) -> dict[tuple[int, Expr], Tensor]:
        """One for each degree and coefficient."""
        found: dict[tuple[int, Expr], Tensor] = {}
        for term in terms:
            points, species = (
                self.space.quadrature(term.place),
                factors(term.expr, self.model.equations.species),
            )
            values = {s: _by_rows(points.evaluate, self.basis[:, s]) for s in set(species)}
            for coefficient, tests in self._tests(points, term).items():
                tensor, key = (
                    galerkin_tensor([values[s] for s in species], tests),
                    (len(species), coefficient),
                )
                found[key] = found[key] + tensor if key in found else tensor
        return found

    def sampled(self, sampler: Sampler, interpolant: Interpolant | None) -> Sampled:
        """A term at all its points, or at those of an `interpolant`."""
        term, points, species = sampler.term, sampler.points, sampler.species
        channels: dict[object, list[tuple[int, Expr]]] = {}
        for s, coefficient, shape in term.uses:
            channels.setdefault(s if term.expr is None else coefficient, []).append((s, shape))
        formulas = () if term.expr is None else tuple(unparse(c * term.expr) for c in channels)
        if interpolant is None:
            gather = torch.cat([_by_rows(points.evaluate, self.basis[:, s]) for s in species], dim=1)
            scatter = torch.cat([self._weighted_tests(points, uses).T for uses in channels.values()])
            return Sampled(Block(formulas, len(points.x), species), points.x, gather, scatter, None)
        modes, chosen, values = interpolant
        gather = torch.cat([points.evaluate_at(self.basis[:, s], chosen) for s in species], dim=1)
        loads = [
            sum(sampler.loads(modes, shape) @ self.modes[:, s].T for s, shape in uses)
            for uses in channels.values()
        ]
        scatter = torch.cat([torch.linalg.solve(values, load) for load in loads])
        block = Block(formulas, len(chosen), species, interpolated=True, anchored=sampler.anchor is not None)
        return Sampled(block, points.x[chosen], gather, scatter, values)

    def _weighted_tests(self, points: Quadrature, uses: Sequence[tuple[int, Expr]]) -> Tensor:
        total = self.modes.new_zeros(len(self.modes), len(points.x))
        for species, shape in uses:
            total.addcmul_(_by_rows(points.test, self.modes[:, species]), shape_at(self.model, shape, points))
        return total

    def _tests(self, points: Quadrature, term: Term) -> dict[Expr, Tensor]:
        uses = {c: [(s, shape) for s, other, shape in term.uses if other == c] for _, c, _ in term.uses}
        return {coefficient: self._weighted_tests(points, pairs) for coefficient, pairs in uses.items()}


def _by_rows(function: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
    return torch.cat([function(part) for part in rows.split(8)])
