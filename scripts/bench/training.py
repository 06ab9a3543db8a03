"""`tp.greedy` in units of a factor by Pardiso, beside an earlier release, and on Dask.

Every error is measured against the full model, at values and for signals that no training saw.
"""

import functools
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from unittest import mock

import numpy as np

import torchpod as tp
from torchpod.cache import cache_folder
from torchpod.reduction.sampling import checked_ranges

from . import measure, module, trainee
from .measure import Row, Setup, in_new_process, timed
from .peers import installed
from .transients import pardiso_factor, with_memory

TOL, RTOL = 1e-3, 1e-5
ROOT = Path(__file__).parents[2]
# The library comes from the first folder, and the benchmarks from the second.
TRAIN = "import sys; sys.path.insert(0, {!r}); import torchpod; sys.path[0] = {!r}; " + (
    "from scripts.bench.trainee import main; main()"
)
_AGAIN = 60  # s: a shorter training is repeated, since its first run may compile
PULSE, SWITCH = 1e-3, 4.0  # s: where the unseen signals jump


def _own_solves(folder: str) -> dict[str, str]:
    """The environment of a cache that has the compiled code, and no full solves."""
    (compiled := cache_folder() / "compiled").mkdir(parents=True, exist_ok=True)
    Path(folder, "compiled").symlink_to(compiled, target_is_directory=True)
    return {"TORCHPOD_CACHE": folder}


def _signals_error(fom: tp.FullModel, rom: tp.ReducedModel) -> float:
    """A pulse in all inputs, and then a step. The pulse is judged by itself too, against its own small spread."""
    random, spans = np.random.default_rng(1), checked_ranges(module.RANGES, fom.defaults)
    mu = {
        name: tp.Signal([0, PULSE, SWITCH], [span.at(share) for share in random.random(3)], kind="step")
        for name, span in spans.items()
    }
    short = np.linspace(0, 2 * PULSE, 9)
    t = np.concatenate([short, np.geomspace(1e-2, SWITCH, 8), SWITCH + np.geomspace(1e-2, 10, 8)])
    run = fom.solve(t, mu, rtol=RTOL)
    early = tp.Trajectory(short, run.states[: len(short)], mu)
    return float(tp.validate(fom, rom, [run, early]).errors.max())


def _trained(problem: tp.ReactionDiffusion, device: str, **options: object) -> tp.ReducedModel:
    fom, signals = tp.FullModel(problem, device), list(module.RANGES)
    return tp.greedy(fom, module.TIMES, module.RANGES, tol=TOL, signals=signals, **options)  # type: ignore[arg-type]


def _sizes(rom: tp.ReducedModel) -> Row:
    return {"modes": rom.dimension, "full solves": len(rom.provenance["runs"])}


def _module(nodes: int, nonlinear: bool, device: str) -> Row:
    """From the problem to the model."""
    trainee.warm_up(module.problem(nonlinear=nonlinear), module.TIMES)
    problem = module.problem(nodes, nonlinear=nonlinear)
    with tempfile.TemporaryDirectory() as folder, mock.patch.dict(os.environ, _own_solves(folder)):
        rom, cost = with_memory(lambda: _trained(problem, device))
    work = f"{len(rom.nodes):,} nodes, {'k(T)' if nonlinear else 'linear'}"
    error = _signals_error(tp.FullModel(problem, device), rom)
    return {"work": work, "who": "torchpod", **cost, "error": error, **_sizes(rom)}


def _in_factors(setup: Setup, nonlinear: bool) -> Iterator[Row]:
    nodes = setup.training_nodes or 131_066
    row = in_new_process(_module, nodes, nonlinear, setup.device)
    if installed("pypardiso"):
        yield (unit := in_new_process(pardiso_factor, nodes))
        row["factors"] = float(row["seconds"]) / float(unit["seconds"])
    yield row


def linear_module(setup: Setup) -> Iterator[Row]:
    return _in_factors(setup, False)


def nonlinear_module(setup: Setup) -> Iterator[Row]:
    return _in_factors(setup, True)


def _in_checkout(checkout: Path, task: str) -> tuple[tp.ReducedModel, float]:
    with tempfile.TemporaryDirectory() as folder:
        path, code = Path(folder, "rom"), TRAIN.format(str(checkout), str(ROOT))
        command = [sys.executable, "-c", code, task, str(path), measure.clock.__name__]
        found = json.loads(subprocess.check_output(command, env=os.environ | _own_solves(folder)))
        if Path(found["source"]).resolve().parents[1] != checkout.resolve():
            raise ValueError(
                f"{checkout} is no checkout of torchpod. Give --released the folder with its README."
            )
        return tp.load(path), found["seconds"]


def _beside_release(setup: Setup, targets: Mapping[str, float]) -> Iterator[Row]:
    for task, target in targets.items():
        problem, t, ranges = trainee.TASKS[task]()
        fom, random = tp.FullModel(problem), np.random.default_rng(1)
        spans = checked_ranges(ranges, fom.defaults)
        values = [{name: span.at(random.random()) for name, span in spans.items()} for _ in range(4)]
        runs, first = [fom.solve(t, mu, rtol=RTOL / 10) for mu in values], None
        for who, checkout in (("torchpod", ROOT), ("released", setup.released)):
            if checkout is not None:
                rom, taken = _in_checkout(checkout, task)
                if taken < _AGAIN:
                    taken = min(taken, _in_checkout(checkout, task)[1])
                error = float(tp.validate(fom, rom, runs).errors.max())
                ratio: Row = {"ratio": taken / first, "target": target} if first else {}
                yield {"work": task, "who": who, "seconds": taken, "error": error, **ratio, **_sizes(rom)}
                first = taken


def small_module(setup: Setup) -> Iterator[Row]:
    return _beside_release(setup, {"Module, 1,350 nodes": 40})


def nonlinear(setup: Setup) -> Iterator[Row]:
    return _beside_release(setup, dict.fromkeys(("Disc", "k(T) wall", "Brusselator"), 4))


def workers(setup: Setup) -> Iterator[Row]:
    """By the wall clock. The workers have started, and have made one small model."""
    from distributed import Client, LocalCluster

    problem, first = module.problem(setup.training_nodes or 29_584), None
    for count in (2, 1):
        options = {"n_workers": count, "threads_per_worker": 1, "dashboard_address": None, "memory_limit": 0}
        with LocalCluster(**options) as cluster, Client(cluster) as client:
            tp.greedy(
                tp.FullModel(module.problem()), module.TIMES[:3], {"P1": (0, 150)}, tol=0.1, client=client
            )
            rom, taken = timed(functools.partial(_trained, problem, "cpu", client=client))
        row: Row = {"work": f"{len(rom.nodes):,} nodes", "who": f"{count} of one thread", "seconds": taken}
        ratio: Row = {"ratio": taken / first, "target": 1.5} if first else {}
        yield row | {"error": _signals_error(tp.FullModel(problem), rom), **ratio, **_sizes(rom)}
        first = taken
