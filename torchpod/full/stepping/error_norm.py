"""The size of an error in the full model, free of every unit and offset."""

import math
from collections.abc import Callable

from torch import Tensor

_DECAY = 1e-6  # a species that dies away keeps its relative accuracy down to this part of its peak
_ROUNDING = 2e-14
_NOISE_LIFE = 300  # error estimates for which the noise is kept
_NOISE_DOUBT = 20  # and after which it is found again before a step is refused
_GROSS_ERROR = 100.0  # more than a smooth solution makes, so the noise may have grown


class Scales:
    """Each species' size, and its spread over space and the time so far."""

    def __init__(self, y: Tensor, shape: tuple[int, int]) -> None:
        self.shape, self.lows, self.highs = shape, [math.inf] * shape[0], [-math.inf] * shape[0]
        self.note(y)

    def note(self, y: Tensor) -> None:
        """Takes in an accepted state."""
        rows = self.latest = y.view(self.shape)
        self.note_range(rows.amin(dim=1).tolist(), rows.amax(dim=1).tolist())

    def note_range(self, lows: list[float], highs: list[float]) -> None:
        self.lows, self.highs = list(map(min, self.lows, lows)), list(map(max, self.highs, highs))
        self.sizes: list[float] = [
            max(-low, high, -_DECAY * lowest, _DECAY * highest)
            for low, high, lowest, highest in zip(lows, highs, self.lows, self.highs, strict=True)
        ]
        self.spreads: list[float] = [
            min(size, high - low) for size, low, high in zip(self.sizes, self.lows, self.highs, strict=True)
        ]


class ErrorControl:
    """A species may err by `tolerance` of its spread, by a rounding error of its size, or by its noise.

    The noise is the error that rounding in its sources causes, and is all that a species of zeros is allowed.
    `find_noise` is costly, so it is asked seldom, but where it may decide about a step.
    """

    def __init__(
        self, scales: Scales, tolerance: float, find_noise: Callable[[Tensor], list[float]], restless: bool
    ) -> None:
        self.scales, self.tolerance = scales, tolerance
        self._find_noise, self._noise, self._age = find_noise, [0.0] * scales.shape[0], _NOISE_LIFE
        self._stale_above = 1.0 if restless else _GROSS_ERROR

    def error(self, difference: Tensor, y: Tensor, divisor: float = 1.0) -> float:
        """Of `difference / divisor`, in units of what is allowed."""
        errors = [e / divisor for e in difference.view(self.scales.shape).abs().amax(dim=1).tolist()]
        if not math.isfinite(sum(errors)):
            return math.inf
        self._age += 1
        error = self._worst(errors)
        if self._age > _NOISE_LIFE or error > (1 if self._age > _NOISE_DOUBT else self._stale_above):
            self._noise, self._age = self._find_noise(self._trusted(y)), 0
            return self._worst(errors)
        return error

    def _trusted(self, trial: Tensor) -> Tensor:
        """The latest accepted state: a `trial` may be far off. It speaks only for species that are still zero."""
        latest = self.scales.latest
        return latest.where(latest.any(dim=1, keepdim=True), trial.view_as(latest)).view(-1)

    def allowed(self) -> list[float]:
        """For each species."""
        columns = zip(self.scales.spreads, self.scales.sizes, self._noise, strict=True)
        return [
            max(self.tolerance * spread, _ROUNDING * size, noise, 1e-290) for spread, size, noise in columns
        ]

    def _worst(self, errors: list[float]) -> float:
        return max(error / allowed for error, allowed in zip(errors, self.allowed(), strict=True))
