"""The problems that ship with the library."""

import numpy as np
import skfem

from ..arguments import as_count
from .reaction_diffusion import ReactionDiffusion


def brusselator(
    cells: int = 80, *, dim: int = 2, nu: float = 0.002, alpha: float = 1.0, beta: float = 2.75
) -> ReactionDiffusion:
    """The Brusselator on the unit box, in P2, held at its equilibrium where a coordinate is 1."""
    if dim not in (1, 2, 3):
        raise ValueError(f"dim={dim!r} must be 1, 2 or 3.")
    ticks = np.linspace(0, 1, as_count(cells, "cells") + 1)
    mesh = (skfem.MeshLine1, skfem.MeshTri, skfem.MeshTet)[dim - 1].init_tensor(*[ticks] * dim)
    return ReactionDiffusion(
        mesh,
        degree=2,
        parameters={"alpha": alpha, "beta": beta, "nu": nu},
        diffusion={"u": "nu", "v": "nu"},
        reaction={"u": "alpha + u**2*v - (beta + 1)*u", "v": "beta*u - u**2*v"},
        dirichlet={side: {"u": "alpha", "v": "beta/alpha"} for side in ("right", "top", "back")[:dim]},
        initial={"u": "alpha + " + "*".join(f"cos(pi*{axis}/2)" for axis in "xyz"[:dim]), "v": "beta/alpha"},
    )
