"""A problem's formulas, parsed and checked, apart from any mesh."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from sympy import Expr, S, Symbol

from ..errors import choices
from ..formulas.parsing import TIME, check_name, names_in, parse
from ..formulas.splitting import jump_symbols


@dataclass(frozen=True)
class Place:
    """A region or a boundary, less the boundaries in `without`. No name stands for the whole domain."""

    name: str | None = None
    boundary: bool = False
    without: tuple[str, ...] = ()


DOMAIN = Place()


@dataclass(frozen=True)
class Entry:
    """One formula, for one species, in one place. `label` is how the user wrote its key."""

    species: int
    place: Place
    expr: Expr
    label: str

    @property
    def timed(self) -> bool:
        return TIME in self.expr.free_symbols

    @property
    def jumps(self) -> bool:
        return TIME in jump_symbols(self.expr)


@dataclass(frozen=True)
class Equations:
    species: tuple[str, ...]
    parameters: dict[str, float]
    dim: int
    diffusion: tuple[Entry, ...]
    sources: tuple[Entry, ...]  # reactions in regions, fluxes on boundaries
    dirichlet: tuple[Entry, ...]
    initial: tuple[Entry, ...]
    reaction: Callable[..., Any] | None  # given in place of formulas


def read_equations(
    dim: int,
    regions: Collection[str],
    boundaries: Collection[str],
    *,
    parameters: Any,
    diffusion: Any,
    reaction: Any,
    dirichlet: Any,
    flux: Any,
    initial: Any,
) -> Equations:
    """Parses the arguments of `ReactionDiffusion`."""
    defaults = {}
    for name, value in as_table(parameters, "parameters").items():
        check_name(name, "parameter")
        defaults[name] = float(parse(value, (), f"parameters[{name!r}]"))
    species = tuple(as_table(diffusion, "diffusion"))
    if not species:
        raise ValueError("diffusion names no species. Give one entry for each, as in diffusion={'u': 1.0}.")
    for name in species:
        check_name(name, "species")
        if name in defaults:
            raise ValueError(f"{name!r} names both a species and a parameter. Rename one of them.")
    data = (*defaults, "t", *"xyz"[:dim])
    reader = _Reader(species, regions, boundaries)
    given = callable(reaction)
    equations = Equations(
        species,
        defaults,
        dim,
        diffusion=tuple(reader.in_regions(diffusion, "diffusion", data)),
        sources=(
            *reader.in_regions(None if given else reaction, "reaction", (*species, *data)),
            *reader.on_boundaries(flux, "flux", (*species, *data)),
        ),
        dirichlet=tuple(reader.on_boundaries(dirichlet, "dirichlet", data)),
        initial=tuple(reader.in_place(initial, "initial", data, DOMAIN)),
        reaction=reaction if given else None,
    )
    _check_consistent(equations)
    return equations


def _check_consistent(equations: Equations) -> None:
    for entry in equations.diffusion:
        try:
            value = entry.expr.xreplace({Symbol(name): S(v) for name, v in equations.parameters.items()})
        except (ArithmeticError, ValueError):
            raise ValueError(f"{entry.label} is not finite and real at the parameters' defaults.") from None
        if value.is_Number and value.is_negative:
            raise ValueError(f"{entry.label} is {float(value):g}. A diffusion cannot be negative.")
    fixed = {(entry.species, entry.place.name): entry.label for entry in equations.dirichlet}
    for entry in equations.sources:
        if entry.place.boundary and (entry.species, entry.place.name) in fixed:
            other = fixed[entry.species, entry.place.name]
            raise ValueError(f"{other} and {entry.label} set two conditions on one boundary. Keep one.")


def as_table(value: Any, label: str) -> Mapping[Any, Any]:
    if value is not None and not isinstance(value, Mapping):
        raise TypeError(f"{label} must be a dict keyed by name, not {value!r:.60}.")
    return value or {}


@dataclass(frozen=True)
class _Reader:
    species: tuple[str, ...]
    regions: Collection[str]
    boundaries: Collection[str]

    def index(self, name: str, label: str) -> int:
        if name not in self.species:
            raise ValueError(
                f"{label} has the unknown species {name!r}. {choices(name, self.species)} "
                "The keys of diffusion name the species."
            )
        return self.species.index(name)

    def formula(self, value: Any, names: Collection[str], key: str) -> Expr:
        if used := sorted(names_in(value) & set(self.species) - set(names)):
            raise ValueError(
                f"{key} = {value!r:.80} uses the species {used[0]!r}. Species may appear in reaction and flux alone."
            )
        return parse(value, names, key)

    def in_place(self, table: Any, label: str, names: Collection[str], place: Place) -> Iterator[Entry]:
        for name, value in as_table(table, label).items():
            key = f"{label}[{name!r}]"
            yield Entry(self.index(name, label), place, self.formula(value, names, key), key)

    def in_regions(self, table: Any, label: str, names: Collection[str]) -> Iterator[Entry]:
        for name, value in as_table(table, label).items():
            if not isinstance(value, Mapping):
                yield from self.in_place({name: value}, label, names, DOMAIN)
                continue
            for region, formula in value.items():
                key = f"{label}[{name!r}][{region!r}]"
                if str(region) not in self.regions:
                    raise ValueError(f"{key}: the mesh has no such region. {choices(region, self.regions)}")
                yield Entry(
                    self.index(name, label), Place(str(region)), self.formula(formula, names, key), key
                )

    def on_boundaries(self, table: Any, label: str, names: Collection[str]) -> list[Entry]:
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
            for entry in self.in_place(values, f"{label}[{name!r}]", names, DOMAIN):
                later = tuple(str(e.place.name) for e in entries if e.species == entry.species)
                entries.append(Entry(entry.species, Place(str(name), True, later), entry.expr, entry.label))
        return entries


def check_autonomous(timed: list[str]) -> None:
    if timed:
        raise ValueError(
            f"periodic_orbit needs equations that do not depend on t, but {timed[0]} does. "
            "For a forced oscillation, call solve over several periods of the forcing."
        )
