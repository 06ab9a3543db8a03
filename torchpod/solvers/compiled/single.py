"""The compiled backend for one member without stops, from arrays and with as few calls as can be."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...arguments import as_array
from ...kernels import interrupts
from ...kernels.caching import entry
from ...kernels.integrators import explicit
from ...kernels.integrators import interface as at
from ...kernels.integrators.interface import Runner
from ...kernels.pointers import Compiled, Floats
from ..derivatives.by_hand import Solved, with_derivatives
from ..derivatives.transforms import Gradients
from ..interface import Schedule, Settings, System
from . import batches
from .backend import NO_STOPS, Steps

START = -1  # among the places of the parameters
_NO_DELAYS = np.empty((1, 0))

Found = tuple[Tensor, Floats, Floats]  # the states `(times, size)`, the last of them, and the report's table


class _Call(NamedTuple):
    """What one explicit run leaves for the next. The runner reads the row of `parameters`."""

    settings: Settings
    parameters: Floats
    runner: Runner
    kernel: Compiled
    rules: Floats


class Solver:
    """For a system whose data are constant. It is void once `kernel.is_current()` is false."""

    def __init__(self, system: System) -> None:
        self.system, self.kernel = system, system.compiled()
        self.spare: list[_Call] = []  # those that no solve is using

    def __call__(
        self, times: Floats, start: Floats, row: list[float], settings: Settings, tracked: dict[int, Tensor]
    ) -> Found | None:
        """`None` if it fails.

        `tracked` has the tensors that need a gradient, by their places. The arrays must not change before that.
        """
        if (
            not tracked
            and settings.method != "implicit"
            and (found := self._explicit(times, start, row, settings))
        ):
            return found
        parameters = np.array([row])
        batch = batches.Batch(self.kernel.bind(parameters), times[None], NO_STOPS, start[None])
        out, recording = batches.integrate(batch, settings, len(tracked) > 0, False)
        if not recording.all_solved:
            return None
        states = torch.from_numpy(out[:, 0])
        if tracked:
            solved = _Member([True] * len(tracked), self, recording, tuple(tracked), batch, parameters)
            states = with_derivatives(solved, states, [*tracked.values()])
        return states, out[-1, 0], recording.table()

    def _explicit(self, times: Floats, start: Floats, row: list[float], settings: Settings) -> Found | None:
        """`batches.integrate`, if one explicit run is all that it takes."""
        try:
            call = self.spare.pop()
        except IndexError:
            call = self._new_call(row, settings)
        _, parameters, runner, kernel, rules = call = (
            call if call.settings is settings else self._new_call(row, settings)
        )
        out, line = np.empty((len(times), 1, len(start))), np.zeros((1, at.COLUMNS))
        parameters[0], watch = row, interrupts.new_watch()
        if first := times.item(0):
            line[0, at.START], times = first, times - first
        given = batches.ALONE, times[None], line, watch, rules, NO_STOPS, start[None], out, batches.NO_SLOPES
        runner(lambda address: kernel(address, *given))
        self.spare.append(call)
        interrupts.raise_pending(watch)
        if first:
            line[0, at.TIME] += first
        return (
            None if line.item(at.OUTCOME) else (torch.from_numpy(out[:, 0]), out[-1, 0], line[:, : at.START])
        )

    def _new_call(self, row: list[float], settings: Settings) -> _Call:
        parameters, kernel = np.array([row]), entry(explicit.forward, at.FORWARD)
        runner = self.kernel.bind(parameters).runner(at.WITH_RATE)
        return _Call(settings, parameters, runner, kernel, batches.rules(settings, False, False))


@dataclass(frozen=True)
class _Member(Solved):
    """A solve as a function of the start or of single parameters. Autograd sees no stacking and no reshaping."""

    solver: Solver
    recording: batches.Recording
    places: tuple[int, ...]
    batch: batches.Batch
    parameters: Floats

    def adjoint(self, inputs: Sequence[Tensor], out_bar: Tensor) -> Gradients:
        start_bar, bar = np.zeros(self.batch.starts.shape), np.zeros(self.parameters.shape)
        given = as_array(out_bar)[:, None], start_bar, bar, _NO_DELAYS
        batches.differentiate(self.recording, given, None, True)
        return tuple([torch.from_numpy(start_bar[0] if k == START else bar[0, k, ...]) for k in self.places])

    def _as_batch(self, tensors: Gradients, others: float) -> list[Tensor]:
        """The inputs of `Steps`. Those that `tensors` lacks are their values times `others`."""
        given = {k: x for k, x in zip(self.places, tensors, strict=True) if x is not None}
        start, row = (torch.from_numpy(others * x[0]) for x in (self.batch.starts, self.parameters))
        row = torch.stack([given.get(k, value) for k, value in enumerate(row)]) if len(row) else row
        times = torch.from_numpy(others * self.batch.times.T)
        return [times, given.get(START, start)[None], row[None], None, None]  # type: ignore[list-item]

    def tangent(self, inputs: Sequence[Tensor], dots: Gradients) -> Tensor:
        moves = None, *self._as_batch(dots, 0.0)[1:]
        return self._steps().tangent(self._as_batch(inputs, 1.0), moves)[:, 0]

    def check_current(self) -> None:
        self._steps().check_current()

    def in_torch(self, inputs: Sequence[Tensor]) -> Tensor:
        return self._steps().in_torch(self._as_batch(inputs, 1.0))[:, 0]

    def _steps(self) -> Steps:
        """The same solve as a batch, which serves all but the gradient."""
        schedule = Schedule(torch.from_numpy(self.batch.times.T))
        return Steps(
            [False, True, True, False, False],
            self.solver.system,
            self.solver.kernel,
            schedule,
            self.recording,
        )
