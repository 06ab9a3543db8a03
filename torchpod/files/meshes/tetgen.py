"""TetGen's .node and .ele files, with the markers of the .face file that meshio leaves out."""

import re
from pathlib import Path

import numpy as np

from torchpod.files.cells import Block, Groups, RawMesh, positions, rows_by_tag
from torchpod.files.reading import Refusal
from torchpod.files.text import decode


def read_tetgen(path: Path) -> RawMesh:
    (_, dim, *_), nodes = _table(path.with_suffix(".node"))
    if dim != 3:
        raise Refusal("it is a 2D mesh, as Triangle writes them. Convert it to Gmsh's format or to VTU.")
    (_, width, *_), cells = _table(path.with_suffix(".ele"))
    labels = nodes[:, 0]
    regions = _groups(cells[:, 1 + width]) if cells.shape[1] > 1 + width else {}
    blocks = [Block("tetra", positions(labels, cells[:, 1 : 1 + width]), regions)]
    if path.with_suffix(".face").is_file():
        (_, *marked), faces = _table(path.with_suffix(".face"))
        if any(marked) and faces.size:
            # Of the faces of second-order cells, some versions list three nodes and others six.
            markers = faces[:, 7 if width == 10 and faces.shape[1] > 7 else 4]
            faces, markers = faces[markers != 0], markers[markers != 0]
            corners = positions(labels, faces[:, 1:4])
            if (corners < 0).any():
                raise Refusal("its .face file refers to points that it does not have. Export it again.")
            blocks.append(Block("triangle", corners, _groups(markers)))
    return RawMesh(nodes[:, 1:4], blocks)


def _table(path: Path) -> tuple[list[int], np.ndarray]:
    """The first line, which begins with the number of rows, and the rows."""
    lines = re.sub("#.*", "", decode(path.read_bytes(), strict=False)).split("\n")
    header, *rows = [line.split() for line in lines if line.strip()] or [[]]
    if not header or len(rows) != int(header[0]) or len({len(row) for row in rows}) > 1:
        raise Refusal(f"its {path.suffix} file is cut short or damaged. Export it again.")
    return [int(word) for word in header], np.array(rows, float, ndmin=2)


def _groups(tags: np.ndarray) -> Groups:
    """A region's attribute may be any real number."""
    values, indices = np.unique(tags, return_inverse=True)
    return {f"{values[index]:.15g}": rows for index, rows in rows_by_tag(indices).items()}
