"""The full model at one parameter value, as M y' = f(t, y) for the flattened state y.

The rows of Dirichlet nodes are zero on both sides, and y holds their values.
"""

import math
from collections.abc import Callable

import scipy.sparse as sp
import torch
from torch import Tensor

from ...signals import Member, values_at
from ...solvers import sparse
from ...solvers.radau import Solver
from ..space.discretisation import Discretisation, check_defined
from .linear import LinearOperator
from .sources import jacobian, sources


class System:
    def __init__(self, model: Discretisation, mu: Member, t: float = 0.0) -> None:
        self.model, self.mu, self.free = model, mu, (~model.fixed).double()
        self.sources, self.operator = sources(model), LinearOperator(model, mu, t)
        self._loads = [(entry, model.formulas([entry.expr]), vector) for entry, vector in model.loads]
        self._time, self._values = t, values_at(mu, t)
        self.warns_of_mesh = True  # whether a solve may still say that it is too coarse
        values = model.boundary_values(t, mu)
        for entry, nodes, _ in model.dirichlet:
            check_defined(values[entry.species, nodes], entry, t, self._values)

    def move_to(self, t: float) -> dict[str, float]:
        """Brings the matrices to the time `t`, and gives the parameters' values then."""
        if t != self._time:
            self._time, self._values = t, values_at(self.mu, t)
            self.operator.update(t, self._values)
        return self._values

    def mass(self, v: Tensor) -> Tensor:
        return self.operator.mass_tensor @ v

    def load(self, t: float, y: Tensor) -> Tensor:
        """f + K y."""
        u, mu = y.view(self.model.shape), self.move_to(t)
        total = torch.zeros_like(u)
        for source in self.sources:
            source.load(t, mu, u, total)
        for entry, coefficient, vector in self._loads:
            total[entry.species] += coefficient(self.model.space.nodes[:1], t, mu)[0] * vector
        return total.mul_(self.free).view(-1)

    def rate(self, t: float, y: Tensor, offset: Tensor | None = None) -> Tensor:
        """f. An `offset` is a state that K takes to zero: left in, it would fill K y with rounding errors."""
        load = self.load(t, y)
        return torch.addmv(
            load, self.operator.stiffness_tensor, y if offset is None else y - offset, alpha=-1
        )

    def solve(self, t: float, c: float, right: Tensor) -> Tensor:
        """(M + c K)^-1 right, for a `right` that is zero at the Dirichlet nodes."""
        self.move_to(t)
        return self.operator.solve(c, right)

    def linearise(self, t: float, y: Tensor) -> Callable[[complex], Solver]:
        """A function that factors shift M - df/dy, on the host."""
        u, mu, rows = y.view(self.model.shape), self.move_to(t), self.operator.rows
        base = self.operator.stiffness + sp.identity(len(y)) - rows
        for source in self.sources:
            base = base - rows @ jacobian(source, t, mu, u)

        def factor(shift: complex) -> Solver:
            linear = sparse.Solver(
                base + (shift if shift.imag else shift.real) * self.operator.mass, solves=30
            )

            def solve(right: Tensor) -> Tensor:
                try:
                    # No residual holds the boundary values in place, so rounding must not move them.
                    return linear(right) * self.free.view(-1)
                except sparse.SingularMatrixError:  # the step is refused, and tried again shorter
                    return right * math.nan

            return solve

        return factor
