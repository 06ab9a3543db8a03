"""What a GPU's time depends on, for one period of the Brusselator: 26 modes, 129 outputs, the default tolerance."""

import functools

import pytest
import torch
from torch import nn

import torchpod as tp
from scripts.bench.counting import counted, kept_bytes
from tests.cases import brusselator, gap, scalar, tensor, times
from tests.reduced.test_orbit import hopf
from torchpod.reduced.solving.schedule import schedule
from torchpod.solvers.in_torch.explicit import Explicit
from torchpod.solvers.in_torch.implicit import Implicit
from torchpod.solvers.in_torch.step import Stepper
from torchpod.solvers.in_torch.timetable import Timetable
from torchpod.solvers.interface import Settings


@functools.cache
def paper(nonlinearity):
    fom, orbit = brusselator()
    run, points = (
        tp.Trajectory(orbit.t[::16], orbit.states[::16], orbit.mu),
        30 if nonlinearity == "deim" else None,
    )
    rom = tp.reduce(fom, [run], modes=26, nonlinearity=nonlinearity, points=points, snapshots="dq")
    return rom, float(orbit.period), rom.project(run.states[0], run.mu)


def one_period(beta=2.75, outputs=129, nonlinearity="deim", part=1.0, **options):
    rom, period, start = paper(nonlinearity)
    return rom.solve(
        times(part * period, outputs), {"beta": beta}, start, backend="torch", **options
    ).coefficients


def test_the_counts_count():
    x = torch.ones(3, 2)
    with counted() as counts:
        float((x.T @ x)[0, 0] + torch.tensor(1.0)), x.numpy()
    assert (counts.kernels, counts.transfers) == (2, 3)
    weights = torch.ones(1000, dtype=torch.float64, requires_grad=True)
    assert kept_bytes(lambda: weights.exp().sum()) == 8000


@pytest.mark.parametrize("beta", [2.75, [2.75] * 8])
def test_kernels_and_transfers(beta):
    rom, period, start = paper("deim")
    with counted() as counts:
        out = one_period(beta)
    assert counts.kernels <= 25_000
    assert counts.transfers <= 150
    assert gap(out, rom.solve(times(period, 129), {"beta": beta}, start, rtol=1e-11).coefficients) < 1e-7


def test_more_outputs_take_no_more_kernels():
    def kernels(outputs):
        with counted() as counts:
            one_period(tensor(2.75, grad=True), outputs, part=0.1).square().sum().backward()
        return counts.kernels

    paper("deim")
    assert kernels(2049) < 1.02 * kernels(129)


@pytest.mark.parametrize(("nonlinearity", "megabytes"), [("deim", 0.7), ("tensor", 5)])
def test_what_is_kept_for_the_backward_pass(nonlinearity, megabytes):
    paper(nonlinearity)
    assert (
        kept_bytes(lambda: one_period(tensor(2.75, grad=True), nonlinearity=nonlinearity)) < megabytes * 1e6
    )


def test_the_stages_of_a_network_are_not_kept():
    network, rom = nn.Sequential(nn.Linear(1, 2000), nn.Tanh(), nn.Linear(2000, 1)).double(), scalar("-u")

    def solve():
        return rom.solve([0, 0.1], closure=lambda t, c, mu: network(c), backend="torch").coefficients

    assert kept_bytes(solve) < 2000 * 8  # not even one of them


def test_orbits_are_searched_side_by_side(monkeypatch):
    rom = hopf().truncate(2).float()
    monkeypatch.setenv("TORCHPOD_COMPILED", "0")

    def rates(w):
        calls = []
        orbit = rom.periodic_orbit({"w": w}, steps=2, closure=lambda t, c, mu: calls.append(0) or 0 * c)
        assert gap(orbit.period, 2 * torch.pi / w) < 1e-4
        return len(calls)

    assert rates(times(2.2, 8, start=1.8)) < 2 * rates(tensor(2.0))


@pytest.mark.parametrize(("method", "name"), [(Explicit, "auto"), (Implicit, "implicit")])
def test_a_step_is_one_graph(method, name):
    rom, settings = scalar("heaviside(t - 0.5) - k*u^2", k=1), Settings(1e-6, 1e-8, name, max_steps=99)
    system, starts = rom._system({}), tensor([[1.0], [2.0]])
    plan, parameters = schedule(system, times(1, 3)[:, None], tensor([[1.0], [3.0]]))
    stepper = Stepper(method(starts), system.bind(parameters), Timetable.of(plan), settings, gradient=True)
    graphs = []
    torch.compiler.reset()  # or torch checks the guards of the other method against this one
    compiled = torch.compile(
        stepper.__call__, fullgraph=True, backend=lambda graph, _: graphs.append(0) or graph
    )
    members = stepper(stepper.begin(starts))[0]
    for _ in range(3):
        expected, found = stepper(members), compiled(members)
        torch.testing.assert_close(found, expected)
        members = found[0]
    assert len(graphs) == 1
