"""Studies on another code's matrices and snapshots."""

import re

import numpy as np
import pytest

import torchpod as tp
from torchpod.study.definition import read_study
from torchpod.study.solves import Solver


def test_snapshot_files_reduce_and_the_model_follows_the_matrix_exponential(heat, tmp_path):
    result = tp.run_study(heat(), logdir=tmp_path / "logs")
    assert result.summary["runs"] == {"solved": 1, "cached": 0, "read": 3}
    assert max(row["H1"] for row in result.summary["validation"]) < 1e-4
    assert result.rom.provenance["vectors"] == ["loads['u']['2']", "initial['u']"]
    exact = np.load(tmp_path / "data" / "1.5.npz")
    states = result.rom.solve(exact["t"], {"k": 1.5}).states[:, 0]
    np.testing.assert_allclose(states, exact["u"].T, atol=1e-5)


def test_snapshots_of_other_equations_show_in_the_report(heat):
    assert "The model is poor" in str(tp.run_study(heat("column = 1", "column = 0")))


def test_matrices_loads_and_starts_are_in_the_key(heat):
    changes = [("", ""), ("scale = -1", "scale = -2"), ("column = 1", "column = 0"), ('"u0"', '"x"')]
    assert len({Solver(read_study(heat(*change)).fom).digest for change in changes}) == 4


def test_listed_nodes_take_dirichlet_values(heat):
    fixed = "boundaries.end = [0, 29]\n[dirichlet]\nend.u = 3\n[parameters]"
    states = read_study(heat("[parameters]", fixed)).fom.solve([0, 0.01]).states
    assert states[-1, 0, [0, 29]].tolist() == [3, 3]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('1.0.npz", times = "t",', '1.0.npz",', "training.runs[0].times is missing"),
        ("{ from = 0, to = 0.1 }", "[0, 1]", "training.runs[1].times = [0, 1] gives 2 times"),
        ('1.0.npz",', '1.0.npz", axis = 0,', "has 30 snapshots of 21 values"),
        ("k = 2.0", "kk = 2.0", "training.runs[1].mu.kk is not known. Did you mean 'k'"),
        ("column = 1", "column = 2", "is no column of an array of shape (30, 2)"),
        ('"u0"', '"u1"', "no column 'u1'. Choose from 'x', 'u0'"),
        (", scale = -1", "", "stiffness"),
    ],
)
def test_a_mistake_about_files_names_its_key(heat, old, new, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        read_study(heat(old, new))


def test_runs_with_the_same_parameters_are_refused_by_quotients_alone(heat):
    path = heat("k = 2.0", "k = 1.0")
    assert "do not solve these equations" in " ".join(str(tp.run_study(path)).split())
    path.write_text(path.read_text().replace("modes = 9", 'snapshots = "dq"'))
    with pytest.raises(ValueError, match="have the same parameters"):
        read_study(path)
