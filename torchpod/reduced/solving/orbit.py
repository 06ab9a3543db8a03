"""The reduced model's periodic orbit, its Floquet multipliers and its gradient."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...arguments import check_finite
from ...errors import SolverError
from ...problems.equations import check_autonomous
from ...progress import progress_bar
from ...solvers import backends
from ...solvers.derivatives.transforms import Context, is_dual
from ...solvers.interface import Backend, Report, Schedule, Settings
from ...solvers.orbits import Cycle, Dynamics, Flow, Search, find_cycle, run_searches
from ...solvers.outcomes import Stopped
from ..parameters import Values, as_rows, batch_of, batch_shapes, copied, joined, varied
from ..solution import Orbit, Origin, Owner
from ..system import System
from ..user_code import CLOSURE
from . import checks, networks
from .code_traits import OWN_TIMES, traits_of

_ROWS = 1024  # of monodromy matrices in one solve, which bounds its memory


def periodic_orbit(
    system: System, mu: Values, steps: int, guess: Tensor | None, progress: bool, model: Owner
) -> Orbit:
    checks.check_precision(system.arrays["mass"].dtype)
    batch = batch_of({"guess": () if guess is None else guess.shape[:-1], **batch_shapes(mu)})
    rows, count = as_rows(mu, batch, system.arrays["mass"]), math.prod(batch)
    if torch._C._are_functorch_transforms_active() or is_dual(rows):
        raise ValueError(
            "periodic_orbit cannot run under torch.func or forward-mode differentiation. "
            "Give batches in mu, and differentiate with backward() or torch.autograd.grad."
        )
    if count == 0:
        raise ValueError("mu is an empty batch. Give at least one value.")
    if guess is not None:
        check_finite(guess, "guess")
    system, backend, rows = autonomous(system, batch, rows, "periodic_orbit")
    checks.invalid_members(system, rows.new_zeros(1, 1), rows, None, batch, mark=False)
    orbits = _Orbits(system, rows, backends.BACKENDS[backend.name].integrate)
    with progress_bar("Reduced orbits", count, progress) as advance:
        cycles = orbits.find(None if guess is None else guess.expand(*batch, -1).reshape(count, -1), advance)
    t, coefficients, report = orbits.sample(cycles, steps)
    t, coefficients = t.reshape(steps + 1, *batch), coefficients.reshape(steps + 1, *batch, -1)
    table = torch.from_numpy(report.table)
    if coefficients.requires_grad:
        checks.check_jumps(system, varied(mu))
    monodromy = functools.partial(orbits.monodromies, cycles, batch)
    origin = Origin(model, table, backend.name, backend.reason)
    return Orbit(t, coefficients, copied(mu), origin, t[-1], monodromy)


def autonomous(
    system: System, batch: tuple[int, ...], rows: Tensor, call: str
) -> tuple[System, backends.Choice, Tensor]:
    """As `networks.prepared`, for a search in which each member has its own times. Nothing may read the time."""
    system, backend, rows = networks.prepared(
        system, backends.choose("auto", system, system.device), batch, rows
    )
    _check_autonomous(system, rows, call)
    if system.code is not None and len(rows):
        starts = system.arrays["anchors"][:1].expand(len(rows), -1)
        code = traits_of(system, rows.new_zeros(()), rows, starts, 0, None)
        if code.mixes:
            raise ValueError(OWN_TIMES)
        system = dataclasses.replace(system, code=dataclasses.replace(code, reads_time=False))
    return system, backend, rows


def _check_autonomous(system: System, rows: Tensor, call: str) -> None:
    timed = [f"mu[{name!r}]" for name in system.signals]
    if system.equations.reads_time or system.structure.runs.timed_callable:
        timed.append("a formula of this model")
    if system.code is not None and system.code.closure is not None and not timed:
        alone = dataclasses.replace(system.code, forward=lambda t, c, mu: c)
        start, zero = system.arrays["anchors"][:1], rows.new_zeros(())
        code = traits_of(dataclasses.replace(system, code=alone), zero, rows[:1], start, 0, None)
        timed += ["the closure"] * code.reads_time
    if CLOSURE in system.routines and system.routines[CLOSURE].reads_time:
        timed.append("the closure")
    check_autonomous(timed, call)


class _Cycles(NamedTuple):
    """Of all members, on the device."""

    states: Tensor
    periods: Tensor
    directions: Tensor  # zero where the state is that of greatest energy


class _Orbits:
    """For the parameters `mu` of `(members, parameters)`. The searches run on the host, and their solves as a batch."""

    def __init__(self, system: System, mu: Tensor, integrate: Backend) -> None:
        self.system, self.mu, self.integrate, self.zero = system, mu, integrate, mu.new_zeros(())
        self.tolerance = 1e-8 if system.arrays["mass"].dtype == torch.float64 else 3e-5

    def _flow(
        self, starts: Tensor, times: Tensor, mu: Tensor, accuracy: float = 0.0
    ) -> tuple[Tensor, Report]:
        """Every member gets the tolerance of the most demanding one."""
        rtol, least = (
            0.1 * max(accuracy, 0.1 * self.tolerance),
            float(starts.detach().abs().amax(dim=1).min()),
        )
        settings = Settings(rtol, 0.1 * rtol * max(least, 1e-6 * self.system.structure.runs.size), go_on=True)
        return self.integrate(self.system, Schedule(times), starts, mu, settings)

    def _turn(self, starts: Tensor, times: Tensor, mu: Tensor) -> tuple[Tensor, Report]:
        out, report = self._flow(starts, times, mu)
        if report.outcome.any():
            raise _stopped(report, int(report.outcome.argmax()))
        return out, report

    def _solve(self, members: list[int], flows: list[Flow]) -> list[Tensor | SolverError]:
        times = np.empty((max(len(flow.times) for flow in flows), len(flows)))
        for column, flow in zip(times.T, flows, strict=True):
            column[: len(flow.times)], column[len(flow.times) :] = flow.times, flow.times[-1]
        starts, device = torch.stack([flow.start for flow in flows]), self.mu.device
        mu = self.mu if len(members) == len(self.mu) else self.mu[torch.tensor(members, device=device)]
        accuracy = min(flow.accuracy for flow in flows)
        out, report = self._flow(starts.to(device), torch.from_numpy(times).to(device), mu, accuracy)
        states = out.cpu().unbind(1)
        return [
            _stopped(report, k) if report.outcome[k] else states[k][: len(f.times)]
            for k, f in enumerate(flows)
        ]

    def _lifts(self) -> Tensor:
        return self.system.section("lift", self.zero, self.system.values(self.mu)).expand(len(self.mu), -1)

    def _starts(self) -> Tensor:
        """The problem's own start may lie far from the modes, so the end of the nearest run comes first."""
        arrays = self.system.arrays
        spans = arrays["parameter_ranges"][:, 1] - arrays["parameter_ranges"][:, 0]
        distances = (
            (arrays["anchor_parameters"] - self.mu[:, None, : len(spans)])
            / torch.where(spans > 0, spans, 1.0)
        ).norm(dim=2)
        nearest = arrays["anchors"][distances.argmin(dim=1)]
        return torch.stack(
            [nearest, self.system.own_start(self.zero, self.system.values(self.mu)).expand_as(nearest)]
        )

    def _windows(self, starts: Tensor) -> Tensor:
        """The first to watch: some multiples of the time in which each state would cross its own size."""
        crossing = 30 * starts.norm(dim=1) / self.system.bind(self.mu)(self.zero, starts).norm(dim=1)
        duration = 3 * self.system.structure.runs.duration
        return torch.where(crossing > 0, crossing.double().clamp_max(duration), duration)

    @torch.no_grad()
    def find(self, guesses: Tensor | None, advance: Callable[[int], object]) -> _Cycles:
        starts, arrays = self._starts() if guesses is None else guesses.detach()[None], self.system.arrays
        windows = torch.stack([self._windows(some) for some in starts], dim=1).tolist()
        gram, rest = arrays["gram"][0].sum(dim=0).cpu(), 0.1 * float(arrays["anchors"].norm(dim=1).max())

        def search(mu: list[float], lift: Tensor, starts: Tensor, windows: list[float]) -> Search[Cycle]:
            dynamics, failures = Dynamics(functools.partial(_energy, gram, lift), rest), []
            for start, window in zip(starts, windows, strict=True):
                try:
                    return (yield from find_cycle(dynamics, start, window, self.tolerance))
                except SolverError as failure:
                    failures.append(failure)
            raise SolverError(
                f"mu = {dict(zip(self.system.structure.parameters, mu, strict=False))}: {failures[0]}"
            )

        searches = map(search, self.mu.tolist(), self._lifts().cpu(), starts.cpu().unbind(1), windows)
        found = run_searches(list(searches), self._solve, advance)
        directions = [torch.zeros_like(c.state) if c.direction is None else c.direction for c in found]
        states, periods = torch.stack([c.state for c in found]), self.mu.new_tensor([c.period for c in found])
        return _Cycles(states.to(periods.device), periods, torch.stack(directions).to(periods.device))

    def monodromies(self, cycles: _Cycles, batch: tuple[int, ...]) -> Tensor:
        """`(*batch, modes, modes)`: the derivatives of the states after one period in the starts."""
        size, matrices = cycles.states.shape[1], []
        with torch.inference_mode(False), torch.enable_grad():
            given = cycles.states, cycles.periods, self.mu.detach()
            for part in zip(*(x.split(max(_ROWS // size, 1)) for x in given), strict=True):
                starts, periods, mu = (x.repeat_interleave(size, dim=0) for x in part)
                ends = self._turn(starts.requires_grad_(), torch.stack([0 * periods, periods]), mu)[0][-1]
                matrices += torch.autograd.grad(
                    ends.view(-1, size, size).diagonal(dim1=1, dim2=2).sum(), starts
                )
        return torch.cat(matrices).view(*batch, size, size)

    def sample(self, cycles: _Cycles, steps: int) -> tuple[Tensor, Tensor, Report]:
        """Times and coefficients. Their gradients follow from the implicit function theorem."""
        parts = torch.linspace(0, 1, steps + 1, dtype=torch.float64, device=self.mu.device)[:, None]
        t = parts * cycles.periods
        out, report = self._turn(cycles.states, t, self.mu)
        if not out.requires_grad:
            return t, out, report
        # The orbit closes, and the energy is stationary at its start. One Newton step on these conditions,
        # from a residual whose value is taken away, moves nothing and carries the derivative.
        rate, states = self.system.bind(self.mu), cycles.states.clone().requires_grad_()
        energy = _energy(self.system.arrays["gram"][0].sum(dim=0), self._lifts(), states)
        uphill, slopes = (
            torch.autograd.grad(energy.sum(), states, create_graph=True)[0],
            rate(self.zero, states),
        )
        normals = torch.where(cycles.directions.any(dim=1, keepdim=True), cycles.directions, uphill)
        phases = (normals * slopes).sum(dim=1)
        residual = torch.column_stack([out[-1], phases])
        identity = torch.eye(states.shape[1], dtype=states.dtype, device=states.device)
        closing = torch.cat(
            [self.monodromies(cycles, (len(states),)) - identity, slopes.detach()[..., None]], dim=2
        )
        level = torch.nn.functional.pad(
            torch.autograd.grad(phases.sum(), states, retain_graph=True)[0], (0, 1)
        )
        matrices = torch.cat([closing, level[:, None]], dim=1)
        move = FirstOrder.apply(
            -torch.linalg.solve(matrices, (residual - residual.detach())[..., None])[..., 0], "periodic_orbit"
        )
        out, delay = self._turn(cycles.states + move[:, :-1], t, self.mu)[0], parts * move[:, -1]
        return t + delay, out + delay.to(out.dtype)[..., None] * rate(self.zero, out).detach(), report


def _energy(gram: Tensor, lift: Tensor, c: Tensor) -> Tensor:
    """The squared L2 norm, boundary values included."""
    z = joined([lift, c])
    return ((z @ gram) * z).sum(dim=-1)


def _stopped(report: Report, member: int) -> SolverError:
    return SolverError(
        f"The search for an orbit {Stopped(int(report.outcome[member]), report.reached[member])}"
    )


class FirstOrder(torch.autograd.Function):
    """The identity, which refuses a second derivative: that of one Newton step would be wrong."""

    @staticmethod
    def forward(context: Context, values: Tensor, subject: str) -> Tensor:
        context.subject = subject
        return values.clone()

    @staticmethod
    def backward(context: Context, gradient: Tensor) -> tuple[Tensor, None]:
        if torch.is_grad_enabled():
            raise RuntimeError(
                f"{context.subject} has first derivatives only. Differentiate without create_graph."
            )
        return gradient, None
