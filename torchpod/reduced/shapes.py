"""Broadcasting of batch axes."""

from collections.abc import Sequence

import torch
from torch import Tensor


def broadcast(shapes: Sequence[Sequence[int]]) -> tuple[int, ...]:
    """Like `torch.broadcast_shapes` at a tenth of the cost. A mismatch is left for `expand` to find."""
    result: list[int] = []
    for shape in shapes:
        result = [1] * (len(shape) - len(result)) + result
        for axis in range(1, len(shape) + 1):
            if shape[-axis] != 1:
                result[-axis] = shape[-axis]
    return tuple(result)


def batch_of(shapes: dict[str, Sequence[int]]) -> tuple[int, ...]:
    """The shape that the named ones broadcast to."""
    batch = broadcast(list(shapes.values()))
    for shape in shapes.values():
        if any(size != 1 and size != whole for size, whole in zip(shape[::-1], batch[::-1], strict=False)):
            given = ", ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items())
            raise ValueError(f"The batch shapes do not broadcast: {given}.")
    return batch


def joined(pieces: Sequence[Tensor]) -> Tensor:
    """Concatenates along the last axis, and broadcasts the others."""
    if len(pieces) == 1:
        return pieces[0]
    batch = broadcast([piece.shape[:-1] for piece in pieces])
    return torch.cat([p if p.shape[:-1] == batch else p.expand(*batch, p.shape[-1]) for p in pieces], dim=-1)
