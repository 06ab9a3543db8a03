"""The times at which an integrator must stop: knots of signals, and jumps, kinks and pulses of formulas."""

import functools
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from sympy import Expr, Symbol

from ..kernels.intervals import OPERATIONS, Floats, Integers
from ..kernels.sign_changes import JUMP, KINK, SMOOTH, Signals, find_sign_changes
from ..signals import Signal
from .parsing import AXES, TIME
from .program import Program, filled, flatten
from .switches import slope_of, switches, time_derivative

__all__ = ["JUMP", "KINK", "SMOOTH", "BreakpointFinder", "Breakpoints"]

MAX_BREAKPOINTS = 1_000_000  # in one solve, which would take longer than anybody waits
_PULSE_POINTS = 32  # a smooth pulse that moves through space is followed at this many points


@dataclass(frozen=True)
class Breakpoints:
    """Arrays `(rows, stops)`, with one row for each member, or a single row that all members share.

    A row runs from the start to the end, and is padded with the end. Switches that jump at one time have a stop
    each, so some pieces have no length. From `times[k]` to `times[k + 1]` the data are to be read at t clamped to
    `[after[k], before[k + 1]]`, which keeps both ends of a step on their own side of a jump.
    """

    times: Floats
    before: Floats
    after: Floats
    kind: Integers  # JUMP, KINK or SMOOTH
    switch: Integers  # into `BreakpointFinder.switches`; -1 for a knot or an end
    point: Integers  # into `BreakpointFinder.points`


class BreakpointFinder:
    """Holds all that depends on no parameter value, so it is made once for a model and its signals' names.

    Args:
        formulas: Each with the coordinates `(points, dim)` at which it is evaluated.
        signals: The parameters that will be signals.
        most_points: If a jump or a kink moves through more points than this, so many of them stand for all.
    """

    def __init__(
        self,
        formulas: Iterable[tuple[Expr, Floats]],
        parameters: Sequence[str],
        species: Collection[str] = (),
        signals: Collection[str] = (),
        most_points: float = math.inf,
    ) -> None:
        self.parameters, self._signals = tuple(parameters), [Symbol(p) for p in parameters if p in signals]
        names, kinds, places = list(map(Symbol, parameters)), dict[Expr, int](), dict[Expr, list[Floats]]()
        for expr, x in formulas:
            for switch, kind in switches(expr, self._signals, list(map(Symbol, species))).items():
                kinds[switch] = max(kind, kinds.get(switch, SMOOTH))
                most = _PULSE_POINTS if kind == SMOOTH else most_points
                places.setdefault(switch, []).append(_distinct_points(switch, x, most))
        self.switches = tuple(kinds)
        self._inputs = [TIME, *AXES, *names, *map(slope_of, names)]
        self._read = [k for k, name in enumerate(names) if any(switch.has(name) for switch in kinds)]
        points = [np.unique(np.concatenate(places[switch]), axis=0) for switch in kinds]
        self.points = np.concatenate([np.empty((0, 3)), *points])
        code, registers, table = _assemble([flatten([s], self._inputs) for s in kinds], len(self._inputs))
        ends = np.cumsum([0, *map(len, points)])
        table = np.column_stack([table, list(kinds.values()), ends[:-1], ends[1:]]).astype(np.int64)
        self._programs = code, registers, np.ascontiguousarray(table), self.points
        self._room = 16
        self._last: tuple[object, Breakpoints] | None = None  # a training loop asks the same again and again

    def __call__(
        self, start: float, end: float, mu: Floats, signals: Mapping[str, Signal] | None = None
    ) -> Breakpoints:
        """For `mu` of `(members, parameters)`, and signals whose values are `(knots,)` or `(knots, members)`.

        The result is kept for the next call, and must not be written to.
        """
        if start == end or not len(mu) or not (self.switches or signals):
            times, none = np.array([[start, end]], float), np.full((1, 2), -1)
            return Breakpoints(times, times, times, none + 1 + SMOOTH, none, none)
        read = {n: s for n, s in (signals or {}).items() if self.parameters.index(n) in self._read}
        if len(mu) > 1 and all(signal.shape.numel() == 1 for signal in read.values()):
            mu = mu[:1] if (mu[:, self._read] == mu[0, self._read]).all() else mu
        knots, mu = self._knots(signals or {}, read, len(mu)), np.array(mu, float, order="C")
        key, last = (start, end, len(mu), *(a.tobytes() for a in (mu[:, self._read], *knots))), self._last
        if last is not None and last[0] == key:
            return last[1]
        room = self._room + len(knots[1])
        while (found := find_sign_changes(self._programs, mu, knots, start, end, room)) is None:
            if room > MAX_BREAKPOINTS + len(knots[1]):
                raise ValueError(
                    f"The formulas switch more than {MAX_BREAKPOINTS} times from t = {start:g} to {end:g}. "
                    "Check the units of their frequencies, or replace a fast wave by its mean."
                )
            room *= 4
        self._room = max(16, 2 * (found[0].shape[2] - len(knots[1])) + 4)
        self._last = last = key, Breakpoints(*found[0], *found[1])
        return last[1]

    def _knots(self, signals: Mapping[str, Signal], read: Collection[str], members: int) -> Signals:
        table, count = np.empty((len(signals), 5), np.int64), sum(len(s.times) for s in signals.values())
        times, values, last = np.empty(count), np.empty((members, count if read else 0)), 0
        for row, (name, signal) in zip(table, signals.items(), strict=True):
            first, last = last, last + len(signal.times)
            row[:] = self.parameters.index(name), signal.kind == "step", first, last, name in read
            times[first:last] = signal.times.numpy(force=True)
            if name in read:
                values[:, first:last] = signal.values.double().numpy(force=True).reshape(last - first, -1).T
        return table, times, values

    @torch.no_grad()
    def delays(self, found: Breakpoints, mu: Floats, signals: Mapping[str, Signal] | None = None) -> Floats:
        """`(rows, stops, parameters)`: the derivative of each jump's time, by the implicit function theorem.

        For a signal it is the derivative in its value at that time. It is zero for every other stop.
        """
        delays = np.zeros((*found.times.shape, len(self.parameters)))
        jumps = (found.kind == JUMP) & (found.switch >= 0)
        for switch in np.unique(found.switch[jumps]):
            at = np.nonzero(jumps & (found.switch == switch))
            x, width = self.points[found.point[at]], (found.after - found.before)[at]
            before, after = (
                self._derivatives(switch, t[at], x, mu, signals or {}, at[0])
                for t in (found.before, found.after)
            )
            slopes = (before + after)[1:] / 2
            # An expression that itself jumps across zero follows its inner jump, which has a stop of its own.
            crosses = (slopes[0] != 0) & (abs(after[0] - before[0]) <= 100 * abs(slopes[0]) * width)
            delays[at] = np.divide(-slopes[1:], slopes[0], np.zeros_like(slopes[1:]), where=crosses).T
        return np.nan_to_num(delays, nan=0, posinf=0, neginf=0)

    def _derivatives(
        self, switch: int, t: Floats, x: Floats, mu: Floats, signals: Mapping[str, Signal], members: Integers
    ) -> Floats:
        """A switching expression, and its derivatives in time and in each parameter, at each of the times `t`."""
        values, slopes = mu[members].T.astype(float), np.zeros((len(self.parameters), len(t)))
        for name, signal in signals.items():
            k = self.parameters.index(name)
            values[k], slopes[k] = _value_and_slope(signal, t, members % signal.shape.numel())
        inputs = torch.from_numpy(np.vstack([t, x.T, values, slopes]))
        outputs = self._derivative_programs[switch](inputs.unbind())
        return torch.stack([filled(output, t.shape, inputs) for output in outputs]).numpy()

    @functools.cached_property
    def _derivative_programs(self) -> list[Program]:
        names = list(map(Symbol, self.parameters))
        return [
            flatten([switch, time_derivative(switch, self._signals), *map(switch.diff, names)], self._inputs)
            for switch in self.switches
        ]


def _value_and_slope(signal: Signal, t: Floats, members: Integers) -> tuple[Floats, Floats]:
    knots = signal.times.numpy(force=True)
    values, following = (
        signal.values.double().numpy(force=True).reshape(len(knots), -1),
        knots.searchsorted(t, "right"),
    )
    left = np.maximum(following - 1, 0)
    right = left if signal.kind == "step" else np.minimum(following, len(knots) - 1)
    slope = (values[right, members] - values[left, members]) / np.where(
        right > left, knots[right] - knots[left], 1
    )
    return values[left, members] + slope * (t - knots[left]), slope


def _distinct_points(switch: Expr, x: Floats, most: float) -> Floats:
    """`(points, 3)`: those that the switch can tell apart, thinned evenly, with the outermost ones kept."""
    axes = [k for k, axis in enumerate(AXES) if switch.has(axis)]
    points = np.zeros((len(x) if axes else 1, 3))
    if axes and len(x):
        points[:, axes] = x[:, axes]
        points = np.unique(points, axis=0)
    if len(points) <= most:
        return points
    evenly = np.linspace(0, len(points) - 1, int(most)).astype(int)
    return points[np.concatenate([evenly, points.argmin(axis=0), points.argmax(axis=0)])]


def _assemble(programs: Sequence[Program], inputs: int) -> tuple[Integers, Floats, Integers]:
    """The code and the registers for `enclose`, and for each program its first row, last row and result."""
    code, registers, table = list[list[int]](), [0.0] * inputs, []

    def register(operand: float, shift: int) -> int:
        if isinstance(operand, int):
            return operand if operand < inputs else operand + shift
        registers.append(operand)
        return len(registers) - 1

    for program in programs:
        first, shift = len(code), len(registers) - inputs
        registers += [0.0] * len(program.steps)
        for result, (name, operands) in enumerate(program.steps, inputs + shift):
            code.append([OPERATIONS.index(name), result, *(register(operands[k], shift) for k in (0, -1))])
        table.append([first, len(code), register(program.outputs[0], shift)])
    return (
        np.array(code, np.int64).reshape(-1, 4),
        np.array(registers),
        np.array(table, np.int64).reshape(-1, 3),
    )
