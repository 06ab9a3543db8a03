"""From the cells and tags of a file to a scikit-fem mesh with its boundaries and regions."""

from dataclasses import replace

import numpy as np
import skfem
from skfem.assembly import Dofs
from skfem.quadrature import get_quadrature

from torchpod.files.cells import BETWEEN, REFERENCE_CORNERS, Block, Groups, RawMesh, add_to_group, positions
from torchpod.files.meshes.splitting import face_triangles, of_one_type
from torchpod.files.reading import Refusal
from torchpod.files.text import LEGACY, UNDECODED

_MESHES: dict[str, tuple[type[skfem.Mesh], type[skfem.Mesh]]] = {  # of first and of second order
    "line": (skfem.MeshLine1, skfem.MeshLine1),
    "triangle": (skfem.MeshTri1, skfem.MeshTri2),
    "quad": (skfem.MeshQuad1, skfem.MeshQuad2),
    "tetra": (skfem.MeshTet1, skfem.MeshTet2),
    "hexahedron": (skfem.MeshHex1, skfem.MeshHex2),
}


def build_mesh(raw: RawMesh) -> skfem.Mesh:
    blocks = [block for block in raw.blocks if len(block.nodes)]
    dim = max((block.dim for block in blocks), default=0)
    if dim == 0:
        raise Refusal("it has no cells. Export the mesh with its elements.")
    cells = [block for block in blocks if block.dim == dim]
    points, block = of_one_type(_coordinates(raw.points, cells), cells)
    vertices = np.unique(block.corners)
    mesh = _mesh(points, block, vertices)
    _check_cells(mesh)
    boundaries = _node_sets(mesh, raw.node_sets, vertices)
    boundaries |= _facet_groups(mesh, [b for b in blocks if b.dim == dim - 1], vertices)
    return replace(mesh, _boundaries=_tidy(boundaries), _subdomains=_tidy(block.groups))


def _coordinates(points: np.ndarray, cells: list[Block]) -> np.ndarray:
    """The first `dim` coordinates, provided that the others are constant over the cells."""
    dim = cells[0].dim
    used = np.unique(np.concatenate([block.nodes.ravel() for block in cells]))
    if used[0] < 0 or used[-1] >= len(points):
        raise Refusal("its cells refer to points that it does not have. Export it again.")
    rounding = 4 * np.finfo(points.dtype if points.dtype.kind == "f" else float).eps
    points = np.asarray(points, np.float64).reshape(len(points), -1)
    if not np.isfinite(points[used]).all():
        raise Refusal("some of its coordinates are NaN or infinite. Repair the mesh.")
    if points.shape[1] < dim:
        raise Refusal(f"its cells are {dim}D but its points are {points.shape[1]}D. Export it again.")
    extent = np.ptp(points[used], axis=0)
    noise = 1e-9 * extent.max() + rounding * abs(points[used]).max(0)
    for axis in range(dim, min(3, points.shape[1])):
        if extent[axis] > noise[axis]:
            kind, place = ("surface in 3D", "a plane z = const") if dim == 2 else ("curve", "the x axis")
            raise Refusal(
                f"it is a {kind} ({'xyz'[axis]} varies by {extent[axis]:.3g}), on which no equation can be "
                f"solved. Mesh the region inside it (in Gmsh, put that in a physical group too), or, if it "
                f"is flat, turn it to lie along {place}."
            )
    return points[:, :dim]


def _mesh(points: np.ndarray, block: Block, vertices: np.ndarray) -> skfem.Mesh:
    corners, (straight, curved) = REFERENCE_CORNERS[block.shape], _MESHES[block.shape]
    is_curved = block.nodes.shape[1] > len(corners)
    nodes = _with_sorted_corners(block.nodes) if is_curved and block.shape == "triangle" else block.nodes
    # Matching reference coordinates turns VTK's order of nodes into scikit-fem's.
    places = np.array(corners, float)
    if is_curved:
        places = np.vstack([places, *(places[spanned].mean(0) for spanned in BETWEEN[block.shape])])
    element = (curved if is_curved else straight).elem()
    nodes = nodes[:, [abs(places - place).sum(1).argmin() for place in element.doflocs]]
    t = np.ascontiguousarray(np.searchsorted(vertices, nodes[:, : len(corners)]).T)
    mesh = straight(np.ascontiguousarray(points[vertices].T), t)
    if not is_curved:
        return mesh
    dofs = Dofs(mesh, element)
    doflocs = np.empty((block.dim, dofs.N))
    doflocs[:, dofs.element_dofs] = points.T[:, nodes.T]
    return curved(doflocs, t)


def _with_sorted_corners(triangles: np.ndarray) -> np.ndarray:
    """scikit-fem orients the edges of a triangle by the order of its corners."""
    order = np.argsort(triangles[:, :3])
    opposite_edge = np.array([4, 5, 3])
    return np.take_along_axis(triangles, np.hstack([order, opposite_edge[order[:, [2, 0, 1]]]]), axis=1)


def _check_cells(mesh: skfem.Mesh) -> None:
    """A cell may have either orientation, but the same one throughout."""
    element, x = mesh.elem(), mesh.doflocs[:, mesh.dofs.element_dofs]
    x = x - x[:, :1]
    is_simplex = x.shape[1] == mesh.dim() + 1
    places = np.zeros((mesh.dim(), 1)) if is_simplex else get_quadrature(element.refdom, 4)[0]
    gradients = np.array([element.lbasis(places, k)[1] for k in range(x.shape[1])])
    jacobians = (np.einsum("ikc,kj->cij", x, gradients[..., q]) for q in range(places.shape[1]))
    volumes = np.array([np.linalg.det(jacobian) for jacobian in jacobians])
    smallest = (volumes * np.sign(volumes.sum(0))).min(0)
    bad = np.flatnonzero(smallest <= 1e-14 * abs(x).max((0, 1)) ** mesh.dim())
    if len(bad):
        where = ", ".join(f"{value:.6g}" for value in mesh.p[:, mesh.t[:, bad[0]]].mean(1))
        raise Refusal(
            f"{len(bad)} of its cells are flat or tangled, the first at ({where}). Repair the mesh."
        )
    if np.bincount(mesh.t2f.ravel()).max() > 2:
        raise Refusal("its cells overlap: more than two of them share a facet. Repair the mesh.")


def _facet_groups(mesh: skfem.Mesh, blocks: list[Block], vertices: np.ndarray) -> Groups:
    """Tagged facets that belong to no cell, such as construction lines, are left out."""
    width = len(mesh.facets)
    tagged: dict[str, list[np.ndarray]] = {}
    for block in blocks:
        for name, rows in block.groups.items():
            facets = block.corners[rows]
            if (facets.shape[1], width) == (4, 3):
                facets = face_triangles(facets).reshape(-1, 3)
            if facets.shape[1] == width:
                tagged.setdefault(name, []).append(facets)
    if not tagged:
        return {}
    wanted = [np.concatenate(parts) for parts in tagged.values()]
    table = np.sort(np.concatenate([vertices[mesh.facets.T], *wanted]))
    labels = np.unique(table, axis=0, return_inverse=True)[1].ravel()
    found = positions(labels[: mesh.nfacets], labels[mesh.nfacets :])
    parts = np.split(found, np.cumsum([len(facets) for facets in wanted])[:-1])
    return {
        name: part[part >= 0] for name, part in zip(tagged, parts, strict=True) if part.max(initial=-1) >= 0
    }


def _node_sets(mesh: skfem.Mesh, node_sets: Groups, vertices: np.ndarray) -> Groups:
    """A set of nodes stands for the exterior facets whose vertices are all in it."""
    exterior = mesh.boundary_facets()
    groups: Groups = {}
    for name, nodes in node_sets.items():
        add_to_group(groups, name, exterior[np.isin(vertices, nodes)[mesh.facets[:, exterior]].all(0)])
    return groups


def _tidy(groups: Groups) -> Groups:
    for name in groups:
        if UNDECODED in name:
            raise Refusal(f"the name {name!r} is {LEGACY}")
    return {name: np.unique(rows).astype(np.int32) for name, rows in groups.items() if len(rows)}
