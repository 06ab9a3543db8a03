"""`tp.greedy`: the search for a tolerance, on full solves that are cached and may run on Dask."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, cast

from ..arguments import TensorLike
from ..errors import warn
from ..full.model import FullModel
from ..reduced.model import ReducedModel
from ..reduction.greedy import train_to_tolerance
from ..reduction.headers import Labelled
from ..reduction.search import Search, Step
from ..reduction.snapshots.passes import RunStore
from ..reduction.training import Trained
from ..report.layout import brief
from .cases import RTOL, STEPS, Solve
from .receipts import Receipt, Work
from .work import check_client, working

if TYPE_CHECKING:
    from distributed import Client

_WIDEST = 8  # values in a round. Each round learns from the last, so a wider one mostly wastes solves.


def greedy(
    fom: FullModel,
    t: TensorLike | None,
    ranges: Mapping[str, tuple[float, float] | tuple[float, float, str]],
    *,
    tol: float = 1e-3,
    max_runs: int = 50,
    seed: int = 0,
    client: "Client | None" = None,
    progress: bool = False,
) -> ReducedModel:
    """A model with an estimate, whose species' errors are within `tol` over `ranges`. It picks its runs and modes.

    Full solves are cached on disk, so a search that was interrupted resumes. One that cannot reach `tol` gives its
    best model, and a warning with the error reached.

    Args:
        t: The times at which the model is to hold, the start first. None takes limit cycles.
        ranges: Parameter to `(low, high)` or `(low, high, "log")`. One that is left out keeps its default.
        tol: For each species' greatest L2 error over its spread.
        max_runs: The most full solves.
        client: A `distributed.Client`, whose workers then solve several values at a time.
    """
    search = Search.of(fom, t, ranges, tol, max_runs, seed)
    check_client(client)
    start, end = (0.0, None) if search.t is None else (float(search.t[0]), float(search.t[-1]))
    with working(fom, client, progress) as work:
        trained, _ = search_on(work, search, Solve({}, start, end, STEPS, RTOL))
    for note in trained.notes:
        warn(note)
    return trained.rom


def search_on(work: Work, search: Search, pattern: Solve) -> tuple[Trained, list[Receipt]]:
    """The model, and the runs that were finished for it. Each is `pattern` at other parameter values."""
    if (times := search.training_times) is not None:
        pattern = dataclasses.replace(pattern, times=tuple(times.tolist()))
    source = _Source(work, pattern)
    return train_to_tolerance(search, source, source.watch), source.runs


class _Source:
    """A `RunSource`."""

    def __init__(self, work: Work, pattern: Solve) -> None:
        self.work, self.pattern, self.error = work, pattern, math.inf
        self.runs: list[Receipt] = []

    @property
    def width(self) -> int:
        return min(self.work.width, _WIDEST)

    def watch(self, step: Step) -> None:
        self.error = max(step.errors.values())

    def solve(self, values: list[dict[str, float]]) -> list[Labelled | str]:
        label = f"Run {len(self.runs) + 1}" + f", {brief(self.error)} off so far" * math.isfinite(self.error)
        positions = self.work.add([dataclasses.replace(self.pattern, mu={**mu}) for mu in values])
        receipts = self.work.solve(positions, label)
        self.runs += [receipt for receipt in receipts if not receipt.failure]
        return [receipt.failure or receipt for receipt in receipts]

    def store(self, runs: Sequence[Labelled]) -> RunStore:
        return self.work.store(cast(Sequence[Receipt], runs))
