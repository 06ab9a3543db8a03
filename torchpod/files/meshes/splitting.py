"""Bringing the cells of a mesh to one type that scikit-fem has."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from torchpod.files.cells import BETWEEN, CORNERS, SIDES, Block, Groups, add_to_group
from torchpod.files.reading import Refusal

_SECOND_ORDER = {"line": (3,), "triangle": (6,), "quad": (8, 9), "tetra": (10,), "hexahedron": (20, 27)}
# The two triangles of a quadrilateral, along one diagonal and along the other. Node 8 is its centre.
_HALVES = np.array([[[0, 1, 2, 4, 5, 8], [0, 2, 3, 8, 6, 7]], [[0, 1, 3, 4, 8, 7], [1, 2, 3, 5, 6, 8]]])


def of_one_type(points: np.ndarray, blocks: list[Block]) -> tuple[np.ndarray, Block]:
    """The cells as one block, each cell once, and the points with any that were added."""
    orders = {_order(block) for block in blocks}
    if blocks[0].shape == "line":
        return points, _joined([Block("line", block.corners, block.groups) for block in blocks])
    if len(orders) > 1:
        raise Refusal("it mixes cells of first and second order. Mesh it with one order.")
    by_type: dict[tuple[str, int], list[Block]] = {}
    for block in blocks:
        by_type.setdefault((block.shape, block.nodes.shape[1]), []).append(block)
    blocks = [_joined(same) for same in by_type.values()]
    if orders == {2}:
        for index, block in enumerate(blocks):
            points, blocks[index] = _completed(points, _in_vtk_order(points, block))
    shapes = {block.shape for block in blocks}
    if shapes == {"triangle", "quad"}:
        blocks = [_halved(points, block) if block.shape == "quad" else block for block in blocks]
    elif len(shapes) > 1 or shapes & {"wedge", "pyramid"}:
        if orders == {2}:
            raise Refusal("it mixes curved solids of several shapes. Use one shape, or first order.")
        blocks = [block if block.shape == "tetra" else _as_tetrahedra(block) for block in blocks]
    return points, _joined(blocks) if len(blocks) > 1 else blocks[0]


def face_triangles(faces: np.ndarray) -> np.ndarray:
    """(faces, 1 or 2, 3). A quadrilateral is cut from its lowest vertex, so both its cells cut it alike."""
    if faces.shape[1] == 3:
        return faces[:, None]
    turned = np.take_along_axis(faces, (faces.argmin(1)[:, None] + np.arange(4)) % 4, axis=1)
    return turned[:, [[0, 1, 2], [0, 2, 3]]]


def _order(block: Block) -> int:
    width = block.nodes.shape[1]
    if width == CORNERS.get(block.shape):
        return 1
    if width in _SECOND_ORDER.get(block.shape, ()) or block.shape == "line":
        return 2
    raise Refusal(
        f"it has {block.shape} cells of {width} nodes. Mesh it with first-order cells, or with triangles, "
        "quadrilaterals, tetrahedra or hexahedra of second order."
    )


def _joined(blocks: list[Block]) -> Block:
    """Gmsh 2 lists a cell once for each group that it is in. Here it is one cell, in all of them."""
    whole = Block(blocks[0].shape, np.concatenate([block.nodes for block in blocks]))
    _, first, inverse = np.unique(np.sort(whole.corners), axis=0, return_index=True, return_inverse=True)
    kept = np.sort(first)
    new_row = np.searchsorted(kept, first)[inverse.ravel()]
    groups: Groups = {}
    start = 0
    for block in blocks:
        for name, rows in block.groups.items():
            add_to_group(groups, name, new_row[start : start + len(block.nodes)][rows])
        start += len(block.nodes)
    return Block(whole.shape, whole.nodes[kept], groups)


def _in_vtk_order(points: np.ndarray, block: Block) -> Block:
    """Programs agree on the order of corners, but not on that of the other nodes, even within one format.

    The order is the one that brings those nodes nearest to where straight cells would have them.
    """
    corners = CORNERS[block.shape]
    x = points[block.nodes[:: 1 + len(block.nodes) // 1000]]
    between = BETWEEN[block.shape][: x.shape[1] - corners]
    straight = np.stack([x[:, spanned].mean(1) for spanned in between], axis=1)
    distances = np.square(straight[:, :, None] - x[:, None, corners:]).sum((0, 3))
    order = np.r_[:corners, corners + linear_sum_assignment(distances)[1]]
    return Block(block.shape, block.nodes[:, order], block.groups)


def _completed(points: np.ndarray, block: Block) -> tuple[np.ndarray, Block]:
    """Gives serendipity cells the face and centre nodes that their own mapping implies."""
    between, corners = BETWEEN[block.shape], CORNERS[block.shape]
    added = []
    for spanned in between[block.nodes.shape[1] - corners :]:
        edges = [corners + k for k, ends in enumerate(between) if len(ends) == 2 and {*ends} <= {*spanned}]
        edge_weight = 1 / 2 if len(spanned) == 4 else 1 / 4
        added.append(
            edge_weight * points[block.nodes[:, edges]].sum(1) - points[block.nodes[:, spanned]].sum(1) / 4
        )
    new = len(points) + np.arange(len(added) * len(block.nodes)).reshape(len(added), len(block.nodes))
    return np.concatenate([points, *added]), Block(block.shape, np.hstack([block.nodes, new.T]), block.groups)


def _halved(points: np.ndarray, quads: Block) -> Block:
    """Takes the diagonal that makes the smaller half largest, which lies inside a concave cell too."""
    x = points[quads.corners[:, _HALVES[..., :3]]]
    u, v = x[..., 1, :] - x[..., 0, :], x[..., 2, :] - x[..., 0, :]
    areas = u[..., 0] * v[..., 1] - u[..., 1] * v[..., 0]
    smaller = (areas * np.sign(areas.sum(2, keepdims=True))).min(2)
    if (smaller.max(1) <= 0).any():
        raise Refusal("one of its quadrilaterals is flat or crosses itself. Repair the mesh.")
    local = _HALVES[smaller.argmax(1)][..., : 3 if quads.nodes.shape[1] == 4 else 6]
    nodes = np.take_along_axis(quads.nodes[:, None], local, axis=2).reshape(-1, local.shape[2])
    groups = {name: np.concatenate([2 * rows, 2 * rows + 1]) for name, rows in quads.groups.items()}
    return Block("triangle", nodes, groups)


def _as_tetrahedra(block: Block) -> Block:
    """Joins each cell's lowest vertex to the faces that do not touch it."""
    apex = block.nodes.min(1)
    pieces, owners = [], []
    for side in SIDES[block.shape]:
        rows = np.flatnonzero((block.nodes[:, side] != apex[:, None]).all(1))
        for triangles in face_triangles(block.nodes[rows][:, side]).swapaxes(0, 1):
            pieces.append(np.column_stack([triangles, apex[rows]]))
            owners.append(rows)
    owner = np.concatenate(owners)
    groups = {name: np.flatnonzero(np.isin(owner, rows)) for name, rows in block.groups.items()}
    return Block("tetra", np.concatenate(pieces), groups)
