"""Pulses, wall values and signals that the full model must not miss."""

import functools
import math

import numpy as np
import pytest
import torch

import torchpod as tp
from tests.cases import gap, model, times

PULSES = {
    "box": "heaviside(t - s)*heaviside(s + w - t)/w",
    "hat": "2*max(1 - abs(2*(t - s)/w - 1), 0)/w",
    "bell": "12*exp(-(12*(t - s)/w - 6)^2)/(w*sqrt(pi))",
}


@functools.cache
def dosed(source):
    return model(cells=1, parameters={"s": 1, "w": 1, "q": 0}, diffusion={"u": 1}, reaction={"u": source})


def rod(wall, start, **parameters):
    data = {"dirichlet": {"right": {"u": wall}}, "initial": {"u": start}, "parameters": parameters}
    return model(cells=16, diffusion={"u": 0.1}, **data)


def rod_response(t, ramp=0.0):
    """At the closed end, `t` after the wall began to rise by 1."""
    k = 2 * np.arange(200) + 1
    rates = 0.1 * (k * math.pi / 2) ** 2
    decay = (
        (np.exp(-rates * (t - ramp)) - np.exp(-rates * t)) / (rates * ramp) if ramp else np.exp(-rates * t)
    )
    return 1 - (4 / math.pi * (-1.0) ** (k // 2) / k * decay).sum()


@pytest.mark.parametrize("shape", [*PULSES, "step", "linear"])
def test_a_pulse_of_any_width_at_any_time_gives_its_dose(shape):
    random = np.random.default_rng(len(shape))
    for w in (1e-3, *10 ** random.uniform(-3, 1, 2)):
        s = random.uniform(0, 100 - w)
        values = [0, 1 / w, 1 / w, 0] if shape == "step" else [0, 0, 2 / w, 0]
        mu = {"s": s, "w": w}
        if shape not in PULSES:
            mu = {"q": tp.Signal([-1, s, s + w / 2, s + w], values, kind=shape)}
        end = dosed(PULSES.get(shape, "q")).solve([0, 100], mu, rtol=1e-7).states[-1]
        assert end.numpy() == pytest.approx(1, abs=2e-7)


def test_every_pulse_of_a_train_counts():
    train = dosed("heaviside(sin(2*pi*t/s) - cos(pi*w/s))/w")
    assert train.solve([0, 100], {"s": 12.5, "w": 2e-3}).states[-1].numpy() == pytest.approx(8, rel=1e-7)


def test_a_callable_is_seen_at_every_output_time():
    def pulse(u, x, t, mu):
        return 0 * u + ((t > 36.999) & (t < 37.001)) * 500.0

    run = model(cells=1, diffusion={"u": 1}, reaction=pulse).solve(times(100, 101), initial=np.ones(3))
    assert run.states[-1].numpy() == pytest.approx(2, rel=1e-6)


@pytest.mark.parametrize(
    ("wall", "start", "expected"),
    [
        ("1 + min(max((t - 0.913)/0.01, 0), 1)", 1, 1 + rod_response(5 - 0.913, 0.01)),
        ("min(max((t - 1.77)/0.1, 0), 1)", 0, rod_response(5 - 1.77, 0.1)),
        ("min(max((t - 1.77)/1e-11, 0), 1)", 0, rod_response(5 - 1.77)),
        ("heaviside(t - 1.77)", 0, rod_response(5 - 1.77)),
    ],
)
def test_a_wall_may_rise_at_any_speed(wall, start, expected):
    assert float(rod(wall, start).solve([0, 5]).states[-1, 0, 0]) == pytest.approx(expected, abs=2e-6)


@pytest.mark.parametrize("onset", [0, 1.3])
def test_a_wall_may_have_an_infinite_slope(onset):
    fom, t = rod(f"sqrt(max(t - {onset}, 0))", 0), 0.3
    depth = (1 - fom.nodes[:, 0]) / (2 * math.sqrt(0.1 * t))
    half_space = math.sqrt(t) * ((-(depth**2)).exp() - math.sqrt(math.pi) * depth * depth.erfc())
    assert gap(fom.solve([0, onset + t]).states[-1, 0], half_space) < 1e-4


@pytest.mark.parametrize("stiffness", [1, 1e6])
def test_signals_give_what_their_formulas_give(stiffness):
    def build(d, h, q, g):
        return model(
            cells=4,
            parameters=dict.fromkeys("dhqg", 1.0),
            diffusion={"u": f"0.1*({d})*(1 + x)"},
            reaction={"u": f"{stiffness}*({q} - u)"},
            flux={"left": {"u": f"({h})*(1 - u^2)"}},
            dirichlet={"right": {"u": g}},
        )

    signals = {
        "d": tp.Signal([0, 0.5, 1], [1.5, 1, 1.5]),
        "h": tp.Signal([0, 0.3], [0, 2], kind="step"),
        "q": tp.Signal([0.2, 0.6], [0, 0.4]),
        "g": tp.Signal([0, 0.7], [0, 1], kind="step"),
    }
    written = build(
        "1 + abs(t - 0.5)", "2*heaviside(t - 0.3)", "min(max(t - 0.2, 0), 0.4)", "heaviside(t - 0.7)"
    )
    run = build(*"dhqg").solve(times(1, 5), signals, rtol=1e-5)
    assert gap(run.states, written.solve(run.t, rtol=1e-5).states) < 1e-5
    assert run[::2].mu["g"].kind == "step"


@pytest.mark.parametrize("kind", ["linear", "step"])
def test_a_log_of_many_knots_is_integrated_exactly(kind):
    random = np.random.default_rng(0)
    knots, values = np.sort(random.uniform(0, 9, 30)), random.uniform(0, 1, 30)
    expected = np.diff(knots) @ (values[:-1] if kind == "step" else (values[1:] + values[:-1]) / 2)
    run = dosed("q").solve(knots[[0, -1]], {"q": tp.Signal(knots, values, kind=kind)}, rtol=1e-6)
    assert run.states[-1].numpy() == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("reaction", ["1 - u^2", "sin(3*(t - T))", "heaviside(t - T - 0.5) - u"])
def test_the_clock_may_start_anywhere(reaction):
    wall = {"left": {"u": "g"}}
    fom = model(
        cells=4, parameters={"T": 0, "g": 0}, diffusion={"u": 1}, reaction={"u": reaction}, dirichlet=wall
    )
    early, late = (
        fom.solve(times(2, 5) + T, {"T": T, "g": tp.Signal([T + 1, T + 1.25], [0, 1])}) for T in (0, 1.7e9)
    )
    assert gap(late.states, early.states) < 1e-6


def test_a_signal_is_refused_where_it_has_no_meaning():
    fom = model(cells=2, parameters={"c": 1}, capacity={"u": "c"}, diffusion={"u": 1})
    with pytest.raises(ValueError, match="capacity cannot change in time"):
        fom.solve([0, 1], {"c": tp.Signal([0, 1], [1, 2])})
    with pytest.raises(ValueError, match=r"mu\['q'\] does"):
        dosed("q").periodic_orbit({"q": tp.Signal([0, 1], [1, 2])})
    with pytest.raises(ValueError, match="batch"):
        dosed("q").solve([0, 1], {"q": tp.Signal([0, 1], torch.ones(2, 3))})
