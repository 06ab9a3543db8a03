"""Steps a batch to its end. The host queues a block of attempts, then reads one small table to plan the next."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...arguments import as_array
from ...kernels.integrators.control import WINDOW
from ...kernels.pointers import Floats, Integers
from ..interface import Rate, Report
from ..outcomes import COLLAPSED, DONE, EXHAUSTED, MAX_STEPS, NONSTIFF, STIFF
from .dense import locate
from .step import RUNNING, Members, Stepper, pinned
from .timetable import count_until

_FIRST_BLOCK = (
    2  # attempts. Blocks double, so that a short solve wastes few, and end at each look at the costs.
)
# Numbers in a block's terms, at most. A CPU's should stay in its cache.
_BLOCK_SIZE, _CPU_BLOCK_SIZE = 2**24, 2**19
_PINNED_AFTER = 100  # attempts over which a member is judged to be pinned
_MOST_ATTEMPTS = MAX_STEPS // 10  # some minutes, after which a solve is taken to be stuck


class Steps(NamedTuple):
    """Attempts or steps, as tensors `(members, steps, ...)`."""

    t: Tensor
    arrival: Tensor
    piece: Tensor
    y: Tensor
    kept: Tensor


class _Block(NamedTuple):
    members: Tensor
    numbers: Tensor  # of the steps, from 0, and -1 for an attempt that was not accepted
    attempts: Steps


@dataclass
class March:
    """The work of one method. `stepper` is for all members, and `bind` gives the rate of some."""

    stepper: Stepper
    bind: Callable[[Tensor], Rate]
    record: bool
    tell: Callable[[float], None] | None
    blocks: list[_Block] = field(default_factory=list)

    def run(self, starts: Tensor, budgets: Floats, with_slopes: bool) -> Report:
        """Fills `out`, and `slopes` at the outputs after the start. Those of a member that fails are not valid."""
        stepper, count, self.report = self.stepper, len(starts), Report.blank(len(starts))
        self.out = starts.expand(stepper.table.outputs.shape[1], -1, -1).clone(
            memory_format=torch.contiguous_format
        )
        self.slopes = torch.zeros_like(self.out) if with_slopes else None
        live, index = np.arange(count), torch.arange(count, device=starts.device)
        self.budgets, settings = budgets.copy(), stepper.settings
        now = earlier = stepper.begin(starts)._replace(budget=torch.from_numpy(budgets).to(starts.device))
        room = _CPU_BLOCK_SIZE if starts.device.type == "cpu" else _BLOCK_SIZE
        longest = min(max(room // (stepper.method.terms * starts.numel()), 1), WINDOW)
        length, attempts, judged = min(_FIRST_BLOCK, longest), 0, 0
        while True:
            history, terms = [now], []
            for _ in range(length):
                now, polynomial = stepper(now)
                history.append(now)
                terms.append(polynomial)
            attempts += length
            if attempts >= judged + _PINNED_AFTER:
                now = earlier = self._judged(stepper, earlier, now)
                judged = attempts
            if settings.method == "auto" and (attempts % WINDOW == 0 or attempts >= settings.max_steps):
                now = stepper.choose_method(now)
            due, to_go, part = self._look(stepper, history[0], now, live)
            self._write(stepper, history, terms, index, int(due.sum()))
            outcomes = self.report.outcome[live]
            running, unfinished = outcomes == RUNNING, np.isin(outcomes, (RUNNING, STIFF, NONSTIFF))
            if self.tell:
                self.tell(1 - float((1 - part)[unfinished].sum()) / count)
            failed = (~unfinished & (outcomes != DONE)).any()
            if not running.any() or (failed and not settings.go_on):
                return self.report
            length = int(min(max(to_go[running].max(), 1), 2 * length, longest, WINDOW - attempts % WINDOW))
            if 2 * running.sum() <= len(live):
                kept = torch.from_numpy(np.flatnonzero(running)).to(index.device)
                live, index, now, earlier = live[running], index[kept], now.select(kept), earlier.select(kept)
                stepper = dataclasses.replace(
                    stepper, rate=self.bind(index), table=stepper.table.select(kept)
                )

    def _judged(self, stepper: Stepper, earlier: Members, now: Members) -> Members:
        most = stepper.settings.max_steps
        allowed = _MOST_ATTEMPTS + 10 * (now.piece if most == math.inf else most)
        outcome = torch.where(now.attempts > allowed, EXHAUSTED, RUNNING)
        outcome = torch.where(pinned(earlier, now, stepper.table.end, stepper.settings), COLLAPSED, outcome)
        return now._replace(outcome=torch.where(now.outcome == RUNNING, outcome, now.outcome))

    def _look(self, stepper: Stepper, before: Members, now: Members, live: Integers) -> Floats:
        """Updates the report. Gives each member's outputs in the block, its steps to go, and its part done."""
        table = stepper.table
        due = count_until(table.outputs, torch.stack([before.t, now.t], dim=1)).diff(dim=1)[:, 0]
        stops = table.piece_after(table.end.expand_as(now.t)) - now.piece
        to_go = torch.maximum(((table.end - now.t) / now.wanted).ceil(), stops)
        columns = (
            now.outcome,
            now.steps,
            now.attempts,
            table.start + now.t,
            now.budget,
            due,
            to_go,
            now.t / table.end,
        )
        outcome, steps, attempts, reached, self.budgets[live], *rest = as_array(
            torch.stack([column.double() for column in columns])
        )
        report = self.report
        report.outcome[live], report.steps[live], report.rejected[live] = outcome, steps, attempts - steps
        report.evaluations[live] = 1 + attempts * stepper.method.evaluations(table.stops is not None)
        report.reached[live] = reached
        return np.array(rest)

    def _write(
        self, stepper: Stepper, history: list[Members], terms: list[Tensor], index: Tensor, due: int
    ) -> None:
        def stacked(name: str, part: slice) -> Tensor:
            return torch.stack([getattr(members, name) for members in history[part]], dim=1)

        before, after = slice(-1), slice(1, None)
        t, arrival = stacked("t", before), stacked("t", after)
        if due:
            first, block = count_until(stepper.table.outputs, t[:, :1])[:, 0], torch.stack(terms, dim=1)
            for places in locate(stepper.table, t, arrival, first, due, block[0, 0].numel()):
                target = places.output, index[places.member]
                self.out.index_put_(target, places.plain(block))
                if self.slopes is not None:
                    self.slopes.index_put_(target, places.plain(block, slopes=True))
        if self.record:
            numbers = torch.where(stacked("accepted", after), stacked("steps", before), -1)
            kept = torch.stack([stepper.method.kept(members.memory) for members in history[after]], dim=1)
            attempts = Steps(t, arrival, stacked("piece", before), stacked("y", before), kept)
            self.blocks.append(_Block(index, numbers, attempts))

    def steps(self, count: int) -> Steps:
        """Each member's first `count` steps. One that took fewer goes on at its end with steps of no length."""
        table, last = self.stepper.table, self.out[-1]
        end, kept = table.end.expand(len(last)), self.blocks[0].attempts.kept
        piece = table.piece_after(end.nextafter(torch.zeros_like(end)))
        fills = end, end, piece, last, kept.new_zeros(len(last), kept.shape[2])
        columns = [
            torch.stack([fill] * (count + 1), dim=1) for fill in fills
        ]  # the last takes what is not wanted
        while self.blocks:
            members, numbers, attempts = self.blocks.pop()
            for column, values in zip(columns, attempts, strict=True):
                column.index_put_((members[:, None], numbers.clamp_max(count)), values)
        return Steps(*(column[:, :count] for column in columns))
