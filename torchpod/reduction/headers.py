"""What is known of the runs before any state is read: their times, their parameters and their order."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ..arguments import TensorLike, as_positive, as_times, check_names
from ..files.signals import extent
from ..signals import Signal, one_member, values_at
from .options import Options, ParameterScale
from .sampling import Range

_USE_OTHERS = (
    'Leave `snapshots` out, or use snapshots="balanced" or snapshots="standard", which pair nothing.'
)
_SAMPLES = 257  # times at which the signals of two runs are compared


class Labelled(Protocol):
    """A run as the user gives it. Its `.states` may load on access."""

    @property
    def t(self) -> TensorLike | None: ...
    @property
    def mu(self) -> Mapping[str, object] | None: ...


@dataclass(frozen=True, eq=False)
class Header:
    """What is known of a run without its states. `index` is its place in the user's sequence."""

    index: int
    t: np.ndarray
    mu: dict[str, float | Signal]
    orbit: bool
    parent: int | None = None  # a position in the sorted headers
    distance: float = 0.0
    steady: bool = False

    @property
    def period(self) -> float | None:
        return float(self.t[-1] - self.t[0]) if self.orbit else None

    def values(self, t: np.ndarray) -> np.ndarray:
        """`(times, parameters)`."""
        columns = [
            v(t).numpy(force=True) if isinstance(v, Signal) else np.full(len(t), v) for v in self.mu.values()
        ]
        return np.array(columns).reshape(len(columns), len(t)).T

    def mu_at(self, index: int) -> dict[str, float]:
        """The parameters' values at one of its times."""
        return values_at(self.mu, float(self.t[index]))

    @functools.cached_property
    def course(self) -> np.ndarray:
        """`(samples, parameters)` over the run. It has one row if there is no signal."""
        moves = any(isinstance(value, Signal) for value in self.mu.values())
        return self.values(np.linspace(self.t[0], self.t[-1], _SAMPLES if moves else 1))

    @property
    def means(self) -> list[float]:
        """Of the parameters over the run."""
        return (self.course[0] + (self.course - self.course[0]).mean(axis=0)).tolist()


def is_steady(run: object) -> bool:
    """Of a run, or of what stands for one before it is solved."""
    return getattr(run, "stable", None) is not None or getattr(run, "steady", False) is True


def read_headers(runs: Sequence[Labelled], defaults: Mapping[str, float], options: Options) -> list[Header]:
    """Sorted by their parameter values, so that the order of the runs does not matter.

    A run that cannot be paired with its nearest has no parent, as the first has none.
    """
    headers = []
    for index in range(len(runs)):
        run = runs[index]
        if not hasattr(run, "t") or not hasattr(run, "mu"):
            raise TypeError(
                f"runs[{index}] is a {type(run).__name__}. Wrap snapshots as Trajectory(t, states, mu)."
            )
        t, mu = as_times(run.t, "cpu").numpy(force=True), one_member(run.mu, defaults)
        headers.append(Header(index, t, mu, getattr(run, "period", None) is not None, steady=is_steady(run)))
    if not headers:
        raise ValueError("runs is empty. Give at least one run of the full model.")
    headers.sort(key=lambda header: (*header.means, *header.t, *header.course.ravel()))
    # Signals are as far apart as the root mean square of their difference.
    courses = np.array(np.broadcast_arrays(*(header.course for header in headers)))
    scales = _scales(options.parameter_scale, defaults)
    points = (courses * scales).reshape(len(headers), -1) / math.sqrt(courses.shape[1])
    if not options.quotients:
        return headers
    for position, (parent, distance) in enumerate(spanning_tree(points)):
        if parent is None:
            continue
        if not (obstacle := _why_unpaired(headers[parent], headers[position])):
            headers[position] = replace(headers[position], parent=parent, distance=distance)
        elif options.snapshots == "dq":
            raise ValueError(f"{obstacle}. {_USE_OTHERS}")
    return headers


def _why_unpaired(first: Header, second: Header) -> str:
    """Why two runs have no difference quotient in the parameters, or nothing."""
    pair = f"runs[{first.index}] and runs[{second.index}]"
    if len(first.t) != len(second.t):
        return f"{pair} have {len(first.t)} and {len(second.t)} times, so their quotients do not pair"
    if np.allclose(first.course, second.course, rtol=1e-12, atol=0):
        return f"{pair} have the same parameters {first.mu}, so they have no quotient"
    return ""


def _scales(scale: ParameterScale, names: Mapping[str, float]) -> np.ndarray:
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


def spanned_ranges(headers: Sequence[Header]) -> dict[str, Range]:
    columns = {name: [end for h in headers for end in extent(h.mu[name])] for name in headers[0].mu}
    return {name: Range.spanning(min(values), max(values)) for name, values in columns.items()}


def spanning(headers: Sequence[Header], count: int) -> list[int]:
    """The positions of up to `count` runs that lie far apart, with each parameter's values taken by their rank."""
    columns = np.array([[*header.means, position] for position, header in enumerate(headers)]).T
    ranks = np.array([np.unique(column, return_inverse=True)[1] for column in columns], dtype=float).T
    points = ranks / ranks.max(axis=0).clip(min=1)
    points[:, -1] *= 1e-3  # the position only tells runs with equal parameters apart
    chosen, nearest = [], np.linalg.norm(points - points.mean(axis=0), axis=1) + 1e9
    for _ in range(min(count, len(headers))):
        chosen.append(int(nearest.argmax()))
        nearest = np.minimum(nearest, np.linalg.norm(points - points[chosen[-1]], axis=1))
    return sorted(chosen)
