"""Inputs that have no good answer on the given mesh, times or formulas, and what the user is told."""

import numpy as np
import pytest

import torchpod as tp
from tests.cases import model, times

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize("shape", ["exp(-x/w)/w", "exp(-x/w)/w*heaviside(t - 0.004)*heaviside(0.005 - t)"])
def test_a_source_that_is_narrower_than_a_cell(shape):
    fom = model(cells=10, parameters={"w": 0.1}, diffusion={"u": 1}, reaction={"u": shape})
    fom.solve([0, 0.01], rtol=1e-3)
    with pytest.warns(UserWarning, match=r"too coarse for reaction\['u'\]"):
        fom.solve([0, 0.01], {"w": 1e-3}, rtol=1e-3)


def test_a_solution_that_sits_on_a_switch_ends_at_once():
    fom = model(cells=2, diffusion={"u": 1}, reaction={"u": "2*heaviside(1 - u) - u"})
    with pytest.raises(tp.SolverError, match=r"t = 0.693.*switch in reaction\['u'\].*tanh"):
        fom.solve([0, 2])


def test_a_start_that_was_left_out_is_named():
    with pytest.raises(tp.SolverError, match="T began at 0"):
        model(cells=2, diffusion={"T": 1}, reaction={"T": "1/T"}).solve([0, 1])


def test_a_signal_on_another_clock():
    fom, t = model(cells=2, parameters={"q": 1}, diffusion={"u": 1}, reaction={"u": "q"}), times(1, 3)
    rom = tp.reduce(fom, [fom.solve(t, {"q": q}) for q in (1, 2)])
    for solver in (fom, rom):
        solver.solve(t + 10, {"q": tp.Signal([0, 1], [1, 2])})
        with pytest.warns(UserWarning, match="count time from the same start"):
            solver.solve(t, {"q": tp.Signal(1.7e9 + np.arange(2), [1, 2])})


def test_a_pulse_between_the_times_of_the_runs():
    pulse = "100*heaviside(t - 0.3)*heaviside(0.31 - t)"
    fom = model(cells=6, diffusion={"u": 1}, flux={"left": {"u": pulse}})
    with pytest.warns(UserWarning, match=r"At t = 0.31, between two of them"):
        tp.reduce(fom, [fom.solve([0, 1, 2], rtol=1e-5)])
    tp.reduce(fom, [fom.solve(np.append(0, 0.3 + np.geomspace(1e-3, 2, 20)), rtol=1e-5)])


def test_a_reduced_solution_is_no_reference():
    fom = model(cells=2, diffusion={"u": 1}, initial={"u": "x"})
    rom = tp.reduce(fom, [fom.solve(times(0.1, 9), rtol=1e-5)])
    with pytest.raises(TypeError, match="reduced solution"):
        tp.validate(fom, rom, [rom.solve([0, 1])])
