"""The adaptive implicit integrator. `solvers/in_torch/implicit.py` is its twin."""

import math

import numpy as np

from ..interrupts import interrupted
from ..pointers import Floats, Integers, doubles, shift
from ..products import add_product, add_scaled, clear, copy, multiply
from . import control
from . import interface as at
from .collocation import collocate, dense_slopes, dense_weights, fill_jacobian, step_cost, step_error
from .dense_algebra import invert_shifted
from .interface import DONE, NONSTIFF, allocate, own_row, release, row_of, state_of, system_at
from .members import (
    advance,
    begin_member,
    distance,
    first_step,
    norm,
    outcome_of,
    outputs_until,
    recent_step,
    step_for_gradient,
)
from .tableaus import CHECKS, NODES, SHIFTS, STAGES
from .tape import HEAD, note_step, with_room

_SHIFTS = np.column_stack([SHIFTS.real, SHIFTS.imag])
_FEW_ITERATIONS = 3  # of Newton's method. If it takes more, the Jacobian is renewed.
_SAME_STEP = 1e-6  # the relative change of step up to which the factorisations are kept


def forward(
    address: int,
    queue: Integers,
    times: Floats,
    report: Floats,
    watch: Integers,
    options: Floats,
    stops: Floats,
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
    rules = doubles(options.ctypes.data)
    for member in queue:
        line, outputs = row_of(report, member), own_row(times, member)
        clear(y, 35 * n)
        running = begin_member(address, work, member, line, times, stops, starts, out, slopes, y, value)
        t, end = 0.0, outputs[count - 1]
        fresh, factored, old_h = True, math.nan, math.inf
        if running:
            fill_jacobian(address, work, t, y, identity, jacobian)
        radius = norm(jacobian, square)
        wanted = first_step(line, y, value, n, radius, end, rules)
        while running and not interrupted(watch, trials, step_cost(address)):
            arrival, trials, stopped = control.step_end(t, wanted, line[at.UNTIL]), trials + 1, False
            h, (rtol, atol) = (
                arrival - t,
                control.tolerances(line[at.NORM], line[at.MOTION], line[at.SIZE], rules),
            )
            if not abs(h - factored) <= _SAME_STEP * h:
                for j in range(3):
                    target, spare = shift(inverses, 2 * j * square), shift(inverses, 6 * square)
                    invert_shifted(target, spare, jacobian, _SHIFTS[j, 0] / h, _SHIFTS[j, 1] / h, size, n)
                factored = h
            for s in range(STAGES):  # the last step's polynomial gives the first guess, unless that was tiny
                dense_weights(weights, 1.0 + (NODES[s] * h / old_h if h < 10 * old_h else 0.0))
                weights[STAGES - 1] -= 1.0
                multiply(shift(z, s * n), 1.0, weights, old, STAGES, n)
            iterations = collocate(address, work, t, h, y, z, inverses, scratch, line, rtol, atol)
            error = math.inf
            if iterations:
                error = step_error(address, work, t, h, y, z, inverses, scratch, rtol, atol)
                line[at.EVALUATIONS] += len(CHECKS)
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
                if rules[at.RECORD]:
                    tape = with_room(tape, rows)
                    # z follows y.
                    copy(note_step(tape, rows, work, line, h, arrival, after), y, (STAGES + 1) * n)
                    rows += 1
                add_scaled(y, 1.0, shift(z, (STAGES - 1) * n), n)
                copy(old, z, STAGES * n)
                stopped, line[at.NORM] = advance(work, member, line, stops, arrival, after, end), norm(y, n)
                t, old_h, fresh = arrival, math.inf if line[at.JUMP] >= 0 else h, False
            if not fresh and not 0 < iterations <= _FEW_ITERATIONS:
                fill_jacobian(address, work, t, y, identity, jacobian)
                fresh, factored, radius = True, math.nan, norm(jacobian, square)
            wanted = control.next_step(h, wanted, error, 0.0, rules)[0]
            if rules[at.RECORD]:
                moved = distance(y, row_of(starts, member), size)
                wanted = step_for_gradient(line, wanted, moved, radius, stopped, end, rules)
            line[at.OUTCOME] = outcome_of(line, wanted, end, rules[at.MOST_STEPS])
            steps, attempts = line[at.STEPS], line[at.STEPS] + line[at.REJECTED]
            if attempts % control.WINDOW == 0 and line[at.OUTCOME] == DONE:
                recent = max(recent_step(line), wanted)
                if control.is_over_budget(line[at.BUDGET], steps, attempts, recent, t, end, rules):
                    line[at.OUTCOME] = NONSTIFF
            running = t < end and line[at.OUTCOME] == DONE
    release(block)
    return tape
