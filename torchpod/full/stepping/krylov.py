"""A linear problem needs no steps while its data are linear in time from one knot to the next.

M x' + A x = B u(t), for the change x since the start, is projected on a rational Krylov space of B and solved
exactly in the eigenvectors there. The space grows until the states at the times asked for have settled.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import torch
from torch import Tensor

from ...errors import warn
from ...formulas.parsing import TIME
from ...formulas.program import symbol_of
from ...memory import free_memory
from ...signals import Signal
from ...solvers.outcomes import MAX_SIZE
from ...solvers.sparse import SingularMatrixError, Solvers
from ..operators.system import System, is_affine
from ..space.quadrature import apply
from ..space.shifted import Subspace, fastest_rate, is_symmetric, restricted
from .error_norm import ErrorControl, Scales
from .ode_system import SteppedSystem
from .stops import Stretch

_MOST_INPUTS = 16
# Of the greatest rate or state so far, since both are sums of the same few vectors throughout.
_ROUNDING = 1e-13
_MODE_ROUNDING = 1e-15  # of each eigenvector's part in a state
_HARMLESS_DRIFT = 1e-6  # of the total in a closed body
_VECTORS_PER_INPUT, _MOST_VECTORS = 250, 1000
_SHIFT_RATIO = 25.0  # at most, between neighbours
_LEAST_SHIFT, _GREATEST_SHIFT = 0.02, 0.3  # of the shortest and the longest time that the shifts must serve
_SWEEP = 2  # vectors for each shift and input, between two looks at the states
# Residuals are taken about each shift, spread by the golden ratio, on a ray of the inverse Laplace transform's contour.
_GOLDEN, _RAY = (math.sqrt(5) - 1) / 2, complex(-0.6, -0.8)
_SOLVE_SHARE = 0.003  # the error of a solve, over the accuracy that is still to be gained
_CHUNK = 2**22  # entries of the states that are compared at once


@dataclass(frozen=True)
class _Forcing:
    """B u(t), in pieces on which u is linear."""

    shapes: Tensor  # (inputs, nodes)
    knots: np.ndarray  # (pieces + 1,)
    values: np.ndarray  # (pieces, 2, inputs), at both ends


def needs_no_steps(system: System) -> bool:
    model = system.model
    ramps = [
        TIME,
        *(symbol_of(n) for n, v in system.mu.items() if isinstance(v, Signal) and v.kind == "linear"),
    ]
    data = (*model.equations.sources, *model.equations.dirichlet, *(entry for entry, _ in model.loads))
    plain = model.shape[0] == 1 and not system.enthalpy
    return plain and system.is_linear and all(is_affine(e.expr, ramps, ramps) for e in data)


def propagate(
    stepped: SteppedSystem,
    parts: list[Stretch],
    times: np.ndarray,
    states: Tensor,
    rtol: float,
    advance: Callable[[float], object],
) -> bool:
    """Fills `states` `(times, nodes)` from the first, or is false: steps do better where this does not settle."""
    forcing, span, shown = _forcing(stepped, parts, states[0]), times[-1] - times[0], 0.0
    if forcing is None:
        return False

    def tick() -> None:
        nonlocal shown
        advance(step := (span - shown) / 30)
        shown += step

    try:
        settled = _grow(stepped.system, forcing, times, states, rtol, tick)
    except (SingularMatrixError, np.linalg.LinAlgError):
        settled = False
    advance(settled * span - shown)
    return settled


def _forcing(stepped: SteppedSystem, parts: list[Stretch], start: Tensor) -> _Forcing | None:
    """None if it has too many shapes, or is not finite."""
    shapes, values, greatest = start.new_zeros(0, len(start)), [], 0.0
    for part in parts:
        stepped.enter(part)
        at_stops = np.zeros((len(part.stops), _MOST_INPUTS))
        for row, s in zip(at_stops, (part.stops - part.stops[0]).tolist(), strict=True):
            rest = stepped.rate(s, start)
            greatest = max(float(rest.abs().max()), greatest)
            for _ in range(2):
                weights = shapes @ rest
                rest = rest - weights @ shapes
                row[: len(shapes)] += weights.numpy(force=True)
            if not (size := float(rest.abs().max())) <= _ROUNDING * greatest:
                if len(shapes) == _MOST_INPUTS or not 1e-140 < size < 1e140:
                    return None
                row[len(shapes)] = length = float(rest.norm())
                shapes = torch.cat([shapes, rest[None] / length])
        values.append(np.stack([at_stops[:-1], at_stops[1:]], axis=1))
    knots = np.concatenate([parts[0].stops[:1], *(part.stops[1:] for part in parts)])
    return _Forcing(shapes, knots, np.concatenate(values)[..., : len(shapes)])


def _grow(
    system: System,
    forcing: _Forcing,
    times: np.ndarray,
    states: Tensor,
    rtol: float,
    tick: Callable[[], None],
) -> bool:
    states[1:] = states[0]
    if not len(forcing.shapes):
        return True
    free = system.operator.free[0]
    mass = sp.csr_matrix(restricted(system.operator.masses[0], free) + sp.diags(1.0 - free))
    stiffness = restricted(system.jacobian(times[0], states[0]), free)
    room = min(_VECTORS_PER_INPUT * len(forcing.shapes), _MOST_VECTORS, free_memory() // (32 * len(free)))
    space, solvers = Subspace(mass, min(room, len(free)) + 1, states.device), Solvers()
    space.set_stiffness(stiffness)
    shifts = _shifts(forcing.knots, times, fastest_rate(mass.diagonal(), stiffness.diagonal()))
    changes, symmetric = [math.inf] * 3, is_symmetric(stiffness, 1e-14)
    if abs(stiffness.sum(axis=0)).max() <= 1e-12 * stiffness.diagonal().max():
        space.add(system.free[0])  # as a test function it keeps the total of a closed body, up to rounding
        _warn_of_drift(mass, stiffness, times[-1] - times[0], rtol)
    solves = _SWEEP * max(1, round(-math.log10(rtol)))
    spread = (_RAY * _SHIFT_RATIO ** (k * _GOLDEN % 1 - 0.5) for k in itertools.count(1))
    for sweep in range(room):
        accuracy = max(_SOLVE_SHARE / min(max(changes[-1], 1), 1 / rtol), _ROUNDING)
        for c in shifts[:: (-1) ** sweep]:  # to and fro, so that the factors that are kept come first
            solve = solvers.get(c) or solvers.add(c, mass + c * stiffness, solves=solves)
            for shape in [*forcing.shapes] * _SWEEP:
                if not space.room:
                    return False
                points = [shift * next(spread) for shift in shifts]
                space.add(solve(_residual(space, shape, np.array(points)), rtol=accuracy))
                tick()
        weights, lost = _exact(space, forcing, times[1:], math.sqrt(shifts[0] * shifts[-1]), symmetric)
        changes.append(_update(states, weights, lost, space.vectors, rtol))
        oldest, _, before, change = changes[-4:]
        # If the changes go on shrinking by the same ratio, all that are to come add up to a half at most.
        if change <= 1 and 2 * change**2 <= before - change:
            return True
        if not change < oldest / 2:
            return False
    return False


def _warn_of_drift(mass: sp.csr_matrix, stiffness: sp.csr_matrix, span: float, rtol: float) -> None:
    """The rounding errors of the stiffness are leaks, and in a closed body nothing makes up for them."""
    drift = math.ulp(1.0) * span * scipy.linalg.norm(stiffness.diagonal()) / mass.sum()
    if drift > max(rtol, _HARMLESS_DRIFT):
        warn(
            f"t spans {span:g}, over which rounding errors may change the total in this closed body by a share of "
            f"{drift:.0e}. Solve over a shorter time, or use steady_state."
        )


def _residual(space: Subspace, shape: Tensor, points: np.ndarray) -> Tensor:
    """Of Galerkin's solutions of (M + c A) x = `shape`, summed over the complex `points` c: the greater part.

    With exact solves, any residual leads to the next vector of the Krylov space. That space's own recurrence would
    never mend what an iterative solve got wrong. The sum keeps rounding out where some c has converged.
    """
    if not space.count:
        return shape
    mass, stiffness = space.projected
    load = (space.vectors @ shape).numpy(force=True)
    weights = np.linalg.solve(mass + points[:, None, None] * stiffness, load)
    parts = np.stack([[w.real, w.imag] for w in (weights.sum(axis=0), points @ weights)])
    stored, moved = shape.new_tensor(parts) @ space.vectors
    real, imaginary = apply(space.mass, stored) + apply(space.stiffness, moved)
    real = real - len(points) * shape
    return real if bool(real.norm() > imaginary.norm()) else imaginary


def _shifts(knots: np.ndarray, times: np.ndarray, fastest: float) -> list[float]:
    """They span the times from a knot to the next state that is asked for, up to the whole interval."""
    longest, shortest = times[-1] - times[0], (times[1:] - knots[knots.searchsorted(times[1:]) - 1]).min()
    greatest = _GREATEST_SHIFT * longest
    least = max(_LEAST_SHIFT * shortest, greatest / (1 + 3 * fastest * greatest))  # no mode is faster
    count = max(1, math.ceil(math.log(greatest / least, _SHIFT_RATIO)))
    return np.geomspace(least, greatest, 2 * count + 1)[1::2].tolist()


def _exact(
    space: Subspace, forcing: _Forcing, times: np.ndarray, c: float, symmetric: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The projected problem's solution `(times, vectors)`, and the share of it that rounding has spoilt `(times,)`.

    A flow makes the eigenvectors nearly parallel, so that a state is a small difference of their large parts.
    The eigenvalues are those of M against M + c A. Those of A against M would lose the slow rates in rounding.
    """
    mass, stiffness = space.projected
    shifted = mass + c * stiffness
    inverses, modes = (scipy.linalg.eigh if symmetric else scipy.linalg.eig)(mass, shifted)
    loads = np.linalg.solve(shifted @ modes, (space.vectors @ forcing.shapes.T).numpy(force=True))
    knots, lengths = forcing.knots, np.diff(forcing.knots)[:, None]
    with np.errstate(all="ignore"):
        rates, ends = (1 / inverses - 1) / c, forcing.values @ (loads.T / inverses)
        first, slopes = ends[:, 0], (ends[:, 1] - ends[:, 0]) / lengths
        decays, forced = _response(rates, lengths, first, slopes)
        starts = np.zeros_like(forced)
        for k in range(len(starts) - 1):
            starts[k + 1] = decays[k] * starts[k] + forced[k]
        piece = knots.searchsorted(times) - 1
        decays, forced = _response(rates, (times - knots[piece])[:, None], first[piece], slopes[piece])
        parts = decays * starts[piece] + forced
        weights = np.ascontiguousarray((parts @ modes.T).real)
        terms, peaks = (
            (abs(parts) @ abs(modes.T)).max(axis=1),
            np.maximum.accumulate(abs(weights).max(axis=1)),
        )
        return weights, _MODE_ROUNDING * terms / np.maximum(peaks, 1e-300)


def _response(
    rates: np.ndarray, t: np.ndarray, first: np.ndarray, slopes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Of z' = -rate z + first + slope t, after `t`: the share of its start, and the rest."""
    x = -rates * t
    series = np.polynomial.polynomial.polyval(x, [1 / math.factorial(k) for k in range(2, 11)])
    phi1 = np.where(abs(x) < 0.1, 1 + x * series, np.expm1(x) / x)
    phi2 = np.where(abs(x) < 0.1, series, (phi1 - 1) / x)
    return np.exp(x), t * (phi1 * first + t * phi2 * slopes)


def _update(states: Tensor, weights: np.ndarray, lost: np.ndarray, vectors: Tensor, rtol: float) -> float:
    """Writes all states but the first. Their greatest change or `lost` part, in units of what each may err by."""
    scales, worst, shares = Scales(states[0], (1, states.shape[1])), 0.0, iter(lost.tolist())
    control, rows = ErrorControl(scales, rtol, lambda y: [0.0], False), _CHUNK // states.shape[1] + 1
    for old, part in zip(states[1:].split(rows), states.new_tensor(weights).split(rows), strict=True):
        new = (part @ vectors).add_(states[0])
        columns = torch.stack([(new - old).abs().amax(dim=1), new.amin(dim=1), new.amax(dim=1)], dim=1)
        old.copy_(new)
        for change, low, high in columns.tolist():
            if not max(-low, high, change) < MAX_SIZE:
                return math.nan
            scales.note_range([low], [high])
            rounding = _ROUNDING * max(-scales.lows[0], scales.highs[0])
            error = max(change, next(shares) * (scales.highs[0] - scales.lows[0]))
            worst = max(worst, error / max(*control.allowed(), rounding))
    return worst
