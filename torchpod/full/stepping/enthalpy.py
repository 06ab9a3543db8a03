"""Steps for the enthalpy. Its history is what the backward differences see, so heat is kept whatever the step."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from ...solvers.bdf import Step, bdf_steps
from ...solvers.outcomes import COLLAPSED, Stopped
from ..operators.enthalpy import Enthalpy, Implicit, Newton
from .ode_system import SteppedSystem

_ITERATIONS = 20  # after which a step is shortened
_JACOBIAN_STEPS = 30
_ROUNDING = 1e-12  # of a state: what sums of enthalpies and their differences leave
_KINK_ROUNDING = 1e-14  # and what the state's own rounding leaves, which a narrow melting range magnifies
_CAPACITY_COLLAPSE = 1e-3  # of the greatest: a capacity below it is why a solve has failed


class EnthalpySteps:
    """Both the system and the corrector of `bdf_steps`, whose state is y and then m(y) over the masses.

    The part y only gives Newton's method its guess. With a latent heat, each point that begins or ends to melt puts
    a kink into its own history. The error is then the mean over the body, relative to the latent heat too.
    """

    content = None

    def __init__(self, stepped: SteppedSystem, enthalpy: Enthalpy) -> None:
        self.stepped, self.enthalpy, self.system, self.shape = stepped, enthalpy, self, stepped.shape
        system, free = stepped.system, enthalpy.free.view(-1)
        self._masses = free.new_tensor(system.operator.mass.diagonal()) + (1 - free)
        self._volumes = (self._masses * free).view(self.shape).sum(dim=1).clamp_min(1e-300)
        self._newton, self._inverse = Newton(enthalpy, self._norm), Newton(enthalpy, self._norm)
        self._age, self._content = 0, free[:0]
        self._latent = _latent_rises(stepped)
        self._weights = [1.0] * self.shape[0]
        self._trial = free

    def __call__(
        self, t: float, c: float, order: int, predicted: Tensor, memory: Tensor
    ) -> tuple[Tensor, float]:
        stepped, system = self.stepped, self.stepped.system
        (guess, expected), self._age = predicted.chunk(2), self._age + 1
        if self._age % _JACOBIAN_STEPS == 0 and not system.is_linear:
            self._newton.jacobian = None
        step = Implicit(
            c, lambda y: stepped.rate(t, y), lambda y: system.jacobian(stepped.time(t), y), system.is_linear
        )
        self._weigh()
        self._trial = guess
        target = (expected - memory.chunk(2)[1]) * self._masses
        found = self._newton(target, self._with_walls(t, guess), step, _ITERATIONS)
        if found is None:
            self._newton.jacobian = None
            return predicted, math.inf
        self._trial = found[0]
        change = torch.cat([found[0], found[1] / self._masses]) - predicted
        return change, self.error(change, predicted, order + 1)

    def restart(self, t: float, y: Tensor) -> None:
        self._newton.jacobian = None

    def refused(self) -> None:
        """Newton's method renews its own matrix."""

    def rate(self, t: float, y: Tensor) -> Tensor:
        rate = self.stepped.rate(t, y.chunk(2)[0])
        return torch.cat([torch.zeros_like(rate), rate / self._masses])

    def solve(self, t: float, c: float, right: Tensor, loosely: bool = True) -> Tensor:
        """The rate is the slope already."""
        return right

    def error(self, difference: Tensor, y: Tensor, divisor: float = 1.0) -> float:
        return self._norm(difference.chunk(2)[1] * self._masses) / divisor

    def _weigh(self) -> None:
        """Each species' share of the allowed error that the plain norm knows of."""
        control, levels = self.stepped.control, self._content.view(self.shape).abs().amax(dim=1).tolist()
        for s, allowed in enumerate(control.allowed()):
            if s in self.enthalpy.species:
                rise, steepness = self._latent[s]
                noise = max(control.scales.sizes[s], levels[s]) * _ROUNDING
                noise += control.scales.sizes[s] * _KINK_ROUNDING * steepness
                self._weights[s] = allowed / (allowed + self.stepped.rtol * rise + noise)

    def _norm(self, change: Tensor) -> float:
        rows = (change / self._masses).view(self.shape)
        for s in self.enthalpy.species:
            if self._latent[s][0]:
                rows[s] = change.view(self.shape)[s].abs().sum() / self._volumes[s]
            rows[s] *= self._weights[s]
        return self.stepped.error(rows.view(-1), self._trial)

    def _with_walls(self, s: float, y: Tensor) -> Tensor:
        system = self.stepped.system
        if not system.model.dirichlet:
            return y
        if not self.stepped.walls:
            return torch.where(system.model.fixed.view(-1), self._walls, y)
        walls = system.model.boundary_values(self.stepped.time(s), system.mu)
        return torch.where(system.model.fixed, walls, y.view(self.shape)).view(-1)

    def _state(self, s: float, both: Tensor) -> Tensor:
        """That of an enthalpy, as between steps or after a jump of the walls."""
        guess, content = both.chunk(2)
        found = self._inverse(content * self._masses, self._with_walls(s, guess))
        if found is None:
            raise Stopped(COLLAPSED, s)
        return found[0]

    def steps(self, t: float, y: Tensor, stops: Sequence[float], max_step: float) -> Iterator[Step]:
        """Like `bdf_steps`. A later call goes on with the enthalpy at which this one ends."""
        self._walls = self._trial = y
        if not len(self._content):
            self.enthalpy.check(self.stepped.time(t), y)
            self._content = self.enthalpy.at(y).content / self._masses
        self._weigh()
        y = self._state(t, torch.cat([y, self._content])) if self.stepped.walls else y
        try:
            for t, both, values in bdf_steps(self, t, torch.cat([y, self._content]), stops, max_step):  # type: ignore[arg-type]  # noqa: B020
                y, self._content = both.clone().chunk(2)

                def states(times: np.ndarray, values=values) -> Tensor:  # type: ignore[no-untyped-def]
                    return torch.stack(list(map(self._state, times.tolist(), values(times))))

                if self._age % _JACOBIAN_STEPS == 0 or t == stops[-1]:
                    self.enthalpy.check(self.stepped.time(t), y)
                yield t, y, states
        except Stopped:
            self.enthalpy.check(self.stepped.time(t), y, _CAPACITY_COLLAPSE)
            raise


def _latent_rises(stepped: SteppedSystem) -> list[tuple[float, float]]:
    """For each species: the rise of the state that its latent heat is worth, and that over its narrowest range."""
    system = stepped.system
    model, mu = system.model, system.move_to(stepped.time(0.0))
    found = [(0.0, 0.0)] * model.shape[0]
    for width, heat in zip(model.equations.positive[::2], model.equations.positive[1::2], strict=True):
        if not model.space.is_empty(heat.place):
            points = model.space.quadrature(heat.place)
            widths, heats = model.formulas([width.expr, heat.expr])(points.x, 0.0, mu)
            rise = float(heats @ points.weights) / system.operator.masses[heat.species].sum()
            total, steepest = found[heat.species]
            found[heat.species] = total + rise, max(steepest, rise / float(widths.min()))
    return found
