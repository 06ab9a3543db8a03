"""A graph's function for one member, as instructions on one array. The kernel runs them, and C spells them out."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from ....formulas.graph import Function, Node
from ....kernels import instructions
from ....kernels.instructions import ON_MATRICES, Instruction
from ....kernels.pointers import Floats


def _size(node: Node) -> int:
    return node.shape[0] * node.shape[1]


def _strides(shape: Sequence[int]) -> tuple[int, int]:
    return shape[1] if shape[0] > 1 else 0, int(shape[1] > 1)


class Listing:
    """The arguments lie side by side from the address 0, and the results after them. Constants lie below 0."""

    def __init__(self, function: Function) -> None:
        self.repeats, self.work, self.constants = function.repeats, 0, list[Floats]()
        self.arities: dict[str, int] = {}  # of the operations that act entry by entry
        self._stored: dict[bytes, int] = {}
        self._free: dict[int, list[int]] = defaultdict(list)
        phases, self._same = function.phases()
        self._places = {value.node: self._room(_size(value.node)) for value in function.inputs}
        self.results = self.work
        results = [self._room(_size(value.node)) for value in function.results]
        variables, starts, ends = ([entry[k].node for entry in function.carried] for k in range(3))
        self._places |= {node: self._room(_size(node)) for node in variables}
        carried = [self._places[node] for node in variables]
        targets = (starts, carried), (ends, carried), ([value.node for value in function.results], results)
        self.phases: list[list[Instruction]] = []
        for k, (nodes, (sources, places)) in enumerate(zip(phases, targets, strict=True)):
            kept = [x for later in phases[k + 1 :] for node in later for x in node.operands] if k == 0 else []
            lines = self._lines(nodes, [*kept, *(x for later in targets[k:] for x in later[0])])
            lines += [self._copy(x, place) for x, place in zip(sources, places, strict=True)]
            self.phases.append(lines)

    @property
    def table(self) -> Floats:
        """The constants, which end at the address 0."""
        return np.concatenate([np.zeros(0), *self.constants[::-1]])

    def _room(self, size: int) -> int:
        if self._free[size]:
            return self._free[size].pop()
        self.work += size
        return self.work - size

    def _constant(self, array: np.ndarray) -> int:
        flat = np.asarray(array, np.float64).ravel()
        if (key := flat.tobytes()) not in self._stored:
            self._stored[key] = min(self._stored.values(), default=0) - len(flat)
            self.constants.append(flat)
        return self._stored[key]

    def _place(self, node: Node) -> int:
        return self._constant(node.data[0]) if node.op == "constant" else self._places[self._same[node]]

    def _copy(
        self, node: Node, out: int, shape: tuple[int, int] | None = None, stride: int = 0
    ) -> Instruction:
        rows, width = shape or node.shape
        return Instruction(
            "copy", out, rows, width, self._place(node), *_strides(node.shape), b_row=stride or width
        )

    def _lines(self, nodes: Sequence[Node], kept: Sequence[Node]) -> list[Instruction]:
        """The room of a node is used again after its last reader, unless it is among the `kept`."""
        last = {self._same[x]: node for node in nodes for x in node.operands}
        own, lines = set(nodes) - {self._same[x] for x in kept}, []
        for node in nodes:
            self._places[node] = self._room(_size(node))
            lines += self._computing(node, self._places[node])
            for x in dict.fromkeys(self._same[x] for x in node.operands):
                if x in own and last[x] is node:
                    self._free[_size(x)].append(self._places[x])
        return lines

    def _computing(self, node: Node, out: int) -> list[Instruction]:
        (rows, width), xs, a = node.shape, node.operands, self._place(node.operands[0])
        firsts = np.cumsum([0, *(x.shape[1] for x in xs)]).tolist()
        if node.op in ("product", "matmul"):
            offset = node.data[1] if node.op == "product" else np.zeros((1, 1))
            lines = [self._copy(Node("constant", offset.shape, data=(offset,)), out, node.shape)]
            b = self._constant(node.data[0]) if node.op == "product" else self._place(xs[1])
            return lines + [
                Instruction("multiply_add", out, rows, width, self._place(x), x.shape[1], b=b + first * width)
                for x, first in zip(xs if node.op == "product" else xs[:1], firsts, strict=False)
            ]
        if node.op == "join":
            return [
                self._copy(x, out + k, (rows, x.shape[1]), width) for x, k in zip(xs, firsts, strict=False)
            ]
        if node.op == "reshape":
            return [self._copy(xs[0], out)]
        if node.op == "inverse":
            pivots = self._room(rows)
            self._free[rows].append(pivots)
            return [self._copy(xs[0], out), Instruction("invert", out, rows, width, out, width, b=pivots)]
        if node.op in ("take", "greatest"):
            index = self._constant(node.data[0]) if node.data else 0
            return [Instruction(node.op, out, rows, width, a, xs[0].shape[1], b=index)]
        self.arities[node.op] = len(xs)
        operands = [number for x in xs for number in (self._place(x), *_strides(x.shape))]
        return [Instruction(node.op, out, rows, width, *operands)]


class Runner:
    """Steps one member in the kernel. `state`, `u` and `y` are views of its memory, and `run(address)` is a step."""

    def __init__(self, function: Function, ranges: Floats) -> None:
        listing = Listing(function)
        size, inputs, outputs = function.inputs[0].width, function.inputs[1].width, function.results[1].width
        zero = ranges.size + len(listing.table)
        self._memory = np.concatenate([ranges.ravel(), listing.table, np.zeros(listing.work)])
        self.state, self.u, _, self.y, _ = np.split(
            self._memory[zero:], np.cumsum([size, inputs, size, outputs])
        )
        arities = tuple(sorted(listing.arities.items()))
        codes = [*ON_MATRICES, *(name for name, _ in arities)]
        head = [self.state.ctypes.data, instructions.entrywise(arities) if arities else 0, listing.repeats]
        head += [
            *np.cumsum([len(lines) for lines in listing.phases]),
            size,
            inputs,
            outputs,
            0,
            listing.results,
            -zero,
        ]
        lines = [
            number
            for phase in listing.phases
            for line in phase
            for number in (codes.index(line.op), *line[1:])
        ]
        self._code = np.array(head + lines, np.int64)
        self.address, self.run = self._code.ctypes.data, instructions.step()
