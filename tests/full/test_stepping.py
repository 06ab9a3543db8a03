"""What a full solve costs, and that saving on it loses no accuracy."""

from collections import Counter

import numpy as np
import pytest
import scipy.linalg
import scipy.special
import torch

import torchpod as tp
from tests.cases import gap, model, times
from torchpod.full.stepping import march
from torchpod.solvers import bdf, sparse


@pytest.fixture
def work(monkeypatch):
    """Counts steps, sparse solvers and their calls."""
    counts = Counter()

    def count(owner, name, label):
        method = getattr(owner, name)

        def counted(*arguments, **options):
            counts[label] += 1
            return method(*arguments, **options)

        monkeypatch.setattr(owner, name, counted)

    count(bdf.Corrector, "__call__", "steps")
    count(sparse.Solvers, "add", "solvers")
    count(sparse.Solver, "__call__", "solves")
    return counts


@pytest.mark.parametrize("kind", ["step", "linear"])
def test_a_linear_problem_takes_no_steps_at_its_knots(kind, work):
    fom = model("triangle", 6, parameters={"q": 0}, diffusion={"u": 0.1}, reaction={"u": "q*x - u"})
    random = np.random.default_rng(0)
    knots, values = np.sort(np.append(0, random.uniform(0, 9, 200))), random.uniform(0, 1, 201)
    run = fom.solve(knots[::20], {"q": tp.Signal(knots, values, kind=kind)})
    mass, stiffness = fom.mass.to_dense().numpy(), fom.stiffness.to_dense().numpy()
    rates, modes = scipy.linalg.eigh(0.1 * stiffness + mass, mass)
    load, z = modes.T @ mass @ fom.nodes[:, 0].numpy() / rates, [0 * rates]
    for h, q, rise in zip(np.diff(knots), values, np.diff(values) * (kind == "linear"), strict=False):
        behind = load * (q - rise / h / rates)
        z.append(behind + load * rise + np.exp(-rates * h) * (z[-1] - behind))
    assert gap(run.states[:, 0], torch.from_numpy(np.array(z[::20]) @ modes.T)) < 1e-8
    assert work["steps"] == 0 and work["solvers"] < 7


@pytest.mark.parametrize("kind", ["step", "linear"])
@pytest.mark.parametrize("velocity", [{}, {"velocity": {"u": [1]}}])
def test_walls_and_flow_give_without_steps_what_steps_give(kind, velocity, work, monkeypatch):
    data = {"dirichlet": {"left": {"u": "g"}}, "flux": {"right": {"u": "2*(300 + t - u)"}}, **velocity}
    fom = model(cells=30, parameters={"g": 0}, diffusion={"u": 0.1}, initial={"u": "300 + x"}, **data)
    mu = {"g": tp.Signal([0, 0.3, 0.599], [300, 320, 290], kind=kind)}
    found = fom.solve(times(1, 11), mu).states
    assert work["steps"] == 0
    monkeypatch.setattr(march, "needs_no_steps", lambda system: False)
    assert (found - fom.solve(times(1, 11), mu).states).abs().max() < 30 * 2e-8


@pytest.mark.parametrize("tanks", [3, 20])
def test_tanks_in_series_which_have_one_eigenvector(tanks):
    identity, t = np.eye(tanks), np.linspace(0, tanks, 5)
    fom = tp.FullModel.from_matrices(
        identity, identity - np.eye(tanks, k=-1), loads={"u": {"1": identity[0]}}
    )
    exact = scipy.special.gammainc(np.arange(1, tanks + 1), t[:, None])
    assert abs(fom.solve(t).states[:, 0].numpy() - exact).max() < 3e-8


def test_a_closed_body_over_ages_warns_of_rounding():
    fom = model(cells=40, diffusion={"u": 1}, initial={"u": "1 + x^3"})
    assert fom.solve([0, 1e4]).states[-1].numpy() == pytest.approx(1.25, rel=1e-7)
    with pytest.warns(UserWarning, match="total in this closed body"):
        fom.solve([0, 1e10], rtol=1e-3)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["step", "linear"])
def test_a_pulse_gives_its_dose_or_a_warning(kind):
    fom = model(cells=1, parameters={"q": 0}, diffusion={"u": 1e-6}, reaction={"u": "q"})

    def dose(width):
        pulse = tp.Signal(1 + width * np.arange(3), [0, 1 / width, 0], kind=kind)
        return fom.solve([0, 1e6], {"q": pulse}).states[-1].numpy()

    fom.solve([0.3, 1], {"q": tp.Signal([0, 0.1 + 0.2], [1, 0], kind=kind)})  # it ends at the start
    assert dose(2.0**-20) == pytest.approx(1, rel=1e-8)
    with pytest.warns(UserWarning, match="pulse at t = 1 that is too short"):
        dose(2.0**-30)


@pytest.mark.parametrize("source", ["q^2", "q*t", "-q*(u - 1)"])
def test_data_that_are_not_linear_between_knots_take_steps(source):
    fom = model(cells=1, parameters={"q": 0}, diffusion={"u": 1}, reaction={"u": source})
    end = fom.solve([0, 1], {"q": tp.Signal([0, 1], [0, 1])}, rtol=1e-6).states[-1]
    assert end.numpy() == pytest.approx(1 - np.exp(-0.5) if "u" in source else 1 / 3, rel=2e-6)


@pytest.mark.parametrize("rate", [-12, 12])
def test_a_linear_decay_or_growth_keeps_its_relative_accuracy(rate):
    fom = model(cells=8, diffusion={"u": 10}, reaction={"u": f"{rate}*u"}, initial={"u": "1 + cos(pi*x)"})
    assert fom.solve([0, 1], rtol=1e-6).states[-1].numpy() == pytest.approx(np.exp(rate), rel=1e-5)


def test_steps_over_many_decades_share_few_solvers_and_keep_the_heat(work):
    data = {"diffusion": {"u": "1 + u"}, "reaction": {"u": "3*x^2"}}
    fom, t = model("tetra", 11, degree=1, **data), np.append(0, np.geomspace(1e-4, 3, 9))
    run = fom.solve(t, rtol=1e-4)
    assert 10 * work["solvers"] < work["steps"] and work["solves"] < 2 * work["steps"] < 600
    assert fom.mean(run)[:, 0].numpy() == pytest.approx(t, rel=1e-9)
    assert fom.relative_error(run.states, fom.solve(t, rtol=1e-6).states, "L2").max() < 1e-4


def test_stiff_species_in_any_units_are_solved_together_on_a_mesh(work):
    reaction = {"a": "1e6*(1e9*b - a^2)", "b": "1e-3*(a^2 - 1e9*b)"}
    fom = model(cells=400, diffusion={"a": 0.1, "b": 0.1}, reaction=reaction, initial={"a": "2 + cos(pi*x)"})
    a, b = fom.solve([0, 1], rtol=1e-5).states[-1]
    assert gap(a + 1e9 * b, 2 + (torch.pi * fom.nodes[:, 0]).cos() * np.exp(-0.1 * np.pi**2)) < 1e-5
    assert gap(1e9 * b, a**2) < 1e-5
    assert work["steps"] < 600


@pytest.mark.parametrize("kind", ["step", "linear"])
def test_a_jacobian_that_has_become_far_too_large_does_not_freeze_the_state(kind):
    fom = model(cells=1, parameters={"k": 0}, diffusion={"u": 1}, reaction={"u": "1 - k*u"})
    end = fom.solve([0, 2], {"k": tp.Signal([0, 1], [1e12, 0], kind=kind)}, rtol=1e-6).states[-1]
    assert end.numpy() == pytest.approx(1 + (kind == "linear") * np.sqrt(np.pi / 2e12), rel=1e-6)


class Melting:
    """Two bodies in contact, the first heated. Each takes up the heat 100 between 0 and 0.01."""

    has_jacobian, is_linear, linearisation_cost = True, False, 1
    stiffness = torch.tensor([[1.0, -1.0], [-1.0, 1.0]], dtype=torch.float64)

    def content(self, y):
        return y + 100 * (y / 0.01).clamp(0, 1)

    def rate(self, t, y):
        return y.new_tensor([10, 0]) - self.stiffness @ y

    def linearise(self, t, y):
        self.capacities = 1 + 1e4 * ((y > 0) & (y < 0.01)).double()

    def mass(self, v):
        return self.capacities * v

    def solve(self, t, c, right, loosely=True):
        return torch.linalg.solve(self.capacities.diag() + c * self.stiffness, right)

    def error(self, difference, y, divisor=1.0):
        return float(difference.abs().max()) / divisor / 1e-4


def test_the_method_keeps_an_enthalpy_through_a_narrow_melting_range():
    system, start = Melting(), torch.tensor([-5.0, -8.0], dtype=torch.float64)
    steps = [(t, y.clone()) for t, y, _ in bdf.bdf_steps(bdf.Corrector(system), 0.0, start, [40.0], 4.0)]
    assert float(system.content(steps[-1][1]).sum()) == pytest.approx(400 - 13, rel=1e-9)
    assert float(steps[-1][1].diff()) == pytest.approx(-5, abs=1e-3)
    assert len(steps) < 500
