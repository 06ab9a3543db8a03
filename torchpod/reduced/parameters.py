"""The parameters' values, and the rows in which a backend gets them.

A member's row holds a constant for each parameter, and then the values of each signal at its knots.
"""

from __future__ import annotations  # torch.compile in torch 2.6 cannot trace those of inner functions

import math
from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor

from ..arguments import TensorLike, by_name
from ..signals import Signal

Mu = Mapping[str, TensorLike | Signal] | torch.nn.ParameterDict | None  # as the user gives it
Values = Mapping[str, Tensor | Signal]  # of every parameter, in the model's order
Columns = Sequence[Tensor]  # their values at a time, each `(*batch, 1)`


def signals_of(mu: Values) -> dict[str, Signal]:
    return {name: value for name, value in mu.items() if isinstance(value, Signal)}


def copied(mu: Values) -> dict[str, Tensor | Signal]:
    """For a solution to keep, since an optimiser may change the caller's tensors before the states are asked for."""
    return by_name({name: value.clone() for name, value in mu.items()})


def varied(mu: Values) -> tuple[str, ...]:
    """The names of those that require a gradient."""
    return tuple([n for n, v in mu.items() if (v.values if isinstance(v, Signal) else v).requires_grad])


def batch_shapes(mu: Values) -> dict[str, Sequence[int]]:
    return {f"mu[{name!r}]": value.shape for name, value in mu.items() if len(value.shape)}


def columns_at(mu: Values) -> Callable[[Tensor], Columns]:
    """A function of times that broadcast against the batch."""
    columns = [value if isinstance(value, Signal) else value[..., None] for value in mu.values()]
    if not signals_of(mu):
        return lambda t: columns  # type: ignore[return-value]
    return lambda t: [value.at(t)[..., None] if isinstance(value, Signal) else value for value in columns]


def slope_at(signal: Signal, t: Tensor) -> Tensor:
    """The time derivative, from the right. That of a step counts as zero."""
    knots, values = signal.times, signal.values
    lengths = knots.diff().to(values.dtype).view(-1, *[1] * (values.ndim - 1))
    slopes = values.diff(dim=0) / lengths * (signal.kind == "linear")
    steps = signal.with_values(torch.cat([slopes, torch.zeros_like(values[:1])]))
    steps.kind = "step"
    return steps.at(t) * (t >= knots[0])


def as_rows(mu: Values, batch: tuple[int, ...], like: Tensor) -> Tensor:
    """`(members, width)` in float64, whatever the model's precision."""
    count, signals = math.prod(batch), signals_of(mu)
    constants = [value.values[0].detach() if isinstance(value, Signal) else value for value in mu.values()]
    if not constants:
        return like.new_zeros((count, 0), dtype=torch.float64)
    rows = torch.stack([value.expand(batch) for value in constants] if batch else constants, dim=-1)
    if signals:
        rows = torch.cat(
            [rows, *(s.values.movedim(0, -1).expand(*batch, -1) for s in signals.values())], dim=-1
        )
    return rows.view(count, rows.shape[-1]).double()


def knot_columns(names: Sequence[str], signals: Mapping[str, Signal]) -> dict[str, slice]:
    """Where each signal's values lie in a row."""
    places, first = {}, len(names)
    for name, signal in signals.items():
        places[name] = slice(first, first + signal.times.shape[0])
        first = places[name].stop
    return places


def from_rows(
    rows: Tensor, names: Sequence[str], signals: Mapping[str, Signal]
) -> dict[str, Tensor | Signal]:
    """The values in `rows` of `(*batch, width)`, for the knots of `signals`."""
    mu: dict[str, Tensor | Signal] = dict(zip(names, rows[..., : len(names)].unbind(-1), strict=True))
    for name, place in knot_columns(names, signals).items():
        mu[name] = signals[name].with_values(rows[..., place].movedim(-1, 0).contiguous())
    return mu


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


def times_matrix(rows: Tensor, matrix: Tensor) -> Tensor:
    """`rows @ matrix`, where each member may have its own matrix."""
    return rows @ matrix if matrix.ndim == 2 else (rows.unsqueeze(-2) @ matrix).squeeze(-2)
