"""A stiff linear model with constant data needs no steps: dc/dt = b + c A is solved in the eigenvectors of A.

With the mass matrix R R^T, diffusion makes B = R^-1 A R symmetric, so its eigenvectors are orthogonal. Where B is
not symmetric, or rounding could exceed the tolerance, the solve is left to the backends.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ..arguments import as_array
from ..integrate.interface import EXACT, Report, Settings
from ..kernels.pointers import Floats
from .parameters import Values
from .system import System

_LEAST_MODES = 12  # with fewer, implicit steps cost less than the calls here
_LEAST_STIFFNESS = 1e3  # the fastest rate times the interval. Below it, explicit steps cost less.
_MOST_GROWTH = 1.0  # the greatest rate of growth times the interval, since rounding grows too
_MOST_NUMBERS = 1e7  # in one array, of which a few are held at once. A larger batch takes steps.
_ROUNDING = 1e-15  # of the eigenvalues and the transformations, relative to their norms


def applies(system: System, settings: Settings) -> bool:
    """Whether the equations and the options are of the kind. The caller sees to it that no gradient is wanted."""
    structure, mass = system.structure, system.arrays["mass"]
    return (
        not (structure.terms or structure.degrees or system.programs.timed)
        and not (system.code or system.routines or system.signals)
        and (settings.method, settings.max_steps) == ("auto", math.inf)
        and mass.dtype == torch.float64
        and mass.shape[0] >= _LEAST_MODES
    )


def solve(
    system: System, mu: Values, times: Floats, starts: Floats, settings: Settings
) -> tuple[Floats, Report] | None:
    """The coefficients `(times, members, modes)`, for `times` of `(times, rows)` and flat values `mu`."""
    zero, elapsed, size = system.arrays["mass"].new_zeros(()), times - times[0], starts.shape[1]
    if max(len(times), size) * starts.size > _MOST_NUMBERS:
        return None

    def summed(name: str) -> Floats:
        theta: Tensor = system.section(name, zero, mu)
        return np.tensordot(as_array(theta), as_array(system.arrays[name]), 1)

    span, linear, mass = float(elapsed[-1].max()), summed("linear"), as_array(system.arrays["mass"])
    matrix, inverse = linear[..., -size:, :], None
    try:
        if system.structure.has_capacity:
            capacity = summed("capacity")[..., -size:, :]
            inverse, mass = np.linalg.inv(capacity), capacity @ mass
            matrix = matrix @ inverse
        if not _LEAST_STIFFNESS < span * abs(np.diagonal(matrix, 0, -2, -1)).max() < math.inf:
            return None
        lift = as_array(system.section("lift", zero, mu))[..., None, :]
        source = summed("forcing")[..., None, :] + lift @ linear[..., :-size, :]
        source = source if inverse is None else source @ inverse
        with np.errstate(all="ignore"):
            root = np.asarray(np.linalg.cholesky(mass), np.float64)
            out = _in_eigenvectors(matrix, source, root, elapsed, starts, settings)
    except np.linalg.LinAlgError:
        return None
    if out is None:
        return None
    report = Report.blank(len(starts))
    report.reached[:], report.implicit[:] = times[-1], EXACT
    return out, report


def _in_eigenvectors(
    matrix: Floats, source: Floats, root: Floats, elapsed: Floats, starts: Floats, settings: Settings
) -> Floats | None:
    """`matrix`, `source` and `root` have an axis of members first, unless all share them."""
    back, span = np.linalg.inv(root), elapsed[-1]
    operator = back @ matrix @ root
    mirrored = operator.swapaxes(-1, -2)
    rates, vectors = np.linalg.eigh((operator + mirrored) / 2)
    into, out_of = root @ vectors, vectors.swapaxes(-1, -2) @ back
    t = elapsed.T[..., None]
    exponents = t * rates[..., None, :]
    integrals = t * np.where(exponents == 0, 1.0, np.expm1(exponents) / exponents)
    w = (starts[:, None] @ into) * np.exp(exponents) + (source @ into) * integrals
    c = np.where(t == 0, starts[:, None], w @ out_of)
    # An error E in the operator moves w by at most |E| t |w|, and c by that times a column of R^-1.
    flaw = np.linalg.norm(operator - mirrored, axis=(-2, -1)) / 2 + _ROUNDING * abs(rates).max(axis=-1)
    error = flaw * span * np.linalg.norm(w, axis=2).max(axis=1) * np.linalg.norm(back, axis=-2).max(axis=-1)
    sizes = abs(c).max(axis=(1, 2))
    safe = (error <= settings.atol + settings.rtol * sizes) & (rates[..., -1] * span <= _MOST_GROWTH)
    return np.ascontiguousarray(c.swapaxes(0, 1)) if (safe & np.isfinite(sizes)).all() else None
