import json
from unittest import mock

import numpy as np
import pytest
import skfem
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchpod as tp
from torchpod.study.definition import read_study
from torchpod.study.solves import Solver

T = np.linspace(0, 0.5, 11)
GRID = "grid.k = [0.5, 0.75, 1.0]"


def searching(training="tol = 1e-3\nranges.k = { from = 0.1, to = 1.5 }", reduction=""):
    return (GRID, training), ("modes = 6\nestimate = false", reduction)


@pytest.fixture
def solved(monkeypatch):
    """The values of all full solves."""
    values, solve = [], tp.FullModel.solve
    monkeypatch.setattr(
        tp.FullModel, "solve", lambda f, t, mu, *a, **k: values.append(mu) or solve(f, t, mu, *a, **k)
    )
    return values


def test_a_study_meets_its_tolerance_and_logs_each_round(rod, tmp_path):
    result = tp.run_study(rod(*searching(), ("[0.6]", "[0.13, 1.47]")), logdir=tmp_path)
    summary, events = result.summary, EventAccumulator(result.summary["logdir"]).Reload()
    search = json.loads(json.dumps(summary, allow_nan=False))["search"]
    assert summary["verdict"] == "good" and not summary["notes"] and search["error"] <= search["tol"] == 1e-3
    assert {row["times"] for row in (*summary["training"], *summary["validation"])} == {11}
    for row in summary["validation"]:
        assert 0.5 < row["estimated_errors"]["u"] / row["species_errors"]["u"] < 3
    assert [(e.step, e.value) for e in events.Scalars("search/estimate")] == [
        (k, pytest.approx(own["error"])) for k, own in enumerate(search["rounds"], 1)
    ]
    assert search["rounds"][-1]["runs"] == len(summary["training"]) and "Search for tol = 0.001" in str(
        result
    )


def test_a_linear_study_takes_signals_and_outputs_and_one_solve_for_its_verdict(rod, solved, tmp_path):
    training = """tol = 1e-3\nranges.k = [0, 2]\nsignals = ["k"]\nmax_seconds = 1e3
    [outputs]
    peak = { kind = "max" }"""
    changes = ("k*u**2", "k*x"), ("[validation]\ngrid.k = [0.6]", "")
    result = tp.run_study(rod(*searching(training), *changes), logdir=tmp_path)
    assert result.rom.outputs == {"peak": tp.Output(kind="max")} and result.rom.provenance["signals"] == ["k"]
    assert len(solved) == 1 and not result.summary["training"] and "Verdict: good" in str(result)


def test_a_study_without_any_full_solve_reports_its_estimate(rod, solved, tmp_path):
    changes = ("k*u**2", "k*x"), ("[validation]\ngrid.k = [0.6]", "")
    result = tp.run_study(
        rod(*searching("tol = 1e-3\nranges.k = [0, 2]\nmax_runs = 0"), *changes), logdir=tmp_path
    )
    summary, events = (
        json.loads(json.dumps(result.summary, allow_nan=False)),
        EventAccumulator(result.summary["logdir"]),
    )
    assert not solved and (summary["verdict"], summary["evidence"]) == ("good", "estimated")
    assert summary["errors"] == result.rom.provenance["greedy"]["errors"]
    assert events.Reload().Scalars("error/worst")[0].value == pytest.approx(summary["errors"]["u"])
    assert "Checked against no full solve" in str(result) and "constant values over the ranges" in str(result)


def test_a_search_that_was_cut_short_says_so(rod):
    fom, ranges = read_study(rod()).fom, {"k": (-500, 2)}
    with pytest.warns(UserWarning, match="did not reach tol=0.0001.*max_seconds=0.001") as caught:
        short = tp.greedy(fom, T, ranges, tol=1e-4, max_seconds=1e-3)
    assert caught[0].filename == __file__
    report = tp.validate(fom, short, [fom.solve(T, {"k": 0})])
    assert report.errors.max() < 1e-3 and "Verdict: good" not in str(report) and "(estimated)" in str(report)


def test_an_interrupt_loses_no_finished_solve(rod, solved, monkeypatch):
    fom, ranges = read_study(rod()).fom, {"k": (0.1, 1.5)}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("torchpod.reduction.greedy.try_model", mock.Mock(side_effect=KeyboardInterrupt))
        tp.greedy(fom, T, ranges)
    assert [run["mu"] for run in tp.greedy(fom, T, ranges).provenance["runs"]] == solved and len(solved) == 1


def test_a_reaction_in_python_is_never_answered_from_the_cache(rod, cache):
    def solver(rate):
        problem = tp.ReactionDiffusion(
            skfem.MeshLine(),
            parameters={"k": 1},
            diffusion={"u": 1},
            initial={"u": 1},
            reaction=lambda u, x, t, mu: -rate * u,
        )
        return Solver(tp.FullModel(problem))

    case = read_study(rod()).training[0]
    for rate in (1, 2):
        assert solver(rate).run(case).states[-1, 0, 0] == pytest.approx(np.exp(-rate / 2), rel=1e-5)
    assert not cache.exists()


@pytest.mark.parametrize(
    "ranges",
    ["ranges.k = { from = 1, to = 4, log = true }", 'ranges.k = [1, 4, "log"]', "sample.k = [1, 4, 'log']"],
)
def test_a_range_has_several_forms(rod, ranges):
    search = read_study(
        rod(*searching(f"tol = 0.01\nmax_runs = 7\n{ranges}", 'nonlinearity = "tensor"'))
    ).training.search
    assert (search.ranges["k"].at(0.5), search.tol, search.max_runs, search.nonlinearity) == (
        2,
        0.01,
        7,
        "tensor",
    )


@pytest.mark.parametrize(
    ("training", "reduction", "words"),
    [
        ("tol = 1e-3", "", "training.tol = 0.001 needs ranges"),
        ("ranges.k = [1, 2]", "", "training.ranges does not apply without training.tol"),
        (f"tol = 1e-3\n{GRID}", "", "training.grid does not apply beside training.tol"),
        ("tol = 5\nranges.k = [1, 2]", "", "training.tol = 5 is relative"),
        ("tol = 1e-3\nranges.k = [2, 1]", "", "training.ranges.k.to = 1 must be greater"),
        ("tol = 1e-3\nranges.k = [1, 2, 3]", "", "training.ranges.k = .* must be a range"),
        ("tol = 1e-3\nranges.K = [1, 2]", "", "training.ranges.K is not known"),
        (
            "tol = 1e-3\nranges.k = [1, 2]\nmu.k = 1",
            "",
            "training.mu.k does not apply beside training.ranges",
        ),
        ("tol = 1e-3\nranges.k = [1, 2]", "modes = 5", "reduction.modes does not apply beside training.tol"),
        ("tol = 1e-3\nranges.k = [1, 2]", "estimate = false", "needs the estimate"),
    ],
)
def test_mistakes_are_named_before_any_solve(rod, training, reduction, words):
    with pytest.raises(ValueError, match=words):
        read_study(rod(*searching(training, reduction)))
