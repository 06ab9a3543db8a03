"""The size of an error in the full model, free of every unit and offset."""

import math

from torch import Tensor

# A species that dies away keeps its relative accuracy down to this part of its peak.
DECAY = 1e-6


class Scales:
    """Each species is measured against its own spread over space and the time so far.

    Attributes:
        tolerance: The error allowed, relative to the spread.
        rounding: The error that is allowed in any case, relative to the species' own size.
        noise: For each species, the error that rounding in its sources causes. It is all that a species of
            zeros is allowed.
    """

    def __init__(self, shape: tuple[int, int]) -> None:
        self.shape, self.tolerance, self.rounding = shape, 1.0, 0.0
        self.lows, self.highs = [math.inf] * shape[0], [-math.inf] * shape[0]
        self.sizes = self.spreads = self.noise = [0.0] * shape[0]

    def note(self, y: Tensor) -> None:
        """Takes in an accepted state."""
        rows = y.view(self.shape)
        lows, highs = rows.amin(dim=1).tolist(), rows.amax(dim=1).tolist()
        self.lows, self.highs = list(map(min, self.lows, lows)), list(map(max, self.highs, highs))
        self.sizes = [
            max(-low, high, -DECAY * lowest, DECAY * highest)
            for low, high, lowest, highest in zip(lows, highs, self.lows, self.highs, strict=True)
        ]
        self.spreads = [
            min(size, high - low) for size, low, high in zip(self.sizes, self.lows, self.highs, strict=True)
        ]

    def error(self, difference: Tensor) -> float:
        """In units of the tolerance."""
        errors = difference.view(self.shape).abs().amax(dim=1).tolist()
        if not math.isfinite(sum(errors)):
            return math.inf
        return max(
            error / max(self.tolerance * spread, self.rounding * size, noise, 1e-290)
            for error, spread, size, noise in zip(errors, self.spreads, self.sizes, self.noise, strict=True)
        )
