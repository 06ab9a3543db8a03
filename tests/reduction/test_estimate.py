"""`rom.estimate` beside the true distance to the full model."""

import copy
import functools
import warnings

import numpy as np
import pytest
import torch

import torchpod as tp
from tests import cases
from tests.engineering import solved
from tests.released.models import CUBIC, TIMES, Cubic, rod

pytestmark = pytest.mark.filterwarnings("ignore:.*the range that the model was built on")
T, UNSEEN = cases.times(3, 31), {"a": 0.9, "nu": 0.05}


def reduce(fom, runs, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # most of these models are meant to be poor
        return tp.reduce(fom, runs, estimate=True, **options)


@functools.cache
def trained(way):
    fom, runs = cases.small()
    options = {"few modes": {"modes": 5}, "few points": {"modes": 14, "points": 3}, "one run": {"tol": 1e-4}}[
        way
    ]
    return reduce(fom, runs[:1] if way == "one run" else runs, snapshots="standard", **options)


def ratios(fom, rom, out, initial=None):
    gaps = (out.states - fom.solve(out.t, out.mu, initial).states).transpose(0, 1)
    truth = ((gaps @ fom.mass.to_dense()) * gaps).sum(dim=-1).amax(dim=1).sqrt()
    return rom.estimate(out).amax(dim=0) / truth


def assert_close(found):
    assert found.min() > 0.5 and found.max() < 2, found


@pytest.mark.parametrize("way", ["few modes", "few points", pytest.param("one run", marks=pytest.mark.long)])
def test_it_sees_each_way_of_training_badly(way):
    rom = trained(way)
    assert_close(ratios(cases.small()[0], rom, rom.solve(T, UNSEEN)))


@pytest.mark.parametrize(
    ("t", "mu"),
    [
        (T, {"a": 1.35, "nu": 0.02}),
        (2 * T, UNSEEN),
        (T, {"a": tp.Signal([0, 1, 2], [0.8, 1.2, 0.9], kind="step"), "nu": tp.Signal([0, 3], [0.03, 0.08])}),
    ],
    ids=["outside the ranges", "for longer", "signals"],
)
def test_it_sees_solves_unlike_the_runs(t, mu):
    rom = trained("few modes")
    assert_close(ratios(cases.small()[0], rom, rom.solve(t, mu)))


def test_it_sees_a_start_far_from_the_runs():
    fom, rom = cases.small()[0], trained("few points")
    start = rom.project(1.5 + torch.cos(5 * fom.nodes.T).expand(2, -1), UNSEEN)
    out = rom.solve(T, UNSEEN, start)
    assert_close(ratios(fom, rom, out, out.states[0]))


@pytest.mark.long
def test_each_species_has_its_own_estimate_in_its_own_unit():
    fom, runs, unseen = solved("mild reactor")
    rom = reduce(fom, runs, snapshots="balanced", tol=1e-3)
    assert_close(ratios(fom, rom, rom.solve(unseen.t, unseen.mu)))
    rom = rom.float()
    assert_close(rom.estimate(rom.solve(unseen.t, unseen.mu)).amax(dim=0) / estimated(rom.double(), unseen))


def estimated(rom, run):
    return rom.estimate(rom.solve(run.t, run.mu)).amax(dim=0)


def test_a_batch_gives_what_its_members_give():
    rom, a = trained("few modes"), cases.tensor([[0.85], [1.1], [np.nan]], grad=True)
    own = rom.solve(T[:1], {"a": 0.85, "nu": 0.05}).coefficients[0]
    starts = torch.stack([own, own * 1.1])
    found = rom.estimate(rom.solve(T, {"a": a, "nu": 0.05}, starts, on_failure="mark"))
    assert found.shape == (31, 3, 2, 2) and not found.requires_grad and found[:, 2].isnan().all()
    for i, j, start in [(0, 0, None), (0, 1, starts[1]), (1, 0, starts[0])]:
        alone = rom.estimate(rom.solve(T, {"a": a[i, 0], "nu": 0.05}, start))
        assert cases.gap(found[:, i, j], alone) < 1e-2


def test_it_goes_with_files_states_copies_and_truncations(tmp_path):
    fom, rom = cases.small()[0], trained("few points")
    out = rom.solve(T, UNSEEN)
    rom.save(tmp_path / "rom.safetensors")
    blank = copy.deepcopy(rom)
    blank.estimator.embedding.zero_()
    blank.load_state_dict(rom.state_dict())
    for other in (tp.load(tmp_path / "rom.safetensors"), blank):
        assert torch.equal(other.estimate(other.solve(T, UNSEEN)), rom.estimate(out))
    fewer = rom.truncate(4, 2)
    assert_close(ratios(fom, fewer, fewer.solve(T, UNSEEN)))
    assert rom.estimator.model.basis.numel() == 0  # nothing of it grows with the mesh


@pytest.mark.long
def test_a_network_is_shared_and_saved_once(tmp_path):
    fom = rod(Cubic((1.0, 0.7)))
    rom = reduce(fom, [fom.solve(TIMES, {"a": a}) for a in (0.8, 1.2)], snapshots="standard", modes=2)
    assert [name for name in rom.state_dict() if "weights" in name] == ["reaction.weights"]
    rom.save(tmp_path / "rom.safetensors")
    loaded = tp.load(tmp_path / "rom.safetensors", reaction=Cubic())
    with torch.no_grad():
        assert_close(ratios(fom, loaded, loaded.solve(TIMES, {"a": 1.1})))


def test_a_model_without_one_says_how_to_get_it():
    fom = rod(CUBIC)
    rom = tp.reduce(fom, [fom.solve(TIMES)], snapshots="balanced")
    with pytest.raises(ValueError, match="estimate=True"):
        rom.estimate(rom.solve(TIMES))
    with pytest.raises(TypeError, match="rom.solve"):
        trained("few modes").estimate(torch.zeros(3, 5))
    with pytest.raises(ValueError, match="solution"):
        trained("few modes").estimate(trained("few points").solve(T))
