"""The adaptive implicit integrator. `integrate/radau.py` is its plain twin."""

import math

import numpy as np

from ..caching import inner
from ..interrupts import interrupted
from ..pointers import Floats, Integers, Pointer, doubles, shift
from ..products import add_product, add_scaled, clear, copy, dot, multiply
from . import interface as at
from .choice import WINDOW, is_over_budget, jacobian_cost, newton_cost, tape_cost
from .collocation import collocate, dense_slopes, dense_weights, fill_jacobian, step_cost, step_error
from .dense_algebra import inversion_cost, invert_shifted
from .interface import system_at
from .members import STRETCH, begin_member, next_piece, outputs_until, trouble
from .memory import allocate, own_row, release, row_of, state_of
from .outcomes import DONE, NONSTIFF
from .tableaus import CHECKS, NODES, SHIFTS, STAGES
from .tape import HEAD, note_step, with_room

_SHIFTS = np.column_stack([SHIFTS.real, SHIFTS.imag])
_FIRST_STEP = 1e-6  # of the interval. Steps grow sixfold, so a short first one costs little.
_FEW_ITERATIONS = 3  # of Newton's method. If it takes more, the Jacobian is renewed.
_SAME_STEP = 1e-6  # the relative change of step up to which the factorisations are kept
# After a jump or a kink, a solve for a gradient starts again with at least this part of the piece.
_AFTER_JUMP, _AFTER_KINK = 1e-3, 0.25


@inner
def _next_step(h: float, wanted: float, error: float, longest: float) -> float:
    """A small change is not worth new factorisations, and a step that was cut short is no reason to slow down."""
    ratio = min(6.0, max(0.2, 0.85 * error ** (-1 / 6))) if error < math.inf else 0.4
    if error <= 1.0 and 0.9 < ratio < 1.5:
        return wanted
    return min(max(h * ratio, wanted if ratio > 1 else 0.0), longest)


@inner
def _restart(line: Pointer, jacobian: Pointer, square: int) -> float:
    """The step with which a gradient's fast motions are followed from a breakpoint on."""
    part = _AFTER_JUMP if line[at.JUMP] >= 0 else _AFTER_KINK
    return max(part * (line[at.UNTIL] - line[at.TIME]), 1 / math.sqrt(dot(jacobian, jacobian, square)))


def forward(
    address: int,
    queue: Integers,
    times: Floats,
    report: Floats,
    watch: Integers,
    stops: Floats,
    settings: Floats,
    starts: Floats,
    out: Floats,
    slopes: Floats,
) -> Floats:
    system = system_at(address)
    size, n, square, count = system.size, system.padded, system.size * system.padded, times.shape[1]
    block, base = allocate(system.work + 10 * square + 35 * n)
    y = doubles(base)
    z, old, weights, value = shift(y, n), shift(y, 6 * n), shift(y, 11 * n), shift(y, 12 * n)
    scratch, identity = shift(y, 13 * n), shift(y, 35 * n)
    jacobian, inverses, work = (
        shift(identity, square),
        shift(identity, 2 * square),
        shift(identity, 10 * square),
    )
    for i in range(size):
        identity[i * n + i] = 1.0
    tape, rows, trials = np.empty((0, HEAD + (STAGES + 1) * n)), 0, 1
    rtol, atol, longest, record = (
        settings[at.RTOL],
        settings[at.ATOL],
        settings[at.LONGEST_STEP],
        settings[at.RECORD],
    )
    for member in queue:
        line, outputs = row_of(report, member), own_row(times, member)
        clear(y, 35 * n)
        running = begin_member(address, work, member, line, times, stops, starts, out, slopes, y, value)
        t, end, line[at.IMPLICIT] = 0.0, outputs[count - 1], 1
        wanted, fresh, factored, old_h = min(_FIRST_STEP * end, longest), True, math.nan, math.inf
        spent = spent_before = looked = 0.0  # the work so far, and the work and the time at the last look
        if running:
            fill_jacobian(address, work, t, y, identity, jacobian)
        while running and not interrupted(watch, trials, step_cost(address)):
            reaches, trials = t + STRETCH * wanted >= line[at.UNTIL], trials + 1
            h, arrival = (line[at.UNTIL] - t, line[at.UNTIL]) if reaches else (wanted, t + wanted)
            if not abs(h - factored) <= _SAME_STEP * h:
                for j in range(3):
                    target, spare = shift(inverses, 2 * j * square), shift(inverses, 6 * square)
                    invert_shifted(target, spare, jacobian, _SHIFTS[j, 0] / h, _SHIFTS[j, 1] / h, size, n)
                factored, spent = h, spent + inversion_cost(size)
            for s in range(STAGES):  # the last step's polynomial gives the first guess, unless that was tiny
                dense_weights(weights, 1.0 + (NODES[s] * h / old_h if h < 10 * old_h else 0.0))
                weights[STAGES - 1] -= 1.0
                multiply(shift(z, s * n), 1.0, weights, old, STAGES, n)
            iterations, error = (
                collocate(address, work, t, h, y, z, inverses, scratch, line, rtol, atol),
                math.inf,
            )
            if iterations:
                error = step_error(address, work, t, h, y, z, inverses, scratch, rtol, atol)
                line[at.EVALUATIONS] += len(CHECKS)
            spent += (0.5 + (iterations if iterations else 4)) * newton_cost(address) + tape_cost(
                address, record
            )
            line[at.STEPS if error <= 1.0 else at.REJECTED] += 1
            if error <= 1.0:
                after = outputs_until(outputs, count, int(line[at.WRITTEN]), arrival)
                for i in range(int(line[at.WRITTEN]), after):
                    dense_weights(weights, (outputs[i] - t) / h)
                    add_product(value, y, 1.0, weights, z, STAGES, n)
                    copy(state_of(out, i, member), value, size)
                    if len(slopes):
                        dense_slopes(weights, (outputs[i] - t) / h)
                        multiply(value, 1 / h, weights, z, STAGES, n)
                        copy(state_of(slopes, i, member), value, size)
                if record:
                    tape = with_room(tape, rows)
                    # z follows y.
                    copy(note_step(tape, rows, work, line, h, arrival, after), y, (STAGES + 1) * n)
                    rows += 1
                add_scaled(y, 1.0, shift(z, (STAGES - 1) * n), n)
                copy(old, z, STAGES * n)
                t, old_h, fresh = arrival, h, False
                line[at.TIME], line[at.WRITTEN], line[at.JUMP] = t, after, -1
                if reaches and t < end:
                    next_piece(work, member, line, stops, end)
                    old_h = math.inf if line[at.JUMP] >= 0 else old_h
                    line[at.SINCE] = max(line[at.SINCE], t - _restart(line, jacobian, square))
            if not fresh and not 0 < iterations <= _FEW_ITERATIONS:
                fill_jacobian(address, work, t, y, identity, jacobian)
                fresh, factored, spent = True, math.nan, spent + jacobian_cost(address)
            wanted = _next_step(h, wanted, error, longest)
            if record and t > 0:  # a gradient excites fast motions, which must be followed
                wanted = min(wanted, max(t - line[at.SINCE], 1e-14 * t))
            if t < end:
                line[at.OUTCOME] = trouble(line, wanted, end, dot(y, y, n), settings[at.MOST_STEPS])
            if t < end and error <= 1.0 and line[at.STEPS] % WINDOW == 0:
                if is_over_budget(line, spent, spent - spent_before, t - looked, wanted, end, rtol):
                    line[at.OUTCOME] = NONSTIFF
                spent_before, looked = spent, t
            running = t < end and line[at.OUTCOME] == DONE
    release(block)
    return tape
