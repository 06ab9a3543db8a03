"""Fields over time, for ParaView (XDMF, VTU) and for other codes (npy). Each is written state by state."""

import re
import xml.etree.ElementTree as ET
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

import h5py
import meshio
import numpy as np

from ...files.atomic import replacing
from ...problems.grid import Grid

States = Iterable[tuple[float, np.ndarray]]  # times, each with its (species, nodes)

_TOPOLOGIES = {
    "line": "Polyline",
    "triangle": "Triangle",
    "quad": "Quadrilateral",
    "tetra": "Tetrahedron",
    "hexahedron": "Hexahedron",
}
_MIRRORED = {
    "tetra": [0, 2, 1, 3],
    "hexahedron": [0, 3, 2, 1, 4, 7, 6, 5],
    "triangle": [0, 2, 1],
    "quad": [0, 3, 2, 1],
}
_EDGES = {"tetra": [1, 2, 3], "hexahedron": [1, 3, 4], "triangle": [1, 2], "quad": [1, 3]}  # from corner 0


def _linear_mesh(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Points in 3D and first-order cells, none inside out: ParaView would count its volume as negative."""
    cells = grid.linear_cells().astype(np.int64)
    if grid.kind in _EDGES:
        inverted = np.linalg.det(grid.points[cells[:, _EDGES[grid.kind]]] - grid.points[cells[:, :1]]) < 0
        cells[inverted] = cells[inverted][:, _MIRRORED[grid.kind]]
    return np.pad(grid.points, ((0, 0), (0, 3 - grid.points.shape[1]))), cells


def write_xdmf(path: Path, grid: Grid, species: Sequence[str], states: States) -> None:
    """The arrays go to NAME.xdmf.h5, with the mesh once. A plain NAME.h5 may well be the user's own."""
    heavy = path.with_name(f"{path.name}.h5")
    root = ET.Element("Xdmf", Version="3.0")
    series = ET.SubElement(
        ET.SubElement(root, "Domain"), "Grid", GridType="Collection", CollectionType="Temporal"
    )
    with replacing(path) as index, replacing(heavy) as temporary, h5py.File(temporary, "w") as file:
        file["points"], file["cells"] = _linear_mesh(grid)
        shape = dict(zip(("NumberOfElements", "NodesPerElement"), map(str, file["cells"].shape), strict=True))
        for number, (t, state) in enumerate(states):
            step = ET.SubElement(series, "Grid", Name=f"step {number}", GridType="Uniform")
            ET.SubElement(step, "Time", Value=repr(t))
            _refer(
                ET.SubElement(step, "Topology", shape, TopologyType=_TOPOLOGIES[grid.kind]),
                heavy,
                file["cells"],
            )
            _refer(ET.SubElement(step, "Geometry", GeometryType="XYZ"), heavy, file["points"])
            for k, (name, values) in enumerate(zip(species, state[:, grid.node], strict=True)):
                attribute = ET.SubElement(step, "Attribute", Name=name, AttributeType="Scalar", Center="Node")
                _refer(attribute, heavy, file.create_dataset(f"species_{k}/{number}", data=values))
        _write_xml(index, root)


def _refer(parent: ET.Element, heavy: Path, data: h5py.Dataset) -> None:
    kind, sizes = "Float" if data.dtype.kind == "f" else "Int", " ".join(map(str, data.shape))
    item = ET.SubElement(parent, "DataItem", DataType=kind, Dimensions=sizes, Format="HDF")
    item.set("Precision", str(data.dtype.itemsize))
    item.text = f"{heavy.name}:{data.name}"


def write_pvd(path: Path, grid: Grid, species: Sequence[str], states: States) -> None:
    """One VTU file a time, in the folder NAME.pvd.steps. They replace an older series once all are written."""
    folder = path.with_name(f"{path.name}.steps")
    folder.mkdir(exist_ok=True)
    try:
        written = _write_steps(path, folder, grid, species, states)
    except BaseException:
        with suppress(OSError):
            folder.rmdir()
        raise
    for file in folder.iterdir():  # what is left of a longer series would pass for a part of this one
        if re.fullmatch(r"step_\d{6,}\.vtu", file.name) and file not in written:
            file.unlink()


def _write_steps(path: Path, folder: Path, grid: Grid, species: Sequence[str], states: States) -> set[Path]:
    (points, cells), written = _linear_mesh(grid), set()
    root = ET.Element("VTKFile", type="Collection", version="0.1")
    collection = ET.SubElement(root, "Collection")
    with replacing(path) as index, ExitStack() as pending:
        for number, (t, state) in enumerate(states):
            file = folder / f"step_{number:06d}.vtu"
            # meshio writes in the locale's encoding and escapes nothing, so the names go in as ASCII.
            names = [name.encode("ascii", "xmlcharrefreplace").decode() for name in species]
            mesh = meshio.Mesh(
                points, [(grid.kind, cells)], dict(zip(names, state[:, grid.node], strict=True))
            )
            meshio.vtu.write(pending.enter_context(replacing(file)), mesh)
            ET.SubElement(collection, "DataSet", timestep=repr(t), file=f"{folder.name}/{file.name}")
            written.add(file)
        _write_xml(index, root)
    return written


def _write_xml(path: Path, root: ET.Element) -> None:
    ET.indent(root)
    ET.ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)


def write_npy(path: Path, count: int, states: States) -> None:
    """`(count, species, nodes)`, in the model's own order of nodes. It needs no mesh."""
    with replacing(path) as temporary, open(temporary, "wb") as file:
        for number, (_, state) in enumerate(states):
            if number == 0:
                header = {"descr": state.dtype.str, "fortran_order": False, "shape": (count, *state.shape)}
                np.lib.format.write_array_header_1_0(file, header)
            file.write(state.tobytes())
