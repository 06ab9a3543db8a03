"""Lowering within `torch.compile` and `torch.export`, where the instructions become a constant of the graph."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import SymInt, Tensor

from .lowering import Lowered, lower
from .trace import Argument, NotLowerable

Encoded = tuple[Tensor, Tensor, Tensor]  # `Routine.encoded`, the weights, and each member's own
Shapes = Sequence[Sequence[int]]


def needs_whole_graph() -> bool:
    """Whether a break is an error. Where it is not, an eager solve is better: any code runs, and none runs twice."""
    from torch._dynamo.symbolic_convert import InstructionTranslator

    tracer = InstructionTranslator.current_tx()
    return bool(tracer.one_graph or getattr(tracer, "error_on_graph_break", False))


# What `torch.compiler.assume_constant_result` does, which takes a second to import.
needs_whole_graph._dynamo_marked_constant = True  # type: ignore[attr-defined]


def lower_in_graph(
    function: Callable[..., Tensor], shapes: Shapes, dtype: torch.dtype, axes: int, name: str
) -> Encoded:
    """As `lower`, for the members on so many leading `axes`. `name` is for the error if there is no compiled form."""
    if not torch.compiler.is_dynamo_compiling():
        return _encoded(function, shapes, dtype, axes, name)
    # Dynamo guards the Python code, and hands its graph to `_from_subgraph` with all that it captures as arguments.
    from torch._higher_order_ops.wrap import dynamo_bypassing_wrapper

    def subgraph(*inputs: Tensor) -> tuple[Tensor, ...]:
        used_first = [x.clone() for x in inputs]
        blanks = (
            inputs[0].new_zeros(1, dtype=torch.int64),
            *(inputs[0].new_zeros(1).double() for _ in range(2)),
        )
        return function(*used_first).clone(), *blanks

    wrapper = functools.partial(_from_subgraph, len(shapes), axes, name)
    inputs = [torch.zeros(shape, dtype=dtype, device="cpu") for shape in shapes]
    return dynamo_bypassing_wrapper(wrapper, subgraph, *inputs)[1:]


def _from_subgraph(
    count: int, axes: int, name: str, graph: torch.fx.GraphModule
) -> Callable[..., tuple[Tensor, ...]]:
    # A float that has changed between calls comes as a tensor, of which the graph takes the item.
    floats = [
        any(user.target == "item" for user in node.users) for node in graph.graph.find_nodes(op="placeholder")
    ]

    def run(*arguments: Argument) -> tuple[Tensor, ...]:
        """The first `count` tensors are the inputs. Symbolic numbers are their sizes, or else are fixed."""
        places = [k for k, x in enumerate(arguments) if isinstance(x, Tensor)][:count]
        shapes, state = [arguments[k].shape for k in places], arguments[places[1]]
        fixed = {k: np.float64(float(x.item())) for k, x in enumerate(arguments) if floats[k] and not x.ndim}

        def function(*inputs: Tensor) -> Tensor:
            given = {**fixed, **dict(zip(places, inputs, strict=True))}
            sizes = dict(zip(map(str, shapes[1]), inputs[1].shape, strict=True))
            return graph(*(given[k] if k in given else _concrete(x, sizes) for k, x in enumerate(arguments)))[
                0
            ]

        return torch.zeros_like(state), *_encoded(function, shapes, state.dtype, axes, name)

    return run


def _concrete(value: Argument, sizes: dict[str, int]) -> Argument:
    if isinstance(value, SymInt):
        return sizes[str(value)] if str(value) in sizes else int(value)
    return float(value) if isinstance(value, torch.SymFloat) else value


def _encoded(
    function: Callable[..., Tensor], shapes: Shapes, dtype: torch.dtype, axes: int, name: str
) -> Encoded:
    def for_sizes(size_of: Callable[[SymInt], int]) -> Lowered:
        own = [[size_of(size) if isinstance(size, SymInt) else size for size in shape] for shape in shapes]
        return lower(function, own, dtype, math.prod(own[1][:axes]))

    try:
        lowered = _for_any_batch(for_sizes) if any(isinstance(n, SymInt) for n in shapes[1][:axes]) else None
        lowered = lowered or for_sizes(int)
    except NotLowerable as refusal:
        raise ValueError(
            f"A graph cannot hold this solve, since the {name} {refusal}. "
            "Change the code, or use torch.compile without fullgraph=True."
        ) from None
    personal = lowered.weights.new_zeros(1, 0) if lowered.personal is None else lowered.personal
    return torch.tensor(lowered.routine.encoded, device="cpu"), lowered.weights, personal


def _for_any_batch(for_sizes: Callable[[Callable[[SymInt], int]], Lowered]) -> Lowered | None:
    """A batch of dynamic size stays so, if one more member changes nothing."""
    try:
        first, second = for_sizes(lambda size: size.node.hint), for_sizes(lambda size: size.node.hint + 1)
    except NotLowerable:
        return None
    same = first.routine.encoded.tobytes() == second.routine.encoded.tobytes()
    return first if same and first.personal is None else None
