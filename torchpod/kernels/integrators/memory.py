"""From arrays to pointers."""

import numpy as np

from ..caching import inner
from ..pointers import WIDTH, Floats, Pointer, doubles, shift


@inner
def row_of(table: Floats, i: int) -> Pointer:
    return shift(doubles(table.ctypes.data), i * table.shape[1])


@inner
def own_row(table: Floats, member: int) -> Pointer:
    """Of a table that has one for each member, or one for all."""
    return row_of(table, member if len(table) > 1 else 0)


@inner
def state_of(states: Floats, time: int, member: int) -> Pointer:
    """A vector in an array of `(times, members, size)`."""
    return shift(doubles(states.ctypes.data), (time * states.shape[1] + member) * states.shape[2])


@inner
def allocate(size: int) -> tuple[Floats, int]:
    """Zeros, and the address of their first cache line. Keep the array for as long as the address is used."""
    block = np.zeros(size + WIDTH)
    return block, (int(np.int64(block.ctypes.data)) + 63) // 64 * 64


@inner
def release(block: Floats) -> None:
    """Numba frees an array after its last use, so this use marks where its address is no longer needed."""
    block[0] = 0.0
