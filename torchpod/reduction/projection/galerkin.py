"""Galerkin projection of every operator onto the modes."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from sympy import Expr, S, Symbol
from torch import Tensor

from ...files.sparse import to_torch
from ...formulas.parsing import unparse
from ...full.operators.linear import plain_sum
from ...full.space.discretisation import Discretisation
from ...full.space.quadrature import Axis, Quadrature, apply
from ...memory import stacked
from ...problems.equations import DOMAIN, Entry
from ...reduced.structure import Block
from ..hyperreduction.expansions import Expander, Part
from ..hyperreduction.points import diffusion_quadrature
from ..hyperreduction.samplers import FluxSampler, Interpolant, Sampler, shape_at
from ..hyperreduction.tensors import factors, galerkin_tensor
from ..hyperreduction.terms import Affine, Term, enthalpy_levels
from ..pod.product import Product
from .regional_start import start_by_region

_PROBES = 4  # the first modes, which stand for the solutions
# A quadrature's error is rough, and moves the solution so many times less than its size in the energy norm.
_DAMPING = 10.0
_LEAST_SHARE = 1 / 16  # of the energy, that a region is taken to have
_LOCAL = 0.7  # of the nodes: a matrix that couples fewer is cut down to them


@dataclasses.dataclass(frozen=True, eq=False)
class Sampled:
    """A term that is evaluated at points. `interpolation` is its basis at those points."""

    block: Block
    x: Tensor
    gather: Tensor
    scatter: Tensor
    interpolation: Tensor | None
    stores: bool = False  # see `Term`


class _Local(NamedTuple):
    """A matrix on the `nodes` that it couples. That of a region or a patch takes the work of those alone."""

    matrix: Tensor
    nodes: Tensor | slice

    @staticmethod
    def of(matrix: sp.csr_matrix, device: torch.device) -> "_Local":
        if not matrix.data.all():
            matrix = matrix.copy()
            matrix.eliminate_zeros()
        used = np.diff(matrix.indptr) > 0
        used[matrix.indices] = True
        if 0 < used.mean() < _LOCAL:
            return _Local(
                to_torch(matrix[used][:, used], device), torch.from_numpy(np.flatnonzero(used)).to(device)
            )
        return _Local(to_torch(matrix, device), slice(None))


class Galerkin:
    """`basis` is the lift's vectors and then the `modes`. The inverse mass matrix is not yet applied.

    The `tests` are the modes over each species' mean capacity at `mu`. That is all that a constant capacity needs,
    and where species share their modes it keeps one from drowning the other.
    """

    def __init__(
        self, model: Discretisation, expand: Expander, lift: Tensor, modes: Tensor, mu: Mapping[str, float]
    ) -> None:
        self.model, self.space, self.expand = model, model.space, expand
        self.basis = stacked([lift, modes])
        self.modes = self.basis[len(lift) :]
        ones = modes.new_ones(model.shape[0])
        self._capacities = [
            self._mean_capacity(s, mu) if model.equations.capacity else one for s, one in enumerate(ones)
        ]
        self._mu, self._plain = mu, dict[int, Tensor]()  # see `_other_stiffness`
        self.origin = modes.new_zeros(1, model.equations.columns)
        self.grams = torch.stack([self._gram("L2"), self._gram("H1")])
        self.mass = self.grams[0].sum(dim=0)[len(lift) :, len(lift) :]

    @functools.cached_property
    def tests(self) -> Tensor:
        return (
            self.modes / torch.stack(self._capacities)[:, None]
            if self.model.equations.capacity
            else self.modes
        )

    def _gram(self, norm: str) -> Tensor:
        """`(species, entries, entries)`."""
        products = (Product.of(m, self.space.device) for m in self.model.species_products(norm))
        return torch.stack(
            [product.gram(rows) for product, rows in zip(products, self.basis.unbind(1), strict=True)]
        )

    def _tested(self, loads: Tensor, species: int) -> Tensor:
        """`(..., nodes)` to `(..., modes)`."""
        return loads @ self.modes[:, species].T / self._capacities[species]

    def _mean_capacity(self, species: int, mu: Mapping[str, float]) -> Tensor:
        total = self.basis.new_zeros(())
        for entry in self.model.equations.capacities(species):
            if not self.space.is_empty(entry.place):
                points = self.space.quadrature(entry.place)
                total += points.integrate(self.model.formulas([entry.expr])(points.x, 0.0, mu)[0]).sum()
        return total / self.space.mass.sum()

    def _projected(self, entries: Sequence[Entry], capacity: bool) -> Iterator[Part]:
        """The matrices of capacities or diffusions, as operators `(entries, modes)`. Numbers are summed first."""
        assemble = self.space.mass_matrix if capacity else self.space.diffusion_matrix
        for entry in (entry for entry in entries if not self.space.is_empty(entry.place)):
            s, place = entry.species, entry.place
            if entry.expr.has(*self.model.equations.spatial):
                x = self.space.coefficient_points(place)
                for part, own in self._matrices(entry, x, capacity, functools.partial(assemble, place)):
                    yield part.carrying(torch.stack([self._between(matrix, s, s) for matrix in own]))
            elif entry.expr.is_Number and entry.expr != 0:
                plain = tuple(e for e in entries if e.species == s and e.expr.is_Number and e.expr != 0)
                # In the place of the first: a `state_dict()` holds the operators in this order, without their formulas.
                if entry is next(e for e in plain if not self.space.is_empty(e.place)):
                    matrix = _Local.of(self.model.once(plain_sum, plain, capacity), self.space.device)
                    operator = self._between(matrix, s, s)
                    self._plain |= {} if capacity else {s: operator}
                    yield Part(S.One, self.origin, operator[None])
            else:
                operator = self._between(_Local.of(assemble(place, None), self.space.device), s, s)
                for part in self.expand(entry.expr, self.origin, entry.label):
                    yield part.carrying(part.values[..., None] * operator)

    def _matrices(
        self,
        entry: Entry,
        x: Tensor,
        form: Hashable,
        assemble: Callable[[Tensor], sp.csr_matrix],
        source: bool = False,
    ) -> Iterable[tuple[Part, Iterable[_Local]]]:
        """Each part of a coefficient at the points `x`, with the matrix of each of its shapes.

        Those of a field are many, and are kept for the next basis.
        """
        if (entry, form) in self.expand.matrices:
            return self.expand.matrices[entry, form]
        found = (
            (part, (_Local.of(assemble(shape), self.space.device) for shape in part.values))
            for part in self.expand(entry.expr, x, entry.label, not source)
        )
        if not entry.expr.has(*map(Symbol, self.expand.counts)):
            return found
        kept = [(part.carrying(part.values[:, :0].clone()), list(own)) for part, own in found]
        return self.expand.matrices.setdefault((entry, form), kept)

    def _between(self, local: _Local, trial: int, test: int) -> Tensor:
        """`(entries, modes)`, between two species."""
        images = apply(local.matrix, self.basis[:, trial, local.nodes])
        return images @ self.modes[:, test, local.nodes].T / self._capacities[test]

    def capacity(self) -> Iterator[Part]:
        """Nothing if the `tests` have left the plain mass matrix."""
        equations = self.model.equations
        if not all(entry.place == DOMAIN and entry.expr.is_Number for entry in equations.capacity):
            for species in range(self.model.shape[0]):
                yield from self._projected(equations.capacities(species), True)

    def storage(self) -> Iterator[Part]:
        """The linear part of an enthalpy, as `(entries + 1, modes)`. The last row takes off that of its level."""
        given, levels = self.model.equations, enthalpy_levels(self.model)
        yield Part(S.One, self.origin, self.basis.new_zeros(1, len(self.basis) + 1, len(self.modes)))
        for s, name in enumerate(given.species):
            stored = [entry for entry in given.enthalpy if entry.species == s]
            linear = [e for e in stored if e not in given.nonlinear_enthalpy]
            slopes = [dataclasses.replace(e, expr=e.expr.diff(Symbol(name))) for e in linear]
            with_level = copy.copy(self)
            with_level.basis = torch.cat([self.basis, torch.full_like(self.basis[:1], -levels[s])])
            yield from with_level._projected(slopes if stored else given.capacities(s), True)

    def diffusion(self) -> Iterator[Part]:
        """The plain ones. The others are among the affine parts or the terms."""
        for part in self._projected(self.model.equations.plain_diffusion, False):
            yield part.carrying(-part.values)

    def linear(self, affine: Sequence[Affine]) -> Iterator[Part]:
        for entry, variable, factor in affine:
            if variable != 1:
                points = self.space.quadrature(entry.place)
                species, axis = self.model.field(self.model.equations.fields.index(variable.name))
                assemble = functools.partial(points.matrix, test=entry.test, trial=axis)
                own = dataclasses.replace(entry, expr=factor)
                for part, matrices in self._matrices(own, points.x, variable, assemble, entry.test is None):
                    yield part.carrying(
                        torch.stack([self._between(m, species, entry.species) for m in matrices])
                    )

    def forcing(self, affine: Sequence[Affine]) -> Iterator[Part]:
        for entry, variable, factor in affine:
            if variable == 1:
                points = self.space.quadrature(entry.place)
                for part in self.expand(factor, points.x, entry.label):
                    yield part.carrying(self._tested(_by_rows(points.integrate, part.values), entry.species))
        for entry, vector in self.model.loads:
            yield Part(entry.expr, self.origin, self._tested(vector[None], entry.species))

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
            if not entry.place.name:
                nodes = free[entry.species]
                for part in self.expand(entry.expr, self.space.sites[nodes], entry.label):
                    values = dual.new_zeros(len(part.values), len(nodes))
                    values[:, nodes] = part.values
                    yield part.carrying(values @ dual[:, entry.species].T)
        for species in range(self.model.shape[0]):
            for part in start_by_region(self.model, self.expand, species):
                yield part.carrying((part.values * free[species]) @ dual[:, species].T)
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
                factors(term.expr, self.model.equations.fields),
            )
            values = {k: self._field(points, k) for k in set(species)}
            for coefficient, tests in self._tests(points, term).items():
                tensor, key = (
                    galerkin_tensor([values[s] for s in species], tests),
                    (len(species), coefficient),
                )
                found[key] = found[key] + tensor if key in found else tensor
        return found

    def sampled(self, sampler: Sampler, interpolant: Interpolant | None) -> Sampled:
        """A term at all its points, or at those of an `interpolant`."""
        term, points, species = sampler.term, sampler.points, sampler.fields
        channels: dict[object, list[tuple[int, Expr]]] = {}
        for s, coefficient, shape in term.uses:
            channels.setdefault(s if term.expr is None else coefficient, []).append((s, shape))
        formulas = () if term.expr is None else tuple(unparse(c * term.expr) for c in channels)
        if interpolant is None:
            gather = torch.cat([self._field(points, k) for k in species], dim=1)
            scatter = torch.cat(
                [self._weighted_tests(points, uses, term.test).T for uses in channels.values()]
            )
            return Sampled(
                Block(formulas, len(points.x), species), points.x, gather, scatter, None, term.stores
            )
        modes, chosen, values = interpolant
        gather = self._gather(sampler, chosen)
        loads = [
            sum(sampler.loads(modes, shape) @ self.tests[:, s, sampler.nodes].T for s, shape in uses)
            for uses in channels.values()
        ]
        scatter = torch.cat([torch.linalg.solve(values, load) for load in loads])
        block = Block(formulas, len(chosen), species, interpolated=True, anchored=sampler.anchor is not None)
        return Sampled(block, points.x[chosen], gather, scatter, values)

    def empirical_quadrature(self, sampler: FluxSampler, snapshots: Tensor, tolerance: float) -> Sampled:
        """A diffusion at a few points. `snapshots` span its flux, each as long as it is important."""
        (species, *_), points, size = (
            sampler.term.uses[0],
            sampler.points,
            (sampler.product(snapshots) * snapshots).sum(),
        )
        fluxes, loads = sampler.split(snapshots / size.sqrt() if size > 0 else snapshots)
        modes = self.modes[:, species]
        slopes, stores = _tested(sampler, modes, sampler.candidates), sampler.term.stores
        assemble = self.space.mass_matrix if stores else self.space.diffusion_matrix
        varying = slopes.abs().amax(dim=(1, 2)) > 0
        if not bool(varying.any()):  # no mode feels this diffusion
            return self._diffusion_at(sampler, sampler.candidates[:1], points.weights[:1])
        local = _Local.of(assemble(sampler.term.place, None), self.space.device)
        own, loads = modes[:, local.nodes][varying], loads @ modes[:, sampler.nodes][varying].T
        stiffness = apply(local.matrix, own) @ own.T
        rest = None
        if sampler.sparing and not stores:
            rest = self._other_stiffness(sampler)[varying][:, varying]
            here, elsewhere = (float(matrix.diagonal()[:_PROBES].sum()) for matrix in (stiffness, rest))
            tolerance *= _DAMPING / max(here / (here + elsewhere), _LEAST_SHARE) ** 0.5
        chosen, weights = diffusion_quadrature(fluxes, loads, slopes[varying], stiffness, tolerance, rest)
        return self._diffusion_at(sampler, sampler.candidates[chosen], weights)

    def _other_stiffness(self, sampler: FluxSampler) -> Tensor:
        """`(modes, modes)`: that of the diffusions which are numbers, over this one's greatest coefficient.

        The coefficient is taken at the start plus each of the first modes, scaled to a tenth of the spread.
        """
        s, mu, count = sampler.term.uses[0][0], self._mu, len(self.modes)
        start, coefficient = self.model.initial(0.0, mu)[:, sampler.nodes], self.modes.new_zeros(())
        for mode in self.modes[:_PROBES]:
            state = start + mode[:, sampler.nodes] * (0.1 * mode.square().mean().sqrt() / mode.abs().max())
            slopes = torch.stack(
                [sampler.local.evaluate(state[s], axis) for axis in range(self.model.equations.dim)]
            )
            ratio = sampler.values(state, 0.0, mu).norm() / slopes.norm()
            coefficient = coefficient.maximum(ratio.nan_to_num(0.0, 0.0))
        if s not in self._plain or not coefficient > 0:
            return self.modes.new_zeros(count, count)
        return self._plain[s][-count:] * self._capacities[s] / coefficient

    def _diffusion_at(self, sampler: Sampler, chosen: Tensor, weights: Tensor) -> Sampled:
        term, points = sampler.term, sampler.points
        scatter = (_tested(sampler, self.tests[:, term.uses[0][0]], chosen) * weights).flatten(1).T
        block = Block(tuple(map(unparse, term.fluxes)), len(chosen), sampler.fields)
        return Sampled(block, points.x[chosen], self._gather(sampler, chosen), scatter, None, term.stores)

    def _field(self, points: Quadrature, field: int) -> Tensor:
        """`(entries, points)`: a species or a component of its gradient, for each vector of the basis."""
        species, axis = self.model.field(field)
        return _by_rows(lambda rows: points.evaluate(rows, axis), self.basis[:, species])

    def _gather(self, sampler: Sampler, chosen: Tensor) -> Tensor:
        fields = map(self.model.field, sampler.fields)
        return torch.cat(
            [sampler.points.evaluate_at(self.basis[:, s], chosen, axis) for s, axis in fields], dim=1
        )

    def _weighted_tests(self, points: Quadrature, uses: Sequence[tuple[int, Expr]], axis: Axis) -> Tensor:
        total = self.modes.new_zeros(len(self.modes), len(points.x))
        for species, shape in uses:
            tests = _by_rows(lambda rows: points.test(rows, axis), self.tests[:, species])
            total.addcmul_(tests, shape_at(self.model, shape, points))
        return total

    def _tests(self, points: Quadrature, term: Term) -> dict[Expr, Tensor]:
        uses = {c: [(s, shape) for s, other, shape in term.uses if other == c] for _, c, _ in term.uses}
        return {
            coefficient: self._weighted_tests(points, pairs, term.test) for coefficient, pairs in uses.items()
        }


def _tested(sampler: Sampler, rows: Tensor, chosen: Tensor) -> Tensor:
    """`(rows, dim, chosen points)`: their gradients, or for an enthalpy their values."""
    points = sampler.points
    axes: Sequence[Axis] = [None] if sampler.term.stores else range(sampler.model.equations.dim)
    return _by_rows(
        lambda part: torch.stack([points.evaluate_at(part, chosen, a) for a in axes], dim=1), rows
    )


def _by_rows(function: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
    return torch.cat([function(part) for part in rows.split(8)])
