"""The two symbolic splits behind a reduced model: by species, and of space from time and parameters."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence

import sympy
from sympy import Expr, S, Symbol

from .parsing import AXES

# Products are multiplied out only up to this many terms, which also limits cancellation.
MAX_TERMS = 5000
MAX_SEPARATE_TERMS = 64

Sum = dict[Expr, Expr]  # stands for the sum of key * value


def degree(expr: Expr, weights: Mapping[Symbol, int]) -> float:
    """The polynomial degree, each symbol counting its weight. Infinite for what is no polynomial."""
    if expr.is_Atom:
        return weights.get(expr, 0)
    degrees = [degree(argument, weights) for argument in expr.args]
    if expr.is_Add or max(degrees) == 0:
        return max(degrees)
    if expr.is_Mul:
        return sum(degrees)
    return degrees[0] * int(expr.exp) if expr.is_Pow and expr.exp > 0 else math.inf


def by_species(expr: Expr, species: Sequence[Symbol], powers: bool = True, products: bool = True) -> Sum:
    """Maps parts that hold species to factors that hold none. Forcing has the part 1.

    Polynomials are multiplied out. Other products stay whole: the two halves of `(1 - c)*exp(T)` cancel
    near c = 1, and their interpolation errors would not. So do powers of sums, such as `(T - 300)**4`,
    unless `powers` asks for them. Without `products`, all that is nonlinear stays as it was written: the
    monomials of `(u - 300)*(v - 300)` depend on the offset, and the product does not.
    """
    names = set(species)

    def is_factor(e: Expr) -> bool:
        return not e.free_symbols & names

    polynomial = degree(expr, dict.fromkeys(species, 1)) < (math.inf if products else 2)
    whole = not powers and any(power.base.is_Add and not is_factor(power) for power in expr.atoms(sympy.Pow))
    if polynomial and not whole and _size(expr, is_factor) <= MAX_TERMS:
        return _multiplied_out(expr, is_factor, lambda e: e.is_Symbol)
    if expr.is_Add:
        return _total(by_species(term, species, powers, products) for term in expr.args)
    factor = sympy.Mul(*filter(is_factor, sympy.Mul.make_args(expr)))
    parts = [part for part in sympy.Mul.make_args(expr) if not is_factor(part)]
    if len(parts) == 1 and parts[0].is_Add:
        return _product({S.One: factor}, by_species(parts[0], species, powers, products))
    flipped = [part.is_Add and part.could_extract_minus_sign() for part in parts]
    term = sympy.Mul(*(-part if flip else part for part, flip in zip(parts, flipped, strict=True)))
    return {term: factor * (-1) ** sum(flipped)}


def by_space(expr: Expr, maps: Sequence[str] = (), fields: Iterable[str] = ()) -> tuple[Sum, Expr]:
    """Maps coefficients in time and parameters to shapes in space, and gives the rest that is neither.

    Fixed `maps` are shapes. `fields` are neither.
    """
    space = {*AXES, *map(Symbol, maps)}
    varying = {*space, *map(Symbol, fields)}

    def is_shape(e: Expr) -> bool:
        return e.free_symbols <= space

    def is_coefficient(e: Expr) -> bool:
        return not e.free_symbols & varying

    def separates(e: Expr) -> bool:
        if is_shape(e) or is_coefficient(e):
            return True
        return (e.is_Add or e.is_Mul or (e.is_Pow and e.exp > 0)) and all(map(separates, e.args))

    def is_whole(e: Expr) -> bool:
        return is_shape(e) or is_coefficient(e)

    sums, rest = [], []
    for term in sympy.Add.make_args(expr):
        if separates(term) and _size(term, is_whole) <= MAX_SEPARATE_TERMS:
            sums.append(_multiplied_out(term, is_shape, is_coefficient))
        else:
            rest.append(term)
    normalised = ((key.as_coeff_Mul(), shape) for key, shape in _total(sums).items())
    return _total({key: scale * shape} for (scale, key), shape in normalised), sympy.Add(*rest)


def _size(expr: Expr, is_whole: Callable[[Expr], bool]) -> float:
    """How many terms multiplying out would make, before equal ones are merged."""
    if expr.is_Atom or is_whole(expr):
        return 1.0
    sizes = [_size(argument, is_whole) for argument in expr.args]
    size = (
        sum(sizes) if expr.is_Add else math.prod(sizes) if expr.is_Mul else sizes[0] ** min(int(expr.exp), 20)
    )
    return min(size, 1e9)


def _multiplied_out(expr: Expr, is_value: Callable[[Expr], bool], is_key: Callable[[Expr], bool]) -> Sum:
    if is_value(expr):
        return {S.One: expr} if expr != 0 else {}
    if is_key(expr):
        return {expr: S.One}
    if expr.is_Pow and is_key(expr.base):
        return {expr: S.One}
    operands = [expr.base] * int(expr.exp) if expr.is_Pow else expr.args
    sums = [_multiplied_out(operand, is_value, is_key) for operand in operands]
    if expr.is_Add:
        return _total(sums)
    result: Sum = {S.One: S.One}
    for factor in sums:
        result = _product(result, factor)
    return result


def _product(left: Sum, right: Sum) -> Sum:
    return _total({a * b: p * q} for a, p in left.items() for b, q in right.items())


def _total(sums: Iterable[Sum]) -> Sum:
    grouped: dict[Expr, list[Expr]] = {}
    for terms in sums:
        for key, value in terms.items():
            grouped.setdefault(key, []).append(value)
    totals = {key: sympy.Add(*values) for key, values in grouped.items()}
    return {key: value for key, value in totals.items() if not (value.is_Number and float(value) == 0)}
