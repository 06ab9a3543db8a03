"""Gmsh's MSH 2, 4.0 and 4.1, as text or binary.

meshio keeps only the first numeric group of an entity, and fails on a file in which some elements are in no
group, so the format is read here.
"""

import re
from collections import defaultdict

import numpy as np
from numpy.typing import DTypeLike

from torchpod.files.cells import DIMENSION, Block, Groups, RawMesh, add_to_group, positions, rows_by_tag
from torchpod.files.reading import Refusal
from torchpod.files.text import decode

_NODES_OF_TYPE = {
    "vertex": {15: 1},
    "line": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
    "triangle": {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21},
    "quad": {3: 4, 16: 8, 10: 9, 36: 16, 37: 25, 38: 36, 39: 12},
    "tetra": {4: 4, 11: 10, 29: 20, 30: 35, 31: 56},
    "hexahedron": {5: 8, 17: 20, 12: 27, 92: 64, 93: 125},
    "wedge": {6: 6, 18: 15, 13: 18},
    "pyramid": {7: 5, 19: 13, 14: 14},
}

Key = tuple[int, int]  # dimension and tag
Tagged = dict[int, np.ndarray]
Elements = tuple[int, np.ndarray, Tagged, Tagged]  # type, node labels, rows by group, rows by entity


class _Numbers:
    """The numbers of one section, in order. `size` is the width of a binary size_t, and None for text."""

    def __init__(self, body: bytes, size: int | None) -> None:
        self.body, self.size, self.at = body, size, 0
        self.values = np.array(body.split() if size is None else [], dtype=float)

    def take(self, kind: str, count: int) -> np.ndarray:
        """`kind` is "i" for int, "s" for size_t or "d" for double."""
        if self.size is None:
            taken = self.values[self.at : self.at + count].reshape(count)
            self.at += count
        else:
            taken = self._binary(f"<u{self.size}" if kind == "s" else f"<{kind}", count)
        return taken if kind == "d" else taken.astype(np.int64)

    def one(self, kind: str) -> int:
        return int(self.take(kind, 1)[0])

    def labelled_points(self, count: int, width: int = 3) -> tuple[np.ndarray, np.ndarray]:
        if self.size is None:
            table = self.take("d", count * (1 + width)).reshape(count, 1 + width)
            return table[:, 0].astype(np.int64), table[:, 1:4]
        records = self._binary([("label", "<i"), ("x", "<d", (width,))], count)
        return records["label"], records["x"][:, :3]

    def _binary(self, dtype: DTypeLike, count: int) -> np.ndarray:
        taken = np.frombuffer(self.body, dtype, count, self.at)
        self.at += taken.nbytes
        return taken


def is_gmsh(data: bytes) -> bool:
    return re.search(rb"^\s*\$(MeshFormat|NOD)\s*$", data[:65536], re.MULTILINE) is not None


def read_gmsh(data: bytes) -> RawMesh:
    sections = _sections(data)
    if "MeshFormat" not in sections:
        raise Refusal("it is in Gmsh's format 1. Open it in Gmsh and save it in format 4.1 or 2.2.")
    if not {"Nodes", "Elements"} <= set(sections):
        raise Refusal("it has no $Nodes or no $Elements. Mesh the geometry in Gmsh before saving it.")
    header = sections["MeshFormat"].split()
    version, size = float(header[0]), int(header[2]) if int(header[1]) else None
    if size and not sections["MeshFormat"].partition(b"\n")[2].startswith(b"\1\0\0\0"):
        raise Refusal("its binary data is big-endian or was changed in transfer. Save it as ASCII.")
    if version < 3:
        count, _, body = sections["Nodes"].lstrip().partition(b"\n")
        labels, points = _Numbers(body, size).labelled_points(int(count))
        elements = _elements_2(sections["Elements"], size)
    else:
        groups: dict[Key, list[int]] = {}
        for name in ("Entities", "PartitionedEntities"):
            if name in sections:
                groups |= _entities(_Numbers(sections[name], size), version, name != "Entities")
        labels, points = _nodes_4(_Numbers(sections["Nodes"], size), version)
        elements = _elements_4(_Numbers(sections["Elements"], size), version, groups)
    return RawMesh(
        points, _blocks(elements, labels, _names(sections.get("PhysicalNames", b""))), labels=labels
    )


def _sections(data: bytes) -> dict[str, bytes]:
    sections: dict[str, bytes] = {}
    opening, at = re.compile(rb"\$(\w+)[ \t\r]*\n"), 0
    while found := opening.search(data, at):
        name = found[1].decode()
        end = data.find(b"$END" + found[1] if name in ("NOD", "ELM") else b"$End" + found[1], found.end())
        if end < 0:
            raise Refusal(f"it is cut short: ${name} has no $End{name}. Export it again.")
        if name in sections and name in ("Nodes", "Elements"):
            raise Refusal(f"it has ${name} twice. Open it in Gmsh and save it as one mesh.")
        sections[name], at = data[found.end() : end], end + 1
    return sections


def _names(section: bytes) -> dict[Key, str]:
    lines = re.findall(r"^[ \t]*(\d+)[ \t]+(\d+)[ \t]+(.*\S)", decode(section, strict=False), re.MULTILINE)
    return {(int(dim), int(tag)): name.strip('"') for dim, tag, name in lines}


def _shape_and_nodes(code: int) -> tuple[str, int]:
    for shape, counts in _NODES_OF_TYPE.items():
        if code in counts:
            return shape, counts[code]
    raise Refusal(f"it has elements of Gmsh's type {code}. Mesh it with elements of order 1 or 2.")


def _elements_2(section: bytes, size: int | None) -> list[Elements]:
    count, _, body = section.lstrip().partition(b"\n")
    words = np.frombuffer(body, "<i", len(body) // 4).tolist() if size else list(map(int, body.split()))
    rows: dict[int, list[list[int]]] = defaultdict(list)
    at, left = 0, int(count)
    while left > 0:
        if size:
            code, run, tags = words[at : at + 3]
            at += 3
        else:
            code, run, tags = words[at + 1], 1, words[at + 2]
            at += 2
        if run < 0 or tags < 0:
            raise ValueError("a negative count in $Elements")
        width = 1 + tags + _shape_and_nodes(code)[1]
        for _ in range(run):
            row = words[at + 1 : at + width]
            if len(row) != width - 1:
                raise ValueError("too few numbers in $Elements")
            rows[code].append([*row[:tags], 0, 0][:2] + row[tags:])
            at += width
        left -= run
    if at != len(words):
        raise ValueError("$Elements holds more than its count")
    tables = {code: np.array(table) for code, table in rows.items()}
    return [(code, t[:, 2:], rows_by_tag(abs(t[:, 0])), rows_by_tag(t[:, 1])) for code, t in tables.items()]


def _entities(numbers: _Numbers, version: float, partitioned: bool) -> dict[Key, list[int]]:
    """The physical groups of each entity."""
    groups = {}
    if partitioned:
        numbers.one("s")
        numbers.take("i", 2 * numbers.one("s"))
    for dim, count in enumerate(numbers.take("s", 4)):
        for _ in range(count):
            tag, parent_dim = numbers.one("i"), dim
            if partitioned:
                parent_dim = int(numbers.take("i", 2)[0])
                numbers.take("i", numbers.one("s"))
            numbers.take("d", 3 if dim == 0 and version > 4 else 6)
            physical = abs(numbers.take("i", numbers.one("s"))).tolist()
            # A cut between partitions inherits the groups of the region that it runs through.
            groups[dim, tag] = physical if parent_dim == dim else []
            if dim:
                numbers.take("i", numbers.one("s"))
    return groups


def _block_header(numbers: _Numbers, version: float) -> tuple[int, int, int, int]:
    first, second, kind = numbers.take("i", 3).tolist()
    dim, tag = (first, second) if version > 4 else (second, first)
    return dim, tag, kind, numbers.one("s")


def _nodes_4(numbers: _Numbers, version: float) -> tuple[np.ndarray, np.ndarray]:
    parts = [(np.empty(0, np.int64), np.empty((0, 3)))]
    for _ in range(numbers.take("s", 4 if version > 4 else 2)[0]):
        dim, _, parametric, count = _block_header(numbers, version)
        width = 3 + (dim if parametric else 0)
        if version > 4:
            labels = numbers.take("s", count)
            parts.append((labels, numbers.take("d", count * width).reshape(count, width)[:, :3]))
        else:
            parts.append(numbers.labelled_points(count, width))
    return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])


def _elements_4(numbers: _Numbers, version: float, groups: dict[Key, list[int]]) -> list[Elements]:
    elements = []
    for _ in range(numbers.take("s", 4 if version > 4 else 2)[0]):
        dim, tag, code, count = _block_header(numbers, version)
        width = 1 + _shape_and_nodes(code)[1]
        table = numbers.take("s" if version > 4 else "i", count * width).reshape(count, width)
        rows = np.arange(count)
        elements.append((code, table[:, 1:], dict.fromkeys(groups.get((dim, tag), []), rows), {tag: rows}))
    if numbers.size is None and numbers.at != len(numbers.values):
        raise ValueError("$Elements holds more than its count")
    return elements


def _blocks(elements: list[Elements], labels: np.ndarray, names: dict[Key, str]) -> list[Block]:
    shapes = [_shape_and_nodes(code)[0] for code, *_ in elements]
    top = max((DIMENSION[shape] for shape in shapes), default=0)
    has_groups = any(
        any(physical) and DIMENSION[shape] >= top - 1
        for shape, (_, _, physical, _) in zip(shapes, elements, strict=True)
    )
    # One look-up for all the blocks, as there may be thousands of them.
    flat = [nodes.ravel() for _, nodes, _, _ in elements]
    indices = positions(labels, np.concatenate([labels[:0], *flat]))
    blocks, at = [], 0
    for shape, (_, nodes, physical, entities) in zip(shapes, elements, strict=True):
        groups: Groups = {}
        for tag, rows in (physical if has_groups else entities).items():
            if tag:
                name = names.get((DIMENSION[shape], tag)) if has_groups else None
                add_to_group(groups, name or str(tag), rows)
        cells = indices[at : at + nodes.size].reshape(nodes.shape)
        blocks.append(Block(shape, cells, groups))
        at += nodes.size
    return blocks
