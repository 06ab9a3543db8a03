"""A table in a reduced model acts as the formula that it spells out."""

import numpy as np
import pytest
import skfem
import torch

import torchpod as tp

T = np.linspace(0, 0.5, 11)
ROWS = np.linspace(0, 2, 100)


@pytest.fixture(scope="module")
def models():
    mesh = skfem.MeshLine(np.linspace(0, 1, 7)).with_subdomains(
        {"a": lambda x: x[0] < 0.5, "b": lambda x: x[0] > 0.5}
    )
    problem = tp.ReactionDiffusion(
        mesh,
        1,
        parameters={"q": 1.0},
        diffusion={"u": "k(u)"},
        flux={"left": {"u": "g(q) - u"}},
        initial={"u": {"a": "q", "b": 0.5}},
        tables={"k": (ROWS, 1 + np.sin(ROWS)), "g": ([0, 1.2, 9], [0, 1.2, 3])},
    )
    fom = tp.FullModel(problem)
    runs = [fom.solve(T, {"q": q}, rtol=1e-5) for q in (0.8, 1.5)]
    return fom, tp.reduce(fom, runs, modes=7, nonlinearity="full").without_warnings()


def test_with_all_modes_it_is_the_full_model_in_each_backend_and_file(models, tmp_path):
    fom, rom = models
    rom.save(tmp_path / "rom.safetensors")
    run = fom.solve(T, {"q": 1.3}, rtol=1e-6)
    for model, backend in (tp.load(tmp_path / "rom.safetensors"), "compiled"), (rom, "torch"):
        np.testing.assert_allclose(
            model.solve(T, run.mu, backend=backend, rtol=1e-5).states, run.states, atol=1e-4
        )


def test_the_gradient_is_the_difference_quotient(models):
    q = torch.tensor([1.3, 1.2999, 1.3001], dtype=torch.float64, requires_grad=True)
    ends = models[1].solve(T, {"q": q}, rtol=1e-10).states[-1, :, 0, -1]
    ends[0].backward()
    assert float(q.grad[0]) == pytest.approx(float((ends[2] - ends[1]).detach()) / 2e-4, rel=1e-4)


def test_the_stepper_follows_the_solve(models):
    rom, outputs = models[1], {"mean": tp.Output()}
    stepper = rom.stepper(["q"], outputs, dt=0.005)
    u = torch.ones(1, dtype=torch.float64)
    state = stepper.initial()
    for _ in range(100):
        state, y = stepper(state, u)
    assert float(y) == pytest.approx(float(rom.measure(rom.solve(T), outputs)["mean"][-1]), abs=1e-3)


def test_leaving_a_table_is_warned_of_once(models, tmp_path):
    models[1].save(tmp_path / "rom.safetensors")
    rom = tp.load(tmp_path / "rom.safetensors")
    with pytest.warns(UserWarning, match="The table 'k' is read at 5") as caught:
        for _ in range(2):
            rom.solve(T, initial=rom.project(torch.full((1, 7), 5.0, dtype=torch.float64)))
    assert len(caught) == 1
