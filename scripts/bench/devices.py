"""The torch backend beside torchdiffeq and torchode: its counts, its time for a batch, and its gradients."""

import functools
from collections.abc import Iterator

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

import torchpod as tp

from . import models, peers
from .counting import counted, kept_bytes
from .measure import SLACK, Entrant, Row, Setup, Solver, fastest, race
from .online import relative, task_for

MEMBERS, OUTPUTS = 256, 129
OURS, REFERENCE = 'backend="torch"', 'backend="torchdiffeq"'


def solve(
    rom: tp.ReducedModel, task: peers.Task, backend: str, rtol: float, gradient: bool = False
) -> Tensor:
    t, beta, start = (torch.tensor(array, device=task.device) for array in (task.t, task.beta, task.start))
    mu = {"beta": beta.requires_grad_(gradient)}
    return rom.solve(t, mu, start, rtol=rtol, atol=rtol / 100, backend=backend).coefficients


def entrants(rom: tp.ReducedModel, task: peers.Task, setup: Setup) -> list[Entrant]:
    """Ours at its default tolerance, and the others at its error."""
    betas = np.atleast_1d(task.beta)
    checked = np.linspace(0, len(betas) - 1, min(len(betas), 4)).astype(int)
    expected = np.stack([task.equations.reference(task.t, betas[m], task.start) for m in checked], axis=1)

    def error(found: ArrayLike) -> float:
        return relative(np.asarray(found).reshape(len(task.t), len(betas), -1)[:, checked], expected)

    def backend(name: str) -> Solver[ArrayLike]:
        return lambda rtol: solve(rom, task, name, rtol).cpu()

    ours = Entrant(
        OURS, functools.partial(backend("torch"), 1e-8), error(backend("torch")(1e-8)), "rtol 1e-08"
    )
    others = {REFERENCE: {"": backend("torchdiffeq")}}
    if "torchode" not in setup.without and peers.installed("torchode"):
        others["torchode"] = peers.solvers("torchode", task)
    assert ours.error is not None
    return [
        ours,
        *(fastest(name, solvers, error, SLACK * ours.error, guess=1e-9) for name, solvers in others.items()),
    ]


def period(setup: Setup) -> Iterator[Row]:
    """One member with its counts, and then a batch."""
    rom = models.at_one_value(setup.device)
    field = entrants(rom, task_for(rom, OUTPUTS, models.BETA, setup), setup)
    for entrant, row in zip(field, race("one period", field, rounds=2), strict=True):
        with counted() as counts:
            entrant.run()
        yield row | {"kernels": counts.kernels, "transfers": counts.transfers}
    rom, betas = (
        models.over_the_range(setup.device),
        np.linspace(models.TRAINING[0], models.TRAINING[-1], MEMBERS),
    )
    field = entrants(rom, task_for(rom, OUTPUTS, betas, setup), setup)
    yield from race(f"{MEMBERS} members", field, {REFERENCE: 3, "torchode": 1}, rounds=2)


def gradients(setup: Setup) -> Iterator[Row]:
    """Value and gradient of one period, and what is kept between the two."""

    def forward(rom: tp.ReducedModel, outputs: int, backend: str) -> functools.partial[Tensor]:
        return functools.partial(solve, rom, task_for(rom, outputs, models.BETA, setup), backend, 1e-8, True)

    def entrant(name: str, run: functools.partial[Tensor]) -> Entrant:
        setting = f"{len(run.args[1].t)} outputs"
        return Entrant(name, lambda: run().square().mean().backward(), setting=setting)

    for work, nonlinearity in (("DEIM", "deim"), ("tensor", "tensor")):
        rom = models.at_one_value(setup.device, nonlinearity)
        runs = [(OURS, forward(rom, OUTPUTS, "torch")), (OURS, forward(rom, 16 * (OUTPUTS - 1) + 1, "torch"))]
        runs.append((REFERENCE, forward(rom, OUTPUTS, "torchdiffeq")))
        for (_, run), row in zip(runs, race(work, [entrant(*pair) for pair in runs], rounds=1), strict=True):
            yield row | {"MB kept": round(kept_bytes(run) / 1e6, 2)}
