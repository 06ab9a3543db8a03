"""The full model on the power module, in units of a factor by Pardiso and beside NGSolve; and with many knots."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import psutil
import scipy.sparse as sp
import skfem
import torch

import torchpod as tp
from torchpod.full.operators.system import System

from . import module
from .measure import Result, Row, Setup, in_new_process, peak, seconds, timed
from .peers import installed, with_ngsolve

RTOL, TIGHT = 1e-4, 1e-6
ERROR = 0.02  # K, at any node and output time
KNOTS = 1000


def _matrices(nodes: int) -> tuple[sp.csr_matrix, sp.csr_matrix, np.ndarray]:
    """M, A and b of the linear module's rise."""
    fom = tp.FullModel(module.problem(nodes))
    system = System(fom.discretisation, fom.defaults)
    start = fom.discretisation.initial(0.0, fom.defaults).flatten()
    return system.operator.mass, system.jacobian(0.0, start), system.rate(0.0, start).numpy()


def pardiso_factor(nodes: int) -> Row:
    """As a symmetric positive definite matrix, its analysis included. The first call loads MKL."""
    from pypardiso import PyPardisoSolver

    for size in (1350, nodes):
        mass, stiffness, _ = _matrices(size)
        upper, solver = sp.triu(5 * mass + stiffness, format="csr"), PyPardisoSolver(mtype=2)
        taken = timed(functools.partial(solver.factorize, upper))[1]
    return {"work": f"{upper.shape[0]:,} nodes, one factor", "who": "Pardiso", "seconds": taken}


def with_memory(work: Callable[[], Result]) -> tuple[Result, Row]:
    """The result, the time, and the most memory that the whole process held."""
    before = psutil.Process().memory_info().rss / 1e6
    result, cost = peak(work)
    return result, cost | {"megabytes": before + float(cost["megabytes"])}


def _ours(nodes: int, cells: str, nonlinear: bool, device: str) -> tuple[Row, np.ndarray]:
    """From the mesh to the states, with the compiled code in its cache. Also gives the tight solve."""

    def solve(mesh: skfem.Mesh, rtol: float, times: np.ndarray = module.TIMES) -> np.ndarray:
        fom = tp.FullModel(module.problem(mesh, nonlinear=nonlinear), device)
        return fom.solve(times, rtol=rtol).states[:, 0].numpy(force=True)

    solve(module.mesh(1350, cells), 0.1, module.TIMES[:2])
    mesh = module.mesh(nodes, cells)
    found, cost = with_memory(lambda: solve(mesh, RTOL))
    tight = solve(mesh, TIGHT)
    work = f"{tight.shape[1]:,} nodes, {cells}, {'k(T)' if nonlinear else 'linear'}"
    error = float(abs(found - tight).max())
    return {"work": work, "who": "torchpod", "setting": f"rtol {RTOL:.0e}", "error": error, **cost}, tight


def _ngsolve(nodes: int, tight: np.ndarray, threads: int) -> Row:
    mass, stiffness, load = _matrices(1350)
    plan = with_ngsolve.cheapest_plan(mass.toarray(), stiffness.toarray(), load, ERROR)
    found, cost = with_memory(with_ngsolve.transient(module.mesh(nodes), plan, threads))
    return {"who": "NGSolve", "setting": str(plan), "error": float(abs(found - tight).max()), **cost}


def _knots(device: str) -> Iterator[Row]:
    """Random knots and values, at the default `rtol`. The error is relative, against `rtol=1e-11`."""
    mesh = skfem.MeshTri.init_tensor(np.linspace(0, 2, 41), np.linspace(0, 1, 17))
    places: dict[str, dict[str, Any]] = {
        "source": {"reaction": {"u": "q*exp(-20*((x - 1)^2 + y^2))"}, "dirichlet": {"left": {"u": 0}}},
        "wall": {"dirichlet": {"left": {"u": "q"}}},
    }
    random, t = np.random.default_rng(0), np.linspace(0, KNOTS, 501)
    knots, values = np.sort(random.uniform(0, KNOTS, KNOTS)), random.uniform(0, 1, KNOTS)
    for place, data in places.items():
        problem = tp.ReactionDiffusion(mesh, 1, parameters={"q": 0}, diffusion={"u": 0.1}, **data)
        for kind in ("step", "linear"):
            fom, mu = tp.FullModel(problem, device), {"q": tp.Signal(knots, values, kind=kind)}
            found, tight = fom.solve(t, mu).states, fom.solve(t, mu, rtol=1e-11).states
            yield {
                "work": f"{len(fom.nodes)} nodes, {KNOTS:,} knots",
                "who": "torchpod",
                "setting": f"{kind} signal in a {place}",
                "seconds": seconds(functools.partial(fom.solve, t, mu)),
                "error": float((found - tight).abs().max() / tight.abs().max()),
            }


def power_module(setup: Setup) -> Iterator[Row]:
    """The first of `setup.nodes` gets every row. The others get the linear one, with its time over the first's."""
    first, *others = setup.nodes
    linear, tight = in_new_process(_ours, first, "hexahedra", False, setup.device)
    rows = [linear]
    if "ngsolve" not in setup.without and installed("NGSolve"):
        peer = in_new_process(_ngsolve, first, tight, torch.get_num_threads())
        ratio = float(peer["seconds"]) / float(linear["seconds"])
        rows.append({"work": linear["work"], **peer, "ratio": ratio, "target": 1})
    for cells, nonlinear in (("tetrahedra", False), ("hexahedra", True)):
        rows.append(in_new_process(_ours, first, cells, nonlinear, setup.device)[0])
    if installed("pypardiso"):
        unit = in_new_process(pardiso_factor, first)
        rows = [unit, *(row | {"factors": float(row["seconds"]) / float(unit["seconds"])} for row in rows)]
    yield from rows
    for nodes in others:
        row = in_new_process(_ours, nodes, "hexahedra", False, setup.device)[0]
        yield row | {"ratio": float(row["seconds"]) / float(linear["seconds"])}
    yield from _knots(setup.device)
