"""The POD of many snapshots of low rank, which goes through a sketch, against snapshots of known modes."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch

import torchpod as tp
from torchpod.reduction.pod.product import Product
from torchpod.reduction.pod.sketch import condense

COUNT, SIZE = 200, 3300
WEIGHTS = np.linspace(1, 9, SIZE)
PRODUCT = sp.diags(WEIGHTS)


def made(values):
    random = np.random.default_rng(0)
    left, right = (np.linalg.qr(random.normal(size=(n, len(values))))[0] for n in (COUNT, SIZE))
    modes = right.T / np.sqrt(WEIGHTS)
    return torch.tensor(np.sqrt(COUNT) * left * values @ modes), modes


def is_condensed(snapshots, product=PRODUCT):
    return condense(snapshots, Product.checked(product, SIZE, snapshots.device)) is not None


@pytest.mark.parametrize("options", [{}, {"modes": 8}, {"modes": 38}, {"tol": 1e-4}, {"tol": 1e-11}])
def test_the_values_and_modes_are_right_at_any_depth(options):
    values = 0.5 ** np.arange(60)
    snapshots, modes = made(values)
    given, state = snapshots.clone(), torch.random.get_rng_state()
    assert is_condensed(snapshots)
    basis = tp.pod(given, product=PRODUCT, **options)
    found, rank = basis.modes.numpy(), len(basis.modes)
    by_tol = next(r for r in range(61) if np.linalg.norm(values[r:]) <= options.get("tol", 7e-8))
    assert rank == options.get("modes", by_tol)
    assert len(basis.singular_values) == COUNT
    assert basis.singular_values[:rank].numpy() == pytest.approx(values[:rank], rel=1e-3)
    assert basis.error == pytest.approx(np.linalg.norm(values[rank:]), rel=0.02)
    assert abs((found * WEIGHTS * modes[:rank]).sum(axis=1)) == pytest.approx(1, abs=1e-4)
    assert abs(found * WEIGHTS @ found.T - np.eye(rank)).max() < 1e-12
    assert torch.equal(given, snapshots) and torch.equal(state, torch.random.get_rng_state())


def test_a_part_that_only_the_product_makes_large_is_kept():
    """One entry in a small unit is invisible to the sketch."""
    snapshots, weights = made(np.ones(3))[0], WEIGHTS.copy()
    snapshots[:, 7], weights[7] = 1e-14 * torch.arange(COUNT).cos(), 1e28
    assert is_condensed(snapshots) and not is_condensed(snapshots, sp.diags(weights))
    expected = np.linalg.svd(snapshots.numpy() * np.sqrt(weights / COUNT), compute_uv=False)[:4]
    basis = tp.pod(snapshots, product=sp.diags(weights))
    assert len(basis.modes) == 4
    assert basis.singular_values[:4].numpy() == pytest.approx(expected)


def test_an_offset_without_a_norm_gives_no_mode():
    x, t = np.linspace(0, 1, SIZE), np.linspace(0, 1, COUNT)[:, None]
    difference = sp.diags([-1.0, 1.0], [0, 1], (SIZE - 1, SIZE))
    snapshots = 300 + t + np.cos(3 * t) * np.cos(40 * x) + t**2 * np.sin(90 * x)
    assert len(tp.pod(snapshots, product=difference.T @ difference).modes) == 2


def test_snapshots_of_full_rank_are_left_as_they_are():
    assert not is_condensed(made(np.ones(COUNT))[0])
    assert not is_condensed(torch.zeros(COUNT, SIZE, dtype=torch.float64))
