"""Outputs between the steps, for many steps and members at once.

Both methods give a step's polynomial as its `terms` in the basis 1, θ, θ(1 - θ), θ²(1 - θ), θ²(1 - θ)², ...
The first is the state at the step's start, and the sum of the first two that at its end.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from .timetable import Timetable, count_until

_CHUNK = 2**22  # numbers that are gathered at a time


def basis(theta: Tensor, terms: int) -> Tensor:
    """`(*theta.shape, terms)`."""
    factors = [torch.ones_like(theta), *[theta, 1 - theta] * (terms // 2)]
    return torch.stack(factors[:terms], dim=-1).cumprod(dim=-1)


def _basis_slopes(theta: Tensor, terms: int) -> Tensor:
    k = torch.arange(terms, device=theta.device)
    a, b, theta = (k + 1) // 2, k // 2, theta[..., None]
    rising = a * theta ** (a - 1).clamp_min(0) * (1 - theta) ** b
    return rising - b * theta**a * (1 - theta) ** (b - 1).clamp_min(0)


class Places(NamedTuple):
    """Where some outputs lie. All are vectors, ordered by member and then by output."""

    member: Tensor
    output: Tensor
    step: Tensor  # in the flattened `(members, steps)`
    theta: Tensor
    h: Tensor

    def values(self, terms: Tensor) -> Tensor:
        """`(outputs, size)` from `(members, steps, terms, size)`, with every kind of derivative."""
        weights = basis(self.theta, terms.shape[2]).to(terms.dtype)
        return torch.bmm(weights[:, None], terms.flatten(0, 1).index_select(0, self.step))[:, 0]

    def plain(self, terms: Tensor, slopes: bool = False) -> Tensor:
        """Those values or their `slopes` in time, without derivatives. No copy of the terms is gathered."""
        count = terms.shape[2]
        weights = _basis_slopes(self.theta, count) / self.h[:, None] if slopes else basis(self.theta, count)
        rows = torch.arange(count, device=terms.device).add(self.step[:, None], alpha=count)
        return embedding_bag(
            rows, terms.flatten(0, 2), mode="sum", per_sample_weights=weights.to(terms.dtype)
        )

    def add_adjoint(self, terms_bar: Tensor, bar: Tensor) -> Tensor:
        """`terms_bar` of `(members * steps, terms, size)`, and the gradient that `bar` gives through `values`."""
        weights = basis(self.theta, terms_bar.shape[1]).to(bar.dtype)
        return terms_bar.index_add(0, self.step, weights[:, :, None] * bar[:, None])


def locate(
    table: Timetable, t: Tensor, arrival: Tensor, first: Tensor, count: int, room: int
) -> Iterator[Places]:
    """The `count` outputs that the steps `(members, steps)` pass, from each member's `first` on, in chunks.

    `room` is the size of a step's terms. A step that was not taken has no length, and so has no outputs.
    """
    after = count_until(table.outputs, arrival)
    ends = after.diff(dim=1, prepend=first[:, None]).flatten().cumsum(0)
    offsets, outputs = after.flatten() - ends, table.outputs.expand(len(t), -1)
    begins, lengths = t.flatten(), (arrival - t).flatten()
    # No less than the terms, of which each chunk's adjoint makes a copy.
    chunk = max(_CHUNK // room, t.numel())
    for low in range(0, count, chunk):
        serial = torch.arange(low, min(low + chunk, count), device=t.device)
        step = torch.searchsorted(ends, serial, right=True)
        member, output, h = step // t.shape[1], serial + offsets[step], lengths[step]
        yield Places(member, output, step, ((outputs[member, output] - begins[step]) / h).nan_to_num(0.0), h)
