"""The lift: the discrete harmonic extension of Dirichlet values."""

import numpy as np
import scipy.sparse as sp
from torch import Tensor

from ..files.sparse import to_torch
from .discretisation import Discretisation
from .factors import cholesky
from .linear import restricted
from .quadrature import apply


def harmonic_extension(model: Discretisation, species: int, boundary: Tensor) -> Tensor:
    """Extends the rows of `boundary` `(k, nodes)`, which are zero off the species' Dirichlet nodes."""
    stiffness, device, fixed = model.space.energy, model.space.device, model.fixed[species]
    # A piece of the mesh with no Dirichlet node has no such extension, and keeps zero.
    free = ~fixed.numpy(force=True) & ~model.floating(species)
    values = boundary[:, fixed]
    if bool((values == values[:, :1]).all()) and abs(stiffness.sum(axis=1)).max() <= 1e-12 * stiffness.max():
        return values[:, :1] * boundary.new_tensor(~model.floating(species))
    solver = cholesky(restricted(stiffness, free) + sp.diags((~free).astype(np.float64)), device)
    return boundary - solver(apply(to_torch(stiffness, device), boundary) * boundary.new_tensor(free))
