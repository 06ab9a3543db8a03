"""The full model's periodic orbit. On a box, coarser meshes find it first and cheaply."""

import copy
import dataclasses
import math
from dataclasses import dataclass

import numpy as np
import skfem
import torch
from scipy.spatial import KDTree
from torch import Tensor

from ..errors import SolverError
from ..problems.places import Places
from ..problems.reaction_diffusion import ReactionDiffusion
from ..signals import Member
from ..solvers.orbits import Cycle, Dynamics, Secant, find_cycle, run_search
from .operators.sources import TransportSource
from .operators.system import System
from .space.discretisation import Discretisation
from .space.mesh import MeshSpace
from .space.quadrature import apply
from .stepping.march import Advance, integrate

_COARSE_ENOUGH = 6000  # unknowns
_TOLERANCE = 1e-7
_LOOKS = 33  # states of a rough solve, which tell each species' range


@dataclass(frozen=True)
class _Units:
    """The search compares states as `(u - offset) / scale`, in which all species are of one size."""

    offset: Tensor  # (species, 1)
    scale: Tensor

    def remove(self, state: Tensor) -> Tensor:
        return ((state - self.offset) / self.scale).flatten(-2)

    def restore(self, vector: Tensor) -> Tensor:
        return vector.unflatten(-1, (len(self.scale), -1)) * self.scale + self.offset


def limit_cycle(system: System, guess: Tensor | None, advance: Advance) -> tuple[Tensor, float]:
    """The state of greatest L2 norm on the orbit, and the period."""
    cycle, units = _search(system, guess, advance, _TOLERANCE)
    return units.restore(cycle.state), cycle.period


def _search(system: System, guess: Tensor | None, advance: Advance, tolerance: float) -> tuple[Cycle, _Units]:
    model = system.model
    state = model.initial(0.0, system.mu) if guess is None else guess
    state = torch.where(model.fixed, model.boundary_values(0.0, system.mu), state)
    window = _timescale(system, state)
    coarse = _from_coarser(model, system.mu, advance) if guess is None else None
    start, units = coarse or (None, _units(system, state, window / 4))

    def flow(start: Tensor, times: np.ndarray, accuracy: float) -> Tensor:
        states = integrate(system, times, units.restore(start), accuracy, lambda h: advance(0))
        advance(1)
        return units.remove(states)

    def energy(vectors: Tensor) -> Tensor:
        """The square of the L2 norm, less that of the offset."""
        varying = vectors.unflatten(-1, model.shape) * units.scale
        weighted = apply(model.product("L2"), varying.flatten(1))
        return ((varying + 2 * units.offset).flatten(1) * weighted).sum(dim=1)

    dynamics = Dynamics(energy, 0.1 * float(units.remove(state).norm()))
    return run_search(find_cycle(dynamics, start or units.remove(state), window, tolerance), flow), units


def _units(system: System, state: Tensor, window: float) -> _Units:
    """From a rough solve. What a species has beyond ten times its spread counts as an offset."""
    states = integrate(system, np.linspace(0, window, _LOOKS), state, 1e-3, lambda h: None)
    low, high = states.amin(dim=(0, 2)), states.amax(dim=(0, 2))
    size, nearest = torch.maximum(-low, high), torch.zeros_like(low).clamp(low, high)
    scale = (10 * (high - low)).clamp(1e-4 * size, size)
    offset = nearest - nearest.clamp(-scale, scale)
    return _Units(offset[:, None], torch.where(scale > 0, scale, 1.0)[:, None])


def _timescale(system: System, state: Tensor) -> float:
    """A first window to watch: some multiples of the reaction's own time, by the eigenvalues of |df/du|."""
    rate = 0.0
    capacities = state.new_tensor([m.sum() for m in system.operator.masses]) / system.model.space.mass.sum()
    for source in system.sources:
        if isinstance(source, TransportSource):
            continue
        slopes = source.slopes(0.0, system.move_to(0.0), state).nan_to_num(0, 0, 0).abs().permute(2, 0, 1)
        slopes = slopes / capacities[:, None]
        some = slopes[:: len(slopes) // 64 + 1].numpy(force=True)
        rate = max(rate, float(np.median(abs(np.linalg.eigvals(some)).max(axis=1))))
    return 60 / rate if rate > 0 else 1.0


def _from_coarser(model: Discretisation, mu: Member, advance: Advance) -> tuple[Cycle, _Units] | None:
    if not isinstance(model.space, MeshSpace) or math.prod(model.shape) <= _COARSE_ENOUGH:
        return None
    problem = None if model.equations.shaped else _coarsened(model.space.problem)
    if problem is None:
        return None
    space = MeshSpace(problem, model.space.device)
    try:
        system = System(Discretisation(model.equations, space), mu)
        system.warns_of_mesh = False
        cycle, units = _search(system, None, advance, 20 * _TOLERANCE)
    except SolverError:  # a coarse mesh proves nothing about the fine one
        return None
    arrays = space.grid.interpolation(model.space.nodes.numpy(force=True))
    nodes, weights = (torch.from_numpy(array).to(space.device) for array in arrays)
    size = len(cycle.state)

    def refine(vector: Tensor) -> Tensor:
        values = (vector[:size].view(-1, space.size)[:, nodes] * weights).sum(dim=-1)
        return torch.cat([values.flatten(), vector[size:]])

    secants = [Secant(refine(s.image), refine(s.miss), s.relative_uncertainty + 0.01) for s in cycle.secants]
    direction = None if cycle.direction is None else refine(cycle.direction)
    return Cycle(refine(cycle.state), cycle.period, direction, secants), units


def _coarsened(problem: ReactionDiffusion) -> ReactionDiffusion | None:
    """The problem on every other grid line, if its vertices fill a grid. Tags go to the nearest entity."""
    mesh = problem.mesh
    lines = [np.unique(coordinate) for coordinate in mesh.p]
    plain = type(mesh) in (skfem.MeshLine1, skfem.MeshTri1, skfem.MeshQuad1, skfem.MeshTet1, skfem.MeshHex1)
    if not plain or math.prod(map(len, lines)) != mesh.p.shape[1] or min(map(len, lines)) < 9:
        return None
    coarse = copy.copy(problem)
    coarse.mesh = type(mesh).init_tensor(*(np.append(line[:-1:2], line[-1]) for line in lines))

    def carry(
        tags: dict[str, np.ndarray], entities: str, old: np.ndarray, new: np.ndarray
    ) -> dict[str, np.ndarray]:
        centres = [
            m.p[:, getattr(m, entities)[:, which]].mean(axis=1).T
            for m, which in ((mesh, old), (coarse.mesh, new))
        ]
        nearest = old[KDTree(centres[0]).query(centres[1])[1]]
        return {name: new[np.isin(nearest, members)] for name, members in tags.items()}

    fine, sides = problem.places, (mesh.boundary_facets(), coarse.mesh.boundary_facets())
    coarse.places = dataclasses.replace(
        Places.of(coarse.mesh, (), problem.symmetry is not None),
        regions=carry(fine.regions, "t", np.arange(mesh.nelements), np.arange(coarse.mesh.nelements)),
        boundaries=carry(fine.boundaries, "facets", *sides),
    )
    return coarse if all(map(len, coarse.places.regions.values())) else None
