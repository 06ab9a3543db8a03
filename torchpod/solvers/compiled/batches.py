"""Runs the compiled integrators over a batch, on as many threads as torch uses."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import numpy as np
import torch

from ...kernels import interrupts
from ...kernels.caching import entry
from ...kernels.integrators import control, explicit, explicit_derivatives, implicit, implicit_derivatives
from ...kernels.integrators import interface as at
from ...kernels.integrators.interface import DONE, NONSTIFF, STIFF
from ...kernels.integrators.pairs import pair_for
from ...kernels.pointers import Compiled, Floats, Integers
from ..interface import Addressable, Settings

_JOB = 128  # members in a job at most, so that the threads stay level and a progress bar moves
_KEPT = 500_000  # doubles, for the stages of a single member. They spare its adjoint a third of its work.
NO_SLOPES, ALONE = np.empty((0, 0, 0)), np.zeros(1, np.int64)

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
    settings: Settings
    tapes: list[tuple[bool, Integers, Floats]]  # whether implicit, the members, their steps
    slopes: Floats  # dy/dt at the outputs, if asked for
    stages: list[Floats]  # of a single member, until the last backward pass

    @property
    def solved(self) -> np.ndarray:
        return self.lines[:, at.OUTCOME] == DONE

    @property
    def all_solved(self) -> bool:
        return self.lines.item(at.OUTCOME) == DONE if len(self.lines) == 1 else bool(self.solved.all())

    def table(self) -> Floats:
        """That of a `Report`."""
        table = self.lines[:, : at.START].copy()
        if len(table) > 1 or self.lines.item(at.START):
            table[:, at.TIME] += self.lines[:, at.START]
        return table


def integrate(batch: Batch, settings: Settings, record: bool, with_slopes: bool) -> tuple[Floats, Recording]:
    """The states `(times, members, size)`. Those of a member that fails are NaN."""
    count, times = len(batch.starts), batch.times
    out, lines = np.empty((times.shape[1], *batch.starts.shape)), np.zeros((count, at.COLUMNS))
    if len(times) > 1 or times.item(0):
        lines[:, at.START], times = times[:, 0], times - times[:, :1]
    stages = [np.empty(_KEPT)] if record and count == 1 else []
    slopes = np.zeros_like(out) if with_slopes else NO_SLOPES
    recording = Recording(batch.system, times, lines, settings, [], slopes, stages)
    members = ALONE if count == 1 else np.arange(count)
    _run(batch, recording, out, record, settings.method == "implicit", members)
    if not recording.all_solved:
        for handed in itertools.cycle((STIFF, NONSTIFF)):
            again = lines[:, at.OUTCOME] == handed
            if not again.any():
                break
            recording.tapes[:] = [(kind, job[~again[job]], tape) for kind, job, tape in recording.tapes]
            _run(batch, recording, out, record, handed == STIFF, np.flatnonzero(again))
        out[:, ~recording.solved] = math.nan
    return out, recording


def _run(
    batch: Batch, recording: Recording, out: Floats, record: bool, is_implicit: bool, members: Integers
) -> None:
    system, times, lines, settings, tapes, slopes, stages = recording
    kernel = entry((implicit if is_implicit else explicit).forward, at.FORWARD)
    runner = system.runner(at.WITH_PULL if is_implicit else at.WITH_RATE, *stages)
    watch = interrupts.new_watch()
    operands = (
        times,
        lines,
        watch,
        rules(settings, is_implicit, record),
        batch.stops,
        batch.starts,
        out,
        slopes,
    )

    def work(job: Integers) -> tuple[bool, Integers, Floats]:
        return is_implicit, job, runner(lambda address: kernel(address, job, *operands))

    if len(lines) == 1 and not settings.progress:
        tapes.append(work(members))
        return interrupts.raise_pending(watch)
    finished = len(lines) - len(members)
    for done in _in_threads(work, _jobs(members), watch):
        tapes.append(done)
        if settings.progress:
            finished += int(np.count_nonzero(~np.isin(lines[done[1], at.OUTCOME], (STIFF, NONSTIFF))))
            settings.progress(finished / len(lines))


def differentiate(
    recording: Recording, derivatives: Sequence[Floats], weights_d: Floats | None, adjoint: bool
) -> None:
    """`derivatives` are those of the outputs, the starts, the parameters and the stops.

    The adjoint adds to the last three and to `weights_d`, and the tangent fills the first.
    Both pass over a member that failed.
    """
    all_solved, watch, jobs = recording.all_solved, interrupts.new_watch(), []
    for is_implicit, members, tape in recording.tapes:
        members = members if all_solved else members[recording.solved[members]]
        if len(members):
            method = implicit_derivatives if is_implicit else explicit_derivatives
            kernel = entry(method.adjoint if adjoint else method.tangent, at.DERIVATIVE)
            jobs.append((kernel, members, tape))
    # A spent graph is not to hold them. A retained one must, since `gradcheck` wants each pass to round alike.
    stages = recording.stages[:]
    if not torch._C._autograd._get_current_graph_task_keep_graph():  # type: ignore[attr-defined]
        recording.stages.clear()
    runner = recording.system.runner(at.WITH_PULL if adjoint else at.WITH_PUSH, *stages)
    given = recording.times, recording.lines, watch, rules(recording.settings, False, True)

    def run(job: tuple[Compiled, Integers, Floats]) -> Floats | None:
        own = np.zeros_like(weights_d) if adjoint and weights_d is not None else weights_d
        runner(lambda address: job[0](address, job[1], *given, job[2], *derivatives), own)
        return own

    for part in _in_threads(run, jobs, watch):
        if adjoint and weights_d is not None and part is not None:
            weights_d += part


@functools.lru_cache(maxsize=32)
def rules(settings: Settings, implicit: bool, record: bool) -> Floats:
    return np.concatenate([control.rules_for(settings, implicit, record), pair_for(settings.rtol).table])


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
