"""What a reduced model is made of, apart from its arrays. It is plain data, saved as JSON.

Its formulas come in named sections: the lift, the start, and those of the operators in `operators/`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

from ..arguments import field_counts
from ..formulas.program import field_names
from ..problems.outputs import Output

ESTIMATOR, LARGER = "estimator.", "estimator.model."  # what the names of their arrays begin with
Value = TypeVar("Value")

Json = dict[str, Any]


@dataclass(frozen=True)
class Block:
    """Formulas that are evaluated at `count` points. Their results come one formula after another."""

    formulas: tuple[str, ...]  # none, for the callable reaction
    count: int = 1
    species: tuple[int, ...] = ()  # the `fields` whose values at the points are needed
    rate: bool = False  # of the lift's time derivative. It counts as zero: see `system.py`.
    interpolated: bool = False  # the points are DEIM's. A term's later ones may be dropped.
    anchored: bool = False  # the first point is a Dirichlet node, which does not count

    @property
    def outputs(self) -> int:
        return len(self.formulas or self.species)


@dataclass(frozen=True)
class RunFacts:
    """What a solve needs to know of the runs that the model was built on."""

    size: float  # of their coefficients, which scales the default atol
    start: float
    end: float
    duration: float  # of a typical one
    orbits: bool  # all of them are periodic orbits
    timed_callable: bool  # a callable reaction was seen to depend on time

    @staticmethod
    def from_provenance(record: Json) -> "RunFacts":
        """The first release's files have no other record of them."""
        start, end = min(run["start"] for run in record["runs"]), max(run["end"] for run in record["runs"])
        orbits = bool(record.get("orbits"))
        return RunFacts(record["size"], start, end, record["duration"], orbits, record["timed_callable"])


@dataclass(frozen=True)
class Totals:
    """What tells the totals that the full equations keep: the sums of species in which all sources cancel."""

    pieces: int  # of the domain, each with totals of its own. None is kept where this is 0.
    sources: tuple[
        tuple[str, ...], ...
    ]  # for each place, one for each species. A Dirichlet value counts as one.
    points: tuple[tuple[float, ...], ...]  # at which the sources are looked at
    volume: float

    @staticmethod
    def from_json(data: Json) -> "Totals":
        sources, points = (tuple(map(tuple, data[key])) for key in ("sources", "points"))
        return Totals(int(data["pieces"]), sources, points, float(data["volume"]))


@dataclass(frozen=True)
class Structure:
    species: tuple[str, ...]
    parameters: tuple[str, ...]
    dim: int
    lift: tuple[Block, ...]
    coefficients: dict[str, tuple[Block, ...]]  # the other sections
    terms: tuple[Block, ...]
    degrees: tuple[int, ...]  # of the tensors
    runs: RunFacts
    provenance: Json  # a record for people, which steers nothing
    training_errors: dict[str, float] | None = None  # None if the model was not tried on its runs
    balanced: bool = False  # each species has its own modes, scaled by the buffer `spreads`
    larger: "Structure | None" = None  # of the model behind the error estimate
    outputs: dict[str, Output] = field(
        default_factory=dict
    )  # that the estimate covers. A file holds them apart.
    # For each parameter, the shortest time that the training resolved. An earlier release's files have none.
    resolutions: dict[str, float] = field(default_factory=dict)
    sole_inputs: tuple[str, ...] = ()  # parameters without which the start is at rest: see `coverage.py`
    totals: Totals | None = None  # None where they are not known
    steady: bool = False  # it was built on steady states alone
    maps: tuple[
        str, ...
    ] = ()  # the `Field`s without coefficients. Those of the others are among the parameters.
    normal: tuple[str, ...] = ()  # the fields that were trained for standard normal coefficients

    @property
    def shaped(self) -> tuple[str, ...]:
        """The names of all `Field`s."""
        return (*self.maps, *field_counts(self.parameters))

    @property
    def columns(self) -> int:
        """Of a point: its coordinates, and the values of the fields' shapes."""
        return self.dim + len(self.maps) + sum(field_counts(self.parameters).values())

    @property
    def fields(self) -> tuple[str, ...]:
        """The species, then the components of their gradients."""
        return field_names(self.species, self.dim)

    @property
    def sections(self) -> dict[str, tuple[Block, ...]]:
        return {"lift": self.lift, "terms": self.terms, **self.coefficients}

    @property
    def has_callable(self) -> bool:
        return any(not block.formulas for block in self.terms)

    @property
    def callable_term(self) -> int:
        """The place among the terms of the callable reaction. There is one at most."""
        return [bool(block.formulas) for block in self.terms].index(False)

    @staticmethod
    def from_json(data: Json) -> "Structure":
        def blocks(items: list[Json]) -> tuple[Block, ...]:
            lists = ("formulas", "species")
            return tuple(Block(**{**item, **{key: tuple(item[key]) for key in lists}}) for item in items)

        return Structure(
            tuple(data["species"]),
            tuple(data["parameters"]),
            data["dim"],
            blocks(data["lift"]),
            {name: blocks(items) for name, items in dict(data["coefficients"]).items()},
            blocks(data["terms"]),
            tuple(data["degrees"]),
            RunFacts(**data["runs"]) if "runs" in data else RunFacts.from_provenance(data["provenance"]),
            data["provenance"],
            data.get("training_errors"),
            bool(data.get("balanced")),
            Structure.from_json(data["larger"]) if data.get("larger") else None,
            resolutions={name: float(time) for name, time in dict(data.get("resolutions", {})).items()},
            sole_inputs=tuple(data.get("sole_inputs", ())),
            totals=Totals.from_json(data["totals"]) if data.get("totals") else None,
            steady=bool(data.get("steady")),
            maps=tuple(data.get("maps", ())),
            normal=tuple(data.get("normal", ())),
        )


def width(blocks: tuple[Block, ...]) -> int:
    return sum(block.outputs * block.count for block in blocks)


def within(arrays: Mapping[str, Value], prefix: str) -> dict[str, Value]:
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}


def points_of(section: str) -> str:
    """The name of the buffer with a section's points."""
    return f"{section}.x" if section in ("lift", "terms") else f"coefficients.{section}.x"
