"""A random conductivity as the input: the reduced model beside the full one and a Fourier neural operator."""

import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from unittest import mock

import numpy as np
import skfem
import torch
from neuralop.models import FNO
from torch import Tensor

import torchpod as tp

from . import measure, models
from .measure import Row, Setup, seconds, timed

TERMS, LENGTH, TOL, BATCH, UNSEEN = 20, 0.3, 1e-2, 256, 20
TARGETS = {31: 10, 126: 100}  # cells along a side, and the speed-up that is asked for
TIMES = np.linspace(0, 1, 21)
RTOL, REDUCED_RTOL = 1e-2, 1e-3  # of the timed solves, whose own errors are then below `TOL`
_DATA_SHARE = 0.4  # of the neural operator's time
_MINIBATCH = 8


class Medium:
    """u' = div(exp(g/2) grad u) + 5 - u^3 on the unit square, from zero and with zero on the boundary."""

    def __init__(self, cells: int, device: str) -> None:
        mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, cells + 1)] * 2)
        field = tp.Field.gaussian(mesh, LENGTH, TERMS)
        problem = tp.ReactionDiffusion(
            mesh,
            degree=1,
            parameters={"g": field},
            diffusion={"u": "exp(g/2)"},
            reaction={"u": "5 - u**3"},
            dirichlet={"all": {"u": 0}},
        )
        self.fom, self.side = tp.FullModel(problem, device), cells + 1
        self.shapes = self.fom.nodes.new_tensor(field.shapes)  # the nodes lie row by row, as in an image
        self.batch = self.shapes.new_tensor(np.random.default_rng(1).normal(size=(BATCH, TERMS)))
        self.expected = [self.solve(g, 1e-6) for g in self.batch[:UNSEEN]]

    def solve(self, g: Tensor, rtol: float = RTOL) -> Tensor:
        return self.fom.solve(TIMES, {"g": g}, rtol=rtol).states

    def errors(self, states: Tensor) -> Row:
        """For `(draws, time, species, nodes)`."""
        found = sorted(
            models.species_error(self.fom, a, b) for a, b in zip(states, self.expected, strict=True)
        )
        return {"error": found[-2], "median error": float(np.median(found))}

    def neural_operator(self, budget: float) -> tuple[Callable[[Tensor], Tensor], str]:
        """From the field to the states at all later times. Its runs and its training take `budget` seconds."""
        torch.manual_seed(0)
        start, device, side = measure.clock(), self.shapes.device, self.side
        draws, runs = list[Tensor](), list[Tensor]()
        while len(runs) < 2 or measure.clock() - start < _DATA_SHARE * budget:
            draws.append(torch.randn(TERMS, dtype=torch.float64).to(device))
            runs.append(self.solve(draws[-1])[1:].float().view(-1, side, side))
        inputs, targets = (
            (torch.stack(draws) @ self.shapes).float().view(-1, 1, side, side),
            torch.stack(runs),
        )
        mean = targets.mean(dim=0)
        scale = (targets - mean).std()
        network = FNO(n_modes=(12, 12), in_channels=1, out_channels=len(mean), hidden_channels=32).to(device)
        optimiser, steps = torch.optim.Adam(network.parameters()), 0
        while (spent := (measure.clock() - start) / budget) < 1 or not steps:
            optimiser.param_groups[0]["lr"] = 5e-3 * max(
                min((1 - spent) / (1 - _DATA_SHARE), (steps + 1) / 10), 0.01
            )
            some = torch.randperm(len(inputs))[:_MINIBATCH]
            optimiser.zero_grad()
            (network(inputs[some]) - (targets[some] - mean) / scale).square().mean().backward()
            optimiser.step()
            steps += 1

        @torch.no_grad()
        def predict(g: Tensor) -> Tensor:
            images = (g @ self.shapes).float().view(-1, 1, side, side)
            later = torch.cat([mean + scale * network(part) for part in images.split(_MINIBATCH)])
            return torch.nn.functional.pad(later.flatten(2), (0, 0, 1, 0))[:, :, None]

        return predict, f"{len(runs)} runs, {steps} steps, float32"


def compare(cells: int, device: str) -> Iterator[Row]:
    """The time is that of a batch, and the error is the one that 19 of 20 unseen draws stay within."""
    medium = Medium(cells, device)
    fom, unseen = medium.fom, medium.batch[:UNSEEN]

    def train() -> tp.ReducedModel:
        """Without the cache of full solves, which would make a second run look faster."""
        with (
            tempfile.TemporaryDirectory() as folder,
            mock.patch("torchpod.study.solves.cache_folder", lambda: Path(folder)),
        ):
            return tp.greedy(fom, TIMES, {"g": "normal"}, tol=TOL)

    rom, training = timed(train)
    work = f"{BATCH} draws on {len(fom.nodes):,} nodes"

    def reduced() -> Tensor:
        return rom.solve(TIMES, {"g": medium.batch}, rtol=REDUCED_RTOL).coefficients.cpu()

    reduced()
    ours, states = (
        seconds(reduced, 1.0),
        rom.solve(TIMES, {"g": unseen}, rtol=REDUCED_RTOL).states.transpose(0, 1),
    )
    row: Row = {"work": work, "who": "torchpod", "setting": f"{rom.dimension} modes", "seconds": ours}
    yield row | medium.errors(states) | {"training in s": training}
    taken = seconds(
        lambda: rom.solve(TIMES, {"g": medium.batch}, rtol=REDUCED_RTOL).states[-1, -1].cpu(), 1.0
    )
    yield row | {"setting": "with all nodal values", "seconds": taken, "ratio": taken / ours}
    runs, taken = timed(lambda: torch.stack([medium.solve(g) for g in unseen]))
    taken *= BATCH / UNSEEN
    row = {"work": work, "who": "The full model", "setting": f"from {UNSEEN} solves", "seconds": taken}
    yield row | medium.errors(runs) | {"ratio": taken / ours, "target": TARGETS.get(cells, 1)}
    (predict, setting), spent = timed(lambda: medium.neural_operator(training))
    taken = seconds(lambda: predict(medium.batch).cpu(), 1.0)
    row = {"work": work, "who": "FNO", "setting": setting, "seconds": taken, "ratio": taken / ours}
    yield row | medium.errors(predict(unseen).double()) | {"training in s": spent}


def small(setup: Setup) -> Iterator[Row]:
    return compare(min(TARGETS), setup.device)


def large(setup: Setup) -> Iterator[Row]:
    return compare(max(TARGETS), setup.device)
