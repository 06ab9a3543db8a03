"""Steady states of both models, against closed forms, NAFEMS's values and long solves."""

import functools
import math
import warnings

import numpy as np
import pytest
import skfem
import torch

import torchpod as tp
from scripts.bench import module
from tests import cases
from tests.cases import box, gap, model, tensor, times

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
PEAK = {"peak": tp.Output(kind="max")}


def exact_rom(fom):
    """Its modes span all nodes of a small mesh, so it is the full model in other coordinates."""
    shape, random = (len(fom.species), len(fom.nodes)), np.random.default_rng(0)
    count = math.prod(shape) + 2
    runs = [tp.Trajectory(times(1e-6, count), 1 + random.random((count, *shape)))]
    with warnings.catch_warnings(action="ignore"):  # the runs are made up
        rom = tp.reduce(fom, runs, snapshots="standard", product="L2", nonlinearity="full", tol=1e-9)
    return rom.without_warnings()


def both(fom):
    return fom, exact_rom(fom)


def test_nafems_t2():
    problem = tp.ReactionDiffusion(
        box("line", 8, high=0.1),
        parameters={"wall": 1000},
        diffusion={"T": 55.6},
        capacity={"T": 7850 * 460},
        dirichlet={"left": {"T": "wall"}},
        flux={"right": {"T": "0.98*5.67e-8*(300^4 - T^4)"}},
    )
    fom, end = tp.FullModel(problem), {"end": tp.Output(at=0.1)}
    rom = tp.reduce(fom, [fom.steady_state({"wall": wall}) for wall in (800, 1200)])
    for own in (fom, rom):
        found = own.steady_state()
        assert found.stable and own.measure(found, end)["end"].tolist() == pytest.approx([927.0076], abs=1e-4)


def test_nafems_t4_says_when_its_runs_are_too_few():
    heights = np.append(np.linspace(0, 1, 15) ** 2 / 5, np.linspace(0.25, 1, 16))
    mesh = skfem.MeshQuad.init_tensor(0.6 * (1 - np.linspace(1, 0, 19) ** 2), heights)
    cooled = {side: {"T": "-h*T"} for side in ("right", "top")}
    given = {"parameters": {"h": 750}, "diffusion": {"T": 52}, "dirichlet": {"bottom": {"T": 100}}}
    fom, point = (
        tp.FullModel(tp.ReactionDiffusion(mesh, flux=cooled, **given)),
        {"E": tp.Output(at=(0.6, 0.2))},
    )
    run = fom.steady_state()
    assert fom.measure(run, point)["E"].item() == pytest.approx(18.2538, abs=2e-3)
    with pytest.warns(UserWarning, match="worse between its runs"):
        poor = tp.reduce(fom, [fom.steady_state({"h": h}) for h in (100, 2000)])
    assert poor.training_errors["T"] > 1e-3 and tp.validate(fom, poor, [run]).errors > 1e-3
    with pytest.warns(UserWarning, match="worse between its runs"):
        tp.reduce(fom, [fom.solve([0, 1e3], {"h": h}) for h in (100, 2000)])
    rom = tp.reduce(fom, [fom.steady_state({"h": h}) for h in np.geomspace(100, 2000, 7)])
    assert rom.measure(rom.steady_state(), point)["E"].item() == pytest.approx(18.2538, abs=3e-3)
    with pytest.warns(UserWarning, match="steady states alone"):
        rom.solve([0, 1e-4], backend="torch")


@pytest.mark.parametrize(
    ("symmetry", "critical", "centre"),
    [(None, 0.878458, 1.186842), ("cylindrical", 2.0, 1.386294), ("spherical", 3.321992, 1.607457)],
)
def test_ignition(symmetry, critical, centre):
    given = {"diffusion": {"u": 1}, "reaction": {"u": "d*exp(u)"}, "dirichlet": {"right": {"u": 0}}}
    fom = model(cells=16, parameters={"d": 1}, symmetry=symmetry, **given)
    for own in both(fom):
        lower = own.steady_state({"d": critical * (1 - 1e-4)})
        upper = own.steady_state(
            {"d": critical * (1 - 1e-4)}, guess=tp.Trajectory([0], 1.1 * lower.states[0])
        )
        below, above = (own.measure(state, PEAK)["peak"].item() for state in (lower, upper))
        assert lower.stable and not upper.stable and (below + above) / 2 == pytest.approx(centre, abs=3e-4)
        for guess in (None, lower):
            with pytest.raises(tp.SolverError, match="no steady state.*ignition"):
                own.steady_state({"d": critical * (1 + 1e-4)}, guess=guess)


@pytest.mark.parametrize(("offset", "unit"), [(0, 1), (300, 1e-9)])
def test_the_start_chooses_the_branch(offset, unit):
    cubic = f"-{unit}*(u - {offset})*(u - {offset + 0.3})*(u - {offset + 1})"
    given = {"diffusion": {"u": unit}, "reaction": {"u": cubic}, "initial": {"u": f"{offset} + a"}}
    for own in both(model(cells=2, degree=1, parameters={"a": 0}, **given)):
        for start, end in ((0.29, 0), (0.31, 1), (0.7, 1), (-2, 0), (0.14, 0)):
            assert own.steady_state({"a": start}).states.mean().item() == pytest.approx(
                offset + end, abs=1e-6
            )
        middle = own.steady_state(guess=tp.Trajectory([0], [[offset + 0.35] * 3]))
        assert not middle.stable and middle.states.mean().item() == pytest.approx(offset + 0.3)


def test_a_passing_trigger_switches_the_branch():
    """Newton's method goes from this start to zero in one step, and finds that stable."""
    reaction = {"u": "u*(1 - u)*(u - 0.3) + v", "v": "-v"}
    fom = model(cells=1, degree=1, diffusion={"u": 1, "v": 1}, reaction=reaction, initial={"v": 0.6})
    for own in both(fom):
        assert own.steady_state().states[0, :, 0].tolist() == pytest.approx([1, 0], abs=1e-9)


def test_a_start_at_an_unstable_state_is_told():
    fom = model(
        cells=2, parameters={"a": 0}, diffusion={"u": 1}, reaction={"u": "u*(1 - u)"}, initial={"u": "a"}
    )
    with pytest.warns(UserWarning, match="unstable"):
        assert not fom.steady_state().stable
    assert fom.steady_state({"a": 1e-12}).states.mean().item() == pytest.approx(1)


@functools.cache
def brusselator(cells):
    reaction = {"u": "1 + u^2*v - (b + 1)*u", "v": "b*u - u^2*v"}
    given = {"diffusion": {"u": 0.01, "v": 0.01}, "reaction": reaction, "initial": {"u": 1.5, "v": 2}}
    return model(cells=cells, degree=1, parameters={"b": 3}, **given)


def test_a_limit_cycle_is_no_steady_state():
    for own in both(brusselator(1)):
        with pytest.raises(tp.SolverError, match="oscillating"):
            own.steady_state()
        focus = own.steady_state({"b": 1.9})
        assert focus.stable and focus.states[0, :, 0].tolist() == pytest.approx([1, 1.9])
        assert not own.steady_state(guess=focus).stable


@pytest.mark.parametrize("b", [1.98, 2.02])
def test_stability_on_a_mesh_too_large_for_all_eigenvalues(b):
    fom = brusselator(300)
    assert fom.steady_state({"b": b}, guess=tensor([[1.0], [2.0]]).expand(2, 301)).stable == (b < 2)


@pytest.mark.parametrize("growth", [9.8, 9.9, 4e4])
def test_a_linear_problem_that_grows(growth):
    given = {"diffusion": {"u": 1}, "reaction": {"u": f"1 + {growth}*u"}, "dirichlet": {"all": {"u": 0}}}
    fom = model(cells=300, **given)
    assert fom.steady_state(guess=torch.zeros(601)).stable == (growth < math.pi**2)
    if growth > math.pi**2:
        with pytest.raises(tp.SolverError, match="unstable"):
            fom.steady_state()


def test_a_cycle_around_a_stable_focus():
    """It attracts only within r = 0.1, and a stable cycle lies beyond."""
    growth = "(u^2 + v^2 - 0.01)*(1 - u^2 - v^2)"
    reaction = {"u": f"{growth}*u - v", "v": f"{growth}*v + u"}
    given = {"diffusion": {"u": 1, "v": 1}, "reaction": reaction, "initial": {"u": "a"}}
    rom = exact_rom(model(cells=1, degree=1, parameters={"a": 0}, **given))
    found = rom.steady_state({"a": [0.08, 0.12]}, on_failure="mark")
    assert found.failed.tolist() == [False, True] and found.states[0, 0].abs().max() < 1e-9


@functools.cache
def closed(conductivity="k"):
    """Two materials, with a flux that takes out what it puts in, unless there is a power or a loss."""
    mesh = box("line", 8, high=0.1).with_subdomains({"a": lambda x: x[0] < 0.05, "b": lambda x: x[0] > 0.05})
    problem = tp.ReactionDiffusion(
        mesh,
        parameters={"c": 3, "k": 40, "P": 0, "h": 0, "q": 0},
        capacity={"T": {"a": 1e6, "b": "c*1e6"}},
        diffusion={"T": conductivity},
        flux={"left": {"T": "q + P"}, "right": {"T": "h*(280 - T) - q"}},
        initial={"T": "300 + 1000*x"},
    )
    return tp.FullModel(problem)


@pytest.mark.parametrize("conductivity", ["k", "k*T/300"])
def test_a_closed_body_keeps_its_heat(conductivity):
    fom = closed(conductivity)
    runs = [fom.solve(times(400, 21), {"c": c, "q": q}, rtol=1e-6) for c, q in ((2, 0), (4, 1e4))]
    rom = tp.reduce(fom, runs).without_warnings()
    for own, error in ((fom, 1e-9), (rom, 1e-2)):
        found = own.steady_state()
        assert found.stable and (found.states - (325 + 3 * 375) / 4).abs().max() < error
        expected = fom.solve([0, 1e4], {"q": 5e3}).states[-1]
        assert (own.steady_state({"q": 5e3}).states - expected).abs().max() < max(error, 1e-5)
        assert (own.steady_state({"h": 100}).states - 280).abs().max() < 10 * error
        with pytest.raises(tp.SolverError, match="closed body"):
            own.steady_state({"P": 1})
    assert (fom.steady_state({"h": 1e-4}).states - 280).abs().max() < 1e-3
    c = tensor(3.0, True)
    slope = torch.autograd.grad(rom.mean(rom.steady_state({"c": c})).sum(), c)[0]
    assert slope.item() == pytest.approx(50 / 16, rel=2e-3)


def test_a_closed_body_that_is_solved_by_multigrid():
    fom, off = tp.FullModel(module.problem(9000)), dict.fromkeys(("h", *module.POWERS), 0)
    guess = 300 + 1e3 * fom.nodes[:, 0]  # the body is symmetric about its middle
    assert (fom.steady_state(off, guess=guess).states - 321).abs().max() < 1e-5
    with pytest.raises(tp.SolverError, match="closed body"):
        fom.steady_state(off | {"P1": 1e-3})


def test_totals_between_species():
    reaction = {"a": "2*(k*b - a^2)", "b": "a^2 - k*b"}
    given = {"diffusion": {"a": 1, "b": 0.1}, "reaction": reaction, "initial": {"a": "2*n*x"}}
    fom, rom = both(model(cells=3, degree=1, parameters={"k": 2, "n": 6}, **given))
    for own in (fom, rom):  # a + 2 b = n and a^2 = k b
        assert own.steady_state().states[0, :, 1].tolist() == pytest.approx([2, 2], rel=1e-9)
    k, n = tensor(2.0, True), tensor(6.0, True)
    slopes = torch.autograd.grad(rom.mean(rom.steady_state({"k": k, "n": n}))[0, 0], (k, n))
    assert [slope.item() for slope in slopes] == pytest.approx([2 / 5, 1 / 5], rel=1e-5)


def test_a_limit_that_depends_on_the_way():
    """An epidemic's survivors: log(s) = r (s - 1.1)."""
    given = {
        "diffusion": {"s": 1, "i": 1},
        "reaction": {"s": "-r*s*i", "i": "r*s*i - i"},
        "initial": {"s": 1, "i": 0.1},
    }
    fom, rom = both(model(cells=1, degree=1, parameters={"r": 2}, **given))
    for own in (fom, rom):
        s = own.steady_state().states[0, 0, 0].item()
        assert s < 0.5 and math.log(s) == pytest.approx(2 * (s - 1.1), abs=1e-4)
    r = tensor(2.0, True)
    slope = torch.autograd.grad(rom.steady_state({"r": r}).states[0, 0, 0], r)[0]
    assert slope.item() == pytest.approx((s - 1.1) / (1 / s - 2), rel=1e-4)


def test_a_multiple_root():
    for own in both(model(cells=2, diffusion={"u": 1}, reaction={"u": "-u^3"}, initial={"u": "1 + x"})):
        assert own.steady_state().states.abs().max() < 1e-4


def test_batches_failures_and_gradients():
    rom = cases.scalar("a - b*u^2", a=1.0, b=1.0)
    a, b = tensor([[4.0], [-1.0], [math.nan]], True), tensor([1.0, 4.0], True)
    found = rom.steady_state({"a": a, "b": b}, on_failure="mark")
    assert found.coefficients.shape == (1, 3, 2, 1) and found.t.tolist() == [0]
    assert found.failed[:, 0].tolist() == [False, True, True] and torch.equal(found.stable, ~found.failed)
    assert found.states[0, 0, :, 0, 0].tolist() == pytest.approx([2, 1]) and found.states[0, 1:].isnan().all()
    found.states[0, 0, :, 0, 0].sum().backward()
    assert a.grad.flatten().tolist() == pytest.approx([3 / 8, 0, 0]) and b.grad.tolist() == pytest.approx(
        [-1, -1 / 8]
    )
    with pytest.raises(tp.SolverError, match="'a': -1"):
        rom.steady_state({"a": [4, -1]})

    def root(a):
        return rom.steady_state({"a": a}).states[0, 0, 0]

    a = tensor(4.0, True)
    assert torch.func.grad(root)(a).item() == torch.func.jacfwd(root)(a).item() == pytest.approx(1 / 4)
    assert torch.autograd.functional.hessian(root, a).item() == pytest.approx(-1 / 32)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_learned_reaction(dtype):
    class Decay(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.rate = torch.nn.Parameter(tensor(4.0))

        def forward(self, u, x, t, mu):
            return 1 - self.rate * u * u

    rom = exact_rom(model(cells=2, degree=1, diffusion={"u": 1}, reaction=Decay())).to(dtype)
    found = rom.mean(rom.steady_state())
    found.backward()
    assert (found.item(), rom.reaction.rate.grad.item()) == pytest.approx((1 / 2, -1 / 16), rel=1e-4)


def test_other_calls_take_it():
    fom, runs = cases.small()
    rom, mu = tp.reduce(fom, runs, modes=8, estimate=True), {"a": 1.1}
    run, found = fom.steady_state(mu), rom.steady_state(mu)
    assert gap(fom.solve([0, 1], mu, initial=run).states, run.states) < 1e-7
    assert gap(rom.solve([0, 1], mu, initial=found).states, found.states) < 1e-7
    errors = torch.stack(
        [fom.norm((found.states - run.states) * torch.eye(2)[s, :, None], "L2") for s in (0, 1)], 1
    )
    torch.testing.assert_close(rom.estimate(found), errors, rtol=0.3, atol=1e-7)


def test_what_points_to_it_and_what_it_refuses():
    fom, rom = cases.small()[0], cases.scalar("a - u", a=1.0)
    for own in (fom, rom):
        for t in ([0, math.inf], math.inf):
            with pytest.raises(ValueError, match="steady_state"):
                own.solve(t)
        with pytest.raises(ValueError, match=r"steady_state needs.*mu\['a'\]"):
            own.steady_state({"a": tp.Signal([0, 1], [1, 2])})
    with pytest.raises(ValueError, match="steady_state"):
        model(diffusion={"u": 1}, capacity={"u": 0})
    with pytest.raises(ValueError, match=r"reaction\['u'\] does"):
        model(diffusion={"u": 1}, reaction={"u": "exp(-t) - u"}).steady_state()


def test_a_search_for_steady_states_and_their_linearisation():
    fom, end = closed(), {"end": tp.Output(at=0)}
    rom = tp.greedy(fom, "steady", {"h": (10, 1e4, "log"), "P": (0, 1e4)}, outputs=end)
    mu = {"h": 200, "P": 5e3}
    assert rom.structure.steady and rom.measure(rom.steady_state(mu), end)["end"].item() == pytest.approx(
        317.5
    )
    with pytest.warns(UserWarning, match="only the gains at omega = 0 hold"):
        gain = rom.linearize(["P"], end, mu).frequency_response([0.0]).real.item()
    assert gain == pytest.approx(1 / 200 + 0.1 / 40)
