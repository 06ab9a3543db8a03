"""The least part of a training's basis, and the fewest points, that still hold the tolerance."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...reduced.model import ReducedModel
from ..snapshots.plan import Plan
from .loop import Refinement
from .predictions import Candidate, Prediction, embedded

_MOST_MODES = 150  # beyond this a reduced model is seldom faster than the full one
_BETWEEN = 0.1  # how much a state between the outputs counts for the modes that are kept
_HARDEST = 2  # members of a batch that has failed, on which the search goes on


class Pruned(NamedTuple):
    model: Candidate
    errors: Tensor  # (all cases, species + outputs)
    projection: float  # the greatest error of any state's projection on its modes


class _Judge:
    """The errors of the models that are truncations of `rich`, against those of the whole basis."""

    def __init__(self, training: Refinement, rich: ReducedModel) -> None:
        self.rich, self.predictions = rich, training.predictions
        self.estimator = embedded(training.plan, training.space, rich, training.rom, nested=True)
        self.hard: list[Prediction] = []
        self.model = functools.lru_cache(1)(lambda modes, points: Candidate(rich.truncate(modes, points)))

    def errors(self, model: Candidate, prediction: Prediction) -> Tensor:
        """`(members, species + outputs)`. Where the whole basis fails it has nothing to tell."""
        errors = prediction.errors_of(model, self.estimator) / prediction.cases.share
        return torch.where(prediction.c[-1, :, :1].isnan(), 0.0, errors)

    def fewest(self, least: int, most: int, limit: float, model: Callable[[int], Candidate]) -> int | None:
        """The search looks only at cases that have failed a model. Its result must then hold for all."""

        def holds(count: int) -> bool:
            return all(float(self.errors(model(count), p).max()) <= limit for p in reversed(self.hard))

        while (count := _bisected(least, most, holds)) is not None:
            for prediction in sorted(self.predictions, key=lambda p: p.cases.share):
                errors = self.errors(model(count), prediction).amax(dim=1)
                if float(errors.max()) > limit:
                    self.hard.append(prediction.of(errors.argsort(descending=True)[:_HARDEST].tolist()))
                    break
            else:
                return count
            if (least := count + 1) > most:
                break
        return None


def _bisected(least: int, most: int, holds: Callable[[int], bool]) -> int | None:
    """By growing steps from the `least` that could hold, and then by bisection. None if not even `most` does."""
    failing, step = min(least, most) - 1, 1
    while not holds(enough := min(failing + step, most)):
        if enough == most:
            return None
        failing, step = enough, step + 1 + step // 4
    while enough - failing > 1:
        middle = (enough + failing) // 2
        failing, enough = (failing, middle) if holds(middle) else (middle, enough)
    return enough


def pruned(training: Refinement, plan: Plan, limits: tuple[float, float]) -> Pruned:
    """With the fewest modes that hold the first of the `limits`, and then the fewest points that hold the second."""
    points = None
    for between, share in ((_BETWEEN, 0.04), (1.0, 0.004)):  # the second is for equations that amplify errors
        ordering = training.ordered(between, pinned=between == 1)
        worst = ordering.worst * training.unit
        count = min(int((worst > share * limits[0]).sum()), _MOST_MODES)
        plan.check_memory(count)
        judge = _Judge(
            training, training.build(plan, ordering.first(count), share / 3 * limits[0] / training.unit)
        )
        floor = max(
            int((worst > limits[0] * training.demand).sum()), int((training.space.shares > 0).sum()), 1
        )
        modes = judge.fewest(floor, judge.rich.dimension, limits[0], lambda n: judge.model(n, None))  # noqa: B023
        if modes is not None:
            if most := max((len(x) for x in judge.rich.interpolation_points), default=0):
                points = judge.fewest(
                    min(modes // 2 + 1, most), most, limits[1], functools.partial(judge.model, modes)
                )
            break
    model = judge.model(modes or judge.rich.dimension, points)
    errors = torch.cat([judge.errors(model, prediction) for prediction in training.predictions])
    return Pruned(model, errors, float(worst[model.rom.dimension]) / training.demand)
