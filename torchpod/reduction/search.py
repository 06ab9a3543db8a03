"""What a greedy search is asked, where it gets its runs, and what it tells on its way."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from ..arguments import as_count, as_positive, as_times
from ..full.model import FullModel
from .headers import Labelled
from .options import Options
from .sampling import Ranges, checked_ranges
from .snapshots.passes import RunStore

Values = list[dict[str, float]]

_EARLY = np.geomspace(1e-2, 0.5, 5)  # of the first interval: further times, for the layers of a sudden start
_LEAST_TIMES = 40  # of a run, so that its states also span those of other values between the outputs
_MOST_TIMES = 256  # of the outputs that are looked at evenly. A quarter as many more crowd at the start.


class RunSource(Protocol):
    """Solves the full model, for a search's `training_times` or for its cycle."""

    @property
    def width(self) -> int:
        """How many values are worth asking for at a time."""

    def solve(self, values: Values) -> Sequence[Labelled | str]:
        """For each its run, whose states may stay where they are, or why it failed."""

    def store(self, runs: Sequence[Labelled]) -> RunStore: ...


class Step(NamedTuple):
    """One round of the search: its model, and that one's greatest estimated errors over the ranges."""

    runs: int
    modes: int
    errors: dict[str, float]
    worst: dict[str, float]  # the parameter value with the greatest


@dataclass(frozen=True, eq=False)
class Search:
    """The arguments of `greedy`, checked."""

    fom: FullModel
    t: np.ndarray | None
    ranges: Ranges
    tol: float
    max_runs: int
    seed: int
    nonlinearity: str = Options.nonlinearity

    @staticmethod
    def of(
        fom: FullModel, t: Tensor | ArrayLike | None, ranges: object, tol: float, max_runs: int, seed: int
    ) -> "Search":
        if not isinstance(fom, FullModel):
            raise TypeError(f"fom must be a FullModel, not {fom!r:.60}.")
        times = None if t is None else as_times(t, "cpu").numpy(force=True)
        if times is not None and len(times) < 2:
            raise ValueError("t has one time. Give the start and the times at which the model is to hold.")
        if as_positive(tol, "tol") >= 1:
            raise ValueError(
                f"tol={tol!r} is relative to each species' spread. Give one below 1, such as 1e-3."
            )
        if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or seed < 0:
            raise ValueError(f"seed={seed!r} must be a whole number, 0 or more.")
        checked = checked_ranges(ranges, fom.defaults)
        return Search(fom, times, checked, float(tol), as_count(max_runs, "max_runs"), int(seed))

    @functools.cached_property
    def training_times(self) -> np.ndarray | None:
        """The outputs, thinned if they are many, and some more, which cost a full solve next to nothing."""
        if self.t is None:
            return None
        even = np.linspace(0, len(self.t) - 1, _MOST_TIMES).round().astype(int)
        t = self.t[np.union1d(even, np.geomspace(1, len(self.t), _MOST_TIMES // 4).astype(int) - 1)]
        parts = math.ceil(_LEAST_TIMES / (len(t) - 1))
        divided = (t[:-1, None] + np.diff(t)[:, None] * np.arange(parts) / parts).ravel()
        return np.union1d(np.union1d(divided, t), t[0] + _EARLY * (t[1] - t[0]) / parts)

    @property
    def outputs(self) -> slice | list[int]:
        """Those of the `training_times` at which the tolerance is to hold."""
        if self.t is None or self.training_times is None:
            return slice(None)
        return np.flatnonzero(np.isin(self.training_times, self.t)).tolist()
