"""Fields in VTU and VTK files, whole or in pieces, and the collections that list such files by time."""

import json
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from torchpod.files.arrays.stored import real_values
from torchpod.files.fields import Points, Request, Snapshots, Source, listed
from torchpod.files.meshes.field_names import choose_field, component_of, described, on_cells
from torchpod.files.meshes.meshio_files import check_vtk_cells, load
from torchpod.files.meshes.xdmf import read_xml
from torchpod.files.names import TIME
from torchpod.files.reading import Refusal
from torchpod.files.text import decode

if TYPE_CHECKING:
    import meshio

Pieces = dict[Path, "meshio.Mesh"]


def collection(file: Path) -> dict[float, list[Path]]:
    """The files of a .pvd or a .series by time. Several at one time are the parts of the mesh."""
    if file.suffix.lower() == ".series":
        entries = [(float(e["time"]), "", e["name"]) for e in json.loads(decode(file.read_bytes()))["files"]]
    else:
        sets = read_xml(file).iter("DataSet")
        entries = [(float(e.get("timestep", 0)), e.get("part", ""), e.attrib["file"]) for e in sets]
    if not entries or len({entry[:2] for entry in entries}) < len(entries):
        raise Refusal("it does not list exactly one file for each time. Give a pattern for the files.")
    steps: dict[float, list[Path]] = {}
    for time, _, name in sorted(entries):
        steps.setdefault(time, []).append(file.parent / name.replace("\\", "/"))
    return steps


def vtk_source(files: Sequence[Path]) -> Source:
    """One step, whose pieces are `files` or those that a .pvtu among them lists."""
    pieces = {piece: load(piece, piece.suffix.lower()[1:]) for file in files for piece in _pieces(file)}
    first = next(iter(pieces.values()))
    names = [*first.point_data, *first.cell_data]
    return Source(names, lambda request: [_snapshot(pieces, request)], partial(_facts, pieces))


def _pieces(file: Path) -> list[Path]:
    if file.suffix.lower() != ".pvtu":
        return [file]
    return [file.parent / piece.attrib["Source"].replace("\\", "/") for piece in read_xml(file).iter("Piece")]


def _fields(mesh: "meshio.Mesh") -> dict[str, np.ndarray]:
    return {name: np.concatenate(parts) for name, parts in mesh.cell_data.items()} | mesh.point_data


def _snapshot(pieces: Pieces, request: Request) -> Snapshots:
    first = next(iter(pieces.values()))
    fields = _fields(first)
    name, component = choose_field(
        fields, [n for n in fields if fields[n].dtype.kind == "f"], request.variable
    )
    if name not in first.point_data:
        if request.on_nodes:
            raise on_cells(name)
        for file, mesh in pieces.items():
            check_vtk_cells(file, mesh)
    whole = np.concatenate([_fields(mesh)[name] for mesh in pieces.values()])
    values = real_values(component_of(whole, name, component), repr(name), finite=not request.on_nodes)[None]
    points = Points.joined(
        [_points(f, mesh) if request.on_nodes else Points(mesh.points) for f, mesh in pieces.items()]
    )
    return Snapshots(repr(name), 1, values.__getitem__, _time(first), lambda: points)


def _points(file: Path, mesh: "meshio.Mesh") -> Points:
    try:
        check_vtk_cells(file, mesh)
    except Refusal:  # Without all the cells, nothing tells which points are unused.
        return Points(mesh.points)
    return Points.of_cells(mesh.points, [c.data for c in mesh.cells if not c.type.startswith("polyhedron")])


def _time(mesh: "meshio.Mesh") -> np.ndarray | None:
    found = [value for name, value in mesh.field_data.items() if TIME.fullmatch(name) and np.size(value) == 1]
    return np.asarray(found[0], float).ravel() if found else None


def _facts(pieces: Pieces) -> list[tuple[str, str]]:
    first, lines = next(iter(pieces.values())), []
    for name, values in _fields(first).items():
        count = sum(len(_fields(mesh)[name]) for mesh in pieces.values())
        lines.append(
            described(name, (count, *values.shape[1:]), "points" if name in first.point_data else "cells")
        )
    time = _time(first)
    facts = [("Pieces", str(len(pieces)))] if len(pieces) > 1 else []
    return facts + listed("Fields", lines) + ([] if time is None else [("Time", f"{time[0]:g}")])
