"""Radau IIA of order 9 for a batch. It is the twin of `kernels/integrators/collocation.py`.

No attempt may depend on a value, so each has a new Jacobian and the same number of Newton iterations. If those
are on their way but not there yet, the next attempt goes on from them.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ...kernels.integrators import control, tableaus
from ...kernels.integrators.tableaus import STAGES
from ..interface import Rate
from ..jacobians import jacobians
from .dense import basis
from .step import Attempt, Memory, Tolerances, lengths
from .timetable import Span

_ITERATIONS = 4
_QUICK = 0.3  # the contraction of Newton's method up to which it is worth going on with the same step

_POWERS = np.arange(1, STAGES + 1)
_TERMS = np.linalg.inv(
    tableaus.NODES[:, None] ** ((_POWERS + 1) // 2) * (1 - tableaus.NODES[:, None]) ** (_POWERS // 2)
)
_TABLE = np.vstack([tableaus.INVERSE, _TERMS, tableaus.CHECK_VALUES, tableaus.CHECK_SLOPES])


def _mix(weights: Tensor, stages: Tensor) -> Tensor:
    return (weights @ stages.flatten(1)).view(-1, *stages.shape[1:])


class Implicit:
    """Its memory is the stages `(members, stages, size)` of the last attempt, its length and its Jacobian's norm."""

    implicit, terms = True, 1 + STAGES

    def __init__(self, like: Tensor) -> None:
        checks = len(tableaus.CHECKS)
        parts = like.new_tensor(_TABLE).split([STAGES, STAGES, checks, checks])
        self.inverse, self.dense, self.check_values, self.check_slopes = parts
        times = like.new_tensor(
            np.concatenate([tableaus.NODES, tableaus.CHECKS])[:, None], dtype=torch.float64
        )
        self.nodes, self.checks = times.split([STAGES, checks])
        table = np.hstack([tableaus.SHIFTS[:, None], tableaus.SPLIT, tableaus.JOIN.T])
        shifts, self.split, join = like.new_tensor(table, dtype=like.dtype.to_complex()).split(
            [1, STAGES, STAGES], 1
        )
        self.identity = torch.eye(like.shape[1], dtype=like.dtype, device=like.device)
        self.shifts, self.join = shifts[..., None, None] * self.identity, join.T

    def evaluations(self, has_stops: bool) -> int:
        return _ITERATIONS * STAGES + len(tableaus.CHECKS)

    def begin(self, y: Tensor, slope: Tensor) -> Memory:
        zeros = y.new_zeros(len(y), dtype=torch.float64)
        return y.new_zeros(len(y), STAGES, y.shape[1]), zeros, zeros

    def attempt(
        self, rate: Rate, span: Span, y: Tensor, memory: Memory, accepted: Tensor, tolerances: Tolerances
    ) -> Attempt:
        h, times, checks = span.h.to(y.dtype)[:, None], span.times(self.nodes), span.times(self.checks)
        jacobian = jacobians(rate, checks[0], y)
        lu, pivots, _ = torch.linalg.lu_factor_ex(self.shifts - h[..., None] * jacobian)
        z, updates = self._guess(span.h, memory, accepted), []
        for _ in range(_ITERATIONS):
            defect = h * rate(times, y + z) - _mix(self.inverse, z)
            solved = torch.linalg.lu_solve(lu, pivots, _mix(self.split, defect.to(lu.dtype))[..., None])
            updates.append(_mix(self.join, solved[..., 0]).real)
            z = z + updates[-1]
        new = y + z[-1]
        allowed = control.allowed_error(y, new, *tolerances[:2]) * math.sqrt(y.shape[1])
        before, change = (lengths(torch.stack(updates[-2:]) / allowed).square().mean(dim=1).sqrt()).unbind()
        converged = control.newton_has_converged(change, before)
        defect = h * rate(checks, y + _mix(self.check_values, z)) - _mix(self.check_slopes, z)
        errors = torch.linalg.lu_solve(lu[0], pivots[0], defect.permute(1, 2, 0).to(lu.dtype)).real
        error = lengths(errors.mT / allowed[:, None]).amax(dim=1).double()
        error, quick = torch.where(converged | error.isnan(), error, math.inf), change < _QUICK * before
        stages = torch.where((converged | quick)[:, None], z, 0.0).transpose(0, 1)
        memory = stages, span.h, lengths(jacobian.flatten(1)).double()
        return Attempt(new, self._terms(y, z), error, memory, quick & ~converged)

    def arrive(self, rate: Rate, now: Tensor | None, y: Tensor, memory: Memory, accepted: Tensor) -> Memory:
        return memory

    def radius(
        self, rate: Rate, now: Tensor, y: Tensor, memory: Memory, rounds: int, atol: float
    ) -> tuple[Tensor, Memory]:
        return memory[2], memory

    def kept(self, memory: Memory) -> Tensor:
        return memory[0].flatten(1)

    def retake(self, rate: Rate, span: Span, y: Tensor, kept: Tensor, order: int) -> Tensor:
        """A Newton step with the exact matrix hardly moves the stages, and gives them one more derivative."""
        h, times = span.h.to(y.dtype)[:, None], span.times(self.nodes)
        z = kept.unflatten(1, (STAGES, -1)).transpose(0, 1)
        blocks = [
            h[..., None] * jacobians(rate, t, state) for t, state in zip(times, y.detach() + z, strict=True)
        ]
        diagonal = torch.diag_embed(torch.stack(blocks, dim=-1), dim1=1, dim2=3)
        matrix = self.inverse[:, None, :, None] * self.identity[:, None] - diagonal
        lu, pivots, _ = torch.linalg.lu_factor_ex(matrix.flatten(3).flatten(1, 2))
        for _ in range(order):
            defect = h * rate(times, y + z) - _mix(self.inverse, z)
            update = torch.linalg.lu_solve(lu, pivots, defect.transpose(0, 1).reshape(len(y), -1, 1))
            z = z + update.reshape(len(y), STAGES, -1).transpose(0, 1)
        return self._terms(y, z)

    def _guess(self, h: Tensor, memory: Memory, accepted: Tensor) -> Tensor:
        """From the last attempt's polynomial, unless that attempt was tiny."""
        stages, old_h, _ = memory
        ratio = torch.where(h < 10 * old_h, h / old_h, 0.0)
        theta = accepted + torch.nn.functional.pad(self.nodes, (0, 0, 1, 0)) * ratio
        weights = basis(theta.T, self.terms)[..., 1:]
        return ((weights[:, 1:] - weights[:, :1]).to(stages.dtype) @ self.dense @ stages).transpose(0, 1)

    def _terms(self, y: Tensor, z: Tensor) -> Tensor:
        return torch.cat([y[None], _mix(self.dense, z)]).transpose(0, 1)
