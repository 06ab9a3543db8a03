"""What a model's training covers: how large its inputs may be, and how fast its signals."""

import numpy as np

from ..kernels.pointers import Floats
from .equations import Equations

_INPUT_SECTIONS = ("forcing", "lift", "start")  # those that do not multiply the state
_WIDE = (
    0.25  # of a range's greatest magnitude. A narrower one hardly tells its input's response from the rest.
)
_REACH = 10.0  # widths by which such a range may be left, since the error grows in proportion
# Of the resolution. A pulse is sought within three such bins, in which a signal with knots at the training's own
# times does not step twice, and rises and falls by at most a quarter of its span.
_BINS = {"step": 0.3, "linear": 1 / 6}
_PULSE = 0.3  # of a signal's span: the least height that counts
_NOISE = 0.1  # and of its range, or of its magnitude if that is less


def is_narrow(low: float, high: float) -> bool:
    return high - low <= _WIDE * max(abs(low), abs(high))


def linear_inputs(equations: Equations) -> list[str]:
    """The parameters that enter a linear model linearly."""
    return [
        name
        for name in (equations.structure.parameters if equations.is_affine else ())
        if all(
            section.is_affine_in([name]) if kind in _INPUT_SECTIONS else name not in section.reads
            for kind, section in equations.sections.items()
        )
    ]


def trusted_ranges(equations: Equations, ranges: Floats) -> Floats:
    """`(parameters, 2)`: the `ranges` of the training, opened for the `linear_inputs`."""
    trusted, structure = ranges.astype(float), equations.structure
    for name in linear_inputs(equations):
        low, high = trusted[k := structure.parameters.index(name)]
        is_separate = name in structure.sole_inputs or not is_narrow(low, high)
        reach = np.inf if is_separate else _REACH * (high - low)
        trusted[k] = low - reach, high + reach
    return trusted


def fast_pulse(
    knots: Floats, values: Floats, kind: str, resolution: float, width: float, margin: float = 1.0
) -> float | None:
    """The first time at which a signal goes one way and back again in much less than `resolution`, if it does.

    `values` is `(members, knots)`, and `width` is that of the parameter's range. A lone step is no pulse, since a
    constant begins with one too. Nor is small noise. A `margin` divides the height that counts.
    """
    size = _BINS[kind] * resolution
    if len(knots) < 3 or (gap := float(np.diff(knots).min())) >= resolution:
        return None
    low, high = values.min(axis=1, keepdims=True), values.max(axis=1, keepdims=True)
    least = (
        np.maximum(_PULSE * (high - low), _NOISE * np.maximum(high, -low).clip(max=width or np.inf)) / margin
    )
    if (abs(np.diff(values)).max(axis=1, keepdims=True) * (1 + 2 * size / gap) <= least).all():
        return None  # a smooth log needs no closer look
    bins = np.floor((knots - knots[0]) / size)
    firsts = np.flatnonzero(np.diff(bins, prepend=-1))
    edges = [_at(knots, values, kind, knots[0] + (bins[firsts] + k) * size) for k in range(-1, 3)]
    peaks = np.maximum.reduceat(values, firsts, 1) - np.maximum(
        np.minimum(*edges[:2]), np.minimum(*edges[2:])
    )
    dips = np.minimum(np.maximum(*edges[:2]), np.maximum(*edges[2:])) - np.minimum.reduceat(values, firsts, 1)
    found = (np.maximum(peaks, dips) > least).any(axis=0)
    return float(knots[firsts[found.argmax()]]) if found.any() else None


def _at(knots: Floats, values: Floats, kind: str, t: Floats) -> Floats:
    places = np.interp(t, knots, np.arange(len(knots)))
    left = places.astype(int)
    if kind == "step":
        return values[:, left]
    return values[:, left] + (places - left) * (
        values[:, np.minimum(left + 1, len(knots) - 1)] - values[:, left]
    )
