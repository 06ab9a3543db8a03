"""The finite element model."""

from collections.abc import Mapping

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..arguments import (
    Device,
    TensorLike,
    as_count,
    as_device,
    as_positive,
    as_tensor,
    as_times,
    by_name,
    check_finite,
    check_names,
)
from ..errors import warn
from ..files.sources import Paths
from ..files.sparse import to_torch
from ..memory import check_fits
from ..problems.equations import Reaction, check_autonomous
from ..problems.fields import Field
from ..problems.outputs import Outputs, point_weights
from ..problems.reaction_diffusion import ReactionDiffusion
from ..problems.reading import ByBoundary, Formula
from ..progress import progress_bar
from ..signals import Run, Signal, one_member, other_clock
from .importing.file_run import Variables, read_run
from .importing.matrix_problem import MatrixSum, on_matrices
from .importing.node_order import NodeOrder
from .operators.dirichlet import after_jump
from .operators.sources import callable_is_timed
from .operators.system import System
from .orbit import limit_cycle
from .space.discretisation import Discretisation, divisors
from .space.mesh import MeshSpace
from .space.quadrature import apply
from .steady import steady_state
from .stepping.march import integrate
from .trajectory import Trajectory

Mu = Mapping[str, TensorLike | Signal] | None
States = TensorLike | Run


class FullModel:
    """The finite element model of a problem, in float64 on `device`. Its solves carry no gradients."""

    def __init__(self, problem: ReactionDiffusion, device: Device = "cpu") -> None:
        if not isinstance(problem, ReactionDiffusion):
            raise TypeError(f"problem must be a ReactionDiffusion, not {problem!r:.60}.")
        self.discretisation = Discretisation(problem.equations, MeshSpace(problem, as_device(device)))

    @classmethod
    def from_matrices(
        cls,
        mass: MatrixSum,
        stiffness: MatrixSum,
        *,
        parameters: Mapping[str, float | Field] | None = None,
        diffusion: Mapping[str, Formula] | None = None,
        reaction: Mapping[str, Formula] | Reaction | None = None,
        initial: Mapping[str, Formula | TensorLike] | None = None,
        loads: Mapping[str, Mapping[Formula, TensorLike]] | None = None,
        nodes: TensorLike | None = None,
        boundaries: Mapping[str, ArrayLike] | None = None,
        dirichlet: ByBoundary | None = None,
        device: Device = "cpu",
    ) -> "FullModel":
        """mass u' = -diffusion stiffness u + mass reaction(u) + loads, with another code's matrices.

        Args:
            mass, stiffness: For one species; torch, SciPy or NumPy. The mass is symmetric and positive definite.
                Either may be a dict from a formula in the parameters to a matrix, and then stands for the sum,
                as in `{"1": K, "h": R}`.
            parameters: A `Field` has its shapes at the nodes. It may stand in `reaction`, `initial` and `dirichlet`.
            diffusion: Left out, there is one species "u" with the coefficient 1.
            reaction: As in `ReactionDiffusion`, but evaluated at the nodes.
            initial: Species to a formula, or to a vector of nodal values.
            loads: Species to {formula in t and the parameters: vector}. Each product is added.
            nodes: `(nodes, dim)`, if formulas use coordinates.
            boundaries: Name to node indices, for `dirichlet`.
        """
        model = cls.__new__(cls)
        model.discretisation = on_matrices(
            mass,
            stiffness,
            parameters,
            diffusion,
            reaction,
            initial,
            loads,
            nodes,
            boundaries,
            dirichlet,
            as_device(device),
        )
        return model

    @property
    def problem(self) -> ReactionDiffusion | None:
        """None for a model that was made from matrices."""
        return getattr(self.discretisation.space, "problem", None)

    @property
    def species(self) -> tuple[str, ...]:
        return self.discretisation.equations.species

    @property
    def defaults(self) -> dict[str, float]:
        """The parameters' names and default values."""
        return by_name(self.discretisation.equations.parameters)

    @property
    def nodes(self) -> Tensor:
        """`(nodes, dim)`. A node on periodic sides is there once."""
        return self.discretisation.space.nodes

    @property
    def mass(self) -> Tensor:
        """Sparse `(nodes, nodes)`, for one species, boundary nodes included."""
        return to_torch(self.discretisation.space.mass, self.nodes.device)

    @property
    def stiffness(self) -> Tensor:
        """Like `mass`, for a diffusion of 1. A sum of matrices is taken at the parameters' defaults."""
        space = self.discretisation.space
        return to_torch(getattr(space, "default_stiffness", space.stiffness), self.nodes.device)

    def __repr__(self) -> str:
        return (
            f"FullModel(species={self.species}, nodes={len(self.nodes)}, device={str(self.nodes.device)!r})"
        )

    def solve(
        self,
        t: TensorLike,
        mu: Mu = None,
        initial: TensorLike | Run | None = None,
        *,
        rtol: float = 1e-8,
        progress: bool = False,
    ) -> Trajectory:
        """The states at the times `t`, from `initial` `(species, nodes)` or the problem's own at `t[0]`.

        With an earlier run or reduced solution as `initial`, it goes on from its last state: walls whose values
        have changed jump to the new ones.
        """
        times, values = as_times(t, None).numpy(force=True), one_member(mu, self.defaults)
        if not 1e-13 <= as_positive(rtol, "rtol") < 1:
            raise ValueError(f"rtol={rtol!r} must lie between 1e-13 and 1.")
        for name, value in values.items():
            if isinstance(value, Signal) and (warning := other_clock(name, value, times[0], times[-1])):
                warn(warning)
        if self.nodes.is_cpu:
            need = 8 * len(times) * len(self.species) * len(self.nodes)
            check_fits(need, f"t has {len(times):,} times, and the run", "Ask for fewer.")
        with progress_bar("Full solve", times[-1] - times[0], progress) as advance:
            system = System(self.discretisation, values, times[0])
            model, earlier = self.discretisation, None
            if initial is None:
                start = model.initial(times[0], values)
            elif hasattr(initial, "states"):
                earlier = self._state(initial.states[-1], "initial")
                start = model.with_walls(earlier, times[0], values)
                if not system.enthalpy:
                    start = after_jump(system.operator, earlier, start)
                elif not torch.equal(earlier, start):
                    start = system.enthalpy.after_jump(earlier, start)
            else:
                start = self._state(initial, "initial")
            run = Trajectory(times.copy(), integrate(system, times, start, float(rtol), advance), values)
        if earlier is not None and not torch.equal(earlier, start):
            run.states[0], run._start = earlier, start
        return run

    def periodic_orbit(
        self, mu: Mu = None, *, steps: int = 128, guess: States | None = None, progress: bool = False
    ) -> Trajectory:
        """The stable cycle that the problem's start, or `guess` (a state or a run), leads to.

        It has `steps + 1` states over one period, and begins where the L2 norm is greatest.
        """
        steps = as_count(steps, "steps")
        system, given = self._autonomous(mu, guess, "periodic_orbit")
        if system.enthalpy:
            raise ValueError(
                "periodic_orbit takes no latent_heat, and no capacity that depends on the state. Call solve over "
                "several periods."
            )
        with progress_bar("Periodic orbit, passes", None, progress) as advance, torch.no_grad():
            start, period = limit_cycle(system, given, advance)
            times = np.linspace(0, period, steps + 1)
            states = integrate(system, times, start, 1e-8, lambda h: advance(0))
        return Trajectory(times, states, system.mu, period)

    def steady_state(
        self, mu: Mu = None, *, guess: States | None = None, progress: bool = False
    ) -> Trajectory:
        """The state that the problem's start tends to, as a run with the one time 0. `SolverError` if there is none.

        With `guess`, a state or a run, it is the steady state near that, stable or not. `.stable` says which.
        """
        system, given = self._autonomous(mu, guess, "steady_state")
        model = self.discretisation
        start = model.with_walls(model.initial(0.0, system.mu) if given is None else given, 0.0, system.mu)
        with progress_bar("Steady state, iterations", None, progress) as advance, torch.no_grad():
            state, stable = steady_state(system, start, given is not None, advance)
        run = Trajectory([0.0], state[None], system.mu)
        run.stable = stable
        return run

    def _autonomous(self, mu: Mu, guess: States | None, call: str) -> tuple[System, Tensor | None]:
        """The equations, which must not depend on time, and the last state of `guess`."""
        model, values = self.discretisation, one_member(mu, self.defaults)
        check_autonomous(
            model.timed + [f"mu[{n!r}]" for n, v in values.items() if isinstance(v, Signal)], call
        )
        system = System(model, values)
        last = guess.states[-1] if guess is not None and hasattr(guess, "states") else guess
        given = None if last is None else self._state(last, "guess")
        start = model.initial(0.0, system.mu) if given is None else given
        if callable_is_timed(model, system.mu, start, np.geomspace(1e-6, 1e3, 101)):
            check_autonomous(["reaction"], call)
        return system, given

    def read_run(
        self,
        path: Paths,
        *,
        variables: Variables = None,
        t: TensorLike | None = None,
        mu: Mu = None,
        axis: int | None = None,
    ) -> Trajectory:
        """A run that another solver made, in the order of `nodes`. Its states are read on access.

        Values are matched to the nodes by the file's coordinates. A file without any is in the order of the
        problem's mesh file.

        Args:
            path: A file, a .pvd, or a series, as for `read_snapshots`.
            variables: One field with a component for each species, or species to field name. Left out, the
                fields named after the species, or the file's only one.
            t: The times, where the files have none or in place of theirs.
            mu: The values that the run was made with, where they are not the defaults.
            axis: The time axis of an array, where nothing else tells it.
        """
        values = self.defaults | dict(check_names(mu, self.defaults))
        order = NodeOrder(self.nodes.numpy(force=True), self.discretisation.space.grid, self.problem)
        return read_run(path, order, self.species, variables, t, values, axis, self.nodes.device)

    def mean(self, states: States, over: str | None = None) -> Tensor:
        """`(..., species)`: the means of `(..., species, nodes)` over the domain, or a named region or boundary."""
        return self._states(states, "states") @ self.discretisation.averaging(over)

    def measure(self, solution: States, outputs: Outputs) -> dict[str, Tensor]:
        """The value `(time, *batch)` of each named `Output`, for a run, a reduced solution or plain states."""
        functionals, states = self.discretisation.functionals(outputs), self._states(solution, "solution")
        return {name: functional(states) for name, functional in functionals.items()}

    def probe(self, points: TensorLike) -> "Probe":
        """A module that gives `(..., species, points)` of a run or its states, at the coordinates `(points, dim)`."""
        grid, shape = self.discretisation.space.grid, self.discretisation.shape
        return Probe(shape, *point_weights(points, grid, self.nodes.device))

    def norm(self, states: States, norm: str = "H1") -> Tensor:
        """The norm over all species of `(..., species, nodes)`.

        "H1" is that of the gradient, with the L2 norm added for a species without a Dirichlet boundary.
        """
        states = self._states(states, "states")
        rows = states.reshape(-1, states.shape[-2] * states.shape[-1])
        squares = [
            (part * apply(self.discretisation.product(norm), part)).sum(dim=1) for part in rows.split(32)
        ]
        return torch.cat(squares).clamp_min(1e-300).sqrt().sub(1e-150).view(states.shape[:-2])

    def relative_error(self, states: States, reference: States, norm: str = "H1") -> Tensor:
        """|states - reference| / |reference|, one value for each time.

        Where the reference has no norm, as a constant start has none in H1, its largest norm is the divisor.
        """
        states, reference = self._states(states, "states"), self._states(reference, "reference")
        if states.shape != reference.shape and reference.ndim > 2:
            fits = states.ndim == reference.ndim and all(
                b in (a, 1) for a, b in zip(states.shape, reference.shape, strict=True)
            )
            if not fits:
                raise ValueError(
                    f"states has shape {tuple(states.shape)} and reference {tuple(reference.shape)}. They must match."
                )
        pairs = zip(
            *(
                x.expand_as(states).reshape(-1, *self.discretisation.shape).split(32)
                for x in (states, reference)
            ),
            strict=True,
        )
        diagonal = self.discretisation.diagonal(norm)
        parts = [
            (self.norm(a - b, norm), self.norm(b, norm), (b * b * diagonal).sum(dim=(1, 2))) for a, b in pairs
        ]
        errors, sizes, rounding = (torch.cat(column) for column in zip(*parts, strict=True))
        return (errors / divisors(sizes.square(), rounding)).view(states.shape[:-2])

    def _states(self, value: States, name: str) -> Tensor:
        return _as_states(value, name, self.discretisation.shape, self.nodes)

    def _state(self, value: States, name: str) -> Tensor:
        state = as_tensor(value, name, self.nodes.device).detach()
        state = self._states(state[None] if state.ndim == 1 else state, name)
        if state.ndim > 2:
            raise ValueError(f"{name} has shape {tuple(state.shape)}. The full model takes one state a call.")
        check_finite(state, name)
        return state


class Probe(torch.nn.Module):
    """Values at fixed points: a run or its states give `(..., species, points)`."""

    nodes: Tensor
    weights: Tensor

    def __init__(self, shape: tuple[int, int], nodes: Tensor, weights: Tensor) -> None:
        super().__init__()
        self.shape = shape
        self.register_buffer("nodes", nodes)
        self.register_buffer("weights", weights)

    def forward(self, states: States) -> Tensor:
        values = _as_states(states, "states", self.shape, self.weights)
        return (values[..., self.nodes] * self.weights).sum(dim=-1)


def _as_states(value: States, name: str, shape: tuple[int, int], like: Tensor) -> Tensor:
    states = as_tensor(getattr(value, "states", value), name, like.device, like.dtype)
    if states.shape[-2:] != shape:
        raise ValueError(
            f"{name} has shape {tuple(states.shape)}. It must end in (species, nodes) = {shape}."
        )
    return states
