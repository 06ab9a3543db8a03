"""Step control, stated once: the error norm, the first and the next step, a gradient's limit and the choice of method.

The compiled integrators call these functions with floats. The torch ones call them with tensors in float64, which
have an entry for each member. So they branch on no value, and use `where`, `smaller` and `larger`. What follows from
the settings alone is worked out once, in Python: those are the `rules`, a vector that `interface.py` names.
"""

import math
from typing import Any, TypeAlias

import torch
from numba import boolean, float64
from numba.extending import lower_builtin, type_callable

from ..caching import shared
from ..pointers import Compiled, Signature
from . import interface as at
from .interface import MAX_SIZE, MAX_STEPS
from .pairs import DORMAND_PRINCE, pair_for
from .tableaus import STAGES

Value: TypeAlias = Any  # a number or a truth value, or a tensor of them
Settings: TypeAlias = Any  # those of `solvers/interface.py`, which lies above
Rules: TypeAlias = Any  # a tuple, or a pointer to its numbers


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


def rules_for(
    settings: Settings, implicit: bool, gradient: bool, keeps_factors: bool = True
) -> tuple[float, ...]:
    rtol, pair = settings.rtol, pair_for(settings.rtol)
    implicit_reach = DORMAND_PRINCE.reach(rtol)  # its order is about the same
    return (
        *(rtol, settings.atol, settings.loosest_atol, settings.longest_step, settings.max_steps),
        *(settings.least_size, settings.method == "auto", gradient, implicit),
        -1 / (_IMPLICIT_ORDER if implicit else pair.order),
        implicit_reach if implicit else pair.reach(rtol),
        pair.damped,
        (pair.end + 1) * (3.5 if gradient else 1.0),
        _LEAST_STEPS * (1e-8 / rtol) ** (1 / _IMPLICIT_ORDER),
        _MOST_AT_REST / implicit_reach,
        implicit and keeps_factors,
    )


# The error and the step.

_SAFETY, _LEAST_FACTOR, _GREATEST_FACTOR = 0.85, 0.2, 6.0  # of a change of step, as usual for these methods
_AFTER_DIVERGENCE = 0.4  # the factor if Newton's method has failed
_IMPLICIT_ORDER = 6  # of its error estimate
_SMALL_ENTRY = (
    0.01  # of the state's norm. A default atol grows with rtol, so that smaller ones do not set the steps.
)
_STRETCH = 1.01  # a step that falls this little short of a stop is lengthened to reach it
_LEAST_ERROR = 0.03  # of order 3, extrapolated to order 8. For y' = y it stays far below the usual estimate.


@shared
def allowed_error(old: Value, new: Value, rtol: Value, atol: Value) -> Value:
    """Of one entry of the state. The norm of an error is its root mean square in these units."""
    return atol + rtol * larger(abs(old), abs(new))


@shared
def tolerances(norm: Value, motion: Value, size: Value, rules: Rules) -> tuple[Value, Value]:
    """rtol and atol for a state of this norm. For a gradient they resolve even a small motion to three digits."""
    atol = larger(smaller(_SMALL_ENTRY * rules[at.RTOL] * norm, rules[at.LOOSEST_ATOL]), rules[at.ATOL])
    loosest = 1e-3 * larger(motion, _AT_REST)
    return smaller(loosest, rules[at.RTOL]), smaller(loosest * size, atol)


@shared
def explicit_error(fifth: Value, third: Value, move: Value, fixed_fifth: Value, fixed_third: Value) -> Value:
    """From the squared norms of the estimates of orders 5 and 3, and of the step's move. It behaves like order 8.

    The ratio of the estimates extrapolates that of order 5. It is taken in a `fixed` norm, or a looser rtol would shift
    the weight to the small entries and shorten the steps. That of order 3, beside the move, guards against a ratio
    that is small by chance. Where a pair has no estimate of order 3, this is the plain one of order 5.
    """
    third = third + 1e-300
    blended = (fifth * (fixed_fifth / (fixed_fifth + 0.01 * fixed_third + 1e-300))) ** 0.5
    root = (third / larger(move, third)) ** 0.5
    return larger(blended, _LEAST_ERROR * third**0.5 * root * root**0.5)


@shared
def newton_has_converged(change: Value, before: Value) -> Value:
    """From the norms of the last update and of the one before. Small updates that stall are rounding."""
    stalled = (change < 0.1) & (change >= 0.9 * before)
    return (change < 0.003) | (change * change < 0.03 * (before - change)) & (before < math.inf) | stalled


@shared
def first_step(norm: Value, speed: Value, span: Value, rules: Rules) -> Value:
    """For a state and a slope with these norms. Implicit steps start short, since they need no stability."""
    guess = where((speed > 0) & (norm > 0), 0.2 * rules[at.REACH] * norm / speed, 1e-4 * span)
    h = 1e-6 * span if rules[at.IS_IMPLICIT] else smaller(larger(guess, 1e-12 * span), span)
    return smaller(h, rules[at.LONGEST_STEP])


@shared
def step_end(t: Value, wanted: Value, stop: Value) -> Value:
    return where(t + _STRETCH * wanted >= stop, stop, t + wanted)


@shared
def next_step(h: Value, wanted: Value, error: Value, before: Value, rules: Rules) -> tuple[Value, Value]:
    """After an attempt of length `h`, which a stop may have cut short of `wanted`. That is no reason to slow down.

    Also the step that would just have been accepted, or 0 if that is not known, which comes back as `before`. Where
    that shrinks it is taken to go on so (Gustafsson), and of its growth half is trusted. This spares most rejections.
    """
    implicit, ideal = rules[at.IS_IMPLICIT], error ** rules[at.EXPONENT]
    if not implicit:
        whole, last = (error <= 1) & (h > 0.99 * wanted), before / h
        before = where(error <= 1, h * smaller(ideal, 2.0) * whole, before)
        ideal = where(whole & (last > 0), smaller(ideal * ideal / last, (ideal * last) ** 0.5), ideal)
    factor = smaller(larger(_SAFETY * ideal, _LEAST_FACTOR), _GREATEST_FACTOR)
    factor = where(error < math.inf, factor, _AFTER_DIVERGENCE if implicit else _LEAST_FACTOR)
    step = larger(h * factor, wanted * (factor > 1))
    if rules[at.KEEPS_FACTORS]:  # a small change is not worth new factorisations
        step = where((factor > 0.9) & (factor < 1.5), wanted, step)
    return smaller(step, rules[at.LONGEST_STEP]), before


@shared
def can_go_on(h: Value, t: Value, span: Value, norm: Value) -> Value:
    """Whether the step is more than rounding, and a state of this norm has not blown up."""
    return (h > 2e-15 * t) & (h > 1e-40 * span) & (norm < MAX_SIZE)


# Steps for a gradient. The error estimate sees only what the state does. Sensitivities also contain the fast modes,
# which every start and stop excites, and they move while the state is at rest. `radius` is the fastest rate, and
# `motion` the furthest that the state has been from its start, relative to its size.

_AFTER_JUMP, _AFTER_KINK = 1e-3, 0.25  # the least part of a piece with which the implicit method starts it
# A motion that tells nothing. It must not grow with the tolerance, or a looser one would be slower.
_AT_REST = 1e-5
# The fewest steps at rest, for data that only the gradient sees, such as a wave of amplitude zero. And the most.
# Both are for a reach of 1.
_FEWEST_AT_REST, _MOST_AT_REST = 50, 200


@shared
def head_start(jumped: Value, piece: Value, radius: Value, rules: Rules) -> Value:
    """The time for which the fast modes count as having decayed at a stop. A kink excites them less than a jump."""
    if rules[at.IS_IMPLICIT]:
        return larger(where(jumped, _AFTER_JUMP * piece, _AFTER_KINK * piece), 1 / radius)
    return where(jumped, 0.0, rules[at.DAMPED] / radius)


@shared
def gradient_step(h: Value, radius: Value, elapsed: Value, motion: Value, span: Value, rules: Rules) -> Value:
    """`h`, shortened to follow every mode until it has decayed. They were last excited `elapsed` ago."""
    if rules[at.IS_IMPLICIT]:
        limit = where(elapsed > 0, elapsed, h)
    else:
        limit = larger(
            smaller(rules[at.REACH] / radius + 0.25 * elapsed, rules[at.DAMPED] / radius), 1e-3 * h
        )
    return smaller(
        smaller(h, larger(limit, 1e-14 * span)), step_at_rest(radius, motion, span, rules[at.REACH])
    )


@shared
def step_at_rest(radius: Value, motion: Value, span: Value, reach: float) -> Value:
    """Until the state has moved, nothing shows that a mode decays. After that this limit is infinite."""
    h = smaller(larger(1 / radius, span / _MOST_AT_REST), span / _FEWEST_AT_REST)
    return where(motion > _AT_REST, math.inf, h * reach)


@shared
def part_at_rest(rested: Value, motion: Value, t: Value, span: Value) -> Value:
    """Of the interval, after a step. It is 1 until the state has moved."""
    return where(motion > _AT_REST, smaller(rested, t / span), 1.0)


# The choice of method="auto". The explicit method starts. Where fast modes keep its steps short and much work remains,
# it hands the member over, with a budget: the implicit attempts that would cost as much as that work. The implicit
# method starts again, and hands the member back if it foresees more. A wrong guess wastes about a quarter of a solve.

WINDOW = 16  # attempts between two looks at the costs
POWER_ITERATIONS = (
    6  # for a radius that decides the method. A gradient's first one takes half a step's evaluations.
)
LARGE = 48  # from this size on, LAPACK's blocking gains more than its calls cost
_CALL = 1500  # the overhead of one evaluation. Costs are in multiply-adds.
_FAST = 0.5  # h times the radius, from which on fast modes may be what keeps the steps short
_LEAST_STEPS = 100  # that an implicit solve needs for its initial layer alone, at an rtol of 1e-8
_TRIAL = 0.25  # of the budget, which the implicit method may spend before it is judged
_AGAIN = 4.0  # after a failed trial, the explicit work must grow so many times for another one


@shared
def cost_ratio(size: int, rate_cost: float, rules: Rules) -> float:
    """The explicit attempts that cost as much as an implicit one, each with its share of the adjoint."""
    rate, unknowns = rate_cost + _CALL, STAGES * size
    newton = STAGES * rate + 12 * size**2 + 4 * _CALL
    inverses = 9 * size**3 * (1.2 if size >= LARGE else 2.0) + 100 * size**2
    adjoint = unknowns * rate + 0.4 * unknowns**3 + 30 * unknowns**2 if rules[at.RECORD] else 0.0
    return (2.5 * newton + 0.3 * inverses + adjoint) / (rules[at.STEP_COST] * rate)


@shared
def implicit_budget(
    ahead: Value, steps: Value, spent: Value, rested: Value, stops: int, ratio: float, rules: Rules
) -> Value:
    """For a member with so many explicit steps `ahead`, or zero if the implicit method cannot do better.

    `spent` is the budget of the trial before. It would take its steps at rest again, for the part `rested`.
    """
    least = rules[at.LEAST_IMPLICIT] + stops + rested * rules[at.IMPLICIT_AT_REST]
    most = rules[at.MOST_STEPS]
    budget = where(steps + ahead > (most if most < MAX_STEPS else MAX_STEPS), math.inf, ahead / ratio)
    return where(budget > larger(least, _AGAIN * spent), budget, 0.0)


@shared
def hardly_moves(move: Value, norm: Value, atol: float) -> Value:
    """Whether a step changes the state by less than 3%. Otherwise no method could take much longer ones."""
    return move * move < 1e-3 * norm * norm + (1e3 * atol) ** 2


@shared
def is_stiff(h: Value, radius: Value) -> Value:
    return h * radius > _FAST


@shared
def is_over_budget(
    budget: Value, steps: Value, attempts: Value, h: Value, t: Value, end: Value, rules: Rules
) -> Value:
    """Whether the implicit method, whose steps are now about `h`, should hand a member back."""
    judged = (budget > 0) & (steps >= rules[at.LEAST_IMPLICIT]) & (attempts > _TRIAL * budget)
    # A front that passes makes the recent steps too dear a sample.
    return judged & ((end - t) / larger(h, t / attempts) > 1.25 * budget)
