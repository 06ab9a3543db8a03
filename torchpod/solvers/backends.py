"""The table of backends, and the choice among them."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch

from ..errors import check_choice
from . import reference
from .compiled import backend as compiled
from .in_torch import backend as in_torch
from .interface import Backend, Settings, System


class Entry(NamedTuple):
    integrate: Backend
    obstacle: Callable[[System, torch.device], str | None]  # why it does not apply, if it does not


# "auto" takes the first that applies.
BACKENDS = {
    "compiled": Entry(compiled.integrate, compiled.obstacle),
    "torch": Entry(in_torch.integrate, lambda system, device: None),
    "torchdiffeq": Entry(reference.integrate, lambda system, device: None),
}


class Choice(NamedTuple):
    asked: str  # by the caller
    name: str
    reason: str | None  # why "auto" did not take the first


def choose(asked: str, system: System, device: torch.device, not_lowered: str | None = None) -> Choice:
    """The only place that decides. `not_lowered` says why the kernels cannot take the user's code, if so."""
    check_choice("backend", asked, ("auto", *BACKENDS))
    reason = None
    for name, entry in BACKENDS.items():
        if asked in ("auto", name):
            obstacle = entry.obstacle(system, device) or (not_lowered if name == "compiled" else None)
            if obstacle is None:
                return Choice(asked, name, reason)
            reason = reason or obstacle
    raise ValueError(f"backend={asked!r} does not apply: {reason}. Use backend='auto'.")


def tries_without_steps(name: str, system: System, settings: Settings) -> bool:
    """Whether the backend of that name first tries `exact.py`. A method or a limit that is asked for means steps."""
    unasked = settings.method == "auto" and settings.max_steps == math.inf
    return name == "compiled" and unasked and system.has_closed_form
