"""The backend's entry: a march without derivatives for each method, and then a replay if any are wanted."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...kernels.integrators.pairs import pair_for
from ...kernels.pointers import Floats, Integers
from ..derivatives import moving_times
from ..derivatives.transforms import Limit, is_dual, right_up_to
from ..interface import Rate, Report, Schedule, Settings, System
from ..outcomes import DONE, NONSTIFF, STIFF
from .explicit import Explicit
from .implicit import Implicit
from .march import March, Steps
from .replay import ORDER, Adjoint, Replay, delays_of
from .step import RUNNING, Stepper
from .timetable import Timetable

_IMPLICIT_LIMIT = Limit(
    ORDER,
    "The implicit method gives derivatives up to the second only. For higher ones use method='explicit'.",
)


def integrate(
    system: System, schedule: Schedule, starts: Tensor, parameters: Tensor, settings: Settings
) -> tuple[Tensor, Report]:
    solve, count = _Solve(system, schedule, starts, parameters, settings), len(starts)
    report, members, parts = Report.blank(count), np.arange(count), []
    implicit, budgets = settings.method == "implicit", np.zeros(count)
    while len(members):
        march = solve.march(members, implicit, budgets[members])
        report.table[members], budgets[members] = march.report.table, march.budgets
        report.implicit[members], handed = implicit, np.isin(report.outcome, (STIFF, NONSTIFF))
        unfinished = handed | (report.outcome == RUNNING)
        if not settings.go_on and (~unfinished & (report.outcome != DONE)).any():
            report.outcome[unfinished] = DONE
            return gathered([], len(schedule.outputs), starts), report
        if handed.any() and system.runs_python:  # the user's code may count on the whole batch
            handed, budgets[:] = handed | (report.outcome == DONE), budgets.max()
        solved = np.flatnonzero(((report.outcome == DONE) & ~handed)[members])
        if len(solved):
            parts.append(solve.states(march, members, solved))
        members, implicit = np.flatnonzero(handed), not implicit
    return gathered(parts, len(schedule.outputs), starts), report


def gathered(parts: list[tuple[Integers, Tensor]], times: int, starts: Tensor) -> Tensor:
    """The states of all members from those of some, and NaN for the rest."""
    if len(parts) == 1 and len(parts[0][0]) == len(starts):
        return parts[0][1]
    out = starts.new_full((times, *starts.shape), math.nan)
    if not parts:
        return out
    members, states = zip(*parts, strict=True)
    return out.index_copy(
        1, torch.from_numpy(np.concatenate(members)).to(out.device), torch.cat(states, dim=1)
    )


def is_followed(x: Tensor | None) -> bool:
    """Whether a derivative may be asked for. A transform does not tell what it follows."""
    if x is None:
        return False
    wrapped = torch._C._functorch.is_functorch_wrapped_tensor(x)
    return wrapped or (x.requires_grad and torch.is_grad_enabled()) or is_dual(x)


def rows(x: Tensor, members: Integers, axis: int = 0) -> Tensor:
    """Of a tensor with an entry for each member, or with one for all."""
    if x.shape[axis] in (1, len(members)):
        return x
    return x.index_select(axis, torch.from_numpy(members).to(x.device))


@dataclass
class _Solve:
    system: System
    schedule: Schedule
    starts: Tensor
    parameters: Tensor
    settings: Settings

    def __post_init__(self) -> None:
        self.table, self.grad_mode = Timetable.of(self.schedule), torch.is_grad_enabled()
        self.in_step = self.system.needs_one_time and self.schedule.is_shared and len(self.starts) > 1
        inputs = self.starts, self.parameters, self.schedule.outputs, self.schedule.stops
        self.followed, self.dual = (
            any(map(is_followed, inputs)),
            any(x is not None and is_dual(x) for x in inputs),
        )
        self.no_weights, self.times_move = (
            self.system.has_no_trainable_tensors,
            is_followed(self.schedule.outputs),
        )
        if not self.no_weights:
            self._watched(self.parameters)(self.schedule.outputs.detach()[0], self.starts.detach())

    def _bind(self, system: System, parameters: Tensor) -> Rate:
        rate = system.bind(parameters)
        if not self.in_step:
            return rate
        return lambda t, y: rate(t.amax(dim=-1, keepdim=True), y)  # a member that has failed lags behind

    def _watched(self, parameters: Tensor) -> Rate:
        """The rate without derivatives. It notes if it had any, as weights that are used only late may give it."""
        with torch.set_grad_enabled(self.grad_mode):
            rate = self._bind(self.system, parameters.detach())
        if self.no_weights:
            return rate

        def watched(t: Tensor, y: Tensor) -> Tensor:
            if y.requires_grad:  # for a Jacobian
                return rate(t, y)
            with torch.set_grad_enabled(self.grad_mode and not self.followed):
                slope = rate(t, y)
                self.followed, self.dual = self.followed or is_followed(slope), self.dual or is_dual(slope)
            return slope.detach()

        return watched

    @torch.no_grad()
    def march(self, members: Integers, implicit: bool, budgets: Floats) -> March:
        starts, parameters, table = (
            rows(self.starts, members).detach(),
            rows(self.parameters, members),
            self.table,
        )
        if len(members) < len(self.starts):
            table = table.select(torch.from_numpy(members).to(starts.device))
        method = Implicit(starts) if implicit else Explicit(starts, pair_for(self.settings.rtol))
        stepper = Stepper(
            method, self._watched(parameters), table, self.settings, self.followed, self.in_step
        )
        tell, share = self.settings.progress, len(members) / len(self.starts)
        march = March(
            stepper,
            lambda some: self._watched(parameters[some]),
            self.followed or not self.no_weights,
            tell and (lambda part: tell(1 - share + share * part)),
        )
        march.run(starts, budgets, with_slopes=self.times_move)
        return march

    def states(self, march: March, members: Integers, solved: Integers) -> tuple[Integers, Tensor]:
        """The members with the places `solved` in the march, and their states with derivatives."""
        members, out = members[solved], rows(march.out, solved, 1)
        if not self.followed:
            return members, out
        starts, parameters = rows(self.starts, members), rows(self.parameters, members)
        outputs, stops, table = (
            rows(self.schedule.outputs, members, 1),
            self.schedule.stops,
            march.stepper.table,
        )
        steps = march.steps(max(int(march.report.steps[solved].max()), 1))
        if len(solved) < march.out.shape[1]:
            index = torch.from_numpy(solved).to(out.device)
            table, steps = table.select(index), Steps(*(column[index] for column in steps))
        if march.slopes is not None:
            starts = moving_times.from_moving_start(self.system.bind(parameters), outputs[0], starts)
        delays, jumps = torch.zeros_like(steps.t), frozenset[int]()
        if stops is not None and table.stops is not None and is_followed(stops):
            delays, jumps = delays_of(rows(stops, members), table, steps)
        replay = Replay(march.stepper.method, lambda p: self._bind(self.system, p), table, steps, jumps)
        plain = self.dual or torch._C._are_functorch_transforms_active()
        if plain or not self.no_weights:
            out = replay(starts, parameters, delays, recompute=not plain)
        else:
            replay = dataclasses.replace(replay, bind=self.system.snapshot().bind)
            out = Adjoint.apply((replay, out), starts, parameters, delays)
        if isinstance(march.stepper.method, Implicit):
            out = right_up_to(_IMPLICIT_LIMIT, out)
        if march.slopes is not None:
            out = self._moved(self.system.bind(parameters), outputs, out, rows(march.slopes, solved, 1))
        return members, out

    def _moved(self, rate: Rate, outputs: Tensor, out: Tensor, slopes: Tensor) -> Tensor:
        """With derivatives in the output times. In a stiff problem the `slopes` are far better than the rates."""
        fixed = outputs.detach()
        better = torch.where((fixed > fixed[0])[..., None], slopes - rate(fixed, out.detach()).detach(), 0.0)
        return (
            moving_times.to_moving_outputs(rate, outputs, out)
            + (outputs - fixed).to(out.dtype)[..., None] * better
        )
