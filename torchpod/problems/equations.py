"""A problem's formulas, parsed and checked, apart from any mesh."""

import functools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import sympy
from sympy import Expr, S, Symbol
from torch import Tensor

from ..arguments import field_counts
from ..formulas.parsing import AXES, TIME
from ..formulas.program import field_names, names_read
from ..formulas.splitting import degree

Reaction = Callable[[Tensor, Tensor, Tensor, dict[str, Tensor]], Tensor]  # of u, x, t and mu


@dataclass(frozen=True)
class Place:
    """A region or a boundary. No name stands for the whole domain."""

    name: str | None = None
    boundary: bool = False
    without: tuple[str, ...] = ()  # boundaries that are taken away from this one
    within: str | None = None  # a region to which this one is cut down

    def intersection(self, other: "Place") -> "Place":
        """Of two regions."""
        if self.name is None:
            return other
        return self if other.name in (None, self.name) else Place(self.name, within=other.name)


DOMAIN = Place()


@dataclass(frozen=True)
class Entry:
    """One formula, for one species, in one place. `label` is how the user wrote its key."""

    species: int
    place: Place
    expr: Expr
    label: str
    axes: tuple[int, ...] = ()  # which entry of a vector or a matrix it is
    signed: bool = False  # one term of a sum of matrices, which alone may have either sign

    @property
    def timed(self) -> bool:
        return TIME in self.expr.free_symbols

    @property
    def test(self) -> int | None:
        """Of a source: the axis along which the test function is differentiated, if it is."""
        return self.axes[0] if self.axes else None


def by_coefficient(entries: Iterable[Entry]) -> list[list[Entry]]:
    """The entries that make up each number, vector or matrix."""
    groups: dict[tuple[int, Place], list[Entry]] = {}
    for entry in entries:
        groups.setdefault((entry.species, entry.place), []).append(entry)
    return list(groups.values())


@dataclass(frozen=True)
class Transport:
    """One velocity or one diffusion, as sources in the species and their gradients.

    It is `linear` if its coefficients hold no species.
    """

    sources: tuple[Entry, ...]
    linear: bool

    @property
    def species(self) -> int:
        return self.sources[0].species

    @property
    def place(self) -> Place:
        return self.sources[0].place

    @property
    def diffusive(self) -> bool:
        return self.sources[0].test is not None


@dataclass(frozen=True)
class Equations:
    """capacity (du/dt + velocity . grad u) = div(diffusion grad u) + sources."""

    species: tuple[str, ...]
    parameters: dict[str, float]
    dim: int
    diffusion: tuple[Entry, ...]
    sources: tuple[Entry, ...]  # reactions in regions, fluxes on boundaries
    dirichlet: tuple[Entry, ...]
    initial: tuple[Entry, ...]
    reaction: Reaction | None  # given in place of formulas
    capacity: tuple[Entry, ...] = ()
    velocity: tuple[Entry, ...] = ()
    maps: tuple[
        str, ...
    ] = ()  # the `Field`s without coefficients. Those of the others are among the parameters.
    # Of the species whose capacity depends on the state, or that have a latent heat: all that they store for each
    # volume. Its rate of change stands in the place of capacity du/dt, and `capacity` holds typical values.
    enthalpy: tuple[Entry, ...] = ()
    positive: tuple[Entry, ...] = ()  # what must be so for the enthalpy to rise with the state

    @property
    def entries(self) -> tuple[Entry, ...]:
        """Every formula."""
        return (
            *self.capacity,
            *self.velocity,
            *self.diffusion,
            *self.sources,
            *self.dirichlet,
            *self.initial,
            *self.enthalpy,
        )

    @property
    def fields(self) -> tuple[str, ...]:
        """The species, then the components of their gradients."""
        return field_names(self.species, self.dim)

    @functools.cached_property
    def shaped(self) -> tuple[str, ...]:
        """The names of all `Field`s."""
        return (*self.maps, *field_counts(self.parameters))

    @property
    def spatial(self) -> tuple[Symbol, ...]:
        """What makes a formula vary in space."""
        return (*AXES, *map(Symbol, self.shaped))

    @property
    def columns(self) -> int:
        """Of a point: its coordinates, and the values of the fields' shapes."""
        return self.dim + len(self.maps) + sum(field_counts(self.parameters).values())

    def holds_species(self, entries: Iterable[Entry]) -> bool:
        return any(entry.expr.has(*map(Symbol, self.species)) for entry in entries)

    @functools.cached_property
    def plain_diffusion(self) -> list[Entry]:
        """Those that are one number at each point and hold no species. They multiply a stiffness matrix."""
        return [entry for entry in self.diffusion if not entry.axes and not self.holds_species([entry])]

    @property
    def capacity_parameters(self) -> set[str]:
        """They cannot be signals."""
        exprs = (entry.expr for entry in (*self.capacity, *self.enthalpy))
        return {*names_read(exprs, self.parameters)} & {*self.parameters}

    @property
    def nonlinear_enthalpy(self) -> list[Entry]:
        """The parts that are more than a capacity times the species."""
        weights = dict.fromkeys(map(Symbol, self.species), 1)
        return [entry for entry in self.enthalpy if degree(entry.expr, weights) > 1]

    def capacities(self, species: int) -> list[Entry]:
        own = [entry for entry in self.capacity if entry.species == species]
        return own or [Entry(species, DOMAIN, S.One, "capacity")]

    def transport(self) -> Iterator[Transport]:
        """The weak forms of the velocities, and of the diffusions that are not plain."""
        for entries in by_coefficient(self.velocity):
            first = entries[0]
            advection = sympy.Add(*(e.expr * self._slope(e.species, e.axes[0]) for e in entries))
            for capacity in self.capacities(first.species) if advection != 0 else ():
                place = first.place.intersection(capacity.place)
                source = Entry(first.species, place, -capacity.expr * advection, first.label)
                yield Transport((source,), not self.holds_species(entries))
        for entries in by_coefficient(entry for entry in self.diffusion if entry not in self.plain_diffusion):
            first, sources = entries[0], []
            for axis in range(self.dim):
                row = [e for e in entries if not e.axes or e.axes[0] == axis]
                flux = sympy.Add(
                    *(e.expr * self._slope(e.species, e.axes[1] if e.axes else axis) for e in row)
                )
                sources.append(Entry(first.species, first.place, -flux, first.label, (axis,)))
            yield Transport(tuple(sources), not self.holds_species(entries))

    def _slope(self, species: int, axis: int) -> Symbol:
        return Symbol(self.fields[len(self.species) + species * self.dim + axis])


_FOR_TIMED_DATA = {
    "periodic_orbit": "For a forced oscillation, call solve over several periods of the forcing.",
    "steady_state": "Give constant values. To go on from a solve, give its last values and guess=solution.",
}


def check_autonomous(timed: list[str], call: str = "periodic_orbit") -> None:
    if timed:
        raise ValueError(
            f"{call} needs equations that do not depend on t, but {timed[0]} does. {_FOR_TIMED_DATA[call]}"
        )
