"""Formulas and study files as people type them."""

import re

import pytest

from torchpod.arguments import check_names
from torchpod.formulas.parsing import parse
from torchpod.study.source import read_toml

MICRO, MU = "\N{MICRO SIGN}", "\N{GREEK SMALL LETTER MU}"
NAMES = ("k", "u", "x", MICRO)


@pytest.mark.parametrize(
    ("typed", "plain"),
    [
        ("sin(π·x)", "sin(pi*x)"),
        ("−k² × u", "-k**2*u"),
        ("2·10⁻³⋅u÷k", "2*10**-3*u/k"),
        ("1d-3*u + 2.5D2 + 1e−3", "1e-3*u + 250 + 1e-3"),
        ("(u – 1)¹²·√(k)", "(u - 1)**12*sqrt(k)"),
        (f"{MU}*u", f"{MICRO}*u"),
    ],
)
def test_typed_signs_mean_what_they_show(typed, plain):
    assert parse(typed, NAMES, "f") == parse(plain, NAMES, "f")


@pytest.mark.parametrize("name", ["π", "a·b", MU])
def test_a_declared_name_wins(name):
    assert parse(name, (*NAMES, name), "f").name == name


@pytest.mark.parametrize(
    ("text", "cause"), [("√u", "square root"), ("sin(πx)", "product with"), ("2d-3", "number or a product")]
)
def test_what_cannot_be_read_is_named(text, cause):
    with pytest.raises(ValueError, match=cause):
        parse(text, (*NAMES, "d"), "f")


def test_the_other_mu_is_told_apart():
    with pytest.raises(ValueError, match=r"characters differ.*u03bc.*xb5"):
        check_names({MU: 1}, [MICRO])


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("β = 1", "only in quotes"),
        ("grid.k_β = [1, 2]", "only in quotes"),
        ("list = [{ a = 1, β = 2 }]", "only in quotes"),
        ("[loads.θ]", "only in quotes"),
        ("k = −1", "plain hyphen"),
        ("k = 1d-3", "exponent with e"),
        ("k = 2·10⁻³", "exponent with e"),
        ("k = π", "plain number"),
    ],
)
def test_typed_toml_gets_the_right_advice(tmp_path, line, advice):
    (tmp_path / "a.toml").write_text(line + "\n", encoding="utf-8")
    with pytest.raises(ValueError, match=re.escape(advice)):
        read_toml(tmp_path / "a.toml")
