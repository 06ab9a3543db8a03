"""The size of an error in the full model."""

import math

from torch import Tensor


class Scales:
    """Each species is measured against its own greatest value, down to 1e-6 of what that once was.

    A state of zeros has no size, so `floor` is an error that is allowed in any case.
    """

    def __init__(self, shape: tuple[int, int], floor: float = 0.0) -> None:
        self.shape, self.floor, self.tolerance = shape, floor, 1.0
        self.sizes = self.peaks = [0.0] * shape[0]

    def note(self, y: Tensor) -> None:
        self.sizes = y.view(self.shape).abs().amax(dim=1).tolist()
        self.peaks = list(map(max, self.peaks, self.sizes))

    def error(self, difference: Tensor) -> float:
        """In units of the tolerance."""
        errors = difference.view(self.shape).abs().amax(dim=1).tolist()
        if not math.isfinite(sum(errors)):
            return math.inf
        rounding = max(self.floor, 1e-15 * max(self.sizes), 1e-21 * max(self.peaks)) or 1e-30
        sizes = (max(size, 1e-6 * peak) for size, peak in zip(self.sizes, self.peaks, strict=True))
        return max(
            error / (self.tolerance * size + rounding) for error, size in zip(errors, sizes, strict=True)
        )
