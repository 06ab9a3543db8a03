"""`from_matrices` with sums, against the same model with the sums made by hand."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch

import torchpod as tp
from tests.cases import gap, times
from torchpod.study.solves import _digest, _ingredients

N = 13
X = np.linspace(0, 1, N)


def assembled(local, cells=range(N - 1)):
    matrix = np.zeros((N, N))
    for k in cells:
        matrix[k : k + 2, k : k + 2] += local
    return sp.csr_matrix(matrix)


LEFT, RIGHT = (assembled(np.array([[2, 1], [1, 2]]) / 72, cells) for cells in (range(6), range(6, 12)))
K, FLOW = assembled(np.array([[12, -12], [-12, 12]])), assembled(np.array([[-1, 1], [-1, 1]]) / 2)
FILM = sp.csr_matrix(([1.0], ([N - 1], [N - 1])), shape=(N, N))
DATA = {"initial": {"u": 3 + X}, "loads": {"u": {"1": LEFT @ np.ones(N)}}, "reaction": {"u": "-u^2/10"}}
DEFAULTS = {"c": 1.0, "h": 0.0, "v": 0.0}


def summed(film=FILM, **data):
    mass, stiffness = {"1": LEFT + RIGHT, "c - 1": RIGHT}, {-1: -K, "h": film, "2*v": FLOW / 2}
    return tp.FullModel.from_matrices(mass, stiffness, parameters=DEFAULTS, **(DATA | data))


def by_hand(mu, **data):
    return tp.FullModel.from_matrices(
        LEFT + mu["c"] * RIGHT, K + mu["h"] * FILM + mu["v"] * FLOW, **(DATA | data)
    )


@pytest.mark.parametrize("reaction", [DATA["reaction"], None])
@pytest.mark.parametrize("mu", [DEFAULTS, {"c": 0.3, "h": 5.0, "v": -2.0}])
def test_a_sum_is_its_matrix(mu, reaction):
    run, expected = (
        summed(reaction=reaction).solve(times(1, 5), mu),
        by_hand(mu, reaction=reaction).solve(times(1, 5)),
    )
    assert gap(run.states, expected.states) < 1e-6


def test_a_model_of_sums_is_reduced_saved_and_measured(tmp_path):
    fom, t = summed(reaction={"u": "-u^2/10 - sin(u)"}), times(1, 21)
    corners = [{"c": c, "h": h, "v": v} for c, h, v in [(0.3, 0, -2), (3, 9, -2), (0.3, 9, 2), (3, 0, 2)]]
    tp.reduce(fom, [fom.solve(t, mu, rtol=1e-6) for mu in corners], tol=1e-5).save(tmp_path / "rom")
    rom, mu = tp.load(tmp_path / "rom"), {"c": 0.7, "h": 4.0, "v": -1.0}
    solution, run = rom.solve(t, mu, backend="torch", rtol=1e-6), fom.solve(t, mu)
    outputs = {"end": tp.Output(weights=np.eye(N)[-1]), "peak": tp.Output(kind="max")}
    torch.testing.assert_close(rom.measure(solution, outputs), fom.measure(run, outputs), rtol=1e-3, atol=0)
    torch.testing.assert_close(fom.measure(run, outputs)["end"], run.states[:, 0, -1])
    for model in (fom, rom.without_warnings()):
        with pytest.raises(ValueError, match="must be positive"):
            model.solve(t, {"c": -0.5})


def test_the_cache_tells_terms_apart_that_vanish_at_the_defaults():
    assert _digest(_ingredients(summed())) != _digest(_ingredients(summed(2 * FILM)))
    assert gap(summed().stiffness.to_dense(), torch.tensor(K.toarray())) == 0


@pytest.mark.parametrize(
    ("mass", "stiffness", "message"),
    [
        (LEFT + RIGHT, {}, "empty"),
        (LEFT + RIGHT, {"1": K, "g": FILM}, "'g'"),
        (LEFT + RIGHT, {"1": K, "h": np.eye(3)}, r"stiffness\['h'\] has shape"),
        (LEFT + RIGHT, {"1": K, "1/h": FILM}, "not finite"),
        ({"1": LEFT, "h": RIGHT}, K, "not positive definite"),
        ({"1": LEFT + RIGHT, "v": FLOW}, K, "not symmetric"),
        ({"1 + t": LEFT + RIGHT}, K, "'t'"),
    ],
)
def test_mistakes_are_named(mass, stiffness, message):
    with pytest.raises(ValueError, match=message):
        tp.FullModel.from_matrices(mass, stiffness, parameters=DEFAULTS)


def test_a_search_over_the_coefficients_of_a_sum():
    fom, t, mu = summed(reaction=None), times(1, 11), {"c": 0.7, "h": 40.0, "v": -1.0}
    rom = tp.greedy(fom, t, {"c": (0.3, 3), "h": (1, 1e3, "log"), "v": (-2, 2)})
    assert tp.validate(fom, rom, [fom.solve(t, mu), fom.steady_state(mu)]).errors.max() < 1e-3
