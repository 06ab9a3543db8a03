"""Formulas as people type or paste them, with a minus sign, a raised 2 or a centred dot."""

import re
import unicodedata
from collections.abc import Collection

PREFIX = "table_"  # in a saved formula, `table_k(T, numbers...)` is the table k at T
_SIGNS = {
    **dict.fromkeys("\N{MINUS SIGN}\N{EN DASH}\N{HYPHEN}\N{NON-BREAKING HYPHEN}", "-"),
    **dict.fromkeys(
        "\N{MIDDLE DOT}\N{DOT OPERATOR}\N{BULLET OPERATOR}\N{MULTIPLICATION SIGN}\N{ASTERISK OPERATOR}", "*"
    ),
    **dict.fromkeys("\N{DIVISION SIGN}\N{DIVISION SLASH}\N{FRACTION SLASH}", "/"),
}
_RAISED = re.compile("[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")


def plain_signs(text: str, names: Collection[str] = ()) -> str:
    """With ASCII operators. A sign that is part of one of the `names`, as a centred dot can be, stays."""
    if text.isascii():
        return text
    text = _RAISED.sub(lambda power: f"**({unicodedata.normalize('NFKC', power[0])})", text)
    text = re.sub(r"\N{SQUARE ROOT}(?=\s*\()", " sqrt", text)
    spelt = "".join(names)
    return text.translate({ord(sign): plain for sign, plain in _SIGNS.items() if sign not in spelt})


def declared(word: str, names: Collection[str]) -> str:
    """The name that `word` is a variant of, as the micro sign is of the Greek mu, or else the word itself."""
    if word in names:
        return word
    normal = unicodedata.normalize("NFKC", word)
    alike = [name for name in names if unicodedata.normalize("NFKC", name) == normal]
    return alike[0] if len(alike) == 1 else "pi" if normal == "π" else word


def holds_table(text: str) -> bool:
    return re.search(rf"\b{PREFIX}\w+\(", text) is not None


def brief(text: str) -> str:
    """A text of `unparse` for people: tables have their names alone."""
    return re.sub(r"(?:, [-+.e0-9]+){3,}\)", ")", re.sub(rf"\b{PREFIX}(?=\w+\()", "", text))
