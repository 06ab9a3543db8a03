"""Equations on a space: all that the full model knows before a parameter value is chosen."""

import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np
import scipy.sparse as sp
import torch
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import connected_components
from sympy import Expr
from torch import Tensor

from ...errors import check_choice
from ...files.sparse import to_torch
from ...formulas.jumps import Jumps
from ...formulas.program import Field, field_parts
from ...problems.equations import Entry, Equations, Transport
from ...problems.outputs import Functional, Output, Outputs, check_outputs, on_nodes
from ...signals import Member, Signal, values_at
from .matrices import MatrixSpace
from .mesh import MeshSpace
from .quadrature import Axis
from .regions import joined_start

Made = TypeVar("Made")


@dataclass(frozen=True, eq=False)
class Discretisation:
    equations: Equations
    space: MeshSpace | MatrixSpace
    # For a problem given by matrices: load vectors with their coefficients, and a start at the nodes.
    loads: tuple[tuple[Entry, Tensor], ...] = ()
    starts: dict[int, Tensor] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.equations.species), self.space.size

    @property
    def timed(self) -> list[str]:
        """The labels of the formulas that make the problem depend on time."""
        return [entry.label for entry in self.entries if entry.timed and entry not in self.equations.initial]

    @property
    def entries(self) -> list[Entry]:
        """Every formula."""
        return [*self.equations.entries, *(entry for entry, _ in self.loads)]

    @functools.cached_property
    def transport(self) -> list[Transport]:
        return [term for term in self.equations.transport() if not self.space.is_empty(term.place)]

    @property
    def diffusion_is_nonlinear(self) -> bool:
        return any(term.diffusive and not term.linear for term in self.transport)

    def field(self, index: int) -> tuple[int, Axis]:
        """The species and the axis of one of `equations.fields`."""
        return field_parts(index, self.shape[0], self.equations.dim)

    def fields_in(self, exprs: Sequence[Expr]) -> tuple[int, ...]:
        """The indices of those of `equations.fields` that the formulas read."""
        names = {symbol.name for expr in exprs for symbol in expr.free_symbols}
        return tuple(k for k, name in enumerate(self.equations.fields) if name in names)

    def once(self, make: Callable[..., Made], *arguments: Hashable) -> Made:
        """`make(self, *arguments)`, which is kept for every parameter value."""
        kept = self.__dict__.setdefault("_kept", {})
        if (key := (make, *arguments)) not in kept:
            kept[key] = make(self, *arguments)
        return kept[key]

    def zeros(self, *batch: int) -> Tensor:
        return self.space.nodes.new_zeros(*batch, *self.shape)

    def formulas(self, exprs: Sequence[Expr], species: Sequence[str] = ()) -> Field:
        return Field(exprs, list(self.equations.parameters), self.equations.dim, species, self.equations.maps)

    @functools.cached_property
    def dirichlet(self) -> list[tuple[Entry, Tensor, Field]]:
        """Each condition with its nodes. A node on two boundaries belongs to the one that wins."""
        taken = np.zeros(self.shape, dtype=bool)
        conditions = []
        for entry in self.equations.dirichlet:
            nodes = self.space.boundary_nodes(entry.place)
            nodes = nodes[~taken[entry.species, nodes]]
            taken[entry.species, nodes] = True
            if len(nodes):
                conditions.append(
                    (entry, torch.from_numpy(nodes).to(self.space.device), self.formulas([entry.expr]))
                )
        return conditions

    @functools.cached_property
    def fixed(self) -> Tensor:
        """`(species, nodes)`: true where there is a Dirichlet value."""
        mask = self.zeros().bool()
        for entry, nodes, _ in self.dirichlet:
            mask[entry.species].index_fill_(0, nodes, True)
        return mask

    def boundary_values(self, t: float, mu: Member) -> Tensor:
        """The Dirichlet values, and zero elsewhere."""
        values, now = self.zeros(), values_at(mu, t)
        for entry, nodes, formula in self.dirichlet:
            values[entry.species, nodes] = formula(self.space.sites[nodes], t, now)[0]
        return values

    @functools.cached_property
    def _wall_jumps(self) -> Jumps:
        formulas = [[entry.expr] for entry, _, _ in self.dirichlet]
        return Jumps(formulas, list(self.equations.parameters), self.equations.dim, self.equations.maps)

    def before_jumps(self, times: ArrayLike, mu: Member) -> np.ndarray:
        """The times at which the wall values of the states at `times` are read."""
        t = torch.tensor(times, dtype=torch.float64, device="cpu")
        given = {name: mu[name] for name in self.equations.parameters}
        values = {name: v if isinstance(v, Signal) else t.new_tensor(v) for name, v in given.items()}
        points = [self.space.sites[nodes].cpu() for _, nodes, _ in self.dirichlet]
        return self._wall_jumps.before(t, values, points).numpy()

    def with_walls(self, state: Tensor, t: float, mu: Member) -> Tensor:
        """`state` at the time `t`, with the Dirichlet values in place of its own."""
        return torch.where(self.fixed, self.boundary_values(float(self.before_jumps(t, mu)), mu), state)

    def starts_by_region(self, species: int) -> list[Entry]:
        return [entry for entry in self.equations.initial if entry.species == species and entry.place.name]

    def initial(self, t: float, mu: Member) -> Tensor:
        t = float(self.before_jumps(t, mu))
        state, now = self.zeros(), values_at(mu, t)
        for entry in self.equations.initial:
            if not (starts := self.starts_by_region(entry.species)):
                state[entry.species] = self.formulas([entry.expr])(self.space.sites, t, now)[0]
            elif entry is starts[0]:
                state[entry.species] = joined_start(self.space, self.equations, starts, t, now)  # type: ignore[arg-type]
            check_defined(state[entry.species].masked_fill(self.fixed[entry.species], 0), entry, t, now)
        for species, values in self.starts.items():
            state[species] = values
        return state

    def averaging(self, over: str | None) -> Tensor:
        """The weights `(nodes,)` of the mean over the domain, or over a named region or boundary."""
        if over is None:
            volumes = self.space.nodes.new_tensor(np.asarray(self.space.mass.sum(axis=0))[0])
            return volumes / volumes.sum()
        if not isinstance(self.space, MeshSpace):
            raise ValueError(
                f"over={over!r} needs a mesh. A model made from matrices knows no areas: index its states."
            )
        places = self.space.problem.places.named()
        check_choice("over", over, places)
        return self.space.averaging(places[over])

    def functionals(self, outputs: Outputs) -> dict[str, Functional]:
        """The outputs on the nodes."""
        return {name: self._functional(name, output) for name, output in check_outputs(outputs).items()}

    @functools.cached_property
    def _functional(self) -> Callable[[str, Output], Functional]:
        def make(name: str, output: Output) -> Functional:
            grid = self.space.grid if output.over is None else self.space.grid_with_averages
            species, size = self.equations.species, self.space.size
            return on_nodes(name, output, species, size, grid, lambda: self.averaging(None).numpy(force=True))

        return functools.lru_cache(64)(make)

    def floating(self, species: int) -> np.ndarray:
        """The nodes in connected pieces of the mesh where a species has no Dirichlet value."""
        return ~np.isin(self._pieces, self._pieces[self.fixed[species].numpy(force=True)])

    @functools.cached_property
    def _pieces(self) -> np.ndarray:
        return connected_components(abs(self.space.mass) + abs(self.space.stiffness), directed=False)[1]

    def species_products(self, norm: str) -> list[sp.csr_matrix]:
        """Gradients alone are no norm for a species without a Dirichlet boundary, which gets the mass too."""
        check_choice("norm", norm, ("H1", "L2"))
        mass, species = self.space.mass, range(self.shape[0])
        if norm == "L2":
            return [mass for _ in species]
        # On a tiny domain, as in metres, the gradients would drown the mean, which a basis then misses.
        extent = float(np.ptp(self.space.grid.points, axis=0).max()) if self.space.grid else 1.0
        weight = max(1.0, (0.01 / extent) ** 2)
        return [self.space.energy + sp.diags(weight * self.floating(s)) @ mass for s in species]

    def product(self, norm: str) -> Tensor:
        """The inner product on flattened states."""
        return self.once(_product, norm)

    def diagonal(self, norm: str) -> Tensor:
        """`(species, nodes)`, of the inner product."""
        return self.space.nodes.new_tensor(np.stack([m.diagonal() for m in self.species_products(norm)]))


def _product(model: Discretisation, norm: str) -> Tensor:
    return to_torch(sp.block_diag(model.species_products(norm)), model.space.device)


def divisors(squares: Tensor, uncancelled: Tensor) -> Tensor:
    """Of relative errors: the norms along the last axis, and their largest in place of those that are noise.

    A constant has no norm in H1. Its square is a rounding error of the sum before cancellation.
    """
    solid = squares > 1e-15 * uncancelled
    largest = torch.where(solid.any(dim=-1, keepdim=True), squares.amax(dim=-1, keepdim=True), 1.0)
    return torch.where(solid, squares, largest).sqrt()


def check_defined(values: Tensor, entry: Entry, t: float, mu: Mapping[str, float]) -> None:
    if not bool(values.isfinite().all()):
        raise ValueError(
            f"{entry.label} is NaN or infinite at t = {t:g} for mu = {dict(mu)}. Look for a division by zero, "
            "or a root or logarithm of a negative number."
        )
