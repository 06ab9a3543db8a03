"""The full model's part in the search for a steady state: sparse steps of Newton's method, and stability."""

import itertools
import math

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import connected_components
from sympy import Symbol
from torch import Tensor

from ..errors import SolverError, warn
from ..formulas.splitting import degree
from ..solvers import steady
from ..solvers.outcomes import EXHAUSTED, Stopped
from ..solvers.sparse import SingularMatrixError, Solver
from .checks.sources import unresolved_source
from .checks.tables import check_tables
from .checks.transport import TransportChecks
from .operators.sources import FormulaSource
from .operators.system import System
from .space.discretisation import Discretisation
from .space.mesh import MeshSpace
from .space.shifted import is_symmetric, restricted
from .stepping.march import Advance, integrate

_EPS = float(np.finfo(float).eps)
# Shifts, as shares of the fast rates. A mode slower than the first is neutral. The others serve where there is one.
_LEAST_SHIFT, _NEUTRAL_SHIFTS = 1e-13, (1e-9, 1e-11)
_FILTERS = 4  # solves that part the neutral modes from the others
_IMBALANCE = 1e-6  # of the loads: what quadrature may leave of the net source where gains and losses cancel
_DENSE = 400  # unknowns, up to which all eigenvalues are computed
_KRYLOV, _SHIFT_RATIO, _REFINEMENTS = 10, 30.0, 6
_HEAT_ROUNDS = 12  # one is enough for a body in one piece
_MOST_STEPS = 20_000  # in one window
_MOST_PIECES = 32  # that are told apart
_LEVELS = 17  # at which a polynomial source is seen to fall


def steady_state(system: System, start: Tensor, nearest: bool, advance: Advance) -> tuple[Tensor, bool]:
    """The state `(species, nodes)`, and whether it is stable."""
    model, mu = system.model, system.mu
    checks = TransportChecks(model, mu)
    checks.look(0.0, start, given=True)
    found = steady.steady_states(_Dynamics(system, advance), np.arange(1), start.view(1, -1), nearest)
    if found.outcome[0]:
        cause = steady.why_none(found.outcome[0], found.elapsed[0])
        raise SolverError(f"There is no steady state for mu = {dict(mu)} from this start: {cause}")
    state = found.states.view(model.shape)
    checks.look(0.0, state)
    check_tables(model, mu, np.zeros(1), state[None])
    if system.warns_of_mesh and (
        note := f"{checks.warning} {unresolved_source(model, mu, [0.0], state)}".strip()
    ):
        warn(note)
    if not nearest and not found.stable[0]:
        warn(steady.UNSTABLE_WARNING)
    return state, bool(found.stable[0])


class _Dynamics:
    precision, rtol = _EPS, 1e-6

    def __init__(self, system: System, advance: Advance) -> None:
        self.system, self.shape, self.advance = system, system.model.shape, advance
        self.free = system.operator.free.ravel()
        self.mass = restricted(system.operator.mass, self.free)
        self._solvers: dict[float, Solver] = {}
        self.constants = _constants(system.model)
        given = system.model.equations
        weights = dict.fromkeys(map(Symbol, given.species), 1)
        self.is_affine = (
            given.reaction is None
            and not given.enthalpy
            and all(term.linear for term in system.model.transport)
            and all(degree(entry.expr, weights) <= 1 for entry in given.sources)
        )
        self.may_contract = (
            isinstance(system.model.space, MeshSpace)
            and len(given.species) == 1
            and not (given.velocity or given.reaction)
            and all(degree(entry.expr, weights) < _LEVELS / 2 for entry in given.sources)
        )

    def sizes(self, y: Tensor) -> np.ndarray:
        return y.unflatten(-1, self.shape).abs().amax(dim=-1).numpy(force=True)

    def linearise(self, members: np.ndarray, y: Tensor) -> "_Linearisation":
        self.advance(1)
        return _Linearisation(self, y[0])

    def shifted(self, matrix: sp.csr_matrix, shift: complex) -> sp.csr_matrix:
        return sp.csr_matrix(matrix + shift * self.mass + sp.diags(1.0 - self.free))

    def solver(self, share: float, matrix: sp.csr_matrix, shift: float) -> Solver:
        """The last one for that `share` of the fast rates preconditions it."""
        if share in self._solvers:
            self._solvers[share].update(self.shifted(matrix, shift))
        else:
            self._solvers[share] = Solver(self.shifted(matrix, shift), solves=4 if self.is_affine else 15)
        return self._solvers[share]

    def flow(
        self, members: np.ndarray, y: Tensor, spans: np.ndarray
    ) -> tuple[Tensor, np.ndarray, np.ndarray]:
        times = np.linspace(0, spans[0], steady.SAMPLES + 1)
        steps = itertools.count()

        def advance(h: float) -> None:
            self.advance(0)
            if next(steps) > _MOST_STEPS:
                raise Stopped(EXHAUSTED, 0.0)

        try:
            states = integrate(self.system, times, y.view(self.shape), self.rtol, advance)
        except SolverError as error:
            stop = error.__context__
            if not isinstance(stop, Stopped):
                raise
            return y[None], np.array([stop.outcome]), np.array([stop.time])
        return states.view(len(times), 1, -1), np.zeros(1, int), spans

    def contracts(self, y: Tensor, root: Tensor) -> bool:
        """By the maximum principle: one species diffuses, and no source rises with it between `y` and `root`."""
        system, gap, state = self.system, y - root, root.view(self.shape)
        try:
            TransportChecks(system.model, system.mu).look(0.0, state, given=True)
        except (ValueError, SolverError):
            return False
        offsets = np.linspace(min(float(gap.min()), 0), max(float(gap.max()), 0), _LEVELS).tolist()
        species = [Symbol(system.model.equations.species[0])]
        for source in system.sources:
            if isinstance(source, FormulaSource) and source.exprs[0].has(*species):
                for offset in [0.0] if degree(source.exprs[0], {species[0]: 1}) == 1 else offsets:
                    if not bool((source.slopes(0.0, system.move_to(0.0), state + offset) <= 0).all()):
                        return False
        return True


class _Linearisation:
    """Solves with S = (shift M + A)^-1, where A is minus the Jacobian.

    The shift is too small to slow Newton's method, but lets A be singular. shift S M then keeps a neutral mode and all
    but removes any other.
    """

    def __init__(self, dynamics: _Dynamics, y: Tensor) -> None:
        self.dynamics, self.system = dynamics, dynamics.system
        self.matrix = restricted(self.system.jacobian(0.0, y), dynamics.free)
        blocks, masses = self._blocks(self.matrix), self._blocks(dynamics.mass).diagonal().clip(1e-300)
        own, coupled = blocks.diagonal(), blocks @ dynamics.sizes(y)
        self._masses = masses
        self.fast_rate = np.array([_spectral_radius(blocks / masses[:, None])])
        self.floors = 1e-3 * np.divide(coupled, own, np.zeros_like(own), where=own > 0)[None].clip(
            max=dynamics.sizes(y).max()
        )
        self._free = self.system.free.view(-1)
        self._stirred = self._free * (
            1 + torch.arange(len(y), dtype=y.dtype, device=y.device).square().sin() / 2
        )
        self._use(_LEAST_SHIFT)
        once = self._filtered(self._stirred, 1e-2)
        gain = float(self._filtered(once, 1e-2).abs().max() / once.abs().max().clamp_min(1e-300))
        self.neutral = np.array([not gain <= 0.3])
        self.rounding = np.array([10 * _EPS / _LEAST_SHIFT * min(gain, 1.0) * (not self.neutral[0])])
        for share in _NEUTRAL_SHIFTS if self.neutral[0] else ():
            self._use(share)
            kept = self._filtered(self._filtered(self._stirred))
            if float((self._filtered(kept) - kept).abs().max()) <= 1e-5 * float(kept.abs().max()):
                break

    def _blocks(self, matrix: sp.csr_matrix) -> np.ndarray:
        """`(species, species)`: the sums of the entries' sizes."""
        species, nodes = self.dynamics.shape
        members = np.repeat(np.eye(species), nodes, axis=0)
        return members.T @ (abs(matrix) @ members)

    def _use(self, share: float) -> None:
        self.shift = share * (float(self.fast_rate[0]) or 1.0)
        self.solver, constants = self.dynamics.solver(share, self.matrix, self.shift), self.dynamics.constants
        self._tested = constants.T @ self.matrix + self.shift * (constants.T @ self.dynamics.mass)

    def _solve(self, right: Tensor, rtol: float) -> Tensor:
        """An iteration can miss a mode whose residual is tiny. So the constants are solved for once more."""
        constants = self.dynamics.constants
        try:
            x = self.solver(right, rtol=rtol) * self._free
            if constants.shape[1]:
                totals = constants.T @ right.numpy(force=True) - self._tested @ x.numpy(force=True)
                x = x + x.new_tensor(
                    constants @ np.linalg.solve((self._tested @ constants).toarray(), totals)
                )
        except (SingularMatrixError, np.linalg.LinAlgError):
            return right * math.nan
        return x

    def _filtered(self, v: Tensor, rtol: float = 1e-8) -> Tensor:
        return self._solve(self.shift * self.system.mass(v), rtol)

    def _neutral_part(self, v: Tensor) -> Tensor:
        for _ in range(_FILTERS):
            v = self._filtered(v)
        return v

    def step(self, y: Tensor, origin: Tensor) -> tuple[Tensor, np.ndarray]:
        x = self._solve(self.system.rate(0.0, y[0]), 1e-8 if self.neutral[0] else 1e-6)
        if not self.neutral[0]:
            return x[None], np.zeros(1, bool)
        drift, sizes = self._neutral_part(x), self.dynamics.sizes
        x = x - drift
        loads = self.system.load(0.0, y[0]).view(self.dynamics.shape).abs().sum(dim=1).numpy(force=True)
        scale = np.fmax.reduce([sizes(y[0]), sizes(x), sizes(origin[0]), self.floors[0]])
        allowed = 5 * _EPS * self.fast_rate * scale + _IMBALANCE * loads / self._masses
        drifts = bool((self.shift * sizes(drift) > allowed).any())
        x = x - self._neutral_part(x + y[0] - origin[0])
        return (x + self._heat_kept(y[0] + x, origin[0]))[None], np.array([drifts])

    def _heat_kept(self, y: Tensor, origin: Tensor) -> Tensor | float:
        """The move along the neutral modes that gives a closed body the enthalpy of its `origin`."""
        if not (enthalpy := self.system.enthalpy):
            return 0.0
        content, moved = enthalpy.at(origin).content, y

        def lacking(state: Tensor) -> Tensor:
            return self._neutral_part(self._solve(self.shift * (content - enthalpy.at(state).content), 1e-8))

        for _ in range(_HEAT_ROUNDS):
            lack = lacking(moved)
            if not float(lack.abs().max()) > 1e-11 * float(y.abs().max()):
                return moved - y
            weights = self.system.mass(lack)

            def left(
                share: float, lack: Tensor = lack, at: Tensor = moved, weights: Tensor = weights
            ) -> float:
                return float(weights @ lacking(at + share * lack))

            reach = next((2.0**k for k in range(1, 30) if left(2.0**k) < 0), None)
            if reach is None:
                break
            moved = moved + scipy.optimize.brentq(left, 0.0, reach, xtol=1e-14, disp=False) * lack
        return moved - y

    def decay_rates(self) -> np.ndarray:
        free = self.dynamics.free
        if free.sum() > _DENSE:
            return self._least_damped()[None]
        mass, matrix = (m[free][:, free].toarray() for m in (self.dynamics.mass, self.matrix))
        rates = np.linalg.eigvals(np.linalg.solve(mass, matrix)).astype(complex)
        return rates[~self._is_neutral(rates)][None]

    def _is_neutral(self, rates: np.ndarray) -> np.ndarray:
        return self.neutral[0] & (abs(rates) <= 1e-2 * self.shift)

    def _least_damped(self) -> np.ndarray:
        """Ritz values of a rational Krylov space, with shifts from the slowest rate to the fastest possible growth.

        The one that is least damped then becomes a shift itself, until it stands still.
        """
        space = _Space(self.matrix, self.dynamics.mass, self.dynamics.shape)
        start = (self._stirred - self._free).numpy(force=True)

        def ritz() -> tuple[np.ndarray, np.ndarray]:
            rates, vectors = space.ritz_pairs()
            kept = np.flatnonzero(~self._is_neutral(rates))
            order = kept[np.lexsort((rates.real[kept], (rates.real / abs(rates))[kept].round(6)))]
            return rates[order], vectors[:, order]

        def extend(shift: complex, vector: np.ndarray) -> None:
            space.extend(Solver(self.dynamics.shifted(self.matrix, shift), solves=_KRYLOV), vector)

        for constant in self.dynamics.constants.T:
            space.add(constant.toarray()[0])
        space.extend(self.solver, start + self.dynamics.free)
        symmetric = is_symmetric(self.matrix, 1e-12)
        rates, growth = ritz()[0], self._growth_bound(symmetric)
        while growth > abs(rates).min(initial=math.inf):
            extend(2 * growth, start)
            growth /= _SHIFT_RATIO
        rates, vectors = ritz()
        for _ in range(0 if symmetric or not len(rates) else _REFINEMENTS):
            worst = rates[0]
            if worst.real > 0.5 * abs(worst):
                break
            extend(-1.001 * (worst if worst.imag else worst.real), vectors[:, 0] @ space.vectors)
            rates, vectors = ritz()
            if abs(abs(rates[0].imag) - abs(worst.imag) + 1j * (rates[0] - worst).real) <= 0.02 * abs(
                worst.real
            ):
                break
        return rates

    def _growth_bound(self, symmetric: bool) -> float:
        """About the greatest rate of the sources. Diffusion and flow on a mesh add no growth."""
        dynamics = self.dynamics
        if not isinstance(self.system.model.space, MeshSpace) and not (
            symmetric and (self.system.operator.stiffness.diagonal() >= 0).all()
        ):
            return float(self.fast_rate[0])
        (species, nodes), sources = (
            dynamics.shape,
            self.matrix - restricted(self.system.operator.stiffness, dynamics.free),
        )
        rows = abs(sources) @ np.repeat(np.eye(species), nodes, axis=0)
        rates = (rows / (abs(dynamics.mass) @ np.ones(len(rows))).clip(1e-300)[:, None]).reshape(
            species, nodes, -1
        )
        return _spectral_radius(rates.max(axis=1))


def _constants(model: Discretisation) -> sp.csr_matrix:
    """`(unknowns, k)`: 1 for one species on one piece of the mesh, for each that has no Dirichlet value there."""
    pieces = connected_components(abs(model.space.mass) + abs(model.space.stiffness), directed=False)[1]
    pieces = np.minimum(pieces, _MOST_PIECES)
    labels = (pieces + (_MOST_PIECES + 1) * np.arange(model.shape[0])[:, None]).ravel()
    rows = np.flatnonzero(~np.isin(labels, labels[model.fixed.numpy(force=True).ravel()]))
    kept, columns = np.unique(labels[rows], return_inverse=True)
    return sp.csr_matrix((np.ones(len(rows)), (rows, columns)), shape=(len(labels), len(kept)))


def _spectral_radius(matrix: np.ndarray) -> float:
    return float(abs(np.linalg.eigvals(np.nan_to_num(matrix))).max())


class _Space:
    """Orthonormal vectors on the host. Each belongs to one species, so that their units do not matter."""

    def __init__(self, matrix: sp.csr_matrix, mass: sp.csr_matrix, shape: tuple[int, int]) -> None:
        self.matrix, self.mass, self.shape = matrix, mass, shape
        self.parts = [np.empty((0, shape[1])) for _ in range(shape[0])]

    @property
    def vectors(self) -> np.ndarray:
        return scipy.linalg.block_diag(*self.parts)

    def extend(self, solver: Solver, vector: np.ndarray) -> None:
        """By Arnoldi's vectors of `solver` times the mass."""
        made = np.empty((0, len(vector)), solver.matrix.dtype)
        vector = vector if solver.matrix.dtype == complex else vector.real
        for _ in range(_KRYLOV):
            try:
                right = torch.from_numpy(self.mass @ vector.astype(made.dtype))
                new = _orthonormal(solver(right, rtol=1e-7).numpy(), made)
            except SingularMatrixError:  # the shift is an eigenvalue, so its vector is there
                return
            if new is None:
                return
            made, vector = np.vstack([made, new]), new
            self.add(new.real)
            self.add(new.imag)

    def add(self, vector: np.ndarray) -> None:
        for s, part in enumerate(vector.reshape(self.shape)):
            if (own := _orthonormal(part, self.parts[s])) is not None:
                self.parts[s] = np.vstack([self.parts[s], own])

    def ritz_pairs(self) -> tuple[np.ndarray, np.ndarray]:
        vectors = self.vectors
        mass, matrix = (vectors @ (m @ vectors.T) for m in (self.mass, self.matrix))
        rates, weights = np.linalg.eig(np.linalg.solve(mass, matrix))
        return rates.astype(complex), weights


def _orthonormal(vector: np.ndarray, others: np.ndarray) -> np.ndarray | None:
    first = np.linalg.norm(vector)
    for _ in range(2):
        vector = vector - (others @ vector.conj()).conj() @ others
    length = np.linalg.norm(vector)
    return vector / length if length > 1e-12 * first else None
