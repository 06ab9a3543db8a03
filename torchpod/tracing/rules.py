"""torch's elementwise operations in terms of the interpreter's. A rule takes the arguments of its ATen schema."""

import math
from collections.abc import Callable

from .graph import Cells, Operand

Rule = Callable[..., Cells | tuple[Cells | None, ...]]  # None for a result that has no compiled form

_LONGEST_CHAIN = 16  # whole powers up to this are products, which are several times as fast as pow


def _same(operation: str) -> Callable[..., Cells]:
    return lambda x, *others: x.apply(operation, *others)


def power(x: Operand, exponent: Operand) -> Cells:
    if not isinstance(x, Cells):
        assert isinstance(exponent, Cells)
        return exponent.graph.cells(x).apply("pow", exponent)
    if isinstance(exponent, Cells) or 2 * exponent % 1 or not 0 < abs(exponent) <= _LONGEST_CHAIN:
        return x.apply("pow", exponent)
    if exponent < 0:
        return 1 / power(x, -exponent)
    if exponent % 1:  # x sqrt(x) would have the slope 0 * inf at zero
        return x.apply("sqrt") if exponent == 0.5 else x.apply("pow", exponent)
    if exponent == 1:
        return x
    half = power(x, exponent // 2)
    return half * half * x if exponent % 2 else half * half


def _divide(x: Cells, y: Operand, rounding_mode: str | None = None) -> Cells:
    return x / y if rounding_mode is None else (x / y).apply(rounding_mode)


def _clamp(x: Cells, low: Operand | None = None, high: Operand | None = None) -> Cells:
    x = x if low is None else x.apply("clamp_min", low)
    return x if high is None else x.apply("clamp_max", high)


def _hardtanh(x: Cells, low: float = -1, high: float = 1) -> Cells:
    """Unlike `clamp`, it has the slope zero at its ends."""
    return (x <= low).choose(low, (x >= high).choose(high, x))


def _elu(x: Cells, alpha: float = 1, scale: float = 1, input_scale: float = 1) -> Cells:
    negative = (x.apply("clamp_max", 0) * input_scale).apply("expm1")
    return x.apply("relu") * scale + negative * (alpha * scale)


def _leaky_relu(x: Cells, slope: Operand = 0.01) -> Cells:
    return x.apply("relu") + x.apply("clamp_max", 0) * slope


def _softplus(x: Cells, beta: float = 1, threshold: float = 20) -> Cells:
    return (x * beta).apply("softplus", threshold) / beta


def _gelu(x: Cells, approximate: str = "none") -> Cells:
    if approximate == "none":
        return 0.5 * x * (x * -math.sqrt(0.5)).apply("erfc")
    return x * (math.sqrt(8 / math.pi) * x * (1 + 0.044715 * x * x)).apply("sigmoid")


def _sign(x: Cells) -> Cells:
    return (x > 0) - (x < 0)


def _nonzero(x: Cells) -> Cells:
    return 1 - x.equals(0)


def _sinh(x: Cells) -> Cells:
    return 0.5 * (x.apply("expm1") - (-x).apply("expm1"))


def _asinh(x: Cells) -> Cells:
    sign = 1 - 2 * (x < 0)
    a = sign * x
    return sign * (a + a * a / (1 + (1 + a * a).apply("sqrt"))).apply("log1p")


def _sinc(x: Cells) -> Cells:
    zero = x.equals(0)
    angle = (x + zero) * math.pi
    return zero.choose(1, angle.apply("sin") / angle)


def _logit(x: Cells, eps: float | None = None) -> Cells:
    x = x if eps is None else _clamp(x, eps, 1 - eps)
    return (x / (1 - x)).apply("log")


def _nan_to_num(
    x: Cells, nan: float | None = None, high: float | None = None, low: float | None = None
) -> Cells:
    largest = math.nextafter(math.inf, 0)
    x = x.equals(math.inf).choose(largest if high is None else high, x)
    x = x.equals(-math.inf).choose(-largest if low is None else low, x)
    return x.equals(x).choose(x, nan or 0.0)


_LOGIC: dict[str, Callable[..., Cells]] = {
    "not": lambda x: x.equals(0),
    "and": lambda x, y: _nonzero(x) * _nonzero(x.graph.cells(y)),
    "or": lambda x, y: 1 - x.equals(0) * x.graph.cells(y).equals(0),
    "xor": lambda x, y: 1 - x.equals(0).equals(x.graph.cells(y).equals(0)),
}
_OWN = "abs floor trunc round relu sqrt exp expm1 tanh sigmoid log log1p sin cos erf erfc atan2 maximum"

ELEMENTWISE: dict[str, Rule] = {
    **{name: _same(name) for name in (*_OWN.split(), "clamp_min", "clamp_max")},
    **{f"{family}_{name}": rule for name, rule in _LOGIC.items() for family in ("logical", "bitwise")},
    # Copies. The result's type is seen to afterwards.
    "clone": lambda x, **layout: x,
    "_to_copy": lambda x, **layout: x,
    "copy": lambda x, source, non_blocking=False: source,
    "fill": lambda x, value: x.graph.cells(value),
    "zero": lambda x: x.graph.cells(0),
    # Arithmetic
    "add": lambda x, y, alpha=1: x + y * alpha,
    "sub": lambda x, y, alpha=1: x - y * alpha,
    "rsub": lambda x, y, alpha=1: y - x * alpha,
    "mul": lambda x, y: x * y,
    "div": _divide,
    "neg": lambda x: -x,
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / x.apply("sqrt"),
    "pow": power,
    "addcmul": lambda x, y, z, value=1: x + y * z * value,
    "addcdiv": lambda x, y, z, value=1: x + y / z * value,
    "lerp": lambda x, y, weight: x + (y - x) * weight,
    "hypot": lambda x, y: (x * x + y * y).apply("sqrt"),
    "floor_divide": lambda x, y: _divide(x, y, "floor"),
    "remainder": lambda x, y: x - _divide(x, y, "floor") * y,
    "fmod": lambda x, y: x - _divide(x, y, "trunc") * y,
    "ceil": lambda x: -(-x).apply("floor"),
    "frac": lambda x: x - x.apply("trunc"),
    # Comparisons and choices
    "lt": lambda x, y: x < y,
    "le": lambda x, y: x <= y,
    "gt": lambda x, y: x > y,
    "ge": lambda x, y: x >= y,
    "eq": lambda x, y: x.equals(y),
    "ne": lambda x, y: 1 - x.equals(y),
    "isnan": lambda x: 1 - x.equals(x),
    "isinf": lambda x: abs(x).equals(math.inf),
    "where": lambda mask, x, y: mask.choose(x, y),
    "masked_fill": lambda x, mask, value: mask.choose(value, x),
    "minimum": lambda x, y: -(-x).apply("maximum", -y),
    "clamp": _clamp,
    "sign": _sign,
    "sgn": _sign,
    "heaviside": lambda x, at_zero: x.equals(0).choose(at_zero, x > 0),
    "nan_to_num": _nan_to_num,
    # Elementary functions
    "exp2": lambda x: (x * math.log(2)).apply("exp"),
    "log2": lambda x: x.apply("log") / math.log(2),
    "log10": lambda x: x.apply("log") / math.log(10),
    "logaddexp": lambda x, y: x.apply("maximum", y) + _softplus(-abs(x - y)),
    "xlogy": lambda x, y: x.equals(0).choose(0, x * x.graph.cells(y).apply("log")),
    "logit": _logit,
    "sinc": _sinc,
    "deg2rad": lambda x: x * (math.pi / 180),
    "rad2deg": lambda x: x * (180 / math.pi),
    "tan": lambda x: x.apply("sin") / x.apply("cos"),
    "atan": lambda x: x.apply("atan2", 1),
    "asin": lambda x: x.apply("atan2", ((1 - x) * (1 + x)).apply("sqrt")),
    "acos": lambda x: ((1 - x) * (1 + x)).apply("sqrt").apply("atan2", x),
    "sinh": _sinh,
    "cosh": lambda x: 0.5 * (x.apply("exp") + (-x).apply("exp")),
    "asinh": _asinh,
    "acosh": lambda x: (x + ((x - 1) * (x + 1)).apply("sqrt")).apply("log"),
    "atanh": lambda x: 0.5 * (x.apply("log1p") - (-x).apply("log1p")),
    # Activations
    "leaky_relu": _leaky_relu,
    "_prelu_kernel": _leaky_relu,
    "elu": _elu,
    "celu": lambda x, alpha=1: _elu(x, alpha, 1, 1 / alpha),
    "gelu": _gelu,
    "silu": lambda x: x * x.apply("sigmoid"),
    "softplus": _softplus,
    "mish": lambda x: x * _softplus(x, threshold=math.inf).apply("tanh"),
    "log_sigmoid_forward": lambda x: (-_softplus(-x, threshold=math.inf), None),
    "hardtanh": _hardtanh,
    "hardsigmoid": lambda x: _hardtanh(x / 6 + 0.5, 0, 1),
    "hardswish": lambda x: x * _hardtanh(x / 6 + 0.5, 0, 1),
    "hardshrink": lambda x, width=0.5: (abs(x) <= width).choose(0, x),
    "softshrink": lambda x, width=0.5: x - _clamp(x, -width, width),
    "threshold": lambda x, level, value: (x <= level).choose(value, x),
}
