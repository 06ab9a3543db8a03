"""Stiff linear models, solved in their eigenvectors."""

import functools
import math
import warnings

import pytest
import torch

import torchpod as tp
from tests.cases import gap, model, tensor, times

T = tensor([0.5, 0.5, 0.501, 0.6, 1.5, 3])
WALLS = {
    "dirichlet": {"left": {"u": "g"}},
    "flux": {"right": {"u": "k*(2 - u)"}},
    "reaction": {"u": "g*x - u"},
}
PROBLEMS = {
    "closed": {"reaction": {"u": "g"}},  # it has the eigenvalue zero
    "walls": WALLS,
    "capacity": {**WALLS, "capacity": {"u": "1 + k*x"}},
    "flow": {**WALLS, "velocity": {"u": [1]}},
    "growing": {"reaction": {"u": "2*u"}},
}


@functools.cache
def rod(name):
    """Its modes span the whole space."""
    fom = model(
        cells=8,
        parameters={"k": 1, "g": 1},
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
    ],
)
def test_it_gives_what_the_steps_give(name, t, mu):
    out, expected = rod(name).solve(t, mu), rod(name).solve(t, mu, method="implicit", rtol=1e-10)
    assert (out.stats["method"] == "exact") == (name not in ("flow", "growing"))
    assert gap(out.states, expected.states) < 1e-8
    assert torch.equal(out.coefficients[1], expected.coefficients[0])
    assert torch.equal(out.stats["reached"], expected.stats["reached"])


def test_a_gradient_and_a_limit_still_take_steps():
    rom, g = rod("closed"), tensor(1.0, grad=True)
    mean = rom.mean(rom.solve(T, {"g": g}).coefficients)[-1, 0]
    assert float(torch.autograd.grad(mean, g)[0]) == pytest.approx(2.5)
    assert rom.solve(T, max_steps=2, on_failure="mark").failed
    with pytest.raises(ValueError, match="initial is nan"):
        rom.solve(T, None, [math.nan] * rom.dimension)
