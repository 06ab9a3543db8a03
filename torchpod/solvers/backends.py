"""The table of backends, and the choice among them."""

from collections.abc import Callable
from typing import NamedTuple

import torch

from ..errors import check_choice
from . import reference
from .compiled import backend as compiled
from .in_torch import backend as in_torch
from .interface import Backend, System


class Entry(NamedTuple):
    integrate: Backend
    obstacle: Callable[[System, torch.device], str | None]  # why it does not apply, if it does not


# "auto" takes the first that applies.
BACKENDS = {
    "compiled": Entry(compiled.integrate, compiled.obstacle),
    "torch": Entry(in_torch.integrate, lambda system, device: None),
    "torchdiffeq": Entry(reference.integrate, lambda system, device: None),
}


def choose(backend: str, system: System, device: torch.device) -> tuple[str, str | None]:
    """The backend's name, and why "auto" did not take the first."""
    check_choice("backend", backend, ("auto", *BACKENDS))
    reason = None
    for name, entry in BACKENDS.items():
        if backend in ("auto", name):
            obstacle = entry.obstacle(system, device)
            if obstacle is None:
                return name, reason
            reason = reason or obstacle
    raise ValueError(f"backend={backend!r} does not apply: {reason}. Use backend='auto'.")
