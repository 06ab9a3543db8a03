"""torchpod against itself: the reduced model beside the full one, and the choice of method."""

import functools
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

import torchpod as tp

from . import models
from .measure import FINE, SLACK, Entrant, Row, Setup, Solver, fastest, race, seconds
from .models import BETA, COARSE, PERIOD
from .online import ERROR, relative

PROBES = [[0.1, 0.1], [0.5, 0.2], [0.3, 0.7], [0.8, 0.8]]


def at_equal_error(
    work: str,
    rom: tp.ReducedModel,
    reduced: Solver[Tensor],
    full: Solver[Tensor],
    error: Callable[[Tensor], float],
) -> list[Row]:
    """Both run at the loosest tolerance that keeps them within twice the reduced model's own error."""
    own = error(reduced(1e-8))
    tight = Entrant("Reduced model", functools.partial(reduced, 1e-8), own, "rtol 1e-08")
    loose = fastest(tight.name, {"": reduced}, error, SLACK * own, guess=own)
    # Long implicit steps can cost more.
    ours = min(loose, tight, key=lambda entrant: seconds(entrant.run, 0.1))
    theirs = fastest("Full model", {"": full}, error, SLACK * own, guess=own)
    return models.trained(rom, race(work, [ours, theirs], {"Full model": 1}, 2))


def _speed_up(cells: int, device: str) -> Iterator[Row]:
    fom, rom = models.brusselator(cells, device), models.over_the_range(device, 40, 60, cells)
    run = models.run(cells, device)
    nodes = torch.cdist(fom.nodes.new_tensor(PROBES), fom.nodes).argmin(dim=1)
    start, probe, expected = (
        rom.project(run.states[0], run.mu),
        rom.probe(fom.nodes[nodes]),
        run.states[..., nodes],
    )
    spread = (expected - expected.mean(dim=(0, 2), keepdim=True)).abs().amax(dim=(0, 2))

    def full(rtol: float) -> Tensor:
        return fom.solve(run.t, run.mu, run.states[0], rtol=rtol).states

    size = f"{2 * (2 * cells) ** 2:,} unknowns"
    yield from at_equal_error(
        f"{len(nodes)} probes, {size}",
        rom,
        lambda rtol: probe(rom.solve(run.t, run.mu, start, rtol=rtol).coefficients, run.mu).cpu(),
        lambda rtol: full(rtol)[..., nodes].cpu(),
        lambda found: float(((found.to(device) - expected).abs().amax(dim=(0, 2)) / spread).max()),
    )
    yield from at_equal_error(
        f"Whole fields, {size}",
        rom,
        lambda rtol: rom.solve(run.t, run.mu, start, rtol=rtol).states.cpu(),
        lambda rtol: full(rtol).cpu(),
        lambda found: models.species_error(fom, found.to(device), run.states),
    )


def speed_up(setup: Setup) -> Iterator[Row]:
    """One period with 129 outputs, at a value that the model was not built on."""
    for cells in dict.fromkeys((COARSE, setup.cells)):
        yield from _speed_up(cells, setup.device)
    yield from _spots(setup)


def _spots(setup: Setup) -> Iterator[Row]:
    fom, rom, expected = models.spots(setup.device)
    t, mu = models.SPOT_TIMES, fom.defaults
    yield from at_equal_error(
        f"Spots, r = {rom.dimension}, {expected[0].numel()} unknowns",
        rom,
        lambda rtol: rom.solve(t, mu, rtol=rtol).states,
        lambda rtol: fom.solve(t, mu, rtol=rtol).states,
        lambda found: models.species_error(fom, found, expected),
    )


def _methods(
    work: str, rom: tp.ReducedModel, t: np.ndarray, mu: dict[str, float], start: Tensor | None
) -> list[Row]:
    def solve(method: str, rtol: float) -> np.ndarray:
        return rom.solve(t, mu, start, method=method, rtol=rtol).coefficients.numpy(force=True)

    error = functools.partial(relative, expected=solve("implicit", 1e-13))
    names = {f'`"{method}"`': functools.partial(solve, method) for method in ("auto", "explicit", "implicit")}
    entrants = [fastest(name, {"": own}, error, ERROR, FINE, 1e-3) for name, own in names.items()]
    return models.trained(rom, race(work, entrants, dict.fromkeys(names, 0.7)))


def method(setup: Setup) -> Iterator[Row]:
    laser, rom, mu = models.laser(setup.device), models.over_the_range(setup.device), {"beta": BETA}
    yield from _methods(
        f"Laser heating, r = {laser.dimension}", laser, models.LASER_TIMES, {"power": 1.5e6}, None
    )
    start = rom.project(models.start(COARSE, setup.device), mu)
    yield from _methods("Brusselator, r = 26", rom, np.linspace(0, PERIOD, 129), mu, start)
