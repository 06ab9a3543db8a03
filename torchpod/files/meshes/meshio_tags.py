"""Meshes that meshio reads, and the many places in which their formats keep tags."""

import re
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from torchpod.files.cells import Block, Groups, RawMesh, add_to_group, rows_by_tag, shape_of, side_block
from torchpod.files.meshes.meshio_files import check_vtk_cells, load
from torchpod.files.reading import Refusal
from torchpod.files.text import decode

if TYPE_CHECKING:
    import meshio

_NATIVE_TAGS = re.compile(r"gmsh:physical|cell_tags|\w+:(ref|tag|index|material)|CellEntityIds")
_NAMED_LIKE_TAGS = re.compile(r"(?i)physical|geometrical|material|region|domain|marker|zone|tag")
_NOT_TAGS = re.compile(r"(?i)skfem:|vtk|global.*id|pedigree|cell_ids")
# A thousand regions are plausible. More values than that number the cells.
_MOST_TAGS = 1000
POLYHEDRAL = "it has polyhedral cells. Tetrahedralize it."

Names = dict[tuple[int, int], list[str]]  # by dimension and tag


def read_with_meshio(path: Path, file_format: str) -> RawMesh:
    mesh = load(path, file_format)
    _check_whole(mesh, path, file_format)
    blocks = [block_of(cells) for cells in mesh.cells]
    _add_tag_arrays(blocks, mesh.cell_data, _names(mesh, path, file_format))
    for name, parts in mesh.cell_sets.items():
        for block, rows in zip(blocks, parts, strict=False):
            if rows is not None and len(rows):
                add_to_group(block.groups, name, _rows_of_set(rows, block, blocks, file_format))
    node_sets: Groups = {name: np.asarray(nodes, np.int64) for name, nodes in mesh.point_sets.items()}
    for tag, groups in getattr(mesh, "point_tags", {}).items():
        for name in groups:
            add_to_group(node_sets, name, np.flatnonzero(mesh.point_data.get("point_tags", []) == tag))
    blocks += _skfem_groups(mesh.cell_data, blocks)
    return RawMesh(np.asarray(mesh.points), blocks, node_sets, labels=getattr(mesh, "points_id", None))


def tagged_mesh(
    points: np.ndarray,
    blocks: list[Block],
    cell_data: dict[str, np.ndarray],
    field_data: dict[str, np.ndarray],
) -> RawMesh:
    """With the tags among `cell_data`, whose arrays run through all the blocks."""
    ends = np.cumsum([len(block.nodes) for block in blocks])[:-1]
    parts = {name: np.split(values, ends) for name, values in cell_data.items()} if blocks else {}
    _add_tag_arrays(blocks, parts, _tag_names(field_data))
    return RawMesh(points, blocks + _skfem_groups(parts, blocks))


def _add_tag_arrays(blocks: list[Block], cell_data: dict[str, list[np.ndarray]], names: Names) -> None:
    arrays = _tag_arrays(cell_data)
    native = [key for key in arrays if _NATIVE_TAGS.fullmatch(key)]
    plain = native or (list(arrays) if len(arrays) == 1 else [])
    for key, tags in arrays.items():
        _add_tags(blocks, tags, "" if key in plain[:1] else f"{key}:", names, key)


def _check_whole(mesh: "meshio.Mesh", path: Path, file_format: str) -> None:
    """Refuses files of which meshio takes in only a part."""
    if file_format == "vtk":
        check_vtk_cells(path, mesh)
    if file_format == "nastran" and np.any(mesh.point_data.get("nastran:ref", 0)):
        raise Refusal("some of its points are in a local coordinate system. Export them in the basic one.")
    if file_format == "tecplot":
        text = decode(path.read_bytes(), strict=False).upper()
        if (zones := len(re.findall(r"(?m)^\s*ZONE\b", text)) - text.count("CONNECTIVITYSHAREZONE")) > 1:
            raise Refusal(f"it has {zones} zones. Merge them, or export one.")


def block_of(cells: "meshio.CellBlock") -> Block:
    if cells.type.startswith("polyhedron"):
        raise Refusal(POLYHEDRAL)
    shape, nodes = shape_of(cells.type), np.asarray(cells.data, np.int64)
    if shape == "polygon":
        shape = {3: "triangle", 4: "quad"}.get(nodes.shape[1], shape)
    return Block(shape, nodes.reshape(len(nodes), -1) if nodes.size else nodes)


def _rows_of_set(rows: np.ndarray, block: Block, blocks: list[Block], file_format: str) -> np.ndarray:
    rows = np.asarray(rows, np.int64)
    if file_format == "flac3d":  # Its reader counts through all the blocks.
        before = blocks[: [id(other) for other in blocks].index(id(block))]
        rows = rows - sum(len(other.nodes) for other in before)
    return rows


def _tag_arrays(cell_data: dict[str, list[np.ndarray]]) -> dict[str, list[np.ndarray]]:
    arrays = {}
    for key, parts in cell_data.items():
        if _NOT_TAGS.match(key) or not parts or any(part.size != len(part) for part in parts):
            continue
        values = np.unique(np.concatenate([part.ravel() for part in parts]))
        whole = values.dtype.kind == "f" and _NAMED_LIKE_TAGS.search(key) and not (values % 1).any()
        if (values.dtype.kind in "iu" or whole) and (len(values) <= _MOST_TAGS or _NATIVE_TAGS.match(key)):
            arrays[key] = [part.ravel().astype(np.int64) for part in parts]
    if any(part.any() for part in arrays.get("gmsh:physical", [])):
        arrays.pop("gmsh:geometrical", None)
    else:
        arrays.pop("gmsh:physical", None)
    return arrays


def _tag_names(field_data: dict[str, np.ndarray]) -> Names:
    """meshio keeps the name of a tag as that of an array (tag, dimension)."""
    return {
        (int(value[1]), int(value[0])): [name]
        for name, value in field_data.items()
        if np.shape(value) == (2,) and np.asarray(value).dtype.kind in "iu"
    }


def _names(mesh: "meshio.Mesh", path: Path, file_format: str) -> Names:
    names = _tag_names(mesh.field_data)
    for tag, groups in getattr(mesh, "cell_tags", {}).items():
        names |= {(dim, int(tag)): list(groups) for dim in range(4)}
    if file_format == "obj":
        groups = re.findall(r"(?m)^[ \t]*g\b[ \t]*(.*)", decode(path.read_bytes(), strict=False))
        names = {(2, tag): line.split() for tag, line in enumerate(groups)}
    if file_format == "su2":
        tag, text = 0, decode(path.read_bytes(), strict=False)
        for marker in re.findall(r"(?m)^\s*MARKER_TAG=[ \t]*(.*\S)", text):
            tag = int(marker) if marker.isdigit() else tag + 1  # as meshio numbers them
            names[mesh.points.shape[1] - 1, tag] = [marker]
    return names


def _add_tags(blocks: list[Block], tags: list[np.ndarray], prefix: str, names: Names, key: str) -> None:
    """Zero is a tag like any other, unless it is the only one or the format keeps it for "untagged"."""
    pairs = list(zip(blocks, tags, strict=True))
    tagged = set() if key in ("gmsh:physical", "cell_tags") else {b.dim for b, part in pairs if part.any()}
    for block, part in pairs:
        for tag, rows in rows_by_tag(part).items():
            given = None if prefix else names.get((block.dim, tag))
            numbered = key != "obj:group_ids" and (tag or block.dim in tagged)
            for name in given or ([f"{prefix}{tag}"] if numbered else []):
                add_to_group(block.groups, name, rows)


def _skfem_groups(cell_data: dict[str, list[np.ndarray]], blocks: list[Block]) -> list[Block]:
    """scikit-fem saves a region as a flag for each cell, and a boundary as a bit for each side."""
    from skfem.io.meshio import INV_HEX_MAPPING, MESH_TYPE_MAPPING

    facets = []
    for key, parts in cell_data.items():
        if key.startswith("skfem:s:"):
            add_to_group(blocks[0].groups, key[8:], np.flatnonzero(parts[0]))
        elif key.startswith("skfem:b:"):
            block = blocks[0]
            for bit, side in enumerate(MESH_TYPE_MAPPING[block.shape].elem.refdom.facets):
                corners = [INV_HEX_MAPPING[c] if block.shape == "hexahedron" else c for c in side]
                rows = np.flatnonzero(parts[0].astype(np.int64) >> bit & 1)
                facets.append(side_block(block, rows, corners, key[8:]))
    return facets
