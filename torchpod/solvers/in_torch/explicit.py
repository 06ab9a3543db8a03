"""Dormand and Prince's method of order 8 for a batch. It is the twin of `kernels/integrators/dop853.py`."""

import math

import numpy as np
import torch
from torch import Tensor

from ...kernels.integrators.dormand_prince import DENSE, END, ERRORS, NODES, STAGES, TABLEAU, UNIT
from ..interface import Rate, Settings
from ..jacobians import fastest_rate, stirred
from .method import Attempt, Memory, allowed_error, lengths
from .timetable import Span

_ERRORS = np.pad(ERRORS, ((0, 0), (0, STAGES - END)))
# The step's move, and the differences of the slopes and of the states of stages 11 and 12, which share their time.
_STIFFNESS = np.stack([TABLEAU[END], UNIT[END] - UNIT[END - 1], TABLEAU[END] - TABLEAU[END - 1]])
_TABLE = np.vstack([TABLEAU, DENSE, _ERRORS, _STIFFNESS])

# These have the values, and the reasons, of the compiled integrator's.
_SAFETY, _LEAST_FACTOR, _GREATEST_FACTOR = 0.85, 0.2, 6.0
_DAMPED, _FOLLOWED, _UNSTABLE = 4.0, 0.5, 1.4


class Explicit:
    """Its memory is the slopes at the start and at the end of the last attempt, and the fastest direction."""

    terms = 1 + len(DENSE)

    def __init__(self, like: Tensor, settings: Settings, has_stops: bool, gradient: bool) -> None:
        self.settings, self.has_stops, self.gradient = settings, has_stops, gradient
        table, self.nodes = like.new_tensor(_TABLE), like.new_tensor(NODES[:, None], dtype=torch.float64)
        tableau, self.dense, self.checks = table.split([STAGES, len(DENSE), len(_ERRORS) + len(_STIFFNESS)])
        self.rows = [row[:s] for s, row in enumerate(tableau.unbind())]

    def evaluations(self) -> int:
        return STAGES - 1 + self.has_stops + self.gradient

    def begin(self, rate: Rate, span: Span, y: Tensor, slope: Tensor) -> tuple[Tensor, Memory]:
        guess = (0.03 * lengths(y) / lengths(slope)).double()
        guess = torch.where((guess > 0) & (guess < math.inf), guess, 1e-4 * span.h)
        h, direction = guess.clamp(1e-12 * span.h, 0.1 * span.h), stirred(y)
        if self.gradient:
            now = span.times(self.nodes[:1])[0]
            for _ in range(6):
                radius, direction = fastest_rate(rate, now, y, slope, direction, self.settings.atol)
            h = self.for_gradient(h, radius, torch.zeros_like(h))
        return h, (slope, slope, direction)

    def attempt(self, rate: Rate, span: Span, y: Tensor, memory: Memory, accepted: Tensor) -> Attempt:
        (old, last, direction), times = memory, span.times(self.nodes).unbind()
        # Only without stops is the slope at a step's end sure to be that at the next one's start.
        slope = rate(times[0], y) if self.has_stops else torch.where(accepted[:, None], last, old)
        plain = not (torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active())
        moves, new, last = self._stages(rate, times, span.h, y, slope, in_place=plain)
        errors, differences = (self.checks @ moves).view(-1, *y.shape).split([len(_ERRORS), len(_STIFFNESS)])
        # The estimates of orders 5 and 3, blended to behave like one of order 8. A stage that is NaN spoils both.
        fifth, third = lengths(errors / allowed_error(y, new, self.settings)).double().square().unbind()
        error = fifth * ((fifth.add(third, alpha=0.01) + 1e-300) * y.shape[1]).rsqrt()
        error = torch.where(third < math.inf, error, math.nan)
        factor = (_SAFETY * error**-0.125).nan_to_num(0.0).clamp(_LEAST_FACTOR, _GREATEST_FACTOR)
        radius, stiff = None, None
        if self.gradient:
            radius, direction = fastest_rate(rate, times[0], y, slope, direction, self.settings.atol)
        if self.settings.method == "auto":
            move, slopes, states = lengths(differences).unbind()
            slow = move < 1e-2 * lengths(y) + 1e3 * self.settings.atol
            stiff = slow & (slopes > _UNSTABLE * states if radius is None else span.h * radius > _UNSTABLE)
        return Attempt(new, self._terms(y, moves), error, factor, (slope, last, direction), radius, stiff)

    def kept(self, memory: Memory) -> Tensor:
        return memory[0][:, :0]

    def retake(self, rate: Rate, span: Span, y: Tensor, kept: Tensor, order: int) -> Tensor:
        times = span.times(self.nodes).unbind()
        return self._terms(y, self._stages(rate, times, span.h, y, rate(times[0], y), in_place=False)[0])

    def for_gradient(self, h: Tensor, radius: Tensor, elapsed: Tensor) -> Tensor:
        return torch.minimum(_DAMPED / radius, _FOLLOWED / radius + 0.25 * elapsed).clamp(1e-3 * h, h)

    def head_start(self, jumped: Tensor, piece: Tensor, radius: Tensor) -> Tensor:
        return torch.where(jumped, 0.0, _DAMPED / radius)

    def _stages(
        self, rate: Rate, times: tuple[Tensor, ...], h: Tensor, y: Tensor, slope: Tensor, in_place: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        """h times the slopes, `(stages, members * size)`, and the state and the slope at the step's end."""
        length, flat = h.to(y.dtype)[:, None], y.reshape(-1)
        if in_place:
            whole = y.new_empty(STAGES, *y.shape)
            moves, rows = whole.view(STAGES, -1), whole.unbind()
            torch.mul(slope, length, out=rows[0])
        else:
            moves = (slope * length).reshape(1, -1)
        for s in range(1, STAGES):
            state = torch.addmv(flat, (moves[:s] if in_place else moves).T, self.rows[s]).view(y.shape)
            slope = rate(times[s], state)
            if in_place:
                torch.mul(slope, length, out=rows[s])
            else:
                moves = torch.cat([moves, (slope * length).reshape(1, -1)])
            if s == END:
                end = state, slope
        return moves, *end

    def _terms(self, y: Tensor, moves: Tensor) -> Tensor:
        return torch.cat([y[None], (self.dense @ moves).view(-1, *y.shape)]).transpose(0, 1)
