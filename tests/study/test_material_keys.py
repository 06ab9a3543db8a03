"""Tables and latent heat in study files."""

import numpy as np
import pytest

from torchpod.formulas.tables import lookups
from torchpod.study.definition import read_study

STUDY = """
mesh = { box = [[0, 1]], cells = 2 }
time.end = 1
diffusion.T = "k(T)"
latent_heat.T = [5, 1, 2]
tables.k = %s
"""


@pytest.mark.parametrize(
    ("given", "text"),
    [
        ("{ x = [0, 10], y = [1.5, 3] }", ""),
        ("[[0, 10], [1.5, 3]]", ""),
        ('"k.csv"', "0,1.5\n10,3\n"),
        ('"k.csv"', "# steel\nT [K];c;k\n0;7;1,5\n10;8;3,0\n"),
        ('{ file = "k.csv", x = "T", y = "lambda" }', "lambda,T\n1.5,0\n3,10\n"),
    ],
)
def test_a_table_is_inline_or_in_a_file(given, text, tmp_path):
    (tmp_path / "k.csv").write_text(text)
    (tmp_path / "s.toml").write_text(STUDY % given)
    equations = read_study(tmp_path / "s.toml").fom.problem.equations
    (lookup,) = lookups(equations.diffusion[0].expr)
    np.testing.assert_allclose([lookup.table.at(x) for x in (-1, 5, 11)], [1.5, 2.25, 3])
    assert len(equations.nonlinear_enthalpy) == 1


def test_a_gap_in_a_file_is_refused(tmp_path):
    (tmp_path / "k.csv").write_text("T,k\n0,1\n5,\n10,3\n")
    (tmp_path / "s.toml").write_text(STUDY % '"k.csv"')
    with pytest.raises(ValueError, match=r"tables\.k.*line 3"):
        read_study(tmp_path / "s.toml")


@pytest.mark.parametrize("name", ["quench", "wax-pad"])
def test_the_examples_are_read(name):
    assert read_study(name).fom.problem.equations.nonlinear_enthalpy
