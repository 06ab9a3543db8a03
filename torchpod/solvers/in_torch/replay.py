"""Derivatives of a solve: those of the steps that were accepted, which are taken again with their lengths fixed.

Attempts that were rejected, and members that failed, may hold NaN. Neither is taken again, so neither reaches a
gradient. Nothing integrates the state backwards, which would diverge under diffusion.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ...arguments import as_list
from ...precision import full_precision
from ..derivatives.transforms import Context, Gradients
from ..interface import Rate
from .dense import Places, locate
from .march import Steps
from .step import Method
from .tape import Recomputed
from .timetable import Timetable

ORDER = 2  # of the derivatives that an implicit step is taken again for. Each costs one Newton step.


@dataclass(frozen=True)
class Replay:
    """The states `(times, members, size)` as a function of the starts, the parameters and the delays of `delays`."""

    method: Method
    bind: Callable[[Tensor], Rate]
    table: Timetable
    steps: Steps
    jumps: frozenset[int] = frozenset()  # the steps before which some member crosses a jump that may move

    def __call__(self, starts: Tensor, parameters: Tensor, delays: Tensor, recompute: bool = False) -> Tensor:
        """In plain torch, so every kind of derivative works. Autograd keeps all stages, unless `recompute`."""
        rate, y, terms, tapes = self.bind(parameters), starts, [], Recomputed()
        for k, (taken, delay) in enumerate(zip(self.steps.y.unbind(1), delays.unbind(1), strict=True)):
            # Rounding must not lead away from the path that the steps were chosen for.
            y = taken + (y - y.detach())
            terms.append(
                tapes.run(self._step, rate, k, y, delay, ORDER)
                if recompute
                else self._step(rate, k, y, delay, ORDER)
            )
            y = terms[-1][:, 0] + terms[-1][:, 1]
        block = torch.stack(terms, dim=1)
        out = torch.cat([places.values(block) for places in self._places()])
        return out.view(len(starts), -1, starts.shape[1]).transpose(0, 1).contiguous()

    def adjoint(self, parameters: Tensor, delays: Tensor, out_bar: Tensor) -> Gradients:
        """The first derivatives, step by step from the last, with the stages of one step in memory at a time."""
        members, count, size = self.steps.y.shape
        bars = parameters.new_zeros(members * count, self.method.terms, size, dtype=out_bar.dtype)
        for places in self._places():
            bars = places.add_adjoint(bars, out_bar[places.output, places.member])
        bars = bars.view(members, count, -1, size)
        in_end = (torch.arange(self.method.terms, device=bars.device) < 2).to(bars.dtype)[:, None]
        y_bar, total, delay_bars = torch.zeros_like(self.steps.y[:, 0]), torch.zeros_like(parameters), []
        with torch.enable_grad():
            parameters = parameters.detach().requires_grad_()
            rate = self.bind(parameters)
        for k in reversed(range(count)):
            y, delay = self.steps.y[:, k].detach().requires_grad_(), delays[:, k].detach().requires_grad_()
            with torch.enable_grad():
                terms = self._step(rate, k, y, delay, 1)
            given, inputs = bars[:, k] + in_end * y_bar[:, None], (y, parameters, delay)
            y_bar, part, delay_bar = torch.autograd.grad(
                terms, inputs, given, retain_graph=True, allow_unused=True
            )
            total = total if part is None else total + part
            delay_bars.append(delay_bar)
        if not self.jumps:
            return y_bar, total, None
        zero = torch.zeros_like(delays[:, 0])
        return (
            y_bar,
            total,
            torch.stack([zero if bar is None else bar for bar in reversed(delay_bars)], dim=1),
        )

    def _step(self, rate: Rate, k: int, y: Tensor, delay: Tensor, order: int) -> Tensor:
        t, arrival, piece, _, kept = (column[:, k] for column in self.steps)
        span = self.table.span(t, arrival - t, piece)
        if (
            k in self.jumps
        ):  # a jump that comes later lets the old rate act for longer, and the new one for less long
            old = self.table.piece(self.steps.piece[:, k - 1])[2]
            before, after = span.begin.minimum(old), span.begin.clamp(span.low, span.high)
            y = y + delay.to(y.dtype)[:, None] * (rate(before, y) - rate(after, y))
        return self.method.retake(rate, span, y, kept, order)

    def _places(self) -> Iterator[Places]:
        t, (members, _, size) = self.steps.t, self.steps.y.shape
        first, count = torch.zeros_like(self.steps.piece[:, 0]), members * self.table.outputs.shape[1]
        return locate(self.table, t, self.steps.arrival, first, count, self.method.terms * size)


def delays_of(stops: Tensor, table: Timetable, steps: Steps) -> tuple[Tensor, frozenset[int]]:
    """Zeros `(members, steps)` with the derivatives of the jump before each step, and the steps that have any."""
    earlier = torch.cat([steps.piece[:, :1], steps.piece[:, :-1]], dim=1)
    jumped = table.piece(steps.piece)[3] > table.piece(earlier)[3]
    moves = (stops - stops.detach()).expand(len(earlier), -1).gather(1, earlier.clamp_max(stops.shape[1] - 1))
    return moves * jumped, frozenset(k for k, some in enumerate(as_list(jumped.any(dim=0))) if some)


class Adjoint(torch.autograd.Function):
    """Gives the states that the march found their place in autograd, for a rate that hides no other inputs."""

    @staticmethod
    def forward(context: Context, result: tuple[Replay, Tensor], *inputs: Tensor) -> Tensor:
        context.replay, out = result
        context.save_for_backward(*inputs)
        return out

    @staticmethod
    def backward(context: Context, out_bar: Tensor) -> Gradients:
        replay, inputs = context.replay, context.saved_tensors
        with full_precision(out_bar.device):
            if not torch.is_grad_enabled():
                return None, *replay.adjoint(*inputs[1:], out_bar)
            # Views, so that a start that depends on the parameters counts only once.
            views = [x.view_as(x) if x.requires_grad else x.detach().requires_grad_() for x in inputs]
            return None, *torch.autograd.grad(
                replay(*views), views, out_bar, create_graph=True, allow_unused=True
            )
