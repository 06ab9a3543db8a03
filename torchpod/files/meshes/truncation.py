"""Signs that a mesh file is cut short, where its reader would give a smaller mesh."""

import itertools
import re
from pathlib import Path

import numpy as np
import skfem

from torchpod.files.cells import RawMesh

# These formats have neither a count of their cells nor a mark at their end.
UNCOUNTED = (".obj", ".inp", ".f3grid")


def check_complete(path: Path, file_format: str, cells: int) -> None:
    """Holds the number of cells that meshio read against the file's own counts and end marks."""
    data = path.read_bytes() if file_format in ("stl", "ply", "permas", "su2") else b""
    if file_format == "stl" and len(data) != 84 + 50 * cells and b"endsolid" not in data[-1024:].lower():
        raise EOFError("no endsolid")
    if file_format == "ply" and (faces := re.search(rb"element face (\d+)", data)) and int(faces[1]) > cells:
        raise EOFError("too few faces")
    if file_format == "permas" and data[:2] != b"\x1f\x8b" and not re.search(rb"(?i)\$(END|EXIT|FIN)", data):
        raise EOFError("no $END")
    if file_format == "su2":
        elements, sides, markers = (
            [int(count) for count in re.findall(rb"(?m)^\s*%s=\s*(\d+)" % key, data)]
            for key in (b"NELEM", b"MARKER_ELEMS", b"NMARK")
        )
        if sum(elements + sides) > cells or sum(markers) > len(sides):
            raise EOFError("too few elements or markers")


def signs_of_a_cut(raw: RawMesh, mesh: skfem.Mesh) -> list[str]:
    """A few unused vertices are usual: they are the centres of arcs, or points of reference."""
    unused = len(raw.points) - len(np.unique(np.concatenate([block.nodes.ravel() for block in raw.blocks])))
    if unused > max(4, len(raw.points) / 100):
        sign = f"{unused} of its {len(raw.points)} vertices belong to no cell"
    elif pinches := _pinches(mesh):
        sign = f"its boundary touches itself in {pinches} places"
    else:
        return []
    return [
        f"{sign}, as when a file is cut short. If it should have more than {mesh.nelements} cells, export it again."
    ]


def _pinches(mesh: skfem.Mesh) -> int:
    """The vertices in 2D, or edges in 3D, at which more than two exterior facets meet."""
    if mesh.dim() == 1:
        return 0
    facets = mesh.facets[:, mesh.boundary_facets()]
    # Pairs of corners include a square's diagonals, but no other facet has those.
    joints = np.hstack([np.sort(c, axis=0) for c in itertools.combinations(facets, mesh.dim() - 1)])
    return int((np.unique(joints, axis=1, return_counts=True)[1] > 2).sum())
