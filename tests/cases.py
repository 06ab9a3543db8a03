"""Problems that many tests share. Each is solved once in a process."""

import functools
from unittest import mock

import numpy as np
import skfem
import torch

import torchpod as tp

BACKENDS = ("compiled", "torch", "torchdiffeq")
MESHES = {"line": skfem.MeshLine1, "triangle": skfem.MeshTri, "quad": skfem.MeshQuad}
MESHES |= {"tetra": skfem.MeshTet, "hexahedron": skfem.MeshHex}
DIMENSIONS = {"line": 1, "triangle": 2, "quad": 2, "tetra": 3, "hexahedron": 3}


def box(kind, cells, low=0.0, high=1.0):
    return MESHES[kind].init_tensor(*[np.linspace(low, high, cells + 1)] * DIMENSIONS[kind])


def times(end, count, start=0.0):
    return torch.linspace(start, end, count, dtype=torch.float64, device="cpu")


def tensor(value, grad=False):
    return torch.tensor(value, dtype=torch.float64, requires_grad=grad)


def model(kind="line", cells=20, **equations):
    return tp.FullModel(tp.ReactionDiffusion(box(kind, cells), **equations))


def gap(a, b):
    """The greatest difference, relative to the greatest entry of `b`."""
    return float((a - b).detach().abs().max() / b.detach().abs().max())


@functools.cache
def brusselator():
    """The paper's problem on 20 cells, and its orbit at 2049 times."""
    fom = tp.FullModel(tp.problems.brusselator(20))
    return fom, fom.periodic_orbit(steps=2048)


@functools.cache
def line_brusselator():
    """The paper's problem in 1D, and its four orbits."""
    fom = tp.FullModel(tp.problems.brusselator(50, dim=1, nu=0.01))
    return fom, [fom.periodic_orbit({"beta": beta}, steps=64) for beta in (2.75, 3.25, 3.75, 4.25)]


@functools.cache
def small():
    """A cheap problem with parameters in the diffusion, the reaction, the boundary and the start."""
    fom = model(
        cells=12,
        parameters={"a": 1.0, "nu": 0.05},
        diffusion={"u": "nu", "v": "2*nu"},
        reaction={"u": "a - u + u^2*v - 2*u", "v": "2*u - u^2*v"},
        dirichlet={"right": {"u": "a", "v": "2/a"}},
        initial={"u": "a + 0.5*cos(pi*x/2)", "v": "2/a"},
    )
    values = [{"a": a, "nu": nu} for a in (0.8, 1.2) for nu in (0.03, 0.08)]
    return fom, [fom.solve(times(3, 31), mu) for mu in values]


def small_rom(**options):
    return tp.reduce(*small(), **{"modes": 8, "snapshots": "standard", **options})


def scalar(reaction, initial=1.0, reach=1e9, **parameters):
    """The model of u' = reaction. Its one mode is the constant 1, so its coefficient is u.

    Its parameters range over ±`reach`, and `reduce` tries it at both ends.
    """
    fom = model(
        cells=1,
        degree=1,
        parameters=parameters,
        diffusion={"u": 0},
        reaction={"u": reaction},
        initial={"u": initial},
    )
    runs = [
        tp.Trajectory([0, 1], [[1.0, 1.0], [2.0, 2.0]], dict.fromkeys(parameters, end))
        for end in (-reach, reach)
    ]
    with mock.patch("torchpod.reduction.training.diagnose", return_value=""):  # the runs are made up
        return tp.reduce(fom, runs, snapshots="standard", product="L2", nonlinearity="full")
