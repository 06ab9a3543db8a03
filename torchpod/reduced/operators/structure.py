"""What a reduced model is made of, apart from its arrays. It is plain data, saved as JSON.

With z = (coefficients of the lift, c), and each theta a list of formulas in t and the parameters,

    dc/dt = theta_forcing @ forcing + sum_q theta_linear[q] z @ linear[q]
            + terms(z @ gather) @ scatter + sum_k theta_scale[k] monomials(z) @ tensor_k.

The inverse of the reduced mass matrix is part of every operator. Where a capacity varies, the left-hand side is
sum_q theta_capacity[q] dz/dt @ capacity[q] instead.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from ...formulas.program import field_names
from . import monomials

SECTIONS = ("linear", "forcing", "scale", "start", "diffusion")
ESTIMATOR, LARGER = "estimator.", "estimator.model."  # what the names of their arrays begin with
Value = TypeVar("Value")
CAPACITY_SECTIONS = ("capacity", "capacity_check")  # only a model that needs them has them
CHECKS = ("diffusion", "capacity_check")  # formulas whose signs a solve looks at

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
class Structure:
    species: tuple[str, ...]
    parameters: tuple[str, ...]
    dim: int
    lift: tuple[Block, ...]
    coefficients: dict[str, tuple[Block, ...]]  # for each of SECTIONS, and perhaps of CAPACITY_SECTIONS
    terms: tuple[Block, ...]
    degrees: tuple[int, ...]  # of the tensors
    runs: RunFacts
    provenance: Json  # a record for people, which steers nothing
    training_errors: dict[str, float] | None = None  # None if the model was not tried on its runs
    balanced: bool = False  # each species has its own modes, scaled by the buffer `spreads`
    larger: "Structure | None" = None  # of the model behind the error estimate

    @property
    def fields(self) -> tuple[str, ...]:
        """The species, then the components of their gradients."""
        return field_names(self.species, self.dim)

    @property
    def has_capacity(self) -> bool:
        return "capacity" in self.coefficients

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

        optional = [name for name in CAPACITY_SECTIONS if name in data["coefficients"]]
        return Structure(
            tuple(data["species"]),
            tuple(data["parameters"]),
            data["dim"],
            blocks(data["lift"]),
            {name: blocks(data["coefficients"][name]) for name in (*SECTIONS, *optional)},
            blocks(data["terms"]),
            tuple(data["degrees"]),
            RunFacts(**data["runs"]) if "runs" in data else RunFacts.from_provenance(data["provenance"]),
            data["provenance"],
            data.get("training_errors"),
            bool(data.get("balanced")),
            Structure.from_json(data["larger"]) if data.get("larger") else None,
        )


def width(blocks: tuple[Block, ...]) -> int:
    return sum(block.outputs * block.count for block in blocks)


def within(arrays: Mapping[str, Value], prefix: str) -> dict[str, Value]:
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}


class Shaped(Protocol):
    @property
    def shape(self) -> tuple[int, ...]: ...


def check_shapes(structure: Structure, arrays: Mapping[str, Shaped], whole: bool = True) -> None:
    """The compiled kernels trust these sizes. Unless `whole`, the arrays that grow with the mesh are left out."""
    modes, sections, terms = arrays["mass"].shape[0], structure.coefficients, structure.terms
    entries, species = width(structure.lift) + modes, len(structure.species)
    groups = {"lift": structure.lift, "terms": terms} | {f"coefficients.{n}": b for n, b in sections.items()}
    for name, blocks in groups.items():
        for block in blocks:
            known = all(type(s) is int and 0 <= s < species * (1 + structure.dim) for s in block.species)
            if (
                (not block.formulas and block.species != tuple(range(species)))
                or type(block.count) is not int
                or block.count < 1
                or not known
                or bool(block.species) != (name == "terms")
            ):
                raise ValueError(f"{name} is malformed")
    if width(sections["scale"]) != len(structure.degrees) or not all(
        2 <= d <= 1000 for d in structure.degrees
    ):
        raise ValueError("the tensors do not match their coefficients")
    expected = {
        f"{name}.x": (sum(b.count for b in blocks), structure.dim) for name, blocks in groups.items()
    } | {
        "mass": (modes, modes),
        "gram": (2, species, entries, entries),
        "linear": (width(sections["linear"]), entries, modes),
        "forcing": (width(sections["forcing"]), modes),
        "start": (width(sections["start"]), modes),
        "gather": (entries, sum(len(b.species) * b.count for b in terms)),
        "scatter": (width(terms), modes),
        **{f"tensor_{k}": (monomials.count(entries, d), modes) for k, d in enumerate(structure.degrees)},
    }
    if structure.has_capacity:
        expected["capacity"] = (width(sections["capacity"]), entries, modes)
    if whole:
        nodes = arrays["nodes"].shape[0]
        expected |= {"basis": (entries, species, nodes), "dual": (modes, species, nodes)}
        expected["lift.defaults"] = (len(structure.parameters),)
    if whole and structure.larger is not None:
        check_shapes(structure.larger, within(arrays, LARGER))
        more, own = arrays[LARGER + "mass"].shape[0], 1 + modes
        shapes = {"embedding": (own, more), "remainder": (species, own, own), "squares": (more, species)}
        expected |= {ESTIMATOR + name: shape for name, shape in (shapes | {"units": (species,)}).items()}
    for name, shape in expected.items():
        if arrays[name].shape != shape:
            raise ValueError(f"{name} has the shape {arrays[name].shape}, not {shape}")
