"""The reduced model's periodic orbit, its Floquet multipliers and its gradient."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ..arguments import check_finite
from ..errors import SolverError
from ..integrate.any_device import is_transformed
from ..integrate.orbits import Cycle, Dynamics, find_cycle
from ..integrate.outcomes import Stopped
from ..integrate.settings import Report, Settings
from ..problems.equations import check_autonomous
from ..progress import progress_bar
from . import checks, solving
from .pointwise import joined
from .solution import Orbit

if TYPE_CHECKING:
    from .model import ReducedModel


def periodic_orbit(rom: "ReducedModel", mu: list[Tensor], steps: int, guess: Any, progress: bool) -> Orbit:
    check_autonomous(["a formula of this model"] if rom._timed else [])
    if is_transformed():
        raise ValueError(
            "periodic_orbit cannot run under torch.func or forward-mode differentiation. "
            "Give batches in mu, and differentiate with backward() or torch.autograd.grad."
        )
    checks.check_precision(rom.mass.dtype)
    if guess is not None:
        guess = rom.lift.coefficients(
            guess.coefficients[-1] if hasattr(guess, "coefficients") else guess, "guess"
        )
        check_finite(guess, "guess")
    batch = rom.lift.batch(() if guess is None else guess.shape[:-1], mu, "guess")
    checks.check_parameters(rom, mu, rom.mass.new_zeros(()))
    count = math.prod(batch)
    if count == 0:
        raise ValueError("mu is an empty batch. Give at least one value.")
    values = joined([rom.mass.new_zeros(*batch, 0), *(value[..., None] for value in mu)]).reshape(
        count, len(mu)
    )
    guesses = [None] * count if guess is None else guess.detach().expand(*batch, -1).reshape(count, -1)
    members = [_Member(rom, row[None]) for row in values]
    cycles = []
    with progress_bar("Reduced orbits", count, progress) as advance:
        for member, start in zip(members, guesses, strict=True):
            cycles.append(member.find(start))
            advance(1)
    parts = [member.sample(cycle, steps) for member, cycle in zip(members, cycles, strict=True)]
    t = torch.stack([part[0] for part in parts], dim=1).view(steps + 1, *batch)
    coefficients = torch.cat([part[1] for part in parts], dim=1).view(steps + 1, *batch, -1)
    report = Report(*map(np.concatenate, zip(*(dataclasses.astuple(part[2]) for part in parts), strict=True)))
    named = solving.remembered(rom, mu)
    if coefficients.requires_grad:
        checks.check_jumps(rom, named)
    monodromy = functools.partial(_monodromies, members, cycles, batch)
    return Orbit(t, coefficients, named, rom, report, members[0].backend, t[-1], monodromy)


def _monodromies(members: list["_Member"], cycles: list[Cycle], batch: tuple[int, ...]) -> Tensor:
    matrices = torch.stack([member.monodromy(cycle) for member, cycle in zip(members, cycles, strict=True)])
    return matrices.view(*batch, *matrices.shape[1:])


class _Member:
    """One parameter value, `mu` of `(1, parameters)`."""

    def __init__(self, rom: "ReducedModel", mu: Tensor) -> None:
        self.rom, self.mu, self.zero = rom, mu, mu.new_zeros(())
        self.backend = solving.choose_backend(rom, "auto", self.zero)
        self.tolerance = 1e-8 if mu.dtype == torch.float64 else 3e-5

    def flow(
        self, starts: Tensor, times: np.ndarray, mu: Tensor, accuracy: float = 0.0
    ) -> tuple[Tensor, Report]:
        rtol = 0.1 * max(accuracy, 0.1 * self.tolerance)
        atol = (
            0.1
            * rtol
            * max(float(starts.detach().abs().max()), 1e-6 * self.rom._structure.provenance["size"])
        )
        t = torch.from_numpy(times).to(mu.device)
        out, report = solving.integrate(
            self.rom, t, starts, mu.expand(len(starts), -1), Settings(rtol, atol), self.backend, False
        )
        if report.outcome.any():
            first = report.outcome.argmax()
            raise SolverError(
                f"The search for an orbit {Stopped(report.outcome[first], report.reached[first])}"
            )
        return out, report

    def energy(self, c: Tensor, mu: Tensor) -> Tensor:
        """The squared L2 norm, boundary values included."""
        z = joined([self.rom.lift.values(self.zero, mu[0].unbind()), c])
        return ((z @ self.rom.gram[0].sum(dim=0)) * z).sum(dim=-1)

    def starts(self) -> Iterator[Tensor]:
        """The problem's own start may lie far from the modes, so the end of the nearest run comes first."""
        rom, mu = self.rom, self.mu.detach()
        spans = rom.parameter_ranges[:, 1] - rom.parameter_ranges[:, 0]
        distances = ((rom.anchor_parameters - mu) / torch.where(spans > 0, spans, 1.0)).norm(dim=1)
        yield rom.anchors[distances.argmin()]
        yield solving.own_start(rom, self.zero, mu[0].unbind())

    def timescale(self, start: Tensor) -> float:
        """A first window to watch: some multiples of the time in which the state would cross its own size."""
        speed = float(solving.member_rate(self.rom, self.mu)(self.zero, start).norm())
        duration = 3 * self.rom._structure.provenance["duration"]
        return min(duration, 30 * float(start.norm()) / speed or duration) if speed > 0 else duration

    @torch.no_grad()
    def find(self, guess: Tensor | None) -> Cycle:
        rom, mu, failures = self.rom, self.mu.detach(), []
        dynamics = Dynamics(
            lambda start, times, accuracy: self.flow(start[None], times, mu, accuracy)[0][:, 0],
            lambda c: self.energy(c, mu),
            0.1 * float(rom.anchors.norm(dim=1).max()),
        )
        for start in self.starts() if guess is None else [guess]:
            try:
                return find_cycle(dynamics, start, self.timescale(start), self.tolerance)
            except SolverError as failure:
                failures.append(failure)
        raise SolverError(f"mu = {dict(zip(rom.lift.names, mu[0].tolist(), strict=True))}: {failures[0]}")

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
        rate, state = solving.member_rate(self.rom, self.mu), cycle.state.clone().requires_grad_()
        uphill = torch.autograd.grad(self.energy(state, self.mu), state, create_graph=True)[0]
        phase = (uphill if cycle.direction is None else cycle.direction) @ rate(self.zero, state)
        residual = torch.cat([out[-1, 0], phase[None]])
        identity = torch.eye(len(state), dtype=state.dtype, device=state.device)
        closing = torch.column_stack([self.monodromy(cycle) - identity, rate(self.zero, state).detach()])
        level = torch.cat([torch.autograd.grad(phase, state, retain_graph=True)[0], self.zero[None]])
        move = _FirstOrder.apply(
            -torch.linalg.solve(torch.vstack([closing, level]), residual - residual.detach())
        )
        out = self.flow((cycle.state + move[:-1])[None], times, self.mu)[0]
        delay = t / cycle.period * move[-1]
        return t + delay, out + delay.to(out.dtype)[:, None, None] * rate(self.zero, out).detach(), report


class _FirstOrder(torch.autograd.Function):
    """The identity, which refuses a second derivative: that of one Newton step would be wrong."""

    @staticmethod
    def forward(context: Any, values: Tensor) -> Tensor:
        return values.clone()

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Tensor:
        if torch.is_grad_enabled():
            raise RuntimeError(
                "periodic_orbit has first derivatives only. Differentiate without create_graph."
            )
        return gradient
