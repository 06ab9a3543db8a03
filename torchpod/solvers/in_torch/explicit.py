"""An explicit pair for a batch. It is the twin of `kernels/integrators/runge_kutta.py`."""

import math

import numpy as np
import torch
from torch import Tensor

from ...kernels.integrators import control
from ...kernels.integrators.pairs import DORMAND_PRINCE, Pair
from ..interface import Rate
from ..jacobians import fastest_rate, mixed_direction
from .step import Attempt, Memory, Tolerances, lengths
from .timetable import Span


class Explicit:
    """Its memory is the slope at the state, that at the end of the last attempt, and the fastest direction."""

    implicit = False

    def __init__(self, like: Tensor, pair: Pair = DORMAND_PRINCE) -> None:
        parts, self.end = (pair.tableau, pair.dense, pair.errors), pair.end
        tableau, self.dense, self.checks = like.new_tensor(np.vstack(parts)).split(list(map(len, parts)))
        self.nodes, self.terms = (
            like.new_tensor(pair.nodes[:, None], dtype=torch.float64),
            1 + len(self.dense),
        )
        self.rows = [row[:s] for s, row in enumerate(tableau.unbind())]

    def evaluations(self, has_stops: bool) -> int:
        return len(self.rows) - 1 + has_stops

    def begin(self, y: Tensor, slope: Tensor) -> Memory:
        return slope, slope, mixed_direction(y)

    def attempt(
        self, rate: Rate, span: Span, y: Tensor, memory: Memory, accepted: Tensor, tolerances: Tolerances
    ) -> Attempt:
        (slope, _, direction), times = memory, span.times(self.nodes).unbind()
        plain = not (torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active())
        moves, new, last = self._stages(rate, times, span.h, y, slope, in_place=plain)
        checks, (rtol, atol, least) = (self.checks @ moves).view(-1, *y.shape), tolerances
        scaled = (
            checks / control.allowed_error(y, new, rtol, atol),
            checks[:2] / control.allowed_error(y, new, 1.0, least),
        )
        squares = (lengths(torch.cat(scaled)).double().square() / y.shape[1]).unbind()
        error = torch.where(squares[1] < math.inf, control.explicit_error(*squares), math.nan)
        return Attempt(new, self._terms(y, moves), error, (slope, last, direction))

    def arrive(self, rate: Rate, now: Tensor | None, y: Tensor, memory: Memory, accepted: Tensor) -> Memory:
        old, last, direction = memory
        return torch.where(accepted[:, None], last, old) if now is None else rate(now, y), last, direction

    def radius(
        self, rate: Rate, now: Tensor, y: Tensor, memory: Memory, rounds: int, atol: float
    ) -> tuple[Tensor, Memory]:
        slope, last, direction = memory
        for _ in range(rounds):
            radius, direction = fastest_rate(rate, now, y, slope, direction, atol)
        return radius, (slope, last, direction)

    def kept(self, memory: Memory) -> Tensor:
        return memory[0][:, :0]

    def retake(self, rate: Rate, span: Span, y: Tensor, kept: Tensor, order: int) -> Tensor:
        times = span.times(self.nodes).unbind()
        return self._terms(y, self._stages(rate, times, span.h, y, rate(times[0], y), in_place=False)[0])

    def _stages(
        self, rate: Rate, times: tuple[Tensor, ...], h: Tensor, y: Tensor, slope: Tensor, in_place: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        """h times the slopes, `(stages, members * size)`, and the state and the slope at the step's end."""
        length, flat = h.to(y.dtype)[:, None], y.reshape(-1)
        if in_place:
            whole = y.new_empty(len(self.rows), *y.shape)
            moves, rows = whole.view(len(self.rows), -1), whole.unbind()
            torch.mul(slope, length, out=rows[0])
        else:
            moves = (slope * length).reshape(1, -1)
        for s in range(1, len(self.rows)):
            state = torch.addmv(flat, (moves[:s] if in_place else moves).T, self.rows[s]).view(y.shape)
            slope = rate(times[s], state)
            if in_place:
                torch.mul(slope, length, out=rows[s])
            else:
                moves = torch.cat([moves, (slope * length).reshape(1, -1)])
            if s == self.end:
                end = state, slope
        return moves, *end

    def _terms(self, y: Tensor, moves: Tensor) -> Tensor:
        return torch.cat([y[None], (self.dense @ moves).view(-1, *y.shape)]).transpose(0, 1)
