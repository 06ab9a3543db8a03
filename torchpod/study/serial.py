"""A study's work in this process, with one run or two in memory at a time."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..full.model import FullModel
from ..progress import progress_bar
from ..reduced.model import ReducedModel
from ..reduction.refinement.responses import Here
from ..reduction.snapshots.passes import LocalRuns, RunStore
from ..report.comparison import ModelPair
from ..report.findings import Check
from .cases import Case, Recording, Run
from .receipts import Receipt, Request, receipt, states_of
from .solves import Solver, held_among, trim_cache
from .validation import check_run


class Serial(Here):
    """A `Work`. Runs are read from the cache whenever they are needed."""

    def __init__(self, fom: FullModel, progress: bool) -> None:
        self.progress, self.solver = progress, Solver(fom)
        self.cases: list[Case] = []
        self.receipts: dict[int, Receipt] = {}
        self._in_memory: dict[int, Run] = {}

    def add(self, cases: Sequence[Case]) -> range:
        held_among(self.solver.keys(cases))
        self.cases += cases
        return range(len(self.cases) - len(cases), len(self.cases))

    def solve(self, positions: range, label: str) -> list[Receipt]:
        with progress_bar(label, len(positions), self.progress) as advance:
            for position in positions:
                self._keep_if_uncached(position, self.run(position))
                advance(1)
        return [self.receipts[position] for position in positions]

    def _keep_if_uncached(self, position: int, run: Run | str) -> None:
        if isinstance(run, Run) and run.origin in ("unsaved", "uncached"):
            self._in_memory[position] = run

    def run(self, position: int) -> Run | str:
        if position in self._in_memory:
            return self._in_memory[position]
        case = self.cases[position]
        nested = self.progress and sys.stderr.isatty()  # a bar within a bar moves the cursor
        run = case.read() if isinstance(case, Recording) else self.solver.attempt(case, nested)
        self.receipts.setdefault(position, receipt(position, case, run))
        return run

    def store(self, runs: Sequence[Receipt]) -> RunStore:
        return LocalRuns([_Lazy(self, told.position) for told in runs], self.progress)

    def check(self, rom: ReducedModel, requests: Sequence[Request]) -> list[Check]:
        models = ModelPair(self.solver.fom, rom)
        with progress_bar("Validation", len(requests), self.progress) as advance:
            return [
                check_run(models, self.cases[r.position], self.run(r.position), r, advance) for r in requests
            ]

    def trim_cache(self) -> int:
        return len(trim_cache(self.solver.keys(self.cases)))


@dataclass(frozen=True, eq=False)
class _Lazy:
    work: Serial
    position: int

    @property
    def states(self) -> np.ndarray:
        return states_of(self.work.run(self.position))
