"""The full model's periodic orbit. On a box, coarser meshes find it first and cheaply."""

import copy
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import skfem
import torch
from scipy.spatial import KDTree
from torch import Tensor

from ..errors import SolverError
from ..integrate.orbits import Cycle, Dynamics, Secant, find_cycle
from ..problems.reaction_diffusion import ReactionDiffusion
from .discretisation import Discretisation
from .mesh_space import MeshSpace
from .quadrature import apply
from .stepping import integrate
from .system import System

_COARSE_ENOUGH = 6000  # unknowns
_TOLERANCE = 1e-7


def limit_cycle(
    system: System, guess: Tensor | None, advance: Callable[[float], Any], fine: bool = True
) -> Cycle:
    """The state of greatest L2 norm on the orbit, and the period."""
    model = system.model
    state = model.initial(0.0, system.mu) if guess is None else guess
    state = torch.where(model.fixed, model.boundary_values(0.0, system.mu), state).flatten()

    def flow(start: Tensor, times: np.ndarray, accuracy: float) -> Tensor:
        states = integrate(system, times, start.view(model.shape), accuracy, lambda h: advance(0))
        advance(1)
        return states.flatten(1)

    def energy(states: Tensor) -> Tensor:
        return (states * apply(model.product("L2"), states)).sum(dim=1)

    start = _from_coarser(model, system.mu, advance) if guess is None else None
    dynamics = Dynamics(flow, energy, 0.1 * float(state.norm()))
    return find_cycle(
        dynamics, start or state, _timescale(system, state), _TOLERANCE if fine else 20 * _TOLERANCE
    )


def _timescale(system: System, state: Tensor) -> float:
    """A first window to watch: some multiples of the reaction's own time."""
    u = state.view(system.model.shape)
    slopes = [
        source.slopes(0.0, system.mu, u).nan_to_num(0, 0, 0).abs().sum(dim=1) for source in system.sources
    ]
    rate = max((float(rows.amax(dim=0).median()) for rows in slopes), default=0.0)
    return 60 / rate if rate > 0 else 1.0


def _from_coarser(
    model: Discretisation, mu: Mapping[str, float], advance: Callable[[float], Any]
) -> Cycle | None:
    if not isinstance(model.space, MeshSpace) or math.prod(model.shape) <= _COARSE_ENOUGH:
        return None
    problem = _coarsened(model.space.problem)
    if problem is None:
        return None
    space = MeshSpace(problem, model.space.device)
    try:
        cycle = limit_cycle(System(Discretisation(model.equations, space), mu), None, advance, fine=False)
    except SolverError:  # a coarse mesh proves nothing about the fine one
        return None
    arrays = space.grid.interpolation(model.space.nodes.numpy(force=True))
    nodes, weights = (torch.from_numpy(array).to(space.device) for array in arrays)
    size = len(cycle.state)

    def refine(vector: Tensor) -> Tensor:
        values = (vector[:size].view(-1, space.size)[:, nodes] * weights).sum(dim=-1)
        return torch.cat([values.flatten(), vector[size:]])

    secants = [Secant(refine(s.image), refine(s.miss), s.doubt + 0.01) for s in cycle.secants]
    direction = None if cycle.direction is None else refine(cycle.direction)
    return Cycle(refine(cycle.state), cycle.period, direction, secants)


def _coarsened(problem: ReactionDiffusion) -> ReactionDiffusion | None:
    """The problem on every other grid line, if its vertices fill a grid. Tags go to the nearest entity."""
    mesh = problem.mesh
    lines = [np.unique(coordinate) for coordinate in mesh.p]
    plain = type(mesh) in (skfem.MeshLine1, skfem.MeshTri1, skfem.MeshQuad1, skfem.MeshTet1, skfem.MeshHex1)
    if not plain or math.prod(map(len, lines)) != mesh.p.shape[1] or min(map(len, lines)) < 9:
        return None
    coarse = copy.copy(problem)
    coarse.mesh = type(mesh).init_tensor(*(np.append(line[:-1:2], line[-1]) for line in lines))

    def carry(tags: dict[str, np.ndarray], entities: str, old: np.ndarray, new: np.ndarray) -> Any:
        centres = [
            m.p[:, getattr(m, entities)[:, which]].mean(axis=1).T
            for m, which in ((mesh, old), (coarse.mesh, new))
        ]
        nearest = old[KDTree(centres[0]).query(centres[1])[1]]
        return {name: new[np.isin(nearest, members)] for name, members in tags.items()}

    coarse._boundaries = carry(
        problem._boundaries, "facets", mesh.boundary_facets(), coarse.mesh.boundary_facets()
    )
    coarse._regions = carry(
        problem._regions, "t", np.arange(mesh.nelements), np.arange(coarse.mesh.nelements)
    )
    return coarse if all(map(len, coarse._regions.values())) else None
