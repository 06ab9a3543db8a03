"""From torch code to instructions that cannot go stale: the code runs at every solve, and its trace is their key."""

import functools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..kernels.networks.routine import Routine
from .assembly import assemble
from .recording import NotLowerable, Trace, record
from .replay import replay

_REMEMBERED = 64  # traces. A training loop has one for each size of batch, with and without gradients.


@dataclass(frozen=True, eq=False)
class Lowered:
    routine: Routine
    weights: Tensor  # all that the code captures, as one vector in float64 that passes gradients on to it


@dataclass
class _Entry:
    routine: Routine | None = None
    used: Sequence[int] = ()  # the captured tensors that the result depends on
    refusal: str = ""
    repeats: bool = False  # a second run, on other inputs, gave the same trace and weights


@functools.lru_cache(_REMEMBERED)
def _assembled(code: Hashable, trace: Trace, members: int) -> _Entry:
    try:
        function = replay(trace)
        return _Entry(assemble(function, members), sorted(captured.number for captured in function.captured))
    except NotLowerable as refusal:
        return _Entry(refusal=str(refusal))


def _joined(captured: list[Tensor], used: Sequence[int]) -> Tensor:
    pieces = [captured[number].reshape(-1) for number in used]
    return torch.cat(pieces).double() if pieces else torch.zeros(0, dtype=torch.float64, device="cpu")


def lower(
    function: Callable[..., Tensor], inputs: Sequence[Tensor], members: int, code: Hashable = None
) -> Lowered:
    """The instructions for one member of `function(t, state, *parameters)`. Raises `NotLowerable` if there are none.

    All inputs but `t` have the members on their leading axes, and so has the result. `code` tells functions apart.
    """
    trace, captured = record(function, inputs)
    entry = _assembled(code, trace, members)
    if entry.routine is None:
        raise NotLowerable(entry.refusal)
    lowered = Lowered(entry.routine, _joined(captured, entry.used))
    if not entry.repeats:
        # Python's own random numbers, a counter of calls or an extension's kernel leave no trace of their own.
        other, captured = record(function, [x * 0.75 + 0.125 for x in inputs])
        if other != trace or not _same_values(lowered, Lowered(entry.routine, _joined(captured, entry.used))):
            raise NotLowerable("changes from call to call, or computes outside torch")
        entry.repeats = True
    return lowered


def _same_values(*pair: Lowered) -> bool:
    """Of the weights that are read. Others may be what `torch.empty` left."""
    read = np.append(pair[0].routine.sources, pair[0].routine.personal)
    first, second = (one.weights.numpy(force=True)[read[read < len(one.weights)]] for one in pair)
    return np.array_equal(first, second, equal_nan=True)
