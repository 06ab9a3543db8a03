"""Reduced solves for a list of parameter values, in the one shape that every writer takes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torch import Tensor

from ...errors import SolverError
from ...files.signals import Value, as_batch
from ...reduced.model import ReducedModel
from ...reduced.solution import Solution
from ...signals import Signal

_ENTRIES = 2**21  # nodal values that are built at a time: 16 MB

Mu = dict[str, Value]


@dataclass(frozen=True, eq=False)
class Sweep:
    """`t` `(time, members)` and `coefficients` `(time, members, modes)`, for each member's values `mu`.

    `estimate` is `(time, members, species)`, as `rom.estimate` gives it.
    """

    rom: ReducedModel
    mu: list[Mu]
    t: Tensor
    coefficients: Tensor
    periodic: bool
    estimate: Tensor | None = None
    stable: Tensor | None = None  # `(members,)`, of steady states
    output_estimates: dict[str, Tensor] = field(default_factory=dict)  # `(time, members)`, of `rom.outputs`

    @property
    def values(self) -> dict[str, Tensor | Signal]:
        """`(members,)` for each parameter."""
        return _columns(self.rom, self.mu)

    @property
    def swept(self) -> list[str]:
        """The parameters in which the members differ."""
        return [name for name, first in self.mu[0].items() if any(mu[name] != first for mu in self.mu)]

    def in_time(self, name: str) -> np.ndarray:
        """`(time, members)`: a parameter's value at each output."""
        value = as_batch([mu[name] for mu in self.mu], self.t.device)
        return (value.at(self.t) if isinstance(value, Signal) else value.expand_as(self.t)).numpy(force=True)

    def states(self, member: int) -> Iterator[tuple[float, np.ndarray]]:
        """Each time with its state `(species, nodes)`. Only a few are in memory at once."""
        size = max(1, _ENTRIES // self.rom.basis[0].numel())
        for t, c in zip(self.t[:, member].split(size), self.coefficients[:, member].split(size), strict=True):
            yield from zip(
                t.tolist(), self.rom.reconstruct(c, self.mu[member], t).numpy(force=True), strict=True
            )


def over_interval(
    rom: ReducedModel, mu: list[Mu], t: Tensor, solve: Callable[..., Solution], estimate: bool
) -> Sweep:
    """From the problem's own initial state at `t[0]`. `solve` is the model's, with its settings."""
    out = solve(t, _columns(rom, mu), on_failure="mark")
    if failed := out.failed.flatten().nonzero()[:, 0].tolist():
        tally = f"{len(failed)} of {len(mu)} solves failed. " if len(mu) > 1 else ""
        try:
            solve(t, mu[failed[0]])  # alone, it says why
        except SolverError as error:
            raise SolverError(f"{tally}{error}") from None
        raise SolverError(f"{tally}The first was for mu = {mu[failed[0]]}. Solve it on its own.")
    coefficients = out.coefficients.view(len(t), len(mu), -1)
    return Sweep(
        rom, mu, out.t[:, None].expand(-1, len(mu)), coefficients, False, **_estimates(rom, out, estimate)
    )


def over_period(rom: ReducedModel, mu: list[Mu], steps: int, estimate: bool) -> Sweep:
    out = rom.periodic_orbit(_columns(rom, mu), steps=steps)
    coefficients = out.coefficients.view(steps + 1, len(mu), -1)
    return Sweep(rom, mu, out.t.view(-1, len(mu)), coefficients, True, **_estimates(rom, out, estimate))


def at_rest(rom: ReducedModel, mu: list[Mu], estimate: bool) -> Sweep:
    """The steady states that the problem's own initial state tends to."""
    out = rom.steady_state(_columns(rom, mu))
    t, coefficients = out.t[:, None].expand(-1, len(mu)), out.coefficients.view(1, len(mu), -1)
    return Sweep(
        rom, mu, t, coefficients, False, stable=out.stable.flatten(), **_estimates(rom, out, estimate)
    )


def _estimates(rom: ReducedModel, out: Solution, wanted: bool) -> dict[str, Any]:
    if not wanted or rom.estimator is None:
        return {}
    outputs = rom.estimate(out, rom.outputs) if rom.outputs else {}
    return {
        "estimate": rom.estimate(out).reshape(len(out.t), -1, len(rom.species)),
        "output_estimates": {name: errors.reshape(len(out.t), -1) for name, errors in outputs.items()},
    }


def _columns(rom: ReducedModel, mu: list[Mu]) -> dict[str, Tensor | Signal]:
    device = rom.mass.device
    return {name: as_batch([m[name] for m in mu], device) for name in mu[0]}
