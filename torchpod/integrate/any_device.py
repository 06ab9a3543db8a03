"""Batches of y' = f(t, y) in torch: torchdiffeq's dopri5, and Radau for stiff ones.

The members share their steps, and a step must suit the worst of them: torchdiffeq's own norm would let the
easy members hide a hard one. Gradients are those of the steps taken. Its adjoint method is not used, since
it integrates the state backwards, which diverges under diffusion.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from ..arguments import as_list
from ..kernels.integrators import tableaus
from .bdf import Step
from .edges import EdgeWatch
from .interface import Rate, Settings
from .outcomes import (
    COLLAPSED,
    EXHAUSTED,
    LIMITED,
    MAX_SIZE,
    MAX_STEPS,
    STIFF,
    UNDEFINED,
    Stopped,
    is_collapsed,
)
from .radau import Solver, mix, radau_steps, sampled

with torch.device("cpu"):  # it makes its tableaus on import
    import torchdiffeq


def is_transformed() -> bool:
    """Whether `torch.func` or forward-mode differentiation is at work. torchdiffeq supports neither."""
    return torch._C._are_functorch_transforms_active() or torch.autograd.forward_ad._current_level >= 0


def jacobians(rate: Rate, t: Tensor, y: Tensor) -> Tensor:
    """`(members, size, size)`, outside any graph. An infinite slope, as of a root at zero, counts as zero."""
    size = y.shape[-1]
    with torch.inference_mode(False), torch.no_grad():
        copies = y.detach().expand(size, *y.shape).clone()
        directions = torch.eye(size, dtype=y.dtype, device=y.device)[:, None].expand_as(copies)
        try:
            rows = torch.func.vjp(lambda v: rate(t, v), copies)[1](directions)[0]
        except RuntimeError:
            # torch.func refuses checkpointing's hooks, and an autograd.Function without setup_context.
            with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda x: x):
                rows = torch.autograd.functional.vjp(lambda v: rate(t, v), copies, directions)[1]
    return rows.detach().transpose(0, 1).nan_to_num(0.0, 0.0, 0.0)


def spectral_radii(matrices: Tensor) -> Tensor:
    """Estimates, from the norms of the 32nd powers."""
    radii = torch.ones_like(matrices[:, 0, 0])
    for doubling in range(6):
        norms = matrices.norm(dim=(1, 2)).clamp_min(1e-30)
        radii, matrices = radii * norms ** (0.5**doubling), (matrices / norms[:, None, None]).matrix_power(2)
    return radii


class Attempt:
    """A solve of some members. It is torchdiffeq's `func` with its callbacks, and Radau's system.

    `tell` is given the part of the interval that is done.
    """

    def __init__(self, rate: Rate, settings: Settings, times: Tensor, tell: Callable[[float], None]) -> None:
        self.function, self.settings, self.times, self.tell = rate, settings, times, tell
        self.start, self.end = float(times[0].detach()), float(times[-1].detach())
        self.steps = self.rejected = self.evaluations = 0
        self.errors, self.edges = times.new_zeros(1), EdgeWatch(settings, self.end)
        self.direction: Tensor | None = None  # of the fastest motion, which is tracked for gradients alone
        self.radius = self.excess = 0.0

    def __call__(self, t: Tensor, y: Tensor) -> Tensor:
        self.evaluations += 1
        return self.function(t, y)

    def culprits(self) -> np.ndarray:
        """The members whose errors ended the attempt."""
        errors = self.errors.nan_to_num(math.inf, math.inf)
        return np.array(as_list((errors == errors.max()).nonzero()[:, 0]))

    def explicit(self, starts: Tensor) -> Tensor:
        speeds = self._check_start(starts)
        if len(self.times) == 1:
            return starts[None] * 1
        lengths, span = starts.detach().norm(dim=1), self.end - self.start
        first = float((0.01 * lengths / speeds).nan_to_num(math.inf).clamp(1e-7 * span, 0.01 * span).min())
        if self.rate(self.start, starts).requires_grad:
            self.direction = torch.zeros_like(starts)
            for _ in range(6):
                self._track_fastest(starts.new_full((), self.start), starts)
        # Without step_t it would step past the end, where the formulas need not be defined.
        options = {
            "norm": self.norm,
            "max_step": self.settings.longest_step,
            "first_step": first,
            "step_t": self.times[-1:].detach(),
        }
        tolerances = {"rtol": self.settings.rtol, "atol": self.settings.atol}
        return torchdiffeq.odeint(self, starts, self.times, method="dopri5", options=options, **tolerances)

    def implicit(self, starts: Tensor) -> Tensor:
        self._check_start(starts)
        attach = self.attach if is_transformed() or self.rate(self.start, starts).requires_grad else None

        def steps() -> Iterator[Step]:
            for step in radau_steps(self, self.start, starts, self.end, self.settings.longest_step, attach):
                if self.steps >= self.settings.max_steps:
                    raise Stopped(LIMITED, step[0])
                self.steps += 1
                self._arrive(*step[:2])
                yield step

        later = sampled(steps(), np.array(as_list(self.times))) if len(self.times) > 1 else ()
        return torch.cat([starts[None], *later])

    def _check_start(self, starts: Tensor) -> Tensor:
        self.errors = self.rate(self.start, starts).detach().norm(dim=1)
        if not bool(self.errors.isfinite().all()):
            raise Stopped(UNDEFINED, self.start)
        return self.errors

    def _arrive(self, t: float, y: Tensor) -> None:
        self.tell((t - self.start) / (self.end - self.start))
        if not float(y.detach().abs().max()) < MAX_SIZE:
            self.errors = y.detach().abs().amax(dim=1)
            raise Stopped(COLLAPSED, t)
        pinned = self.edges.pinned(t, y)
        if pinned is not None and bool(pinned.any()):
            self.errors = pinned.to(y.dtype)
            raise Stopped(COLLAPSED, t)

    @torch.no_grad()
    def _track_fastest(self, t: Tensor, y: Tensor) -> None:
        """One power iteration on differences of f, for the Jacobians' greatest spectral radius."""
        assert self.direction is not None
        stirred = torch.arange(y.shape[-1], dtype=y.dtype, device=y.device).square().add(1).sin()
        direction = torch.where(self.direction.norm(dim=1, keepdim=True) > 0, self.direction, stirred)
        reach = torch.finfo(y.dtype).eps ** 0.44 * (
            y.norm(dim=1, keepdim=True) + self.settings.atol / self.settings.rtol
        )
        rates = self.function(
            t, torch.stack([y, y + reach * torch.nn.functional.normalize(direction, eps=0)])
        )
        self.direction = ((rates[1] - rates[0]) / reach).nan_to_num(0.0, 0.0, 0.0)
        self.radius = float(self.direction.norm(dim=1).max())

    def norm(self, scaled: Tensor) -> Tensor:
        self.errors = scaled.detach().square().mean(dim=-1).sqrt().nan_to_num(1e30, 1e30)
        self.edges.note(self.errors >= 1e30)
        return self.errors.max().clamp_min(self.excess)

    def callback_step(self, t: Tensor, y: Tensor, h: Tensor) -> None:
        now, length = float(t.detach()), float(h.detach())
        if is_collapsed(length, now, self.end - self.start):
            raise Stopped(COLLAPSED, now)
        if self.steps + self.rejected > MAX_STEPS // 10:
            raise Stopped(EXHAUSTED, now)
        if self.steps >= self.settings.max_steps:
            raise Stopped(LIMITED, now)
        self._arrive(now, y)
        # The error estimate sees only the motions that the state excites, but a gradient excites them all. So
        # the fastest must be followed while it decays, and damped from then on. The norm enforces this.
        allowed = min(2.5, 0.2 + 0.1 * self.radius * (now - self.start))
        self.excess = 0.5 * min(length * self.radius / allowed, 1e3) ** 5

    def callback_reject_step(self, t: Tensor, y: Tensor, h: Tensor) -> None:
        self.rejected += 1

    def callback_accept_step(self, t: Tensor, y: Tensor, h: Tensor) -> None:
        """Stiff: stability limits the step, the solution hardly moves, and there is far to go."""
        self.steps += 1
        if self.direction is not None and self.steps % 2 == 0:
            self._track_fastest(t.to(y.dtype), y)
        if self.settings.method == "auto" and self.steps % 100 == 0 and bool(self.end - t > 1000 * h):
            t, y, h = t.detach().to(y.dtype), y.detach(), h.detach()
            slow = (
                h * self.function(t, y).detach().norm(dim=1)
                <= 5e-3 * y.norm(dim=1) + 1e3 * self.settings.atol
            )
            if bool((slow & (h * spectral_radii(jacobians(self.function, t, y)) > 0.7)).any()):
                raise Stopped(STIFF, float(t))

    def rate(self, t: float, y: Tensor) -> Tensor:
        return self(y.new_full((), t), y)

    def mass(self, v: Tensor) -> Tensor:
        return v

    def error(self, difference: Tensor, y: Tensor) -> float:
        return float(self.norm(difference / (self.settings.atol + self.settings.rtol * y.abs())))

    def linearise(self, t: float, y: Tensor) -> Callable[[complex], Solver]:
        jacobian = jacobians(self.function, y.new_full((), t), y)
        identity = torch.eye(y.shape[-1], dtype=y.dtype, device=y.device)

        def factor(shift: complex) -> Solver:
            inverse = torch.linalg.inv_ex((shift if shift.imag else shift.real) * identity - jacobian)[0]
            return lambda right: (inverse @ right[..., None])[..., 0]

        return factor

    def attach(self, t: float, h: float, y: Tensor, stages: Tensor) -> Tensor:
        """Two Newton steps with the exact matrix hardly move the stages, and give them two derivatives."""
        stages = stages.detach()
        times, size = y.new_tensor(t + tableaus.NODES * h), y.shape[-1]
        blocks = torch.stack(
            [jacobians(self.function, s, y + z) for s, z in zip(times, stages, strict=True)], 1
        )
        identity = torch.eye(size, dtype=y.dtype, device=y.device)
        diagonal = torch.einsum("bsij,st->bsitj", blocks, y.new_tensor(np.eye(tableaus.STAGES)))
        matrix = torch.kron(y.new_tensor(tableaus.INVERSE / h), identity) - diagonal.flatten(3).flatten(1, 2)
        inverse = torch.linalg.inv_ex(matrix)[0]
        for _ in range(2):
            defect = self.function(times[:, None], y + stages) - mix(tableaus.INVERSE / h, stages)
            update = inverse @ defect.transpose(0, 1).flatten(1)[..., None]
            stages = stages + update.view(len(y), -1, size).transpose(0, 1)
        return stages
