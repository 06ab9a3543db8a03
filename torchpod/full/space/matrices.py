"""A space that is known only by another code's mass and stiffness matrices."""

from collections.abc import Mapping, Sequence

import numpy as np
import scipy.sparse as sp
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ...arguments import as_tensor, check_finite
from ...files.sparse import check_product
from ...problems.equations import DOMAIN, Place
from .quadrature import NodalQuadrature
from .shifted import is_symmetric

_FILE_ROUNDING = 1e-7  # what a matrix keeps of its symmetry when it is written as text
_TRACE = 1e-6  # of the stiffness: far above rounding, and too little to change a norm


class MatrixSpace:
    """Each term of a sum of matrices is a place of its own, as a region is in a mesh.

    `mass` and `stiffness` are the sums at the parameters' defaults, and give the norms. The stiffness keeps a trace
    of a term that vanishes there, so that it shows all couplings and losses that the equations can have.
    """

    grid = grid_with_averages = None

    def __init__(
        self,
        mass: sp.csr_matrix,
        stiffness: sp.csr_matrix,
        nodes: Tensor | ArrayLike | None,
        boundaries: Mapping[str, ArrayLike] | None,
        device: torch.device,
        terms: Mapping[Place, sp.csr_matrix] | None = None,
        vanishing: Sequence[sp.csr_matrix] = (),
    ) -> None:
        self.mass, self.stiffness, self.default_stiffness = mass, stiffness, stiffness
        self.terms = dict(terms or {})
        for term in vanishing:
            sign = -1 if term.diagonal().sum() < 0 else 1
            self.stiffness = (
                self.stiffness + sign * _TRACE * (abs(stiffness).max() or 1) / abs(term).max() * term
            )
        if self.mass.shape != self.stiffness.shape:
            raise ValueError(
                f"mass has shape {self.mass.shape} and stiffness {self.stiffness.shape}. They must match."
            )
        if not self.mass.count_nonzero():
            raise ValueError(
                "mass is zero, but must be positive definite. For a problem without time, give any mass matrix, "
                "such as the identity, and call steady_state."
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
        self.sites = self.nodes  # to which the shapes of any fields are added
        self.boundaries = {str(name): np.asarray(members) for name, members in (boundaries or {}).items()}
        for name, members in self.boundaries.items():
            if (
                members.dtype.kind not in "iu"
                or not members.size
                or not 0 <= members.min() <= members.max() < self.size
            ):
                raise ValueError(f"boundaries[{name!r}] must hold node indices from 0 to {self.size - 1}.")

    @property
    def matrices(self) -> list[sp.csr_matrix]:
        return [self.mass, self.stiffness, *self.terms.values()]

    def boundary_nodes(self, place: Place) -> np.ndarray:
        return np.unique(self.boundaries[str(place.name)]).astype(np.int64)

    def quadrature(self, place: Place) -> NodalQuadrature:
        return NodalQuadrature(self.mass_matrix(place, None), self.sites, self.mass)

    def is_empty(self, place: Place) -> bool:
        return False

    def coefficient_points(self, place: Place) -> Tensor:
        return self.sites

    def diffusion_matrix(self, place: Place, values: Tensor | None) -> sp.csr_matrix:
        return self.stiffness if place == DOMAIN else self.terms[place]

    def mass_matrix(self, place: Place, values: Tensor | None) -> sp.csr_matrix:
        return self.mass if place == DOMAIN else self.terms[place]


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
