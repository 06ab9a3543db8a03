"""Models that are reduced from runs with signals, and used with others."""

import functools

import numpy as np
import pytest

import torchpod as tp
from tests.cases import model, times
from tests.engineering import species_errors

T = times(4, 41)


def inputs(seed, kind):
    random, knots = np.random.default_rng(seed), [0, 0.73, 1.91, 3.07]
    ranges = {"g": (0, 2), "q": (-1, 1), "d": (0.05, 0.2)}
    return {name: tp.Signal(knots, random.uniform(*span, 4), kind=kind) for name, span in ranges.items()}


@functools.cache
def rod():
    data = {
        "dirichlet": {"right": {"u": "g"}},
        "flux": {"left": {"u": "0.1*q"}},
        "reaction": {"u": "q - 0.2*u^3"},
    }
    return model(cells=30, parameters={"g": 0, "q": 0, "d": 0.1}, diffusion={"u": "d"}, **data)


@pytest.mark.parametrize("kind", ["linear", "step"])
def test_a_model_follows_signals_that_it_has_not_seen(kind):
    fom = rod()
    *runs, unseen = (fom.solve(T, inputs(seed, kind), rtol=1e-5) for seed in (0, 1, 2))
    rom = tp.reduce(fom, runs).without_warnings()
    assert species_errors(fom, rom.solve(T, unseen.mu).states, unseen.states).max() < 1e-3
    values = np.array([run.mu["g"].values for run in runs])
    assert rom.ranges["g"] == (values.min(), values.max())


def test_runs_differ_if_their_signals_do_though_their_means_are_equal():
    fom, t = rod(), times(1, 11)
    up, down = (fom.solve(t, {"q": tp.Signal([0, 1], values)}, rtol=1e-5) for values in ([0, 1], [1, 0]))
    assert tp.reduce(fom, [up, down], snapshots="dq").training_errors["u"] < 1e-3
    with pytest.raises(ValueError, match="same parameters"):
        tp.reduce(fom, [up, up], snapshots="dq")
