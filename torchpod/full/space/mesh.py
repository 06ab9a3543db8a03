"""The finite element space of a problem on a mesh. scikit-fem numbers its nodes."""

import dataclasses
import functools
import math
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
import skfem
import torch
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from sympy import Symbol
from torch import Tensor

from ...formulas.parsing import AXES
from ...formulas.splitting import degree
from ...memory import check_fits
from ...problems.equations import DOMAIN, Place
from ...problems.grid import Grid, adjugates, shape_functions
from ...problems.reaction_diffusion import RADIAL_POWERS, ReactionDiffusion
from ...threads import in_threads
from .assembly import assemble, chunks
from .quadrature import CellQuadrature, rule

_CELLS = {  # the kind of cell, that of its facets, and its elements
    "RefLine": ("line", "point", skfem.ElementLineP1, skfem.ElementLineP2),
    "RefTri": ("triangle", "line", skfem.ElementTriP1, skfem.ElementTriP2),
    "RefQuad": ("quad", "line", skfem.ElementQuad1, skfem.ElementQuad2),
    "RefTet": ("tetra", "triangle", skfem.ElementTetP1, skfem.ElementTetP2),
    "RefHex": ("hexahedron", "quad", skfem.ElementHex1, skfem.ElementHex2),
}
_ENTRIES = {  # about how many a matrix has for each cell of a large mesh, at degrees 1 and 2
    "line": (3, 8),
    "triangle": (3.5, 23),
    "quad": (9, 64),
    "tetra": (2.5, 38),
    "hexahedron": (27, 512),
}
_BYTES_AN_ENTRY = 90, 50  # that a solve holds at least: in all, and for each species
_MAX_ORDER = 24


class MeshSpace:
    def __init__(self, problem: ReactionDiffusion, device: torch.device) -> None:
        self.problem, self.mesh, self.device = problem, problem.mesh, device
        if self.mesh.refdom.__name__ not in _CELLS:
            raise ValueError(f"mesh is a {type(self.mesh).__name__}, whose cells are not supported.")
        kind, self._facet_kind, *elements = _CELLS[self.mesh.refdom.__name__]
        self._element = elements[problem.degree - 1]()
        cells, species = self.mesh.nelements, len(problem.species)
        check_fits(
            cells * _ENTRIES[kind][problem.degree - 1] * (_BYTES_AN_ENTRY[0] + species * _BYTES_AN_ENTRY[1]),
            f"A solve for {species} species on {cells:,} cells of degree {problem.degree}",
            "Use degree=1, or a coarser mesh." if problem.degree > 1 else "Use a coarser mesh.",
        )
        self.grid = self._make_grid(kind)
        self.size = int(self.grid.node.max()) + 1
        self.nodes = self._tensor(self.grid.points[np.unique(self.grid.node, return_index=True)[1]])
        # Cells that are not affine images of the reference cell need a rule of a higher order.
        self._extra = self._check_shapes()
        self._quadratures: dict[tuple[Place, int], CellQuadrature] = {}
        self._radial_power = RADIAL_POWERS[problem.symmetry]
        self._base_order = 2 * problem.degree + self._extra + self._radial_power
        self._transport = [entry for term in problem.equations.transport() for entry in term.sources]
        self._orders: dict[Place, int] = {}
        self._empty: dict[Place, bool] = {}
        self._units: dict[Place, list[sp.csr_matrix]] = {}

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_quadratures": {}, "_units": {}}

    @functools.cached_property
    def sites(self) -> Tensor:
        """`(nodes, columns)`: the nodes as formulas read them. Shapes on cells are averaged over those around each."""
        if not self.problem.shapes:
            return self.nodes
        grid, dim = self.grid, self.nodes.shape[1]
        sums = np.zeros((self.size, 1 + self.problem.equations.columns - dim))
        for part in chunks(len(grid.cells), len(grid.reference) * sums.shape[1]):
            cells = np.arange(len(grid.cells))[part]
            x = self._with_shapes(cells, grid.reference, grid.points[grid.cells[cells]])
            volumes = abs(adjugates(grid.cell_jacobians(cells, grid.reference.mean(axis=0)[None]))[1])
            rows = np.concatenate([np.ones_like(x[..., :1]), x[..., dim:]], axis=-1) * volumes.reshape(
                -1, 1, 1
            )
            np.add.at(sums, grid.node[grid.cells[cells]], rows)
        return torch.cat([self.nodes, self._tensor(sums[:, 1:] / sums[:, :1])], dim=1)

    def _with_shapes(self, cells: np.ndarray, local: np.ndarray, x: np.ndarray) -> np.ndarray:
        """`(cells, k, columns)`: the coordinates `x` of the `local` points, and the values of the fields' shapes."""
        shapes = [values(self.grid, cells, local, x) for values in self.problem.shapes]
        return np.concatenate([x, *shapes], axis=-1) if shapes else x

    @property
    def mass(self) -> sp.csr_matrix:
        return self.mass_matrix(DOMAIN, None)

    @property
    def stiffness(self) -> sp.csr_matrix:
        return self.diffusion_matrix(DOMAIN, None)

    @property
    def energy(self) -> sp.csr_matrix:
        return self.stiffness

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
            weights |= {Symbol(name): field.degree(k + 1) for name, field in self.problem.fields.items()}
            degrees = [k] + [math.inf] * (equations.reaction is not None and place == DOMAIN)
            for entry in (*equations.sources, *self._transport):
                if entry.place == place:
                    degrees += [
                        degree(entry.expr, weights),
                        degree(entry.expr, weights | dict.fromkeys(equations.spatial, 0)),
                    ]
            order = k + max(int(d) if d < math.inf else 2 * k + 1 for d in degrees)
            self._orders[place] = min(order + self._extra + self._radial_power, _MAX_ORDER)
        return self._quadrature(place, self._orders[place])

    def finer_quadrature(self, place: Place) -> Iterator[CellQuadrature]:
        """With about twice the points along each axis, for some cells at a time."""
        self.quadrature(place)
        return self._pieces(place, 2 * self._orders[place] + 1)

    def coefficient_points(self, place: Place) -> Tensor:
        """Where a capacity or a plain diffusion is evaluated."""
        return self.coefficient_quadrature(place).x

    def coefficient_quadrature(self, place: Place) -> CellQuadrature:
        return self._quadrature(place, self._base_order)

    def nodes_of(self, cells: np.ndarray) -> np.ndarray:
        return np.unique(self.grid.node[self.grid.cells[cells]])

    def diffusion_matrix(self, place: Place, values: Tensor | None) -> sp.csr_matrix:
        """The stiffness matrix of a region, for a coefficient with `values` at its points, or 1."""
        return self._unit(place)[1] if values is None else self._assemble(place, ["stiffness"], values)[0]

    def mass_matrix(self, place: Place, values: Tensor | None) -> sp.csr_matrix:
        """Like `diffusion_matrix`."""
        return self._unit(place)[0] if values is None else self._assemble(place, ["mass"], values)[0]

    def cell_points(self, place: Place) -> Tensor:
        """`(cells, local nodes, columns)`: each cell's nodes."""
        cells, grid = self.problem.places.members(place), self.grid
        return self._tensor(self._with_shapes(cells, grid.reference, grid.points[grid.cells[cells]]))

    def averaging(self, place: Place) -> Tensor:
        """The weights `(nodes,)` of the mean over a region or a boundary."""
        weights = self.nodes.new_zeros(self.size)
        for points in self._pieces(place, self._base_order):
            points.integrate(torch.ones_like(points.weights), out=weights)
        return weights / weights.sum()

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

    def _unit(self, place: Place) -> list[sp.csr_matrix]:
        """The mass and the stiffness for a coefficient of 1, which cost little more together than one alone."""
        if place not in self._units:
            mass, stiffness = self._units[place] = self._assemble(place, ["mass", "stiffness"], None)
            stiffness.indices, stiffness.indptr = mass.indices, mass.indptr
        return self._units[place]

    def _assemble(self, place: Place, forms: list[str], values: Tensor | None) -> list[sp.csr_matrix]:
        cells, (points, weights) = self.problem.places.members(place), rule(self.grid.kind, self._base_order)
        given = None if values is None else values.numpy(force=True).reshape(len(cells), len(weights))
        if given is not None and 0 < (live := given.any(axis=1)).mean() < 0.7:  # as for the shape of a patch
            cells, given = cells[live], given[live]

        def coefficient(part: slice) -> np.ndarray:
            own = np.ones((1, 1)) if given is None else given[part].T
            if self._radial_power:
                return own * self._round(self.grid.cell_positions(cells[part], points)[0])
            return own

        return assemble(self.grid, self.size, cells, (points, weights), forms, coefficient, not self._extra)

    def _make_grid(self, kind: str) -> Grid:
        """Its nodes are in scikit-fem's order, less those of no cell, and with periodic sides joined."""
        dofs = skfem.Dofs(self.mesh, self._element)
        used = np.zeros(dofs.N, bool)
        used[dofs.element_dofs] = True
        cells = (used.cumsum() - 1)[np.ascontiguousarray(dofs.element_dofs.T)]
        shape = self.mesh.doflocs.T, self.mesh.dofs.element_dofs.T, self.mesh.elem.doflocs
        shares = np.rint(8 * shape_functions(shape[2], self._element.doflocs)) / 8
        points = np.empty((used.sum(), self.mesh.p.shape[0]))
        for axis, coordinate in enumerate(self.mesh.doflocs):
            points[cells, axis] = coordinate[shape[1]] @ shares.T
        return Grid(kind, points, _join(points, self.problem.periodic), cells, self._element.doflocs, *shape)

    def _check_shapes(self) -> int:
        grid, cells = self.grid, np.arange(len(self.grid.cells))
        points = rule(grid.kind, 2)[0][: 1 if self.mesh.affine else None]

        def look(part: slice) -> tuple[np.ndarray, bool]:
            jacobians = grid.cell_jacobians(cells[part], points)
            volumes = adjugates(jacobians)[1]
            flat = abs(volumes) <= 1e-13 * np.sqrt((jacobians**2).sum(axis=0)).prod(axis=0)
            bend = np.ptp(jacobians, axis=2).max(axis=(0, 1)) > 1e-9 * abs(jacobians).max(axis=(0, 1, 2))
            return flat.any(axis=0) | (volumes.min(axis=0) * volumes.max(axis=0) < 0), bool(bend.any())

        faults, bends = zip(*in_threads(look, chunks(len(cells), points.size * points.shape[1])), strict=True)
        if len(bad := np.flatnonzero(np.concatenate(faults))):
            where = grid.points[grid.cells[bad[0]]].mean(axis=0).tolist()
            raise ValueError(
                f"mesh has {len(bad)} flat or twisted cells, the first near {where}. Mend the mesh."
            )
        return 2 if any(bends) else 0

    def _sides(self, facets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each facet, a cell and which of that cell's sides it is."""
        cells = self.mesh.f2t[0, facets]
        return cells, (self.mesh.t2f[:, cells] == facets).argmax(axis=0)

    def _quadrature(self, place: Place, order: int) -> CellQuadrature:
        if (place, order) not in self._quadratures:
            members, dim = len(self.problem.places.measurable(place)), self.problem.equations.dim
            points = members * len(rule(self._facet_kind if place.boundary else self.grid.kind, order)[1])
            gradients = any(entry.place == place for entry in self._transport)
            check_fits(
                16 * points * (self.problem.equations.columns + 1 + dim**2 * bool(gradients and self._extra)),
                f"A quadrature of {points:,} points",
                "Use a coarser mesh, or degree=1.",
            )
            self._quadratures[place, order] = CellQuadrature.joined(
                list(self._pieces(place, order, gradients))
            )
        return self._quadratures[place, order]

    def _pieces(self, place: Place, order: int, gradients: bool = False) -> Iterator[CellQuadrature]:
        """The quadrature of a place, for some of its cells or facets at a time."""
        grid, members = self.grid, self.problem.places.measurable(place)
        local, weights = rule(self._facet_kind if place.boundary else grid.kind, order)
        width, dim = grid.reference.shape

        def piece(part: slice) -> list[np.ndarray]:
            more = []
            if place.boundary:
                cells, points, measure = self._facet_rule(members[part], order)
                x = grid.positions(cells, points)
            else:
                cells, points = members[part], local
                adjugate, determinant = adjugates(
                    grid.cell_jacobians(cells, local if self._extra else local[:1])
                )
                x, measure = grid.cell_positions(cells, local).T, abs(determinant).T * weights
                if gradients:
                    slopes = [shape_functions(grid.reference, local, axis) for axis in range(dim)]
                    more = [np.stack(slopes), (adjugate / determinant).transpose(3, 2, 0, 1)]
            measure = measure * self._round(x[..., 0]) if self._radial_power else measure
            nodes = grid.node[grid.cells[cells]]
            return [
                nodes,
                shape_functions(grid.reference, points),
                self._with_shapes(cells, points, x).reshape(-1, self.problem.equations.columns),
                measure.ravel(),
                *more,
            ]

        for arrays in in_threads(
            piece, chunks(len(members), len(weights) * (width if place.boundary else dim))
        ):
            yield CellQuadrature(self.size, *map(self._tensor, arrays))

    def _facet_rule(self, facets: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        cells, sides = self._sides(facets)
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
