"""Signals that a study or a command names, and how reports tell of a parameter that may be one."""

import warnings
import zlib
from collections.abc import Mapping

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchpod.files.names import is_seconds
from torchpod.files.reading import PathLike
from torchpod.files.tables.signals import read_knots
from torchpod.signals import Signal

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
    path: PathLike,
    parameter: str,
    name: str,
    *,
    variable: str | None = None,
    kind: str = "linear",
    scale: float = 1.0,
    time_scale: float | None = None,
) -> NamedSignal:
    """From a table, or arrays, of times and values. The scales multiply them."""
    knots = read_knots(path, parameter, variable)
    if time_scale is None and knots.unit and not is_seconds(knots.unit):
        warnings.warn(
            f"The times in {path} are in {knots.unit!r}, and are taken as they are. Give time_scale: 1 if the "
            "model counts time in that unit too, or else the factor, such as 60 from minutes to seconds.",
            stacklevel=2,
        )
    return NamedSignal(name, knots.times * (time_scale or 1.0), knots.values * scale, kind)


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
