"""Why an integration stops, and how that is told."""

from ..errors import SolverError
from ..kernels.integrators.interface import (
    COLLAPSED,
    DONE,
    EXHAUSTED,
    INVALID,
    LIMITED,
    MAX_SIZE,
    MAX_STEPS,
    NONSTIFF,
    STIFF,
    UNDEFINED,
)

__all__ = [
    "COLLAPSED",
    "DONE",
    "EXHAUSTED",
    "INVALID",
    "LIMITED",
    "MAX_SIZE",
    "MAX_STEPS",
    "NONSTIFF",
    "STIFF",
    "UNDEFINED",
    "Stopped",
]

CAUSES = {
    COLLAPSED: "the step size fell to nothing, so the solution blows up there or leaves the domain of a formula "
    "(a root or logarithm of a negative number, a division by zero). Check the signs and the parameters",
    UNDEFINED: "the right-hand side is NaN or infinite at the start. Look for a division by zero, or a root or "
    "logarithm of a negative number",
    EXHAUSTED: "it took too many steps. The solution may switch back and forth without end, press against the "
    "edge of a formula's domain, or be too stiff for the method. Smooth the formulas, or solve over shorter intervals",
    LIMITED: "it needs more steps than max_steps allows. Raise max_steps, or loosen rtol",
}


class Stopped(SolverError):
    """An integration ended at `time` for one of the reasons above."""

    def __init__(self, outcome: int, time: float) -> None:
        super().__init__(outcome, time)
        self.outcome, self.time = outcome, time

    def __str__(self) -> str:
        return f"stopped at t = {self.time:.6g}: {CAUSES[self.outcome]}."
