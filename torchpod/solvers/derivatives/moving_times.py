"""Derivatives in the output times and in the times of jumps, for a backend that runs in torch.

Each is a classical Runge-Kutta step whose length is zero, but has the derivative of the time. It leaves the state as it
is, and is exact to fourth order.
"""

from torch import Tensor

from ..interface import Rate
from .transforms import Limit, right_up_to

_LIMIT = Limit(4, "Derivatives in t are right up to the fourth only. Take higher ones from rom(t, c, mu).")


def _drift(rate: Rate, t: Tensor, y: Tensor, length: Tensor) -> Tensor:
    length = right_up_to(_LIMIT, length)
    h, first = length.to(y.dtype)[..., None], rate(t, y)
    second = rate(t + length / 2, y + h / 2 * first)
    third = rate(t + length / 2, y + h / 2 * second)
    return y + h / 6 * (first + 2 * (second + third) + rate(t + length, y + h * third))


def from_moving_start(rate: Rate, start: Tensor, y: Tensor) -> Tensor:
    """The state at the fixed time `start.detach()`, given `y` at `start`."""
    return _drift(rate, start, y, start.detach() - start)


def to_moving_outputs(rate: Rate, times: Tensor, states: Tensor) -> Tensor:
    """The states at `times` of `(times, rows)`, given those at `times.detach()`."""
    return _drift(rate, times.detach(), states, times - times.detach())


def across_moving_jump(rate: Rate, stop: Tensor, before: Tensor, after: Tensor, y: Tensor) -> Tensor:
    """A jump that comes later lets the old rate act for longer, and the new one for less long. First order only."""
    return y + (stop - stop.detach()).to(y.dtype)[..., None] * (rate(before, y) - rate(after, y))
