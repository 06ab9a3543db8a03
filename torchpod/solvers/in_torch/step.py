"""One attempted step of every member. Its shapes are fixed and it reads no value, so it is one graph."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from ...kernels.integrators import control
from ...kernels.integrators.interface import LEAST_SIZE
from ...kernels.integrators.pairs import pair_for
from ..interface import Rate, Settings
from ..outcomes import COLLAPSED, DONE, LIMITED, NONSTIFF, STIFF, UNDEFINED
from .timetable import Span, Timetable

RUNNING = -1  # the outcome of a member that has none yet
_RATE_COST = 8.0  # multiply-adds for each mode squared. It is typical, where a kernel knows its own.
KEEPS_FACTORS = False  # each implicit attempt makes its own, so the step may as well follow the error closely

Memory = tuple[Tensor, ...]  # what a method carries from one attempt to the next
Tolerances = tuple[
    Tensor | float, Tensor | float, float
]  # rtol and atol, perhaps as columns, and `least_size`


class Attempt(NamedTuple):
    y: Tensor  # at the step's end
    terms: Tensor  # `(members, terms, size)`, as in `dense.py`
    error: Tensor  # in units of the tolerance: infinite if the step is of no use, and NaN if the rate was
    memory: Memory
    unfinished: Tensor | None = None  # whether the same step should be tried again


class Method(Protocol):
    """Every tensor has the members on its first axis."""

    implicit: bool
    terms: int

    def evaluations(self, has_stops: bool) -> int:
        """Of the rate, in an attempt."""

    def begin(self, y: Tensor, slope: Tensor) -> Memory: ...
    def attempt(
        self, rate: Rate, span: Span, y: Tensor, memory: Memory, accepted: Tensor, tolerances: Tolerances
    ) -> Attempt:
        """`accepted` tells of the attempt before."""

    def arrive(self, rate: Rate, now: Tensor | None, y: Tensor, memory: Memory, accepted: Tensor) -> Memory:
        """After an attempt that has left the members at `y`. `now` is given if the rate may have jumped."""

    def radius(
        self, rate: Rate, now: Tensor, y: Tensor, memory: Memory, rounds: int, atol: float
    ) -> tuple[Tensor, Memory]:
        """The fastest rate, by so many power iterations if it is not at hand."""

    def kept(self, memory: Memory) -> Tensor:
        """What `retake` needs of an attempt."""

    def retake(self, rate: Rate, span: Span, y: Tensor, kept: Tensor, order: int) -> Tensor:
        """The terms of a step that was accepted, with derivatives that are right at least up to `order`."""


class Members(NamedTuple):
    """The state of a batch. Times count from each member's start. `control.py` explains the last lines."""

    outcome: Tensor
    t: Tensor
    y: Tensor
    memory: Memory
    wanted: Tensor  # the step that the error allows, which a stop may cut short
    ideal: Tensor
    piece: Tensor
    accepted: Tensor  # whether the last attempt was
    steps: Tensor
    attempts: Tensor
    undefined: Tensor  # the attempts that met NaN
    start: Tensor  # the first state
    size: Tensor
    motion: Tensor
    rested: Tensor
    excited: Tensor  # when a start or a stop last excited the fast modes
    move: Tensor  # the norm of the last attempt's
    looked: Tensor  # `(members, 2)`: the time and the steps at the last look at the costs
    budget: Tensor

    def select(self, index: Tensor) -> "Members":
        return tree_map_only(Tensor, lambda part: part[index], self)


@dataclass(frozen=True)
class Stepper:
    """The twin of `forward` in `kernels/integrators/explicit.py` and `implicit.py`.

    With `in_step` the members that are running take the same steps, for a rate that needs one time a call.
    """

    method: Method
    rate: Rate
    table: Timetable
    settings: Settings
    gradient: bool = False
    in_step: bool = False
    rules: control.Rules = field(init=False)

    def __post_init__(self) -> None:
        rules = control.rules_for(self.settings, self.method.implicit, self.gradient, KEEPS_FACTORS)
        object.__setattr__(self, "rules", rules)

    def begin(self, y: Tensor) -> Members:
        t, settings, rules = y.new_zeros(len(y), dtype=torch.float64), self.settings, self.rules
        piece, end, none = self.table.piece_after(t), self.table.end + t, t.long()
        now = self._now(t, piece)
        slope = self.rate(now, y)
        length, speed, memory = lengths(y).double(), lengths(slope).double(), self.method.begin(y, slope)
        h = control.first_step(length, speed, end, rules)
        size, motion = length + settings.least_size, t + math.inf
        if self.gradient:
            radius, memory = self.method.radius(
                self.rate, now, y, memory, pair_for(settings.rtol).end // 2, settings.atol
            )
            h = control.gradient_step(h, radius, t, motion, end, self.rules)
            motion = h * speed / size
            h = control.gradient_step(h, radius, t, motion, end, self.rules)
        outcome = torch.where(end > 0, torch.where(slope.isfinite().all(dim=1), RUNNING, UNDEFINED), DONE)
        counts, costs = (none, none, none), (t, t.new_zeros(len(y), 2), t)
        return Members(outcome, t, y, memory, h, t, piece, none > 0, *counts, y, size, motion, t, t, *costs)

    def __call__(self, old: Members) -> tuple[Members, Tensor]:
        """The members after the attempt, and its terms."""
        table, method, settings, running = self.table, self.method, self.settings, old.outcome == RUNNING
        wanted = torch.where(running, old.wanted, math.inf).amin() if self.in_step else old.wanted
        arrival = control.step_end(old.t, wanted, self._until(old.piece))
        h = torch.where(running, arrival - old.t, 0.0)
        allowed: Tolerances = settings.rtol, settings.atol, settings.least_size
        if self.gradient or settings.loosest_atol:
            allowed = tolerances(lengths(old.y).double(), old.motion, old.size, self.rules, old.y.dtype)
        attempt = method.attempt(
            self.rate, table.span(old.t, h, old.piece), old.y, old.memory, old.accepted, allowed
        )
        good = attempt.error <= 1
        accepted = running & ((good | ~running).all() if self.in_step else good)
        t, y = torch.where(accepted, arrival, old.t), torch.where(accepted[:, None], attempt.y, old.y)
        piece = old.piece if table.pieces is None else table.piece_after(t)
        wanted, ideal = control.next_step(h, old.wanted, attempt.error, old.ideal, self.rules)
        now = None if table.pieces is None else self._now(t, piece)
        new = old._replace(
            t=t,
            y=y,
            memory=method.arrive(self.rate, now, y, attempt.memory, accepted),
            wanted=wanted
            if attempt.unfinished is None
            else torch.where(attempt.unfinished, old.wanted, wanted),
            ideal=ideal,
            piece=piece,
            accepted=accepted,
            steps=old.steps + accepted,
            attempts=old.attempts + running,
            undefined=old.undefined + attempt.error.isnan(),
            move=torch.where(running, lengths(attempt.y - old.y), old.move),
        )
        new = self._for_gradient(old.piece, new) if self.gradient else new
        return new._replace(outcome=torch.where(running, self._outcome(new), old.outcome)), attempt.terms

    def choose_method(self, members: Members) -> Members:
        """Hands over the members for which the other method is cheaper. Unlike an attempt, this reads a value."""
        settings, t, end = self.settings, members.t, self.table.end
        steps, attempts = members.steps.double(), members.attempts.double()
        due = (members.outcome == RUNNING) & (attempts % control.WINDOW == 0)
        due = due if self.method.implicit else due | (members.outcome == LIMITED)
        looked = torch.where(due[:, None], torch.stack([t, steps], dim=1), members.looked)
        h, members = torch.div(*(looked - members.looked).unbind(1)), members._replace(looked=looked)
        if self.method.implicit:
            h = h.maximum(members.wanted)
            handed = due & control.is_over_budget(members.budget, steps, attempts, h, t, end, self.rules)
            return members._replace(outcome=torch.where(handed, NONSTIFF, members.outcome))
        size, stops = members.y.shape[1], 0 if self.table.stops is None else self.table.stops.shape[1]
        ratio = control.cost_ratio(size, _RATE_COST * size**2, self.rules)
        ahead, spent = (end - t) / h, members.budget
        budget = control.implicit_budget(ahead, steps, spent, members.rested, stops, ratio, self.rules)
        handed = (
            due
            & (budget > 0)
            & control.hardly_moves(members.move, lengths(members.y).double(), settings.atol)
        )
        if bool(handed.any()):
            now, rounds = self._now(t, members.piece), control.POWER_ITERATIONS
            radius, memory = self.method.radius(
                self.rate, now, members.y, members.memory, rounds, settings.atol
            )
            memory = tuple(
                torch.where(handed[:, None], a, b) for a, b in zip(memory, members.memory, strict=True)
            )
            handed, members = handed & control.is_stiff(h, radius), members._replace(memory=memory)
        return members._replace(
            outcome=torch.where(handed, STIFF, members.outcome),
            budget=torch.where(handed, budget, members.budget),
        )

    def _now(self, t: Tensor, piece: Tensor) -> Tensor:
        """The time at which a step from `t` first reads the rate."""
        now, _, low, high = self.table.span(t, t, piece)
        return now if low is None else now.clamp(low, high)

    def _until(self, piece: Tensor) -> Tensor:
        table = self.table
        return table.end if table.pieces is None else torch.minimum(table.piece(piece)[0], table.end)

    def _for_gradient(self, old_piece: Tensor, members: Members) -> Members:
        table, settings = self.table, self.settings
        t, y, piece, excited = members.t, members.y, members.piece, members.excited
        radius, memory = self.method.radius(
            self.rate, self._now(t, piece), y, members.memory, 1, settings.atol
        )
        if table.pieces is not None:
            jumped = table.piece(piece)[3] > table.piece(old_piece)[3]
            lead = control.head_start(jumped, self._until(piece) - t, radius, self.rules)
            excited = torch.where(piece > old_piece, excited.maximum(t - lead), excited)
        motion = members.motion.maximum(lengths(y - members.start) / members.size)
        h = control.gradient_step(members.wanted, radius, t - excited, motion, table.end, self.rules)
        rested = control.part_at_rest(members.rested, motion, t, table.end)
        return members._replace(memory=memory, wanted=h, motion=motion, rested=rested, excited=excited)

    def _outcome(self, members: Members) -> Tensor:
        t, end, most = members.t, self.table.end, self.settings.max_steps
        outcome = RUNNING if most == math.inf else torch.where(members.steps >= most, LIMITED, RUNNING)
        sound = control.can_go_on(members.wanted, t, end, lengths(members.y).double())
        return torch.where(t < end, torch.where(sound, outcome, COLLAPSED), DONE)


def lengths(x: Tensor) -> Tensor:
    return torch.linalg.vector_norm(x, dim=-1)


def tolerances(
    norm: Tensor, motion: Tensor, size: Tensor, rules: control.Rules, dtype: torch.dtype
) -> Tolerances:
    """A small motion never makes them so tight that rounding would decide."""
    rtol, atol = control.tolerances(norm, motion.clamp_min(1e5 * torch.finfo(dtype).eps), size, rules)
    return rtol.to(dtype)[:, None], atol.to(dtype)[:, None], rules[LEAST_SIZE]


def pinned(earlier: Members, now: Members, end: Tensor, settings: Settings) -> Tensor:
    """The members that are held at the edge of a formula's domain, to judge by many attempts since `earlier`.

    There a step that moves the state gives NaN, and a shorter one is accepted since it rounds to no move at all.
    The step never collapses, and the member would creep on until its steps run out.
    """
    slack = settings.atol + (settings.rtol + 100 * torch.finfo(now.y.dtype).eps) * lengths(now.y)
    still = (lengths(now.y - earlier.y) <= slack) & (now.t - earlier.t < 1e-3 * (end - now.t))
    return still & (4 * (now.undefined - earlier.undefined) >= now.attempts - earlier.attempts)
