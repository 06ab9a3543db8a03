"""The full model's solutions do not depend on the units or the offsets in which a problem is stated."""

import functools
import re

import numpy as np
import pytest
import torch

import torchpod as tp
from tests.cases import box, gap
from torchpod.full.operators.system import System
from torchpod.full.stepping.march import integrate

HEAT = "6e8*exp(-1e5/(8.314*T))*c"
# Length, duration, and for each species its diffusion, reaction, start and value at the right.
PROBLEMS = {
    "radical": (
        1.0,
        100.0,
        {
            "A": (1e-3, "-0.05*A + 1e7*B*C", "1 + 0.5*cos(pi*x)", None),
            "B": (1e-3, "0.05*A - 1e7*B*C - 3e13*B^2", "0", None),
            "C": (1e-3, "3e13*B^2", "0", None),
        },
    ),
    "reactor": (
        2e-3,
        10.0,
        {"T": (1e-6, f"6e4*{HEAT}", "600", "600 - 5*sin(t)"), "c": (2e-6, f"-{HEAT}", "1e-3", "1e-3")},
    ),
    "chain": (1.0, 2.0, {"a": (0.1, "t*x", "0", "0"), "b": (0.2, "a^2 - b", "0", None)}),
    "oscillator": (1.0, 0.0, {"u": (1, "1 + u^2*v - 4*u", "2", None), "v": (1, "3*u - u^2*v", "0", None)}),
}


def restated(name, time, length, scales, offsets):
    """The model for `scale*u + offset` of each species. The units are parameters, so one compilation serves."""
    extent, _, table = PROBLEMS[name]
    old = {s: f"(({s} - o{s})/s{s})" for s in table} | {"t": "(t/time)", "x": "(x/length)"}
    mu = {"time": time, "length": length}
    for species, scale, offset in zip(table, scales, offsets, strict=True):
        mu |= {f"s{species}": scale, f"o{species}": offset}

    def column(index, template):
        return {
            s: template.format(s=s, f=re.sub(r"\b[A-Za-z]\b", lambda m: old[m[0]], str(row[index])))
            for s, row in table.items()
            if row[index] is not None
        }

    problem = tp.ReactionDiffusion(
        box("line", 8, 0, extent * length),
        parameters=mu,
        diffusion=column(0, "{f}*length^2/time"),
        reaction=column(1, "({f})*s{s}/time"),
        initial=column(2, "({f})*s{s} + o{s}"),
        dirichlet={"right": column(3, "({f})*s{s} + o{s}")},
    )
    return tp.FullModel(problem)


@functools.cache
def reference(name):
    count, t = len(PROBLEMS[name][2]), np.linspace(0, PROBLEMS[name][1], 11)
    states = restated(name, 1, 1, [1] * count, [0] * count).solve(t).states
    return t, states, (states.amax(dim=(0, 2)) - states.amin(dim=(0, 2))).numpy()


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", ["radical", "reactor", "chain"])
def test_a_solve_is_free_of_units_and_offsets(name, seed):
    t, expected, spreads = reference(name)
    random = np.random.default_rng(seed)
    time, length = 10 ** random.uniform(-9, 9, 2)
    scales = 10 ** random.permutation([-9.0, 9.0, 0.0][: len(spreads)])
    offsets = scales * spreads * 1e5 * random.uniform(-1, 1, len(spreads)) * (seed % 2)
    states = restated(name, time, length, scales, offsets).solve(t * time).states
    restored = (states - torch.tensor(offsets)[:, None]) / torch.tensor(scales)[:, None]
    assert ((restored - expected).abs().amax(dim=(0, 2)).numpy() / spreads).max() < 1e-6


def test_a_species_that_only_rounding_feeds_does_not_stall_the_solve():
    reaction = {"u": "-u", "v": "-v", "w": "3*u - v"}
    problem = tp.ReactionDiffusion(
        box("line", 4), diffusion=dict.fromkeys("uvw", 1), reaction=reaction, initial={"u": "x", "v": "3*x"}
    )
    assert tp.FullModel(problem).solve([0, 1]).states[:, 2].abs().max() < 1e-13


def test_an_orbit_is_free_of_units_and_offsets():
    period = restated("oscillator", 1, 1, [1, 1], [0, 0]).periodic_orbit(steps=2).period
    other = restated("oscillator", 1e-7, 1e5, [1e9, 1e-9], [0, 1e-4]).periodic_orbit(steps=2).period
    assert float(other) * 1e7 == pytest.approx(float(period), rel=1e-5)


@pytest.mark.parametrize("length", [1e-9, 1e3])
def test_a_stiff_solve_takes_no_more_steps_for_a_negative_offset(length):
    t, expected, spreads = reference("radical")
    offsets, steps = -1e6 * spreads * [1, 1e-9, 0], []
    fom = restated("radical", 1e9, length, [1, 1e-9, 1e9], offsets)
    system = System(fom.discretisation, fom.defaults)

    def count(h):
        steps.append(h)
        assert len(steps) < 1000

    states = integrate(system, 1e9 * t, fom.discretisation.initial(0, fom.defaults), 1e-8, count)
    assert gap((states[:, 1] - offsets[1]) * 1e9, expected[:, 1]) < 1e-6
