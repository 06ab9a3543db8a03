"""Finds the part of a graph that one member of the batch needs, and proves that it serves every member.

The code was traced on the whole batch. From the result back to the inputs, each node is asked for the entries
that each member needs: an array of cells `(members, ...)`, or `(1, ...)` where all need the same.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from ..kernels.networks.elementwise import OPERATIONS
from .graph import CAPTURED, ENTRY_BITS, INPUT, LITERAL, PRODUCT, Node, entry_of, node_of
from .replay import Function
from .trace import NotLowerable


@dataclass(frozen=True)
class Part:
    """The `cells` of a node that the first member needs, and their operands for every member."""

    kind: str
    cells: np.ndarray
    operands: tuple[np.ndarray, ...]


def _collapsed(rows: np.ndarray) -> np.ndarray:
    return rows[:1] if (rows == rows[:1]).all() else rows


def _mixes(origin: str) -> NotLowerable:
    return NotLowerable(f"mixes the members of the batch, or treats them differently ({origin})")


def _distinct(rows: np.ndarray, origin: str) -> np.ndarray:
    """Each row without its repeats, which must stand in the same places in all."""
    _, first, inverse = np.unique(rows[0], return_index=True, return_inverse=True)
    if len(first) < rows.shape[1] and not (rows[:, first[inverse]] == rows).all():
        raise _mixes(origin)
    return _collapsed(rows[:, first])


def _part(number: int, node: Node, entries: np.ndarray) -> Part:
    first = number << ENTRY_BITS
    if node.kind != PRODUCT:
        return Part(
            node.kind, first + entries[0], tuple(_collapsed(x.ravel()[entries]) for x in node.operands)
        )
    b, i, j = (_distinct(index, node.origin) for index in np.unravel_index(entries, node.shape))
    left, right, bias = node.operands
    operands = (
        left[b[:, :, None], i[:, None]],
        right.swapaxes(1, 2)[b[:, :, None], j[:, None]].swapaxes(2, 3),
        bias[j],
    )
    cells = first + np.ravel_multi_index(np.ix_(b[0], i[0], j[0]), node.shape)
    return Part(PRODUCT, cells, tuple(map(_collapsed, operands)))


class _Requests:
    def __init__(self, function: Function, members: int) -> None:
        self.nodes, self.members = function.graph.nodes, members
        self.entries: dict[int, list[np.ndarray]] = defaultdict(list)
        self.personal = np.zeros(len(self.nodes), bool)  # whether a node depends on a member's own inputs
        self.personal[[node_of(x.flat[0]) for x in function.inputs[1:]]] = True
        for number, node in enumerate(self.nodes):
            self.personal[number] |= any(self.personal[node_of(x)].any() for x in node.operands)

    def ask(self, cells: np.ndarray, origin: str) -> None:
        rows = cells.reshape(len(cells), -1)
        owners = node_of(rows)
        if not (owners == owners[:1]).all():
            raise _mixes(origin)
        for number in np.unique(owners[0]).tolist():
            node = self.nodes[number]
            if node.kind in (LITERAL, CAPTURED):
                continue
            entries = _collapsed(entry_of(rows[:, owners[0] == number]))
            if self.personal[number] and len(entries) < self.members:
                raise _mixes(origin)
            if node.kind != INPUT:
                self.entries[number].append(entries)
            elif self.personal[number]:
                size = np.prod(node.shape, dtype=int) // self.members
                if (
                    entries[0].max() >= size
                    or (entries != entries[0] + size * np.arange(self.members)[:, None]).any()
                ):
                    raise _mixes(origin)


def one_member(function: Function, members: int) -> list[Part]:
    """The parts in the order of evaluation. The members lead the result, and all inputs but the first."""
    requests, parts = _Requests(function, members), []
    requests.ask(function.result.reshape(members, -1), "in its result")
    for number, node in reversed(list(enumerate(function.graph.nodes))):
        if asked := requests.entries.pop(number, None):
            if node.kind != PRODUCT and node.kind not in OPERATIONS:
                raise NotLowerable(f"uses the second result of {node.origin}, which has no compiled form")
            height = max(map(len, asked))
            entries = np.hstack([np.broadcast_to(rows, (height, rows.shape[1])) for rows in asked])
            parts.append(_part(number, node, _distinct(entries, node.origin)))
            for operand in parts[-1].operands:
                requests.ask(operand, node.origin)
    return parts[::-1]
