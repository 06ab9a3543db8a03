"""Recovers the Brusselator's beta and nu from a few noisy sensors, by gradients through reduced solves."""

import argparse
import time

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from training import Checkpoint, options, size

import torchpod as tp

TRUTH = {"beta": 2.83, "nu": 0.0137}
RUNS = [{"beta": beta, "nu": nu} for beta in (2.5, 2.75, 3.0) for nu in (0.005, 0.01, 0.02)]
SENSORS = [[0.25, 0.25], [0.75, 0.25], [0.5, 0.5], [0.25, 0.875], [0.75, 0.75]]


class Estimate(nn.Module):
    """Parameter values that start in the middle of the model's range, and cannot leave it."""

    def __init__(self, rom: tp.ReducedModel) -> None:
        super().__init__()
        self.ranges = {name: rom.ranges[name] for name in TRUTH}
        self.logits = nn.Parameter(rom.mass.new_zeros(len(TRUTH)))

    def forward(self) -> dict[str, Tensor]:
        shares = zip(self.ranges.items(), self.logits.sigmoid(), strict=True)
        return {name: low + (high - low) * share for (name, (low, high)), share in shares}


def measure(fom: tp.FullModel, t: Tensor, noise: float) -> tuple[Tensor, Tensor]:
    """The nodes nearest to the sensors, and the full solution there with noise: `(time, species, sensors)`."""
    nodes = torch.cdist(fom.nodes.new_tensor(SENSORS), fom.nodes).argmin(dim=1)
    clean = fom.solve(t, TRUTH, rtol=1e-6).states[..., nodes]
    return fom.nodes[nodes], clean + noise * torch.randn(clean.shape, dtype=clean.dtype).to(clean.device)


def picture(t: Tensor, data: Tensor, fitted: Tensor) -> Figure:
    figure = Figure(figsize=(10, 4), layout="constrained")
    readings, residuals = figure.subplots(1, 2)
    times, measured, model = (x.numpy(force=True) for x in (t, data[:, 0], fitted[:, 0]))
    readings.plot(times, measured, ".")
    readings.set_prop_cycle(None)
    readings.plot(times, model)
    readings.set(xlabel="t", ylabel="u", title="Sensors (dots) and the reduced model (lines)")
    residuals.plot(times, model - measured, ".")
    residuals.set(xlabel="t", title="Their difference")
    return figure


def main(arguments: argparse.Namespace) -> dict[str, float]:
    checkpoint = Checkpoint(arguments, globals())
    torch.manual_seed(arguments.seed)
    t = torch.linspace(0, 8, 41, dtype=torch.float64, device=arguments.device)
    fom = tp.FullModel(tp.problems.brusselator(arguments.cells), arguments.device)
    rom = tp.reduce(fom, [fom.solve(t, mu, rtol=1e-6) for mu in RUNS], modes=40, snapshots="standard")
    points, data = measure(fom, t, arguments.noise)
    probe, estimate = rom.probe(points), Estimate(rom)
    optimiser = torch.optim.LBFGS(
        estimate.parameters(), max_iter=1, max_eval=10, line_search_fn="strong_wolfe"
    )
    checkpoint.restore(estimate=estimate, optimiser=optimiser)

    def readings() -> Tensor:
        mu = estimate()
        return probe(rom.solve(t, mu).coefficients, mu)

    def closure() -> Tensor:
        optimiser.zero_grad()
        loss = (readings() - data).square().sum()
        loss.backward()
        return loss.detach()

    closure()  # the first call compiles the kernels, which is no part of the fit's time
    with checkpoint.writer() as writer:
        started = time.perf_counter()
        for epoch in checkpoint.remaining():
            writer.add_scalar("misfit", (optimiser.step(closure) / data.numel()).sqrt(), epoch)
            for name, value in estimate().items():
                writer.add_scalar(f"estimate/{name}", value.item(), epoch)
            checkpoint.save(epoch, estimate=estimate, optimiser=optimiser)
        print(f"Epochs {checkpoint.epoch} to {arguments.epochs} took {time.perf_counter() - started:.2f} s")
        writer.add_figure("sensors", picture(t, data, readings()), arguments.epochs, close=False)
    found = {name: value.item() for name, value in estimate().items()}
    print(f"Misfit {(readings() - data).square().mean().sqrt():.2e} at a noise of {arguments.noise:.2e}")
    for name, true in TRUTH.items():
        print(f"{name} = {found[name]:.6g}, truly {true:g}: off by {abs(found[name] / true - 1):.3%}")
    return found


def parser() -> argparse.ArgumentParser:
    result = options("fit_parameters", __doc__, epochs=20, cells=16)
    result.add_argument("--noise", type=size, default=1e-3, help="the sensors' standard deviation")
    return result


if __name__ == "__main__":
    main(parser().parse_args())
