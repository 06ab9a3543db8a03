"""What every backend is given, and what it gives back."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from ..kernels.integrators.interface import Runner
from ..kernels.pointers import Floats

# dy/dt for y of `(..., members, size)`. `t` is one time, or broadcasts against `y.shape[:-1]`. Give it in float64:
# the data are then read in float64, whatever the precision of y.
Rate = Callable[[Tensor, Tensor], Tensor]


class Addressable(Protocol):
    def runner(self, functions: int, stages: Floats | None = None) -> Runner:
        """For a `kernels.integrators.interface.SYSTEM` with the first so many of rate, pull and push.

        A solve of one member may keep its stages in `stages` for its adjoint. The caller holds that array meanwhile.
        """


class CompiledSystem(Protocol):
    def bind(self, parameters: Floats) -> Addressable: ...
    def is_current(self) -> bool:
        """Whether the system is still what was compiled."""


class System(Protocol):
    """y' = f(t, y; p). A member's p is a row of `parameters`, whose meaning only the system knows."""

    def bind(self, parameters: Tensor) -> Rate:
        """The rate for `parameters` of `(members, width)`, in float64. It is differentiable in them."""

    @property
    def weights(self) -> Tensor | None:
        """Further parameters, which all members share: a vector in float64, if there are any."""

    def with_weights(self, weights: Tensor) -> "System": ...
    @property
    def runs_python(self) -> bool:
        """Whether the rate calls the user's code."""

    @property
    def needs_one_time(self) -> bool:
        """Whether the members should take the same steps, since that code reads the time or mixes them."""

    @property
    def has_no_trainable_tensors(self) -> bool:
        """Whether the rate has derivatives in t, y and the parameters alone, and `snapshot` can hold all of it."""

    @property
    def has_closed_form(self) -> bool:
        """Whether it is of the kind that `exact.py` propagates."""

    def snapshot(self) -> "System":
        """A copy that later changes to the model do not reach."""

    def obstacle(self) -> str | None:
        """Why the system cannot be compiled, if it cannot."""

    def compiled(self) -> CompiledSystem: ...


class Piece(NamedTuple):
    """From one stop to the next. The rate is to be read at t clamped to `[low, high]`."""

    start: float
    end: float
    low: float
    high: float
    jump: int | None  # the stop at `start`, if the rate may jump there


@dataclass(frozen=True)
class Schedule:
    """When to give the state, and where a step must end. An axis of `rows` has one entry a member, or one for all.

    A row of stops ascends, may repeat a time, and may reach beyond its member's outputs. On the left of a stop the
    rate is read no later than `before`, and on its right no earlier than `after`. Of equal stops the first carries
    the gradient, and only where the rate `jumps`. `moving_times.py` has the gradients in `outputs` and `stops`.
    """

    outputs: Tensor  # `(times, rows)` in float64, the start first. They may repeat.
    stops: Tensor | None = None  # `(rows, stops)` in float64, like the three arrays, which are on the host
    before: Floats = None  # type: ignore[assignment]
    after: Floats = None  # type: ignore[assignment]
    jumps: NDArray[np.bool_] = None  # type: ignore[assignment]

    @property
    def is_shared(self) -> bool:
        """Whether all members have one row."""
        return self.outputs.shape[1] == 1 and (
            self.stops is None or len(self.stops) == 1 or not self.stops.numel()
        )

    def pieces(self, stops: Floats, row: int, start: float, end: float) -> Iterator[Piece]:
        """Those from `start` to `end`, for the values `stops` of one row."""
        low, jump = -math.inf, None
        for k, stop in enumerate(stops.tolist()):
            if stop > start:
                yield Piece(start, min(stop, end), low, float(self.before[row, k]), jump)
                if stop >= end:
                    return
                start, jump = stop, k if self.jumps[row, k] else None
            low = float(self.after[row, k])
        yield Piece(start, end, low, math.inf, jump)


@dataclass(frozen=True)
class Settings:
    rtol: float
    atol: float
    method: str = "auto"  # or "explicit" or "implicit"
    max_steps: float = math.inf  # accepted ones. A member that needs more ends as LIMITED.
    go_on: bool = False  # the other members must be finished when one fails
    longest_step: float = math.inf
    progress: Callable[[float], None] | None = None  # is told the part of the work that is done, up to 1
    # Below this a state counts as small, whatever the tolerances. Left out, atol / rtol.
    least_size: float = 0.0
    loosest_atol: float = 0.0  # up to which atol may grow with the state, as in `control.tolerances`

    def __post_init__(self) -> None:
        if not self.least_size:
            object.__setattr__(self, "least_size", self.atol / self.rtol)


EXACT = 2  # in a report's column `implicit`, for a member that needed no steps


def _column(k: int) -> property:
    return property(lambda report: report.table[:, k])


@dataclass(frozen=True)
class Report:
    """A table with a row for each member. Its columns are writable views, in the order of `NAMES`."""

    table: Floats
    NAMES = ("outcome", "steps", "rejected", "evaluations", "reached", "implicit")
    outcome, steps, rejected, evaluations, reached, implicit = map(_column, range(len(NAMES)))

    @staticmethod
    def blank(members: int) -> "Report":
        return Report(np.zeros((members, len(Report.NAMES))))


# (system, schedule, starts (members, size), parameters (members, width), settings) gives the states
# (times, members, size), which are NaN at all times for a member that fails. Such a member has a gradient of zero.
Backend = Callable[[System, Schedule, Tensor, Tensor, Settings], tuple[Tensor, Report]]
