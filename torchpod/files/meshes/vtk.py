"""Fields in VTU and VTK files, whole or in pieces, and the collections that list such files by time."""

import json
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from torchpod.files.arrays.stored import real_values
from torchpod.files.fields import Points, Request, Snapshots, Source, listed, span
from torchpod.files.meshes.field_names import choose_field, component_of, described, on_cells
from torchpod.files.meshes.meshio_files import check_vtk_cells, load
from torchpod.files.meshes.xdmf import read_xml
from torchpod.files.names import TIME
from torchpod.files.reading import Refusal
from torchpod.files.text import decode

if TYPE_CHECKING:
    import meshio

Pieces = dict[Path, "meshio.Mesh"]
Steps = dict[str, list[tuple[float, str]]]  # for each field, its times and their arrays

_AT_TIME = re.compile(r"(.+?)[_ ]@[_ ](?:t|Time)=([-+]?[\d.]+(?:[eE][-+]?\d+)?)(?:[_ ,;].*)?")
# meshio passes over the field data that a legacy file has before its points.
_LEGACY_TIME = re.compile(rb"(?m)^(?:TIME|Time|time|TimeValue) 1 1 (double|float)\r?\n")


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
    """One step, whose pieces are `files` or those that a .pvtu among them lists. COMSOL's files hold several."""
    pieces = {piece: load(piece, piece.suffix.lower()[1:]) for file in files for piece in pieces_of(file)}
    first = next(iter(pieces.values()))
    names = [*first.point_data, *first.cell_data]
    timed = _steps_in_names(names)

    def read(request: Request) -> list[Snapshots]:
        if not timed or request.variable in names:
            return [_snapshot(pieces, request)]
        field, _ = choose_field(timed, [], request.variable)
        return [
            replace(_snapshot(pieces, replace(request, variable=name)), times=np.array([time]))
            for time, name in timed[field]
        ]

    return Source([*timed] or names, read, partial(_facts, pieces, timed))


def _steps_in_names(names: list[str]) -> Steps:
    """For fields such as "T_@_t=0.5", provided that all have a time and none has it twice."""
    steps: Steps = {}
    for name in names:
        if (found := _AT_TIME.fullmatch(name)) is None:
            return {}
        steps.setdefault(found[1], []).append((float(found[2]), name))
    is_one_run = all(len(dict(own)) == len(own) for own in steps.values())
    return (
        {field: sorted(own) for field, own in steps.items()} if is_one_run and len(names) > len(steps) else {}
    )


def pieces_of(file: Path) -> list[Path]:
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
    return Snapshots(repr(name), 1, values.__getitem__, _time(pieces), lambda: points)


def _points(file: Path, mesh: "meshio.Mesh") -> Points:
    try:
        check_vtk_cells(file, mesh)
    except Refusal:  # Without all the cells, nothing tells which points are unused.
        return Points(mesh.points)
    return Points.of_cells(mesh.points, [c.data for c in mesh.cells if not c.type.startswith("polyhedron")])


def _time(pieces: Pieces) -> np.ndarray | None:
    file, mesh = next(iter(pieces.items()))
    found = [value for name, value in mesh.field_data.items() if TIME.fullmatch(name) and np.size(value) == 1]
    if found or file.suffix.lower() != ".vtk":
        return np.asarray(found[0], float).ravel() if found else None
    with open(file, "rb") as stream:
        head = stream.read(2048)
    if (stated := _LEGACY_TIME.search(head[:1024])) is None:
        return None
    if re.search(rb"\nBINARY\s", head):
        return np.frombuffer(head, ">f8" if stated[1] == b"double" else ">f4", 1, stated.end()).astype(float)
    return np.array([float(head[stated.end() :].split()[0])])


def _facts(pieces: Pieces, timed: Steps) -> list[tuple[str, str]]:
    first, lines = next(iter(pieces.values())), []
    arrays = {field: steps[0][1] for field, steps in timed.items()} or {name: name for name in _fields(first)}
    for field, name in arrays.items():
        shape = (sum(len(_fields(mesh)[name]) for mesh in pieces.values()), *_fields(first)[name].shape[1:])
        lines.append(described(field, shape, "points" if name in first.point_data else "cells"))
    facts = ([("Pieces", str(len(pieces)))] if len(pieces) > 1 else []) + listed("Fields", lines)
    if timed:
        return [*facts, ("Times", span(np.unique([time for steps in timed.values() for time, _ in steps])))]
    return facts + ([] if (time := _time(pieces)) is None else [("Time", f"{time[0]:g}")])
