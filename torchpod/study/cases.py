"""The runs that a study asks for: full solves, or snapshots in files."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from ..files.arrays.formats import SUFFIXES
from ..files.names import TIME
from ..full.importing.file_run import FileStates, open_states, own_times
from ..full.importing.node_order import NodeOrder
from ..full.model import FullModel
from .arrays import read_array, times_at
from .keys import Table
from .values import Mu, named_values, shared_values

RUN_KEYS = ("file", "variable", "variables", "axis", "times", "mu")
STEPS, RTOL = 128, 1e-8  # of a full solve, unless the study sets others

# A solved run is "unsaved" if the cache could not be written, and "uncached" if its model can have no key.
Origin = Literal["solved", "unsaved", "uncached", "cache", "file", "failed"]


class Run(NamedTuple):
    """A tuple of arrays, which Dask can measure, move and spill."""

    t: np.ndarray
    states: np.ndarray  # (time, species, nodes)
    seconds: float  # that the solve took; NaN for a file
    origin: Origin


@dataclass(frozen=True)
class Solve:
    """A solve from `start` to `end`, or with no `end` one period of the orbit, or the `steady` state."""

    mu: Mu
    start: float
    end: float | None
    steps: int
    rtol: float
    times: tuple[float, ...] = ()  # a search's own, in place of the even steps
    steady: bool = False

    @property
    def is_orbit(self) -> bool:
        return self.end is None and not self.steady

    @property
    def interval(self) -> tuple[float, float] | None:
        return None if self.end is None else (self.start, self.end)

    @property
    def even_times(self) -> np.ndarray:
        """For an orbit, whose period is not known yet, in periods."""
        return np.linspace(self.start, 1.0 if self.end is None else self.end, self.steps + 1)

    @property
    def t(self) -> np.ndarray:
        return np.array(self.times) if self.times else self.even_times


@dataclass(frozen=True, eq=False)
class Recording:
    """Snapshots that another program made."""

    mu: Mu
    t: np.ndarray
    states: FileStates
    is_orbit = steady = False

    @property
    def interval(self) -> tuple[float, float]:
        return float(self.t[0]), float(self.t[-1])

    def read(self) -> Run:
        return Run(self.t, self.states.load(np.arange(len(self.t))), math.nan, "file")

    def __getstate__(self) -> dict[str, object]:
        """Dask's workers are sent the states, and have no use for the files or the mesh."""
        return {"mu": self.mu, "t": self.t}


Case = Solve | Recording


def recordings(table: Table, fom: FullModel) -> list[Recording]:
    """Those under the key `runs`. Each is read here once, so that a fault in it shows before any long work."""
    items = table.tables("runs", RUN_KEYS)
    shared = shared_values(table, fom.defaults) if items else {}
    return [_recording(item, fom, shared) for item in items]


def _recording(table: Table, fom: FullModel, shared: Mu) -> Recording:
    mu = shared | named_values(table.table("mu", fom.defaults))
    if "variables" in table:
        table.exclude(["variable"], "beside variables")
    path, axis, t = table.path("file"), table.whole("axis", None, 0), _given_times(table, fom)
    variables = table.get("variables", table.get("variable", None))
    try:
        nodes, grid = fom.nodes.numpy(force=True), fom.discretisation.space.grid
        order = NodeOrder(nodes, grid, fom.problem, as_listed=fom.problem is None)
        states = open_states(path, order, fom.species, variables, axis, None if t is None else len(t))
        states.load(np.arange(len(states)))
        if isinstance(table.get("times", None), dict) and t is None:
            span = table.table("times", ("from", "to"))
            t = np.linspace(span.number("from"), span.number("to"), len(states))
        elif t is None:
            t = own_times(states, "times = [...] or times = { from = 0, to = 10 }")
    except (ValueError, TypeError) as error:
        raise ValueError(f"{table.name}: {error}") from None
    if len(t) != len(states) or not (np.diff(t) > 0).all():
        raise table.refuse(
            "times",
            f"gives {len(t)} times. It must give one for each of {len(states)} snapshots, and increase.",
        )
    if len(t) < 2:
        raise table.refuse("file", "has one snapshot. Give the folder or the pattern of the whole series.")
    return Recording(mu, t, states)


def _given_times(table: Table, fom: FullModel) -> np.ndarray | None:
    """None where they are the files' own, or depend on the number of snapshots."""
    if "times" not in table and fom.problem is None:
        raise ValueError(
            f'The key {table.label("times")} is missing. Give "t" for the times in the file, a list, '
            "or { from = 0, to = 10 } for even steps."
        )
    given = table.get("times", None)
    if isinstance(given, str):
        is_single = table.path("file").is_file() and table.path("file").suffix.lower() in SUFFIXES
        if TIME.fullmatch(given) and not is_single:
            return None
        return read_array(table.path("file"), given).ravel()
    if isinstance(given, dict):
        return times_at(table, "times") if "file" in given else None
    return None if given is None else np.array(table.numbers("times"))
