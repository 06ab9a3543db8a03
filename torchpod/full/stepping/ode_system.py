"""The full model as the integrators see it: M w' = f(s, w), with a measure of their errors.

w is the flattened state, but see `dirichlet.py`. s is the time since the start or the latest jump, which resolves
short steps however late they come.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ...solvers.radau import Solver
from ..operators.dirichlet import MovingWalls
from ..operators.system import System
from .error_norm import ErrorControl, Scales
from .stops import Stretch

_ROUNDING = 1e-15  # of one evaluation of the sources, relative to their terms
_DIFFERENCE = 1e-7  # the relative step of a difference quotient: about the root of the rounding error
_LEAST_DIFFERENCE = 1e-13  # of a species' size: a step that still has three digits
_SHAKE = 5e-16  # two units in the last place
_ROUNDOFF_SAFETY_FACTOR = 50.0  # a step can grow only while its error estimate is well below what is allowed
_MOST_GAIN = 1e5  # the most by which equations are taken to amplify rounding errors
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
        self._forcing = torch.zeros_like(y)
        self._response: Solver | None = None  # of the latest step's state to a change in the rate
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
        time = self._time(t)
        self._response = lambda change: self.system.solve(time, c, c * change)
        return self.system.solve(time, c, right)

    def linearise(self, t: float, y: Tensor) -> Callable[[complex], Solver]:
        factor = self.system.linearise(*self._true(t, y))

        def noted(shift: complex) -> Solver:
            solver = factor(shift)
            self._response = self._response if shift.imag else solver
            return solver

        return noted

    def coupling(self, t: float, c: float, y: Tensor) -> float:
        """By power iteration on differences of the load, each species in units of its own spread."""
        (t, y), system = self._true(t, y), self.system
        steps = y.new_tensor(_differences(self.control.scales)).repeat_interleave(self.shape[1])
        base, v, growth = system.load(t, y), _scattered(y), 0.0
        for _ in range(6):
            change = system.solve(t, c, c * (system.load(t, y + steps * v) - base))
            v = torch.where(steps > 0, change / steps, 0.0)
            growth = float(v.abs().max())
            if not 0 < growth < math.inf:
                return 0.0 if growth == 0 else math.inf
            v = v / growth
        return growth

    def _noise(self, w: Tensor) -> list[float]:
        """For each species, the error that no shorter step would remove."""
        s, free = self._s, self.system.free.view(-1)
        rate, mass = self.rate(s, w), w.new_tensor(self.system.operator.mass.diagonal())
        terms, damping = self._sensitivities(s, w)
        damping += 1 - free
        noise = _ROUNDING * (self._forcing + terms) / (mass / self._span + damping)
        # No step resolves a jump that nothing has announced, as in a callable, more finely than an instant.
        instant = _INSTANT * math.ulp(s or 1e-20 * self._span)
        noise += self.rate(s + 3 * instant, w).abs() / (mass / instant + damping)
        if self._response is not None:
            noise += self._rounding_noise(s, w, rate, self._response)
            if self._noisy_clock:
                change = self.rate(s + 2 * self._tick, w) - self.rate(s - 2 * self._tick, w)
                noise += _CLOCK_NOISE / 4 * self._response(change).abs()
        self._s = s
        return noise.nan_to_num(0, 0, 0).view(self.shape).amax(dim=1).tolist()

    def _sensitivities(self, s: float, w: Tensor) -> tuple[Tensor, Tensor]:
        """The size of the sources' terms before they cancel, and about the diagonal of -df/dy."""
        (t, y), system, scales = self._true(s, w), self.system, self.control.scales
        base, damping = system.load(t, y), w.new_tensor(abs(system.operator.stiffness.diagonal()))
        terms = torch.zeros_like(w)
        sizes = y.view(self.shape).abs().amax(dim=1).tolist()  # a step may be the first to leave zero
        for k, (step, size) in enumerate(
            zip(_differences(scales), sizes, strict=True) if system.sources else ()
        ):
            if (step := max(step, _LEAST_DIFFERENCE * size)) > 0:
                moved = y.view(self.shape).clone()
                moved[k] += step
                slopes = ((system.load(t, moved) - base).abs() / step).nan_to_num(0, 0, 0)
                terms += slopes * size
                damping.view(self.shape)[k] += slopes.view(self.shape)[k]
        return terms, damping

    def _rounding_noise(self, s: float, w: Tensor, rate: Tensor, response: Solver) -> Tensor:
        """What the last digits of the state do to a step, by trying.

        Where a formula jumps at the present state they do much, so this is held to what the offsets can explain.
        """
        scales, shaken = self.control.scales, w + _SHAKE * w * _scattered(w) * self.system.free.view(-1)
        noise = _ROUNDOFF_SAFETY_FACTOR * response(self.rate(s, shaken) - rate).abs().view(self.shape)
        lost = max(
            size / (spread + _ROUNDING * size + 1e-300)
            for size, spread in zip(scales.sizes, scales.spreads, strict=True)
        )
        most = _MOST_GAIN * _SHAKE * lost * w.new_tensor(scales.spreads)
        return noise.minimum(most[:, None]).view(-1)


def _differences(scales: Scales) -> list[float]:
    """Each species' step in a difference quotient: small beside its spread, and well above its rounding."""
    pairs = zip(scales.spreads, scales.sizes, strict=True)
    return [max(_DIFFERENCE * spread, _LEAST_DIFFERENCE * size) for spread, size in pairs]


def _scattered(like: Tensor) -> Tensor:
    """Values between -1 and 1 that follow no pattern of the mesh."""
    return torch.arange(len(like), dtype=like.dtype, device=like.device).square().sin()
