"""Tables, starts by region, and the enthalpy, in the full model."""

import math
import pickle

import numpy as np
import pytest
import skfem
import torch
from scipy.optimize import brentq
from scipy.special import erf, erfc
from sympy import Symbol

import torchpod as tp
from torchpod.formulas.integrals import antiderivative
from torchpod.formulas.parsing import parse, unparse
from torchpod.formulas.program import Field
from torchpod.formulas.tables import Table, spelt_out
from torchpod.formulas.typography import brief

K = [300.0, 400.0, 450.0, 600.0], [2.0, 1.0, 3.0, 2.5]
TABLES = {"k": Table.through("k", *K), "c": Table.through("c", [0.0, 420.0, 900.0], [1.0, 5.0, 2.0])}


def rod(cells, **arguments):
    mesh = skfem.MeshLine(np.linspace(0, 1, cells + 1))
    halves = {"a": lambda x: x[0] < 0.5, "b": lambda x: x[0] > 0.5}
    return tp.FullModel(tp.ReactionDiffusion(mesh.with_subdomains(halves), **{"degree": 1, **arguments}))


def values(expr, u):
    return Field([expr], ["p"], 1, ["T"])(u[:, None], 0.0, {"p": 2.0}, [u])[0]


def test_a_table_is_numpys_interpolation_in_every_form():
    u, expr = torch.linspace(250, 650, 81).double(), parse("k(T)", ["T"], "", tables=TABLES)
    for form in expr, parse(unparse(expr), ["T"], ""), pickle.loads(pickle.dumps(expr)), spelt_out(expr):
        np.testing.assert_allclose(values(form, u), np.interp(u, *K), rtol=1e-13)
    assert brief(unparse(2 * expr)) == "2*k(T)"


@pytest.mark.parametrize(
    "text",
    [
        "p*k(T)*c(T - 273.15)*(1 + p*T)",
        "k(T - p) + 1/T + T^1.5 + (T - 300)^2",
        "exp(-((T - 400)/(20*p))^2) + 1/cosh((T - 420)/p/9)^2",
        "max(T, 400) + heaviside(T - 333) + tanh(T/50 - 8)",
    ],
)
def test_an_enthalpy_has_its_capacity_as_its_slope(text):
    expr, u = parse(text, ["T", "p"], "", tables=TABLES), torch.linspace(250, 650, 40_001).double()
    total = values(antiderivative(expr, Symbol("T")), u)
    expected = torch.cumulative_trapezoid(values(expr, u), u)
    assert (total[1:] - total[0] - expected).abs().max() < 1e-6 * expected[-1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"tables": {"k": ([1, 3, 2], [1, 1, 1])}}, r"must increase in x, but x\[1\] = 3"),
        ({"tables": {"k": ([1, 2, 3], [1, None, 1])}}, "has a gap"),
        ({"tables": {"k": ([1, 2], [1, -1])}, "diffusion": {"T": "2*k(T)"}}, "x = 2 and y = -1"),
        ({"tables": {"c": ([1, 2], [0, 1])}, "capacity": {"T": "c(T)"}}, "capacity must be positive"),
        ({"capacity": {"T": "exp(sin(T))"}}, "has no integral"),
        ({"latent_heat": {"T": (1, 2, 2)}}, "low below high"),
        ({"latent_heat": {"T": (1, 2, 3)}, "velocity": {"T": 1}}, "not supported"),
        ({"initial": {"T": {"a": 1}}}, "leaves 2 cells without a value"),
    ],
)
def test_bad_materials_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        rod(4, **{"diffusion": {"T": 1}, **arguments})


def test_celsius_for_kelvin_is_warned_of_once():
    fom = rod(4, diffusion={"T": "k(T)"}, tables={"k": K}, initial={"T": 20})
    with pytest.warns(UserWarning, match=r"'k' is read at 20, outside its range \[300, 600\]") as caught:
        fom.solve([0, 1])
        fom.solve([0, 1])
    assert len(caught) == 1


def test_a_short_pulse_in_a_table_of_time_is_not_missed():
    pulse = [0, 40, 40.001, 40.002, 100], [0, 0, 1000, 0, 0]
    run = rod(2, diffusion={"T": 1}, reaction={"T": "q(t)"}, tables={"q": pulse}).solve([0, 100], rtol=1e-6)
    np.testing.assert_allclose(run.states[-1], 1.0, rtol=1e-5)


@pytest.mark.parametrize("degree", [1, 2])
def test_a_start_by_region_has_the_right_total(degree):
    mesh = (
        skfem.MeshTri().refined(2).with_subdomains({"a": lambda x: x[0] < 0.25, "b": lambda x: x[0] > 0.25})
    )
    given = {"capacity": {"T": {"a": 9, "b": "1 + y"}}, "initial": {"T": {"a": 500, "b": 300}}}
    fom = tp.FullModel(tp.ReactionDiffusion(mesh, degree, diffusion={"T": 1}, **given))
    np.testing.assert_allclose(fom.solve([0, 1e3]).states[-1], (2.25 * 500 + 1.125 * 300) / 3.375, rtol=1e-7)


def test_heat_is_kept_through_a_narrow_melting_range():
    """The hot half has 3 * 50 to give, the other takes 10 to warm and 100 to melt, and the rest is shared."""
    given = {"capacity": {"T": {"a": 3, "b": 1}}, "initial": {"T": {"a": 350, "b": 290}}}
    fom = rod(6, diffusion={"T": 1}, latent_heat={"T": {"b": (100, 300, 300.01)}}, **given)
    np.testing.assert_allclose(fom.solve([0, 50], rtol=1e-3).states[-1].mean(), 310, atol=1e-5)
    np.testing.assert_allclose(fom.steady_state().states[-1], 310, atol=1e-6)


def test_the_outputs_between_long_steps_have_their_enthalpy():
    given = {
        "capacity": {"T": "c(T)"},
        "tables": {"c": ([0, 10], [1, 3])},
        "latent_heat": {"T": (5, 2, 2.01)},
    }
    t = np.linspace(0, 20, 41)
    u = rod(2, diffusion={"T": 1}, reaction={"T": 1}, **given).solve(t, rtol=1e-6).states[:, 0, 0].numpy()
    np.testing.assert_allclose(u + 0.1 * u**2 + 5 * np.clip((u - 2) / 0.01, 0, 1), t, atol=2e-6)


def test_a_wall_that_moves_acts_as_with_a_constant_capacity():
    given = {"diffusion": {"T": 1}, "dirichlet": {"left": {"T": "t + heaviside(t - 0.2)"}}}
    plain = rod(6, capacity={"T": 2}, **given).solve([0, 0.2, 0.21, 0.5], rtol=1e-6)
    flat = rod(6, capacity={"T": "c(T)"}, tables={"c": ([-9, 9], [2, 2])}, **given)
    np.testing.assert_allclose(flat.solve(plain.t, rtol=1e-6).states, plain.states, atol=1e-5)


def test_a_capacity_that_vanishes_is_named():
    with pytest.raises(ValueError, match="capacity must be positive"):
        rod(2, diffusion={"T": 1}, reaction={"T": 1}, capacity={"T": "1 - T - 0.1*x"}).solve(
            [0, 2], rtol=1e-4
        )


@pytest.mark.parametrize(("stefan", "root"), [(0.1, 0.220016), (1.0, 0.620063)])
def test_stefans_solution(stefan, root):
    end, melting = (0.35 / root) ** 2, {"T": (1 / stefan, 0, 1e-3)}
    fom = rod(40, diffusion={"T": 1}, latent_heat=melting, dirichlet={"left": {"T": 1}}, initial={"T": 0})
    exact = (1 - erf(fom.nodes[:, 0].numpy() / (2 * math.sqrt(end))) / erf(root)).clip(0)
    np.testing.assert_allclose(fom.solve([0, end], rtol=1e-4).states[-1, 0], exact, atol=0.02)


def test_neumanns_solution_for_a_slab_that_freezes():
    """The solid has the diffusivity 1, and the liquid conducts half as well and has twice the capacity."""

    def balance(r):
        return math.exp(-r * r) / erf(r) - 0.5 * math.exp(-4 * r * r) / erfc(2 * r) - r * math.sqrt(math.pi)

    tables = {"k": ([-2, -0.01, 0.01, 2], [1, 1, 0.5, 0.5]), "c": ([-2, -0.01, 0.01, 2], [1, 1, 2, 2])}
    given = {"capacity": {"T": "c(T)"}, "latent_heat": {"T": (1, -0.01, 0.01)}, "initial": {"T": 0.5}}
    fom = rod(60, diffusion={"T": "k(T)"}, tables=tables, dirichlet={"left": {"T": -1}}, **given)
    root, s = brentq(balance, 0.01, 2), fom.nodes[:, 0].numpy() / (2 * math.sqrt(0.1))
    exact = np.where(s < root, erf(s) / erf(root) - 1, 0.5 - 0.5 * erfc(2 * s) / erfc(2 * root))
    np.testing.assert_allclose(fom.solve([0, 0.1], rtol=1e-4).states[-1, 0], exact, atol=0.025)
