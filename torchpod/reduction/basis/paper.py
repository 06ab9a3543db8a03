"""The paper's basis: one POD of all species together, from standard snapshots or difference quotients."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import scipy.sparse as sp
import torch
from torch import Tensor

from ..hyperreduction.expansions import Part
from ..hyperreduction.terms import most_points
from ..options import DEFAULT_TOLERANCE
from ..pod.decomposition import Basis, IncrementalPOD, unit_for
from ..pod.product import Product
from ..pod.spectrum import RESOLVED
from ..snapshots.lifting import lifted
from ..snapshots.passes import Pass, RunStore
from ..snapshots.plan import Plan
from ..snapshots.sets import pointwise_constant, quotient_rows
from .bases import RunFacts, StateBasis, TermBasis, check_not_empty, run_facts, tail_roots, term_bases

_TERM_MARGIN = 1e-3  # a term's snapshots are held to this share of the states' relative tolerance


@dataclass(frozen=True, eq=False)
class _Visit:
    facts: RunFacts
    size: float  # about the greatest norm of a state less the lift
    other_energy: float  # of the run's snapshots, in the product that the basis is not built in


def snapshot_rows(
    plan: Plan, lift: list[Part], position: int, states: Tensor, parent: Tensor | None
) -> Iterator[Tensor]:
    """One run's share of the set, a block at a time."""
    header = plan.headers[position]
    run = lifted(plan.model, lift, header, states)
    if not plan.options.quotients:
        return map(run, plan.blocks(len(states)))
    if header.parent is None or parent is None:
        return quotient_rows(plan.headers, position, run, None, plan.step)
    above = lifted(plan.model, lift, plan.headers[header.parent], parent)
    return quotient_rows(plan.headers, position, run, above, plan.step)


class _Snapshots(Pass[_Visit]):
    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in self.__dict__.items() if name != "product"}

    @functools.cached_property
    def product(self) -> Product:
        model = self.plan.model
        matrix = sp.block_diag(model.species_products(self.plan.options.product), format="csr")
        return Product.of(matrix, model.space.device)

    def parent(self, position: int) -> int | None:
        return self.plan.headers[position].parent

    def pods(self) -> list[IncrementalPOD]:
        options = self.plan.options
        most = 2 * (options.points or most_points(options.modes or 150)) + 20
        wanted = [None if s.term.treatment == "deim" else options.points for s in self.plan.samplers]
        terms = [IncrementalPOD(most=most, wanted=points) for points in wanted]
        return [IncrementalPOD.of_size(options.modes, options.tol), *terms]

    def products(self) -> list[Product]:
        return [self.product, *(sampler.product for sampler in self.plan.samplers)]

    def visit(
        self, position: int, states: Tensor, parent: Tensor | None, pods: list[IncrementalPOD]
    ) -> _Visit:
        plan, header, other_energy = self.plan, self.plan.headers[position], 0.0
        for rows in snapshot_rows(plan, plan.lift, position, states, parent):
            pods[0].add(rows, self.product)
            if plan.options.quotients and pods[0].exact:
                other_energy += float((Product(plan.model.product(_other_norm(plan)))(rows) * rows).sum())
        run = lifted(plan.model, plan.lift, header, states)
        some = run(slice(None, None, max(1, (len(states) - 1) // 4)))
        some /= (unit := unit_for(float(some.abs().max())))
        size = unit * float((self.product(some) * some).sum(dim=1).max().abs().sqrt())
        for sampler, pod in zip(plan.samplers, pods[1:], strict=True):
            pod.deepen(None if sampler.term.treatment == "deim" else self._term_depth(size))
            for rows in sampler.snapshots(header, states):
                pod.add(rows, sampler.product)
        return _Visit(run_facts(plan, position, states, run), size, other_energy)

    def _term_depth(self, size: float) -> float | None:
        """A term must be held well below the states' relative error, which can take more than `eigh` resolves."""
        modes, tol = self.plan.options.modes, self.plan.options.tol
        if tol is None:
            return None if modes is None else RESOLVED / 30  # the modes may reach down to the noise
        return _TERM_MARGIN * tol / size if _TERM_MARGIN * tol < RESOLVED * size else None


def shared_bases(plan: Plan, runs: RunStore) -> tuple[StateBasis, list[TermBasis]]:
    work, options = _Snapshots(plan), plan.options
    gathered = runs.gather(work)
    pod, visits = gathered.pods[0], gathered.results.values()
    basis = pod.basis(work.product, options.modes, None if options.sized else DEFAULT_TOLERANCE)
    pod.release()
    check_not_empty(len(basis.modes), options.tol, basis.error)
    plan.check_memory(len(basis.modes))
    modes = basis.modes.view(-1, *plan.model.shape).masked_fill_(plan.model.fixed, 0)
    # Beyond the range of squares, and after a compression, the energy in the other norm is not known.
    known = pod.exact and pod.unit == 1
    other_energy = sum(visit.other_energy for visit in visits) / pod.count if known else None
    states = StateBasis(
        modes,
        work.product(basis.modes).view_as(modes),
        basis.singular_values,
        _tails(plan, basis, other_energy),
        basis.error / float(tail_roots(basis.singular_values, 0.0)[0]),
        max(visit.size for visit in visits) or 1.0,
        {position: visit.facts for position, visit in gathered.results.items()},
    )
    return states, term_bases(plan, gathered.pods[1:], states)


def _other_norm(plan: Plan) -> str:
    return "L2" if plan.options.product == "H1" else "H1"


def _tails(plan: Plan, basis: Basis, other_energy: float | None) -> Tensor:
    values = basis.singular_values[: len(basis.modes)]
    own = tail_roots(values, basis.error)
    rows = {"H1": torch.full_like(own, -1), "L2": torch.full_like(own, -1)}
    if plan.options.quotients:
        constant = pointwise_constant(plan.headers)
        rows[plan.options.product] = own[0] * (constant * ((own / own[0]).square() + 1e-15)).sqrt()
        if other_energy is not None:
            # In the other norm the tail is the sum of lambda_k |phi_k|^2, which is all less the modes kept.
            squares = (Product(plan.model.product(_other_norm(plan)))(basis.modes) * basis.modes).sum(dim=1)
            tail = other_energy - torch.cat([own.new_zeros(1), (values.square() * squares).cumsum(0)])
            rows[_other_norm(plan)] = (constant * (tail.clamp_min(0) + 1e-13 * other_energy)).sqrt()
    return torch.stack([own, rows["H1"], rows["L2"]])
