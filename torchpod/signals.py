"""A parameter that changes in time, given by its values at knots."""

import copy
from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .arguments import Device, as_array, as_tensor, check_finite, check_names, is_mapped, one_value_each
from .errors import check_choice

KINDS = ("linear", "step")
_MANY = 10_000  # times, from which NumPy's search is worth a detour: it gains from their order
_FAR = 1e3  # lengths of a signal or a solve. Any nearer, a solve may simply go on after its schedule.


class Signal:
    """A value in `mu` that changes in time. It is constant beyond its first and its last knot.

    Args:
        times: `(knots,)`, increasing.
        values: `(knots, *batch)`. A tensor is not copied, so it gets gradients and an optimiser may change it.
        kind: "linear" joins the values by straight lines. "step" holds `values[k]` from `times[k]` on.
    """

    def __init__(
        self, times: Tensor | ArrayLike, values: Tensor | ArrayLike, *, kind: str = "linear"
    ) -> None:
        check_choice("Signal: kind", kind, KINDS)
        if not (isinstance(values, Tensor) and values.is_floating_point()):
            values = _copied(values, "Signal: values")
        self.kind, self.values = kind, values
        self.times = _copied(times, "Signal: times").to(self.values.device)
        if self.times.ndim != 1 or len(self.times) == 0:
            raise ValueError(f"Signal: times has shape {tuple(self.times.shape)}. Give a vector of knots.")
        if self.values.ndim == 0 or len(self.values) != len(self.times):
            raise ValueError(
                f"Signal: values has shape {tuple(self.values.shape)}, but there are {len(self.times)} times. "
                "Give (knots, *batch), with the knots first."
            )
        if self.times.requires_grad:
            raise ValueError(
                "Signal: times requires a gradient, but a signal is differentiable in its values only. Detach "
                "the times, or write the switch as a formula in a parameter, such as heaviside(t - start)."
            )
        if not torch.compiler.is_compiling():
            self._check_numbers()

    def _check_numbers(self) -> None:
        if is_mapped(self.times):
            raise ValueError(
                "Signal: times differs along the axis of a vmap, but the members of a batch share their knots. "
                "Map the values alone, on knots that serve all members, or loop over the signals."
            )
        check_finite(self.times, "Signal: times")
        rising = self.times[1:] > self.times[:-1]
        if not bool(rising.all()):
            k = int(rising.int().argmin())
            first, second = float(self.times[k]), float(self.times[k + 1])
            remedy = "For a jump, use kind='step' or two close times" if first == second else "Sort the knots"
            raise ValueError(
                f"Signal: times must increase, but times[{k}] = {first} and times[{k + 1}] = {second}. {remedy}."
            )
        if not torch._C._are_functorch_transforms_active():  # vmap has no single answer to give
            check_finite(self.values, "Signal: values")

    @property
    def shape(self) -> torch.Size:
        """That of the batch, as for a tensor in `mu`."""
        return self.values.shape[1:]

    def __call__(self, t: Tensor | ArrayLike) -> Tensor:
        """`(*t.shape, *batch)`: the values of all members at the times `t`."""
        times = as_tensor(t, "t", self.values.device)
        return self.at(times.reshape((*times.shape, *[1] * len(self.shape))))

    def at(self, t: Tensor) -> Tensor:
        """The values at times that broadcast against the batch, so that each member may have its own."""
        t, last = t.to(self.times.dtype), len(self.times) - 1
        left = latest_knots(self.times, t.detach())
        if self.kind == "step" or last == 0:
            return self._values_at(left.clamp_min(0))
        left = left.clamp(0, last - 1)
        start, end = self.times.take(left), self.times.take(left + 1)
        weight = ((t - start) / (end - start)).clamp(0, 1).to(self.values.dtype)
        return torch.lerp(self._values_at(left), self._values_at(left + 1), weight)

    def _values_at(self, knots: Tensor) -> Tensor:
        count = self.shape.numel()
        index = knots * count + torch.arange(count, device=knots.device).view(self.shape)
        return self.values.reshape(-1).index_select(0, index.reshape(-1)).view(index.shape)

    def with_values(self, values: Tensor) -> "Signal":
        """The same knots with other values `(knots, *batch)`, on their device. Nothing is checked again."""
        other = copy.copy(self)
        other.times, other.values = self.times.to(values.device), values
        return other

    def to(self, device: Device | None = None, dtype: torch.dtype | None = None) -> "Signal":
        """The times stay in float64."""
        return self.with_values(self.values.to(device=device, dtype=dtype))

    def detach(self) -> "Signal":
        return self.with_values(self.values.detach())

    def clone(self) -> "Signal":
        return self.with_values(self.values.clone())

    def __repr__(self) -> str:
        span = f"t from {float(self.times[0]):g} to {float(self.times[-1]):g}"
        batch = f", batch {tuple(self.shape)}" if self.shape else ""
        return f"Signal({len(self.times)} knots, {span}, {self.kind}{batch})"


def latest_knots(knots: Tensor, t: Tensor) -> Tensor:
    """The index of the last knot at or before each time, or -1."""
    traced = (
        torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active() or torch.jit.is_tracing()
    )
    if traced or t.numel() < _MANY or not (t.is_cpu and type(t) is Tensor):
        return torch.searchsorted(knots, t.contiguous(), right=True) - 1
    return torch.from_numpy(knots.numpy().searchsorted(t.numpy(), "right")) - 1


def other_clock(name: str, signal: Signal, start: float, end: float) -> str:
    """The warning for knots so far from a solve that they must count from another origin, or nothing."""
    first, last = as_array(signal.times)[[0, -1]].tolist()
    if first == last or max(first - end, start - last) <= _FAR * max(last - first, end - start):
        return ""
    return (
        f"mu[{name!r}] has knots from t = {first:.10g} to {last:.10g}, so it is constant over the solve from "
        f"{start:.10g} to {end:.10g}. Check that both count time from the same start."
    )


def _copied(value: Tensor | ArrayLike, name: str) -> Tensor:
    return as_tensor(value, name, None).clone()


Member = Mapping[str, float | Signal]  # the parameters of one solve; its signals have no batch


class Run(Protocol):
    """States `(time, species, nodes)` with their times and values, as either model gives them."""

    @property
    def t(self) -> Tensor: ...
    @property
    def states(self) -> Tensor: ...
    @property
    def mu(self) -> Mapping[str, Any]: ...


def one_member(mu: object, defaults: Mapping[str, float]) -> dict[str, float | Signal]:
    """Every parameter as a number, or as a copy of its signal on the CPU, for the calls that take no batch."""
    given = check_names(mu, defaults)
    signals = {name: value for name, value in given.items() if isinstance(value, Signal)}
    numbers = {name: value for name, value in given.items() if name not in signals}
    member: dict[str, float | Signal] = dict(one_value_each(numbers, defaults))
    for name, signal in signals.items():
        if signal.shape.numel() != 1:
            raise ValueError(
                f"mu[{name!r}] is a batch {tuple(signal.shape)} of signals, but the full model takes one a call. "
                "Loop over them, or give the batch to a reduced model."
            )
        values = signal.values.detach().flatten().to("cpu", torch.float64, copy=True)
        check_finite(values, f"mu[{name!r}]")
        own = member[name] = copy.copy(signal)
        own.times, own.values = signal.times.cpu(), values
    return member


def values_at(mu: Member, t: float) -> dict[str, float]:
    """The twin of `Signal.at` for one member and one time, at a twentieth of the cost."""
    return {name: _value_at(value, t) if isinstance(value, Signal) else value for name, value in mu.items()}


def _value_at(signal: Signal, t: float) -> float:
    times, values = signal.times.numpy(), signal.values.numpy()
    left = max(int(times.searchsorted(t, "right")) - 1, 0)
    if signal.kind == "step":
        return float(values[left])
    return float(np.interp(t, times[left : left + 2], values[left : left + 2]))
