"""The balanced basis, which depends on no unit and no offset.

Each species has its own POD in L2, of its states over their spread in that run. A species that no Dirichlet
value holds has its level in the lift and the constant as its first mode, so that its balance is exact. The modes
of all species are then ranked together. They are scaled by the spreads, which leaves the coefficients no unit.
"""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
import torch
from sympy import S
from torch import Tensor

from ...full.space.discretisation import Discretisation
from ..headers import Header
from ..hyperreduction.expansions import Part
from ..pod.decomposition import IncrementalPOD
from ..pod.product import Product
from ..snapshots.distances import LEAST_SPREAD
from ..snapshots.early_states import EarlyStates
from ..snapshots.lifting import lifted
from ..snapshots.passes import Pass, RunStore
from ..snapshots.plan import Plan
from .bases import RunFacts, StateBasis, check_not_empty, run_facts, tail_roots

_START_WEIGHT = 0.2  # of a run's first state, beside 1 for all its states: every solve begins there
_ROUNDING = 1e-10  # of the spread: what rounding can leave of a level that is a million times the spread
_SPREADS = (1e-140, 1e140)  # the reduced mass matrix holds their squares


class SpeciesSpace:
    """Means and root-mean-square norms over the domain, and each species' constant."""

    def __init__(self, model: Discretisation) -> None:
        mass, nodes = model.space.mass, model.space.nodes
        self.product = Product.of(mass / mass.sum(), model.space.device)
        self.volumes = self.product(nodes.new_ones(1, len(nodes)))[0]
        # 1 in the pieces of the mesh where a species has no Dirichlet value, and 0 in the others.
        self.constants = nodes.new_tensor(np.stack([model.floating(s) for s in range(model.shape[0])]))
        weighted = self.product(self.constants)
        self.shares = (weighted * self.constants).sum(dim=1)
        self.averaging = weighted / torch.where(self.shares > 0, self.shares, 1.0)[:, None]

    def norms(self, states: Tensor) -> Tensor:
        """`(..., species, nodes)` to `(..., species)`."""
        weighted = self.product(states.reshape(-1, states.shape[-1])).view_as(states)
        return weighted.mul_(states).sum(dim=-1).clamp_min(0).sqrt()

    def levels(self, states: Tensor) -> Tensor:
        """The coefficients of the constants, `(..., species)`."""
        return (states * self.averaging).sum(dim=-1)

    def without_constants(self, states: Tensor) -> Tensor:
        for _ in range(2):  # a level far above the spread leaves its rounding error the first time
            states = states - self.levels(states)[..., None] * self.constants
        return states


@dataclass(frozen=True, eq=False)
class Survey:
    """One run, species by species."""

    facts: RunFacts
    spreads: Tensor
    levels: Tensor
    weights: Tensor  # (time,), the greatest over the species


def _trapezoid(steps: Tensor) -> Tensor:
    """Weights of the points between `steps` `(time - 1, ...)`, which sum to 1 unless there is no length."""
    weights = torch.cat([steps, steps[:1] * 0]) + torch.cat([steps[:1] * 0, steps])
    return weights / weights.sum(dim=0).clamp_min(1e-300)


def _weights_and_spreads(
    plan: Plan, space: SpeciesSpace, header: Header, states: Tensor
) -> tuple[Tensor, ...]:
    """The weights `(time, species)` are half by time and half by arc length, which sees a fast transient.

    Both are quadrature rules, so the spacing of the times matters little.
    """
    blocks, peaks = plan.blocks(len(states)), states.amax(dim=(0, 2)).maximum(-states.amin(dim=(0, 2)))
    units = torch.where(peaks > 0, peaks, 1.0)[:, None]  # so that squares neither overflow nor vanish
    in_time = weights = states.new_ones(1, len(peaks))
    if len(states) > 1:
        moves = [space.norms(states[part.start : part.stop + 1].diff(dim=0) / units) for part in blocks]
        in_time = _trapezoid(states.new_tensor(np.diff(header.t))[:, None])
        weights = (in_time + _trapezoid(torch.cat(moves))) / 2
        weights[0] += 0 if header.orbit else _START_WEIGHT
    mean = (in_time * (states @ space.volumes)).sum(dim=0)[:, None]
    spreads = torch.cat([space.norms((states[part] - mean) / units) for part in blocks]).amax(dim=0)
    sizes = torch.hypot(spreads, (mean / units)[:, 0])
    return weights, spreads.maximum(LEAST_SPREAD * sizes) * peaks


class _SpeciesSnapshots(Pass[Survey]):
    def __init__(self, plan: Plan, modes: int | None, tol: float | None, early: EarlyStates) -> None:
        super().__init__(plan)
        self.modes, self.tol, self.early = modes, tol, early

    def pods(self) -> list[IncrementalPOD]:
        return [IncrementalPOD.of_size(self.modes, self.tol) for _ in self.plan.model.equations.species]

    def products(self) -> list[Product]:
        return [SpeciesSpace(self.plan.model).product] * self.plan.model.shape[0]

    def visit(
        self, position: int, states: Tensor, parent: Tensor | None, pods: list[IncrementalPOD]
    ) -> Survey:
        plan, header, space = self.plan, self.plan.headers[position], SpeciesSpace(self.plan.model)
        facts = run_facts(plan, position, states, lifted(plan.model, plan.lift, header, states))
        t, more = self.early.get(position, (header.t[:0], states[:0]))
        if len(t):
            header = dataclasses.replace(header, t=np.insert(header.t, 1, t))
            states = torch.cat([states[:1], more, states[1:]])
        weights, spreads = _weights_and_spreads(plan, space, header, states)
        factors = weights.sqrt() / torch.where(spreads > 0, spreads, 1.0)
        run, levels = lifted(plan.model, plan.lift, header, states), []
        for part in plan.blocks(len(states)):
            rows = run(part).view(-1, *plan.model.shape)
            levels.append(space.levels(rows))
            rows = space.without_constants(rows) * factors[part, :, None]
            for species, pod in enumerate(pods):  # the weights of a run sum to 1: it counts as one snapshot
                pod.add(rows[:, species], space.product, count=int(part.start == 0))
        least, most = torch.cat(levels).aminmax(dim=0)
        own = torch.cat([weights[:1], weights[1 + len(t) :]]).amax(dim=1)
        return Survey(facts, spreads, (least + most) / 2, own)


def balanced_basis(
    plan: Plan,
    runs: RunStore,
    modes: int | None,
    tol: float | None,
    early: EarlyStates | None = None,
) -> tuple[StateBasis, dict[int, Survey]]:
    """Up to `modes` modes, or the fewest that meet `tol` relative to the spreads, or all that there are."""
    model, space = plan.model, SpeciesSpace(plan.model)
    # Each species alone is held closer than `tol`, which leaves the choice between their modes to the ranking.
    each = tol and tol / (3 * model.shape[0])
    gathered = runs.gather(_SpeciesSnapshots(plan, modes, each, early or {}))
    surveys = dict(sorted(gathered.results.items()))
    spreads = _common_spreads(model, torch.stack([survey.spreads for survey in surveys.values()]))
    floating = (space.shares > 0).nonzero()[:, 0].tolist()
    bases = [pod.basis(space.product, most=modes, floor=_ROUNDING) for pod in gathered.pods]
    ranked = sorted(
        ((value, s, k) for s, b in enumerate(bases) for k, value in enumerate(b.singular_values.tolist())),
        key=lambda item: -float(f"{item[0]:.5e}"),  # rounding must not decide between equal ones
    )
    found = [(value, s, bases[s].modes[k]) for value, s, k in ranked if k < len(bases[s].modes)]
    top = max(1.0, found[0][0]) if found else 1.0
    found = [(top, s, space.constants[s] / space.shares[s].sqrt()) for s in floating] + found
    values = spreads.new_tensor([value for value, _, _ in found])
    own = tail_roots(values, math.hypot(*(basis.error for basis in bases)))
    count = len(found) if tol is None else max(len(floating), int((own[:-1] > tol).sum()))
    count = min(count, modes or count)
    check_not_empty(count if any(bool(s.spreads.any()) for s in surveys.values()) else 0, tol, float(own[0]))
    shapes = model.zeros(count)
    for k, (_, species, shape) in enumerate(found[:count]):
        shapes[k, species] = shape
    shapes.masked_fill_(model.fixed, 0)
    dual = space.product(shapes.flatten(0, 1)).view_as(shapes) / spreads[:, None]
    discarded = [value for value, s, k in ranked if k >= len(bases[s].modes)]
    tails = torch.stack([own, *[torch.full_like(own, -1)] * 2])[:, : count + 1]
    basis = StateBasis(
        shapes * spreads[:, None],
        dual,
        torch.cat([values, values.new_tensor(discarded)]),
        tails,
        float(own[count]),
        1.0,
        {position: survey.facts for position, survey in surveys.items()},
        _level(space, list(surveys.values()), model.space.sites) if floating else None,
        spreads,
    )
    return basis, surveys


def _common_spreads(model: Discretisation, spreads: Tensor) -> Tensor:
    """The greatest over the runs. A species that is zero throughout has no scale, and any will do."""
    greatest = spreads.amax(dim=0)
    for name, spread in zip(model.equations.species, greatest.tolist(), strict=True):
        if spread and not _SPREADS[0] < spread < _SPREADS[1]:
            raise ValueError(
                f"The species {name!r} varies by {spread:.1e}, whose square float64 cannot hold. Change its unit."
            )
    return torch.where(greatest > 0, greatest, 1.0)


def _level(space: SpeciesSpace, surveys: list[Survey], nodes: Tensor) -> Part:
    least, most = torch.stack([survey.levels for survey in surveys]).aminmax(dim=0)
    values = (least + most)[:, None] / 2 * space.constants
    return Part(S.One, nodes.new_zeros(1, nodes.shape[1]), values[None])
