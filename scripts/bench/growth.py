"""How time and memory grow, and what a new process waits for."""

import functools
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import torchpod as tp

from . import models
from .measure import Entrant, Row, in_new_process, peak, race, seconds


def _row(work: str, setting: str, cost: Row) -> Row:
    return {"work": work, "who": "torchpod", "setting": setting, **cost}


def _sweep(path: Path, device: str, members: int, outputs: int) -> Row:
    warnings.simplefilter("ignore")
    rom, t = tp.load(path, device), np.linspace(0, 6.7857, outputs)
    rom.solve(t, {"beta": [2.7] * 8}, rom.anchors[0])

    def work() -> None:
        rom.solve(t, {"beta": np.linspace(2.6, 2.9, members)}, rom.anchors[0]).coefficients[-1].cpu()

    return peak(work)[1] | {"seconds": seconds(work, 1)}


def online(cells: int, device: str) -> Iterator[Row]:
    t, entrants = np.linspace(0, 6.7857, 2049), []
    for size in (cells, 20):
        rom = models.model("DEIM, r = 26", size, device)
        entrants.append(
            Entrant(
                "torchpod",
                functools.partial(rom.solve, t, None, rom.anchors[0]),
                np.nan,
                f"reduced from {size} cells",
            )
        )
    full = functools.partial(
        models.orbits(cells, device).fom.solve, t, None, models.run(cells, device).states[0]
    )
    yield from race(
        "one period, 2049 outputs",
        [*entrants, Entrant("torchpod", full, np.nan, f"full, {cells} cells")],
        {},
        3,
    )
    with tempfile.TemporaryDirectory() as folder:
        models.model("DEIM, r = 26", cells, device).save(Path(folder, "rom"))
        for members, outputs in ((1024, 129), (10240, 129), (1024, 1290)):
            cost = in_new_process(_sweep, Path(folder, "rom"), device, members, outputs)
            yield _row("growth of a sweep", f"{members} values, {outputs} outputs", cost)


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


def offline(cells: int, device: str) -> Iterator[Row]:
    """Runs of 33 states over one unit of time, reduced to 16 modes from disk."""
    for size, dim, count in ((cells, 2, 2), (cells, 2, 20), (round(3.2 * cells), 2, 2), (cells // 5, 3, 2)):
        setting = f"{count} runs, {size} cells in {dim}D, {2 * (2 * size) ** dim} unknowns"
        with tempfile.TemporaryDirectory() as folder:
            runs, cost = in_new_process(_solves, size, dim, count, device, Path(folder))
            yield _row("growth of the full solves", setting, cost)
            yield _row("growth of reduce", setting, in_new_process(_reduction, size, dim, runs, device))


def _tensor(cells: int, device: str) -> Row:
    fom, runs = models.orbits(cells, device).fom, models.training_runs(cells, device)
    return peak(lambda: tp.reduce(fom, runs, modes=80, nonlinearity="tensor"))[1]


def tensor(cells: int, device: str) -> Iterator[Row]:
    yield _row(
        "reduce with the cubic tensor", f"r = 80, {cells} cells", in_new_process(_tensor, cells, device)
    )


FIRST_SOLVE = """
import sys, time
from torchpod import load
start = time.perf_counter()
rom = load(sys.argv[1], sys.argv[2])
rom.solve([0, 6.7857], initial=rom.anchors[0])
print(time.perf_counter() - start)
"""


def startup(cells: int, device: str) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        models.model("DEIM, r = 26", cells, device).save(Path(folder, "rom"))
        command = [sys.executable, "-c", FIRST_SOLVE, str(Path(folder, "rom")), device]
        for setting in ("empty cache", "cached"):
            taken = float(subprocess.check_output(command, env={**os.environ, "TORCHPOD_CACHE": folder}))
            yield _row(
                "load and first solve in a new process, after the imports", setting, {"seconds": taken}
            )
    helped = functools.partial(subprocess.check_output, [sys.executable, "-m", "torchpod", "--help"])
    yield _row("torchpod --help", "", {"seconds": seconds(helped, 0.5)})


def workers(cells: int, device: str) -> Iterator[Row]:
    """The whole command, with compiled code in the cache and no solves."""
    settings: tuple[tuple[str, dict[str, str], list[str]], ...] = (
        ("serial", {}, []),
        ("one thread", {"OMP_NUM_THREADS": "1"}, []),
        ("--workers 2", {}, ["--workers", "2"]),
    )
    with tempfile.TemporaryDirectory() as folder:

        def run(study: str, environment: dict[str, str], flags: list[str]) -> tuple[float, dict[str, float]]:
            command = [
                "-m",
                "torchpod",
                "run",
                study,
                "--device",
                device,
                "--logdir",
                folder,
                "--json",
                *flags,
            ]
            shutil.rmtree(Path(folder, "solves"), ignore_errors=True)
            start, environment = time.perf_counter(), os.environ | environment | {"TORCHPOD_CACHE": folder}
            printed = subprocess.run(
                [sys.executable, *command], env=environment, capture_output=True, check=True
            )
            return time.perf_counter() - start, json.loads(printed.stdout)["seconds"]

        for study in ("thermal-block", "brusselator-parametric"):
            run(study, {}, ["--cells", "8"])
            for setting, environment, flags in settings:
                whole, stages = run(study, environment, flags)
                yield _row(f"torchpod run {study}", setting, {"seconds": whole})
                yield _row("its training runs", setting, {"seconds": stages["training"]})
