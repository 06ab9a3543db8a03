"""The times at which the full model's steps must end."""

import itertools
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from sympy import Expr
from torch import Tensor

from ...errors import warn
from ...formulas.breakpoints import JUMP, BreakpointFinder
from ...signals import Member, Signal, values_at
from ..operators.sources import callable_over_time
from ..space.discretisation import Discretisation

# A front that moves through more points than this changes the load little at each, and error control follows it.
_MOST_POINTS = 2048
_SUDDEN = 1e-7  # of the span: a piece this short is stepped like a jump, on a clock of its own
_NEGLIGIBLE_DOSE = 1e-6  # of a signal's integral
_SCAN = 1001  # times at which a callable is looked at

_FINDERS = weakref.WeakKeyDictionary[Discretisation, dict[frozenset[str], BreakpointFinder]]()


@dataclass(frozen=True)
class Stretch:
    """From one jump in the data to the next. The data are read between `earliest` and `latest`."""

    stops: np.ndarray  # both ends, and the kinks and pulses between them
    earliest: float
    latest: float


def stretches(model: Discretisation, mu: Member, times: np.ndarray, more: np.ndarray) -> list[Stretch]:
    """They cover `times`, and also stop at `more`."""
    signals = {name: value for name, value in mu.items() if isinstance(value, Signal)}
    finders, names = _FINDERS.setdefault(model, {}), frozenset(signals)
    if names not in finders:
        equations = model.equations
        formulas = _formulas(model, bool(names))
        finders[names] = BreakpointFinder(
            formulas, list(equations.parameters), (*equations.fields, *equations.shaped), names, _MOST_POINTS
        )
    found = finders[names](times[0], times[-1], np.array([list(values_at(mu, times[0]).values())]), signals)
    stops, first = np.unique(found.times[0], return_index=True)
    for name, signal in signals.items():
        _warn_of_lost_pulse(name, signal, stops)
    sudden = np.diff(stops) < _SUDDEN * (times[-1] - times[0])
    cuts = (found.kind[0, first] == JUMP) | np.append(sudden, True) | np.append(True, sudden)
    before, after, every = found.before[0, first], found.after[0, first], _with(stops, more)
    return [
        Stretch(every[every.searchsorted(stops[i]) : every.searchsorted(stops[j]) + 1], after[i], before[j])
        for i, j in itertools.pairwise(np.flatnonzero(cuts))
    ]


def _warn_of_lost_pulse(name: str, signal: Signal, stops: np.ndarray) -> None:
    """Knots that rounding cannot tell apart over the span share one stop, and what lies between them is skipped."""
    knots, sizes = signal.times.numpy(force=True), abs(signal.values.numpy(force=True))
    heights = sizes if signal.kind == "step" else np.maximum(sizes, np.append(sizes[1:], sizes[-1]))
    edges = np.append(knots, np.inf).clip(stops[0], stops[-1])
    lengths, has_stop = np.diff(edges), np.diff(stops.searchsorted(edges, "right")) > 0
    doses, sudden = heights * lengths, lengths < _SUDDEN * (stops[-1] - stops[0])
    lost = doses * (sudden & ~has_stop & (knots >= stops[0]))
    if lost.sum() > _NEGLIGIBLE_DOSE * doses.sum():
        warn(
            f"mu[{name!r}] has a pulse at t = {knots[lost.argmax()]:g} that is too short to be resolved in a solve "
            f"from {stops[0]:g} to {stops[-1]:g}, and is left out. Widen it, or solve over it in a call of its own."
        )


def _with(stops: np.ndarray, more: np.ndarray) -> np.ndarray:
    """Those of `more` that are as good as a stop already would only force a tiny step."""
    gap = _SUDDEN * (stops[-1] - stops[0])
    more = more[np.diff(more, prepend=-np.inf) > gap]
    return np.union1d(stops, more[stops.searchsorted(more - gap) == stops.searchsorted(more + gap)])


def _formulas(model: Discretisation, all_may_move: bool) -> Iterator[tuple[Expr, np.ndarray]]:
    given, space = model.equations, model.space
    for entry in (*given.diffusion, *given.velocity, *given.sources):
        if (entry.timed or all_may_move) and not space.is_empty(entry.place):
            plain = entry in given.plain_diffusion
            x = space.coefficient_points(entry.place) if plain else space.quadrature(entry.place).x
            yield entry.expr, x.numpy(force=True)
    for entry, nodes, _ in model.dirichlet:
        yield entry.expr, space.sites[nodes].numpy(force=True)
    for entry, _ in model.loads:
        yield entry.expr, space.sites[:1].numpy(force=True)


def callable_stops(model: Discretisation, mu: Member, times: np.ndarray, state: Tensor) -> np.ndarray:
    """For a callable that reads the time: every output time, and where a scan sees it change fastest."""
    if not _reads_time(model, values_at(mu, times[0]), state):
        return times[:0]
    scan = np.linspace(times[0], times[-1], _SCAN)
    changes = callable_over_time(model, values_at(mu, times[0]), state, scan).diff(dim=0).abs().amax(dim=2)
    rises = np.pad(changes.numpy(force=True), ((1, 1), (0, 0)))
    before, own, after = rises[:-2], rises[1:-1], rises[2:]
    peaks = (own >= np.maximum(before, after)) & (own > (1 + 1e-6) * np.minimum(before, after))
    fastest = np.flatnonzero(peaks.any(axis=1))
    return np.union1d(times, scan[np.append(fastest, fastest + 1)])


def _reads_time(model: Discretisation, mu: Mapping[str, float], state: Tensor) -> bool:
    """Values could not tell: a pulse may lie between any samples."""
    if model.equations.reaction is None:
        return False
    uses = []

    class Watched(Tensor):
        @classmethod
        def __torch_function__(
            cls,
            function: Callable[..., object],
            types: Sequence[type],
            args: Sequence[object] = (),
            kwargs: Mapping[str, object] | None = None,
        ) -> object:
            uses.append(function)
            raise _TimeWasRead

    values = {name: state.new_tensor(value) for name, value in mu.items()}
    try:
        model.equations.reaction(state, model.space.nodes, state.new_zeros(()).as_subclass(Watched), values)
    except Exception:  # a true fault of the callable comes again in the solve
        return True
    # TorchScript reads its arguments unseen.
    return bool(uses) or isinstance(
        model.equations.reaction, torch.jit.ScriptModule | torch.jit.ScriptFunction
    )


class _TimeWasRead(Exception):
    pass
