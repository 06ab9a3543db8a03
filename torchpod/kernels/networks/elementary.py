"""Elementary functions without branches, to within a few roundings. Calls to the C library would dominate a network."""

import math

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import erfcx

from ..vectors import Vector

_ROUNDER = 1.5 * 2.0**52  # adding it rounds to an integer, which is then in the lowest bits
_MANTISSA, _BIAS = 52, 1023  # of a double
_LARGEST_EXPONENT = 709.0  # exp overflows a little above it
_SATURATED = 20.0  # tanh is 1 beyond it, to the last bit

# Constants in parts, whose first have so few bits that their products with an integer are exact (Cody and Waite).
_LN2 = (0.693145751953125, 1.4286068203094173e-06)
_PI = (3.141592502593994, 1.5099578831723193e-07, 1.0780605716316238e-14)

# Taylor series, long enough for the reduced ranges below.
_EXPM1 = [1 / math.factorial(n) for n in range(2, 14)]
_ATANH = [2 / (2 * n + 1) for n in range(11)]
_SINE = [(-1) ** n / math.factorial(2 * n + 1) for n in range(11)]
_ERF = [2 / math.sqrt(math.pi) * (-1) ** n / (math.factorial(n) * (2 * n + 1)) for n in range(12)]
# Lambert's continued fraction for tanh r, cut after six terms, is r ODD(r^2) / EVEN(r^2).
_ODD, _EVEN = (10395.0, 1260.0, 21.0), (10395.0, 4725.0, 210.0, 1.0)

_CENTRE = 3.75  # (1 + 2x) exp(x^2) erfc(x) is a short series in (x - _CENTRE) / (x + _CENTRE)


def _scaled_erfc(mapped: np.ndarray) -> np.ndarray:
    x = _CENTRE * (1 + mapped) / (1 - mapped)
    return (1 + 2 * x) * erfcx(x)


_ERFC = chebyshev.cheb2poly(chebyshev.chebinterpolate(_scaled_erfc, 22)).tolist()  # type: ignore[type-var, arg-type]


def _power_of_two(rounded: Vector) -> Vector:
    """2^k, from k + _ROUNDER."""
    return rounded.on_bits("shl", _MANTISSA).on_bits("add", _BIAS << _MANTISSA)


def _exponential(x: Vector) -> tuple[Vector, Vector]:
    """2^k and expm1(r), where x = k ln 2 + r."""
    x = x.clamp(-_LARGEST_EXPONENT, _LARGEST_EXPONENT)
    rounded = x * (1 / math.log(2)) + _ROUNDER
    k = rounded - _ROUNDER
    r = x - k * _LN2[0] - k * _LN2[1]
    return _power_of_two(rounded), r + r * r * r.polynomial(_EXPM1)


def exp(x: Vector) -> Vector:
    scale, rest = _exponential(x)
    return (x > _LARGEST_EXPONENT).choose(math.inf, scale * rest + scale)


def expm1(x: Vector) -> Vector:
    scale, rest = _exponential(x)
    return (x > _LARGEST_EXPONENT).choose(math.inf, scale * rest + (scale - 1))


def sigmoid(x: Vector) -> Vector:
    return 1 / (1 + exp(-x))


def tanh(x: Vector) -> Vector:
    """By the addition theorem for x = k ln(2) / 2 + r, whose first part has the tanh (2^k - 1) / (2^k + 1)."""
    x = x.clamp(-_SATURATED, _SATURATED)
    rounded = x * (2 / math.log(2)) + _ROUNDER
    r = x - (rounded - _ROUNDER) * (math.log(2) / 2)
    square, scale = r * r, _power_of_two(rounded)
    odd, even = r * square.polynomial(_ODD), square.polynomial(_EVEN)
    below, above = scale - 1, scale + 1
    return (below * even + above * odd) / (above * even + below * odd)


def log(x: Vector) -> Vector:
    """x = 2^k m with m around 1, whose logarithm is 2 atanh((m - 1) / (m + 1))."""
    subnormal = x < np.finfo(float).tiny
    normal = subnormal.choose(x * 2.0**_MANTISSA, x)
    one, root = np.array([1.0, math.sqrt(0.5)]).view(np.int64).tolist()
    biased = normal.on_bits("add", one - root).on_bits("lshr", _MANTISSA)
    m = normal.on_bits("sub", biased.on_bits("shl", _MANTISSA)).on_bits("add", one)
    k = biased.on_bits("or_", int(np.array(_ROUNDER).view(np.int64))) - (_ROUNDER + _BIAS)
    s = (m - 1) / (m + 1)
    value = subnormal.choose(k - _MANTISSA, k) * math.log(2) + s * (s * s).polynomial(_ATANH)
    return (x > 0).choose((x < math.inf).choose(value, x), x.equals(0).choose(-math.inf, math.nan))


def log1p(x: Vector) -> Vector:
    whole = 1 + x
    lost = (x - (whole - 1)) / whole  # in rounding the sum. It is NaN at -1 and at infinity.
    return log(whole) + lost.equals(lost).choose(lost, 0)


def _sine(x: Vector, shift: float) -> Vector:
    """sin(x + shift pi), as plus or minus the sine of an angle within pi / 2."""
    rounded = (x * (1 / math.pi) + shift) + _ROUNDER
    k = (rounded - _ROUNDER) - shift
    r = x - k * _PI[0] - k * _PI[1] - k * _PI[2]
    return (r * (r * r).polynomial(_SINE)).on_bits("xor", rounded.on_bits("shl", 63))


def sin(x: Vector) -> Vector:
    return _sine(x, 0.0)


def cos(x: Vector) -> Vector:
    return _sine(x, 0.5)


def erfc(x: Vector) -> Vector:
    a = abs(x).clamp(0.0, 30.0)  # it has underflowed by then
    tail = exp(-a * a) * ((a - _CENTRE) / (a + _CENTRE)).polynomial(_ERFC) / (1 + 2 * a)
    return (x < 0).choose(2 - tail, tail)


def erf(x: Vector) -> Vector:
    return (abs(x) < 0.5).choose(x * (x * x).polynomial(_ERF), 1 - erfc(x))
