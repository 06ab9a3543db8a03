"""The finite element space of a problem on a mesh. scikit-fem assembles its matrices."""

import dataclasses
import functools
import math

import numpy as np
import scipy.sparse as sp
import skfem
import torch
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from skfem.helpers import dot, grad
from sympy import Symbol
from torch import Tensor

from ...formulas.parsing import AXES
from ...formulas.splitting import degree
from ...problems.equations import DOMAIN, Place
from ...problems.grid import Grid, shape_functions
from ...problems.reaction_diffusion import RADIAL_POWERS, ReactionDiffusion
from .quadrature import CellQuadrature, rule

_CELLS = {  # the kind of cell, that of its facets, and its elements
    "RefLine": ("line", "point", skfem.ElementLineP1, skfem.ElementLineP2),
    "RefTri": ("triangle", "line", skfem.ElementTriP1, skfem.ElementTriP2),
    "RefQuad": ("quad", "line", skfem.ElementQuad1, skfem.ElementQuad2),
    "RefTet": ("tetra", "triangle", skfem.ElementTetP1, skfem.ElementTetP2),
    "RefHex": ("hexahedron", "quad", skfem.ElementHex1, skfem.ElementHex2),
}
_MASS = skfem.BilinearForm(lambda u, v, w: w.a * u * v)
_STIFFNESS = skfem.BilinearForm(lambda u, v, w: w.a * dot(grad(u), grad(v)))
_MAX_ORDER = 24
_MOST_FINER = 2_000_000  # points of a rule that serves only as a check


class MeshSpace:
    def __init__(self, problem: ReactionDiffusion, device: torch.device) -> None:
        self.problem, self.mesh, self.device = problem, problem.mesh, device
        if self.mesh.refdom.__name__ not in _CELLS:
            raise ValueError(f"mesh is a {type(self.mesh).__name__}, whose cells are not supported.")
        kind, self._facet_kind, *elements = _CELLS[self.mesh.refdom.__name__]
        self._element = elements[problem.degree - 1]()
        self.grid, self._merge = self._make_grid(kind)
        self.size = self._merge.shape[1]
        self.nodes = self._tensor(self.grid.points[np.unique(self.grid.node, return_index=True)[1]])
        # Cells that are not affine images of the reference cell need a rule of a higher order.
        self._extra = self._check_shapes()
        self._quadratures: dict[tuple[Place, int], CellQuadrature] = {}
        self._radial_power = RADIAL_POWERS[problem.symmetry]
        self._base_order = 2 * problem.degree + self._extra + self._radial_power
        self._transport = [entry for term in problem.equations.transport() for entry in term.sources]
        self._orders: dict[Place, int] = {}
        self._empty: dict[Place, bool] = {}
        self.mass = self._assemble(_MASS, DOMAIN, self._base_order, None)
        self.stiffness = self.energy = self._assemble(_STIFFNESS, DOMAIN, self._base_order, None)

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_quadratures": {}}

    def is_empty(self, place: Place) -> bool:
        if place not in self._empty:
            self._empty[place] = len(self.problem.places.measurable(place)) == 0
        return self._empty[place]

    def boundary_nodes(self, place: Place) -> np.ndarray:
        cells, sides = self._sides(self.problem.places.members(place))
        reference, corners = self.grid.reference, self.mesh.refdom.p.T
        on_side = []
        for facet in self.mesh.refdom.facets:
            spans = corners[facet] - corners[facet[0]]
            ranks = [
                np.linalg.matrix_rank(np.vstack([spans, node - corners[facet[0]]])) for node in reference
            ]
            on_side.append(np.array(ranks) < reference.shape[1])
        return np.unique(self.grid.node[self.grid.cells[cells][np.array(on_side)[sides]]])

    def quadrature(self, place: Place) -> CellQuadrature:
        """Exact for the place's sources and transport if they are polynomials."""
        if place not in self._orders:
            equations, k = self.problem.equations, self.problem.degree
            weights = dict.fromkeys(map(Symbol, equations.fields), k) | dict.fromkeys(AXES, 1)
            degrees = [k] + [math.inf] * (equations.reaction is not None and place == DOMAIN)
            for entry in (*equations.sources, *self._transport):
                if entry.place == place:
                    degrees += [
                        degree(entry.expr, weights),
                        degree(entry.expr, weights | dict.fromkeys(AXES, 0)),
                    ]
            order = k + max(int(d) if d < math.inf else 2 * k + 1 for d in degrees)
            self._orders[place] = min(order + self._extra + self._radial_power, _MAX_ORDER)
        return self._quadrature(place, self._orders[place])

    def finer_quadrature(self, place: Place) -> CellQuadrature | None:
        """With about twice the points along each axis, unless they would be too many."""
        points = len(self.quadrature(place).weights) * 2**self.problem.equations.dim
        return self._make_quadrature(place, 2 * self._orders[place] + 1) if points <= _MOST_FINER else None

    def coefficient_points(self, place: Place) -> Tensor:
        """Where a capacity or a plain diffusion is evaluated."""
        return self._quadrature(place, self._base_order).x

    def diffusion_matrix(self, place: Place, values: Tensor | None) -> sp.csr_matrix:
        """The stiffness matrix of a region, for a coefficient with `values` at its points, or 1."""
        if place == DOMAIN and values is None:
            return self.stiffness
        return self._assemble(_STIFFNESS, place, self._base_order, values)

    def mass_matrix(self, place: Place, values: Tensor | None) -> sp.csr_matrix:
        """Like `diffusion_matrix`."""
        if place == DOMAIN and values is None:
            return self.mass
        return self._assemble(_MASS, place, self._base_order, values)

    def cell_points(self, place: Place) -> Tensor:
        """`(cells, local nodes, dim)`: the coordinates of each cell's nodes."""
        return self._tensor(self.grid.points[self.grid.cells[self.problem.places.members(place)]])

    def averaging(self, place: Place) -> Tensor:
        """The weights `(nodes,)` of the mean over a region or a boundary."""
        points = self._make_quadrature(place, self._base_order)
        return points.integrate(torch.ones_like(points.weights)) / points.weights.sum()

    @functools.cached_property
    def grid_with_averages(self) -> Grid:
        weights = {
            n: self.averaging(place).numpy(force=True) for n, place in self.problem.places.named().items()
        }
        return dataclasses.replace(
            self.grid, averages={n: (w.nonzero()[0], w[w != 0]) for n, w in weights.items()}
        )

    def _round(self, radii: np.ndarray) -> np.ndarray:
        """The circumference or the area that a point of a round body stands for."""
        return 2 * math.pi * self._radial_power * abs(radii) ** self._radial_power

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(array)).to(self.device)

    def _assemble(
        self, form: skfem.BilinearForm, place: Place, order: int, values: Tensor | None
    ) -> sp.csr_matrix:
        points, weights = rule(self.grid.kind, order)
        cells = self.problem.places.members(place)
        given = (
            np.ones((len(cells), 1)) if values is None else values.numpy(force=True).reshape(len(cells), -1)
        )
        if self._radial_power:
            given = given * self._round(self.grid.positions(cells, points)[..., 0])
        total = sp.csr_matrix((self._merge.shape[0],) * 2)
        chunk = 1_000_000 // (len(weights) * len(self.grid.reference))  # bounds scikit-fem's tables
        for start in range(0, len(cells), chunk):
            part = slice(start, start + chunk)
            basis = skfem.CellBasis(
                self.mesh,
                self._element,
                elements=cells[part],
                quadrature=(points.T, weights),
                disable_doflocs=True,
            )
            total += form.assemble(basis, a=np.broadcast_to(given[part], basis.dx.shape))
        return (self._merge.T @ total @ self._merge).tocsr()

    def _make_grid(self, kind: str) -> tuple[Grid, sp.csr_matrix]:
        """The grid, and the matrix from its nodes to scikit-fem's. It drops orphans and joins periodic sides."""
        dofs = skfem.Dofs(self.mesh, self._element)
        used, cells = np.unique(dofs.element_dofs.T, return_inverse=True)
        cells = cells.reshape(dofs.element_dofs.T.shape)
        shape = self.mesh.doflocs.T, self.mesh.dofs.element_dofs.T, self.mesh.elem.doflocs
        points = np.empty((len(used), self.mesh.p.shape[0]))
        points[cells] = np.rint(8 * shape_functions(shape[2], self._element.doflocs)) / 8 @ shape[0][shape[1]]
        node = _join(points, self.problem.periodic)
        merge = sp.csr_matrix((np.ones(len(used)), (used, node)), shape=(dofs.N, node.max() + 1))
        return Grid(kind, points, node, cells, self._element.doflocs, *shape), merge

    def _check_shapes(self) -> int:
        grid = self.grid
        jacobians = grid.jacobians(np.arange(len(grid.cells)), rule(grid.kind, 2)[0])
        volumes = np.linalg.det(jacobians)
        flat = abs(volumes) <= 1e-13 * np.linalg.norm(jacobians, axis=-2).prod(axis=-1)
        bad = np.flatnonzero(flat.any(axis=1) | (volumes.min(axis=1) * volumes.max(axis=1) < 0))
        if len(bad):
            where = grid.points[grid.cells[bad[0]]].mean(axis=0).tolist()
            raise ValueError(
                f"mesh has {len(bad)} flat or twisted cells, the first near {where}. Mend the mesh."
            )
        bend = np.ptp(jacobians, axis=1).max(axis=(1, 2)) / abs(jacobians).max(axis=(1, 2, 3))
        return 2 if bend.max() > 1e-9 else 0

    def _sides(self, facets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each facet, a cell and which of that cell's sides it is."""
        cells = self.mesh.f2t[0, facets]
        return cells, (self.mesh.t2f[:, cells] == facets).argmax(axis=0)

    def _quadrature(self, place: Place, order: int) -> CellQuadrature:
        if (place, order) not in self._quadratures:
            self._quadratures[place, order] = self._make_quadrature(place, order)
        return self._quadratures[place, order]

    def _make_quadrature(self, place: Place, order: int) -> CellQuadrature:
        grid, gradients = self.grid, []
        if place.boundary:
            cells, local, measure = self._facet_rule(place, order)
        else:
            cells, (local, weights) = self.problem.places.members(place), rule(grid.kind, order)
            jacobians = grid.jacobians(cells, local if self._extra else local[:1])
            measure = abs(np.linalg.det(jacobians)) * weights
            if any(entry.place == place for entry in self._transport):
                slopes = [shape_functions(grid.reference, local, axis) for axis in range(local.shape[1])]
                gradients = [np.stack(slopes), np.linalg.inv(jacobians)]
        x = grid.positions(cells, local)
        arrays = (
            grid.node[grid.cells[cells]].astype(np.int64),
            shape_functions(grid.reference, local),
            x.reshape(-1, local.shape[-1]),
            (measure * self._round(x[..., 0]) if self._radial_power else measure).ravel(),
        )
        return CellQuadrature(self.size, *map(self._tensor, (*arrays, *gradients)))

    def _facet_rule(self, place: Place, order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        cells, sides = self._sides(self.problem.places.measurable(place))
        points, weights = rule(self._facet_kind, order)
        corners = self.mesh.refdom.p.T[np.array(self.mesh.refdom.facets)]
        edges = corners[:, 1:] - corners[:, :1]
        # A square side's diagonal is its longest edge from the first corner, and is dropped.
        shortest = np.argsort(np.linalg.norm(edges, axis=-1), axis=1)[:, : points.shape[1], None]
        edges = np.take_along_axis(edges, shortest, axis=1)[sides]
        local = corners[sides, :1] + points @ edges
        tangents = self.grid.jacobians(cells, local) @ edges.transpose(0, 2, 1)[:, None]
        return cells, local, np.sqrt(np.linalg.det(tangents.swapaxes(-1, -2) @ tangents)) * weights


def _join(points: np.ndarray, periodic: tuple[str, ...]) -> np.ndarray:
    """The node of each point, opposite points of a periodic box sharing one."""
    pairs = [np.empty((2, 0), dtype=int)]
    slack = 1e-8 * np.ptp(points, axis=0).max()
    for name in periodic:
        along = points[:, "xyz".index(name)]
        low, high = (np.flatnonzero(abs(along - end) <= slack) for end in (along.min(), along.max()))
        moved = points[high] - np.ptp(along) * (np.arange(points.shape[1]) == "xyz".index(name))
        distance, partner = KDTree(points[low]).query(moved)
        if len(low) != len(high) or distance.max() > 100 * slack or len(low) < points.shape[1]:
            raise ValueError(
                f"periodic has {name!r}, but the nodes on the two sides across {name} do not match. "
                "Use a box whose opposite sides are meshed alike."
            )
        pairs.append(np.stack([low[partner], high]))
    links = np.hstack(pairs)
    graph = sp.csr_matrix((np.ones(links.shape[1]), links), shape=(len(points),) * 2)
    return connected_components(graph, directed=False)[1].astype(np.int64)
