"""The reduced model."""

import copy
import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias, overload

import torch
from torch import Tensor, nn

from ..arguments import TensorLike, as_count, as_tensor, by_name, check_finite, check_names, owner_of
from ..errors import check_choice
from ..memory import copied
from ..precision import full_precision
from ..problems.grid import Grid
from ..problems.outputs import Output, Outputs, check_outputs, on_nodes
from ..signals import Run
from ..solvers import backends
from ..solvers.derivatives.transforms import is_eager
from . import description
from .deploy import linearization
from .deploy.state_space import StateSpace
from .deploy.stepper import Stepper
from .equations import Equations, fewer_modes, reading_names
from .estimator import Estimator
from .operators.pointwise import fewer_points
from .outputs import KeptMatrices, OutputMatrix, kept_names, needs_full_model
from .parameters import Mu, Values, batch_of, batch_shapes
from .readout import Coefficients, Lift, Points, Probe, place_index, place_means, readings_at
from .saving import file
from .saving.migration import Released
from .solution import End, Orbit, Solution, SteadyState
from .solving import checks, dispatch, fast_path, orbit, restart, steady
from .structure import ESTIMATOR, LARGER, Json, Structure, points_of, within
from .system import Memory, System
from .user_code import Closure, Reaction, UserCode, unwatched

Submodule: TypeAlias = Any  # or a buffer, as `nn.Module` keeps them


class ReducedModel(nn.Module):
    """A Galerkin model for the coefficients c of u = lift + c @ modes. `reduce` and `load` make one.

    Its operators are dense buffers, which `docs/reference/format.md` lists.
    """

    basis: Tensor
    dual: Tensor
    mass: Tensor
    gram: Tensor
    means: Tensor
    linear: Tensor
    forcing: Tensor
    gather: Tensor
    scatter: Tensor
    start: Tensor
    anchors: Tensor
    anchor_parameters: Tensor
    tails: Tensor
    nodes: Tensor
    singular_values: Tensor
    parameter_ranges: Tensor
    spreads: "Tensor"  # of a balanced model only, and therefore in quotes, which keeps it from the list below
    _path: fast_path.FastPath | None = None  # not in the memory, where it would close a circle of references

    def __init__(
        self,
        structure: Structure,
        arrays: dict[str, Tensor],
        grid: Grid | None,
        reaction: Reaction | None,
        transient: bool = False,
    ) -> None:
        """A `transient` model, of which a training makes many, does not copy its modes. Nor do its truncations."""
        super().__init__()
        self._grid, self._kept_outputs = grid, KeptMatrices()
        self.released: Released | None = None  # set by `reduce` and `greedy`, for `load_state_dict`
        self.reaction, self._transient = reaction, transient
        self._register(structure, arrays)

    def _register(self, structure: Structure, arrays: Mapping[str, Tensor]) -> None:
        shared = ("basis", "dual") if self._transient else ()
        own = {name: array if name in shared else copied(array) for name, array in arrays.items()}
        self._structure, self.training_errors = structure, structure.training_errors
        self._buffers.clear()
        self._equations, self._memory = Equations(structure), Memory()
        self.lift = Lift(self._equations, own["lift.x"], own["lift.defaults"], len(own["mass"]))
        self.terms = Points(own["terms.x"])
        self.coefficients = nn.ModuleDict(
            {name: Points(own[points_of(name)]) for name in structure.coefficients}
        )
        self._section_points = tuple((name, points_of(name)) for name in self._equations.sections)
        plain = [name for name, kind in ReducedModel.__annotations__.items() if kind is Tensor]
        for name in (*plain, *self._equations.matrices, *["spreads"] * structure.balanced):
            self.register_buffer(name, own[name])
        for operator in self._equations.operators:
            for name in operator.other_buffers():
                self.register_buffer(name, own[name])
            for name, table in operator.index_tables(len(self.basis)).items():
                self.register_buffer(name, table.to(self.mass.device), persistent=False)
        self.estimator: Estimator | None = None
        if structure.larger is not None:
            larger = ReducedModel(structure.larger, within(own, LARGER), None, None).without_warnings()
            names = [ESTIMATOR + name for name in Estimator.ARRAYS] + reading_names(structure)
            self.estimator = Estimator(larger, *(own[name] for name in names))
        self.register_buffer("_place_means", place_means(self.basis, self._grid), persistent=False)

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *options: object) -> None:
        """A state that an earlier release saved turns this into the model that the same call built then."""
        own, present = (
            {name: array for name, array in state.items() if not name.startswith("reaction.")}
            for state in (within(state_dict, prefix), self.state_dict())
        )
        if self.released and (found := self.released.fitted(own, self.structure, present)):
            self._register(found[0], {name: array.to(self.mass) for name, array in found[1].items()})
            state_dict.update({prefix + name: array for name, array in found[1].items()})
        super()._load_from_state_dict(state_dict, prefix, *options)  # type: ignore[arg-type]
        self._place_means = place_means(self.basis, self._grid)

    @property
    def structure(self) -> Structure:
        """The formulas and facts that go with the buffers. It is internal."""
        larger = None if self.estimator is None else self.estimator.model.structure
        return dataclasses.replace(self._structure, training_errors=self.training_errors, larger=larger)

    @property
    def grid(self) -> Grid | None:
        """The cells on which the nodes lie. A model made from matrices has none."""
        return self._grid

    @property
    def dimension(self) -> int:
        """The number of modes."""
        return self.lift.modes

    @property
    def species(self) -> tuple[str, ...]:
        return self._structure.species

    @property
    def defaults(self) -> dict[str, float]:
        """The parameters' names and default values."""
        return by_name(dict(zip(self.lift.names, self.lift.defaults.tolist(), strict=True)))

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The least and the greatest value of each parameter among the runs."""
        return by_name(dict(zip(self.lift.names, map(tuple, self.parameter_ranges.tolist()), strict=True)))

    @property
    def outputs(self) -> dict[str, Output]:
        """Those that `greedy` has held to its tolerance, and that `estimate` covers."""
        return dict(self._structure.outputs)

    @property
    def provenance(self) -> Json:
        """How the model was made: the arguments of `reduce`, the formulas, the runs and the version."""
        return copy.deepcopy(self._structure.provenance)

    @property
    def interpolation_points(self) -> list[Tensor]:
        """For each term that DEIM interpolates, the coordinates `(points, dim)` in the order of choice."""
        blocks = self._structure.terms
        parts = self.terms.x.split([block.count for block in blocks]) if blocks else ()
        return [
            x[block.anchored :, : self._structure.dim]
            for block, x in zip(blocks, parts, strict=True)
            if block.interpolated
        ]

    @property
    def bounds(self) -> dict[str, float]:
        """A priori figures for the runs that the model was built on.

        "tail" is the root of the sum of the discarded eigenvalues. "H1" and "L2" bound the absolute projection
        error at every snapshot. They are there only where they hold, which takes difference quotients.
        """
        figures = zip(("tail", "H1", "L2"), self.tails[:, -1].tolist(), strict=True)
        return {name: value for name, value in figures if value >= 0}

    def extra_repr(self) -> str:
        points = [len(x) for x in self.interpolation_points]
        names = tuple(dict.fromkeys(map(owner_of, self.lift.names)))
        return f"species={self.species}, modes={self.dimension}, points={points}, parameters={names}"

    def __repr__(self) -> str:
        """Of the submodules only the reaction, since the others are internal."""
        ranges = {} if self.mass.is_meta else self.ranges
        table = description.table(self.structure, self.mass, len(self.nodes), ranges, self.reaction)
        return f"{type(self).__name__}(\n  " + "\n  ".join([self.extra_repr(), *table]) + "\n)"

    def _system(self, mu: Values, closure: Closure | None = None, through_forward: bool = False) -> System:
        """The equations as they are now. A solve goes `through_forward` if a hook or a subclass has changed it."""
        modules: dict[str, Submodule] = self._modules  # a module's own look-up is slow
        arrays: dict[str, Submodule] = {**self._buffers, **self._parameters}
        owners = {**modules, **modules["coefficients"]._modules}
        for name, points in self._section_points:
            buffers = owners[name]._buffers
            arrays[points] = buffers["x"] if "x" in buffers else owners[name].x
        for name in modules.get("parametrizations", ()):
            arrays[name] = getattr(self, name)
        if closure is not None and not callable(closure):
            raise TypeError(f"closure={closure!r:.60} must be a function or a module of (t, c, mu).")
        forward, reaction = self if through_forward and self._is_altered() else None, self.reaction
        plain = reaction is None and closure is None and forward is None
        names, shaped = self._structure.parameters, self._equations.sections["terms"].shaped
        code = None if plain else UserCode(names, reaction, closure, forward, shaped)
        system = System(self._equations, arrays, self._memory, code, {})
        return system.with_signals(mu) if mu else system

    def _is_altered(self) -> bool:
        replaced = "forward" in self.__dict__ or type(self).forward is not ReducedModel.forward
        return replaced or bool(self._forward_hooks or self._forward_pre_hooks)

    def forward(self, t: TensorLike, c: TensorLike, mu: Mu = None) -> Tensor:
        """dc/dt for `c` of `(*batch, modes)`. `t` is one time, or one for each along the first axis."""
        c, values = self.lift.coefficients(c, "c"), self.lift.resolve(mu)
        times = self.lift.times(unwatched(t), c.shape[:-1], "c")
        if times.ndim and self.reaction is not None:
            raise ValueError(
                f"t has {times.numel()} entries, but a callable reaction takes one time a call. Loop over them."
            )
        batch = batch_of({"c": c.shape[:-1], **batch_shapes(values)})
        with full_precision(c.device):
            return self._system(values).rate(
                times, c if batch == c.shape[:-1] else c.expand(*batch, -1), values
            )

    def solve(
        self,
        t: TensorLike,
        mu: Mu = None,
        initial: TensorLike | Solution | Run | End | None = None,
        *,
        rtol: float | None = None,
        atol: float | None = None,
        method: str = "auto",
        backend: str = "auto",
        on_failure: str = "raise",
        progress: bool = False,
        closure: Closure | None = None,
        max_steps: int | None = None,
    ) -> Solution:
        """The coefficients at the times `t`, differentiable in `t`, `mu`, `initial` and a network's weights.

        Args:
            t: `(time,)`, or `(time, *batch)` to give each member its own. The start comes first. Times may repeat.
            mu: Numbers, tensors or signals. They broadcast with `initial.shape[:-1]` to the batch.
            initial: Coefficients at `t[0]`; or an earlier solution or run, from whose last state it goes on
                whatever has changed in `mu`. Left out, the projection of the problem's own.
            rtol, atol: 1e-8 and 1e-10 in float64, 1e-5 and 1e-7 in float32. Each member meets them. An atol that
                is left out follows a looser rtol.
            method: "explicit", "implicit", or "auto", which turns implicit where that is cheaper.
            backend: "compiled", "torch", "torchdiffeq", or "auto", which takes the first of these that applies.
            on_failure: "raise", or "mark" to leave NaN for a member that fails and set `.failed`.
            progress: Shows a bar on standard error.
            closure: `closure(t, c, mu)` is added to the rate. `t` is one time.
            max_steps: A member that needs more fails.
        """
        options, eager, found = (rtol, atol, method, max_steps, on_failure), is_eager(), None
        earlier, walls_vary = self._end_of(initial), bool(self._equations.sections["lift"].reads)
        starts: TensorLike | None = initial if earlier is None else earlier.coefficients  # type: ignore[assignment]
        if earlier is not None and walls_vary:
            system = self._system(values := self.lift.resolve(mu), closure)
            with full_precision(system.device):
                starts = restart.start_after(
                    system, earlier, dispatch.output_times(t, system.device)[0], values
                )
        is_plain = eager and closure is None and not progress and backend in ("auto", "compiled")
        if is_plain and (path := self._fast_path()):
            found = path.solve(t, mu, starts, earlier is not None, options, self)
        if found is None:
            system = self._system({}, closure, through_forward=True)
            settings, choice = (
                checks.settings_for(system, *options),
                backends.choose(backend, system, system.device),
            )
            if eager and self._structure.steady:
                checks.check_transient(system)
            values, given = (
                self.lift.resolve(mu),
                None if starts is None else self.lift.coefficients(starts, "initial"),
            )
            system = system.with_signals(values)
            with full_precision(system.device):
                found = dispatch.solution(system, t, values, given, settings, choice, progress, self)
            if walls_vary and eager:
                if earlier is None and given is not None:
                    restart.check_walls(system, given, found)
                restart.remember(system, found)
        return found._after(earlier) if earlier is not None and walls_vary else found

    def _fast_path(self) -> fast_path.FastPath | None:
        if self.reaction is not None or self._is_altered():
            return None
        path = self._path
        if path is None or path.system.memory is not self._memory or not path.belongs_to(self):
            if "parametrizations" in self._modules or not fast_path.may_apply(self._equations):
                return None
            parts = [self.lift, self.terms, self.coefficients, *self.coefficients.values()]
            path = self._path = fast_path.FastPath(self._system({}), self, parts, self.lift.defaults)
        return path

    def _end_of(self, initial: object) -> End | None:
        """The last state of a solution or of a run. Plain coefficients have none."""
        if initial is None or isinstance(initial, (Tensor, End)):
            return initial if isinstance(initial, End) else None
        if isinstance(initial, Solution):
            end, means = initial._end(), initial._origin.model.means
            if means is not self.means and not restart.has_same_modes(means, self.means):
                raise ValueError(
                    "initial is a solution of a model with other modes. Give its last state as a run: "
                    "tp.Trajectory(solution.t[-1:], solution.states[-1:], solution.mu)."
                )
        elif hasattr(initial, "states"):
            run: Run = initial  # type: ignore[assignment]
            end = End(run.t[-1], self.project(run.states[-1], run.mu, run.t[-1]), run.mu)
        else:
            return None
        lift = self.lift
        return End(
            end.t.to(self.mass.device), lift.coefficients(end.coefficients, "initial"), lift.resolve(end.mu)
        )

    def periodic_orbit(
        self,
        mu: Mu = None,
        *,
        steps: int = 128,
        guess: TensorLike | Solution | None = None,
        progress: bool = False,
        closure: Closure | None = None,
    ) -> Orbit:
        """The model's own stable cycle, from where the L2 norm is greatest. `guess` is coefficients or a solution."""
        values, given = (
            self.lift.resolve(mu),
            guess.coefficients[-1] if isinstance(guess, Solution) else guess,
        )
        if self._equations.stored:
            raise ValueError(
                "periodic_orbit takes no latent_heat, and no capacity that depends on the state. Call solve over "
                "several periods."
            )
        start = None if given is None else self.lift.coefficients(given, "guess")
        system = self._system(values, closure, through_forward=True)
        # As a decorator, `torch.compiler.disable` would take a second to import.
        search = (
            torch.compiler.disable(orbit.periodic_orbit)
            if torch.compiler.is_compiling()
            else orbit.periodic_orbit
        )
        with full_precision(system.device):
            return search(system, values, as_count(steps, "steps"), start, progress, self)

    def linearize(
        self,
        inputs: Sequence[str],
        outputs: Outputs,
        mu: Mu = None,
        *,
        at: TensorLike | Solution | None = None,
    ) -> StateSpace:
        """The linear system from the parameters `inputs` to the `outputs`, about the steady state of `mu`.

        `at` gives another point: coefficients, or a solution. Of that it takes the last state, and its values where
        `mu` has none.
        """
        lift, t = self.lift, None
        names, matrix = linearization.check_inputs(inputs, lift.names), self._output_matrix(outputs)
        if not outputs:
            raise ValueError("outputs is empty. Give at least one, as in {'mean': tp.Output()}.")
        if isinstance(at, Solution):
            end = self._end_of(at)
            assert end is not None
            mu = lift.resolve({**end.mu, **check_names(mu, lift.names)})
            t, at = (
                self._system(mu).before_jumps(end.t, mu),
                restart.start_after(self._system(mu), end, end.t, mu),
            )
        elif at is not None and self._equations.reads_time:
            raise ValueError(
                "at is coefficients, but the data depend on t. Give a solution, which has a time."
            )
        point = linearization.one_point(lift.resolve(mu), t)
        c = self.steady_state(point).coefficients[-1] if at is None else lift.coefficients(at, "at")
        if c.ndim > 1:
            raise ValueError(
                f"at has shape {tuple(c.shape)}, but linearize takes one point a call. Loop over them."
            )
        check_finite(c, "at")
        system, t = self._system(point, through_forward=True), lift.times(0.0 if t is None else t, (), "at")
        with full_precision(c.device):
            checks.check_linearization(system, names, point, t)
            return linearization.linearize(system, names, matrix, point, t, c)

    def steady_state(
        self,
        mu: Mu = None,
        *,
        guess: TensorLike | Solution | Run | None = None,
        on_failure: str = "raise",
        closure: Closure | None = None,
    ) -> SteadyState:
        """The state that the problem's start tends to, differentiable in `mu` and a network's weights.

        Args:
            guess: Coefficients, a solution or a run. It gives the steady state near its last state, stable or not.
            on_failure: "raise" a `SolverError` where there is none, or "mark" to leave NaN and set `.failed`.
            closure: As for `solve`.
        """
        values, end = self.lift.resolve(mu), self._end_of(guess)
        system = self._system(values, closure, through_forward=True)
        search = steady.steady_state
        search = torch.compiler.disable(search) if torch.compiler.is_compiling() else search
        with full_precision(system.device):
            if end is None:
                start = None if guess is None else self.lift.coefficients(guess, "guess")  # type: ignore[arg-type]
            elif self.lift.section.reads:
                start = restart.start_after(system, end, end.t.new_zeros(()), values)
            else:
                start = end.coefficients
            return search(system, values, start, on_failure, self)

    @overload
    def estimate(self, solution: Solution, outputs: None = None) -> Tensor: ...
    @overload
    def estimate(self, solution: Solution, outputs: Outputs) -> dict[str, Tensor]: ...

    def estimate(self, solution: Solution, outputs: Outputs | None = None) -> Tensor | dict[str, Tensor]:
        """`(time, *batch, species)`: the estimated L2 distance to the full model's solution. It is no bound.

        It is NaN for a member that has failed, and infinite where no estimate can be had. It has no gradient.
        With some of `rom.outputs`, it gives the error `(time, *batch)` of each name, in the output's unit.
        """
        if self.estimator is None:
            raise ValueError(
                "This model has no estimate. Build it with tp.reduce(..., estimate=True) or tp.greedy."
            )
        if not isinstance(solution, Solution):
            raise TypeError(
                f"solution is a {type(solution).__name__}. Give what rom.solve or rom.periodic_orbit gave."
            )
        with torch.no_grad(), full_precision(self.mass.device):
            c, mu = self.lift.coefficients(solution.coefficients, "solution"), self.lift.resolve(solution.mu)
            own_start = self._system(mu).own_start(solution.t[0].to(c.device), mu)
            self.estimator.borrow(self.reaction)
            solution, kept = dataclasses.replace(solution, coefficients=c), self._structure.outputs
            if outputs is None:
                return self.estimator.of_solution(solution, own_start)
            names = kept_names(check_outputs(outputs), kept)
            values = self.measure(solution, {own: kept[own] for own in names.values()})
            errors = self.estimator.of_outputs(solution, own_start, kept, values)
            return {name: errors[own] for name, own in names.items()}

    def stepper(
        self, inputs: Sequence[str], outputs: Outputs, mu: Mu = None, *, dt: float, tol: float | None = None
    ) -> Stepper:
        """The model in discrete time, with the parameters `inputs` held for `dt` and the others at `mu`.

        A linear model steps exactly. Any other takes enough substeps to follow `solve` within `tol` over the ranges.
        Left out, that is the model's error on its runs, but between 1e-5 and 1e-3.
        """
        return Stepper(self, inputs, outputs, mu, dt=dt, tol=tol)

    def without_warnings(self) -> "ReducedModel":
        """A view of the same model that does not warn when a solve leaves what the training covers."""
        view = copy.copy(self)
        view._memory = dataclasses.replace(self._memory, warned=set(checks.TOPICS))
        return view

    def project(self, states: TensorLike, mu: Mu = None, t: TensorLike | None = None) -> Tensor:
        """The coefficients of `(..., species, nodes)` less the lift, in the product of the basis."""
        states = self.lift.tensor(states, "states")
        if states.shape[-2:] != self.basis.shape[1:]:
            shape = tuple(self.basis.shape[1:])
            raise ValueError(
                f"states has shape {tuple(states.shape)}. It must end in (species, nodes) = {shape}."
            )
        with full_precision(states.device):
            # The Dirichlet values of `mu` override the state's, as in the full model. The modes are zero there.
            dual = (self.dual * self.basis[self.lift.width :].any(dim=0)).flatten(1).T
            lift = self.lift.at(states.shape[:-2], mu, t, "states")
            return states.flatten(-2) @ dual - lift @ (self.basis[: self.lift.width].flatten(1) @ dual)

    def reconstruct(self, c: Coefficients, mu: Mu = None, t: TensorLike | None = None) -> Tensor:
        """States `(..., species, nodes)`. `t` is one time, or one for each along the first axis."""
        with full_precision(self.basis.device):
            return torch.tensordot(self.lift(c, mu, t), self.basis, 1)

    def probe(self, points: TensorLike) -> Probe:
        """A module `(c, mu=None, t=None)` that gives `(..., species, points)` at the coordinates `(points, dim)`."""
        return Probe(copy.deepcopy(self.lift), readings_at(points, self.basis, self._grid))

    def measure(
        self, solution: Coefficients | Run, outputs: Outputs, *, mu: Mu = None, t: TensorLike | None = None
    ) -> dict[str, Tensor]:
        """The value `(time, *batch)` of each named `Output`. Only an extreme costs more for a finer mesh.

        `solution` may also be a run of the full model, or coefficients with their `mu` and `t`.
        """
        if isinstance(solution, Solution) or not hasattr(solution, "states"):
            with full_precision(self.basis.device):
                return self._output_matrix(outputs)(self.lift(solution, mu, t))
        states, shape = as_tensor(solution.states, "solution", self.basis.device), self.basis.shape[1:]
        if states.shape[-2:] != shape:
            raise ValueError(
                f"solution has shape {tuple(states.shape)}. It must end in (species, nodes) = {tuple(shape)}."
            )
        return {
            name: on_nodes(name, output, self.species, shape[1], self._grid, needs_full_model)(states)
            for name, output in check_outputs(outputs).items()
        }

    def _output_matrix(self, outputs: Outputs) -> OutputMatrix:
        """The outputs as rows that act on z, which `self.lift` gives."""
        return self._kept_outputs.get(
            check_outputs(outputs), self.species, self.basis, self.means, self._grid
        )

    def mean(
        self, c: Coefficients, mu: Mu = None, t: TensorLike | None = None, *, over: str | None = None
    ) -> Tensor:
        """`(..., species)`: the means over the domain, or over a named region or boundary, at no mesh cost."""
        means = self.means if over is None else self._place_means[place_index(over, self._grid)]
        with full_precision(means.device):
            return self.lift(c, mu, t) @ means

    def norm(
        self, c: Coefficients, mu: Mu = None, t: TensorLike | None = None, *, norm: str = "L2"
    ) -> Tensor:
        """`(..., species)`: the "L2" or "H1" norms, as the full model defines them, at no mesh cost."""
        check_choice("norm", norm, ("L2", "H1"))
        with full_precision(self.gram.device):
            z = self.lift(c, mu, t)
            # A marked member must not reach a shared gradient.
            z = torch.where(z[..., -1:].isnan(), z.detach(), z)
            squares = torch.einsum("...i,sij,...j->...s", z, self.gram[int(norm == "H1")], z)
        return squares.clamp_min(torch.finfo(z.dtype).tiny).sqrt()

    def truncate(self, modes: int, points: int | None = None) -> "ReducedModel":
        """A model with the first `modes` modes, and the first `points` points of each term."""
        if as_count(modes, "modes") > self.dimension:
            raise ValueError(f"modes={modes}, but the model has {self.dimension}. Use fewer, or reduce anew.")
        structure = dataclasses.replace(self.structure, training_errors=None)
        arrays: Mapping[str, Tensor] = {
            n: a for n, a in self.state_dict().items() if not n.startswith("reaction.")
        }
        if points is not None:
            structure, arrays = fewer_points(structure, arrays, as_count(points, "points"))
        arrays = fewer_modes(structure, arrays, int(modes))
        rom = ReducedModel(structure, arrays, self._grid, self.reaction, self._transient)
        rom.released = self.released and Released(self.released.structures, int(modes), points)
        return rom

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes one safetensors file. If that fails, an older file at `path` stays whole."""
        file.write(path, self.structure, self.state_dict(), self._grid)
