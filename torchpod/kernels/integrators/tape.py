"""The record of the steps taken, over which a derivative goes again."""

import numpy as np

from ..caching import inner
from ..pointers import Floats, Pointer, call, shift
from ..products import add_scaled, dot
from . import interface as at
from .interface import own_row, row_of, state_of, system_at

# A row holds one step: the member's previous and next rows; its start, length and end; its outputs, from FIRST
# to before AFTER; the window for the data; the jump at its start, or -1; and from HEAD on, its vectors.
PREVIOUS, NEXT, START, LENGTH, ARRIVAL, FIRST, AFTER, LOW, HIGH, JUMP, HEAD = range(11)


@inner
def with_room(tape: Floats, row: int) -> Floats:
    if row < len(tape):
        return tape
    longer = np.empty((2 * len(tape) + 64, tape.shape[1]))
    for i in range(len(tape)):
        for j in range(tape.shape[1]):
            longer[i, j] = tape[i, j]
    return longer


@inner
def note_step(
    tape: Floats, row: int, work: Pointer, line: Pointer, h: float, arrival: float, after: int
) -> Pointer:
    """Writes the head of a row, before the report's `line` moves on. Gives the place for the vectors."""
    entry = row_of(tape, row)
    entry[PREVIOUS], entry[NEXT], entry[JUMP] = line[at.LAST_ROW], -1, line[at.JUMP]
    entry[START], entry[LENGTH], entry[ARRIVAL] = line[at.TIME], h, arrival
    entry[FIRST], entry[AFTER], entry[LOW], entry[HIGH] = line[at.WRITTEN], after, work[at.LOW], work[at.HIGH]
    if line[at.LAST_ROW] < 0:
        line[at.FIRST_ROW] = row
    else:
        row_of(tape, int(line[at.LAST_ROW]))[NEXT] = row
    line[at.LAST_ROW] = row
    return shift(entry, HEAD)


@inner
def rewind(address: int, work: Pointer, member: int, line: Pointer, tape: Floats) -> None:
    """Readies the work space for a member that has been solved."""
    work[at.ORIGIN] = work[at.LOW] = work[at.HIGH] = line[at.START]
    if line[at.FIRST_ROW] >= 0:
        enter(work, row_of(tape, int(line[at.FIRST_ROW])))
    call(system_at(address).begin, (address, work, member))


@inner
def enter(work: Pointer, entry: Pointer) -> None:
    work[at.LOW], work[at.HIGH] = entry[LOW], entry[HIGH]


@inner
def outputs_at_start(times: Floats, member: int) -> int:
    own, count = own_row(times, member), 1
    while count < times.shape[1] and own[count] == 0.0:
        count += 1
    return count


@inner
def end_adjoint(
    address: int, work: Pointer, times: Floats, member: int, out_bar: Floats, total: Pointer, p_bar: Floats
) -> None:
    """Adds the outputs at the start, and what the system has put off."""
    call(
        system_at(address).pull, (address, work, 0.0, total, 0, total, total, row_of(p_bar, member), at.LAST)
    )
    for i in range(outputs_at_start(times, member)):
        add_scaled(total, 1.0, state_of(out_bar, i, member), out_bar.shape[2])


@inner
def is_silent(entry: Pointer, member: int, out_bar: Floats, total: Pointer) -> bool:
    """Whether the loss reads nothing from this step on, so that an adjoint may pass it by."""
    for j in range(out_bar.shape[2]):
        if total[j] != 0.0:
            return False
    for i in range(int(entry[FIRST]), int(entry[AFTER])):
        for j in range(out_bar.shape[2]):
            if state_of(out_bar, i, member)[j] != 0.0:
                return False
    return True


@inner
def _fill_jump(address: int, work: Pointer, tape: Floats, entry: Pointer, y: Pointer, jump: Pointer) -> None:
    """The rate just before the step less that at its start. `jump` has room for two vectors."""
    system, now = system_at(address), shift(entry, START)
    enter(work, row_of(tape, int(entry[PREVIOUS])))
    call(system.rate, (address, work, 1, now, y, jump, system.padded))
    enter(work, entry)
    call(system.rate, (address, work, 1, now, y, shift(jump, system.padded), system.padded))
    add_scaled(jump, -1.0, shift(jump, system.padded), system.size)


@inner
def cross_jump(
    address: int,
    work: Pointer,
    tape: Floats,
    entry: Pointer,
    y: Pointer,
    y_d: Pointer,
    stops_d: Floats,
    member: int,
    scratch: Pointer,
    adjoint: bool,
) -> None:
    """A jump that comes later by d leaves the state ahead by d times the jump of the rate."""
    if entry[JUMP] >= 0 and stops_d.shape[1]:
        _fill_jump(address, work, tape, entry, y, scratch)
        size, delay = system_at(address).size, shift(row_of(stops_d, member), int(entry[JUMP]))
        if adjoint:
            delay[0] += dot(y_d, scratch, size)
        else:
            add_scaled(y_d, delay[0], scratch, size)
