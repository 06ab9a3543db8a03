"""Signals in a study file."""

import pytest

from torchpod.study.definition import read_study
from torchpod.study.solves import Solver

VALIDATION = "grid.k = [0.6]"


@pytest.fixture(autouse=True)
def log(tmp_path):
    (tmp_path / "log.csv").write_text("time_s;k;other\n0;0,5;1\n0,25;1;2\n0,5;0,75;3\n")
    return tmp_path / "log.csv"


@pytest.mark.parametrize(
    "entry",
    [
        'list = [{ k = "log.csv" }]',
        'grid.k = "log.csv"',
        'grid.k = ["log.csv", { times = [0, 0.25, 0.5], values = [0.5, 1, 0.75] }]',
        'mu.k = { file = "log.csv", variable = "k" }',
        "mu.k = { times = [0, 1, 2], values = [2, 4, 3], time_scale = 0.25, scale = 0.25 }",
    ],
)
def test_a_signal_stands_wherever_a_value_does(rod, entry):
    study = read_study(rod((VALIDATION, entry)))
    (case,) = study.validation
    assert (case.mu["k"].times.tolist(), case.mu["k"].values.tolist()) == ([0, 0.25, 0.5], [0.5, 1, 0.75])
    assert study.training[0].mu == {"k": 0.5}


def test_mu_is_shared_by_the_runs_of_its_table(rod):
    path = rod(
        ("k = 1.0", "k = 1.0\nb = 0"), ("k*u**2", "k*u**2 + b"), (VALIDATION, f"{VALIDATION}\nmu.b = 2")
    )
    assert [case.mu for case in read_study(path).validation] == [{"k": 0.6, "b": 2}]


def test_the_cache_goes_by_the_knots_and_not_by_the_name(rod, log):
    def key(entry):
        study = read_study(rod((VALIDATION, f"mu.k = {entry}")))
        return Solver(study.fom).key(study.validation[0])

    first = key('"log.csv"')
    assert key("{ times = [0, 0.25, 0.5], values = [0.5, 1, 0.75] }") == first
    assert key('{ file = "log.csv", kind = "step", name = "log.csv" }') != first
    log.write_text(log.read_text().replace("0,75", "0,7500001"))
    assert key('"log.csv"') != first


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("k = 1.0", 'k = "log.csv"', r"parameters\.k.*mu\.k under \[training\]"),
        (VALIDATION, 'list = [{ k = "1.5" }]', r"validation\.list\[0\]\.k.*without quotes"),
        (VALIDATION, 'mu.k = { file = "log.csv", variable = "q" }', r"validation\.mu\.k: .*no column 'q'"),
        (VALIDATION, 'mu.k = { file = "log.csv", kind = "cubic" }', '"linear" or "step"'),
        (VALIDATION, "mu.k = { times = [0, 1], values = [1] }", "each of the 2 times"),
        (VALIDATION, "grid.k = [1, { times = [1, 0], values = [1, 2] }]", r"k\[1\]\.times.*must increase"),
        (VALIDATION, "mu.k = { times = [0, 1], values = [1, nan] }", "finite"),
        (
            "end = 0.5\nsteps = 10\nrtol = 1e-7\n\n[training]",
            'orbit = true\n[training]\nlist = [{ k = "log.csv" }]',
            "no orbit",
        ),
    ],
)
def test_mistakes_name_their_key(rod, old, new, cause):
    with pytest.raises(ValueError, match=cause):
        read_study(rod((old, new)))


def test_a_log_on_another_clock_is_warned_of(rod, log):
    log.write_text("t,k\n1700000000,1\n1700000001,2\n")
    with pytest.warns(UserWarning, match="constant over the solve from 0 to 0.5"):
        read_study(rod((VALIDATION, 'mu.k = "log.csv"')))
    log.write_text("t (min),k\n0,1\n1,2\n")
    with pytest.warns(UserWarning, match="in 'min'.*time_scale"):
        read_study(rod((VALIDATION, 'mu.k = "log.csv"')))
