import numpy as np
import pytest
import torch

import torchpod as tp
from tests.cases import model, small, times
from tests.engineering import solved
from torchpod.reduction.headers import Header, spanning


def warning(fom, runs, **options):
    with pytest.warns(UserWarning, match="on its own runs") as seen:
        rom = tp.reduce(fom, runs, **options)
    assert max(rom.training_errors.values()) > 1e-2 and seen[-1].filename == __file__
    return str(seen[-1].message)


@pytest.mark.parametrize(
    ("name", "lost"), [("slab", "the start of c"), ("mild reactor", "c"), ("radical", "")]
)
def test_a_set_that_loses_a_species_or_the_start(name, lost):
    message = warning(*solved(name)[:2], snapshots="dq")
    assert 'Use snapshots="balanced"' in message and "has lost" in message and lost in message


@pytest.mark.parametrize("snapshots", [None, "balanced", "dq", "standard"])
def test_too_few_modes(snapshots):
    assert "too few modes" in warning(*small(), modes=3, snapshots=snapshots)


@pytest.mark.parametrize("snapshots", [None, "balanced", "standard"])
def test_too_few_points(snapshots):
    assert "too few points" in warning(*small(), modes=16, points=2, snapshots=snapshots)


@pytest.mark.parametrize("fault", ["mu", "order", "time", "unit"])
def test_runs_of_other_equations(fault):
    fom, runs, _ = solved("mild reactor")
    order = torch.randperm(len(fom.nodes), generator=torch.Generator().manual_seed(0))
    wrong = {
        "mu": lambda run: tp.Trajectory(run.t, run.states),
        "order": lambda run: tp.Trajectory(run.t, run.states[..., order], run.mu),
        "time": lambda run: tp.Trajectory(run.t / 60, run.states, run.mu),
        "unit": lambda run: tp.Trajectory(run.t, run.states - torch.tensor([[273.15], [0]]), run.mu),
    }[fault]
    assert "do not solve these equations" in warning(fom, [wrong(runs[-1])])


def test_reduced_equations_that_are_unstable():
    """Ahead of a front the state is unstable, and what the modes leave there grows."""
    equations = {"reaction": {"u": "u*(1 - u)"}, "initial": {"u": "1/(1 + exp(100*(x - 0.1)))"}}
    fom = model(cells=60, diffusion={"u": 2e-4}, **equations)
    run = fom.solve(times(20, 81), rtol=1e-7)
    assert "are unstable" in warning(fom, [run], modes=20, snapshots="standard", nonlinearity="full")


@pytest.mark.filterwarnings("error")
def test_a_reaction_that_is_still_to_be_trained_is_judged_by_the_projection():
    class Untrained(torch.nn.Linear):
        def forward(self, u, x, t, mu):
            return self.weight * u

    data = {"diffusion": {"u": 0.02}, "initial": {"u": "0.2 + cos(pi*x)"}}
    run = model(reaction={"u": "u - 2*u^3"}, **data).solve(times(1, 21))
    assert tp.reduce(model(reaction=Untrained(1, 1).double(), **data), [run]).training_errors["u"] < 1e-3


def test_the_runs_that_are_tried_span_the_ranges():
    values = [{"a": a, "b": b} for a in np.geomspace(1e-9, 1, 7) for b in range(5)]
    chosen = spanning([Header(k, np.zeros(1), mu, False) for k, mu in enumerate(values)], 5)
    assert chosen == [0, 4, 17, 30, 34]
