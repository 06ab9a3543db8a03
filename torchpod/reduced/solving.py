"""A reduced solve: its batch, the choice of backend, and what is said when it fails."""

import dataclasses
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ..arguments import as_list, as_times, check_finite
from ..errors import SolverError, check_choice
from ..integrate import any_device, groups
from ..integrate.outcomes import EXHAUSTED, Stopped
from ..integrate.settings import Report, Settings
from ..kernels.caching import enabled
from ..progress import progress_bar
from . import checks, compiled
from .rate import bind_rate
from .solution import Solution

if TYPE_CHECKING:
    from .model import ReducedModel


def solve(
    rom: "ReducedModel",
    t: Any,
    given: Any,
    initial: Any,
    accuracy: tuple[Any, Any, str],
    backend: str,
    on_failure: str,
    progress: bool,
) -> Solution:
    times = as_times(t, rom.mass.device).clone()  # the solution keeps them, and the caller may change its own
    mu, settings = rom.lift.resolve(given), checks.settings_for(rom, *accuracy)
    check_choice("backend", backend, ("auto", "compiled", "torchdiffeq"))
    check_choice("on_failure", on_failure, ("raise", "mark"))
    starts = None if initial is None else rom.lift.coefficients(initial, "initial")
    batch = rom.lift.batch(() if starts is None else starts.shape[:-1], mu, "initial")
    first = times[0].to(rom.mass.dtype)
    try:
        checks.check_parameters(rom, mu, first)
        if starts is not None:
            check_finite(starts, "initial")
    except RuntimeError as error:
        if "vmap" not in str(error):
            raise
        raise ValueError(
            "solve cannot run under vmap. It takes batches itself: give them in mu or initial."
        ) from None
    if starts is None:
        checks.check_own_start(rom)
        starts = own_start(rom, first, mu)
    count = math.prod(batch)
    starts = starts.expand(*batch, -1).reshape(count, rom.dimension)
    columns = [value.expand(batch) for value in mu] if batch else mu
    values = torch.stack(columns, dim=-1).view(count, len(mu)) if mu else starts.new_zeros(count, 0)
    backend = choose_backend(rom, backend, times)
    if rom._timed:  # data can be quiet at first, and a long step would miss what follows
        checks.check_times(rom, times.detach())
        settings = dataclasses.replace(
            settings, max_step=float((times[-1] - times[0]).detach()) / 50 or math.inf
        )
    run = _integrate_with_bar if progress else integrate
    out, report = run(rom, times, starts, values, settings, backend, on_failure == "mark")
    if out.requires_grad and (
        careful := _resolving_rest(rom, times, out.detach(), values.detach(), settings)
    ):
        out, report = run(rom, times, starts, values, careful, backend, on_failure == "mark")
    if on_failure == "raise" and report.outcome.any():
        raise _failure(rom, report, values, batch)
    named = remembered(rom, mu)
    if out.requires_grad:
        checks.check_jumps(rom, named)
    return Solution(times, out.view(len(times), *batch, rom.dimension), named, rom, report, backend)


def remembered(rom: "ReducedModel", mu: Sequence[Tensor]) -> dict[str, Tensor]:
    """Copies, since an optimiser may change the caller's tensors before the states are asked for."""
    return {name: value.clone() for name, value in zip(rom.lift.names, mu, strict=True)}


def own_start(rom: "ReducedModel", t: Tensor, mu: Sequence[Tensor]) -> Tensor:
    """The projection of the problem's initial value."""
    return rom.coefficients["start"].values(t, mu) @ rom.start  # type: ignore[operator]


def choose_backend(rom: "ReducedModel", backend: str, times: Tensor) -> str:
    obstacle = None if backend == "torchdiffeq" else _obstacle(rom, times)
    if backend == "compiled" and obstacle:
        raise ValueError(
            f"backend='compiled' does not apply: {obstacle}. Use backend='auto' or 'torchdiffeq'."
        )
    return "torchdiffeq" if obstacle or backend == "torchdiffeq" else "compiled"


def _runs_python(rom: "ReducedModel") -> bool:
    return rom.reaction is not None or rom._is_altered()


def _obstacle(rom: "ReducedModel", times: Tensor) -> str | None:
    if not times.is_cpu:
        return "the model is not on the CPU"
    if not enabled():
        return "compiled kernels are switched off"
    if _runs_python(rom):
        return "the reaction or forward is Python code"
    if any_device.is_transformed():
        return "torch.func or forward-mode differentiation is active"
    if torch.is_grad_enabled() and (times.requires_grad or compiled.has_trainable_operators(rom)):
        return "it differentiates in mu and initial only, and t or an operator requires a gradient"
    return None


def integrate(
    rom: "ReducedModel",
    times: Tensor,
    starts: Tensor,
    mu: Tensor,
    settings: Settings,
    backend: str,
    go_on: bool,
) -> tuple[Tensor, Report]:
    """For `starts` of `(members, modes)` and `mu` of `(members, parameters)`."""

    def in_torch(starts: Tensor, mu: Tensor) -> tuple[Tensor, Report]:
        own_times = not _runs_python(rom)
        return groups.integrate(
            lambda members: member_rate(rom, mu[members]), times, starts, settings, go_on, own_times
        )

    if backend == "torchdiffeq":
        return in_torch(starts, mu)
    return compiled.integrate(rom, times, starts, mu, settings, lambda *given: in_torch(*given)[0])


def _integrate_with_bar(
    rom: "ReducedModel", times: Tensor, starts: Tensor, mu: Tensor, settings: Settings, *options: Any
) -> tuple[Tensor, Report]:
    shown = 0.0

    def show(done: float) -> None:
        """The bar waits while work is done again."""
        nonlocal shown
        if done > shown:
            advance(done - shown)
            shown = done

    with progress_bar("Reduced solve", 1.0, True) as advance:
        return integrate(rom, times, starts, mu, dataclasses.replace(settings, progress=show), *options)


def member_rate(rom: "ReducedModel", mu: Tensor) -> any_device.Rate:
    values = list((mu[0] if len(mu) == 1 else mu).unbind(-1))
    if rom._is_altered():
        named = dict(zip(rom.lift.names, values, strict=True))
        return _time_by_time(lambda t, c: rom(t, c, named))
    return bind_rate(rom, values) if rom.reaction is None else _time_by_time(bind_rate(rom, values))


def _time_by_time(rate: any_device.Rate) -> any_device.Rate:
    """The user's code is written for one time a call, and would broadcast several against the wrong axis."""
    return lambda t, c: (
        torch.stack([rate(now, y) for now, y in zip(t.flatten(), c, strict=True)]) if t.ndim else rate(t, c)
    )


def _resolving_rest(
    rom: "ReducedModel", times: Tensor, out: Tensor, mu: Tensor, settings: Settings
) -> Settings | None:
    """Steps for a batch with a member at rest, whose error estimate is zero although its gradient moves."""
    slack = 1e3 * (settings.atol + settings.rtol * out[0].abs().amax(dim=-1))
    resting = (out[len(out) // 2] - out[0]).abs().amax(dim=-1) <= slack
    if len(times) == 1 or not bool(resting.any()):
        return None
    resting &= (out - out[0]).abs().amax(dim=(0, 2)) <= slack
    if not bool(resting.any()):
        return None
    jacobians = any_device.jacobians(
        member_rate(rom, mu[resting]), times[0].detach().to(out.dtype), out[0, resting]
    )
    span, radius = float((times[-1] - times[0]).detach()), float(any_device.spectral_radii(jacobians).max())
    if span * radius > 400 and settings.method != "explicit":
        return dataclasses.replace(settings, method="implicit", max_step=span / 400)
    return dataclasses.replace(settings, max_step=min(span / 100, 0.2 / max(radius, 1e-300)))


def _failure(rom: "ReducedModel", report: Report, mu: Tensor, batch: tuple[int, ...]) -> SolverError:
    failed = np.flatnonzero(report.outcome)
    first = failed[0]
    values = dict(zip(rom.lift.names, as_list(mu[first]), strict=True))
    stop = f"{Stopped(report.outcome[first], report.reached[first])} Too few modes or points can do this too."
    stop += " If you chose method='explicit', try 'auto'." if report.outcome[first] == EXHAUSTED else ""
    if not batch:
        return SolverError(f"The reduced solve for mu = {values} {stop}")
    names = [str(m if len(batch) == 1 else tuple(map(int, np.unravel_index(m, batch)))) for m in failed[:11]]
    others = f" So did members {', '.join(names[1:])}{' and more' * (len(failed) > 11)}." if names[1:] else ""
    return SolverError(
        f"Member {names[0]} of the batch, with mu = {values}, {stop}{others} "
        "With on_failure='mark' the others finish, and `.failed` marks such members."
    )
