"""XDMF's arrays, and meshes of several grids, which meshio does not read."""

import re
import xml.etree.ElementTree as ET
from pathlib import Path

import numpy as np

from torchpod.files.cells import Block, Groups, RawMesh, rows_by_tag, shape_of
from torchpod.files.reading import Refusal
from torchpod.files.text import decode, encoding_of

_KINDS = {"Float": "f", "Int": "i", "UInt": "u", "Char": "i", "UChar": "u"}


def read_grids(file: Path) -> RawMesh | None:
    """The mesh of a time series, or one with its tags in further grids, as FEniCSx has them.

    A file of one grid gives None.
    """
    root = read_xml(file)
    if len(root.findall(".//Grid")) < 2:
        return None
    series = [grid for grid in root.iter("Grid") if grid.get("CollectionType", "").lower() == "temporal"]
    later = {step for collection in series for step in collection.findall("Grid")[1:]}
    grids = [grid for grid in root.iter("Grid") if grid not in later]
    geometries = [geometry for grid in grids for geometry in grid.findall("Geometry")]
    layout = geometries[0].get("GeometryType") or geometries[0].get("Type", "XYZ")
    if layout not in ("X", "XY", "XYZ"):
        raise Refusal(f"its geometry is of type {layout}. Export it as an unstructured grid.")
    points, *others = (
        data_of(geometry, root, file.parent).reshape(-1, len(layout)) for geometry in geometries
    )
    if not all(np.array_equal(points, other) for other in others):
        raise Refusal("its grids have points of their own. Merge them into one grid.")
    parts = [part for grid in grids for part in _tagged_blocks(grid, root, file.parent)]
    for block, tags in parts:
        is_alone = len({name for other, named in parts if other.dim == block.dim for name in named}) == 1
        for name, values in tags.items():
            prefix = "" if is_alone else f"{name}:"
            block.groups.update({f"{prefix}{tag}": rows for tag, rows in rows_by_tag(values).items()})
    return RawMesh(points, [block for block, _ in parts])


def blocks_of(topology: ET.Element, root: ET.Element, folder: Path) -> list[Block]:
    from meshio.xdmf.common import translate_mixed_cells, xdmf_to_meshio_type

    kind = (topology.get("TopologyType") or topology.attrib["Type"]).lower()
    nodes = data_of(topology, root, folder).astype(np.int64)
    if kind == "mixed":
        return [Block(shape_of(cells.type), cells.data) for cells in translate_mixed_cells(nodes.ravel())]
    shape = shape_of({name.lower(): known for name, known in xdmf_to_meshio_type.items()}[kind])
    count = len(nodes) if nodes.ndim == 2 else int(topology.attrib["NumberOfElements"])
    return [Block(shape, nodes.reshape(count, -1))] if count else []


def _tagged_blocks(grid: ET.Element, root: ET.Element, folder: Path) -> list[tuple[Block, Groups]]:
    if (topology := grid.find("Topology")) is None:
        return []
    blocks = blocks_of(topology, root, folder)
    ends = np.cumsum([0] + [len(block.nodes) for block in blocks])
    tags = {}
    for attribute in grid.findall("Attribute[@Center='Cell']"):
        values = data_of(attribute, root, folder).ravel()
        is_whole = values.dtype.kind in "iu" or kind_of(attribute.find("DataItem")) != "f"
        if is_whole and len(values) == ends[-1]:
            tags[attribute.get("Name", "")] = values
    return [(b, {name: v[ends[k] : ends[k + 1]] for name, v in tags.items()}) for k, b in enumerate(blocks)]


def read_xml(file: Path) -> ET.Element:
    data = file.read_bytes()
    if encoding_of(data) == "utf-8" and data.startswith(b"<?xml"):
        return ET.fromstring(data)
    return ET.fromstring(re.sub(r"^\s*<\?xml[^>]*>", "", decode(data), count=1))


def kind_of(item: ET.Element | None) -> str:
    return "" if item is None else _KINDS[item.get("DataType") or item.get("NumberType", "Float")]


def data_of(parent: ET.Element, root: ET.Element, folder: Path) -> np.ndarray:
    items = parent.findall("DataItem")
    if len(items) != 1:
        raise Refusal("it is a checkpoint, whose unknowns have an order of their own. Export nodal values.")
    return item_values(items[0], root, folder)


def item_values(item: ET.Element, root: ET.Element, folder: Path) -> np.ndarray:
    if reference := item.get("Reference"):
        target = (item.text or "").strip() if reference == "XML" else reference
        item = root.findall("." + target.removeprefix("/Xdmf"))[0]
    if item.get("ItemType", "Uniform").lower() == "hyperslab":
        slab, source = (_uniform(part, folder) for part in item.findall("DataItem"))
        starts, strides, counts = slab.astype(np.int64).reshape(3, -1)
        return source[
            np.ix_(*(a + s * np.arange(n) for a, s, n in zip(starts, strides, counts, strict=True)))
        ]
    return _uniform(item, folder)


def _uniform(item: ET.Element, folder: Path) -> np.ndarray:
    if item.get("ItemType", "Uniform").lower() != "uniform":
        raise Refusal(f"it has data of ItemType {item.get('ItemType')!r}. Export plain arrays.")
    text, shape = (item.text or "").strip(), [int(n) for n in item.get("Dimensions", "-1").split()]
    storage = item.get("Format", "XML").upper()
    if storage == "XML":
        return np.array(text.split(), dtype=float).reshape(shape)
    if storage == "BINARY":
        order = {"Big": ">", "Little": "<"}.get(item.get("Endian", ""), "=")
        is_byte = (item.get("DataType") or item.get("NumberType", "")).endswith("Char")
        dtype = f"{order}{kind_of(item)}{1 if is_byte else item.get('Precision', 4)}"
        return np.fromfile(folder / text, dtype, np.prod(shape), offset=int(item.get("Seek", 0))).reshape(
            shape
        )
    import h5py

    name, dataset = re.split(r":(?=/)|:(?!.*:)", text, maxsplit=1)
    with h5py.File(folder / name, "r") as heavy:
        return heavy[dataset][()]
