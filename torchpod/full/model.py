"""The finite element model."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..arguments import (
    Device,
    as_count,
    as_device,
    as_positive,
    as_tensor,
    as_times,
    check_finite,
    check_names,
    one_value_each,
)
from ..errors import check_choice
from ..files.sources import Paths
from ..files.sparse import to_torch
from ..formulas.parsing import AXES, parse
from ..problems.equations import DOMAIN, Entry, as_table, check_autonomous, read_equations
from ..problems.reaction_diffusion import ReactionDiffusion
from ..progress import progress_bar
from .discretisation import Discretisation, divisors
from .file_run import Variables, read_run
from .limit_cycle import limit_cycle
from .matrix_space import MatrixSpace
from .mesh_space import MeshSpace
from .node_order import NodeOrder
from .quadrature import apply
from .sources import callable_is_timed
from .stepping import integrate
from .system import System
from .trajectory import Trajectory

Mu = Mapping[str, Any] | None


class FullModel:
    """The finite element model of a problem, in float64 on `device`. Its solves carry no gradients."""

    def __init__(self, problem: ReactionDiffusion, device: Device = "cpu") -> None:
        if not isinstance(problem, ReactionDiffusion):
            raise TypeError(f"problem must be a ReactionDiffusion, not {problem!r:.60}.")
        self._model = Discretisation(problem._equations, MeshSpace(problem, as_device(device)))

    @classmethod
    def from_matrices(
        cls,
        mass: Any,
        stiffness: Any,
        *,
        parameters: Mapping[str, float] | None = None,
        diffusion: Mapping[str, Any] | None = None,
        reaction: Mapping[str, Any] | Callable[..., Tensor] | None = None,
        initial: Mapping[str, Any] | None = None,
        loads: Mapping[str, Mapping[Any, Any]] | None = None,
        nodes: Any = None,
        boundaries: Mapping[str, Any] | None = None,
        dirichlet: Mapping[str, Mapping[str, Any]] | None = None,
        device: Device = "cpu",
    ) -> "FullModel":
        """mass u' = -diffusion stiffness u + mass reaction(u) + loads, with another code's matrices.

        Args:
            mass, stiffness: For one species; torch, SciPy or NumPy. Both are symmetric and positive.
            diffusion: Left out, there is one species "u" with the coefficient 1.
            reaction: As in `ReactionDiffusion`, but evaluated at the nodes.
            initial: Species to a formula, or to a vector of nodal values.
            loads: Species to {formula in t and the parameters: vector}. Each product is added.
            nodes: `(nodes, dim)`, if formulas use coordinates.
            boundaries: Name to node indices, for `dirichlet`.
        """
        for label, table in (("initial", initial), ("loads", loads), ("boundaries", boundaries)):
            as_table(table, label)
        space = MatrixSpace(mass, stiffness, nodes, boundaries, as_device(device))
        vectors = {
            name: value
            for name, value in (initial or {}).items()
            if getattr(value, "ndim", 0) or isinstance(value, list | tuple)
        }
        equations = read_equations(
            space.nodes.shape[1],
            (),
            space.boundaries,
            parameters=parameters,
            diffusion={"u": 1} if diffusion is None else diffusion,
            reaction=reaction,
            dirichlet=dirichlet,
            flux=None,
            initial={name: value for name, value in (initial or {}).items() if name not in vectors},
        )
        for entry in equations.diffusion:
            if entry.expr.has(*AXES):
                raise ValueError(f"{entry.label} varies in space. Put that into the stiffness matrix.")

        def nodal(label: str, name: str, value: Any) -> tuple[int, Tensor]:
            check_choice(f"{label}: species", name, equations.species)
            vector = as_tensor(value, f"{label}[{name!r}]", space.device).detach().to_dense()
            if vector.numel() != space.size or space.size not in vector.shape:
                raise ValueError(
                    f"{label}[{name!r}] has shape {tuple(vector.shape)}. Give {space.size} values."
                )
            check_finite(vector, f"{label}[{name!r}]")
            return equations.species.index(name), vector.flatten().clone()

        forced = []
        for name, table in (loads or {}).items():
            if not isinstance(table, Mapping):
                raise TypeError(f"loads[{name!r}] must map a coefficient to a vector, as in {{'sin(t)': b}}.")
            for formula, value in table.items():
                (species, vector), label = nodal("loads", name, value), f"loads[{name!r}]"
                forced.append(
                    (
                        Entry(species, DOMAIN, parse(formula, (*equations.parameters, "t"), label), label),
                        vector,
                    )
                )
        model = cls.__new__(cls)
        starts = dict(nodal("initial", name, value) for name, value in vectors.items())
        model._model = Discretisation(equations, space, tuple(forced), starts)
        return model

    @property
    def problem(self) -> ReactionDiffusion | None:
        """None for a model that was made from matrices."""
        return getattr(self._model.space, "problem", None)

    @property
    def species(self) -> tuple[str, ...]:
        return self._model.equations.species

    @property
    def defaults(self) -> dict[str, float]:
        """The parameters' names and default values."""
        return dict(self._model.equations.parameters)

    @property
    def nodes(self) -> Tensor:
        """`(nodes, dim)`. A node on periodic sides is there once."""
        return self._model.space.nodes

    @property
    def mass(self) -> Tensor:
        """Sparse `(nodes, nodes)`, for one species, boundary nodes included."""
        return to_torch(self._model.space.mass, self.nodes.device)

    @property
    def stiffness(self) -> Tensor:
        """Like `mass`, for a diffusion of 1."""
        return to_torch(self._model.space.stiffness, self.nodes.device)

    def __repr__(self) -> str:
        return (
            f"FullModel(species={self.species}, nodes={len(self.nodes)}, device={str(self.nodes.device)!r})"
        )

    def solve(
        self, t: Any, mu: Mu = None, initial: Any = None, *, rtol: float = 1e-8, progress: bool = False
    ) -> Trajectory:
        """The states at the times `t`, from `initial` `(species, nodes)` or the problem's own at `t[0]`."""
        times, values = as_times(t, None).numpy(force=True), one_value_each(mu, self.defaults)
        if not 1e-13 <= as_positive(rtol, "rtol") < 1:
            raise ValueError(f"rtol={rtol!r} must lie between 1e-13 and 1.")
        system = System(self._model, values, times[0])
        start = self._model.initial(times[0], values) if initial is None else self._state(initial, "initial")
        with progress_bar("Full solve", times[-1] - times[0], progress) as advance:
            return Trajectory(times.copy(), integrate(system, times, start, float(rtol), advance), values)

    def periodic_orbit(
        self, mu: Mu = None, *, steps: int = 128, guess: Any = None, progress: bool = False
    ) -> Trajectory:
        """The stable cycle that the problem's start, or `guess` (a state or a run), leads to.

        It has `steps + 1` states over one period, and begins where the L2 norm is greatest.
        """
        steps = as_count(steps, "steps")
        check_autonomous(self._model.timed)
        system = System(self._model, one_value_each(mu, self.defaults))
        start = self._model.initial(0.0, system.mu) if guess is None else self._model.zeros()
        if callable_is_timed(self._model, system.mu, start, np.geomspace(1e-6, 1e3, 101)):
            check_autonomous(["reaction"])
        if guess is not None:
            guess = self._state(guess.states[-1] if hasattr(guess, "states") else guess, "guess")
        with progress_bar("Periodic orbit, passes", None, progress) as advance, torch.no_grad():
            start, period = limit_cycle(system, guess, advance)
            times = np.linspace(0, period, steps + 1)
            states = integrate(system, times, start, 1e-8, lambda h: advance(0))
        return Trajectory(times, states, system.mu, period)

    def read_run(
        self,
        path: Paths,
        *,
        variables: Variables = None,
        t: Any = None,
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
        order = NodeOrder(self.nodes.numpy(force=True), self._model.space.grid, self.problem)
        return read_run(path, order, self.species, variables, t, values, axis, self.nodes.device)

    def norm(self, states: Any, norm: str = "H1") -> Tensor:
        """The norm over all species of `(..., species, nodes)`.

        "H1" is that of the gradient, with the L2 norm added for a species without a Dirichlet boundary.
        """
        states = self._states(states, "states")
        rows = states.reshape(-1, states.shape[-2] * states.shape[-1])
        squares = [(part * apply(self._model.product(norm), part)).sum(dim=1) for part in rows.split(32)]
        return torch.cat(squares).clamp_min(1e-300).sqrt().sub(1e-150).view(states.shape[:-2])

    def relative_error(self, states: Any, reference: Any, norm: str = "H1") -> Tensor:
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
            *(x.expand_as(states).reshape(-1, *self._model.shape).split(32) for x in (states, reference)),
            strict=True,
        )
        diagonal = self._model.diagonal(norm)
        parts = [
            (self.norm(a - b, norm), self.norm(b, norm), (b * b * diagonal).sum(dim=(1, 2))) for a, b in pairs
        ]
        errors, sizes, rounding = (torch.cat(column) for column in zip(*parts, strict=True))
        return (errors / divisors(sizes.square(), rounding)).view(states.shape[:-2])

    def _states(self, value: Any, name: str) -> Tensor:
        states = as_tensor(getattr(value, "states", value), name, self.nodes.device)
        if states.shape[-2:] != self._model.shape:
            raise ValueError(
                f"{name} has shape {tuple(states.shape)}. It must end in (species, nodes) = {self._model.shape}."
            )
        return states

    def _state(self, value: Any, name: str) -> Tensor:
        state = as_tensor(value, name, self.nodes.device).detach()
        state = self._states(state[None] if state.ndim == 1 else state, name)
        if state.ndim > 2:
            raise ValueError(f"{name} has shape {tuple(state.shape)}. The full model takes one state a call.")
        check_finite(state, name)
        return state
