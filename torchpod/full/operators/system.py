"""The full model at one parameter value, as M y' = f(t, y) for the flattened state y.

The rows of Dirichlet nodes are zero on both sides, and y holds their values.
"""

import functools
from collections.abc import Callable, Sequence

import scipy.sparse as sp
import torch
from sympy import Expr, Symbol
from torch import Tensor

from ...formulas.parsing import TIME
from ...formulas.program import Field, symbol_of
from ...kernels.caching import enabled
from ...signals import Member, Signal, values_at
from ..space.discretisation import Discretisation, check_defined
from ..space.quadrature import apply
from ..space.shifted import ShiftedSolver
from .enthalpy import Enthalpy
from .linear import LinearOperator
from .sources import jacobian, sources


def _load_coefficients(model: Discretisation) -> Field:
    return model.formulas([entry.expr for entry, _ in model.loads])


class System:
    def __init__(self, model: Discretisation, mu: Member, t: float = 0.0) -> None:
        self.model, self.mu, self.free = model, mu, (~model.fixed).double()
        self.sources, self.operator = model.once(sources, enabled()), LinearOperator(model, mu, t)
        self.enthalpy = Enthalpy(self.operator, mu, t) if model.equations.enthalpy else None
        self._time, self._values = t, values_at(mu, t)
        self.warns_of_mesh = True  # whether a solve may still say that it is too coarse
        values = model.boundary_values(t, mu)
        for entry, nodes, _ in model.dirichlet:
            check_defined(values[entry.species, nodes], entry, t, self._values)

    @functools.cached_property
    def is_linear(self) -> bool:
        """Whether df/dy is the same at every state and time."""
        given = self.model.equations
        species = [Symbol(name) for name in given.species]
        moving = [
            TIME,
            *species,
            *(symbol_of(n) for n, value in self.mu.items() if isinstance(value, Signal)),
        ]
        return (
            given.reaction is None
            and not any(entry.expr.has(*moving) for entry in (*given.diffusion, *given.velocity))
            and all(is_affine(entry.expr, species, moving) for entry in given.sources)
        )

    def move_to(self, t: float) -> dict[str, float]:
        """Brings the matrices to the time `t`, and gives the parameters' values then."""
        if t != self._time:
            self._time, self._values = t, values_at(self.mu, t)
            self.operator.update(t, self._values)
        return self._values

    def mass(self, v: Tensor, y: Tensor | None = None) -> Tensor:
        """dm/dy v. Without a state `y`, a capacity that depends on it has a typical value."""
        if self.enthalpy and y is not None:
            return self.enthalpy.times(self.enthalpy.at(y).capacities, v)
        return self.operator.mass_tensor @ v

    def load(self, t: float, y: Tensor) -> Tensor:
        """f + K y."""
        u, mu = y.view(self.model.shape), self.move_to(t)
        total = torch.zeros_like(u)
        for source in self.sources:
            source.load(t, mu, u, total)
        if loads := self.model.loads:
            coefficients = self.model.once(_load_coefficients)(self.model.space.nodes[:1], t, mu)
            for (entry, vector), coefficient in zip(loads, coefficients, strict=True):
                total[entry.species].addcmul_(coefficient, vector)
        return total.mul_(self.free).view(-1)

    def rate(self, t: float, y: Tensor, offset: Tensor | None = None) -> Tensor:
        """f. An `offset` is a state that K takes to zero: left in, it would fill K y with rounding errors."""
        load = self.load(t, y)
        return torch.addmv(
            load, self.operator.stiffness_tensor, y if offset is None else y - offset, alpha=-1
        )

    def residuals(self, times: Sequence[float], states: Tensor, slopes: Tensor) -> Tensor:
        """f(t, y) - dm/dy y' for each row. Matrices that stand still take all rows in one pass."""
        operator = self.operator
        if self.enthalpy or operator.moves:
            rows = zip(times, states, slopes, strict=True)
            return torch.stack([self.rate(t, y) - self.mass(slope, y) for t, y, slope in rows])
        found = apply(operator.stiffness_tensor, states).add_(apply(operator.mass_tensor, slopes)).neg_()
        for t, y, row in zip(times, states, found, strict=True):
            row += self.load(t, y)
        return found

    def solve(self, t: float, c: float, right: Tensor, allowed: list[float] | None = None) -> Tensor:
        """(M + c K)^-1 right, to a small part of each species' `allowed` error or to four digits.

        `right` must be zero at the Dirichlet nodes.
        """
        self.move_to(t)
        return self.operator.solve(c, right, allowed)

    def jacobian(self, t: float, y: Tensor) -> sp.csr_matrix:
        """-df/dy, on the host."""
        u, mu = y.view(self.model.shape), self.move_to(t)
        parts = [jacobian(source, t, mu, u) for source in self.sources]
        stiffness = self.operator.stiffness
        return stiffness - self.operator.rows @ sum(parts[1:], parts[0]) if parts else stiffness

    def linearise(self, t: float, y: Tensor) -> Callable[[float], Callable[[Tensor], Tensor]]:
        """From a shift to a function that solves with shift M - df/dy, or gives NaN if that is singular."""
        solver, matrix = ShiftedSolver(self.operator.mass, self.operator.free), self.jacobian(t, y)

        def solve(shift: float, right: Tensor) -> Tensor:
            return solver(matrix, 1 / shift, right.view(self.model.shape) / shift, None).view(-1)

        return lambda shift: functools.partial(solve, shift)


def is_affine(expr: Expr, variables: Sequence[Symbol], moving: Sequence[Symbol]) -> bool:
    """Whether it is, by its form, a sum of `variables` with weights free of `moving`, and of a term without them."""
    if expr.is_Symbol or not expr.has(*variables):
        return True
    if expr.is_Mul:
        factors = [factor for factor in expr.args if factor.has(*moving)]
        return len(factors) == 1 and is_affine(factors[0], variables, moving)
    return expr.is_Add and all(is_affine(term, variables, moving) for term in expr.args)
