import functools
import math
import warnings

import pytest
import torch

import torchpod as tp
from tests.cases import gap, line_brusselator, model, tensor, times


@functools.cache
def line_rom():
    return tp.reduce(*line_brusselator(), modes=30, snapshots="standard")


@functools.cache
def hopf():
    """z' = (a + i w) z - |z|^2 z has a circle of radius sqrt(a), here about the point (1, 0)."""
    square = "((u - 1)^2 + v^2)"
    reaction = {"u": f"(a - {square})*(u - 1) - w*v", "v": f"(a - {square})*v + w*(u - 1)"}
    fom = model(
        cells=1,
        degree=1,
        parameters={"a": 0.2, "w": 2},
        diffusion={"u": 1, "v": 1},
        reaction=reaction,
        initial={"u": 1.1},
    )
    runs = [fom.solve(times(10, 30), {"a": a, "w": w}) for a, w in ((-0.5, 1), (0.5, 3))]
    return tp.reduce(fom, runs, modes=2, nonlinearity="tensor")


def test_an_unseen_orbit_needs_no_full_solve():
    fom, mu = line_brusselator()[0], {"beta": 3.5}
    orbit, truth = line_rom().periodic_orbit(mu), fom.periodic_orbit(mu)
    assert float(orbit.period) == pytest.approx(float(truth.period), abs=1e-5)
    assert fom.relative_error(orbit.states, truth.states).max() < 2e-3
    assert float(orbit.multipliers[0].real) == pytest.approx(1, abs=1e-6)
    assert orbit.multipliers[1:].abs().max() < 1


@pytest.mark.parametrize("compiled", ["1", "0"])
def test_period_multipliers_and_gradients_are_exact(compiled, monkeypatch):
    rom, a, w = hopf(), tensor(0.2, grad=True), tensor(2.0, grad=True)
    monkeypatch.setenv("TORCHPOD_COMPILED", compiled)
    orbit = rom.periodic_orbit({"a": a, "w": w}, steps=8)
    assert float(orbit.period.detach()) == pytest.approx(math.pi, rel=1e-7)
    assert orbit.multipliers.real.tolist() == pytest.approx([1, math.exp(-0.4 * math.pi)], rel=1e-6)
    u = orbit.states[1, 0, 0]
    assert float(u.detach()) == pytest.approx(1 + math.sqrt(0.1), rel=1e-7)
    slopes = [float(g) for f in (orbit.period, u) for g in torch.autograd.grad(f, [a, w], retain_graph=True)]
    assert slopes == pytest.approx([0, -math.pi / 2, 0.25 / math.sqrt(0.1), 0], abs=1e-6)


def test_the_gradient_of_the_orbit_matches_finite_differences():
    beta = tensor(3.0, grad=True)

    def measures(beta):
        orbit = line_rom().periodic_orbit({"beta": beta}, steps=16)
        return torch.stack([orbit.period, orbit.states[5, 1, 3]])

    slopes = (measures(3.001) - measures(2.999)) / 2e-3
    assert gap(torch.autograd.functional.jacobian(measures, beta), slopes) < 1e-4


@pytest.mark.parametrize("a", [-0.4, -0.01])
def test_a_steady_state_is_told_from_a_cycle(a):
    with pytest.raises(tp.SolverError, match="steady state"):
        hopf().periodic_orbit({"a": a})
    assert float(hopf().periodic_orbit({"a": -a}).period) == pytest.approx(math.pi, rel=1e-6)


def test_a_cycle_of_constant_norm_has_a_period_too():
    reaction = {"u": "(1 - u^2 - v^2)*u - w*v", "v": "(1 - u^2 - v^2)*v + w*u"}
    fom = model(
        cells=2, parameters={"w": 2}, diffusion={"u": 1, "v": 1}, reaction=reaction, initial={"u": 0.1}
    )
    runs, w = [fom.periodic_orbit({"w": w}) for w in (1, 3)], tensor(2.0, grad=True)
    assert [float(run.period) for run in runs] == pytest.approx([2 * math.pi, 2 * math.pi / 3], rel=1e-7)
    period = tp.reduce(fom, runs, modes=2).periodic_orbit({"w": w}).period
    assert [float(period.detach()), float(torch.autograd.grad(period, w)[0])] == pytest.approx(
        [math.pi, -math.pi / 2]
    )


def test_a_batch_of_orbits_in_float32():
    orbit = hopf().truncate(2).float().periodic_orbit({"w": [1.0, 2.0]}, steps=4)
    assert orbit.period.tolist() == pytest.approx([2 * math.pi, math.pi], rel=1e-4)
    assert orbit.states.shape == (5, 2, 2, 2)


def test_autocast_does_not_reach_an_orbit_and_half_precision_is_refused():
    rom = hopf().truncate(2).float()
    with torch.autocast("cpu"):
        orbit = rom.periodic_orbit()
    assert torch.equal(orbit.coefficients, rom.periodic_orbit().coefficients)
    with pytest.raises(ValueError, match="too coarse"):
        rom.half().periodic_orbit()


def test_a_model_of_orbits_alone_warns_once_of_a_solve_from_the_initial_state(tmp_path):
    fom, orbits = line_brusselator()
    t, mu = times(1, 9), orbits[0].mu
    tp.reduce(fom, orbits[:1], modes=8).save(tmp_path / "cycle")
    cycle = tp.load(tmp_path / "cycle")
    mixed = tp.reduce(fom, [orbits[0], fom.solve(t, mu)], modes=8, snapshots="standard")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        cycle.solve(t, mu, cycle.periodic_orbit(mu).coefficients[0])
        mixed.solve(t, mu)
    with pytest.warns(UserWarning, match="periodic orbits alone") as seen:
        cycle.solve(t, mu)
        cycle.solve(t, mu)
    assert [warning.filename for warning in seen] == [__file__]


def test_a_gradient_of_the_period_that_misses_a_jump_says_so():
    reaction = {"u": "(1 - u^2 - v^2)*u - v + 0.1*heaviside(v - s)", "v": "(1 - u^2 - v^2)*v + u"}
    data = {"parameters": {"s": 0}, "diffusion": {"u": 0, "v": 0}, "initial": {"u": 1}}
    fom = model(cells=1, degree=1, reaction=reaction, **data)
    rom = tp.reduce(fom, [fom.solve(times(7, 20), rtol=1e-4)], modes=2, nonlinearity="full")
    with pytest.warns(UserWarning, match="moves a jump"):
        rom.periodic_orbit({"s": tensor(0.0, grad=True)})


def test_forward_mode_is_refused_rather_than_given_no_tangent():
    rom, forward = hopf(), torch.autograd.forward_ad
    with forward.dual_level(), pytest.raises(ValueError, match="differentiate with backward"):
        rom.periodic_orbit({"w": forward.make_dual(tensor(2.0), tensor(1.0))})
