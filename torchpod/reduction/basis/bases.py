"""The bases that a snapshot set gives: that of the states, and one for each interpolated term."""

import dataclasses
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...full.operators.sources import callable_is_timed
from ..hyperreduction.expansions import Part
from ..hyperreduction.terms import default_points, most_points
from ..pod.decomposition import Basis, IncrementalPOD
from ..snapshots.lifting import Lifted, missed_boundary
from ..snapshots.plan import Plan

_ANCHORS = 8  # runs whose last states a model keeps, to start an orbit search from
_NEGLIGIBLE = 1e-3  # of the states' relative POD error: a term's mode below it gets no point by default


@dataclass(frozen=True, eq=False)
class RunFacts:
    """What a model keeps of one run."""

    timed: bool  # whether a callable reaction was seen to depend on time
    end: Tensor | None  # the last state less the Dirichlet lift, of a few runs
    warning: str
    means: Tensor  # of each species' last values


def run_facts(plan: Plan, position: int, states: Tensor, run: Lifted) -> RunFacts:
    header, anchors = plan.headers[position], np.linspace(0, len(plan.headers) - 1, _ANCHORS).round()
    times = np.linspace(header.t[0], header.t[-1], 101)
    timed = callable_is_timed(plan.model, header.mu, states[-1], times)
    end = run(slice(-1, None))[0] if position in anchors else None
    return RunFacts(timed, end, missed_boundary(plan.model, header, states), states[-1].mean(dim=1))


@dataclass(frozen=True, eq=False)
class StateBasis:
    """Modes `(r, species, nodes)`, and their `dual`, which gives the coefficients of a state less the lift."""

    modes: Tensor
    dual: Tensor
    singular_values: Tensor  # the discarded ones too
    tails: Tensor  # (3, r + 1): for each number of modes the root of the tail, and H1 and L2 bounds or -1
    relative_tail: float
    size: float  # of typical coefficients
    facts: dict[int, RunFacts]
    level: Part | None = None  # a balanced basis adds this to the lift
    spreads: Tensor | None = None  # by which a balanced basis is scaled

    def first(self, count: int) -> "StateBasis":
        values = self.singular_values
        dropped = float(values[count : len(self.modes)].norm() / values.norm())
        return dataclasses.replace(
            self,
            modes=self.modes[:count],
            dual=self.dual[:count],
            tails=self.tails[:, : count + 1],
            relative_tail=float(np.hypot(self.relative_tail, dropped)),
        )


def tail_roots(values: Tensor, rest: float) -> Tensor:
    """For each number of modes, the root of the energy in the `values` beyond them and in the `rest`."""
    unit = float(values[0]) if len(values) else 1.0
    dropped = torch.cat([(values / unit).square().flip(0).cumsum(0).flip(0), values.new_zeros(1)])
    return unit * ((rest / unit) ** 2 + dropped).sqrt()


@dataclass(frozen=True, eq=False)
class TermBasis:
    """A term's modes, of which DEIM takes the first `count`. It has none if the term is zero in all runs."""

    modes: Tensor
    count: int


def term_bases(
    plan: Plan, pods: list[IncrementalPOD], states: StateBasis, limit: int | None = None
) -> list[TermBasis]:
    """They keep spare modes, which tell whether more points would help. None has more than `limit`."""
    points, rank = plan.options.points, len(states.modes)
    most = max((min(pod.count, pod.width) for pod in pods), default=None)
    if points is not None and most is not None and points > most:
        raise ValueError(
            f"points={points} is more than the snapshots of the nonlinear term hold. Ask for at most {most}."
        )
    bases = []
    for sampler, pod in zip(plan.samplers, pods, strict=True):
        basis: Basis = pod.basis(sampler.product, formed=limit)
        if sampler.term.fluxes:  # a quadrature weighs them, and finds its own number of points
            modes = basis.modes[: most_points(rank)]
            bases.append(TermBasis(modes * basis.singular_values[: len(modes), None], len(modes) + 1))
            pod.release()
            continue
        count = points or default_points(basis.singular_values, rank, states.relative_tail)
        count = min(count, limit or count)
        # At the nodes the error has a floor, and modes from below the noise only raise it.
        if 0 < len(basis.modes) < count and sampler.term.treatment != "deim":
            basis = pod.basis(sampler.product, deep=True, formed=limit)
        if points is None and plan.options.balanced:  # where the noise begins depends on the offsets
            values = basis.singular_values
            count = min(count, int((values > _NEGLIGIBLE * states.relative_tail * values[0]).sum()) + 1)
        pod.release()
        bases.append(TermBasis(basis.modes[: max(count, most_points(rank))], count))
    return bases


def check_not_empty(count: int, tol: float | None, error: float) -> None:
    if count == 0:
        cause = (
            f"tol={tol:g} is met with no mode at all. Give a smaller one."
            if error > 0 and tol is not None
            else "the runs are zero apart from their boundary values. Give the problem an initial state, "
            "a forcing or a flux."
        )
        raise ValueError(f"There is nothing to reduce: {cause}")
