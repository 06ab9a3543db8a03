"""The matrices of the full model at one parameter value: the mass, and the linear diffusion and flow."""

import functools
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from ...files.sparse import to_torch
from ...formulas.program import names_read, symbol_of
from ...problems.equations import Entry
from ...signals import Member, Signal, values_at
from ..space.discretisation import Discretisation, check_defined
from ..space.shifted import ShiftedSolver, equal_groups
from .sources import TransportSource


def plain_sum(model: Discretisation, entries: Sequence[Entry], capacity: bool) -> sp.csr_matrix:
    """The matrix of capacities or diffusions that are numbers."""
    space = model.space
    assemble = space.mass_matrix if capacity else space.diffusion_matrix
    terms = (
        float(entry.expr) * assemble(entry.place, None)
        for entry in entries
        if not space.is_empty(entry.place)
    )
    total = sum(terms, sp.csr_matrix((space.size, space.size)))
    total.sum_duplicates()
    return total


class LinearOperator:
    """M and K of M y' = -K y + sources, for the flattened state. Their rows at Dirichlet nodes are zero."""

    def __init__(self, model: Discretisation, mu: Member, t: float) -> None:
        self.model, self.free = model, ~model.fixed.numpy(force=True)
        equations, space = model.equations, model.space
        self.rows = sp.diags(self.free.ravel().astype(float))
        self._diffusion = equations.plain_diffusion
        linear = [term for term in model.transport if term.linear]
        self._transport = [TransportSource(model, term) for term in linear]
        entries = [*self._diffusion, *(entry for term in linear for entry in term.sources)]
        self._formulas = functools.cache(lambda expr: model.formulas([expr]))
        self._shapes: dict[Entry, tuple[Tensor, sp.csr_matrix]] = {}
        self._timed = any(entry.timed for entry in entries)
        self._signals = [
            name
            for name, v in mu.items()
            if isinstance(v, Signal) and any(e.expr.has(symbol_of(name)) for e in entries)
        ]
        self.masses = [self._mass(species, mu, t) for species in range(model.shape[0])]
        self.mass = self._free_rows(self.masses)
        self.mass_tensor = to_torch(self.mass, space.device, copy=False)
        self._made_for: Hashable = None
        self.update(t, values_at(mu, t))

    @property
    def moves(self) -> bool:
        """Whether K changes in time."""
        return self._timed or bool(self._signals)

    @functools.cached_property
    def _solvers(self) -> list[tuple[list[int], ShiftedSolver]]:
        groups = equal_groups([self._signature(species) for species in range(self.model.shape[0])])
        return [(group, ShiftedSolver(self.masses[group[0]], self.free[group[:1]])) for group in groups]

    def _signature(self, species: int) -> Hashable:
        """Species for which it is equal share their factorisations."""
        given = self.model.equations
        kinds = given.capacity, given.velocity, given.diffusion
        own = tuple(tuple((e.place, e.expr) for e in entries if e.species == species) for entries in kinds)
        return self.free[species].tobytes(), own

    def update(self, t: float, mu: Mapping[str, float]) -> None:
        """Brings K to the time `t`, at which the parameters have the values `mu`."""
        inputs = (t if self._timed else 0.0, *(mu[name] for name in self._signals))
        if inputs == self._made_for:
            return
        self._made_for, (species, nodes) = inputs, self.model.shape
        parts = [self._terms([e for e in self._diffusion if e.species == s], t, mu) for s in range(species)]
        for term in self._transport:
            parts[term.species].append(-term.blocks(t, mu, self.model.zeros())[term.species])
        self._matrices = [sum(own[1:], own[0]) if own else sp.csr_matrix((nodes, nodes)) for own in parts]
        self.stiffness = self._free_rows(self._matrices)
        self.stiffness_tensor = to_torch(self.stiffness, self.model.space.device, copy=False)

    def _free_rows(self, blocks: list[sp.csr_matrix]) -> sp.csr_matrix:
        """`rows @ block_diag(blocks)`, at a tenth of the cost. A coefficient in time needs it at each step."""
        if len(blocks) == 1 and self.free.all():  # on a large mesh, copies are most of the memory
            return sp.csr_matrix(blocks[0])
        nodes, counts = self.model.shape[1], np.concatenate([np.diff(block.indptr) for block in blocks])
        data = np.concatenate([block.data for block in blocks]) * np.repeat(self.free.ravel(), counts)
        indices = np.concatenate([block.indices + s * nodes for s, block in enumerate(blocks)])
        return sp.csr_matrix((data, indices, np.append(0, counts.cumsum())), shape=self.rows.shape)

    def solve(self, c: float, right: Tensor, allowed: list[float] | None) -> Tensor:
        """(M + c K)^-1 right, as accurate as `ShiftedSolver` makes it."""
        rows = right.view(self.model.shape)
        if len(self._solvers) == 1:
            return self._solvers[0][1](self._matrices[0], c, rows, allowed).reshape(-1)
        solution = torch.empty_like(rows)
        for group, solver in self._solvers:
            own = allowed and [allowed[s] for s in group]
            for s, row in zip(group, solver(self._matrices[group[0]], c, rows[group], own), strict=True):
                solution[s] = row
        return solution.view(-1)

    def coupled_solver(self) -> ShiftedSolver:
        """For M + c A with any A of all species. One species goes on with the factors that it has."""
        return self._solvers[0][1] if len(self.free) == 1 else ShiftedSolver(self.mass, self.free)

    def _mass(self, species: int, mu: Member, t: float) -> sp.csr_matrix:
        entries = self.model.equations.capacities(species)
        for entry in entries:
            for name in names_read([entry.expr], mu):
                if isinstance(mu.get(name), Signal):
                    raise ValueError(
                        f"mu[{name!r}] is a signal, but it stands in {entry.label}. A capacity cannot change in "
                        "time: give a number."
                    )
        first, *others = self._terms(entries, t, values_at(mu, t), capacity=True)
        return sum(others, first)

    def _terms(
        self, entries: Sequence[Entry], t: float, mu: Mapping[str, float], capacity: bool = False
    ) -> list[sp.csr_matrix]:
        """Their matrices, with those of plain positive numbers as one."""
        plain = tuple(
            entry
            for entry in entries
            if entry.expr.is_Number and entry.expr.is_positive and entry.expr.is_finite
        )
        terms = [self._weighted(entry, t, mu, capacity) for entry in entries if entry not in plain]
        return [self.model.once(plain_sum, plain, capacity), *terms] if plain else terms

    def _weighted(self, entry: Entry, t: float, mu: Mapping[str, float], capacity: bool) -> sp.csr_matrix:
        assemble = self.model.space.mass_matrix if capacity else self.model.space.diffusion_matrix
        space, varies = self.model.space, entry.expr.has(*self.model.equations.spatial)
        if space.is_empty(entry.place):
            return sp.csr_matrix((space.size, space.size))
        x = space.coefficient_points(entry.place) if varies else space.nodes[:1]
        values = self._formulas(entry.expr)(x, t, mu)[0]
        check_defined(values, entry, t, mu)
        least = float(values.min())
        if not entry.signed and (least < 0 or (capacity and least == 0)):
            rule = "A capacity must be positive" if capacity else "A diffusion cannot be negative"
            where = f" near {x[values.argmin(), : self.model.equations.dim].tolist()}" if varies else ""
            raise ValueError(f"{entry.label} is {least:g}{where} at t = {t:g} for mu = {dict(mu)}. {rule}.")
        if not varies:
            return least * assemble(entry.place, None)
        # A coefficient that changes in time mostly keeps its shape, and then its matrix.
        peak, known = float(values.max()), self._shapes.get(entry)
        shape = values / (peak or 1.0)
        if known is None or not bool(((shape - known[0]).abs() <= 1e-14 * shape).all()):
            known = self._shapes[entry] = shape, assemble(entry.place, shape)
        return peak * known[1]
