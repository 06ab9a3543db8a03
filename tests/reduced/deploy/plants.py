"""A steel rod in SI units with a held wall and a cooled end, and steppers of each kind for it."""

import functools
from typing import NamedTuple

import numpy as np
import torch

import torchpod as tp
from tests.cases import box, small_rom, times

RANGES = {"P": (0.0, 2e6), "wall": (300.0, 400.0), "h": (50.0, 2000.0), "c": (3e6, 4e6)}
OUTPUTS = {"mean": tp.Output(), "hottest": tp.Output(kind="max"), "end": tp.Output(over="right")}
TERMS = {
    "linear": {},
    "radiating": {"flux": {"right": {"T": "h*(300 - T) + 5e-8*(300^4 - T^4)"}}},
    "conducting": {"diffusion": {"T": "10 + 40*((T - 250)/150)^2"}},
    "timed": {"dirichlet": {"left": {"T": "wall + 20*sin(t/30)"}}, "reaction": {"T": "P*heaviside(t - 40)"}},
}


@functools.cache
def rod(kind):
    terms = {
        "diffusion": {"T": 40},
        "reaction": {"T": "P"},
        "flux": {"right": {"T": "h*(300 - T)"}},
        "dirichlet": {"left": {"T": "wall"}},
    }
    problem = tp.ReactionDiffusion(
        box("line", 4, high=0.1),
        parameters={"P": 0.0, "wall": 300.0, "h": 500.0, "c": 3.5e6},
        capacity={"T": "c*(1 + 2*x) + 1e7*x"},
        initial={"T": 300},
        **terms | TERMS[kind],
    )
    fom, t = tp.FullModel(problem), torch.cat([times(0, 1), 600 * times(1, 20, start=0.02) ** 2])
    corners = [dict(zip(RANGES, values, strict=True)) for values in zip(*RANGES.values(), strict=True)]
    runs = [fom.solve(t, mu | {"P": 2e6 - mu["P"]}, rtol=1e-6) for mu in corners]
    return fom, tp.reduce(fom, runs, modes=8, snapshots="standard", nonlinearity="full")


class Case(NamedTuple):
    kind: str
    inputs: list[str]
    dt: float
    method: str
    tol: float | None = None


CASES = {
    "linear": Case("linear", ["P", "wall"], 20.0, "exact"),
    "cooled": Case("linear", ["h", "wall", "P"], 20.0, "exact"),
    "capacity": Case("linear", ["c", "wall"], 20.0, "exact"),
    "radiating": Case("radiating", ["P", "wall"], 5.0, "exponential", 1e-4),
    "stiff": Case("conducting", ["P", "wall", "h", "c"], 100.0, "rosenbrock", 1e-3),
    "timed": Case("timed", ["P", "wall"], 10.0, "exponential", 1e-4),
    "tensor": Case("tensor", ["a", "nu"], 0.1, "exponential", 1e-4),
}


@functools.cache
def stepper(name):
    case = CASES[name]
    if case.kind == "tensor":
        rom, outputs = (
            small_rom(nonlinearity="tensor"),
            {"u": tp.Output("u"), "v": tp.Output("v", kind="min")},
        )
        return rom, rom.stepper(case.inputs, outputs, dt=case.dt, tol=case.tol)
    rom = rod(case.kind)[1]
    return rom, rom.stepper(case.inputs, OUTPUTS, dt=case.dt, tol=case.tol)


def random_inputs(rom, cell, count):
    low, high = np.array([rom.ranges[name] for name in cell.inputs]).T
    return torch.from_numpy(np.random.default_rng(3).uniform(low, high, (count, len(low))))


def by_solve(rom, cell, u, dt=None):
    """The outputs `(steps, outputs)`, and the last solution."""
    outputs = OUTPUTS if rom.species == ("T",) else {"u": tp.Output("u"), "v": tp.Output("v", kind="min")}
    solution, found, dt = rom.solve([0.0]), [], dt or cell.dt
    for k, values in enumerate(u):
        mu = dict(zip(cell.inputs, values, strict=True))
        solution = rom.solve([k * dt, (k + 1) * dt], mu, solution, rtol=1e-10)
        found.append(torch.stack([y[-1] for y in rom.measure(solution, outputs).values()]))
    return torch.stack(found), solution
