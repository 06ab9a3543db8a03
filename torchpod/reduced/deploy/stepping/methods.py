"""One step of a plant, as a function of the state and the inputs. Every method is L-stable, and none iterates."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ....formulas import graph
from ....formulas.graph import Function, Value, apply, as_value
from ....kernels.pointers import Floats
from .plant import Held, Plant

_INSIDE = 1e-7  # of a substep. Data are read that far from its ends, where they may jump.

# RODAS of Hairer and Wanner, of order 4 and stiffly accurate, in the form that needs no product with the Jacobian.
_GAMMA = 0.25
_TIMES = (0.0, 0.386, 0.21, 0.63, 1.0, 1.0)
_DRIFTS = (0.25, -0.1043, 0.1035, -0.0362, 0.0, 0.0)
_FIFTH = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
_STAGES = (
    (),
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _FIFTH,
    (*_FIFTH, 1.0),
)
_COUPLINGS = (
    (),
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
    (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054),
)


@dataclass(frozen=True, eq=False)
class Method:
    """ "exponential" is exact for the constant `matrix`, and of the `order` 1, 2 or 4 in the rest of the rate.

    "squaring" is exact for a linear model whose matrix depends on the inputs, and `substeps` is a power of two.
    "rosenbrock" takes a new Jacobian in each substep. These two can take a step of any length.
    """

    name: str
    substeps: int = 1
    order: int = 4
    matrix: Floats | None = None
    grading: float = (
        1.0  # the last substep over the first. After a jump, much may happen in a small part of a step.
    )


def rates(plant: Plant) -> Function:
    """dy/dt, its Jacobian and the outputs."""
    held = Held(plant)
    y = held.y.held()
    rate = held.rate(held.t, y)
    return Function((held.state, held.u), (rate, graph.derivative(rate, y), held.read(held.t, y)))


def step(plant: Plant, method: Method, dt: float | None) -> Function:
    """The new state and its outputs. With no `dt`, that is a third argument."""
    held, length = Held(plant), graph.variable(1) if dt is None else as_value(dt)
    inputs, h = (held.state, held.u, *([length] if dt is None else [])), length * (1 / method.substeps)
    end = held.t + length
    before_end = end - h * _INSIDE

    def results(y: Value) -> tuple[Value, Value]:
        return held.packed(end, y, before_end), held.read(before_end, y)

    if method.name == "squaring":
        return _squaring(held, h, method.substeps, inputs, results)
    advance = _rosenbrock if method.name == "rosenbrock" else functools.partial(_exponential, method)
    if method.substeps == 1:
        y = advance(held, held.t, held.y.held(), h)
        return Function(inputs, results(y if method.order == 1 else y.held()))
    t, y = graph.variable(1) if plant.keeps_time else held.t, graph.variable(plant.modes)
    carried = []
    if method.grading != 1:
        shares, h = np.geomspace(1, method.grading, method.substeps), graph.variable(1)
        carried = [(h, length * (1 / shares.sum()), h * shares[1])]
    carried = [(y, held.y, advance(held, t, y, h)), *[(t, held.t, t + h)] * plant.keeps_time, *carried]
    return Function(inputs, results(y), tuple(carried), method.substeps)


def _at(t: Value, h: Value, share: float) -> Value:
    return t + h * min(max(share, _INSIDE), 1 - _INSIDE)


def phi_functions(z: Floats, count: int) -> list[Floats]:
    """exp(z), and phi_k(z) for k up to `count`."""
    size = len(z)
    whole = np.eye((count + 1) * size, k=size)
    whole[:size, :size] = z
    with np.errstate(all="ignore"):
        return np.split(scipy.linalg.expm(whole)[:size], count + 1, axis=1)


def _exponential(method: Method, held: Held, t: Value, y: Value, length: Value) -> Value:
    """Exponential Runge-Kutta: Euler's method, that of Cox and Matthews of order 2, or Krogstad's."""
    assert method.matrix is not None and length.constant is not None
    matrix, h = method.matrix, float(length.constant[0, 0])

    def rest(share: float, stage: Value) -> Value:
        stage = stage.held()
        found = held.rate(_at(t, length, share), stage) - stage @ matrix
        return (found if method.order == 1 else found.held()) * h

    whole, first = phi_functions(h * matrix, min(method.order, 3)), rest(0.0, y)
    euler = y @ whole[0] + first @ whole[1]
    if method.order == 1:
        return euler
    if method.order == 2:
        euler = euler.held()
        return euler + (rest(1.0, euler) - first) @ whole[2]
    half = phi_functions(h / 2 * matrix, 2)
    middle = y @ half[0] + first @ (half[1] / 2)
    second = rest(0.5, middle)
    third = rest(0.5, middle + (second - first) @ half[2])
    fourth = rest(1.0, euler + (third - first) @ (2 * whole[2]))
    inner = (second + third - first * 2.0) @ (2 * whole[2] - 4 * whole[3])
    return euler + inner + (fourth - first) @ (4 * whole[3] - whole[2])


def _scaled(x: Value, h: Value) -> Value:
    return apply("*", x, h) if h.constant is None else x * float(h.constant[0, 0])


def _rosenbrock(held: Held, t: Value, y: Value, h: Value) -> Value:
    now = _at(t, h, 0.0).held()
    rate = held.rate(now, y)
    jacobian = _scaled(graph.derivative(rate, y), h * -1.0)
    inverse = graph.inverse(apply("+", jacobian, np.eye(y.width) / _GAMMA))
    zero = as_value(np.zeros(y.width))
    drift = _scaled(graph.derivative(rate, now), h).held() if now.constant is None else zero
    stages: list[Value] = []
    for share, weights, couplings, weight in zip(_TIMES, _STAGES, _COUPLINGS, _DRIFTS, strict=True):
        stage = sum((k * w for k, w in zip(stages, weights, strict=True)), y).held()
        slope = _scaled((held.rate(_at(t, h, share), stage) if stages else rate) + drift * weight, h)
        stages.append((sum((k * w for k, w in zip(stages, couplings, strict=True)), slope) @ inverse).held())
    return stage + stages[-1]


def _squaring(
    held: Held,
    h: Value,
    substeps: int,
    inputs: tuple[Value, ...],
    results: Callable[[Value], tuple[Value, Value]],
) -> Function:
    """A substep of Padé's (1, 2) approximation, doubled until it spans the step.

    With E the matrix of a substep, `change` is E - I, which keeps the digits of slow modes.
    """
    y = held.y.held()
    rate, identity = held.rate(held.t, y), np.eye(y.width)
    z = apply("*", graph.derivative(rate, y), h)
    above = apply("-", identity, apply("*", z, 1 / 6))
    below = apply("-", identity, z @ apply("-", identity * (2 / 3), apply("*", z, 1 / 6)))
    phi = above @ graph.inverse(below)
    change, increment = graph.variable(y.width, y.width), graph.variable(y.width)
    doubler = apply("+", change, 2 * identity)
    carried = (change, z @ phi, change @ doubler), (increment, apply("*", rate @ phi, h), increment @ doubler)
    return Function(inputs, results((y + increment).held()), carried, substeps.bit_length() - 1)
