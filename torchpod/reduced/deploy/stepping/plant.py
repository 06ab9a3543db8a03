"""A reduced model with some parameters as inputs, as graphs: its state, its rate and its outputs.

The state begins with y = c + theta S, the projection of the whole state, which a jump of a wall value leaves as it
is. Where an input in a capacity changes S, the lift's theta follows, so that the state still tells c. Where anything
reads the time, that comes last.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ....formulas import graph
from ....formulas.graph import Value, as_value
from ....kernels.pointers import Floats
from ...coverage import trusted_ranges
from ...equations import Equations
from ...operators.base import Symbols

_UNBOUNDED = 1e30  # C has no literal for infinity, and this fits a float


@dataclass(frozen=True, eq=False)
class Plant:
    equations: Equations
    arrays: Mapping[str, Floats]  # those of `Equations.arrays`
    mu: Mapping[str, float]  # of every parameter. An input has this value at the start.
    inputs: tuple[str, ...]
    outputs: Mapping[str, tuple[str, Floats]]  # the kind and the rows, as in `OutputMatrix`
    shift: Floats  # S at `mu`

    @property
    def modes(self) -> int:
        return self.shift.shape[1]

    @property
    def keeps_time(self) -> bool:
        return self.equations.reads_time or self.equations.structure.has_callable

    @cached_property
    def kept_lifts(self) -> int:
        capacity, sections = self.equations.capacity, self.equations.sections
        varies = capacity is not None and any(
            name in sections[capacity.section].reads for name in self.inputs
        )
        return len(self.shift) if varies and sections["lift"].depends_on_time(self.inputs) else 0

    @property
    def size(self) -> int:
        return self.modes + self.kept_lifts + self.keeps_time

    @property
    def ranges(self) -> Floats:
        """`(2, inputs)`: the lows and the highs."""
        names = list(self.mu)
        return self.arrays["parameter_ranges"][[names.index(name) for name in self.inputs]].T

    @cached_property
    def limits(self) -> Floats:
        """Beyond which an input warns, as in a solve. A little wider, so that rounding to float32 stays within."""
        names, trusted = list(self.mu), trusted_ranges(self.equations, self.arrays["parameter_ranges"])
        own = trusted[[names.index(name) for name in self.inputs]].T
        return np.where(np.isinf(own), np.sign(own) * _UNBOUNDED, own) + np.outer(
            [-1e-6, 1e-6], abs(self.ranges).max(axis=0)
        )


class Held:
    """The equations while the inputs `u` are held. Their y is the projection with the S of those inputs."""

    def __init__(self, plant: Plant) -> None:
        self.plant, self.state, self.u = plant, graph.variable(plant.size), graph.variable(len(plant.inputs))
        given = dict(zip(plant.inputs, np.eye(len(plant.inputs))[:, :, None], strict=True))
        self.mu = [self.u @ given[name] if name in given else as_value(x) for name, x in plant.mu.items()]
        self.weight, self.shift, capacity = None, as_value(plant.shift), plant.equations.capacity
        if capacity is not None:
            self.weight, shift = capacity.mass_as_graph(self._symbols(as_value(0.0)))
            self.shift = shift if plant.kept_lifts else self.shift  # any S serves a lift that stands still
        self._places = np.split(np.eye(plant.size), [plant.modes, plant.modes + plant.kept_lifts], axis=1)
        self.y, theta, t = (self.state @ place for place in self._places)
        self.t = t if plant.keeps_time else as_value(0.0)
        if plant.kept_lifts:
            self.y += theta @ self.shift - theta @ plant.shift

    def _symbols(self, t: Value) -> Symbols:
        return Symbols(self.plant.arrays, self.plant.equations.sections, t, self.mu)

    def _lift(self, t: Value) -> Value:
        return graph.combined(self._symbols(t).values("lift"), np.eye(len(self.plant.shift)))

    def _z(self, t: Value, y: Value) -> Value:
        theta = self._lift(t)
        c = y - theta @ self.shift if theta.width else y
        return graph.combined([theta, c], np.eye(theta.width + c.width))

    def rate(self, t: Value, y: Value) -> Value:
        symbols, z = self._symbols(t), self._z(t, y)
        parts = [operator.as_graph(symbols, z) for operator in self.plant.equations.operators]
        total = sum((part for part in parts if part is not None), as_value(np.zeros(y.width)))
        return total if self.weight is None else total @ self.weight

    def packed(self, t: Value, y: Value, walls_at: Value) -> Value:
        """The state."""
        theta = self._lift(walls_at) if self.plant.kept_lifts else as_value(np.zeros(0))
        if self.plant.kept_lifts:
            y += theta @ self.plant.shift - theta @ self.shift
        pieces = [y, theta, t] if self.plant.keeps_time else [y, theta]
        return graph.combined(pieces, np.eye(self.plant.size))

    def read(self, t: Value, y: Value) -> Value:
        """The outputs."""
        z = self._z(t, y)
        pieces: Sequence[Value] = [
            z @ rows.T if len(rows) == 1 else _extreme(z, rows, 1.0 if kind == "max" else -1.0)
            for kind, rows in self.plant.outputs.values()
        ]
        return graph.combined(pieces, np.eye(len(pieces)))


def _extreme(z: Value, rows: Floats, sign: float) -> Value:
    return graph.greatest(z @ (sign * rows.T)) * sign
