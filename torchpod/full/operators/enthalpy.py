"""The left-hand side m(y) of d/dt m(y) = f, where a capacity depends on the state or there is a latent heat."""

import math
from collections.abc import Callable
from typing import NamedTuple

import scipy.sparse as sp
import sympy
import torch
from scipy.optimize import brentq
from sympy import Symbol
from torch import Tensor

from ...formulas.program import names_read
from ...signals import Member, Signal, values_at
from ...solvers.sparse import SingularMatrixError, Solver, Solvers
from ..space.mesh import MeshSpace
from ..space.shifted import restricted
from .linear import LinearOperator

_STALE = 0.03  # the relative change of a capacity at which Newton's matrix is made anew
_CONVERGED = 0.03  # of the tolerance
_SLOW = 0.1  # a contraction at which the Jacobian of f is made anew
_OVERSHOOT = 0.5  # of the descent: a whole update that passes the least residual by more is cut short
_MOST_ITERATIONS = 1000  # without a step to shorten. One may be needed for each point that begins to melt.

Norm = Callable[[Tensor], float]  # of a change in m, in units of the tolerance


class Stored(NamedTuple):
    content: Tensor  # m(y), which is zero at the Dirichlet nodes
    capacities: Tensor  # the enthalpy's slopes, at the points of all places


class Enthalpy:
    """m(y) holds the integrals of the enthalpy against the shape functions, and M y for a species without one."""

    def __init__(self, operator: LinearOperator, mu: Member, t: float) -> None:
        model, given = operator.model, operator.model.equations
        assert isinstance(model.space, MeshSpace)
        self.operator, self.shape, self._mu = operator, model.shape, values_at(mu, t)
        for entry in given.enthalpy:
            for name in names_read([entry.expr], given.parameters):
                if isinstance(mu.get(name), Signal):
                    raise ValueError(
                        f"mu[{name!r}] is a signal, but it stands in {entry.label}. A capacity cannot change in "
                        "time: give a number."
                    )
        for entry in (entry for entry in given.positive if not model.space.is_empty(entry.place)):
            values = model.formulas([entry.expr])(model.space.coefficient_points(entry.place), t, self._mu)
            if not (least := float(values.min())) > 0:
                raise ValueError(f"{entry.label} is {least:g} for mu = {self._mu}. It must be positive.")
        self._terms = []
        for s, place in dict.fromkeys((entry.species, entry.place) for entry in given.enthalpy):
            if not model.space.is_empty(place):
                own = [entry for entry in given.enthalpy if (entry.species, entry.place) == (s, place)]
                expr, name = sympy.Add(*(entry.expr for entry in own)), given.species[s]
                formulas = model.formulas([expr, expr.diff(Symbol(name))], [name])
                self._terms.append((s, model.space.coefficient_quadrature(place), formulas, own[0].label))
        self.species = sorted({entry.species for entry in given.enthalpy})
        self.free = (~model.fixed).double()
        self.own_rows = model.zeros().index_fill_(
            0, model.fixed.new_tensor(self.species, dtype=torch.int64), 1.0
        )

    def at(self, y: Tensor) -> Stored:
        u, capacities = y.view(self.shape), []
        content = torch.zeros_like(u)
        if len(self.species) < len(u):
            content = (self.operator.mass_tensor @ y).view(self.shape) * (1 - self.own_rows)
        for s, points, formulas, _ in self._terms:
            values, slopes = formulas(points.x, 0.0, self._mu, [points.evaluate(u[s])])
            points.integrate(values, out=content[s])
            capacities.append(slopes)
        return Stored(content.mul_(self.free).view(-1), torch.cat(capacities))

    def _by_term(self, capacities: Tensor) -> tuple[Tensor, ...]:
        return capacities.split([len(points.x) for _, points, _, _ in self._terms])

    def matrix(self, capacities: Tensor) -> sp.csr_matrix:
        """dm/dy, on the host. Its rows at the Dirichlet nodes are not yet zero."""
        parts: list[list[sp.csr_matrix]] = [
            [] if s in self.species else [mass] for s, mass in enumerate(self.operator.masses)
        ]
        for (s, points, _, _), values in zip(self._terms, self._by_term(capacities), strict=True):
            parts[s].append(points.matrix(values))
        blocks = [sum(own[1:], own[0]) for own in parts]
        return blocks[0] if len(blocks) == 1 else sp.block_diag(blocks, format="csr")

    def times(self, capacities: Tensor, v: Tensor) -> Tensor:
        """dm/dy v."""
        rows, total = v.view(self.shape), torch.zeros_like(self.free)
        if len(self.species) < len(rows):
            total = (self.operator.mass_tensor @ v).view(self.shape) * (1 - self.own_rows)
        for (s, points, _, _), values in zip(self._terms, self._by_term(capacities), strict=True):
            points.integrate(values * points.evaluate(rows[s]), out=total[s])
        return total.mul_(self.free).view(-1)

    def check(self, t: float, y: Tensor, least: float = 0.0) -> None:
        """Refuses a state at which a capacity is not above `least` times the greatest."""
        for (s, points, _, label), values in zip(
            self._terms, self._by_term(self.at(y).capacities), strict=True
        ):
            floor = 0.0 if label.startswith("latent_heat") else max(least * float(values.max()), 1e-300)
            if not float(values.min()) >= floor:
                k, name = values.nan_to_num(-math.inf).argmin(), self.operator.model.equations.species[s]
                state = float(points.evaluate(y.view(self.shape)[s])[k])
                raise ValueError(
                    f"{label} is {float(values[k]):g} for {name} = {state:g} "
                    f"near {points.x[k].tolist()} at t = {t:g} for mu = {self._mu}. A capacity must be positive for "
                    "every state that occurs. Bound it, as with max(..., ...)."
                )

    def after_jump(self, state: Tensor, changed: Tensor) -> Tensor:
        """What becomes of `state` if its Dirichlet nodes jump to the values that they have in `changed`."""
        content = self.at(state.flatten()).content
        scale = 1e-9 * content.view(self.shape).abs().amax(dim=1, keepdim=True).clamp_min(1e-280)
        newton = Newton(self, lambda change: float((change.view(self.shape) / scale).abs().max()))
        found = newton(content, changed.flatten())
        if found is None:
            raise ValueError("initial has a state at which a capacity is not positive. Check its units.")
        return found[0].view(self.shape)


class Implicit(NamedTuple):
    """The part c f(y) of a step's equation."""

    c: float
    rate: Callable[[Tensor], Tensor]
    jacobian: Callable[[Tensor], sp.csr_matrix]  # -df/dy
    is_linear: bool


class Newton:
    """Solves m(y) - c f(y) = target, and keeps its matrix from one call to the next.

    The slope of m may leap by any factor at a kink, so that a whole update would cross a narrow melting range back
    and forth. But m is the gradient of a convex function, and the update is cut where that is least.
    """

    def __init__(self, enthalpy: Enthalpy, norm: Norm) -> None:
        self.enthalpy, self.norm, self._solvers = enthalpy, norm, Solvers(species=enthalpy.shape[0])
        self._free = enthalpy.operator.free.ravel()
        self._identity = sp.diags(1.0 - self._free, format="csr")
        self._solver: Solver | None = None
        self._c, self._capacities = 0.0, enthalpy.free[:0, 0]
        self._mass = self._identity
        self.jacobian: sp.csr_matrix | None = None

    def _factor(self, y: Tensor, capacities: Tensor, step: Implicit | None) -> Solver:
        c, old = step.c if step else 0.0, self._capacities
        if not len(old) or bool(((capacities - old).abs() > _STALE * old).any()):
            self._capacities, self._solver = capacities, None
            self._mass = restricted(self.enthalpy.matrix(capacities), self._free) + self._identity
        if step and self.jacobian is None:
            self.jacobian, self._solver = restricted(step.jacobian(y), self._free), None
        if self._solver is None or c != self._c:
            matrix = self._mass if self.jacobian is None else self._mass + c * self.jacobian
            self._c, self._solver = c, self._solvers.add(0, matrix, solves=10)
        return self._solver

    def __call__(
        self, target: Tensor, y: Tensor, step: Implicit | None = None, most: int = _MOST_ITERATIONS
    ) -> tuple[Tensor, Tensor] | None:
        """y and m(y), from a guess that has the Dirichlet values. None if it fails.

        m takes the last update as the linear system did, so its balance holds however early the iteration ends.
        """
        enthalpy, stored, before = self.enthalpy, self.enthalpy.at(y), math.inf
        for _ in range(most):
            right = target - stored.content
            right = right.add_(step.rate(y), alpha=step.c) if step else right
            if not bool((right.sum() + stored.capacities.sum()).isfinite()):
                return None
            try:
                update = self._factor(y, stored.capacities, step)(right, rtol=1e-8) * enthalpy.free.view(-1)
            except SingularMatrixError:
                return None
            gained, trial = enthalpy.times(self._capacities, update), enthalpy.at(y + update)
            remainder = trial.content - stored.content - gained
            size = 0.0 if step is None or step.is_linear else self.norm(gained)
            contraction = size / before if before < math.inf else 1.0
            if size * min(contraction, 1.0) <= _CONVERGED and self.norm(remainder) <= _CONVERGED:
                return y + update, stored.content + gained
            if before < math.inf and contraction > _SLOW:
                self.jacobian = None
            direction = update * enthalpy.own_rows.view(-1)
            descent, before = float(direction @ right), size or math.inf
            if float(direction @ remainder) > _OVERSHOOT * descent > 0:
                update *= self._share(y, update, direction, descent, stored.content, gained)
                trial, before = enthalpy.at(y + update), math.inf
            y, stored = y + update, trial
        return None

    def _share(
        self, y: Tensor, update: Tensor, direction: Tensor, descent: float, content: Tensor, gained: Tensor
    ) -> float:
        """Of the update, at which the residual is orthogonal to it."""

        def slope(share: float) -> float:
            remainder = self.enthalpy.at(y + share * update).content - content - share * gained
            value = (share - 1) * descent + float(direction @ remainder)
            return 0.0 if abs(value) < 0.1 * descent else value

        return brentq(slope, 0.0, 1.0, xtol=1e-14, disp=False)
