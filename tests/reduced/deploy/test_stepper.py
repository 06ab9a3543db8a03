"""The stepper against `solve`, the full model and finite differences."""

import copy
import functools
import pickle

import numpy as np
import pytest
import torch

import torchpod as tp
from scripts.bench.counting import counted
from tests.cases import gap, model, scalar, tensor, times
from tests.reduced.deploy.plants import CASES, OUTPUTS, by_solve, random_inputs, rod, stepper


def rolled(cell, u, state=None):
    state, ys = cell.initial() if state is None else state, []
    for values in u:
        state, y = cell(state, values)
        ys.append(y)
    return torch.stack(ys)


@pytest.mark.parametrize("case", CASES)
def test_the_module_and_the_step_follow_solve(case):
    rom, cell = stepper(case)
    assert cell.method == CASES[case].method
    u = random_inputs(rom, cell, 12)
    expected, end = by_solve(rom, cell, u)
    found = rolled(cell, u)
    miss = ((found - expected).abs().amax(dim=0) / (expected.amax(dim=0) - expected.amin(dim=0))).max()
    assert miss < (1e-7 if cell.method == "exact" else 2 * CASES[case].tol)
    cell.reset()
    assert gap(tensor(np.array([cell.step(values) for values in u.numpy()])), found) < 1e-11
    assert cell.t == pytest.approx(12 * cell.dt)
    assert gap(tensor(cell.state), cell.initial(end)) < (1e-7 if cell.method == "exact" else CASES[case].tol)


@pytest.mark.parametrize("case", ["cooled", "radiating", "stiff"])
def test_gradients_in_the_state_and_the_inputs(case):
    rom, cell = stepper(case)
    u = random_inputs(rom, cell, 2)
    state = cell(cell.initial(), u[0])[0]
    arguments = state.requires_grad_(), (0.999 * u[1]).requires_grad_()
    assert torch.autograd.gradcheck(cell, arguments, eps=1e-4, atol=1e-5, fast_mode=True)


@pytest.mark.parametrize(("case", "most"), [("linear", 7), ("radiating", 50), ("stiff", None)])
def test_a_step_launches_the_same_few_kernels_and_reads_nothing_on_the_host(case, most):
    rom, cell = stepper(case)
    found = []
    for members in (2, 64):
        u, state = random_inputs(rom, cell, members), cell.initial().repeat(members, 1)
        with counted() as counts:
            cell(state, u)
        found.append(counts)
    assert found[0] == found[1] and counts.transfers == 0 and counts.kernels <= (most or counts.kernels)


def test_batches_broadcast_and_members_are_independent():
    rom, cell = stepper("stiff")
    u = random_inputs(rom, cell, 6).view(2, 3, -1)
    state, y = cell(cell.initial(), u)
    assert state.shape == (2, 3, cell.size) and y.shape == (2, 3, len(cell.outputs))
    assert gap(y[1, 2], cell(cell.initial(), u[1, 2])[1]) < 1e-13
    assert cell(cell.initial(), u[:0])[1].shape == (0, 3, len(cell.outputs))
    single = copy.deepcopy(cell).float()(cell.initial(), u)[1]
    assert single.dtype == torch.float32 and gap(single, y) < 1e-5


def test_a_thermostat_on_a_wall_agrees_with_the_full_model_over_a_thousand_switches():
    fom, rom = rod("linear")
    sensor = {"T": tp.Output(at=[0.025])}
    cell, wall, walls, readings, switches = rom.stepper(["wall"], sensor, dt=10.0), 400.0, [], [], 0
    while switches < 1000:
        walls.append(wall)
        readings.append(cell.step([wall])[0])
        wall = 400.0 if readings[-1] < 340 else 300.0 if readings[-1] > 341 else wall
        switches += wall != walls[-1]
    # The full model is linear, so its answer is a sum of shifted step responses.
    t, jump = times(10.0 * len(walls), len(walls) + 2, -10.0), tp.Signal([-10, 0], [300, 400], kind="step")
    response = fom.measure(fom.solve(t, {"wall": jump}, rtol=1e-8), sensor)["T"].numpy()[2:] - 300
    expected = 300 + np.convolve(np.diff([300.0, *walls]) / 100, response)[: len(walls)]
    assert abs(expected - readings).max() < 1e-3


@pytest.mark.parametrize("dt", [1e-6, 1e9])
def test_any_dt_is_stable(dt):
    for kind, inputs in (("linear", ["P", "wall"]), ("linear", ["P", "h"]), ("radiating", ["P", "h"])):
        rom = rod(kind)[1]
        cell = rom.stepper(inputs, OUTPUTS, dt=dt, tol=None if kind == "linear" else 1e-3)
        u = random_inputs(rom, cell, 3)
        assert gap(rolled(cell, u), by_solve(rom, cell, u)[0]) < (1e-8 if kind == "linear" else 1e-3)


def test_a_long_step_from_where_the_jacobian_is_zero_reaches_the_steady_state():
    cell = scalar("P^2 - u^3", initial=0.0, reach=8, P=0.0).stepper(
        ["P"], {"u": tp.Output()}, dt=1e5, tol=1e-3
    )
    assert cell.substeps <= 128 and cell.step([8.0])[0] == pytest.approx(4, rel=1e-6)


@pytest.mark.parametrize(("name", "order"), [("exponential", 2), ("exponential", 4), ("rosenbrock", 4)])
def test_the_methods_have_their_order(name, order):
    from torchpod.reduced.deploy.stepping import choice, methods

    plant = forced()._plant
    errors = []
    for substeps in (8, 16):
        method = methods.Method(name, substeps, order, np.array([[-0.7]]))
        state, _ = choice.as_module(plant, methods.step(plant, method, 1.0))(
            [tensor([[1.0, 0.0]]), tensor([[]])]
        )
        errors.append(abs(float(state[0, 0]) - 1 / (1 + np.sin(1.0))))
    assert order - 0.2 < np.log2(errors[0] / errors[1]) < order + 1


@functools.cache
def forced():
    return scalar("-cos(t)*u^2").stepper([], {"u": tp.Output()}, dt=0.5)


def test_it_says_so_if_no_number_of_substeps_will_do():
    rom = scalar("heaviside(t - 0.3337) - u")
    with pytest.warns(UserWarning, match="no number of substeps follows solve within tol=1.0e-07"):
        assert rom.stepper([], {"u": tp.Output()}, dt=0.5, tol=1e-7).substeps == 256


def test_a_step_warns_once_and_refuses_bad_values_without_loss():
    cell = copy.deepcopy(stepper("linear")[1])
    cell.reset()
    with pytest.warns(UserWarning, match=r"input wall = 5000 lies outside \[300, 400\]") as caught:
        cell.step([1e8, 5000]), cell.step({"wall": 6000, "P": 0})
    assert len(caught) == 1
    state = cell.state
    for values, message in (
        ([1.0], "one number for each"),
        ([np.nan, 300], "NaN"),
        ({"p": 1}, "Did you mean 'P'"),
    ):
        with pytest.raises(ValueError, match=message):
            cell.step(values)
    assert (cell.state == state).all() and cell.t == 2 * cell.dt
    twin = pickle.loads(pickle.dumps(cell))
    assert (twin.step(tensor([1e5, 350], grad=True)) == cell.step((1e5, 350))).all()


def test_bad_arguments_are_named():
    rom, cell = stepper("linear")
    for arguments, message in (
        ((["Q"], OUTPUTS), "inputs: parameter='Q'"),
        ((["P", "P"], OUTPUTS), "twice"),
        ((["P"], {}), "outputs is empty"),
        ((["P"], OUTPUTS, {"h": tp.Signal([0, 1], [100, 200])}), "among the inputs"),
    ):
        with pytest.raises(ValueError, match=message):
            rom.stepper(*arguments, dt=1.0)
    with pytest.raises(ValueError, match="dt=0"):
        rom.stepper(["P"], OUTPUTS, dt=0)
    with pytest.raises(ValueError, match=r"u has shape \(3,\)"):
        cell(cell.initial(), [1, 2, 3])
    with pytest.raises(ValueError, match="other modes"):
        cell.initial(rom.truncate(3).solve([0, 1]))


class Sink(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.rate = torch.nn.Parameter(tensor(0.5))

    def forward(self, u, x, t, mu):
        return mu["a"][..., None] - self.rate * u**2


def test_a_learned_reaction_gets_its_gradient(tmp_path):
    sink, outputs = Sink(), {"u": tp.Output()}
    fom = model(cells=1, degree=1, parameters={"a": 0.1}, diffusion={"u": 0}, reaction=sink, initial={"u": 1})
    runs = [fom.solve(times(1, 5), {"a": a}) for a in (0.0, 0.2)]
    rom = tp.reduce(fom, runs, snapshots="standard", nonlinearity="full")
    cell = rom.stepper(["a"], outputs, dt=0.25)
    assert list(cell.parameters()) == [sink.rate]
    sink.rate.data += 0.5  # the cell follows its weights
    end = rolled(cell, torch.zeros(4, 1))[-1, 0]
    # u = 1 / (1 + rate t)
    assert end.item() == pytest.approx(0.5, abs=1e-4)
    assert torch.autograd.grad(end, sink.rate)[0].item() == pytest.approx(-0.25, abs=1e-3)
    assert cell.step([0.0])[0] == pytest.approx(0.8, abs=1e-4)
    with pytest.raises(ValueError, match="The callable reaction Sink"):
        cell.export(tmp_path / "sink.c")


@pytest.mark.parametrize("case", ["radiating", "cooled"])
def test_it_compiles_and_exports_as_plain_operations(case):
    rom, cell = stepper(case)
    u = random_inputs(rom, cell, 3)
    arguments = cell.initial().repeat(3, 1), u
    program = torch.export.export(cell, arguments)
    assert not any("torchpod" in str(node.target) for node in program.graph.nodes)
    for other in (program.module(), torch.compile(cell, fullgraph=True, backend="eager")):
        assert gap(other(*arguments)[1], cell(*arguments)[1]) < 1e-13
