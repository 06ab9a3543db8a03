"""Gives the cells their places: blocks in a frame, and blocks of constants."""

import math
from dataclasses import dataclass

import numpy as np

from ..kernels.networks.interpreter import ADJOINTS, CONSTANTS, GRADIENT, VALUES
from ..kernels.pointers import WIDTH, padded
from .graph import LITERALS, entry_of, node_of
from .replay import Function

Address = tuple[int, int, int]  # an operand of an instruction: its space, its offset and its step


@dataclass(frozen=True)
class Block:
    """Consecutive numbers, padded to whole vectors. `adjoint` is the offset of their adjoints, if they have any."""

    space: int
    offset: int
    size: int
    adjoint: int | None
    step: int = 1  # 0 where one vector stands for all

    def at(self, step: int | None = None, skip: int = 0) -> Address:
        return self.space, self.offset + skip, self.step if step is None else step

    def adjoint_at(self, step: int = 1, skip: int = 0) -> Address:
        assert self.adjoint is not None
        return ADJOINTS if self.space == VALUES else GRADIENT, self.adjoint + skip, step


class Layout:
    def __init__(self, function: Function) -> None:
        nodes = function.graph.nodes
        self.first = np.full(len(nodes), -1)  # a constant node's first entry, among the weights and literals
        self.trainable = np.zeros(len(nodes), bool)
        self.weights = 0
        for captured, node in sorted(function.captured.items()):
            self.first[node], self.trainable[node] = self.weights, captured.trainable
            self.weights += math.prod(captured.distinct)
        self.first[LITERALS] = self.weights
        self.frame = 0
        self.blocks: dict[int, Block] = {}  # of the frame, by offset
        self.sources: list[int] = []
        self.targets: list[int] = []
        self.packed: dict[tuple[bytes, bool], Block] = {}
        self.places: dict[
            int, tuple[np.ndarray, np.ndarray]
        ] = {}  # a node's cells, sorted, and their offsets

    def is_constant(self, cells: np.ndarray) -> np.ndarray:
        return self.first[node_of(cells)] >= 0

    def source(self, cells: np.ndarray) -> np.ndarray:
        return self.first[node_of(cells)] + entry_of(cells)

    def allocate(self, size: int, differentiable: bool) -> Block:
        block = self.blocks[self.frame] = Block(
            VALUES, self.frame, size, self.frame if differentiable else None
        )
        self.frame += padded(size)
        return block

    def settle(self, cells: np.ndarray, block: Block) -> None:
        """The block holds these cells of one node, in this order."""
        order = np.argsort(cells)
        self.places[int(node_of(cells[0]))] = cells[order], block.offset + order

    def offsets(self, cells: np.ndarray) -> np.ndarray:
        offsets, owners = np.empty_like(cells), node_of(cells)
        for node in np.unique(owners).tolist():
            known, places = self.places[node]
            offsets[owners == node] = places[np.searchsorted(known, cells[owners == node])]
        return offsets

    def whole_block(self, offsets: np.ndarray) -> Block | None:
        block = self.blocks.get(int(offsets[0]))
        return block if block and np.array_equal(offsets, block.offset + np.arange(block.size)) else None

    def touched(self, offsets: np.ndarray) -> list[Block]:
        starts = np.array(list(self.blocks))
        return [
            self.blocks[start] for start in np.unique(starts[np.searchsorted(starts, offsets, "right") - 1])
        ]

    def pack(self, cells: np.ndarray, differentiable: bool = True) -> Block:
        differentiable = differentiable and bool(self.trainable[node_of(cells)].any())
        key = cells.tobytes(), differentiable
        if key not in self.packed:
            adjoint = len(self.targets) if differentiable else None
            self.packed[key] = Block(CONSTANTS, len(self.sources), len(cells), adjoint)
            sources = self.source(np.pad(cells, (0, padded(len(cells)) - len(cells)))).tolist()
            self.sources += sources
            self.targets += sources if differentiable else []
        return self.packed[key]

    def repeated(self, cell: int, size: int) -> Block:
        return Block(CONSTANTS, self.pack(np.full(WIDTH, cell)).offset, size, None, 0)
