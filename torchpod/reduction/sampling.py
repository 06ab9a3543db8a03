"""Parameter values that fill a box, and that reach beyond it."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arguments import check_names, coefficient_names, field_counts

_DECADE = 10.0  # a range whose ends differ by this factor is taken on a logarithmic scale
_SIGMAS = 5.0  # a standard normal number lies beyond once in two million draws
_SINGLE = 0.2  # of its value: the width that a parameter with one value is taken to have


@dataclass(frozen=True)
class Range:
    low: float
    high: float
    log: bool = False
    # Of a field's standard normal coefficient. Its ends are -1 and 1, where a corner is as far out as a typical draw.
    normal: bool = False

    @property
    def limits(self) -> tuple[float, float]:
        """Beyond which a solve warns."""
        return (-_SIGMAS, _SIGMAS) if self.normal else (self.low, self.high)

    @staticmethod
    def spanning(low: float, high: float) -> "Range":
        return Range(low, high, 0 < _DECADE * low <= high)

    def share_of(self, value: float) -> float:
        if self.log:
            return math.log(value / self.low) / math.log(self.high / self.low)
        return (value - self.low) / (self.high - self.low)

    def at(self, share: float) -> float:
        """`low` at 0 and `high` at 1. Beyond those it goes on, but keeps the sign that the range has."""
        low, high = self.low, self.high
        if 0 <= share <= 1:
            value = low * (high / low) ** share if self.log else low + share * (high - low)
            return high if share == 1 else min(max(value, low), high)
        if low * high <= 0:
            value = low + share * (high - low)
            return max(value, 0.0) if low == 0 else min(value, 0.0) if high == 0 else value
        ratio = high / low if low < high else 1 + _SINGLE
        return low * ratio**share if low < high else low * ratio ** (share - 0.5)


Ranges = Mapping[str, Range]


def checked_ranges(ranges: object, defaults: Mapping[str, float]) -> dict[str, Range]:
    """A range for every parameter. One that is left out keeps its default."""
    if not isinstance(ranges, Mapping) or not ranges:
        raise TypeError(
            f"ranges={ranges!r:.60} must map parameters to ranges, as in {{'k': (1, 100, 'log')}}."
        )
    counts = field_counts(defaults)
    try:
        check_names({name: span for name, span in ranges.items() if name not in counts}, defaults)
    except ValueError as error:
        raise ValueError(str(error).replace("mu has", "ranges has", 1)) from None
    given: dict[str, Range] = {}
    for name, span in ranges.items():
        label = f"ranges[{name!r}] = {span!r:.60}"
        if name in counts:
            given |= dict(
                zip(coefficient_names(name, counts[name]), _of_field(label, span, counts[name]), strict=True)
            )
        else:
            given[name] = _checked(label, span)
    return {name: given.get(name, Range(value, value)) for name, value in defaults.items()}


def _of_field(label: str, span: Any, count: int) -> list[Range]:
    """Either end may be a vector, and a list may have a pair for each coefficient."""
    if isinstance(span, str) and span == "normal":
        return [Range(-1.0, 1.0, normal=True)] * count
    try:
        parts = list(span)
        if len(parts) == count and all(np.shape(part) == (2,) for part in parts):
            parts = list(zip(*parts, strict=True))
        lows, highs = (np.broadcast_to(np.asarray(end, float), count) for end in parts[:2])
    except (TypeError, ValueError):
        raise ValueError(
            f'{label} must be "normal" or (low, high). Each end is one number, or one for each of the {count} '
            "coefficients."
        ) from None
    return [_checked(label, (low, high, *parts[2:])) for low, high in zip(lows, highs, strict=True)]


def _checked(label: str, span: object) -> Range:
    parts = [] if isinstance(span, str | Mapping) or not isinstance(span, Iterable) else list(span)
    try:
        low, high, scale = float(parts[0]), float(parts[1]), parts[2:]
    except (TypeError, ValueError, IndexError):
        low, high, scale = 0.0, 0.0, [None]
    if scale not in ([], ["log"]):
        raise ValueError(f"{label} must be (low, high) or (low, high, 'log').")
    if not -math.inf < low <= high < math.inf:
        raise ValueError(f"{label} must have finite ends, the lower one first.")
    if scale and low <= 0:
        raise ValueError(f"{label} is logarithmic, so both ends must be positive.")
    return Range(low, high, bool(scale))


def varied(ranges: Ranges) -> list[str]:
    return [name for name, span in ranges.items() if span.low < span.high]


def values_at(ranges: Ranges, shares: Mapping[str, float]) -> dict[str, float]:
    """A parameter without a share is in the middle of its range."""
    return {name: span.at(float(shares.get(name, 0.5))) for name, span in ranges.items()}


def shares_of(ranges: Ranges, values: Sequence[Mapping[str, float]]) -> np.ndarray:
    """`(values, varied parameters)`: where each lies in its range."""
    names = varied(ranges)
    return np.array([[ranges[name].share_of(value[name]) for name in names] for value in values])


def inside(ranges: Ranges, count: int, random: np.random.Generator) -> list[dict[str, float]]:
    """Corners, up to a third of the `count`, and a Halton sequence that favours the faces: errors peak there."""
    names = varied(ranges)
    if not names:
        return [values_at(ranges, {})]
    if 2 ** len(names) <= count // 3:
        corners = np.array(list(itertools.product((0.0, 1.0), repeat=len(names))))
    else:
        corners = np.unique(random.integers(0, 2, (count // 3, len(names))), axis=0)
    from scipy.stats import qmc  # which takes half a second

    even = qmc.Halton(len(names), seed=random).random(count - len(corners))
    shares = np.vstack([corners, (even + np.sin(np.pi / 2 * even) ** 2) / 2])
    values = [values_at(ranges, dict(zip(names, row, strict=True))) for row in shares]
    normal = [name for name in names if ranges[name].normal]
    return [mu | dict(zip(normal, random.normal(size=len(normal)).tolist(), strict=True)) for mu in values]


def outside(ranges: Ranges, count: int, reach: float, random: np.random.Generator) -> list[dict[str, float]]:
    """In turn, each parameter lies up to `reach` of its range beyond one end or the other."""
    names, values = varied(ranges) + [n for n, span in ranges.items() if 0 != span.low == span.high], []
    for k in range(count if names else 0):
        shares = dict(zip(ranges, random.random(len(ranges)), strict=True))
        beyond = reach * random.uniform(0.5, 1)
        shares[names[k % len(names)]] = (
            -beyond if (k + k // len(names) * (1 - len(names) % 2)) % 2 else 1 + beyond
        )
        values.append(values_at(ranges, shares))
    return values
