"""Runs that have no quotient in the parameters: those that differ in their start alone, or in their length."""

import functools

import numpy as np
import pytest
import torch

import torchpod as tp
from tests.cases import gap, model, times

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
T = times(0.5, 11)


@functools.cache
def rod():
    return model(
        cells=12,
        parameters={"k": 1.0},
        diffusion={"u": 0.05},
        reaction={"u": "k*u - u^3"},
        dirichlet={"left": {"u": 0}},
    )


@functools.cache
def run(seed, k=1.0, count=11):
    waves = torch.sin(torch.tensor([[0.5], [1.5], [2.5]]) * np.pi * rod().nodes[:, 0])
    start = torch.from_numpy(np.random.default_rng(seed).uniform(-0.4, 0.4, 3)) @ waves
    return rod().solve(T[:count], {"k": k}, start[None], rtol=1e-7)


CASES = {
    "starts": [(seed,) for seed in range(10)],
    "starts and parameters": [(seed, k) for seed in range(5) for k in (0.5, 1.5)],
    "starts and lengths": [(seed, 0.5 + seed / 7, 11 - seed % 3) for seed in range(8)],
}


@pytest.mark.parametrize("case", CASES)
def test_the_model_follows_a_new_start(case):
    rom, new = tp.reduce(rod(), [run(*given) for given in CASES[case]]), run(99)
    assert rom.provenance["snapshots"] == "balanced" and rom.training_errors["u"] < 1e-4
    assert gap(rom.solve(T, new.mu, rom.project(new.states[0])).states, new.states) < 1e-3


@pytest.mark.parametrize("case", CASES)
def test_tol_is_absolute_and_the_bounds_hold(case):
    runs = [run(*given) for given in CASES[case]]
    rom = tp.reduce(rod(), runs, tol=1e-2)
    assert rom.bounds["tail"] <= 1e-2
    misses = torch.cat([one.states - rom.reconstruct(rom.project(one.states)) for one in runs])
    for norm in ("L2", "H1"):
        assert 0 < float(rod().norm(misses, norm=norm).max()) <= rom.bounds[norm]


def test_the_cause_of_a_poor_model_is_named():
    runs = [run(seed) for seed in range(4)]
    with pytest.warns(UserWarning, match="too few modes"):
        tp.reduce(rod(), runs, modes=2)
    other = tp.Trajectory(T, run(4, 3.0).states, {"k": 1.0})
    with pytest.warns(UserWarning, match=r"from the first state of runs\[4\]"):
        tp.reduce(rod(), [*runs, other])
