"""A batch in torch, solved in groups of members that share their steps. One that fails stops its group."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .any_device import Attempt, is_transformed
from .interface import Rate, Report, Settings
from .outcomes import COLLAPSED, DONE, STIFF, UNDEFINED, Stopped
from .scouting import failure_times


def integrate(
    bind: Callable[[Tensor], Rate],
    times: Tensor,
    starts: Tensor,
    settings: Settings,
    own_times: bool,
) -> tuple[Tensor, Report]:
    """The states `(times, members, size)`, NaN for a member that fails.

    `bind(members)` gives the rate of some members. With `own_times`, it also takes a time for each of them.
    """
    count, end = len(starts), float(times[-1].detach())
    report, go_on = Report.blank(count), settings.go_on
    steps, rejected, evaluations, stiff = report.steps, report.rejected, report.evaluations, report.implicit
    report.reached[:], stiff[:] = end, settings.method == "implicit" or is_transformed()
    groups, solved = [np.arange(count)] if count else [], []

    def tell(part: float) -> None:
        if settings.progress:
            settings.progress(1 - (waiting + (1 - part) * len(members)) / count)

    while groups and (go_on or not report.outcome.any()):
        members = groups.pop()
        waiting, index = sum(map(len, groups)), torch.from_numpy(members).to(starts.device)
        attempt = Attempt(bind(index), settings, times, tell)
        implicit = stiff[members[0]]
        try:
            solved.append((index, (attempt.implicit if implicit else attempt.explicit)(starts[index])))
        except Stopped as stop:
            if stop.outcome == STIFF:
                stiff[members] = True
                groups.append(members)
                continue
            guilty = members[attempt.culprits()]
            report.outcome[guilty], report.reached[guilty] = stop.outcome, stop.time
            scout = own_times and not implicit and stop.outcome == COLLAPSED
            if scout and go_on and len(members) > len(guilty) + 1:
                _mark_failures(attempt, starts[index], members, report)
            # Where failures are met one at a time, halving keeps each from costing a solve of the whole batch.
            rest = members[report.outcome[members] == DONE]
            parts = np.array_split(rest, 1 if scout or stop.outcome == UNDEFINED else 2)
            groups += [part for part in parts if len(part)]
        steps[members], rejected[members] = attempt.steps, attempt.rejected
        evaluations[members] = attempt.evaluations
    return gathered(solved, len(times), starts), report


def _mark_failures(attempt: Attempt, starts: Tensor, members: np.ndarray, report: Report) -> None:
    """A member that needs far more steps than the attempt took may be stiff, and is left to the next one."""
    rounds = 2 * (attempt.steps + attempt.rejected) + 1000
    reached = failure_times(attempt.function, attempt.start, attempt.end, starts, attempt.settings, rounds)
    found = ~np.isnan(reached)
    report.outcome[members[found]], report.reached[members[found]] = COLLAPSED, reached[found]


def gathered(solved: list[tuple[Tensor, Tensor]], times: int, starts: Tensor) -> Tensor:
    """The states of all members, from pairs of some members and their states. The rest are NaN."""
    if len(solved) == 1 and len(solved[0][0]) == len(starts):
        return solved[0][1]
    out = starts.new_full((times, *starts.shape), math.nan)
    if not solved:
        return out
    indices, states = zip(*solved, strict=True)
    return out.index_copy(1, torch.cat(indices), torch.cat(states, dim=1))
