"""States over time, at one parameter value."""

from collections.abc import Mapping
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..arguments import as_tensor, as_times, by_name, check_finite, check_names, coefficient_names
from ..signals import Signal, one_member


class Trajectory:
    """A run of the full model, or snapshots made elsewhere.

    Attributes:
        t: `(time,)`, increasing.
        states: `(time, species, nodes)`, boundary values included. `(time, nodes)` is taken as one species.
        mu: Parameter values, numbers or signals. `reduce` gives the defaults to those left out.
        period: For an orbit, its period; otherwise None.
        stable: For a steady state, whether it is stable; otherwise None.
    """

    # Where the walls jump as a run goes on from another: the state just after, which alone has the run's own values.
    _start: Tensor | None = None
    stable: bool | None = None

    def __init__(
        self,
        t: Tensor | ArrayLike,
        states: Tensor | ArrayLike,
        mu: Mapping[str, object] | None = None,
        period: Tensor | float | None = None,
    ) -> None:
        self.states = as_tensor(states, "states", None)
        if self.states.ndim == 2:
            self.states = self.states[:, None]
        self.t = as_times(t, self.states.device)
        if self.states.ndim != 3 or len(self.states) != len(self.t):
            raise ValueError(
                f"states has shape {tuple(self.states.shape)}, but t has {len(self.t)} times. "
                "Give (time, species, nodes), with time first."
            )
        check_finite(self.states, "states")
        self.mu = by_name(one_member(mu, dict.fromkeys(_names_in(check_names(mu, mu or ())), 0.0)))
        self.period: Tensor | None = None if period is None else as_tensor(period, "period", self.t.device)

    def __len__(self) -> int:
        return len(self.t)

    def __getitem__(self, times: slice) -> "Trajectory":
        """A thinner or shorter run. It keeps its period if it keeps both ends."""
        if not isinstance(times, slice):
            raise TypeError(
                f"A run takes a slice, as in run[::16]. For one state, use run.states[{times!r}]."
            )
        t = self.t[times]
        whole = len(t) > 1 and bool(t[0] == self.t[0]) and bool(t[-1] == self.t[-1])
        part = Trajectory(t, self.states[times], self.mu, self.period if whole else None)
        part._start = self._start if bool(t[0] == self.t[0]) else None
        part.stable = self.stable
        return part

    def __repr__(self) -> str:
        span = f"t from {float(self.t[0]):g} to {float(self.t[-1]):g}"
        span = span if self.stable is None else f"{'' if self.stable else 'un'}stable steady state"
        return f"Trajectory({span}, states of shape {tuple(self.states.shape)}, mu={self.mu})"


def _names_in(mu: Mapping[str, Any]) -> list[str]:
    """A vector holds the coefficients of a field."""
    names = []
    for name, value in mu.items():
        shape = (value if isinstance(value, Signal) else as_tensor(value, f"mu[{name!r}]", None)).shape
        names += coefficient_names(name, shape[-1]) if shape and shape[-1] > 1 else [name]
    return names


def own_states(run: object) -> Any:
    """The states of any run as a reduced model is to follow them: from its start, with its own wall values."""
    start = run._start if isinstance(run, Trajectory) else None
    states: Any = getattr(run, "states", None)
    return states if start is None else torch.cat([start[None].to(states), states[1:]])
