"""A study's work on Dask. Runs stay on the workers, and only compressed snapshots come to the client."""

import contextlib
import queue
import uuid
import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any

from distributed import Client, Future, KilledWorker
from distributed.comm import CommClosedError

from ..errors import SolverError
from ..progress import progress_bar
from ..reduced.model import ReducedModel
from ..reduction.passes import Gathered, Pass, Result
from ..reduction.plan import Plan
from ..reduction.training import Trained, train
from ..report.findings import Check
from ..version import __version__
from . import tasks
from .cases import Case, Recording, Solve
from .definition import Study
from .serial import Receipt, receipt
from .solves import Solver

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
    """It answers the calls of `Serial`. Dask recomputes what a dead worker held, from a cache if it can."""

    def __init__(self, study: Study, progress: bool, client: Client) -> None:
        self.study, self.progress, self.client = study, progress, client
        self.cases = [*study.training, *study.validation]
        self.receipts: dict[int, Receipt] = {}
        self._runs: dict[int, Future] = {}

    def solve(self) -> None:
        """Gives every training run a receipt."""
        solver, positions = Solver(self.study.fom), range(len(self.study.training))
        self._keys = [solver.key(case) if isinstance(case, Solve) else "" for case in self.cases]
        self._check_versions()
        self._solver = self._share(solver)
        next(self._completed([self._solver]))  # an adaptive cluster starts its first worker for this
        self._check_versions()
        receipts = self._for_each(
            "Training runs", positions, lambda k, run: self._submit(receipt, self.cases[k], run)
        )
        self.receipts = {k: told or self._killed(k) for k, told in receipts.items()}

    def reduce(self) -> Trained:
        plan = Plan(self.study.fom, [self.receipts[k] for k in sorted(self.receipts)], self.study.options)
        return train(plan, self)

    def gather(self, work: Pass[Result]) -> Gathered[Result]:
        with progress_bar(work.label, len(work.positions), self.progress) as advance:
            root = self._merged(self._share(work), work, work.positions, advance)
            try:
                return next(self._completed([root])).result()
            except KilledWorker:
                raise SolverError(f"The compression of the snapshots {_DIED}") from None

    def check(self, rom: ReducedModel, thorough: Sequence[bool]) -> list[Check]:
        shared, count = self._share(rom), len(self.study.training)

        def checking(k: int, run: Future) -> Future:
            models, index = self._submit(tasks.pair, self._solver, shared), k - count * (k >= count)
            return self._submit(tasks.check, models, self.cases[k], run, index, thorough[k])

        checks = []
        for k, result in self._for_each("Validation", range(len(self.cases)), checking).items():
            told, check = result or (self._killed(k), None)
            self.receipts.setdefault(k, told)
            checks.append(check or Check(told.mu, failure=told.failure))
        return checks

    def release(self) -> None:
        for future in self._runs.values():
            future.release()

    def _for_each(
        self, label: str, positions: range, then: Callable[[int, Future], Future]
    ) -> dict[int, Any]:
        """What `then` makes of each run, or None for a run that kills its workers."""
        holders = self._holders(self._keys)
        self._runs |= {k: self._start(self.cases[k], holders[k]) for k in positions if k not in self._runs}
        with progress_bar(label, len(positions), self.progress) as advance:
            results = self._results({k: then(k, self._runs[k]) for k in positions}, advance)
            # Dask blames all the tasks that waited on a worker when it died, so each is tried again alone.
            for k in [k for k in positions if k not in results]:
                if self._solver.status == "error":
                    self._solver = self._share(Solver(self.study.fom))
                self._runs[k] = self._start(self.cases[k], holders[k])
                results |= self._results({k: then(k, self._runs[k])}, advance)
        return {k: results.get(k) for k in positions}

    def _results(self, futures: dict[int, Future], advance: Callable[[float], object]) -> dict[int, Any]:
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
                    warnings.warn(_STALLED, stacklevel=2)
                    told = True

    def _killed(self, position: int) -> Receipt:
        mu = self.cases[position].mu
        return Receipt(mu, None, "failed", f"The run for mu = {mu} {_DIED}")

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

    def _holders(self, keys: list[str]) -> list[list[str]]:
        """For each key, the workers that have it in their cache."""
        held = self.client.run(tasks.cached, keys, on_error="ignore")
        return [[address for address, found in held.items() if key in found] for key in keys]

    def _start(self, case: Case, holders: list[str]) -> Future:
        if isinstance(case, Recording):  # the workers may not see the file
            return self.client.scatter([case.read()], hash=False)[0]
        solve = (Solver.attempt, self._solver, case)
        if holders:
            return self._submit(*solve, name=_UNSTEALABLE, workers=holders, allow_other_workers=True)
        return self._submit(*solve, priority=0)

    def _submit(
        self, function: Callable[..., Any], *arguments: Any, priority: int = 1, name: str = "", **where: Any
    ) -> Future:
        """Dask estimates durations for each name."""
        key = f"{name or function.__name__}-{uuid.uuid4().hex}"
        return self.client.submit(tasks.on_worker, function, *arguments, key=key, priority=priority, **where)

    def _share(self, value: Any) -> Future:
        """As a task, which the scheduler can give out again. Scattered data would die with its worker."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._submit(tasks.same, value)

    def _merged(
        self, shared: Future, work: Pass[Result], positions: Sequence[int], advance: Callable[[float], object]
    ) -> Future:
        """A tree of merges, built depth first so that few gatherings wait at a time."""
        if len(positions) == 1:
            needed, headers = (positions[0], work.parent(positions[0])), work.plan.headers
            runs = [None if p is None else self._runs[headers[p].index] for p in needed]
            part = self._submit(tasks.gather, shared, positions[0], *runs)
            part.add_done_callback(lambda future: advance(1))
            return part
        step = -(-len(positions) // _FAN_IN)
        parts = [
            self._merged(shared, work, positions[k : k + step], advance)
            for k in range(0, len(positions), step)
        ]
        return self._submit(tasks.merge, shared, *parts, priority=2)


@contextlib.contextmanager
def on_cluster(study: Study, progress: bool, client: Client) -> Iterator[Cluster]:
    work = Cluster(study, progress, client)
    try:
        yield work
    except (CancelledError, CommClosedError):
        raise SolverError(
            "The cluster lost its scheduler, or snapshots that were read from files. "
            "Run the study again: finished solves are in the workers' caches."
        ) from None
    finally:
        work.release()
