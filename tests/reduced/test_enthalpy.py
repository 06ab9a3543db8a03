"""Reduced models with a latent heat and a capacity that depends on the state."""

import numpy as np
import pytest
import skfem
import torch

import torchpod as tp

T = np.linspace(0, 1, 11)
MU = {"L": 35.0, "q": 50.0, "wall": 305.0}
PARTS = {"a": lambda x: x[0] < 0.5, "b": lambda x: x[0] > 0.5}


@pytest.fixture(scope="module")
def models():
    problem = tp.ReactionDiffusion(
        skfem.MeshLine(np.linspace(0, 1, 5)).with_subdomains(PARTS),
        1,
        parameters=MU,
        diffusion={"T": 1},
        reaction={"T": "q"},
        dirichlet={"left": {"T": "wall + 5*t"}},
        capacity={"T": {"a": "c(T)", "b": 2}},
        latent_heat={"T": {"b": ("L", 300, 300.5)}},
        initial={"T": 295},
        tables={"c": ([280, 303, 400], [1, 3, 2])},
    )
    fom = tp.FullModel(problem)
    runs = [
        fom.solve(T, mu, rtol=1e-3)
        for mu in ({"L": 20, "q": 40, "wall": 300}, {"L": 40, "q": 60, "wall": 310})
    ]
    rom = tp.reduce(fom, runs, modes=4, estimate=False).without_warnings()
    return fom.solve(T, MU, rtol=1e-6), rom


def test_with_all_modes_it_is_the_full_model(models, tmp_path):
    run, rom = models
    rom.save(tmp_path / "rom.safetensors")
    np.testing.assert_allclose(
        tp.load(tmp_path / "rom.safetensors").solve(T, MU).states, run.states, atol=2e-3
    )
    for method in "explicit", "implicit":
        batch = rom.solve(T, MU | {"L": torch.linspace(35, 25, 5)}, method=method, rtol=1e-7)
        np.testing.assert_allclose(batch.states[:, 0], run.states, atol=2e-3)
    np.testing.assert_allclose(rom.truncate(3).solve(T, MU).states, run.states, atol=2.0)


def test_it_goes_on_and_its_rate_is_the_slope(models):
    rom = models[1]
    whole = rom.solve([0, 0.5, 0.5001, 1], MU, rtol=1e-11)
    later = rom.solve([0.5, 1], MU, initial=rom.solve([0, 0.5], MU))
    np.testing.assert_allclose(later.states[-1], whole.states[-1], atol=1e-4)
    slope = (whole.coefficients[2] - whole.coefficients[1]) / 1e-4
    assert (rom(0.5, whole.coefficients[1], MU) - slope).norm() < 1e-2 * slope.norm()


def test_both_kinds_of_derivative_are_the_difference_quotients(models):
    def end(p):
        return models[1].solve(T, dict(zip(MU, p.unbind(-1), strict=True)), rtol=1e-11).states[6, ..., 0, -2]

    p, steps = torch.tensor(list(MU.values()), dtype=torch.float64), 1e-3 * torch.eye(3, dtype=torch.float64)
    expected = (end(p + steps) - end(p - steps)) / 2e-3
    np.testing.assert_allclose(torch.autograd.functional.jacobian(end, p), expected, rtol=1e-3)
    np.testing.assert_allclose(torch.func.jvp(end, (p,), (torch.ones_like(p),))[1], expected.sum(), rtol=1e-3)


def test_the_torch_backend_agrees_as_melting_begins(models):
    rom, t = models[1], [0.17, 0.19]
    start = rom.solve([0, t[0]], MU).coefficients[-1]
    ends = [
        rom.solve(t, MU, start, backend=name, rtol=1e-4, atol=1e-4).states for name in ("compiled", "torch")
    ]
    np.testing.assert_allclose(*ends, atol=1e-2)


def test_a_steady_state_beyond_a_table_warns(monkeypatch):
    monkeypatch.setenv("TORCHPOD_COMPILED", "0")
    given = {"dirichlet": {"left": {"T": "w"}}, "initial": {"T": "w"}, "tables": {"k": ([0, 1], [1, 2])}}
    mesh = skfem.MeshLine(np.linspace(0, 1, 3))
    fom = tp.FullModel(tp.ReactionDiffusion(mesh, 1, {"w": 0.0}, {"T": "k(T)"}, {"T": 0.1}, **given))
    runs = [fom.solve(T, {"w": w}, rtol=1e-3) for w in (0, 0.5)]
    rom = tp.reduce(fom, runs, modes=2, estimate=False)
    with pytest.warns(UserWarning) as seen:
        rom.steady_state({"w": 20})
    assert any("The table 'k' is read at" in str(warning.message) for warning in seen)


def test_what_does_not_apply_is_named(models):
    with pytest.raises(ValueError, match="stepper takes no model with a latent_heat"):
        models[1].stepper(["q"], {"mean": tp.Output()}, dt=0.1)
    with pytest.raises(ValueError, match="takes no closure"):
        models[1].solve(T, closure=lambda t, c, mu: 0 * c, backend="torch")
    with pytest.raises(ValueError, match="stands in a capacity"):
        models[1].solve(T, {"L": tp.Signal([0, 1], [25, 30])})


@pytest.mark.filterwarnings("ignore:The reduced model is poor")  # its run is coarse too
def test_heat_is_kept_whatever_the_step():
    """The hot half has 3 * 50 to give, the other takes 10 to warm and 100 to melt, and the rest is shared."""
    given = {"capacity": {"T": {"a": 3, "b": 1}}, "initial": {"T": {"a": 350, "b": 290}}}
    mesh = skfem.MeshLine(np.linspace(0, 1, 5)).with_subdomains(PARTS)
    melting = {"T": {"b": (100, 300, 300.01)}}
    fom = tp.FullModel(tp.ReactionDiffusion(mesh, 1, diffusion={"T": 1}, latent_heat=melting, **given))
    rom = tp.reduce(fom, [fom.solve(np.geomspace(1e-2, 50, 20), rtol=1e-2)], modes=5, estimate=False)
    np.testing.assert_allclose(rom.solve([0, 100], rtol=1e-2, method="implicit").states[-1], 310, atol=1e-4)
    np.testing.assert_allclose(rom.steady_state().states[-1], 310, atol=1e-4)


def test_a_large_mesh_keeps_few_points_and_a_positive_mass():
    given = {"capacity": {"T": "1 + T^2"}, "flux": {"left": {"T": 2}}}
    mesh = skfem.MeshLine(np.linspace(0, 1, 251))
    fom = tp.FullModel(tp.ReactionDiffusion(mesh, 1, diffusion={"T": 1}, **given))
    run = fom.solve(np.linspace(0, 1, 21), rtol=1e-4)
    rom = tp.reduce(fom, [run], modes=5, estimate=False)
    assert rom.enthalpy_gather.shape[1] < 100
    np.testing.assert_allclose(rom.solve(run.t).states, run.states, atol=5e-3)
    c = 10 * torch.randn(20, 5, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    masses = rom._system({}).mass({}, c.new_zeros(()), c).matrix @ rom.mass
    assert torch.linalg.eigvalsh(masses).min() > 0


def test_greedy_meets_its_tolerance_on_a_slab_that_freezes():
    given = {"latent_heat": {"T": (1, -0.05, 0.05)}, "dirichlet": {"left": {"T": "w"}}, "initial": {"T": 0.5}}
    mesh, t = skfem.MeshLine(np.linspace(0, 1, 17)), np.linspace(0, 0.2, 11)
    fom = tp.FullModel(tp.ReactionDiffusion(mesh, 1, {"w": -1.0}, {"T": 1}, **given))
    rom = tp.greedy(fom, t=t, ranges={"w": (-1.5, -0.5)}, tol=1e-2, max_runs=0)
    run = fom.solve(t, {"w": -0.83}, rtol=1e-4)
    errors = (rom.solve(t, run.mu).states - run.states).square().mean(dim=-1).sqrt()
    assert errors.max() < 1e-2 * run.states[-1].std()


@pytest.mark.filterwarnings("ignore:The reduced model is poor")  # its runs are coarse
def test_the_start_between_regions_follows_a_parameter_through_the_melting_range(monkeypatch):
    monkeypatch.setenv("TORCHPOD_COMPILED", "0")
    given = {"latent_heat": {"T": {"b": (90, 320, 321)}}, "initial": {"T": {"a": "hot", "b": "cold"}}}
    mesh = skfem.MeshLine(np.linspace(0, 1, 3)).with_subdomains(PARTS)
    fom = tp.FullModel(tp.ReactionDiffusion(mesh, 1, {"hot": 350.0, "cold": 300.0}, {"T": 1}, **given))
    runs = [fom.solve([0, 1e-3, 2e-3], {"hot": hot}, rtol=1e-2) for hot in (305, 350, 420)]
    rom = tp.reduce(fom, runs, modes=3, estimate=False)
    for mu in ({"hot": hot} for hot in (305, 333, 371, 420)):
        np.testing.assert_allclose(rom.solve([0], mu).states, fom.solve([0], mu).states, atol=0.05)
    with pytest.warns(UserWarning, match="off at the nodes that regions share"):
        tp.reduce(fom, [*runs, fom.solve([0, 1e-3], {"cold": 280}, rtol=1e-2)], modes=3, estimate=False)
