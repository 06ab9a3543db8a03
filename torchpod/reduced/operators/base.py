"""What a kind of reduced operator owns: its buffers, its truncation, its rate in torch and its kernels' arrays.

With z = (coefficients of the lift, c), each operator is a section of formulas, some features of z, and a matrix with
a column for each mode. The inverse of the plain reduced mass matrix is part of that matrix.
"""

from __future__ import annotations  # torch.compile in torch 2.6 cannot trace those of inner functions

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from torch import Tensor

from ...formulas import graph
from ...formulas.graph import Value
from ...kernels.pointers import Floats
from ..parameters import Columns
from ..sections import Callback, Section
from ..structure import Structure, points_of, width

Arrays = Mapping[str, Tensor]  # by their names in `state_dict()`
Shapes = dict[str, tuple[int, ...]]
Tested = Callable[[Tensor], Tensor]  # takes a last axis of all the modes to one of fewer
Coefficients = Callable[[Tensor, Columns], Tensor]  # of t and the parameters at t
# (the sum so far or None, t, the parameters at t, z) gives the sum with one operator more.
Summand = Callable[[Tensor | None, Tensor, Columns, Tensor], Tensor]


class SignCheck(NamedTuple):
    """A section of formulas by which a solve refuses values of the parameters."""

    section: str
    allows_zero: bool
    message: str  # is formatted with the least value


@dataclass(frozen=True, eq=False)
class Inputs:
    """What the rate of one solve is made from."""

    arrays: Arrays
    sections: Mapping[str, Section]
    signals: Collection[str]  # the parameters that change in time
    steady: Columns  # the values of the others
    reaction: Callback | None

    def coefficients(self, name: str, then: Callable[[Tensor], Tensor]) -> Coefficients:
        """`then` of a section's values. It is computed once if they do not change in time."""
        section = self.sections[name]
        values = section.bind(self.arrays[points_of(name)])
        if section.depends_on_time(self.signals):
            return lambda t, columns: then(values(t, columns, None))
        constant = then(values(self.arrays["mass"].new_zeros(()), self.steady, None))
        return lambda t, columns: constant


@dataclass(frozen=True, eq=False)
class Symbols:
    """What the rate as a graph is made from: the time, and a value for each parameter."""

    arrays: Mapping[str, Floats]
    sections: Mapping[str, Section]
    t: Value
    mu: Sequence[Value]

    def values(self, name: str, gathered: Callable[[slice], Value] | None = None) -> list[Value]:
        """Those of a section, formula by formula. `gathered` gives a part of what its blocks read."""
        section, pieces, first = self.sections[name], [], 0
        points = np.split(self.arrays[points_of(name)], np.cumsum([block.count for block in section.blocks]))
        for block, program, x in zip(section.blocks, section.programs, points, strict=False):
            ends = first + block.count * np.arange(1, len(block.species) + 1)
            species = [gathered(slice(end - block.count, end)) for end in ends] if gathered else []
            first += block.count * len(species)
            if block.formulas:
                found = graph.run(program, [self.t, *self.mu, *map(graph.as_value, x.T), *species])
                pieces += [graph.widened(value, block.count) for value in found]
            else:
                pieces.append(graph.call(self.t, self.mu, species, x))
        return pieces


class Operator:
    """It holds no tensor. The defaults are those of sum_q theta[q] buffer[q], with a buffer named as the section."""

    section: ClassVar[str]  # of its formulas
    required: ClassVar[bool] = True  # every model has the section, if only an empty one
    sign_check: ClassVar[SignCheck | None] = None

    def __init__(self, structure: Structure) -> None:
        self.structure, self.blocks = structure, structure.sections[self.section]
        self.width = width(self.blocks)

    @property
    def matrices(self) -> list[str]:
        """The names of the buffers that a solve reads."""
        return list(self.shapes(1, 1))

    @property
    def is_affine(self) -> bool:
        """In z, so that `System.linear_form` holds all of it."""
        return True

    @property
    def file_version(self) -> int:
        """The first format of saved models that can hold it."""
        return 1

    def shapes(self, entries: int, modes: int) -> Shapes:
        """Of its `matrices`, for z of `entries`."""
        return {self.section: (self.width, entries, modes)}

    def other_buffers(self) -> list[str]:
        """Those that are saved, and that no solve reads."""
        return []

    def index_tables(self, entries: int) -> dict[str, Tensor]:
        """Buffers that follow from the sizes, and are not saved."""
        return {}

    def truncated(self, arrays: Arrays, entries: int, modes: int, tested: Tested) -> Arrays:
        """Its buffers for the first `entries` of z: their leading parts, with the last axis `tested` anew."""
        shapes = self.shapes(entries, modes).items()
        return {name: tested(arrays[name][tuple(map(slice, shape[:-1]))]) for name, shape in shapes}

    def bind(self, inputs: Inputs) -> Summand | None:
        """Its part of the right-hand side, if it has one. Nothing in it may wait for the device."""
        raise NotImplementedError

    def as_graph(self, symbols: Symbols, z: Value) -> Value | None:
        """The same part as a graph, from which come the stepper, its derivatives and its C."""
        raise NotImplementedError

    def for_kernels(self, arrays: Mapping[str, Floats], formulas: Section) -> dict[str, object]:
        """Its fields of `kernels.layout.Operators`."""
        return {name: arrays[name] for name in self.matrices}


def plus(total: Tensor | None, x: Tensor) -> Tensor:
    return x if total is None else total + x


def plus_product(total: Tensor | None, x: Tensor, matrix: Tensor) -> Tensor:
    """One kernel where the shapes allow. On a GPU their number sets the time."""
    if total is not None and x.ndim == 2 and (total.ndim == 1 or total.shape[:-1] == x.shape[:-1]):
        return total.addmm(x, matrix)
    return plus(total, x @ matrix)
