"""Exodus II, with the side sets and block names that meshio leaves out."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from torchpod.files.cells import SIDES, Block, Groups, RawMesh, add_to_group, rows_by_tag, side_block
from torchpod.files.reading import Refusal

if TYPE_CHECKING:
    import netCDF4

Variables = dict[str, "netCDF4.Variable"]

EXODUS_SUFFIXES = (".e", ".exo", ".ex2", ".exii", ".g", ".gen")

_SHAPES = {
    "vertex": ("SPH", "CIR"),
    "line": ("BAR", "BEA", "TRU", "EDG", "LIN"),
    "triangle": ("TRI",),
    "quad": ("QUA", "SHE"),
    "tetra": ("TET",),
    "hexahedron": ("HEX",),
    "wedge": ("WED",),
    "pyramid": ("PYR",),
}


def read_exodus(path: Path) -> RawMesh:
    with open_exodus(path) as (variables, dim):
        return _mesh(variables, dim)


@contextmanager
def open_exodus(path: Path) -> Iterator[tuple[Variables, int]]:
    """The file's arrays, and its number of coordinates."""
    import netCDF4

    # From disk, netCDF reads the missing part of a file that is cut short as zeros.
    memory = np.memmap(path, mode="c").data
    try:
        with netCDF4.Dataset("mesh", memory=memory) as file:
            file.set_auto_mask(False)
            file.set_auto_chartostring(False)
            yield file.variables, len(file.dimensions["num_dim"])
    except PermissionError as error:  # netCDF's word for a read beyond the end
        raise Refusal("it is cut short. Copy or export it again.") from error


def points_in(variables: Variables, dim: int) -> np.ndarray:
    if "coord" in variables:
        return variables["coord"][:].T
    return np.column_stack([variables[f"coord{axis}"][:] for axis in "xyz"[:dim]])


def names_in(variables: Variables, key: str) -> list[str]:
    rows = variables[key][:] if key in variables else []
    return [row.tobytes().partition(b"\0")[0].decode(errors="replace").strip() for row in rows]


def _mesh(variables: Variables, dim: int) -> RawMesh:
    points = points_in(variables, dim)
    blocks, skipped_sides = [], []
    for number, name in _numbered(variables, "connect", "eb").items():
        table = variables[f"connect{number}"]
        kind, nodes = table.elem_type.upper(), table[:].astype(np.int64) - 1
        shape = next((shape for shape, starts in _SHAPES.items() if kind.startswith(starts)), None)
        if shape is None:
            raise Refusal(f"it has {kind} elements. Mesh it with simplices, quadrilaterals or hexahedra.")
        blocks.append(Block(shape, nodes, {name: np.arange(len(nodes))}))
        skipped_sides.append(2 if blocks[-1].dim == 2 and _is_shell(variables, blocks, kind, dim) else 0)
    node_sets: Groups = {}
    for number, name in _numbered(variables, "node_ns", "ns").items():
        add_to_group(node_sets, name, variables[f"node_ns{number}"][:].astype(np.int64) - 1)
    labels = variables["node_num_map"][:] if "node_num_map" in variables else None
    return RawMesh(points, blocks + _side_sets(variables, blocks, skipped_sides), node_sets, labels=labels)


def _numbered(variables: Variables, prefix: str, kind: str) -> dict[int, str]:
    """The name, or else the id, of each block or set, by its position in the file."""
    tails = [key.removeprefix(prefix) for key in variables if key.startswith(prefix)]
    ids = variables[f"{kind}_prop1"][:] if f"{kind}_prop1" in variables else []
    names = names_in(variables, f"{kind}_names")
    return {
        n: (names[n - 1] if n <= len(names) else "") or str(ids[n - 1] if n <= len(ids) else n)
        for n in sorted(int(tail) for tail in tails if tail.isdigit())
    }


def _is_shell(variables: Variables, blocks: list[Block], kind: str, dim: int) -> bool:
    """Whether sides 1 and 2 of the last block are its faces, so that its edges count from 3."""
    end = sum(len(block.nodes) for block in blocks)
    used = set()
    for number in _numbered(variables, "elem_ss", "ss"):
        cells = variables[f"elem_ss{number}"][:]
        inside = (end - len(blocks[-1].nodes) < cells) & (cells <= end)
        used |= set(variables[f"side_ss{number}"][:][inside].tolist())
    if max(used, default=0) > len(SIDES[blocks[-1].shape]):
        return True
    return ("SHELL" in kind or (dim == 3 and kind.startswith("TRI"))) and not used & {1, 2}


def _side_sets(variables: Variables, blocks: list[Block], skipped_sides: list[int]) -> list[Block]:
    starts = np.cumsum([0] + [len(block.nodes) for block in blocks])
    facets = []
    for number, name in _numbered(variables, "elem_ss", "ss").items():
        cells, sides = (variables[f"{key}_ss{number}"][:].astype(np.int64) - 1 for key in ("elem", "side"))
        if cells.size and not 0 <= cells.min() <= cells.max() < starts[-1]:
            raise ValueError(f"side set {name} lists elements that do not exist")
        for index, members in rows_by_tag(np.searchsorted(starts, cells, side="right") - 1).items():
            block = blocks[index]
            for side, rows in rows_by_tag(sides[members] - skipped_sides[index]).items():
                if side >= 0:
                    owners = cells[members[rows]] - starts[index]
                    facets.append(side_block(block, owners, SIDES[block.shape][side], name))
    return facets
