"""From the arguments of a problem to its equations."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from sympy import Expr, S, Symbol

from ..arguments import coefficient_names
from ..errors import choices
from ..formulas.parsing import check_name, names_in, parse
from ..formulas.tables import Table
from .equations import DOMAIN, Entry, Equations, Place, Reaction, by_coefficient
from .fields import Field
from .materials import Tables, check_table_signs, read_tables, with_enthalpy

Formula = float | str
Vector = Sequence[Formula]
Matrix = Sequence[Sequence[Formula]]
Value = TypeVar("Value")
Key = TypeVar("Key")
BySpecies = Mapping[str, Value | Mapping[str, Value]]  # one value, or one for each region
ByBoundary = Mapping[str, Mapping[str, Formula]]

# Splits a value with its label into formulas, each with its axes and its own label.
_Splitter = Callable[[object, str], Iterator[tuple[tuple[int, ...], object, str]]]

ROUNDING = 1e-12  # of a matrix's largest entry: an asymmetry or a negative eigenvalue below it means nothing


def read_equations(
    dim: int,
    regions: Collection[str],
    boundaries: Collection[str],
    *,
    parameters: Mapping[str, float | Field] | None,
    diffusion: BySpecies[Formula | Matrix] | None,
    reaction: BySpecies[Formula] | Reaction | None,
    dirichlet: ByBoundary | None,
    initial: Mapping[str, object] | None,
    flux: ByBoundary | None = None,
    capacity: BySpecies[Formula] | None = None,
    velocity: BySpecies[Vector] | None = None,
    tables: Tables | None = None,
    latent_heat: BySpecies[Vector] | None = None,
) -> Equations:
    """Parses the arguments of `ReactionDiffusion`."""
    given = as_table(parameters, "parameters")
    defaults, maps = read_parameters(given)
    species = tuple(as_table(diffusion, "diffusion"))
    if not species:
        raise ValueError("diffusion names no species. Give one entry for each, as in diffusion={'u': 1.0}.")
    for name in species:
        check_name(name, "species")
        if name in given:
            raise ValueError(f"{name!r} names both a species and a parameter. Rename one of them.")
    steady = (*given, *"xyz"[:dim])
    data = (*steady, "t")
    everything, functions = (*species, *data), read_tables(as_table(tables, "tables"), (*species, *given))
    reader = _Reader(species, dim, regions, boundaries, functions)
    diffusions = by_coefficient(reader.in_regions(diffusion, "diffusion", everything, reader.matrix))
    equations = Equations(
        species,
        defaults,
        dim,
        diffusion=tuple(entry for entries in diffusions for entry in _symmetric(entries, defaults)),
        sources=(
            *reader.in_regions(None if callable(reaction) else reaction, "reaction", everything, _number),
            *reader.on_boundaries(flux, "flux", everything),
        ),
        dirichlet=tuple(reader.on_boundaries(dirichlet, "dirichlet", data)),
        initial=tuple(reader.in_regions(initial, "initial", data, _number)),
        reaction=reaction if callable(reaction) else None,
        capacity=tuple(reader.in_regions(capacity, "capacity", (*species, *steady), _number)),
        velocity=tuple(reader.in_regions(velocity, "velocity", everything, reader.vector)),
        maps=maps,
    )
    _check_signs(equations)
    check_table_signs(equations)
    _check_conditions(equations)
    return with_enthalpy(equations, list(reader.in_regions(latent_heat, "latent_heat", steady, _melting)))


def read_parameters(given: Mapping[str, float | Field]) -> tuple[dict[str, float], tuple[str, ...]]:
    """The defaults of the parameters and of the fields' coefficients, and the names of the fixed maps."""
    defaults, maps = dict[str, float](), list[str]()
    for name, value in given.items():
        check_name(name, "parameter")
        if isinstance(value, Field):
            defaults |= dict.fromkeys(coefficient_names(name, value.count), 0.0)
            maps += [name] * value.is_fixed
        elif getattr(value, "ndim", 0) and np.prod(np.shape(value)) > 1:
            raise TypeError(
                f"parameters[{name!r}] must be a number. For values on the mesh, give tp.Field(values)."
            )
        else:
            defaults[name] = float(parse(value, (), f"parameters[{name!r}]"))
    return defaults, tuple(maps)


def as_table(value: Mapping[Key, Value] | None, label: str) -> Mapping[Key, Value]:
    if value is not None and not isinstance(value, Mapping):
        raise TypeError(f"{label} must be a dict keyed by name, not {value!r:.60}.")
    return value or {}


def coefficient_label(entry: Entry) -> str:
    """That of the vector or the matrix to which an entry belongs."""
    return entry.label.removesuffix("".join(f"[{axis}]" for axis in entry.axes))


def _symmetric(entries: list[Entry], defaults: Mapping[str, float]) -> Iterator[Entry]:
    """A matrix with its upper triangle mirrored, once the lower one is seen to be the same."""
    table = {entry.axes: entry for entry in entries}
    for entry in entries:
        upper = table[tuple(sorted(entry.axes))]
        if upper.expr != entry.expr and _differ(entries, upper.expr, entry.expr, defaults):
            raise ValueError(f"{upper.label} and {entry.label} differ. A diffusion matrix must be symmetric.")
        yield Entry(entry.species, entry.place, upper.expr, entry.label, entry.axes)


def _differ(matrix: list[Entry], a: Expr, b: Expr, defaults: Mapping[str, float]) -> bool:
    """One formula can be written in many ways, so values are compared, at a point that is special to none."""
    symbols = sorted(set().union(*(entry.expr.free_symbols for entry in matrix)), key=str)
    point = {s: S((defaults.get(s.name) or 1.0) * (0.8 + math.sin(k + 1) / 7)) for k, s in enumerate(symbols)}
    try:
        largest = max(abs(float(entry.expr.xreplace(point))) for entry in matrix)
        return not abs(float((a - b).xreplace(point))) <= ROUNDING * largest
    except (ArithmeticError, ValueError, TypeError):
        return True


def _at_defaults(entry: Entry, equations: Equations) -> float:
    """NaN for a formula in more than the parameters."""
    try:
        value = entry.expr.xreplace({Symbol(name): S(v) for name, v in equations.parameters.items()})
    except (ArithmeticError, ValueError):
        raise ValueError(f"{entry.label} is not finite and real at the parameters' defaults.") from None
    return float(value) if value.is_Number else math.nan


def _check_signs(equations: Equations) -> None:
    """What varies in space or with the state is checked by the solve."""
    for entry in equations.capacity:
        if (value := _at_defaults(entry, equations)) <= 0:
            hint = " For a problem without time, leave the capacity out and call steady_state." * (value == 0)
            raise ValueError(f"{entry.label} is {value:g}. A capacity must be positive.{hint}")
    for entries in by_coefficient(equations.diffusion):
        values, label = np.array([_at_defaults(e, equations) for e in entries]), coefficient_label(entries[0])
        if len(values) == 1 and values[0] < 0:
            raise ValueError(f"{label} is {values[0]:g}. A diffusion cannot be negative.")
        if len(values) > 1 and np.isfinite(values).all():
            least = np.linalg.eigvalsh(values.reshape(equations.dim, -1))[0]
            if least < -ROUNDING * abs(values).max():
                raise ValueError(
                    f"{label} has the negative eigenvalue {least:g}. A diffusion must be positive semidefinite."
                )


def _check_conditions(equations: Equations) -> None:
    fixed = {(entry.species, entry.place.name): entry.label for entry in equations.dirichlet}
    for entry in equations.sources:
        if entry.place.boundary and (entry.species, entry.place.name) in fixed:
            other = fixed[entry.species, entry.place.name]
            raise ValueError(f"{other} and {entry.label} set two conditions on one boundary. Keep one.")


def _as_list(value: object) -> list[object] | None:
    if hasattr(value, "tolist") and getattr(value, "ndim", None):
        return value.tolist()
    return list(value) if isinstance(value, list | tuple) else None


def _number(value: object, key: str) -> Iterator[tuple[tuple[int, ...], object, str]]:
    yield (), value, key


def _melting(value: object, key: str) -> Iterator[tuple[tuple[int, ...], object, str]]:
    if len(items := _as_list(value) or []) != 3:
        raise ValueError(
            f"{key} = {value!r:.80} must be (heat, low, high): a heat for each volume, and its range."
        )
    yield from (((k,), item, f"{key}[{k}]") for k, item in enumerate(items))


@dataclass(frozen=True)
class _Reader:
    species: tuple[str, ...]
    dim: int
    regions: Collection[str]
    boundaries: Collection[str]
    tables: Mapping[str, Table]

    def index(self, name: str, label: str) -> int:
        if name not in self.species:
            raise ValueError(
                f"{label} has the unknown species {name!r}. {choices(name, self.species)} "
                "The keys of diffusion name the species."
            )
        return self.species.index(name)

    def formula(self, value: object, names: Collection[str], key: str) -> Expr:
        if used := sorted(names_in(value) & set(self.species) - set(names)):
            raise ValueError(
                f"{key} = {value!r:.80} uses the species {used[0]!r}. Species may appear in capacity, diffusion, "
                "velocity, reaction and flux alone."
            )
        if "t" in names_in(value) and "t" not in names:
            raise ValueError(
                f"{key} = {value!r:.80} uses t. It may depend on space and the parameters alone."
            )
        return parse(value, names, key, tables=self.tables)

    def vector(self, value: object, key: str) -> Iterator[tuple[tuple[int, ...], object, str]]:
        items = _as_list(value)
        if items is None and self.dim == 1:
            items = [value]
        if items is None or len(items) != self.dim:
            raise ValueError(f"{key} = {value!r:.80} must be a list of {self.dim}, one value for each axis.")
        yield from (((axis,), item, f"{key}[{axis}]") for axis, item in enumerate(items))

    def matrix(self, value: object, key: str) -> Iterator[tuple[tuple[int, ...], object, str]]:
        """Or a number."""
        if (given := _as_list(value)) is None:
            yield (), value, key
            return
        rows = [_as_list(row) or [] for row in given]
        if [len(row) for row in rows] != [self.dim] * self.dim:
            raise ValueError(
                f"{key} = {value!r:.80} must be one value, or a {self.dim} x {self.dim} matrix as a list of rows."
            )
        for i, j in np.ndindex(self.dim, self.dim):
            yield ((i, j), rows[i][j], f"{key}[{i}][{j}]") if self.dim > 1 else ((), rows[0][0], key)

    def in_domain(
        self, table: Mapping[str, object] | None, label: str, names: Collection[str]
    ) -> Iterator[Entry]:
        for name, value in as_table(table, label).items():
            key = f"{label}[{name!r}]"
            yield Entry(self.index(name, label), DOMAIN, self.formula(value, names, key), key)

    def in_regions(
        self, table: Mapping[str, object] | None, label: str, names: Collection[str], split: _Splitter
    ) -> Iterator[Entry]:
        for name, given in as_table(table, label).items():
            species, by_region = self.index(name, label), isinstance(given, Mapping)
            for region, value in given.items() if isinstance(given, Mapping) else [(None, given)]:
                key = f"{label}[{name!r}]" + f"[{region!r}]" * by_region
                if by_region and str(region) not in self.regions:
                    raise ValueError(f"{key}: the mesh has no such region. {choices(region, self.regions)}")
                place = Place(str(region)) if by_region else DOMAIN
                for axes, formula, own in split(value, key):
                    yield Entry(species, place, self.formula(formula, names, own), own, axes)

    def on_boundaries(self, table: ByBoundary | None, label: str, names: Collection[str]) -> list[Entry]:
        """Where boundaries overlap, a named one wins over "all", and a later one over an earlier one."""
        entries: list[Entry] = []
        ordered = sorted(as_table(table, label).items(), key=lambda item: item[0] != "all")
        for name, values in reversed(ordered):
            if str(name) not in self.boundaries:
                raise ValueError(
                    f"{label} has the unknown boundary {name!r}. {choices(name, self.boundaries)}"
                )
            if not isinstance(values, Mapping | None):
                first = self.species[0]
                raise TypeError(
                    f"{label}[{name!r}] = {values!r:.60} names no species. Give a dict such as "
                    f"{{{first!r}: {values!r:.60}}}, or in a study {name}.{first} = {values!r:.60}."
                )
            for entry in self.in_domain(values, f"{label}[{name!r}]", names):
                later = tuple(str(e.place.name) for e in entries if e.species == entry.species)
                entries.append(Entry(entry.species, Place(str(name), True, later), entry.expr, entry.label))
        return entries
