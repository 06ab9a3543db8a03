import itertools

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchpod as tp
from tests.cases import gap, model


def made(values, count, size, seed=0):
    """Snapshots with these singular values in a sparse product, and that product."""
    random = np.random.default_rng(seed)
    product = sp.diags([-1, 2.5, -1], [-1, 0, 1], (size, size), dtype=float).tocsr()
    left, right = (np.linalg.qr(random.normal(size=(n, len(values))))[0] for n in (count, size))
    modes = scipy.linalg.solve_triangular(np.linalg.cholesky(product.toarray()).T, right).T
    return np.sqrt(count) * left * values @ modes, product


def mean_error(snapshots, modes, product):
    modes = modes.numpy()
    rest = snapshots - snapshots @ (product @ modes.T) @ modes
    return np.sqrt((rest.T * (product @ rest.T)).sum() / len(snapshots))


def skewness(modes, product):
    return abs(modes.numpy() @ (product @ modes.numpy().T) - np.eye(len(modes))).max()


@settings(max_examples=40)
@given(st.integers(8, 60), st.integers(8, 60), st.floats(0.05, 0.9), st.integers(1, 4), st.integers(0, 99))
def test_the_mean_error_is_the_tail_of_the_eigenvalues(count, size, decay, modes, seed):
    values = decay ** np.arange(min(count, size))
    snapshots, product = made(values, count, size, seed)
    basis = tp.pod(snapshots, product=product, modes=modes)
    assert basis.singular_values.numpy() == pytest.approx(values, abs=1e-7)
    assert mean_error(snapshots, basis.modes, product) == pytest.approx(
        np.linalg.norm(values[modes:]), rel=1e-4
    )
    assert skewness(tp.pod(snapshots, product=product).modes, product) < 1e-12


@pytest.mark.parametrize("tol", [1e-1, 1e-4, 1e-7, 1e-9, 1e-11])
def test_tol_keeps_the_fewest_modes_even_below_what_eigh_resolves(tol):
    values = 0.47 ** np.arange(60)
    snapshots, product = made(values, 80, 200)
    given = torch.tensor(snapshots)
    basis = tp.pod(given, product=product, tol=tol)
    assert np.array_equal(given, snapshots)
    assert len(basis.modes) == next(r for r in range(60) if np.linalg.norm(values[r:]) <= tol)
    assert mean_error(snapshots, basis.modes, product) <= tol
    assert skewness(basis.modes, product) < 1e-12


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_noise_is_never_a_mode(dtype):
    snapshots, product = made(np.array([1, 0.1, 1e-2, 1e-3]), 50, 300)
    assert len(tp.pod(snapshots.astype(dtype), product=product).modes) == 4
    with pytest.raises(ValueError, match="modes=5.*at most 4"):
        tp.pod(snapshots.astype(dtype), product=product, modes=5)


@pytest.mark.filterwarnings("ignore:tol=")
@pytest.mark.parametrize("tol", [None, 1e-12])
@pytest.mark.parametrize("cells", [5, 8, 13, 30])
def test_a_constant_has_no_mode_in_the_product_of_gradients(cells, tol):
    fom = model("triangle", cells, diffusion={"u": 1})
    for constant, count in itertools.product([1, 100, 293.15], [9, 40, 300]):
        snapshots = constant + torch.linspace(0, 1e-2, count, dtype=torch.float64)[:, None] * fom.nodes[:, 0]
        assert len(tp.pod(snapshots, product=fom.stiffness, tol=tol).modes) == 1


@pytest.mark.parametrize("streamed", [False, True])
def test_modes_below_what_eigh_resolves_come_from_the_remainder(streamed):
    values = 0.5 ** np.arange(36)
    snapshots, product = made(values, 2500 if streamed else 80, 1100)
    given = iter(np.split(snapshots, 25)) if streamed else snapshots
    basis = tp.pod(given, product=product, modes=34)
    assert basis.singular_values[:34].numpy() == pytest.approx(values[:34], rel=1e-3)
    assert mean_error(snapshots, basis.modes, product) == pytest.approx(np.linalg.norm(values[34:]), rel=1e-2)
    assert skewness(basis.modes, product) < 1e-12


@pytest.mark.parametrize("size", [1e-300, 1e-170, 1e170, 1e300])
@pytest.mark.parametrize("streamed", [False, True])
def test_snapshots_of_any_magnitude_give_the_same_modes(size, streamed):
    snapshots, product = made(0.5 ** np.arange(9), 20, 30)
    snapshots[:4] *= 1e-90 if size > 1 else 0  # the size is not known from the first block
    expected = tp.pod(snapshots, product=product, tol=1e-2)
    given = iter(np.split(size * snapshots, 5)) if streamed else size * snapshots
    basis = tp.pod(given, product=product, tol=1e-2 * size)
    assert gap(basis.modes, expected.modes) < 1e-9
    assert gap(basis.singular_values[:9] / size, expected.singular_values[:9]) < 1e-9
    assert basis.error / size == pytest.approx(expected.error)


def test_a_huge_tolerance_needs_no_mode():
    assert len(tp.pod(np.eye(3), tol=1e200).modes) == 0


def test_a_tolerance_out_of_reach_is_reported():
    snapshots, product = made(0.5 ** np.arange(20), 30, 40)
    with pytest.warns(UserWarning, match="modes=3 is too few"):
        assert len(tp.pod(snapshots, product=product, modes=3, tol=1e-4).modes) == 3


def test_every_kind_of_product_and_order_gives_the_same_modes():
    snapshots, product = made(0.5 ** np.arange(9), 20, 30)
    dense = torch.from_numpy(product.toarray())
    expected = tp.pod(snapshots, product=product).modes
    for other in (product.tocoo(), product.toarray(), dense, dense.to_sparse()):
        assert gap(tp.pod(-snapshots[::-1], product=other).modes, expected) < 1e-9


@pytest.mark.parametrize(("count", "size"), [(2500, 1100), (5000, 40)])
@pytest.mark.parametrize("tol", [1e-2, 1e-6, 1e-10])
def test_blocks_that_are_read_once_meet_the_tolerance(count, size, tol):
    values = 0.5 ** np.arange(40)
    snapshots, product = made(values, count, size)
    snapshots = snapshots[np.argsort(snapshots[:, 0])]

    def blocks():
        buffer = np.empty((100, size))  # a reader may use one buffer for every block
        for block in snapshots.reshape(-1, 100, size):
            buffer[:] = block
            yield buffer

    basis = tp.pod(blocks(), product=product, tol=tol)
    assert mean_error(snapshots, basis.modes, product) <= basis.error * (1 + 1e-3) <= tol * (1 + 1e-3)
    assert len(basis.modes) <= 1 + next(r for r in range(40) if np.linalg.norm(values[r:]) <= tol)
    assert skewness(basis.modes, product) < 1e-12


def test_more_snapshots_than_unknowns_make_no_square_matrix():
    snapshots = np.random.default_rng(0).normal(size=(300_000, 5)) * [5, 4, 3, 2, 1]
    assert tp.pod(snapshots).singular_values.numpy() == pytest.approx([5, 4, 3, 2, 1], rel=1e-2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"snapshots": [[1, np.nan, 0]]}, r"nan at index \[0, 1\]"),
        ({"snapshots": np.ones((2, 2, 2))}, "one snapshot a row"),
        ({"snapshots": iter([])}, "empty"),
        ({"snapshots": [np.ones((2, 3)), np.ones((2, 4))]}, "4 entries"),
        ({"product": np.eye(4)}, "3 entries"),
        ({"product": np.triu(np.ones((3, 3)))}, "not symmetric"),
        ({"product": np.diag([1, -1, 1])}, "not positive"),
        ({"product": 1.9 * np.eye(3) - 0.9}, "not positive"),
        ({"modes": 0}, "modes=0"),
        ({"tol": -1}, "tol=-1"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        tp.pod(**{"snapshots": np.eye(3), **arguments})


@given(st.integers(1, 12), st.integers(0, 99))
def test_deim_points_are_the_pivots_of_gaussian_elimination(count, seed):
    modes = np.random.default_rng(seed).normal(size=(count, 30))
    assert tp.deim_points(modes).tolist() == scipy.linalg.lu(modes.T)[0].argmax(axis=0)[:count].tolist()


def test_dependent_modes_have_no_deim_points():
    with pytest.raises(ValueError, match=r"modes\[1\]"):
        tp.deim_points([[1, 2, 3], [2, 4, 6]])
