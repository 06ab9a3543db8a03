"""The paper's snapshot sets: the states themselves, or their difference quotients in time and parameter."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from ..arguments import as_positive, as_times, check_names, one_value_each

_USE_STANDARD = 'Use snapshots="standard", which pairs nothing.'

Lifted = Callable[[slice], Tensor]  # some of a run's states less the lift, as rows


@dataclass(frozen=True, eq=False)
class Header:
    """What is known of a run without its states. `index` is its place in the user's sequence."""

    index: int
    t: np.ndarray
    mu: dict[str, float]
    orbit: bool
    parent: int | None = None  # a position in the sorted headers
    distance: float = 0.0


def read_headers(
    runs: Sequence[Any], defaults: Mapping[str, float], quotients: bool, scale: Any
) -> list[Header]:
    """Sorted by their parameter values, so that the order of the runs does not matter."""
    headers = []
    for index in range(len(runs)):
        run = runs[index]
        if not hasattr(run, "t") or not hasattr(run, "mu"):
            raise TypeError(
                f"runs[{index}] is a {type(run).__name__}. Wrap snapshots as Trajectory(t, states, mu)."
            )
        t, mu = as_times(run.t, "cpu").numpy(force=True), one_value_each(run.mu, defaults)
        headers.append(Header(index, t, mu, getattr(run, "period", None) is not None))
    if not headers:
        raise ValueError("runs is empty. Give at least one run of the full model.")
    headers.sort(key=lambda header: (*header.mu.values(), *header.t))
    points = np.array([list(header.mu.values()) for header in headers]) * _scales(scale, defaults)
    if not quotients:
        return headers
    for first, second in zip(headers, headers[1:], strict=False):
        pair = f"runs[{first.index}] and runs[{second.index}]"
        if len(first.t) != len(second.t):
            raise ValueError(
                f"{pair} have {len(first.t)} and {len(second.t)} times, so their quotients do not pair. {_USE_STANDARD}"
            )
        if np.allclose(list(first.mu.values()), list(second.mu.values()), rtol=1e-12, atol=0):
            raise ValueError(
                f"{pair} have the same parameters {first.mu}, so they have no quotient. {_USE_STANDARD}"
            )
    return [
        replace(header, parent=parent, distance=distance)
        for header, (parent, distance) in zip(headers, spanning_tree(points), strict=True)
    ]


def _scales(scale: Any, names: Mapping[str, float]) -> np.ndarray:
    if isinstance(scale, Mapping):
        try:
            check_names(scale, names)
        except ValueError as error:
            raise ValueError(str(error).replace("mu has", "parameter_scale has", 1)) from None
        return np.array([as_positive(scale.get(name, 1.0), f"parameter_scale[{name!r}]") for name in names])
    if isinstance(scale, list | tuple) and len(scale) == len(names):
        return _scales(dict(zip(names, scale, strict=True)), names)
    return np.full(len(names), as_positive(scale, "parameter_scale"))


def spanning_tree(points: np.ndarray) -> list[tuple[int | None, float]]:
    """Each point's parent and its distance, by Prim's method from the first. The earlier point wins a tie."""
    parents, nearest = np.zeros(len(points), dtype=int), np.full(len(points), math.inf)
    waiting, newest = np.ones(len(points), dtype=bool), 0
    for _ in range(len(points) - 1):
        waiting[newest] = False
        distances = np.linalg.norm(points - points[newest], axis=1)
        tied = np.isclose(distances, nearest, rtol=1e-9, atol=0)  # 2.7 - 2.6 and 2.8 - 2.7 differ by rounding
        better = waiting & np.where(tied, newest < parents, distances < nearest)
        parents[better], nearest[better] = newest, distances[better]
        newest = int(np.argmax(waiting & (nearest <= nearest[waiting].min() * (1 + 1e-9))))
    return [(None, 0.0), *zip(parents[1:].tolist(), nearest[1:].tolist(), strict=True)]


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
