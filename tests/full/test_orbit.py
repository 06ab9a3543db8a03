import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import torchpod as tp
from tests.cases import brusselator, gap, line_brusselator, model


def test_the_orbit_has_the_papers_period_and_phase():
    fom, orbit = brusselator()
    assert float(orbit.period) == pytest.approx(6.785690, abs=1e-6)
    assert gap(orbit.states[-1], orbit.states[0]) < 1e-7
    assert int(fom.norm(orbit.states[:-1], "L2").argmax()) == 0
    assert abs(int(fom.norm(orbit.states, "H1").argmax()) - 374) <= 1
    assert orbit.mu == {"alpha": 1.0, "beta": 2.75, "nu": 0.002}


@pytest.mark.long
@pytest.mark.parametrize(
    ("cells", "beta", "period"), [(20, 2.6, 6.635268), (20, 2.9, 6.960648), (40, 2.8, 6.841333)]
)
def test_other_periods(cells, beta, period):
    orbit = tp.FullModel(tp.problems.brusselator(cells)).periodic_orbit({"beta": beta}, steps=4)
    assert float(orbit.period) == pytest.approx(period, abs=1e-6)


def test_the_periods_in_one_dimension():
    runs = line_brusselator()[1]
    assert [float(runs[i].period) for i in (0, 3)] == pytest.approx([6.772514, 9.594876], abs=1.5e-6)


@pytest.mark.parametrize("beta", [1.0, 1.9, 2.0])
def test_a_steady_state_is_no_orbit(beta):
    with pytest.raises(tp.SolverError, match="steady state"):
        line_brusselator()[0].periodic_orbit({"beta": beta})


@pytest.mark.parametrize(
    ("damping", "speed", "start"),
    [(0.05, 1, 0.01), (1, 1e3, 1e-6), pytest.param(10, 1e-2, 1, marks=pytest.mark.long)],
)
def test_van_der_pol_on_any_time_scale(damping, speed, start):
    """Its norm peaks twice in a period or more, and it may start near its unstable equilibrium."""
    reaction = {"u": f"{speed}*v", "v": f"{speed}*({damping}*(1 - u^2)*v - u)"}
    fom = model(cells=1, degree=1, diffusion={"u": 1, "v": 1}, reaction=reaction, initial={"u": start})

    def rate(_, y):
        return y[1], damping * (1 - y[0] ** 2) * y[1] - y[0]

    run = solve_ivp(rate, (0, 400), [2, 0], "LSODA", events=lambda _, y: y[0], rtol=1e-12, atol=1e-12)
    assert float(fom.periodic_orbit().period) * speed == pytest.approx(np.ptp(run.t_events[0][-3:]), rel=1e-6)


def test_a_rotating_wave_on_a_ring():
    reaction = {"u": "(1 - u^2 - v^2)*u - 2*v", "v": "(1 - u^2 - v^2)*v + 2*u"}
    data = {"initial": {"u": "cos(2*pi*x)", "v": "sin(2*pi*x)"}, "periodic": "x"}
    fom = model(cells=12, diffusion={"u": 0.002, "v": 0.002}, reaction=reaction, **data)
    assert float(fom.periodic_orbit().period) == pytest.approx(np.pi, rel=1e-6)


def test_chaos_is_no_orbit():
    reaction = {"u": "10*(v - u)", "v": "u*(28 - w) - v", "w": "u*v - 8*w/3"}
    fom = model(cells=1, degree=1, diffusion=dict.fromkeys("uvw", 1), reaction=reaction, initial={"u": 1})
    rom = tp.reduce(fom, [fom.solve(np.linspace(0, 3, 30))], modes=3, nonlinearity="tensor")
    with pytest.raises(tp.SolverError, match="chaotic"):
        rom.periodic_orbit()


@pytest.mark.parametrize(
    ("start", "source", "message"), [("x", 0, "steady"), (0, 0, "steady"), (0, 1, "drifting")]
)
def test_a_search_without_any_oscillation_ends(start, source, message):
    with pytest.raises(tp.SolverError, match=message):
        model(diffusion={"u": 1}, reaction={"u": source}, initial={"u": start}).periodic_orbit()


def test_a_guess_is_followed():
    fom, runs = line_brusselator()
    assert torch.isclose(fom.periodic_orbit(runs[1].mu, guess=runs[0]).period, runs[1].period, rtol=2e-7)


def test_a_forced_problem_is_refused():
    with pytest.raises(ValueError, match=r"reaction\['u'\]"):
        model(diffusion={"u": 1}, reaction={"u": "sin(t)"}).periodic_orbit()
