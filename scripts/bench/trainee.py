"""The problems of the training benchmarks, and one timed training. It also runs on an earlier release."""

import json
import sys
import time
import warnings

import numpy as np
import skfem

import torchpod as tp

from . import module

Task = tuple[tp.ReactionDiffusion, np.ndarray, dict[str, tuple]]  # with its times and ranges


def disc() -> Task:
    """A laser heats a steel disc, which glows and cools in air."""
    problem = tp.ReactionDiffusion(
        skfem.MeshQuad.init_tensor(np.linspace(0, 0.015, 13), np.linspace(0, 0.005, 5)),
        symmetry="cylindrical",
        parameters={"q": 2e6, "h": 50.0},
        capacity={"T": 3.9e6},
        diffusion={"T": 15},
        flux={"top": {"T": "q*exp(-(x/0.004)^2) + h*(293 - T) + 0.8*5.67e-8*(293^4 - T^4)"}},
        initial={"T": 293},
    )
    return problem, np.linspace(0, 20, 41), {"q": (5e5, 5e6), "h": (10, 500, "log")}


def wall() -> Task:
    """A furnace's lining, whose conductivity grows tenfold as it heats."""
    problem = tp.ReactionDiffusion(
        skfem.MeshLine(np.linspace(0, 0.1, 41)),
        parameters={"furnace": 1200.0, "h": 12.0},
        capacity={"T": 4e5},
        diffusion={"T": "0.05*10^((T - 300)/1000)"},
        dirichlet={"left": {"T": "300 + (furnace - 300)*min(t/1800, 1)"}},
        flux={"right": {"T": "h*(300 - T)"}},
        initial={"T": 300},
    )
    return problem, np.linspace(0, 21600, 73), {"furnace": (900, 1300), "h": (5, 25)}


def brusselator() -> Task:
    return tp.problems.brusselator(32, dim=1, nu=0.01), np.linspace(0, 15, 61), {"beta": (2.5, 3.0)}


def small_module() -> Task:
    return module.problem(1350), module.TIMES, module.RANGES


TASKS = {"Disc": disc, "k(T) wall": wall, "Brusselator": brusselator, "Module, 1,350 nodes": small_module}


def warm_up(problem: tp.ReactionDiffusion, t: np.ndarray) -> None:
    """Compiles the integrators and the problem's formulas, or loads them from the cache."""
    fom = tp.FullModel(problem)
    with warnings.catch_warnings(action="ignore"):  # its accuracy does not matter
        rom = tp.reduce(fom, [fom.solve(t[:4], rtol=1e-3)], modes=3, snapshots="balanced")
    for method in ("explicit", "implicit"):
        rom.solve(t[:2], {name: [value] * 2 for name, value in rom.defaults.items()}, method=method)


def main() -> None:
    """The arguments are a task, the file for its model, and the name of a clock in `time`."""
    name, path, clock = sys.argv[1], sys.argv[2], getattr(time, sys.argv[3])
    problem, t, ranges = TASKS[name]()
    warm_up(problem, t)
    start = clock()
    rom = tp.greedy(tp.FullModel(problem), t, ranges, tol=1e-3)
    taken = clock() - start
    rom.save(path)
    print(json.dumps({"seconds": taken, "source": tp.__file__}))
