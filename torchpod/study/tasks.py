"""What a study runs on Dask's workers and scheduler."""

import ctypes
import os
import platform
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import TypeVar

import threadpoolctl
import torch
from distributed import Scheduler, get_worker

from ..reduced.model import ReducedModel
from ..reduction.snapshots.passes import Gathered, Pass, Result
from ..report.comparison import ModelPair
from ..report.findings import Check
from ..version import __version__
from .cases import Case, Run
from .receipts import Receipt, Request, receipt, states_of
from .solves import Solver
from .validation import check_run

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h

Value = TypeVar("Value")


def on_worker(function: Callable[..., Value], *arguments: object) -> Value:
    with _reusing_memory(), _own_cores():
        return function(*arguments)


def _own_cores() -> AbstractContextManager[object]:
    """A worker with several threads runs that many tasks at once, so each gets one core."""
    if get_worker().state.nthreads == 1 or torch.get_num_threads() == 1:
        return nullcontext()
    return threadpoolctl.threadpool_limits(1, user_api="openmp")  # OpenMP's limit is the calling thread's own


@contextmanager
def _reusing_memory() -> Iterator[None]:
    """Dask's nanny has glibc map every temporary vector anew, which doubles the time of a full solve.

    For the length of a task, the thresholds are the greatest that glibc would choose by itself.
    """
    by_dask = get_worker().nanny and os.environ.get("MALLOC_TRIM_THRESHOLD_") == str(2**16)
    if not by_dask or "MALLOC_MMAP_THRESHOLD_" in os.environ or platform.libc_ver()[0] != "glibc":
        yield
        return
    libc = ctypes.CDLL(None)
    libc.mallopt(_M_TRIM_THRESHOLD, 2**26)
    libc.mallopt(_M_MMAP_THRESHOLD, 2**25)
    try:
        yield
    finally:
        libc.mallopt(_M_TRIM_THRESHOLD, 2**16)
        libc.mallopt(_M_MMAP_THRESHOLD, 2**17)
        libc.malloc_trim(0)


def same(value: Value) -> Value:
    return value


def version() -> str:
    return __version__


def running_workers(dask_scheduler: Scheduler) -> int:
    return len(dask_scheduler.running)


def gather(work: Pass[Result], position: int, run: Run | str, parent: Run | str | None) -> Gathered[Result]:
    gathered, plan, above = work.nothing(), work.plan, work.parent(position)
    parent_states = None if above is None or parent is None else plan.states(above, states_of(parent))
    work.add(gathered, position, plan.states(position, states_of(run)), parent_states)
    work.compress(gathered)
    return gathered


def merge(work: Pass[Result], *parts: Gathered[Result]) -> Gathered[Result]:
    gathered = work.nothing()
    for part in parts:
        work.merge(gathered, part)
    work.compress(gathered)
    return gathered


def check(models: ModelPair, case: Case, run: Run | str, request: Request) -> tuple[Receipt, Check]:
    return receipt(request.position, case, run), check_run(models, case, run, request)


def pair(solver: Solver, rom: ReducedModel) -> ModelPair:
    return ModelPair(solver.fom, rom)
