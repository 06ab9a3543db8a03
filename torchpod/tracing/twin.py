"""Runs a routine in plain torch: the twin of `kernels/networks/interpreter.py`. It gives second derivatives."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..kernels.networks.elementwise import LOOPS
from ..kernels.networks.interpreter import GATHER, OPERANDS, PRODUCT, VALUES
from ..kernels.networks.routine import Routine

_UNARY = "abs floor trunc round relu sqrt exp expm1 tanh sigmoid log log1p sin cos erf erfc detach"
_BINARY = "add sub mul div maximum clamp_min clamp_max pow atan2"


def _of_first(function: Callable[[Tensor], Tensor]) -> Callable[[Tensor, Tensor], Tensor]:
    return lambda a, b: function(a)


_OPERATIONS: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    **{name: _of_first(getattr(torch, name)) for name in _UNARY.split()},
    **{name: getattr(torch, name) for name in _BINARY.split()},
    "copy": lambda a, b: a,
    "less": lambda a, b: (a < b).double(),
    "at_most": lambda a, b: (a <= b).double(),
    "equal": lambda a, b: (a == b).double(),
    "masked": lambda a, b: torch.where(b == 0, 0.0, a),
    "softplus": lambda a, b: torch.where(a > b, a, -torch.nn.functional.logsigmoid(-a)),
}
_LOOPS = {number: _OPERATIONS[name] for (name, operand), number in LOOPS.items() if operand is None}


def evaluate(routine: Routine, weights: Tensor, inputs: Tensor) -> Tensor:
    """`(rows, results)`, in float64. A row of `inputs` is the state, the time, the parameters and the personals."""
    constants = _take(torch.cat([weights, torch.from_numpy(routine.literals)]), routine.sources)
    places = torch.from_numpy(np.append(np.arange(routine.states), routine.places))
    frame = inputs.new_zeros(len(inputs), routine.frame).index_copy(1, places, inputs)
    for line in routine.forward:
        frame = frame.slice_scatter(*_run(line, routine.tables, frame, constants))
    return frame[:, routine.result : routine.result + routine.results]


def _take(values: Tensor, places: np.ndarray) -> Tensor:
    return values.index_select(-1, torch.from_numpy(places.ravel())).unflatten(-1, places.shape)


def _run(
    line: np.ndarray, tables: np.ndarray, frame: Tensor, constants: Tensor
) -> tuple[Tensor, int, int, int]:
    """The result of an instruction, and its axis, start and end in the frame."""
    (kind, m, n, k), operands = line[:OPERANDS].tolist(), line[OPERANDS:].reshape(-1, 3).tolist()

    def matrix(operand: int, rows: int, columns: int) -> Tensor:
        space, offset, step = operands[operand]
        places = offset + step * np.arange(rows)[:, None] + np.arange(columns)
        return _take(frame if space == VALUES else constants, places)

    if kind == PRODUCT:
        result = (matrix(1, m, n) + matrix(2, m, k) @ matrix(3, k, n)).flatten(-2)
    elif kind == GATHER:
        result = _take(frame, tables[k : k + n])
    else:
        result = _LOOPS[kind](matrix(1, n, 1), matrix(2, n, 1))[..., 0]
    return result.expand(len(frame), -1), 1, operands[0][1], operands[0][1] + m * n
