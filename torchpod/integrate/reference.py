"""The torchdiffeq backend: one solve from each stop to the next, for each set of members with the same schedule.

torchdiffeq has no implicit method with gradients, cannot tell which member fails, and runs under neither
`torch.func` nor forward mode. The torch backend does those things for it.
"""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..arguments import as_array
from ..kernels.pointers import Floats, Integers
from . import moving_times
from .dopri5 import Dopri5, Limited, Trouble
from .in_torch import backend as in_torch
from .interface import Piece, Rate, Report, Schedule, Settings, System
from .outcomes import DONE, LIMITED
from .transforms import is_dual


def integrate(
    system: System, schedule: Schedule, starts: Tensor, parameters: Tensor, settings: Settings
) -> tuple[Tensor, Report]:
    given = system, schedule, starts, parameters
    if settings.method == "implicit" or _is_transformed(*given):
        return in_torch.integrate(*given, settings)
    try:
        return _Solve(*given, settings, Report.blank(len(starts)), patient=False).run()
    except Trouble:
        with torch.no_grad():
            out, report = in_torch.integrate(*given, dataclasses.replace(settings, progress=None))
    if report.outcome.any() and not settings.go_on:
        return out, report
    if report.implicit.any():
        return in_torch.integrate(*given, dataclasses.replace(settings, method="implicit"))
    report.table[report.outcome == DONE] = 0
    try:
        return _Solve(*given, settings, report, patient=True).run()
    except Trouble:
        return in_torch.integrate(*given, settings)


def _is_transformed(system: System, schedule: Schedule, starts: Tensor, parameters: Tensor) -> bool:
    if torch._C._are_functorch_transforms_active():
        return True
    if torch.autograd.forward_ad._current_level < 0:
        return False
    slope = system.bind(parameters)(schedule.outputs[0], starts)  # the tangent may be that of a weight
    return any(map(is_dual, (slope, starts, parameters, schedule.outputs)))


@dataclass(frozen=True)
class _Solve:
    """Of the members that have no outcome in `report` yet."""

    system: System
    schedule: Schedule
    starts: Tensor
    parameters: Tensor
    settings: Settings
    report: Report
    patient: bool

    def run(self) -> tuple[Tensor, Report]:
        times, parts, alike = as_array(self.schedule.outputs).T, [], dict[bytes, list[int]]()
        stops = np.zeros((1, 0)) if self.schedule.stops is None else as_array(self.schedule.stops)
        for m in np.flatnonzero(self.report.outcome == DONE).tolist():
            alike.setdefault(times[m % len(times)].tobytes() + stops[m % len(stops)].tobytes(), []).append(m)
        for k, members in enumerate(map(np.array, alike.values())):
            settings = _with_progress(self.settings, k / len(alike), 1 / len(alike))
            try:
                parts.append((members, self._group(members, times[members[0] % len(times)], stops, settings)))
            except Limited:
                self.report.outcome[members] = LIMITED
        return in_torch.gathered(parts, times.shape[1], self.starts), self.report

    def _group(self, members: Integers, times: Floats, stops: Floats, settings: Settings) -> Tensor:
        """The states of members that share their times and their stops."""
        schedule, start, end, row = self.schedule, times[0], times[-1], members[0] % len(stops)
        rate, y = (
            self.system.bind(in_torch.rows(self.parameters, members)),
            in_torch.rows(self.starts, members),
        )
        outputs = in_torch.rows(schedule.outputs, members, 1)
        if moving := in_torch.is_followed(outputs):
            y = moving_times.from_moving_start(rate, outputs[0], y)
        blocks, high = [y.expand(int((times == start).sum()), -1, -1)], -math.inf
        self.report.reached[members] = start
        for piece in schedule.pieces(stops[row], row, start, end) if end > start else ():
            if piece.jump is not None and schedule.stops is not None and in_torch.is_followed(schedule.stops):
                stop = in_torch.rows(schedule.stops, members)[:, piece.jump]
                before, after = stop.new_full((), high), stop.new_full((), piece.low)
                y = moving_times.across_moving_jump(rate, stop, before, after, y)
            part = (piece.start - start) / (end - start), (piece.end - piece.start) / (end - start)
            states = self._piece(rate, piece, members, times, y, _with_progress(settings, *part))
            blocks, y, high = [*blocks, states[:-1]], states[-1], piece.high
        out = torch.cat(blocks)
        return moving_times.to_moving_outputs(rate, outputs, out) if moving else out

    def _piece(
        self, rate: Rate, piece: Piece, members: Integers, times: Floats, y: Tensor, settings: Settings
    ) -> Tensor:
        """The states at the outputs within the piece, and then that at its end."""

        def from_its_start(t: Tensor, y: Tensor) -> Tensor:
            return rate((piece.start + t.double()).clamp(piece.low, piece.high), y)

        report, within = self.report, times[(times > piece.start) & (times <= piece.end)]
        local, places = np.unique(
            np.hstack([piece.start, within, piece.end]) - piece.start, return_inverse=True
        )
        left = dataclasses.replace(settings, max_steps=settings.max_steps - report.steps[members[0]])
        solver = Dopri5(rate if self.schedule.stops is None else from_its_start, left, self.patient)
        try:
            states = solver.solve(torch.from_numpy(local).to(y.device), y)
        finally:
            for name in ("steps", "rejected", "evaluations"):
                getattr(report, name)[members] += getattr(solver, name)
            report.reached[members] = piece.start + solver.now
        report.reached[members] = piece.end
        return states[torch.from_numpy(places[1:]).to(y.device)]


def _with_progress(settings: Settings, done: float, share: float) -> Settings:
    tell = settings.progress
    return dataclasses.replace(settings, progress=tell and (lambda part: tell(done + share * part)))
