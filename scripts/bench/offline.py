"""POD and the full model beside their peers."""

import functools
import math
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
import skfem
import torch
from pymor.algorithms.hapod import inc_hapod
from pymor.algorithms.pod import pod as pymor_pod
from pymor.core.logger import set_log_levels
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.vectorarrays.numpy import NumpyVectorSpace
from scipy.sparse.linalg import splu
from skfem.models import laplace, mass

import torchpod as tp

from . import models
from .measure import SLACK, Entrant, Row, Setup, in_new_process, peak, race

set_log_levels({"pymor": "WARNING"})


def _basis(cells: int, order: int | None = None) -> skfem.Basis:
    return skfem.Basis(tp.problems.brusselator(cells).mesh, skfem.ElementTriP2(), intorder=order)


def pod(setup: Setup) -> Iterator[Row]:
    """The error is the root-mean-square projection error in the product."""
    cells, device = setup.cells, setup.device
    fom, runs = models.brusselator(cells, device), models.training_runs(cells, device)
    free = (fom.nodes < 1).all(dim=1).numpy(force=True)
    stiffness = laplace.assemble(_basis(cells))[free][:, free]
    product = sp.block_diag([stiffness] * 2, format="csr")
    rows = np.vstack(
        [(run.states.numpy(force=True)[..., free] - [[1], [run.mu["beta"]]]).reshape(129, -1) for run in runs]
    )
    snapshots, operator = torch.tensor(rows, device=device), NumpyMatrixOperator(product)
    layouts = {"rows": rows.T, "columns": np.ascontiguousarray(rows.T)}

    def error(modes: np.ndarray) -> float:
        rest = rows - rows @ (product @ modes.T) @ modes
        return math.sqrt((rest.T * (product @ rest.T)).sum() / len(rows))

    def ours() -> np.ndarray:
        return tp.pod(snapshots, product=product, modes=54).modes.numpy(force=True)

    def theirs(layout: str) -> np.ndarray:
        vectors = NumpyVectorSpace.from_numpy(layouts[layout])
        return pymor_pod(vectors, product=operator, modes=54, method="method_of_snapshots")[0].to_numpy().T

    peers = [
        Entrant(
            "pyMOR", functools.partial(theirs, k), error(theirs(k)), f"method of snapshots, stored by {k}"
        )
        for k in layouts
    ]
    mine, *others = race(
        f"POD of {len(rows)} snapshots of {rows.shape[1]:,}",
        [Entrant("torchpod", ours, error(ours())), *peers],
        {"pyMOR": 3},
        rounds=3,
    )
    yield from (mine, min(others, key=lambda row: float(row["seconds"])))


PARTS = 32


def plain_bdf(cells: int, history: np.ndarray, h: float, steps: int) -> np.ndarray:
    """BDF6 with the reaction at the extrapolated state, as in torchpod. It is given seven states, newest first.

    It gives the state at the end of each of `PARTS` equal parts of the interval.
    """
    basis = _basis(cells, 8)
    free, lift = (basis.doflocs < 1).all(axis=0), np.array([[1.0], [2.75]])
    m, k = mass.assemble(basis), laplace.assemble(basis)
    cubic = skfem.LinearForm(lambda v, w: w.u**2 * w.v * v)
    past = np.array([360, -450, 400, -225, 72, -10]) / 147
    ahead, c = np.array([7, -21, 35, -35, 21, -7, 1]), 60 / 147 * h
    factor = splu((m + c * 0.002 * k)[free][:, free].tocsc())
    kept = []
    for step in range(7, steps + 1):
        u, v = np.tensordot(ahead, history, 1)
        term = cubic.assemble(basis, u=basis.interpolate(u), v=basis.interpolate(v))
        loads = np.stack([m @ (1 - 3.75 * u) + term, m @ (2.75 * u) - term])
        right = (m @ (np.tensordot(past, history[:6], 1) - lift).T).T + c * loads
        state = np.repeat(lift, basis.N, axis=1)
        state[:, free] += factor.solve(right[:, free].T).T
        history = np.concatenate([state[None], history[:-1]])
        kept += [state] if step % (steps // PARTS) == 0 else []
    return np.stack(kept)


def _full_entrants(cells: int, device: str) -> tuple[Entrant, Entrant]:
    """The peer takes the fewest steps that give it torchpod's greatest error over the period."""
    fom, run = models.brusselator(cells, device), models.run(cells, device)
    period, start = float(run.t[-1]), run.states[0]
    expected = fom.solve(run.t[:: 128 // PARTS], None, start, rtol=1e-11).states[1:]

    def ours() -> torch.Tensor:
        return fom.solve(run.t, None, start).states[128 // PARTS :: 128 // PARTS]

    reached = float(fom.relative_error(ours(), expected).max())
    count = 16 * PARTS
    while True:
        first = fom.solve(np.arange(7) * period / count, None, start, rtol=1e-12).states
        theirs = functools.partial(plain_bdf, cells, first.flip(0).numpy(force=True), period / count, count)
        error = float(fom.relative_error(theirs(), expected).max())
        if error <= SLACK * reached or count > 4000:
            break
        # The order is 6.
        count = PARTS * math.ceil(count / PARTS * min(2, (error / (SLACK * reached)) ** (1 / 6)))
    mine = Entrant("torchpod", ours, reached, "rtol 1e-08")
    return mine, Entrant("scikit-fem and splu", theirs, error, f"BDF6, {count} steps")


def full(setup: Setup) -> Iterator[Row]:
    cells, device = models.COARSE, setup.device
    mine, plain = _full_entrants(cells, device)
    orbit = Entrant(
        "torchpod", models.brusselator(cells, device).periodic_orbit, None, "limit cycle, from no guess"
    )
    yield from race(f"One period, {2 * (2 * cells) ** 2:,} unknowns", [mine, plain, orbit], rounds=1)


SIZE, BLOCKS, ROWS, TOL = 100_000, 20, 100, 1e-4


def _blocks() -> Iterator[np.ndarray]:
    """1.6 GB in all, with singular values that fall by a fifth each."""
    random = np.random.default_rng(0)
    shapes = 0.8 ** np.arange(64)[:, None] * random.normal(size=(64, SIZE)) / math.sqrt(SIZE)
    for _ in range(BLOCKS):
        yield random.normal(size=(ROWS, 64)) @ shapes


def _stream(who: str, device: str) -> Row:
    product = sp.diags([-0.25, 1.0, -0.25], [-1, 0, 1], (SIZE, SIZE), format="csr")

    def work() -> np.ndarray:
        if who == "torchpod":
            return tp.pod(_blocks(), product=product, tol=TOL, device=device).modes.numpy(force=True)
        arrays = (NumpyVectorSpace.from_numpy(block.T) for block in _blocks())
        return inc_hapod(BLOCKS, arrays, TOL, 0.9, product=NumpyMatrixOperator(product))[0].to_numpy().T

    modes, cost = peak(work)
    rests = (block - block @ (product @ modes.T) @ modes for block in _blocks())
    error = math.sqrt(sum((rest.T * (product @ rest.T)).sum() for rest in rests) / (BLOCKS * ROWS))
    return {
        "work": f"POD of 1.6 GB in one pass, tol {TOL:g}",
        "who": who,
        "setting": f"{len(modes)} modes",
        "error": error,
        **cost,
    }


def streaming(setup: Setup) -> Iterator[Row]:
    mine, theirs = (in_new_process(_stream, who, setup.device) for who in ("torchpod", "pyMOR's HAPOD"))
    yield from (mine, theirs | {"ratio": float(theirs["seconds"]) / float(mine["seconds"])})
