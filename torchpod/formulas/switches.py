"""Switching expressions: where one changes its sign, a formula jumps, kinks or passes through a smooth pulse."""

from collections.abc import Collection, Iterator

import sympy
from sympy import Expr, Symbol

from ..kernels.sign_changes import JUMP, KINK, SMOOTH
from .functions import Cos, Inert, Log
from .parsing import TIME
from .tables import Lookup, spelt_out

# These level off beyond arguments of about -1 and 1, so all that they do may happen in a moment.
_SATURATING = {"exp", "expm1", "tanh", "erf", "erfc", "atan", "cosh", "sinh"}
# These have a corner where their argument touches the edge of their domain.
_EDGED = {"sqrt", "asin", "acos", "acosh", "pow"}
_PEAKED_POWER = 6  # from this power on, the crests of a wave are pulses with nothing between them


def slope_of(parameter: Symbol) -> Symbol:
    """Stands for the time derivative of a parameter that is a signal."""
    return Symbol(f"{parameter.name}'")


def time_derivative(expr: Expr, signals: Collection[Symbol]) -> Expr:
    return expr.diff(TIME) + sympy.Add(*(expr.diff(p) * slope_of(p) for p in signals if expr.has(p)))


def switches(expr: Expr, signals: Collection[Symbol], species: Collection[Symbol]) -> dict[Expr, int]:
    """Each switching expression with its kind. One that holds a species cannot be known before the solve."""
    found: dict[Expr, int] = {}
    for node in sorted(expr.atoms(Inert, sympy.Pow), key=sympy.default_sort_key):
        if node.has(TIME, *signals):
            for switch, kind in _of_node(node, signals, species):
                for factor in _factors(switch):
                    if factor.has(TIME, *signals) and not factor.has(*species):
                        factor = spelt_out(factor)
                        found[factor] = max(kind, found.get(factor, SMOOTH))
    return found


def _of_node(
    node: Expr, signals: Collection[Symbol], species: Collection[Symbol]
) -> Iterator[tuple[Expr, int]]:
    """A smooth pulse peaks where an argument turns. Between such stops, the ends of a step see the most of it."""
    name, argument = getattr(node, "label", "power"), node.args[0]
    if name in ("heaviside", "sign", "atan2"):
        yield argument, JUMP
    elif name == "tan":  # atan(tan(t)) is a sawtooth
        yield Cos(argument), JUMP
    elif isinstance(node, Lookup):
        yield from ((argument - knot, KINK) for knot in node.table.knots)
    elif name == "abs":
        yield argument, KINK
    elif name in ("min", "max"):
        yield argument - node.args[1], KINK
    elif name not in ("sin", "cos") and not (name == "power" and 0 < node.exp < _PEAKED_POWER):
        if name == "pow" and node.args[1].has(TIME, *signals):
            name, argument = "exp", node.args[1] * Log(argument) if argument != 0 else argument
        data = sympy.Add(*(term for term in sympy.Add.make_args(argument) if not term.has(*species)))
        yield time_derivative(data, signals), KINK if name in _EDGED else SMOOTH
        if name in _SATURATING and not _is_square(data, signals):
            yield from ((data - level, SMOOTH) for level in (-1, 1))


def _is_square(expr: Expr, signals: Collection[Symbol]) -> bool:
    """Whether all that moves is a sum of squares of one sign. A bell of it cannot come and go without its peak."""
    moving = [arg for arg in expr.args if arg.has(TIME, *signals)]
    if expr.is_Add:
        one_sign = len({term.could_extract_minus_sign() for term in moving}) == 1
        return one_sign and all(_is_square(term, signals) for term in moving)
    if expr.is_Mul:
        return len(moving) == 1 and _is_square(moving[0], signals)
    return bool(expr.is_Pow and expr.exp > 0 and expr.exp.is_even)


def _factors(expr: Expr) -> Iterator[Expr]:
    """Simpler expressions, one of which changes its sign whenever `expr` does. Their bounds are tighter."""
    name = getattr(expr, "label", None)
    if expr.is_Mul:
        for factor in expr.args:
            yield from _factors(factor)
    elif expr.is_Pow or name in ("pow", "sqrt", "abs", "sign", "heaviside", "tanh", "sinh", "erf", "atan"):
        yield from _factors(expr.args[0])
    elif name not in ("exp", "cosh"):
        yield -expr if expr.could_extract_minus_sign() else expr
