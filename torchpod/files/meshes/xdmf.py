"""XDMF's arrays and meshes."""

import re
import xml.etree.ElementTree as ET
from pathlib import Path

import numpy as np

from torchpod.files.cells import Block, Groups, RawMesh, rows_by_tag, shape_of
from torchpod.files.meshes.meshio_tags import tagged_mesh
from torchpod.files.reading import Refusal
from torchpod.files.text import decode, encoding_of

_KINDS = {"Float": "f", "Int": "i", "UInt": "u", "Char": "i", "UChar": "u"}


def read_xdmf(file: Path) -> RawMesh:
    """The mesh of one grid or of a time series, or one with its tags in further grids, as FEniCSx has them."""
    root = read_xml(file)
    series = [grid for grid in root.iter("Grid") if grid.get("CollectionType", "").lower() == "temporal"]
    later = {step for collection in series for step in collection.findall("Grid")[1:]}
    grids = [grid for grid in root.iter("Grid") if grid not in later]
    geometries = [resolved(geometry, root) for grid in grids for geometry in grid.findall("Geometry")]
    if not geometries:
        raise Refusal("it has no geometry. Export the mesh with it.")
    points, *others = (listed_points(geometry, root, file.parent) for geometry in geometries)
    if len(root.findall(".//Grid")) == 1:
        is_single = all(
            item.get("Precision") == "4" and item.get("Format", "XML") == "XML" for item in geometries[0]
        )
        return _lone_grid(grids[0], points.astype(np.float32) if is_single else points, root, file.parent)
    if not all(np.array_equal(points, other) for other in others):
        raise Refusal("its grids have points of their own. Merge them into one grid.")
    parts = [part for grid in grids for part in _tagged_blocks(grid, root, file.parent)]
    for block, tags in parts:
        is_alone = len({name for other, named in parts if other.dim == block.dim for name in named}) == 1
        for name, values in tags.items():
            prefix = "" if is_alone else f"{name}:"
            block.groups.update({f"{prefix}{tag}": rows for tag, rows in rows_by_tag(values).items()})
    return RawMesh(points, [block for block, _ in parts])


def _lone_grid(grid: ET.Element, points: np.ndarray, root: ET.Element, folder: Path) -> RawMesh:
    """Its tags are as meshio and scikit-fem write them."""
    topology = grid.find("Topology")
    blocks = [] if topology is None else blocks_of(topology, root, folder)
    cell_data = {}
    for attribute in grid.findall("Attribute[@Center='Cell']"):
        values, count = data_of(attribute, root, folder), sum(len(block.nodes) for block in blocks)
        item = resolved(attribute.findall("DataItem")[0], root)
        is_whole_text = kind_of(item) != "f" and item.get("Format", "XML").upper() == "XML"
        cell_data[attribute.get("Name", "")] = (values.astype(np.int64) if is_whole_text else values).reshape(
            count, -1
        )
    tables = [e.text for e in grid.findall("Information") if e.text and e.text.lstrip().startswith("<")]
    names = {
        entry.attrib["key"]: np.array([int(entry.text or ""), int(entry.attrib["dim"])])
        for table in tables
        for entry in ET.fromstring(table.strip()).findall("*[@key][@dim]")
    }
    return tagged_mesh(points, blocks, cell_data, names)


def layout_of(geometry: ET.Element) -> str:
    return (geometry.get("GeometryType") or geometry.get("Type", "XYZ")).upper()


def listed_points(geometry: ET.Element, root: ET.Element, folder: Path) -> np.ndarray:
    """(points, axes), from one array or from one for each axis."""
    if (layout := layout_of(geometry)) in ("X_Y", "X_Y_Z"):
        return np.column_stack(
            [item_values(item, root, folder).ravel() for item in geometry.findall("DataItem")]
        )
    if layout not in ("X", "XY", "XYZ"):
        raise Refusal(f"its geometry is of type {layout}. Export it as an unstructured grid.")
    values = data_of(geometry, root, folder)
    # A writer that leaves the type at its default may still list two coordinates.
    return (
        values
        if values.ndim == 2 and values.shape[1] in (2, 3) and len(layout) > 1
        else values.reshape(-1, len(layout))
    )


def blocks_of(topology: ET.Element, root: ET.Element, folder: Path) -> list[Block]:
    """The cells, with their points counted from 0."""
    from meshio._common import num_nodes_per_cell
    from meshio.xdmf.common import translate_mixed_cells, xdmf_to_meshio_type

    stated = resolved(topology, root).attrib | topology.attrib
    kind = (stated.get("TopologyType") or stated["Type"]).lower()
    if kind.endswith("mesh"):
        raise Refusal(f"its topology is of type {kind}. Export it as an unstructured grid.")
    nodes = data_of(resolved(topology, root), root, folder).astype(np.int64)
    base = int(stated.get("BaseOffset", 0))
    if not nodes.size:
        return []
    if kind == "mixed":
        return [
            Block(shape_of(cells.type), cells.data - base) for cells in translate_mixed_cells(nodes.ravel())
        ]
    cell_type = {name.lower(): known for name, known in xdmf_to_meshio_type.items()}[kind]
    if nodes.ndim != 2 or 1 in nodes.shape:
        nodes = nodes.reshape(-1, int(stated.get("NodesPerElement") or num_nodes_per_cell[cell_type]))
    return [Block(shape_of(cell_type), nodes - base)]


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


def resolved(element: ET.Element, root: ET.Element) -> ET.Element:
    """The element that it refers to, or else itself."""
    if not (reference := element.get("Reference")):
        return element
    target = (element.text or "").strip() if reference == "XML" else reference
    return resolved(root.findall("." + target.removeprefix("/Xdmf"))[0], root)


def item_values(item: ET.Element, root: ET.Element, folder: Path) -> np.ndarray:
    item = resolved(item, root)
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
        # meshio names the file as seen from the working folder.
        file = Path(text) if Path(text).exists() and not (folder / text).exists() else folder / text
        return np.fromfile(file, dtype, np.prod(shape), offset=int(item.get("Seek", 0))).reshape(shape)
    import h5py

    name, dataset = re.split(r":(?=/)|:(?!.*:)", text, maxsplit=1)
    with h5py.File(folder / name, "r") as heavy:
        return heavy[dataset][()]
