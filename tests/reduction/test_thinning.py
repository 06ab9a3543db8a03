"""Meshes that are small enough for a test are thinned once the least size of a sample is taken away."""

import pytest
import torch

import torchpod as tp
from tests.cases import box, gap, model, times
from torchpod.reduction.hyperreduction import thinning
from torchpod.reduction.options import Options
from torchpod.reduction.snapshots.plan import Plan

REGIONS = box("tetra", 4).with_subdomains({"core": lambda x: x[0] < 0.5, "shell": lambda x: x[0] > 0.5})
REACTIONS = {
    "two shapes": {"u": "a*u - (1 + x)*u^2*v", "v": "u^2*v - v"},
    "narrow": {"u": "-a*u^3*exp(-60*((x - 0.3*a)^2 + y^2 + z^2))", "v": "u"},
    "one region": {"u": {"core": "a*exp(-u*v)"}},
    "callable": lambda u, x, t, mu: -mu["a"] * u**3,
}


@pytest.fixture(autouse=True)
def small_samples(monkeypatch):
    monkeypatch.setattr(thinning, "_LEAST", 1)


@pytest.mark.parametrize(
    "name",
    [*list(REACTIONS)[:1], *(pytest.param(name, marks=pytest.mark.long) for name in list(REACTIONS)[1:])],
)
def test_thinned_deim_adds_little_to_the_error_of_the_exact_term(name):
    problem = tp.ReactionDiffusion(
        REGIONS,
        parameters={"a": 1.0},
        diffusion={"u": 0.02, "v": 0.05},
        reaction=REACTIONS[name],
        initial={"u": "1 + cos(2*x + y)", "v": "1 + z^2"},
    )
    fom, t = tp.FullModel(problem), times(2, 21)
    *runs, unseen = (fom.solve(t, {"a": a}, rtol=1e-7) for a in (0.5, 1.0, 1.5, 2.0, 1.2))
    (sampler,) = Plan(fom, runs, Options()).samplers
    assert len(sampler.product.diagonal) < len(sampler.points.x) / 5
    roms = [
        tp.reduce(fom, runs, modes=20, snapshots="standard", nonlinearity=n)
        for n in ("deim-quadrature", "full")
    ]
    for run in (runs[1], unseen):
        thinned, exact = (rom.solve(t, run.mu).states for rom in roms)
        assert fom.relative_error(thinned, exact).max() < 0.5 * fom.relative_error(exact, run.states).max()


def test_the_sample_is_a_rule_and_the_loads_are_exact():
    fom = model("tetra", 5, diffusion={"u": 1}, reaction={"u": "u^3"})
    (sampler,) = Plan(fom, [tp.Trajectory([0], torch.zeros(1, 1, len(fom.nodes)))], Options()).samplers
    thin, points = sampler.thinning, sampler.points
    values = (points.x[:, 0] + 2 * points.x[:, 1] * points.x[:, 2])[None]
    snapshot = thin.snapshots(values)
    assert float(thin.weights.sum()) == pytest.approx(1, abs=1e-12)
    assert float(snapshot @ thin.weights) == pytest.approx(1, abs=2e-3)
    x, y, z = fom.nodes.T
    assert gap(thin.loads(snapshot, 1)[0], fom.mass @ (x + 2 * y * z)) < 1e-12
