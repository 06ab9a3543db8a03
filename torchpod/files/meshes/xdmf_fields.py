"""Fields in XDMF files: their steps in time, each on one grid or in pieces."""

import xml.etree.ElementTree as ET
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np

from torchpod.files.arrays.stored import real_values
from torchpod.files.fields import Points, Request, Snapshots, Source, check_increasing, listed, span
from torchpod.files.meshes.field_names import choose_field, component_of, described, on_cells
from torchpod.files.meshes.xdmf import (
    blocks_of,
    data_of,
    item_values,
    kind_of,
    layout_of,
    listed_points,
    read_xml,
    resolved,
)


@dataclass
class _Step:
    """A field at one time: for each piece of the mesh, its grid and the attribute in it."""

    time: float | None
    pieces: list[tuple[ET.Element, ET.Element]] = field(default_factory=list)


def xdmf_source(file: Path) -> Source:
    document = _Document(file)
    return Source(list(document.steps), document.snapshots, document.facts)


class _Document:
    """The steps of each field may be in a temporal collection of their own, as FEniCS has them."""

    def __init__(self, file: Path) -> None:
        self.root, self.folder = read_xml(file), file.parent
        self.meshes = [grid for grid in self.root.iter("Grid") if grid.find("Geometry") is not None]
        self.steps: dict[str, list[_Step]] = {}
        self.known: dict[tuple[object, ...], Points] = {}
        series = [g for g in self.root.iter("Grid") if g.get("CollectionType", "").lower() == "temporal"]
        for grids in series:
            times = self._listed_times(grids)
            for k, grid in enumerate(grids.findall("Grid")):
                self._add(grid, times[k] if k < len(times) else None)
        for grid in [] if series else self.root.findall("Domain/Grid"):
            self._add(grid, None)

    def _listed_times(self, collection: ET.Element) -> list[float]:
        if (time := collection.find("Time")) is None or time.find("DataItem") is None:
            return []
        values = data_of(time, self.root, self.folder).ravel()
        if (time.get("TimeType") or time.get("Type", "")).lower() == "hyperslab":
            values = values[0] + values[1] * np.arange(int(values[2]))
        return values.tolist()

    def _add(self, step: ET.Element, time: float | None) -> None:
        stated = [element.attrib["Value"] for element in step.iter("Time") if "Value" in element.attrib]
        found: dict[str, _Step] = {}
        for grid in step.iter("Grid"):
            for attribute in grid.findall("Attribute"):
                own = found.setdefault(attribute.get("Name", ""), _Step(float(stated[0]) if stated else time))
                own.pieces.append((grid, attribute))
        for name, own in found.items():
            self.steps.setdefault(name, []).append(own)

    def snapshots(self, request: Request) -> list[Snapshots]:
        floats = [
            n for n, steps in self.steps.items() if kind_of(steps[0].pieces[0][1].find("DataItem")) == "f"
        ]
        name, component = choose_field(self.steps, floats, request.variable)
        steps = self.steps[name]
        if request.on_nodes and _place(steps[0]) != "points":
            raise on_cells(name)
        if request.axis is None and not request.on_nodes:
            check_increasing(np.array([step.time for step in steps if step.time is not None]), repr(name))

        def load(k: int, _: np.ndarray) -> np.ndarray:
            values = component_of(self._values(steps[k]), name, component)
            return real_values(values, f"step {k} of {name!r}", finite=not request.on_nodes)[None]

        return [
            Snapshots(
                repr(name),
                1,
                partial(load, k),
                None if step.time is None else np.array([step.time]),
                partial(self._points if request.on_nodes else self._points_to_compare, step),
            )
            for k, step in enumerate(steps)
        ]

    def _values(self, step: _Step) -> np.ndarray:
        parts = [data_of(attribute, self.root, self.folder) for _, attribute in step.pieces]
        # A slab of a larger array keeps an axis of length 1 for the time.
        return np.concatenate([part[0] if part.ndim > 1 and len(part) == 1 else part for part in parts])

    def _points_to_compare(self, step: _Step) -> Points | None:
        """The values alone can be read without the mesh, which may be in a file that was not kept."""
        try:
            return self._points(step, with_use=False)
        except (ValueError, LookupError, FileNotFoundError):
            return None

    def _points(self, step: _Step, with_use: bool = True) -> Points | None:
        """A grid without a geometry includes that of an earlier one. The last points that were read are kept."""
        if not self.meshes:
            return None
        grids = [
            grid if grid.find("Geometry") is not None else self._included(grid, piece)
            for piece, (grid, _) in enumerate(step.pieces)
        ]
        key = (with_use, *(ET.tostring(grid.findall("Geometry")[0]).strip() for grid in grids))
        if key not in self.known:
            self.known = {key: Points.joined([self._grid_points(grid, with_use) for grid in grids])}
        return self.known[key]

    def _included(self, grid: ET.Element, piece: int) -> ET.Element:
        pointers = "".join(element.get("xpointer", "") for element in grid).replace('"', "'")
        named = [mesh for mesh in self.meshes if f"@Name='{mesh.get('Name')}'" in pointers]
        return named[0] if named else self.meshes[piece]

    def _grid_points(self, grid: ET.Element, with_use: bool) -> Points:
        geometry = resolved(grid.findall("Geometry")[0], self.root)
        if (layout := layout_of(geometry)).startswith(("ORIGIN", "VX")):
            ticks = [
                item_values(item, self.root, self.folder).ravel() for item in geometry.findall("DataItem")
            ]
            if layout.startswith("ORIGIN"):  # These list z first.
                counts = grid.findall("Topology")[0].attrib["Dimensions"].split()
                ticks = [a + h * np.arange(int(n)) for a, h, n in zip(*ticks, counts, strict=True)][::-1]
            axes = np.meshgrid(*ticks[::-1], indexing="ij")[::-1]  # x runs fastest
            return Points(np.column_stack([axis.ravel() for axis in axes]))
        points, topology = listed_points(geometry, self.root, self.folder), grid.find("Topology")
        if not with_use or topology is None or resolved(topology, self.root).find("DataItem") is None:
            return Points(points)
        return Points.of_cells(points, [block.nodes for block in blocks_of(topology, self.root, self.folder)])

    def facts(self) -> list[tuple[str, str]]:
        lines = [described(name, self._values(s[0]).shape, _place(s[0])) for name, s in self.steps.items()]
        times = np.unique(
            [step.time for steps in self.steps.values() for step in steps if step.time is not None]
        )
        return listed("Fields", lines) + ([("Times", span(times))] if len(times) else [])


def _place(step: _Step) -> str:
    return "points" if step.pieces[0][1].get("Center", "Node").lower() in ("node", "other") else "cells"
