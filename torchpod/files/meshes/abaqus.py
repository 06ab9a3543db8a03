"""The mesh of an Abaqus or CalculiX input file, with its sets and surfaces.

meshio knows none of the heat transfer elements, reads no surfaces and can give a set to the wrong block, so
the format is read here.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from torchpod.files.cells import SIDES, Block, Groups, RawMesh, add_to_group, positions, side_block
from torchpod.files.reading import Refusal
from torchpod.files.text import decode

_SOLIDS = {4: "tetra", 10: "tetra", 5: "pyramid", 6: "wedge", 15: "wedge"}
_NAMED_BY = {"NSET": "NSET", "ELSET": "ELSET", "SURFACE": "NAME"}
# The position in SIDES of the faces S1, S2, ...
_FACES = {
    "tetra": [3, 0, 1, 2],
    "hexahedron": [4, 5, 0, 1, 2, 3],
    "wedge": [3, 4, 0, 1, 2],
    "pyramid": [4, 0, 1, 2, 3],
}


@dataclass
class _Card:
    keyword: str
    options: dict[str, str]
    rows: list[list[str]] = field(default_factory=list)


class _Sets:
    """Labels by set name. Names ignore case, and keep their first spelling."""

    def __init__(self) -> None:
        self.labels: Groups = {}
        self.spelling: dict[str, str] = {}

    def add(self, name: str | None, labels: np.ndarray) -> None:
        if name:
            add_to_group(self.labels, self.spelling.setdefault(name.upper(), name), labels)

    def members(self, word: str) -> np.ndarray:
        """What a label or a set name stands for. Either may follow the name of the instance."""
        for name in (word, word.rpartition(".")[2]):
            if name.isdigit():
                return np.array([int(name)])
            if name.upper() in self.spelling:
                return self.labels[self.spelling[name.upper()]]
        raise Refusal(f"it uses the set {word!r} before defining it. Define the set first.")

    def listed(self, card: _Card) -> np.ndarray:
        if "GENERATE" in card.options:
            ranges = [[*map(int, row), 1] for row in card.rows]
            parts = [np.arange(first, last + 1, step) for first, last, step, *_ in ranges]
        else:
            parts = [self.members(word) for row in card.rows for word in row if word]
        return np.concatenate([np.empty(0, np.int64), *parts])


def read_abaqus(path: Path) -> RawMesh:
    cards = _cards(path)
    _check_single_instance(cards)
    _merge_scopes(cards)
    node_sets, cell_sets = _Sets(), _Sets()
    node_rows: list[list[str]] = []
    tables = []
    for card in cards:
        if card.keyword == "NODE":
            node_rows += card.rows
            node_sets.add(card.options.get("NSET"), np.array([int(row[0]) for row in card.rows], np.int64))
        elif card.keyword == "ELEMENT":
            shape, width = _element(card.options["TYPE"].upper())
            table = np.array([word for row in card.rows for word in row], np.int64).reshape(-1, 1 + width)
            tables.append((shape, table))
            cell_sets.add(card.options.get("ELSET"), table[:, 0])
        elif card.keyword == "NSET" and "ELSET" in card.options:
            cells = cell_sets.members(card.options["ELSET"])
            for _, table in tables:
                node_sets.add(card.options["NSET"], table[np.isin(table[:, 0], cells), 1:].ravel())
        elif card.keyword in ("NSET", "ELSET"):
            sets = node_sets if card.keyword == "NSET" else cell_sets
            sets.add(card.options[card.keyword], sets.listed(card))
    labels = np.array([int(row[0]) for row in node_rows], np.int64)
    if len(np.unique(labels)) < len(labels):
        raise Refusal("two of its nodes have the same number. Renumber the nodes.")
    points = [[float(x.upper().replace("D", "E") or 0) for x in [*row, "", "", ""][1:4]] for row in node_rows]
    internal = {card.options.get(card.keyword) for card in cards if "INTERNAL" in card.options}
    blocks = []
    for shape, table in tables:
        if shape == "line" and table.shape[1] == 4:
            table = table[:, [0, 1, 3, 2]]
        groups = {name: np.flatnonzero(np.isin(table[:, 0], v)) for name, v in cell_sets.labels.items()}
        named = {name: rows for name, rows in groups.items() if name not in internal}
        blocks.append(Block(shape, positions(labels, table[:, 1:]), named))
    facets = []
    for card in cards:
        if card.keyword == "SURFACE" and card.options.get("TYPE", "").upper() == "NODE":
            for row in card.rows:
                node_sets.add(card.options["NAME"], node_sets.members(row[0]))
        elif card.keyword == "SURFACE" and card.options.get("TYPE", "ELEMENT").upper() == "ELEMENT":
            for block, (_, table) in zip(blocks, tables, strict=True):
                facets += _surface(card, block, table[:, 0], cell_sets)
    nodes = {name: positions(labels, v) for name, v in node_sets.labels.items() if name not in internal}
    return RawMesh(np.array(points).reshape(-1, 3), blocks + facets, nodes, labels=labels)


def _lines(path: Path, parents: tuple[Path, ...] = ()) -> Iterator[str]:
    if path.resolve() in parents:
        raise Refusal(f"{path.name} includes itself. Remove that *INCLUDE.")
    for line in map(str.strip, decode(path.read_bytes(), strict=False).split("\n")):
        named = re.search(r"(?i)\bINPUT\s*=([^,]+)", line) if line.startswith("*") else None
        included = named and re.match(r"(?i)\*\s*(INCLUDE|NODE|ELEMENT)\s*,", line)
        if line and not line.startswith("**") and not (included and included[1].upper() == "INCLUDE"):
            yield line
        if named and included:
            yield from _lines(path.parent / named[1].strip(' "'), (*parents, path.resolve()))


def _cards(path: Path) -> list[_Card]:
    cards = [_Card("", {})]
    for line in _lines(path):
        words = [word.strip().strip('"') for word in line.rstrip(", \t").split(",")]
        if line.startswith("*"):
            pairs = [word.partition("=") for word in words[1:]]
            options = {key.strip().upper(): value.strip(' "') for key, _, value in pairs}
            cards.append(_Card(words[0][1:].strip().upper(), options))
        elif any(words):
            cards[-1].rows.append(words)
    return cards


def _check_single_instance(cards: list[_Card]) -> None:
    instances = [card for card in cards if card.keyword == "INSTANCE"]
    moved = any(float(word or 0) for card in instances for row in card.rows for word in row)
    if moved or len(instances) > 1 or sum(card.keyword == "PART" for card in cards) > 1:
        raise Refusal(
            "it is an assembly of several parts, or of a part that is moved. "
            "Write the input file without parts and assemblies."
        )
    for card in cards:
        generates = card.keyword in ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY")
        if generates or (card.keyword == "SYSTEM" and card.rows) or card.options.get("SYSTEM", "R") != "R":
            raise Refusal(
                f"its *{card.keyword} generates or transforms the mesh. "
                "Export it with every element and every node's Cartesian coordinates listed."
            )


def _merge_scopes(cards: list[_Card]) -> None:
    """A part and its assembly number their nodes and name their sets independently.

    A part's set whose name the assembly uses too gets the instance's name before its own, as in Abaqus.
    The assembly's points of reference are dropped.
    """
    keywords = [card.keyword for card in cards]
    if "END INSTANCE" not in keywords:
        return
    end, instance = keywords.index("END INSTANCE"), cards[keywords.index("INSTANCE")].options["NAME"]
    part, assembly = cards[:end], cards[end:]
    taken = {card.options[key].upper() for card in assembly if (key := _NAMED_BY.get(card.keyword))}

    def scoped(name: str) -> str:
        return f"{instance}.{name}" if name.upper() in taken else name

    for card in part:
        card.options |= {key: scoped(card.options[key]) for key in _NAMED_BY.values() if key in card.options}
        if card.keyword == "SURFACE":
            card.rows = [[scoped(members), *face] for members, *face in card.rows]
        elif card.keyword in _NAMED_BY:
            card.rows = [[*map(scoped, row)] for row in card.rows]
    if "NODE" not in keywords[end:] or "ELEMENT" in keywords[end:]:
        return
    for card in assembly:
        if card.keyword == "NODE":
            card.rows = []
        elif card.keyword in ("NSET", "ELSET") and "INSTANCE" not in card.options:
            # Bare numbers are the assembly's own.
            card.rows = [names for row in card.rows if (names := [w for w in row if not w.isdigit()])]


def _element(kind: str) -> tuple[str, int]:
    """The shape and the number of nodes, which the name of an element type spells out."""
    if found := re.match(r"(?:DCC|DC|AC|C|F)3D(\d+)", kind):
        return _SOLIDS.get(int(found[1]), "hexahedron"), int(found[1])
    if found := re.match(r"(?:T[23]D|DCC?1D|R2D)(\d)|B[23](\d)", kind):
        return "line", int(found[1]) if found[1] else 3 if found[2] == "2" else 2
    if found := re.match(r"(?:CP[ES]G?|D?C?CG?AX|(?:DCC?|AC)2D|[MR]3D|D?S)(\d)|STRI(\d)", kind):
        count = int(found[1] or found[2])
        return "triangle" if count in (3, 6) else "quad", count
    raise Refusal(f"it has elements of type {kind}. Keep only continuum elements, such as DC2D3 or C3D8.")


def _surface(card: _Card, block: Block, labels: np.ndarray, cell_sets: _Sets) -> list[Block]:
    members: dict[int, list[np.ndarray]] = {}
    for row in card.rows:
        if len(row) > 1 and (face := re.fullmatch(r"(?i)[SE](\d)", row[1])):
            members.setdefault(int(face[1]) - 1, []).append(cell_sets.members(row[0]))
    facets = []
    for number, parts in members.items():
        rows = np.flatnonzero(np.isin(labels, np.concatenate(parts)))
        if len(rows):
            side = _FACES[block.shape][number] if block.shape in _FACES else number
            facets.append(side_block(block, rows, SIDES[block.shape][side], card.options["NAME"]))
    return facets
