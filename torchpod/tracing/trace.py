"""What a recording of torch code holds."""

from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch._ops import OpOverload

Argument = Any  # of a torch operation: a tensor, a number, an option, or a list of these


class NotLowerable(Exception):
    """The code must run in torch. The message completes "the closure ..."."""


class Traced(NamedTuple):
    """A tensor that depends on the inputs, as a view of a numbered storage."""

    storage: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    offset: int
    dtype: torch.dtype
    detached: bool


class Captured(NamedTuple):
    """A real tensor that does not. Its values are read anew at each solve."""

    number: int
    shape: tuple[int, ...]
    distinct: tuple[int, ...]  # the shape, with 1 along the axes that only repeat
    trainable: bool


class Known(NamedTuple):
    """Indices or a mask that do not. Their values shape the instructions."""

    dtype: torch.dtype
    shape: tuple[int, ...]
    values: tuple[int, ...]


class Step(NamedTuple):
    operation: OpOverload
    arguments: tuple[Hashable, ...]
    options: tuple[tuple[str, Hashable], ...]
    results: tuple[Traced, ...]


class Trace(NamedTuple):
    """All that the instructions depend on: equal traces compute the same function of the captured tensors."""

    inputs: tuple[Traced, ...]
    steps: tuple[Step, ...]
    result: Hashable


def tensors_in(values: Iterable[Argument]) -> list[Tensor]:
    found = []
    for value in values:
        if isinstance(value, Tensor):
            found.append(value)
        elif isinstance(value, (list, tuple)):
            found += tensors_in(value)
    return found
