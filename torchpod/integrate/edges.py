"""Notices members that are pinned at the edge of a formula's domain.

There a step that moves the state gives NaN, and a shorter one is accepted since it rounds to no move at all.
The step size never collapses, and the solve would creep on until its steps run out.
"""

import torch
from torch import Tensor

from .interface import Settings

_WINDOW = 100  # steps between two looks


class EdgeWatch:
    def __init__(self, settings: Settings, end: float) -> None:
        self.settings, self.end = settings, end
        self.steps = 0
        self.undefined: Tensor | int = 0
        self.earlier: tuple[Tensor | float, Tensor] | None = None

    def note(self, undefined: Tensor) -> None:
        """Counts a trial, for the members whose error was not finite."""
        self.undefined = self.undefined + undefined.int()

    def pinned(self, t: Tensor | float, y: Tensor) -> Tensor | None:
        """After each window of steps, the members that met NaN again and again, and got nowhere."""
        self.steps += 1
        if self.steps % _WINDOW:
            return None
        earlier, undefined, y = self.earlier, self.undefined, y.detach()
        self.earlier, self.undefined = (t, y), 0
        if earlier is None:
            return None
        allowed = self.settings.atol + (self.settings.rtol + 100 * torch.finfo(y.dtype).eps) * y.norm(dim=1)
        still = (y - earlier[1]).norm(dim=1) <= allowed
        return still & (undefined >= _WINDOW // 4) & (t - earlier[0] < 1e-3 * (self.end - t))
