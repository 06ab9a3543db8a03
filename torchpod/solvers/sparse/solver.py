"""The choice among a factor and the iterations, by the work that each would take, and the check of a factor."""

import functools
import itertools
import math
from collections import OrderedDict
from collections.abc import Hashable, Iterable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from ...kernels import sparse as kernels
from ...kernels.caching import enabled
from ...memory import free_memory, total_memory
from ...progress import note
from . import direct, iterative
from .direct import Analysis, Factor, PivotedFactor, SingularMatrixError
from .iterative import ROUNDING, USELESS, Krylov, Preconditioner

_KEPT_BYTES, _KEPT_SHARE = 1.5e9, 1 / 8  # of the machine's memory, whichever is less
_LEAST_BYTES = 1_000_000  # that a kept solver counts for
_FACTOR_SHARE = 1 / 4  # of the machine's memory, beyond which a factor is made only if nothing else works
_REFINEMENTS = 4
_MOST_ITERATIONS = 5_000  # of Jacobi's method, where nothing else is left


class Solver:
    """For one matrix, whose unknowns are those of one species after another. About `solves` calls are expected."""

    def __init__(
        self,
        matrix: sp.spmatrix | sp.sparray,
        *,
        solves: float = 1,
        species: int = 1,
        analysis: Analysis | None = None,
    ) -> None:
        self._solves, self._species, self._analysis = solves, species, analysis or Analysis()
        self._rate, self._jacobi_rate = iterative.MULTIGRID_RATE, 0.0  # iterations for each digit
        self._failed: set[str] = set()
        self._calls = 0
        self._forget()
        self.update(matrix)

    def __reduce__(self) -> tuple[object, ...]:
        return functools.partial(Solver, solves=self._solves, species=self._species), (self.matrix,)

    def update(self, matrix: sp.spmatrix | sp.sparray) -> None:
        """Goes on with a matrix near the last one."""
        csr = sp.csr_matrix(matrix, dtype=np.result_type(matrix.dtype, np.float64))
        if csr.shape[0] != csr.shape[1]:
            raise ValueError(f"matrix has shape {csr.shape}. It must be square.")
        if not csr.has_canonical_format:
            csr = csr.copy()
            csr.sum_duplicates()
        self.matrix = csr
        for name in ("_weights", "_symmetric", "_operands", "_balanced"):
            self.__dict__.pop(name, None)
        self._krylov: Krylov | None = None
        self._failed.clear()
        self._fresh = False
        if self.method in ("", "jacobi") or csr.dtype != np.float64:
            self._forget()

    @property
    def nbytes(self) -> int:
        held = self._factor or self._preconditioner
        return 12 * self.matrix.nnz + (held.nbytes if held else 0)

    @property
    def cost(self) -> float:
        """What its set-up took, in calls like those so far. Before the first call, a factor's, in single solves."""
        if self._uses:
            return self._setup * self._uses / self._spent
        forecast = self._analysis.forecast(self.matrix, self._symmetric)
        return forecast.setup / forecast.work(1)

    def __call__(
        self, right: Tensor, *, rtol: float = 1e-10, atol: Tensor | float = 0.0, guess: Tensor | None = None
    ) -> Tensor:
        """x with `matrix @ x = right`, for each vector along the last axis. It carries no gradient.

        An iteration starts from `guess`. It ends when the estimated error of each vector, divided by
        `atol + rtol * rms(x)`, has a root mean square below 1. `atol` may have an entry for each unknown, and then
        serves unknowns in different units, with `rtol=0`.
        """
        size = self.matrix.shape[0]
        if right.shape[-1:] != (size,):
            raise ValueError(
                f"right has shape {tuple(right.shape)}. It must end in the matrix's size, {size}."
            )
        if right.is_complex() and self.matrix.dtype.kind != "c":
            raise ValueError("right is complex, and the matrix is real. Solve for the two parts of right.")
        if not right.numel():
            return right.detach().clone()
        self._calls += 1
        while True:
            if not (self._fresh and self._factor):
                digits = min(max(-math.log10(rtol), 1), 14) if rtol > 0 else 3
                self._choose(right.numel() // size, digits, right.device)
            if self._fresh and self._factor:
                x = self._substitute(right, rtol)
            else:
                x = self._iterate(right, rtol, atol, guess, digits)
            if x is not None:
                return x
            if self._fresh:
                self._failed.add(self.method)
            self._forget()

    def _forget(self) -> None:
        self.method = ""  # then "factor", "pivoted factor", "jacobi" or "multigrid"
        self._factor: Factor | None = None
        self._preconditioner: Preconditioner | None = None
        self._uses, self._spent, self._setup = 0, 0.0, 0.0

    @functools.cached_property
    def _weights(self) -> np.ndarray:
        """They scale the matrix to a unit diagonal."""
        sizes = abs(self.matrix.diagonal())
        if not sizes.all():
            sizes = np.where(sizes > 0, sizes, abs(self.matrix) @ np.ones(len(sizes)))
        if not (np.isfinite(self.matrix.data).all() and sizes.all()):
            raise self._singular("has a row of zeros, or entries that are NaN or infinite")
        return sizes**-0.5

    @functools.cached_property
    def _symmetric(self) -> bool:
        trial = self._weights * np.cos(np.arange(len(self._weights)) ** 2.0)
        skew = self._weights * (self.matrix @ trial - self.matrix.T @ trial)
        return self.matrix.dtype == np.float64 and bool(abs(skew).max() <= 1e-14)

    @functools.cached_property
    def _units(self) -> np.ndarray:
        """They outlast an update, as a preconditioner does."""
        return iterative.species_units(self.matrix, self._weights, self._species)

    @functools.cached_property
    def _balanced(self) -> sp.csr_matrix:
        """The matrix of the iterations, for unknowns in `_units`. Otherwise their norms would see one species only."""
        if self._species == 1:
            return self.matrix
        return sp.csr_matrix(sp.diags(1 / self._units) @ self.matrix @ sp.diags(self._units))

    @functools.cached_property
    def _operands(self) -> kernels.Compressed | None:
        return kernels.compressed(self.matrix) if enabled() and self.matrix.dtype == np.float64 else None

    def _singular(self, fault: str) -> SingularMatrixError:
        return SingularMatrixError(f"A linear system of {self.matrix.shape[0]:,} unknowns {fault}.")

    def _choose(self, count: int, digits: float, device: torch.device) -> None:
        """Takes what is cheapest for the calls still expected, or for as many again as the method has served."""
        matrix, calls = self.matrix, max(self._solves - self._calls + 1, self._uses, 1)
        each = count * iterative.iteration_work(matrix, self._symmetric)
        if self._krylov is not None and self._krylov.weights.device != device:
            self._krylov = None
            self._forget()
        retried = "factor" in self._failed or self._jacobi_rate > 0
        while True:
            totals = {"": calls * self._spent / self._uses} if self._uses else {}
            if self._factor and not self._preconditioner:  # of an earlier matrix
                self._preconditioner, self._uses, self._spent = self._as_preconditioner(self._factor), 0, 0.0
                totals[""] = calls * (1 + digits / 2) * (each + count * self._preconditioner.work)
            iterates = not direct.is_small(matrix) and matrix.dtype == np.float64
            if (
                iterates
                and "multigrid" not in self._failed
                and not (self._fresh and self.method == "multigrid")
            ):
                cycles = calls * self._rate * digits * (each + count * iterative.cycle_work(2.2 * matrix.nnz))
                if direct.library("pyamg") is not None:
                    totals["multigrid"] = iterative.MULTIGRID_SETUP * matrix.nnz + cycles
            # No factor takes less than this, so its analysis can wait.
            least = (3 * direct.ANALYSIS_WORK + 4 * calls) * matrix.nnz if iterates else 0
            if min(totals.values(), default=math.inf) > least and "pivoted factor" not in self._failed:
                forecast = self._analysis.forecast(matrix, self._symmetric)
                if not iterates or forecast.nbytes <= _FACTOR_SHARE * total_memory():
                    slower = 10 if "factor" in self._failed else 1
                    totals["factor"] = slower * forecast.setup + calls * forecast.work(count)
            best = min(totals, key=totals.__getitem__, default=None)
            if best == "":
                return
            total, tried = totals.get(best or "", math.inf), "jacobi" in self._failed or self.method
            limit = min(total / each / (1 / count + calls * digits / 2), _MOST_ITERATIONS)
            if iterates and not tried and limit > 3 and self._set_up("jacobi", device, int(limit)):
                return
            if (
                best is None and not retried and "jacobi" in self._failed
            ):  # it may have had too few iterations
                retried = True
                self._failed.remove("jacobi")
            elif self._set_up(best or "factor", device):
                return

    def _set_up(self, method: str, device: torch.device, limit: int = 0) -> bool:
        self._forget()
        matrix = self.matrix
        note("factoring" if method == "factor" else f"setting up {method}")
        if method == "factor":
            method = "pivoted factor" if "factor" in self._failed else method
            self._factor = self._make_factor(method)
        elif not (matrix.diagonal() > 0).all():
            pass
        elif method == "multigrid":
            self._preconditioner = iterative.multigrid(self._balanced, self._species, device)
            self._setup = iterative.MULTIGRID_SETUP * matrix.nnz
        elif found := iterative.jacobi(self._iteration(device), self._balanced, limit):
            self._preconditioner, self._jacobi_rate = found
            self._setup = (10 + 3 * self._jacobi_rate) * iterative.iteration_work(matrix, self._symmetric)
        note("")
        if self._factor is None and self._preconditioner is None:
            self._failed.add(method)
            return False
        self.method, self._fresh = method, True
        return True

    def _make_factor(self, method: str) -> Factor | None:
        if method in self._failed:
            raise self._singular("is singular, or too nearly so to be solved in double precision")
        forecast = self._analysis.forecast(self.matrix, self._symmetric)
        need = forecast.nbytes * self.matrix.dtype.itemsize / 8
        need *= 1 if method == "factor" else 6  # SuperLU's order for pivoting fills much more
        if not direct.is_small(self.matrix) and need > (free := free_memory()):
            raise self._singular(
                f"may be singular: no iteration solves it, and its factor needs {need / 1e9:,.1f} GB of memory, "
                f"where {free / 1e9:,.1f} GB is free"
            )
        try:
            if method == "pivoted factor":
                factor: Factor = PivotedFactor(self.matrix, self._weights)
            else:
                factor = self._analysis.factor(self.matrix, self._symmetric)
        except RuntimeError:  # a zero pivot
            return None
        self._forecast = self._analysis.forecast(
            self.matrix, self._symmetric
        )  # without the ordering, made once
        self._setup = self._forecast.setup
        return factor

    def _as_preconditioner(self, factor: Factor) -> Preconditioner:
        units = 1.0 if self._species == 1 else self._units

        def apply(r: Tensor) -> Tensor:
            return torch.from_numpy(factor(r.numpy(force=True)[None] * units)[0] / units).to(r.device)

        return Preconditioner(apply, self._forecast.work(1), factor.nbytes)

    def _iteration(self, device: torch.device) -> Krylov:
        self._krylov = self._krylov or Krylov(self._balanced, self._weights, self._symmetric, device)
        return self._krylov

    def _iterate(
        self, right: Tensor, rtol: float, atol: Tensor | float, guess: Tensor | None, digits: float
    ) -> Tensor | None:
        size, preconditioner = right.shape[-1], self._preconditioner
        assert preconditioner is not None

        if self._species > 1:
            units = torch.from_numpy(self._units).to(right.device)
            right, guess = right / units, None if guess is None else guess / units
            atol = atol / units if isinstance(atol, Tensor) or atol else atol

        def rows(given: Any) -> Iterable[Any]:
            if not isinstance(given, Tensor):
                return itertools.repeat(given)
            return given.detach().expand_as(right).reshape(-1, size)

        each = iterative.iteration_work(self.matrix, self._symmetric) + preconditioner.work
        if self.method == "jacobi":
            limit = 50 + 20 * self._jacobi_rate * digits
        else:
            limit = 100 + 30 * digits if self._fresh else min(max(self._setup / each, 3), 20 + 10 * digits)
        self._uses, solutions = self._uses + 1, []
        for b, start, least in zip(rows(right), rows(guess), rows(atol), strict=False):
            x, count = self._iteration(right.device)(preconditioner, b, start, rtol, least, int(limit))
            self._spent += (count + 0.5) * each
            if self._fresh and self.method == "multigrid" and count:
                self._rate = count / digits
            if x is None:
                return None
            solutions.append(x)
        found = torch.stack(solutions).view(right.shape)
        return found.mul_(units) if self._species > 1 else found

    def _substitute(self, right: Tensor, rtol: float) -> Tensor | None:
        assert self._factor is not None
        rows = np.ascontiguousarray(right.numpy(force=True).reshape(-1, right.shape[-1]), self.matrix.dtype)
        x = self._factor(rows)
        self._uses, self._spent = self._uses + 1, self._spent + self._forecast.work(len(rows))
        for _ in range(_REFINEMENTS):
            if self._is_solved(rows, x, rtol):
                return torch.from_numpy(x.reshape(right.shape)).to(right.device)
            with np.errstate(all="ignore"):
                x += self._factor(np.ascontiguousarray(rows - (self.matrix @ x.T).T))
        return None

    def _is_solved(self, rows: np.ndarray, x: np.ndarray, rtol: float) -> bool:
        """Whether each residual is within `rtol` or within rounding, and rounding leaves any digits."""
        if self._operands is None:
            norms = direct.residual_norms(self.matrix, self._weights, rows, x)
        else:
            norms = np.empty((len(rows), 3))
            kernels.residual()(*self._operands, self._weights, rows, x, norms)
        for left, given, terms in norms.tolist():
            allowed = min(max(min(rtol, 1e-8) * given, ROUNDING * terms), USELESS * given)
            # Near the ends of the range of numbers it is the right-hand side that has no digits.
            if 1e-280 < given < 1e280 and not (left <= allowed and 1e-17 * terms <= USELESS * given):
                return False
        return True


class Solvers:
    """Solvers by key, for matrices that share most of their pattern. They take about `nbytes` at most."""

    def __init__(self, nbytes: float | None = None, species: int = 1) -> None:
        self._nbytes, self._species, self._analysis = nbytes, species, Analysis()
        self._kept: OrderedDict[Hashable, Solver] = OrderedDict()

    def __reduce__(self) -> tuple[object, ...]:
        return Solvers, (self._nbytes, self._species)

    def __contains__(self, key: Hashable) -> bool:
        return key in self._kept

    def __iter__(self) -> Iterator[Hashable]:
        """The keys. The one used last comes last."""
        return iter(list(self._kept))

    def get(self, key: Hashable) -> Solver | None:
        if key in self._kept:
            self._kept.move_to_end(key)
        return self._kept.get(key)

    def add(self, key: Hashable, matrix: sp.spmatrix | sp.sparray, *, solves: float = 1) -> Solver:
        """A new solver, in place of any under that key. It is kept whatever its size."""
        self._kept.pop(key, None)
        sizes = [max(solver.nbytes, _LEAST_BYTES) for solver in self._kept.values()]
        room = min(_KEPT_BYTES, _KEPT_SHARE * total_memory()) if self._nbytes is None else self._nbytes
        excess = sum(sizes) + max(sizes, default=0) - room
        for size in sizes:
            if excess > 0:
                self._kept.popitem(last=False)
                excess -= size
        self._kept[key] = Solver(matrix, solves=solves, species=self._species, analysis=self._analysis)
        return self._kept[key]

    def clear(self) -> None:
        """Forgets the solvers, and keeps the analysis."""
        self._kept.clear()
