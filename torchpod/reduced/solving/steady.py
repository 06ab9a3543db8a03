"""The reduced model's part in the search for steady states, and their gradients."""

import contextlib
import dataclasses
import functools
import math

import numpy as np
import torch
from torch import Tensor
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack

from ...arguments import as_array, is_mapped, unwrapped
from ...errors import SolverError, check_choice, warn
from ...solvers import backends, steady
from ...solvers.derivatives.transforms import is_tracked
from ...solvers.interface import Backend, Report, Schedule, Settings
from ...solvers.jacobians import jacobians
from ...solvers.outcomes import INVALID
from ...solvers.steady import put, take
from ..parameters import Values, as_rows, batch_of, batch_shapes, copied, times_matrix, varied
from ..sections import Section
from ..solution import Origin, Owner, SteadyState
from ..structure import Block
from ..system import System
from . import checks
from .orbit import FirstOrder, autonomous

_EPS = float(np.finfo(float).eps)
_MEMBERS = 512  # whose Jacobians are made at a time
_MOST_STEPS = 200_000  # in one window
_ORDER = 3  # of the derivatives that are exact
# A mode may stand for a conserved total if it changed by less than this in a run, or is so much slower than the next.
_UNSEEN, _GAP = 1e-2, 1e-4
_SLOW = (
    "The steady state is reached over times of {:.3g}, but the model was built on runs of {:.3g}. It may be far off: "
    "reduce longer runs, or those of fom.steady_state."
)


def steady_state(
    system: System, mu: Values, guess: Tensor | None, on_failure: str, model: Owner
) -> SteadyState:
    check_choice("on_failure", on_failure, ("raise", "mark"))
    mass = system.arrays["mass"]
    checks.check_precision(mass.dtype)
    batch = batch_of({"guess": () if guess is None else guess.shape[:-1], **batch_shapes(mu)})
    rows, count, modes = as_rows(mu, batch, mass), math.prod(batch), len(mass)
    if is_mapped(rows) or (guess is not None and is_mapped(guess)):
        raise ValueError(
            "steady_state cannot run under vmap. It takes batches itself: give them in mu or guess."
        )
    system, backend, rows = autonomous(system, batch, rows, "steady_state")
    starts = None if guess is None else guess.expand(*batch, modes).reshape(count, modes)
    invalid = checks.invalid_members(system, rows.new_zeros(1, 1), rows, starts, batch, on_failure == "mark")
    valid = np.arange(count) if invalid is None else np.flatnonzero(~invalid)
    report, stable = Report.blank(count), np.zeros(count, bool)
    report.outcome[:], states = INVALID, mass.new_full((count, modes), math.nan)
    if len(valid):
        dynamics = _Dynamics(system, rows, backends.BACKENDS[backend.name].integrate, model.means)
        with _outside_transforms():
            plain = dynamics.detached()
            found = steady.steady_states(plain, valid, plain.starts(valid, _plain(starts)), guess is not None)
        report.outcome[valid], report.reached[valid], stable[valid] = (
            found.outcome,
            found.elapsed,
            found.stable,
        )
        if on_failure == "raise" and found.outcome.any():
            raise _failure(plain, report)
        if len(good := np.flatnonzero(found.outcome == 0)):
            roots = take(found.states, good)
            roots = _with_gradients(dynamics, plain, valid[good], roots, starts, found.elapsed[good])
            if system.equations.stored:  # the search is for the enthalpy
                roots = system.content(dynamics.values(valid[good])).state(dynamics.zero, roots)
            states = put(states, valid[good], roots)
            _warn(plain, guess is None and not found.stable[good].all())
            if system.equations.has_tables:
                at, c = take(plain.rows, valid[good]), unwrapped(roots).detach()[None]
                with _outside_transforms():
                    checks.check_tables(plain.system, plain.zero.view(1, 1), at, c)
    if states.requires_grad:
        checks.check_jumps(system, varied(mu))
    origin = Origin(model, torch.from_numpy(report.table), backend.name, backend.reason)
    flags = torch.from_numpy(stable.reshape(batch)).to(mass.device)
    return SteadyState(
        rows.new_zeros(1), states.view(1, *batch, modes), copied(mu), origin, flags, guess is None
    )


def _outside_transforms() -> contextlib.AbstractContextManager[object]:
    active = torch._C._are_functorch_transforms_active()
    return temporarily_clear_interpreter_stack() if active else contextlib.nullcontext()


def _plain(x: Tensor | None) -> Tensor | None:
    return None if x is None else unwrapped(x).detach()


def _failure(dynamics: "_Dynamics", report: Report) -> SolverError:
    k = int(np.flatnonzero(report.outcome)[0])
    mu = dict(zip(dynamics.system.structure.parameters, as_array(dynamics.rows)[k].tolist(), strict=False))
    cause = steady.why_none(int(report.outcome[k]), report.reached[k])
    tally = f"{np.count_nonzero(report.outcome)} of {len(report.outcome)} members fail. " * (
        len(report.outcome) > 1
    )
    return SolverError(f"{tally}The reduced model has no steady state for mu = {mu} from this start: {cause}")


def _warn(dynamics: "_Dynamics", unstable: bool) -> None:
    system, runs = dynamics.system, dynamics.system.structure.runs
    if unstable and checks.is_new(system, "start", "unstable"):
        warn(steady.UNSTABLE_WARNING)
    if (
        not system.structure.steady
        and dynamics.slowest * runs.duration < 1e-3
        and checks.is_new(system, "range", "steady")
    ):
        warn(_SLOW.format(1 / dynamics.slowest, runs.duration))


@dataclasses.dataclass(eq=False)
class _Dynamics:
    """For the parameters `rows` of all members."""

    system: System
    rows: Tensor
    integrate: Backend
    means: Tensor
    slowest: float = math.inf  # of the rates at the roots that were looked at last
    may_contract: bool = False

    def __post_init__(self) -> None:
        system, dtype = self.system, self.system.arrays["mass"].dtype
        self.is_affine = system.equations.is_affine and system.code is None and not system.routines
        self.precision, self.rtol = torch.finfo(dtype).eps, 1e-8 if dtype == torch.float64 else 1e-5
        self.zero = self.rows.new_zeros(())

    def detached(self) -> "_Dynamics":
        arrays = {
            name: unwrapped(x).detach() if isinstance(x, Tensor) and is_tracked(x) else x
            for name, x in self.system.arrays.items()
        }
        system = dataclasses.replace(self.system, arrays=arrays)
        return _Dynamics(system, unwrapped(self.rows).detach(), self.integrate, self.means)

    def starts(self, members: np.ndarray, guesses: Tensor | None) -> Tensor:
        if guesses is not None:
            c = take(guesses, members)
        else:
            c = self.system.own_start(self.zero, self.values(members)).expand(len(members), -1)
        return self.system.content(self.values(members))(self.zero, c) if self.system.equations.stored else c

    def values(self, members: np.ndarray) -> Values:
        return self.system.values(take(self.rows, members))

    def sizes(self, y: Tensor) -> np.ndarray:
        """The coefficients share one unit."""
        return as_array(y.abs().amax(dim=-1, keepdim=True))

    def linearise(self, members: np.ndarray, y: Tensor) -> "_Linearisation":
        return _Linearisation(self, members, y)

    def run(self, members: np.ndarray, y: Tensor, times: np.ndarray) -> tuple[Tensor, Report]:
        atol = 1e-2 * self.rtol * self.system.structure.runs.size
        settings = Settings(self.rtol, atol, max_steps=_MOST_STEPS, go_on=True)
        schedule = Schedule(torch.from_numpy(times).to(y.device))
        return self.integrate(self.system, schedule, y.contiguous(), take(self.rows, members), settings)

    def flow(
        self, members: np.ndarray, y: Tensor, spans: np.ndarray
    ) -> tuple[Tensor, np.ndarray, np.ndarray]:
        states, report = self.run(members, y, np.linspace(0, spans, steady.SAMPLES + 1))
        return states, report.outcome.astype(int), report.reached

    def contracts(self, y: Tensor, root: Tensor) -> bool:
        return False

    @functools.cached_property
    def _slopes(self) -> list[Section]:
        """Of the full equations' sources, in each species."""
        structure = self.system.structure
        assert structure.totals is not None
        formulas = tuple(formula for row in structure.totals.sources for formula in row)
        block = Block(formulas, len(structure.totals.points), tuple(range(len(structure.species))))
        return [Section((block,), structure, name) for name in structure.species]

    def conserved(self, members: np.ndarray, y: Tensor) -> np.ndarray:
        """How many totals the full equations keep at most, near the species' means in `y`."""
        totals, species = self.system.structure.totals, len(self.system.structure.species)
        if totals is None or not totals.sources:
            return np.full(len(members), 0 if totals is None else totals.pieces * species)
        mu, count = self.values(members), len(totals.points)
        points = y.new_tensor(totals.points).view(count, self.system.structure.columns)
        lift = self.system.lift(self.zero, mu).expand(len(y), -1)
        means = (torch.cat([lift, y], dim=1) @ unwrapped(self.means).detach()).repeat_interleave(count, dim=1)
        columns = [value[..., None] for value in mu.values() if isinstance(value, Tensor)]
        parts = [section.bind(points)(self.zero, columns, means) for section in self._slopes]
        slopes = torch.cat([part.expand(len(y), -1) for part in parts], dim=1)
        rows: np.ndarray = np.nan_to_num(as_array(slopes)).reshape(len(y), -1, species, count).swapaxes(2, 3)
        rows = rows.reshape(len(y), -1, species)
        for axis in (2, 1, 2):  # takes out the species' units
            rows = rows / abs(rows).max(axis=axis, keepdims=True).clip(1e-300)
        return totals.pieces * (species - np.linalg.matrix_rank(rows, 100 * self.precision))


class _Linearisation:
    """With A for minus the Jacobian: the projector P on its neutral modes, and its inverse G on the others.

    Modes that hold the constant only nearly turn a total that the equations keep into one that leaks slowly. Followed
    for ever, that leak would empty a closed body. So where the equations keep totals, slow modes count as neutral.
    """

    def __init__(self, dynamics: _Dynamics, members: np.ndarray, y: Tensor) -> None:
        self.dynamics, self.members, system = dynamics, members, dynamics.system
        self.rate = system.bind(take(dynamics.rows, members))
        parts = (np.arange(k, min(k + _MEMBERS, len(y))) for k in range(0, len(y), _MEMBERS))
        slopes = [
            jacobians(system.bind(take(dynamics.rows, members[p])), dynamics.zero, take(y, p)) for p in parts
        ]
        matrix = -as_array(torch.cat(slopes))
        rates = np.linalg.eigvals(matrix).astype(complex)
        self.rates = np.take_along_axis(rates, abs(rates).argsort(axis=1), axis=1)
        sizes = abs(self.rates)
        self.fast_rate, count = sizes[:, -1], self._neutral_modes(sizes, y)
        self.neutral, self.floors = count > 0, np.full((len(y), 1), 1e-3 * system.structure.runs.size)
        padded = np.pad(sizes, ((0, 0), (1, 1)), constant_values=(0, np.inf))
        leak, self.slowest = padded[np.arange(len(y)), count], padded[np.arange(len(y)), count + 1]
        self.rates[np.arange(sizes.shape[1]) < count[:, None]] = np.nan
        self.rounding = np.minimum(100 * dynamics.precision * self.fast_rate / self.slowest, 1e-2)
        # The share of the sources that an imperfect total may gain or lose.
        self._imbalance = np.clip(3 * np.sqrt(leak / self.slowest), 1e-6 if dynamics.is_affine else 1e-4, 0.1)
        self._matrix, self.projector, self.inverse = (
            torch.from_numpy(np.ascontiguousarray(m.swapaxes(1, 2))).to(y.device)
            for m in (matrix, *_split(matrix, count, leak, self.slowest))
        )

    def _neutral_modes(self, sizes: np.ndarray, y: Tensor) -> np.ndarray:
        dynamics, structure = self.dynamics, self.dynamics.system.structure
        zero = (sizes <= 30 * (_EPS if structure.totals else dynamics.precision) * sizes[:, -1:]).sum(axis=1)
        if structure.totals is None or structure.totals.pieces == 0:
            return zero
        most = np.minimum(dynamics.conserved(self.members, y), sizes.shape[1])
        following = np.take_along_axis(np.pad(sizes, ((0, 0), (0, 1))), most[:, None], axis=1)
        unseen = 0.0 if structure.steady else _UNSEEN / structure.runs.duration
        slow = (sizes <= np.maximum(unseen, _GAP * following)).sum(axis=1)
        closed = structure.totals.pieces == len(structure.species) == 1 and not structure.totals.sources
        if closed and self._holds_the_constant():
            slow = np.maximum(slow, 1)
        return np.maximum(zero, np.minimum(slow, most))

    def _holds_the_constant(self) -> bool:
        system = self.dynamics.system
        assert system.structure.totals is not None
        mass = as_array(system.arrays["mass"])
        means = as_array(self.dynamics.means)[-len(mass) :, 0]
        return bool(means @ np.linalg.solve(mass, means) * system.structure.totals.volume > 0.9)

    def step(self, y: Tensor, origin: Tensor) -> tuple[Tensor, np.ndarray]:
        f, dynamics = self.rate(self.dynamics.zero, y).double(), self.dynamics
        step, drifts = times_matrix(f, self.inverse), np.zeros(len(y), bool)
        if self.neutral.any():
            step = step + times_matrix((origin - y).double(), self.projector)
            sources = f + times_matrix(y.double(), self._matrix)
            drift, whole, size = (
                dynamics.sizes(v)[:, 0] for v in (times_matrix(sources, self.projector), sources, y)
            )
            size = np.maximum(size, dynamics.system.structure.runs.size)
            drifts = (
                drift
                > self._imbalance * whole + (1e3 * _EPS + 3 * dynamics.precision) * self.fast_rate * size
            )
        return step.to(y.dtype), drifts

    def decay_rates(self) -> np.ndarray:
        self.dynamics.slowest = float(self.slowest.min())
        return self.rates


def _split(
    matrix: np.ndarray, count: np.ndarray, leak: np.ndarray, slowest: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """P and G, for `count` neutral modes with rates up to `leak`. Those of the others begin at `slowest`."""
    identity, projector = np.eye(matrix.shape[1]), np.zeros_like(matrix)
    projector[count == len(identity)] = identity
    if len(some := np.flatnonzero((count > 0) & (count < len(identity)))):
        shift = (slowest * np.sqrt(np.maximum(leak / slowest, 1e-6)))[some, None, None]
        near = shift * _inverse(shift * identity + matrix[some])
        for _ in range(8):  # drives the eigenvalues near 1 to 1, and those near 0 to 0
            near = near @ near @ (3 * identity - 2 * near)
        projector[some] = near
    scale = np.where(np.isfinite(slowest), slowest, 1.0)[:, None, None]
    return projector, _inverse(matrix + scale * projector) @ (identity - projector)


def _inverse(matrices: np.ndarray) -> np.ndarray:
    """NaN for a singular one."""
    inverses, failed = torch.linalg.inv_ex(torch.from_numpy(matrices))
    return np.where(failed.numpy()[:, None, None] > 0, np.nan, inverses.numpy())


def _with_gradients(
    dynamics: _Dynamics,
    plain: _Dynamics,
    members: np.ndarray,
    roots: Tensor,
    guesses: Tensor | None,
    elapsed: np.ndarray,
) -> Tensor:
    """By the implicit function theorem.

    A step of Newton's method, from a residual whose value is taken away, moves nothing and carries the derivative.
    Each further step makes one more order of derivatives exact.
    """
    rate, zero = dynamics.system.bind(take(dynamics.rows, members)), dynamics.zero
    f, origin = rate(zero, roots), dynamics.starts(members, guesses)
    if not (is_tracked(f) or is_tracked(origin)):
        return roots
    with _outside_transforms(), torch.no_grad():
        own = _Linearisation(plain, members, roots)
    inverse, projector, y = own.inverse.to(roots.dtype), own.projector.to(roots.dtype), roots
    if not own.neutral.any():
        for order in range(_ORDER):
            f = rate(zero, y) if order else f
            y = y + times_matrix(f - f.detach(), inverse)
        return y
    if torch._C._are_functorch_transforms_active():
        raise ValueError(
            "A steady state that keeps a total cannot be differentiated under torch.func. Use backward() or "
            "torch.autograd.grad."
        )
    way = (origin - roots).detach()
    changed = (plain.sizes(times_matrix(way, projector)) > 1e-4 * plain.sizes(way))[:, 0]
    if len(flown := np.flatnonzero(changed & (elapsed > 0))):  # the limit depends on the way, and on no total
        times = np.stack([0 * elapsed[flown], 2 * elapsed[flown]])
        origin = put(origin, flown, dynamics.run(members[flown], take(origin, flown), times)[0][-1])
    # The weights of the totals depend on the parameters too. They annul the rate at every state, so their
    # derivative follows from that of the rate along the way that is left.
    along = times_matrix((origin - roots).detach(), inverse)
    scale = torch.maximum(roots.abs(), origin.detach().abs()).amax(dim=1, keepdim=True)
    reach = 1.0 if dynamics.is_affine else plain.precision ** (1 / 3)
    length = reach * scale / along.abs().amax(dim=1, keepdim=True)
    length = torch.where((length > 0) & length.isfinite(), length, 1.0)
    totals = origin + (rate(zero, roots + length * along) - rate(zero, roots - length * along)) / (2 * length)
    move = times_matrix(f - f.detach(), inverse) + times_matrix(totals - totals.detach(), projector)
    return roots + FirstOrder.apply(move, "A steady state that keeps a total")
