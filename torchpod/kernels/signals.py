"""A member's parameters at a time: the compiled twin of `Signal.at`, with its derivative.

A member's row holds a constant for each parameter, then the values of each signal at its knots. The knots' times
are in one array in the same order. `places` keeps, for each signal, the knot on the left and the weight of the next.
"""

from .caching import inner
from .pointers import Indices, Pointer, shift

PARAMETER, IS_STEP, FIRST, KNOTS, COLUMNS = range(5)  # of the table of signals


@inner
def locate(table: Indices, signals: int, times: Pointer, t: float, places: Pointer) -> None:
    """The search walks on from the last knot found, so a solve's searches cost as much as its knots."""
    for s in range(signals):
        signal, k = shift(table, s * COLUMNS), int(places[2 * s])
        knots, last = shift(times, signal[FIRST]), signal[KNOTS] - 1
        while k < last and knots[k + 1] <= t:
            k += 1
        while k > 0 and knots[k] > t:
            k -= 1
        held = signal[IS_STEP] or k == last or t <= knots[k]
        places[2 * s], places[2 * s + 1] = k, 0.0 if held else (t - knots[k]) / (knots[k + 1] - knots[k])


@inner
def interpolate(table: Indices, signals: int, places: Pointer, values: Pointer, mu: Pointer) -> bool:
    """Sets the signals' entries of `mu`, and says whether one has changed."""
    changed = False
    for s in range(signals):
        signal, weight = shift(table, s * COLUMNS), places[2 * s + 1]
        left = shift(values, signal[FIRST] + int(places[2 * s]))
        value = left[0] + weight * (left[1] - left[0]) if weight else left[0]
        changed |= value != mu[signal[PARAMETER]]
        mu[signal[PARAMETER]] = value
    return changed


@inner
def pull_signals(table: Indices, signals: int, places: Pointer, values_bar: Pointer, mu_bar: Pointer) -> None:
    """The adjoint of `interpolate`: moves the signals' entries of `mu_bar` to their knots."""
    for s in range(signals):
        signal, weight = shift(table, s * COLUMNS), places[2 * s + 1]
        left = shift(values_bar, signal[FIRST] + int(places[2 * s]))
        left[0] += (1.0 - weight) * mu_bar[signal[PARAMETER]]
        if weight:
            left[1] += weight * mu_bar[signal[PARAMETER]]
        mu_bar[signal[PARAMETER]] = 0.0
