"""Runs the compiled integrators over a batch, on as many threads as torch uses."""

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
import torch

from ..kernels.caching import entry
from ..kernels.integrators import explicit, implicit
from ..kernels.integrators import interface as at
from .outcomes import DONE, STIFF
from .settings import Report, Settings

_CHUNK = 128  # members in a job. Python sees Ctrl-C between jobs.


@dataclass(frozen=True)
class Recording:
    """A solved batch, with the steps that `differentiate` goes back over."""

    times: np.ndarray
    parameters: np.ndarray
    lines: np.ndarray
    tapes: list[tuple[ModuleType, np.ndarray, np.ndarray]]  # the method, its members, their steps

    def report(self) -> Report:
        stiff = np.zeros(len(self.lines), dtype=bool)
        for method, members, _ in self.tapes:
            stiff[members] = method is implicit
        counts = self.lines[:, : at.TIME].astype(np.int64)
        return Report(counts[:, 0], counts[:, 1], counts[:, 2], counts[:, 3], self.lines[:, at.TIME], stiff)


def integrate(
    system: Callable[[bool], int],
    times: np.ndarray,
    starts: np.ndarray,
    parameters: np.ndarray,
    settings: Settings,
    record: bool,
) -> tuple[np.ndarray, Recording]:
    """The states `(times, members, size)`. Those of a member that fails are NaN.

    `system(derivatives)` gives the address of the system, whose `pull` must be there if `derivatives`.
    """
    out = np.empty((len(times), *starts.shape))
    out[0] = starts
    blank = np.array([DONE, 0, 0, 0, times[0], 1, -1])
    lines = np.empty((len(starts), at.COLUMNS))
    options = np.array([settings.rtol, settings.atol, settings.max_step, settings.method == "auto", record])
    tapes: list[tuple[ModuleType, np.ndarray, np.ndarray]] = []

    finished = 0

    def run(method: ModuleType, members: np.ndarray) -> None:
        nonlocal finished
        kernel, address = entry(method.forward, at.FORWARD), system(method is implicit)
        lines[members] = blank
        jobs = _jobs(members) if len(times) > 1 else []
        steps = _in_threads(
            lambda job: kernel(address, job, times, parameters, lines, options, starts, out), jobs
        )
        for job, tape in zip(jobs, steps, strict=True):
            tapes.append((method, job, tape))
            if settings.progress:
                finished += int(np.count_nonzero(lines[job, at.OUTCOME] != STIFF))
                settings.progress(finished / max(len(starts), 1))

    run(implicit if settings.method == "implicit" else explicit, np.arange(len(starts)))
    if lines[:, at.OUTCOME].any():
        stiff = lines[:, at.OUTCOME] == STIFF
        if stiff.any():
            tapes[:] = [(method, members[~stiff[members]], tape) for method, members, tape in tapes]
            run(implicit, np.flatnonzero(stiff))
        out[:, lines[:, at.OUTCOME] != DONE] = math.nan
    return out, Recording(times, parameters, lines, tapes)


def differentiate(system: int, recording: Recording, out_bar: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The gradients for the starts and the parameters. A member that failed gets zeros."""
    starts_bar, p_bar = np.zeros(out_bar.shape[1:]), np.zeros(recording.parameters.shape)
    solved = recording.lines[:, at.OUTCOME] == DONE
    jobs = [
        (entry(m.backward, at.BACKWARD), js[solved[js]], tape)
        for m, js, tape in recording.tapes
        if solved[js].any()
    ]
    given = recording.times, recording.parameters, recording.lines
    list(_in_threads(lambda job: job[0](system, job[1], *given, job[2], out_bar, starts_bar, p_bar), jobs))
    starts_bar[solved] += out_bar[0, solved]
    return starts_bar, p_bar


def _jobs(members: np.ndarray) -> list[np.ndarray]:
    if len(members) <= 1:
        return [members]
    threads = torch.get_num_threads()
    return np.array_split(members, min(len(members), threads * math.ceil(len(members) / (threads * _CHUNK))))


def _in_threads(work: Callable[[Any], Any], jobs: Sequence[Any]) -> Iterator[Any]:
    """The results, in order. No pool is kept, so a process that forks, as a DataLoader does, inherits none."""
    if len(jobs) <= 1 or torch.get_num_threads() == 1:
        yield from map(work, jobs)
        return
    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        yield from pool.map(work, jobs)
