"""Runs the compiled integrators over a batch, on as many threads as torch uses."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import numpy as np
import torch

from ...kernels import interrupts
from ...kernels.caching import entry
from ...kernels.integrators import explicit, explicit_derivatives, implicit, implicit_derivatives
from ...kernels.integrators import interface as at
from ...kernels.integrators.interface import DONE, NONSTIFF, STIFF
from ...kernels.pointers import Compiled, Floats, Integers
from ..interface import Addressable, Report, Settings

_JOB = 128  # members in a job at most, so that the threads stay level and a progress bar moves
_KEPT = 500_000  # doubles, for the stages of a single member. They spare its adjoint a third of its work.
_NO_SLOPES = np.empty((0, 0, 0))

Job = TypeVar("Job")
Result = TypeVar("Result")


class Batch(NamedTuple):
    """`times` is `(rows, times)` and `stops` `(rows, stops, columns)`, with a row for each member or one for all."""

    system: Addressable
    times: Floats
    stops: Floats
    starts: Floats


class Recording(NamedTuple):
    """A solved batch, with the steps over which a derivative goes again."""

    system: Addressable
    times: Floats  # from each member's start
    lines: Floats
    tapes: list[tuple[bool, Integers, Floats]]  # whether implicit, the members, their steps
    slopes: Floats  # dy/dt at the outputs, if asked for
    stages: list[Floats]  # of a single member, until a derivative takes them

    @property
    def solved(self) -> np.ndarray:
        return self.lines[:, at.OUTCOME] == DONE

    def report(self) -> Report:
        table = self.lines[:, : at.START].copy()
        table[:, at.TIME] += self.lines[:, at.START]
        return Report(table)


def integrate(batch: Batch, settings: Settings, record: bool, with_slopes: bool) -> tuple[Floats, Recording]:
    """The states `(times, members, size)`. Those of a member that fails are NaN."""
    count, times = len(batch.starts), batch.times - batch.times[:, :1]
    out, lines = np.empty((times.shape[1], *batch.starts.shape)), np.zeros((count, at.COLUMNS))
    lines[:, at.START] = batch.times[:, 0]
    stages = [np.empty(_KEPT)] if record and count == 1 else []
    recording = Recording(
        batch.system, times, lines, [], np.zeros_like(out) if with_slopes else _NO_SLOPES, stages
    )
    limits = settings.rtol, settings.atol, settings.longest_step, settings.max_steps, settings.least_size
    options, watch, finished = (
        np.array([*limits, settings.method == "auto", record]),
        interrupts.new_watch(),
        0,
    )

    def run(is_implicit: bool, members: Integers) -> None:
        nonlocal finished
        kernel = entry((implicit if is_implicit else explicit).forward, at.FORWARD)
        runner, jobs = (
            batch.system.runner(at.WITH_PULL if is_implicit else at.WITH_RATE, *stages),
            _jobs(members),
        )
        operands = times, lines, watch, batch.stops, options, batch.starts, out, recording.slopes
        tapes = _in_threads(lambda job: runner(lambda address: kernel(address, job, *operands)), jobs, watch)
        for job, tape in zip(jobs, tapes, strict=True):
            recording.tapes.append((is_implicit, job, tape))
            if settings.progress:
                finished += int(np.count_nonzero(~np.isin(lines[job, at.OUTCOME], (STIFF, NONSTIFF))))
                settings.progress(finished / max(count, 1))

    run(settings.method == "implicit", np.arange(count))
    if np.count_nonzero(lines[:, at.OUTCOME]):
        for handed in itertools.cycle((STIFF, NONSTIFF)):
            again = lines[:, at.OUTCOME] == handed
            if not again.any():
                break
            recording.tapes[:] = [(kind, job[~again[job]], tape) for kind, job, tape in recording.tapes]
            run(handed == STIFF, np.flatnonzero(again))
        out[:, ~recording.solved] = math.nan
    return out, recording


def differentiate(
    recording: Recording, derivatives: Sequence[Floats], weights_d: Floats | None, adjoint: bool
) -> None:
    """`derivatives` are those of the outputs, the starts, the parameters and the stops.

    The adjoint adds to the last three and to `weights_d`, and the tangent fills the first.
    Both pass over a member that failed.
    """
    solved, watch, jobs = recording.solved, interrupts.new_watch(), []
    for is_implicit, members, tape in recording.tapes:
        if solved[members].any():
            method = implicit_derivatives if is_implicit else explicit_derivatives
            kernel = entry(method.adjoint if adjoint else method.tangent, at.DERIVATIVE)
            jobs.append((kernel, members[solved[members]], tape))
    stages = recording.stages[:]  # a graph that outlives its backward pass is not to hold them
    recording.stages.clear()
    runner = recording.system.runner(at.WITH_PULL if adjoint else at.WITH_PUSH, *stages)
    given = recording.times, recording.lines, watch

    def run(job: tuple[Compiled, Integers, Floats]) -> Floats | None:
        own = np.zeros_like(weights_d) if adjoint and weights_d is not None else weights_d
        runner(lambda address: job[0](address, job[1], *given, job[2], *derivatives), own)
        return own

    for part in _in_threads(run, jobs, watch):
        if adjoint and weights_d is not None and part is not None:
            weights_d += part


def _jobs(members: Integers) -> list[Integers]:
    if len(members) <= 1:
        return [members]
    threads = torch.get_num_threads()
    return np.array_split(members, min(len(members), threads * math.ceil(len(members) / (threads * _JOB))))


def _in_threads(work: Callable[[Job], Result], jobs: Sequence[Job], watch: Integers) -> Iterator[Result]:
    """The results, in order. No pool is kept, so a process that forks, as a DataLoader does, inherits none."""
    if len(jobs) <= 1 or torch.get_num_threads() == 1:
        for job in jobs:
            result = work(job)
            interrupts.raise_pending(watch)
            yield result
        return
    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        try:
            yield from pool.map(work, jobs)
        except BaseException:
            interrupts.cancel(watch)
            raise
