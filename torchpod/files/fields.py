"""Fields on meshes: those of VTU and similar files, and the time series of XDMF and PVD."""

import re
import xml.etree.ElementTree as ET
from collections.abc import Collection
from pathlib import Path

import numpy as np

from torchpod.errors import choices
from torchpod.files.arrays import real_values
from torchpod.files.columns import check_increasing
from torchpod.files.meshio_files import load
from torchpod.files.reading import Refusal
from torchpod.files.text import decode, encoding_of

_BOOKKEEPING = re.compile(r"vtk[A-Z]|gmsh:|skfem:")
_KINDS = {"Float": "f", "Int": "i", "UInt": "u", "Char": "i", "UChar": "u"}


def mesh_field(file: Path, file_format: str, variable: str | None) -> tuple[np.ndarray, np.ndarray]:
    """One snapshot (1, n) of point or cell data, and the points."""
    mesh = load(file, file_format)
    fields = {name: np.concatenate(parts) for name, parts in mesh.cell_data.items()} | mesh.point_data
    name = _choose(fields, [name for name in fields if fields[name].dtype.kind == "f"], variable)
    if name not in mesh.point_data and file_format == "vtu" and file.read_bytes().count(b"<Piece") > 1:
        raise Refusal("it has cell data in several pieces. Merge them, as ParaView's Merge Blocks does.")
    return real_values(fields[name], repr(name)).reshape(1, -1), mesh.points


def pvd_files(file: Path) -> list[Path]:
    """The files of a ParaView collection, by time."""
    entries = [(float(e.get("timestep", 0)), e.attrib["file"]) for e in _xml(file).iter("DataSet")]
    if not entries or len({time for time, _ in entries}) < len(entries):
        raise Refusal("it does not list exactly one file for each time. Give a pattern for the files.")
    return [file.parent / name.replace("\\", "/") for _, name in sorted(entries)]


def xdmf_snapshots(file: Path, variable: str | None, check_times: bool) -> np.ndarray:
    """(N, n). The steps of each field may be in a temporal collection of their own, as FEniCS has them."""
    root = _xml(file)
    steps: dict[str, list[tuple[str | None, ET.Element]]] = {}
    in_time: set[ET.Element] = set()
    for collection in root.iter("Grid"):
        if collection.get("CollectionType", "").lower() == "temporal":
            in_time.update(collection.iter("Grid"))
        elif collection.find("Grid") is not None and len(collection.findall("Grid[Attribute]")) > 1:
            raise Refusal("its mesh is a collection of pieces. Merge them into one grid.")
    for grid in root.iter("Grid"):
        time = grid.find("Time")
        for attribute in grid.findall("Attribute") if grid in in_time or not in_time else []:
            value = None if time is None else time.get("Value")
            steps.setdefault(attribute.get("Name", ""), []).append((value, attribute))
    floats = [name for name, found in steps.items() if _kind(found[0][1].find("DataItem")) == "f"]
    name = _choose(steps, floats, variable)
    if check_times:
        check_increasing(np.array([float(t) for t, _ in steps[name] if t is not None]), repr(name))
    rows = [
        real_values(_data(attribute, root, file.parent), f"step {k} of {name!r}").ravel()
        for k, (_, attribute) in enumerate(steps[name])
    ]
    if len(sizes := {len(row) for row in rows}) > 1:
        raise Refusal(f"the steps of {name!r} have {sorted(sizes)} values. Interpolate them to one mesh.")
    return np.stack(rows)


def _choose(names: Collection[str], floats: list[str], variable: str | None) -> str:
    """Whole numbers are tags rather than solutions, unless there is nothing else."""
    if variable is not None:
        if variable not in names:
            raise Refusal(f"it has no field {variable!r}. {choices(variable, names)}")
        return variable
    candidates = [name for name in floats or names if not _BOOKKEEPING.match(name)]
    if not candidates:
        raise Refusal("it has no fields. Export the solution with the mesh.")
    if len(candidates) > 1:
        raise Refusal(f"it has the fields {', '.join(map(repr, candidates))}. Choose one with variable=.")
    return candidates[0]


def _xml(file: Path) -> ET.Element:
    data = file.read_bytes()
    if encoding_of(data) == "utf-8" and data.startswith(b"<?xml"):
        return ET.fromstring(data)
    return ET.fromstring(re.sub(r"^\s*<\?xml[^>]*>", "", decode(data), count=1))


def _kind(item: ET.Element | None) -> str:
    return "" if item is None else _KINDS[item.get("DataType") or item.get("NumberType", "Float")]


def _data(attribute: ET.Element, root: ET.Element, folder: Path) -> np.ndarray:
    items = attribute.findall("DataItem")
    if len(items) != 1:
        raise Refusal("it is a checkpoint, whose unknowns have an order of their own. Export nodal values.")
    item = items[0]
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
        dtype = f"{order}{_kind(item)}{1 if is_byte else item.get('Precision', 4)}"
        return np.fromfile(folder / text, dtype, np.prod(shape), offset=int(item.get("Seek", 0))).reshape(
            shape
        )
    import h5py

    name, dataset = re.split(r":(?=/)|:(?!.*:)", text, maxsplit=1)
    with h5py.File(folder / name, "r") as heavy:
        return heavy[dataset][()]
