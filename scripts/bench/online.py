"""Reduced solves, sweeps and gradients beside other solvers of the same equations."""

import functools
from collections.abc import Callable, Iterator, Mapping

import numpy as np
import torch
from numpy.typing import ArrayLike

import torchpod as tp

from . import models, peers
from .by_hand import ByHand
from .measure import FINE, Result, Row, Setup, Solver, fastest, race, seconds
from .models import BETA, COARSE, PERIOD

Targets = Mapping[str, float]  # the peers to run, each with the ratio below which a miss is reported
Error = Callable[[ArrayLike], float]

ERROR, OUTPUTS = 1e-5, 129  # the error is a tenth of that of a good model
SWEPT = np.linspace(models.TRAINING[0], models.TRAINING[-1], 1024)
CHECKED = [0, 170, 512, 853, 1023]  # the ends, and the members farthest from the runs


def relative(found: ArrayLike, expected: np.ndarray) -> float:
    found = np.asarray(found)
    return (
        float(abs(found - expected).max() / abs(expected).max()) if found.shape == expected.shape else np.inf
    )


def solver(rom: tp.ReducedModel, task: peers.Task) -> Solver[ArrayLike]:
    t, beta, start = (torch.tensor(array, device=task.device) for array in (task.t, task.beta, task.start))
    mu = {"beta": beta if beta.ndim else float(beta)} if "beta" in rom.defaults else None
    return lambda rtol: rom.solve(t, mu, start, rtol=rtol).coefficients.cpu()


def task_for(rom: tp.ReducedModel, outputs: int, beta: ArrayLike, setup: Setup) -> peers.Task:
    start = rom.project(models.start(COARSE, setup.device), {"beta": BETA}).numpy(force=True)
    t = np.linspace(0, PERIOD, outputs)
    return peers.Task(ByHand(rom), t, np.asarray(beta), start, device=setup.device)


def field(task: peers.Task, targets: Targets, setup: Setup) -> dict[str, peers.Solvers]:
    present = [peer for peer in targets if peer.lower() not in setup.without and peers.installed(peer)]
    return {peer: peers.solvers(peer, task) for peer in present}


def contest(
    work: str,
    ours: Solver[Result],
    theirs: Mapping[str, Mapping[str, Solver[Result]]],
    error: Callable[[Result], float],
    targets: Targets,
    limit: float = ERROR,
) -> list[Row]:
    """Every entrant at its fastest setting within the `limit`."""
    everyone = {"torchpod": {"": ours}, **theirs}
    entrants = [fastest(name, solvers, error, limit, FINE, 100 * limit) for name, solvers in everyone.items()]
    return race(work, entrants, targets, 2 if seconds(entrants[0].run) > 0.02 else 5)


def one_period(
    name: str, rom: tp.ReducedModel, targets: Targets, setup: Setup, curves: bool = False
) -> list[Row]:
    task = task_for(rom, OUTPUTS, BETA, setup)
    ours, theirs = solver(rom, task), field(task, targets, setup)
    error = functools.partial(relative, expected=task.equations.reference(task.t, BETA, task.start))
    rows = models.trained(rom, contest(f"{name}, one period", ours, theirs, error, targets))
    for who, solvers in ({"torchpod": {"": ours}} | theirs).items() if curves else ():
        for method, solve in solvers.items():
            for rtol in (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-8, 1e-10)[: 5 if who == "torchdiffeq" else None]:
                taken = seconds(functools.partial(solve, rtol), 0.03)
                rows.append(
                    {"curve": f"{who} {method}".strip(), "error": error(solve(rtol)), "seconds": taken}
                )
    return rows


def batch_error(task: peers.Task, checked: list[int]) -> Error:
    expected = np.stack([task.equations.reference(task.t, task.beta[i], task.start) for i in checked], axis=1)
    return lambda found: relative(np.asarray(found)[:, checked], expected)


def many_values(name: str, rom: tp.ReducedModel, every: int, targets: Targets, setup: Setup) -> list[Row]:
    task = task_for(rom, OUTPUTS, SWEPT[::every], setup)
    error, work = batch_error(task, [i // every for i in CHECKED]), f"{name}, {len(task.beta)} values"
    return models.trained(rom, contest(work, solver(rom, task), field(task, targets, setup), error, targets))


def value_and_gradient(name: str, rom: tp.ReducedModel, target: float, setup: Setup) -> list[Row]:
    """Of the mean square, in beta and the start."""
    task = task_for(rom, OUTPUTS, BETA, setup)
    t, others = torch.tensor(task.t, device=setup.device), {}
    if "diffrax" not in setup.without and peers.installed("diffrax"):
        from .peers import with_diffrax

        others["diffrax"] = with_diffrax.solvers(task, gradient=True)

    def ours(rtol: float) -> ArrayLike:
        beta, start = (
            torch.tensor(a, device=setup.device, requires_grad=True) for a in (task.beta, task.start)
        )
        loss = rom.solve(t, {"beta": beta}, start, rtol=rtol).coefficients.square().mean()
        return torch.hstack([loss.detach(), *torch.autograd.grad(loss, [beta, start])]).cpu()

    error = functools.partial(relative, expected=np.asarray(ours(1e-12)))
    return models.trained(
        rom, contest(f"{name}, value and gradient", ours, others, error, {"diffrax": target})
    )


def solvers(setup: Setup) -> Iterator[Row]:
    targets = {"numbalsoda": 2, "SciPy": 1, "diffrax": 4, "torchdiffeq": 1}
    yield from one_period("r = 26", models.at_one_value(setup.device), targets, setup, curves=True)
    rom = models.over_the_range(setup.device)
    yield from many_values("r = 26", rom, 1, {"numbalsoda": 1, "diffrax": 6}, setup)
    yield from value_and_gradient("r = 26", rom, 4, setup)


def other_models(setup: Setup) -> Iterator[Row]:
    rom, targets = models.over_the_range(setup.device, 80, 100), {"numbalsoda": 1, "diffrax": 1}
    yield from one_period("r = 80", rom, targets, setup)
    yield from value_and_gradient("r = 80", rom, 1, setup)
    yield from one_period("Tensor, r = 26", models.at_one_value(setup.device, "tensor"), targets, setup)
    yield from _stiff(setup)


def _stiff(setup: Setup) -> list[Row]:
    rom, t, targets = (
        models.stiff(setup.device),
        models.STIFF_TIMES[::4].copy(),
        {"numbalsoda": 1, "SciPy": 1},
    )
    start = rom.solve(t[:1]).coefficients[0].numpy(force=True)
    task = peers.Task(ByHand(rom), t, np.zeros(()), start, stiff=True, device=setup.device)
    error = functools.partial(relative, expected=np.asarray(peers.solvers("SciPy", task)["odeint"](3e-13)))
    rows = contest("Stiff, r = 26", solver(rom, task), field(task, targets, setup), error, targets)
    return models.trained(rom, rows)
