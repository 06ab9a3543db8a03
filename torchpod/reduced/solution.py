"""The result of a reduced solve."""

import contextlib
import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, TypedDict

import torch
from torch import Tensor

from ..precision import full_precision
from ..solvers.interface import EXACT, Report
from .parameters import Values


class Owner(Protocol):
    """The model that made a solution."""

    means: Tensor

    def reconstruct(self, c: "Solution") -> Tensor: ...


class End(NamedTuple):
    """The last state of a solve: coefficients `(*batch, modes)`, and the time and the values that they belong to."""

    t: Tensor
    coefficients: Tensor
    mu: Values


class Stats(TypedDict):
    """The tensors have one entry for each member."""

    backend: str
    reason: str | None  # why "auto" did not take the compiled backend
    method: str
    steps: Tensor
    rejected: Tensor
    evaluations: Tensor
    reached: Tensor


class Origin(NamedTuple):
    """What a solution knows of the solve that made it."""

    model: Owner
    table: Tensor  # that of the `Report`, on the host
    backend: str
    reason: str | None
    earlier: End | None = None  # from which it went on. That is its first state, whatever its walls are now.


@dataclass(frozen=True, eq=False)
class Solution:
    """Coefficients `(time, *batch, modes)` at the times `t`, for the values `mu` of every parameter."""

    t: Tensor
    coefficients: Tensor
    mu: Values
    _origin: Origin = field(repr=False)

    def _column(self, name: str, dtype: torch.dtype) -> Tensor:
        values = self._origin.table[:, Report.NAMES.index(name)].reshape(self.coefficients.shape[1:-1])
        return values.to(self.coefficients.device, dtype, copy=True)

    def _end(self) -> End:
        if self.t.shape[0] == 1 and (earlier := self._origin.earlier) is not None:  # No time has passed.
            return earlier._replace(coefficients=earlier.coefficients.expand_as(self.coefficients[0]))
        return End(self.t[-1], self.coefficients[-1], self.mu)

    def _after(self, earlier: End) -> "Solution":
        origin = self._origin
        return Solution(self.t, self.coefficients, self.mu, Origin(*origin[:-1], earlier))  # type: ignore[call-arg]

    @property
    def states(self) -> Tensor:
        """`(time, *batch, species, nodes)`, built when first asked for."""
        if torch.compiler.is_compiling():
            return self._origin.model.reconstruct(self)
        if "_states" not in vars(self):
            with (
                contextlib.ExitStack() as modes
            ):  # the result is kept, so the first caller's must not shape it
                if self.coefficients.requires_grad and not torch.is_grad_enabled():
                    modes.enter_context(torch.inference_mode(False))
                    modes.enter_context(torch.enable_grad())
                vars(self)["_states"] = self._origin.model.reconstruct(self)
        return vars(self)["_states"]

    @property
    def failed(self) -> Tensor:
        """`(*batch,)`: true for the members that `on_failure="mark"` left as NaN."""
        return self._column("outcome", torch.bool)

    @property
    def stats(self) -> Stats:
        return {
            "backend": self._origin.backend,
            "reason": self._origin.reason,
            "method": self._method(),
            "steps": self._column("steps", torch.int64),
            "rejected": self._column("rejected", torch.int64),
            "evaluations": self._column("evaluations", torch.int64),
            "reached": self._column("reached", torch.float64),
        }

    def _method(self) -> str:
        """It is "explicit", "implicit", "mixed" or "exact". A graph cannot know."""
        if torch.compiler.is_compiling():
            return "unknown"
        implicit = self._origin.table[:, Report.NAMES.index("implicit")]
        while torch._C._functorch.is_functorch_wrapped_tensor(implicit):
            implicit = torch._C._functorch.get_unwrapped(implicit)
        if implicit.numel() and (implicit == EXACT).all():
            return "exact"
        return "explicit" if not implicit.any() else "implicit" if implicit.all() else "mixed"


@dataclass(frozen=True, eq=False)
class Orbit(Solution):
    """One period. For a batch of parameters, `t` is `(time, *batch)`."""

    period: Tensor
    _monodromy: Callable[[], Tensor] = field(repr=False)

    @functools.cached_property
    def multipliers(self) -> Tensor:
        """The Floquet multipliers `(*batch, modes)`, complex, the largest first. One is 1. They have no gradient."""
        with full_precision(self.t.device):
            values = torch.linalg.eigvals(self._monodromy())
        return values.gather(-1, values.abs().argsort(dim=-1, descending=True))


@dataclass(frozen=True, eq=False)
class SteadyState(Solution):
    """A solution with the one time 0. `stable` is `(*batch,)`, and false for a member that has failed."""

    stable: Tensor
    _from_own_start: bool = field(repr=False)

    def _method(self) -> str:
        return "newton"
