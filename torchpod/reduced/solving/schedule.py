"""Where the integrators must stop in a reduced solve, and how those times depend on the parameters."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import torch
from sympy import Expr, Symbol
from torch import Tensor

from ...arguments import as_array
from ...formulas.breakpoints import JUMP, SMOOTH, BreakpointFinder, Breakpoints
from ...formulas.functions import Pow, Sqrt
from ...formulas.parsing import TIME
from ...kernels.pointers import Floats
from ...signals import Signal
from ...solvers.derivatives.transforms import Limit, right_up_to
from ...solvers.interface import Schedule
from ..parameters import columns_at, from_rows, knot_columns
from ..structure import points_of
from ..system import System

# Of a time and of the interval: how far rounding may move a switch, as the breakpoint finder takes it.
_MARGIN_OF_TIME, _MARGIN_OF_SPAN = 1e-15, 1e-13
_GRADED = 4.0 ** -np.arange(3, 21)  # of the interval: the distances of the stops around an infinite slope
_APART = 16  # margins, by which jumps at one time are moved apart to tell their gradients apart
_CURVATURE = "A second derivative in the time of a jump or a kink misses its motion. Use tanh instead."


@dataclass(frozen=True)
class _Stops:
    """Arrays `(rows, stops)`, as in `Schedule`."""

    times: Floats
    before: Floats
    after: Floats
    jumps: np.ndarray
    delays: Floats | None = None  # `(rows, stops, parameters)`: the derivatives of the times

    def with_more(self, times: Floats, margin: Floats | float, jumps: bool) -> "_Stops":
        """Sorted in among these. A new stop that falls within a jump's margins takes them over."""
        rows, new = (
            max(len(self.times), len(times)),
            (times, times - margin, times + margin, times * 0 + jumps > 0),
        )

        def both(old: np.ndarray, more: np.ndarray) -> np.ndarray:
            return np.concatenate([np.broadcast_to(a, (rows, *a.shape[1:])) for a in (old, more)], axis=1)

        order = np.arange(rows)[:, None], np.argsort(both(self.times, times), axis=1, kind="stable")
        old = self.times, self.before, self.after, self.jumps
        merged, before, after, kinds = (both(a, b)[order] for a, b in zip(old, new, strict=True))
        delays = self.delays
        if delays is not None:
            delays = both(delays, np.zeros((*times.shape, delays.shape[2])))[order]
        before = np.minimum.accumulate(before[:, ::-1], axis=1)[:, ::-1]
        return _Stops(merged, before, np.maximum.accumulate(after, axis=1), kinds, delays)


def schedule(system: System, times: Tensor, parameters: Tensor) -> tuple[Schedule, Tensor]:
    """For `times` of `(times, rows)`. The parameters come back too, since a gradient may need them nudged."""
    if not system.depends_on_time or len(parameters) == 0:
        return Schedule(times), parameters
    outputs, values = as_array(times).T, as_array(parameters)
    start, end = float(outputs[:, 0].min()), float(outputs[:, -1].max())
    wanted = parameters.requires_grad and torch.is_grad_enabled()
    with torch._C._DisableFuncTorch():  # the search reads plain arrays, which a transform would wrap
        search = _Search(system, start, end)
        found = search.find(values)
        stops = _Stops(found.times, found.before, found.after, found.kind == JUMP)
        if wanted:
            found, stops, nudge = search.for_gradient(found, values)
    if system.code_reads_time:
        stops = stops.with_more(outputs, search.margin(outputs), True)
    at = torch.from_numpy(stops.times).to(times.device)
    if wanted:
        parameters = parameters + torch.from_numpy(nudge).to(times.device) if nudge.any() else parameters
        parameters = _guarded(parameters, search.switching_columns(found, values.shape[1]))
        if stops.delays is not None:
            return _moving(system, times, stops, at, parameters), parameters
    return Schedule(times, at, stops.before, stops.after, stops.jumps), parameters


def _moving(system: System, times: Tensor, stops: _Stops, at: Tensor, parameters: Tensor) -> Schedule:
    """With a row of stops for each member, whose derivatives are the delays."""
    assert stops.delays is not None
    mu = columns_at(from_rows(parameters, system.structure.parameters, system.signals))(at.T)
    delays = torch.from_numpy(stops.delays).to(at.device).transpose(0, 1).unbind(2)
    moves = sum(delay * (p - p.detach())[..., 0] for delay, p in zip(delays, mu, strict=True))
    shape = len(parameters), at.shape[1]
    sides = (np.broadcast_to(a, shape) for a in (stops.before, stops.after, stops.jumps))
    return Schedule(times, (at.T + moves).T, *sides)


class _Search:
    def __init__(self, system: System, start: float, end: float) -> None:
        self.system, self.start, self.end, self.names = system, start, end, system.structure.parameters
        self.places = knot_columns(self.names, system.signals)
        self.points = {
            name: as_array(system.arrays[points_of(name)]) for name in system.equations.rate_sections
        }
        key, contents = tuple(system.signals), b"".join(x.tobytes() for x in self.points.values())
        known = system.memory.finders.get(key)
        if known is None or known[0] != contents:
            unknown = (*system.structure.fields, *system.structure.shaped)
            finder = BreakpointFinder(self._formulas(), self.names, unknown, key)
            known = system.memory.finders[key] = contents, finder
        self.finder = known[1]

    def _formulas(self) -> Iterator[tuple[Expr, Floats]]:
        for name, x in self.points.items():
            section = self.system.equations.sections[name]
            for block in section.blocks:
                yield from ((expr, x[: block.count]) for expr in section.expressions(block))
                x = x[block.count :]

    def margin(self, times: Floats) -> Floats:
        return _MARGIN_OF_TIME * abs(times) + _MARGIN_OF_SPAN * (self.end - self.start)

    def _split(self, rows: Floats) -> tuple[Floats, Mapping[str, Signal]]:
        signals = {}
        for name, place in self.places.items():
            signals[name] = self.system.signals[name].with_values(torch.from_numpy(rows[:, place].T))
            signals[name].times = torch.from_numpy(as_array(self.system.signals[name].times))
        return rows[:, : len(self.names)], signals

    def find(self, rows: Floats) -> Breakpoints:
        return self.finder(self.start, self.end, *self._split(rows))

    def for_gradient(self, found: Breakpoints, rows: Floats) -> tuple[Breakpoints, _Stops, Floats]:
        """Stops with their delays, and the nudge to the `rows` of parameters that parts coinciding jumps."""
        nudge, (delays, mixed) = np.zeros_like(rows), self._delays(found, rows)
        if mixed.any():
            steps = _APART * np.arange(1, len(self.names) + 1) ** 1.5 * self.margin(found.times).max()
            speeds = mixed.max(axis=1)
            moves = np.divide(steps, speeds, np.zeros_like(speeds), where=speeds > 0)
            nudge[:, : len(self.names)] = moves
            for name, place in self.places.items():
                nudge[:, place] = moves[:, self.names.index(name), None]
            found = self.find(rows + nudge)
            delays = self._delays(found, rows + nudge)[0]
        # A kink is a jump of the derivative, so it too must be read from the right side.
        # So must the ends, where a root such as sqrt(k*t) has no derivative.
        sided = (found.kind != SMOOTH) | np.isin(found.times, (self.start, self.end))
        times, margin = found.times, self.margin(found.times) * sided
        before, after = np.minimum(found.before, times - margin), np.maximum(found.after, times + margin)
        stops = _Stops(times, before, after, found.kind == JUMP, delays if delays.any() else None)
        return found, self._graded(found, stops), nudge

    def _delays(self, found: Breakpoints, rows: Floats) -> tuple[Floats, Floats]:
        """Of equal stops the first gets the delay. Also the sizes of the delays that differ among equal stops."""
        if not ((found.kind == JUMP) & (found.switch >= 0)).any():
            return (np.zeros((*found.times.shape, len(self.names))),) * 2
        own, gathered = (
            self.finder.delays(found, *self._split(rows)),
            np.zeros((*found.times.shape, len(self.names))),
        )
        is_first = np.diff(found.times, axis=1, prepend=-np.inf) > 0
        first = np.maximum.accumulate(is_first * np.arange(is_first.shape[1]), axis=1)
        row, moving = np.arange(len(first))[:, None], np.nonzero(own.any(axis=2))
        gathered[moving[0], first[moving]] = own[moving]
        differs = (found.kind == JUMP) & ~np.isclose(own, gathered[row, first], 1e-6, 0).all(axis=2)
        return gathered, differs[..., None] * np.maximum(abs(own), abs(gathered[row, first]))

    def _graded(self, found: Breakpoints, stops: _Stops) -> _Stops:
        """Where a root such as sqrt(t - s) sets in, the gradient integrates a pole, which needs graded steps."""
        constants = [Symbol(name) for name in self.names if name not in self.places]
        moving = [
            k for k, switch in enumerate(self.finder.switches) if switch.has(TIME) and switch.has(*constants)
        ]
        onsets = np.isin(found.switch, moving) & (found.kind != SMOOTH)
        if not onsets.any():
            return stops
        roots = (root.args[0] for expr, _ in self._formulas() for root in expr.atoms(Sqrt, Pow))
        if not any(base.has(TIME) and base.has(*constants) for base in roots):
            return stops
        distances = (self.end - self.start) * np.concatenate([-_GRADED, _GRADED])
        around = found.times[:, onsets.any(axis=0), None] + distances
        return stops.with_more(around.reshape(len(around), -1), 0.0, False)

    def switching_columns(self, found: Breakpoints, width: int) -> np.ndarray:
        """Those of a row of parameters that move a jump or a kink."""
        columns = np.zeros(width, dtype=bool)
        for k in np.unique(found.switch[(found.kind != SMOOTH) & (found.switch >= 0)]):
            for p, name in enumerate(self.names):
                columns[self.places.get(name, p)] |= self.finder.switches[k].has(Symbol(name))
        return columns


def _guarded(parameters: Tensor, columns: np.ndarray) -> Tensor:
    if not columns.any() or torch._C._are_functorch_transforms_active():
        return parameters
    return right_up_to(Limit(1, _CURVATURE, torch.from_numpy(columns).to(parameters.device)), parameters)
