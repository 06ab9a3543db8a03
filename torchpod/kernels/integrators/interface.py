"""What the compiled integrators ask of a system y' = f(t, y; p), and what they report."""

import math
from typing import Any

import numpy as np
from numba import types

from ..caching import inner
from ..pointers import DOUBLES, caster, doubles, shift
from .outcomes import COLLAPSED, DONE, EXHAUSTED, MAX_SIZE, MAX_STEPS

# A system is a record that begins with these fields. Vectors have `padded` entries, zero after `size`.
# Each member of a batch gets `work` doubles for the system's own use. The last three are C functions.
FIELDS = ("size", "padded", "parameters", "work", "begin", "rate", "pull")
SYSTEM = np.dtype([(name, np.int64) for name in FIELDS])
system_at = caster(SYSTEM)

_INT, _REAL = types.int64, types.float64
# (system, work, t, p) readies the work space for a member.
BEGIN = types.void(_INT, DOUBLES, _REAL, DOUBLES)
# (system, work, lanes, t, y, f, stride) evaluates 1 or LANES members, whose vectors lie `stride` apart.
RATE = types.void(_INT, DOUBLES, _INT, DOUBLES, DOUBLES, DOUBLES, _INT)
# (system, work, t, y, rows, v, out, p_bar, wanted) sets out = v df/dy for each row of v. If `wanted`, there
# is one row, and v df/dp is added to p_bar.
PULL = types.void(_INT, DOUBLES, _REAL, DOUBLES, _INT, DOUBLES, DOUBLES, DOUBLES, _INT)

# A member's row of the report.
OUTCOME, STEPS, REJECTED, EVALUATIONS, TIME, WRITTEN, LAST_ROW, COLUMNS = range(8)
# A row of the tape holds one step: the member's previous row, t, h, its range of outputs, then vectors.
PREVIOUS, START, LENGTH, FIRST, AFTER, HEAD = range(6)
# The settings of a solve.
RTOL, ATOL, MAX_STEP, DETECT, RECORD = range(5)

_MEMBERS, _VECTOR, _MATRIX, _CUBE = _INT[::1], _REAL[::1], _REAL[:, ::1], _REAL[:, :, ::1]
# (system, members, times, p, report, settings, starts, out) gives the tape.
FORWARD = _MATRIX(_INT, _MEMBERS, _VECTOR, _MATRIX, _MATRIX, _VECTOR, _MATRIX, _CUBE)
# (system, members, times, p, report, tape, out_bar, starts_bar, p_bar)
BACKWARD = types.void(_INT, _MEMBERS, _VECTOR, _MATRIX, _MATRIX, _MATRIX, _CUBE, _MATRIX, _MATRIX)


@inner
def row_of(table: Any, i: int) -> Any:
    return shift(doubles(table.ctypes.data), i * table.shape[1])


@inner
def state_of(states: Any, time: int, member: int) -> Any:
    """A vector in an array of `(times, members, size)`."""
    return shift(doubles(states.ctypes.data), (time * states.shape[1] + member) * states.shape[2])


@inner
def allocate(size: int) -> Any:
    """Zeros, and the address of their first cache line. Keep the array for as long as the address is used."""
    block = np.zeros(size + 8)
    return block, (np.int64(block.ctypes.data) + 63) // 64 * 64


@inner
def release(block: Any) -> None:
    """Numba frees an array after its last use, so this use marks where its address is no longer needed."""
    block[0] = 0.0


@inner
def with_room(tape: Any, row: int) -> Any:
    if row < len(tape):
        return tape
    longer = np.empty((2 * len(tape) + 64, tape.shape[1]))
    for i in range(len(tape)):
        for j in range(tape.shape[1]):
            longer[i, j] = tape[i, j]
    return longer


@inner
def note_step(entry: Any, line: Any, row: int, h: float, after: int) -> None:
    """Writes the head of a tape's row, before the report's `line` moves on."""
    entry[PREVIOUS], entry[START], entry[LENGTH] = line[LAST_ROW], line[TIME], h
    entry[FIRST], entry[AFTER] = line[WRITTEN], after
    line[LAST_ROW] = row


@inner
def outputs_until(times: Any, first: int, t: float) -> int:
    while first < len(times) and times[first] <= t:
        first += 1
    return first


@inner
def scaled_square(error: Any, old: Any, new: Any, n: int, rtol: float, atol: float) -> float:
    """The mean square of an error, in units of the tolerance."""
    total = 0.0
    for i in range(n):
        total += (error[i] / (atol + rtol * max(abs(old[i]), abs(new[i])))) ** 2
    return total / n


@inner
def trouble(line: Any, h: float, span: float, size: float) -> int:
    """The outcome if a member cannot go on, and otherwise DONE."""
    if not h > max(2e-15 * abs(line[TIME]), 1e-40 * span) or not math.sqrt(size) < MAX_SIZE:
        return COLLAPSED
    return EXHAUSTED if line[STEPS] + line[REJECTED] > MAX_STEPS else DONE
