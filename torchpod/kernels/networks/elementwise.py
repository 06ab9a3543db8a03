"""The interpreter's elementwise operations, each with its derivatives. At a kink they choose as torch does."""

import math
from collections.abc import Callable
from typing import NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..pointers import WIDTH
from ..vectors import INTEGER, Vector
from .elementary import cos, erf, erfc, exp, expm1, log, log1p, sigmoid, sin, tanh

Pull = Callable[[Vector, Vector, Vector, Vector], Vector]  # (a, b, y, g) to the adjoint of an operand


class Operation(NamedTuple):
    """y = value(a, b). `pulls` has an entry for a, then for b, as far as they have a derivative."""

    value: Callable[[Vector, Vector], Vector]
    pulls: tuple[Pull, ...] = ()
    in_place: bool = False  # the derivative needs y alone, so y may overwrite a


def _same(a: Vector, b: Vector, y: Vector, g: Vector) -> Vector:
    return g


def _bell(a: Vector) -> Vector:
    return exp(-a * a) * (2 / math.sqrt(math.pi))


def _share(wins: Vector, ties: Vector, g: Vector) -> Vector:
    return wins.choose(g, ties.choose(0.5 * g, 0))


def _softplus(a: Vector, threshold: Vector) -> Vector:
    return (a > threshold).choose(a, (a > 0).choose(a, 0) + log1p(exp(-abs(a))))


OPERATIONS = {
    "copy": Operation(lambda a, b: a, (_same,)),
    "detach": Operation(lambda a, b: a),
    "add": Operation(lambda a, b: a + b, (_same, _same)),
    "sub": Operation(lambda a, b: a - b, (_same, lambda a, b, y, g: -g)),
    "mul": Operation(lambda a, b: a * b, (lambda a, b, y, g: g * b, lambda a, b, y, g: g * a)),
    "div": Operation(lambda a, b: a / b, (lambda a, b, y, g: g / b, lambda a, b, y, g: -g * y / b)),
    "less": Operation(lambda a, b: (a < b).choose(1, 0)),
    "at_most": Operation(lambda a, b: (a <= b).choose(1, 0)),
    "equal": Operation(lambda a, b: a.equals(b).choose(1, 0)),
    "masked": Operation(
        lambda a, b: b.equals(0).choose(0, a), (lambda a, b, y, g: b.equals(0).choose(0, g),)
    ),
    "maximum": Operation(
        lambda a, b: (a < b).choose(b, b.equals(b).choose(a, b)),
        (lambda a, b, y, g: _share(a > b, a.equals(b), g), lambda a, b, y, g: _share(a < b, a.equals(b), g)),
    ),
    "clamp_min": Operation(
        lambda a, b: (a < b).choose(b, b.equals(b).choose(a, b)),
        (lambda a, b, y, g: (a >= b).choose(g, 0), lambda a, b, y, g: (a < b).choose(g, 0)),
    ),
    "clamp_max": Operation(
        lambda a, b: (a > b).choose(b, b.equals(b).choose(a, b)),
        (lambda a, b, y, g: (a <= b).choose(g, 0), lambda a, b, y, g: (a > b).choose(g, 0)),
    ),
    "abs": Operation(lambda a, b: abs(a), (lambda a, b, y, g: (a > 0).choose(g, (a < 0).choose(-g, 0)),)),
    "floor": Operation(lambda a, b: a.intrinsic("floor")),
    "trunc": Operation(lambda a, b: a.intrinsic("trunc")),
    "round": Operation(lambda a, b: a.intrinsic("rint")),
    "relu": Operation(lambda a, b: (a < 0).choose(0, a), (lambda a, b, y, g: (y > 0).choose(g, 0),), True),
    "sqrt": Operation(lambda a, b: a.intrinsic("sqrt"), (lambda a, b, y, g: 0.5 * g / y,), True),
    "exp": Operation(lambda a, b: exp(a), (lambda a, b, y, g: g * y,), True),
    "expm1": Operation(lambda a, b: expm1(a), (lambda a, b, y, g: g * (y + 1),), True),
    "tanh": Operation(lambda a, b: tanh(a), (lambda a, b, y, g: g * (1 - y * y),), True),
    "sigmoid": Operation(lambda a, b: sigmoid(a), (lambda a, b, y, g: g * y * (1 - y),), True),
    "softplus": Operation(_softplus, (lambda a, b, y, g: (a > b).choose(g, g * sigmoid(a)),)),
    "log": Operation(lambda a, b: log(a), (lambda a, b, y, g: g / a,)),
    "log1p": Operation(lambda a, b: log1p(a), (lambda a, b, y, g: g / (1 + a),)),
    "sin": Operation(lambda a, b: sin(a), (lambda a, b, y, g: g * cos(a),)),
    "cos": Operation(lambda a, b: cos(a), (lambda a, b, y, g: -g * sin(a),)),
    "erf": Operation(lambda a, b: erf(a), (lambda a, b, y, g: g * _bell(a),)),
    "erfc": Operation(lambda a, b: erfc(a), (lambda a, b, y, g: -g * _bell(a),)),
    "pow": Operation(
        lambda a, b: a.from_libm("pow", b),
        (
            lambda a, b, y, g: b.equals(0).choose(0, g * b * a.from_libm("pow", b - 1)),
            lambda a, b, y, g: a.equals(0).choose(0, g * y * log(a)),
        ),
    ),
    "atan2": Operation(
        lambda a, b: a.from_libm("atan2", b),
        (lambda a, b, y, g: g * b / (a * a + b * b), lambda a, b, y, g: -g * a / (a * a + b * b)),
    ),
}

# The number of each loop: (name, None) for a value, and (name, operand) for an adjoint.
LOOPS = {
    key: number
    for number, key in enumerate(
        (name, operand) for name, o in OPERATIONS.items() for operand in (None, *range(len(o.pulls)))
    )
}


def _emit(context: object, builder: ir.IRBuilder, signature: object, values: list[ir.Value]) -> ir.Value:
    number, count, out, *sources = cgutils.unpack_tuple(builder, values[0])
    done = builder.append_basic_block()
    switch = builder.switch(number, done)
    for (name, operand), case in LOOPS.items():
        block = builder.append_basic_block()
        switch.add_case(INTEGER(case), block)
        builder.position_at_end(block)
        with cgutils.for_range_slice(builder, INTEGER(0), count, INTEGER(WIDTH)) as (i, _):
            a, b, y, g, base = (
                Vector.load(builder, builder.gep(pointer, [builder.mul(i, step)]), WIDTH)
                for pointer, step in zip(sources[::2], sources[1::2], strict=True)
            )
            operation = OPERATIONS[name]
            result = operation.value(a, b) if operand is None else base + operation.pulls[operand](a, b, y, g)
            result.store(builder.gep(out, [i]))
        builder.branch(done)
    builder.position_at_end(done)
    return context.get_dummy_value()  # type: ignore[attr-defined]


@intrinsic
def run_loop(typing: object, arguments: types.Tuple) -> tuple[object, object]:
    """For `(loop, count, out, a, step, b, step, y, step, g, step, base, step)`, fills whole vectors of `out`.

    An adjoint is added to `base`. A step is 1, or 0 for one vector that stands for all.
    """
    return types.void(arguments), _emit
