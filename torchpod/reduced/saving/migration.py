"""A `state_dict()` that the same call saved, where that call now builds a model of another form or size.

With `snapshots` left out, a balanced model may have taken the place of the one from quotients. And where the call
leaves the number of modes or points to a tolerance, another release or the last digits of the runs can move it.
A state holds no formulas, so those are the present model's, and the state's arrays tell at how many points.
"""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from ...formulas.program import field_parts
from ..equations import check_shapes
from ..structure import LARGER, Block, Structure, points_of, width, within

State = Mapping[str, Tensor]


@dataclass(frozen=True)
class Released:
    """The forms that a call may have built, and which sizes it has set."""

    structures: tuple[Structure, ...]
    modes: int | None
    points: int | None

    def structure_for(self, state: State, larger: Structure | None) -> Structure | None:
        """None if that call cannot have given this `state`. `larger` is the form of its estimate."""
        for form in self.structures:
            try:
                fitted = None if larger is None else _fitted(larger, within(state, LARGER))
                structure = dataclasses.replace(_fitted(form, state), training_errors=None, larger=fitted)
                check_shapes(structure, state)
            except (KeyError, ValueError, IndexError):
                continue
            counts = [block.count - block.anchored for block in structure.terms if block.interpolated]
            too_many = any(count > (self.points or count) for count in counts)
            if (
                ("spreads" in state) == form.balanced
                and not too_many
                and self.modes in (None, len(state["mass"]))
            ):
                return structure
        return None


def _fitted(structure: Structure, state: State) -> Structure:
    lift = _with_total(structure.lift, len(state["lift.x"]))
    # The lift's blocks come again in the start and the forcing, with the same points.
    known = {
        (block.formulas, old.count): block.count for block, old in zip(lift, structure.lift, strict=True)
    }
    sections = {
        name: _with_total(blocks, len(state[points_of(name)]), known)
        for name, blocks in structure.coefficients.items()
    }
    return dataclasses.replace(
        structure, lift=lift, coefficients=sections, terms=_terms(structure, state, width(lift))
    )


def _with_total(
    blocks: tuple[Block, ...], total: int, known: Mapping[tuple[tuple[str, ...], int], int] | None = None
) -> tuple[Block, ...]:
    """Interpolated data has as many points as its tolerance took. The one such block takes up the difference."""
    counts = [(known or {}).get((block.formulas, block.count)) for block in blocks]
    open_ = [k for k, block in enumerate(blocks) if counts[k] is None and block.count > 1]
    open_ = [k for k in open_ if blocks[k].interpolated] or open_
    sizes = [count or block.count for count, block in zip(counts, blocks, strict=True)]
    if len(open_) == 1:
        sizes[open_[0]] += total - sum(sizes)
    return tuple(dataclasses.replace(block, count=size) for block, size in zip(blocks, sizes, strict=True))


def _terms(structure: Structure, state: State, lifts: int) -> tuple[Block, ...]:
    """DEIM's points are counted by its basis. Those of a quadrature are found where its two matrices agree."""
    gather, scatter = state["gather"][lifts:].T.double(), state["scatter"].double() @ state["mass"].double()
    terms: list[Block] = []
    for k, block in enumerate(structure.terms):
        count = len(state[f"interpolation_{k}"]) if block.interpolated else block.count
        if not block.interpolated:
            left = len(state["terms.x"]) - sum(term.count for term in terms)
            found = (n for n in range(left, 0, -1) if _is_quadrature(structure, block, n, gather, scatter))
            count = left if k == len(structure.terms) - 1 else next(found, count)
        terms.append(dataclasses.replace(block, count=count))
        gather, scatter = gather[len(block.species) * count :], scatter[block.outputs * count :]
    return tuple(terms)


def _is_quadrature(structure: Structure, block: Block, count: int, gather: Tensor, scatter: Tensor) -> bool:
    """A diffusion tests its flux against the gradients that it gathers, so those rows are parallel."""
    for place, field in reversed(list(enumerate(block.species))):
        axis = field_parts(field, len(structure.species), structure.dim)[1]
        if axis is None or not (place or axis):  # rows at the very front would fit any count
            continue
        slopes, tests = gather[place * count :][:count], scatter[axis * count :][:count]
        if len(slopes) == len(tests) == count:
            products, sizes = (slopes * tests).sum(dim=1), slopes.norm(dim=1) * tests.norm(dim=1)
            if bool(sizes.all()) and torch.allclose(products, sizes, rtol=1e-4, atol=0):
                return True
    return False
