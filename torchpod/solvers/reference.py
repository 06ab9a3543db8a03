"""The torchdiffeq backend: one solve from each stop to the next, for each set of members with the same schedule.

torchdiffeq has no implicit method with gradients, cannot tell which member fails, and runs under neither
`torch.func` nor forward mode. The torch backend does those things for it.

A step must suit the worst member: torchdiffeq's own norm would let the easy members hide a hard one. Gradients
are those of the steps taken. Its adjoint method integrates the state backwards, which diverges under diffusion.
"""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..arguments import as_array
from ..kernels.integrators import control
from ..kernels.integrators.interface import REACH
from ..kernels.pointers import Floats, Integers
from .derivatives import moving_times
from .derivatives.transforms import is_dual
from .in_torch import backend as in_torch
from .in_torch.step import lengths, tolerances
from .interface import Piece, Rate, Report, Schedule, Settings, System
from .jacobians import fastest_rate, mixed_direction
from .outcomes import DONE, LIMITED, MAX_STEPS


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
    if report.implicit[report.outcome == DONE].any():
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
        origin, span = in_torch.rows(self.starts, members).detach(), float(times[-1] - times[0])
        solver = Dopri5(
            rate if self.schedule.stops is None else from_its_start, left, self.patient, origin, span
        )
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


with torch.device("cpu"):  # it makes its tableaus on import
    import torchdiffeq

_WINDOW, _FAR = 100, 1000  # steps between two looks for a crawl, and the steps to go that make one
_SLOW = 5e-3  # of the state, in a step


class Trouble(Exception):
    """Some member fails, or may be stiff."""


class Limited(Exception):
    """The members have taken `max_steps`."""


class Dopri5:
    """torchdiffeq's `func` with its callbacks. Unless `patient`, it gives up when the solution crawls.

    It solves one piece of an interval of length `span`, which began at the state `origin`.
    """

    def __init__(self, rate: Rate, settings: Settings, patient: bool, origin: Tensor, span: float) -> None:
        self.rate, self.settings, self.patient = rate, settings, patient
        self.origin, self.span, self.size = origin, span, lengths(origin).double() + settings.least_size
        self.strictness: Tensor | float = 1.0  # by which a gradient tightens the tolerances
        self.steps = self.rejected = self.evaluations = 0
        self.direction: Tensor | None = None  # of the fastest motion, which is tracked for gradients alone
        self.now = self.radius = self.excess = 0.0

    def __call__(self, t: Tensor, y: Tensor) -> Tensor:
        self.evaluations += 1
        return self.rate(t, y)

    def solve(self, times: Tensor, starts: Tensor) -> Tensor:
        """`times` begin at zero."""
        slopes, self.end = self(times[0], starts), float(times[-1])
        if not bool(slopes.isfinite().all()):
            raise Trouble
        guesses = (0.01 * starts.detach().norm(dim=1) / slopes.detach().norm(dim=1)).nan_to_num(math.inf)
        first = float(guesses.clamp(1e-7 * self.end, 0.01 * self.end).min())
        if slopes.requires_grad:
            self.direction = mixed_direction(starts)
            for _ in range(control.POWER_ITERATIONS):
                self._track_fastest(times[0], starts)
            self.motion = min(first, 0.2 / max(self.radius, 1e-300)) * lengths(slopes.detach()) / self.size
        options = {
            "norm": self._norm,
            "max_step": self.settings.longest_step,
            "first_step": first,
            "step_t": times[-1:],  # or it would step past the end, where the formulas need not be defined
        }
        allowed = {"rtol": self.settings.rtol, "atol": self.settings.atol}
        return torchdiffeq.odeint(self, starts, times, method="dopri5", options=options, **allowed)

    @torch.no_grad()
    def _track_fastest(self, t: Tensor, y: Tensor) -> None:
        assert self.direction is not None
        radii, self.direction = fastest_rate(
            self.rate, t, y, self.rate(t, y), self.direction, self.settings.atol
        )
        self.radius = float(radii.max())

    def _norm(self, scaled: Tensor) -> Tensor:
        squares = (scaled.detach() * self.strictness).square()
        return squares.mean(dim=-1).sqrt().nan_to_num(1e30, 1e30).max().clamp_min(self.excess)

    def callback_step(self, t: Tensor, y: Tensor, h: Tensor) -> None:
        self.now, length = float(t), float(h)
        if not control.can_go_on(length, self.now, self.end, float(y.detach().abs().max())):
            raise Trouble
        if self.steps >= self.settings.max_steps:
            raise Limited
        if self.steps + self.rejected > MAX_STEPS // 10:
            raise Trouble
        if self.settings.progress:
            self.settings.progress(self.now / self.end)
        if self.direction is not None:
            self._limit_for_gradient(y.detach(), length)

    def _limit_for_gradient(self, y: Tensor, h: float) -> None:
        """`control.gradient_step` for a method of order 5, whose steps must be shorter. The norm enforces it."""
        settings, radius = self.settings, self.size.new_full((), self.radius)
        self.motion = self.motion.maximum(lengths(y - self.origin) / self.size)
        rules = control.rules_for(settings, implicit=True, gradient=True)
        at_rest = 0.4 * float(control.step_at_rest(radius, self.motion.min(), self.span, rules[REACH]))
        excess = max(h * self.radius / min(2.5, 0.2 + 0.1 * self.radius * self.now), h / at_rest)
        tight = tolerances(0 * self.size, self.motion, self.size, rules, y.dtype)
        self.excess = 0.5 * min(excess, 1e3) ** 5
        self.strictness = (settings.atol + settings.rtol * y.abs()) / control.allowed_error(y, y, *tight[:2])

    def callback_reject_step(self, t: Tensor, y: Tensor, h: Tensor) -> None:
        self.rejected += 1

    @torch.no_grad()
    def callback_accept_step(self, t: Tensor, y: Tensor, h: Tensor) -> None:
        self.steps += 1
        if self.direction is not None and self.steps % 2 == 0:
            self._track_fastest(t, y)
        if not self.patient and self.steps % _WINDOW == 0 and bool(self.end - t > _FAR * h):
            moves = h * self.rate(t, y).norm(dim=1)
            if bool((moves <= _SLOW * y.norm(dim=1) + 1e3 * self.settings.atol).any()):
                raise Trouble
