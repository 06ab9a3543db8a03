"""How method="auto" finds the cheaper method for a member. Costs are in multiply-adds, overheads included.

The explicit method starts. Where fast motions keep its steps short and much work remains, it hands the member over,
with the work that it foresees as a budget. The implicit method starts again, and hands the member back if it foresees
more than that. So a wrong guess wastes about a quarter of a solve.
"""

import math

from ..caching import inner
from ..pointers import Pointer
from . import interface as at
from .dense_algebra import elimination_cost, inversion_cost
from .interface import system_at
from .outcomes import MAX_STEPS
from .tableaus import STAGES

WINDOW = 16  # steps between two looks at the costs
_CALL = 1500  # the overhead of one evaluation
_EXPLICIT_STAGES = 13  # on average, since some steps need a dense output
_LEAST_STEPS = 100  # that an implicit solve needs for its initial layer alone, at an rtol of 1e-8
_TRIAL = 0.25  # of the budget, which the implicit method may spend before it is judged
_AGAIN = 4.0  # after a failed trial, the explicit work must grow so many times for another one


@inner
def rate_cost(address: int) -> float:
    return system_at(address).cost + _CALL


@inner
def explicit_step_cost(address: int, record: float) -> float:
    """An adjoint computes the stages again, and pulls back through each."""
    return _EXPLICIT_STAGES * rate_cost(address) * (3.5 if record else 1.0)


@inner
def newton_cost(address: int) -> float:
    """Of one iteration: the stages, and nine products with the inverses."""
    return STAGES * rate_cost(address) + 12 * system_at(address).padded ** 2 + 4 * _CALL


@inner
def jacobian_cost(address: int) -> float:
    return system_at(address).size * rate_cost(address)


@inner
def tape_cost(address: int, record: float) -> float:
    """What the adjoint will spend on one implicit step."""
    size = system_at(address).size
    return STAGES * jacobian_cost(address) + elimination_cost(STAGES * size) if record else 0.0


@inner
def least_steps(rtol: float) -> float:
    """The implicit method gets so many before it is judged. Its error estimate is of order 6."""
    return _LEAST_STEPS * (1e-8 / rtol) ** (1 / 6)


@inner
def budget_for_implicit(address: int, line: Pointer, ahead: float, stops: int, settings: Pointer) -> float:
    """The explicit work with so many steps `ahead`, if the implicit method could do with less. Otherwise zero."""
    if line[at.STEPS] + ahead > min(settings[at.MOST_STEPS], MAX_STEPS):
        return math.inf if line[at.BUDGET] < math.inf else 0.0
    record, inversion = settings[at.RECORD], inversion_cost(system_at(address).size)
    work, step = (
        ahead * explicit_step_cost(address, record),
        2.5 * newton_cost(address) + tape_cost(address, record),
    )
    least = least_steps(settings[at.RTOL]) * (step + 0.3 * inversion) + stops * step
    return work if work > max(least, _AGAIN * line[at.BUDGET]) else 0.0


@inner
def is_over_budget(
    line: Pointer, spent: float, recent: float, progress: float, h: float, end: float, rtol: float
) -> bool:
    """Whether to hand a member back. The last `WINDOW` steps cost `recent`, and advanced by `progress`."""
    ahead = (end - line[at.TIME]) / max(progress, WINDOW * h) * recent
    judged = line[at.STEPS] >= least_steps(rtol) and spent > _TRIAL * line[at.BUDGET]
    # A front that passes makes the recent steps too dear a sample.
    average = spent * (end / line[at.TIME] - 1)
    return line[at.BUDGET] > 0 and judged and min(ahead, average) > 1.25 * line[at.BUDGET]
