"""Solves with one shifted Jacobian, and the Krylov space of their results. It is the work that Dask's workers share."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import scipy.sparse as sp
import torch
from torch import Tensor

from ...files.sparse import to_torch
from ...full.space.quadrature import apply
from ...memory import combined, copied, empty
from ...solvers import sparse

_BLOCK_WIDTH = 12  # vectors, up to which a block goes as deep as it is allowed to
_SMALLEST = 0.25  # of the allowed error: what gets no further block
_DECAY = 0.5  # what a block leaves of the error midway between two shifts
_DEPENDENT = 1e-6  # of a residual: what may be left of it when the others span it
_RTOL = 1e-4  # of an iterative solve


class Metric(NamedTuple):
    """A diagonal norm without units. `units` are the species' spreads or, if not `known`, lower bounds for them."""

    roots: Tensor  # (nodes,), of their shares of the volume
    units: Tensor
    known: bool

    def scaled(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """A copy of `rows` whose Euclidean norm is this one, and the factors that make it so."""
        rows, units = copied(rows).view(len(rows), len(self.units), -1).mul_(self.roots), self.units
        if not self.known:
            units = units.maximum(rows.norm(dim=2).amax(dim=0))
            units = torch.where(units > 0, units, 1.0)
        return rows.div_(units[:, None]).flatten(1), (self.roots / units[:, None]).flatten()


class Shifted:
    """s M - J with its factor, which stays in the process that made it."""

    def __init__(self, solver: sparse.Solver, mass: sp.csr_matrix) -> None:
        self.solver, self.mass = solver, mass  # the mass is times s

    def respond(
        self, residuals: Tensor, weights: Tensor, metric: Metric, blocks: int
    ) -> tuple[Tensor, Tensor]:
        """The responses, and up to so many further `blocks` of the Krylov space of those that count.

        `weights` bring a response's norm to units of the allowed error. The further vectors are orthogonal, and in
        those units each is as long as the error that it can be expected to remove.
        """
        try:
            responses = self._solve_independent(residuals, metric)
        except sparse.SingularMatrixError:  # the state grows at just this rate
            return torch.zeros_like(residuals), residuals[:0]
        rows, factors = metric.scaled(responses)
        norms = rows.norm(dim=1)
        rows *= torch.where(norms > 0, weights.minimum(1e4 / norms), 0.0)[:, None]
        energies, mixtures = (x.flip(-1) for x in torch.linalg.eigh(rows @ rows.T))
        count = int((energies > max(_SMALLEST**2, 1e-4 * float(energies[0]))).sum())
        blocks = min(blocks, math.ceil(blocks * _BLOCK_WIDTH / max(count, 1)))  # wide ones go less deep
        sizes, mass = energies[:count].sqrt(), to_torch(self.mass, rows.device, copy=False)
        known, lengths, last = empty(rows, (blocks + 1) * count, rows.shape[1]), [sizes[:0]], slice(0, count)
        known[last] = mixtures[:, :count].T / sizes[:, None] @ rows
        while len(lengths) <= blocks and len(sizes := _DECAY * sizes[sizes > _SMALLEST]):
            block = self._solve(apply(mass, known[last][: len(sizes)] / factors)).mul_(factors)
            earlier, last = known[: last.stop], slice(last.stop, last.stop + len(sizes))
            before = block.norm(dim=1)
            for _ in range(2):
                block.addmm_(block @ earlier.T, earlier, alpha=-1)
            orthogonal, triangle = torch.linalg.qr(block.T)
            sizes = sizes * (triangle.diagonal().abs() > _DEPENDENT * before)
            known[last] = orthogonal.T * (sizes > 0)[:, None]
            lengths.append(sizes)
        further = known[count : last.stop].mul_(torch.cat(lengths)[:, None])
        return responses, further.div_(metric.roots.repeat(len(metric.units)))

    def _solve(self, right: Tensor) -> Tensor:
        return self.solver(right, rtol=_RTOL).nan_to_num_(0.0, 0.0, 0.0)

    def _solve_independent(self, right: Tensor, metric: Metric) -> Tensor:
        """The residuals of a linear problem are sums of few vectors, and only those are solved for."""
        diagonal = right.new_tensor(self.solver.matrix.diagonal()).abs().clamp_min(1e-300)
        rows, _ = Metric(metric.roots, 0 * metric.units, False).scaled(copied(right).div_(diagonal))
        norms = rows.norm(dim=1)
        norms = torch.where((norms > 0) & norms.isfinite(), norms, 1.0)[:, None]
        energies, mixtures = torch.linalg.eigh((rows.div_(norms) @ rows.T).nan_to_num(0.0, 0.0, 0.0))
        mixtures = mixtures[:, energies > _DEPENDENT**2]
        if 4 * mixtures.shape[1] > 3 * len(right):
            return self._solve(right)
        return combined(mixtures * norms, self._solve(combined((mixtures / norms).T, right)))


class Workers(Protocol):
    """Where factors are made and kept."""

    @property
    def width(self) -> int:
        """How many can work at a time."""

    def keep(self, value: object) -> object:
        """Puts `value` with one of them, for as long as the handle that this gives is held."""

    def call(self, function: Callable[..., object], calls: Sequence[tuple[Any, ...]]) -> list[Any]:
        """Each call begins with a handle, and runs where its value is kept."""


class Here:
    """`Workers` in this process."""

    width = 1

    def keep(self, value: object) -> object:
        return value

    def call(self, function: Callable[..., object], calls: Sequence[tuple[Any, ...]]) -> list[Any]:
        return [function(*arguments) for arguments in calls]
