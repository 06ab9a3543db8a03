"""The torchdiffeq backend: one solve from each stop to the next, for each set of members with the same schedule."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..arguments import as_array
from ..kernels.pointers import Floats, Integers
from . import groups, moving_times
from .interface import Piece, Rate, Report, Schedule, Settings, System
from .outcomes import COLLAPSED, DONE, LIMITED, UNDEFINED


def integrate(
    system: System, schedule: Schedule, starts: Tensor, parameters: Tensor, settings: Settings
) -> tuple[Tensor, Report]:
    count, times = len(starts), as_array(schedule.outputs).T
    stops = np.zeros((1, 0)) if schedule.stops is None else as_array(schedule.stops)
    report, solved, alike = Report.blank(count), [], dict[bytes, list[int]]()
    for m in range(count):
        alike.setdefault(times[m % len(times)].tobytes() + stops[m % len(stops)].tobytes(), []).append(m)
    for k, members in enumerate(alike.values()):
        if report.outcome.any() and not settings.go_on:
            break
        own = _with_progress(settings, k / len(alike), 1 / len(alike))
        solve = _Solve(system, schedule, parameters, own, report, times[members[0] % len(times)])
        solved.append(solve.run(np.array(members), starts, stops))
    return groups.gathered([part for part in solved if len(part[0])], times.shape[1], starts), report


def _with_progress(settings: Settings, done: float, share: float) -> Settings:
    tell = settings.progress
    return dataclasses.replace(settings, progress=tell and (lambda part: tell(done + share * part)))


@dataclass(frozen=True)
class _Solve:
    """Of members that share their `times` and their stops."""

    system: System
    schedule: Schedule
    parameters: Tensor
    settings: Settings
    report: Report
    times: Floats

    def run(self, members: Integers, starts: Tensor, stops: Floats) -> tuple[Tensor, Tensor]:
        """The members that did not fail, and their states."""
        start, end, row = self.times[0], self.times[-1], members[0] % len(stops)
        y, moving = (
            starts[self._index(members)],
            self.schedule.outputs.requires_grad and torch.is_grad_enabled(),
        )
        if moving:
            y = moving_times.from_moving_start(self._rate(members), self._outputs(members)[0], y)
        blocks, high = [y.expand(int((self.times == start).sum()), -1, -1)], -math.inf
        self.report.reached[members] = start
        for piece in self.schedule.pieces(stops[row], row, start, end) if end > start else ():
            states = self._solve_piece(piece, members, self._cross(piece, high, members, y))
            blocks, y, high = [*blocks, states[:-1]], states[-1], piece.high
            alive = np.flatnonzero(self.report.outcome[members] == DONE)
            if len(alive) < len(members):
                alive = alive if self.settings.go_on else alive[:0]
                members, y, blocks = (
                    members[alive],
                    y[self._index(alive)],
                    [b[:, self._index(alive)] for b in blocks],
                )
            if not len(members):
                return self._index(members), y
        out = torch.cat(blocks)
        if moving:
            out = moving_times.to_moving_outputs(self._rate(members), self._outputs(members), out)
        return self._index(members), out

    def _index(self, members: Integers) -> Tensor:
        return torch.from_numpy(members).to(self.parameters.device)

    def _rate(self, members: Integers) -> Rate:
        return self.system.bind(self.parameters[self._index(members)])

    def _outputs(self, members: Integers) -> Tensor:
        outputs = self.schedule.outputs
        return outputs if outputs.shape[1] == 1 else outputs[:, self._index(members)]

    def _cross(self, piece: Piece, before: float, members: Integers, y: Tensor) -> Tensor:
        stops = self.schedule.stops
        if piece.jump is None or stops is None or not (stops.requires_grad and torch.is_grad_enabled()):
            return y
        stop, sides = stops[self._index(members % len(stops)), piece.jump], (before, piece.low)
        return moving_times.across_moving_jump(
            self._rate(members), stop, *(stops.new_full((), t) for t in sides), y
        )

    def _bind(self, piece: Piece, members: Integers) -> Callable[[Tensor], Rate]:
        """The rate of some of the `members`, with time counted from the start of the piece."""

        def bind(some: Tensor) -> Rate:
            rate = self.system.bind(self.parameters[self._index(members)[some]])
            if self.schedule.stops is None:
                return rate
            return lambda t, y: rate((piece.start + t.double()).clamp(piece.low, piece.high), y)

        return bind

    def _solve_piece(self, piece: Piece, members: Integers, y: Tensor) -> Tensor:
        """The states at the outputs within the piece, and then that at its end."""
        times, report, span = self.times, self.report, self.times[-1] - self.times[0]
        within = times[(times > piece.start) & (times <= piece.end)]
        local, places = np.unique(
            np.concatenate([[piece.start], within, [piece.end]]) - piece.start, return_inverse=True
        )
        settings = dataclasses.replace(
            _with_progress(self.settings, (piece.start - times[0]) / span, local[-1] / span),
            method="implicit" if report.implicit[members].any() else self.settings.method,
            max_steps=self.settings.max_steps - report.steps[members].max(),
        )
        clock = torch.from_numpy(local).to(y.device)
        states, part = groups.integrate(
            self._bind(piece, members), clock, y, settings, not self.system.runs_python
        )
        if piece.start > times[0]:
            part.outcome[part.outcome == UNDEFINED] = COLLAPSED
        part.outcome[(part.outcome == DONE) & (part.steps > settings.max_steps)] = LIMITED
        for name in ("steps", "rejected", "evaluations"):
            getattr(report, name)[members] += getattr(part, name)
        report.outcome[members], report.implicit[members] = part.outcome, part.implicit
        report.reached[members] = np.where(part.reached == local[-1], piece.end, piece.start + part.reached)
        return states[self._index(places[1:])]
