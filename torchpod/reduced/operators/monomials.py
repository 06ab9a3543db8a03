"""Polynomial terms as symmetric tensors: sum_k theta[k] monomials(z) @ tensor_k.

The monomials are the distinct products of d entries of z. They are ordered by their greatest index first, so those of
a shorter vector come before all others. That makes truncation a slice, and those that end in index k a multiple of
the first few of one degree less.
"""

from __future__ import annotations  # torch.compile in torch 2.6 cannot trace those of inner functions

import math
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from ...formulas import graph
from ...formulas.graph import Value
from ...kernels.pointers import Floats
from ..parameters import Columns
from ..sections import Section
from ..structure import Structure
from .base import Arrays, Inputs, Operator, Shapes, Summand, Symbols, plus

_HIGHEST_DEGREE = 1000  # a file with more is damaged


class Monomials(Operator):
    section = "scale"

    def __init__(self, structure: Structure) -> None:
        super().__init__(structure)
        self.degrees = {f"tensor_{k}": degree for k, degree in enumerate(structure.degrees)}
        if self.width != len(self.degrees) or not all(2 <= d <= _HIGHEST_DEGREE for d in structure.degrees):
            raise ValueError("the tensors do not match their coefficients")
        self.recursions = {f"_recursion_{d}": d for d in range(2, max(structure.degrees, default=0) + 1)}

    @property
    def is_affine(self) -> bool:
        return not self.degrees

    def shapes(self, entries: int, modes: int) -> Shapes:
        return {name: (count(entries, degree), modes) for name, degree in self.degrees.items()}

    def index_tables(self, entries: int) -> dict[str, Tensor]:
        return {name: torch.from_numpy(recursion(entries, d)) for name, d in self.recursions.items()}

    def bind(self, inputs: Inputs) -> Summand | None:
        if not self.degrees:
            return None
        arrays, scales = inputs.arrays, inputs.coefficients("scale", lambda theta: theta)

        def add(total: Tensor | None, t: Tensor, columns: Columns, z: Tensor) -> Tensor:
            levels, scale = self._levels(arrays, z), scales(t, columns)
            for k, (name, degree) in enumerate(self.degrees.items()):
                product = torch.einsum("...m,mi->...i", levels[degree - 1], arrays[name])
                total = plus(total, scale[..., k, None] * product)
            assert total is not None
            return total

        return add

    def _levels(self, arrays: Arrays, z: Tensor) -> list[Tensor]:
        """The monomials of each degree from 1. They are gathered as rows, which copies a whole batch at a time."""
        levels = [z.movedim(-1, 0).contiguous()]
        for name in self.recursions:
            earlier, last = arrays[name].unbind()
            levels.append(levels[-1].index_select(0, earlier) * levels[0].index_select(0, last))
        return [level.movedim(0, -1) for level in levels]

    def as_graph(self, symbols: Symbols, z: Value) -> Value | None:
        levels, scales, total = [z], symbols.values("scale"), None
        for degree in self.recursions.values():
            earlier, last = recursion(z.width, degree)
            levels.append(graph.apply("*", graph.take(levels[-1], earlier), graph.take(z, last)))
        for k, (name, degree) in enumerate(self.degrees.items()):
            scale = graph.combined(scales, np.eye(self.width)[:, [k]])
            term = graph.apply("*", scale, levels[degree - 1] @ symbols.arrays[name])
            total = term if total is None else total + term
        return total

    def for_kernels(self, arrays: Mapping[str, Floats], formulas: Section) -> dict[str, object]:
        return {"tensors": [arrays[name] for name in self.degrees], "degrees": self.structure.degrees}


def count(size: int, degree: int) -> int:
    return math.comb(size + degree - 1, degree)


def recursion(size: int, degree: int) -> np.ndarray:
    """`(2, monomials)`: each is a monomial of one degree less, times an entry."""
    lengths = [count(k + 1, degree - 1) for k in range(size)]
    return np.stack([np.concatenate([np.arange(n) for n in lengths]), np.repeat(np.arange(size), lengths)])


def indices(size: int, degree: int) -> np.ndarray:
    """`(monomials, degree)`: the entries that each multiplies, ascending."""
    if degree == 0:
        return np.empty((1, 0), dtype=np.int64)
    earlier, last = recursion(size, degree)
    return np.column_stack([indices(size, degree - 1)[earlier], last])


def products(size: int, left: int, right: int) -> np.ndarray:
    """The position of the product of each monomial of degree `left` with each of degree `right`."""
    a, b = indices(size, left), indices(size, right)
    both = np.sort(np.hstack([np.repeat(a, len(b), axis=0), np.tile(b, (len(a), 1))]), axis=1)
    before = np.array([[count(k, d + 1) for k in range(size)] for d in range(left + right)], dtype=np.int64)
    return before[np.arange(left + right), both].sum(axis=1)
