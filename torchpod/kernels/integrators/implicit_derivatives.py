"""The exact adjoint and tangent of the implicit steps, by the implicit function theorem."""

from ..caching import inner
from ..interrupts import interrupted
from ..pointers import WIDTH, Floats, Integers, Pointer, call, doubles, shift
from ..products import add_product, add_scaled, clear, copy
from . import interface as at
from .collocation import dense_weights, fill_jacobian, step_cost
from .dense_algebra import eliminate
from .interface import allocate, own_row, release, row_of, state_of, system_at
from .tableaus import INVERSE, NODES, STAGES
from .tape import (
    AFTER,
    FIRST,
    HEAD,
    LENGTH,
    NEXT,
    PREVIOUS,
    START,
    cross_jump,
    end_adjoint,
    enter,
    is_silent,
    outputs_at_start,
    rewind,
)

_VECTORS = 2 * STAGES + 4  # the stages' states, and scratch


@inner
def _width(size: int) -> int:
    """Of the stage equations, whose right-hand side is the column after the unknowns."""
    return (STAGES * size + WIDTH) // WIDTH * WIDTH


@inner
def _allocate(address: int) -> tuple[Floats, Pointer, Pointer, Pointer]:
    """A block that holds the vectors, an identity and a Jacobian; then the work space; then the stage equations."""
    system = system_at(address)
    size, n = system.size, system.padded
    block, base = allocate((_VECTORS + 2 * size) * n + system.work + STAGES * size * _width(size))
    for i in range(size):
        doubles(base)[(_VECTORS + i) * n + i] = 1.0
    work = shift(doubles(base), (_VECTORS + 2 * size) * n)
    return block, doubles(base), work, shift(work, system.work)


@inner
def _linearise(
    address: int, work: Pointer, entry: Pointer, states: Pointer, matrix: Pointer, transposed: bool
) -> None:
    """The states at the stages of a recorded step, and the derivative of its stage equations."""
    system, t, h = system_at(address), entry[START], entry[LENGTH]
    size, n, width = system.size, system.padded, _width(system.size)
    identity, jacobian = shift(states, _VECTORS * n), shift(states, (_VECTORS + size) * n)
    down, across = (1, n) if transposed else (n, 1)
    enter(work, entry)
    clear(matrix, STAGES * size * width)
    for s in range(STAGES):
        for i in range(n):
            states[s * n + i] = entry[HEAD + i] + entry[HEAD + (s + 1) * n + i]
        fill_jacobian(address, work, t + NODES[s] * h, shift(states, s * n), identity, jacobian)
        for i in range(size):
            equation = shift(matrix, (s * size + i) * width)
            for j in range(size):
                equation[s * size + j] = -jacobian[i * down + j * across]
            for other in range(STAGES):
                equation[other * size + i] += (INVERSE[other, s] if transposed else INVERSE[s, other]) / h


@inner
def _add_right(matrix: Pointer, stage: int, factor: float, vector: Pointer, size: int) -> None:
    for i in range(size):
        matrix[(stage * size + i) * _width(size) + STAGES * size] += factor * vector[i]


@inner
def _solve(matrix: Pointer, solution: Pointer, size: int, n: int) -> None:
    """Leaves a padded vector for each stage in `solution`."""
    eliminate(matrix, STAGES * size, _width(size))
    for s in range(STAGES):
        for i in range(size):
            solution[s * n + i] = matrix[(s * size + i) * _width(size) + STAGES * size]


def adjoint(
    address: int,
    queue: Integers,
    times: Floats,
    report: Floats,
    watch: Integers,
    options: Floats,
    tape: Floats,
    out_bar: Floats,
    starts_bar: Floats,
    p_bar: Floats,
    stops_bar: Floats,
) -> None:
    system, steps = system_at(address), 1
    size, n = system.size, system.padded
    block, states, work, matrix = _allocate(address)
    f_bar, weights, y_bar = shift(states, STAGES * n), shift(states, 2 * STAGES * n), shift(states, 12 * n)
    for member in queue:
        total, line, outputs = row_of(starts_bar, member), row_of(report, member), own_row(times, member)
        rewind(address, work, member, line, tape)
        row = int(line[at.LAST_ROW])
        while row >= 0 and not interrupted(watch, steps, 10 * step_cost(address)):
            entry = row_of(tape, row)
            t, h, row, steps = entry[START], entry[LENGTH], int(entry[PREVIOUS]), steps + 1
            if is_silent(entry, member, out_bar, total):
                continue
            _linearise(address, work, entry, states, matrix, True)
            _add_right(matrix, STAGES - 1, 1.0, total, size)
            for i in range(int(entry[FIRST]), int(entry[AFTER])):
                given = state_of(out_bar, i, member)
                dense_weights(weights, (outputs[i] - t) / h)
                add_scaled(total, 1.0, given, size)
                for s in range(STAGES):
                    _add_right(matrix, s, weights[s], given, size)
            _solve(matrix, f_bar, size, n)
            for s in range(STAGES):
                state, given, own_bar = shift(states, s * n), shift(f_bar, s * n), row_of(p_bar, member)
                call(
                    system.pull,
                    (address, work, t + NODES[s] * h, state, 1, given, y_bar, own_bar, at.ADJOINT),
                )
                add_scaled(total, 1.0, y_bar, size)
            cross_jump(address, work, tape, entry, shift(entry, HEAD), total, stops_bar, member, y_bar, True)
        end_adjoint(address, work, times, member, out_bar, total, p_bar)
    release(block)


def tangent(
    address: int,
    queue: Integers,
    times: Floats,
    report: Floats,
    watch: Integers,
    options: Floats,
    tape: Floats,
    out_dot: Floats,
    starts_dot: Floats,
    p_dot: Floats,
    stops_dot: Floats,
) -> None:
    system, steps = system_at(address), 1
    size, n = system.size, system.padded
    block, states, work, matrix = _allocate(address)
    z_dot, weights = shift(states, STAGES * n), shift(states, 2 * STAGES * n)
    y_dot, value = shift(weights, n), shift(weights, 2 * n)
    for member in queue:
        line, outputs, own_dot = row_of(report, member), own_row(times, member), row_of(p_dot, member)
        rewind(address, work, member, line, tape)
        copy(y_dot, row_of(starts_dot, member), size)
        for i in range(outputs_at_start(times, member)):
            copy(state_of(out_dot, i, member), y_dot, size)
        row = int(line[at.FIRST_ROW])
        while row >= 0 and not interrupted(watch, steps, 10 * step_cost(address)):
            entry = row_of(tape, row)
            t, h, row, steps = entry[START], entry[LENGTH], int(entry[NEXT]), steps + 1
            cross_jump(address, work, tape, entry, shift(entry, HEAD), y_dot, stops_dot, member, value, False)
            _linearise(address, work, entry, states, matrix, False)
            for s in range(STAGES):
                call(
                    system.push,
                    (address, work, t + NODES[s] * h, shift(states, s * n), y_dot, own_dot, value),
                )
                _add_right(matrix, s, 1.0, value, size)
            _solve(matrix, z_dot, size, n)
            for i in range(int(entry[FIRST]), int(entry[AFTER])):
                dense_weights(weights, (outputs[i] - t) / h)
                add_product(value, y_dot, 1.0, weights, z_dot, STAGES, n)
                copy(state_of(out_dot, i, member), value, size)
            add_scaled(y_dot, 1.0, shift(z_dot, (STAGES - 1) * n), size)
    release(block)
