"""The full model as the integrators see it: M w' = f(s, w), with a measure of their errors.

w is the flattened state, but see `walls.py`. s is the time since the start or the latest jump, which resolves
short steps however late they come.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..integrate.radau import Solver
from .error_control import ErrorControl, Scales
from .stops import Stretch
from .system import System
from .walls import MovingWalls

_ROUNDING = 1e-15  # of one evaluation of the sources, relative to their terms
_DIFFERENCE = 1e-7  # the relative step of a difference quotient: about the root of the rounding error
_COARSE_CLOCK = 1e-12  # of the span: times that are rounded more coarsely make the data noisy
_CLOCK_NOISE = 4.0  # the error estimate of order 6 amplifies independent errors by about this much
_INSTANT = 100  # units in the last place of a time: ten times the shortest step
_SAMPLES = 23  # times that tell the size of the data. A prime, which periodic data do not fool


class SteppedSystem:
    """For one solve, from `y` at `start` to `end`. It is `timed` if any data may change."""

    def __init__(self, system: System, start: float, end: float, y: Tensor, timed: bool) -> None:
        self.system, self.shape, self.timed = system, system.model.shape, timed
        self.walls, self.mass = MovingWalls(system.operator, system.mu), system.mass
        self._span, self._tick = end - start, math.ulp(max(abs(start), abs(end)))
        self._noisy_clock = timed and self._tick > _COARSE_CLOCK * self._span
        self.control = ErrorControl(Scales(y, self.shape), self._noise, self._noisy_clock)
        self.error = self.control.error
        rows, stiffness = y.view(self.shape), system.model.space.stiffness
        offsets = torch.zeros_like(rows[:, :1]).clamp(rows.amin(1, keepdim=True), rows.amax(1, keepdim=True))
        conserves = abs(stiffness.sum(axis=1)).max() <= 1e-12 * stiffness.max()
        self._offset = offsets.expand_as(rows).flatten() if offsets.any() and conserves else None
        self._s = 0.0  # the latest time that was asked for
        self.enter(Stretch(np.array([start, end]), start, end))
        self._forcing, self._c = torch.zeros_like(y), 0.0
        for s in np.linspace(0, self._span, _SAMPLES if timed else 1).tolist():
            self.look_at(s, y)

    def enter(self, stretch: Stretch) -> None:
        """From now on s is counted from its start."""
        self._clock = float(stretch.stops[0]), float(stretch.earliest), float(stretch.latest)

    def look_at(self, s: float, w: Tensor) -> None:
        """Notes the size of the data at `s`, which is all that a species at rest can be measured against."""
        self._forcing = self._forcing.maximum(self.rate(s, w).abs().nan_to_num(0, 0, 0))

    def _time(self, s: float) -> float:
        self._s, (origin, earliest, latest) = s, self._clock
        return min(max(origin + s, earliest), latest)

    def _true(self, s: float, w: Tensor) -> tuple[float, Tensor]:
        t = self._time(s)
        return t, self.walls.state(t, self.system.move_to(t), w) if self.walls else w

    @property
    def tolerance(self) -> float:
        return self.control.tolerance

    def rate(self, t: float, y: Tensor) -> Tensor:
        return self.system.rate(*self._true(t, y), self._offset)

    def solve(self, t: float, c: float, right: Tensor) -> Tensor:
        self._c = c
        return self.system.solve(self._time(t), c, right)

    def linearise(self, t: float, y: Tensor) -> Callable[[complex], Solver]:
        factor = self.system.linearise(*self._true(t, y))

        def noted(shift: complex) -> Solver:
            self._c = 1 / abs(shift)
            return factor(shift)

        return noted

    def coupling(self, t: float, c: float, y: Tensor) -> float:
        """By power iteration on differences of the load, each species in units of its own spread."""
        scales, (t, y) = self.control.scales, self._true(t, y)
        units = torch.maximum(y.new_tensor(scales.spreads), 1e-6 * y.new_tensor(scales.sizes))
        units = units.repeat_interleave(self.shape[1])
        v = torch.arange(len(y), dtype=y.dtype, device=y.device).square().sin()
        base, growth = self.system.load(t, y), 0.0
        for _ in range(6):
            change = (self.system.load(t, y + _DIFFERENCE * units * v) - base) / _DIFFERENCE
            v = torch.where(units > 0, self.system.solve(t, c, c * change) / units, 0.0)
            growth = float(v.abs().max())
            if not 0 < growth < math.inf:
                return 0.0 if growth == 0 else math.inf
            v = v / growth
        return growth

    def _noise(self, w: Tensor) -> list[float]:
        """How far rounding errors in the data and in the other species can move each species."""
        (t, y), system, operator = self._true(self._s, w), self.system, self.system.operator
        u, base, push = y.view(self.shape), system.load(t, y), self._forcing.view(self.shape).clone()
        damping = w.new_tensor(
            operator.mass.diagonal() / self._span + abs(operator.stiffness.diagonal())
        ).view_as(u)
        for k, size in enumerate(u.abs().amax(dim=1).tolist()):
            if size > 0 and system.sources:
                moved = u.clone()
                moved[k] += _DIFFERENCE * size
                change = (system.load(t, moved) - base).view_as(u).abs() / _DIFFERENCE
                push += change
                damping[k] += change[k] / size
        noise = _ROUNDING * push / (damping + 1 - system.free)
        # No step resolves a jump that nothing has announced, as in a callable, more finely than this.
        s, instant = self._s, _INSTANT * math.ulp(self._s or self._span * 1e-20)
        inertia = w.new_tensor(operator.mass.diagonal()).view_as(u) / instant
        noise += self.rate(s + 3 * instant, w).view_as(u).abs() / (inertia + damping + 1 - system.free)
        self._s = s
        if self._noisy_clock and self._c:
            noise += self._clock_noise(w).view_as(u)
        return noise.nan_to_num(0, 0, 0).amax(dim=1).tolist()

    def _clock_noise(self, w: Tensor) -> Tensor:
        """What one tick of the clock does to a step."""
        s, c = self._s, 2.0 ** math.ceil(math.log2(self._c))
        before, after = (self.rate(s + ticks * self._tick, w) for ticks in (-2, 2))
        return _CLOCK_NOISE * self.system.solve(self._time(s), c, c * (after - before) / 4).abs()
