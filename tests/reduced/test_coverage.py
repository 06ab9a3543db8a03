"""A solve warns of what the training did not cover, and of nothing else. The model says what was checked."""

import copy
import functools

import numpy as np
import pytest
import skfem
import torch

import torchpod as tp
from torchpod.cli import main

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

T = np.linspace(0, 20, 21)
FAST = r"mu\['q'\] changes faster than the model was trained for.* the 1 that.*signals=\['q'\]"
LOG = np.linspace(0, 20, 100_001)


@functools.cache
def slab(sink="0"):
    """Steel, heated on the left by q and throughout by g, and cooled on the right."""
    problem = tp.ReactionDiffusion(
        skfem.MeshLine(np.linspace(0, 0.01, 41)),
        parameters={"q": 1e5, "g": 0.0, "h": 2e3},
        capacity={"T": 3.8e6},
        diffusion={"T": 15},
        reaction={"T": f"g - {sink}"},
        flux={"left": {"T": "q"}, "right": {"T": "h*(300 - T)"}},
        initial={"T": 300},
    )
    return tp.FullModel(problem)


@functools.cache
def _trained(how):
    if how == "greedy":
        return tp.greedy(slab(), T, {"q": (0, 1e5), "h": (1e3, 4e3)}, signals=["q"])
    return tp.reduce(slab(), [slab().solve(T, {"q": q}, rtol=1e-6) for q in (0, 1e5)], snapshots="balanced")


def trained(how="reduce"):
    """A copy has not warned yet."""
    return copy.deepcopy(_trained(how))


def pulse(start, kind="step", height=1e5):
    if kind == "step":
        return tp.Signal(start + np.array([-1, 0, 1e-3]), [0, height, 0], kind="step")
    return tp.Signal(start + np.array([0, 1e-4, 1e-3, 1.1e-3]), [0, height, height, 0])


@pytest.mark.parametrize("how", ["reduce", "greedy"])
def test_a_short_pulse_warns_once_where_it_is_far_off_and_after_a_load(how, tmp_path):
    trained(how).save(tmp_path / "rom")
    rom, t, mu = (
        tp.load(tmp_path / "rom"),
        np.linspace(0, 5e-3, 6),
        {"q": tp.Signal([0, 1e-3], [1e5, 0], kind="step")},
    )
    assert tp.validate(slab(), rom, [slab().solve(t, mu)]).errors.max() > 0.02
    with pytest.warns(UserWarning, match=FAST):
        rom.solve(t, mu)
    rom.solve(T, {"q": pulse(3.0)})


@pytest.mark.parametrize(
    "signal",
    [
        pulse(3.3),
        pulse(3.3, "linear"),
        pulse(3.3, height=1e3),
        tp.Signal([0, 5, 5.01], [1e5, 0, 1e5], kind="step"),
        tp.Signal(LOG, 5e4 * (1 + np.sin(20 * LOG))),
        tp.Signal(LOG[::5], 1e5 * (np.arange(20_001) % 2), kind="step"),
        tp.Signal([0, 5, 5.01], [[0, 0], [1e5, 1e5], [1e5, 0]], kind="step"),
    ],
    ids=["step", "linear", "weak", "dip", "sine", "modulated", "one member"],
)
def test_fast_signals_warn(signal):
    with pytest.warns(UserWarning, match=FAST):
        trained().truncate(3).solve(T, {"q": signal})


def test_steps_slow_logs_noise_and_pulses_beyond_the_solve_do_not():
    rom, random = trained(), np.random.default_rng(0)
    slow, noise = 5e4 * (1 + 0.9 * np.sin(LOG)), random.normal(0, 500, len(LOG))
    for kind in ("step", "linear"):
        for knots, values in (
            (T, 1e5 * (T % 2)),
            (0.37 + 0.99 * T, random.uniform(0, 1e5, len(T))),
            ([0, 4.999, 4.9991, 9, 9.000001], [0, 0, 1e5, 1e5, 0]),
            (LOG, slow),
            (LOG, slow + noise),
            (LOG, 5e4 + noise),
            (LOG, 1e5 * (LOG // 2 % 2)),
            ([0, 25, 25.001, 25.002], [0, 0, 1e5, 0]),
        ):
            rom.solve(T, {"q": tp.Signal(knots, values, kind=kind)})
    rom.solve(np.linspace(0, 2, 201), {"q": tp.Signal([0, 1], [1e5, 0], kind="step")})
    rom.without_warnings().solve(T, {"q": pulse(3.0)})


def test_signals_like_the_runs_own_do_not_warn_but_faster_ones_do():
    knots, random = np.arange(0, 20, 0.25), np.random.default_rng(0)
    own, other = ({"q": tp.Signal(knots, 1e5 * random.integers(0, 2, 80), kind="step")} for _ in range(2))
    rom = tp.reduce(slab(), [slab().solve(T, own, rtol=1e-5)], snapshots="balanced")
    rom.solve(T, other)
    with pytest.warns(UserWarning, match="faster than"):
        rom.solve(T, {"q": pulse(3.3)})


def test_the_size_of_a_linear_input_is_harmless():
    fixed = tp.reduce(slab(), [slab().solve(T, rtol=1e-7)], snapshots="balanced")
    for rom in (trained(), trained("greedy"), fixed):
        for q in (3e5, -1e7):
            truth = slab().solve(T, {"q": q}).states
            assert (rom.solve(T, {"q": q}).states - truth).abs().max() < 2e-3 * (truth - 300).abs().max()
        for name, value in (("h", 9e3), ("g", 1e6)):  # one multiplies the state, and the other was never on
            with pytest.warns(UserWarning, match=rf"^mu\['{name}'\] = \S+ lies outside [^m]*, the range"):
                rom.solve(T, {"q": 3e5, name: value})
        with pytest.raises(ValueError, match="is inf"):
            rom.solve(T, {"q": np.inf})


def test_it_is_not_where_the_model_is_nonlinear_or_has_seen_it_only_with_another():
    for fom, mu in ((slab("1e3*(T - 300)^2"), {}), (slab(), {"g": 1e7})):
        rom = tp.reduce(fom, [fom.solve(T, mu, rtol=1e-6)], snapshots="balanced")
        with pytest.warns(UserWarning, match="lies outside"):
            rom.solve(T[:2], {"q": 3e5}, backend="torch", rtol=1e-3)
    with pytest.warns(UserWarning, match="lies outside"):
        trained().solve(
            T[:2], {"q": 3e5}, closure=lambda t, c, mu: -torch.tanh(c), backend="torch", rtol=1e-3
        )


def test_print_and_info_say_what_was_checked_and_where(tmp_path, capsys):
    facts = {
        "reduce": ["not known", "Fit to its runs", "on its own runs only, at (q = 0), (q = 1e+05)"],
        "greedy": ["the operators, t from 0 to 20", "signals in q, resolved to 1", "against no full solve"],
    }
    for how, expected in facts.items():
        trained(how).save(tmp_path / how)
        assert main(["info", str(tmp_path / how)]) == 0
        for text in (str(trained(how)), capsys.readouterr().out):
            assert all(fact in text for fact in expected), text
            assert "bound" not in text.replace("boundaries", "") and ("Fit" in text) == (how == "reduce")
