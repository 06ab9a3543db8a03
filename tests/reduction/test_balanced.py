import functools

import numpy as np
import pytest
import torch

import torchpod as tp
from tests.cases import gap, line_brusselator, model, small, times
from tests.engineering import CASES, in_units, solve, solved, species_errors
from torchpod.reduction.pod import decomposition as pod

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@functools.cache
def balanced(name, **options):
    return tp.reduce(*solved(name)[:2], snapshots="balanced", **options)


def error(fom, rom, run):
    return float(species_errors(fom, rom.solve(run.t, run.mu).states, run.states).max())


@pytest.mark.parametrize(
    "name", [*list(CASES)[:5], *(pytest.param(name, marks=pytest.mark.long) for name in list(CASES)[5:])]
)
def test_the_defaults_hold_at_an_unseen_value_in_si_units(name):
    fom, runs, unseen = solved(name)
    rom = tp.reduce(fom, runs)
    assert error(fom, rom, unseen) < 1e-3
    errors = torch.stack([species_errors(fom, rom.solve(r.t, r.mu).states, r.states) for r in runs])
    assert list(rom.training_errors.values()) == pytest.approx(errors.amax(dim=0).tolist(), rel=0.02)


def test_the_slab_keeps_its_start_and_its_mass_balance():
    fom, runs, unseen = solved("slab")
    rom = tp.reduce(fom, runs)
    means = rom.mean(rom.solve(unseen.t, unseen.mu).coefficients)[[0, -1], 0]
    assert means.tolist() == pytest.approx([25000, 25000 - 1.5e-5 * 3600 / 8.5e-6], rel=1e-9)
    assert rom.provenance["snapshots"] == "balanced"


@pytest.mark.parametrize(
    ("seed", "name"),
    [
        (0, "slab"),
        pytest.param(1, "mild reactor", marks=pytest.mark.long),
        (2, "radical"),
        pytest.param(3, "oxygen in a biofilm", marks=pytest.mark.long),
    ],
)
def test_units_and_offsets_change_neither_the_accuracy_nor_the_size(seed, name):
    random, case, (fom, runs, _) = np.random.default_rng(seed), CASES[name], solved(name)
    time, length, *factors = (10 ** random.uniform(-9, 9, 2 + len(fom.species) + len(case.unseen))).tolist()
    units = dict(zip([*fom.species, *case.unseen], factors, strict=True))
    spans = (runs[0].states.amax(dim=(0, 2)) - runs[0].states.amin(dim=(0, 2))).tolist()
    offsets = {
        s: units[s] * span * 10 ** random.uniform(0, 3) for s, span in zip(fom.species, spans, strict=True)
    }
    other, others, unseen = solve(in_units(case, time, length, units, offsets))
    assert error(other, tp.reduce(other, others), unseen) < 1e-3
    rom, expected = tp.reduce(other, others, snapshots="balanced"), balanced(name)
    assert abs(rom.dimension - expected.dimension) <= 1
    assert gap(rom.singular_values[:6], expected.singular_values[:6]) < 1e-4
    for x, y in zip(rom.interpolation_points, expected.interpolation_points, strict=True):
        assert abs(len(x) - len(y)) <= 2


@pytest.mark.long
def test_the_spacing_of_the_times_matters_little():
    fom, runs, unseen = solved("mild reactor")
    crowded = np.concatenate([np.linspace(0, 9, 46), np.linspace(9.001, 10, 400)])
    for t in (crowded, np.append(0, np.geomspace(1e-2, 10, 100))):
        rom = tp.reduce(fom, [fom.solve(t, run.mu, rtol=1e-7) for run in runs], snapshots="balanced")
        assert abs(rom.dimension - balanced("mild reactor").dimension) <= 3
        assert error(fom, rom, unseen) < 1e-3


@pytest.mark.parametrize("nonlinearity", ["deim-quadrature", "deim", "tensor", "full"])
def test_every_nonlinearity_works_with_a_lift_and_in_a_saved_file(nonlinearity, tmp_path):
    fom, runs = small()
    rom = tp.reduce(fom, runs, snapshots="balanced", nonlinearity=nonlinearity, modes=20)
    rom.save(tmp_path / "rom")
    back = tp.load(tmp_path / "rom")
    assert (back.dimension, back.training_errors) == (20, rom.training_errors)
    assert error(fom, back, runs[1]) < 1e-3
    assert back.truncate(12).training_errors is None


@pytest.mark.filterwarnings("ignore:The reduced model is poor")
def test_truncation_equals_reducing_anew():
    run = solved("mild reactor")[2]
    roms = [balanced("mild reactor", nonlinearity="full", modes=modes).truncate(7) for modes in (7, 15)]
    assert gap(*(rom.solve(run.t, run.mu).coefficients for rom in roms)) < 1e-6


@pytest.mark.parametrize("tol", [1e-3, 1e-5, 1e-7])
def test_tol_is_relative_to_each_spread(tol):
    (fom, runs, _), rom = solved("radical"), balanced("radical", tol=tol, nonlinearity="full")
    assert rom.bounds["tail"] <= tol < rom.truncate(rom.dimension - 1).bounds["tail"]
    assert species_errors(fom, rom.reconstruct(rom.project(runs[1].states)), runs[1].states).max() < 10 * tol


def test_runs_that_are_compressed_on_the_way_give_the_same_model(monkeypatch):
    (fom, runs, unseen), expected = solved("mild reactor"), balanced("mild reactor")
    monkeypatch.setattr(pod, "_SPACE", 1)
    rom = tp.reduce(fom, runs, snapshots="balanced")
    assert abs(rom.dimension - expected.dimension) <= 1
    assert error(fom, rom, unseen) < 1e-4


def test_a_model_from_matrices():
    fom = solved("slab")[0]
    outflow = -1.5e-5 * (fom.nodes[:, 0] == fom.nodes.max())
    equations = {"diffusion": {"c": "D"}, "initial": {"c": 25000}, "loads": {"c": {1: outflow.double()}}}
    bare = tp.FullModel.from_matrices(fom.mass, fom.stiffness, parameters={"D": 1e-14}, **equations)
    assert error(fom, tp.reduce(bare, solved("slab")[1]), solved("slab")[2]) < 1e-4


def test_a_balanced_model_finds_its_orbit():
    fom, runs = line_brusselator()
    rom = tp.reduce(fom, runs, snapshots="balanced")
    assert float(rom.periodic_orbit(runs[1].mu).period) == pytest.approx(float(runs[1].period), rel=1e-5)


def test_runs_at_rest_and_species_at_zero_do_no_harm():
    equations = {"reaction": {"T": "q*(1 + x) - (T - 293)^2", "c": "q*(T - 293)"}, "initial": {"T": 293}}
    fom = model(parameters={"q": 1}, diffusion={"T": 0.1, "c": 0.1, "none": 1}, **equations)
    runs = [fom.solve(times(1, 21), {"q": q}) for q in (0, 0.01, 1)]
    assert max(tp.reduce(fom, runs).training_errors.values()) < 1e-3


def test_the_model_from_quotients_stays_where_it_follows_its_runs():
    fom, runs = small()
    rom, named = tp.reduce(fom, runs), tp.reduce(fom, runs, snapshots="dq")
    assert rom.provenance == named.provenance
    assert all(torch.equal(array, named.state_dict()[name]) for name, array in rom.state_dict().items())


def test_in_the_place_of_quotients_tol_is_absolute_and_the_bounds_hold():
    fom, runs, _ = solved("radical")
    rom = tp.reduce(fom, runs, tol=1e-5)
    assert rom.provenance["snapshots"] == "balanced" and set(rom.bounds) == {"tail", "H1", "L2"}
    assert rom.bounds["tail"] <= 1e-5 < rom.truncate(rom.dimension - 1).bounds["tail"]
    for smaller in (rom, rom.truncate(5)):
        rests = torch.cat([smaller.reconstruct(smaller.project(run.states)) - run.states for run in runs])
        assert all(fom.norm(rests, norm).max() <= smaller.bounds[norm] for norm in ("H1", "L2"))


def test_the_state_of_the_model_from_quotients_loads_into_the_one_that_took_its_place():
    fom, runs, unseen = solved("mild reactor")
    with pytest.warns(UserWarning, match="poor on its own runs"):
        old = tp.reduce(fom, runs, snapshots="dq")
    parent = torch.nn.ModuleDict({"rom": tp.reduce(fom, runs)})
    parent.load_state_dict({f"rom.{name}": array for name, array in old.state_dict().items()})
    assert torch.equal(parent.rom.solve(unseen.t, unseen.mu).states, old.solve(unseen.t, unseen.mu).states)


def test_project_overrides_the_wall_as_the_full_model_does():
    fom = model(cells=16, parameters={"g": 0}, diffusion={"u": 0.05}, dirichlet={"left": {"u": "g"}})
    rom = tp.reduce(fom, [fom.solve(times(1, 41), {"g": g}) for g in (0, 1)], modes=10, snapshots="standard")
    out = rom.solve([0, 1], {"g": 1}, rom.project(torch.zeros(1, 33), {"g": 1}))
    readings = rom.probe([0.25, 0.5, 1])(out.coefficients, out.mu)[-1, 0]
    assert readings.tolist() == pytest.approx([0.429, 0.114, 0.003], abs=4e-3)


def test_the_papers_study_in_1d_has_its_42_modes():
    fom, runs = line_brusselator()
    rom = tp.reduce(fom, runs, modes=42)
    assert (rom.dimension, rom.provenance["snapshots"]) == (42, "dq")
    assert max(rom.training_errors.values()) < 1e-5
