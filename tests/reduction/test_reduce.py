import functools
import math

import numpy as np
import pytest
import torch

import torchpod as tp
from tests.cases import box, brusselator, gap, line_brusselator, model, small, small_rom, times


@functools.cache
def paper_rom(nonlinearity, points=None):
    fom, orbit = brusselator()
    return tp.reduce(fom, [orbit[::16]], modes=26, nonlinearity=nonlinearity, points=points)


def orbit_error(fom, rom, orbit, norm="H1"):
    states = rom.solve(orbit.t, orbit.mu, rom.project(orbit.states[0], orbit.mu)).states
    return float(fom.relative_error(states, orbit.states, norm).max())


def test_the_exact_model_on_20_cells():
    (fom, orbit), rom = brusselator(), paper_rom("tensor")
    assert rom.singular_values[:3].tolist() == pytest.approx([6.3143, 4.1820, 3.3197], abs=1e-4)
    assert orbit_error(fom, rom, orbit) == pytest.approx(9.622e-5, rel=1e-3)
    assert orbit_error(fom, rom, orbit, "L2") == pytest.approx(3.321e-6, rel=1e-2)
    modes = rom.basis[-26:]
    assert gap(modes.flatten(1) @ rom.dual.flatten(1).T, torch.eye(26)) < 1e-12


@pytest.mark.parametrize(
    ("nonlinearity", "points", "error"),
    [("deim", 22, 1.84e-3), ("deim", 30, 1.826e-3), ("deim", 50, 1.84e-3)]
    + [("deim-quadrature", 22, 3.5e-4), ("deim-quadrature", 30, 9.8e-5), ("deim-quadrature", 50, 9.7e-5)],
)
def test_deim_on_20_cells(nonlinearity, points, error):
    fom, orbit = brusselator()
    assert orbit_error(fom, paper_rom(nonlinearity, points), orbit) == pytest.approx(error, rel=1e-2)


@pytest.mark.parametrize("modes", [8, 14, 20, 26])
def test_the_default_points_add_little_error_for_one_run(modes):
    fom, orbit = brusselator()
    errors = [
        orbit_error(fom, rom, orbit[::8])
        for rom in (tp.reduce(fom, [orbit[::16]], modes=modes), paper_rom("tensor").truncate(modes))
    ]
    assert errors[0] <= 1.5 * errors[1]


@pytest.mark.parametrize("snapshots", ["dq", "standard"])
@pytest.mark.parametrize("modes", [12, 20, 28, 32])
def test_the_default_points_add_little_error_for_several_runs(snapshots, modes):
    fom, runs = line_brusselator()
    roms = [
        tp.reduce(fom, runs, modes=modes, snapshots=snapshots, nonlinearity=n)
        for n in ("deim-quadrature", "full")
    ]
    errors = [max(orbit_error(fom, rom, run) for run in runs) for rom in roms]
    assert errors[0] <= 1.5 * errors[1]


@pytest.mark.parametrize(
    "reaction",
    [
        {"u": "a*u*v", "v": "-u*v"},
        {"u": "u*(1 - u)*(u - a) + x*sin(t)*v^2", "v": "(u + a*v + x)^4"},
        {"u": "u^2*v^3 - exp(-a*x)*u^2", "v": "cos(x*t)*u"},
    ],
)
def test_the_tensor_equals_the_full_term(reaction):
    data = {"dirichlet": {"left": {"u": "a*t", "v": 1}}, "flux": {"right": {"u": "-a*u^3"}}}
    fom = model("triangle", 3, parameters={"a": 0.5}, diffusion={"u": 1, "v": 0.1}, reaction=reaction, **data)
    random = torch.Generator().manual_seed(0)
    states = torch.rand(60, 2, len(fom.nodes), dtype=torch.float64, generator=random)
    states[:, 0, fom.nodes[:, 0] == 0], states[:, 1, fom.nodes[:, 0] == 0] = 0.5 * times(1, 60)[:, None], 1
    tensor, full = (
        tp.reduce(fom, [tp.Trajectory(times(1, 60), states)], modes=6, nonlinearity=n)
        for n in ("tensor", "full")
    )
    c = tensor.project(states[:5], t=times(1, 60)[:5])
    interpolated = bool(tensor.interpolation_points)
    assert interpolated == ("exp" in reaction["u"])
    assert gap(tensor(0.3, c), full(0.3, c)) < (1e-2 if interpolated else 1e-12)
    assert gap(tensor.truncate(4)(0.3, c[:, :4]), full.truncate(4)(0.3, c[:, :4])) < (
        1e-2 if interpolated else 1e-12
    )


@pytest.mark.parametrize("nonlinearity", ["full", "tensor", "deim", "deim-quadrature"])
def test_truncation_equals_reducing_anew(nonlinearity):
    points = {"points": 7} if "deim" in nonlinearity else {}
    sliced, fresh = (
        small_rom(nonlinearity=nonlinearity).truncate(5, **points),
        small_rom(nonlinearity=nonlinearity, modes=5, **points),
    )
    assert (
        gap(sliced.solve(times(2, 5), {"a": 0.9}).states, fresh.solve(times(2, 5), {"a": 0.9}).states) < 1e-9
    )
    assert sliced.bounds == pytest.approx(fresh.bounds)


REGIONS = box("triangle", 6).with_subdomains({"core": lambda x: x[0] < 0.5, "shell": lambda x: x[0] > 0.5})
PROBLEMS = {
    "moving source": {"reaction": {"u": "exp(-30*(x - 0.5*a - 0.2*t)^2) - u^3"}},
    "diffusion that does not separate": {
        "diffusion": {"u": "0.05 + 0.1*exp(-9*(x - a)^2)"},
        "initial": {"u": "sin(3*x)"},
    },
    "diffusion in time": {"diffusion": {"u": "0.05*(1 + a*t*x)"}, "initial": {"u": "sin(3*x)"}},
    "start that does not separate": {"initial": {"u": "tanh(4*(x - a))"}, "reaction": {"u": "u - u^3"}},
    "linear rate that does not separate": {"initial": {"u": 1}, "reaction": {"u": "-u*sin(3*a*x + t)"}},
    "moving boundary": {
        "dirichlet": {"left": {"u": "sin(a*t)"}, "right": {"u": "t^2"}},
        "reaction": {"u": "-u^2"},
    },
    "boundary that does not separate": {
        "mesh": box("quad", 9),
        "dirichlet": {"left": {"u": "t*sin(3*a*y + t)"}},
    },
    "radiation": {"mesh": box("triangle", 5), "flux": {"all": {"u": "0.1*a*(1 + x - u^4)"}}},
    "power of a parameter": {"reaction": {"u": "-u^(1 + a)/(a + u)"}, "initial": {"u": "2 + cos(pi*x)"}},
    "power of a small difference": {"reaction": {"u": "-a*(u - 300)^4"}, "initial": {"u": "301 + cos(pi*x)"}},
    "periodic": {"periodic": ("x",), "reaction": {"u": "a*sin(u)"}, "initial": {"u": "sin(2*pi*x) + 0.3"}},
    "regions": {
        "mesh": REGIONS,
        "diffusion": {"u": {"core": "a", "shell": 0.1}},
        "reaction": {"u": {"core": "exp(-u)"}},
    },
    "species at rest": {
        "diffusion": {"u": 0.1, "lambda": 0},
        "reaction": {"u": "u - u^3 - lambda", "lambda": "a*u"},
        "initial": {"u": "cos(pi*x)"},
    },
    "stiff": {"reaction": {"u": "-1e5*(u^3 - 2 - sin(a*x + t))"}, "initial": {"u": "(2 + sin(a*x))^(1/3)"}},
}
COSTLY = ("diffusion in time", "moving source", "moving boundary")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.long] * (name in COSTLY)) for name in PROBLEMS]
)
@pytest.mark.filterwarnings("error")
def test_a_model_predicts_an_unseen_value_on_both_backends(name, tmp_path):
    arguments = {
        "mesh": box("line", 25),
        "parameters": {"a": 0.5},
        "diffusion": {"u": 0.05},
        **PROBLEMS[name],
    }
    fom, t = tp.FullModel(tp.ReactionDiffusion(**arguments)), times(1, 25)
    runs = [fom.solve(t, {"a": a}, rtol=1e-7) for a in np.linspace(0.3, 0.9, 5)]
    tp.reduce(fom, runs, tol=1e-5).save(tmp_path / "rom")
    rom, truth = tp.load(tmp_path / "rom"), fom.solve(t, {"a": 0.52}).states
    results = []
    for backend in ("compiled", "torchdiffeq"):
        a = torch.tensor(0.52, dtype=torch.float64, requires_grad=True)
        states = rom.solve(t, {"a": a}, backend=backend).states
        assert gap(states, truth) < 3e-4
        results.append((states, torch.autograd.grad(states.square().mean(), a)[0]))
    losses = [
        rom.solve(t, {"a": 0.52 + step}, rtol=1e-11, atol=1e-13).states.square().mean()
        for step in (1e-4, -1e-4)
    ]
    assert gap(results[0][0], results[1][0]) < 1e-7
    assert [float(r[1]) for r in results] == pytest.approx(
        [float(losses[0] - losses[1]) / 2e-4] * 2, rel=2e-5
    )


@pytest.mark.parametrize(("length", "amount"), [(1, 1e-12), (1, 1e12), (1e-6, 1)])
@pytest.mark.parametrize("product", ["H1", "L2"])
def test_the_units_do_not_matter(length, amount, product):
    data = {"reaction": {"u": f"-u^2/{amount}"}, "initial": {"u": f"{amount}*(2 + cos(pi*x/{length}))"}}
    fom = tp.FullModel(
        tp.ReactionDiffusion(box("triangle", 4, 0, length), diffusion={"u": 0.1 * length**2}, **data)
    )
    run = fom.solve(times(1, 21))
    assert gap(tp.reduce(fom, [run], product=product).solve(run.t).states, run.states) < 1e-4


def test_nothing_in_a_solve_grows_with_the_mesh():
    shapes = []
    for cells in (30, 120):
        fom = model(
            cells=cells, parameters={"a": 0.5}, diffusion={"u": 0.1}, reaction={"u": "exp(-(x - a)^2) - u^3"}
        )
        rom = tp.reduce(fom, [fom.solve(times(1, 9), {"a": a}) for a in (0.2, 0.8)], modes=4, points=6)
        shapes.append(
            [getattr(rom, name).shape for name in ("linear", "forcing", "gather", "scatter", "start")]
        )
    assert shapes[0] == shapes[1]


def test_a_parameter_with_one_value_keeps_it():
    fom, runs = small()
    assert tp.reduce(fom, runs[:2], modes=3).defaults == {"a": 0.8, "nu": 0.05}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"modes": 500}, "modes=500 is more than the 124 snapshots"),
        ({"modes": 100}, "modes=100 is more than the snapshots hold"),
        ({"points": 500}, "points=500"),
        ({"product": "h1"}, "Did you mean 'H1'"),
        ({"nonlinearity": "eim"}, "Did you mean 'deim'"),
        ({"parameter_scale": {"b": 1}}, "parameter_scale has the unknown parameter 'b'"),
        ({"modes": None, "tol": 1e3}, "nothing to reduce"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        small_rom(**options)


def test_bad_runs_are_named():
    fom, runs = small()
    with pytest.raises(ValueError, match=r"runs\[0\].states has shape"):
        tp.reduce(fom, [tp.Trajectory(runs[0].t, runs[0].states[..., :-1])])
    with pytest.raises(ValueError, match="states is nan"):
        tp.Trajectory(runs[0].t, runs[0].states * math.nan)
    with pytest.warns(UserWarning, match="misses its Dirichlet values"):
        tp.reduce(fom, [tp.Trajectory(runs[0].t, runs[0].states)], modes=2)


def test_a_tensor_needs_a_polynomial():
    fom = model(diffusion={"u": 1}, reaction={"u": "exp(u)"})
    with pytest.raises(ValueError, match=r"reaction\['u'\] is no polynomial.*deim"):
        tp.reduce(fom, [fom.solve([0, 0.1])], nonlinearity="tensor")


def test_a_tensor_that_cannot_fit_is_refused_before_any_run_is_read():
    class Unread:
        t, mu = times(1, 500), {}

    with pytest.raises(ValueError, match=r"would hold [\d,.]+ GB.*DEIM"):
        tp.reduce(
            model(diffusion={"u": 1}, reaction={"u": "u^5"}), [Unread()], modes=300, nonlinearity="tensor"
        )


def test_a_term_that_is_compressed_on_the_way_keeps_up_with_a_tiny_tolerance(monkeypatch):
    monkeypatch.setattr("torchpod.reduction.pod.decomposition._SPACE", 1)
    equations = {"reaction": {"u": "a*u*(1 - u^2)"}, "initial": {"u": "0.5 + 0.3*cos(pi*x)"}}
    fom = model(cells=100, parameters={"a": 1.0}, diffusion={"u": 0.01}, **equations)
    runs = [fom.solve(times(1, 41), {"a": a}, rtol=1e-12) for a in (1, 2, 3)]
    errors = []
    for nonlinearity in ("deim-quadrature", "full"):
        rom = tp.reduce(fom, runs, tol=1e-11, snapshots="standard", nonlinearity=nonlinearity)
        states = rom.solve(runs[2].t, runs[2].mu, rtol=1e-12, atol=1e-14).states
        errors.append(fom.relative_error(states, runs[2].states).max())
    assert errors[0] <= 1.5 * errors[1]


def test_a_term_that_is_compressed_on_the_way_keeps_up_with_modes_near_the_noise(monkeypatch):
    monkeypatch.setattr("torchpod.reduction.pod.decomposition._SPACE", 1)
    fom, runs = line_brusselator()
    roms = (tp.reduce(fom, runs, modes=36, nonlinearity=n) for n in ("deim-quadrature", "full"))
    errors = [orbit_error(fom, rom, runs[0]) for rom in roms]
    assert errors[0] <= 1.5 * errors[1]
