"""Reduced models with capacity, flow, the wider diffusion and round bodies."""

import functools
import math

import numpy as np
import pytest
import scipy.special
import skfem
import torch

import torchpod as tp
from tests.cases import box, gap, model, tensor, times
from tests.engineering import line, species_errors
from tests.transport import CASES, full_model
from torchpod.reduction.hyperreduction.points import sparse_weights

HALVES = box("line", 8).with_subdomains({"a": lambda x: x[0] < 0.5, "b": lambda x: x[0] > 0.5})
MU = {"c": 3.0, "v": 0.4, "g": 1.2}


@functools.cache
def everything():
    """Each new term, a wall that moves, and a capacity that no single factor takes out."""
    problem = tp.ReactionDiffusion(
        HALVES,
        parameters=MU,
        capacity={"u": {"a": "c", "b": "1 + x"}, "w": 1e3},
        velocity={"u": ["v"], "w": {"b": ["0.1*u"]}},
        diffusion={"u": "0.2*(1 + u^2)", "w": 100},
        reaction={"w": "1e3*(u - w)"},
        dirichlet={"left": {"u": "g*t"}},
        initial={"u": "x*(2 - x)"},
    )
    fom = tp.FullModel(problem)
    values = [{"c": 2, "v": 0.2, "g": 1.5}, {"c": 4, "v": 0.6, "g": 0.8}, MU]
    *runs, unseen = (fom.solve(times(1, 21), mu, rtol=1e-6) for mu in values)
    return fom, runs, unseen, tp.reduce(fom, runs, snapshots="balanced")


@pytest.mark.parametrize(
    "name", ["battery", "tubular reactor", pytest.param("furnace wall", marks=pytest.mark.long), "burgers"]
)
def test_the_defaults_hold_at_an_unseen_value(name):
    case = CASES[name]
    fom = full_model(case)
    *runs, unseen = (fom.solve(case.t, mu, rtol=1e-5) for mu in [*case.values, case.unseen])
    states = tp.reduce(fom, runs).solve(case.t, case.unseen).states
    assert species_errors(fom, states, unseen.states).max() < 1e-3


@pytest.mark.parametrize(
    "options",
    [
        {"snapshots": "standard", "nonlinearity": "deim", "modes": 20},
        {"snapshots": "dq", "nonlinearity": "full", "modes": 20},
        {"snapshots": "balanced", "nonlinearity": "tensor", "modes": 18},
    ],
)
def test_every_set_and_nonlinearity_takes_the_new_terms(options):
    fom, runs, unseen, _ = everything()
    states = tp.reduce(fom, runs, **options).solve(unseen.t, MU).states
    assert species_errors(fom, states, unseen.states).max() < 1e-3


@pytest.mark.parametrize("method", ["explicit", "implicit"])
def test_the_kernel_has_the_values_and_derivatives_of_its_twin(method):
    rom, t = everything()[3].truncate(6), times(0.2, 3)
    point, direction = tensor([[2.5, 3.5], [0.3, 0.5], [1.0, 1.3]]), tensor([[1, 2], [0.5, -1], [-1, 0.3]])

    def solve(values, backend):
        mu = {
            "c": values[0],
            "v": values[1],
            "g": tp.Signal([0, 0.3], torch.stack([values[2], 0.9 * values[2]])),
        }
        return rom.solve(t, mu, backend=backend, method=method, rtol=1e-9).coefficients

    def gradient(backend):
        values = point.clone().requires_grad_()
        return torch.autograd.grad(solve(values, backend).sin().sum(), values)[0]

    assert gap(solve(point, "compiled"), solve(point, "torchdiffeq")) < 1e-7
    assert gap(gradient("compiled"), gradient("torchdiffeq")) < 1e-6
    difference = (
        solve(point + 1e-4 * direction, "compiled") - solve(point - 1e-4 * direction, "compiled")
    ) / 2e-4
    assert gap(torch.func.jvp(lambda v: solve(v, "compiled"), (point,), (direction,))[1], difference) < 1e-4


def test_a_closure_is_added_to_the_rate_and_not_divided_by_the_capacity():
    rom, t, c = everything()[3].truncate(5), times(0.1, 2), tensor(3.0, grad=True)
    ends = [
        rom.solve(t, {"c": c}, closure=lambda t, c, mu: c.sin(), backend=backend).coefficients[-1]
        for backend in ("compiled", "torchdiffeq")
    ]
    assert gap(*ends) < 1e-6
    assert gap(*(torch.autograd.grad(end.sum(), c)[0] for end in ends)) < 1e-5


def test_the_rate_is_the_slope_of_the_solution():
    rom = everything()[3]
    c = rom.solve([0, 0.4999, 0.5, 0.5001], {"c": [2.5, 3.5]}, rtol=1e-11).coefficients
    assert gap(rom(0.5, c[2], {"c": [2.5, 3.5]}), (c[3] - c[1]) / 2e-4) < 1e-5


def test_a_file_and_a_state_keep_the_capacity_and_the_means(tmp_path):
    fom, _, unseen, rom = everything()
    rom.save(tmp_path / "model.safetensors")
    loaded, emptied = tp.load(tmp_path / "model.safetensors"), rom.truncate(rom.dimension)
    emptied.load_state_dict({name: 0 * array for name, array in rom.state_dict().items()})
    emptied.load_state_dict(rom.state_dict())
    for other in (loaded, emptied, rom.truncate(rom.dimension - 1)):
        c = other.solve(unseen.t, MU).coefficients
        for over in (None, "b", "left", "all"):
            assert gap(other.mean(c, MU, unseen.t, over=over), fom.mean(unseen, over=over)) < 1e-3
    with pytest.raises(ValueError, match="over='rigth'.*Did you mean 'right'"):
        loaded.mean(c, MU, unseen.t, over="rigth")


@pytest.mark.long
def test_the_estimate_sees_the_error_of_the_new_terms():
    fom, runs, unseen, _ = everything()
    with pytest.warns(UserWarning, match="too few modes"):
        rom = tp.reduce(fom, runs, snapshots="balanced", modes=5, estimate=True)
    out = rom.solve(unseen.t, MU)
    error = out.states - unseen.states
    true = ((error @ fom.mass.to_dense()) * error).sum(dim=-1).amax(dim=0).sqrt()
    assert (rom.estimate(out).amax(dim=0) / true).tolist() == pytest.approx([1, 1], abs=0.2)


def test_a_reduced_solve_refuses_a_coefficient_of_the_wrong_sign():
    rom = everything()[3]
    with pytest.raises(ValueError, match="a capacity comes out as 0"):
        rom.solve([0, 1], {"c": 0})
    with pytest.raises(ValueError, match="capacity cannot change in time"):
        rom.solve([0, 1], {"c": tp.Signal([0, 1], [2, 3])})
    assert rom.solve([0, 1], {"c": [-1, 3]}, on_failure="mark").failed.tolist() == [True, False]
    data = {"diffusion": {"u": [[1, "s"], ["s", "1 + u^2"]]}, "initial": {"u": "x*y"}}
    fom = model("triangle", 2, parameters={"s": 0.5}, **data)
    with pytest.raises(ValueError, match="cannot be negative"):
        tp.reduce(fom, [fom.solve(times(0.1, 9), rtol=1e-5)]).solve([0, 0.1], {"s": 2})


@pytest.mark.filterwarnings("ignore:The reduced model is poor")
def test_a_sampled_diffusion_dissipates_in_any_state():
    fom = model(cells=60, diffusion={"u": "1e-3 + u^4"}, initial={"u": "exp(-50*x^2)"})
    rom = tp.reduce(fom, [fom.solve(times(1, 21), rtol=1e-5)], snapshots="balanced", modes=12).truncate(8)
    c = torch.randn(500, 8, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    assert len(rom.terms.x) < 60
    assert ((rom(0, c) @ rom.mass) * c).sum(dim=1).max() < 0


def test_an_empirical_quadrature_of_polynomials_is_as_short_as_their_space():
    x, w = np.polynomial.legendre.leggauss(300)
    values = np.polynomial.legendre.legvander(x, 5).T[:, None]
    points, weights = sparse_weights(values, values, (values[:, 0] * w) @ values[:, 0].T, tolerance=1e-10)
    assert len(points) <= 11
    assert weights.min() > 0
    assert weights @ x[points] ** 10 == pytest.approx(2 / 11)


def both_models(problem, t, point):
    """The last values at a point."""
    fom = tp.FullModel(problem)
    run = fom.solve(t, rtol=1e-6)
    rom = tp.reduce(fom, [run])
    nodes, weights = rom.grid.interpolation(np.array([point], dtype=float))
    reduced = rom.probe([point])(rom.solve(t).coefficients[-1], None, t[-1])
    return [float(run.states[-1, 0].numpy()[nodes[0]] @ weights[0]), float(reduced)]


def test_nafems_t3():
    walls = {"left": {"T": 0}, "right": {"T": "100*sin(pi*t/40)"}}
    problem = tp.ReactionDiffusion(
        line(0.1, 20), capacity={"T": 7200 * 440.5}, diffusion={"T": 35}, dirichlet=walls
    )
    assert both_models(problem, times(32, 33), [0.08]) == pytest.approx([36.6] * 2, abs=0.01)


def test_a_quenched_cylinder_follows_the_bessel_series():
    age, zeros, odd = 52 / (7850 * 460) * 190, scipy.special.jn_zeros(0, 40), np.arange(1, 80, 2) * math.pi
    radial = (
        2
        * scipy.special.j0(zeros / 3)
        / (zeros * scipy.special.j1(zeros))
        @ np.exp(-age * (zeros / 0.3) ** 2)
    )
    axial = 4 * np.sin(0.75 * odd) / odd @ np.exp(-age * (odd / 0.4) ** 2)
    graded = np.sin(np.linspace(0, math.pi / 2, 13))
    mesh = skfem.MeshQuad.init_tensor(0.3 * graded, 0.2 + 0.2 * np.append(-graded[:0:-1], graded))
    data = {"capacity": {"T": 7850 * 460}, "diffusion": {"T": 52}, "dirichlet": {"all": {"T": 1000}}}
    found = both_models(
        tp.ReactionDiffusion(mesh, symmetry="cylindrical", **data), times(190, 39), [0.1, 0.3]
    )
    assert found == pytest.approx([1000 * (1 - radial * axial)] * 2, abs=0.3)


def test_a_diffusion_that_vanishes_at_a_wall_reaches_its_steady_state():
    walls = {"left": {"u": 1}, "right": {"u": 0}}
    problem = tp.ReactionDiffusion(line(1, 20), diffusion={"u": "1 - u"}, dirichlet=walls)
    assert both_models(problem, times(5, 26), [0.25]) == pytest.approx([0.5] * 2, abs=1e-4)


def test_a_capacity_does_not_move_the_steady_state():
    parts = {"middle": lambda x: abs(x[0] - 0.5) < 0.25, "ends": lambda x: abs(x[0] - 0.5) > 0.25}
    problem = tp.ReactionDiffusion(
        line(1, 8).with_subdomains(parts),
        capacity={"u": {"middle": 10, "ends": 1}},
        diffusion={"u": 1},
        dirichlet={"left": {"u": 0}},
        flux={"right": {"u": 1}},
    )
    assert both_models(problem, times(40, 41), [0.6]) == pytest.approx([0.6] * 2, abs=1e-4)


def test_a_nonlinear_diffusion_in_a_thin_layer_takes_few_points():
    """A coating on copper. Most modes hardly bend in it, and in the coating's own norm each would need points."""
    mesh = skfem.MeshQuad.init_tensor(
        np.linspace(0, 0.04, 25), np.array([0, 2, 4, 6, 8, 10, 10.1, 10.2]) * 1e-3
    )
    regions = {"copper": lambda x: x[1] < 0.01, "coating": lambda x: x[1] > 0.01}
    fom = tp.FullModel(
        tp.ReactionDiffusion(
            mesh.with_subdomains(regions),
            degree=1,
            parameters={"q": 1e6, "h": 5e3},
            capacity={"T": 3.4e6},
            diffusion={"T": {"copper": 390, "coating": "130*(T/300)^(-1.3)"}},
            flux={"top": {"T": "q*exp(-(x/0.005)^2)"}, "bottom": {"T": "h*(300 - T)"}},
            initial={"T": 300},
        )
    )
    t = np.linspace(0, 10, 11)
    rom = tp.greedy(fom, t, {"q": (1e5, 5e6), "h": (1e3, 2e4)}, max_runs=0)
    assert tp.validate(fom, rom, [fom.solve(t, {"q": 4.5e6, "h": 1.5e3}, rtol=1e-6)]).errors.max() < 1e-3
    assert len(rom.terms.x) <= 2 * rom.dimension
