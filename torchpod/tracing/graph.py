"""A graph of elementwise operations and matrix products, in which every number has a name: its cell.

A tensor is an array of cells. Indexing, stacking and reshaping only rearrange such arrays, and leave no node.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

ENTRY_BITS = 36  # a cell is its node's number, followed by so many bits for its entry in the node
LITERALS = 0  # the node of the numbers that stand in the code. Its first is zero, so cell 0 is zero.
LITERAL, INPUT, CAPTURED, PRODUCT = "literal", "input", "captured", "product"


def node_of(cells: np.ndarray) -> np.ndarray:
    return cells >> ENTRY_BITS


def entry_of(cells: np.ndarray) -> np.ndarray:
    return cells & ((1 << ENTRY_BITS) - 1)


@dataclass(frozen=True)
class Node:
    """`kind` is one of the four above, or an elementwise operation, whose operands have the node's shape.

    A product has the operands `(batch, m, k)`, `(batch, k, n)` and a bias `(n,)` of constants.
    """

    kind: str
    shape: tuple[int, ...]
    operands: tuple[np.ndarray, ...]
    origin: str  # the torch operation, for messages


@dataclass
class Graph:
    nodes: list[Node] = field(default_factory=lambda: [Node(LITERAL, (), (), "")])
    literals: dict[float, int] = field(default_factory=lambda: {0.0: 0})
    origin: str = ""  # of the nodes that are being added

    def add(self, kind: str, shape: Sequence[int], *operands: np.ndarray) -> "Cells":
        first = len(self.nodes) << ENTRY_BITS
        self.nodes.append(Node(kind, tuple(shape), operands, self.origin))
        return Cells(self, np.arange(first, first + math.prod(shape)).reshape(shape))

    def cells(self, value: "Operand | np.ndarray") -> "Cells":
        if isinstance(value, Cells):
            return value
        numbers, inverse = np.unique(np.asarray(value, dtype=float), return_inverse=True)
        entries = [self.literals.setdefault(number, len(self.literals)) for number in numbers.tolist()]
        return Cells(self, np.array(entries, dtype=np.int64)[inverse].reshape(np.shape(value)))


@dataclass(frozen=True, eq=False)
class Cells:
    """An array of cells, whose arithmetic adds nodes. Truth values are 0 and 1."""

    graph: Graph
    ids: np.ndarray
    known: np.ndarray | None = None  # the values of indices and masks that do not depend on the inputs
    is_mask: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return self.ids.shape

    def arranged(self, ids: np.ndarray) -> "Cells":
        return Cells(self.graph, np.asarray(ids))

    def reshape(self, *shape: int) -> "Cells":
        return self.arranged(self.ids.reshape(shape))

    def __getitem__(self, index: object) -> "Cells":
        return self.arranged(self.ids[index])  # type: ignore[call-overload]

    def apply(self, operation: str, *others: "Operand") -> "Cells":
        """One of `kernels.networks.elementwise.OPERATIONS`."""
        operands = np.broadcast_arrays(self.ids, *(self.graph.cells(other).ids for other in others))
        return self.graph.add(operation, operands[0].shape, *operands)

    def __add__(self, other: "Operand") -> "Cells":
        return self if other == 0 else self.apply("add", other)

    def __sub__(self, other: "Operand") -> "Cells":
        return self.apply("sub", other)

    def __rsub__(self, other: float) -> "Cells":
        return self.graph.cells(other) - self

    def __mul__(self, other: "Operand") -> "Cells":
        return self if other == 1 else self.apply("mul", other)

    def __truediv__(self, other: "Operand") -> "Cells":
        return self if other == 1 else self.apply("div", other)

    def __rtruediv__(self, other: float) -> "Cells":
        return self.graph.cells(other) / self

    def __neg__(self) -> "Cells":
        return self * -1

    def __abs__(self) -> "Cells":
        return self.apply("abs")

    __radd__, __rmul__ = __add__, __mul__

    def __lt__(self, other: "Operand") -> "Cells":
        return self.apply("less", other)

    def __le__(self, other: "Operand") -> "Cells":
        return self.apply("at_most", other)

    def __gt__(self, other: "Operand") -> "Cells":
        return self.graph.cells(other) < self

    def __ge__(self, other: "Operand") -> "Cells":
        return self.graph.cells(other) <= self

    def equals(self, other: "Operand") -> "Cells":
        return self.apply("equal", other)

    def choose(self, yes: "Operand", no: "Operand") -> "Cells":
        cells = self.graph.cells
        return cells(yes).apply("masked", self) + cells(no).apply("masked", 1 - self)

    def times(self, right: "Cells", bias: "Cells | None" = None) -> "Cells":
        """bias + self @ right, for two matrices or two equal batches of them."""
        graph, (*batch, m, k), n = self.graph, self.shape, right.shape[-1]
        if bias is not None and not (bias.shape == (n,) and bias.is_constant()):
            return self.times(right) + bias
        count, row = math.prod(batch), np.zeros(n, np.int64) if bias is None else bias.ids
        product = graph.add(
            PRODUCT, (count, m, n), self.ids.reshape(count, m, k), right.ids.reshape(count, k, n), row
        )
        return product.reshape(*batch, m, n)

    def is_constant(self) -> bool:
        return all(self.graph.nodes[n].kind in (LITERAL, CAPTURED) for n in np.unique(node_of(self.ids)))


Operand = Cells | float
