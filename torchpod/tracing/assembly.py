"""Writes the instructions for one member's parts of a graph, and for their adjoints and tangents."""

from collections import Counter
from collections.abc import Callable

import numpy as np

from ..kernels.networks.elementwise import LOOPS, OPERATIONS
from ..kernels.networks.interpreter import GATHER, LENGTH, PRODUCT, SCATTER, VALUES
from ..kernels.networks.routine import Routine
from ..kernels.pointers import WIDTH
from . import graph
from .graph import node_of
from .layout import Address, Block, Layout
from .members import Part, one_member
from .replay import Function

_NARROW = 4  # a product with fewer columns wastes most of each vector
Code = list[list[int]]


def _line(kind: int, sizes: tuple[int, int, int], *operands: Address) -> list[int]:
    line = [kind, *sizes, *(number for operand in operands for number in operand)]
    return line + [0] * (LENGTH - len(line))


def _product(
    sizes: tuple[int, int, int], out: Address, base: Address, a: Address, b: Address, step: int = 1
) -> list[int]:
    return _line(PRODUCT, sizes, out, base, a, b, (0, 0, step))


class _Assembler:
    """An operand is an array of cells `(members or 1, ...)`, as in `members.py`."""

    def __init__(self, function: Function, parts: list[Part], members: int) -> None:
        self.one = function.graph.cells(1.0).ids.reshape(1)
        self.layout, self.members = Layout(function), members
        self.forward: Code = []
        self.pull: Code = []
        self.learn: Code = []
        self.push: Code = []  # tangents lie where adjoints do, in a frame that was cleared
        self.tables: list[int] = []
        self.adjoints: list[tuple[Block, Callable[[], None]]] = []  # a block, and what passes its adjoint on
        self.written: set[Block] = set()  # whose adjoints hold something by now
        self.gathered: dict[bytes, Block] = {}
        self.products: set[Block] = set()  # that an activation may overwrite
        self.places: list[int] = []
        self.personal = [np.zeros((members, 0), np.int64)]
        self.zeros = self.layout.repeated(0, 0).at()
        operands = [function.result, *(operand[0] for part in parts for operand in part.operands)]
        self.uses = Counter(node for cells in operands for node in np.unique(node_of(cells)).tolist())
        time, state, *parameters = function.inputs
        for cells in (state, time, *parameters):
            own = cells.reshape(1 if cells is time else members, -1)[0]
            block = self.layout.allocate(len(own), True)
            self.layout.settle(own, block)
            self.places += [] if cells is state else [block.offset]

    def target(self, block: Block) -> tuple[Code, bool]:
        """The code in which a block's adjoint grows, and whether there is something to add to."""
        started = block.space != VALUES or block in self.written
        self.written.add(block)
        return self.pull if block.space == VALUES else self.learn, started

    def operand(self, cells: np.ndarray, differentiable: bool = True) -> Block:
        """A block that holds the cells in their order."""
        layout, rows = self.layout, cells.reshape(len(cells), -1)
        first, constant = rows[0], layout.is_constant(rows[0])
        personal = constant & (rows != first).any(axis=0)
        shared = constant & ~personal
        if shared.all():
            return layout.pack(first, differentiable)
        offsets = np.empty_like(first)
        offsets[~constant] = layout.offsets(first[~constant])
        if shared.any():
            offsets[shared] = self.loop("copy", layout.pack(first[shared])).offset + np.arange(shared.sum())
        if personal.any():
            columns, inverse = np.unique(rows[:, personal], axis=1, return_inverse=True)
            block = layout.allocate(columns.shape[1], bool(layout.trainable[node_of(columns)].any()))
            offsets[personal] = block.offset + inverse.ravel()
            self.places += range(block.offset, block.offset + block.size)
            self.personal.append(layout.source(columns))
        return layout.whole_block(offsets) or self.gather(offsets)

    def gather(self, offsets: np.ndarray) -> Block:
        if (key := offsets.tobytes()) in self.gathered:
            return self.gathered[key]
        sources = [block for block in self.layout.touched(offsets) if block.adjoint is not None]
        out = self.gathered[key] = self.layout.allocate(len(offsets), bool(sources))
        sizes, frame = (1, out.size, len(self.tables)), Block(VALUES, 0, 0, 0)
        self.tables += offsets.tolist()
        self.forward.append(_line(GATHER, sizes, out.at(), frame.at()))
        if sources:
            self.push.append(_line(GATHER, sizes, out.adjoint_at(), frame.adjoint_at()))

        def adjoint() -> None:
            for block in sources:
                if not self.target(block)[1]:
                    self.pull.append(
                        _line(LOOPS["copy", None], (1, block.size, 0), block.adjoint_at(), self.zeros)
                    )
            self.pull.append(_line(SCATTER, sizes, frame.adjoint_at(), out.adjoint_at()))

        self.adjoints.append((out, adjoint))
        return out

    def loop(self, name: str, *operands: Block) -> Block:
        operation, a, b = OPERATIONS[name], operands[0], operands[-1]
        moved = [(k, x) for k, x in enumerate(operands[: len(operation.pulls)]) if x.adjoint is not None]
        in_place = operation.in_place and a in self.products
        out = a if in_place else self.layout.allocate(a.size, bool(moved))
        self.products.discard(a)
        self.forward.append(_line(LOOPS[name, None], (1, a.size, 0), out.at(), a.at(), b.at()))
        for k, block in moved:  # an elementwise derivative is its own transpose
            base = self.zeros if in_place else out.adjoint_at()
            addresses = out.adjoint_at(), a.at(), b.at(), out.at(), block.adjoint_at(), base
            self.push.append(_line(LOOPS[name, k], (1, a.size, 0), *addresses))

        def adjoint() -> None:
            for k, block in moved:
                code, started = self.target(block)
                base = block.adjoint_at() if started and not in_place else self.zeros
                addresses = block.adjoint_at(), a.at(), b.at(), out.at(), out.adjoint_at(), base
                code.append(_line(LOOPS[name, k], (1, a.size, 0), *addresses))

        self.adjoints.append((out, adjoint))
        return out

    def elementwise(self, part: Part) -> None:
        """It runs in the order in which an operand lies in the frame, so that transposes cost nothing."""
        layout, blocks = self.layout, []
        varying = [x[0] for x in part.operands if not layout.is_constant(x[0]).any()]
        lying = [offsets for offsets in map(layout.offsets, varying) if layout.whole_block(np.sort(offsets))]
        order = np.argsort(lying[0]) if lying else np.arange(len(part.cells))
        for cells in part.operands:
            cell = cells.flat[0]
            uniform = (
                layout.is_constant(cell) and not layout.trainable[node_of(cell)] and (cells == cell).all()
            )
            blocks.append(layout.repeated(cell, len(order)) if uniform else self.operand(cells[:, order]))
        layout.settle(part.cells[order], self.loop(part.kind, *blocks))

    def product(self, part: Part) -> None:
        cells, (left, right, bias) = part.cells, part.operands
        if (
            cells.shape[2] < min(_NARROW, cells.shape[1])
            and self.layout.is_constant(left).all()
            and not bias.any()
        ):
            cells, left, right = cells.swapaxes(1, 2), right.swapaxes(2, 3), left.swapaxes(2, 3)
            bias = np.zeros((1, cells.shape[2]), np.int64)
        (batch, m, n), k = cells.shape, left.shape[-1]
        a, b, row = self.operand(left), self.operand(right), self.operand(bias)
        transposed = b if a.adjoint is None else self.operand(right.swapaxes(2, 3), False)
        out = self.layout.allocate(cells.size, any(x.adjoint is not None for x in (a, b, row)))
        self.layout.settle(cells.ravel(), out)
        if self.uses[int(node_of(cells.flat[0]))] == 1:
            self.products.add(out)
        for i in range(batch):
            first, second, result = (k, i * m * k), (n, i * k * n), (n, i * m * n)
            self.forward.append(_product((m, n, k), out.at(*result), row.at(0), a.at(*first), b.at(*second)))
            if out.adjoint is None:
                continue
            total = out.adjoint_at(*result)
            if row.adjoint is not None:
                self.push.append(_product((m, n, 0), total, row.adjoint_at(0), a.at(), b.at()))
            if a.adjoint is not None:
                self.push.append(_product((m, n, k), total, total, a.adjoint_at(*first), b.at(*second)))
            if b.adjoint is not None:
                self.push.append(_product((m, n, k), total, total, a.at(*first), b.adjoint_at(*second)))

        def adjoint() -> None:
            def g(i: int) -> Address:
                return out.adjoint_at(n, i * m * n)

            ones = self.layout.pack(self.one).at(0)
            self.accumulate(a, (m, k, n), [(g(i), transposed.at(k, i * k * n), 1) for i in range(batch)])
            self.accumulate(b, (k, n, m), [(a.at(1, i * m * k), g(i), k) for i in range(batch)])
            self.accumulate(row, (1, n, batch * m), [(ones, g(0), 0)])

        self.adjoints.append((out, adjoint))

    def accumulate(
        self, block: Block, sizes: tuple[int, int, int], products: list[tuple[Address, Address, int]]
    ) -> None:
        """Adds a batch of products to a block's adjoint. Each is two factors, and the step along the first's rows."""
        if block.adjoint is None:
            return
        (code, started), (m, n, _) = self.target(block), sizes
        for i, (left, right, step) in enumerate(products):
            out = block.adjoint_at(n, i * m * n)
            base = out if started else self.layout.pack(np.zeros(n, np.int64)).at(0)
            code.append(_product(sizes, out, base, left, right, step))

    def differentiate(self, result: Block) -> None:
        self.written.add(result)
        for block, adjoint in reversed(self.adjoints):
            if block.adjoint is not None and block in self.written:
                adjoint()


def assemble(function: Function, members: int) -> tuple[Routine, np.ndarray]:
    """For a function of the time, the state and the parameters. Also which weights are each member's own."""
    parts = one_member(function, members)
    code = _Assembler(function, parts, members)
    for part in parts:
        (code.product if part.kind == graph.PRODUCT else code.elementwise)(part)
    result, layout = code.operand(function.result.reshape(members, -1)), code.layout
    result = result if result.space == VALUES else code.loop("copy", result)
    code.differentiate(result)
    slack = [layout.weights] * WIDTH  # a product reads a little beyond its operands
    forward, pull, learn, push = (
        np.array(c, np.int64).reshape(-1, LENGTH) for c in (code.forward, code.pull, code.learn, code.push)
    )
    personal, time = np.hstack(code.personal), int(node_of(function.inputs[0].flat[0]))
    routine = Routine(
        forward,
        pull,
        learn,
        push,
        tables=np.array(code.tables, np.int64),
        frame=layout.frame + WIDTH,
        states=layout.blocks[0].size,
        places=np.array(code.places),
        result=result.offset,
        results=result.size,
        literals=np.array(list(function.graph.literals)),
        sources=np.array(layout.sources + slack),
        targets=np.array(layout.targets + slack),
        weights=layout.weights,
        personals=personal.shape[1],
        reads_time=code.uses[time] > 0,
    )
    return routine, personal
