"""A mesh as a file holds it, and the shapes of its cells. A cell's corners come first, in VTK's order."""

import re
from dataclasses import dataclass, field

import numpy as np

Groups = dict[str, np.ndarray]

DIMENSION = {
    "vertex": 0,
    "line": 1,
    "triangle": 2,
    "quad": 2,
    "polygon": 2,
    "tetra": 3,
    "hexahedron": 3,
    "wedge": 3,
    "pyramid": 3,
    "polyhedron": 3,
}
CORNERS = {
    "vertex": 1,
    "line": 2,
    "triangle": 3,
    "quad": 4,
    "tetra": 4,
    "hexahedron": 8,
    "wedge": 6,
    "pyramid": 5,
}

# The corners of each reference cell that scikit-fem has, in VTK's order.
REFERENCE_CORNERS = {
    "line": [[0], [1]],
    "triangle": [[0, 0], [1, 0], [0, 1]],
    "quad": [[0, 0], [1, 0], [1, 1], [0, 1]],
    "tetra": [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]],
    "hexahedron": [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]],
}

# Each side's corners in cyclic order. The sides are numbered as in Exodus.
SIDES: dict[str, list[list[int]]] = {
    "line": [[0], [1]],
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quad": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "tetra": [[0, 1, 3], [1, 2, 3], [0, 3, 2], [0, 2, 1]],
    "hexahedron": [[0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [0, 4, 7, 3], [0, 3, 2, 1], [4, 5, 6, 7]],
    "wedge": [[0, 1, 4, 3], [1, 2, 5, 4], [0, 3, 5, 2], [0, 2, 1], [3, 4, 5]],
    "pyramid": [[0, 1, 4], [1, 2, 4], [2, 3, 4], [0, 4, 3], [0, 3, 2, 1]],
}

# The corners between which each further node of a second-order cell lies, in VTK's order.
BETWEEN: dict[str, list[list[int]]] = {
    "triangle": SIDES["triangle"],
    "quad": [*SIDES["quad"], [0, 1, 2, 3]],
    "tetra": [[0, 1], [1, 2], [0, 2], [0, 3], [1, 3], [2, 3]],
    "hexahedron": [
        *SIDES["quad"],
        *([a + 4, b + 4] for a, b in SIDES["quad"]),
        *([a, a + 4] for a in range(4)),
        *(SIDES["hexahedron"][side] for side in (3, 1, 0, 2, 4, 5)),
        list(range(8)),
    ],
}


@dataclass(frozen=True)
class Block:
    """Cells of one shape. `nodes` is (cells, nodes of a cell); each group lists rows of it."""

    shape: str
    nodes: np.ndarray
    groups: Groups = field(default_factory=dict)

    @property
    def dim(self) -> int:
        return DIMENSION[self.shape]

    @property
    def corners(self) -> np.ndarray:
        return self.nodes[:, : CORNERS[self.shape]]


@dataclass(frozen=True)
class RawMesh:
    """`points` is (points, coordinates). The blocks are of any dimension and may repeat cells.

    `cautions` are what the user is warned of, each worded to follow "Check <file>: ". `labels` are the numbers of
    the points, where the file gives them some.
    """

    points: np.ndarray
    blocks: list[Block]
    node_sets: Groups = field(default_factory=dict)
    cautions: list[str] = field(default_factory=list)
    labels: np.ndarray | None = None


def shape_of(cell_type: str) -> str:
    """The shape of one of meshio's cell types: "tetra" for "tetra10"."""
    name = re.sub(r"^vtk_lagrange_|\d+$", "", cell_type.lower())
    return {"curve": "line", "quadrilateral": "quad", "tetrahedron": "tetra"}.get(name, name)


def side_block(block: Block, rows: np.ndarray, corners: list[int], name: str) -> Block:
    """One side of some of a block's cells, as a group of facets."""
    shape = ("vertex", "line", "triangle", "quad")[len(corners) - 1]
    return Block(shape, block.nodes[rows][:, corners], {name: np.arange(len(rows))})


def rows_by_tag(tags: np.ndarray) -> dict[int, np.ndarray]:
    order = np.argsort(tags, kind="stable")
    values, starts = np.unique(tags[order], return_index=True)
    return {int(tag): rows for tag, rows in zip(values, np.split(order, starts[1:]), strict=False)}


def add_to_group(groups: Groups, name: str, rows: np.ndarray) -> None:
    groups[name] = np.concatenate([groups[name], rows]) if name in groups else rows


def positions(labels: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Where each of `wanted` is among `labels`, or -1."""
    if not len(labels):
        return np.full(wanted.shape, -1)
    order = np.argsort(labels, kind="stable")
    found = order[np.searchsorted(labels, wanted, sorter=order).clip(max=len(labels) - 1)]
    return np.where(labels[found] == wanted, found, -1)
