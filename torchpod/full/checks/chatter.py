"""Ends a solve that a switch on a species holds at its threshold, where the steps would stay tiny for ever."""

from sympy import Symbol
from torch import Tensor

from ...errors import SolverError
from ...formulas.functions import Heaviside, Sign
from ...signals import Member
from ..space.discretisation import Discretisation

STEPS = 1000  # between two looks
# Of the interval and of each species' size. A front that passes one point after another moves 1e4 times as far.
_STALLED_TIME, _STALLED_STATE = 1e-6, 1e-4


class Chatter:
    def __init__(self, model: Discretisation, mu: Member, span: float) -> None:
        species = [Symbol(name) for name in model.equations.species]
        self.labels = [
            entry.label
            for entry in model.entries
            if any(j.has(*species) for j in entry.expr.atoms(Heaviside, Sign))
        ]
        self.mu, self.span, self.earlier = mu, span, list[tuple[float, Tensor]]()

    def look(self, t: float, state: Tensor) -> None:
        for before, old in self.earlier:
            still = (state - old).abs().amax(dim=1) <= _STALLED_STATE * state.abs().amax(dim=1)
            if t - before < _STALLED_TIME * self.span and bool(still.all()):
                raise SolverError(
                    f"The full solve for mu = {dict(self.mu)} stopped at t = {t:.6g}: the solution sits on the "
                    f"switch in {' or '.join(self.labels)}, which goes on and off without end. "
                    "Smooth it: for heaviside(s), write (1 + tanh(s/width))/2."
                )
        self.earlier = [(t, state.clone())]
