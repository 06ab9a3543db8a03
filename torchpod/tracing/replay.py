"""Builds the graph of a trace, by running its steps on cells in place of numbers."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import torch

from .graph import CAPTURED, INPUT, Cells, Graph, node_of
from .layers import LAYERS
from .rules import ELEMENTWISE
from .trace import Captured, Known, NotLowerable, Step, Trace, Traced

_RULES = ELEMENTWISE | LAYERS
_UNDEFINED = "undefined"
_TRUTHS = ("less", "at_most", "equal")
# All is computed in float64, which holds these exactly or better.
_TYPES = (torch.float64, torch.float32, torch.int64, torch.int32, torch.bool)


@dataclass(frozen=True)
class Function:
    """A graph, with the cells of its inputs and its result, and the node of each captured tensor."""

    graph: Graph
    inputs: list[np.ndarray]
    captured: dict[Captured, int]
    result: np.ndarray


class _Replay:
    def __init__(self) -> None:
        self.graph = Graph()
        self.storages: dict[int, np.ndarray] = {}
        self.captured: dict[Captured, tuple[int, Cells]] = {}

    def window(self, view: Traced) -> np.ndarray:
        """The cells in a storage that a view shows. What was never written is zero."""
        end = (
            view.offset
            + 1
            + sum(max(size - 1, 0) * step for size, step in zip(view.shape, view.strides, strict=True))
        )
        storage = self.storages.get(view.storage, np.zeros(0, np.int64))
        if len(storage) < end:
            storage = self.storages[view.storage] = np.pad(storage, (0, end - len(storage)))
        strides = [step * storage.itemsize for step in view.strides]
        return np.lib.stride_tricks.as_strided(storage[view.offset :], view.shape, strides)

    def read(self, value: Hashable) -> object:
        if isinstance(value, Traced):
            cells = Cells(self.graph, self.window(value).copy(), is_mask=value.dtype == torch.bool)
            return cells.apply("detach") if value.detached else cells
        if isinstance(value, Captured):
            if value not in self.captured:
                self.captured[value] = len(self.graph.nodes), self.graph.add(CAPTURED, value.distinct)
            return Cells(self.graph, np.broadcast_to(self.captured[value][1].ids, value.shape))
        if isinstance(value, Known):
            known = np.array(value.values, bool if value.dtype == torch.bool else np.int64).reshape(
                value.shape
            )
            return Cells(self.graph, self.graph.cells(known).ids, known)
        return [self.read(item) for item in value] if isinstance(value, tuple) else value

    def run(self, step: Step) -> None:
        name = self.graph.origin = str(step.operation.overloadpacket)
        rule = _RULES.get(name.removeprefix("aten.").removesuffix("_"))
        if rule is None or ("bitwise" in name and step.results[0].dtype != torch.bool):
            raise NotLowerable(f"uses {name}, which has no compiled form")
        try:
            found = rule(*map(self.read, step.arguments), **{key: self.read(v) for key, v in step.options})
        except (TypeError, ValueError, AttributeError, ArithmeticError, RuntimeError) as error:
            raise NotLowerable(f"uses {step.operation} in a way that has no compiled form") from error
        results = [*found] if isinstance(found, tuple) else [found]
        for view, cells in zip(step.results, results + [None] * len(step.results), strict=False):
            if view.dtype not in _TYPES:
                raise NotLowerable(f"computes in {view.dtype} ({name})")
            cells = self.graph.add(_UNDEFINED, ()) if cells is None else self.cast(cells, view.dtype)
            self.window(view)[...] = cells.ids

    def cast(self, cells: Cells, dtype: torch.dtype) -> Cells:
        if dtype.is_floating_point or all(
            self.graph.nodes[n].kind in _TRUTHS for n in np.unique(node_of(cells.ids))
        ):
            return cells
        return cells.equals(0).equals(0) if dtype == torch.bool else cells.apply("trunc")


def replay(trace: Trace) -> Function:
    state, inputs = _Replay(), []
    for view in trace.inputs:
        inputs.append(state.graph.add(INPUT, view.shape).ids)
        state.window(view)[...] = inputs[-1]
    for step in trace.steps:
        state.run(step)
    result = state.read(trace.result)
    assert isinstance(result, Cells)
    return Function(state.graph, inputs, {c: node for c, (node, _) in state.captured.items()}, result.ids)
