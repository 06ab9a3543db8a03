"""Which cases of a round have their residuals taken. That is work on the mesh, so they are few."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ...arguments import field_counts
from ...signals import Member, values_at
from .. import sampling
from .cases import Cases

_VISITS = 10  # cases whose residuals are taken in a round, or fewer where few parameters vary

Members = Sequence[tuple[Cases, int]]  # each a batch, and a place in it


@dataclass(eq=False)
class Visits:
    """Remembers where the earlier ones lay in the `ranges`. `room` is the count of factors that are kept."""

    ranges: sampling.Ranges
    room: int
    random: np.random.Generator
    alone: Sequence[Sequence[Member]] = ()  # for each input, the members in which no other acts
    _visited: list[np.ndarray] = field(default_factory=list)

    def inputs(self, members: Members) -> list[list[int]]:
        """For each input, the places of its members among these."""
        places = {id(cases.members[k]): index for index, (cases, k) in enumerate(members)}
        return [[places[id(mu)] for mu in own] for own in self.alone]

    def of_each_input(self, members: Members, scores: np.ndarray) -> list[int]:
        """What the basis lacks for one input shows in no other's case, so a sample of the cases may miss it."""
        inputs = self.inputs(members)
        if members[0][0].kind == "steady":  # a visit takes one state, and mends little but its own case
            return [k for own in inputs for k in own]
        return [max(own, key=scores.__getitem__) for own in inputs if len(inputs) > _VISITS // 2]

    def chosen(self, members: Members, scores: np.ndarray, chosen: list[int]) -> list[int]:
        """Half have the greatest `scores` and lie apart, and the others are the farthest from all earlier ones.

        A negative score rules a member out.
        """
        points = np.array([self._point(*member) for member in members])
        kinds = len({cases.t.tobytes() for cases, _ in members})
        count = min(_VISITS, 2 * (1 + kinds + len(sampling.varied(self.ranges))))
        if members[0][0].kind == "steady":  # each gives one vector, and a field needs several a coefficient
            coefficients = sum(field_counts(sampling.varied(self.ranges)).values())
            count = max(count, min(4 * coefficients, 2 * self.room))
        usable, scores = scores >= 0, scores.clip(min=0)
        while len(chosen) < count // 2 and scores.max() > 0:
            chosen.append(int(scores.argmax()))
            scores = scores * np.linalg.norm(points - points[chosen[-1]], axis=1).clip(max=1)
        nearest = 100 + np.linalg.norm(points - np.median(points, axis=0), axis=1)
        for point in (*self._visited, *points[chosen]):
            nearest = np.minimum(nearest, np.linalg.norm(points - point, axis=1))
        nearest += 1e-6 * self.random.random(len(points))  # where all were seen, any will do
        for _ in range(max(count - len(chosen), count // 2)):
            nearest[chosen] = 0
            if (nearest * usable).max() > 0:
                chosen.append(int((nearest * usable).argmax()))
                nearest = np.minimum(nearest, np.linalg.norm(points - points[chosen[-1]], axis=1) + 1e-6)
        self._visited += list(points[chosen])
        return chosen

    def _point(self, cases: Cases, member: int) -> list[float]:
        """Where a case lies in the ranges. Cases of different kinds lie far apart."""
        mu = cases.members[member]
        now = values_at(mu, float(cases.t[len(cases.t) // 2]))
        varied = sampling.shares_of(self.ranges, [now])[0]
        others = [
            math.log(abs(now[n] / r.low) or 1.0) for n, r in self.ranges.items() if 0 != r.low == r.high
        ]
        start = 0.0 if cases.starts is None else 1 + member / 4
        return [*varied, *others, cases.running, now != mu, start, math.log(cases.ages.max())]
