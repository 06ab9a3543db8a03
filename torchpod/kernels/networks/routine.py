"""The instructions for one traced function, and where they expect their data."""

import dataclasses
import functools
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..pointers import WIDTH, Floats, Integers
from .elementwise import LOOPS
from .interpreter import KIND, LENGTH, PRODUCT, K, M, N

CODE = ("forward", "pull", "learn", "push")
# Raise the 1 when a field changes its meaning.
_FORMAT = zlib.crc32(repr((1, WIDTH, LENGTH, *LOOPS)).encode())
_LOOP_COST = 20  # multiply-adds that one entry of an elementwise operation is taken to be worth


@dataclass(frozen=True, eq=False)
class Routine:
    """A function of one member's time, state and scalars, and of the weights. `interpreter.py` gives the format.

    The scalars are the parameters, and then the `personals`: weights that differ from member to member. A frame
    begins with the state.
    """

    forward: Integers  # fills a frame of values
    pull: Integers  # fills a frame of adjoints, from that of the result
    learn: Integers  # adds to the gradient, from both frames
    push: Integers  # fills a cleared frame of tangents, from those of the inputs and the weights
    tables: Integers
    places: Integers  # in a frame, of the time and the scalars
    sources: Integers  # of the constants, among the weights followed by the literals
    targets: Integers  # of the gradient's entries, among the same
    literals: Floats
    frame: int  # its length
    states: int
    result: int  # its place in a frame
    results: int
    weights: int
    personals: int
    reads_time: bool

    @functools.cached_property
    def cost(self) -> int:
        """Of an evaluation, roughly, in multiply-adds."""
        code = self.forward
        return int(code[:, M] * code[:, N] @ np.where(code[:, KIND] == PRODUCT, code[:, K], _LOOP_COST))

    @functools.cached_property
    def encoded(self) -> Integers:
        """As one array, which a graph can carry: the format, the length of each field, and the fields."""
        fields = [getattr(self, field.name) for field in dataclasses.fields(self)]
        parts = [
            x.view(np.int64).ravel() if isinstance(x, np.ndarray) else np.array([int(x)]) for x in fields
        ]
        return np.concatenate([[_FORMAT, *map(len, parts)], *parts])


@functools.lru_cache(maxsize=64)
def decode(encoded: bytes) -> Routine:
    numbers, fields = np.frombuffer(encoded, np.int64).copy(), dataclasses.fields(Routine)
    if numbers[0] != _FORMAT:
        raise RuntimeError("This program was exported with another version of torchpod. Export it again.")
    parts = np.split(numbers[1 + len(fields) :], np.cumsum(numbers[1 : len(fields)]))
    named = dict(zip((field.name for field in fields), parts, strict=True))
    code = {name: named[name].reshape(-1, LENGTH) for name in CODE}
    sizes = {f.name: f.type(named[f.name][0]) for f in fields if f.type in (int, bool)}  # type: ignore[operator]
    return Routine(**{**named, **code, **sizes, "literals": named["literals"].view(np.float64)})  # type: ignore[arg-type]


def shares(routines: Sequence[Routine], width: int) -> Iterator[tuple[slice, slice]]:
    """Where each finds its weights in the vector of all, and a member's own at the end of a row of this `width`."""
    shared, own = 0, width - sum(routine.personals for routine in routines)
    for routine in routines:
        yield slice(shared, shared + routine.weights), slice(own, own + routine.personals)
        shared, own = shared + routine.weights, own + routine.personals
