"""Going on from an earlier solve, and outputs at the time of a wall's jump, in both models."""

import copy
import functools

import numpy as np
import pytest
import skfem
import torch

import torchpod as tp
from tests.cases import BACKENDS, gap, tensor

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def rod(wall="wall", capacity=3.8e6, cells=10, **parameters):
    return tp.FullModel(
        tp.ReactionDiffusion(
            skfem.MeshLine(np.linspace(0, 0.1, cells + 1)),
            parameters={"wall": 293.0, **parameters},
            capacity={"T": capacity},
            diffusion={"T": 45},
            dirichlet={"left": {"T": wall}},
            initial={"T": 293},
        )
    )


def trained(fom, values, **options):
    t = np.append(0, np.geomspace(1e-3, 300, 40))
    return fom, tp.reduce(fom, [fom.solve(t, mu, rtol=1e-7) for mu in values], tol=1e-6, **options)


@functools.cache
def models():
    fom = rod(capacity="c*(1 + 5*x)", c=3.8e6)
    return trained(fom, [{"wall": wall, "c": c} for wall, c in ((293, 3.8e6), (350, 3e6), (350, 4e6))])


@functools.cache
def switched():
    fom = rod("293 + (wall - 293)*heaviside(t - s)", s=0.0)
    return trained(fom, [{"wall": wall, "s": s} for wall, s in ((293, 20), (350, 0))])


@pytest.fixture(params=["full", "reduced"])
def model(request):
    fom, rom = models()
    return fom if request.param == "full" else copy.deepcopy(rom)


def test_a_new_wall_value_does_not_heat_the_far_end(model):
    first = model.solve([0, 10], {"wall": 293})
    second = model.solve([10, 10.01], {"wall": 350}, initial=first)
    assert abs(second.states[-1, 0, 10] - 293) < 1e-3 and abs(second.states[-1, 0, 0] - 350) < 1e-9
    assert gap(second.states[0], first.states[-1]) < 1e-14


def test_a_loop_is_the_solve_with_a_step_signal(model):
    walls, t = [350.0, 293.0, 330.0, 330.0, 300.0], np.arange(6) * 5.0
    whole, out = model.solve(t, {"wall": tp.Signal(t[:-1], walls, kind="step")}).states, None
    for k, wall in enumerate(walls):
        out = model.solve([0, 5], {"wall": wall}, out)
        assert (out.states[-1] - whole[k + 1]).abs().max() < 1e-5


def test_each_model_goes_on_from_the_other_with_a_new_capacity():
    fom, rom = models()
    mu = {"wall": 300, "c": 3.2e6}
    run, solution = (model.solve([0, 20], {"wall": 340}) for model in (fom, rom))
    truth = fom.solve([20, 25], mu, run).states
    for model, earlier in ((fom, solution), (rom, run), (rom, solution)):
        assert (model.solve([20, 25], mu, earlier).states - truth).abs().max() < 0.01


@pytest.mark.parametrize("backend", BACKENDS[:2])
def test_going_on_takes_batches_and_gradients(backend):
    rom, walls = models()[1], tensor([[340.0, 300.0, 320.0], [295.0, 345.0, 320.0]], grad=True)
    first = rom.solve([0, 2], {"wall": walls[0]}, backend=backend)
    loop = rom.mean(rom.solve([2, 4], {"wall": walls[1]}, first, backend=backend))
    whole = rom.mean(rom.solve([0, 2, 4], {"wall": tp.Signal([0, 2], walls, kind="step")}, backend=backend))
    assert gap(loop, whole[1:]) < 1e-8
    assert gap(*(torch.autograd.grad(y.sum(), walls)[0] for y in (loop, whole[1:]))) < 1e-6
    assert rom.solve([0, 1], {"wall": walls[1]}, rom.solve([0, 1])).states.shape == (2, 3, 1, 21)
    with pytest.raises(ValueError, match=r"do not broadcast.*initial \(3,\)"):
        rom.solve([0, 1], {"wall": [300, 310]}, first)


@pytest.mark.parametrize("passed", [lambda c: c, lambda c: c.tolist(), lambda c: c.clone().numpy()])
def test_last_coefficients_with_another_wall_value_warn_once(passed):
    rom = copy.deepcopy(models()[1])
    last = rom.solve([0, 10], {"wall": 300}).coefficients[-1]
    rom.solve([10, 11], {"wall": 300, "c": 3.5e6}, passed(last))
    with pytest.warns(UserWarning, match="other boundary values.*initial=solution"):
        out = rom.solve([10, 11], {"wall": 350}, passed(last))
    assert gap(out.coefficients[0], last) < 1e-14  # they keep their meaning
    rom.solve([10, 11], {"wall": 340}, passed(last))


def test_one_member_of_a_batch_is_known_again_and_a_projection_is_not():
    rom = copy.deepcopy(models()[1])
    out = rom.solve([0, 10], {"wall": [300, 320]})
    rom.solve([0, 1], {"wall": [300, 320]}, out.coefficients[-1])
    rom.solve([0, 1], {"wall": 350}, rom.project(out.states[-1], {"wall": 350}))
    with pytest.warns(UserWarning, match="initial=solution"):
        rom.solve([0, 1], {"wall": 300}, out.coefficients[-1, 1])


@pytest.mark.parametrize("place", [(1, 0), (1, 99), (-1, 99)])
def test_any_time_and_member_of_a_plan_is_known_again(place):
    rom = copy.deepcopy(models()[1])
    walls = torch.linspace(300, 340, 100, dtype=torch.float64)
    plan = rom.solve([0, 10, 20], {"wall": walls})
    start = plan.coefficients[place].clone()
    rom.solve([0, 1], {"wall": walls[place[1]]}, start)
    with pytest.warns(UserWarning, match="initial=solution"):
        rom.solve([0, 1], {"wall": 293}, start)


def test_no_wall_jumps_until_time_has_passed():
    rom = models()[1]
    out = rom.solve([0, 10], {"wall": [340, 330]})
    assert gap(rom.solve([10, 10, 11], {"wall": 300}, out).states[:2], out.states[-1]) < 1e-12
    paused = rom.solve([10], {"wall": 320}, out)
    assert gap(paused.states, out.states[-1]) < 1e-12
    assert gap(*(rom.solve([10, 11], {"wall": 300}, start).states for start in (paused, out))) < 1e-12


def test_a_solution_of_another_model_is_refused_but_not_that_of_a_cast():
    rom = models()[1]
    out = rom.solve([0, 10], {"wall": 340})
    with pytest.raises(ValueError, match="other modes"):
        rom.truncate(3).solve([0, 1], initial=out)
    single = copy.deepcopy(rom).float().solve([0, 1], {"wall": 300}, out)
    assert gap(single.states, rom.solve([0, 1], {"wall": 300}, out).states) < 1e-4


def test_the_estimate_sees_the_jump_between_two_solves():
    fom, large = trained(rod(), [{"wall": 293}, {"wall": 350}], estimate=True)
    rom = large.truncate(4)
    first = rom.solve([0, 100], {"wall": 350})
    t, mu = [100, 101, 103], {"wall": 293}
    out = rom.solve(t, mu, first)
    errors = fom.norm(out.states - fom.solve(t, mu, first).states, "L2")
    assert gap(rom.estimate(out)[:, 0], errors) < 0.1


def test_code_asters_ttnl303_at_the_time_of_its_jump():
    fom = tp.FullModel(
        tp.ReactionDiffusion(
            skfem.MeshLine(np.linspace(0, 0.2, 21)),
            parameters={"wall": 100.0},
            capacity={"T": 8e6},
            diffusion={"T": "200 + T"},
            dirichlet={"left": {"T": "wall"}, "right": {"T": 100}},
            initial={"T": 100},
        )
    )
    t, mu = np.arange(27) / 2, {"wall": tp.Signal([0, 10], [200, 100], kind="step")}
    run = fom.solve(t, mu, rtol=1e-6)
    for states in (run.states, tp.reduce(fom, [run], tol=1e-5).solve(t, mu).states):
        assert abs(states[20, 0, 1] - 175.6) < 0.5 and states[20].max() < 200 + 1e-9


@pytest.mark.parametrize(
    ("knots", "t"),
    [
        (np.cumsum([0] + [0.1] * 20), np.linspace(0, 2, 21)),
        (np.linspace(0, 2, 21), np.cumsum([0] + [0.1] * 20)),
        (np.linspace(0, 2, 21), torch.linspace(0, 2, 21)),
        (torch.linspace(0, 2, 21), np.linspace(0, 2, 21)),
        (np.cumsum([-1] + [0.1] * 20), np.linspace(-1, 1, 21)),
    ],
)
def test_a_knot_within_rounding_of_an_output_is_that_time(model, knots, t):
    walls = 300.0 + 40 * (np.arange(21) % 2)
    out = model.solve(t, {"wall": tp.Signal(knots, walls, kind="step")}, rtol=1e-5)
    assert np.allclose(out.states[1:, 0, 0], walls[:-1])


def test_an_output_that_is_meant_to_follow_a_jump_does(model):
    out = model.solve([0, 10, 10 + 1e-9], {"wall": tp.Signal([0, 10], [300, 340], kind="step")}, rtol=1e-5)
    assert np.allclose(out.states[:, 0, 0], [300, 300, 340])


@pytest.mark.parametrize("s", [0.3, 0.1 + 0.2, 0.7 - 0.4])
def test_a_formulas_jump_at_an_output_is_yet_to_come(s):
    for model in switched():
        states = model.solve([0, 0.3, 0.6], {"wall": 350, "s": s}).states
        assert (states[1] - 293).abs().max() < 1e-6 and abs(states[2, 0, 0] - 350) < 1e-9


def test_a_wall_that_is_not_defined_before_its_jump_is_read_at_it():
    assert rod("293 + sqrt(t)*heaviside(t)").solve([0, 1], rtol=1e-4).states[0].eq(293).all()


@pytest.mark.parametrize("backend", BACKENDS)
def test_gradients_at_a_jump_are_those_just_before_it(backend):
    def slopes(rom, end, make):
        t, values = tensor([0, end], grad=True), tensor([340.0, 1.0], grad=True)
        near = rom.probe([[0.005]])(rom.solve(t, make(values), backend=backend))[-1].sum()
        return torch.cat(torch.autograd.grad(near, (t, values)))

    def steps(v):
        return {"wall": tp.Signal([0, 1], v * tensor([1, 300]), kind="step")}

    rom = models()[1]
    assert gap(slopes(rom, 1.0, steps), slopes(rom, 1 - 1e-7, steps)) < 1e-5
    assert slopes(switched()[1], 1.0, lambda v: {"wall": v[0], "s": v[1]}).abs().max() < 1e-5


def test_coefficients_at_a_jump_mean_the_same_to_every_call():
    rom = copy.deepcopy(models()[1])
    mu = {"wall": tp.Signal([0, 10], [340, 300], kind="step")}
    whole, first = rom.solve([0, 10, 12], mu), rom.solve([0, 10], mu)
    assert gap(rom.reconstruct(whole.coefficients, mu, whole.t), whole.states) == 0
    assert gap(rom.project(whole.states[1], mu, 10), whole.coefficients[1]) < 1e-10
    assert gap(rom.solve([10, 12], mu, first.coefficients[-1]).states, whole.states[1:]) < 1e-8


def test_runs_that_went_on_serve_for_training_and_validation():
    fom, t = rod(), np.append(0, np.geomspace(1e-3, 300, 40))
    first = fom.solve(t, {"wall": 330}, rtol=1e-7)
    second = fom.solve(t, {"wall": 350}, first, rtol=1e-7)
    rom = tp.reduce(fom, [first, second], tol=1e-6)
    assert tp.validate(fom, rom, [first, second]).errors.max() < 1e-4
