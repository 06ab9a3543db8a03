"""Problems in SI units, from different fields. Each has its times, its training values and an unseen value."""

import functools
import itertools
import re
from typing import NamedTuple

import numpy as np
import skfem

import torchpod as tp


class Case(NamedTuple):
    mesh: skfem.Mesh
    equations: dict
    t: np.ndarray
    values: list
    unseen: dict


def line(length, cells):
    return skfem.MeshLine1.init_tensor(np.linspace(0, length, cells + 1))


def grid(**values):
    return [dict(zip(values, point, strict=True)) for point in itertools.product(*values.values())]


def reactor(heat):
    rate = "k0*exp(-1e5/(8.314*T))*c"
    equations = {
        "diffusion": {"T": 1e-6, "c": 2e-6},
        "reaction": {"T": f"{heat}*{rate}", "c": f"-{rate}"},
        "flux": {"right": {"T": "2e-3*(Tw - T)", "c": "1e-2*(1e-3 - c)"}},
        "initial": {"T": 600, "c": 1e-3},
    }
    values = [*grid(k0=(3e8, 8e8), Tw=(590, 610)), {"k0": 5e8, "Tw": 600}]
    return Case(line(2e-3, 60), equations, np.linspace(0, 10, 101), values, {"k0": 6e8, "Tw": 595})


CASES = {
    "slab": Case(
        line(8.5e-6, 40),
        {"diffusion": {"c": "D"}, "flux": {"right": {"c": -1.5e-5}}, "initial": {"c": 25000}},
        np.linspace(0, 3600, 37),
        grid(D=(1e-14, 2e-14, 4e-14)),
        {"D": 3e-14},
    ),
    "reactor": reactor(6e4),
    "mild reactor": reactor(6e3),
    "radical": Case(
        line(1, 40),
        {
            "diffusion": dict.fromkeys("ABC", 1e-3),
            "reaction": {"A": "-k*A + 1e7*B*C", "B": "k*A - 1e7*B*C - 3e13*B^2", "C": "3e13*B^2"},
            "initial": {"A": "1 + 0.5*cos(pi*x)"},
        },
        np.linspace(0, 100, 101),
        grid(k=(0.02, 0.04, 0.06)),
        {"k": 0.05},
    ),
    "dopant in silicon": Case(
        line(2e-6, 60),
        {"diffusion": {"N": "D"}, "dirichlet": {"left": {"N": "N0"}}, "initial": {"N": 1e21}},
        np.linspace(0, 7200, 41),
        grid(D=(2e-18, 6e-18, 2e-17), N0=(1e25, 1e26)),
        {"D": 1e-17, "N0": 3e25},
    ),
    "calcium and its buffer": Case(
        line(5e-6, 30),
        {
            "diffusion": {"Ca": 2.2e-10, "bound": 2e-11},
            "reaction": {
                "Ca": "-1e5*Ca*(0.1 - bound) + 100*bound - 2e-2*Ca^2/(Ca^2 + 4e-8)",
                "bound": "1e5*Ca*(0.1 - bound) - 100*bound",
            },
            "flux": {"left": {"Ca": "J*exp(-t/0.02)"}},
            "initial": {"Ca": 1e-4, "bound": 1e-2 / 1.1},
        },
        np.linspace(0, 0.2, 51),
        grid(J=(2e-7, 6e-7, 1.2e-6)),
        {"J": 9e-7},
    ),
    "radiating plate": Case(
        skfem.MeshTri.init_tensor(np.linspace(0, 0.1, 9), np.linspace(0, 0.02, 4)),
        {
            "diffusion": {"T": 1.2e-5},
            "flux": {"top": {"T": "eps*5.67e-8*(300^4 - T^4)/3.6e6"}, "right": {"T": "h*(300 - T)/3.6e6"}},
            "initial": {"T": 1200},
        },
        np.linspace(0, 900, 31),
        grid(eps=(0.3, 0.9), h=(20, 200)),
        {"eps": 0.5, "h": 80},
    ),
    "hydrating concrete": Case(
        line(0.5, 25),
        {
            "diffusion": {"T": 8e-7, "a": 0},
            "reaction": {"T": "45*k*(1 - a)*exp(-4000/T)", "a": "k*(1 - a)*exp(-4000/T)"},
            "flux": {"right": {"T": "4e-6*(Ta - T)"}},
            "initial": {"T": 293.15},
        },
        np.linspace(0, 7 * 86400, 57),
        grid(k=(3, 6), Ta=(278, 303)),
        {"k": 4, "Ta": 285},
    ),
    "oxygen in a biofilm": Case(
        line(3e-4, 30),
        {
            "diffusion": {"O": 2e-9, "X": 1e-15},
            "reaction": {"O": "-q*X*O/(6e-3 + O)", "X": "2e-5*X*O/(6e-3 + O)"},
            "dirichlet": {"right": {"O": 0.25}},
            "initial": {"O": 0.25, "X": 1e16},
        },
        np.linspace(0, 86400, 49),
        grid(q=(3e-19, 6e-19, 1e-18)),
        {"q": 8e-19},
    ),
}


def in_units(case, time, length, units, offsets):
    """The same problem, with t as `time` t, x as `length` x, and each name as its unit times it plus its offset."""
    units = {**units, "t": time, "x": length, "y": length}

    def old(match):
        name = match[0]
        return f"(({name} - {offsets.get(name, 0)!r})/{units[name]!r})" if name in units else name

    def rewritten(table, factor, shifted=False):
        return {
            s: f"{factor(s)!r}*({re.sub(r'(?<![0-9.])[A-Za-z][A-Za-z0-9]*', old, str(formula))})"
            + f" + {offsets.get(s, 0)!r}" * shifted
            for s, formula in table.items()
        }

    given = case.equations
    equations = {
        "diffusion": rewritten(given["diffusion"], lambda s: length**2 / time),
        "reaction": rewritten(given.get("reaction", {}), lambda s: units[s] / time),
        "initial": rewritten(dict.fromkeys(given["diffusion"], 0) | given["initial"], units.get, True),
        "dirichlet": {n: rewritten(side, units.get, True) for n, side in given.get("dirichlet", {}).items()},
        "flux": {
            n: rewritten(side, lambda s: units[s] * length / time)
            for n, side in given.get("flux", {}).items()
        },
    }
    *values, unseen = ({n: units[n] * v for n, v in mu.items()} for mu in [*case.values, case.unseen])
    return Case(case.mesh.scaled([length] * case.mesh.dim()), equations, time * case.t, values, unseen)


@functools.cache
def solved(name):
    return solve(CASES[name])


def solve(case):
    """The full model, its training runs and its run at the unseen value."""
    fom = tp.FullModel(tp.ReactionDiffusion(case.mesh, parameters=case.values[0], **case.equations))
    *runs, unseen = (fom.solve(case.t, mu) for mu in [*case.values, case.unseen])
    return fom, runs, unseen


def species_errors(fom, states, reference):
    """The greatest L2 error of each species over its spread, straight from the definition."""
    mass = fom.mass.to_dense()

    def greatest(u):
        return ((u @ mass) * u).sum(dim=-1).amax(dim=0).sqrt()

    mean = (reference @ mass.sum(dim=0) / mass.sum()).mean(dim=0)[:, None]
    return greatest(states - reference) / greatest(reference - mean).maximum(1e-6 * greatest(reference))
