"""Steps for the gradient of a member at rest, whose error estimate is zero although its gradient moves."""

import dataclasses

import numpy as np
import torch
from torch import Tensor

from ...arguments import as_array
from ..interface import Settings, System
from ..jacobians import jacobians, spectral_radii

_STILL = 1e3  # tolerances. A state that moves less than this tells the step control next to nothing.
_LEAST_STEPS = 100  # for data that the gradient sees and the state does not, such as a wave of amplitude zero
_FOLLOWED = 0.2  # h times a rate, up to which every method follows that motion to about 1e-8
# Where the interval holds more of the fastest time scale than this, so many implicit steps do.
_STIFF_STEPS = 400


def settings_at_rest(
    system: System, times: Tensor, out: Tensor, parameters: Tensor, settings: Settings
) -> Settings | None:
    """Those with which to solve again, if a member of `out` is at rest."""
    count = out.shape[0]
    first, middle = as_array(out[0 : count // 2 + 1 : count // 2])
    slack = _STILL * (settings.atol + settings.rtol * abs(first).max(axis=1))
    resting = abs(middle - first).max(axis=1) <= slack
    if not resting.any():
        return None
    spans = as_array(times[-1] - times[0])
    resting &= (as_array((out - out[0]).abs().amax(dim=(0, 2))) <= slack) & (spans > 0)
    if not resting.any():
        return None
    index, span = torch.from_numpy(np.flatnonzero(resting)).to(out.device), float((spans * resting).max())
    start = times[0, 0] if times.shape[1] == 1 else times[0, index]
    radius = float(spectral_radii(jacobians(system.bind(parameters[index]), start, out[0, index])).max())
    if span * radius > _STIFF_STEPS and settings.method != "explicit":
        return dataclasses.replace(settings, method="implicit", longest_step=span / _STIFF_STEPS)
    return dataclasses.replace(
        settings, longest_step=min(span / _LEAST_STEPS, _FOLLOWED / max(radius, 1e-300))
    )
