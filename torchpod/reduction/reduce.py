"""From runs of a full model to a reduced model."""

import math
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

from ..full.model import FullModel
from ..reduced.model import ReducedModel
from .checks.diagnosis import species_errors
from .headers import Labelled
from .options import Options, ParameterScale
from .snapshots.passes import LocalRuns
from .snapshots.plan import Plan
from .training import train


def reduce(
    fom: FullModel,
    runs: Iterable[Labelled],
    *,
    modes: int | None = None,
    tol: float | None = None,
    product: str = "H1",
    snapshots: str | None = None,
    nonlinearity: str = "deim-quadrature",
    points: int | None = None,
    parameter_scale: ParameterScale = 1.0,
    progress: bool = False,
    estimate: bool = False,
) -> ReducedModel:
    """The POD-Galerkin model of `fom`, on its device. It is tried on its runs, and a poor one gets a warning.

    Args:
        runs: Trajectories, or anything with `.t`, `.mu` and `.states`. The states may load on access: those of
            at most two runs are held at a time.
        modes, tol: As in `pod`. With neither, the tolerance is 1e-5 of the root-mean-square snapshot. With
            "balanced", `tol` is relative to the species' spreads.
        product: "H1" or "L2". A balanced basis is always in L2.
        snapshots: "balanced", which depends on no unit; "dq", difference quotients in time and parameter; or
            "standard", the states themselves. Left out, "dq" if the runs pair and that model follows them, or
            else "balanced".
        nonlinearity: "deim-quadrature", "deim" (at the nodes), "tensor" (polynomials) or "full" (on the mesh).
        points: For each distinct nonlinear term, up to its rank. Left out, enough to add little error.
        parameter_scale: A number, or one for each name, that multiplies distances in the quotients.
        estimate: Also builds what `rom.estimate` needs. That takes no full solve.
    """
    options = Options(modes, tol, product, snapshots, nonlinearity, points, parameter_scale, estimate)
    listed = as_runs(runs)
    trained = train(Plan(fom, listed, options), LocalRuns(listed, progress))
    for note in trained.notes:
        warnings.warn(note, stacklevel=2)
    if trained.cause:
        errors = trained.rom.training_errors or {}
        fails = not math.isfinite(sum(errors.values()))
        fault = "fails on its own runs" if fails else f"is poor on its own runs: {species_errors(errors)}"
        warnings.warn(f"The reduced model {fault}. {trained.cause}", stacklevel=2)
    return trained.rom


def as_runs(runs: Any) -> Sequence[Any]:
    if hasattr(runs, "mu"):
        return [runs]
    if (
        hasattr(runs, "shape")
        or isinstance(runs, str | dict)
        or not (isinstance(runs, Iterable) or hasattr(runs, "__getitem__"))
    ):
        raise TypeError(f"runs is a {type(runs).__name__}. Give a list of Trajectory(t, states, mu).")
    return runs if hasattr(runs, "__getitem__") and hasattr(runs, "__len__") else list(runs)
