"""A reduced model tried on its own runs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ...reduced.model import ReducedModel
from ...reduced.solution import Solution
from ..headers import Header, spanning
from ..hyperreduction.terms import is_trainable
from ..pod.decomposition import IncrementalPOD
from ..snapshots.distances import Distances, measure, relative_to
from ..snapshots.passes import Pass, RunStore
from ..snapshots.plan import Plan

_RUNS = 8  # that are tried, where there are more


class _Measure(Pass[Distances]):
    label = "Check"

    def __init__(self, plan: Plan, rom: ReducedModel, positions: Sequence[int]) -> None:
        super().__init__(plan, positions)
        self.rom = rom

    def visit(
        self, position: int, states: Tensor, parent: Tensor | None, pods: list[IncrementalPOD]
    ) -> Distances:
        header = self.plan.headers[position]
        return measure(self.plan.model, self.rom, header.t, states, header.mu, ("L2",))


@dataclass(frozen=True, eq=False)
class RunErrors:
    """The species' errors in one run, `(species, time)`. Those of a solve that fails are infinite."""

    position: int
    distances: Distances
    spreads: Tensor  # which they are relative to
    projection: Tensor
    model: Tensor
    reached: float  # the time at which the solve ended


@dataclass(frozen=True, eq=False)
class Trial:
    runs: list[RunErrors]

    @property
    def errors(self) -> Tensor:
        """Each species' greatest."""
        return torch.stack([run.model.amax(dim=1) for run in self.runs]).amax(dim=0)

    @property
    def error(self) -> float:
        return float(self.errors.max())

    @property
    def worst(self) -> RunErrors:
        return max(self.runs, key=lambda run: (float(run.model.max()), float(run.projection.max())))


@torch.no_grad()
def try_model(plan: Plan, runs: RunStore, rom: ReducedModel, positions: Sequence[int] | None = None) -> Trial:
    """Left out, the `positions` are those of a few runs that span them all."""
    positions = spanning(plan.headers, _RUNS) if positions is None else positions
    measured = dict(sorted(runs.gather(_Measure(plan, rom, positions)).results.items()))
    spreads = relative_to(torch.stack([distances.spreads for distances in measured.values()]))
    pairs = zip(measured.items(), spreads, strict=True)
    return Trial([solve_run(rom, plan.headers[p], p, distances, own) for (p, distances), own in pairs])


def solve_run(
    rom: ReducedModel, header: Header, position: int, distances: Distances, spreads: Tensor
) -> RunErrors:
    """`rom` has the modes that the `distances` were measured for, or the first of them."""
    best = distances.projection[:, : rom.dimension]
    projection = distances.species_errors(best, spreads)
    if is_trainable(rom.reaction):  # its solves say nothing yet
        return RunErrors(position, distances, spreads, projection, projection, float(header.t[-1]))
    if header.steady:
        solution: Solution = rom.without_warnings().steady_state(header.mu, guess=best[0], on_failure="mark")
    else:
        solution = rom.solve(header.t, header.mu, best[0], on_failure="mark")
    errors = distances.species_errors(solution.coefficients, spreads).nan_to_num(math.inf, math.inf)
    return RunErrors(position, distances, spreads, projection, errors, float(solution.stats["reached"]))
