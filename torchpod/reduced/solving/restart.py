"""A solve that goes on from an earlier one.

Coefficients are relative to the lift, so the same ones mean another state once a wall value has changed.
"""

from collections.abc import Iterator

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
    "initial is the last coefficients of a solve that ended with other boundary values. Coefficients are relative "
    "to those, so the whole state jumps with them. To go on from that state, give the solution itself: "
    "rom.solve(t, mu, initial=solution)."
)


def start_after(system: System, end: End, t: Tensor, mu: Values) -> Tensor:
    """The coefficients at the time `t` for `mu`, as if the walls had jumped there from their values at `end`.

    A jump keeps the projection of the whole state, c + theta S.
    """
    batch_of({**batch_shapes(mu), "initial": end.coefficients.shape[:-1], "t[0]": t.shape})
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
    ends = system.memory.ends
    for row, inputs in zip(_rows(solution.coefficients[-1]), _inputs(system, solution, -1), strict=False):
        ends.pop(row, None)
        ends[row] = inputs
    while len(ends) > _ROWS:
        ends.popitem(last=False)


@torch.no_grad()
def check_walls(system: System, starts: Tensor, solution: Solution) -> None:
    """Warns if the `starts` of `solution` are where an earlier solve ended, with other wall values."""
    olds = [system.memory.ends.get(row) for row in _rows(starts.expand(solution.coefficients.shape[1:]))]
    if all(old is None for old in olds) or checks.has_warned(system, "walls"):
        return
    pairs = [pair for pair in zip(olds, _inputs(system, solution, 0), strict=True) if pair[0] is not None]
    t, *mu = torch.tensor(np.array(pairs), device=system.device).unbind(2)
    x, section = system.arrays["lift.x"], system.equations.sections["lift"]
    old, new = section.values(x, t, [column[..., None] for column in mu]).expand(*t.shape, -1).unbind(1)
    if bool(((new - old).abs() > _SAME * old.abs()).any()) and checks.is_new(system, "walls"):
        warn(_OTHER_WALLS)


def _rows(coefficients: Tensor) -> Iterator[bytes]:
    return (row.tobytes() for row in as_array(coefficients).reshape(-1, coefficients.shape[-1])[:_MEMBERS])


def _inputs(system: System, solution: Solution, index: int) -> np.ndarray:
    """`(members, 1 + parameters)`: the time and the values at which the walls of one of its states are read."""
    t = system.before_jumps(solution.t[index], solution.mu)
    inputs = np.empty((*solution.coefficients.shape[1:-1], 1 + len(solution.mu)))
    for k, value in enumerate((t, *solution.mu.values())):
        inputs[..., k] = as_array(value.at(t) if isinstance(value, Signal) else value)
    return inputs.reshape(-1, inputs.shape[-1])[:_MEMBERS].copy()
