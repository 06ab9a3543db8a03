"""The cheapest method that follows `solve`, found by trials over the inputs' ranges.

Long solves with inputs that jump between the ends of their ranges show which states the model reaches. From those,
each method takes a few steps beside `solve`: in half of the trials with a jump at every step, in the others with none.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from ....arguments import owner_of
from ....errors import SolverError, warn
from ....formulas.graph import Function
from ....kernels.pointers import Floats
from ...solution import End
from . import methods
from .in_torch import InTorch
from .methods import Method
from .plant import Plant

Model: TypeAlias = Any  # a `ReducedModel` in float64 on the CPU. Nothing below the module may import it.

_PATHS, _LEGS = 8, 8  # long solves, and the times at which their inputs may jump
_STEPS = 6  # of a trial
_MOST_TIMES = 256  # at which trials start, where the data depend on time
_MOST_TRIALS = 1000  # whose errors are taken to add up. Beyond that, the error of `solve` would decide.
_MOST_SUBSTEPS = 256
_LEAST_SUBSTEPS = 8  # of a step that was not tried
_LEAST_SQUARINGS = 10  # which leave an error of about 1e-11 in any decaying mode
_MARGIN = (
    0.5  # of the factor by which the rest of the rate may amplify an error, where 1 is the limit of stability
)
_RTOL = 1e-8


def as_module(plant: Plant, function: Function) -> InTorch:
    structure = plant.equations.structure
    return InTorch(function, list(plant.mu), structure.runs.timed_callable, structure.shaped)


def state_of(plant: Plant, z: Tensor, t: Tensor) -> Tensor:
    """For z = (theta, c) of `(*batch, entries)`."""
    theta, c = z[..., : -plant.modes], z[..., -plant.modes :]
    y = c + theta @ torch.from_numpy(plant.shift).to(z)
    time = t.to(z).expand(z.shape[:-1])[..., None]
    return torch.cat([y, theta[..., : plant.kept_lifts], time[..., : int(plant.keeps_time)]], dim=-1)


def exact_method(plant: Plant, dt: float) -> Method | None:
    """For a linear model whose data change with the inputs alone."""
    if not plant.equations.is_affine or plant.keeps_time:
        return None
    matrix = methods.rates(plant).results[1].constant
    return _by_squaring(plant, dt) if matrix is None else Method("exponential", order=1, matrix=matrix)


def for_shorter_steps(plant: Plant, method: Method, dt: float) -> Method:
    """One that takes any step up to `dt`, about as accurately as `method` takes `dt`."""
    if plant.equations.is_affine and not plant.keeps_time:
        return _by_squaring(plant, dt)
    # An exponential method is exact for the fast decay after a jump, and these substeps must resolve it.
    substeps = max(_LEAST_SUBSTEPS, method.substeps * (1 if method.matrix is None else 4))
    return Method("rosenbrock", substeps, grading=method.grading)


def _by_squaring(plant: Plant, dt: float) -> Method:
    rates = methods.rates(plant)
    u = _corners(plant, 4 * _PATHS, np.random.default_rng(0))
    jacobians = as_module(plant, rates)([u.new_zeros(len(u), plant.size), u])[1].nan_to_num(0.0, 0.0, 0.0)
    fastest = max(1.0, dt * float(jacobians.abs().sum(dim=-1).max()))
    return Method("squaring", 2 ** max(_LEAST_SQUARINGS, math.ceil(math.log2(fastest)) - 3))


def _corners(plant: Plant, count: int, random: np.random.Generator) -> Tensor:
    """`(count, inputs)`: all highs, all lows, and then ends of the ranges at random with some values between."""
    shape = count, len(plant.inputs)
    shares = np.where(random.random(shape) < 0.75, random.integers(0, 2, shape), random.random(shape))
    shares[0], shares[1] = 1, 0
    u = plant.ranges[0] + shares * np.diff(plant.ranges, axis=0)
    normal = np.array([owner_of(name) in plant.equations.structure.normal for name in plant.inputs], bool)
    u[:, normal] = random.normal(size=(count, normal.sum()))  # no draw comes near a corner
    return torch.from_numpy(u)


@dataclass(frozen=True)
class _Trials:
    states: Tensor  # `(steps + 1, trials, size)`, by `solve`
    u: Tensor  # `(steps, trials, inputs)`
    y: Tensor  # `(steps, trials, outputs)`
    held: Tensor  # `(trials,)`: those that go on as their path went
    reached: Tensor  # `(states, size)`, on the paths
    norms: Tensor  # `(species, modes, modes)`: the square of a relative error is a form in the change of y
    spreads: Tensor  # `(outputs,)`
    count: float  # of trials that would fill a run


def _follow(model: Model, plant: Plant, end: End, u: Tensor, length: float) -> tuple[End, Tensor]:
    """The end of a solve with the inputs held, and its z."""
    mu = {**plant.mu, **dict(zip(plant.inputs, u.unbind(-1), strict=True))}
    t = torch.stack([end.t, end.t + length])
    solution = model.solve(t, mu, end, rtol=_RTOL, on_failure="mark")
    return solution._end(), model.lift(solution)[-1]


def _trials(model: Model, plant: Plant, dt: float) -> _Trials:
    random, runs = np.random.default_rng(0), plant.equations.structure.runs
    timed = plant.equations.reads_time or runs.timed_callable
    duration = runs.end - runs.start if timed else 2 * runs.duration
    duration = duration if 0 < duration < math.inf else _STEPS * dt
    # Time-dependent data may have an event anywhere, so there the trials lie end to end.
    legs = min(max(_LEGS, math.ceil(duration / (_STEPS * dt))), _MOST_TIMES) if timed else _LEGS
    leg = max(round(duration / legs / dt), 1) * dt if duration > dt else duration / legs
    t, u = torch.tensor(runs.start, dtype=torch.float64), _corners(plant, _PATHS, random)
    values = torch.tensor(list(plant.mu.values()), dtype=torch.float64).repeat(_PATHS, 1)
    c = model.solve(t[None], plant.mu).coefficients[0].repeat(_PATHS, 1)
    others = min(len(model.anchors), _PATHS // 2)  # the runs may have begun elsewhere
    if others and not timed:
        c[-others:], values[-others:] = model.anchors[:others], model.anchor_parameters[:others]
    end = End(t, c, dict(zip(plant.mu, values.unbind(-1), strict=True)))
    zs, ends, us = [model.lift(c, end.mu, t)], [end], [u]
    for _ in range(legs):
        end, z = _follow(model, plant, end, u, leg)
        zs, ends, us = [*zs, z], [*ends, end], [*us, u]
        u = torch.cat([u[:2], _corners(plant, _PATHS, random)[2:]])
    reached, times = torch.cat(zs), torch.stack([e.t for e in ends]).repeat_interleave(_PATHS)
    order = torch.arange(len(reached))
    valid = reached.isfinite().all(dim=-1)
    # Of many legs, each gives one trial. The first gives all of its own.
    chosen = order[
        valid & ((order < _PATHS) | (order % _PATHS == order // _PATHS % _PATHS) | (legs == _LEGS))
    ]
    mu = {name: torch.cat([e.mu[name].expand(_PATHS) for e in ends])[chosen] for name in plant.mu}  # type: ignore[union-attr]
    end = End(times[chosen] if timed else t, reached[chosen, -plant.modes :], mu)
    held = torch.from_numpy(random.random(len(chosen)) < 0.5) & (chosen >= _PATHS)
    zs, states, inputs = [], [state_of(plant, reached[chosen], end.t)], []
    for k in range(_STEPS):
        jumps = _corners(plant, len(chosen), random).roll(k % 2, 0)
        inputs.append(torch.where(held[:, None], torch.cat(us)[chosen], jumps))
        end, z = _follow(model, plant, end, inputs[-1], dt)
        zs, states = [*zs, z], [*states, state_of(plant, z, end.t)]
    solved = states[-1].isfinite().all(dim=-1)
    if not bool(solved.any()):
        raise SolverError(
            f"dt={dt:g}: solve itself fails over the ranges of {list(plant.inputs)}, so no step can be checked. "
            "Use a smaller dt, or a model that holds there."
        )
    seen = torch.cat([reached[valid], *(z[solved] for z in zs)])
    gram, readings = model.gram[0], _read(plant, seen)
    squares = [torch.einsum("ni,sij,nj->sn", z, gram, z).amax(dim=1) for z in (seen - seen.mean(dim=0), seen)]
    spreads = torch.maximum(readings.amax(dim=0) - readings.amin(dim=0), 1e-4 * readings.abs().amax(dim=0))
    scales = torch.maximum(squares[0], 1e-8 * squares[1]).clamp_min(1e-200)  # something may not move at all
    return _Trials(
        torch.stack(states)[:, solved],
        torch.stack(inputs)[:, solved],
        _read(plant, torch.stack(zs)[:, solved]),
        held[solved],
        state_of(plant, reached[valid], times[valid]),
        gram[:, -plant.modes :, -plant.modes :] / scales[:, None, None],
        torch.maximum(spreads, _floors(plant, seen)),
        min(max(1.0, duration / 2 / (_STEPS * dt)), _MOST_TRIALS),
    )


def _read(plant: Plant, z: Tensor) -> Tensor:
    found = [(kind, z @ torch.from_numpy(rows).T) for kind, rows in plant.outputs.values()]
    return torch.stack([x.amin(dim=-1) if kind == "min" else x.amax(dim=-1) for kind, x in found], dim=-1)


def _floors(plant: Plant, z: Tensor) -> Tensor:
    """For an output that cancels to zero, as by symmetry: a small part of its terms."""
    terms = [
        z.abs().amax(dim=0) @ torch.from_numpy(abs(rows).max(axis=0)) for _, rows in plant.outputs.values()
    ]
    return (1e-6 * torch.stack(terms)).clamp_min(1e-200)


def _error(plant: Plant, cell: InTorch, model: Model, trials: _Trials, limit: float) -> float:
    """The greatest in a trial, or the sum over a run of those with held inputs. It stops once above `limit`."""
    state, worst = trials.states[0], 0.0
    for k, u in enumerate(trials.u):
        state, y = cell([state, u], model.reaction)
        miss = (state - trials.states[k + 1])[:, : plant.modes]
        species = torch.einsum("ni,sij,nj->ns", miss, trials.norms, miss).abs().sqrt()
        errors = torch.cat([species, (y - trials.y[k]).abs() / trials.spreads], dim=1).amax(dim=1)
        errors = errors.nan_to_num(math.inf, math.inf)
        worst = max(worst, float(errors.max()))
        if worst > limit:
            return worst
    return max(worst, trials.count * float(errors[trials.held].mean())) if bool(trials.held.any()) else worst


def _candidates(model: Model, plant: Plant, trials: _Trials, dt: float) -> Iterator[Method]:
    """By their cost. A constant matrix cannot serve a callable reaction, whose weights may change."""
    states = torch.cat([trials.reached, trials.states[1]])
    u = _corners(plant, len(states), np.random.default_rng(1))
    jacobians = as_module(plant, methods.rates(plant))([states, u], model.reaction)[1].numpy()
    jacobians = jacobians.reshape(-1, plant.modes, plant.modes)
    if not plant.equations.structure.has_callable:
        matrix = jacobians.mean(axis=0)
        for order, substeps in ((2, 1), (4, 1), (4, 2), (4, 4), (4, 8)):
            if _is_stable(jacobians, matrix, dt / substeps):
                yield Method("exponential", substeps, order, matrix)
    finite = np.nan_to_num(jacobians, nan=0.0, posinf=0.0, neginf=0.0)
    stiffness = dt * float(abs(np.linalg.eigvals(finite)).max())
    gradings = [stiffness**power for power in (0.5, 1) if stiffness**power > 2]
    yield Method("rosenbrock")
    for power in range(1, _MOST_SUBSTEPS.bit_length()):
        yield from (Method("rosenbrock", 2**power, grading=grading) for grading in (1.0, *gradings))


def _is_stable(jacobians: Floats, matrix: Floats, h: float) -> bool:
    """Whether the constant `matrix` is near enough to all the Jacobians, which a few steps would not show."""
    if not np.isfinite(matrix).all():
        return False
    with np.errstate(all="ignore"):
        rest = (jacobians - matrix) @ (h * methods.phi_functions(h * matrix, 1)[1])
    return bool(np.isfinite(rest).all()) and abs(np.linalg.eigvals(rest)).max() < _MARGIN


@torch.no_grad()
def tried_method(model: Model, plant: Plant, dt: float, tol: float) -> tuple[Method, float]:
    """With its error in the trials."""
    trials = _trials(model, plant, dt)
    missed = []
    for method in _candidates(model, plant, trials, dt):
        cell = as_module(plant, methods.step(plant, method, dt))
        error = _error(plant, cell, model, trials, tol)
        if error <= tol:
            return method, error
        missed += [(error, method, cell)] if method.substeps == _MOST_SUBSTEPS else []
    _, method, cell = min(missed, key=lambda entry: entry[0])
    error = _error(plant, cell, model, trials, math.inf)
    remedy = "Use a smaller dt, or smooth what jumps in the formulas."
    if not error < 1:
        raise SolverError(
            f"dt={dt:g}: no number of substeps up to {method.substeps} follows solve at all. {remedy}"
        )
    warn(
        f"dt={dt:g}: no number of substeps follows solve within tol={tol:.1e}. With {method.substeps}, the most, "
        f"the error is {error:.1e}. {remedy} A greater tol takes fewer."
    )
    return method, error
