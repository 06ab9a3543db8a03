"""Sparse products with many vectors, and the large arrays that they go into."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch

from torchpod import memory
from torchpod.files.sparse import to_torch
from torchpod.full.space.quadrature import apply


@pytest.mark.parametrize("count", [1, 3, 8, 21])
@pytest.mark.parametrize("threads", [1, 3])
def test_a_product_with_many_vectors_is_scipys(count, threads, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    random = np.random.default_rng(count)
    matrix = sp.random(3500, 3500, 5e-4, "csr", rng=random)  # some rows are empty
    rows = random.normal(size=(count, 2, 3500))
    found = apply(to_torch(matrix), torch.from_numpy(rows)[:, 1])
    np.testing.assert_allclose(found, rows[:, 1] @ matrix.T, atol=1e-13)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex128])
def test_large_arrays_are_ordinary_tensors(dtype):
    given = torch.randn(3, 2, 200_000, dtype=dtype, generator=torch.Generator().manual_seed(0))
    copy = memory.copied(given.transpose(0, 1))
    assert copy.is_contiguous() and torch.equal(copy, given.transpose(0, 1))
    assert torch.equal(memory.stacked([given[:1], given[:0], given[1:]]), given)
    weights = torch.arange(12).view(4, 3).to(dtype)
    torch.testing.assert_close(memory.combined(weights, given), torch.tensordot(weights, given, 1))
