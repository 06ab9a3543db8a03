"""From torch code to instructions that cannot go stale: the code runs at every solve, and its trace is their key."""

import contextlib
import functools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..kernels.networks.routine import Routine
from . import stand_ins
from .assembly import assemble
from .recording import record
from .replay import replay
from .trace import Captured, NotLowerable, Trace

_REMEMBERED = 64  # traces. A training loop has one for each size of batch, with and without gradients.


@dataclass(frozen=True, eq=False)
class Lowered:
    """The tensors are in float64, and pass their gradients on to all that the code captures."""

    routine: Routine
    weights: Tensor
    personal: Tensor | None  # `(members, routine.personals)`, if there are any


@dataclass(eq=False)
class _Entry:
    routine: Routine
    personal: np.ndarray  # which weights are each member's own
    used: list[Captured]  # in the order of the weights
    repeats: bool = False  # a second run, on other inputs, gave the same trace and weights

    def weights(self, captured: list[Tensor]) -> Tensor:
        pieces = [
            captured[c.number] if c.distinct == c.shape else captured[c.number][tuple(map(slice, c.distinct))]
            for c in self.used
        ]
        if not pieces:
            return torch.zeros(0, dtype=torch.float64, device="cpu")
        return torch.cat([piece.reshape(-1) for piece in pieces]).double()

    def read(self, captured: list[Tensor]) -> np.ndarray:
        """The weights that count. Others may be what `torch.empty` left."""
        read = np.append(self.routine.sources, self.personal)
        return self.weights(captured).numpy(force=True)[read[read < self.routine.weights]]


@functools.lru_cache(_REMEMBERED)
def _assembled(code: Hashable, trace: Trace, members: int) -> _Entry | str:
    try:
        function = replay(trace)
        return _Entry(*assemble(function, members), sorted(function.captured))
    except NotLowerable as refusal:
        return str(refusal)


def lower(
    function: Callable[..., Tensor],
    shapes: Sequence[Sequence[int]],
    dtype: torch.dtype,
    members: int,
    code: Hashable = None,
) -> Lowered:
    """The instructions for one member of `function(t, state, *parameters)`. Raises `NotLowerable` if there are none.

    All inputs but `t` have the members on their leading axes, and so has the result. Their values do not matter,
    since code that reads one is refused. `code` tells functions apart.
    """
    transformed = stand_ins.are_needed()

    def run(inputs: list[Tensor]) -> tuple[Trace, list[Tensor], stand_ins.StandIns | None]:
        replaced = stand_ins.StandIns() if transformed else None
        return *record(function, inputs, replaced), replaced

    with stand_ins.plain_torch() if transformed else contextlib.nullcontext():
        trace, captured, replaced = run([torch.ones(shape, dtype=dtype, device="cpu") for shape in shapes])
        entry = _assembled(code, trace, members)
        if isinstance(entry, str):
            raise NotLowerable(entry)
        if not entry.repeats:
            # Python's own random numbers, a counter of calls or an extension's kernel leave no trace of their own.
            other, again, _ = run([stand_ins.arbitrary(shape, dtype, k) for k, shape in enumerate(shapes)])
            if other != trace or not np.array_equal(entry.read(captured), entry.read(again), equal_nan=True):
                raise NotLowerable("changes from call to call, or computes outside torch")
            entry.repeats = True
    weights = entry.weights(captured if replaced is None else replaced.restored(captured))
    personal = weights[torch.from_numpy(entry.personal)] if entry.personal.size else None
    return Lowered(entry.routine, weights, personal)
