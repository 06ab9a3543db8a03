"""A reduced solve of a flat batch, in eager mode: its checks, its schedule, the backend, and its failures."""

import dataclasses
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...arguments import as_array
from ...errors import SolverError, warn
from ...progress import progress_bar
from ...solvers import backends
from ...solvers.derivatives.transforms import is_eager
from ...solvers.interface import Report, Settings
from ...solvers.outcomes import COLLAPSED, DONE, EXHAUSTED, INVALID, LIMITED, Stopped
from ..parameters import times_matrix
from ..system import System
from . import checks, exact
from .code_traits import OWN_TIMES, traits_of
from .schedule import schedule

_LEAST_STEPS = (
    50  # the fewest steps for code that reads the time, so that it is seen even between few outputs
)
_SLOPE_ENTRIES = 2**23  # of the enthalpy's slopes at its points, that are held at a time
_MEMBERS_LISTED = 11  # failed members that an error lists


@dataclass(frozen=True)
class Request:
    """All that a solve is told, apart from tensors."""

    settings: Settings
    backend: backends.Choice
    batch: tuple[int, ...]  # the caller's, by which messages name a member
    varied: tuple[str, ...] = ()  # the parameters that require a gradient
    progress: bool = False
    fixed: tuple[str, ...] = ()  # those that are known to need no derivative. Under a transform, none is.


def solve(
    system: System, request: Request, times: Tensor, parameters: Tensor, starts: Tensor | None
) -> tuple[Tensor, Report]:
    """The coefficients `(times, members, modes)`. `times` has a column for each member, or one for all."""
    count, batch, mark = len(parameters), request.batch, request.settings.go_on
    if count != math.prod(batch):  # a vmap has added members
        batch = (count // math.prod(batch), *batch)
    invalid = checks.invalid_members(system, times, parameters, starts, batch, mark)
    if invalid is None:
        out, report = _solve_valid(system, request, times, parameters, starts)
    else:
        valid = torch.from_numpy(np.flatnonzero(~invalid)).to(parameters.device)
        own = times[:, valid] if times.shape[1] == count else times
        some, part = _solve_valid(
            system, request, own, parameters[valid], None if starts is None else starts[valid]
        )
        out, report = some.new_full((len(times), count, some.shape[2]), math.nan), Report.blank(count)
        out = out.index_copy(1, valid, some)
        report.outcome[:], report.reached[:] = INVALID, as_array(times[0])
        report.table[~invalid] = part.table
    if not mark and report.outcome.any():
        raise _failure(system, report, parameters, batch)
    if system.equations.has_tables and count and not checks.has_warned(system, "range"):
        checks.check_tables(system, times.detach(), parameters.detach(), out.detach())
    if out.requires_grad:
        checks.check_jumps(system, request.varied)
    return out, report


def _solve_valid(
    system: System, request: Request, times: Tensor, parameters: Tensor, starts: Tensor | None
) -> tuple[Tensor, Report]:
    if system.equations.reads_time and len(parameters):
        checks.check_times(system, times)
    if system.signals and len(parameters):
        checks.check_clocks(system, times)
        checks.check_speeds(system, times, parameters, starts is None)
    if starts is None:
        checks.check_own_start(system)
        starts = system.own_start(times[0], system.values(parameters)).expand(len(parameters), -1)
    if len(parameters) == 0:
        return starts.expand(len(times), -1, -1) + parameters.sum().to(starts.dtype), Report.blank(0)
    solve_with = _solve_shifted if system.code is None else _solve_with_python
    return solve_with(system, request, times, parameters, starts)


def _solve_with_python(
    system: System, request: Request, times: Tensor, parameters: Tensor, starts: Tensor
) -> tuple[Tensor, Report]:
    span = float(as_array(times[-1] - times[0]).max())
    code = traits_of(system, times[0, 0], parameters, starts, span, request.settings)
    out, report = _solve_shifted(dataclasses.replace(system, code=code), request, times, parameters, starts)
    if code.observed is not None and code.observed.reads_time:  # it was given the wrong ones
        code = dataclasses.replace(code, reads_time=True, observed=None)
        out, report = _solve_shifted(
            dataclasses.replace(system, code=code), request, times, parameters, starts
        )
    if code.mixes and report.outcome.any():  # the others have seen its state
        report.outcome[report.outcome == DONE] = report.outcome.max()
        return torch.where(out.new_zeros((), dtype=torch.bool), out, math.nan), report
    if code.mixes and out.requires_grad and report.implicit.any():
        warn(
            "The implicit method's gradient is inexact for code that mixes the members of the batch. "
            "Use method='explicit', or treat each member by itself."
        )
    return out, report


def _solve_shifted(
    system: System, request: Request, times: Tensor, parameters: Tensor, starts: Tensor
) -> tuple[Tensor, Report]:
    """A backend integrates the projection of the whole state, which differs from c where the lift moves."""
    if system.equations.stored:
        return _solve_for_enthalpy(system, request, times, parameters, starts)
    if not system.lift_moves:
        return _integrate(system, request, times, parameters, starts)
    mu = system.values(parameters)
    _, inverse, shift = system.mass(mu)
    if inverse is None and not shift.requires_grad:
        system = dataclasses.replace(system, known_shift=shift)
    read = system.before_jumps(times, mu)
    theta = system.section("lift", read, mu).expand(len(times), len(parameters), -1)
    if read is not times and (times.requires_grad or parameters.requires_grad):
        times = _outputs_before_jumps(times, read)
    out, report = _integrate(system, request, times, parameters, starts + times_matrix(theta[0], shift))
    if shift.ndim > 2:
        return out - times_matrix(theta, shift), report
    # For a long log a second array of this size costs as much as the solve.
    followed = out.requires_grad or theta.requires_grad or not is_eager()
    add = torch.addmm if followed or not out.is_contiguous() else Tensor.addmm_
    return add(out.flatten(0, 1), theta.flatten(0, 1), shift, alpha=-1).view(out.shape), report


def _solve_for_enthalpy(
    system: System, request: Request, times: Tensor, parameters: Tensor, starts: Tensor
) -> tuple[Tensor, Report]:
    mu = system.values(parameters)
    content, read = system.content(mu), system.before_jumps(times, mu)
    if read is not times and (times.requires_grad or parameters.requires_grad):
        times = _outputs_before_jumps(times, read)
    y, report = _integrate(system, request, times, parameters, content(read[0], starts))
    found = None
    if request.backend.name == "compiled":
        bound = system.compiled().bind(as_array(parameters).copy())
        found = torch.from_numpy(bound.states(as_array(read.expand(y.shape[:2])), as_array(y))).to(y.dtype)  # type: ignore[union-attr]
    if found is None or y.requires_grad or not is_eager():
        step = max(1, _SLOPE_ENTRIES // (len(parameters) * system.arrays["enthalpy_gather"].numel()))
        parts = (slice(k, k + step) for k in range(0, len(y), step))
        found = torch.cat([content.state(read[k], y[k], None if found is None else found[k]) for k in parts])
    lost = (as_array(found)[..., 0] != as_array(found)[..., 0]).any(axis=0) & (report.outcome == DONE)
    report.outcome[lost] = COLLAPSED
    return found, report


def _outputs_before_jumps(times: Tensor, read: Tensor) -> Tensor:
    """The projection is continuous at a jump, but its derivatives in the output's time and in the jump's are not."""
    moves = as_array(read) - as_array(times)
    if not moves[1:].any():
        return times
    moves = moves[:, :1] if (moves == moves[:, :1]).all() else moves
    plain = as_array(times)
    wanted = np.minimum.accumulate((plain + moves)[::-1])[::-1].clip(min=plain[0])
    return torch.from_numpy(wanted).to(times.device) + (times - times.detach())


def _integrate(
    system: System, request: Request, times: Tensor, parameters: Tensor, starts: Tensor
) -> tuple[Tensor, Report]:
    if backends.tries_without_steps(request.backend.name, system, request.settings) and (
        found := exact.solve(system, times, parameters, starts, request.settings.rtol, request.fixed)
    ):
        return found
    integrate = backends.BACKENDS[request.backend.name].integrate
    plan, parameters = schedule(system, times, parameters)
    if system.code is not None and system.code.mixes and not plan.is_shared:
        raise ValueError(OWN_TIMES)
    if system.code_reads_time:
        longest = float(as_array(times[-1] - times[0]).max()) / _LEAST_STEPS or math.inf
        request = dataclasses.replace(
            request, settings=dataclasses.replace(request.settings, longest_step=longest)
        )
    if not request.progress:
        return integrate(system, plan, starts, parameters, request.settings)
    with _progress(request.settings) as settings:
        return integrate(system, plan, starts, parameters, settings)


@contextmanager
def _progress(settings: Settings) -> Iterator[Settings]:
    shown = 0.0

    def show(done: float) -> None:
        """The bar waits while work is done again."""
        nonlocal shown
        if done > shown:
            advance(done - shown)
            shown = done

    with progress_bar("Reduced solve", 1.0, True) as advance:
        yield dataclasses.replace(settings, progress=show)


def _failure(system: System, report: Report, parameters: Tensor, batch: tuple[int, ...]) -> SolverError:
    failed = np.flatnonzero(report.outcome)
    first, outcome = failed[0], int(report.outcome[failed[0]])
    values = dict(zip(system.structure.parameters, as_array(parameters)[first].tolist(), strict=False))
    stop = str(Stopped(outcome, report.reached[first]))
    stop += "" if outcome == LIMITED else " Too few modes or points can do this too."
    stop += " If you chose method='explicit', try 'auto'." if outcome == EXHAUSTED else ""
    mu = {**values, **system.signals}
    if not batch:
        return SolverError(f"The reduced solve for mu = {mu} {stop}")
    names = [
        str(m if len(batch) == 1 else tuple(map(int, np.unravel_index(m, batch))))
        for m in failed[:_MEMBERS_LISTED]
    ]
    others = (
        f" So did members {', '.join(names[1:])}{' and more' * (len(failed) > _MEMBERS_LISTED)}."
        if names[1:]
        else ""
    )
    return SolverError(
        f"Member {names[0]} of the batch, with mu = {mu}, {stop}{others} "
        "With on_failure='mark' the others finish, and `.failed` marks such members."
    )
