"""What the runs cover beyond their ranges, for the warnings of a solve. `reduced/coverage.py` reads it."""

import numpy as np
import torch

from ...full.operators.system import System
from ...reduced.coverage import fast_pulse, is_narrow, linear_inputs
from ...reduced.equations import Equations
from ...reduced.structure import Structure
from ...signals import Signal
from ..snapshots.plan import Plan

_SAME_TIME = 1e-9  # of a run's span: times that only rounding parts
_MARGIN = 2.0  # by which the pulses of a later signal may be higher than those of the runs' own
_AT_REST = 1e-6  # of the rate with the input
_ANYWHERE = 0.62  # of a range. At its ends or in its middle a coefficient may vanish.


def resolutions(plan: Plan) -> dict[str, float]:
    """For each parameter the shortest time in which the runs show its effect, or in which it pulses itself.

    A constant acts as a step at the start, so only the first interval counts for it.
    """
    found: dict[str, float] = {}
    for header in plan.headers:
        gaps = np.diff(header.t)
        gaps = gaps[gaps > _SAME_TIME * gaps.sum()]
        for name, value in header.mu.items() if len(gaps) else ():
            time = min(found.get(name, np.inf), gaps.min() if isinstance(value, Signal) else gaps[0])
            if isinstance(value, Signal):
                course = value.times.numpy(), value.values.numpy()[None], value.kind
                width = plan.ranges[name].high - plan.ranges[name].low
                while fast_pulse(*course, time, width, _MARGIN) is not None:
                    time /= 2
            found[name] = float(time)
    return found


def sole_inputs(plan: Plan, structure: Structure) -> tuple[str, ...]:
    """Those of a linear problem that hardly vary in the runs, but without which the start is at rest.

    All that the runs show is then their response, so that it scales.
    """
    model, start = plan.model, float(plan.headers[0].t[0])
    if plan.terms or model.timed:
        return ()
    inputs = linear_inputs(Equations(structure))
    mu = {name: span.at(0.0 if name in inputs else _ANYWHERE) for name, span in plan.ranges.items()}

    def rate(name: str, value: float) -> float:
        own = mu | {name: value}
        state = model.with_walls(model.initial(start, own), start, own)
        return float(torch.linalg.vector_norm(System(model, own, start).rate(start, state.flatten())))

    return tuple(
        name
        for name, span in plan.ranges.items()
        if name in inputs
        and span.high != 0
        and is_narrow(span.low, span.high)
        and rate(name, 0.0) < _AT_REST * rate(name, span.high)
    )
