"""Programs written for a release keep working, and its files keep opening."""

import json
import tomllib
import warnings

import pytest
import safetensors.torch
import torch

import torchpod as tp
from tests.cases import gap
from tests.released import models, models_2
from tests.released.models import CALLS, DATA
from torchpod.reduction.hyperreduction import expansions
from torchpod.study.definition import read_study

# `snapshots` left out is now chosen by a rule, which keeps the released model where that follows its runs.
NEW_DEFAULTS = {("reduce", "snapshots")}


def assert_as_released(rom, name):
    found, released = models.results(rom), safetensors.torch.load_file(DATA / f"{name}.results.safetensors")
    for key in ("coefficients", "states", "slope"):
        assert gap(found[key], released[key]) < 1e-7, key
    # At the released state, since the rate would magnify that solve's own error.
    assert gap(rom(0.3, released["coefficients"][1], models.UNSEEN), released["rate"]) < 1e-10


@pytest.mark.parametrize("name", CALLS)
def test_a_released_file_gives_the_released_results(name):
    reaction = models.Cubic() if name == "module" else None
    assert_as_released(tp.load(DATA / f"{name}.safetensors", reaction=reaction), name)


@pytest.mark.parametrize("name", CALLS)
def test_a_released_state_loads_into_the_model_that_the_same_call_builds(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # these models are too small to be good
        rom = models.build(name)
    rom.load_state_dict(torch.load(DATA / f"{name}.state.pt", weights_only=True))
    assert_as_released(rom, name)


def assert_as_in_format_2(rom, name):
    found = models_2.results(rom, name)
    released = safetensors.torch.load_file(models_2.DATA / f"{name}.results.safetensors")
    assert set(found) == set(released)
    for key in set(found) - {"rate"}:
        # The estimate is a small difference of two solves at the default tolerance.
        assert gap(found[key], released[key]) < (1e-2 if key == "estimate" else 1e-7), key
    assert gap(rom(0.3, released["coefficients"][1], models.UNSEEN), released["rate"]) < 1e-10


@pytest.mark.parametrize("name", models_2.CALLS)
def test_a_file_of_format_2_gives_the_released_results_and_saves_again(name, tmp_path):
    reaction = models.Cubic() if name == "module" else None
    rom = tp.load(models_2.DATA / f"{name}.safetensors", reaction=reaction)
    assert_as_in_format_2(rom, name)
    rom.save(tmp_path / "again.safetensors")
    assert_as_in_format_2(tp.load(tmp_path / "again.safetensors", reaction=reaction), name)


@pytest.mark.parametrize("name", models_2.CALLS)
def test_a_state_of_format_2_loads_into_the_model_that_the_same_call_builds(name):
    rom = models_2.build(name)
    rom.load_state_dict(torch.load(models_2.DATA / f"{name}.state.pt", weights_only=True))
    assert_as_in_format_2(rom, name)


@pytest.mark.parametrize("path", sorted((DATA / "studies").glob("*.toml")), ids=lambda path: path.stem)
def test_a_released_study_file_is_read(path):
    study, given = read_study(path), tomllib.loads(path.read_text(encoding="utf-8"))
    assert list(study.fom.species) == list(given["diffusion"])
    assert study.fom.defaults == given["parameters"]


@pytest.mark.parametrize("folder", [DATA, models_2.DATA], ids=["first", "second"])
def test_released_arguments_keep_their_names_places_and_defaults(folder):
    now = models.signatures()
    for call, released in json.loads((folder / "signatures.json").read_text()).items():
        by_name = {argument[0]: argument for argument in now[call]}
        for position, (name, kind, default) in enumerate(released):
            assert by_name[name][1] == kind, (call, name)
            required = "empty" in default  # every released program gives it, so it may gain a default
            assert by_name[name][2] == default or required or (call, name) in NEW_DEFAULTS, (call, name)
            assert kind == "KEYWORD_ONLY" or now[call][position][0] == name, (call, name)
        added = [a for a in now[call] if a[0] not in {name for name, *_ in released}]
        assert all("empty" not in default for *_, default in added), call


def test_a_state_with_other_counts_of_quadrature_points_in_each_region_loads():
    fom = models_2.layers(diffusion={"u": {"core": "0.05*a*(1 + u^2)", "shell": "0.1*exp(u/3)"}})
    runs = [fom.solve(models.TIMES, {"a": a}, rtol=1e-5) for a in (0.8, 1.2)]
    saved, rom = (tp.reduce(fom, runs, snapshots="balanced", tol=tol, estimate=True) for tol in (5e-3, 1e-4))
    assert [block.count for block in saved.structure.terms] != [block.count for block in rom.structure.terms]
    rom.load_state_dict(saved.state_dict())
    assert torch.equal(*(model.estimate(model.solve(models.TIMES, {"a": 1.1})) for model in (rom, saved)))


@pytest.mark.parametrize("tolerance", [1e-3, 1e-5])
def test_a_state_with_other_counts_of_points_for_each_interpolated_formula_loads(tolerance, monkeypatch):
    """At the coarser tolerance, some formulas come to share their points."""
    saved = tp.load(models_2.DATA / "estimate-moving.safetensors")
    monkeypatch.setattr(expansions, "_TOLERANCE", tolerance)
    coarse = models_2.build("estimate-moving")
    rom = coarse.truncate(saved.dimension)
    assert rom.structure.coefficients["linear"] != saved.structure.coefficients["linear"]
    for source in (saved, coarse):
        rom.load_state_dict(source.state_dict())
        found, expected = (model.solve(models.TIMES, models.UNSEEN) for model in (rom, source))
        assert torch.equal(found.coefficients, expected.coefficients)
        assert torch.equal(rom.estimate(found), source.estimate(expected))
