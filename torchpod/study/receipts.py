"""What the client knows of runs whose states stay where they were solved, and what it can ask of that place."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ..errors import SolverError
from ..reduced.model import ReducedModel
from ..reduction.refinement.responses import Workers
from ..reduction.snapshots.passes import RunStore
from ..report.findings import Check
from .cases import Case, Origin, Run
from .values import Mu


class Receipt(NamedTuple):
    """A run without its states. `position` is its place among the cases of its `Work`."""

    position: int
    mu: Mu
    t: np.ndarray | None
    origin: Origin
    failure: str = ""
    period: float | None = None
    steady: bool = False


class Request(NamedTuple):
    """For the check of one run."""

    position: int
    number: int  # among the training or the validation runs, which messages count by
    closely: bool


class Work(Workers, Protocol):
    receipts: dict[int, Receipt]
    progress: bool

    def add(self, cases: Sequence[Case]) -> range:
        """Gives their positions. Nothing is solved yet."""

    def solve(self, positions: range, label: str) -> list[Receipt]: ...

    def store(self, runs: Sequence[Receipt]) -> RunStore:
        """For a plan that was made from these `runs`, in this order."""

    def check(self, rom: ReducedModel, requests: Sequence[Request]) -> list[Check]:
        """Solves what has not been solved yet."""

    def trim_cache(self) -> int:
        """Brings the cache within its limit, and tells how many of this work's own runs that cost."""


def receipt(position: int, case: Case, run: Run | str) -> Receipt:
    if isinstance(run, str):
        return Receipt(position, case.mu, None, "failed", run)
    return Receipt(
        position,
        case.mu,
        run.t,
        run.origin,
        period=float(run.t[-1]) if case.is_orbit else None,
        steady=case.steady,
    )


def states_of(run: Run | str) -> np.ndarray:
    """A run that was lost is solved again, and might fail that time."""
    if isinstance(run, str):
        raise SolverError(run)
    return run.states
