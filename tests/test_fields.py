"""Fields as inputs. The peer is the same problem with each coefficient written out as a parameter."""

import functools
import warnings

import meshio
import numpy as np
import pytest
import skfem
import torch

import torchpod as tp
from torchpod.cli import main
from torchpod.reduction.hyperreduction.patches import Draws, in_patches
from torchpod.study.definition import read_study

T = torch.linspace(0, 0.5, 6, dtype=torch.float64)
XI = torch.tensor([0.3, -0.4, 0.2], dtype=torch.float64)
SUM = "(a + b*x + c*y)"


def square(cells):
    return skfem.MeshTri.init_tensor(*[np.linspace(0, 1, cells + 1)] * 2)


def everywhere(g, m, parameters, degree=1):
    return tp.FullModel(
        tp.ReactionDiffusion(
            square(5),
            degree,
            parameters={"k": 1.0, **parameters},
            diffusion={"u": f"k*exp({g}/2)"},
            velocity={"u": [g, m]},
            reaction={"u": f"3 + {m}*(1 + {g}) + {g}*u - (2 + {g})*{m}*u**3"},
            dirichlet={"left": {"u": f"{g}/2"}},
            flux={"right": {"u": f"sin({g}) - u"}},
            initial={"u": f"{g}/2 + x*{g}**2"},
        )
    )


@functools.cache
def with_field(kind="points", degree=1):
    x, y = square(5).p
    shapes = ["1", "x", "y"] if kind == "formulas" else np.stack([x * 0 + 1, x, y])
    return everywhere("g", "m", {"g": tp.Field(shapes), "m": tp.Field(1 + x)}, degree)


@functools.cache
def reduced():
    draws = np.random.default_rng(0).uniform(-0.6, 0.6, (12, 3))
    t = np.append(0, np.geomspace(1e-3, 0.5, 12))
    runs = [with_field().solve(t, {"g": xi}, rtol=1e-5) for xi in draws]
    return tp.reduce(with_field(), runs, snapshots="balanced", modes=22, estimate=True)


def close(a, b, tolerance):
    assert float((a - b).abs().max()) <= tolerance * float(b.abs().max())


@pytest.mark.parametrize(("kind", "degree"), [("points", 2), ("formulas", 1)])
def test_a_field_in_every_term_is_its_sum_written_out(kind, degree):
    peer = everywhere(SUM, "(1 + x)", dict.fromkeys("abc", 0.0), degree)
    named, fom = dict(zip("abc", XI, strict=True)), with_field(kind, degree)
    run = fom.solve(T, {"g": XI}, rtol=1e-7)
    close(run.states, peer.solve(T, named, rtol=1e-7).states, 1e-5)
    assert torch.equal(run.mu["g"], XI)
    close(fom.steady_state({"g": XI}).states, peer.steady_state(named).states, 1e-5)


def test_signals_of_coefficients():
    peer, values = everywhere(SUM, "(1 + x)", dict.fromkeys("abc", 0.0)), torch.stack([XI, -XI, XI / 2])
    knots = [0, 0.2, 0.4]
    named = {name: tp.Signal(knots, column) for name, column in zip("abc", values.T, strict=True)}
    mu = {"g": tp.Signal(knots, values)}
    run = with_field().solve(T, mu, rtol=1e-5)
    close(run.states, peer.solve(T, named, rtol=1e-5).states, 1e-4)
    for backend in ("compiled", "torch"):
        close(reduced().solve(T, mu, backend=backend, rtol=1e-5).states, run.states, 5e-3)


def test_shapes_on_cells_are_regions():
    mesh = skfem.MeshLine(np.linspace(0, 1, 11))
    left = mesh.p[0, mesh.t].mean(axis=0) < 0.5
    problem = tp.ReactionDiffusion(
        mesh,
        parameters={"k": tp.Field(np.stack([left, ~left]), on="cells")},
        diffusion={"u": "k"},
        capacity={"u": "1 + k"},
        dirichlet={"left": {"u": 0}, "right": {"u": 1}},
    )
    fom = tp.FullModel(problem)
    middle = {"middle": tp.Output(at=[0.5])}
    assert float(fom.measure(fom.steady_state({"k": [1, 3]}), middle)["middle"]) == pytest.approx(0.75)
    rom = tp.greedy(fom, T, {"k": (1, 4)})
    assert float(rom.measure(rom.steady_state({"k": [1, 3]}), middle)["middle"]) == pytest.approx(0.75, 2e-3)
    with pytest.raises(ValueError, match="cannot be negative"):
        rom.solve(T, {"k": [-0.5, 3]})
    with pytest.raises(ValueError, match="capacity"):
        rom.solve(T, {"k": tp.Signal([0, 1], [[1, 2], [2, 1]])})


@pytest.mark.parametrize("cells", [12, 40])
def test_gaussian_shapes_give_the_covariance(cells):
    mesh = square(cells)
    shapes, x = tp.Field.gaussian(mesh, 0.4, 45).shapes[:, ::7], mesh.p[:, ::7]
    expected = np.exp(-((x[:, None] - x[..., None]) ** 2).sum(axis=0) / (2 * 0.4**2))
    assert abs(shapes.T @ shapes - expected).max() < 1e-3


def test_the_reduced_model_follows_new_coefficients(tmp_path):
    rom, fom = reduced(), with_field()
    batch = torch.stack([XI, -XI])
    runs = torch.stack([fom.solve(T, {"g": xi}, rtol=1e-6).states for xi in batch], dim=1)
    solution = rom.solve(T, {"g": batch})
    close(solution.states, runs, 5e-3)
    assert torch.equal(solution.mu["g"], batch)
    close(rom.solve(T, {"g": batch}, backend="torch", rtol=1e-6).states, solution.states, 1e-4)
    close(rom.steady_state({"g": XI}).states, fom.steady_state({"g": XI}).states, 5e-3)
    assert 0 < float(rom.estimate(solution).max()) < 5e-3
    close(rom.truncate(15).solve(T, {"g": batch}).states, runs, 3e-2)
    rom.save(tmp_path / "rom.safetensors")
    assert torch.equal(tp.load(tmp_path / "rom.safetensors").solve(T, {"g": batch}).states, solution.states)
    assert tp.validate(fom, rom, [tp.Trajectory(T, runs[:, 0], {"g": XI})]) is not None


@pytest.mark.parametrize("shape", [(3,), (2, 3)])
def test_gradients_in_the_coefficients(shape):
    def loss(xi):
        mu = {"g": xi if xi.ndim == 1 else tp.Signal([0, 0.5], xi)}
        return reduced().solve(T, mu, rtol=1e-10).states.square().sum()

    xi = XI.expand(shape).clone().requires_grad_()
    step = 1e-5 * torch.linspace(1, 2, xi.numel(), dtype=torch.float64).view(shape)
    (slope,) = torch.autograd.grad(loss(xi), xi)
    with torch.no_grad():
        assert float((slope * step).sum()) == pytest.approx(
            float(loss(xi + step) - loss(xi - step)) / 2, 1e-4
        )


def test_greedy_holds_for_normal_draws_and_warns_of_the_field_once():
    mesh = square(8)
    problem = tp.ReactionDiffusion(
        mesh,
        1,
        parameters={"g": tp.Field.gaussian(mesh, 0.4, 10)},
        diffusion={"u": "exp(g/2)"},
        reaction={"u": "5 + g"},
        dirichlet={"all": {"u": 0}},
    )
    fom = tp.FullModel(problem)
    rom = tp.greedy(fom, T, {"g": "normal"}, tol=1e-2)
    draws = np.random.default_rng(5).normal(size=(20, 10))
    states, errors = rom.solve(T, {"g": draws}).states, []
    for k, xi in enumerate(draws):
        run = fom.solve(T, {"g": xi}, rtol=1e-5).states
        errors.append(float(fom.norm(states[:, k] - run, "L2").max() / fom.norm(run, "L2").max()))
    assert sorted(errors)[-2] < 1e-2
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        rom.solve(T, {"g": [0] * 6 + [6, -6, 7, 6]})
    assert "g normal" in repr(rom) and "g[" not in repr(rom)
    assert [str(warning.message).count("mu[") for warning in caught] == [1]


def test_the_stepper_takes_a_field_as_its_inputs():
    rom, outputs = reduced(), {"mean": tp.Output()}
    stepper = rom.stepper(["g"], outputs, {"g": XI}, dt=0.1, tol=1e-3)
    expected = rom.measure(rom.solve(T, {"g": XI}), outputs)["mean"][1:]
    close(torch.tensor([stepper.step({"g": XI})[0] for _ in expected]), expected, 3e-3)
    assert rom.linearize(["g", "k"], outputs).B.shape == (rom.dimension, 4)


def test_a_high_contrast_is_interpolated_closely_where_it_is_small_too():
    mesh = square(40)
    x = torch.from_numpy(np.vstack([mesh.p, tp.Field.gaussian(mesh, 0.3, 12).shapes]).T)
    draws = torch.from_numpy(np.random.default_rng(0).normal(size=(1600, 12)))

    def conductivity(g, x):
        return (1.5 * g @ x[:, 2:].T).exp()

    draws[550:600] *= 1.5
    points, shapes, _ = in_patches(Draws(conductivity, draws[:600], 50, x, 2, True), 5e-3)
    exact = conductivity(draws[600:], x)
    errors = exact[:, points] @ shapes / exact - 1
    assert len(points) < len(x) / 2 and (shapes != 0).double().mean() < 0.3
    assert errors.abs().max() < 1  # so it is positive
    assert errors.square().mean(dim=1).sqrt().quantile(0.95) < 5e-3


def test_functions_of_a_field_hold_beside_an_offset_in_kelvin():
    mesh, t = skfem.MeshLine(np.linspace(0, 0.1, 41)), np.linspace(0, 200, 5)
    problem = tp.ReactionDiffusion(
        mesh,
        1,
        {"g": tp.Field.gaussian(mesh, 0.02, 8), "air": 300.0},
        {"T": 1e-6},
        {"T": "0.01*exp(g/2)*(air - T)"},
        initial={"T": "300*exp(g/300)"},
    )
    fom = tp.FullModel(problem)
    rom = tp.greedy(fom, t, {"g": "normal", "air": (299, 301)}, tol=1e-2)
    for g in np.random.default_rng(2).normal(size=(3, 8)):
        run = fom.solve(t, {"g": g}, rtol=1e-8).states
        close(rom.solve(t, {"g": g}).states - 300, run - 300, 2e-2)


def test_a_callable_reaction_gets_the_values_of_the_fields():
    def reaction(u, x, t, mu):
        return (mu["m"] * (1 + x.sum(dim=1)) - mu["g"].exp() * u[..., 0, :] ** 2)[..., None, :]

    parameters = {"g": tp.Field(["1", "x", "y"]), "m": tp.Field(1 + square(3).p[0])}
    fom, peer = (
        tp.FullModel(tp.ReactionDiffusion(square(3), 1, parameters, {"u": 0.1}, given))
        for given in (reaction, {"u": "m*(1 + x + y) - exp(g)*u^2"})
    )
    runs = [fom.solve(T, {"g": xi}, rtol=1e-6) for xi in (XI, -XI)]
    close(runs[0].states, peer.solve(T, {"g": XI}, rtol=1e-6).states, 1e-5)
    rom = tp.reduce(fom, runs, modes=8, snapshots="standard", nonlinearity="full")
    for backend in ("compiled", "torch"):
        found = rom.solve(T, {"g": torch.stack([XI, -XI])}, backend=backend, rtol=1e-5).states
        close(found, torch.stack([run.states for run in runs], dim=1), 1e-3)
    stepper = rom.stepper(["g"], {"mean": tp.Output()}, {"g": XI}, dt=0.1, tol=1e-3)
    assert stepper.step({"g": XI})[0] == pytest.approx(float(fom.mean(runs[0])[1]), rel=3e-3)


def by_matrices(**given):
    fom, (x, y) = with_field(), square(5).p
    fields = {"g": tp.Field(np.stack([x * 0 + 1, x, y])), "m": tp.Field(1 + x)}
    return tp.FullModel.from_matrices(fom.mass, fom.stiffness, **{"parameters": fields} | given)


def test_fields_at_the_nodes_of_matrices():
    def with_terms(g, m, **given):
        terms = {"reaction": {"u": f"{m}*exp({g}) - u"}, "initial": {"u": g}, "dirichlet": {"left": {"u": g}}}
        return by_matrices(boundaries={"left": range(6)}, **terms, **given)

    fom = with_terms("g", "m")
    peer = with_terms(SUM, "(1 + x)", parameters=dict.fromkeys("abc", 0.0), nodes=square(5).p.T)
    expected = peer.solve(T, dict(zip("abc", XI, strict=True)), rtol=1e-6).states
    close(fom.solve(T, {"g": XI}, rtol=1e-6).states, expected, 1e-5)
    close(tp.greedy(fom, T, {"g": (-0.5, 0.5)}, tol=1e-2).solve(T, {"g": XI}).states, expected, 1e-2)


STUDY = """
mesh = { file = "mesh.vtu", degree = 1 }
diffusion.u = "k"
reaction.u = "q + m + g"
dirichlet.all.u = 0
time = { end = 0.5, steps = 5 }
training = { tol = 1e-3, ranges = { q = [0, 2], g = "normal" } }
validation = { sample.g = "normal", count = 2, mu.q = [1, 2] }

[parameters]
k = { file = "mesh.vtu", variable = "k", on = "cells" }
m = { file = "mesh.vtu", variable = "m" }
q = { file = "q.npy" }
g = { length = 0.5, count = 3 }
"""


def test_a_study_and_a_command_state_what_python_does(tmp_path):
    mesh = square(4)
    k, shapes = 1 + mesh.p[0, mesh.t].mean(axis=0), mesh.p**2
    points = np.column_stack([*mesh.p, 0 * mesh.p[0]])
    meshio.Mesh(points, [("triangle", mesh.t.T)], {"m": mesh.p[1]}, {"k": [k]}).write(tmp_path / "mesh.vtu")
    np.save(tmp_path / "q.npy", shapes)
    np.save(tmp_path / "draws.npy", [[1.0, 2.0], [0.5, 0.0]])
    (tmp_path / "study.toml").write_text(STUDY)
    model, out = str(tmp_path / "rom.safetensors"), tmp_path / "states.npy"
    assert not main(["run", str(tmp_path / "study.toml"), "--out", model, "--logdir", str(tmp_path)])
    assert not main(
        ["solve", model, "--set", f"q={tmp_path / 'draws.npy'}", "--out", str(tmp_path / "a.csv")]
    )
    assert not main(["solve", model, "--set", "q=1,2", "--steps", "5", "--out", str(out)])
    fields = {"k": tp.Field(k, on="cells"), "q": tp.Field(shapes)}
    problem = tp.ReactionDiffusion(mesh, 1, fields, {"u": "k"}, {"u": "q + y"}, {"all": {"u": 0}})
    expected = tp.FullModel(problem).solve(T, {"q": [1, 2]}).states
    close(torch.from_numpy(np.load(out)).view_as(expected), expected, 2e-3)


def test_a_study_with_matrices_takes_a_field_from_an_array(tmp_path):
    np.save(tmp_path / "one.npy", np.eye(3))
    np.save(tmp_path / "q.npy", [[1.0, 2, 3], [0, 1, 0]])
    lines = ['matrices = { mass = "one.npy", stiffness = "one.npy" }', 'reaction.u = "q"', "time.end = 1"]
    lines += ['parameters.q.file = "q.npy"', "training = { tol = 1e-3, ranges.q = [0, 2] }"]
    (tmp_path / "study.toml").write_text("\n".join(lines))
    states = read_study(tmp_path / "study.toml").fom.steady_state({"q": [1, 2]}).states
    assert states.flatten().tolist() == pytest.approx([1, 4, 3])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: with_field().solve(T, {"g": [1, 2]}), "has 3 coefficients"),
        (lambda: with_field().solve(T, {"m": 1}), "unknown parameter 'm'"),
        (lambda: tp.greedy(with_field(), T, {"g": "gauss"}), "normal"),
        (lambda: everywhere("g", "g", {"g": tp.Field(np.ones(50))}), "on='cells'"),
        (lambda: everywhere("g", "g", {"g": tp.Field(np.ones((36, 2)))}), "Transpose"),
        (lambda: everywhere("g", "g", {"g": tp.Field(["x", "t"])}), r"shapes\[1\]"),
        (lambda: tp.Field([1, np.nan]), "NaN"),
        (lambda: by_matrices(diffusion={"u": "g"}), "has the field 'g'"),
        (lambda: by_matrices(loads={"u": {"g": np.ones(36)}}), "has the field 'g'"),
        (lambda: by_matrices(parameters={"g": tp.Field(np.ones(36), on="cells")}), "no cells"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def two_parts(**given):
    parts = {"a": lambda x: x[0] < 0.5, "b": lambda x: x[0] > 0.5}
    mesh, parameters = (
        skfem.MeshLine(np.linspace(0, 1, 5)).with_subdomains(parts),
        {"g": tp.Field(["1", "x"])},
    )
    return tp.FullModel(tp.ReactionDiffusion(mesh, 1, parameters, {"u": 1}, **given))


@pytest.mark.parametrize(("capacity", "tolerance"), [(3, 1e-10), ("3 + g", 1e-3)])
def test_a_field_with_a_start_for_each_region(capacity, tolerance):
    fom = two_parts(capacity={"u": {"a": capacity, "b": 1}}, initial={"u": {"a": "2 + 5*g", "b": 0}})
    runs = [fom.solve(T / 10, {"g": g}, rtol=1e-3) for g in ([0.0, 0.2], [0.2, 0.0])]
    rom, mu = tp.reduce(fom, runs, modes=5, estimate=False), {"g": [0.18, 0.15]}
    close(rom.solve([0], mu, backend="torch").states, fom.solve([0], mu).states, tolerance)


def test_a_field_in_a_latent_heat_is_no_signal():
    fom = two_parts(latent_heat={"u": ("1 + g", 0, 1)})
    with pytest.raises(ValueError, match="is a signal, but it stands in latent_heat"):
        fom.solve(T, {"g": tp.Signal([0, 1], [[0, 0], [1, 1]])})
