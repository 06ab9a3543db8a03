"""What a study found, as the reports need it."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..reduced.model import ReducedModel
from ..reduction.distances import NORMS as NORMS


@dataclass(frozen=True, eq=False)
class Picture:
    """Both models' states `(species, nodes)` at one time."""

    t: float
    full: np.ndarray
    reduced: np.ndarray


@dataclass(eq=False)
class Check:
    """The reduced model against one run. The first axis of every error runs over `NORMS`."""

    mu: dict[str, float]
    t: np.ndarray = field(default_factory=lambda: np.empty(0))
    failure: str = ""
    errors: dict[str, np.ndarray] = field(default_factory=dict)  # relative, over time, for each kind
    species: dict[str, np.ndarray] = field(default_factory=dict)  # (species, time) over the spreads, likewise
    absolute_projection: np.ndarray = field(default_factory=lambda: np.full(2, math.nan))  # the greatest
    by_modes: dict[int, dict[str, np.ndarray]] = field(default_factory=dict)  # the greatest, for each kind
    by_species: dict[str, float] = field(default_factory=dict)  # the model's L2 error over that species' size
    period: float = math.nan
    reduced_period: float = math.nan
    full_seconds: float = math.nan
    seconds: float = math.nan
    backend: str = ""
    method: str = ""
    picture: Picture | None = None

    def worst(self, kind: str) -> np.ndarray:
        return self.errors[kind].max(axis=1) if kind in self.errors else np.full(2, math.nan)

    def species_error(self, kind: str = "model") -> float:
        """That of the worst species. It is NaN if the solve failed."""
        return float(self.species[kind].max()) if kind in self.species else math.nan


@dataclass(frozen=True, eq=False)
class Findings:
    name: str
    description: str
    rom: ReducedModel
    training: list[Check]
    validation: list[Check]
    reference: dict[str, Any]
    runs: dict[str, int]  # how many were solved, cached and read
    seconds: dict[str, float]  # for each stage
    cause: str = ""  # why the model is poor on its own runs, if it is

    def seen(self, check: Check) -> bool:
        """Whether the model was built on that run's parameter values."""
        return any(check.mu == taught.mu for taught in self.training)

    @property
    def varied(self) -> list[str]:
        """The parameters that differ between runs."""
        checks = [*self.training, *self.validation]
        return [name for name in self.rom.defaults if len({check.mu[name] for check in checks}) > 1]

    @property
    def detailed(self) -> list[Check]:
        """The runs that were looked at closely, the worst first."""
        checks = [check for check in (*self.validation, *self.training) if check.picture is not None]
        return sorted(checks, key=lambda check: -check.worst("model")[0])
