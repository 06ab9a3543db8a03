"""Linear models, propagated in their eigenvectors."""

import functools
import math
import warnings

import numpy as np
import pytest
import torch

import torchpod as tp
from tests.cases import gap, model, tensor, times
from torchpod.solvers import exact

T = tensor([0.5, 0.5, 0.501, 0.6, 1.5, 3])
KNOTS = tensor(
    [0.2, 0.55, 0.6, 0.9, 1.7, 2.5]
)  # one is an output time, and the solve goes on beyond the last
VALUES = tensor([1.0, -2.0, 0.5, 3.0, 0.0, 1.5])
WALLS = {
    "dirichlet": {"left": {"u": "g"}},
    "flux": {"right": {"u": "k*(2 - u)"}},
    "reaction": {"u": "g*x - u + q^2"},
}
PROBLEMS = {
    "closed": {"reaction": {"u": "g"}},  # it has the eigenvalue zero
    "walls": WALLS,
    "capacity": {**WALLS, "capacity": {"u": "1 + k*x"}},
    "flow": {**WALLS, "velocity": {"u": [8]}},  # complex ones
    "growing": {"reaction": {"u": "u/2 + g*q + t"}},
}
STEPS = {"method": "implicit", "rtol": 1e-11, "atol": 1e-12}


@functools.cache
def rod(name):
    """Its modes span the whole space."""
    fom = model(
        cells=8,
        parameters={"k": 1, "g": 1, "q": 0.5},
        diffusion={"u": "k"},
        initial={"u": "cos(pi*x)"},
        **PROBLEMS[name],
    )
    states = torch.randn(40, 1, 17, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    with warnings.catch_warnings(action="ignore"):
        rom = tp.reduce(fom, [tp.Trajectory(times(1e-9, 40), states)], snapshots="standard", product="L2")
    return rom.without_warnings()


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize(
    ("t", "mu"),
    [
        (T, None),
        (T, {"g": [0.0, 3.0]}),
        (torch.stack([T, 2 * T], 1), {"k": [0.5, 2.0], "g": [[1.0], [-1.0]]}),
        (T, {"g": tp.Signal(KNOTS, VALUES), "q": tp.Signal([0, 1, 2], [0, 2, 1], kind="step")}),
        (KNOTS, {"g": tp.Signal(KNOTS, torch.stack([VALUES, -VALUES], 1), kind="step")}),
        (torch.stack([T, 2 * T], 1), {"k": [0.5, 2.0], "g": tp.Signal(KNOTS, VALUES)}),
    ],
)
def test_it_gives_what_the_steps_give(name, t, mu):
    out, expected = rod(name).solve(t, mu), rod(name).solve(t, mu, **STEPS)
    assert out.stats["method"] == "exact"
    assert gap(out.states, expected.states) < 1e-9
    assert torch.equal(out.coefficients[0], expected.coefficients[0])
    assert torch.equal(out.stats["reached"], expected.stats["reached"])


@pytest.mark.parametrize("name", ["closed", "capacity", "flow"])
@pytest.mark.parametrize("kind", ["linear", "step"])
def test_its_gradients_are_those_of_the_steps(name, kind):
    rom = rod(name)
    given = tensor([0.7, 1.3]), VALUES.clone(), torch.linspace(-1, 1, rom.dimension, dtype=torch.float64)

    def gradients(**options):
        k, values, start = (x.clone().requires_grad_() for x in given)
        out = rom.solve(T, {"k": k, "g": tp.Signal(KNOTS, values, kind=kind)}, start, **options)
        assert (out.stats["method"] == "exact") == (not options)
        return torch.autograd.grad(out.states.sin().sum(), (k, values, start))

    for found, expected in zip(gradients(), gradients(**STEPS), strict=True):
        assert gap(found, expected) < 1e-7


def test_transforms_and_second_derivatives():
    def last(p):
        return rod("capacity").solve(T, {"k": p[0], "g": tp.Signal(KNOTS, p[1] * VALUES)}).states[-1, 0, 5]

    p, gradient = tensor([0.8, 1.1]), torch.func.grad(last)
    assert gap(torch.func.jacfwd(last)(p), gradient(p)) < 1e-10
    differences = torch.stack(
        [(gradient(p + h) - gradient(p - h)) / 2e-4 for h in 1e-4 * torch.eye(2).double()]
    )
    assert gap(torch.autograd.functional.hessian(last, p), differences) < 1e-6


SPECTRA = {
    "repeated": np.diag([-2.0, -2, -2, -300, -300, 0]),
    "close": np.diag([-2.0, -2 + 1e-9, -2.001, -2.004, 1e-14, 0]),
    "stiff": np.diag([-1e6, -1e6, -1e3, -1, -1e-3, 0.3]),
    "complex": np.kron(np.eye(3), [[-0.1, 5], [-5, -0.1]]),
    "undamped": np.kron(np.diag([1, 1, 0]), [[0, 5.0], [-5, 0]]),
}


@pytest.mark.parametrize("name", SPECTRA)
def test_the_kernel_and_its_twin_agree_in_both_modes(name):
    random = np.random.default_rng(0)
    turn = np.linalg.qr(random.normal(size=(6, 6)))[0]
    pieces = exact.Pieces.of(T.numpy()[:, None], [KNOTS.numpy()])
    arrays = [random.normal(size=shape) for shape in [(2, 6), (1, 2, 6), (2, pieces.lengths.size, 2, 2)]]
    arrays.insert(1, (turn @ SPECTRA[name] @ turn.T)[None])
    given = tuple(torch.from_numpy(a).requires_grad_() for a in arrays)
    dots, bar = (
        tuple(torch.from_numpy(random.normal(size=a.shape)) for a in arrays),
        random.normal(size=(6, 2, 6)),
    )

    def results(function):
        out, tangent = torch.autograd.functional.jvp(function, given, dots)
        return out, tangent, *torch.autograd.grad(function(*given), given, torch.from_numpy(bar))

    found = results(lambda *x: exact.in_eigenvectors(pieces, *x, None, 1e-8))
    for own, twin in zip(found, results(functools.partial(exact.by_exponentials, pieces)), strict=True):
        assert gap(own, twin) < (1e-8 if name == "stiff" else 1e-10)


def test_a_jordan_block_is_declined():
    pieces, ones = exact.Pieces.of(np.array([[0.0], [2]])), torch.ones(1, 1, 1, 1, dtype=torch.float64)
    given = tensor([[1.0, 0]]), tensor([[[-1.0, 1], [0, -1]]]), tensor([[[0.0, 0]]]), ones
    assert exact.in_eigenvectors(pieces, *given, None, 1e-8) is None
    assert gap(exact.by_exponentials(pieces, *given)[1, 0], tensor([1, 2]) * math.exp(-2)) < 1e-14


def test_a_large_batch_is_solved_in_parts(monkeypatch):
    t, mu = torch.stack([T, 2 * T, 3 * T], 1), {"k": [0.5, 1, 2], "g": tp.Signal(KNOTS, VALUES)}
    whole = rod("walls").solve(t, mu).coefficients
    monkeypatch.setattr("torchpod.reduced.solving.exact._MOST_NUMBERS", 600)
    assert gap(rod("walls").solve(t, mu).coefficients, whole) < 1e-12


def test_what_has_no_closed_form_takes_steps():
    rom, ramp = rod("walls"), tp.Signal(KNOTS, 1 + VALUES**2)
    for t, mu in [(T, {"q": ramp}), (T, {"k": ramp}), (T.clone().requires_grad_(), {"g": ramp})]:
        assert rom.solve(t, mu).stats["method"] != "exact"
    assert rom.solve(T, max_steps=2, on_failure="mark").failed
    with pytest.raises(ValueError, match="initial is nan"):
        rom.solve(T, None, [math.nan] * rom.dimension)
