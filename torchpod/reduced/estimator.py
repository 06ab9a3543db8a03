"""The error estimate: the distance to the solution of a larger model, which holds what the small one misses."""

import math
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from ..errors import SolverError
from ..problems.outputs import Outputs
from .outputs import OutputMatrix
from .parameters import Mu
from .solution import Orbit, Solution, SteadyState

_RTOL_SHARE = 0.3  # of the larger model's own POD error, to which its solves are held
_RTOLS = {torch.float64: (1e-9, 1e-5), torch.float32: (1e-6, 1e-5)}  # the least and the greatest
_SAME_START = {torch.float64: 1e-7, torch.float32: 1e-5}  # relative: closer than this is the same


class Solver(Protocol):
    """What a search for cycles asks of a reduced model."""

    tails: Tensor

    def periodic_orbit(self, mu: Mu, *, steps: int, guess: Tensor | None) -> Orbit: ...


class Estimator(nn.Module):
    """A larger reduced `model`, whose modes are orthogonal in L2 and each belong to one species. It has no mesh.

    With y = (1, c), the state of the small model's c is the larger one's `y @ embedding`, plus a remainder that
    is orthogonal to its modes and has the squared norms `y @ remainder @ y`. Norms are in each species' `units`,
    which keeps their squares within float32. The `readings` are the rows of each output on the larger model.
    """

    ARRAYS = ("embedding", "remainder", "squares", "units")
    model: Any  # a `ReducedModel`, which this file lies below
    embedding: Tensor  # (1 + modes, the larger model's modes)
    remainder: Tensor  # (species, 1 + modes, 1 + modes)
    squares: Tensor  # (the larger model's modes, species): their squared L2 norms
    units: Tensor  # (species,)

    def __init__(
        self,
        model: nn.Module,
        embedding: Tensor,
        remainder: Tensor,
        squares: Tensor,
        units: Tensor,
        *readings: Tensor,
    ) -> None:
        super().__init__()
        self.model = model
        names = (*self.ARRAYS, *(f"reading_{k}" for k in range(len(readings))))
        for name, array in zip(names, (embedding, remainder, squares, units, *readings), strict=True):
            self.register_buffer(name, array.detach().clone(memory_format=torch.contiguous_format))

    def extra_repr(self) -> str:
        return f"modes={len(self.squares)}"

    def borrow(self, reaction: object) -> None:
        """The small model's reaction stays that one's submodule alone, so that its weights are saved once."""
        vars(self.model)["reaction"] = reaction

    @property
    def volume(self) -> float:
        """Of the domain. A unit is the L2 norm of a species' spread."""
        return float(self.units[0] / self.model.spreads[0]) ** 2

    def _rtol(self, c: Tensor) -> float:
        least, greatest = _RTOLS[self.units.dtype]
        return min(max(_RTOL_SHARE * float(self.model.tails[0, -1]) * swing(c), least), greatest)

    def for_modes(self, modes: int) -> "Estimator":
        """That of the small model's first modes."""
        kept = slice(modes + 1)
        return Estimator(
            self.model, self.embedding[kept], self.remainder[:, kept, kept], self.squares, self.units
        )

    def embed(self, c: Tensor) -> Tensor:
        return self.embedding[0] + c @ self.embedding[1:]

    def nearest(self, reference: Tensor) -> Tensor:
        """The small model's coefficients that are closest to the larger one's `reference`."""
        weighted, rest = self.embedding[1:] * self.squares.sum(dim=1), self.remainder.sum(dim=0)
        products = (reference - self.embedding[0]) @ weighted.T - rest[0, 1:]
        return products @ torch.linalg.inv(weighted @ self.embedding[1:].T + rest[1:, 1:])

    def distance(self, c: Tensor, reference: Tensor) -> Tensor:
        """`(..., species)`, between the small model's `c` and the larger one's `reference`."""
        y = nn.functional.pad(c, (1, 0), value=1.0)
        outside = (torch.tensordot(y, self.remainder, ([-1], [1])) * y[..., None, :]).sum(dim=-1)
        inside = (reference - y @ self.embedding).square() @ self.squares
        return (inside + outside.clamp_min(0)).sqrt() * self.units

    def reference(self, solution: Solution, own_start: Tensor) -> Tensor:
        """The larger model's coefficients for the same call."""
        return self._orbits(solution) if isinstance(solution, Orbit) else self._solves(solution, own_start)

    def of_outputs(
        self, solution: Solution, own_start: Tensor, kept: Outputs, values: dict[str, Tensor]
    ) -> dict[str, Tensor]:
        """The errors of the `values`, which the small model gives for some of the outputs that it has `kept`."""
        z = self.model.lift(self.reference(solution, own_start), solution.mu, solution.t)
        if (earlier := solution._origin.earlier) is not None:
            z[0] = self.model.lift(self.embed(earlier.coefficients), earlier.mu, earlier.t)
        blocks = tuple(getattr(self, f"reading_{list(kept).index(name)}") for name in values)
        closer = OutputMatrix(tuple(values), tuple(kept[name].kind for name in values), blocks)(z)
        return {
            name: (closer[name] - value)
            .abs()
            .nan_to_num(math.inf, math.inf)
            .masked_fill(value.isnan(), math.nan)
            for name, value in values.items()
        }

    def of_solution(self, solution: Solution, own_start: Tensor) -> Tensor:
        """NaN where the `solution` has failed, and infinite where the larger model alone does."""
        c, reference = solution.coefficients, self.reference(solution, own_start)
        distances = self.distance(c, reference)
        if (earlier := solution._origin.earlier) is not None:
            distances[0] = self.distance(earlier.coefficients, self.embed(earlier.coefficients))
        distances = distances.nan_to_num(math.inf, math.inf)
        return distances.masked_fill(c[..., :1].isnan(), math.nan)

    def _solves(self, solution: Solution, own_start: Tensor) -> Tensor:
        """A solve from the problem's own initial value has also missed what the modes do not hold of that."""
        first, t, mu = solution.coefficients[0], solution.t, solution.mu
        if isinstance(solution, SteadyState):
            guess = None if solution._from_own_start else self.embed(first)
            return self.model.steady_state(mu, guess=guess, on_failure="mark").coefficients
        options = {"rtol": self._rtol(solution.coefficients), "on_failure": "mark"}
        if (earlier := solution._origin.earlier) is not None:
            end = earlier._replace(coefficients=self.embed(earlier.coefficients))
            return self.model.solve(t, mu, end, **options).coefficients
        scale = solution.coefficients.abs().amax(dim=(0, -1))
        own = (first - own_start).abs().amax(dim=-1) <= _SAME_START[first.dtype] * scale
        start = self.embed(first)
        if own.ndim and bool(own.any()):
            initial = self.model.solve(t[:1], mu, on_failure="mark").coefficients[0]
            start = torch.where(own[..., None], initial, start)
        given = None if own.ndim == 0 and bool(own) else start
        return self.model.solve(t, mu, given, **options).coefficients

    def _orbits(self, orbit: Orbit) -> Tensor:
        """The larger model's own cycles, at the same shares of their periods."""
        guesses = self.embed(orbit.coefficients[0])
        flat, steps = guesses.reshape(-1, guesses.shape[-1]), len(orbit.t) - 1
        values = {name: value for name, value in orbit.mu.items() if isinstance(value, Tensor)}
        columns = {name: value.expand(guesses.shape[:-1]).flatten() for name, value in values.items()}
        return cycles(self.model, columns, steps, flat)[1].view(steps + 1, *guesses.shape)


def swing(c: Tensor) -> float:
    """The least share of its size by which a member of `(time, *batch, modes)` moves, or 1 if none moves.

    A solve's tolerance is relative to the size, but an error counts against the motion.
    """
    least, most = c.aminmax(dim=0)
    shares = ((most - least).amax(dim=-1) / most.maximum(-least).amax(dim=-1)).nan_to_num(0.0)
    return float(torch.where(shares > 1e-9, shares, 1.0).min().clamp_max(1.0)) if shares.numel() else 1.0


def cycles(model: Solver, mu: dict[str, Tensor], steps: int, guesses: Tensor | None) -> tuple[Tensor, Tensor]:
    """The times and the coefficients for columns of values. Both are NaN where the model has no cycle."""

    def found(members: slice) -> tuple[Tensor, Tensor]:
        some: Mu = {name: column[members] for name, column in mu.items()}
        guess = None if guesses is None else guesses[members]
        if guess is None or bool(guess.isfinite().all()):
            try:
                orbit = model.periodic_orbit(some, steps=steps, guess=guess)
                return orbit.t, orbit.coefficients
            except SolverError:
                pass
        if members.stop - members.start == 1:
            missing = model.tails.new_full((steps + 1, 1, model.tails.shape[1] - 1), math.nan)
            return missing[..., 0], missing
        t, c = zip(*(found(slice(k, k + 1)) for k in range(members.start, members.stop)), strict=True)
        return torch.cat(t, dim=1), torch.cat(c, dim=1)

    return found(slice(0, len(next(iter(mu.values()))) if guesses is None else len(guesses)))
