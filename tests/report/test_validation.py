import copy
import math
import warnings
from html.parser import HTMLParser

import numpy as np
import pytest
import skfem
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.tensorboard import SummaryWriter

import torchpod as tp

T = np.linspace(0, 600, 13)


def slab(cells=16, heat="1e4"):
    """Kelvin beside a trace species, so that only an error over the spread sees either."""
    problem = tp.ReactionDiffusion(
        skfem.MeshLine(np.linspace(0, 0.01, cells + 1)),
        parameters={"k": 2e-3, "wall": 300.0},
        diffusion={"T": 1e-7, "c": 1e-8},
        reaction={"T": f"{heat}*k*c", "c": "-k*c*T/300"},
        dirichlet={"left": {"T": "293 + (wall - 293)*t/600"}},
        initial={"T": 293, "c": "1e-3*(1 + cos(100*pi*x))"},
    )
    return tp.FullModel(problem)


@pytest.fixture(scope="module")
def fom():
    return slab()


@pytest.fixture(scope="module")
def runs(fom):
    """Three to train on, and two between them."""
    values = [(1e-3, 295), (4e-3, 300), (2e-3, 310), (3e-3, 302), (1.5e-3, 298)]
    return [fom.solve(T, {"k": k, "wall": wall}, rtol=1e-7) for k, wall in values]


@pytest.fixture(scope="module")
def rom(fom, runs):
    return tp.reduce(fom, runs[:3], snapshots="balanced")


def by_definition(fom, states, reference):
    mass = fom.mass.to_dense()
    mean = (reference @ mass).sum(dim=-1).mean(dim=0) / mass.sum()
    error, spread = (
        ((u @ mass) * u).sum(dim=-1).amax(dim=0).sqrt()
        for u in (states - reference, reference - mean[:, None])
    )
    return error / spread


@pytest.mark.parametrize("modes", [None, 4])
def test_errors_are_each_species_greatest_over_its_spread(fom, rom, runs, modes):
    model = rom.truncate(modes or rom.dimension)
    expected = torch.stack([by_definition(fom, model.solve(T, r.mu).states, r.states) for r in runs[2:]])
    torch.testing.assert_close(tp.validate(fom, model, iter(runs[2:])).errors, expected, rtol=1e-4, atol=0)


def test_a_run_is_followed_from_its_own_start(fom, rom, runs):
    report = tp.validate(fom, rom, [runs[3][6:]])
    assert report.errors.max() < 1e-3


def test_a_model_in_float32_is_measured_in_float64_and_left_as_it_was(fom, rom, runs):
    single = copy.deepcopy(rom).float()
    errors = tp.validate(fom, single, runs[3:4]).errors
    expected = by_definition(fom, single.solve(T, runs[3].mu).states.double(), runs[3].states)
    assert single.basis.dtype == torch.float32 and errors.dtype == torch.float64
    torch.testing.assert_close(errors[0], expected, rtol=0.2, atol=1e-5)


def test_the_verdict_comes_first_and_says_what_it_rests_on(fom, rom, runs):
    assert str(tp.validate(fom, rom, runs[3:])).splitlines()[0].startswith("Verdict: good. ")
    assert "(2 unseen runs)" in str(tp.validate(fom, rom, runs[2:]))
    seen = str(tp.validate(fom, rom, runs[0]))
    assert "(training values only)" in seen and "its fit, not its accuracy" in seen
    assert "on 1 training run, with k = 0.001, wall = 295" in seen
    poor = str(tp.validate(fom, rom.truncate(2), runs[3:]))
    assert poor.startswith("Verdict: poor. ") and "too few modes" in poor


def test_a_value_outside_the_range_is_told_in_the_report_and_the_model_still_warns_later(fom, rom):
    model, run = copy.deepcopy(rom), fom.solve(T, {"wall": 330}, rtol=1e-6)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert "takes wall outside its training range, 295 to 310" in str(tp.validate(fom, model, [run]))
    with pytest.warns(UserWarning, match="outside"):
        model.solve(T, run.mu)


def test_a_signal_on_the_training_signals_knots_is_unseen(fom):
    taught, other = (
        fom.solve(T, {"k": tp.Signal([0, 600], values)}, rtol=1e-5) for values in ([1e-3, 3e-3], [2e-3, 1e-3])
    )
    report = tp.validate(fom, tp.reduce(fom, [taught], snapshots="balanced", modes=6), [taught, other])
    assert "(1 unseen run)" in str(report)


def test_runs_of_other_equations_are_blamed_and_not_the_model(fom, rom, runs):
    mislabelled = tp.Trajectory(T, runs[1].states, runs[0].mu)
    assert "The runs do not solve these equations" in str(tp.validate(fom, rom, [mislabelled]))


def test_mistakes_are_named(fom, rom, runs):
    for arguments, kind, words in [
        ((rom, fom, runs), TypeError, "fom must be a FullModel"),
        ((slab(8), rom, runs), ValueError, "rom has 33 nodes, but fom has 17"),
        ((fom, rom, []), ValueError, "runs is empty"),
        ((fom, rom, [runs[0].states]), TypeError, r"runs\[0\] is a Tensor"),
        ((fom, rom, [tp.Trajectory(T, runs[0].states[:, :1])]), ValueError, r"runs\[0\].states has shape"),
    ]:
        with pytest.raises(kind, match=words):
            tp.validate(*arguments)


def test_the_chart_shows_the_worst_run_against_its_own_times(fom, rom, runs):
    report = tp.validate(fom, rom.truncate(6), runs[3:])
    lines = {line.get_label(): line for line in report.figures()["species_error_over_time"].axes[0].lines}
    np.testing.assert_array_equal(lines["model"].get_xdata(), T)
    assert np.nanmax(lines["model"].get_ydata()) == float(report.errors.max())
    assert np.nanmax(lines["projection"].get_ydata()) < float(report.errors.max())


def test_reports_on_one_writer_give_a_curve_of_the_worst_error(fom, rom, runs, tmp_path):
    reports = [tp.validate(fom, rom.truncate(modes), runs[3:4]) for modes in (3, 8)]
    with SummaryWriter(tmp_path) as writer:
        reports[0].log(writer, 10)
    reports[1].log(tmp_path, step=20)
    events = EventAccumulator(str(tmp_path)).Reload()
    assert [(e.step, e.value) for e in events.Scalars("error/worst")] == [
        (step, pytest.approx(float(report.errors.max())))
        for step, report in zip((10, 20), reports, strict=True)
    ]
    assert min(events.Tags()["images"] + events.Tags()["scalars"]) == "0_verdict/card"
    with pytest.raises(ValueError, match="step=-1"):
        reports[0].log(tmp_path, -1)


def test_a_failed_solve_has_an_infinite_error_and_still_a_report():
    problem = tp.ReactionDiffusion(
        skfem.MeshLine().refined(2),
        parameters={"k": 0.0},
        diffusion={"u": 1},
        reaction={"u": "k*u**2"},
        initial={"u": "1 + x"},
    )
    fom, t = tp.FullModel(problem), np.linspace(0, 1, 6)
    runs = [fom.solve(t, {"k": k}, rtol=1e-6) for k in (0.1, 0.3)]
    report = tp.validate(fom, tp.reduce(fom, runs), [runs[0], tp.Trajectory(t, runs[0].states, {"k": 9})])
    assert report.errors[0, 0] < 1e-2 and report.errors[1, 0] == math.inf
    assert str(report).startswith("Verdict: fails.") and "verdict" in report.figures()


def test_a_notebook_gets_the_card_and_the_table(fom, rom, runs):
    tags, parser = [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append(tag)
    parser.feed(tp.validate(fom, rom, runs[3:])._repr_html_())
    assert (tags.count("img"), tags.count("tr")) == (2, 3)


def test_a_printed_model_tells_its_ranges_and_its_errors_where_it_knows_them(rom):
    errors = ", ".join(f"{name} {error:.1e}" for name, error in rom.training_errors.items())
    for fact in (f"modes={rom.dimension}", "3 runs, t from 0 to 600", "wall from 295 to 310", errors):
        assert fact in str(rom)
    assert "not known" in str(rom.truncate(3)) and "on meta" in str(copy.deepcopy(rom).to("meta"))
