"""A linear model whose data are straight between knots, in the form that `solvers/exact.py` propagates."""

import dataclasses
import math
from collections.abc import Collection

import numpy as np
import torch
from torch import Tensor

from ...arguments import as_array
from ...signals import Signal
from ...solvers.exact import Pieces, in_eigenvectors
from ...solvers.interface import EXACT, Report
from ..parameters import Columns, Values, from_rows, joined
from ..structure import points_of
from ..system import System

# With constant data, steps cost less than the eigenvectors for fewer modes, or where the fastest rate times the
# interval is less.
_LEAST_MODES, _LEAST_STIFFNESS = 12, 1e3
_MOST_NUMBERS = 10**7  # in the operators or the inputs of the members that are solved together


def solve(
    system: System,
    times: Tensor,
    parameters: Tensor,
    starts: Tensor,
    rtol: float,
    fixed: Collection[str] = (),
) -> tuple[Tensor, Report] | None:
    """As a backend does, or `None` if steps are cheaper or safer. The parameters in `fixed` need no derivative."""
    (count, size), dtype = starts.shape, starts.dtype
    if (size < _LEAST_MODES and not system.depends_on_time) or (
        times.requires_grad and torch.is_grad_enabled()
    ):
        return None
    if dtype != torch.float64 or parameters.requires_grad:  # a copy, which a later change does not reach
        arrays = {name: system.arrays[name].to(torch.float64, copy=True) for name in system.equations.arrays}
        system = dataclasses.replace(system, arrays=arrays, known_shift=None)
    t, knots = as_array(times), [as_array(signal.times) for signal in system.signals.values()]
    together, parts = max(1, _MOST_NUMBERS // max(size**2, len(t) + sum(map(len, knots)))), []
    for first in range(0, count, together):
        members = slice(first, first + together)
        pieces = Pieces.of(t if t.shape[1] == 1 else t[:, members], knots)
        mu = _values(system, parameters[members] if count > together else parameters, fixed)
        part = _propagated(system, pieces, mu, starts[members].double(), rtol)
        if part is None:
            return None
        parts.append(part.to(dtype))
    report = Report.blank(count)
    report.reached[:], report.implicit[:] = t[-1], EXACT
    return parts[0] if len(parts) == 1 else torch.cat(parts, dim=1), report


def _values(system: System, rows: Tensor, fixed: Collection[str]) -> Values:
    """A number that the members share has no batch axis, so that they may share their operator too."""
    mu = from_rows(rows[0] if len(rows) == 1 else rows, system.structure.parameters, system.signals)
    for name, value in mu.items():
        if name in fixed or not rows.requires_grad:
            shared = isinstance(value, Tensor) and value.ndim and bool((value == value[0]).all())
            mu[name] = (value[0] if shared else value).detach()  # type: ignore[index]
    return mu


def _propagated(system: System, pieces: Pieces, mu: Values, starts: Tensor, rtol: float) -> Tensor | None:
    matrix, gains, mass = (x if x.ndim == 3 else x[None] for x in system.linear_form(mu))
    if not system.depends_on_time:
        fastest = float(matrix.detach().diagonal(0, 1, 2).abs().max())
        if not _LEAST_STIFFNESS < np.ptp(pieces.grid, axis=0).max() * fastest < math.inf:
            return None
    if pieces.lengths.size == 0:
        return None
    gains, inputs = _inputs(system, pieces, mu, gains)
    return in_eigenvectors(pieces, starts, matrix, gains, inputs, mass.detach(), rtol)


def _inputs(system: System, pieces: Pieces, mu: Values, gains: Tensor) -> tuple[Tensor, Tensor]:
    """The gains and the values of the forcing's and the lift's formulas. Those that stand still are summed as one."""
    grid = torch.from_numpy(pieces.grid)
    t = _sides(grid) if system.equations.reads_time else grid.new_zeros(1)
    columns: Columns = [_on_pieces(v, grid) if isinstance(v, Signal) else v[..., None] for v in mu.values()]
    values = [
        value
        for name in ("forcing", "lift")
        for value in system.equations.sections[name].by_formula(system.arrays[points_of(name)], t, columns)
    ]
    steady, moving, moving_gains = gains.new_zeros(1, 1, gains.shape[2]), [], []
    for value, own in zip(
        values, gains.split([v.shape[-1] for v in values], 1) if values else (), strict=True
    ):
        if value.ndim == 4:
            moving.append(value)
            moving_gains.append(own)
        else:
            steady = steady + value[..., None, :] @ own
    all_gains = joined([own.mT for own in (steady, *moving_gains)]).mT
    return all_gains, joined([grid.new_ones(1, len(grid) - 1, 1, 1), *moving])


def _sides(values: Tensor) -> Tensor:
    return torch.stack([values[:-1], values[1:]])[..., None]


def _on_pieces(signal: Signal, grid: Tensor) -> Tensor:
    """`(sides, pieces, members, 1)`. A step has one side."""
    at_knots = grid.shape[1] == 1 and torch.equal(grid[:, 0], signal.times)
    values = signal.values.reshape(len(grid), -1) if at_knots else signal.at(grid)
    return values[None, :-1, :, None] if signal.kind == "step" else _sides(values)
