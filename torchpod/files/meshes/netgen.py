"""Netgen's .vol files. meshio fails on sections that today's Netgen always writes."""

import gzip
import re
from pathlib import Path

import numpy as np

from torchpod.files.cells import Block, Groups, RawMesh, add_to_group, rows_by_tag
from torchpod.files.reading import Refusal
from torchpod.files.text import decode

_SHAPES = {  # by dimension and number of nodes
    0: {1: "vertex"},
    1: {2: "line"},
    2: {3: "triangle", 6: "triangle", 4: "quad", 8: "quad"},
    3: {4: "tetra", 10: "tetra", 5: "pyramid", 13: "pyramid", 6: "wedge", 12: "wedge", 15: "wedge"}
    | {8: "hexahedron", 20: "hexahedron"},
}


def read_netgen(path: Path) -> RawMesh:
    data = path.read_bytes()
    text = decode(gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data, strict=False)
    sections = _sections(text)
    top = int(sections["dimension"][0])
    tables: dict[tuple[int, int], list[list[str]]] = {}
    for section, lines in sections.items():
        for line in lines[1:]:
            if element := _element(section, line.split()):
                dim, row = element
                tables.setdefault((dim, len(row) - 1), []).append(row)
    blocks = []
    for (dim, width), rows in tables.items():
        table = np.array(rows, np.int64)
        listed = sections.get("materials" if dim == top else "bcnames", [])[1:]
        names = {int(words[0]): words[-1] for line in listed if (words := line.split(maxsplit=1))}
        groups: Groups = {}
        for tag, members in rows_by_tag(table[:, 0]).items():
            name = names.get(tag, "default")
            add_to_group(groups, str(tag) if name == "default" else name, members)
        blocks.append(Block(_SHAPES[dim][width], table[:, 1:] - 1, groups))
    return RawMesh(np.array([line.split() for line in sections["points"][1:]], float), blocks)


def _sections(text: str) -> dict[str, list[str]]:
    """The lines under each keyword. The first is a count, or the one value."""
    body, end, _ = text.partition("endmesh")
    if not end:
        raise Refusal("it is cut short or no Netgen mesh: it has no 'endmesh'. Export it again.")
    lines: list[str] = []
    sections: dict[str, list[str]] = {}
    for line in map(str.strip, body.split("\n")):
        if re.fullmatch(r"[a-z]\w*", line):
            lines = sections[line] = []
        elif line and not line.startswith("#"):
            lines.append(line)
    return sections


def _element(section: str, words: list[str]) -> tuple[int, list[str]] | None:
    """The dimension of the element on a line, and its tag followed by its nodes."""
    if section == "volumeelements":
        return 3, [words[0], *words[2 : 2 + int(words[1])]]
    if section.startswith("surfaceelements"):
        return 2, [words[1], *words[5 : 5 + int(words[4])]]
    if section == "edgesegmentsgi3":  # It alone counts its tags from zero.
        return 1, [str(int(words[6]) + 1), *words[:2]]
    if section in ("edgesegments", "edgesegmentsgi", "edgesegmentsgi2"):
        return 1, [words[0], *words[2:4]]
    if section == "pointelements":
        return 0, [words[1], words[0]]
    if section.startswith("edgesegments"):
        raise Refusal(f"it has a section {section!r}, which is not known. Export it in Gmsh's format.")
    return None
