"""What the knots of a signal add to a reduced solve and to its gradient."""

import functools
from collections.abc import Iterator

import torch
from torch import Tensor

import torchpod as tp

from . import models
from .measure import Entrant, Row, Setup, race
from .models import BETA, COARSE, PERIOD

KNOTS = (100, 1000, 10_000)


def knots(setup: Setup) -> Iterator[Row]:
    """beta is in the reaction and in a wall value. Its knots are random, so each is a true kink or jump."""
    rom = models.over_the_range(setup.device)
    t = torch.linspace(0, PERIOD, 129, dtype=torch.float64, device=setup.device)
    start = rom.project(models.start(COARSE, setup.device), {"beta": BETA})

    def run(values: Tensor, times: Tensor | None, kind: str, gradient: bool) -> Tensor:
        values = values.detach().requires_grad_(gradient)
        beta = values if times is None else tp.Signal(times, values, kind=kind)
        c = rom.solve(t, {"beta": beta}, start).coefficients
        return (torch.autograd.grad(c.square().mean(), values)[0] if gradient else c).cpu()

    for gradient, work in enumerate(("Solve", "Value and gradient in every knot")):
        entrants = [Entrant("a number", functools.partial(run, t.new_tensor(BETA), None, "", bool(gradient)))]
        for kind, count in [("step", KNOTS[0]), *(("linear", count) for count in KNOTS)]:
            noise = torch.rand(count, dtype=t.dtype, generator=torch.Generator().manual_seed(0)).to(t.device)
            times = torch.linspace(0, PERIOD, count, dtype=t.dtype, device=t.device)
            call = functools.partial(run, BETA + 0.2 * (noise - 0.5), times, kind, bool(gradient))
            entrants.append(Entrant(f"{count:,} knots, {kind}", call))
        yield from race(f"{work}, r = {rom.dimension}", entrants, rounds=3)
