"""Learns how Python code in the rate must be integrated, from a few calls at the start of a solve."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...arguments import as_array
from ...errors import warn
from ...solvers.interface import Settings
from ...solvers.jacobians import mixed_direction
from ..system import System
from ..user_code import Observed, UserCode

_NUDGE = 0.1  # of the runs' coefficients, by which members are moved to see what follows them
_MANY_STEPS = 1e3  # from which on the noise of a random rate is worth a warning
OWN_TIMES = (
    "The reaction or the closure mixes the members of the batch, as a mean over it or batch norm after train() does. "
    "So the members need the same times and breakpoints. Give them those, or treat each member by itself."
)


class _Trial(NamedTuple):
    rate: Tensor
    results: list[Tensor]  # of every operation of the code


@torch.no_grad()
def traits_of(
    system: System, t: Tensor, parameters: Tensor, starts: Tensor, span: float, settings: Settings | None
) -> UserCode:
    """The system's code with its traits. With `settings`, it warns of noise that they cannot meet."""
    code = system.code
    assert code is not None and code.batch is not None
    observed, count = Observed(), math.prod(code.batch)
    watched = dataclasses.replace(code, observed=observed, refused={"batches"})
    # Inside `forward` the time is not watched, so a reaction is also called apart from it.
    hidden = code.forward is not None and code.reaction is not None
    codes = (watched, dataclasses.replace(watched, forward=None))[: 1 + hidden]
    rates, y = [dataclasses.replace(system, code=c).bind(parameters[:count]) for c in codes], starts[:count]

    def trial(y: Tensor) -> _Trial:
        observed.results = results = list[Tensor]()
        return _Trial([rate(t, y) for rate in rates][0], results)

    plain = _explaining_dtypes(system, lambda: trial(y))
    noise = _greatest(trial(y).rate - plain.rate)
    if settings and noise * span > _MANY_STEPS * (settings.atol + settings.rtol * _greatest(y)):
        warn(
            "The reaction or the closure gives another value at each call, as dropout does after train(). "
            "The steps will be very short. Call eval(), or draw the random numbers before the solve."
        )
    in_step, mixes = observed.reads_values and len(y) > 1, False
    slack = 10 * noise + torch.finfo(y.dtype).eps ** 0.5 * _greatest(plain.rate)
    if len(y) > 1:
        is_first = (torch.arange(len(y), device=y.device) == 0)[:, None]
        moved = y + _NUDGE * (y.abs() + system.structure.runs.size / y.shape[1]) * mixed_direction(y)
        try:
            first, others = trial(torch.where(is_first, moved, y)), trial(torch.where(is_first, y, moved))
        except Exception:  # the code has its own check of the state
            first = others = plain
        followed = _greatest(torch.where(is_first, others.rate, first.rate) - plain.rate)
        mixes = followed > slack
        in_step = in_step or mixes or _follows_both(plain, first, others)

    @functools.cache
    def takes_any_rows() -> bool:
        alike = not in_step and len(y) == count > 1
        return alike and _miss_in_parts(system, t, parameters[:count], y, plain.rate) <= slack

    # A branch that was not taken here may yet read the time.
    later = Observed() if observed.reads_values and not observed.reads_time else None
    return dataclasses.replace(
        code,
        reads_time=observed.reads_time,
        in_step=in_step,
        mixes=mixes,
        takes_any_rows=takes_any_rows,
        observed=later,
    )


def _greatest(x: Tensor) -> float:
    return float(as_array(x.abs().nan_to_num(0.0, 0.0).amax()))


@torch.no_grad()
def _miss_in_parts(system: System, t: Tensor, parameters: Tensor, y: Tensor, expected: Tensor) -> float:
    """How far off the rate is for a part of the batch. Code that holds a tensor for each member fails here."""
    assert system.code is not None
    flat = dataclasses.replace(system, code=dataclasses.replace(system.code, takes_any_rows=lambda: True))
    parts = slice(len(y) // 2, None), slice(-1, None)
    try:
        return max(_greatest(flat.bind(parameters[k])(t, y[k]) - expected[k]) for k in parts)
    except Exception:
        return math.inf


def _follows_both(plain: _Trial, first: _Trial, others: _Trial) -> bool:
    """Whether some number within the code depends on several members, though the rate may not show it yet."""
    shapes = [[x.shape for x in trial.results] for trial in (plain, first, others)]
    if not shapes[0] == shapes[1] == shapes[2]:
        return True
    triples = zip(plain.results, first.results, others.results, strict=True)
    flags = [((a != x) & (b != x) & (x == x)).any().to(plain.rate) for x, a, b in triples]
    return bool(flags) and _greatest(torch.stack(flags)) > 0


def _explaining_dtypes(system: System, call: Callable[[], _Trial]) -> _Trial:
    try:
        return call()
    except RuntimeError as error:
        if any(word in str(error) for word in ("dtype", "scalar type", "type (")):
            error.add_note(
                f"The model is in {system.arrays['mass'].dtype}, and a network in its reaction or closure must be too. "
                "Call .double() on the network, or .float() on the model."
            )
        raise
