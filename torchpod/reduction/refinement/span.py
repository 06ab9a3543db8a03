"""The one basis of a training. Vectors from any source extend it, and a POD in its own coordinates orders it.

Sizes are in units of the error that is allowed, so that 1 is the goal for every species and every case.
"""

import dataclasses
from dataclasses import dataclass

import torch
from sympy import S
from torch import Tensor

from ...memory import combined, copied, empty, stacked
from ..basis.balanced import SpeciesSpace
from ..basis.bases import RunFacts, StateBasis, tail_roots
from ..hyperreduction.expansions import Part
from ..pod.spectrum import orthonormal

_RESOLVED = 1e-6  # of the greatest singular value: what the Gram matrix of new vectors still holds
_ROUNDING = 1e-12  # of a vector: what may be left of it when it lies in the span


@dataclass(frozen=True, eq=False)
class Span:
    """Each of the `shapes` belongs to one species, and they are orthonormal in the mean square.

    As in a balanced basis, the constant of a species without a Dirichlet value comes first.
    """

    space: SpeciesSpace
    free: Tensor  # (species, nodes)
    shapes: Tensor  # (r, nodes)
    species: list[int]
    values: Tensor  # (r,): how much each has counted
    pinned: Tensor  # (k, r): snapshots that count in every POD, since no reduced solution may show them

    @staticmethod
    def of_constants(space: SpeciesSpace, free: Tensor) -> "Span":
        floating = (space.shares > 0).nonzero()[:, 0]
        shapes = space.constants[floating] / space.shares[floating].sqrt()[:, None]
        return Span(
            space,
            free,
            shapes,
            floating.tolist(),
            shapes.new_ones(len(shapes)),
            shapes.new_zeros(0, len(shapes)),
        )

    def __len__(self) -> int:
        return len(self.species)

    def _of(self, species: int, first: int = 0) -> Tensor:
        """The places of its shapes, from the `first` on."""
        places = [k for k, own in enumerate(self.species) if own == species and k >= first]
        return self.shapes.new_tensor(places, dtype=torch.int64)

    def _shapes_of(self, species: int) -> Tensor:
        return self.shapes if len(self.free) == 1 else self.shapes[self._of(species)]

    def extended(
        self,
        blocks: list[Tensor],
        weights: Tensor,
        floor: float,
        most: int,
        cap: float = 1e100,
        pin: bool = False,
    ) -> "Span":
        """By up to `most` modes of what the span misses of some vectors `(k, species, nodes)`, down to `floor`.

        No vector counts for more than `cap`, whatever its `weights` `(k, species)`. The list of their `blocks` is
        emptied, so that their memory is free early.
        """
        product, found = self.space.product, []
        pinned = torch.cat(blocks) * weights[..., None] if pin else None
        parts = (
            [stacked([block[:, s] for block in blocks]) for s in range(len(self.free))]
            if len(weights)
            else []
        )
        blocks.clear()
        for s, free in enumerate(self.free[: len(parts)]):
            known, rows = self._shapes_of(s), parts.pop(0).mul_(free)
            dual, peaks = product(known), rows.amax(dim=1).maximum(-rows.amin(dim=1))
            rows /= torch.where(peaks > 0, peaks, 1.0)[:, None]
            rows = rows.addmm_(rows @ dual.T, known, alpha=-1)
            gram = product.gram(rows)
            norms = gram.diagonal().clamp_min(0).sqrt()
            factors = torch.where(norms > _ROUNDING, (weights[:, s] * peaks).minimum(cap / norms), 0.0)
            energies, mixtures = (x.flip(-1) for x in torch.linalg.eigh(gram * factors * factors[:, None]))
            values = energies.clamp_min(0).sqrt()
            least = max(floor, _RESOLVED * float(values[0]))
            count = min(int((values > least).sum()), most, int(free.sum()) - len(known))
            new = combined((mixtures[:, :count] * factors[:, None] / values[:count]).T, rows)
            del rows
            new = orthonormal(new.addmm_(new @ dual.T, known, alpha=-1), product)
            found += [(value, s, row) for value, row in zip(values[:count].tolist(), new, strict=True)]
            del dual
        found = sorted(found, key=lambda item: -item[0])[:most]
        wider = dataclasses.replace(
            self,
            shapes=stacked([self.shapes, *(row[None] for *_, row in found)]),
            species=self.species + [s for _, s, _ in found],
            values=torch.cat([self.values, self.values.new_tensor([value for value, *_ in found])]),
            pinned=torch.nn.functional.pad(self.pinned, (0, len(found))),
        )
        if pinned is None:
            return wider
        return dataclasses.replace(wider, pinned=torch.cat([wider.pinned, wider.coordinates(pinned)]))

    def coordinates(self, vectors: Tensor) -> Tensor:
        """`(k, r)`, of the projections of `vectors` `(k, species, nodes)`."""
        found = vectors.new_zeros(len(vectors), len(self))
        for s in set(self.species):
            found[:, self._of(s)] = self.space.product(vectors[:, s]) @ self._shapes_of(s).T
        return found

    def ordered(self, snapshots: Tensor, shares: Tensor, pinned: bool = True) -> "Ordering":
        """The POD of `snapshots` `(k, r)`, each of which counts by its share."""
        if pinned:
            snapshots = torch.cat([snapshots, self.pinned])
            shares = torch.cat([shares, shares.new_full([len(self.pinned)], 0.1)])
        constants, found = int((self.space.shares > 0).sum()), []
        identity = torch.eye(len(self), dtype=shares.dtype, device=shares.device)
        for s in range(len(self.free)):
            if len(own := self._of(s, constants)):
                triangle = torch.linalg.qr(snapshots[:, own] * shares.sqrt()[:, None], mode="r").R
                _, values, right = torch.linalg.svd(triangle, full_matrices=False)
                found += [(v, s, row) for v, row in zip(values.tolist(), right @ identity[own], strict=True)]
        found.sort(key=lambda item: -item[0])
        top = found[0][0] if found else 1.0
        found = [(top, self.species[k], identity[k]) for k in range(constants)] + found
        rotation, species = torch.stack([row for *_, row in found]), [s for _, s, _ in found]
        squares, worst = (snapshots @ rotation.flip(0).T).square_(), shares.new_zeros(len(found) + 1)
        for s in set(species):
            own_squares = squares * squares.new_tensor([float(other == s) for other in species[::-1]])
            worst[:-1] = worst[:-1].maximum(own_squares.cumsum_(dim=1).amax(dim=0).flip(0).sqrt())
        return Ordering(self, rotation, species, shares.new_tensor([value for value, *_ in found]), worst)

    def _as_states(self, rows: Tensor) -> Tensor:
        """`(r, species, nodes)`, of one row for each shape."""
        if len(self.free) == 1:
            return rows[:, None]
        states = empty(rows, len(self), *self.free.shape).zero_()
        states[list(range(len(self))), self.species] = rows
        return states

    def basis(
        self,
        spreads: Tensor,
        levels: Tensor,
        size: float,
        unit: float,
        tail: float,
        facts: dict[int, RunFacts],
        dim: int,
    ) -> StateBasis:
        """`unit` is the allowed error relative to the `spreads`, and `tail` what the span leaves out in it."""
        own = spreads[self.species][:, None]
        modes, dual = (
            self._as_states(copied(self.shapes).mul_(own)),
            self._as_states(self.space.product(self.shapes).div_(own)),
        )
        values = self.values * unit
        tails = tail_roots(values, tail * unit)
        level = Part(S.One, modes.new_zeros(1, dim), (levels[:, None] * self.space.constants)[None])
        return StateBasis(
            modes,
            dual,
            values,
            torch.stack([tails, *[torch.full_like(tails, -1)] * 2]),
            tail * unit,
            size,
            facts,
            level if bool(self.space.shares.any()) else None,
            spreads,
        )


@dataclass(frozen=True, eq=False)
class Ordering:
    """The modes of a POD, in the coordinates of a `span`."""

    span: Span
    rotation: Tensor  # (modes, the span's shapes)
    species: list[int]
    values: Tensor
    worst: Tensor  # (modes + 1,): the greatest projection error of any snapshot, for each number of modes

    def first(self, count: int) -> Span:
        """The constants stay."""
        span = self.span
        kept = slice(max(count, int((span.space.shares > 0).sum()), 1))
        rotation = self.rotation[kept]
        shapes, pinned = combined(rotation, span.shapes), span.pinned @ rotation.T
        return Span(span.space, span.free, shapes, self.species[kept], self.values[kept], pinned)
