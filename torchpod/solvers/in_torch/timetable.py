"""A schedule on the device, with each member's time counted from its own start."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..interface import Schedule


class Span(NamedTuple):
    """A step of each member, `(members,)` in float64. The rate is read between `low` and `high`."""

    begin: Tensor  # on the formulas' clock
    h: Tensor
    low: Tensor | None
    high: Tensor | None

    def times(self, nodes: Tensor) -> Tensor:
        """`(nodes, members)` for a column of parts of the step."""
        times = torch.addcmul(self.begin, nodes, self.h)
        return times if self.low is None else times.clamp(self.low, self.high)


class Timetable(NamedTuple):
    """An axis of `rows` has one entry for each member, or one for all. Piece k lies before stop k."""

    start: Tensor  # `(rows,)`
    end: Tensor  # `(rows,)`
    outputs: Tensor  # `(rows, times)`
    stops: Tensor | None  # `(rows, stops)`
    pieces: Tensor | None  # `(rows, stops + 1, 4)`: the next stop, low, high, and the number of jumps so far

    @staticmethod
    def of(schedule: Schedule) -> "Timetable":
        times = schedule.outputs.detach().T
        start, outputs = times[:, 0], (times - times[:, :1]).contiguous()
        if schedule.stops is None or schedule.stops.shape[1] == 0:
            return Timetable(start, outputs[:, -1], outputs, None, None)
        stops = (schedule.stops.detach() - start[:, None]).contiguous()
        never = np.full((len(schedule.after), 1), math.inf)
        sides = np.hstack([-never, schedule.after]), np.hstack([schedule.before, never])
        columns = np.stack([*sides, np.pad(schedule.jumps.cumsum(axis=1), ((0, 0), (1, 0)))], axis=-1)
        rest = torch.from_numpy(columns).to(stops.device).expand(len(stops), -1, -1)
        ahead = torch.nn.functional.pad(stops, (0, 1), value=math.inf)
        return Timetable(start, outputs[:, -1], outputs, stops, torch.cat([ahead[..., None], rest], dim=-1))

    def select(self, members: Tensor) -> "Timetable":
        def own(part: Tensor) -> Tensor:
            return part if len(part) == 1 else part[members]

        stops, pieces = (None if part is None else own(part) for part in (self.stops, self.pieces))
        return Timetable(own(self.start), own(self.end), own(self.outputs), stops, pieces)

    def piece_after(self, t: Tensor) -> Tensor:
        """The piece in which a step from `t` of `(members,)` lies."""
        if self.stops is None:
            return torch.zeros_like(t, dtype=torch.int64)
        return count_until(self.stops, t[:, None])[:, 0]

    def piece(self, index: Tensor) -> tuple[Tensor, ...]:
        """The columns of `pieces` for `index` of `(members, ...)`."""
        assert self.pieces is not None
        places = index.reshape(len(index), -1, 1).expand(-1, -1, 4)
        return self.pieces.expand(len(index), -1, -1).gather(1, places).view(*index.shape, 4).unbind(-1)

    def span(self, t: Tensor, h: Tensor, piece: Tensor) -> Span:
        low, high = (None, None) if self.pieces is None else self.piece(piece)[1:3]
        return Span(self.start + t, h, low, high)


def count_until(ascending: Tensor, t: Tensor) -> Tensor:
    """How many of `(rows, entries)` are at most `t` of `(members, any)`."""
    return torch.searchsorted(ascending[0] if len(ascending) == 1 else ascending, t.contiguous(), right=True)
