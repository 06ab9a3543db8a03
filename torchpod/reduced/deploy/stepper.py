"""The reduced model in discrete time."""

import copy
import math
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from ...arguments import (
    TensorLike,
    as_array,
    as_positive,
    as_tensor,
    check_finite,
    check_names,
    coefficients_of,
    field_counts,
)
from ...errors import SolverError, check_choice, warn
from ...kernels.caching import enabled
from ...kernels.instructions import NOT_FINITE, OUT_OF_RANGE
from ...kernels.pointers import Floats
from ...precision import full_precision
from ...problems.outputs import Outputs
from ...signals import Signal
from ..parameters import Mu, batch_of
from ..solution import Solution
from ..solving.checks import check_varied
from .export import c_source, fmu
from .linearization import check_inputs
from .stepping import choice, methods
from .stepping.choice import Model
from .stepping.listing import Runner
from .stepping.plant import Plant

_TOLERANCES = (
    1e-5,
    1e-4,
    1e-3,
)  # by default the least, that of a model whose error is unknown, and the greatest
_MOST_ROUNDING = 1e-2  # of the state's change, over one run


class Stepper(nn.Module):
    """A reduced model with its `inputs` held for `dt`. `rom.stepper` makes one.

    `method` and `substeps` say how it steps, and `error` is its greatest relative distance to `solve` in the trials.
    """

    start: Tensor

    def __init__(
        self,
        rom: Model,
        inputs: Sequence[str],
        outputs: Outputs,
        mu: Mu = None,
        *,
        dt: float,
        tol: float | None = None,
    ) -> None:
        super().__init__()
        self.dt, wanted = as_positive(dt, "dt"), None if tol is None else as_positive(tol, "tol")
        with torch.inference_mode(False), torch.no_grad(), torch.device("cpu"):
            model = _in_double(rom)
            self._plant = plant = _plant_of(model, rom, inputs, outputs, mu)
            check_varied(rom._system({}), plant.inputs)
            t = torch.tensor(
                [plant.equations.structure.runs.start if plant.keeps_time else 0.0], dtype=torch.float64
            )
            # This checks the other values. An input's default may lie outside its range, since it is never held.
            model.solve(t, {**plant.mu, **dict(zip(plant.inputs, plant.ranges.mean(axis=0), strict=True))})
            first = model.without_warnings().solve(t, plant.mu)
            start = choice.state_of(plant, model.lift(first)[0], t[0])
            method, self.error = choice.exact_method(plant, self.dt), 0.0
            if method is None or (method.name == "squaring" and wanted is not None):
                own = max(rom.training_errors.values()) if rom.training_errors else _TOLERANCES[1]
                wanted = wanted or min(max(_TOLERANCES[0], own), _TOLERANCES[2])
                found = choice.tried_method(model.without_warnings(), plant, self.dt, wanted)
                if method is None or found[0].name == "exponential":
                    method, self.error = found
            self._method, self._start, self._first_time = method, start.numpy().copy(), float(t)
            self.cell = choice.as_module(plant, methods.step(plant, method, self.dt))
            self.register_buffer("start", start, persistent=False)
            self.to(rom.mass.device, rom.mass.dtype)
        self.inputs, self.outputs, self.size = plant.inputs, tuple(plant.outputs), plant.size
        self.reaction = rom.reaction if plant.equations.structure.has_callable else None
        self._means = as_array(model.means).copy()  # by which a solution is known to have the same modes
        self._member = _Member(self._start, self._first_time)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """A cast warns if it is too coarse. A short step changes little, so its roundings share a sign and add up."""
        before, runs = self.start.dtype, self._plant.equations.structure.runs
        super()._apply(fn, recurse)
        if (dtype := self.start.dtype) != before and dtype != torch.float64 and runs.size > 0:
            offset = max(1.0, abs(self._start[: self._plant.modes]).max() / runs.size)
            if (share := torch.finfo(dtype).eps / 2 * offset * runs.duration / self.dt) > _MOST_ROUNDING:
                warn(
                    f"dt={self.dt:g} is short for {dtype}: over a run of {runs.duration:g}, the module's rounding may "
                    f"add up to {min(share, 1):.0%} of the state's change. Use .double(), or a longer dt."
                )
        return self

    @property
    def method(self) -> str:
        """ "exact", "exponential" or "rosenbrock"."""
        return "exact" if self._method.name == "squaring" or self._method.order == 1 else self._method.name

    @property
    def substeps(self) -> int:
        return 1 if self.method == "exact" else self._method.substeps

    def __repr__(self) -> str:
        how = f"method={self.method!r}" + (
            f", substeps={self.substeps}, error={self.error:.1e}" * (self.method != "exact")
        )
        return (
            f"Stepper(inputs={self.inputs}, outputs={self.outputs}, dt={self.dt:g}, size={self.size}, {how})"
        )

    def forward(self, state: TensorLike, u: TensorLike) -> tuple[Tensor, Tensor]:
        """The next state and its outputs, for `(*batch, size)` and `(*batch, inputs)`, whose batches broadcast."""
        state, u = self._rows(state, "state", self.size), self._rows(u, "u", len(self.inputs))
        batch = state.shape[:-1]
        if batch != u.shape[:-1]:
            batch = torch.Size(batch_of({"state": batch, "u": u.shape[:-1]}))
            state, u = state.expand(*batch, -1), u.expand(*batch, -1)
        if len(batch) != 1:
            state, u = (
                state.reshape(math.prod(batch), self.size),
                u.reshape(math.prod(batch), len(self.inputs)),
            )
        with full_precision(state.device):
            state, y = self.cell([state, u], self.reaction)
        return (
            (state, y)
            if len(batch) == 1
            else (state.view(*batch, self.size), y.view(*batch, len(self.outputs)))
        )

    def _rows(self, value: TensorLike, name: str, width: int) -> Tensor:
        x = as_tensor(value, name, self.start.device, self.start.dtype)
        if x.ndim == 0 or x.shape[-1] != width:
            remedy = "initial() gives one" if name == "state" else f"The inputs are {list(self.inputs)}"
            raise ValueError(f"{name} has shape {tuple(x.shape)}, but must be (*batch, {width}). {remedy}.")
        return x

    def initial(self, solution: Solution | None = None) -> Tensor:
        """`(size,)` for the problem's own start, or `(*batch, size)` for the last time of a solution."""
        return self.start.clone() if solution is None else self._last_of(solution).to(self.start)

    def _last_of(self, solution: Solution) -> Tensor:
        if not isinstance(solution, Solution):
            raise TypeError(
                f"solution is a {type(solution).__name__}. Give what rom.solve gave. For a run of the full model, "
                "give rom.solve(run.t[-1:], run.mu, initial=run)."
            )
        model: Model = solution._origin.model
        means = as_array(model.means)
        if means.shape != self._means.shape or abs(means - self._means).max() > 1e-6 * abs(means).max():
            raise ValueError(
                "solution belongs to a model with other modes. Give one of the stepper's own model."
            )
        end = solution._end()
        with full_precision(end.coefficients.device):
            z = model.lift(end.coefficients, end.mu, end.t)
            return choice.state_of(self._plant, z.double(), end.t)

    def step(self, values: ArrayLike | Mapping[str, float] = ()) -> Floats:
        """Advances `.state` and `.t` by one step, and gives the outputs. The inputs come in order or by name."""
        member = self._member
        runner = member.runner or self._runner()
        try:
            if type(values) is dict or len(values) != len(runner.u):  # type: ignore[arg-type]
                raise TypeError
            runner.u[:] = values  # type: ignore[assignment]
        except (TypeError, ValueError, RuntimeError):
            runner.u[:] = self._as_inputs(values)
        if flags := runner.run(runner.address):
            self._report(flags, runner.u)
        member.steps += 1
        return runner.y.copy()

    def _as_inputs(self, values: Any) -> Floats:
        if isinstance(values, Mapping):
            counts = field_counts(self.inputs)
            for field in counts.keys() & values.keys():
                values = {**values, **coefficients_of(field, values[field], counts[field])}
                del values[field]
            for name in values:
                check_choice("values: input", name, self.inputs)
            values = [values[name] for name in self.inputs if name in values]
        found = np.atleast_1d(as_array(as_tensor(values, "values", "cpu")))
        if found.shape != (len(self.inputs),):
            raise ValueError(
                f"values has shape {found.shape}. Give one number for each of {list(self.inputs)}."
            )
        return found

    def _report(self, flags: int, u: Floats) -> None:
        phrases = {
            name: f"{name} = {value:g} lies outside [{low:g}, {high:g}]"
            for name, value, (low, high), (least, most) in zip(
                self.inputs, u, self._plant.ranges.T, self._plant.limits.T, strict=True
            )
            if not least <= value <= most
        }
        if flags & NOT_FINITE:
            check_finite(torch.from_numpy(u.copy()), "values")
            cause = " and ".join(phrases.values()) or "The state has left all that the stepper was tried on"
            raise SolverError(f"The step from t = {self.t:g} is not finite, and was not taken. {cause}.")
        if new := [phrase for name, phrase in phrases.items() if name not in self._member.warned]:
            self._member.warned.update(phrases)
            warn(
                f"The input {' and '.join(new)}, the range that the model was built on. It may be inaccurate there."
            )

    def _runner(self) -> "Runner | _TorchRunner":
        member, function = self._member, methods.step(self._plant, self._method, self.dt)
        if self.reaction is None and enabled():
            member.runner = Runner(function, self._plant.limits)
        else:
            member.runner = _TorchRunner(self)
        member.runner.state[:] = member.waiting
        return member.runner

    @property
    def state(self) -> Floats:
        """That of `step`, as a copy. It may be set."""
        return self._member.state.copy()

    @state.setter
    def state(self, value: TensorLike) -> None:
        state = as_tensor(value, "state", "cpu")
        if state.shape != (self.size,):
            raise ValueError(
                f"state has shape {tuple(state.shape)}, but step takes one member, of ({self.size},)."
            )
        check_finite(state, "state")
        self._member.state[:] = as_array(state)

    @property
    def t(self) -> float:
        member = self._member
        return (
            float(member.state[-1]) if self._plant.keeps_time else member.first_time + member.steps * self.dt
        )

    def reset(self, solution: Solution | None = None) -> None:
        """Takes `step` back to the problem's own start, or to the last time of a solution."""
        self.state = self._start if solution is None else self._last_of(solution)
        self._member.first_time = self._first_time if solution is None else float(solution.t[-1])
        self._member.steps = 0

    def export(self, path: str | os.PathLike[str]) -> None:
        """Writes `.c` with its header `.h`, or `.fmu`. Both begin at the problem's own start, and work in float64."""
        target, plant, method = Path(path), self._plant, self._method
        if target.suffix.lower() not in (".c", ".fmu"):
            raise ValueError(f"path={os.fspath(path)!r} must end in .c or .fmu.")
        if self.reaction is not None:
            label = getattr(self.reaction, "__name__", type(self.reaction).__name__)
            raise ValueError(
                f"The callable reaction {label} is Python, and cannot be exported as C. Write it as a formula, or "
                "use torch.export on the stepper."
            )
        if target.suffix.lower() == ".c":
            c_source.write(target, plant, self._start, self.dt, methods.step(plant, method, self.dt))
        else:
            fmu.write(
                target, plant, self._start, self.dt, method, choice.for_shorter_steps(plant, method, self.dt)
            )


class _TorchRunner:
    """As `Runner`, where the kernels are off or the reaction is Python."""

    def __init__(self, stepper: Stepper) -> None:
        self.stepper, self.address = stepper, 0
        self.state, self.u, self.y = (
            np.zeros(n) for n in (stepper.size, len(stepper.inputs), len(stepper.outputs))
        )

    @torch.no_grad()
    def run(self, address: int) -> int:
        low, high = self.stepper._plant.limits
        flags = 0 if ((low <= self.u) & (self.u <= high)).all() else OUT_OF_RANGE
        state, self.y = map(as_array, self.stepper(self.state, self.u))
        if not all(np.isfinite(x).all() for x in (self.u, state, self.y)):
            return flags | NOT_FINITE
        self.state[:] = state
        return flags


class _Member:
    """What `step` keeps. Its runner is made at the first step, and a copy makes its own."""

    def __init__(self, state: Floats, first_time: float, steps: int = 0) -> None:
        self.waiting, self.first_time, self.steps, self.warned = state.copy(), first_time, steps, set[str]()
        self.runner: Runner | _TorchRunner | None = None

    @property
    def state(self) -> Floats:
        return self.waiting if self.runner is None else self.runner.state

    def __reduce__(self) -> tuple[type, tuple[Floats, float, int]]:
        return _Member, (self.state, self.first_time, self.steps)


def _in_double(rom: Model) -> Model:
    """The model in float64 on the CPU, where the graph is built and tried."""
    if rom._is_altered():
        raise ValueError(
            "A stepper is made from the operators, and would miss this model's hook or forward. Remove it."
        )
    if rom.mass.is_cpu and rom.mass.dtype == torch.float64:
        return rom
    return copy.deepcopy(rom).to("cpu", torch.float64)


def _plant_of(model: Model, rom: Model, inputs: Sequence[str], outputs: Outputs, mu: Mu) -> Plant:
    if not isinstance(inputs, list | tuple) or inputs:  # a model may run by itself
        inputs = check_inputs(inputs, model.lift.names)
    if not outputs:
        raise ValueError("outputs is empty. Give at least one, as in {'mean': tp.Output()}.")
    matrix, values = model._output_matrix(outputs), {}
    for name, value in model.lift.resolve(mu).items():
        given = check_names(mu, model.lift.names).get(name)
        if isinstance(value, Signal) or value.numel() != 1 or getattr(given, "requires_grad", False):
            raise ValueError(
                f"mu[{name!r}] is a signal, a batch or needs a gradient, but a stepper holds it as one number. "
                "List it among the inputs."
            )
        values[name] = float(value)
    if model.structure.has_callable and rom.reaction is None:
        raise ValueError("This model needs its callable reaction. Give it with tp.load(path, reaction=...).")
    system = model._system({})
    if system.equations.stored:
        raise ValueError(
            "stepper takes no model with a latent_heat, or with a capacity that depends on the state. Advance it "
            "with rom.solve(t, mu, initial=solution), or use rom.linearize about one state."
        )
    arrays = {name: as_array(system.arrays[name]).copy() for name in system.equations.arrays}
    rows = [as_array(block).copy() for block in matrix.blocks]
    shift = as_array(system.mass(model.lift.resolve(values)).lift_shift).copy()
    named = dict(zip(matrix.names, zip(matrix.kinds, rows, strict=True), strict=True))
    return Plant(system.equations, arrays, values, tuple(inputs), named, shift)
