"""Recovers a conductivity field from a few noisy sensors and its Gaussian prior, and gives the posterior spread."""

import argparse

import numpy as np
import skfem
import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from training import Checkpoint, options, size

import torchpod as tp

LENGTH, TERMS, TOL = 0.3, 20, 3e-3
SENSORS = [[x, y] for x in (0.15, 0.38, 0.62, 0.85) for y in (0.2, 0.5, 0.8)]


def plate(cells: int) -> tuple[tp.FullModel, tp.Field]:
    """It is heated evenly and cooled at its edge, and its conductivity is exp(g/2)."""
    mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, cells + 1)] * 2)
    field = tp.Field.gaussian(mesh, LENGTH, TERMS)
    problem = tp.ReactionDiffusion(
        mesh,
        degree=1,
        parameters={"g": field},
        diffusion={"u": "exp(g/2)"},
        reaction={"u": 5},
        dirichlet={"all": {"u": 0}},
    )
    return tp.FullModel(problem), field


def picture(mesh: skfem.Mesh, maps: dict[str, Tensor]) -> Figure:
    """The first two share their colours."""
    figure = Figure(figsize=(12, 3.6), layout="constrained")
    limit = float(next(iter(maps.values())).abs().max())
    for k, (axes, (title, values)) in enumerate(zip(figure.subplots(1, 3), maps.items(), strict=True)):
        style = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit} if k < 2 else {"vmin": 0}
        figure.colorbar(
            axes.tripcolor(*mesh.p, mesh.t.T, values.numpy(force=True), shading="gouraud", **style)
        )
        axes.plot(*np.transpose(SENSORS), "k+")
        axes.set(title=title, aspect="equal")
    return figure


def main(arguments: argparse.Namespace) -> dict[str, float]:
    checkpoint = Checkpoint(arguments, globals())
    torch.manual_seed(arguments.seed)
    t, (fom, field) = torch.linspace(0, 0.2, 11, dtype=torch.float64), plate(arguments.cells)
    truth = torch.randn(TERMS, dtype=torch.float64)
    clean = fom.probe(SENSORS)(fom.solve(t, {"g": truth}, rtol=1e-6))[1:]
    data = (clean + arguments.noise * torch.randn_like(clean)).to(arguments.device)
    rom = tp.greedy(fom, t, {"g": "normal"}, tol=TOL).to(arguments.device)
    probe, mu = rom.probe(SENSORS), nn.ParameterDict({"g": rom.mass.new_zeros(TERMS)})
    optimiser = torch.optim.LBFGS(mu.parameters(), max_iter=5, line_search_fn="strong_wolfe")
    checkpoint.restore(mu=mu, optimiser=optimiser)

    def residuals(g: Tensor) -> Tensor:
        """In units of the noise."""
        return ((probe(rom.solve(t, {"g": g}))[1:] - data) / arguments.noise).flatten()

    def closure() -> Tensor:
        """Minus the logarithm of the posterior density. The prior's coefficients are standard normal."""
        optimiser.zero_grad()
        loss = (residuals(mu["g"]).square().sum() + mu["g"].square().sum()) / 2
        loss.backward()
        return loss.detach()

    shapes = torch.tensor(field.shapes)
    with checkpoint.writer() as writer:
        for epoch in checkpoint.remaining():
            writer.add_scalar("loss", optimiser.step(closure), epoch)
            writer.add_scalar(
                "error", ((mu["g"].detach().cpu() - truth) @ shapes).square().mean().sqrt(), epoch
            )
            checkpoint.save(epoch, mu=mu, optimiser=optimiser)
        # Laplace's approximation: the posterior covariance is the inverse of the Gauss-Newton Hessian.
        found = mu["g"].detach()
        jacobian = torch.autograd.functional.jacobian(residuals, found).cpu()
        covariance = torch.linalg.inv(jacobian.T @ jacobian + torch.eye(TERMS))
        spread, error = (shapes * (covariance @ shapes)).sum(dim=0).sqrt(), (found.cpu() - truth) @ shapes
        maps = {
            "True g": truth @ shapes,
            "Recovered": found.cpu() @ shapes,
            "Posterior standard deviation": spread,
        }
        assert fom.problem is not None
        writer.add_figure("field", picture(fom.problem.mesh, maps), arguments.epochs, close=False)
    prior, spreads, errors = (float(x.square().mean().sqrt()) for x in (shapes.norm(dim=0), spread, error))
    covered = float((error.abs() <= 2 * spread).double().mean())
    print(
        f"The spread of g falls from {prior:.2f} to {spreads:.2f}, and its true error is {errors:.2f} (rms)."
    )
    print(f"The truth is within two standard deviations at {covered:.0%} of the points.")
    return {"prior": prior, "spread": spreads, "error": errors, "covered": covered}


def parser() -> argparse.ArgumentParser:
    result = options("recover_field", __doc__, epochs=20, cells=20)
    result.add_argument("--noise", type=size, default=3e-3, help="the sensors' standard deviation")
    return result


if __name__ == "__main__":
    arguments = parser().parse_args()
    if arguments.noise == 0:
        parser().error("--noise must be positive: it weighs the sensors against the prior")
    main(arguments)
