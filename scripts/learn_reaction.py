"""Learns an unknown reaction term from trajectories: a network inside the reduced model, through DEIM."""

import argparse

import numpy as np
import skfem
import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from training import Checkpoint, options

import torchpod as tp

FORMULA = "2*u*(1 - u/3) - 2*u**2/(0.25 + u**2)"  # logistic growth and predation. It only makes the data.
STARTS = [(0.3, 0.3, 1), (1.0, 1.0, 2), (1.5, -1.5, 1), (2.0, 0.8, 3), (0.8, -0.7, 3), (2.4, -0.6, 2)]
UNSEEN = (1.4, 1.2, 3)


def true_reaction(u: Tensor) -> Tensor:
    return 2 * u * (1 - u / 3) - 2 * u**2 / (0.25 + u**2)


class Reaction(nn.Module):
    """One small network, applied to the value at each point."""

    def __init__(self) -> None:
        super().__init__()
        first, last = nn.Linear(1, 16), nn.Linear(16, 1)
        # Bends that start spread over the observed values, 0 to 3, train much faster than random ones.
        first.load_state_dict({"weight": torch.full((16, 1), 4.0), "bias": -4 * torch.linspace(0, 3, 16)})
        self.layers = nn.Sequential(first, nn.Tanh(), last).double()

    def forward(self, u: Tensor, x: object = None, t: object = None, mu: object = None) -> Tensor:
        return 0.2 * self.layers(u[..., None])[..., 0]


def full_model(reaction: dict[str, str] | Reaction, arguments: argparse.Namespace) -> tp.FullModel:
    mesh = skfem.MeshLine(np.linspace(0, 1, arguments.cells + 1))
    problem = tp.ReactionDiffusion(mesh, diffusion={"u": 0.005}, reaction=reaction)
    return tp.FullModel(problem, arguments.device)


def observe(fom: tp.FullModel, t: Tensor, level: float, height: float, waves: int) -> tp.Trajectory:
    return fom.solve(t, initial=level + height * torch.cos(waves * torch.pi * fom.nodes[:, 0]))


def picture(network: Reaction, visited: Tensor) -> Figure:
    u = torch.linspace(visited.min(), visited.max(), 200, dtype=visited.dtype, device=visited.device)
    figure = Figure(figsize=(6, 5), layout="constrained")
    curves, counts = figure.subplots(2, sharex=True, height_ratios=[4, 1])
    for values, style, label in ((true_reaction(u), "-", "true"), (network(u), "--", "learned")):
        curves.plot(u.numpy(force=True), values.numpy(force=True), style, label=label)
    curves.set(ylabel="reaction")
    curves.legend()
    counts.hist(visited.flatten().numpy(force=True), bins=60, color="grey")
    counts.set(xlabel="u", ylabel="visits")
    return figure


@torch.no_grad()
def reaction_error(network: Reaction, visited: Tensor) -> float:
    return float((network(visited) - true_reaction(visited)).norm() / true_reaction(visited).norm())


def main(arguments: argparse.Namespace) -> dict[str, float]:
    checkpoint = Checkpoint(arguments, globals())
    torch.manual_seed(arguments.seed)
    t = torch.linspace(0, 2, 21, dtype=torch.float64, device=arguments.device)
    nature, network = full_model({"u": FORMULA}, arguments), Reaction().to(arguments.device)
    runs = [observe(nature, t, *start) for start in STARTS]
    rom = tp.reduce(full_model(network, arguments), runs, modes=16, product="L2", snapshots="standard")
    visited = torch.stack([run.states for run in runs], dim=1)
    # The equation does not depend on time, so every piece of three snapshots is a member of one batch.
    pieces = rom.project(visited).unfold(0, 3, 2).movedim(-1, 0)
    optimiser = torch.optim.LBFGS(rom.parameters(), max_iter=10, line_search_fn="strong_wolfe")
    checkpoint.restore(network=network, optimiser=optimiser)

    def closure() -> Tensor:
        optimiser.zero_grad()
        predicted = rom.solve(t[:3], initial=pieces[0], rtol=1e-5, atol=1e-6).coefficients
        loss = (predicted - pieces).square().sum()
        loss.backward()
        return loss.detach()

    with checkpoint.writer() as writer:
        for epoch in checkpoint.remaining():
            writer.add_scalar("loss", optimiser.step(closure), epoch)
            writer.add_scalar("reaction error", reaction_error(network, visited), epoch)
            if epoch % 5 == 0 or epoch == arguments.epochs:
                writer.add_figure("reaction", picture(network, visited), epoch, close=False)
            checkpoint.save(epoch, network=network, optimiser=optimiser)
    rom.requires_grad_(False).save(arguments.logdir / "model.safetensors")
    unseen = observe(nature, t, *UNSEEN)
    forecast = rom.solve(t, initial=rom.project(unseen.states[0]))
    errors = {
        "reaction": reaction_error(network, visited),
        "forecast": float(nature.relative_error(forecast.states, unseen.states, "L2").max()),
    }
    print(f"The network ran in the {forecast.stats['backend']} backend")
    print(f"Learned reaction: off by {errors['reaction']:.2%} (root mean square over the states visited)")
    print(f"Forecast from an unseen start: off by at most {errors['forecast']:.2%} (L2)")
    return errors


def parser() -> argparse.ArgumentParser:
    return options("learn_reaction", __doc__, epochs=15, cells=64)


if __name__ == "__main__":
    main(parser().parse_args())
