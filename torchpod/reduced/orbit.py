"""The reduced model's periodic orbit, its Floquet multipliers and its gradient."""

import dataclasses
import functools
import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ..arguments import check_finite
from ..errors import SolverError
from ..integrate import backends
from ..integrate.interface import Report, Schedule, Settings
from ..integrate.orbits import Cycle, Dynamics, find_cycle
from ..integrate.outcomes import Stopped
from ..integrate.transforms import Context, is_dual
from ..problems.equations import check_autonomous
from ..progress import progress_bar
from . import checks, networks, solving
from .parameters import Values, as_rows, batch_shapes, copied, varied
from .routines import CLOSURE
from .shapes import batch_of, joined
from .solution import Orbit, Origin, Reconstruct
from .system import System


def periodic_orbit(
    system: System, mu: Values, steps: int, guess: Tensor | None, progress: bool, reconstruct: Reconstruct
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
    system, rows = networks.prepared(system, "auto", batch, rows)
    _check_autonomous(system, rows)
    checks.invalid_members(system, rows.new_zeros(1, 1), rows, None, batch, mark=False)
    if system.code is not None:
        system = dataclasses.replace(system, code=dataclasses.replace(system.code, reads_time=False))
    backend, reason = backends.choose("auto", system, system.device)
    guesses = [None] * count if guess is None else guess.detach().expand(*batch, -1).reshape(count, -1)
    members, cycles = [_Member(system, row[None], backend) for row in rows], []
    with progress_bar("Reduced orbits", count, progress) as advance:
        for member, start in zip(members, guesses, strict=True):
            cycles.append(member.find(start))
            advance(1)
    parts = [member.sample(cycle, steps) for member, cycle in zip(members, cycles, strict=True)]
    t = torch.stack([part[0] for part in parts], dim=1).view(steps + 1, *batch)
    coefficients = torch.cat([part[1] for part in parts], dim=1).view(steps + 1, *batch, -1)
    table = torch.from_numpy(np.concatenate([part[2].table for part in parts]))
    if coefficients.requires_grad:
        checks.check_jumps(system, varied(mu))
    monodromy = functools.partial(_monodromies, members, cycles, batch)
    return Orbit(t, coefficients, copied(mu), Origin(reconstruct, table, backend, reason), t[-1], monodromy)


def _check_autonomous(system: System, rows: Tensor) -> None:
    timed = [f"mu[{name!r}]" for name in system.signals]
    if system.programs.timed or system.structure.runs.timed_callable:
        timed.append("a formula of this model")
    if system.code is not None and system.code.closure is not None and not timed:
        alone = dataclasses.replace(system.code, forward=lambda t, c, mu: c)
        start, zero = system.arrays["anchors"][:1], rows.new_zeros(())
        code = solving.knowing_code(dataclasses.replace(system, code=alone), zero, rows[:1], start).code
        timed += ["the closure"] if code is not None and code.reads_time else []
    if CLOSURE in system.routines and system.routines[CLOSURE].reads_time:
        timed.append("the closure")
    check_autonomous(timed)


def _monodromies(members: list["_Member"], cycles: list[Cycle], batch: tuple[int, ...]) -> Tensor:
    matrices = torch.stack([member.monodromy(cycle) for member, cycle in zip(members, cycles, strict=True)])
    return matrices.view(*batch, *matrices.shape[1:])


class _Member:
    """One parameter value, `mu` of `(1, parameters)`."""

    def __init__(self, system: System, mu: Tensor, backend: str) -> None:
        self.system, self.mu, self.zero = system, mu, mu.new_zeros(())
        self.integrate, self.runs = backends.BACKENDS[backend].integrate, system.structure.runs
        self.tolerance = 1e-8 if system.arrays["mass"].dtype == torch.float64 else 3e-5

    def flow(
        self, starts: Tensor, times: np.ndarray, mu: Tensor, accuracy: float = 0.0
    ) -> tuple[Tensor, Report]:
        rtol = 0.1 * max(accuracy, 0.1 * self.tolerance)
        atol = 0.1 * rtol * max(float(starts.detach().abs().max()), 1e-6 * self.runs.size)
        schedule = Schedule(torch.from_numpy(times[:, None]).to(mu.device))
        out, report = self.integrate(
            self.system, schedule, starts, mu.expand(len(starts), -1), Settings(rtol, atol)
        )
        if report.outcome.any():
            first = report.outcome.argmax()
            raise SolverError(
                f"The search for an orbit {Stopped(int(report.outcome[first]), report.reached[first])}"
            )
        return out, report

    def energy(self, c: Tensor, mu: Tensor) -> Tensor:
        """The squared L2 norm, boundary values included."""
        z = joined([self.system.section("lift", self.zero, self.system.values(mu)), c])
        return ((z @ self.system.arrays["gram"][0].sum(dim=0)) * z).sum(dim=-1)

    def starts(self) -> Iterator[Tensor]:
        """The problem's own start may lie far from the modes, so the end of the nearest run comes first."""
        arrays, mu = self.system.arrays, self.mu.detach()
        spans = arrays["parameter_ranges"][:, 1] - arrays["parameter_ranges"][:, 0]
        distances = (
            (arrays["anchor_parameters"] - mu[:, : len(spans)]) / torch.where(spans > 0, spans, 1.0)
        ).norm(dim=1)
        yield arrays["anchors"][distances.argmin()]
        yield self.system.own_start(self.zero, self.system.values(mu))

    def timescale(self, start: Tensor) -> float:
        """A first window to watch: some multiples of the time in which the state would cross its own size."""
        speed = float(self.system.bind(self.mu)(self.zero, start).norm())
        duration = 3 * self.runs.duration
        return min(duration, 30 * float(start.norm()) / speed or duration) if speed > 0 else duration

    @torch.no_grad()
    def find(self, guess: Tensor | None) -> Cycle:
        mu, failures = self.mu.detach(), []
        dynamics = Dynamics(
            lambda start, times, accuracy: self.flow(start[None], times, mu, accuracy)[0][:, 0],
            lambda c: self.energy(c, mu),
            0.1 * float(self.system.arrays["anchors"].norm(dim=1).max()),
        )
        for start in self.starts() if guess is None else [guess]:
            try:
                return find_cycle(dynamics, start, self.timescale(start), self.tolerance)
            except SolverError as failure:
                failures.append(failure)
        values = dict(zip(self.system.structure.parameters, mu[0].tolist(), strict=False))
        raise SolverError(f"mu = {values}: {failures[0]}")

    def monodromy(self, cycle: Cycle) -> Tensor:
        """The derivative of the state after one period in the start."""
        with torch.inference_mode(False), torch.enable_grad():
            starts = cycle.state.expand(len(cycle.state), -1).clone().requires_grad_()
            ends = self.flow(starts, np.array([0.0, cycle.period]), self.mu.detach().clone())[0][-1]
            return torch.autograd.grad(ends.trace(), starts)[0]

    def sample(self, cycle: Cycle, steps: int) -> tuple[Tensor, Tensor, Report]:
        """Times and coefficients. Their gradients follow from the implicit function theorem."""
        times = np.linspace(0, cycle.period, steps + 1)
        t = torch.from_numpy(times).to(self.mu.device)
        out, report = self.flow(cycle.state[None], times, self.mu)
        if not out.requires_grad:
            return t, out, report
        # The orbit closes, and the energy is stationary at its start. One Newton step on these conditions,
        # from a residual whose value is taken away, moves nothing and carries the derivative.
        rate, state = self.system.bind(self.mu), cycle.state.clone().requires_grad_()
        uphill = torch.autograd.grad(self.energy(state, self.mu), state, create_graph=True)[0]
        phase = (uphill if cycle.direction is None else cycle.direction) @ rate(self.zero, state)
        residual = torch.cat([out[-1, 0], phase[None]])
        identity = torch.eye(len(state), dtype=state.dtype, device=state.device)
        closing = torch.column_stack([self.monodromy(cycle) - identity, rate(self.zero, state).detach()])
        level = torch.cat([torch.autograd.grad(phase, state, retain_graph=True)[0], state.new_zeros(1)])
        move = _FirstOrder.apply(
            -torch.linalg.solve(torch.vstack([closing, level]), residual - residual.detach())
        )
        out = self.flow((cycle.state + move[:-1])[None], times, self.mu)[0]
        delay = t / cycle.period * move[-1]
        return t + delay, out + delay.to(out.dtype)[:, None, None] * rate(self.zero, out).detach(), report


class _FirstOrder(torch.autograd.Function):
    """The identity, which refuses a second derivative: that of one Newton step would be wrong."""

    @staticmethod
    def forward(context: Context, values: Tensor) -> Tensor:
        return values.clone()

    @staticmethod
    def backward(context: Context, gradient: Tensor) -> Tensor:
        if torch.is_grad_enabled():
            raise RuntimeError(
                "periodic_orbit has first derivatives only. Differentiate without create_graph."
            )
        return gradient
