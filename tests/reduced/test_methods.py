"""The compiled backend's choice of method, and its linear algebra."""

import math

import pytest
import torch

import torchpod as tp
from tests.cases import gap, model, scalar, small_rom, tensor, times
from torchpod.solvers.compiled import batches


@pytest.fixture
def kernels(monkeypatch):
    """The modules of the kernels that have run."""
    names, entry = [], batches.entry
    monkeypatch.setattr(
        batches, "entry", lambda f, *a: names.append(f.__module__.rpartition(".")[2]) or entry(f, *a)
    )
    return names


def forced(k, w):
    """u' = -k (u - 300 - sin(w t)) - w cos(w t) has the solution 300 + sin(w t)."""
    return scalar(f"-{k}*(u - 300 - sin({w}*t)) + {w}*cos({w}*t)", initial=300)


def test_a_forced_fast_motion_goes_to_the_implicit_method():
    rom = forced(2000, 1)
    auto, explicit = (rom.solve([0, 30], rtol=1e-11, method=method) for method in ("auto", "explicit"))
    assert auto.stats["method"] == "implicit"
    assert 20 * auto.stats["steps"] < explicit.stats["steps"]
    assert float(auto.coefficients[-1]) == pytest.approx(300 + math.sin(30), rel=1e-10)


def test_a_member_comes_back_where_the_implicit_method_is_dearer(kernels):
    rom = forced(40, 40)
    kernels.clear()
    out = rom.solve([0, 200])
    assert kernels == ["explicit", "implicit", "explicit"]
    assert torch.equal(out.coefficients, rom.solve([0, 200], method="explicit").coefficients)


def test_max_steps_is_met_by_the_method_that_can():
    assert (
        scalar("-k*(u - 2)", k=1).solve([0, 1], {"k": 1500}, rtol=1e-5, max_steps=70).stats["method"]
        == "implicit"
    )


@pytest.mark.filterwarnings("ignore:The reduced model")
def test_a_large_model_gives_the_same_by_both_methods():
    """From 48 modes on, LAPACK does the implicit method's algebra."""
    fom = model(
        cells=25, parameters={"a": 1}, diffusion={"u": 1e-3}, reaction={"u": "a*x - u^3"}, initial={"u": "x"}
    )
    states = torch.randn(60, 1, 51, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    rom = tp.reduce(fom, [tp.Trajectory(times(1e-6, 60), states)], snapshots="standard", nonlinearity="full")
    a, found = tensor(1.0, grad=True), []
    for method in ("explicit", "implicit"):
        end = rom.solve([0, 0.5], {"a": a}, method=method).coefficients[-1]
        found.append(torch.cat([end, torch.autograd.grad(end.square().sum(), a)[0][None]]))
    assert rom.dimension == 51
    assert gap(*found) < 1e-7


@pytest.mark.parametrize("room", [500_000, 2000], ids=["all steps", "the first steps"])
def test_kept_stages_give_the_gradient_of_those_that_are_computed_again(room, monkeypatch):
    """A step takes at least 12 stages of 8 doubles. `gradcheck` asks that a second pass give the same bits."""
    a, rom, found = tensor(1.0, grad=True), small_rom(), []
    for size in (room, 0):
        monkeypatch.setattr(batches, "_KEPT", size)
        out = rom.solve(times(4, 7), {"a": a}, method="explicit")
        loss = out.coefficients.square().sum()
        found += [torch.autograd.grad(loss, a, retain_graph=retain)[0] for retain in (True, False)]
    assert found[0] == found[1] and gap(found[0], found[2]) < 1e-12
    assert out.stats["steps"] > 2000 / (12 * 8)
