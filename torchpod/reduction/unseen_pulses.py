"""Whether the runs pass through states between their output times that the modes do not hold.

A pulse may come and go between two outputs. The model is then right at the times of the runs, and wrong in between.
"""

import numpy as np

from ..errors import SolverError
from ..full.stops import stretches
from ..reduced.model import ReducedModel
from ..signals import Signal
from .diagnosis import full_states, percent
from .distances import measure
from .plan import Plan
from .trial import RunErrors, Trial

_MISSED = 0.1  # of a species' spread, from which on the miss is told
_LOOKS = 4  # breakpoints at which the state is looked at
_BEFORE = 1e-6  # of the gap to the last breakpoint: a wall value that jumps is not to have jumped yet


def unseen_pulses(plan: Plan, rom: ReducedModel, trial: Trial) -> str:
    """The warning, or nothing. One run is solved again, up to the first breakpoints between two of its times."""
    for run in trial.runs:
        header = plan.headers[run.position]
        if len(header.t) > 1 and (plan.model.timed or any(isinstance(v, Signal) for v in header.mu.values())):
            parts = stretches(plan.model, header.mu, header.t, header.t[:0])
            stops = np.setdiff1d(np.concatenate([part.stops for part in parts]), header.t)
            if len(stops):
                return _miss(plan, rom, run, stops) if run.projection.max() < _MISSED / 10 else ""
    return ""


def _miss(plan: Plan, rom: ReducedModel, run: RunErrors, stops: np.ndarray) -> str:
    header = plan.headers[run.position]
    k = int(header.t.searchsorted(stops[0])) - 1
    t = np.append(header.t[k], stops[stops < header.t[k + 1]][:_LOOKS])
    t = np.unique(t - _BEFORE * np.diff(t, prepend=t[0]))
    start = rom.reconstruct(run.distances.projection[k, : rom.dimension], header.mu, t[0])
    try:
        states = full_states(plan.fom, header.mu, t, start)
    except (TimeoutError, SolverError, ValueError):
        return ""
    distances = measure(plan.model, rom, t, states, header.mu, ("L2",))
    misses = distances.species_errors(distances.projection, run.spreads).amax(dim=0)
    if not misses.max() > _MISSED:
        return ""
    return (
        f"The model holds only at the times of its runs. At t = {t[int(misses.argmax())]:g}, between two of them, the "
        f"data switch and the modes miss the state by {percent(float(misses.max()))}. Add times within the pulses."
    )
