"""The result of a reduced solve."""

import contextlib
import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..integrate.settings import Report

if TYPE_CHECKING:
    from .model import ReducedModel


@dataclass(frozen=True, eq=False)
class Solution:
    """Coefficients `(time, *batch, modes)` at the times `t`, for the values `mu` of every parameter."""

    t: Tensor
    coefficients: Tensor
    mu: dict[str, Tensor]
    _rom: "ReducedModel" = field(repr=False)
    _report: Report = field(repr=False)
    _backend: str = field(repr=False)

    def _per_member(self, values: Any) -> Tensor:
        return (
            torch.from_numpy(values.copy()).view(self.coefficients.shape[1:-1]).to(self.coefficients.device)
        )

    @functools.cached_property
    def states(self) -> Tensor:
        """`(time, *batch, species, nodes)`, built when first asked for."""
        with contextlib.ExitStack() as modes:  # the result is kept, so the first caller's must not shape it
            modes.enter_context(torch.autocast(self.t.device.type, enabled=False))
            if self.coefficients.requires_grad and not torch.is_grad_enabled():
                modes.enter_context(torch.inference_mode(False))
                modes.enter_context(torch.enable_grad())
            return self._rom.reconstruct(self.coefficients, self.mu, self.t)

    @property
    def failed(self) -> Tensor:
        """`(*batch,)`: true for the members that `on_failure="mark"` left as NaN."""
        return self._per_member(self._report.outcome != 0)

    @property
    def stats(self) -> dict[str, Any]:
        """The backend, the method ("explicit", "implicit" or "mixed"), and tensors with one entry a member."""
        stiff = self._report.stiff
        method = "explicit" if not stiff.any() else "implicit" if stiff.all() else "mixed"
        counts = {
            name: self._per_member(getattr(self._report, name))
            for name in ("steps", "rejected", "evaluations", "reached")
        }
        return {"backend": self._backend, "method": method, **counts}


@dataclass(frozen=True, eq=False)
class Orbit(Solution):
    """One period. For a batch of parameters, `t` is `(time, *batch)`."""

    period: Tensor
    _monodromy: Callable[[], Tensor] = field(repr=False)

    @functools.cached_property
    def multipliers(self) -> Tensor:
        """The Floquet multipliers `(*batch, modes)`, complex, the largest first. One is 1. They have no gradient."""
        with torch.autocast(self.t.device.type, enabled=False):
            values = torch.linalg.eigvals(self._monodromy())
        return values.gather(-1, values.abs().argsort(dim=-1, descending=True))
