"""The runs that a study asks for: full solves, or snapshots in files."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..files.snapshots import read_snapshots
from ..full.model import FullModel
from .arrays import read_array
from .keys import Table
from .values import Mu, named_values

RUN_KEYS = ("file", "variable", "axis", "times", "mu")


class Run(NamedTuple):
    """A tuple of arrays, which Dask can measure, move and spill."""

    t: np.ndarray
    states: np.ndarray  # (time, species, nodes)
    seconds: float  # that the solve took; NaN for a file
    origin: str  # "solved", "unsaved" (solved, but the cache did not take it), "cache" or "file"


@dataclass(frozen=True)
class Solve:
    """A solve from `start` to `end`, or with no `end` one period of the orbit."""

    mu: Mu
    start: float
    end: float | None
    steps: int
    rtol: float

    @property
    def is_orbit(self) -> bool:
        return self.end is None

    @property
    def t(self) -> np.ndarray:
        """For an orbit, whose period is not known yet, in periods."""
        return np.linspace(self.start, 1.0 if self.end is None else self.end, self.steps + 1)


@dataclass(frozen=True, eq=False)
class Recording:
    """Snapshots that another program made."""

    mu: Mu
    t: np.ndarray
    path: Path
    variable: str | None
    axis: int | None
    shape: tuple[int, int]
    is_orbit = False

    def read(self) -> Run:
        states = read_snapshots(self.path, variable=self.variable, axis=self.axis).numpy()
        return Run(self.t, states.reshape(len(self.t), *self.shape), math.nan, "file")


Case = Solve | Recording


def recording(table: Table, fom: FullModel) -> Recording:
    """The file is read here once, so that a fault in it shows before any long work."""
    path, variable, axis = table.path("file"), table.text("variable", None), table.whole("axis", None, 0)
    mu = fom.defaults | named_values(table.table("mu", fom.defaults))
    count, size = read_snapshots(path, variable=variable, axis=axis).shape
    shape = (len(fom.species), len(fom.nodes))
    if size != math.prod(shape):
        raise table.refuse(
            "file",
            f"has {count} snapshots of {size} values, but the model has {shape[0]} species on {shape[1]} "
            "nodes. Check axis and variable.",
        )
    t = _times(table, path, count)
    if len(t) != count or count < 2 or not (np.diff(t) > 0).all():
        raise table.refuse(
            "times", f"gives {len(t)} times. It must give one for each of {count} snapshots, and increase."
        )
    return Recording(mu, t, path, variable, axis, shape)


def _times(table: Table, path: Path, count: int) -> np.ndarray:
    if "times" not in table:
        raise ValueError(
            f'The key {table.label("times")} is missing. Give the name of a vector in the file, such as "t", '
            "a list, or { from = 0, to = 10 } for even steps."
        )
    if isinstance(given := table.get("times"), str):
        return read_array(path, given).ravel()
    if isinstance(given, dict):
        span = table.table("times", ("from", "to"))
        return np.linspace(span.number("from"), span.number("to"), count)
    return np.array(table.numbers("times"))
