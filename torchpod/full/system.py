"""The full model at one parameter value, as M y' = f(t, y) for the flattened state y.

A Dirichlet node has a zero row in M and the equation 0 = value - y.
"""

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import splu
from torch import Tensor

from ..errors import SolverError
from ..files.sparse import to_torch
from ..formulas.parsing import AXES
from ..integrate.bdf import Step, bdf_steps
from ..integrate.outcomes import COLLAPSED, MAX_SIZE, Stopped
from ..integrate.radau import Solver, radau_steps, sampled
from ..problems.equations import Entry
from .discretisation import Discretisation, check_defined
from .linear import ShiftedSolver, equal_groups
from .sources import jacobian, sources


class System:
    def __init__(self, model: Discretisation, mu: Mapping[str, float], t: float = 0.0) -> None:
        self.model, self.mu, self.device = model, mu, model.space.device
        self.sources = sources(model)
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
        self._time = math.nan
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

    def run(self, times: np.ndarray, start: Tensor, rtol: float, advance: Callable[[float], Any]) -> Tensor:
        """The states `(times, species, nodes)`. `advance` is told each step's length."""
        states = start.new_empty(len(times), *self.model.shape)
        states[0] = torch.where(self.model.fixed, self.model.boundary_values(times[0], self.mu), start)
        done = 1
        try:
            with torch.no_grad():
                for block in sampled(self._steps(times, states[0].flatten(), rtol, advance), times):
                    states[done : done + len(block)] = block.view(-1, *self.model.shape)
                    done += len(block)
        except Stopped as stop:
            raise SolverError(f"The full solve for mu = {dict(self.mu)} {stop}") from None
        for state, t in zip(states, times if self._moving_boundary else (), strict=False):
            state.copy_(torch.where(self.model.fixed, self.model.boundary_values(t, self.mu), state))
        return states

    def _steps(
        self, times: np.ndarray, y: Tensor, rtol: float, advance: Callable[[float], Any]
    ) -> Iterator[Step]:
        """BDF while the reaction can be taken explicitly, then Radau."""
        t, end = float(times[0]), float(times[-1])
        if t == end:
            return
        # Data that changes with time can be quiet at first, and a long step would miss what follows.
        limit = (end - t) / (200 if self.model.timed else 10)
        self._start_scales(times, y)
        # Local errors add up over the steps, whose number grows as the tolerance falls.
        self._tolerance = max(0.5 * rtol ** (7 / 6), 2e-14)
        methods = [
            lambda: bdf_steps(self, t, y, end, limit, patience=500 + len(y) / 20),
            lambda: radau_steps(self, t, y.clone(), end, 5 * limit),
        ]
        for method in methods:
            for step in method():
                advance(step[0] - t)
                t, y = step[:2]
                self._note_size(t, y)
                yield step
            if t == end:
                return
            self._tolerance = max(rtol, 1e-13)  # Radau's estimate is of a much lower order than its steps

    def _start_scales(self, times: np.ndarray, y: Tensor) -> None:
        """A state of zeros has no size for a relative error, so that of the forced response is estimated."""
        self._peaks = [0.0] * self.model.shape[0]
        self._floor = 1e-290
        if not bool(y.any()):
            span = times[-1] - times[0]
            diagonal = (
                y.new_tensor(self._mass.diagonal() / span + self._stiffness.diagonal())
                + 1
                - self.free.flatten()
            )
            responses = [self.rate(times[0] + s * span, y) / diagonal for s in np.linspace(0, 1, 23)]
            self._floor += 1e-14 * max(
                float(response.nan_to_num(0, 0, 0).abs().max()) for response in responses
            )
        self._note_size(times[0], y)

    def _note_size(self, t: float, y: Tensor) -> None:
        self._sizes = y.view(self.model.shape).abs().amax(dim=1).tolist()
        self._peaks = list(map(max, self._peaks, self._sizes))
        if max(self._sizes) > MAX_SIZE:
            raise Stopped(COLLAPSED, t)

    def error(self, difference: Tensor, y: Tensor) -> float:
        """Each species is measured against its own largest value, down to 1e-6 of what that once was."""
        errors = difference.view(self.model.shape).abs().amax(dim=1).tolist()
        rounding = max(self._floor, 1e-15 * max(self._sizes), 1e-21 * max(self._peaks))
        if max(self._peaks) == 0:
            rounding = max(rounding, 1e-30)
        allowed = (
            self._tolerance * max(s, 1e-6 * p) + rounding
            for s, p in zip(self._sizes, self._peaks, strict=True)
        )
        return (
            max(e / a for e, a in zip(errors, allowed, strict=True))
            if math.isfinite(sum(errors))
            else math.inf
        )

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
        total = torch.addmv(self.load(t, y), self._stiffness_tensor, y, alpha=-1)
        if self._moving_boundary:
            total += self.model.boundary_values(t, self.mu).view(-1) - y * self.model.fixed.view(-1)
        return total

    def solve(self, t: float, c: float, right: Tensor) -> Tensor:
        self._diffuse(t)
        if self._moving_boundary:
            edge = right * self.model.fixed.view(-1) / c
            right = right * self.free.view(-1) + edge - self.mass(edge) - c * (self._stiffness_tensor @ edge)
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
        """By power iteration on differences of the load, each species in units of its own size."""
        units = y.new_tensor([size or 1.0 for size in self._sizes]).repeat_interleave(self.model.shape[1])
        v = torch.arange(len(y), dtype=y.dtype, device=y.device).square().sin()
        base, growth = self.load(t, y), 0.0
        for _ in range(6):
            v = self.solve(t, c, c * 1e7 * (self.load(t, y + 1e-7 * units * v) - base)) / units
            growth = float(v.abs().max())
            if not 0 < growth < math.inf:
                return 0.0 if growth == 0 else math.inf
            v = v / growth
        return growth

    def linearise(self, t: float, y: Tensor) -> Callable[[complex], Solver]:
        """The Jacobian is not symmetric, so SuperLU factors it, on the host."""
        self._diffuse(t)
        base = self._stiffness + sp.identity(len(y)) - self._rows
        for source in self.sources:
            base = base - self._rows @ jacobian(source, t, self.mu, y.view(self.model.shape))

        def factor(shift: complex) -> Solver:
            matrix = (base + (shift if shift.imag else shift.real) * self._mass).tocsc()
            try:
                lu = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=1e-3, options={"SymmetricMode": True})
            except RuntimeError:  # singular: the step is refused, and tried again shorter
                return lambda right: right * math.nan
            return lambda right: torch.from_numpy(lu.solve(right.numpy(force=True))).to(self.device)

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
