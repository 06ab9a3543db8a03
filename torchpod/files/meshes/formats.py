"""`read_mesh`, and which reader a mesh file goes to."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import skfem

from torchpod.errors import choices
from torchpod.files.cells import RawMesh
from torchpod.files.fields import Points
from torchpod.files.meshes.abaqus import read_abaqus
from torchpod.files.meshes.building import build_mesh
from torchpod.files.meshes.dolfin import read_dolfin
from torchpod.files.meshes.exodus import EXODUS_SUFFIXES, read_exodus
from torchpod.files.meshes.gmsh import is_gmsh, read_gmsh
from torchpod.files.meshes.meshio_files import meshio_format
from torchpod.files.meshes.meshio_tags import read_with_meshio
from torchpod.files.meshes.netgen import read_netgen
from torchpod.files.meshes.tetgen import read_tetgen
from torchpod.files.meshes.truncation import UNCOUNTED, signs_of_a_cut
from torchpod.files.meshes.vtk import VTK_SUFFIXES, collection, read_vtk_mesh
from torchpod.files.meshes.xdmf import read_xdmf
from torchpod.files.reading import PathLike, Refusal, reading
from torchpod.files.text import decode, encoding_of

_READERS = {
    "abaqus": read_abaqus,
    "dolfin-xml": read_dolfin,
    "netgen": read_netgen,
    "tetgen": read_tetgen,
    "xdmf": read_xdmf,
}


def read_mesh(path: PathLike) -> skfem.Mesh:
    """The mesh in a file of any format that meshio knows.

    `boundaries` maps names to facets and `subdomains` names to cells; a numeric tag 8 is "8". Cells of mixed
    shapes are split into simplices. Vertices that no cell uses are dropped, and the rest keep their order.
    """
    with reading(path, "a mesh") as file:
        raw = read_raw_mesh(file)
        mesh = build_mesh(raw)
    cautions = raw.cautions + (signs_of_a_cut(raw, mesh) if file.suffix.lower() in UNCOUNTED else [])
    for caution in cautions + _unjoined(mesh):
        warnings.warn(f"Check {path}: {caution}", stacklevel=2)
    cells = [block.nodes for block in raw.blocks if block.dim == mesh.dim()]
    mesh.file_points = replace(Points.of_cells(raw.points, cells), labels=raw.labels)
    return mesh


def _unjoined(mesh: skfem.Mesh) -> list[str]:
    """Results are often saved cell by cell or by partition, and as a mesh they would insulate at every seam."""
    vertices = mesh.p[:, np.unique(mesh.facets[:, mesh.boundary_facets()])]
    if not (repeats := vertices.shape[1] - np.unique(vertices, axis=1).shape[1]):
        return []
    return [
        f"{repeats:,} of its vertices lie at the place of another, so its cells are not joined there and nothing "
        "diffuses across. Unless that is a crack, merge them, as ParaView's Clean to Grid does."
    ]


def file_points(mesh: skfem.Mesh) -> Points | None:
    """All the points of the file that `read_mesh` made this mesh from, in the file's order."""
    return getattr(mesh, "file_points", None)


def read_raw_mesh(file: Path) -> RawMesh:
    """The points, cells and tags as the file lists them."""
    suffix = file.suffix.lower()
    if suffix in EXODUS_SUFFIXES:
        return read_exodus(file)
    if suffix in (".vtu", ".pvtu"):
        return read_vtk_mesh([file])
    if suffix == ".pvd":
        parts = next(iter(collection(file).values()))
        if len(parts) == 1 and parts[0].suffix.lower() != ".pvd":
            return read_raw_mesh(parts[0])
        if any(part.suffix.lower() not in VTK_SUFFIXES for part in parts):
            raise Refusal("it lists pieces that are not VTU or VTK files. Give the solver's own mesh file.")
        return read_vtk_mesh(parts)
    file_format = meshio_format(file)
    if file_format in _READERS:
        return _READERS[file_format](file)
    if file_format in (None, "ansys"):
        data = file.read_bytes()
        if encoding_of(data) is not None:
            data = decode(data, strict=False).encode()
        if is_gmsh(data):
            # scikit-fem saves its names as element data, which is meshio's to read.
            return read_with_meshio(file, "gmsh") if b'\n"skfem:' in data else read_gmsh(data)
        if file_format and not data.lstrip().startswith(b"("):
            raise Refusal("it begins neither as a Gmsh nor as an ANSYS mesh does. Export it again.")
    if file_format is None:
        import meshio

        known = sorted({*meshio.extension_to_filetypes, *EXODUS_SUFFIXES, ".pvtu", ".pvd"} - {".svg"})
        raise Refusal(f"{suffix!r} is not the suffix of a mesh format. {choices(suffix, known)}")
    return read_with_meshio(file, file_format)
