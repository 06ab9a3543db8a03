"""How time and memory grow, and what a new process waits for."""

import functools
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import torchpod as tp
from torchpod.cache import cache_folder

from . import models
from .measure import Row, Setup, in_new_process, peak, seconds


def _row(work: str, setting: str, cost: Row) -> Row:
    return {"work": work, "who": "torchpod", "setting": setting, **cost}


def _sweep(device: str, members: int, outputs: int) -> Row:
    rom, t = models.over_the_range(device), np.linspace(0, models.PERIOD, outputs)
    start = rom.project(models.start(models.COARSE, device), {"beta": models.BETA})
    rom.solve(t, {"beta": [2.7] * 8}, start)

    def work() -> None:
        rom.solve(t, {"beta": np.linspace(2.6, 2.9, members)}, start).coefficients[-1].cpu()

    return peak(work)[1] | {"seconds": seconds(work, 0.5)}


def online(setup: Setup) -> Iterator[Row]:
    models.over_the_range(setup.device)  # built here, so that no measured process holds its memory
    for members, outputs in ((1024, 129), (10240, 129), (1024, 1290)):
        cost = in_new_process(_sweep, setup.device, members, outputs)
        yield _row("Sweep, r = 26", f"{members:,} values, {outputs:,} outputs", cost)


class Stored:
    """A run that loads when it is read."""

    def __init__(self, run: tp.Trajectory, path: Path) -> None:
        self.t, self.mu, self.path = run.t, run.mu, path
        np.save(path, run.states.numpy(force=True))

    @property
    def states(self) -> Tensor:
        return torch.from_numpy(np.load(self.path))


def _solves(cells: int, dim: int, count: int, device: str, folder: Path) -> tuple[list[Stored], Row]:
    tp.FullModel(tp.problems.brusselator(2, dim=dim), device).solve([0, 0.1])  # compiles

    def work() -> list[Stored]:
        fom, t = tp.FullModel(tp.problems.brusselator(cells, dim=dim), device), np.linspace(0, 1, 33)
        return [
            Stored(fom.solve(t, {"beta": beta}, rtol=1e-6), folder / f"{beta}.npy")
            for beta in np.linspace(2.6, 2.9, count)
        ]

    return peak(work)


def _reduction(cells: int, dim: int, runs: Sequence[Stored], device: str) -> Row:
    fom = tp.FullModel(tp.problems.brusselator(cells, dim=dim), device)
    return peak(lambda: tp.reduce(fom, runs, modes=16))[1]


def _tensor(device: str) -> Row:
    fom, runs = models.brusselator(models.COARSE, device), models.training_runs(models.COARSE, device)
    return peak(lambda: tp.reduce(fom, runs, modes=80, snapshots="standard", nonlinearity="tensor"))[1]


def offline(setup: Setup) -> Iterator[Row]:
    """Runs of 33 states over one unit of time, reduced to 16 modes from disk."""
    cells, device = setup.cells // 2, setup.device
    for size, dim, count in ((cells, 2, 2), (cells, 2, 20), (round(3.2 * cells), 2, 2), (cells // 4, 3, 2)):
        work = f"{count} runs, {2 * (2 * size) ** dim:,} unknowns in {dim}D"
        with tempfile.TemporaryDirectory() as folder:
            runs, cost = in_new_process(_solves, size, dim, count, device, Path(folder))
            yield _row(work, "full solves", cost)
            yield _row(work, "`reduce`", in_new_process(_reduction, size, dim, runs, device))
    yield _row(
        "4 runs, 3,200 unknowns in 2D",
        "`reduce` to the cubic tensor, r = 80",
        in_new_process(_tensor, device),
    )


FIRST_CALLS = """
import sys, time, torch
from torchpod import load
marks = [time.perf_counter()]
rom = load(sys.argv[1], sys.argv[2])
rom.solve([0, 6.7857], initial=rom.anchors[0])
marks.append(time.perf_counter())
rom.solve([0, 6.7857], initial=rom.anchors[0].clone().requires_grad_()).coefficients.sum().backward()
marks.append(time.perf_counter())
rom.solve([0, 6.7857], initial=rom.anchors[0], method="implicit")
print(*(after - before for before, after in zip(marks, [*marks[1:], time.perf_counter()])))
"""
FIRST_WORK = (
    "`tp.load` and the first solve, after the imports",
    "Then the first gradient",
    "Then the first implicit solve",
)


def startup(setup: Setup) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        models.over_the_range(setup.device).save(Path(folder, "rom"))
        command = [sys.executable, "-c", FIRST_CALLS, str(Path(folder, "rom")), setup.device]
        for setting in ("nothing compiled", "compiled code in the cache"):
            printed = subprocess.check_output(command, env={**os.environ, "TORCHPOD_CACHE": folder})
            for work, taken in zip(FIRST_WORK, printed.split(), strict=True):
                yield _row(work, setting, {"seconds": float(taken)})
    helped = functools.partial(subprocess.check_output, [sys.executable, "-m", "torchpod", "--help"])
    yield _row("`torchpod --help`", "", {"seconds": seconds(helped, 0.5)})


def workers(setup: Setup) -> Iterator[Row]:
    """The whole command, with compiled code in the cache and no solves."""
    with tempfile.TemporaryDirectory() as folder:
        if (cache_folder() / "compiled").exists():
            shutil.copytree(cache_folder() / "compiled", Path(folder, "compiled"))

        def run(*flags: str) -> Row:
            command = ["run", "thermal-block", "--device", setup.device, "--logdir", folder, "--json", *flags]
            shutil.rmtree(Path(folder, "solves"), ignore_errors=True)
            start, environment = time.perf_counter(), os.environ | {"TORCHPOD_CACHE": folder}
            printed = subprocess.check_output([sys.executable, "-m", "torchpod", *command], env=environment)
            training = json.loads(printed)["seconds"]["training"]
            return {"seconds": time.perf_counter() - start, "of which training runs": f"{training:.1f} s"}

        run("--cells", "8")
        yield _row("`torchpod run thermal-block`", "serial", run())
        yield _row("`torchpod run thermal-block`", "`--workers 2`", run("--workers", "2"))
