"""The reduced equations in other libraries' solvers. A file is imported only when its peer runs."""

import functools
import importlib.util
import sys
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..by_hand import ByHand

Solvers = dict[str, Callable[[float], ArrayLike]]  # each from rtol to the result, with atol = rtol / 100


@dataclass(frozen=True, eq=False)
class Task:
    """The coefficients `(time, *batch, modes)` from `start`, in its precision, for one `beta` or a vector."""

    equations: ByHand
    t: np.ndarray
    beta: np.ndarray
    start: np.ndarray
    stiff: bool = False
    device: str = "cpu"


@functools.cache
def installed(peer: str) -> bool:
    if missing := importlib.util.find_spec(peer.lower()) is None:
        print(f"{peer} is not installed, so it is left out. See docs/benchmarks.md.", file=sys.stderr)
    return not missing


def solvers(peer: str, task: Task) -> Solvers:
    return importlib.import_module(f".with_{peer.lower()}", __package__).solvers(task)
