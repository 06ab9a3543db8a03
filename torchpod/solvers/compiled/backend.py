"""The compiled backend, and its place in autograd.

First derivatives, in both modes, are those of the steps taken and run in the kernels. Second ones solve again in
torch, and only when autograd asks for them.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...arguments import as_array
from ...kernels.caching import enabled
from ...kernels.integrators.interface import STOP_COLUMNS
from ...kernels.pointers import Floats
from ..derivatives.by_hand import Solved, with_derivatives
from ..derivatives.transforms import Gradients
from ..in_torch import backend as in_torch
from ..interface import CompiledSystem, Report, Schedule, Settings, System
from . import batches

NO_STOPS = np.empty((1, 0, STOP_COLUMNS))


def obstacle(system: System, device: torch.device) -> str | None:
    if device.type != "cpu":
        return "the model is not on the CPU"
    return system.obstacle() if enabled() else "compiled kernels are switched off"


def integrate(
    system: System, schedule: Schedule, starts: Tensor, parameters: Tensor, settings: Settings
) -> tuple[Tensor, Report]:
    kernel, inputs = system.compiled(), (schedule.outputs, starts, parameters, schedule.stops, system.weights)
    wanted = [x is not None and x.requires_grad and torch.is_grad_enabled() for x in inputs]
    stops = NO_STOPS
    if schedule.stops is not None:
        stops = np.stack([as_array(schedule.stops), schedule.before, schedule.after, schedule.jumps], axis=-1)
    times, bound = (
        as_array(schedule.outputs).T.copy(),
        kernel.bind(as_array(parameters).copy()),
    )
    batch = batches.Batch(bound, times, np.ascontiguousarray(stops), as_array(starts))
    out, recording = batches.integrate(batch, settings, any(wanted), with_slopes=wanted[0])
    if not any(wanted):
        return _tensor(out, starts), Report(recording.table())
    solved = Steps(wanted, system, kernel, schedule, recording)
    return with_derivatives(solved, _tensor(out, starts), inputs), Report(recording.table())


def _tensor(array: Floats, like: Tensor) -> Tensor:
    return torch.from_numpy(array) if like.dtype == torch.float64 else torch.from_numpy(array).to(like.dtype)


@dataclass(frozen=True)
class Steps(Solved):
    """A solve as a function of its `inputs`: output times, starts, parameters, stops and weights."""

    system: System
    kernel: CompiledSystem
    schedule: Schedule
    recording: batches.Recording

    def _zeros(self, inputs: Sequence[Tensor]) -> list[Floats]:
        """For the starts, the parameters and the stops, with a row for each member."""
        stops = inputs[3].shape[1] if self.wanted[3] else 0
        return [np.zeros(inputs[1].shape), np.zeros(inputs[2].shape), np.zeros((len(inputs[1]), stops))]

    def adjoint(self, inputs: Sequence[Tensor], out_bar: Tensor) -> Gradients:
        given, bars, slopes = as_array(out_bar), self._zeros(inputs), self.recording.slopes
        weights_bar = np.zeros(inputs[4].shape) if self.wanted[4] else None
        batches.differentiate(self.recording, (given, *bars), weights_bar, adjoint=True)
        times_bar = np.zeros(0)
        if self.wanted[0]:  # a later output moves along the slope, and a later start is an earlier state
            times_bar = np.einsum("tmi,tmi->tm", given, slopes)
            times_bar[0] -= np.einsum("mi,mi->m", bars[0], slopes[0])
            times_bar[:, ~self.recording.solved] = 0
        found = zip(
            (times_bar, *bars, np.zeros(0) if weights_bar is None else weights_bar),
            inputs,
            self.wanted,
            strict=True,
        )
        return tuple(_tensor(bar, x).sum_to_size(x.shape) if want else None for bar, x, want in found)

    def tangent(self, inputs: Sequence[Tensor], dots: Gradients) -> Tensor:
        given, slopes = self._zeros(inputs), self.recording.slopes
        for array, dot in zip(given, dots[1:4], strict=True):
            array += 0 if dot is None else as_array(dot)
        moves = None if dots[0] is None else as_array(dots[0])[..., None] * slopes
        given[0] -= 0 if moves is None else moves[0]
        out_dot = np.zeros((len(inputs[0]), *inputs[1].shape))
        weights_dot = None if dots[4] is None else as_array(dots[4])
        batches.differentiate(self.recording, (out_dot, *given), weights_dot, adjoint=False)
        if moves is not None:
            out_dot[:, self.recording.solved] += moves[:, self.recording.solved]
        return _tensor(out_dot, inputs[1])

    def check_current(self) -> None:
        if not self.kernel.is_current():
            raise RuntimeError("The model has changed since this solve. Solve again, and differentiate that.")

    def in_torch(self, inputs: Sequence[Tensor]) -> Tensor:
        schedule = dataclasses.replace(self.schedule, outputs=inputs[0], stops=inputs[3])
        settings = dataclasses.replace(self.recording.settings, go_on=True, max_steps=np.inf, progress=None)
        system = self.system.with_weights(inputs[4]) if self.wanted[4] else self.system
        return in_torch.integrate(system, schedule, inputs[1], inputs[2], settings)[0]
