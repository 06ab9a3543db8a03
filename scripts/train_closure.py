"""Trains a network that corrects a Brusselator model with too few modes. It also runs under torchrun."""

import argparse
import warnings
from typing import cast

import torch
import torch.distributed as dist
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset
from training import Checkpoint, launch, options

import torchpod as tp

SEEN, UNSEEN = (2.5, 2.6, 2.7, 2.8, 2.9, 3.0), (2.55, 2.75, 2.95)
MODES, WINDOW, BATCH = 8, 5, 64  # a window counts snapshots, and a batch the windows of all processes


class Closed(nn.Module):
    """dc/dt = rom(t, c, mu) + network(c, beta). It starts as the reduced model alone."""

    def __init__(self, rom: tp.ReducedModel) -> None:
        super().__init__()
        last = nn.Linear(64, rom.dimension)
        nn.init.zeros_(last.weight)
        nn.init.zeros_(last.bias)
        layers = nn.Linear(rom.dimension + 1, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), last
        self.rom, self.network = rom, nn.Sequential(*layers).to(rom.mass)

    def closure(self, t: Tensor, c: Tensor, mu: dict[str, Tensor]) -> Tensor:
        sizes = self.rom.singular_values[: self.rom.dimension]  # the coefficients' root mean squares
        return 0.1 * self.network(torch.cat([c / sizes, 4 * (mu["beta"][..., None] - 2.75)], dim=-1))

    def forward(self, t: Tensor, start: Tensor, beta: Tensor) -> Tensor:
        """`(time, batch, modes)`. The tolerances lie far below the error that is to be corrected."""
        return self.rom.solve(
            t, {"beta": beta}, start, closure=self.closure, rtol=1e-5, atol=1e-6
        ).coefficients


def windows(rom: tp.ReducedModel, runs: list[tp.Trajectory]) -> TensorDataset:
    """Pieces `(WINDOW, modes)` of the projected full solutions, each with its beta."""
    pieces = [rom.project(run.states, run.mu).unfold(0, WINDOW, 1).mT for run in runs]
    betas = [
        piece.new_full((len(piece),), cast(float, run.mu["beta"]))
        for piece, run in zip(pieces, runs, strict=True)
    ]
    return TensorDataset(torch.cat(pieces), torch.cat(betas))


@torch.no_grad()
def errors(model: Closed, fom: tp.FullModel, runs: list[tp.Trajectory]) -> dict[str, Tensor]:
    """Relative L2 errors `(time, runs)` against the full model, over whole runs."""
    rom, t, states = model.rom, runs[0].t, torch.stack([run.states for run in runs], dim=1)
    mu = {"beta": t.new_tensor([run.mu["beta"] for run in runs])}
    best = rom.project(states, mu)
    plain, closed = rom.solve(t, mu, best[0]).coefficients, model(t, best[0], mu["beta"])
    paths = {"plain": plain, "closed": closed, "best": best}
    return {name: fom.relative_error(rom.reconstruct(c, mu), states, "L2") for name, c in paths.items()}


def picture(t: Tensor, curves: dict[str, Tensor]) -> Figure:
    figure = Figure(figsize=(11, 3.5), layout="constrained")
    for k, axes in enumerate(figure.subplots(1, len(UNSEEN), sharey=True)):
        axes.plot(t.cpu(), torch.stack([curve[:, k] for curve in curves.values()], dim=1).cpu())
        axes.set(xlabel="t", ylabel="" if k else "relative L2 error", title=f"beta = {UNSEEN[k]}, unseen")
    figure.legend(["alone", "with the closure", "by projection"], loc="outside lower center", ncols=3)
    return figure


def main(arguments: argparse.Namespace) -> dict[str, float]:
    rank, size = (dist.get_rank(), dist.get_world_size()) if dist.is_initialized() else (0, 1)
    if BATCH % size:
        raise SystemExit(f"{size} processes cannot share a batch of {BATCH}. Use a number that divides it.")
    checkpoint = Checkpoint(arguments, globals())
    torch.manual_seed(arguments.seed)
    t = torch.linspace(0, 16, 129, dtype=torch.float64, device=arguments.device)
    fom = tp.FullModel(tp.problems.brusselator(arguments.cells), arguments.device)
    seen, unseen = ([fom.solve(t, {"beta": b}, rtol=1e-6) for b in betas] for betas in (SEEN, UNSEEN))
    with warnings.catch_warnings():  # it has too few modes on purpose
        warnings.filterwarnings("ignore", "The reduced model is poor")
        model = Closed(tp.reduce(fom, seen, modes=MODES, product="L2", snapshots="standard"))
    optimiser = torch.optim.Adam(model.parameters(), lr=1e-2)
    schedule = torch.optim.lr_scheduler.ExponentialLR(optimiser, 0.93)
    checkpoint.restore(network=model.network, optimiser=optimiser, schedule=schedule)
    data, trained = windows(model.rom, seen), DistributedDataParallel(model) if size > 1 else model
    sampler: DistributedSampler = DistributedSampler(data, size, rank, seed=arguments.seed, drop_last=True)
    loader = DataLoader(data, BATCH // size, sampler=sampler, drop_last=True)
    writer = checkpoint.writer() if rank == 0 else None
    for epoch in checkpoint.remaining(shown=rank == 0):
        sampler.set_epoch(epoch)
        total = t.new_zeros(())
        for pieces, beta in loader:
            optimiser.zero_grad()
            loss = (trained(t[:WINDOW], pieces[:, 0], beta).transpose(0, 1) - pieces).square().mean()
            loss.backward()
            optimiser.step()
            total += loss.detach() / (len(loader) * size)
        schedule.step()
        if size > 1:
            dist.all_reduce(total)
        if writer:
            writer.add_scalar("loss", total, epoch)
            checkpoint.save(epoch, network=model.network, optimiser=optimiser, schedule=schedule)
    curves = errors(model, fom, unseen)
    means = {name: float(curve.mean()) for name, curve in curves.items()}
    if writer:
        writer.add_figure("errors", picture(t, curves), arguments.epochs, close=False)
        writer.close()
        print(f"Mean relative L2 error with {MODES} modes at the unseen beta = {UNSEEN}:")
        print("{plain:.2%} alone, {closed:.2%} with the closure, {best:.2%} by projection".format(**means))
    return means


def parser() -> argparse.ArgumentParser:
    return options("train_closure", __doc__, epochs=50, cells=16)


if __name__ == "__main__":
    launch(main, parser().parse_args())
