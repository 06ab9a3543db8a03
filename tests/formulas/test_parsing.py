import contextlib
import math
import pickle

import numpy as np
import pytest
import sympy
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchpod.formulas.functions import FUNCTIONS
from torchpod.formulas.parsing import AXES, TIME, parse, unparse
from torchpod.formulas.program import flatten
from torchpod.formulas.splitting import by_space, by_species

NAMES = ("u", "v", "a", "x", "t")
POINT = (0.7, 1.3, 0.4, 0.6, 0.9)


def value(expr, names=NAMES, point=POINT):
    inputs = [torch.tensor(p, dtype=torch.float64) for p in point]
    return float(flatten([expr], [sympy.Symbol(name) for name in names])(inputs)[0])


def combine(inner):
    pairs = st.tuples(inner, st.sampled_from("+-*"), inner).map(lambda p: f"({p[0]} {p[1]} {p[2]})")
    shapes = st.sampled_from(["sin({})", "tanh({})", "-{}", "({})**2", "1/(2 + cos({}))", "(2 + sin({}))**a"])
    return pairs | st.builds(str.format, shapes, inner)


formulas = st.recursive(st.sampled_from([*NAMES, "2", "0.37", "1e-3", "3/7"]), combine, max_leaves=10)


@given(formulas)
def test_a_formula_means_what_python_means(text):
    expected = eval(text, {**vars(math), **dict(zip(NAMES, POINT, strict=True))})
    expr = parse(text, NAMES, "f")
    assert value(expr) == pytest.approx(expected, rel=1e-10, abs=1e-12)
    assert value(parse(unparse(expr), NAMES, "f")) == pytest.approx(expected, rel=1e-10, abs=1e-12)


@given(formulas)
def test_the_splits_add_up_to_the_formula(text):
    expr, species = parse(text, NAMES, "f"), sympy.symbols("u v")
    total = 0.0
    for part, factor in by_species(expr, species).items():
        separate, rest = by_space(factor)
        assert not factor.has(*species)
        assert not any(
            key.has(*AXES) or shape.has(TIME, sympy.Symbol("a")) for key, shape in separate.items()
        )
        total += value(part) * (value(rest) + sum(value(k) * value(s) for k, s in separate.items()))
    assert total == pytest.approx(value(expr), rel=1e-9, abs=1e-10)


def test_equal_terms_are_shared_whatever_their_sign():
    species = sympy.symbols("u v")
    first = by_species(parse("a*(1 - u)*exp(v)", NAMES, "f"), species)
    second = by_species(parse("3*(u - 1)*exp(v) - v", NAMES, "f"), species)
    assert set(second) == {*first, species[1]}


@pytest.mark.parametrize("name", sorted(FUNCTIONS))
def test_each_function_has_the_right_derivative(name):
    text = f"{name}(u, v)" if FUNCTIONS[name].arity == 2 else f"{name}({'v' if name == 'acosh' else 'u'})"
    expr = pickle.loads(pickle.dumps(parse(text, NAMES, "f")))
    for i, symbol in enumerate(sympy.symbols("u v")):
        step = 1e-6 * np.eye(5)[i]
        slope = (value(expr, point=POINT + step) - value(expr, point=POINT - step)) / 2e-6
        assert value(expr.diff(symbol)) == pytest.approx(slope, rel=1e-7, abs=1e-9)


@pytest.mark.parametrize(
    "name", ["E", "S", "I", "N", "gamma", "beta", "lambda", "if", "None", "β", "w0", "_k"]
)
def test_any_identifier_is_a_name_and_a_caret_is_a_power(name):
    assert value(parse(f"{name}^2*v + 1", (name, "v"), "f"), (name, "v"), (3.0, 2.0)) == 19


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("__import__('os').system('true')", "no meaning"),
        ("u.real", "no meaning"),
        ("eval(u)", "function 'eval' is unknown"),
        ("alhpa*u", "name 'alhpa' is unknown"),
        ("9**9**9**9", "not finite"),
        ("u**9**9", "power above"),
        ("((u**999)**999)**999", "power above"),
        ("(99999*u)**999", "not finite"),
        ("u/(v - v)", "not finite"),
        ("sqrt(-1)", "not finite"),
        ("1e999", "not finite"),
        ("sin(" * 60 + "u" + ")" * 60, "nested"),
        ("(" * 5000 + "u" + ")" * 5000, "nested"),
        ("-" * 9000 + "u", "nested"),
        ("u+" * 20000 + "u", "longer"),
        ("2u", "every product"),
        ("1,5*u", "decimals"),
        ("u < 1", "heaviside"),
        ("sin(u, v)", "takes 1"),
        ("", "no formula"),
    ],
    ids=lambda text: text[:20],
)
def test_a_bad_formula_is_refused_with_its_cause(text, cause):
    with pytest.raises(ValueError, match=f"reaction = .*{cause}"):
        parse(text, NAMES, "reaction")


def test_a_power_that_would_expand_without_end_stays_whole():
    expr = parse("(u + v + a + 1)**900", NAMES, "f")
    assert by_species(expr, sympy.symbols("u v")) == {expr: 1}
    assert by_space(parse("(x + t + a)**900", NAMES, "f"))[0] == {}


def test_a_long_sum_is_not_a_deep_one():
    expr = parse(" + ".join(f"{k}*u**{k % 7}" for k in range(1000)), NAMES, "f")
    assert value(expr) == pytest.approx(sum(k * 0.7 ** (k % 7) for k in range(1000)))


TOKENS = [
    *NAMES,
    *"+-*/^(),. ",
    "**",
    "9",
    "0",
    "999",
    "1e308",
    "exp(",
    "log(",
    "max(",
    "sqrt(",
    "lambda",
    "\0",
    "²",
    "\n",
]


@settings(max_examples=1500)
@given(st.lists(st.sampled_from(TOKENS), max_size=12).map("".join) | st.text(max_size=12))
def test_any_text_gives_a_real_formula_or_a_value_error(text):
    expr = sympy.S.One
    with contextlib.suppress(ValueError):
        expr = parse(text, NAMES, "f")
    assert {symbol.name for symbol in expr.free_symbols} <= set(NAMES)
    assert not expr.has(sympy.I, sympy.zoo, sympy.nan, sympy.oo)
    assert isinstance(value(expr), float)
