"""A model of steady states, tried between its runs.

Galerkin's method gives back any steady state that the modes hold, so the error on the runs says nothing. A further
steady state costs little, and does.
"""

import math

import numpy as np
import torch

from ...errors import SolverError
from ...reduced.model import ReducedModel
from ...signals import Signal
from ..headers import spanning_tree
from ..hyperreduction.terms import is_trainable
from ..sampling import shares_of, values_at, varied
from ..snapshots.distances import measure
from ..snapshots.plan import Plan
from .diagnosis import species_errors

_TRIED = 3  # gaps, the widest
_GOOD, _EXACT = 1e-3, 1e-7


def check_between(plan: Plan, rom: ReducedModel) -> str:
    """Raises the model's `training_errors` to what it finds. It gives the warning, or nothing."""
    names, quiet = varied(plan.ranges), rom.without_warnings()
    if (
        not names
        or is_trainable(rom.reaction)
        or not (rom.structure.steady or _runs_jump_to_rest(plan, quiet))
    ):
        return ""
    shares = shares_of(plan.ranges, [header.mu_at(0) for header in plan.headers])
    gaps = sorted(
        ((gap, k, parent) for k, (parent, gap) in enumerate(spanning_tree(shares)) if gap), reverse=True
    )
    middles = [(shares[k] + shares[parent]) / 2 for _, k, parent in gaps[:_TRIED]]
    middles += [np.full(len(names), 0.5)] * (len(names) > 1)
    worst, warning = _GOOD, ""
    for middle in middles:
        mu = values_at(plan.ranges, dict(zip(names, middle, strict=True)))
        if (errors := _errors(plan, quiet, mu)) is None:
            continue
        known = rom.training_errors or {}
        rom.training_errors = {name: max(error, known.get(name, 0.0)) for name, error in errors.items()}
        if max(errors.values()) > worst:
            worst, where = max(errors.values()), ", ".join(f"{name} = {mu[name]:.4g}" for name in names)
            fault = species_errors(errors) if math.isfinite(worst) else "it finds no steady state"
            warning = (
                f"The reduced model is worse between its runs: at rest for {where}, {fault}. Reduce more runs, "
                'or let tp.greedy(fom, "steady", ranges) choose them.'
            )
    return warning


def _runs_jump_to_rest(plan: Plan, rom: ReducedModel) -> bool:
    """Whether the model is as exact on its runs, since their times are so long that they show steady states alone."""
    signals = any(isinstance(value, Signal) for header in plan.headers for value in header.mu.values())
    timed = signals or plan.model.timed or rom.structure.runs.timed_callable
    if timed or not max((rom.training_errors or {"": math.inf}).values()) <= _EXACT:
        return False
    mu = dict(zip(rom.defaults, rom.anchor_parameters.T, strict=True))
    step = rom.anchors - rom.steady_state(mu, guess=rom.anchors, on_failure="mark").coefficients[0]
    return bool(step.abs().max() <= _GOOD * rom.anchors.abs().max())


def _errors(plan: Plan, rom: ReducedModel, mu: dict[str, float]) -> dict[str, float] | None:
    """None where the full model has no steady state either."""
    found = rom.steady_state(mu, on_failure="mark")
    try:
        run = plan.fom.steady_state(mu, guess=None if found.failed else found)
    except SolverError:
        return None if found.failed else dict.fromkeys(rom.species, math.inf)
    errors = measure(plan.model, rom, np.zeros(1), run.states, mu, ("L2",)).species_errors(found.coefficients)
    return dict(zip(rom.species, torch.nan_to_num(errors[:, 0], math.inf, math.inf).tolist(), strict=True))
