"""The DEIM bases of a balanced model, which are as free of units as its modes.

A term's snapshots are taken less their mean, with the constant as the first mode, and each over its own norm. Its
derivatives along the modes join them with a small weight. The runs alone would leave the interpolated Jacobian
arbitrary off their own paths, and a stiff term unstable there.
"""

import functools
import math
import sys
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from ..hyperreduction.samplers import Sampler
from ..hyperreduction.terms import TERM_SHARE, most_points
from ..pod.decomposition import IncrementalPOD
from ..pod.product import Product
from ..snapshots.passes import Pass, RunStore
from ..snapshots.plan import Plan
from .bases import StateBasis, TermBasis, term_bases

_FAINT = 1e-3  # a snapshot below this share of its run's greatest is scaled as if it were that large
_CONSTANT = 1e-7  # a snapshot that varies by less than this share of its mean varies by rounding alone
_JACOBIAN = 1e-2  # the relative error to which the derivatives are held
_NUDGE = 1e-4  # of a species' spread: the step of a difference quotient
_PROBES = 16  # states of a run from which the greatest norm is taken
_FLUXES = 120  # snapshots of a diffusion that its quadrature needs at most
_SPARE = 1.25  # and those of another term for each of its points, beside its derivatives
_SNAPSHOTS, _ENTRIES = 160, 2**22  # of a term in a sparing plan, in all, unless its points need more


class _TermSnapshots(Pass[list[bool]]):
    """The result says of each term whether it was anything but zero."""

    def __init__(self, plan: Plan, basis: StateBasis, weights: dict[int, Tensor], most: int | None) -> None:
        super().__init__(plan)
        self.modes, self.weights = basis.modes, weights
        self.tolerance = TERM_SHARE * max(basis.relative_tail, 1e-10)
        self.most = most or max(plan.options.points or 0, most_points(len(basis.modes)))

    def pods(self) -> list[IncrementalPOD]:
        pods = [IncrementalPOD(most=2 * self.most + 20) for _ in self.plan.samplers]
        for pod in pods:
            pod.deepen(0.1 * self.tolerance)
        return pods

    def products(self) -> list[Product]:
        return [sampler.product for sampler in self.plan.samplers]

    def visit(
        self, position: int, states: Tensor, parent: Tensor | None, pods: list[IncrementalPOD]
    ) -> list[bool]:
        header, weights, present = self.plan.headers[position], self.weights[position], []
        for sampler, pod, shapes in zip(self.plan.samplers, pods, self._shapes, strict=True):
            count = self._counts(sampler, position)

            def centred(
                indices: Sequence[int], sampler: Sampler = sampler
            ) -> Iterator[tuple[Tensor, Tensor]]:
                return (_centred(sampler, rows) for rows in sampler.snapshots(header, states, indices))

            if count < len(states):  # so few that they can be held
                shares, probes = (
                    [float(weights.sum()) / count] * count,
                    list(centred(_quantiles(weights, count))),
                )
                chosen = iter(probes)
            else:
                shares, chosen = weights.tolist(), centred(())
                probes = list(centred(np.unique(_quantiles(weights, _PROBES)).tolist()))
            least = _FAINT * torch.stack([norms for _, norms in probes]).amax(dim=0)
            present.append(False)
            for weight, (rows, norms) in zip(shares, chosen, strict=True):
                present[-1] = present[-1] or bool(norms.any())
                pod.add(_scaled(rows, norms.maximum(least), weight), sampler.product)
            for rows in self._derivatives(sampler, shapes, position, states, _NUDGE * least, count):
                pod.add(rows, sampler.product)
        return present

    @functools.cached_property
    def _shapes(self) -> list[dict[int, Tensor]]:
        """For each term and each of its species, that one's modes at the term's nodes."""
        local = [{s: self.modes[:, s, own.nodes] for s in own.species} for own in self.plan.samplers]
        if self.modes.shape[1] == 1:
            return local
        return [{s: modes[modes.any(dim=1)] for s, modes in own.items()} for own in local]

    def _counts(self, sampler: Sampler, position: int) -> int:
        """The most snapshots of a run. Half of all are dealt out evenly, and half by the runs' weights."""
        if not self.plan.sparing:
            return sys.maxsize
        sums = {other: float(weights.sum()) for other, weights in self.weights.items()}
        share = (1 / len(sums) + sums[position] / sum(sums.values())) / 2
        # A quadrature gets an equation from each snapshot and each mode, so it needs far fewer than it has points.
        needed = min(2 * self.most, _FLUXES) if sampler.term.fluxes else _SPARE * self.most
        return math.ceil(share * max(needed, min(_SNAPSHOTS, _ENTRIES / len(sampler.weights))))

    def _derivatives(
        self,
        sampler: Sampler,
        shapes: dict[int, Tensor],
        position: int,
        states: Tensor,
        least: Tensor,
        most: int,
    ) -> Iterator[Tensor]:
        """Along random combinations of the modes, one species at a time."""
        header, random = self.plan.headers[position], np.random.default_rng(position)
        species = [s for s, modes in shapes.items() if len(modes)]
        count = max(_PROBES, math.ceil(2 * self.most / len(self.plan.headers)))
        count = min(count, max(len(species), most // 3)) if species else 0
        weight = (
            min(0.1, self.tolerance / _JACOBIAN) ** 2 * float(self.weights[position].sum()) / max(count, 1)
        )
        for k, index in enumerate(_quantiles(self.weights[position], count)):
            s, state, t = species[k % len(species)], states[index, :, sampler.nodes], float(header.t[index])
            moved = state.clone()
            moved[s] += moved.new_tensor(_NUDGE * random.normal(size=len(shapes[s]))) @ shapes[s]
            mu = header.mu_at(index)
            change = sampler.values(moved, t, mu) - sampler.values(state, t, mu)
            rows, norms = _centred(sampler, sampler.snapshot(change.nan_to_num(0.0, 0.0, 0.0)))
            yield _scaled(rows, norms.maximum(least), weight)


def _quantiles(weights: Tensor, count: int) -> list[int]:
    """`count` indices that divide the `weights` evenly."""
    sums = weights.cumsum(0).numpy(force=True)
    return np.searchsorted(sums, (np.arange(count) + 0.5) / max(count, 1) * sums[-1]).tolist()


def _centred(sampler: Sampler, rows: Tensor) -> tuple[Tensor, Tensor]:
    """The rows less their means, and their norms."""
    peaks = rows.abs().amax(dim=1, keepdim=True)
    means = rows @ sampler.averaging
    rows = torch.addr(rows, means, sampler.constant, alpha=-1)
    norms = ((rows / torch.where(peaks > 0, peaks, 1.0)).square() @ sampler.averaging).sqrt() * peaks[:, 0]
    return rows, norms.maximum(_CONSTANT * means.abs())


def _scaled(rows: Tensor, norms: Tensor, weight: float) -> Tensor:
    return rows / torch.where(norms > 0, norms, 1.0)[:, None] * math.sqrt(weight)


def balanced_terms(
    plan: Plan, runs: RunStore, basis: StateBasis, weights: dict[int, Tensor], most: int | None = None
) -> list[TermBasis]:
    """`weights` has, for each run's position, those of its states. A term is to have at `most` so many points."""
    if not plan.samplers:
        return []
    gathered, bases = runs.gather(_TermSnapshots(plan, basis, weights, most)), []
    for k, (sampler, own) in enumerate(
        zip(plan.samplers, term_bases(plan, gathered.pods, basis, most), strict=True)
    ):
        constant = sampler.constant / sampler.weights.sum().sqrt()
        modes = torch.cat([constant[None], own.modes])[: len(sampler.averaging.nonzero())]
        present = any(result[k] for result in gathered.results.values())
        bases.append(TermBasis(modes if present else modes[:0], own.count))
    return bases
