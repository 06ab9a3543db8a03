"""A space that is known only by another code's mass and stiffness matrices."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..arguments import as_tensor, check_finite
from ..files.sparse import check_product, to_scipy
from ..problems.equations import Place
from .quadrature import NodalQuadrature


class MatrixSpace:
    grid = None

    def __init__(
        self,
        mass: Any,
        stiffness: Any,
        nodes: Any,
        boundaries: Mapping[str, Any] | None,
        device: torch.device,
    ) -> None:
        self.mass, self.stiffness = to_scipy(mass, "mass"), to_scipy(stiffness, "stiffness")
        if self.mass.shape != self.stiffness.shape:
            raise ValueError(
                f"mass has shape {self.mass.shape} and stiffness {self.stiffness.shape}. They must match."
            )
        check_product(self.mass, "mass", definite=True)
        check_product(self.stiffness, "stiffness")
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

    def diffusion_points(self, place: Place) -> Tensor:
        return self.nodes

    def diffusion_matrix(self, place: Place, values: Tensor | None) -> Any:
        return self.stiffness
