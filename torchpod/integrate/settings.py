"""What both backends are told, and what they tell."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Settings:
    rtol: float
    atol: float
    method: str = "auto"  # or "explicit" or "implicit"
    max_step: float = math.inf
    progress: Callable[[float], None] | None = None  # is told the part of the work that is done, up to 1


@dataclass(frozen=True)
class Report:
    """One entry for each member of a batch."""

    outcome: np.ndarray
    steps: np.ndarray
    rejected: np.ndarray
    evaluations: np.ndarray
    reached: np.ndarray
    stiff: np.ndarray
