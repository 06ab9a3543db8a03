"""The paper's snapshot sets: the states themselves, or their difference quotients in time and parameter."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from torch import Tensor

from ..headers import Header
from .lifting import Lifted


def quotient_rows(
    headers: Sequence[Header], position: int, run: Lifted, parent: Lifted | None, step: int
) -> Iterator[Tensor]:
    """One run's share of the new method's set: its start, then its quotients, `step` rows at a time."""
    header = headers[position]
    times = len(header.t)
    yield math.sqrt(len(headers) * times) * run(slice(0, 1))
    for start in range(0, times - 1, step):
        part = slice(start, start + step + 1)
        rows = _time_quotients(run(part), header.t[part])
        if header.parent is None or parent is None:
            yield rows.mul_(math.sqrt(len(headers)))
        else:
            yield rows.sub_(_time_quotients(parent(part), headers[header.parent].t[part])).div_(
                header.distance
            )


def _time_quotients(states: Tensor, t: np.ndarray) -> Tensor:
    return states.diff(dim=0).div_(states.new_tensor(np.diff(t))[:, None])


def pointwise_constant(headers: Sequence[Header]) -> float:
    """C such that every snapshot's squared projection error is at most C times the tail of eigenvalues.

    A state is its run's start, plus the sum over time steps dt of the root's quotient and of the distance d
    times the quotient of each edge on the path to the root. Cauchy-Schwarz against the weights of the set gives
    1 + sum(dt^2) (M + 1 + N sum(d^2)). The form below is no smaller, and is the paper's 2 + 4 T^2 for one
    evenly sampled run.
    """
    constants = []
    for header in headers:
        path, walker = 0.0, header
        while walker.parent is not None:
            path, walker = path + walker.distance**2, headers[walker.parent]
        steps = np.diff(header.t)
        constants.append(2 + 4 * len(steps) * float(steps @ steps) * (1 + len(headers) * path))
    return max(constants)
