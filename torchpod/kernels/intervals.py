"""Interval arithmetic: bounds on a program's registers, from bounds on its inputs.

With bounds that coincide it is the twin of `formulas.program.Program.__call__`.
"""

import math
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from .caching import inner

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]
Bounds = tuple[float, float]

_RISING = "heaviside sign exp expm1 tanh erf atan sinh asinh sqrt log log1p log2 log10 asin acosh atanh"
# An operation's code is its place here.
OPERATIONS = (
    *("+", "-", "*", "/", "neg", "min", "max", "abs", "cosh", "sin", "cos", "tan", "pow", "xlogy", "atan2"),
    *("erfc", "acos", *_RISING.split()),
)
ADD, SUBTRACT, MULTIPLY, DIVIDE, NEGATE, MIN, MAX, ABS, COSH, SIN, COS, TAN, POW, XLOGY, ATAN2 = range(15)
ERFC, ACOS, HEAVISIDE, SIGN, EXP, EXPM1, TANH, ERF, ATAN, SINH, ASINH, SQRT, LOG, LOG1P = range(15, 29)
LOG2, LOG10, ASIN, ACOSH, ATANH = range(29, 34)


@inner
def enclose(code: Integers, first: int, last: int, low: Floats, high: Floats) -> None:
    """Runs rows `first:last` of `code`, each (operation, result, left, right), on the bounds of the registers."""
    for row in range(first, last):
        operation, result, left, right = code[row, 0], code[row, 1], code[row, 2], code[row, 3]
        a, b, c, d = low[left], high[left], low[right], high[right]
        if operation == ADD:
            p, q = a + c, b + d
        elif operation == SUBTRACT:
            p, q = a - d, b - c
        elif operation == MULTIPLY and left == right:
            p, q = _magnitude(a, b)
            p, q = p * p, q * q
        elif operation == MULTIPLY:
            p, q = _hull(a * c, a * d, b * c, b * d)
        elif operation == DIVIDE:
            p, q = (-math.inf, math.inf) if c <= 0 <= d else _hull(a / c, a / d, b / c, b / d)
        else:
            p, q = _function(operation, a, b, c, d)
        low[result], high[result] = (p, q) if p <= q else (-math.inf, math.inf)  # NaN: nothing is known


@inner
def _hull(a: float, b: float, c: float, d: float) -> Bounds:
    if a != a or b != b or c != c or d != d:
        return -math.inf, math.inf
    return min(a, b, c, d), max(a, b, c, d)


@inner
def _magnitude(a: float, b: float) -> Bounds:
    return max(a, -b, 0.0), max(-a, b)


@inner
def _passes(a: float, b: float, phase: float, period: float) -> bool:
    """Whether `phase` plus some multiple of `period` lies between `a` and `b`."""
    return a < b and np.floor((b - phase) / period) >= np.ceil((a - phase) / period)


@inner
def _function(operation: int, a: float, b: float, c: float, d: float) -> Bounds:
    if operation == NEGATE:
        return -b, -a
    if operation == MIN:
        return min(a, c), min(b, d)
    if operation == MAX:
        return max(a, c), max(b, d)
    if operation == ABS:
        return _magnitude(a, b)
    if operation == COSH:
        p, q = _magnitude(a, b)
        return np.cosh(p), np.cosh(q)
    if operation in (SIN, COS):
        p, q, crest = (np.sin(a), np.sin(b), math.pi / 2) if operation == SIN else (np.cos(a), np.cos(b), 0.0)
        least = -1.0 if _passes(a, b, crest + math.pi, 2 * math.pi) else min(p, q)
        return least, 1.0 if _passes(a, b, crest, 2 * math.pi) else max(p, q)
    if operation == TAN:
        return (-math.inf, math.inf) if _passes(a, b, math.pi / 2, math.pi) else (np.tan(a), np.tan(b))
    if operation == POW:
        if a < 0 < b:  # a whole exponent is allowed, and may have its extreme at zero
            p, q = _hull(np.power(a, c), np.power(a, d), np.power(b, c), np.power(b, d))
            return (min(p, 0.0), max(q, 0.0)) if c > 0 else (-math.inf, math.inf)
        return _hull(np.power(a, c), np.power(a, d), np.power(b, c), np.power(b, d))
    if operation == XLOGY:
        p, q = np.log(c), np.log(d)
        return (0.0, 0.0) if a == 0 and b == 0 else _hull(a * p, a * q, b * p, b * q)
    if operation == ATAN2:
        if a < 0 <= b and c <= 0:
            return -math.pi, math.pi
        return _hull(np.arctan2(a, c), np.arctan2(a, d), np.arctan2(b, c), np.arctan2(b, d))
    p, q = _monotone(operation, a), _monotone(operation, b)
    return (q, p) if operation in (ERFC, ACOS) else (p, q)


@inner
def _monotone(operation: int, a: float) -> float:
    """A bound may lie outside the function's domain, and then stands for the domain's edge."""
    positive, unit = max(a, 0.0), min(max(a, -1.0), 1.0)
    if operation == HEAVISIDE:
        return (np.sign(a) + 1.0) / 2.0
    if operation == SIGN:
        return np.sign(a)
    if operation == EXP:
        return np.exp(a)
    if operation == EXPM1:
        return np.expm1(a)
    if operation == TANH:
        return np.tanh(a)
    if operation == ERF:
        return math.erf(a)
    if operation == ERFC:
        return math.erfc(a)
    if operation == ATAN:
        return np.arctan(a)
    if operation == SINH:
        return np.sinh(a)
    if operation == ASINH:
        return np.arcsinh(a)
    if operation == SQRT:
        return np.sqrt(positive)
    if operation == LOG:
        return np.log(positive)
    if operation == LOG1P:
        return np.log1p(max(a, -1.0))
    if operation == LOG2:
        return np.log2(positive)
    if operation == LOG10:
        return np.log10(positive)
    if operation == ASIN:
        return np.arcsin(unit)
    if operation == ACOS:
        return np.arccos(unit)
    return np.arccosh(max(a, 1.0)) if operation == ACOSH else np.arctanh(unit)
