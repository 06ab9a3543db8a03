"""Text to SymPy through a whitelist of Python's `ast`, and back. Nothing is ever evaluated as code."""

import ast
import functools
import math
import numbers
import re
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import sympy
from sympy import Expr, Symbol

from ..errors import choices
from .functions import ALIASES, FUNCTIONS, Inert, Pow, number
from .tables import Lookup, Table
from .typography import PREFIX, declared, plain_signs

TIME = Symbol("t")
AXES = (Symbol("x"), Symbol("y"), Symbol("z"))
RESERVED = frozenset({"t", "x", "y", "z", "pi", *FUNCTIONS, *ALIASES})

MAX_LENGTH = 20_000
MAX_DEPTH = 50
MAX_EXPONENT = 1000

_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?)"
    r"|(?P<operator>\*\*|[-+*/^(),])|(?P<name>[^\s\-+*/^(),!-/:-@\[-^`{-~]+)|(?P<other>\S))"
)


def check_name(name: object, role: str) -> None:
    if not isinstance(name, str) or not name.isidentifier():
        raise ValueError(f"The {role} name {name!r} must be an identifier, such as 'u' or 'k_1'.")
    if name in RESERVED:
        raise ValueError(
            f"The {role} name {name!r} is reserved, like t, x, y, z, pi and the functions. Choose another."
        )


def parse(
    value: object,
    names: Collection[str],
    where: str,
    *,
    slack: int = 1,
    tables: Mapping[str, Table] | None = None,
) -> Expr:
    """A number or a formula in `names`. `where` names it in errors; `slack` widens the limits.

    Without `tables` it may hold tables as `unparse` writes them.
    """
    if hasattr(value, "item") and getattr(value, "ndim", None) == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, str | numbers.Real):
        raise TypeError(f"{where} must be a number or a formula as a string, not {value!r:.60}.")
    try:
        return _read(value, names, slack, tables) if isinstance(value, str) else number(float(value))
    except _Refused as refusal:
        reason = str(refusal)
    except (ArithmeticError, ValueError):
        reason = "it holds a number that is not finite and real (NaN, an overflow, a division by zero)."
    except (SyntaxError, RecursionError, MemoryError) as error:
        reason = "it is nested too deeply, or chains too many terms. Simplify it."
        if isinstance(error, SyntaxError) and "too many" not in error.msg:
            reason = "this is no formula. Check the brackets, and write every product with *."
    text = value if not isinstance(value, str) or len(value) <= 80 else f"{value[:77]}..."
    raise ValueError(f"{where} = {text!r}: {reason}")


def names_in(value: object) -> set[str]:
    """Of a formula that is not yet checked."""
    text = value[:MAX_LENGTH].strip() if isinstance(value, str) else ""
    return {token["name"] for token in _TOKEN.finditer(f"{text} {plain_signs(text)}") if token["name"]}


class _Refused(Exception):
    """Why a formula is refused."""


def _read(text: str, names: Collection[str], slack: int, tables: Mapping[str, Table] | None) -> Expr:
    if len(text) > MAX_LENGTH * slack:
        raise _Refused(f"it is longer than the limit of {MAX_LENGTH} characters.")
    # Python gives ^ the wrong precedence and cannot read the name lambda, so it sees only placeholders.
    words: list[str] = []
    source = []
    for token in _TOKEN.finditer(plain_signs(text, names).strip()):
        if token["other"]:
            hint = " For a condition, use heaviside, min or max." if token["other"] in "<>=" else ""
            raise _Refused(f"the character {token['other']!r} has no meaning in a formula.{hint}")
        if token["operator"]:
            source.append("**" if token["operator"] == "^" else token["operator"])
        else:
            source.append(f"w{len(words)}")
            words.append(token["number"] or token["name"])
    tree = ast.parse(" ".join(source), mode="eval")
    return _Reader(words, names, tables).read(tree.body, MAX_DEPTH * min(slack, 3))


@dataclass(frozen=True)
class _Reader:
    words: list[str]
    names: Collection[str]
    tables: Mapping[str, Table] | None

    def read(self, node: ast.expr, room: int) -> Expr:
        if room < 0:
            raise _Refused(f"it is nested deeper than the limit of {MAX_DEPTH} levels.")
        match node:
            case ast.Name(id=word):
                return self.word(self.words[int(word[1:])])
            case ast.UnaryOp(op=ast.UAdd() | ast.USub() as sign, operand=operand):
                return self.read(operand, room - 1) * (-1 if isinstance(sign, ast.USub) else 1)
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                terms = self.chain(node, ast.Add, ast.Sub, room)
                return _checked(sympy.Add(*(-term if minus else term for term, minus in terms)))
            case ast.BinOp(op=ast.Mult() | ast.Div()):
                factors = self.chain(node, ast.Mult, ast.Div, room)
                return _checked(sympy.Mul(*(_inverse(f) if below else f for f, below in factors)))
            case ast.BinOp(op=ast.Pow(), left=base, right=exponent):
                return _power(self.read(base, room - 1), self.read(exponent, room - 1))
            case ast.Call(func=ast.Name(id=word), args=arguments, keywords=[]):
                return self.call(self.words[int(word[1:])], [self.read(a, room - 1) for a in arguments])
        raise _Refused(
            "only numbers, names, + - * / ** ^ and function calls are allowed (decimals take a point)."
        )

    def call(self, name: str, arguments: list[Expr]) -> Expr:
        if self.tables is None and name.startswith(PREFIX) and all(a.is_Number for a in arguments[1:]):
            return Table.from_numbers(name.removeprefix(PREFIX), list(map(float, arguments[1:])))(
                arguments[0]
            )
        tables = self.tables or {}
        if (name := declared(name, tables)) not in tables:
            return _call(name, arguments, tables)
        if len(arguments) != 1:
            raise _Refused(f"the table {name} takes 1 argument, not {len(arguments)}.")
        return tables[name](arguments[0])

    def chain(self, node: ast.expr, direct: type, inverse: type, room: int) -> list[tuple[Expr, bool]]:
        """The operands of `a + b - c` or `a * b / c`. A long chain is not a deep one."""
        operands = []
        while isinstance(node, ast.BinOp) and isinstance(node.op, direct | inverse):
            operands.append((self.read(node.right, room - 1), isinstance(node.op, inverse)))
            node = node.left
        return [(self.read(node, room - 1), False), *reversed(operands)]

    def word(self, word: str) -> Expr:
        if word[0] in "0123456789.":
            return self.number(word)
        word = declared(word, self.names)
        if word == "pi":
            return number(math.pi)
        if word not in self.names:
            _check_characters(word)
            hint = "A new parameter goes into `parameters`."
            if word in (self.tables or ()):
                hint = f"A table is called as a function, as in {word}(T)."
            elif not self.names:
                hint = "This value must be a number: it cannot use a parameter."
            elif word in ("r", "y", "z") and "x" in self.names:
                hint += (
                    " The axes are x, y and z, as far as the mesh has them. In a round body, x is the radius."
                )
            raise _Refused(f"the name {word!r} is unknown here. {choices(word, [*self.names, 'pi'])} {hint}")
        return Symbol(word)

    def number(self, word: str) -> Expr:
        """Fortran writes 1d-3."""
        if any(letter in word and letter in self.names for letter in "dD"):
            raise _Refused(
                f"{word} may be a number or a product. Write its exponent with e, or the product with *."
            )
        return number(float(word.lower().replace("d", "e")))


def _check_characters(word: str) -> None:
    """Names what makes a word no name, where that is a character rather than a missing parameter."""
    for character in word:
        if not f"a{character}".isidentifier():
            name = unicodedata.name(character, "a control character").lower()
            raise _Refused(f"the character {character!r} ({name}) has no meaning in a formula. Retype it.")
    if "π" in word:
        raise _Refused(f"the name {word!r} is unknown here. Write every product with *, as in π*x.")


def _call(name: str, arguments: list[Expr], tables: Collection[str]) -> Expr:
    function = FUNCTIONS.get(ALIASES.get(name, name))
    if function is None:
        raise _Refused(f"the function {name!r} is unknown. {choices(name, [*tables, *FUNCTIONS])}")
    if function.label in ("min", "max") and 2 <= len(arguments) <= 16:
        return functools.reduce(function, arguments)
    if len(arguments) != function.arity:
        raise _Refused(f"{name} takes {function.arity} argument(s), not {len(arguments)}.")
    return _power(*arguments) if function is Pow else function(*arguments)


def _inverse(expr: Expr) -> Expr:
    if expr.is_Number and float(expr) == 0:
        raise ZeroDivisionError
    return sympy.Pow(expr, -1)


def _power(base: Expr, exponent: Expr) -> Expr:
    exponent = number(float(exponent)) if exponent.is_Number else exponent
    if base.is_Number or not exponent.is_Integer:
        return Pow(base, exponent)
    _check_exponent(exponent)
    return _checked(sympy.Pow(base, exponent))


def _check_exponent(exponent: Expr) -> None:
    if abs(exponent) > MAX_EXPONENT:
        raise _Refused(f"it has a power above the limit of {MAX_EXPONENT}.")


def _checked(expr: Expr) -> Expr:
    """SymPy multiplies exponents and exact numbers out, so both are held in bounds at each step."""
    if expr.is_Number:
        return number(float(expr))
    for term in sympy.Add.make_args(expr):
        for factor in sympy.Mul.make_args(term):
            if factor.is_Pow:
                _check_exponent(factor.exp)
            elif factor.is_Number:
                number(float(factor))
                if factor.is_Rational and factor.q.bit_length() > 1024:
                    raise OverflowError
    return expr


def unparse(expr: Expr) -> str:
    """Text that `parse` reads back to the same value."""
    if expr.is_Symbol:
        return expr.name
    if expr.is_Number:
        text = str(expr) if expr.is_Rational and max(abs(expr.p), expr.q) < 2**31 else repr(float(expr))
        return f"({text})" if "/" in text or text[0] == "-" else text
    if isinstance(expr, Lookup):
        return (
            f"{PREFIX}{expr.table.name}({', '.join([unparse(expr.args[0]), *map(repr, expr.table.numbers)])})"
        )
    if isinstance(expr, Inert):
        return f"{expr.label}({', '.join(map(unparse, expr.args))})"
    parts = [f"({unparse(a)})" if a.is_Add or (expr.is_Pow and a.is_Mul) else unparse(a) for a in expr.args]
    text = (" + " if expr.is_Add else "*" if expr.is_Mul else "**").join(parts)
    return f"-{text[5:]}" if expr.is_Mul and text.startswith("(-1)*") else text.replace(" + -", " - ")
