"""What a validation found, as the reports need it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import torch

from ..files.signals import as_plain, identity
from ..reduced.model import ReducedModel
from ..reduction.snapshots.distances import NORMS as NORMS
from ..reduction.snapshots.distances import relative_to
from ..signals import Member
from .search import SearchRecord

Reference = dict[str, float | str]  # published figures, and their "source"


@dataclass(frozen=True, eq=False)
class Picture:
    """Both models' states `(species, nodes)` at one time."""

    t: float
    full: np.ndarray
    reduced: np.ndarray


@dataclass(eq=False)
class Check:
    """The reduced model against one run.

    The kinds of error are "model", "projection", "model minus projection" and "estimate". A reduced solve that
    fails leaves only the projection's, and a full solve that fails leaves none.
    """

    mu: Member
    t: np.ndarray = field(default_factory=lambda: np.empty(0))
    failure: str = ""
    errors: dict[str, np.ndarray] = field(default_factory=dict)  # (NORMS, time), relative, for each kind
    species: dict[str, np.ndarray] = field(default_factory=dict)  # (species, time) over the spreads, likewise
    spreads: np.ndarray | None = None  # (species,), zero for one that is zero throughout
    absolute_projection: np.ndarray = field(default_factory=lambda: np.full(2, math.nan))  # the greatest
    by_modes: dict[int, dict[str, np.ndarray]] = field(default_factory=dict)  # the greatest, for each kind
    by_species: dict[str, float] = field(default_factory=dict)  # the model's L2 error over that species' size
    outputs: dict[str, np.ndarray] = field(default_factory=dict)  # (2, time): the run's, then the model's
    own_start: bool = False  # the run does not start from the problem's initial state
    steady: bool = False
    mismatch: str = ""  # says so if the full model does not follow the run either
    period: float = math.nan
    reduced_period: float = math.nan
    full_seconds: float = math.nan
    seconds: float = math.nan
    backend: str = ""
    method: str = ""
    picture: Picture | None = None

    def worst(self, kind: str) -> np.ndarray:
        """The greatest relative error in each of `NORMS`."""
        return self.errors[kind].max(axis=1) if kind in self.errors else np.full(2, math.nan)

    def species_error(self, kind: str = "model") -> float:
        """That of the worst species. It is NaN if the solve failed."""
        return float(self.species[kind].max()) if kind in self.species else math.nan

    def output_error(self, name: str) -> float:
        return float(np.ptp(self.outputs[name], axis=0).max()) if name in self.outputs else math.inf

    @property
    def severity(self) -> tuple[float, float]:
        """Orders runs from the best to the worst. A reduced solve that fails is the worst."""
        error = self.species_error()
        return error if math.isfinite(error) else math.inf, self.species_error("projection")


def share_spreads(checks: Sequence[Check]) -> None:
    """Gives a species that is zero throughout one run its spread in the others, as `reduce` does."""
    pairs = [(check, torch.from_numpy(check.spreads)) for check in checks if check.spreads is not None]
    if not pairs:
        return
    for (check, own), shared in zip(pairs, relative_to(torch.stack([own for _, own in pairs])), strict=True):
        factors = (relative_to(own[None])[0] / shared).numpy()[:, None]
        check.species = {kind: errors * factors for kind, errors in check.species.items()}
        check.spreads = shared.numpy()


@dataclass(frozen=True, eq=False)
class Findings:
    """`tp.validate` has validation runs only, and leaves out what belongs to a study."""

    name: str
    description: str
    rom: ReducedModel
    training: list[Check]
    validation: list[Check]
    reference: Reference = field(default_factory=dict)
    runs: dict[str, int] = field(default_factory=dict)  # how many were solved, cached and read
    seconds: dict[str, float] = field(default_factory=dict)  # for each stage
    cause: str = ""  # why the model is poor on its own runs, if it is
    search: SearchRecord | None = None

    def seen(self, check: Check) -> bool:
        """Whether the model was built on that run's parameter values."""
        if not self.training:
            return any(as_plain(check.mu) == run["mu"] for run in self.rom.provenance["runs"])
        return any(
            all(identity(v) == identity(run.mu[n]) for n, v in check.mu.items()) for run in self.training
        )

    @property
    def unseen(self) -> list[Check]:
        """The finished runs that tell of the model's accuracy. The others only tell how it fits."""
        return [check for check in self.validation if check.errors and not self.seen(check)]

    @property
    def checks(self) -> list[Check]:
        return [*self.training, *self.validation]

    @property
    def measured(self) -> list[Check]:
        """The runs that the full model finished, the worst first."""
        checks = [check for check in (*self.validation, *self.training) if "projection" in check.errors]
        return sorted(checks, key=lambda check: check.severity, reverse=True)

    @property
    def pictured(self) -> list[Check]:
        """Those of the measured runs that have a picture, or else all."""
        return [check for check in self.measured if check.picture is not None] or self.measured

    @property
    def varied(self) -> list[str]:
        """The parameters that differ between runs."""
        names = self.checks[0].mu if self.checks else ()
        return [name for name in names if len({identity(check.mu[name]) for check in self.checks}) > 1]

    @property
    def output_errors(self) -> dict[str, float]:
        """Each output's greatest over the validation runs, or else the training runs, in its own unit."""
        checks = [check for check in self.validation or self.training if check.species]
        names = next((check.outputs for check in checks if check.outputs), ())
        return {name: max(check.output_error(name) for check in checks) for name in names}

    def greatest(self, kind: str = "model") -> dict[str, float]:
        """Each species' error over all runs: infinite if a solve failed, and none if that kind was not measured."""
        if not any(kind == "model" or kind in check.species for check in self.measured):
            return {}
        return {
            name: max(
                float(c.species[kind][s].max()) if kind in c.species else math.inf for c in self.measured
            )
            for s, name in enumerate(self.rom.species)
        }
