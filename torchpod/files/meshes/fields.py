"""Fields on meshes: those of VTU and similar files, and the time series of XDMF and PVD."""

import re
import xml.etree.ElementTree as ET
from collections.abc import Collection
from pathlib import Path

import numpy as np

from torchpod.errors import choices
from torchpod.files.arrays.stored import real_values
from torchpod.files.meshes.meshio_files import check_vtk_cells, load
from torchpod.files.meshes.xdmf import data_of, kind_of, read_xml
from torchpod.files.reading import Refusal
from torchpod.files.tables.snapshots import check_increasing

_BOOKKEEPING = re.compile(r"vtk[A-Z]|gmsh:|skfem:")


def mesh_field(file: Path, file_format: str, variable: str | None) -> tuple[np.ndarray, np.ndarray]:
    """One snapshot (1, n) of point or cell data, and the points."""
    mesh = load(file, file_format)
    fields = {name: np.concatenate(parts) for name, parts in mesh.cell_data.items()} | mesh.point_data
    name = _choose(fields, [name for name in fields if fields[name].dtype.kind == "f"], variable)
    if name not in mesh.point_data:
        check_vtk_cells(file, mesh)
    return real_values(fields[name], repr(name)).reshape(1, -1), mesh.points


def pvd_files(file: Path) -> list[Path]:
    """The files of a ParaView collection, by time."""
    entries = [(float(e.get("timestep", 0)), e.attrib["file"]) for e in read_xml(file).iter("DataSet")]
    if not entries or len({time for time, _ in entries}) < len(entries):
        raise Refusal("it does not list exactly one file for each time. Give a pattern for the files.")
    return [file.parent / name.replace("\\", "/") for _, name in sorted(entries)]


def xdmf_snapshots(file: Path, variable: str | None, check_times: bool) -> np.ndarray:
    """(N, n). The steps of each field may be in a temporal collection of their own, as FEniCS has them."""
    root = read_xml(file)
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
    floats = [name for name, found in steps.items() if kind_of(found[0][1].find("DataItem")) == "f"]
    name = _choose(steps, floats, variable)
    if check_times:
        check_increasing(np.array([float(t) for t, _ in steps[name] if t is not None]), repr(name))
    rows = [
        real_values(data_of(attribute, root, file.parent), f"step {k} of {name!r}").ravel()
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
