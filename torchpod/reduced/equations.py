"""A reduced model's equations, dz/dt @ C = f(t, z, mu), as a list of operators and their formulas.

They depend on the structure alone, and hold no tensor. The functions here loop over the operators for the model's
buffers as a whole.
"""

import dataclasses
import json
from collections.abc import Mapping
from typing import Protocol

import torch
from torch import Tensor

from ..formulas.jumps import Jumps
from ..formulas.parsing import TIME
from ..formulas.program import flatten
from .operators import operators_of
from .operators.base import Arrays, Shapes
from .operators.capacity import Capacity
from .operators.enthalpy import Enthalpy, Storage
from .sections import Section
from .structure import ESTIMATOR, LARGER, Structure, points_of, width, within


class Equations:
    def __init__(self, structure: Structure) -> None:
        self.structure, self.operators = structure, operators_of(structure)
        self.sections = {name: Section(blocks, structure) for name, blocks in structure.sections.items()}
        self.capacity = next(
            (operator for operator in self.operators if isinstance(operator, Capacity)), None
        )
        self.stored = tuple(o for o in self.operators if isinstance(o, Storage | Enthalpy))
        # For an enthalpy m: the equations whose rate it is, and its slopes at its points.
        self.content = Equations(_content_of(structure)) if self.stored else None
        self.capacity_programs = tuple(
            flatten([own.expressions(block)[0].diff(own.inputs(block)[-1])], own.inputs(block))
            for own in ([self.sections["enthalpy"]] if self.stored else [])
            for block in own.blocks
        )
        checks = [operator.sign_check for operator in self.operators]
        self.sign_checks = tuple(check for check in checks if check and check.section in self.sections)
        self.rate_sections = ("lift", *(operator.section for operator in self.operators))
        self.is_affine = all(operator.is_affine for operator in self.operators)
        self.reads_time = any(self.sections[name].depends_on_time() for name in self.rate_sections)
        self.has_jumps = any(section.has_jumps for section in self.sections.values())
        self.has_tables = any(any(section.tables) for section in self.sections.values())
        lift = self.sections["lift"]
        variables = [name for name in (TIME.name, *structure.parameters) if name in lift.reads]
        self.lift_slopes = {name: Section(lift.blocks, structure, name) for name in variables}
        self.wall_jumps = Jumps(
            list(map(lift.expressions, lift.blocks)), structure.parameters, structure.dim, structure.maps
        )
        self.matrices = tuple(name for operator in self.operators for name in operator.matrices)
        # The buffers that a solve reads, and the structure as text: all that an exported solve carries.
        self.arrays = (
            *self.matrices,
            *("mass", "gram", "start", "parameter_ranges"),
            *(name for operator in self.operators for name in operator.index_tables(1)),
            *map(points_of, sorted(self.sections)),
        )
        self.description = json.dumps(
            dataclasses.asdict(dataclasses.replace(structure, provenance={}, larger=None, outputs={}))
        )


def _content_of(structure: Structure) -> Structure:
    own = structure.coefficients
    sections = {"linear": own["storage"], "forcing": own["storage"], "scale": (), "start": own["start"]}
    return dataclasses.replace(
        structure, coefficients=sections, terms=own["enthalpy"], degrees=(), larger=None
    )


def content_arrays(arrays: Arrays) -> Arrays:
    """The buffers of `Equations.content`."""
    names = {"linear": "storage", "forcing": "storage_level", "gather": "enthalpy_gather"}
    names |= {"scatter": "enthalpy_scatter", "terms.x": points_of("enthalpy")}
    names |= {points_of("linear"): points_of("storage"), points_of("forcing"): points_of("storage")}
    return {
        **arrays,
        **{name: arrays[own] for name, own in names.items()},
        points_of("scale"): arrays["lift.x"][:0],
    }


class Shaped(Protocol):
    @property
    def shape(self) -> tuple[int, ...]: ...


def check_shapes(structure: Structure, arrays: Mapping[str, Shaped], whole: bool = True) -> None:
    """The compiled kernels trust these sizes. Unless `whole`, the arrays that grow with the mesh are left out."""
    _check_blocks(structure)
    modes, species, sections = arrays["mass"].shape[0], len(structure.species), structure.sections
    entries = width(structure.lift) + modes
    expected: Shapes = {
        points_of(n): (sum(b.count for b in bs), structure.columns) for n, bs in sections.items()
    }
    expected |= {"mass": (modes, modes), "gram": (2, species, entries, entries)}
    expected["start"] = (width(sections["start"]), modes)
    for operator in operators_of(structure):
        expected |= operator.shapes(entries, modes)
    if whole:
        nodes = arrays["nodes"].shape[0]
        expected |= {"basis": (entries, species, nodes), "dual": (modes, species, nodes)}
        expected["lift.defaults"] = (len(structure.parameters),)
    if whole and structure.larger is not None:
        check_shapes(structure.larger, within(arrays, LARGER))
        more, own = arrays[LARGER + "mass"].shape[0], 1 + modes
        shapes = {"embedding": (own, more), "remainder": (species, own, own), "squares": (more, species)}
        expected |= {ESTIMATOR + name: shape for name, shape in (shapes | {"units": (species,)}).items()}
        for name in reading_names(structure):
            expected[name] = (max(1, arrays[name].shape[0]), width(structure.larger.lift) + more)
    for name, shape in expected.items():
        if arrays[name].shape != shape:
            raise ValueError(f"{name} has the shape {arrays[name].shape}, not {shape}")


def reading_names(structure: Structure) -> list[str]:
    """Of the buffers with each output's rows on the larger model."""
    return [f"{ESTIMATOR}reading_{k}" for k in range(len(structure.outputs))]


def _check_blocks(structure: Structure) -> None:
    species = len(structure.species)
    for name, blocks in structure.sections.items():
        for block in blocks:
            known = all(type(s) is int and 0 <= s < species * (1 + structure.dim) for s in block.species)
            if (
                (not block.formulas and block.species != tuple(range(species)))
                or type(block.count) is not int
                or block.count < 1
                or not known
                or bool(block.species) != (name in ("terms", "enthalpy"))
            ):
                raise ValueError(f"{points_of(name).removesuffix('.x')} is malformed")


def fewer_modes(structure: Structure, arrays: Arrays, modes: int) -> dict[str, Tensor]:
    """The buffers of a smaller model, by slicing."""
    entries, mass = width(structure.lift) + modes, arrays["mass"].double()
    # The operators hold the inverse of the whole mass matrix, which gives way to that of its corner.
    exchange = torch.linalg.solve(mass[:modes, :modes], mass[:modes]).T
    sliced = {
        "basis": arrays["basis"][:entries],
        "dual": arrays["dual"][:modes],
        "mass": arrays["mass"][:modes, :modes],
        "gram": arrays["gram"][..., :entries, :entries],
        "means": arrays["means"][:entries],
        "start": arrays["start"][:, :modes],
        "anchors": arrays["anchors"][:, :modes],
        "tails": arrays["tails"][:, : modes + 1],
    }
    for operator in operators_of(structure):
        sliced |= operator.truncated(arrays, entries, modes, lambda x: (x.double() @ exchange).to(x.dtype))
    if structure.larger is not None:
        sliced["estimator.embedding"] = arrays["estimator.embedding"][: modes + 1]
        sliced["estimator.remainder"] = arrays["estimator.remainder"][:, : modes + 1, : modes + 1]
    return {**arrays, **sliced}
