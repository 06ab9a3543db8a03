"""The enthalpy y = m(t, c) of a reduced model, and its inverse. `operators/enthalpy.py` says what m is made of.

The backends integrate y, whose rate is the right-hand side. So every step keeps the heat, however long it is.
"""

from __future__ import annotations  # torch.compile in torch 2.6 cannot trace those of inner functions

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from ..formulas.program import filled
from ..kernels.enthalpy import CONVERGED, ITERATIONS, NEAR, NOISE, OVERSHOOT, SEARCHES
from .equations import Equations
from .parameters import Values, columns_at, joined, times_matrix
from .structure import points_of

_ORDER = 2  # of the derivatives of the inverse that are exact


class Content:
    """m for the parameters `mu`. Times broadcast against the batch."""

    def __init__(self, equations: Equations, arrays: Mapping[str, Tensor], mu: Values) -> None:
        self.equations, self.arrays, self._columns = equations, arrays, columns_at(mu)
        self._zero = arrays["mass"].new_zeros(())
        self._steady, self._lifts = self._columns(self._zero), equations.sections["lift"].width
        theta = self._section("storage", self._zero)
        self._matrix, self._level = (
            torch.tensordot(theta, arrays["storage"], 1),
            theta @ arrays["storage_level"],
        )
        self._values = equations.sections["enthalpy"].bind(arrays[points_of("enthalpy")])
        self._latest: Tensor | None = None

    def _section(self, name: str, t: Tensor) -> Tensor:
        return self.equations.sections[name].values(self.arrays[points_of(name)], t, self._columns(t))

    def _at(self, theta: Tensor, c: Tensor) -> Tensor:
        z = joined([theta, c])
        values = self._values(self._zero, self._steady, z @ self.arrays["enthalpy_gather"])
        return times_matrix(z, self._matrix) + self._level + values @ self.arrays["enthalpy_scatter"]

    def __call__(self, t: Tensor, c: Tensor) -> Tensor:
        return self._at(self._section("lift", t), c)

    def _slopes(self, theta: Tensor, c: Tensor) -> Tensor:
        section, gather = self.equations.sections["enthalpy"], self.arrays["enthalpy_gather"]
        parts = (joined([theta, c]) @ gather).split([block.count for block in section.blocks], dim=-1)
        points, capacities = section.split(self.arrays[points_of("enthalpy")]), []
        for program, x, u in zip(self.equations.capacity_programs, points, parts, strict=True):
            value = program([self._zero, *self._steady, *x.unbind(1), u])[0]
            capacities.append(filled(value, u.shape, u) if isinstance(value, float) else value + 0 * u)
        return self._matrix + (gather * joined(capacities).unsqueeze(-2)) @ self.arrays["enthalpy_scatter"]

    def slopes(self, t: Tensor, c: Tensor) -> Tensor:
        """dm/dz, `(*batch, entries, modes)`."""
        return self._slopes(self._section("lift", t), c)

    def _inverse(self, theta: Tensor, c: Tensor) -> Tensor:
        return torch.linalg.inv_ex(self._slopes(theta, c)[..., self._lifts :, :])[0]

    def state(self, t: Tensor, y: Tensor, found: Tensor | None = None) -> Tensor:
        """c, with its derivatives by the implicit function theorem. Its value may have been `found` already."""
        theta = self._section("lift", t)
        with torch.no_grad():
            c = (self._search(theta.detach(), y.detach()) if found is None else found).detach()
        if not torch.is_grad_enabled() and torch.autograd.forward_ad._current_level < 0:
            return c
        with torch.no_grad():
            failed = ~c.isfinite().all(dim=-1, keepdim=True)
            c = c.masked_fill(failed, 0.0)
            inverse = self._inverse(theta, c).detach()
        for _ in range(_ORDER):
            residual = (y - self._at(theta, c)).masked_fill(failed, 0.0)
            c = c + times_matrix(residual - residual.detach(), inverse)
        return c.masked_fill(failed, math.nan)

    def _search(self, theta: Tensor, y: Tensor) -> Tensor:
        """Newton's method, from the latest state. An update that overshoots is cut where a convex function is least."""
        known = self._latest is not None and self._latest.shape == y.shape
        c = self._latest.nan_to_num(0.0) if known and self._latest is not None else torch.zeros_like(y)
        residual, noise = y - self._at(theta, c), max(NOISE, 1e3 * torch.finfo(y.dtype).eps)
        done = ~residual.isfinite().all(dim=-1, keepdim=True)
        c = (c + 0 * residual).masked_fill(done, math.nan)
        for _ in range(ITERATIONS):
            update = times_matrix(residual, self._inverse(theta, c)).masked_fill(done, 0.0)
            size = update.norm(dim=-1, keepdim=True) / (
                self.equations.structure.runs.size + c.norm(dim=-1, keepdim=True)
            )
            left, weights = y - self._at(theta, c + update), update @ self.arrays["mass"]
            stalls = left.norm(dim=-1, keepdim=True) >= OVERSHOOT * residual.norm(dim=-1, keepdim=True)
            done = done | ~(size > CONVERGED) | (stalls & (size <= noise))
            descent, share = (weights * residual).sum(dim=-1, keepdim=True), torch.ones_like(size)
            far = ~done & ((weights * left).sum(dim=-1, keepdim=True) < -OVERSHOOT * descent) & (descent > 0)
            low, high = torch.zeros_like(share), share
            for _ in range(SEARCHES):
                if not bool(far.any()):
                    break
                share = torch.where(far, (low + high) / 2, share)
                left = y - self._at(theta, c + share * update)
                slope = (weights * left).sum(dim=-1, keepdim=True)
                far = far & (slope.abs() > NEAR * descent)
                low, high = torch.where(slope > 0, share, low), torch.where(slope > 0, high, share)
            c, residual = c + share * update, left
            if bool(done.all()):
                break
        c = c.masked_fill(~done, math.nan).detach()
        self._latest = None if torch._C._are_functorch_transforms_active() else c
        return c
