"""Step control, stated once: the error norm, the first and the next step, a gradient's limit and the choice of method.

The compiled integrators call these functions with floats. The torch ones call them with tensors in float64, which
have an entry for each member. So they branch on no value, and use `where`, `smaller` and `larger`.
"""

import math
from typing import Any, TypeAlias

import torch
from numba import boolean, float64
from numba.extending import lower_builtin, type_callable

from ..caching import shared
from ..pointers import Compiled, Signature
from .interface import MAX_SIZE, MAX_STEPS
from .tableaus import STAGES

Value: TypeAlias = Any  # a number or a truth value, or a tensor of them


def where(condition: Value, yes: Value, no: Value) -> Value:
    if not isinstance(yes, torch.Tensor) and not isinstance(no, torch.Tensor):
        no = torch.full_like(condition, no, dtype=torch.float64)
    return torch.where(condition, yes, no)


def smaller(a: Value, b: Value) -> Value:
    """In torch `a` is a tensor, and likewise for `larger`."""
    return a.clamp_max(b)


def larger(a: Value, b: Value) -> Value:
    return a.clamp_min(b)


def _teach_numba(function: Compiled, signature: Signature, typer: Compiled, emit: Compiled) -> None:
    """As machine instructions, which cost no time to compile."""
    type_callable(function)(lambda context: typer)
    lower_builtin(function, *signature.args)(lambda context, builder, _, values: emit(builder, *values))


_CHOICE, _PAIR = float64(boolean, float64, float64), float64(float64, float64)
_teach_numba(where, _CHOICE, lambda condition, yes, no: _CHOICE, lambda ir, *values: ir.select(*values))
_teach_numba(smaller, _PAIR, lambda a, b: _PAIR, lambda ir, a, b: ir.select(ir.fcmp_ordered(">", a, b), b, a))
_teach_numba(larger, _PAIR, lambda a, b: _PAIR, lambda ir, a, b: ir.select(ir.fcmp_ordered("<", a, b), b, a))


# The error and the step.

_SAFETY, _LEAST_FACTOR, _GREATEST_FACTOR = 0.85, 0.2, 6.0  # of a change of step, as usual for these methods
_AFTER_DIVERGENCE = 0.4  # the factor if Newton's method has failed
_STRETCH = 1.01  # a step that falls this little short of a stop is lengthened to reach it
_LEAST_ERROR = 0.03  # of order 3, extrapolated to order 8. For y' = y it stays far below the usual estimate.


@shared
def allowed_error(old: Value, new: Value, rtol: Value, atol: Value) -> Value:
    """Of one entry of the state. The norm of an error is its root mean square in these units."""
    return atol + rtol * larger(abs(old), abs(new))


@shared
def explicit_error(fifth: Value, third: Value, move: Value, fixed_fifth: Value, fixed_third: Value) -> Value:
    """From the squared norms of the estimates of orders 5 and 3, and of the step's move. It behaves like order 8.

    The ratio of the estimates extrapolates that of order 5. It is taken in a `fixed` norm, or a looser rtol would shift
    the weight to the small entries and shorten the steps. That of order 3, beside the move, guards against a ratio
    that is small by chance.
    """
    third = third + 1e-300
    blended = (fifth * (fixed_fifth / (fixed_fifth + 0.01 * fixed_third + 1e-300))) ** 0.5
    return larger(blended, _LEAST_ERROR * third**0.5 * (third / larger(move, third)) ** 0.75)


@shared
def newton_has_converged(change: Value, before: Value) -> Value:
    """From the norms of the last update and of the one before. Small updates that stall are rounding."""
    stalled = (change < 0.1) & (change >= 0.9 * before)
    return (change < 0.003) | (change * change < 0.03 * (before - change)) & (before < math.inf) | stalled


@shared
def first_step(length: Value, speed: Value, span: Value, implicit: bool) -> Value:
    """For a state and a slope with these norms. Implicit steps start short, since they need no stability."""
    if implicit:
        return 1e-6 * span
    guess = where((speed > 0) & (length > 0), 0.1 * length / speed, 1e-4 * span)
    return smaller(larger(guess, 1e-12 * span), 0.3 * span)


@shared
def step_end(t: Value, wanted: Value, stop: Value) -> Value:
    return where(t + _STRETCH * wanted >= stop, stop, t + wanted)


@shared
def next_step(h: Value, wanted: Value, error: Value, implicit: bool) -> Value:
    """After an attempt of length `h`, which a stop may have cut short of `wanted`. That is no reason to slow down."""
    factor = smaller(
        larger(_SAFETY * error ** (-1 / 6 if implicit else -1 / 8), _LEAST_FACTOR), _GREATEST_FACTOR
    )
    factor = where(error < math.inf, factor, _AFTER_DIVERGENCE if implicit else _LEAST_FACTOR)
    step = larger(h * factor, wanted * (factor > 1))
    # A small change is not worth new factorisations.
    return where((factor > 0.9) & (factor < 1.5), wanted, step) if implicit else step


@shared
def can_go_on(h: Value, t: Value, span: Value, length: Value) -> Value:
    """Whether the step is more than rounding, and a state of this norm has not blown up."""
    return (h > 2e-15 * t) & (h > 1e-40 * span) & (length < MAX_SIZE)


# Steps for a gradient. The error estimate sees only what the state does. Sensitivities also contain the fast modes,
# which every start and stop excites, and they move while the state is at rest. `radius` is the fastest rate, and
# `motion` the furthest that the state has been from its start, relative to its size.

_DAMPED = 4.0  # up to this h times a rate, an explicit step shrinks a decaying mode nearly as it should
_FOLLOWED = 0.5  # up to this it is exact to about _EXACT
_EXACT = 1e-8
_AFTER_JUMP, _AFTER_KINK = 1e-3, 0.25  # the least part of a piece with which the implicit method starts it
_AT_REST = (
    1e-5  # a motion that tells nothing. It must not grow with the tolerance, or a looser one would be slower.
)
# The fewest steps at rest, for data that only the gradient sees, such as a wave of amplitude zero. And the most.
_FEWEST_AT_REST, _MOST_AT_REST = 100, 400


@shared
def loosest_tolerance(motion: Value) -> Value:
    """Relative to the state's size. It resolves even a small motion to three digits."""
    return larger(motion, _AT_REST) * (_EXACT / _AT_REST)


@shared
def head_start(jumped: Value, piece: Value, radius: Value, implicit: bool) -> Value:
    """The time for which the fast modes count as having decayed at a stop. A kink excites them less than a jump."""
    if implicit:
        return larger(where(jumped, _AFTER_JUMP * piece, _AFTER_KINK * piece), 1 / radius)
    return where(jumped, 0.0, _DAMPED / radius)


@shared
def gradient_step(
    h: Value, radius: Value, elapsed: Value, motion: Value, span: Value, rtol: float, implicit: bool
) -> Value:
    """`h`, shortened to follow every mode until it has decayed. They were last excited `elapsed` ago."""
    if implicit:
        limit = where(elapsed > 0, elapsed, h)
    else:
        limit = larger(smaller(_DAMPED / radius, _FOLLOWED / radius + 0.25 * elapsed), 1e-3 * h)
    return smaller(smaller(h, larger(limit, 1e-14 * span)), step_at_rest(radius, motion, span, rtol))


@shared
def step_at_rest(radius: Value, motion: Value, span: Value, rtol: float) -> Value:
    """Until the state has moved, nothing shows that a mode decays. After that this limit is infinite."""
    h = smaller(larger(_FOLLOWED / radius, span / _MOST_AT_REST), span / _FEWEST_AT_REST)
    return where(motion > _AT_REST, math.inf, h * _looseness(rtol))


@shared
def _looseness(rtol: float) -> float:
    """By how much a step of order 8 may be longer than one that is exact to `_EXACT`."""
    return (rtol / _EXACT) ** (1 / 8)


# The choice of method="auto". The explicit method starts. Where fast modes keep its steps short and much work remains,
# it hands the member over, with a budget: the implicit attempts that would cost as much as that work. The implicit
# method starts again, and hands the member back if it foresees more. A wrong guess wastes about a quarter of a solve.

WINDOW = 16  # attempts between two looks at the costs
POWER_ITERATIONS = 6  # for a radius that has not been followed from step to step
LARGE = 48  # from this size on, LAPACK's blocking gains more than its calls cost
_CALL = 1500  # the overhead of one evaluation. Costs are in multiply-adds.
_FAST = 0.5  # h times the radius, from which on fast modes may be what keeps the steps short
_LEAST_STEPS = 100  # that an implicit solve needs for its initial layer alone, at an rtol of 1e-8
_TRIAL = 0.25  # of the budget, which the implicit method may spend before it is judged
_AGAIN = 4.0  # after a failed trial, the explicit work must grow so many times for another one


@shared
def cost_ratio(size: int, rate_cost: float, gradient: bool) -> float:
    """The explicit attempts that cost as much as an implicit one, each with its share of the adjoint."""
    rate, unknowns = rate_cost + _CALL, STAGES * size
    newton = STAGES * rate + 12 * size**2 + 4 * _CALL
    inverses = 9 * size**3 * (1.2 if size >= LARGE else 2.0) + 100 * size**2
    adjoint = unknowns * rate + 0.4 * unknowns**3 + 30 * unknowns**2 if gradient else 0.0
    return (2.5 * newton + 0.3 * inverses + adjoint) / (13 * rate * (3.5 if gradient else 1.0))


@shared
def least_implicit_steps(rtol: float) -> float:
    """It gets so many before it is judged. Its error estimate is of order 6."""
    return _LEAST_STEPS * (1e-8 / rtol) ** (1 / 6)


@shared
def implicit_budget(
    ahead: Value,
    steps: Value,
    spent: Value,
    motion: Value,
    stops: int,
    ratio: float,
    rtol: float,
    most: float,
) -> Value:
    """For a member with so many explicit steps `ahead`, or zero if the implicit method cannot do better.

    `spent` is the budget of the trial before, and `most` the steps allowed. Without a gradient `motion` is infinite.
    """
    least = (
        least_implicit_steps(rtol) + stops + where(motion > _AT_REST, 0.0, _MOST_AT_REST / _looseness(rtol))
    )
    budget = where(steps + ahead > (most if most < MAX_STEPS else MAX_STEPS), math.inf, ahead / ratio)
    return where(budget > larger(least, _AGAIN * spent), budget, 0.0)


@shared
def hardly_moves(move: Value, length: Value, atol: float) -> Value:
    """Whether a step changes the state by less than 3%. Otherwise no method could take much longer ones."""
    return move * move < 1e-3 * length * length + (1e3 * atol) ** 2


@shared
def is_stiff(h: Value, radius: Value) -> Value:
    return h * radius > _FAST


@shared
def is_over_budget(
    budget: Value, steps: Value, attempts: Value, h: Value, t: Value, end: Value, rtol: float
) -> Value:
    """Whether the implicit method, whose steps are now about `h`, should hand a member back."""
    judged = (budget > 0) & (steps >= least_implicit_steps(rtol)) & (attempts > _TRIAL * budget)
    # A front that passes makes the recent steps too dear a sample.
    return judged & ((end - t) / larger(h, t / attempts) > 1.25 * budget)
