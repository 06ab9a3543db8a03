"""DOLFIN's XML meshes, with the markers inside them and in the files NAME_*.xml beside them.

meshio skips the former, and takes each of the latter for cell data.
"""

import glob
import xml.etree.ElementTree as ET
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from torchpod.files.cells import Block, Groups, RawMesh, rows_by_tag
from torchpod.files.meshes.xdmf import read_xml
from torchpod.files.reading import Refusal

_SIMPLICES = {"triangle": ("line", "triangle", 2), "tetrahedron": ("triangle", "tetra", 3)}
_MARKERS = ("mesh_value_collection", "mesh_function", "meshfunction")
_UNMARKED = 2**63 - 1  # DOLFIN writes the largest size_t, which is clipped to this.


def read_dolfin(path: Path) -> RawMesh:
    mesh = read_xml(path).find("mesh")
    if mesh is None or mesh.get("celltype") not in _SIMPLICES:
        raise Refusal("it is no DOLFIN mesh of triangles or tetrahedra. Export the mesh as XDMF.")
    facet_shape, shape, dim = _SIMPLICES[mesh.attrib["celltype"]]
    points = _rows(mesh.findall("vertices/*"), list("xyz"[: int(mesh.attrib["dim"])]), float)
    cells = np.sort(_rows(mesh.findall("cells/*"), [f"v{k}" for k in range(dim + 1)], np.int64))
    # DOLFIN sorts a cell's vertices, puts side k opposite vertex k, and numbers facets in sorted order.
    sides = np.stack([np.delete(cells, k, axis=1) for k in range(dim + 1)], axis=1)
    facets, facet_of = np.unique(sides.reshape(-1, dim), axis=0, return_inverse=True)
    facet_of = facet_of.reshape(cells.shape)
    regions: Groups = {}
    boundaries: Groups = {}
    cautions = []
    for name, source, markers in sorted(_markers(path, mesh), key=lambda found: -int(found[2].attrib["dim"])):
        of_cells = int(markers.attrib["dim"]) == dim
        if not of_cells and int(markers.attrib["dim"]) != dim - 1:
            continue
        tags = _tags(markers, np.arange(len(cells))[:, None] if of_cells else facet_of)
        if tags is None:
            cautions.append(f"the markers in {source} do not fit it, and are left out. Export them again.")
        elif of_cells:
            regions[name] = tags
        elif len(inner := np.unique(tags[_inside_regions(facet_of, list(regions.values()))])) < 2:
            boundaries[name] = np.where(np.isin(tags, inner), _UNMARKED, tags)
        elif markers.tag == "mesh_value_collection":
            boundaries[name] = tags
        else:
            cautions.append(
                f"the facet markers in {source} are left out: some lie inside a region, as they do when an "
                "old DOLFIN numbered the facets. Read the mesh that it was converted from."
            )
    blocks = [Block(shape, cells), Block(facet_shape, facets)]
    for block, arrays in zip(blocks, (regions, boundaries), strict=True):
        for name, tags in arrays.items():
            prefix = f"{name}:" if len(arrays) > 1 else ""
            block.groups.update({f"{prefix}{k}": v for k, v in rows_by_tag(tags).items() if k != _UNMARKED})
    return RawMesh(points, blocks, cautions=cautions)


def _rows(entries: list[ET.Element], keys: list[str], dtype: type) -> np.ndarray:
    entries = sorted(entries, key=lambda entry: int(entry.attrib["index"]))
    return np.array([[entry.attrib[key] for key in keys] for entry in entries], dtype).reshape(-1, len(keys))


def _markers(path: Path, mesh: ET.Element) -> Iterator[tuple[str, str, ET.Element]]:
    """Each set of whole-numbered markers, with a name for it and the name of its file."""
    roots = {path: mesh}
    others: list[str] = []
    for file in sorted(path.parent.glob(f"{glob.escape(path.stem)}_*.xml"), key=lambda file: file.stem):
        with open(file, "rb") as stream:
            start = stream.read(4096)
        if b"celltype" in start:  # Another mesh, such as NAME_fine.xml, has files of its own.
            others.append(f"{file.stem}_")
        elif any(tag.encode() in start for tag in _MARKERS) and not file.name.startswith(tuple(others)):
            try:
                roots[file] = read_xml(file)
            except ET.ParseError:
                raise Refusal(f"{file.name} beside it is damaged or cut short. Export it again.") from None
    for file, root in roots.items():
        for markers in (element for tag in _MARKERS for element in root.iter(tag)):
            if "dim" in markers.attrib and markers.get("type") in ("int", "uint", "size_t"):
                yield file.stem.removeprefix(f"{path.stem}_"), file.name, markers


def _tags(markers: ET.Element, entity_of: np.ndarray) -> np.ndarray | None:
    """The tag of each entity, or None if the markers are those of another mesh."""
    tags = np.full(entity_of.max() + 1, _UNMARKED)
    if markers.tag == "mesh_value_collection":
        places = [(int(entry.attrib["cell_index"]), int(entry.attrib["local_entity"])) for entry in markers]
        if any(cell >= len(entity_of) for cell, _ in places):
            return None
        indices = [entity_of[place] for place in places]
    elif int(markers.attrib["size"]) == len(tags):
        indices = [int(entry.attrib["index"]) for entry in markers]
    else:
        return None
    tags[indices] = [min(int(entry.attrib["value"]), _UNMARKED) for entry in markers]
    return tags


def _inside_regions(facet_of: np.ndarray, regions: list[np.ndarray]) -> np.ndarray:
    """The facets between two cells with the same tags. A value that they all have means "unmarked"."""
    order = np.argsort(facet_of, axis=None)
    facets, cells = facet_of.ravel()[order], order // facet_of.shape[1]
    inside = facets[1:] == facets[:-1]
    for tags in regions:
        inside &= np.diff(tags[cells]) == 0
    return facets[1:][inside]
