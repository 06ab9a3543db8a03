"""The full model as the integrators see it: M w' = f(s, w), with a measure of their errors.

w is the flattened state, but see `dirichlet.py`. s is the time since the start or the latest jump, which resolves
short steps however late they come.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from ..operators.dirichlet import MovingWalls
from ..operators.system import System
from ..space.shifted import ShiftedSolver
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

# In Newton iterations: a new Jacobian, and for each unknown the first that couples species, whose factors are dear.
_JACOBIAN_COST, _COUPLING_COST = 5, 0.01


class SteppedSystem:
    """For one solve, from `y` at `start` to `end`. It is `timed` if any data may change.

    Newton's matrix has the linear diffusion and flow of each species alone, until the whole Jacobian is asked for.
    """

    content: Callable[[Tensor], Tensor] | None = None

    def __init__(self, system: System, start: float, end: float, y: Tensor, timed: bool, rtol: float) -> None:
        self.system, self.shape, self.timed, self.rtol = system, system.model.shape, timed, rtol
        self.walls, self.mass = MovingWalls(system.operator, system.mu), system.mass
        self._span, self._tick = end - start, math.ulp(max(abs(start), abs(end)))
        self._noisy_clock = timed and self._tick > _COARSE_CLOCK * self._span
        # The local errors of many steps add up.
        self.control = ErrorControl(
            Scales(y, self.shape), 0.5 * rtol ** (7 / 6), self._noise, self._noisy_clock
        )
        self.error = self.control.error
        rows, stiffness = y.view(self.shape), system.model.space.stiffness
        offsets = torch.zeros_like(rows[:, :1]).clamp(rows.amin(1, keepdim=True), rows.amax(1, keepdim=True))
        conserves = abs(stiffness.sum(axis=1)).max() <= 1e-12 * stiffness.max()
        self._offset = offsets.expand_as(rows).flatten() if offsets.any() and conserves else None
        self._s = 0.0  # the latest time that was asked for
        self.enter(Stretch(np.array([start, end]), start, end))
        self._forcing = torch.zeros_like(y)
        self._latest: tuple[float, float] | None = None  # the time and the shift of the latest solve
        self._coupled: tuple[ShiftedSolver, sp.csr_matrix] | None = None
        # Left out of the matrix, a diffusion that depends on the state would allow only tiny steps.
        self.has_jacobian = system.model.diffusion_is_nonlinear or (system.is_linear and self.shape[0] == 1)
        for s in np.linspace(0, self._span, _SAMPLES if timed else 1).tolist():
            self.look_at(s, y)

    def enter(self, stretch: Stretch) -> None:
        """From now on s is counted from its start."""
        self._clock = float(stretch.stops[0]), float(stretch.earliest), float(stretch.latest)

    def look_at(self, s: float, w: Tensor) -> None:
        """Notes the size of the data at `s`, which is all that a species at rest can be measured against."""
        self._forcing = self._forcing.maximum(self.rate(s, w).abs().nan_to_num(0, 0, 0))

    def time(self, s: float) -> float:
        """At which the data are read."""
        self._s, (origin, earliest, latest) = s, self._clock
        return min(max(origin + s, earliest), latest)

    def _true(self, s: float, w: Tensor) -> tuple[float, Tensor]:
        t = self.time(s)
        return t, self.walls.state(t, self.system.move_to(t), w) if self.walls else w

    @property
    def is_linear(self) -> bool:
        return self.system.is_linear and self.has_jacobian

    @property
    def linearisation_cost(self) -> float:
        couples = self.shape[0] > 1 and not self.has_jacobian
        return _JACOBIAN_COST + couples * (2 * _JACOBIAN_COST + _COUPLING_COST * math.prod(self.shape))

    def rate(self, t: float, y: Tensor) -> Tensor:
        return self.system.rate(*self._true(t, y), self._offset)

    def linearise(self, t: float, y: Tensor) -> None:
        system, self.has_jacobian = self.system, True
        if self._coupled is None or not system.is_linear:
            solver = self._coupled[0] if self._coupled else system.operator.coupled_solver()
            self._coupled = solver, system.jacobian(*self._true(t, y))

    def solve(self, t: float, c: float, right: Tensor, loosely: bool = True) -> Tensor:
        self._latest = t, c
        return self._solve(t, c, right, self.control.allowed() if loosely else None)

    def _solve(self, t: float, c: float, right: Tensor, allowed: list[float] | None) -> Tensor:
        if self._coupled is None:
            return self.system.solve(self.time(t), c, right, allowed)
        solver, jacobian = self._coupled
        return solver(jacobian, c, right.view(self.shape), allowed).view(-1)

    def _response(self, change: Tensor) -> Tensor:
        """Of the latest step's state to a change in the rate."""
        assert self._latest is not None
        t, c = self._latest
        return self._solve(
            t, c, c * change, [allowed / _ROUNDOFF_SAFETY_FACTOR for allowed in self.control.allowed()]
        )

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
        if self._latest is not None:
            noise += self._rounding_noise(s, w, rate)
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

    def _rounding_noise(self, s: float, w: Tensor, rate: Tensor) -> Tensor:
        """What the last digits of the state do to a step, by trying.

        Where a formula jumps at the present state they do much, so this is held to what the offsets can explain.
        """
        scales, shaken = self.control.scales, w + _SHAKE * w * _scattered(w) * self.system.free.view(-1)
        noise = _ROUNDOFF_SAFETY_FACTOR * self._response(self.rate(s, shaken) - rate).abs().view(self.shape)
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
