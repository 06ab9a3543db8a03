"""The mesh of a box, with regions that are boxes too."""

import math

import numpy as np
import psutil
import skfem

from ..errors import choices, warn
from .keys import Table, is_number

_MESHES: dict[int, dict[str, type[skfem.Mesh]]] = {
    1: {"line": skfem.MeshLine1},
    2: {"triangle": skfem.MeshTri1, "quadrilateral": skfem.MeshQuad1},
    3: {"tetrahedron": skfem.MeshTet1, "hexahedron": skfem.MeshHex1},
}
_BYTES_A_CELL = 500  # far less than any model needs, so that only the hopeless is refused


def box_mesh(table: Table, cells: int | None) -> skfem.Mesh:
    box = _box(table, "box")
    shapes = _MESHES[len(box)]
    shape = table.text("shape", next(iter(shapes)))
    if shape not in shapes:
        raise table.refuse("shape", f"is no cell of a box in {len(box)}D. {choices(shape, shapes)}")
    ticks = [np.linspace(a, b, n + 1) for (a, b), n in zip(box, cell_counts(table, cells), strict=True)]
    boxes = table.table("regions", None)
    mesh = shapes[shape].init_tensor(*ticks)
    if cells is not None and len({*_owners(boxes, mesh).tolist()} - {-1}) < len(boxes.content):
        # The study's own mesh resolves a thin region, and a coarser one must not lose it.
        edges = np.array([_box(boxes, name) for name in boxes.content])
        ticks = [_with_edges(lines, edges[:, axis].ravel()) for axis, lines in enumerate(ticks)]
        mesh = shapes[shape].init_tensor(*ticks)
    regions = _regions(boxes, mesh, ticks)
    return mesh.with_subdomains(regions) if regions else mesh


def cell_counts(table: Table, cells: int | None) -> list[int]:
    """`cells` replaces the greatest count, and the others keep their proportion."""
    dim, given = len(_box(table, "box")), table.get("cells")
    counts = given if isinstance(given, list) else [given] * dim
    if len(counts) != dim or not all(type(n) is int and n > 0 for n in counts):
        raise table.refuse("cells", f"must be a positive whole number, or a list of {dim}.")
    if cells is not None:
        counts = [max(1, round(n * cells / max(counts))) for n in counts]
    if math.prod(counts) * _BYTES_A_CELL > psutil.virtual_memory().total:
        raise ValueError(f"A box of {counts} cells does not fit in this machine's memory. Use fewer.")
    return counts


def _box(table: Table, key: str) -> list[list[float]]:
    box = table.get(key)
    if not isinstance(box, list) or len(box) not in _MESHES or not all(map(_is_interval, box)):
        raise table.refuse(key, "must hold [low, high] for each of 1 to 3 axes, as in [[0, 1], [0, 2]].")
    return box


def _is_interval(side: object) -> bool:
    return isinstance(side, list) and len(side) == 2 and all(map(is_number, side)) and side[0] < side[1]


def _with_edges(lines: np.ndarray, edges: np.ndarray) -> np.ndarray:
    inner = edges[(lines[0] < edges) & (edges < lines[-1])]
    far = abs(lines[:, None] - inner).min(axis=1, initial=math.inf) > 0.01 * (lines[1] - lines[0])
    return np.union1d(inner, [lines[0], *lines[far], lines[-1]])


def _owners(table: Table, mesh: skfem.Mesh) -> np.ndarray:
    """A cell belongs to the last region that holds its centre, or to none, which is -1."""
    centres, owner = mesh.p[:, mesh.t].mean(axis=1), np.full(mesh.nelements, -1)
    for index, name in enumerate(table.content):
        box = np.array(_box(table, name), dtype=float)
        if len(box) != len(centres):
            raise table.refuse(name, f"must have {len(centres)} axes, as mesh.box has.")
        owner[((box[:, :1] <= centres) & (centres <= box[:, 1:])).all(axis=0)] = index
    return owner


def _regions(table: Table, mesh: skfem.Mesh, ticks: list[np.ndarray]) -> dict[str, np.ndarray]:
    owner = _owners(table, mesh)
    for name in table.content:
        box = np.array(_box(table, name), dtype=float)
        if any(_cuts_cells(side, lines) for side, lines in zip(box, ticks, strict=True)):
            message = f"{table.label(name)} cuts through cells, so its edges move to the nearest ones."
            warn(f"{message} Choose a number of cells that fits it.")
    regions = {name: np.flatnonzero(owner == index) for index, name in enumerate(table.content)}
    for name, members in regions.items():
        if len(members) == 0:
            raise table.refuse(name, "holds no cell. Use more cells, or list it after what covers it.")
    return regions


def _cuts_cells(side: np.ndarray, lines: np.ndarray) -> bool:
    gaps = abs(side.clip(lines[0], lines[-1])[:, None] - lines).min(axis=1)
    return bool(gaps.max() > 0.01 * (lines[1] - lines[0]))
