"""What a greedy search is asked, where it gets its runs, and what it tells on its way."""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from ..arguments import as_positive, as_times, with_coefficients
from ..errors import check_choice
from ..full.model import FullModel
from ..problems.equations import check_autonomous
from ..problems.outputs import Outputs, check_outputs
from .headers import Labelled
from .options import Options
from .refinement.cases import training_times
from .refinement.responses import Workers
from .sampling import Ranges, checked_ranges, varied
from .snapshots.passes import RunStore


class RunSource(Workers, Protocol):
    """Solves the full model, for a search's `training_times` or for its cycle, and keeps the factors."""

    def solve(self, mu: dict[str, float], label: str) -> Labelled | str:
        """The run, whose states may stay where they are, or why it failed."""

    def store(self, runs: Sequence[Labelled]) -> RunStore: ...


class Step(NamedTuple):
    """One round of the search: the model of its whole basis, and that one's greatest estimated errors."""

    runs: int
    modes: int
    errors: dict[str, float]
    worst: dict[str, float]  # the parameter value with the greatest


@dataclass(frozen=True, eq=False)
class Search:
    """The arguments of `greedy`, checked."""

    fom: FullModel
    t: np.ndarray | None  # None for cycles and for steady states
    ranges: Ranges
    tol: float
    max_runs: int
    seed: int
    steady: bool = False
    signals: tuple[str, ...] = ()
    outputs: Outputs = field(default_factory=dict)
    max_seconds: float | None = None
    nonlinearity: str = Options.nonlinearity

    @staticmethod
    def of(
        fom: FullModel,
        t: Tensor | ArrayLike | str | None,
        ranges: object,
        tol: float,
        max_runs: int,
        seed: int,
        signals: Iterable[str] = (),
        outputs: Outputs | None = None,
        max_seconds: float | None = None,
    ) -> "Search":
        if not isinstance(fom, FullModel):
            raise TypeError(f"fom must be a FullModel, not {fom!r:.60}.")
        if isinstance(t, str) and t != "steady":
            raise ValueError(f't={t!r:.60} is not known. Give the times, "steady", or None for limit cycles.')
        times = None if t is None or isinstance(t, str) else as_times(t, "cpu").numpy(force=True)
        if times is not None and len(times) < 2:
            raise ValueError("t has one time. Give the start and the times at which the model is to hold.")
        if as_positive(tol, "tol") >= 1:
            raise ValueError(
                f"tol={tol!r} is relative to each species' spread. Give one below 1, such as 1e-3."
            )
        for name, count in (("max_runs", max_runs), ("seed", seed)):
            if isinstance(count, bool) or not isinstance(count, int | np.integer) or count < 0:
                raise ValueError(f"{name}={count!r} must be a whole number, 0 or more.")
        if t is None:
            check_autonomous(fom.discretisation.timed)
            if max_runs == 0:
                raise ValueError(
                    "max_runs=0 cannot give limit cycles, which begin with a full one. Allow 1 or more."
                )
        elif times is None and (timed := fom.discretisation.timed):
            raise ValueError(
                f't="steady" needs equations that do not depend on t, but {timed[0]} does. Give times.'
            )
        checked = checked_ranges(ranges, fom.defaults)
        names = _checked_signals(fom, signals, checked)
        if names and times is None:
            raise ValueError(
                f"signals={list(names)} needs times, whose spacing says how fast they may be. Give t."
            )
        kept = {} if outputs is None else check_outputs(outputs)
        fom.discretisation.functionals(kept)  # a mistake shows before the long work
        seconds = None if max_seconds is None else as_positive(max_seconds, "max_seconds")
        return Search(
            fom,
            times,
            checked,
            float(tol),
            int(max_runs),
            int(seed),
            isinstance(t, str),
            names,
            kept,
            seconds,
        )

    @property
    def orbits(self) -> bool:
        return self.t is None and not self.steady

    @property
    def resolution(self) -> float:
        """The shortest time that `t` resolves."""
        assert self.t is not None
        return float(np.diff(self.t).min())

    def resolutions(self, of_cases: dict[str, float]) -> dict[str, float]:
        """Those that the tolerance holds for. The cases have further times, which only lend directions."""
        if self.t is None:
            return of_cases
        first = float(self.t[1] - self.t[0])
        return {name: self.resolution if name in self.signals else first for name in of_cases}

    @functools.cached_property
    def training_times(self) -> np.ndarray:
        """Those of a full solve: the outputs, and some more, which cost it next to nothing."""
        assert self.t is not None
        return training_times(self.t)

    @property
    def counted(self) -> slice | list[int]:
        """Those of the `training_times` at which the tolerance is to hold."""
        return (
            slice(None) if self.t is None else np.flatnonzero(np.isin(self.training_times, self.t)).tolist()
        )


def _checked_signals(fom: FullModel, signals: object, ranges: Ranges) -> tuple[str, ...]:
    if not isinstance(signals, Iterable):
        raise TypeError(f'signals={signals!r:.60} must list names of parameters, as in ["P"].')
    names = with_coefficients([signals] if isinstance(signals, str) else signals, fom.defaults)
    for name in names:
        check_choice("signals", name, fom.defaults)
        if name not in varied(ranges):
            raise ValueError(f"signals has {name!r}, but ranges gives it no range to move in. Add one.")
        if name in fom.discretisation.equations.capacity_parameters:
            raise ValueError(
                f"signals has {name!r}, but it stands in a capacity, which cannot change in time."
            )
    return tuple(dict.fromkeys(names))
