import math

import numpy as np
import pytest
import torch
from sympy import Symbol

import torchpod as tp
from torchpod.formulas.breakpoints import JUMP, KINK, SMOOTH, BreakpointFinder
from torchpod.formulas.functions import FUNCTIONS
from torchpod.formulas.parsing import TIME, parse
from torchpod.formulas.program import flatten

POINTS = np.array([[0.25], [0.5], [0.5]])


def finder(formula, signals=()):
    return BreakpointFinder([(parse(formula, "tswxu", "f"), POINTS)], "sw", "u", signals)


def inner(found, kind, row=0):
    times = found.times[row]
    return np.unique(times[(found.kind[row] == kind) & (times > times[0]) & (times < times[-1])]).tolist()


@pytest.mark.parametrize(
    ("formula", "kind", "expected"),
    [
        ("heaviside(t - s)*heaviside(s + w - t)*u", JUMP, [3, 3.001]),
        ("heaviside(w^2 - (t - s)^2)", JUMP, [2.999, 3.001]),
        ("heaviside(w^2 - t^2 + 2*s*t - s^2)", JUMP, [2.999, 3.001]),
        ("heaviside(1e-6*w - abs(t - s))", JUMP, [3 - 1e-9, 3 + 1e-9]),
        ("sign(sin(t))", JUMP, [math.pi, 2 * math.pi, 3 * math.pi]),
        ("atan(tan(t/2))", JUMP, [math.pi, 3 * math.pi]),
        ("heaviside(max(t - s, 0))", JUMP, [3]),
        ("heaviside(t - 4*x)", JUMP, [1, 2]),
        ("min(max((t - s)/w, 0), 1)", KINK, [3, 3.001]),
        ("abs(cos(t/2))", KINK, [math.pi, 3 * math.pi]),
        ("exp(-((t - s)/w)^2)", SMOOTH, [3]),
        ("exp(-((t - s)/w)^2 - 1/u)", SMOOTH, [3]),
        ("1/(w^2 + (t - s)^2)", SMOOTH, [3]),
        ("tanh((t - s)/w)", SMOOTH, [2.999, 3.001]),
        ("sin(t/2)^100", SMOOTH, [math.pi, 3 * math.pi]),
        ("sin(t)*t^2 + heaviside(u - t)", SMOOTH, []),
    ],
)
def test_breakpoints_are_where_the_formula_says(formula, kind, expected):
    found = finder(formula)(0, 10, np.array([[3, 1e-3]]))
    assert inner(found, kind) == pytest.approx(expected, abs=1e-11)
    assert (found.times[0, [0, -1]] == [0, 10]).all()


@pytest.mark.parametrize("name", sorted(FUNCTIONS))
def test_every_function_has_bounds_that_agree_with_its_values(name):
    inside = "2 + sin(3*t)" if name == "acosh" or "log" in name or name in ("sqrt", "pow") else "0.9*sin(3*t)"
    call = f"{name}({inside}{', 0.3*cos(t)' * (FUNCTIONS[name].arity - 1)})"
    t = torch.linspace(0.01, 10, 20001, dtype=torch.float64)
    values = flatten([parse(call, "t", "f")], [TIME])([t])[0]
    level = float(0.37 * values.min() + 0.63 * values.max())
    expected = t[1:][(values[1:] > level) != (values[:-1] > level)].numpy()
    stops = np.array(inner(finder(f"heaviside({call} - s)")(0.01, 10, np.array([[level, 0]])), JUMP))
    assert len(expected) >= 3
    assert abs(expected[:, None] - stops).min(axis=1).max() < 5e-4


def test_each_member_has_its_own_stops_and_the_data_stay_on_their_side():
    mu = np.random.default_rng(0).uniform(0.1, 4, (50, 2))
    found = finder("heaviside(sin(s*t + w))")(0, 10, mu)
    phase = mu[:, :1] * np.stack([found.after[:, :-1], found.before[:, 1:]]) + mu[:, 1:]
    pieces = np.diff(found.times) > 0
    assert (np.sign(np.sin(phase[0])) == np.sign(np.sin(phase[1])))[pieces].all()
    assert (pieces.sum(axis=1) - 1 == (10 * mu[:, 0] + mu[:, 1]) // np.pi - mu[:, 1] // np.pi).all()
    assert len(finder("heaviside(t - 1)*s")(0, 10, mu).times) == 1


def test_a_signal_adds_its_knots_and_may_stand_in_a_switch():
    signals = {"s": tp.Signal([1, 3, 20], [[0, 0], [4, 2], [4, 2]])}
    search, mu = finder("heaviside(s - w)", "s"), np.array([[0, 1.0], [0, 1.0]])
    found = search(0, 10, mu, signals)
    assert [inner(found, JUMP, row) for row in (0, 1)] == [[1.5], [2]]
    assert inner(found, KINK) == [1, 3]
    assert search.delays(found, mu, signals).sum(axis=1) == pytest.approx(np.array([[-0.5, 0.5], [-1, 1]]))


def test_jumps_at_one_time_keep_their_own_derivatives():
    search, mu = (
        finder("heaviside(t - s) + heaviside(2*t - w) + sign(heaviside(t - s) + t/9 - 1)"),
        np.array([[1, 2.0]]),
    )
    found = search(0, 3, mu)
    assert search.delays(found, mu)[found.times == 1].sum(axis=0) == pytest.approx([1, 0.5])
    assert (
        Symbol("w")
        in search.switches[found.switch[search.delays(found, mu)[..., 1] != 0].item()].free_symbols
    )


@pytest.mark.parametrize("formula", ["heaviside(abs(sin(t)) - sin(t))", "sign(sin(t)^2 + cos(t)^2 - 1)"])
def test_a_search_with_loose_bounds_ends(formula):
    assert finder(formula)(0, 10, np.array([[math.nan, 1]])).times.size < 10_000
