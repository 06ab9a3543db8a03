"""A study's work on Dask. Runs stay on the workers, and only compressed snapshots come to the client."""

import contextlib
import itertools
import queue
import uuid
import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any, NamedTuple

from distributed import Client, Future, KilledWorker
from distributed.comm import CommClosedError

from ..errors import SolverError, warn
from ..full.model import FullModel
from ..progress import progress_bar
from ..reduced.model import ReducedModel
from ..reduction.snapshots.passes import Gathered, Pass, Result, RunStore
from ..report.findings import Check
from ..version import __version__
from . import tasks
from .cases import Case, Recording
from .receipts import Receipt, Request, receipt
from .solves import Solver, held_among, trim_cache

_FAN_IN = 4  # gatherings that one task merges
_PATIENCE = 60  # seconds without a result, after which the workers are looked for
# An idle worker would steal a cached run and solve it anew, and a strict placement would hang on a dead worker.
# Dask leaves a task of this name where it was placed, as its `default-task-durations` take it for a tiny one.
_UNSTEALABLE = "split-shuffle"
_DIED = "killed every worker that tried it, most likely by running out of memory. Give each worker more."
_STALLED = (
    "The cluster has no running worker: they have not started, have died, or are paused for want of memory. "
    "The study waits for one. If it is interrupted, it resumes from the finished runs."
)


class Cluster:
    """A `Work`. Dask recomputes what a dead worker held, from a cache if it can."""

    def __init__(self, fom: FullModel, progress: bool, client: Client) -> None:
        self.progress, self.client, self.solver = progress, client, Solver(fom)
        self.cases: list[Case] = []
        self.receipts: dict[int, Receipt] = {}
        self._runs: dict[int, Future] = {}
        self._turns = itertools.count()
        self._check_versions()
        self._solver = self._share(self.solver)
        next(self._completed([self._solver]))  # an adaptive cluster starts its first worker for this
        self._check_versions()

    @property
    def width(self) -> int:
        return max(1, sum(self.client.nthreads().values()))

    def keep(self, value: object) -> tuple[Future, list[str]]:
        """With each worker in turn."""
        workers = sorted(self.client.nthreads())
        chosen = [workers[next(self._turns) % len(workers)]] if workers else []
        return self._share(value, chosen), chosen

    def call(self, function: Callable[..., object], calls: Sequence[tuple[Any, ...]]) -> list[Any]:
        futures = [
            self._submit(
                function, kept, *(self._share(a, workers) for a in more), name=_UNSTEALABLE, workers=workers
            )
            for (kept, workers), *more in calls
        ]
        try:
            list(self._completed(futures))
            return [future.result() for future in futures]
        except KilledWorker:
            raise SolverError(f"A factorisation {_DIED}") from None

    def add(self, cases: Sequence[Case]) -> range:
        self._holders(cases)
        self.cases += cases
        return range(len(self.cases) - len(cases), len(self.cases))

    def solve(self, positions: range, label: str) -> list[Receipt]:
        told: dict[int, Receipt] = self._for_each(
            label, positions, lambda k, run: self._submit(receipt, k, self.cases[k], run)
        )
        self.receipts |= {k: told.get(k) or self._killed(k) for k in positions}
        return [self.receipts[k] for k in positions]

    def store(self, runs: Sequence[Receipt]) -> RunStore:
        return _RunsOnWorkers(self, [told.position for told in runs])

    def gather(self, work: Pass[Result], positions: Sequence[int]) -> Gathered[Result]:
        """`positions` are those of the first runs of the pass's plan. Any others are the client's own."""
        indices = (header.index for header in work.plan.headers)
        runs = {p: self._runs[positions[index]] for p, index in enumerate(indices) if index < len(positions)}
        with progress_bar(work.label, len(work.positions), self.progress) as advance:
            root = self._merged(self._share(work), work, work.positions, runs, advance)
            try:
                return next(self._completed([root])).result()
            except KilledWorker:
                raise SolverError(f"The compression of the snapshots {_DIED}") from None

    def check(self, rom: ReducedModel, requests: Sequence[Request]) -> list[Check]:
        shared, asked = self._share(rom), {request.position: request for request in requests}

        def checking(k: int, run: Future) -> Future:
            models = self._submit(tasks.pair, self._solver, shared)
            return self._submit(tasks.check, models, self.cases[k], run, asked[k])

        checks = []
        results: dict[int, tuple[Receipt, Check]] = self._for_each("Validation", list(asked), checking)
        for k in asked:
            told, check = results.get(k) or (self._killed(k), None)
            self.receipts.setdefault(k, told)
            checks.append(check or Check(told.mu, failure=told.failure))
        return checks

    def trim_cache(self) -> int:
        dropped = self.client.run(trim_cache, self.solver.keys(self.cases), on_error="ignore")
        return len(set().union(*dropped.values()))

    def close(self) -> None:
        for future in self._runs.values():
            future.release()

    def _for_each(
        self, label: str, positions: Sequence[int], then: Callable[[int, Future], Future]
    ) -> dict[int, Result]:
        """What `then` makes of each run. One that kills its workers is left out."""
        holders = dict(zip(positions, self._holders([self.cases[k] for k in positions]), strict=True))
        self._runs |= {k: self._start(self.cases[k], holders[k]) for k in positions if k not in self._runs}
        with progress_bar(label, len(positions), self.progress) as advance:
            futures = {k: then(k, self._runs[k]) for k in positions}
            results: dict[int, Result] = self._results(futures, advance)
            # Dask blames all the tasks that waited on a worker when it died, so each is tried again alone.
            for k in [k for k in positions if k not in results]:
                if self._solver.status == "error":
                    self._solver = self._share(self.solver)
                self._runs[k] = self._start(self.cases[k], holders[k])
                results |= self._results({k: then(k, self._runs[k])}, advance)
        return results

    def _results(self, futures: dict[int, Future], advance: Callable[[float], object]) -> dict[int, Result]:
        """Those that Dask gave up on are left out."""
        positions, results = {future.key: k for k, future in futures.items()}, {}
        for future in self._completed(futures.values()):
            with contextlib.suppress(KilledWorker):
                results[positions[future.key]] = future.result()
                advance(1)
        return results

    def _completed(self, futures: Collection[Future]) -> Iterator[Future]:
        """As they finish. Dask waits without a word for workers that may never come."""
        finished: queue.SimpleQueue[Future] = queue.SimpleQueue()
        for future in futures:
            future.add_done_callback(finished.put)
        waiting, told = len(futures), False
        while waiting:
            try:
                yield finished.get(timeout=_PATIENCE)
                waiting -= 1
            except queue.Empty:
                if not told and not self.client.run_on_scheduler(tasks.running_workers):
                    warn(_STALLED)
                    told = True

    def _killed(self, position: int) -> Receipt:
        mu = self.cases[position].mu
        return Receipt(position, mu, None, "failed", f"The run for mu = {mu} {_DIED}")

    def _check_versions(self) -> None:
        """The scheduler too must import what it passes on."""
        answers = {f"worker {a}": v for a, v in self.client.run(tasks.version, on_error="return").items()}
        try:
            answers["scheduler"] = self.client.run_on_scheduler(tasks.version)
        except (ImportError, AttributeError) as error:
            answers["scheduler"] = error
        for name, answer in answers.items():
            if answer != __version__ and not isinstance(answer, OSError):  # that worker has just died
                raise ValueError(f"Dask's {name} has no torchpod {__version__} ({answer}). Install it there.")

    def _holders(self, cases: Sequence[Case]) -> list[list[str]]:
        """For each case, the workers that have it in their cache."""
        keys = self.solver.keys(cases)
        held = self.client.run(held_among, keys, on_error="ignore")
        return [[address for address, found in held.items() if key in found] for key in keys]

    def _start(self, case: Case, holders: list[str]) -> Future:
        if isinstance(case, Recording):  # the workers may not see the file
            return self.client.scatter([case.read()], hash=False)[0]
        solve = (Solver.attempt, self._solver, case)
        if holders:
            return self._submit(*solve, name=_UNSTEALABLE, workers=holders)
        return self._submit(*solve, priority=0)

    def _submit(
        self,
        function: Callable[..., object],
        *arguments: object,
        priority: int = 1,
        name: str = "",
        workers: list[str] | None = None,
    ) -> Future:
        """Dask estimates durations for each name. The `workers` are preferred."""
        key = f"{name or function.__name__}-{uuid.uuid4().hex}"
        where = {"workers": workers, "allow_other_workers": True} if workers else {}
        return self.client.submit(tasks.on_worker, function, *arguments, key=key, priority=priority, **where)

    def _share(self, value: object, workers: list[str] | None = None) -> Future:
        """As a task, which the scheduler can give out again. Scattered data would die with its worker."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._submit(tasks.same, value, name=_UNSTEALABLE * bool(workers), workers=workers)

    def _merged(
        self,
        shared: Future,
        work: Pass[Result],
        positions: Sequence[int],
        runs: dict[int, Future],
        advance: Callable[[float], object],
    ) -> Future:
        """A tree of merges, built depth first so that few gatherings wait at a time."""
        if len(positions) == 1:
            needed = [None if p is None else runs[p] for p in (positions[0], work.parent(positions[0]))]
            part = self._submit(tasks.gather, shared, positions[0], *needed)
            part.add_done_callback(lambda future: advance(1))
            return part
        step = -(-len(positions) // _FAN_IN)
        parts = [
            self._merged(shared, work, positions[k : k + step], runs, advance)
            for k in range(0, len(positions), step)
        ]
        return self._submit(tasks.merge, shared, *parts, priority=2)


class _RunsOnWorkers(NamedTuple):
    cluster: Cluster
    positions: list[int]

    def gather(self, work: Pass[Result]) -> Gathered[Result]:
        return self.cluster.gather(work, self.positions)


@contextlib.contextmanager
def on_cluster(fom: FullModel, progress: bool, client: Client) -> Iterator[Cluster]:
    try:
        with contextlib.closing(Cluster(fom, progress, client)) as work:
            yield work
    except (CancelledError, CommClosedError):
        raise SolverError(
            "The cluster lost its scheduler, or snapshots that were read from files. "
            "Run the study again: finished solves are in the workers' caches."
        ) from None
