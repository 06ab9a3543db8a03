"""The sparse solvers, against solutions that are known."""

import functools
import math
import multiprocessing
import pickle
import sys

import numpy as np
import pytest
import scipy.sparse as sp
import torch

from torchpod.solvers.sparse import SingularMatrixError, Solver, Solvers, direct, solver


@functools.cache
def laplacian(*shape):
    """Of a closed box, so singular."""
    lines = [
        sp.diags([-np.ones(n - 1), np.r_[1, [2.0] * (n - 2), 1], -np.ones(n - 1)], [-1, 0, 1]) for n in shape
    ]
    return functools.reduce(sp.kronsum, lines).tocsr()


def shifted(shape, shift, flow=0.0):
    size = math.prod(shape)
    return laplacian(*shape) + sp.diags([-flow, shift + flow], [-1, 0], shape=(size, size), dtype=float)


def known(matrix, *batch):
    """A solution with a smooth and a rough part, and its right-hand side."""
    size = matrix.shape[0]
    x = np.cos(3 * np.arange(size) / size) + np.random.default_rng(0).normal(size=(math.prod(batch), size))
    return (torch.from_numpy(np.ascontiguousarray(v)).view(*batch, size) for v in (x, (matrix @ x.T).T))


def error(solve, *batch, **options):
    x, right = known(solve.matrix, *batch)
    return float(((solve(right, **options) - x).norm(dim=-1) / x.norm(dim=-1)).max())


def without(monkeypatch, *names):
    found = direct.library
    monkeypatch.setattr(direct, "library", lambda name: None if name in names else found(name))


def needs(name):
    return pytest.mark.skipif(direct.library(name) is None, reason=f"{name} is not installed")


LINE, SQUARE, CUBE = (40,), (100, 100), (20, 20, 20)


@pytest.mark.parametrize("shape", [LINE, SQUARE, CUBE])
@pytest.mark.parametrize(("shift", "flow"), [(1e-3, 0), (10, 0), (1e-3, 0.5), (-0.33, 0), (-0.33, 0.5)])
@pytest.mark.parametrize("solves", [1, 1e4])
def test_every_kind_of_matrix_is_solved(shape, shift, flow, solves):
    if shift < 0 and flow and shape != LINE:
        flow = 0.01  # more would make it singular to rounding
    solve = Solver(shifted(shape, shift, flow), solves=solves)
    assert error(solve) < 2e-9
    assert error(solve, 1, 3) < 2e-9


@pytest.mark.parametrize(
    ("shift", "solves", "method"),
    [(10, 1, "jacobi"), pytest.param(1e-3, 1, "multigrid", marks=needs("pyamg")), (1e-3, 1e4, "factor")],
)
@pytest.mark.parametrize("unit", [1e-60, 1e60])
def test_the_method_suits_the_work_in_any_unit(shift, solves, method, unit):
    solve = Solver(unit * shifted(CUBE, shift), solves=solves)
    assert error(solve, rtol=1e-4) < 3e-4
    assert solve.method == method and solve.cost > 0


def test_a_factor_comes_once_the_iterations_have_cost_as_much():
    solve = Solver(shifted(SQUARE, 1e-1))
    error(solve, rtol=1e-2)
    assert solve.method != "factor"
    for _ in range(30):
        assert error(solve) < 1e-9
    assert solve.method == "factor"


@pytest.mark.parametrize("missing", [(), ("pyamg",), ("pyamg", "rslab")])
def test_a_loose_tolerance_holds_for_the_error_and_not_only_for_the_residual(missing, monkeypatch):
    without(monkeypatch, *missing)
    monkeypatch.setattr(solver, "_FACTOR_SHARE", 0)
    solve = Solver(shifted(CUBE, 1e-4))
    assert error(solve, rtol=1e-2) < 3e-2
    assert solve.method != "factor"


def test_unknowns_in_different_units_each_get_their_accuracy(monkeypatch):
    monkeypatch.setattr(solver, "_FACTOR_SHARE", 0)
    matrix = sp.block_diag([shifted(CUBE, 10), shifted(CUBE, 1e-2)], format="csr")
    units = torch.tensor([1, 1e-9], dtype=torch.float64).repeat_interleave(8000)
    x, right = known(matrix)
    found = Solver(matrix)(right * units, rtol=0, atol=1e-5 * units)
    assert (found / units - x).square().mean().sqrt() < 3e-5


@needs("pyamg")
@pytest.mark.parametrize("unit", [1, 1e-12])
@pytest.mark.parametrize("back", [0, 0.1])
def test_multigrid_solves_for_coupled_species_in_any_units(unit, back, monkeypatch):
    monkeypatch.setattr(solver, "_FACTOR_SHARE", 0)
    one = sp.identity(8000)
    blocks = [[shifted(CUBE, 0.101), -back / unit * one], [-0.1 * unit * one, 0.1 * shifted(CUBE, 1.01)]]
    solve, x = Solver(sp.bmat(blocks), species=2, solves=5), next(known(one, 2))
    x[1] *= unit
    found = solve(torch.from_numpy(solve.matrix @ x.flatten().numpy()), rtol=1e-9).view(2, -1)
    assert ((found - x).norm(dim=1) / x.norm(dim=1)).max() < 1e-7 and solve.method != "factor"


def test_a_good_guess_is_kept():
    solve = Solver(shifted(CUBE, 1e-3))
    x, _ = known(solve.matrix)
    assert error(solve, rtol=0.1, guess=x * (1 + 1e-9)) < 1e-8


@pytest.mark.parametrize("shape", [LINE, SQUARE, CUBE])
@pytest.mark.parametrize("compiled", ["0", "1"])
def test_scipy_stands_in_for_the_other_libraries(shape, compiled, monkeypatch):
    without(monkeypatch, "pyamg", "rslab")
    monkeypatch.setenv("TORCHPOD_COMPILED", compiled)
    solve = Solver(shifted(shape, 1e-3, 0.1), solves=1e6)
    assert error(solve, 2) < 1e-11 and solve.method == "factor"


@pytest.mark.parametrize("shape", [LINE, CUBE])
def test_a_singular_matrix_is_an_error(shape):
    right = torch.zeros(math.prod(shape), dtype=torch.float64)
    right[3] = 1
    for matrix in (laplacian(*shape), 0.3 * laplacian(*shape), 0 * laplacian(*shape)):
        with pytest.raises(SingularMatrixError, match=f"{len(right):,} unknowns"):
            Solver(matrix)(right, rtol=1e-2)


@pytest.mark.parametrize("shape", [LINE, CUBE])
def test_complex_shifts_on_a_pattern_that_changes(shape):
    kept, whole = Solvers(), shifted(shape, 0.1)
    part = whole - sp.triu(whole, 400) + sp.eye(*whole.shape, k=2)
    for matrix in (whole, part):
        assert error(kept.add(0, matrix + 0.5j * sp.identity(whole.shape[0]))) < 1e-11


def test_a_tiny_pivot_is_mended():
    matrix = sp.block_diag([np.array([[1e-30, 1, 2], [3, 1e-30, 1], [1, 1.5, 1e-30]])] * 4)
    assert error(Solver(matrix)) < 1e-14


@needs("rslab")
@pytest.mark.parametrize("factor", [1 + 1e-5, 3.0, math.nan])
def test_a_wrong_answer_of_a_library_is_refined_or_made_again(factor, monkeypatch):
    right = direct.SupernodalFactor.__call__
    monkeypatch.setattr(direct.SupernodalFactor, "__call__", lambda self, rows: factor * right(self, rows))
    solve = Solver(shifted((18, 18, 19), 1e-3), solves=1e6)
    assert error(solve) < 1e-9
    assert solve.method == ("factor" if factor < 2 else "pivoted factor")


@pytest.mark.parametrize("shape", [LINE, CUBE])
def test_nan_and_zero_stay_in_their_vectors(shape):
    solve = Solver(shifted(shape, 1e-2))
    x, right = known(solve.matrix, 3)
    right[0, 5], right[1] = math.nan, 0
    found = solve(right, rtol=1e-6, guess=torch.ones_like(x))
    assert found[0].isnan().any() and not found[1].any() and (found[2] - x[2]).abs().max() < 1e-4


@pytest.mark.parametrize("flow", [0, 0.5])
def test_an_old_factor_serves_a_matrix_that_has_changed(flow, monkeypatch):
    solve = Solver(shifted(CUBE, 1e-3, flow), solves=1e4)
    error(solve)
    solve._solves, factor = 1, solve._factor
    solve.update(shifted(CUBE, 1.1e-3, flow))
    assert error(solve, rtol=1e-6) < 1e-6 and solve._factor is factor
    solve.update(1e3 * shifted(CUBE, 5, flow))
    assert error(solve, rtol=1e-6) < 3e-6


@needs("rslab")
def test_the_analysis_is_shared_and_the_factors_are_limited_by_memory(monkeypatch):
    kept, analysed = Solvers(nbytes=3e7), []
    analyse = direct.Analysis._analyse
    for shift in (1e-3, 2e-3, 3e-3, 4e-3, 5e-3):
        matrix = shifted(CUBE, shift)
        if shift == 3e-3:  # a part of the pattern
            matrix = matrix - sp.triu(matrix, 400) - sp.tril(matrix, -400)
        assert error(kept.add(shift, matrix, solves=1e6)) < 1e-10
        monkeypatch.setattr(direct.Analysis, "_analyse", lambda *a, **k: analysed.append(analyse(*a, **k)))
    assert not analysed and 5e-3 in kept and kept.get(1e-3) is None
    assert len(list(kept)) >= 2 and sum(kept.get(key).nbytes for key in kept) <= 3e7


def test_solvers_pickle():
    kept = Solvers()
    solve = kept.add(0, shifted(CUBE, 1e-3), solves=1e4)
    error(solve)
    kept, solve = pickle.loads(pickle.dumps((kept, solve)))
    assert error(solve) < 1e-10 and error(kept.add(0, solve.matrix)) < 1e-9


def _solve_in_child(solve):
    torch.set_num_threads(1)
    sys.exit(max(error(solve), error(Solver(solve.matrix, solves=1e4))) > 1e-10)


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_forked_child_solves_without_its_parents_threads(monkeypatch):
    solve = Solver(shifted(CUBE, 1e-3), solves=1e4)
    with monkeypatch.context() as patch:
        patch.setattr(torch, "get_num_threads", lambda: 2)
        error(solve)
    child = multiprocessing.get_context("fork").Process(target=_solve_in_child, args=(solve,), daemon=True)
    child.start()
    child.join(60)
    assert child.exitcode == 0


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")
@pytest.mark.parametrize(("shift", "solves"), [(10, 1), (1e-3, 1), (1e-3, 1e4)])
def test_on_a_side_stream_of_the_gpu(shift, solves):
    matrix = shifted(CUBE, shift)
    x, right = known(matrix, 2)
    with torch.cuda.stream(torch.cuda.Stream()):
        found = Solver(matrix, solves=solves)(right.cuda())
        assert found.is_cuda and (found.cpu() - x).abs().max() < 1e-8
