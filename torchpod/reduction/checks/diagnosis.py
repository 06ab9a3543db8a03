"""Why a model is poor, and what would help: it misses its runs or a pulse between their times, or is slow."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from ...errors import SolverError
from ...full.model import FullModel
from ...full.operators.system import System
from ...full.stepping.march import integrate
from ...full.stepping.stops import stretches
from ...reduced.model import ReducedModel
from ...signals import Member, Signal
from ..basis.balanced import SpeciesSpace
from ..headers import Header
from ..hyperreduction.terms import is_trainable
from ..pod.decomposition import IncrementalPOD
from ..snapshots.distances import measure
from ..snapshots.passes import Pass, RunStore
from ..snapshots.plan import Plan
from .trial import RunErrors, Trial, solve_run

POOR = 1e-2  # a species' error above this is told
FAR = 5.0  # one error is far above another from this ratio on
_UNSEEN = 30.0  # a species whose error is this many times the POD's own has not counted in the POD
_SMALL = 1e-2  # a species with less than this share of the greatest spread has little say in shared modes
_CHECK_RTOL = 1e-6  # of the full solve that tests a run
_FULL_STEPS = 5000  # after which it is given up
_BALANCE = 'Use snapshots="balanced", in which every species counts by its own spread.'


def percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share < 0.1 else f"{100 * share:,.0f}%"


def species_errors(errors: Mapping[str, float]) -> str:
    """As in "c is 23% off, T 0.4%", the worst first."""
    (name, error), *others = sorted(errors.items(), key=lambda item: -item[1])
    return ", ".join([f"{name} is {percent(error)} off", *(f"{n} {percent(e)}" for n, e in others)])


@dataclass(frozen=True)
class Symptoms:
    """What is known of a poor solve. Errors are those of the worst species. The dear tests are made on demand."""

    error: float
    projection: float | None = None  # of the true solution, if that is known
    fit: float | None = None  # how well the modes hold the training runs, if this is another run
    untried: bool = False  # neither this run nor the training runs are known to be held, as after `truncate`
    outside: Sequence[str] = ()  # the parameters that leave their ranges
    far_start: bool = False  # the modes miss the first state, which is not the problem's own
    lost: str = ""  # what a shared POD has given no weight
    small: str = ""  # a species that shares its modes with far greater ones
    limit: str = ""  # the argument that stopped a search, as in "max_runs=3"
    searched: bool = False  # a search chose the modes and the points, so the user sets only its tolerance
    mismatch: Callable[[], str] = str  # says so if the full model does not follow the run either
    points_help: Callable[[], bool] = bool


def diagnose(rom: ReducedModel, seen: Symptoms) -> str:
    """The cause with its remedy. It begins with its gist, up to a colon or a full stop."""
    if seen.limit:
        return f"It has reached {seen.limit}. Allow more, or narrow the ranges."
    if (projection := seen.projection) is None:
        return "Build the model on runs like this solve, or with more modes."
    unheld, counts = projection > min(POOR, seen.error / FAR), [len(x) for x in rom.interpolation_points]
    if unheld and seen.fit is not None and projection > FAR * seen.fit:
        return _unlike_the_training(rom.dimension, seen, seen.fit, projection)
    if unheld and seen.lost:
        return (
            f"The snapshot set has lost {seen.lost}: its projection is {percent(projection)} off. {_BALANCE}"
        )
    if projection <= seen.error / FAR:
        if other_equations := seen.mismatch():
            return other_equations
        if seen.points_help() or (seen.untried and not unheld and 0 < sum(counts) < rom.dimension):
            points = " + ".join(map(str, counts))
            return f"There are too few points: {points} for {rom.dimension} modes. Use more, or leave `points` out."
        if seen.small:
            return (
                f"The snapshot set has lost {seen.small}, which is small beside the other species. {_BALANCE}"
            )
    more = "Ask for a greater tol, a shorter time or narrower ranges." if seen.searched else ""
    if unheld:
        return (
            f"There are too few modes: with {rom.dimension} even the projection is {percent(projection)} off. "
            f"Where fronts travel or patterns form, POD does badly and needs many. "
            + (
                more
                or "Use more modes, or a smaller tol." + " More training runs may help too." * seen.untried
            )
        )
    if is_trainable(rom.reaction):
        return f"The reaction is not trained well enough: the modes hold the run to {percent(projection)}."
    if counts and rom.provenance["nonlinearity"] == "deim":
        return (
            'DEIM at the nodes has an error floor, and can be unstable. Use nonlinearity="deim-quadrature".'
        )
    if seen.searched and rom.structure.steady and seen.error == math.inf:
        return "There may be no steady state there. Check with fom.steady_state, and narrow the ranges."
    if seen.searched:
        return (
            "The search has stalled: further vectors no longer lower the error. That happens near the limit of "
            f"rounding, and where the equations are unstable, as with fronts and patterns. {more}"
        )
    return (
        f"The modes hold the run to {percent(projection)}, but the reduced equations are unstable: they amplify "
        "the little that is left out. POD does badly so on fronts and patterns. "
        "Use more modes or a smaller tol, or a shorter time."
    )


def _unlike_the_training(modes: int, seen: Symptoms, fit: float, projection: float) -> str:
    held = (
        f"with {modes} mode{'s' * (modes != 1)} the training snapshots are held to {percent(fit)}, but that run "
        f"only to {percent(projection)}"
    )
    if seen.outside:
        names = " and ".join(seen.outside)
        return f"The run takes {names} outside the training range: {held}. Train on a wider range."
    if seen.far_start:
        return f"The run starts far from the training runs: {held}. Add runs from such starts."
    return (
        f"There are too few runs: {held}. POD does badly between these runs, as when fronts or patterns move with "
        "the parameters, and beyond their end. Add training values, steps or time, or narrow the range."
    )


def on_own_runs(
    plan: Plan,
    runs: RunStore,
    rom: ReducedModel,
    trial: Trial,
    relative_tail: float,
    with_more_points: Callable[[], ReducedModel | None],
) -> Symptoms:
    """Those of the worst run of a `trial`."""
    run = trial.worst
    species = int((run.model if math.isfinite(trial.error) else run.projection).amax(dim=1).argmax())
    projection = float(run.projection[species].max())
    shared = plan.options.snapshots in ("dq", "standard")  # left out, the balanced set was no better
    lost = "the start of " * (float(run.projection[species, 0]) > projection / 2) + rom.species[species]
    dwarfed = shared and float(run.spreads.min() / run.spreads.max()) < _SMALL
    return Symptoms(
        trial.error,
        projection,
        lost=lost if shared and projection > _UNSEEN * relative_tail else "",
        small=rom.species[int(run.spreads.argmin())] if dwarfed else "",
        mismatch=lambda: _mismatch(plan, runs, run),
        points_help=lambda: _points_help(plan, run, with_more_points()),
    )


def _points_help(plan: Plan, run: RunErrors, richer: ReducedModel | None) -> bool:
    if richer is None:
        return False
    again = solve_run(richer, plan.headers[run.position], run.position, run.distances, run.spreads)
    return 2 * float(again.model.max()) < float(run.model.max())


def full_states(fom: FullModel, mu: Member, t: np.ndarray, start: Tensor) -> Tensor:
    """A solve that serves as a check. It raises `TimeoutError` if it takes too many steps."""
    steps = itertools.count()

    def advance(length: float) -> None:
        if next(steps) > _FULL_STEPS:
            raise TimeoutError

    system = System(fom.discretisation, mu, float(t[0]))
    system.warns_of_mesh = False
    return integrate(system, t, start, _CHECK_RTOL, advance)


def full_miss(fom: FullModel, header: Header, states: Tensor, spreads: Tensor) -> float:
    """The full model's greatest distance from `states`, which are the first of a run, in the run's `spreads`.

    It is zero if the solve takes too long to tell.
    """
    try:
        own = full_states(fom, header.mu, header.t[: len(states)], states[0])
    except TimeoutError:
        return 0.0
    except (SolverError, ValueError):
        return math.inf
    misses, model = own.sub_(states).div_(spreads[:, None]), fom.discretisation
    return float(SpeciesSpace(model).norms(misses).max()) * math.sqrt(model.space.mass.sum())


def mismatch(header: Header, errors: np.ndarray, reached: float, miss_over: Callable[[int], float]) -> str:
    """Up to where the reduced model goes wrong, the full one must follow the run.

    `errors` `(time,)` are the reduced model's. `miss_over` gives `full_miss` for a number of states.
    """
    wrong = errors >= errors.max() / 3 if np.isfinite(errors).all() else header.t >= reached
    last = min(max(1, int(wrong.argmax())), len(header.t) - 1)
    miss = miss_over(last + 1)
    if miss < min(errors[last] / 3, POOR):
        return ""
    how = f"is {percent(miss)} off by t = {header.t[last]:g} too" if math.isfinite(miss) else "fails too"
    return (
        f"The runs do not solve these equations: from the first state of runs[{header.index}], the full model "
        f"{how}. Check each run's mu, that its nodes are in the order of fom.nodes, and its units. "
        "fom.read_run puts a file's values in that order."
    )


class _FullSolve(Pass[float]):
    label = "Diagnosis"

    def __init__(self, plan: Plan, run: RunErrors, count: int) -> None:
        super().__init__(plan, [run.position])
        self.spreads, self.count = run.spreads, count

    def visit(
        self, position: int, states: Tensor, parent: Tensor | None, pods: list[IncrementalPOD]
    ) -> float:
        return full_miss(self.plan.fom, self.plan.headers[position], states[: self.count], self.spreads)


def _mismatch(plan: Plan, runs: RunStore, run: RunErrors) -> str:
    def miss_over(count: int) -> float:
        return runs.gather(_FullSolve(plan, run, count)).results[run.position]

    return mismatch(
        plan.headers[run.position], run.model.amax(dim=0).numpy(force=True), run.reached, miss_over
    )


# A reduced rate of so many multiply-adds makes a solve as dear as a full one: a share for the full model's overhead,
# and one for each unknown. They are fitted to the "large" benchmark, in 1D, where the full model is at its best.
_OVERHEAD, _PER_UNKNOWN = 100_000, 100


def no_gain(rom: ReducedModel) -> str:
    """The warning for a model that is about as dear as the full one, or nothing."""
    tensors = (getattr(rom, f"tensor_{k}") for k in range(len(rom.structure.degrees)))
    terms = sum(operator.numel() for operator in (rom.gather, rom.scatter, *tensors))
    work, unknowns = terms + rom.dimension**2, rom.basis[0].numel()
    if work < _OVERHEAD + _PER_UNKNOWN * unknowns * rom.nodes.shape[1] ** 2:
        return ""
    points = sum(block.count for block in rom.structure.terms)
    remedy = (
        "Use fewer modes or points, or the default nonlinearity" if 2 * terms > work else "Use fewer modes"
    )
    return (
        f"The reduced model gains little or nothing in speed: with {rom.dimension} modes and {points} points its rate "
        f"takes {work:,} multiplications, and the full model has only {unknowns:,} unknowns. {remedy}, if the "
        "accuracy allows. Its batches and gradients may still be of use."
    )


_MISSED = 0.1  # of a species' spread, from which on the miss is told
_LOOKS = 4  # breakpoints at which the state is looked at
_BEFORE = 1e-6  # of the gap to the last breakpoint: a wall value that jumps is not to have jumped yet


def unseen_pulses(plan: Plan, rom: ReducedModel, trial: Trial) -> str:
    """The warning, or nothing. One run is solved again, up to the first breakpoints between two of its times."""
    for run in trial.runs:
        header = plan.headers[run.position]
        if len(header.t) > 1 and (plan.model.timed or any(isinstance(v, Signal) for v in header.mu.values())):
            parts = stretches(plan.model, header.mu, header.t, header.t[:0])
            stops = np.setdiff1d(np.concatenate([part.stops for part in parts]), header.t)
            if len(stops):
                return _miss(plan, rom, run, stops) if run.projection.max() < _MISSED / 10 else ""
    return ""


def _miss(plan: Plan, rom: ReducedModel, run: RunErrors, stops: np.ndarray) -> str:
    header = plan.headers[run.position]
    k = int(header.t.searchsorted(stops[0])) - 1
    t = np.append(header.t[k], stops[stops < header.t[k + 1]][:_LOOKS])
    t = np.unique(t - _BEFORE * np.diff(t, prepend=t[0]))
    start = rom.reconstruct(run.distances.projection[k, : rom.dimension], header.mu, t[0])
    try:
        states = full_states(plan.fom, header.mu, t, start)
    except (TimeoutError, SolverError, ValueError):
        return ""
    distances = measure(plan.model, rom, t, states, header.mu, ("L2",))
    misses = distances.species_errors(distances.projection, run.spreads).amax(dim=0)
    if not misses.max() > _MISSED:
        return ""
    return (
        f"The model holds only at the times of its runs. At t = {t[int(misses.argmax())]:g}, between two of them, the "
        f"data switch and the modes miss the state by {percent(float(misses.max()))}. Add times within the pulses."
    )
