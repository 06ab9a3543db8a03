"""What every format of snapshots answers with: a field's steps, their times, and the points that they lie on."""

import math
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field

import numpy as np

from torchpod.files.names import named
from torchpod.files.reading import Refusal


@dataclass(frozen=True)
class Request:
    """Which field of a file is wanted, and what is known of it beforehand.

    Attributes:
        axis: The time axis of an array or a table.
        in_series: Whether the file is one of several.
        on_nodes: Whether the values are to be matched to a model's nodes. Those at unused points may be NaN.
        count: The number of snapshots in the file, if the user gave their times.
        sizes: The numbers of values in a snapshot that would fit the model.
        fields: All the variables of the run, of which this is one.
    """

    variable: str | None = None
    axis: int | None = None
    in_series: bool = False
    on_nodes: bool = False
    count: int | None = None
    sizes: Collection[int] = ()
    fields: Collection[str] = ()

    def is_field(self, name: str) -> bool:
        """Whether an array or a column holds a species, or one of its components or steps."""
        stem = re.sub(r"\s*@.*|[:_ ]?\d+$", "", name)
        return any(named([name, stem], variable) for variable in self.fields)

    def is_one_snapshot(self, shape: tuple[int, ...]) -> bool:
        """Whether all the values of a file without times belong to one step."""
        return self.in_series and self.axis is None and (self.count == 1 or math.prod(shape) in self.sizes)

    def fitting_axis(self, shape: tuple[int, ...]) -> int | None:
        """The time axis, if the number of times or the size of the model leaves only one."""
        by_count = {axis for axis, length in enumerate(shape) if length == self.count}
        by_size = {
            axis for axis, length in enumerate(shape) if length and math.prod(shape) // length in self.sizes
        }
        axes = by_count & by_size or by_size or by_count
        return axes.pop() if len(axes) == 1 else None


@dataclass(frozen=True, eq=False)
class Points:
    """`coordinates` is (points, axes). `used` marks those that belong to a cell, if the file has cells.

    `labels` are the numbers that a mesh file gives its points, where it does.
    """

    coordinates: np.ndarray
    used: np.ndarray | None = None
    labels: np.ndarray | None = None

    def by_label(self) -> "Points":
        if self.labels is None:
            return self
        order = np.argsort(self.labels)
        return Points(self.coordinates[order], None if self.used is None else self.used[order])

    @classmethod
    def of_cells(cls, coordinates: np.ndarray, cells: Sequence[np.ndarray]) -> "Points":
        used = np.zeros(len(coordinates), bool)
        for nodes in cells:
            used[nodes.ravel()] = True
        return cls(coordinates.reshape(len(coordinates), -1), used if used.any() else None)

    @classmethod
    def joined(cls, pieces: Sequence["Points"]) -> "Points":
        masks = [piece.used for piece in pieces if piece.used is not None]
        used = np.concatenate(masks) if len(masks) == len(pieces) else None
        return cls(np.concatenate([piece.coordinates for piece in pieces]), used)


@dataclass(frozen=True, eq=False)
class Snapshots:
    """Steps of one field on the same points. `load(steps)` gives (steps, ...), in the file's own layout.

    Where there are no `points`, `by_label` says that the values are sorted by a column of node numbers, and
    `unnamed` gives the vectors beside them that may be coordinates under a name that does not say so.
    """

    name: str
    count: int
    load: Callable[[np.ndarray], np.ndarray]
    times: np.ndarray | None = None
    points: Callable[[], Points | None] = lambda: None
    by_label: bool = False
    unnamed: Callable[[], dict[str, np.ndarray]] = dict


@dataclass(frozen=True)
class Source:
    """An open file. `names` are its fields, and `facts` describe it to a person as (label, text)."""

    names: list[str]
    read: Callable[[Request], list[Snapshots]]
    facts: Callable[[], list[tuple[str, str]]] = field(default=list)


def check_increasing(times: np.ndarray, name: str, lines: Sequence[int] | None = None) -> None:
    if not (rising := np.diff(times) > 0).all():
        k = int(rising.argmin()) + 1
        where = f"line {lines[k]}" if lines else f"index {k}"
        raise Refusal(
            f"the times in {name} do not increase: {times[k]:g} follows {times[k - 1]:g} at {where}. "
            "Save each snapshot once and in order, or give axis= to read them as they are."
        )


def span(times: np.ndarray) -> str:
    """Times, in words."""
    return f"{times[0]:g}" if len(times) == 1 else f"{len(times):,}, from {times[0]:g} to {times[-1]:g}"


def listed(label: str, lines: Sequence[str]) -> list[tuple[str, str]]:
    """Facts that share a label."""
    return [(label * (index == 0), line) for index, line in enumerate(lines or ["none"])]
