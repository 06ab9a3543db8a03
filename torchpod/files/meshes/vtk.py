"""Meshes and fields in VTU and VTK files, whole or in pieces, and the collections that list such files by time."""

import json
import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np

from torchpod.files.arrays.stored import real_values
from torchpod.files.cells import RawMesh
from torchpod.files.fields import Request, Snapshots, Source, listed, span
from torchpod.files.meshes.field_names import choose_field, component_of, described, on_cells
from torchpod.files.meshes.meshio_files import skipped_cells
from torchpod.files.meshes.meshio_tags import POLYHEDRAL, block_of, tagged_mesh
from torchpod.files.meshes.vtk_grid import Grid
from torchpod.files.meshes.xdmf import read_xml
from torchpod.files.names import TIME
from torchpod.files.reading import Refusal
from torchpod.files.text import decode

VTK_SUFFIXES = (".vtu", ".pvtu", ".vtk")

Steps = dict[str, list[tuple[float, str]]]  # for each field, its times and their arrays

_AT_TIME = re.compile(r"(.+?)[_ ]@[_ ](?:t|Time)=([-+]?[\d.]+(?:[eE][-+]?\d+)?)(?:[_ ,;].*)?")
_POLYHEDRON = 42
# VTK's pixels and voxels are quadrilaterals and hexahedra whose corners are in the order of a lattice.
_LATTICE_CELLS = {8: (9, [0, 1, 3, 2]), 11: (12, [0, 1, 3, 2, 4, 5, 7, 6])}


def collection(file: Path) -> dict[float, list[Path]]:
    """The files of a .pvd or a .series by time. Several at one time are the parts of the mesh."""
    if file.suffix.lower() == ".series":
        files = json.loads(decode(file.read_bytes()))["files"]
        entries = [(float(e["time"]), "", ("", ""), e["name"]) for e in files]
    else:
        entries = [
            (
                float(e.get("timestep") or 0),
                e.get("part", ""),
                (e.get("group", ""), e.get("name", "")),
                e.attrib["file"],
            )
            for e in read_xml(file).iter("DataSet")
        ]
    if not entries or len({entry[:3] for entry in entries}) < len(set(entries)):
        raise Refusal("it does not list exactly one file for each time. Give a pattern for the files.")
    groups = list(dict.fromkeys(entry[2] for entry in entries))
    steps: dict[float, list[Path]] = {}
    for time, *_, name in sorted(set(entries), key=lambda entry: (*entry[:2], groups.index(entry[2]))):
        steps.setdefault(time, []).append(file.parent / name.replace("\\", "/"))
    return steps


def read_vtk_mesh(files: Sequence[Path]) -> RawMesh:
    """The mesh whose pieces are in `files`, or in those that a .pvtu among them lists."""
    from meshio._vtk_common import vtk_cells_from_data

    grid = Grid(files)
    cells = grid.cells()
    _check_types(cells.types)
    if _POLYHEDRON in cells.types:
        raise Refusal(POLYHEDRAL)
    nodes, types, ends = cells.nodes.copy(), cells.types.copy(), np.cumsum(cells.sizes)
    for lattice, (plain, order) in _LATTICE_CELLS.items():
        starts = (ends - cells.sizes)[cells.types == lattice, None]
        nodes[starts + np.arange(len(order))] = cells.nodes[starts + order]
        types[cells.types == lattice] = plain
    blocks = (
        [block_of(block) for block in vtk_cells_from_data(nodes, ends, types, {})[0]] if len(types) else []
    )
    if sum(block.nodes.size for block in blocks) != len(nodes):
        raise Refusal("its cells do not have the numbers of points that their types have. Export it again.")
    in_all = [p.cell_data for p in grid.pieces if len(p.cells().types)]
    cell_data = {name: grid.on_cells(name) for name in grid.cell_data if all(name in own for own in in_all)}
    field_data = {name: array.load() for name, array in grid.field_data.items() if not array.is_float}
    return tagged_mesh(grid.points(grid.rows).coordinates, blocks, cell_data, field_data)


def _check_types(types: np.ndarray) -> None:
    from meshio._vtk_common import vtk_to_meshio_type

    if unknown := np.count_nonzero(~np.isin(types, [*vtk_to_meshio_type, *_LATTICE_CELLS])):
        raise skipped_cells(int(unknown), len(types))


def vtk_source(files: Sequence[Path]) -> Source:
    """One step, whose pieces are in `files` or in those that a .pvtu among them lists. COMSOL's hold several."""
    grid = Grid(files)
    names = [*grid.point_data, *grid.cell_data]
    timed = _steps_in_names(names)

    def read(request: Request) -> list[Snapshots]:
        if not timed or request.variable in names:
            return [_snapshot(grid, request)]
        field, _ = choose_field(timed, [], request.variable)
        return [
            replace(_snapshot(grid, replace(request, variable=name)), times=np.array([time]))
            for time, name in timed[field]
        ]

    return Source([*timed] or names, read, partial(_facts, grid, timed))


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


def _snapshot(grid: Grid, request: Request) -> Snapshots:
    fields = grid.cell_data | grid.point_data
    name, component = choose_field(fields, [n for n in fields if fields[n].is_float], request.variable)
    if name in grid.point_data:
        whole, rows = grid.on_points(name)
    elif request.on_nodes:
        raise on_cells(name)
    else:
        _check_types(grid.cells().types)
        whole, rows = grid.on_cells(name), grid.rows
    # On a model's nodes, values that disagree are refused when they are matched.
    if len(rows) > len(grid.rows) and not request.on_nodes:
        warnings.warn(
            f"Check {grid.pieces[0].file}: the pieces have different values of {name!r} at points that they share, "
            f"so it has {len(rows):,} values for {len(grid.rows):,} points. Unless it jumps there, update the "
            "shared values before saving, or mark the copies in vtkGhostType.",
            stacklevel=2,
        )
    values = real_values(component_of(whole, name, component), repr(name), finite=not request.on_nodes)[None]
    points = partial(grid.points, rows, with_use=request.on_nodes)
    return Snapshots(repr(name), 1, values.__getitem__, _time(grid), cache(points))


def _time(grid: Grid) -> np.ndarray | None:
    found = [array.load() for name, array in grid.field_data.items() if TIME.fullmatch(name)]
    return next((value.astype(float).ravel() for value in found if value.size == 1), None)


def _facts(grid: Grid, timed: Steps) -> list[tuple[str, str]]:
    arrays = {field: steps[0][1] for field, steps in timed.items()}
    lines = []
    for field, name in (arrays or {name: name for name in grid.cell_data | grid.point_data}).items():
        try:
            if name in grid.point_data:
                lines.append(described(field, grid.on_points(name)[0].shape, "points"))
            else:
                lines.append(described(field, grid.on_cells(name).shape, "cells"))
        except Refusal as refusal:
            lines.append(f"{field!r} cannot be read: {refusal}")
    facts = ([("Pieces", str(len(grid.pieces)))] if len(grid.pieces) > 1 else []) + listed("Fields", lines)
    if timed:
        return [*facts, ("Times", span(np.unique([time for steps in timed.values() for time, _ in steps])))]
    return facts + ([] if (time := _time(grid)) is None else [("Time", f"{time[0]:g}")])
