"""One call of torchdiffeq's dopri5, for members that share their steps.

A step must suit the worst of them: torchdiffeq's own norm would let the easy members hide a hard one. Gradients
are those of the steps taken. Its adjoint method integrates the state backwards, which diverges under diffusion.
"""

import math

import torch
from torch import Tensor

from .interface import Rate, Settings
from .jacobians import fastest_rate, stirred
from .outcomes import MAX_SIZE, MAX_STEPS, is_collapsed

with torch.device("cpu"):  # it makes its tableaus on import
    import torchdiffeq

_WINDOW, _FAR = 100, 1000  # steps between two looks for a crawl, and the steps to go that make one
_SLOW = 5e-3  # of the state, in a step


class Trouble(Exception):
    """Some member fails, or may be stiff."""


class Limited(Exception):
    """The members have taken `max_steps`."""


class Dopri5:
    """torchdiffeq's `func` with its callbacks. Unless `patient`, it gives up when the solution crawls."""

    def __init__(self, rate: Rate, settings: Settings, patient: bool) -> None:
        self.rate, self.settings, self.patient = rate, settings, patient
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
        if slopes.requires_grad:
            self.direction = stirred(starts)
            for _ in range(6):
                self._track_fastest(times[0], starts)
        options = {
            "norm": self._norm,
            "max_step": self.settings.longest_step,
            "first_step": float(guesses.clamp(1e-7 * self.end, 0.01 * self.end).min()),
            "step_t": times[-1:],  # or it would step past the end, where the formulas need not be defined
        }
        tolerances = {"rtol": self.settings.rtol, "atol": self.settings.atol}
        return torchdiffeq.odeint(self, starts, times, method="dopri5", options=options, **tolerances)

    @torch.no_grad()
    def _track_fastest(self, t: Tensor, y: Tensor) -> None:
        assert self.direction is not None
        radii, self.direction = fastest_rate(
            self.rate, t, y, self.rate(t, y), self.direction, self.settings.atol
        )
        self.radius = float(radii.max())

    def _norm(self, scaled: Tensor) -> Tensor:
        return (
            scaled.detach().square().mean(dim=-1).sqrt().nan_to_num(1e30, 1e30).max().clamp_min(self.excess)
        )

    def callback_step(self, t: Tensor, y: Tensor, h: Tensor) -> None:
        self.now, length = float(t), float(h)
        if is_collapsed(length, self.now, self.end) or not float(y.detach().abs().max()) < MAX_SIZE:
            raise Trouble
        if self.steps >= self.settings.max_steps:
            raise Limited
        if self.steps + self.rejected > MAX_STEPS // 10:
            raise Trouble
        if self.settings.progress:
            self.settings.progress(self.now / self.end)
        # The error estimate sees only the motions that the state excites, but a gradient excites them all. So
        # the fastest must be followed while it decays, and damped from then on. The norm enforces this.
        allowed = min(2.5, 0.2 + 0.1 * self.radius * self.now)
        self.excess = 0.5 * min(length * self.radius / allowed, 1e3) ** 5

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
