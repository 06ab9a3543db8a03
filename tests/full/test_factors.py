"""Sparse solves where cholespy is missing, or cannot be trusted on a device."""

import sys

import numpy as np
import pytest
import scipy.sparse as sp
import torch

from tests.cases import gap, model, times
from torchpod.full.space import factors
from torchpod.full.space.shifted import ShiftedSolver

MATRIX = sp.diags([-1.0, 3.0, -1.0], [-1, 0, 1], shape=(9, 9), format="csr")
RIGHT = torch.arange(18, dtype=torch.float64).view(2, 9)
EXPECTED = torch.linalg.solve(torch.from_numpy(MATRIX.toarray()), RIGHT.T).T
needs_cholespy = pytest.mark.skipif(not factors.has_cholespy(), reason="cholespy is not installed")


def test_without_cholespy_the_results_are_the_same(monkeypatch):
    fom = model("triangle", 4, diffusion={"u": 1}, dirichlet={"left": {"u": "sin(t)"}})
    expected = fom.solve(times(1, 3)).states
    monkeypatch.setitem(sys.modules, "cholespy", None)
    monkeypatch.setattr(factors, "has_cholespy", factors.has_cholespy.__wrapped__)
    assert isinstance(factors.cholesky(MATRIX, torch.device("cpu")), factors.LU)
    assert gap(fom.solve(times(1, 3)).states, expected) < 1e-9


@needs_cholespy
@pytest.mark.parametrize(("device", "reason"), [("cuda:0", "libcuda.so"), ("cuda:1", "first GPU only")])
def test_a_gpu_that_cholespy_cannot_use_is_never_given_to_it(device, reason, monkeypatch):
    monkeypatch.setattr(factors, "_driver_opens", lambda: False)
    with pytest.warns(UserWarning, match=f"on the host instead of {device}.*{reason}"):
        factor = factors.cholesky(MATRIX, torch.device(device))
    assert gap(factor(RIGHT), EXPECTED) < 1e-14


@pytest.mark.parametrize("good_calls", [0, 1])
def test_a_result_that_is_left_unwritten_is_solved_again_on_the_host(good_calls, monkeypatch):
    told, answers = [], [factors.LU(MATRIX)] * good_calls
    monkeypatch.setattr(factors, "_tell_of_host", lambda device, reason: told.append(reason))

    def failing(rows):
        return answers.pop()(rows) if answers else torch.full_like(rows, torch.nan)

    assert gap(factors.CheckedFactor(failing, MATRIX, torch.device("cpu"))(RIGHT), EXPECTED) < 1e-14
    assert len(told) == 1


def test_an_old_factor_serves_a_large_unsymmetric_matrix_that_has_changed():
    size = 4000
    flow, mass = sp.diags([-2.0, 3.0, -1.0], [-1, 0, 1], shape=(size, size), format="csr"), sp.identity(size)
    solver, right = (
        ShiftedSolver(mass, np.ones(size, bool), False, torch.device("cpu")),
        torch.ones(1, size).double(),
    )
    solver(flow, 0.5, right)
    solution = solver(1.02 * flow, 0.5, right)[0].numpy()
    assert solver.factors[0.5][0] is flow
    assert (mass + 0.51 * flow) @ solution == pytest.approx(1, abs=1e-4)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")
def test_a_solve_on_a_side_stream_of_the_gpu():
    with torch.cuda.stream(torch.cuda.Stream()):
        assert gap(factors.cholesky(MATRIX, torch.device("cuda:0"))(RIGHT.cuda()).cpu(), EXPECTED) < 1e-14
