from types import SimpleNamespace

import numpy as np
import pytest
import torch

import torchpod as tp
from torchpod.report.findings import Check, Findings
from torchpod.report.verdicts import verdicts
from torchpod.study.definition import read_study

T = np.linspace(0, 1, 21)
AT_THE_START = np.where(T < 0.1, 1, 0.01)
TWO_SPECIES = """
mesh = {{ box = [[0, 1]], cells = 10 }}
parameters.k = 1.0
diffusion = {{ T = "k", c = 0.01 }}
reaction.c = "-k*c*(1 + 5*x)"
initial = {{ T = "100*cos(pi*x)", c = "{size}*exp(-20*x^2)" }}
time = {{ end = 1, steps = 20, rtol = 1e-6 }}
training.grid.k = [0.1, 0.2]
validation.grid.k = [0.15]
reduction = {{ snapshots = "standard", estimate = false }}
"""


def check(k, model, projection, h1=None):
    errors = {"projection": projection} | ({} if model is None else {"model": model})
    species = {kind: np.broadcast_to(e, (2, len(T))) * [[1], [0.01]] for kind, e in errors.items()}
    errors |= {} if h1 is None else {"model": h1}
    errors = {kind: np.broadcast_to(e, (2, len(T))) for kind, e in errors.items()}
    return Check({"k": k}, T, errors=errors, species=species)


def notes(model, projection, fit=None, nonlinearity="tensor", cause="", h1=None):
    rom = SimpleNamespace(
        dimension=1,
        reaction=None,
        species=("u", "v"),
        interpolation_points=[torch.zeros(9, 1)],
        provenance={"nonlinearity": nonlinearity},
        ranges={"k": (1, 2)},
    )
    training, validation = check(1, fit or projection, fit or projection), check(1.5, model, projection, h1)
    return verdicts(Findings("", "", rom, [training], [validation], {}, {}, {}, cause))


@pytest.mark.parametrize(("model", "projection"), [(2e-3, 1e-3), (1e-6, 1e-10), (5e-3 * AT_THE_START, 1e-6)])
def test_a_good_model_gets_no_remark(model, projection):
    assert not notes(model, projection)


@pytest.mark.parametrize(
    ("model", "projection", "more", "words"),
    [
        (
            0.3,
            0.2,
            {},
            ["poor: u is 30% off, v 0.3%", "too few modes: with 1 even the projection is 20% off"],
        ),
        (0.3, 0.2, {"fit": 1e-3}, ["poor", "between these runs", "Add training values"]),
        (0.3, 1e-3, {}, ["poor", "the reduced equations are unstable", "fronts"]),
        (0.3, 1e-3, {"cause": "The runs do not solve these equations."}, ["poor", "do not solve"]),
        (2e-3, 1e-3, {"h1": 0.3 * AT_THE_START}, ["poor", "30%", "at the start", "within 0.3% after"]),
        (5e-3, 1e-6, {"nonlinearity": "deim"}, ["fragile", "deim-quadrature"]),
        (None, 1e-3, {}, ["not fit for use", "fronts"]),
    ],
)
def test_a_bad_model_is_called_so_with_its_cause(model, projection, more, words):
    (note,) = notes(model, projection, **more)
    assert all(word in note for word in words)


@pytest.mark.parametrize(("size", "lost"), [(1e-4, True), (100, False), (0, False)])
def test_a_small_species_that_is_lost_is_named(tmp_path, size, lost):
    (tmp_path / "two.toml").write_text(TWO_SPECIES.format(size=size))
    result = tp.run_study(tmp_path / "two.toml")
    summary = result.summary
    assert summary["validation"][0]["H1"] < 1e-3
    assert ["hide that of c" in note for note in summary["notes"]] == [True] * lost
    assert ['Use snapshots="balanced"' in note for note in summary["notes"]] == [True] * lost
    errors = summary["validation"][0]["by_species"]
    if size == 0:
        assert errors["c"] is None
        return
    fom, t = read_study(tmp_path / "two.toml").fom, np.linspace(0, 1, 21)
    full, reduced = fom.solve(t, {"k": 0.15}, rtol=1e-6).states, result.rom.solve(t, {"k": 0.15}).states
    for name, gap, u in zip(fom.species, (reduced - full).unbind(1), full.unbind(1), strict=True):
        gap, u = (((v @ fom.mass) * v).sum(dim=1).max().sqrt() for v in (gap, u))
        assert errors[name] == pytest.approx(float(gap / u), rel=1e-6)
