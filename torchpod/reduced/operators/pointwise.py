"""Formulas or a callable reaction at points, those of DEIM or of a quadrature: terms(z @ gather) @ scatter."""

from __future__ import annotations  # torch.compile in torch 2.6 cannot trace those of inner functions

import dataclasses

import torch

from ...formulas import graph
from ...formulas.graph import Value
from ..structure import Structure
from .base import Arrays, Inputs, Operator, Shapes, Summand, Symbols, Tested, plus_product


class Pointwise(Operator):
    section = "terms"

    @property
    def is_affine(self) -> bool:
        return not self.blocks

    @property
    def file_version(self) -> int:
        """The first release knew no term in a gradient."""
        species = len(self.structure.species)
        return 2 if any(field >= species for block in self.blocks for field in block.species) else 1

    def shapes(self, entries: int, modes: int) -> Shapes:
        samples = sum(len(block.species) * block.count for block in self.blocks)
        return {"gather": (entries, samples), "scatter": (self.width, modes)}

    def other_buffers(self) -> list[str]:
        return [f"interpolation_{k}" for k, block in enumerate(self.blocks) if block.interpolated]

    def truncated(self, arrays: Arrays, entries: int, modes: int, tested: Tested) -> Arrays:
        return {"gather": arrays["gather"][:entries], "scatter": tested(arrays["scatter"])}

    def bind(self, inputs: Inputs) -> Summand | None:
        if not self.width:
            return None
        gather, scatter = inputs.arrays["gather"], inputs.arrays["scatter"]
        terms = inputs.sections["terms"].bind(inputs.arrays["terms.x"], inputs.reaction)
        return lambda total, t, columns, z: plus_product(total, terms(t, columns, z @ gather), scatter)

    def as_graph(self, symbols: Symbols, z: Value) -> Value:
        terms = symbols.values("terms", lambda part: z @ symbols.arrays["gather"][:, part])
        return graph.combined(terms, symbols.arrays["scatter"])


def fewer_points(structure: Structure, arrays: Arrays, points: int) -> tuple[Structure, Arrays]:
    """DEIM picks its points in order, so the first few are those of a shorter basis."""
    terms, changed = structure.terms, {}
    most = max((b.count - b.anchored for b in terms if b.interpolated), default=0)
    if points > most:
        raise ValueError(
            f"points={points}, but the model has {most} interpolation points. Use fewer, or reduce anew."
        )
    gathers = arrays["gather"].split([len(b.species) * b.count for b in terms], dim=1)
    scatters = arrays["scatter"].split([b.outputs * b.count for b in terms])
    kept = []
    for k, (block, x) in enumerate(
        zip(terms, arrays["terms.x"].split([b.count for b in terms]), strict=True)
    ):
        count = min(block.count, points + block.anchored) if block.interpolated else block.count
        scatter = scatters[k].unflatten(0, (block.outputs, -1))
        if block.interpolated:
            basis = arrays[f"interpolation_{k}"].double()
            scatter = torch.linalg.solve(basis[:count, :count], basis[:count] @ scatter.double()).to(x.dtype)
            changed[f"interpolation_{k}"] = basis[:count, :count].to(x.dtype)
        gather = gathers[k].unflatten(1, (len(block.species), -1))[..., :count]
        kept.append(
            (dataclasses.replace(block, count=count), x[:count], gather.flatten(1), scatter.flatten(0, 1))
        )
    blocks, xs, new_gathers, new_scatters = zip(*kept, strict=True)
    changed |= {
        "terms.x": torch.cat(xs),
        "gather": torch.cat(new_gathers, dim=1),
        "scatter": torch.cat(new_scatters),
    }
    return dataclasses.replace(structure, terms=blocks), {**arrays, **changed}
