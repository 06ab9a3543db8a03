"""A stiff linear model with constant data needs no steps: dc/dt = b + c A is solved in the eigenvectors of A.

With the mass matrix R R^T, diffusion makes B = R^-1 A R symmetric, so its eigenvectors are orthogonal. Where B is
not symmetric, or rounding could exceed the tolerance, the solve is left to the backends. The products are torch's:
NumPy's threads would fight with those that the caller's torch code has left spinning, at three times the cost.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ...kernels.pointers import Floats
from ...solvers.interface import EXACT, Report, Settings
from ..parameters import Values
from ..system import System

_LEAST_MODES = 12  # with fewer, implicit steps cost less than the calls here
_LEAST_STIFFNESS = 1e3  # the fastest rate times the interval. Below it, explicit steps cost less.
_MOST_GROWTH = 1.0  # the greatest rate of growth times the interval, since rounding grows too
_MOST_NUMBERS = 1e7  # in one array, of which a few are held at once. A larger batch takes steps.
_ROUNDING = 1e-15  # of the eigenvalues and the transformations, relative to their norms


def applies(system: System, settings: Settings) -> bool:
    """Whether the equations and the options are of the kind. The caller sees to it that no gradient is wanted."""
    mass = system.arrays["mass"]
    return (
        system.equations.is_affine
        and not (system.code or system.routines or system.depends_on_time)
        and (settings.method, settings.max_steps) == ("auto", math.inf)
        and mass.dtype == torch.float64
        and mass.shape[0] >= _LEAST_MODES
    )


def solve(
    system: System, mu: Values, times: Floats, starts: Floats, settings: Settings
) -> tuple[Floats, Report] | None:
    """The coefficients `(times, members, modes)`, for `times` of `(times, rows)` and flat values `mu`."""
    if max(len(times), starts.shape[1]) * starts.size > _MOST_NUMBERS:
        return None
    elapsed = torch.from_numpy(times - times[0])
    matrix, source, mass = (x.detach().cpu() for x in system.linear_form(mu))
    fastest = float(matrix.diagonal(0, -2, -1).abs().max())
    if not _LEAST_STIFFNESS < float(elapsed[-1].max()) * fastest < math.inf:
        return None
    try:
        root = torch.linalg.cholesky(mass)
        out = _in_eigenvectors(matrix, source, root, elapsed, torch.from_numpy(np.array(starts)), settings)
    except torch.linalg.LinAlgError:
        return None
    if out is None:
        return None
    report = Report.blank(len(starts))
    report.reached[:], report.implicit[:] = times[-1], EXACT
    return out.numpy(), report


def _in_eigenvectors(
    matrix: Tensor, source: Tensor, root: Tensor, elapsed: Tensor, starts: Tensor, settings: Settings
) -> Tensor | None:
    """`matrix`, `source` and `root` have an axis of members first, unless all share them."""
    identity = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device)
    back, span = torch.linalg.solve_triangular(root, identity, upper=False), elapsed[-1]
    operator = back @ matrix @ root
    rates, vectors = torch.linalg.eigh((operator + operator.mT) / 2)
    into, out_of = root @ vectors, vectors.mT @ back
    t = elapsed.T[..., None]
    exponents = t * rates[..., None, :]
    integrals = t * torch.where(exponents == 0, 1.0, exponents.expm1() / exponents)
    # The exponential is kept from subnormal numbers, which are slow to multiply.
    w = (starts[:, None] @ into) * exponents.clamp_min(-300).exp() + (source @ into) * integrals
    c = torch.where(t == 0, starts[:, None], w @ out_of)
    # An error E in the operator moves w by at most |E| t |w|, and c by that times a column of R^-1.
    flaw = (operator - operator.mT).norm(dim=(-2, -1)) / 2 + _ROUNDING * rates.abs().amax(dim=-1)
    error = flaw * span * w.norm(dim=2).amax(dim=1) * back.norm(dim=-2).amax(dim=-1)
    sizes = c.abs().amax(dim=(1, 2))
    safe = (error <= settings.atol + settings.rtol * sizes) & (rates[..., -1] * span <= _MOST_GROWTH)
    return c.transpose(0, 1).contiguous() if bool((safe & sizes.isfinite()).all()) else None
