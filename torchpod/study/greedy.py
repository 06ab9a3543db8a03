"""`tp.greedy`: the search for a tolerance, on full solves that are cached and may run on Dask."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Literal, cast

from ..arguments import TensorLike
from ..errors import warn
from ..full.model import FullModel
from ..problems.outputs import Outputs
from ..reduced.model import ReducedModel
from ..reduction.greedy import train_to_tolerance
from ..reduction.headers import Labelled
from ..reduction.search import Search
from ..reduction.snapshots.passes import RunStore
from ..reduction.training import Trained
from .cases import RTOL, STEPS, Solve
from .receipts import Receipt, Work
from .work import check_client, working

if TYPE_CHECKING:
    from distributed import Client

_RTOL_SHARE, _LOOSEST = 3e-3, 1e-5  # of `tol`: the tolerance of a full solve, and its greatest


def greedy(
    fom: FullModel,
    t: TensorLike | Literal["steady"] | None,
    ranges: Mapping[str, tuple[TensorLike, TensorLike] | tuple[float, float, str] | Literal["normal"]],
    *,
    tol: float = 1e-3,
    max_runs: int = 50,
    seed: int = 0,
    client: "Client | None" = None,
    progress: bool = False,
    signals: Sequence[str] = (),
    outputs: Outputs | None = None,
    max_seconds: float | None = None,
) -> ReducedModel:
    """A model with an estimate, whose species' errors are within `tol` over `ranges`. It picks its own modes.

    It trains from the operators. A linear problem takes no full transient, and a nonlinear one mostly one, which
    is cached on disk. A search that cannot reach `tol` gives its best model, and a warning with the error reached.

    Args:
        t: The times at which the model is to hold, the start first. "steady" takes steady states, and None cycles.
        ranges: Parameter to `(low, high)` or `(low, high, "log")`. One that is left out keeps its default.
            A field's holds for each coefficient. It may be "normal", and `tol` then holds for 95% of the draws.
        tol: For each species' greatest L2 error over its spread.
        max_runs: The most full transients. It may be 0.
        client: A `distributed.Client`, whose workers then factor and solve for different shifts at a time.
        signals: Parameters that may be any `Signal` within their range that is no faster than `t` resolves.
        outputs: Names to `Output`s, each of which is held to `tol` of its own greatest change.
        max_seconds: After about this long no further round begins.
    """
    search = Search.of(fom, t, ranges, tol, max_runs, seed, signals, outputs, max_seconds)
    check_client(client)
    start, end = (0.0, None) if search.t is None else (float(search.t[0]), float(search.t[-1]))
    with working(fom, client, progress) as work:
        rtol = max(min(_RTOL_SHARE * search.tol, _LOOSEST), RTOL / 100)
        trained, _ = search_on(work, search, Solve({}, start, end, STEPS, rtol))
    for note in trained.notes:
        warn(note)
    return trained.rom


def search_on(work: Work, search: Search, pattern: Solve) -> tuple[Trained, list[Receipt]]:
    """The model, and the runs that were finished for it. Each is `pattern` at other parameter values."""
    if search.t is not None:
        pattern = dataclasses.replace(pattern, times=tuple(search.training_times.tolist()))
    source = _Source(work, pattern)
    return train_to_tolerance(search, source, work.progress), source.runs


class _Source:
    """A `RunSource`."""

    def __init__(self, work: Work, pattern: Solve) -> None:
        self.work, self.pattern, self.keep, self.call = work, pattern, work.keep, work.call
        self.runs: list[Receipt] = []

    @property
    def width(self) -> int:
        return self.work.width

    def solve(self, mu: dict[str, float], label: str) -> Labelled | str:
        (receipt,) = self.work.solve(self.work.add([dataclasses.replace(self.pattern, mu={**mu})]), label)
        self.runs += [receipt] * (not receipt.failure)
        return receipt.failure or receipt

    def store(self, runs: Sequence[Labelled]) -> RunStore:
        return self.work.store(cast(Sequence[Receipt], runs))
