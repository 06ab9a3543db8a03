"""Signals from files, and how reports tell of a parameter that may be one."""

import math
import warnings
import zlib
from collections.abc import Mapping
from numbers import Real

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchpod.errors import check_choice
from torchpod.files.reading import PathLike
from torchpod.files.tables.signals import read_knots
from torchpod.signals import KINDS, Signal

Value = float | Signal  # of a parameter, in one solve


class NamedSignal(Signal):
    """A signal that stands where a number does: it prints as its name, and equals one with the same knots."""

    def __init__(self, name: str, times: ArrayLike, values: ArrayLike, kind: str = "linear") -> None:
        super().__init__(times, values, kind=kind)
        self.name = name

    def __repr__(self) -> str:
        return self.name

    def __format__(self, spec: str) -> str:
        return self.name

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Signal) and identity(self) == identity(other)

    def __hash__(self) -> int:
        return hash(identity(self))

    def with_values(self, values: Tensor) -> Signal:
        """With other values it is no longer what its name says."""
        plain = Signal.__new__(Signal)
        plain.kind, plain.times, plain.values = self.kind, self.times, self.values
        return plain.with_values(values)


def read_signal(
    path: PathLike, *, variable: str | None = None, kind: str = "linear", time_scale: float | None = None
) -> Signal:
    """The signal in a log: a table, or a file of arrays, of times and values.

    Args:
        variable: The column or array of the values, where there are several.
        kind: "linear" or "step", as for `Signal`.
        time_scale: Multiplies the times, such as 60 from minutes to seconds. Dates are read as seconds since
            the first row, and clocks without a date as seconds since 00:00:00.
    """
    if not isinstance(variable, str | None):
        raise TypeError(f"variable={variable!r} must be the name of a column or an array.")
    check_choice("kind", kind, KINDS)
    if isinstance(time_scale, bool) or not isinstance(time_scale, Real | None):
        raise TypeError(
            f"time_scale={time_scale!r} must be a number. It multiplies the times: 60 for minutes."
        )
    if time_scale is not None and not 0 < time_scale < math.inf:
        raise ValueError(
            f"time_scale={time_scale!r} must be positive. It multiplies the times: 60 for minutes."
        )
    return Signal(*scaled_knots(path, None, variable, time_scale), kind=kind)


def scaled_knots(
    path: PathLike, parameter: str | None, variable: str | None, time_scale: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """Times and values. Without a `time_scale`, times that may not be seconds give a warning."""
    knots = read_knots(path, parameter, variable, scaled=time_scale is not None)
    if knots.doubt:
        warnings.warn(f"The times in {path} {knots.doubt}", stacklevel=3)
    return knots.times * float(time_scale or 1.0), knots.values


def check_signals(mu: Mapping[str, Value], interval: tuple[float, float] | None) -> None:
    """Against the interval of their solve, which is None for an orbit. A log on another clock misses it."""
    for name, value in mu.items():
        if not isinstance(value, Signal):
            continue
        if interval is None:
            raise ValueError(
                f"{name} = {value} changes in time, so there is no orbit. Solve over an interval."
            )
        first, last = float(value.times[0]), float(value.times[-1])
        if first < last and (last <= interval[0] or first >= interval[1]):
            warnings.warn(
                f"{name} = {value} has knots from t = {first:.10g} to {last:.10g}, so it is constant over the solve "
                f"from {interval[0]:.10g} to {interval[1]:.10g}. Check that both count time from the same start.",
                stacklevel=2,
            )


def identity(value: Value) -> float | tuple[str, bytes, bytes]:
    """All that decides a solve, as a value that can be compared and hashed."""
    if not isinstance(value, Signal):
        return value
    return value.kind, value.times.numpy(force=True).tobytes(), value.values.numpy(force=True).tobytes()


def extent(value: Value) -> tuple[float, float]:
    """The least and the greatest value."""
    if not isinstance(value, Signal):
        return value, value
    return float(value.values.min()), float(value.values.max())


def described(value: Value) -> str:
    """A number, or a signal with what was read of it."""
    if not isinstance(value, Signal):
        return f"{value:.7g}"
    (low, high), (first, last) = extent(value), value.times[[0, -1]].tolist()
    return f"{value} ({value.kind}, between {low:g} and {high:g}, knots from t = {first:.10g} to {last:.10g})"


def as_plain(mu: Mapping[str, Value]) -> dict[str, float | str]:
    """For JSON: a signal is its name."""
    return {name: _name(value) if isinstance(value, Signal) else value for name, value in mu.items()}


def _name(signal: Signal) -> str:
    """One without a name gets a checksum, so that a record tells it from others on the same knots."""
    if isinstance(signal, NamedSignal):
        return signal.name
    return f"signal-{zlib.crc32(repr(identity(signal)).encode()):08x}"


def as_batch(values: list[Value], device: torch.device) -> Tensor | Signal:
    """`(members,)`, or one signal for all the members, with the knots of them all. A number is a flat signal."""
    signals = [value for value in values if isinstance(value, Signal)]
    if not signals:
        return torch.tensor(values, dtype=torch.float64, device=device)
    if len({signal.kind for signal in signals}) > 1:
        raise ValueError(
            f"The signals {signals} differ in their kind. Solve the linear ones and the steps apart."
        )
    times = torch.cat([signal.times for signal in dict.fromkeys(signals)]).unique()
    columns = {
        v: v(times) if isinstance(v, Signal) else torch.full_like(times, v) for v in dict.fromkeys(values)
    }
    return Signal(
        times, torch.stack([columns[value] for value in values], dim=1).to(device), kind=signals[0].kind
    )
