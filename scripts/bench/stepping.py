"""A stepper beside the matrices by hand, a call of `solve`, and the torch backend."""

import functools
from collections.abc import Iterator

import numpy as np
import scipy.signal
import skfem
import torch
from torch import Tensor

import torchpod as tp

from . import models
from .counting import counted
from .measure import Entrant, Row, Setup, race
from .online import relative

STEPS, MEMBERS, MODES = 100, 1024, 20
SENSORS = {"mean": tp.Output(), "corner": tp.Output(at=[0.06, 0.02])}
TORCH = 'backend="torch"'


def plate(radiates: bool, device: str) -> tp.ReducedModel:
    """A steel plate of 60 by 20 mm with a heater, in SI units."""

    def make() -> tp.ReducedModel:
        problem = tp.ReactionDiffusion(
            skfem.MeshQuad.init_tensor(np.linspace(0, 0.06, 13), np.linspace(0, 0.02, 5)),
            parameters={"q": 0.0},
            capacity={"T": 3.8e6},
            diffusion={"T": 45},
            reaction={"T": "q*exp(-((x - 0.02)^2 + y^2)/0.005^2)"},
            flux={"all": {"T": "20*(293 - T)" + " + 4.5e-8*(293^4 - T^4)" * radiates}},
            initial={"T": 293},
        )
        fom, t = tp.FullModel(problem, device), np.linspace(0, 600, 301)
        levels = np.random.default_rng(0).permuted(np.tile(np.linspace(0, 1e8, 12), (3, 1)), axis=1)
        runs = [fom.solve(t, {"q": tp.Signal(t[:-1:25], q, kind="step")}, rtol=1e-7) for q in levels]
        return tp.reduce(fom, runs, modes=MODES if radiates else MODES // 2, snapshots="standard")

    return models.stored_model(f"plate-{radiates}", make, device)


def _inputs(rom: tp.ReducedModel, name: str, *batch: int) -> np.ndarray:
    return np.random.default_rng(1).uniform(*rom.ranges[name], (STEPS, *batch, 1))


def _stepped(cell: tp.Stepper, u: np.ndarray) -> list[np.ndarray]:
    cell.reset()
    return [cell.step(values) for values in u]


def _linear() -> Iterator[Row]:
    rom = plate(False, "cpu")
    cell, system = rom.stepper(["q"], SENSORS, dt=2.0), rom.linearize(["q"], SENSORS, at=rom.solve([0.0]))
    a, b, c, *_ = scipy.signal.cont2discrete(
        [x.numpy() for x in (system.A, system.B, system.C, system.D)], cell.dt
    )
    u, y0 = _inputs(rom, "q"), system.y0.numpy()

    def by_hand() -> list[np.ndarray]:
        x, found = np.zeros(len(a)), []
        for values in u:
            x = a @ x + b @ values
            found.append(c @ x)
        return found

    error = relative(np.array(_stepped(cell, u)) - y0, np.array(by_hand()))
    field = [
        Entrant(".step", functools.partial(_stepped, cell, u), error, "exact"),
        Entrant("NumPy", by_hand),
    ]
    yield from race(f"{STEPS} steps, linear plate, r = {rom.dimension}", field, {"NumPy": 1})


def _nonlinear(
    work: str, rom: tp.ReducedModel, name: str, outputs: dict[str, tp.Output], dt: float
) -> Iterator[Row]:
    """The errors are those of the outputs, relative to their greatest change."""
    cell, device = rom.stepper([name], outputs, dt=dt), rom.mass.device
    t = dt * torch.arange(STEPS + 1, dtype=torch.float64, device=device)
    setting, u = f"{cell.method}, {cell.substeps} substeps", _inputs(rom, name)

    def solved(values: Tensor, backend: str = "auto") -> Tensor:
        signal = tp.Signal(t[:-1], values[..., 0], kind="step")
        solution = rom.solve(t, {name: signal}, rom.solve(t[:1]), backend=backend)
        return torch.stack(list(rom.measure(solution, outputs).values()), dim=-1)[1:]

    def calls() -> None:
        solution = None
        for values in u:
            solution = rom.solve([0.0, dt], {name: values[0]}, solution)

    expected = solved(torch.from_numpy(u).to(device)).numpy(force=True)
    error = float((abs(np.array(_stepped(cell, u)) - expected).max(axis=0) / np.ptp(expected, axis=0)).max())
    field = [Entrant(".step", functools.partial(_stepped, cell, u), error, setting), Entrant("solve", calls)]
    yield from race(f"{STEPS} steps, {work}, r = {rom.dimension}", field, {"solve": 10}, rounds=3)

    def rolled(values: Tensor) -> Tensor:
        state, found = cell.initial(), []
        for now in values.unbind():
            state, y = cell(state, now)
            found.append(y)
        return torch.stack(found)

    def gradient(by_cell: bool) -> Tensor:
        values = batch.detach().requires_grad_()
        found = rolled(values) if by_cell else solved(values, "torch")
        return torch.autograd.grad(found.square().mean(), values)[0].cpu()

    batch = torch.from_numpy(_inputs(rom, name, MEMBERS)).to(device)
    field = [
        Entrant("the cell", functools.partial(gradient, True), None, setting),
        Entrant(TORCH, lambda: gradient(False)),
    ]
    rows = race(f"The same with the gradient, {MEMBERS:,} members", field, {TORCH: 5}, rounds=1)
    batch = batch[:, : MEMBERS // 32]  # counting is slow, and fewer members need no more kernels
    for entrant, row in zip(field, rows, strict=True):
        with counted() as counts:
            entrant.run()
        yield row | {"kernels": counts.kernels, "transfers": counts.transfers}


def steps(setup: Setup) -> Iterator[Row]:
    yield from _linear()
    yield from _nonlinear("radiating plate", plate(True, setup.device), "q", SENSORS, 2.0)
    rom, outputs = models.over_the_range(setup.device, MODES), {"u": tp.Output("u"), "v": tp.Output("v")}
    yield from _nonlinear("Brusselator", rom.without_warnings(), "beta", outputs, models.PERIOD / STEPS)
