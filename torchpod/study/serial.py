"""A study's work in this process, with one run or two in memory at a time."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..errors import SolverError
from ..progress import progress_bar
from ..reduced.model import ReducedModel
from ..reduction.passes import LocalRuns
from ..reduction.plan import Plan
from ..reduction.training import Trained, train
from ..report.comparison import ModelPair
from ..report.findings import Check
from .cases import Case, Recording, Run
from .definition import Study
from .solves import Solver
from .validation import check_run
from .values import Mu


class Receipt(NamedTuple):
    """What is told of a run without its states."""

    mu: Mu
    t: np.ndarray | None
    origin: str
    failure: str = ""
    period: float | None = None


def receipt(case: Case, run: Run | str) -> Receipt:
    if isinstance(run, str):
        return Receipt(case.mu, None, "failed", run)
    return Receipt(case.mu, run.t, run.origin, period=float(run.t[-1]) if case.is_orbit else None)


def states_of(run: Run | str) -> np.ndarray:
    """A run that was lost is solved again, and might fail that time."""
    if isinstance(run, str):
        raise SolverError(run)
    return run.states


class Serial:
    """Positions count the training runs first, then the validation runs."""

    def __init__(self, study: Study, progress: bool) -> None:
        self.study, self.progress, self.solver = study, progress, Solver(study.fom)
        self.cases = [*study.training, *study.validation]
        self.receipts: dict[int, Receipt] = {}
        self._unsaved: dict[int, Run] = {}

    def solve(self) -> None:
        """Gives every training run a receipt."""
        with progress_bar("Training runs", len(self.study.training), self.progress) as advance:
            for position in range(len(self.study.training)):
                self.run(position)
                advance(1)

    def run(self, position: int) -> Run | str:
        if position in self._unsaved:
            return self._unsaved[position]
        case = self.cases[position]
        nested = self.progress and sys.stderr.isatty()  # a bar within a bar moves the cursor
        run = case.read() if isinstance(case, Recording) else self.solver.attempt(case, nested)
        self.receipts.setdefault(position, receipt(case, run))
        if isinstance(run, Run) and run.origin == "unsaved" and position < len(self.study.training):
            self._unsaved[position] = run
        return run

    def reduce(self) -> Trained:
        receipts = [self.receipts[k] for k in range(len(self.study.training))]
        runs = [_Lazy(told.t, told.mu, told.period, self, k) for k, told in enumerate(receipts)]
        return train(Plan(self.study.fom, runs, self.study.options), LocalRuns(runs, self.progress))

    def check(self, rom: ReducedModel, thorough: Sequence[bool]) -> list[Check]:
        models, count = ModelPair(self.study.fom, rom), len(self.study.training)
        with progress_bar("Validation", len(self.cases), self.progress) as advance:
            return [
                check_run(models, case, self.run(k), k - count * (k >= count), thorough[k], advance)
                for k, case in enumerate(self.cases)
            ]


@dataclass(frozen=True, eq=False)
class _Lazy:
    t: np.ndarray | None
    mu: Mu
    period: float | None
    work: Serial
    position: int

    @property
    def states(self) -> np.ndarray:
        return states_of(self.work.run(self.position))
