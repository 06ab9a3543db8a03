"""The functions that a formula may call, with their derivatives.

They are torchpod's own SymPy classes. SymPy's simplify on construction, which can take without end on a
hostile formula and can leave the real numbers. These only fold numbers.
"""

import math
from collections.abc import Callable

import sympy
from sympy import Expr

FUNCTIONS: dict[str, type["Inert"]] = {}
ALIASES = {"ln": "log", "Abs": "abs", "Min": "min", "Max": "max", "Heaviside": "heaviside"} | {
    f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")
}


def number(value: float) -> Expr:
    """Whole numbers stay exact, so that `u**2.0` is a polynomial."""
    if isinstance(value, complex) or not math.isfinite(value):
        raise ArithmeticError(value)
    return sympy.Integer(int(value)) if value == int(value) and abs(value) < 2**31 else sympy.Float(value)


class Inert(sympy.Function):
    label: str
    arity: int
    fold: Callable[..., float]
    slopes: Callable[..., Expr | float]

    @classmethod
    def eval(cls, *args: Expr) -> Expr | None:
        return number(cls.fold(*map(float, args))) if all(arg.is_Number for arg in args) else None

    def fdiff(self, argindex: int = 1) -> Expr:
        if self.arity == 1:
            return sympy.S.One * self.slopes(*self.args)
        return sympy.S.One * self.slopes(argindex, *self.args)


def _define(
    label: str, slopes: Callable[..., Expr | float], fold: Callable[..., float] | None = None, arity: int = 1
) -> type[Inert]:
    members = {"fold": staticmethod(fold or getattr(math, label)), "slopes": staticmethod(slopes)}
    members_and_facts = {**members, "label": label, "arity": arity, "__module__": __name__}
    FUNCTIONS[label] = type(label.capitalize(), (Inert,), members_and_facts)
    return FUNCTIONS[label]


def _sign(a: float) -> float:
    return (a > 0) - (a < 0)


def _power_slope(i: int, a: Expr, b: Expr) -> Expr:
    return b * Pow(a, b - 1) if i == 1 else Xlogy(Pow(a, b), a)


Sin: type[Inert] = _define("sin", lambda a: Cos(a))
Cos: type[Inert] = _define("cos", lambda a: -Sin(a))
Tan: type[Inert] = _define("tan", lambda a: 1 + Tan(a) ** 2)
Asin: type[Inert] = _define("asin", lambda a: 1 / Sqrt(1 - a**2))
Acos: type[Inert] = _define("acos", lambda a: -1 / Sqrt(1 - a**2))
Atan: type[Inert] = _define("atan", lambda a: 1 / (1 + a**2))
Sinh: type[Inert] = _define("sinh", lambda a: Cosh(a))
Cosh: type[Inert] = _define("cosh", lambda a: Sinh(a))
Tanh: type[Inert] = _define("tanh", lambda a: 1 - Tanh(a) ** 2)
Asinh: type[Inert] = _define("asinh", lambda a: 1 / Sqrt(a**2 + 1))
Acosh: type[Inert] = _define("acosh", lambda a: 1 / Sqrt(a**2 - 1))
Atanh: type[Inert] = _define("atanh", lambda a: 1 / (1 - a**2))
Exp: type[Inert] = _define("exp", lambda a: Exp(a))
Expm1: type[Inert] = _define("expm1", lambda a: Exp(a))
Log: type[Inert] = _define("log", lambda a: 1 / a)
Log1p: type[Inert] = _define("log1p", lambda a: 1 / (1 + a))
Log2: type[Inert] = _define("log2", lambda a: 1 / (a * math.log(2)))
Log10: type[Inert] = _define("log10", lambda a: 1 / (a * math.log(10)))
Sqrt: type[Inert] = _define("sqrt", lambda a: 1 / (2 * Sqrt(a)))
Erf: type[Inert] = _define("erf", lambda a: 2 / math.sqrt(math.pi) * Exp(-(a**2)))
Erfc: type[Inert] = _define("erfc", lambda a: -2 / math.sqrt(math.pi) * Exp(-(a**2)))
Abs: type[Inert] = _define("abs", lambda a: Sign(a), abs)
Sign: type[Inert] = _define("sign", lambda a: 0, _sign)
Heaviside: type[Inert] = _define("heaviside", lambda a: 0, lambda a: (_sign(a) + 1) / 2)
Min: type[Inert] = _define("min", lambda i, a, b: Heaviside(b - a if i == 1 else a - b), min, 2)
Max: type[Inert] = _define("max", lambda i, a, b: Heaviside(a - b if i == 1 else b - a), max, 2)
Atan2: type[Inert] = _define("atan2", lambda i, a, b: (b if i == 1 else -a) / (a**2 + b**2), arity=2)
Pow: type[Inert] = _define("pow", _power_slope, arity=2)

# a*log(b), and 0 where a is 0: the slope of a power in its exponent. Formulas cannot call it.
Xlogy: type[Inert] = _define(
    "xlogy", lambda i, a, b: Log(b) if i == 1 else a / b, lambda a, b: a and a * math.log(b), 2
)
del FUNCTIONS["xlogy"]
