"""`torchpod pod`, against NumPy's SVD."""

import json

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from torchpod.cli import main

X, T = np.linspace(0, 1, 200), np.linspace(0, 1, 120)
SMOOTH = 1 / (1 + X + 3 * T[:, None] * X)
FRONT = np.tanh((X - T[:, None]) / 0.005)


@pytest.fixture
def pod(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.savez("smooth.npz", u=SMOOTH.T, t=T)

    def run(options, status=0):
        found = main(["pod", *options.split()])
        printed = capsys.readouterr()
        assert found == status, printed.err
        return printed.err if status else json.loads(printed.out) if "--json" in options else printed.out

    return run


def test_the_figures_are_those_of_an_svd_over_the_root_of_n(pod):
    facts, values = pod("smooth.npz --json"), np.linalg.svd(SMOOTH, compute_uv=False)
    errors = np.array([np.linalg.norm(values[k:]) for k in range(120)]) / np.linalg.norm(values)
    assert (facts["snapshots"], facts["size"], facts["decay"]) == (120, 200, "fast")
    np.testing.assert_allclose(facts["singular_values"][:4], values[:4] / np.sqrt(120), rtol=1e-6)
    np.testing.assert_allclose(facts["relative_errors"][:4], errors[1:5], rtol=1e-4)
    assert facts["modes_needed"] == {f"1e-0{k}": (errors > 10.0**-k).sum() for k in range(1, 7)}
    text = pod("smooth.npz")
    assert "120 snapshots of 200 values" in text and "over sqrt(N): times 10.95445" in text
    assert f"{values[1] / np.sqrt(120):.6e}" in text and "slow" not in text


def test_the_saved_modes_are_orthonormal_in_the_product_and_meet_the_tolerance(pod):
    weights = 1 + X
    scipy.io.savemat("m.mat", {"M": sp.diags(weights).tocsc(), "K": sp.eye(200).tocsc()})
    assert "with --product-variable." in pod("smooth.npz --product m.mat", 2)
    facts = pod("smooth.npz --product m.mat --product-variable M --tol 1e-3 --out modes.npz --json")
    with np.load("modes.npz") as data:
        modes = data["modes"]
        assert data["singular_values"].tolist() == facts["singular_values"]

    def error(kept):
        return np.sqrt(((SMOOTH - (SMOOTH * weights) @ kept.T @ kept) ** 2 @ weights).mean())

    np.testing.assert_allclose((modes * weights) @ modes.T, np.eye(facts["modes"]), atol=1e-12)
    assert facts["error"] == pytest.approx(error(modes), rel=1e-4)
    assert error(modes) <= 1e-3 < error(modes[:-1])


@pytest.mark.parametrize(
    ("snapshots", "decay"),
    [
        (FRONT, "slow"),
        (300 + FRONT, "slow"),
        (np.random.default_rng(0).normal(size=(12, 50)), "slow"),
        (np.outer(T, X).astype(np.float32), "fast"),
        (FRONT[::40], "unknown"),
        (FRONT[:1], "unknown"),
    ],
)
def test_it_says_how_fast_the_decay_is(pod, snapshots, decay):
    np.save("u.npy", snapshots)
    assert pod("u.npy --axis 0 --modes 1 --json")["decay"] == decay
    assert ("The decay is slow" in pod("u.npy --axis 0")) == (decay == "slow")


def test_a_series_is_a_list_or_a_pattern_and_is_not_written_over(pod):
    for k in range(3):
        np.savez(f"u{k}.npz", u=SMOOTH[50 * k])
    assert pod("u0.npz u1.npz u2.npz --json") == pod("u*.npz --json")
    assert "an input" in pod("u*.npz --out u1.npz", 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("bare.npy", "--axis 0 for 120 snapshots, --axis 1 for 200"),
        ("zero.npy --axis 0", "all zero"),
        ("nan.npy --axis 0", "NaN"),
        ("smooth.npz --variable v", "no variable 'v'"),
        ("smooth.npz --modes 0", "--modes 0 must be 1 or more"),
        ("smooth.npz --modes 100", "--modes 100 is more than"),
        ("smooth.npz --tol nan", "--tol nan must be"),
        ("smooth.npz --product bare.npy", "product has shape (120, 200)"),
        ("smooth.npz --product-variable M", "Give that too"),
        ("smooth.npz --out smooth.npz", "an input"),
        ("smooth.npz --out modes.csv", "'.npz'"),
        ("smooth.npz --out nowhere/modes.npz", "does not exist"),
        ("missing.npz", "does not exist"),
    ],
)
def test_a_mistake_is_named(pod, options, message):
    for name, factor in (("bare", 1), ("zero", 0), ("nan", np.nan)):
        np.save(name, factor * SMOOTH)
    assert message in pod(options, 2)


@pytest.mark.parametrize(
    ("options", "count", "values"),
    [
        ("AC.mat", 201, [219.82044, 56.091371, 15.629830]),
        ("Burgers.npz", 100, [95.771418, 21.576108, 4.7140013]),
        ("heat_90.npy --axis 1", 100, [21.360532, 8.9856811, 0.12500745]),
        ("tut1_snapshots.npy --axis 0", 8, [33.411786, 2.4624240, 0.0044223227]),
        ("velocity*.csv --variable U:0", 3, [882.94145, 32.279359, 8.1401963]),
    ],
)
def test_files_from_other_programs(pod, samples, monkeypatch, options, count, values):
    monkeypatch.chdir(samples / "snapshots")
    facts = pod(f"{options} --json")
    assert facts["snapshots"] == count
    np.testing.assert_allclose(np.sqrt(count) * np.array(facts["singular_values"][:3]), values, rtol=1e-6)
