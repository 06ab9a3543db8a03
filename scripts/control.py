"""Finds the heater's schedule that makes a hot plate follow a temperature profile, by gradients through solves.

The plate is a steel block, 60 by 20 mm in section and 100 mm long, with a heater in the middle of its bottom.
It loses heat by convection and radiation. The probe is on a top corner, so it lags the heater.
"""

import argparse
import time

import numpy as np
import skfem
import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from training import Checkpoint, options, size

import torchpod as tp

WIDTH, HEIGHT, LENGTH = 0.06, 0.02, 0.1  # m
ROOM, MOST_POWER, END = 293.0, 500.0, 900.0  # K, W, s
PROFILE = {0: ROOM, 60: ROOM, 300: 373.0, 420: 373.0, 660: 453.0, END: 453.0}  # s to K
PROBE = [WIDTH, HEIGHT]
KNOTS = 46
# The runs that the model is built on: the heater's levels, as shares of its most, for equal parts of the time.
RUNS = [[1, 0, 0.6, 0, 0.8, 0], [0.1, 0.7, 0.2, 0.9, 0.3, 0.2], [0, 0.3, 0.1, 0.5, 0.1, 0.4]]


def hot_plate(cells: int) -> tp.ReactionDiffusion:
    """`cells` lie along its height. The heater takes a third of the width and a quarter of the height."""
    ticks = np.union1d(np.linspace(0, 1, cells + 1), [0.25])
    mesh = skfem.MeshQuad.init_tensor(np.linspace(0, WIDTH, 3 * cells + 1), HEIGHT * ticks)
    mesh = mesh.with_subdomains(
        {"heater": lambda x: (abs(x[0] - WIDTH / 2) < WIDTH / 6) & (x[1] < HEIGHT / 4)}
    )
    return tp.ReactionDiffusion(
        mesh,
        parameters={"power": 0.0},
        capacity={"T": 7850 * 480},
        diffusion={"T": 45},
        reaction={"T": {"heater": f"power/{WIDTH / 3 * HEIGHT / 4 * LENGTH}"}},
        flux={"all": {"T": f"20*({ROOM} - T) + 0.8*5.67e-8*({ROOM}**4 - T**4)"}},
        initial={"T": ROOM},
    )


class Schedule(nn.Module):
    """A power that is linear between its knots, and cannot leave the heater's range."""

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self.times = torch.linspace(0, END, KNOTS, dtype=torch.float64, device=device)
        self.angles = nn.Parameter(torch.full_like(self.times, 0.5))

    def forward(self) -> tp.Signal:
        # Unlike a sigmoid, a squared sine reaches both ends, and the best schedule does switch the heater off.
        return tp.Signal(self.times, MOST_POWER * self.angles.sin().square())


def picture(t: Tensor, power: Tensor, target: Tensor, reduced: Tensor, full: Tensor) -> Figure:
    figure = Figure(figsize=(10, 4), layout="constrained")
    heater, probe = figure.subplots(1, 2)
    times = t.numpy(force=True)
    heater.plot(times, power.numpy(force=True))
    heater.set(xlabel="t (s)", ylabel="power (W)", title="The heater's schedule")
    for name, style, values in (
        ("target", "k:", target),
        ("full model", "-", full),
        ("reduced model", "--", reduced),
    ):
        probe.plot(times, values.numpy(force=True), style, label=name)
    probe.set(xlabel="t (s)", ylabel="T (K)", title="The probe")
    probe.legend()
    return figure


def main(arguments: argparse.Namespace) -> dict[str, float]:
    checkpoint = Checkpoint(arguments, globals())
    t = torch.linspace(0, END, 181, dtype=torch.float64, device=arguments.device)
    fom = tp.FullModel(hot_plate(arguments.cells), arguments.device)
    trials = [
        tp.Signal(np.linspace(0, END, len(run), endpoint=False), MOST_POWER * np.array(run), kind="step")
        for run in RUNS
    ]
    rom = tp.reduce(fom, [fom.solve(t, {"power": power}, rtol=1e-6) for power in trials])
    target = tp.Signal(list(PROFILE), list(PROFILE.values())).to(t.device)(t)
    probe, schedule = rom.probe([PROBE]), Schedule(t.device)
    optimiser = torch.optim.LBFGS(schedule.parameters(), max_iter=10, line_search_fn="strong_wolfe")
    checkpoint.restore(schedule=schedule, optimiser=optimiser)

    def reading(power: tp.Signal) -> Tensor:
        mu = {"power": power}
        return probe(rom.solve(t, mu).coefficients, mu, t)[:, 0, 0]

    def closure() -> Tensor:
        optimiser.zero_grad()
        power = schedule()
        roughness = (arguments.smoothing * power.values.diff()).square().mean()
        loss = (reading(power) - target).square().mean() + roughness
        loss.backward()
        return loss.detach()

    closure()  # the first call compiles the kernels, which is no part of the search's time
    with checkpoint.writer() as writer:
        started = time.perf_counter()
        for epoch in checkpoint.remaining():
            writer.add_scalar("cost", optimiser.step(closure).sqrt(), epoch)
            checkpoint.save(epoch, schedule=schedule, optimiser=optimiser)
        print(f"Epochs {checkpoint.epoch} to {arguments.epochs} took {time.perf_counter() - started:.2f} s")
        power = schedule().detach()
        node = (fom.nodes - fom.nodes.new_tensor(PROBE)).norm(dim=1).argmin()
        reduced, full = reading(power), fom.solve(t, {"power": power}, rtol=1e-6).states[:, 0, node]
        writer.add_figure(
            "schedule", picture(t, power(t), target, reduced, full), arguments.epochs, close=False
        )
    path, knots = arguments.logdir / "schedule.csv", torch.stack([power.times, power.values], dim=1)
    np.savetxt(path, knots.numpy(force=True), "%.9g", ",", header="time (s),power (W)", comments="")
    found = {
        "miss": float((full - target).square().mean().sqrt()),
        "worst miss": float((full - target).abs().max()),
        "model error": float((reduced - full).abs().max()),
    }
    print(f"Wrote {path}: {KNOTS} knots, up to {power.values.max():.0f} W")
    print(
        f"The full model misses the target by {found['miss']:.2f} K (rms), and {found['worst miss']:.2f} K at most"
    )
    print(f"The reduced model, with {rom.dimension} modes, is within {found['model error']:.1e} K of it")
    return found


def parser() -> argparse.ArgumentParser:
    result = options("control", __doc__, epochs=20, cells=8)
    result.add_argument(
        "--smoothing",
        type=size,
        default=5e-3,
        help="the miss in K that a change of 1 W between knots is worth",
    )
    return result


if __name__ == "__main__":
    main(parser().parse_args())
