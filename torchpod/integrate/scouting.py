"""Finds the members of a batch that fail, all in one pass.

With shared steps a failure takes hundreds of ever shorter steps, in which the other members stand still. Here
each member has its own time and step, so all the failures are approached side by side.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy.integrate import RK45
from torch import Tensor

from .edges import EdgeWatch
from .interface import Settings
from .outcomes import MAX_SIZE
from .radau import mix

# Dormand and Prince's method of order 5, as in torchdiffeq. The last stage is the slope at the step's end.
_STAGES = list(zip([*RK45.C[1:], 1.0], [*RK45.A[1:], RK45.B], strict=True))


@torch.no_grad()
def failure_times(
    rate: Callable[[Tensor, Tensor], Tensor],
    start: float,
    end: float,
    y: Tensor,
    settings: Settings,
    rounds: int,
) -> np.ndarray:
    """Where each member's steps collapse, or NaN if not within `rounds` steps. `rate` takes a time for each."""
    t = y.new_full((len(y),), start, dtype=torch.float64)
    h = torch.full_like(t, max(1e-6 * (end - start), 1e-13 * abs(start)))
    slope, failed = rate(t.to(y.dtype), y), torch.zeros_like(t, dtype=torch.bool)
    edges = EdgeWatch(settings, end)
    for _ in range(rounds):
        running = (t < end) & ~failed
        if not bool(running.any()):
            break
        h = torch.minimum(h.clamp_max(settings.longest_step), end - t)
        new, new_slope, error = _step(rate, t, h, y, slope, settings)
        taken = running & (error <= 1)
        t = torch.where(taken, torch.where(h == end - t, end, t + h), t)
        y, slope = torch.where(taken[:, None], new, y), torch.where(taken[:, None], new_slope, slope)
        h = h * (0.9 * error**-0.2).clamp(0.2, 10.0)
        collapsed = (h <= (2e-15 * t.abs()).clamp_min(1e-40 * (end - start))) | (
            y.abs().amax(dim=1).double() >= MAX_SIZE
        )
        edges.note(error.isinf())
        pinned = edges.pinned(t, y)
        failed |= (collapsed if pinned is None else collapsed | pinned) & (t < end)
    return torch.where(failed, t, math.nan).numpy(force=True)


def _step(
    rate: Callable[[Tensor, Tensor], Tensor],
    t: Tensor,
    h: Tensor,
    y: Tensor,
    slope: Tensor,
    settings: Settings,
) -> tuple[Tensor, Tensor, Tensor]:
    """The new states, their slopes, and each member's error in units of the tolerance."""
    slopes, length = slope[None], h.to(y.dtype)[:, None]
    for node, weights in _STAGES:
        new = y + length * mix(weights[: len(slopes)], slopes)
        slopes = torch.cat([slopes, rate((t + node * h).to(y.dtype), new)[None]])
    allowed = settings.atol + settings.rtol * torch.maximum(y.abs(), new.abs())
    error = (length * mix(RK45.E, slopes) / allowed).square().mean(dim=1).sqrt()
    return (
        new,
        slopes[-1],
        torch.where(new.isfinite().all(dim=1), error, math.inf).nan_to_num(math.inf, math.inf),
    )
