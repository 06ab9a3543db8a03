import numpy as np
import pytest
import torch

import torchpod as tp
from torchpod.reduction.snapshots import distances
from torchpod.study.definition import read_study
from torchpod.study.source import shipped


@pytest.mark.usefixtures("no_estimates")
def test_the_papers_study_on_20_cells_gives_the_independent_values():
    summary = tp.run_study("brusselator", cells=20).summary
    (row,) = summary["validation"]
    assert (summary["modes"], summary["points"], row["times"], row["backend"]) == (26, [30], 2049, "compiled")
    assert row["period"] == pytest.approx(6.785690, abs=1e-6)
    assert row["reduced_period"] == pytest.approx(6.785690, abs=1e-5)
    assert (row["H1"], row["L2"]) == pytest.approx((1.826e-3, 1.671e-4), rel=1e-2)
    assert summary["reference"] == {}


@pytest.mark.parametrize("product", ["H1", "L2"])
@pytest.mark.parametrize("start", ["0", "1", "sin(pi*x/2)"])
def test_errors_are_those_of_the_public_calls(rod, monkeypatch, product, start):
    """With a boundary value that moves, starts that have no norm, and several chunks."""
    monkeypatch.setattr(distances, "_CHUNK", 100)
    boundary = f'left.u = "{int(start == "1")} + k*t"'
    path = rod(
        ("left.u = 0", boundary), ("sin(pi*x/2)", start), ("modes = 6", f'modes = 6\nproduct = "{product}"')
    )
    result, fom, mu = tp.run_study(path), read_study(path).fom, {"k": 0.6}
    run = fom.solve(np.linspace(0, 0.5, 11), mu, rtol=1e-7)
    (row,) = result.summary["validation"]
    assert [entry["modes"] for entry in row["by_modes"]] == [1, 2, 3, 4, 5, 6]
    for entry in [row, *row["by_modes"]]:
        rom = result.rom.truncate(entry.get("modes", 6))
        projection = rom.reconstruct(rom.project(run.states, mu, run.t), mu, run.t)
        for prefix, states in (("", rom.solve(run.t, mu).states), ("projection_", projection)):
            for norm in ("H1", "L2"):
                expected = float(fom.relative_error(states, run.states, norm).max())
                assert entry[prefix + norm] == pytest.approx(expected, rel=1e-6)


def test_bounds_stand_beside_the_error_at_the_training_snapshots_only_where_they_hold(rod):
    result, fom = tp.run_study(rod()), read_study(rod()).fom
    runs = [fom.solve(np.linspace(0, 0.5, 11), {"k": k}, rtol=1e-7) for k in (0.5, 0.75, 1.0)]
    rests = [run.states - result.rom.reconstruct(result.rom.project(run.states)) for run in runs]
    for norm in ("H1", "L2"):
        figures = result.summary["bounds"][norm]
        assert figures["measured"] == pytest.approx(float(fom.norm(torch.cat(rests), norm).max()), rel=1e-6)
        assert figures["measured"] < figures["bound"] == result.rom.bounds[norm]
    standard = tp.run_study(rod(("modes = 6", 'modes = 6\nsnapshots = "standard"')))
    assert "a priori" in str(result) and "a priori" not in str(standard)
    balanced = tp.run_study(rod(("modes = 6", 'modes = 6\nsnapshots = "balanced"'), ("[0.6]", "[0.6, 0.9]")))
    assert "a priori" not in str(balanced) and "2 unseen runs, with k from 0.6 to 0.9" in str(balanced)


@pytest.mark.long
def test_one_model_over_alpha_beta_and_nu_from_scattered_orbits_by_both_methods(tmp_path):
    spans = """sample.alpha = { from = 0.95, to = 1.05 }
        sample.beta = { from = 2.75, to = 3.0 }
        sample.nu = { from = 0.008, to = 0.012 }"""
    problem = shipped()["brusselator-1d"].read_text().partition("[training]")[0]
    for snapshots in ("dq", "standard"):
        (tmp_path / "scattered.toml").write_text(
            f"{problem}[training]\n{spans}\ncount = 5\n[validation]\n{spans}\ncount = 2\n"
            f'[reduction]\nmodes = 20\nestimate = false\nsnapshots = "{snapshots}"'
        )
        result = tp.run_study(tmp_path / "scattered.toml", cells=16)
        with pytest.warns(UserWarning, match="periodic orbits alone"):
            result.rom.solve([0, 1])
        summary = result.summary
        assert [row["seen"] for row in summary["validation"]] == [False, False]
        for row in summary["validation"]:
            assert row["H1"] < 1e-3
            assert row["reduced_period"] == pytest.approx(row["period"], rel=1e-5)


def test_a_full_solve_that_fails_in_validation_is_reported_and_the_model_is_saved(rod, tmp_path):
    result = tp.run_study(rod(("[0.6]", "[50, 0.6]")), out=tmp_path / "rod.safetensors", logdir=tmp_path)
    assert [row["H1"] is None for row in result.summary["validation"]] == [True, False]
    assert "FAILED: The full solve for mu = {'k': 50.0}" in str(result)
    assert "outside its training range" in str(result)
    assert tp.load(tmp_path / "rod.safetensors").dimension == 6


def test_a_reduced_solve_that_fails_is_reported_with_its_projection_error(tmp_path):
    text = shipped()["fisher-kpp"].read_text().replace("modes = 40", "modes = 8\nestimate = false")
    (tmp_path / "front.toml").write_text(text.replace("grid.D = [0.8, 1.2]", ""))
    result = tp.run_study(tmp_path / "front.toml", cells=50, logdir=tmp_path)
    row = result.summary["validation"][0]
    assert row["H1"] is None and row["projection_H1"] > 0.01 and "The reduced solve" in row["failure"]
    assert "not fit for use" in result.summary["notes"][0] and "POD does badly" in result.summary["notes"][0]


def test_an_orbit_that_settles_says_so(tmp_path):
    text = shipped()["brusselator-1d"].read_text().replace("{ from = 2.75, to = 4.25, count = 4 }", "[1.0]")
    (tmp_path / "calm.toml").write_text(text)
    with pytest.raises(tp.SolverError, match=r"'beta': 1.0.*steady state"):
        tp.run_study(tmp_path / "calm.toml", cells=8)


def test_without_training_or_validation_the_defaults_are_used_and_the_report_says_so(rod):
    result = tp.run_study(rod(("grid.k = [0.5, 0.75, 1.0]", ""), ("grid.k = [0.6]", ""), ("modes = 6", "")))
    (row,) = result.summary["training"]
    assert row["mu"] == {"k": 1.0} and row["H1"] < 1e-3 and row["reduced_seconds"] > 0
    assert "say nothing of other parameter values" in str(result)


def test_places_that_cannot_be_written_are_refused_before_any_solve(rod, cache, tmp_path):
    path = rod()
    for wrong in (
        {"out": tmp_path / "no" / "a"},
        {"out": tmp_path},
        {"out": path},
        {"logdir": path / "logs"},
    ):
        with pytest.raises(ValueError, match=f"^{next(iter(wrong))}="):
            tp.run_study(path, **wrong)
    assert not cache.exists() and path.read_text().startswith("\n[mesh]")


def test_a_study_prints_nothing_and_makes_no_tensor_without_a_device(rod, capfd):
    expected = tp.run_study(rod()).summary["validation"][0]["H1"]
    with torch.device("meta"):
        assert tp.run_study(rod()).summary["validation"][0]["H1"] == pytest.approx(expected)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("tissue-3d", 2),
        pytest.param("thermal-block", 4, marks=pytest.mark.long),
        pytest.param("reactor", 20, marks=pytest.mark.long),
    ],
)
def test_a_gallery_study_is_accurate_on_a_small_mesh(tmp_path, name, cells):
    text = shipped()[name].read_text().replace("count = 8", "count = 4")
    (tmp_path / "small.toml").write_text(text.replace("\nmodes =", "\nestimate = false\n# modes ="))
    summary = tp.run_study(tmp_path / "small.toml", cells=cells).summary
    assert max(row["H1"] for row in summary["validation"]) < 1e-2 and not summary["failures"]
