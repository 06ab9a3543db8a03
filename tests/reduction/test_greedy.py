"""`tp.greedy` beside full solves at values that it has not seen."""

import numpy as np
import pytest

import torchpod as tp
from tests import cases
from tests.engineering import solved, species_errors

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
T, RANGES = cases.times(3, 31), {"a": (0.8, 1.2), "nu": (0.01, 0.1, "log")}


def error_at(fom, rom, t, mu):
    return float(species_errors(fom, rom.solve(t, mu).states, fom.solve(t, mu).states).max())


def test_the_tolerance_holds_over_the_ranges_with_no_mode_to_spare():
    fom = cases.small()[0]
    rom = tp.greedy(fom, T, RANGES, tol=1e-3)
    values = [{"a": a, "nu": nu} for a in (0.8, 0.97, 1.2) for nu in (0.01, 0.04, 0.1)]
    runs = [fom.solve(T, mu) for mu in values]

    def worst(model):
        return max(float(species_errors(fom, model.solve(T, r.mu).states, r.states).max()) for r in runs)

    assert worst(rom) < 1e-3 < worst(rom.truncate(rom.dimension - 3))
    assert 0.5 < max(rom.provenance["greedy"]["errors"].values()) / worst(rom) < 2
    assert 2 <= len(rom.provenance["runs"]) <= 8 and rom.ranges == {"a": (0.8, 1.2), "nu": (0.01, 0.1)}
    assert rom.estimate(rom.solve(T)).shape == (31, 2) and max(rom.training_errors.values()) < 1e-3


@pytest.mark.long
def test_a_range_may_reach_down_to_no_forcing_at_all():
    fom = cases.model(
        parameters={"q": 0.0, "k": 1.0}, diffusion={"T": "k"}, flux={"left": {"T": "q"}}, initial={"T": 293}
    )
    t = np.linspace(0, 0.2, 5)
    rom = tp.greedy(fom, t, {"q": (0, 500), "k": (0.5, 2)})
    assert all(error_at(fom, rom, t, {"q": q, "k": 0.6}) < 1e-3 for q in (1, 450))
    assert error_at(fom, rom, t, {"q": 0, "k": 0.6}) < 2e-3  # of the least spread that counts, 0.3 mK


@pytest.mark.long
def test_a_search_that_is_stopped_gives_its_best_model_and_the_error_reached():
    fom = cases.small()[0]
    with pytest.warns(UserWarning, match=r"did not reach tol=1e-05.*estimated error of .*max_runs=1"):
        rom = tp.greedy(fom, T, RANGES, tol=1e-5, max_runs=1)
    true = max(error_at(fom, rom, T, {"a": a, "nu": nu}) for a in (0.8, 1.2) for nu in (0.01, 0.1))
    assert len(rom.provenance["runs"]) == 1
    assert 0.3 < max(rom.provenance["greedy"]["errors"].values()) / true < 3


@pytest.mark.long
def test_limit_cycles():
    fom = tp.FullModel(tp.problems.brusselator(8, dim=1, nu=0.02))
    rom = tp.greedy(fom, None, {"beta": (2.9, 3.1)}, tol=3e-3)
    found, true = rom.periodic_orbit({"beta": 2.95}), fom.periodic_orbit({"beta": 2.95})
    assert species_errors(fom, found.states, true.states).max() < 3e-3
    gaps = (found.states - true.states).transpose(0, 1)
    distances = ((gaps @ fom.mass.to_dense()) * gaps).sum(dim=-1).amax(dim=1).sqrt()
    assert cases.gap(rom.estimate(found).amax(dim=0), distances) < 0.5


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"ranges": {"D": (2e-14, 1e-14)}}, "the lower one first"),
        ({"ranges": {"D": (0, 1e-14, "log")}}, "positive"),
        ({"ranges": {"D": 1e-14}}, r"\(low, high\)"),
        ({"ranges": {"d": (1e-14, 2e-14)}}, "ranges has"),
        ({"tol": 2}, "relative"),
        ({"max_runs": 0}, "max_runs"),
        ({"t": [0]}, "one time"),
    ],
)
def test_bad_arguments_are_named(changes, words):
    with pytest.raises(ValueError, match=words):
        tp.greedy(solved("slab")[0], **{"t": [0, 1], "ranges": {"D": (1e-14, 2e-14)}, **changes})
