"""The full model at one parameter value, as M y' = f(t, y) for the flattened state y.

A Dirichlet node has a zero row in M and the equation 0 = value - y.
"""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import splu
from torch import Tensor

from ..files.sparse import to_torch
from ..formulas.parsing import AXES
from ..integrate.radau import Solver
from ..problems.equations import Entry
from .discretisation import Discretisation, check_defined
from .linear import ShiftedSolver, equal_groups
from .scales import Scales
from .sources import jacobian, sources

ROUNDING = 1e-15  # of one evaluation of the sources, relative to their terms
DIFFERENCE = 1e-7  # the relative step of a difference quotient: about the root of the rounding error
NOISE_LIFE = 100  # error estimates for which the noise is kept
GROSS_ERROR = 100.0  # more than a smooth solution makes, so the noise may have grown


class System:
    def __init__(self, model: Discretisation, mu: Mapping[str, float], t: float = 0.0) -> None:
        self.model, self.mu, self.device = model, mu, model.space.device
        self.sources, self.scales = sources(model), Scales(model.shape)
        self.free = (~model.fixed).double()
        free = self.free.numpy(force=True) > 0
        self._rows = sp.diags(free.ravel().astype(float))
        self._mass = self._rows @ sp.block_diag([model.space.mass] * len(free))
        self._mass_tensor = to_torch(self._mass, self.device)
        self._moving_boundary = any(entry.timed for entry in model.equations.dirichlet)
        self._moving_diffusion = any(entry.timed for entry in model.equations.diffusion)
        self._loads = [(entry, model.formulas([entry.expr]), vector) for entry, vector in model.loads]
        self._coefficients = {entry: model.formulas([entry.expr]) for entry in model.equations.diffusion}
        self._unit_matrix = functools.cache(lambda place: model.space.diffusion_matrix(place, None))
        self._time, self._latest = math.nan, t
        self._offset: Tensor | None = None
        stiffness = model.space.stiffness
        self._conserves = abs(stiffness.sum(axis=1)).max() <= 1e-12 * stiffness.max()
        self._diffuse(t)
        keys = [
            (row.tobytes(), tuple((e.place, e.expr) for e in model.equations.diffusion if e.species == s))
            for s, row in enumerate(free)
        ]
        self._solvers = [
            (group, ShiftedSolver(model.space.mass, free[group[0]], self.device))
            for group in equal_groups(keys)
        ]
        values = model.boundary_values(t, mu)
        for entry, nodes, _ in model.dirichlet:
            check_defined(values[entry.species, nodes], entry, t, mu)

    def start(self, times: np.ndarray, y: Tensor) -> None:
        """Prepares the error control for a solve from `y` through `times`."""
        self.scales = Scales(self.model.shape)
        self.scales.note(y)
        self._horizon, self._noise_age = times[-1] - times[0], NOISE_LIFE
        # A constant has no gradient. Left in, an offset would fill the diffusion term with rounding errors.
        rows = y.view(self.model.shape)
        offsets = torch.zeros_like(rows[:, :1]).clamp(rows.amin(1, keepdim=True), rows.amax(1, keepdim=True))
        self._offset = offsets.expand_as(rows).flatten() if offsets.any() and self._conserves else None
        samples = np.linspace(times[0], times[-1], 23) if self.model.timed else times[:1]
        self._forcing = torch.stack([self.rate(t, y).abs() for t in samples]).nan_to_num(0, 0, 0).amax(dim=0)

    @property
    def tolerance(self) -> float:
        return self.scales.tolerance

    def error(self, difference: Tensor, y: Tensor) -> float:
        """The noise is costly, so it is found only where it may decide about a step."""
        self._noise_age += 1
        if self._noise_age > NOISE_LIFE:
            self.scales.noise = [0.0] * self.model.shape[0]
        error = self.scales.error(difference)
        if 1 < error < math.inf and (self._noise_age > NOISE_LIFE or error > GROSS_ERROR):
            self.scales.noise, self._noise_age = self._noise(y), 0
            error = self.scales.error(difference)
        return error

    def _noise(self, y: Tensor) -> list[float]:
        """How far rounding errors in the data and in the other species can move each species."""
        u, t = y.view(self.model.shape), self._latest
        base, push = self.load(t, y), self._forcing.view_as(u).clone()
        damping = y.new_tensor(self._mass.diagonal() / self._horizon + self._stiffness.diagonal()).view_as(u)
        for s, size in enumerate(u.abs().amax(dim=1).tolist()):
            if size > 0 and self.sources:
                moved = u.clone()
                moved[s] += DIFFERENCE * size
                change = (self.load(t, moved.view(-1)) - base).view_as(u).abs() / DIFFERENCE
                push += change
                damping[s] += change[s] / size
        return (ROUNDING * push / (damping + 1 - self.free)).nan_to_num(0, 0, 0).amax(dim=1).tolist()

    def mass(self, v: Tensor) -> Tensor:
        return self._mass_tensor @ v

    def load(self, t: float, y: Tensor) -> Tensor:
        u = y.view(self.model.shape)
        loads = [source.load(t, self.mu, u) for source in self.sources]
        total = functools.reduce(torch.add, loads) if loads else torch.zeros_like(u)
        for entry, coefficient, vector in self._loads:
            total[entry.species] += coefficient(self.model.space.nodes[:1], t, self.mu)[0] * vector
        return total.mul_(self.free).view(-1)

    def rate(self, t: float, y: Tensor) -> Tensor:
        self._diffuse(t)
        self._latest, varying = t, y if self._offset is None else y - self._offset
        total = torch.addmv(self.load(t, y), self._stiffness_tensor, varying, alpha=-1)
        if self._moving_boundary:
            total += self.model.boundary_values(t, self.mu).view(-1) - y * self.model.fixed.view(-1)
        return total

    def solve(self, t: float, c: float, right: Tensor) -> Tensor:
        self._diffuse(t)
        if self._moving_boundary:
            edge = right * self.model.fixed.view(-1) / c
            right = right * self.free.view(-1) - self.mass(edge) - c * (self._stiffness_tensor @ edge)
        rows = right.view(self.model.shape)
        if len(self._solvers) == 1:
            solution = self._solvers[0][1](self._matrices[0], c, rows).reshape(-1)
        else:
            solution = torch.empty_like(right)
            for group, solver in self._solvers:
                for s, row in zip(group, solver(self._matrices[group[0]], c, rows[group]), strict=True):
                    solution.view(rows.shape)[s] = row
        return solution * self.free.view(-1) + edge if self._moving_boundary else solution

    def coupling(self, t: float, c: float, y: Tensor) -> float:
        """By power iteration on differences of the load, each species in units of its own spread."""
        units = torch.maximum(y.new_tensor(self.scales.spreads), 1e-6 * y.new_tensor(self.scales.sizes))
        units = units.repeat_interleave(self.model.shape[1])
        v = torch.arange(len(y), dtype=y.dtype, device=y.device).square().sin()
        base, growth = self.load(t, y), 0.0
        for _ in range(6):
            change = (self.load(t, y + DIFFERENCE * units * v) - base) / DIFFERENCE
            v = torch.where(units > 0, self.solve(t, c, c * change) / units, 0.0)
            growth = float(v.abs().max())
            if not 0 < growth < math.inf:
                return 0.0 if growth == 0 else math.inf
            v = v / growth
        return growth

    def linearise(self, t: float, y: Tensor) -> Callable[[complex], Solver]:
        """The Jacobian is not symmetric, so SuperLU factors it, on the host.

        The pivots stay on the diagonal, since any other choice would compare rows that have different units.
        """
        self._diffuse(t)
        base = self._stiffness + sp.identity(len(y)) - self._rows
        for source in self.sources:
            base = base - self._rows @ jacobian(source, t, self.mu, y.view(self.model.shape))

        def factor(shift: complex) -> Solver:
            matrix = (base + (shift if shift.imag else shift.real) * self._mass).tocsc()
            try:
                lu = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
            except RuntimeError:  # singular: the step is refused, and tried again shorter
                return lambda right: right * math.nan
            # No residual holds constant boundary values in place, so rounding must not move them.
            moving = 1 if self._moving_boundary else self.free.view(-1)
            return lambda right: torch.from_numpy(lu.solve(right.numpy(force=True))).to(self.device) * moving

        return factor

    def _diffuse(self, t: float) -> None:
        """Brings the diffusion matrices to time `t`."""
        if t == self._time or not (self._moving_diffusion or math.isnan(self._time)):
            return
        self._time = t
        self._matrices = [0] * self.model.shape[0]
        for entry in self.model.equations.diffusion:
            self._matrices[entry.species] += self._diffusion_matrix(entry, t)
        self._stiffness = self._rows @ sp.block_diag(self._matrices, format="csr")
        self._stiffness_tensor = to_torch(self._stiffness, self.device)

    def _diffusion_matrix(self, entry: Entry, t: float) -> Any:
        space = self.model.space
        varies = entry.expr.has(*AXES)
        x = space.diffusion_points(entry.place) if varies else space.nodes[:1]
        values = self._coefficients[entry](x, t, self.mu)[0]
        check_defined(values, entry, t, self.mu)
        if float(values.min()) < 0:
            raise ValueError(
                f"{entry.label} is {float(values.min()):g} at t = {t:g} for mu = {dict(self.mu)}. "
                "A diffusion cannot be negative."
            )
        return (
            space.diffusion_matrix(entry.place, values)
            if varies
            else float(values) * self._unit_matrix(entry.place)
        )
