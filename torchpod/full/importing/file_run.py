"""A run that another solver made, whose states stay in its files until they are used."""

import re
import weakref
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...arguments import as_times
from ...errors import check_choice
from ...files.fields import Snapshots
from ...files.runs import RunFiles, find_run
from ...files.snapshots import check_axis
from ...files.sources import Paths
from ..trajectory import Trajectory
from .node_order import NodeOrder

Variables = str | Mapping[str, str] | Sequence[str] | None


@dataclass(frozen=True, eq=False)
class FileStates:
    """The states of a run's files, in the order of a model's nodes."""

    files: RunFiles
    order: NodeOrder
    species: int

    def __len__(self) -> int:
        return sum(self.files.counts)

    def load(self, steps: np.ndarray) -> np.ndarray:
        """(steps, species, nodes)."""
        states = np.empty((len(steps), self.species, len(self.order.nodes)))
        width = self.species // len(self.files.requests)

        def receive(field: int, snapshots: Snapshots, values: np.ndarray, rows: np.ndarray) -> None:
            states[rows, field * width : (field + 1) * width] = self.order.place(snapshots, values, width)

        with _naming_variables():
            self.files.read(steps, receive)
        return states


def open_states(
    path: Paths,
    order: NodeOrder,
    species: Sequence[str],
    variables: Variables,
    axis: int | None,
    count: int | None,
) -> FileStates:
    """Reads the first state, so that a file of another mesh is refused at once."""
    check_axis(axis)
    with _naming_variables():
        files = find_run(path, species, _field_names(variables, species), axis, count, list(order.orders))
    states = FileStates(files, order, len(species))
    states.load(np.arange(1))
    return states


def read_run(
    path: Paths,
    order: NodeOrder,
    species: Sequence[str],
    variables: Variables,
    t: object,
    mu: Mapping[str, object],
    axis: int | None,
    device: torch.device,
) -> Trajectory:
    times = None if t is None else as_times(t, device)
    states = open_states(path, order, species, variables, axis, None if times is None else len(times))
    if times is None:
        times = as_times(own_times(states, "t="), device)
    if len(times) != len(states):
        name = states.files.entries[0].files[0]
        raise ValueError(
            f"t has {len(times)} times, but the run in {name} has {len(states)}. Give one for each."
        )
    return FileRun(states, np.arange(len(states)), times, mu)


def own_times(states: FileStates, argument: str) -> np.ndarray:
    """The times that the files state. `argument` is how the user would give others."""
    times, name = states.files.times, states.files.entries[0].files[0]
    if times is None:
        raise ValueError(
            f"{name} has no times. Give {argument}, with one for each of the {len(states)} snapshots."
        )
    if not (rising := np.diff(times) > 0).all():
        k = int(rising.argmin()) + 1
        raise ValueError(
            f"The times of the run in {name} do not increase: {times[k]:g} follows {times[k - 1]:g} at step {k}. "
            f"Save each snapshot once and in order, or give {argument}."
        )
    return times


def _field_names(variables: Variables, species: Sequence[str]) -> list[str] | None:
    if variables is None or isinstance(variables, str):
        return None if variables is None else [variables]
    if isinstance(variables, Mapping):
        for name in variables:
            check_choice("variables: species", name, species)
        variables = [variables.get(name, name) for name in species]
    if not isinstance(variables, Sequence) or not all(isinstance(name, str) for name in variables):
        raise TypeError(f"variables={variables!r:.60} must be a field's name, or map species to such names.")
    if len(variables) != len(species):
        raise ValueError(
            f"variables={variables!r:.60} must name a field for each of the species {tuple(species)}."
        )
    return list(variables)


@contextmanager
def _naming_variables() -> Iterator[None]:
    """The readers name the argument of `read_snapshots`."""
    try:
        yield
    except ValueError as error:
        error.args = (re.sub(r"(?<= )variable=", "variables=", str(error)),)
        raise


class FileRun(Trajectory):
    """A `Trajectory` whose `states` are read on access. A slice, such as `run[::10]`, reads only its own steps.

    Of all such runs only the last one read keeps its states, so any number of them fit in memory. States that
    were assigned or changed in place are kept too.
    """

    _last_read: "weakref.WeakKeyDictionary[FileRun, Tensor]" = weakref.WeakKeyDictionary()

    def __init__(self, source: FileStates, steps: np.ndarray, t: Tensor, mu: Mapping[str, object]) -> None:
        super().__init__(t, t.new_empty(len(t), 1, 0), mu)
        self._source, self._steps = source, steps
        self._kept: Tensor | None = None

    @property
    def states(self) -> Tensor:
        states = self._kept if self._kept is not None else self._last_read.get(self)
        if states is None:
            self._release()
            with torch.inference_mode(False):  # which would not count the changes
                states = torch.from_numpy(self._source.load(self._steps)).to(self.t.device)
            self._last_read[self] = states
        return states

    @states.setter
    def states(self, states: Tensor) -> None:
        self._kept = states

    @classmethod
    def _release(cls) -> None:
        for run in list(cls._last_read):
            states = cls._last_read.pop(run, None)
            if states is not None and states._version and run._kept is None:
                run._kept = states

    def __getitem__(self, times: slice) -> Trajectory:
        if not isinstance(times, slice) or self._kept is not None or self in self._last_read:
            return super().__getitem__(times)
        return FileRun(self._source, self._steps[times], self.t[times], self.mu)

    def __repr__(self) -> str:
        span = f"t from {float(self.t[0]):g} to {float(self.t[-1]):g}"
        shape = (len(self.t), self._source.species, len(self._source.order.nodes))
        return f"Trajectory({span}, states of shape {shape} in files, mu={self.mu})"
