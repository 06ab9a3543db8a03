"""From runs of a full model to a reduced model."""

from collections.abc import Iterable, Sequence
from typing import Any

from torch import Tensor

from ..full.model import FullModel
from ..progress import progress_bar
from ..reduced.model import ReducedModel
from .assembly import assemble
from .plan import Options, Plan


def reduce(
    fom: FullModel,
    runs: Sequence[Any],
    *,
    modes: int | None = None,
    tol: float | None = None,
    product: str = "H1",
    snapshots: str = "dq",
    nonlinearity: str = "deim-quadrature",
    points: int | None = None,
    parameter_scale: Any = 1.0,
    progress: bool = False,
) -> ReducedModel:
    """The POD-Galerkin model of `fom`, on its device.

    Args:
        runs: Trajectories, or anything with `.t`, `.mu` and `.states`. The states may load on access: those of
            at most two runs are held at a time.
        modes, tol: As in `pod`. With neither, the tolerance is 1e-5 of the root-mean-square snapshot.
        product: "H1" or "L2".
        snapshots: "dq", difference quotients in time and parameter, or "standard", the states themselves.
        nonlinearity: "deim-quadrature", "deim" (at the nodes), "tensor" (polynomials) or "full" (on the mesh).
        points: For each distinct nonlinear term, up to its rank. Left out, enough to add little error.
        parameter_scale: A number, or one for each name, that multiplies distances in the quotients.
    """
    options = Options(modes, tol, product, snapshots, nonlinearity, points, parameter_scale)
    runs = as_runs(runs)
    plan = Plan(fom, runs, options)
    gathered = plan.nothing()
    held: dict[int, Tensor] = {}
    with progress_bar("Reduction", len(runs) + 1, progress) as advance:
        for position, header in enumerate(plan.headers):
            needed = [p for p in (position, header.parent) if p is not None]
            held = {p: held[p] for p in needed if p in held}
            for p in set(needed) - set(held):
                held[p] = plan.states(p, runs[plan.headers[p].index].states)
            plan.gather(
                gathered, position, held[position], None if header.parent is None else held[header.parent]
            )
            advance(1)
        held.clear()
        return assemble(plan, gathered)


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
