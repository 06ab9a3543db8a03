"""A space that is known only by another code's mass and stiffness matrices."""

from collections.abc import Mapping

import numpy as np
import scipy.sparse as sp
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ...arguments import as_tensor, check_finite
from ...files.sparse import MatrixLike, check_product, to_scipy
from ...problems.equations import Place
from .quadrature import NodalQuadrature
from .shifted import is_symmetric

_FILE_ROUNDING = 1e-7  # what a matrix keeps of its symmetry when it is written as text


class MatrixSpace:
    grid = grid_with_averages = None

    def __init__(
        self,
        mass: MatrixLike,
        stiffness: MatrixLike,
        nodes: Tensor | ArrayLike | None,
        boundaries: Mapping[str, ArrayLike] | None,
        device: torch.device,
    ) -> None:
        self.mass, self.stiffness = to_scipy(mass, "mass"), to_scipy(stiffness, "stiffness")
        if self.mass.shape != self.stiffness.shape:
            raise ValueError(
                f"mass has shape {self.mass.shape} and stiffness {self.stiffness.shape}. They must match."
            )
        check_product(self.mass, "mass", definite=True)
        self.energy = _energy(self.stiffness)
        self.size, self.device = self.mass.shape[0], device
        self.nodes = as_tensor(np.empty((self.size, 0)) if nodes is None else nodes, "nodes", device).detach()
        self.nodes = self.nodes[:, None] if self.nodes.ndim == 1 else self.nodes
        if self.nodes.ndim != 2 or len(self.nodes) != self.size or self.nodes.shape[1] > 3:
            raise ValueError(
                f"nodes has shape {tuple(self.nodes.shape)}. Give ({self.size}, dim) coordinates."
            )
        check_finite(self.nodes, "nodes")
        self.boundaries = {str(name): np.asarray(members) for name, members in (boundaries or {}).items()}
        for name, members in self.boundaries.items():
            if (
                members.dtype.kind not in "iu"
                or not members.size
                or not 0 <= members.min() <= members.max() < self.size
            ):
                raise ValueError(f"boundaries[{name!r}] must hold node indices from 0 to {self.size - 1}.")

    def boundary_nodes(self, place: Place) -> np.ndarray:
        return np.unique(self.boundaries[str(place.name)]).astype(np.int64)

    def quadrature(self, place: Place) -> NodalQuadrature:
        return NodalQuadrature(self.mass, self.nodes)

    def is_empty(self, place: Place) -> bool:
        return False

    def coefficient_points(self, place: Place) -> Tensor:
        return self.nodes

    def diffusion_matrix(self, place: Place, values: Tensor | None) -> sp.csr_matrix:
        return self.stiffness

    def mass_matrix(self, place: Place, values: Tensor | None) -> sp.csr_matrix:
        return self.mass


def _energy(stiffness: sp.csr_matrix) -> sp.csr_matrix:
    """The matrix of the H1 seminorm: the stiffness, if that is symmetric.

    The symmetric part of any other may be indefinite. The Laplacian of its graph is not, and is as large.
    """
    if not np.isfinite(stiffness.data).all() or is_symmetric(stiffness, _FILE_ROUNDING):
        check_product(stiffness, "stiffness")
        return stiffness
    diagonal = stiffness.diagonal()
    if (diagonal <= 0).all() and diagonal.sum() < -_FILE_ROUNDING * abs(stiffness).sum():
        raise ValueError("stiffness is not positive semidefinite. It looks negative: change its sign.")
    mirrored = stiffness + stiffness.T - sp.diags(diagonal)
    if min(sp.triu(stiffness, 1).count_nonzero(), sp.tril(stiffness, -1).count_nonzero()) == 0:
        own, whole = (np.median(abs(matrix @ np.ones(len(diagonal)))) for matrix in (stiffness, mirrored))
        if whole < _FILE_ROUNDING * own:
            raise ValueError("stiffness looks like one triangle of a symmetric matrix. Give both triangles.")
    links = (abs(stiffness) + abs(stiffness.T)) / 2
    return sp.csr_matrix(sp.diags(links @ np.ones(len(diagonal))) - links)
