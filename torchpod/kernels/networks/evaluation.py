"""A traced function and its adjoint, as the rate calls them.

The adjoint of a step evaluates its stages, and then pulls them back. So while a gradient is computed, evaluations
pile up in frames of their own: a pull finds its frame again, and the weights learn from a whole step at once.
"""

import ctypes

import numpy as np
from numba import types

from ..caching import callback, inner
from ..pointers import DOUBLES, aligned, call, caster, doubles, integers, packed, padded, shift
from ..products import LANES, add_scaled, copy
from . import interpreter
from .interpreter import Pointer
from .routine import Routine

_FRAMES = 16  # the stages of an explicit step
_SMALL_FRAME = 1024  # doubles. A few such frames fit in the first-level cache, so they run together.

_CODE = ("run", "forward", "forwards", "pull", "pulls", "learn", "learns", "tables", "constants")
_SIZES = (
    "frame",
    "states",
    "places",
    "scalars",
    "parameters",
    "personal",
    "result",
    "results",
    "modes",
    "small",
)
# `filled` frames are in use, and those from `low` to `high` have adjoints from which the weights are yet to learn.
_STATE = ("values", "adjoints", "keys", "gradient", "piles", "filled", "low", "high")
NETWORK = np.dtype([(name, np.int64) for name in (*_CODE, *_SIZES, *_STATE)])
_network_at = caster(NETWORK)

_INT = types.int64
# (network, lanes, t, y, its gap, mu, its gap, state, its gap, out, its gap) adds the results to out. `state` is the
# function's input, which t, y and mu determine. A member's personal weights lie `personal` entries after its mu.
APPLY = types.void(_INT, _INT, DOUBLES, *(DOUBLES, _INT) * 4)
# (network, t, y, mu, state, v, state_bar, mu_bar, wanted) adds v times the derivatives to the adjoints. Those of mu
# and the weights are left out unless they are `wanted`.
PULL = types.void(_INT, types.float64, *(DOUBLES,) * 6, _INT)
SETTLE = types.void(_INT)


@inner
def _run(n: Pointer, code: int, length: int, first: int, count: int) -> None:
    gap = n.frame if n.small else 0  # large frames share their adjoints
    frames = shift(doubles(n.values), first * n.frame), n.frame, shift(doubles(n.adjoints), first * gap), gap
    shared = doubles(n.constants), doubles(n.gradient)
    call(n.run, (integers(code), length, integers(n.tables), count, *frames, *shared))


@inner
def _scalar(n: Pointer, k: int) -> int:
    """Where a scalar lies in mu."""
    return k if k < n.parameters else n.personal + k - n.parameters


@inner
def _learn(n: Pointer) -> None:
    if n.low < n.high:
        _run(n, n.learn, n.learns, n.low, n.high - n.low)
    n.low = n.high = 0


@inner
def _load(n: Pointer, slot: int, t: float, y: Pointer, mu: Pointer, state: Pointer) -> None:
    frame, places = shift(doubles(n.values), slot * n.frame), integers(n.places)
    copy(frame, state, n.states)
    frame[places[0]] = t
    for k in range(n.scalars):
        frame[places[1 + k]] = mu[_scalar(n, k)]
    if n.piles:
        copy(shift(doubles(n.keys), slot * n.modes), y, n.modes)


@inner
def _claim(n: Pointer, count: int) -> int:
    """The first of some free frames. After a pull, or when the pile is full, it begins anew."""
    if n.high or not n.piles or n.filled + count > _FRAMES:
        _learn(n)
        n.filled = 0
    n.filled += count
    return n.filled - count


@inner
def _find(n: Pointer, t: float, y: Pointer, mu: Pointer) -> int:
    places = integers(n.places)
    for slot in range(n.filled if n.piles else 0):
        frame, key = shift(doubles(n.values), slot * n.frame), shift(doubles(n.keys), slot * n.modes)
        if frame[places[0]] == t:
            same = True
            for i in range(n.modes):
                same &= key[i] == y[i]
            for k in range(n.scalars):
                same &= frame[places[1 + k]] == mu[_scalar(n, k)]
            if same:
                return slot
    return -1


def apply(
    address: int,
    lanes: int,
    t: Pointer,
    y: Pointer,
    y_gap: int,
    mu: Pointer,
    mu_gap: int,
    state: Pointer,
    state_gap: int,
    out: Pointer,
    out_gap: int,
) -> None:
    n = _network_at(address)
    together = lanes if n.small else 1
    for begin in range(0, lanes, together):
        first = _claim(n, together) - begin
        for i in range(begin, begin + together):
            _load(n, first + i, t[i], shift(y, i * y_gap), shift(mu, i * mu_gap), shift(state, i * state_gap))
        _run(n, n.forward, n.forwards, first + begin, together)
        for i in range(begin, begin + together):
            result = shift(doubles(n.values), (first + i) * n.frame + n.result)
            add_scaled(shift(out, i * out_gap), 1.0, result, n.results)


def pull(
    address: int,
    t: float,
    y: Pointer,
    mu: Pointer,
    state: Pointer,
    v: Pointer,
    state_bar: Pointer,
    mu_bar: Pointer,
    wanted: int,
) -> None:
    n = _network_at(address)
    slot = _find(n, t, y, mu)
    if slot < 0:
        slot = _claim(n, 1)
        _load(n, slot, t, y, mu, state)
        _run(n, n.forward, n.forwards, slot, 1)
    if not (n.small and wanted and (slot == n.high or slot == n.low - 1)):
        _learn(n)
    adjoints = shift(doubles(n.adjoints), slot * n.frame * n.small)
    copy(shift(adjoints, n.result), v, n.results)
    _run(n, n.pull, n.pulls, slot, 1)
    add_scaled(state_bar, 1.0, adjoints, n.states)
    if wanted:
        for k in range(n.scalars):
            mu_bar[_scalar(n, k)] += adjoints[integers(n.places)[1 + k]]
        n.low, n.high = min(n.low, slot) if n.high else slot, max(n.high, slot + 1)


def settle(address: int) -> None:
    _learn(_network_at(address))


class Network:
    """A routine with the constants of one solve. Any number of threads may take their own `Workspace` from it."""

    def __init__(self, routine: Routine, weights: np.ndarray, modes: int, personal: int) -> None:
        """`personal` says how far behind the start of a member's parameters its personal weights lie."""
        self.routine, self.weights, self.constants = routine, len(weights), packed(routine.constants(weights))
        code = {name: getattr(routine, name) for name in ("forward", "pull", "learn")}
        scalars = len(routine.places) - 1
        self.fields = {
            "run": callback(interpreter.run, interpreter.RUN),
            **{name: lines.ctypes.data for name, lines in code.items()},
            **{f"{name}s": len(lines) for name, lines in code.items()},
            **{name: getattr(routine, name) for name in ("frame", "states", "result", "results")},
            "tables": routine.tables.ctypes.data,
            "constants": self.constants.ctypes.data,
            "places": routine.places.ctypes.data,
            "scalars": scalars,
            "parameters": scalars - routine.personal.shape[1],
            "personal": personal,
            "modes": modes,
            "small": routine.frame <= _SMALL_FRAME,
        }


class Workspace:
    """One thread's frames, and its share of the weights' gradient. `address` is what `apply` and `pull` take."""

    def __init__(self, network: Network, derivatives: bool) -> None:
        self.network, fields = network, network.fields
        frames, small = _FRAMES if derivatives else LANES, fields["small"]
        sizes = {
            "gradient": len(network.routine.targets) * derivatives,
            "values": frames * fields["frame"],
            "adjoints": (frames if small else 1) * fields["frame"] * derivatives,
            "keys": padded(frames * fields["modes"]),
        }
        self.memory = aligned(sum(sizes.values()))
        start, own = self.memory.ctypes.data, {"piles": int(derivatives)}
        for name, size in sizes.items():
            own[name], start = start, start + size * self.memory.itemsize
        entries = dict.fromkeys(_STATE, 0) | fields | own
        self.record = np.array(tuple(entries[name] for name in NETWORK.names or ()), NETWORK)
        self.address: int = self.record.ctypes.data

    def gradient(self) -> np.ndarray:
        """In the weights, summed over all pulls that wanted it."""
        ctypes.CFUNCTYPE(None, ctypes.c_int64)(callback(settle, SETTLE))(self.address)
        routine = self.network.routine
        return routine.weights_gradient(self.memory[: len(routine.targets)], self.network.weights)
