"""What the knots of a signal add to a reduced solve and to its gradient, and a long log through a linear model."""

import functools
from collections.abc import Iterator

import numpy as np
import scipy.signal
import skfem
import torch
from torch import Tensor

import torchpod as tp

from . import models
from .measure import Entrant, Row, Setup, race
from .models import BETA, COARSE, PERIOD

KNOTS = (100, 1000, 10_000)
RTOL = 1e-4
LOG = 100_000  # values, ten a second


def knots(setup: Setup) -> Iterator[Row]:
    """beta is in the reaction and in a wall value. Its knots are random, so each is a true kink or jump."""
    rom = models.over_the_range(setup.device)
    t = torch.linspace(0, PERIOD, 129, dtype=torch.float64, device=setup.device)
    start = rom.project(models.start(COARSE, setup.device), {"beta": BETA})

    def run(values: Tensor, times: Tensor | None, kind: str, gradient: bool) -> Tensor:
        values = values.detach().requires_grad_(gradient)
        beta = values if times is None else tp.Signal(times, values, kind=kind)
        c = rom.solve(t, {"beta": beta}, start, rtol=RTOL).coefficients
        return (torch.autograd.grad(c.square().mean(), values)[0] if gradient else c).cpu()

    for gradient, work in enumerate(("Solve", "Value and gradient in every knot")):
        entrants = [Entrant("a number", functools.partial(run, t.new_tensor(BETA), None, "", bool(gradient)))]
        for kind, count in [("step", KNOTS[0]), *(("linear", count) for count in KNOTS)]:
            noise = torch.rand(count, dtype=t.dtype, generator=torch.Generator().manual_seed(0)).to(t.device)
            times = torch.linspace(0, PERIOD, count, dtype=t.dtype, device=t.device)
            call = functools.partial(run, BETA + 0.2 * (noise - 0.5), times, kind, bool(gradient))
            entrants.append(Entrant(f"{count:,} knots, {kind}", call))
        yield from models.trained(rom, race(f"{work}, r = {rom.dimension}", entrants, rounds=3))


def _plate() -> tp.ReducedModel:
    """Steel of 10 by 5 cm: heated by the flux q on top, held at `wall` on the left, and cooled on the right."""
    problem = tp.ReactionDiffusion(
        skfem.MeshQuad.init_tensor(np.linspace(0, 0.1, 13), np.linspace(0, 0.05, 7)),
        parameters={"q": 0.0, "wall": 293.0},
        capacity={"T": 3.8e6},
        diffusion={"T": 45},
        dirichlet={"left": {"T": "wall"}},
        flux={"top": {"T": "q"}, "right": {"T": "500*(293 - T)"}},
        initial={"T": 293},
    )
    fom, t = tp.FullModel(problem), np.append(0, np.geomspace(0.01, 3000, 60))
    raised = {"q": 5e4}, {"wall": tp.Signal([0, 0.01], [293, 350])}
    return tp.reduce(fom, [fom.solve(t, mu, rtol=1e-6) for mu in raised], modes=20)


def log(setup: Setup) -> Iterator[Row]:
    """Both give two outputs at every time of the log. SciPy gets the same model's matrices, outside its time."""
    rom = models.stored_model("plate", _plate, setup.device)
    outputs = {"mean": tp.Output(), "corner": tp.Output(at=[0.1, 0.05])}
    t = torch.arange(LOG, dtype=torch.float64, device=setup.device) / 10
    noise = torch.rand(LOG, dtype=t.dtype, generator=torch.Generator().manual_seed(0)).to(t.device)
    noise[0] = 0

    def run(name: str, values: Tensor, kind: str, gradient: bool = False) -> Tensor:
        values = values.detach().requires_grad_(gradient)
        solution = rom.solve(t, {name: tp.Signal(t, values, kind=kind)})
        y = torch.stack(list(rom.measure(solution, outputs).values()), dim=1)
        return (torch.autograd.grad(y.square().mean(), values)[0] if gradient else y).cpu()

    for what, name, kind in (
        ("flux", "q", "linear"),
        ("flux", "q", "step"),
        ("wall value", "wall", "linear"),
    ):
        low, high = rom.ranges[name]
        system, u = rom.linearize([name], outputs, at=rom.solve([0])), (high - low) * noise
        given = system.to_scipy(), u.cpu().numpy(), t.cpu().numpy()
        peer = functools.partial(scipy.signal.lsim, *given, interp=kind == "linear")
        own = functools.partial(run, name, low + u, kind)
        change = own() - system.y0.cpu()
        apart = float((change - torch.from_numpy(peer()[1])).abs().max() / change.abs().max())
        lsim = Entrant("SciPy's lsim", peer, setting=f"differs by {apart:.0e}")
        both = Entrant("with the gradient in every value", functools.partial(own, gradient=True))
        work = f"{LOG:,} values of a {what}, {kind}, r = {rom.dimension}"
        yield from race(work, [Entrant("torchpod", own), lsim], {lsim.name: 10}, rounds=3)
        yield from race(work, [both, Entrant("without", own)], {"without": 1 / 5}, rounds=3)
