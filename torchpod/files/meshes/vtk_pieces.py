"""The pieces of an unstructured grid, as VTU, PVTU and legacy VTK files hold them."""

import re
import xml.etree.ElementTree as ET
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import numpy as np

from torchpod.files.meshes.meshio_files import check_vtk_cells, load
from torchpod.files.meshes.vtk_xml import VtkXml
from torchpod.files.reading import Refusal

# meshio passes over the field data that a legacy file has before its points.
_LEGACY_TIME = re.compile(rb"(?m)^(?:TIME|Time|time|TimeValue) 1 1 (double|float)\r?\n")


@dataclass(frozen=True, eq=False)
class Array:
    """`load()` gives (points or cells, ...)."""

    is_float: bool
    load: Callable[[], np.ndarray]


@dataclass(frozen=True, eq=False)
class Cells:
    """`nodes` lists the points of one cell after another. `sizes` and VTK's `types` have an entry for each cell."""

    nodes: np.ndarray
    sizes: np.ndarray
    types: np.ndarray


@dataclass(frozen=True, eq=False)
class Piece:
    """`cells()` refuses where the file's cells cannot all be had. `global_ids` names an array of `point_data`."""

    file: Path
    points: np.ndarray
    cells: Callable[[], Cells]
    point_data: dict[str, Array]
    cell_data: dict[str, Array]
    field_data: dict[str, Array]
    global_ids: str | None = None


def read_pieces(file: Path) -> list[Piece]:
    """Those that have points."""
    if file.suffix.lower() == ".vtk":
        return [_legacy_piece(file)]
    document = VtkXml(file)
    if (grid := document.root.find("PUnstructuredGrid")) is not None:
        sources = [name for piece in grid.findall("Piece") if (name := piece.get("Source"))]
        parts = [VtkXml(file.parent / name.replace("\\", "/")) for name in sources]
        return [piece for part in parts for piece in _xml_pieces(part, _field_data(document, grid))]
    return _xml_pieces(document, {})


def _xml_pieces(document: VtkXml, inherited: dict[str, Array]) -> list[Piece]:
    if (grid := document.root.find("UnstructuredGrid")) is None:
        raise Refusal(
            f"{document.file.name} holds {document.root.get('type', 'something else')}, and no UnstructuredGrid. "
            "Convert it, as ParaView's Append Datasets does."
        )
    field_data = inherited | _field_data(document, grid)
    return [
        _xml_piece(document, piece, field_data | _field_data(document, piece))
        for piece in grid.findall("Piece")
        if int(piece.attrib["NumberOfPoints"])
    ]


def _xml_piece(document: VtkXml, piece: ET.Element, field_data: dict[str, Array]) -> Piece:
    points, cells = int(piece.attrib["NumberOfPoints"]), int(piece.get("NumberOfCells", 0))
    if len(coordinates := list(document.arrays(piece.find("Points")).values())) != 1:
        raise document.damaged("a piece", "it has no array of points")
    point_data = piece.find("PointData")
    return Piece(
        document.file,
        document.values(coordinates[0], points).reshape(points, -1),
        cache(partial(_xml_cells, document, piece, cells)),
        _arrays(document, point_data, points),
        _arrays(document, piece.find("CellData") if cells else None, cells, at_least=True),
        field_data,
        None if point_data is None else point_data.get("GlobalIds"),
    )


def _field_data(document: VtkXml, parent: ET.Element) -> dict[str, Array]:
    return _arrays(document, parent.find("FieldData"), None)


def _arrays(
    document: VtkXml, parent: ET.Element | None, count: int | None, at_least: bool = False
) -> dict[str, Array]:
    return {
        name: Array(
            array.get("type", "").startswith("Float"),
            partial(document.values, array, count, at_least=at_least),
        )
        for name, array in document.arrays(parent).items()
    }


def _xml_cells(document: VtkXml, piece: ET.Element, count: int) -> Cells:
    if not count:
        return Cells(*np.zeros((3, 0), np.int64))
    arrays = document.arrays(piece.find("Cells"))
    nodes, ends, types = (
        document.values(arrays[name], length).ravel().astype(np.int64)
        for name, length in (("connectivity", None), ("offsets", count), ("types", count))
    )
    sizes, nodes = np.diff(ends, prepend=0), nodes[: ends[-1]]
    if sizes.min() < 0 or len(nodes) < ends[-1]:
        raise document.damaged("the connectivity", "it does not fit the offsets")
    if len(nodes) and not 0 <= nodes.min() <= nodes.max() < int(piece.attrib["NumberOfPoints"]):
        raise Refusal(
            f"the cells of {document.file.name} refer to points that it does not have. Export it again."
        )
    return Cells(nodes, sizes, types)


def _legacy_piece(file: Path) -> Piece:
    from meshio._vtk_common import meshio_to_vtk_order, meshio_to_vtk_type

    mesh = load(file, "vtk")

    def cells() -> Cells:
        check_vtk_cells(file, mesh)
        parts = [[np.zeros(0, np.int64)] * 3]
        for block in mesh.cells:
            order, count = meshio_to_vtk_order(block.type), len(block)
            nodes = block.data if order is None else block.data[:, order]
            parts.append(
                [
                    nodes.ravel(),
                    np.full(count, nodes.shape[1]),
                    np.full(count, meshio_to_vtk_type[block.type]),
                ]
            )
        return Cells(*(np.concatenate(column).astype(np.int64) for column in zip(*parts, strict=True)))

    def held(data: dict[str, np.ndarray]) -> dict[str, Array]:
        return {
            name: Array(np.asarray(v).dtype.kind == "f", partial(np.asarray, v)) for name, v in data.items()
        }

    cell_data = {name: np.concatenate(parts) for name, parts in mesh.cell_data.items()}
    field_data = mesh.field_data | {k: v for k, v in _legacy_time(file).items() if k not in mesh.field_data}
    return Piece(file, mesh.points, cache(cells), held(mesh.point_data), held(cell_data), held(field_data))


def _legacy_time(file: Path) -> dict[str, np.ndarray]:
    with open(file, "rb") as stream:
        head = stream.read(2048)
    if (stated := _LEGACY_TIME.search(head[:1024])) is None:
        return {}
    if re.search(rb"\nBINARY\s", head):
        return {"TIME": np.frombuffer(head, ">f8" if stated[1] == b"double" else ">f4", 1, stated.end())}
    return {"TIME": np.array([float(head[stated.end() :].split()[0])])}
