"""A solve that goes on from an earlier one.

Coefficients are relative to the lift, so the same ones mean another state once a wall value has changed.
"""

import operator
import weakref
from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from ...arguments import as_array
from ...errors import warn
from ...signals import Signal
from ..parameters import Values, batch_of, batch_shapes, times_matrix
from ..solution import End, Solution
from ..system import System
from . import checks

_MEMBERS, _ROWS = 64, 1024  # that are remembered of one solve, and of all
_SAME = 1e-6  # relative: float32 may have rounded a value
_OTHER_WALLS = (
    "initial is coefficients from a solve with other boundary values. Coefficients are relative "
    "to those, so the whole state jumps with them. To go on from that state, give the solution itself: "
    "rom.solve(t, mu, initial=solution)."
)


def start_after(system: System, end: End, t: Tensor, mu: Values) -> Tensor:
    """The coefficients at the time `t` for `mu`, as if the walls had jumped there from their values at `end`.

    A jump keeps the projection of the whole state, c + theta S.
    """
    batch_of({**batch_shapes(mu), "initial": end.coefficients.shape[:-1], "t[0]": t.shape})
    if system.equations.stored:  # and with an enthalpy, that
        capacities = {
            name for o in system.equations.stored for name in system.equations.sections[o.section].reads
        }
        before = {name: value if name in capacities else end.mu[name] for name, value in mu.items()}
        y = system.content(before)(system.before_jumps(end.t, before), end.coefficients)
        return system.content(mu).state(system.before_jumps(t, mu), y)
    change = system.lift(end.t, end.mu) - system.lift(t, mu)
    return end.coefficients + times_matrix(change, system.mass(mu).lift_shift)


def has_same_modes(means: Tensor, own: Tensor) -> bool:
    """Whether two models are copies or casts of one, by the means of their bases."""
    if means.shape != own.shape:
        return False
    return torch.compiler.is_compiling() or bool((means.to(own) - own).abs().max() <= _SAME * own.abs().max())


def remember(system: System, solution: Solution) -> None:
    """Keeps what the walls read at the ends of the latest solves, by their members' last coefficients."""
    if checks.has_warned(system, "walls"):
        return
    _keep(system, solution, -1, 0)
    system.memory.latest.appendleft(weakref.ref(solution))


def _recall(system: System, start: np.ndarray) -> None:
    """Looks for `start` at the other times and members of the latest solutions that the caller still holds.

    A controller that plans over a horizon goes on from an early time of its best member.
    """
    for reference in tuple(system.memory.latest):
        if (solution := reference()) is None or (c := solution.coefficients).shape[-1] != len(start):
            continue
        firsts = c.numpy(force=True)[..., 0] if c.is_cpu else as_array(c.detach()[..., 0])
        # The first state was the caller's own.
        if (found := (firsts[1:] == start[0]).tobytes().rfind(1)) >= 0:
            index, member = divmod(found, firsts[0].size)
            return _keep(system, solution, index + 1, member)


def _keep(system: System, solution: Solution, index: int, first: int) -> None:
    """The members from `first` on, at the time `index`."""
    rows = _rows(as_array(solution.coefficients[index]), first)
    _store(system, zip(rows, _inputs(system, solution, index, first), strict=False))


def _store(system: System, pairs: Iterable[tuple[bytes, Sequence[float]]]) -> None:
    ends = system.memory.ends
    for row, inputs in pairs:
        ends.pop(row, None)
        ends[row] = inputs
    while len(ends) > _ROWS:
        ends.popitem(last=False)


def note_member(
    system: System, start: np.ndarray | None, last: np.ndarray, solution: Solution, mu: Sequence[float]
) -> None:
    """`check_walls` and `remember`, for one member on the CPU whose walls do not read the time."""
    memory = system.memory
    if start is not None and (
        start.tobytes() in memory.ends or any(map(operator.call, tuple(memory.latest)))
    ):
        check_walls(system, torch.from_numpy(start), solution)
    _store(system, [(last.tobytes(), (0.0, *mu))])
    memory.latest.appendleft(weakref.ref(solution))


def check_walls(system: System, starts: Tensor, solution: Solution) -> None:
    """Warns if the `starts` of `solution` are states of an earlier solve, with other wall values."""
    ends, given = system.memory.ends, as_array(starts)
    if checks.has_warned(system, "walls") or not (rows := _rows(given)):
        return
    if rows[0] not in ends:
        _recall(system, np.frombuffer(rows[0]))
    if not ends.keys().isdisjoint(rows) and solution.coefficients.numel():
        _compare(system, np.broadcast_to(given, solution.coefficients.shape[1:]), solution)


@torch.no_grad()
def _compare(system: System, starts: np.ndarray, solution: Solution) -> None:
    olds = [system.memory.ends.get(row) for row in _rows(starts)]
    if all(old is None for old in olds):
        return
    pairs = [pair for pair in zip(olds, _inputs(system, solution, 0), strict=True) if pair[0] is not None]
    t, *mu = torch.tensor(np.array(pairs), device=system.device).unbind(2)
    x, section = system.arrays["lift.x"], system.equations.sections["lift"]
    old, new = section.values(x, t, [column[..., None] for column in mu]).expand(*t.shape, -1).unbind(1)
    if bool(((new - old).abs() > _SAME * old.abs()).any()) and checks.is_new(system, "walls"):
        warn(_OTHER_WALLS)


def _rows(coefficients: np.ndarray, first: int = 0) -> list[bytes]:
    rows = np.asarray(coefficients, np.float64)
    if rows.ndim == 1:
        return [rows.tobytes()]
    return [row.tobytes() for row in rows.reshape(-1, rows.shape[-1])[first : first + _MEMBERS]]


def _inputs(system: System, solution: Solution, index: int, first: int = 0) -> np.ndarray:
    """`(members, 1 + parameters)`: the time and the values at which the walls of one of its states are read."""
    t = system.before_jumps(solution.t[index], solution.mu)
    inputs = np.empty((*solution.coefficients.shape[1:-1], 1 + len(solution.mu)))
    for k, value in enumerate((t, *solution.mu.values())):
        now = value.at(t) if isinstance(value, Signal) else value
        inputs[..., k] = as_array(now) if now.ndim else now.item()
    return inputs.reshape(-1, inputs.shape[-1])[first : first + _MEMBERS].copy()
