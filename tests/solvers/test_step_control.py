"""The compiled and the torch integrator take the same steps, and those steps suit a gradient at any tolerance."""

import functools
import itertools
import math

import pytest
import torch

import torchpod as tp
from tests.cases import BACKENDS, gap, model, scalar, small_rom, tensor, times
from torchpod.solvers.in_torch import step
from torchpod.solvers.in_torch.implicit import Implicit

TWINS = ("compiled", "torch")
methods = pytest.mark.parametrize("method", ["explicit", "implicit"])
gradients = pytest.mark.parametrize("gradient", [False, True], ids=["value", "gradient"])
equation, two_species = functools.cache(scalar), functools.cache(small_rom)


@pytest.fixture(autouse=True)
def torch_holds_its_implicit_step_as_a_kernel_does(monkeypatch):
    monkeypatch.setattr(step, "KEEPS_FACTORS", True)


def same_steps(rom, t, mu, **options):
    compiled, in_torch = (rom.solve(t, mu, backend=backend, **options) for backend in TWINS)
    assert compiled.stats["method"] == in_torch.stats["method"]
    for name in ("steps", "rejected"):
        assert compiled.stats[name].tolist() == in_torch.stats[name].tolist()
    assert gap(compiled.coefficients, in_torch.coefficients) < 1e-2 * options["rtol"]
    return compiled.stats


@gradients
@pytest.mark.parametrize("rtol", [1e-4, 1e-8])
def test_explicit_steps_are_the_same(rtol, gradient):
    same_steps(two_species(), times(3, 9), {"a": tensor([0.8, 1.0, 1.2], gradient)}, rtol=rtol)


@gradients
@pytest.mark.parametrize(("method", "rtol"), [("explicit", 1e-4), ("explicit", 1e-6), ("implicit", 1e-6)])
def test_steps_are_the_same_across_jumps_and_kinks(method, rtol, gradient):
    rom = equation("k*(heaviside(t - 0.7) - u) + abs(t - 1.3)*cos(9*t)", k=1)
    stats = same_steps(rom, times(2, 4), {"k": tensor([1.0, 30.0], gradient)}, method=method, rtol=rtol)
    assert stats["rejected"].any()


@methods
def test_steps_are_the_same_at_rest(method):
    mu = {"a": tensor([0.0, 1e-3], grad=True)}
    same_steps(equation("300 - u + a*sin(9*t)", initial=300, a=0), [0, 2], mu, method=method, rtol=1e-3)


def test_implicit_steps_differ_only_by_newtons_method():
    """A kernel keeps its Jacobian and iterates as needed. In torch no attempt may depend on a value."""
    compiled, in_torch = (
        int(two_species().solve([0, 3], method="implicit", backend=backend).stats["steps"])
        for backend in TWINS
    )
    assert in_torch == pytest.approx(compiled, rel=0.05)


@gradients
def test_the_same_members_turn_implicit(gradient):
    mu = {"k": tensor([1.0, 60.0, 1e4, 1e7], gradient)}
    assert same_steps(equation("k*(2 + sin(3*t) - u)", k=1), [0, 1], mu, rtol=1e-5)["method"] == "mixed"


def test_the_same_member_turns_implicit_to_meet_max_steps():
    stats = same_steps(equation("-k*(u - 2)", k=1), [0, 1], {"k": 1500}, rtol=1e-5, max_steps=70)
    assert stats["method"] == "implicit"


def test_the_same_member_comes_back_where_the_implicit_method_is_dearer(monkeypatch):
    trials, begin = [], Implicit.begin
    monkeypatch.setattr(Implicit, "begin", lambda *arguments: trials.append(1) or begin(*arguments))
    rom = equation("-40*(u - 300 - sin(40*t)) + 40*cos(40*t)", initial=300)
    assert [rom.solve([0, 14], rtol=1e-7, backend=b).stats["method"] for b in TWINS] == ["explicit"] * 2
    assert trials


@pytest.mark.parametrize("method", ["auto", "explicit", "implicit"])
@pytest.mark.parametrize("problem", ["two species", "small motion", "at rest"])
def test_a_looser_tolerance_never_takes_more_work_for_a_gradient(problem, method):
    """Even where the state moves by only a few such tolerances."""
    rom = two_species() if problem == "two species" else equation("300 - u + a*sin(9*t)", initial=300, a=0)
    mu = {"a": tensor(0.0 if problem == "at rest" else 1.0, grad=True)}
    for tolerances in (
        [{"rtol": 10.0**-k} for k in range(9, 0, -1)],
        [{"atol": 10.0**-k} for k in range(10, -1, -2)],
        [{"rtol": 10.0**-k, "atol": 10.0**-k} for k in range(9, 0, -1)],
    ):
        stats = [rom.solve(times(6, 9), mu, method=method, **options).stats for options in tolerances]
        # Explicit work counts in steps of 14 evaluations. Where the steps fall is chance, which is worth one or two.
        steps = [float(s["evaluations"] / 14 if s["method"] == "explicit" else s["steps"]) for s in stats]
        assert all(steps[k] <= min(steps[:k]) + 2 for k in range(1, len(steps))), steps


def test_a_looser_rtol_alone_takes_less_work_and_is_met():
    rom, t = two_species(), times(6, 33)
    exact, work = rom.solve(t, rtol=1e-12, atol=1e-14).coefficients, []
    for rtol in (1e-8, 1e-6, 3e-5, 1e-4, 1e-3, 1e-2):
        out = rom.solve(t, rtol=rtol, method="explicit")
        assert gap(out.coefficients, exact) < rtol
        work.append(int(out.stats["evaluations"]))
    assert all(looser <= 1.1 * tighter for tighter, looser in itertools.pairwise(work)), work


@pytest.mark.parametrize("backend", TWINS)
def test_a_loose_rtol_holds_for_a_state_far_smaller_than_the_runs(backend):
    out = equation("u*(1 - u)").solve([0, 13], None, [1e-6], rtol=1e-4, backend=backend)
    assert float(out.coefficients[-1]) == pytest.approx(1 / (1 + (1e6 - 1) * math.exp(-13)), rel=1e-3)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    ("amplitude", "onset", "rtol", "error"), [(0, 9, 1e-6, 1e-6), (0, 1.5, 1e-6, 1e-5), (0.1, 9, 1e-2, 1e-2)]
)
def test_the_gradient_in_a_wave_that_hardly_moves_the_state(amplitude, onset, rtol, error, backend):
    """The state rests throughout, rests until a source sets in, or moves by less than the tolerance."""
    a = tensor(amplitude, grad=True)
    rom = equation("300 - u + a*sin(20*t)*heaviside(1.4 - t) + 100*heaviside(t - s)", initial=300, a=0, s=0)
    end = rom.solve([0, 2], {"a": a, "s": onset}, rtol=rtol, backend=backend).coefficients[-1, 0]
    exact = (math.sin(28) - 20 * math.cos(28) + 20 * math.exp(-1.4)) / 401 * math.exp(-0.6)
    assert float(torch.autograd.grad(end, a)[0]) == pytest.approx(exact, rel=error)


@methods
def test_the_gradient_of_an_oscillator_at_rest(method):
    fom = model(cells=1, degree=1, diffusion={"u": 0, "v": 0}, reaction={"u": "v", "v": "-u"})
    states = torch.randn(8, 2, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    with pytest.warns(UserWarning):
        rom = tp.reduce(fom, [tp.Trajectory(times(1, 8), states)], snapshots="standard", product="L2")
    start, push = torch.zeros(4, dtype=torch.float64, requires_grad=True), tensor([1.0, 0, 0, 0])
    end = rom.solve([0, 20 * math.pi], None, start, method=method).coefficients[-1]
    assert gap(torch.autograd.grad(end, start, push)[0], push) < 1e-7


@pytest.mark.parametrize("formula", ["sqrt(max(t - s, 0))", "sqrt(max(s - t, 0))"])
def test_the_gradient_in_the_onset_of_a_root(formula):
    s = tensor(0.5, grad=True)
    end = scalar(formula, s=0).solve([0, 1], {"s": s}).coefficients[-1, 0]
    assert abs(float(torch.autograd.grad(end, s)[0])) == pytest.approx(math.sqrt(0.5), rel=1e-5)
