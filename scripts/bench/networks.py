"""Training: a network in the reaction and as a closure beside diffrax, and solves under `torch.func`."""

import functools
import itertools
import sys
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, func, nn

import torchpod as tp
from torchpod.reduced.solution import Solution

from . import models, peers
from .measure import Entrant, Row, Setup, race, timed
from .models import BETA, COARSE, PERIOD
from .online import contest

MODES, POINTS = 20, 30
SHARE = 0.1  # of an untrained network in the rate. It bends the cycle and leaves it stable.
PIECES, WINDOW = 64, 5  # a piece spans so many snapshots
ERROR = 1e-4  # of the gradient
GRADIENTS = 20  # plain ones, which a transform may cost


class Equations(NamedTuple):
    """dc/dt = c A + b + term(c U + u) W, and the scale of a closure if the network is one."""

    matrix: np.ndarray
    bias: np.ndarray
    gather: np.ndarray
    offset: np.ndarray
    scatter: np.ndarray
    scale: np.ndarray | None


def perceptron(*sizes: int) -> nn.Sequential:
    torch.manual_seed(0)
    first, second, last = itertools.starmap(nn.Linear, itertools.pairwise(sizes))
    return nn.Sequential(first, nn.Tanh(), second, nn.Tanh(), last).double()


class Reaction(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.network = perceptron(2, 32, 32, 2)

    def forward(self, state: Tensor, x: object = None, t: object = None, mu: object = None) -> Tensor:
        u, v = state.unbind(-2)
        conversion = u * u * v - BETA * u
        return torch.stack([1 - u + conversion, -conversion], dim=-2) + SHARE * self.network(state.mT).mT


@torch.no_grad()
def by_hand(rom: tp.ReducedModel, term: Callable[[Tensor], Tensor], scale: Tensor | None = None) -> Equations:
    """A and b are what remains of the model's rate without its `term` of `(..., 2, points)`."""
    c = torch.eye(MODES + 1, dtype=torch.float64, device=rom.mass.device)[:, 1:]
    samples = rom.lift(c) @ rom.gather
    affine = rom(0.0, c) - term(samples.unflatten(-1, (2, -1))).flatten(1) @ rom.scatter
    arrays = affine[1:] - affine[0], affine[0], rom.gather[-MODES:], samples[0], rom.scatter, scale
    return Equations(*(x if x is None else x.numpy(force=True) for x in arrays))  # type: ignore[arg-type]


def contests(
    name: str,
    rom: tp.ReducedModel,
    solve: Callable[..., Solution],
    network: nn.Module,
    equations: Equations,
    target: float,
    setup: Setup,
) -> Iterator[list[Row]]:
    """The error is that of the gradient in all weights, against torchpod's at rtol 1e-12."""
    run, weights = models.run(COARSE, setup.device), list(network.parameters())
    path, with_peer = (
        rom.project(run.states, run.mu),
        "diffrax" not in setup.without and peers.installed("diffrax"),
    )
    works = {
        "one period": (run.t, path[0]),
        f"{PIECES} pieces": (run.t[:WINDOW], path[: -1 : (len(path) - 1) // PIECES]),
    }

    def ours(t: Tensor, starts: Tensor, rtol: float) -> list[np.ndarray]:
        loss = solve(t, initial=starts, rtol=rtol).coefficients.square().mean()
        return [bar.t().numpy(force=True) for bar in torch.autograd.grad(loss, weights)]

    for work, (t, starts) in works.items():
        others, mine = {}, functools.partial(ours, t, starts)
        if with_peer:
            from .peers.networks_with_diffrax import solvers

            transposed = [w.t().numpy(force=True) for w in weights]
            others["diffrax"] = solvers(
                equations, SHARE, BETA, transposed, t.numpy(force=True), starts.numpy(force=True)
            )
        error = functools.partial(distance, mine(1e-12))
        yield contest(f"{name}: {work}", mine, others, error, {"diffrax": target}, ERROR)


def distance(expected: list[np.ndarray], found: list[np.ndarray]) -> float:
    right, given = (np.concatenate([np.ravel(bar) for bar in bars]) for bars in (expected, found))
    return float(np.linalg.norm(given - right) / np.linalg.norm(right))


def _reaction(setup: Setup) -> Iterator[Row]:
    module = Reaction().to(setup.device)
    problem = tp.ReactionDiffusion(
        tp.problems.brusselator(COARSE).mesh,
        parameters={"alpha": 1.0, "beta": BETA, "nu": 0.002},
        diffusion={"u": "nu", "v": "nu"},
        reaction=module,
        dirichlet={side: {"u": "alpha", "v": "beta/alpha"} for side in ("right", "top")},
    )
    fom, runs = tp.FullModel(problem, setup.device), [models.run(COARSE, setup.device)]
    rom, taken = timed(lambda: tp.reduce(fom, runs, modes=MODES, points=POINTS, snapshots="standard"))
    for rows in contests(
        "Reaction 2-32-32-2", rom, rom.solve, module.network, by_hand(rom, module), 3, setup
    ):
        yield from models.trained(rom, rows, taken + models.seconds_of(models.run_name(COARSE)))


def _closure(setup: Setup, scaled: bool) -> Iterator[Row]:
    """If it is `scaled` by the modes' sizes, the gradient's integrand changes much faster than the state."""
    network = perceptron(MODES, 64, 64, MODES).to(setup.device)
    rom = models.over_the_range(setup.device, MODES)
    sizes = rom.singular_values[:MODES] if scaled else torch.ones_like(rom.mass[0])
    equations = by_hand(rom, lambda state: state[..., 0, :] ** 2 * state[..., 1, :], sizes)

    def correction(t: Tensor, c: Tensor, mu: dict[str, Tensor]) -> Tensor:
        return SHARE * sizes * network(c / sizes) if scaled else SHARE * network(c)

    name, solve = (
        "Closure 20-64-64-20" + ", scaled" * scaled,
        functools.partial(rom.solve, closure=correction),
    )
    for rows in contests(name, rom, solve, network, equations, 1, setup):
        yield from models.trained(rom, rows)


def gradients(setup: Setup) -> Iterator[Row]:
    yield from _reaction(setup)
    for scaled in (False, True):
        yield from _closure(setup, scaled)


def transforms(setup: Setup) -> Iterator[Row]:
    """A ratio here is a cost, so the plain gradient comes first."""
    rom = models.over_the_range(setup.device)
    start = rom.project(models.start(COARSE, setup.device))
    t = torch.linspace(0, PERIOD, 17, dtype=torch.float64, device=setup.device)
    point = t.new_tensor([BETA, rom.defaults["nu"]])

    def outputs(mu: Tensor) -> Tensor:
        return rom.solve(t, {"beta": mu[0], "nu": mu[1]}, start).coefficients[1:, 0]

    def loss(mu: Tensor) -> Tensor:
        return outputs(mu).square().sum()

    leaf, points = point.clone().requires_grad_(), point.repeat(8, 1)
    points[:, 0] *= torch.linspace(0.98, 1.02, 8).to(point)  # the model holds for one ν only
    field = {
        "backward()": lambda: torch.autograd.grad(loss(leaf), leaf),
        "func.grad": lambda: func.grad(loss)(point),
        "func.jacrev": lambda: func.jacrev(outputs)(point),
        "func.jacfwd": lambda: func.jacfwd(outputs)(point),
        "vmap(grad) over 8": lambda: func.vmap(func.grad(loss))(points),
    }
    for row in race("16 outputs in 2 parameters", itertools.starmap(Entrant, field.items())):
        if float(row.get("ratio", 0)) > GRADIENTS:
            print(f"{row['who']} costs more than {GRADIENTS} plain gradients.", file=sys.stderr)
        yield row
