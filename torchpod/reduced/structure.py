"""What a reduced model is made of, apart from its arrays. It is plain data, saved as JSON.

With z = (coefficients of the lift, c), and each theta a list of formulas in t and the parameters,

    dc/dt = theta_forcing @ forcing + sum_q theta_linear[q] z @ linear[q]
            + terms(z @ gather) @ scatter + sum_k theta_scale[k] monomials(z) @ tensor_k.

The inverse of the reduced mass matrix is part of every operator.
"""

from dataclasses import dataclass
from typing import Any

SECTIONS = ("linear", "forcing", "scale", "start", "diffusion")


@dataclass(frozen=True)
class Block:
    """Formulas that are evaluated at `count` points. Their results come one formula after another."""

    formulas: tuple[str, ...]  # none, for the callable reaction
    count: int = 1
    species: tuple[int, ...] = ()  # whose values at the points are needed
    rate: bool = False  # take the time derivative
    interpolated: bool = False  # the points are DEIM's. A term's later ones may be dropped.
    anchored: bool = False  # the first point is a Dirichlet node, which does not count

    @property
    def outputs(self) -> int:
        return len(self.formulas or self.species)


@dataclass(frozen=True)
class Structure:
    species: tuple[str, ...]
    parameters: tuple[str, ...]
    dim: int
    lift: tuple[Block, ...]
    coefficients: dict[str, tuple[Block, ...]]  # for each of SECTIONS. "diffusion" only serves a check.
    terms: tuple[Block, ...]
    degrees: tuple[int, ...]  # of the tensors
    provenance: dict[str, Any]

    @property
    def has_callable(self) -> bool:
        return any(not block.formulas for block in self.terms)

    @staticmethod
    def from_json(data: dict[str, Any]) -> "Structure":
        def blocks(items: list[dict[str, Any]]) -> tuple[Block, ...]:
            lists = ("formulas", "species")
            return tuple(Block(**{**item, **{key: tuple(item[key]) for key in lists}}) for item in items)

        return Structure(
            tuple(data["species"]),
            tuple(data["parameters"]),
            data["dim"],
            blocks(data["lift"]),
            {name: blocks(data["coefficients"][name]) for name in SECTIONS},
            blocks(data["terms"]),
            tuple(data["degrees"]),
            data["provenance"],
        )


def width(blocks: tuple[Block, ...]) -> int:
    return sum(block.outputs * block.count for block in blocks)
