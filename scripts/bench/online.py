"""Reduced solves, sweeps and gradients beside other solvers of the same equations."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping

import numpy as np
import torch
from numpy.typing import ArrayLike

import torchpod as tp

from . import models, peers
from .by_hand import ByHand
from .measure import SLACK, TOLERANCES, Entrant, Row, Setup, Solver, fastest, race, seconds
from .models import BETA, COARSE, PERIOD

Targets = Mapping[str, float]  # the peers to run, each with the ratio below which a miss is reported
Error = Callable[[ArrayLike], float]

SWEPT = np.linspace(models.TRAINING[0], models.TRAINING[-1], 1024)
CHECKED = [0, 170, 512, 853, 1023]  # the ends, and the members farthest from the runs
SINGLE = [rtol for rtol in TOLERANCES if rtol > 5e-6]  # below these, diffrax's float32 steps collapse


def relative(found: ArrayLike, expected: np.ndarray) -> float:
    found = np.asarray(found)
    return (
        float(abs(found - expected).max() / abs(expected).max()) if found.shape == expected.shape else np.inf
    )


def solver(rom: tp.ReducedModel, task: peers.Task) -> Solver[ArrayLike]:
    t, beta, start = (torch.tensor(array, device=task.device) for array in (task.t, task.beta, task.start))
    mu = {"beta": beta if beta.ndim else float(beta)} if "beta" in rom.defaults else None
    return lambda rtol: rom.solve(t, mu, start, rtol=rtol, atol=rtol / 100).coefficients.cpu()


def task_for(rom: tp.ReducedModel, outputs: int, beta: ArrayLike, setup: Setup) -> peers.Task:
    start = rom.project(models.start(COARSE, setup.device), {"beta": BETA}).numpy(force=True)
    t = np.linspace(0, PERIOD, outputs)
    return peers.Task(ByHand(rom), t, np.asarray(beta), start, device=setup.device)


def field(task: peers.Task, targets: Targets, setup: Setup) -> dict[str, peers.Solvers]:
    present = [peer for peer in targets if peer.lower() not in setup.without and peers.installed(peer)]
    return {peer: peers.solvers(peer, task) for peer in present}


def contest(
    work: str, ours: Solver[ArrayLike], theirs: Mapping[str, peers.Solvers], error: Error, targets: Targets
) -> list[Row]:
    reached = error(ours(1e-8))
    mine = Entrant("torchpod", functools.partial(ours, 1e-8), reached, "rtol 1e-08")
    others = [fastest(name, solvers, error, SLACK * reached, guess=1e-10) for name, solvers in theirs.items()]
    return race(work, [mine, *others], targets, 2 if seconds(mine.run) > 0.05 else 5)


def one_period(
    name: str, rom: tp.ReducedModel, targets: Targets, setup: Setup, curves: bool = False
) -> list[Row]:
    task = task_for(rom, 2049, BETA, setup)
    ours, theirs = solver(rom, task), field(task, targets, setup)
    error = functools.partial(relative, expected=task.equations.reference(task.t, BETA, task.start))
    rows = contest(f"{name}, one period, 2049 outputs", ours, theirs, error, targets)
    for who, solvers in ({"torchpod": {"": ours}} | theirs).items() if curves else ():
        for method, solve in solvers.items():
            for rtol in (1e-4, 1e-6, 1e-8, 1e-10):
                taken = seconds(functools.partial(solve, rtol), 0.03)
                rows.append(
                    {"curve": f"{who} {method}".strip(), "error": error(solve(rtol)), "seconds": taken}
                )
    return rows


def batch_error(task: peers.Task, checked: list[int]) -> Error:
    expected = np.stack([task.equations.reference(task.t, task.beta[i], task.start) for i in checked], axis=1)
    return lambda found: relative(np.asarray(found)[:, checked], expected)


def many_values(name: str, rom: tp.ReducedModel, every: int, targets: Targets, setup: Setup) -> list[Row]:
    """The first row has the model's own error too, against the full model."""
    task = task_for(rom, 129, SWEPT[::every], setup)
    error = batch_error(task, [i // every for i in CHECKED])
    work = f"{name}, {len(task.beta)} values, 129 outputs"
    rows = contest(work, solver(rom, task), field(task, targets, setup), error, targets)
    fom, runs = (
        models.brusselator(COARSE, setup.device),
        [models.run(COARSE, setup.device, b) for b in SWEPT[CHECKED]],
    )
    rows[0]["error against the full model"] = max(
        models.species_error(fom, rom.solve(run.t, run.mu, task.start).states, run.states) for run in runs
    )
    return rows


def value_and_gradient(name: str, rom: tp.ReducedModel, target: float, setup: Setup) -> list[Row]:
    """Of the mean square, in beta and the start."""
    from .peers import with_diffrax

    task = task_for(rom, 129, BETA, setup)
    t, theirs = torch.tensor(task.t, device=setup.device), with_diffrax.solvers(task, gradient=True)

    def ours(rtol: float) -> ArrayLike:
        beta, start = (
            torch.tensor(a, device=setup.device, requires_grad=True) for a in (task.beta, task.start)
        )
        loss = rom.solve(t, {"beta": beta}, start, rtol=rtol, atol=rtol / 100).coefficients.square().mean()
        return torch.hstack([loss.detach(), *torch.autograd.grad(loss, [beta, start])]).cpu()

    error = functools.partial(relative, expected=np.asarray(theirs["Dopri8"](1e-13)))
    others = {} if "diffrax" in setup.without else {"diffrax": theirs}
    return contest(f"{name}, value and gradient, 129 outputs", ours, others, error, {"diffrax": target})


def period(setup: Setup) -> Iterator[Row]:
    targets = {"numbalsoda": 2.5, "SciPy": 1, "diffrax": 7, "torchdiffeq": 1}
    yield from one_period("r = 26", models.at_one_value(setup.device), targets, setup, curves=True)


def sweep(setup: Setup) -> Iterator[Row]:
    yield from many_values(
        "r = 26", models.over_the_range(setup.device), 1, {"numbalsoda": 1, "diffrax": 6}, setup
    )


def gradient(setup: Setup) -> Iterator[Row]:
    yield from value_and_gradient("r = 26", models.over_the_range(setup.device), 5, setup)


def float32(setup: Setup) -> Iterator[Row]:
    """A float32 model at its default tolerance, and the others at its error."""
    double, single = models.over_the_range(setup.device), models.over_the_range(setup.device).float()
    task = task_for(double, 129, SWEPT, setup)
    rounded = dataclasses.replace(task, start=task.start.astype(np.float32))
    ours, error = solver(single, rounded), batch_error(task, CHECKED)
    reached = error(ours(1e-5))
    entrants = [Entrant("torchpod, float32", functools.partial(ours, 1e-5), reached, "rtol 1e-05")]
    entrants.append(
        fastest("torchpod, float64", {"": solver(double, task)}, error, SLACK * reached, guess=1e-5)
    )
    for peer, solvers in field(rounded, {"diffrax": 1}, setup).items():
        limit = max(SLACK * reached, SINGLE[-1])
        entrants.append(fastest(f"{peer}, float32", solvers, error, limit, SINGLE, 1e-4))
    yield from race("r = 26, 1024 values, 129 outputs", entrants, {e.name: 1 for e in entrants}, 3)


def eighty_modes(setup: Setup) -> Iterator[Row]:
    rom = models.over_the_range(setup.device, 80, 100)
    yield from one_period("r = 80", rom, {"numbalsoda": 1, "SciPy": 1, "diffrax": 3}, setup)
    yield from value_and_gradient("r = 80", rom, 3, setup)
    yield from many_values("r = 80", rom, 8, {"numbalsoda": 1, "diffrax": 1}, setup)


def tensor(setup: Setup) -> Iterator[Row]:
    rom = models.at_one_value(setup.device, "tensor")
    yield from one_period("Tensor, r = 26", rom, {"numbalsoda": 1, "SciPy": 1, "diffrax": 1}, setup)


def stiff(setup: Setup) -> Iterator[Row]:
    rom, t, targets = models.stiff(setup.device), models.STIFF_TIMES, {"numbalsoda": 1, "SciPy": 1}
    start = rom.solve(t[:1]).coefficients[0].numpy(force=True)
    task = peers.Task(ByHand(rom), t, np.zeros(()), start, stiff=True, device=setup.device)
    error = functools.partial(relative, expected=np.asarray(peers.solvers("SciPy", task)["odeint"](3e-13)))
    yield from contest(
        "Stiff, r = 26, 513 outputs", solver(rom, task), field(task, targets, setup), error, targets
    )
