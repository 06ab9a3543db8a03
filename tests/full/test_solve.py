import math
import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import torch
from scipy.integrate import solve_ivp

import torchpod as tp
from tests.cases import DIMENSIONS, box, gap, model, small, times


def l2_error(fom, state, exact):
    """By quadrature, since values at the nodes converge faster than the function does."""
    points = fom.discretisation.space.quadrature(fom.discretisation.equations.sources[0].place)
    return math.sqrt(points.weights @ (points.evaluate(state) - exact(points.x)) ** 2)


@pytest.mark.parametrize("kind", DIMENSIONS)
@pytest.mark.parametrize("degree", [1, 2])
def test_a_manufactured_solution_converges_at_the_full_rate(kind, degree):
    dim = DIMENSIONS[kind]
    exact = f"sin({'+'.join('xyz'[:dim])} + t)"
    reaction = f"-u^2 + {exact}^2 + {dim}*0.5*{exact} + {exact.replace('sin', 'cos')}"
    errors = []
    for cells in (2, 4) if dim == 3 else (4, 8):
        data = {"reaction": {"u": reaction}, "dirichlet": {"all": {"u": exact}}, "initial": {"u": exact}}
        fom = model(kind, cells, degree=degree, diffusion={"u": 0.5}, **data)
        errors.append(
            l2_error(fom, fom.solve([0, 0.3], rtol=1e-6).states[-1, 0], lambda x: (x.sum(1) + 0.3).sin())
        )
    assert math.log2(errors[0] / errors[1]) == pytest.approx(degree + 1, abs=0.25)


@pytest.mark.parametrize("rtol", [1e-4, 1e-6, 1e-8, 1e-10])
def test_the_solver_meets_its_tolerance_at_any_times(rtol):
    fom, t = small()[0], [0.0, 1e-4, 0.013, 0.5, 0.51, 2.0, 7.0]
    assert (
        fom.relative_error(fom.solve(t, rtol=rtol).states, fom.solve(t, rtol=1e-12).states, "L2").max() < rtol
    )


def test_a_travelling_wave_with_moving_boundary_values():
    wave = "(1 + exp((x - 5*t/sqrt(6))/sqrt(6)))^-2"
    data = {"reaction": {"u": "u*(1 - u)"}, "dirichlet": {"all": {"u": wave}}, "initial": {"u": wave}}
    fom = tp.FullModel(tp.ReactionDiffusion(box("line", 100, -5, 10), diffusion={"u": 1}, **data))
    t = times(4, 9, start=1)
    exact = (1 + ((fom.nodes.T - 5 * t[:, None] / 6**0.5) / 6**0.5).exp()) ** -2
    assert gap(fom.solve(t).states[:, 0], exact) < 1e-7


@pytest.mark.parametrize("h", [2.0, 1e5])
def test_a_robin_problem_decays_with_its_eigenvalue(h):
    k = scipy.optimize.brentq(lambda k: k * math.tan(k) - h, 0, math.pi / 2 - 1e-12, xtol=1e-15)
    fom = model(
        cells=30, diffusion={"u": 0.5}, flux={"right": {"u": f"-0.5*{h}*u"}}, initial={"u": f"cos({k}*x)"}
    )
    exact = (k * fom.nodes[:, 0]).cos() * math.exp(-0.5 * k**2)
    assert gap(fom.solve([0, 1]).states[-1, 0], exact) < 1e-7


@pytest.mark.parametrize("kind", ["triangle", "quad"])
def test_a_periodic_wave_decays_exactly(kind):
    fom = model(kind, 16, diffusion={"u": 0.01}, initial={"u": "sin(2*pi*(x + y) + 1)"}, periodic=("x", "y"))
    exact = (2 * math.pi * fom.nodes.sum(1) + 1).sin() * math.exp(-0.08 * math.pi**2)
    assert len(fom.nodes) == 32**2
    assert gap(fom.solve([0, 1]).states[-1, 0], exact) < 3e-3


def test_regions_conduct_in_series():
    mesh = box("triangle", 4).with_subdomains({"a": lambda x: x[0] < 0.5, "b": lambda x: x[0] > 0.5})
    data = {
        "diffusion": {"u": {"a": 1, "b": 3}},
        "dirichlet": {"left": {"u": 0}},
        "flux": {"right": {"u": 3}},
    }
    fom = tp.FullModel(tp.ReactionDiffusion(mesh, **data))
    x = fom.nodes[:, 0]
    assert gap(fom.solve([0, 30]).states[-1, 0], torch.minimum(3 * x, 1 + x)) < 1e-8


@pytest.mark.parametrize("cells", [10, 1600])
def test_a_diffusion_that_varies_in_space_and_time(cells):
    data = {"reaction": {"u": "x - (1 + t)*t"}, "dirichlet": {"all": {"u": "x*t"}}}
    fom = model(cells=cells, diffusion={"u": "(1 + t)*(1 + x)"}, **data)
    assert gap(fom.solve([0, 0.5, 1]).states[:, 0], times(1, 3)[:, None] * fom.nodes.T) < 1e-8


def test_a_late_pulse_on_a_zero_state_is_not_missed():
    fom = model(cells=2, diffusion={"u": 1}, reaction={"u": "exp(-100*(t - 7)^2)"})
    assert fom.solve([0, 10]).states[-1].numpy() == pytest.approx(math.sqrt(math.pi) / 10, rel=1e-7)


def test_a_stiff_reaction_agrees_with_scipys_radau():
    reaction = {"a": "-0.04*a + 1e4*b*c", "b": "0.04*a - 1e4*b*c - 3e7*b^2", "c": "3e7*b^2"}
    fom = model(cells=3, diffusion=dict.fromkeys("abc", 0.1), reaction=reaction, initial={"a": 1})
    t = [0, 1e-3, 0.4, 40, 4000]

    def robertson(_, y):
        a, b, c = y
        return [-0.04 * a + 1e4 * b * c, 0.04 * a - 1e4 * b * c - 3e7 * b * b, 3e7 * b * b]

    expected = solve_ivp(robertson, (0, t[-1]), [1, 0, 0], "Radau", t, rtol=1e-11, atol=1e-16).y.T
    assert fom.solve(t).states[..., 2].numpy() == pytest.approx(expected, rel=1e-7, abs=1e-14)


def test_a_stiff_reaction_with_diffusion_agrees_with_scipys_radau():
    nodal = model(cells=15, degree=1, diffusion={"u": 1})
    data = {"diffusion": {"u": 0.1}, "reaction": {"u": "-1e6*(u^3 - 2 - sin(3*t + x))"}, "initial": {"u": 1}}
    fom = tp.FullModel.from_matrices(nodal.mass, nodal.stiffness, nodes=nodal.nodes, **data)
    operator, x = (
        torch.linalg.solve(nodal.mass.to_dense(), nodal.stiffness.to_dense()).numpy(),
        nodal.nodes[:, 0].numpy(),
    )
    t = np.linspace(0, 2, 41)

    def rate(t, u):
        return -0.1 * operator @ u - 1e6 * (u**3 - 2 - np.sin(3 * t + x))

    expected = solve_ivp(rate, (0, 2), np.ones(16), "Radau", t, rtol=1e-11, atol=1e-13, max_step=2e-3).y.T
    assert gap(fom.solve(t).states[:, 0], torch.from_numpy(expected)) < 1e-7


def test_an_ignition_keeps_its_boundary_values_and_its_invariant():
    rate, edge = "0.3*c*exp(20*(1 - 1/T))", {"c": 1, "T": 1}
    data = {"reaction": {"c": f"-{rate}", "T": f"0.6*{rate}"}, "dirichlet": {"right": edge}, "initial": edge}
    c, temperature = model(cells=40, diffusion=edge, **data).solve([0, 1, 50]).states.unbind(1)
    assert c[-1, 0] < 1e-6
    assert c[:, 40].tolist() == pytest.approx([1, 1, 1], abs=1e-14)
    assert (0.6 * c + temperature - 1.6).abs().max() < 1e-9


def test_data_that_jumps_in_time():
    forced = model(diffusion={"u": 1}, reaction={"u": "heaviside(t - 0.5) - heaviside(t - 0.7)"})
    assert forced.solve([0, 0.4, 0.6, 1]).states[:, 0, 3].tolist() == pytest.approx(
        [0, 0, 0.1, 0.2], abs=1e-9
    )
    switched = model(diffusion={"u": 1}, dirichlet={"left": {"u": "heaviside(t - 0.5)"}})
    run = switched.solve([0, 1])
    exact = 1 - sum(
        4 / math.pi / k * math.sin(k * math.pi / 2) * math.exp(-((k * math.pi) ** 2) / 8) for k in (1, 3)
    )
    assert float(run.states[-1, 0, 20]) == pytest.approx(exact, rel=1e-5)


def test_a_callable_reaction_gives_what_its_formula_gives():
    def reaction(u, x, t, mu):
        return -mu["k"] * (u**3 - x[:, 0] - 1 - t)

    data = {"parameters": {"k": 1e5}, "diffusion": {"u": 0.1}, "initial": {"u": 1}}
    runs = [model(reaction=r, **data).solve(times(1, 5)) for r in (reaction, {"u": "-k*(u^3 - x - 1 - t)"})]
    assert gap(runs[0].states, runs[1].states) < 1e-7


def test_the_steel_rail_follows_the_matrix_exponential(samples):
    mass, negative, inputs = (tp.read_matrix(samples / "matrices/Rail371.mat", variable=v) for v in "EAB")
    load = inputs.to_dense().sum(dim=1)
    fom = tp.FullModel.from_matrices(mass, -negative, loads={"u": {1: load}}, initial={"u": np.ones(371)})
    t = times(1, 60) ** 3 * 4500
    rom = tp.reduce(fom, [fom.solve(t, rtol=1e-10)], tol=1e-10)
    operator = torch.linalg.solve(mass.to_dense(), negative.to_dense()).numpy()
    steady = -torch.linalg.solve(negative.to_dense(), load).numpy()
    exact = np.stack([steady + scipy.linalg.expm(float(s) * operator) @ (1 - steady) for s in t[::10]])
    assert rom.dimension < 60
    assert gap(rom.solve(t).states[::10, 0], torch.from_numpy(exact)) < 1e-5


def test_matrices_with_boundaries_give_the_model_of_their_mesh():
    data = {"diffusion": {"u": 0.3}, "reaction": {"u": "1 - u"}, "dirichlet": {"left": {"u": "t"}}}
    meshed = model(**data)
    bare = tp.FullModel.from_matrices(meshed.mass, meshed.stiffness, boundaries={"left": [0]}, **data)
    run = bare.solve(times(1, 30))
    assert gap(run.states, meshed.solve(run.t).states) < 1e-8
    assert gap(tp.reduce(bare, [run], modes=7).solve(run.t).states, run.states) < 1e-3
    with pytest.raises(ValueError, match="change its sign"):
        tp.FullModel.from_matrices(meshed.mass, -meshed.stiffness)


@pytest.mark.parametrize(
    ("reaction", "when"), [("u^2", "t = (1|0.9999)"), ("-1/u", "t = 0.5"), ("log(u - 2)", "t = 0")]
)
def test_a_solution_that_ends_says_when(reaction, when):
    with pytest.raises(tp.SolverError, match=when):
        model(cells=2, diffusion={"u": 1}, reaction={"u": reaction}, initial={"u": 1}).solve([0, 2])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"t": [0, 1, 1]}, "t must increase"),
        ({"t": [0, math.nan]}, "t is nan"),
        ({"t": 1.0}, "vector of times"),
        ({"mu": {"nuu": 1}}, "unknown parameter 'nuu'. Did you mean 'nu'"),
        ({"mu": {"a": [1, 2]}}, "one parameter value a call"),
        ({"mu": {"a": math.nan}}, r"mu\['a'\] is nan"),
        ({"mu": {"a": 0}}, "dirichlet.*NaN or infinite"),
        ({"mu": {"nu": -1}}, "cannot be negative"),
        ({"initial": np.zeros((2, 3))}, r"\(2, 25\)"),
        ({"rtol": 0}, "rtol=0"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        small()[0].solve(**{"t": [0, 1], **arguments})


@pytest.mark.skipif(torch.cuda.is_available(), reason="a GPU is present")
def test_cuda_without_a_gpu_says_what_to_do():
    with pytest.raises(ValueError, match="0 CUDA GPUs. Use the device 'cpu'"):
        tp.FullModel(tp.problems.brusselator(2), device="cuda")


def test_a_model_and_its_runs_pickle_and_thin():
    fom, runs = pickle.loads(pickle.dumps(small()))
    assert gap(fom.solve(runs[0].t, runs[0].mu).states[::10], runs[0][::10].states) < 1e-12


def test_the_error_of_a_constant_start_is_finite():
    fom = model(diffusion={"u": 1}, reaction={"u": 1}, dirichlet={"left": {"u": 0}})
    states = fom.solve(times(1, 3)).states
    assert fom.relative_error(1.5 * states, states).tolist() == pytest.approx([0, 0.5, 0.5])
