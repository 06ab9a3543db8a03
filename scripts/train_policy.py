"""Trains a small policy that holds a hot plate's corner at any set point, by gradients through a stepper.

The plate is that of `control.py`. The policy sees the corner, the heater and the set point, and sets the power.
At the end it controls the full model, which it has never seen.
"""

import argparse
from collections.abc import Callable

import numpy as np
import torch
from control import END, MOST_POWER, PROBE, ROOM, RUNS, hot_plate
from matplotlib.figure import Figure
from torch import Tensor, nn
from training import Checkpoint, options

import torchpod as tp

DT, STEPS = 10.0, 60  # s, and their number in an episode
SET_POINTS = (320.0, 450.0)  # K
MEMBERS, UPDATES = 32, 10  # episodes in an update, and updates in an epoch
SENSORS = {"corner": tp.Output(at=PROBE), "heater": tp.Output(over="heater")}


class Policy(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(3, 16), nn.Tanh(), nn.Linear(16, 1))

    def forward(self, y: Tensor, target: Tensor) -> Tensor:
        """The power `(*batch, 1)`, for the readings `(*batch, 2)` and the set point `(*batch,)`."""
        corner, heater = y.unbind(-1)
        seen = torch.stack([(target - corner) / 10, (heater - corner) / 10, (target - ROOM) / 100], dim=-1)
        return MOST_POWER * self.layers(seen).sigmoid()


def episode(policy: Policy, plant: Callable[[Tensor], Tensor], target: Tensor) -> Tensor:
    """The corner's temperature `(steps, *batch)`. `plant` takes a power, and gives the readings after a step."""
    readings = [target.new_full((*target.shape, len(SENSORS)), ROOM)]
    for _ in range(STEPS):
        readings.append(plant(policy(readings[-1], target)))
    return torch.stack(readings[1:])[..., 0]


def reduced_plant(cell: tp.Stepper) -> Callable[[Tensor], Tensor]:
    state = cell.initial()

    def step(power: Tensor) -> Tensor:
        nonlocal state
        state, y = cell(state, power)
        return y

    return step


def full_plant(fom: tp.FullModel) -> Callable[[Tensor], Tensor]:
    run = None

    def step(power: Tensor) -> Tensor:
        nonlocal run
        run = fom.solve([0, DT], {"power": power}, run, rtol=1e-6)
        return torch.stack([values[-1] for values in fom.measure(run, SENSORS).values()])

    return step


def picture(target: float, reduced: Tensor, full: Tensor) -> Figure:
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes, t = figure.subplots(), DT * np.arange(1, STEPS + 1)
    axes.axhline(target, color="k", linestyle=":", label="set point")
    axes.plot(t, full.numpy(force=True), label="full model")
    axes.plot(t, reduced.numpy(force=True), "--", label="stepper")
    axes.set(xlabel="t (s)", ylabel="T (K)", title="The corner under the policy")
    axes.legend()
    return figure


def main(arguments: argparse.Namespace) -> dict[str, float]:
    checkpoint, device = Checkpoint(arguments, globals()), arguments.device
    fom, t = tp.FullModel(hot_plate(arguments.cells), device), np.linspace(0, END, 181)
    knots = np.linspace(0, END, len(RUNS[0]), endpoint=False)
    powers = [tp.Signal(knots, MOST_POWER * np.array(run), kind="step") for run in RUNS]
    rom = tp.reduce(fom, [fom.solve(t, {"power": power}, rtol=1e-6) for power in powers])
    cell = rom.stepper(["power"], SENSORS, dt=DT, tol=1e-3)
    torch.manual_seed(arguments.seed)
    policy = Policy().to(device, torch.float64)
    optimiser = torch.optim.Adam(policy.parameters(), lr=0.03)
    checkpoint.restore(policy=policy, optimiser=optimiser)
    with checkpoint.writer() as writer:
        for epoch in checkpoint.remaining():
            random = np.random.default_rng([arguments.seed, epoch])
            for targets in torch.from_numpy(random.uniform(*SET_POINTS, (UPDATES, MEMBERS))).to(device):
                optimiser.zero_grad()
                loss = (episode(policy, reduced_plant(cell), targets) - targets).abs().mean()
                loss.backward()
                nn.utils.clip_grad_norm_(policy.parameters(), 1.0)
                optimiser.step()
            writer.add_scalar("mean miss (K)", loss.detach(), epoch)
            optimiser.param_groups[0]["lr"] *= 0.85
            checkpoint.save(epoch, policy=policy, optimiser=optimiser)
        with torch.no_grad():
            target = torch.tensor(400.0, dtype=torch.float64, device=device)
            reduced, full = (
                episode(policy, plant, target) for plant in (reduced_plant(cell), full_plant(fom))
            )
        writer.add_figure("closed loop", picture(float(target), reduced, full), arguments.epochs, close=False)
    found = {
        "miss": float((full[STEPS // 2 :] - target).abs().max()),
        "model error": float((reduced - full).abs().max()),
    }
    print(cell)
    print(
        f"From {DT * STEPS / 2:.0f} s on, the full model stays within {found['miss']:.2f} K of {target:.0f} K"
    )
    print(f"The loop with the stepper is within {found['model error']:.1e} K of that with the full model")
    return found


def parser() -> argparse.ArgumentParser:
    return options("train_policy", __doc__, epochs=15, cells=8)


if __name__ == "__main__":
    main(parser().parse_args())
