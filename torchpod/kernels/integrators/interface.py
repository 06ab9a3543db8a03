"""What the compiled integrators ask of a system y' = f(t, y; p), what they report, and how they reach arrays."""

from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np
from numba import types

from ..caching import inner
from ..pointers import DOUBLES, WIDTH, Floats, Pointer, caster, doubles, shift

# A system is a record that begins with these fields. Vectors have `padded` entries, zero after `size`. A rate
# takes about `cost` multiply-adds. Each member of a batch gets `work` doubles, of which `memo_size` from
# `memo` on hold what a rate has found out and a pull needs again. At `kept` there is room for `kept_size` doubles, in
# which a solve of one member keeps the stages of its first explicit steps. The last four are C functions.
FIELDS = (
    "size",
    "padded",
    "cost",
    "work",
    "memo",
    "memo_size",
    "kept",
    "kept_size",
    "begin",
    "rate",
    "pull",
    "push",
)
SYSTEM = np.dtype([(name, np.int64) for name in FIELDS])
system_at = caster(SYSTEM)
WITH_RATE, WITH_PULL, WITH_PUSH = 1, 2, 3  # how many of the last three a system must have

# The integrators count time from a member's start. They fill the head of its work space for `data_time`.
ORIGIN, LOW, HIGH, WORK_HEAD = 0, 1, 2, 8

_INT, _REAL = types.int64, types.float64
# (system, work, member) readies the work space for a member.
BEGIN = types.void(_INT, DOUBLES, _INT)
# (system, work, lanes, t, y, f, stride) evaluates 1 or LANES members, whose vectors lie `stride` apart.
RATE = types.void(_INT, DOUBLES, _INT, DOUBLES, DOUBLES, DOUBLES, _INT)
# (system, work, t, y, rows, v, out, p_bar, mode) sets out = v df/dy for each row of v. For a JACOBIAN, v is the
# identity. An ADJOINT has one row, and adds v df/dp to p_bar, though part of that may wait for the member's LAST
# call, which does nothing else. REMEMBERED is an adjoint for which the memo of the rate at (t, y) is in place.
JACOBIAN, ADJOINT, REMEMBERED, LAST = range(4)
PULL = types.void(_INT, DOUBLES, _REAL, DOUBLES, _INT, DOUBLES, DOUBLES, DOUBLES, _INT)
# (system, work, t, y, y_dot, p_dot, out) sets out = df/dy y_dot + df/dp p_dot.
PUSH = types.void(_INT, DOUBLES, _REAL, DOUBLES, DOUBLES, DOUBLES, DOUBLES)

# A member's line of the report. After what it tells come its START in absolute time, the outputs WRITTEN, the
# next STOP, the end of the piece (UNTIL), the jump at which the piece began until its first step is taken
# (JUMP, or -1), the time SINCE which a gradient's fast modes decay, its NORM, SIZE, MOTION and RESTED as in
# `control.py`, its time and its steps at the last LOOK at the costs, its rows of the tape, and the BUDGET with which it
# was last handed to the implicit method. That alone outlasts a new start.
OUTCOME, STEPS, REJECTED, EVALUATIONS, TIME, IMPLICIT = range(6)
START, WRITTEN, STOP, UNTIL, JUMP, SINCE, NORM, SIZE, MOTION, RESTED = range(6, 16)
LOOK_TIME, LOOK_STEPS, FIRST_ROW, LAST_ROW, BUDGET, COLUMNS = range(16, 22)
# A breakpoint, in absolute time. The data are read up to BEFORE on its left, and from AFTER on its right.
AT, BEFORE, AFTER, IS_JUMP, STOP_COLUMNS = range(5)
# The rules of a solve, from `control.rules_for`. For the kernels, the table of the explicit PAIR follows them.
RTOL, ATOL, LOOSEST_ATOL, LONGEST_STEP, MOST_STEPS, LEAST_SIZE, DETECT, RECORD, IS_IMPLICIT = range(9)
EXPONENT, REACH, DAMPED, STEP_COST, LEAST_IMPLICIT, IMPLICIT_AT_REST, KEEPS_FACTORS, PAIR = range(9, 17)

_INTEGERS, _VECTOR, _MATRIX, _CUBE = _INT[::1], _REAL[::1], _REAL[:, ::1], _REAL[:, :, ::1]
# `times` and `stops` have a row for each member, or one for all. `slopes` and `stops_d` may be empty.
_HEAD = (
    _INT,
    _INTEGERS,
    _MATRIX,
    _MATRIX,
    _INTEGERS,
    _VECTOR,
)  # (system, members, times, report, watch, rules)
# (..., stops, starts, out, slopes) gives the tape.
FORWARD = _MATRIX(*_HEAD, _CUBE, _MATRIX, _CUBE, _CUBE)
# (..., tape, out_d, starts_d, p_d, stops_d). An adjoint reads the first derivative and adds to the other three; a
# tangent does the reverse.
DERIVATIVE = types.void(*_HEAD, _MATRIX, _CUBE, _MATRIX, _MATRIX, _MATRIX)


Result = TypeVar("Result")


class Runner(Protocol):
    def __call__(self, kernel: Callable[[int], Result], weights_d: Floats | None = None, /) -> Result:
        """Calls a kernel with a system's address. An adjoint fills `weights_d`, and a tangent reads it."""


@inner
def data_time(work: Pointer, t: float) -> float:
    """The absolute time at which to read the data. It stays within the piece, on this side of any jump."""
    return min(max(work[ORIGIN] + t, work[LOW]), work[HIGH])


# How an integration ends.
DONE, COLLAPSED, UNDEFINED, EXHAUSTED, STIFF, LIMITED, INVALID, NONSTIFF = range(8)
MAX_STEPS = 1_000_000  # some seconds of compiled steps, after which a solve is taken to be stuck
MAX_SIZE = 1e100  # of a state that has blown up. Its cube is still finite.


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
