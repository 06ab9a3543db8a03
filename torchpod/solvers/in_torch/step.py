"""One attempted step of every member. Its shapes are fixed and it reads no value, so it is one graph."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from ..interface import Rate, Settings
from ..outcomes import COLLAPSED, DONE, LIMITED, MAX_SIZE, STIFF, UNDEFINED
from .method import Memory, Method, lengths
from .timetable import Timetable

RUNNING = -1  # the outcome of a member that has none yet

# These have the values, and the reasons, of the compiled integrators'.
_STRETCH, _STIFF_STEPS, _STEPS_TO_GO, _STEPS_PER_STOP = 1.01, 20, 200, 10


class Members(NamedTuple):
    """The state of a batch. Times count from each member's start."""

    outcome: Tensor
    t: Tensor
    y: Tensor
    wanted: Tensor  # the step that the error allows, which a stop may cut short
    piece: Tensor
    accepted: Tensor  # whether the last attempt was
    steps: Tensor
    attempts: Tensor
    undefined: Tensor  # the attempts that met NaN
    suspicion: Tensor  # by how many the stiff steps lately outnumber the others
    excited: Tensor  # when a start or a stop last excited the fast motions
    memory: Memory

    def select(self, index: Tensor) -> "Members":
        return tree_map_only(Tensor, lambda part: part[index], self)


@dataclass(frozen=True)
class Stepper:
    """With `in_step` the members that are running take the same steps, for a rate that needs one time a call."""

    method: Method
    rate: Rate
    table: Timetable
    settings: Settings
    in_step: bool = False

    def begin(self, y: Tensor) -> Members:
        t = y.new_zeros(len(y), dtype=torch.float64)
        piece, end, none = (
            self.table.piece_after(t),
            self.table.end + t,
            torch.zeros_like(t, dtype=torch.int64),
        )
        span = self.table.span(t, end, piece)
        slope = self.rate(span.times(t[:1, None])[0], y)
        wanted, memory = self.method.begin(self.rate, span, y, slope)
        outcome = torch.where(end > 0, torch.where(slope.isfinite().all(dim=1), RUNNING, UNDEFINED), DONE)
        wanted = wanted.clamp_max(self.settings.longest_step)
        return Members(outcome, t, y, wanted, piece, none > 0, none, none, none, none, t, memory)

    def __call__(self, old: Members) -> tuple[Members, Tensor]:
        """The members after the attempt, and its terms."""
        table, running = self.table, old.outcome == RUNNING
        until = table.end if table.pieces is None else torch.minimum(table.piece(old.piece)[0], table.end)
        wanted = torch.where(running, old.wanted, math.inf).amin() if self.in_step else old.wanted
        arrival = torch.where(old.t.add(wanted, alpha=_STRETCH) >= until, until, old.t + wanted)
        h = torch.where(running, arrival - old.t, 0.0)
        attempt = self.method.attempt(
            self.rate, table.span(old.t, h, old.piece), old.y, old.memory, old.accepted
        )
        good = attempt.error <= 1
        accepted = running & ((good | ~running).all() if self.in_step else good)
        t, y = torch.where(accepted, arrival, old.t), torch.where(accepted[:, None], attempt.y, old.y)
        piece = old.piece if table.pieces is None else table.piece_after(t)
        # A step that was cut short, and that went well, is no reason to slow down.
        wanted = torch.maximum(h * attempt.factor, old.wanted * (attempt.factor > 1))
        wanted, excited = wanted.clamp_max(self.settings.longest_step), old.excited
        if attempt.radius is not None:
            excited = self._excited(old, t, piece, attempt.radius)
            wanted = self.method.for_gradient(wanted, attempt.radius, t - excited).maximum(
                wanted.minimum(1e-14 * t)
            )
        suspicion = old.suspicion
        if attempt.stiff is not None:
            to_go = _STEPS_TO_GO + (
                0 if table.stops is None else _STEPS_PER_STOP * (table.stops.shape[1] - piece)
            )
            stiff = attempt.stiff & (table.end - t > to_go * h)
            suspicion = (suspicion + accepted * torch.where(stiff, 1, -1)).clamp_min(0)
        counts = old.steps + accepted, old.attempts + running, old.undefined + attempt.error.isnan()
        new = Members(old.outcome, t, y, wanted, piece, accepted, *counts, suspicion, excited, attempt.memory)
        return new._replace(outcome=torch.where(running, self._outcome(new), old.outcome)), attempt.terms

    def _excited(self, old: Members, t: Tensor, piece: Tensor, radius: Tensor) -> Tensor:
        if self.table.pieces is None:
            return old.excited
        until, _, _, jumps = self.table.piece(piece)
        jumped, length = jumps > self.table.piece(old.piece)[3], torch.minimum(until, self.table.end) - t
        latest = torch.maximum(old.excited, t - self.method.head_start(jumped, length, radius))
        return torch.where(piece > old.piece, latest, old.excited)

    def _outcome(self, members: Members) -> Tensor:
        end, settings = self.table.end, self.settings
        outcome = torch.where(members.suspicion > _STIFF_STEPS, STIFF, RUNNING)
        if settings.max_steps < math.inf:
            spent = torch.where(members.suspicion > 0, STIFF, LIMITED)
            outcome = torch.where(members.steps >= settings.max_steps, spent, outcome)
        moving = members.wanted > torch.maximum(2e-15 * members.t, 1e-40 * end)
        outcome = torch.where(moving & (lengths(members.y).double() < MAX_SIZE), outcome, COLLAPSED)
        return torch.where(members.t < end, outcome, DONE)


def pinned(earlier: Members, now: Members, end: Tensor, settings: Settings) -> Tensor:
    """The members that are held at the edge of a formula's domain, to judge by many attempts since `earlier`.

    There a step that moves the state gives NaN, and a shorter one is accepted since it rounds to no move at all.
    The step never collapses, and the member would creep on until its steps run out.
    """
    slack = settings.atol + (settings.rtol + 100 * torch.finfo(now.y.dtype).eps) * lengths(now.y)
    still = (lengths(now.y - earlier.y) <= slack) & (now.t - earlier.t < 1e-3 * (end - now.t))
    return still & (4 * (now.undefined - earlier.undefined) >= now.attempts - earlier.attempts)
