"""A closure or a reaction that uses `torch.func` gives what the same function gives when written plainly."""

import contextlib

import pytest
import torch
from torch import func, nn

import torchpod as tp
from tests.cases import gap, model, scalar, tensor, times

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
START = tensor([[0.5], [1.0], [-0.7]])
with torch.random.fork_rng([]):
    torch.manual_seed(0)
    NETWORK = nn.Sequential(nn.Linear(1, 3), nn.Tanh(), nn.Linear(3, 1)).double()


def energy(t, c):
    # In forward mode, torch takes far longer for an elementwise product with a constant than for `dot`.
    return (c**3).sum()[None].dot((NETWORK[0].bias[0] * (1 + t) / 3).reshape(1))


def force(t, c):
    return NETWORK[0].bias[0] * (1 + t) * c**2


CODES = {
    "vmap": (lambda t, c: func.vmap(NETWORK)(c), lambda t, c: NETWORK(c)),
    "grad": (func.grad(energy, 1), force),
    "vmap of jacrev": (func.vmap(func.jacrev(energy, 1), (None, 0)), force),
    "jacfwd": (func.jacfwd(energy, 1), force),
}


def solved(code, **options):
    """The ends, and their gradients in a parameter, the starts and a weight."""
    k, start = tensor([0.5, 1.0, 2.0], grad=True), START.clone().requires_grad_()
    out = scalar("-k*u", k=1).solve(
        [0, 0.1], {"k": k}, start, closure=lambda t, c, mu: code(t, c), rtol=1e-7, **options
    )
    end = out.coefficients[-1]
    return end, *torch.autograd.grad(end.square().sum(), (k, start, NETWORK[0].bias))


@pytest.mark.parametrize("name", CODES)
@pytest.mark.parametrize(
    "options", [{}, {"backend": "torch"}, {"backend": "torchdiffeq"}, {"method": "implicit"}], ids=str
)
def test_a_closure_and_its_gradients(name, options):
    inside, plain = CODES[name]
    for found, expected in zip(solved(inside, **options), solved(plain), strict=True):
        assert gap(found, expected) < 1e-5


@pytest.mark.parametrize("mode", [contextlib.nullcontext, torch.no_grad, torch.inference_mode])
def test_a_time_that_only_a_transform_reads_is_each_members_own(mode):
    rom, t = scalar("-k*u", k=1), tensor([[0, 1, 2], [0.2, 1.3, 2.1]])
    with mode():
        found, expected = (
            rom.solve(t, None, START, closure=lambda t, c, mu, code=code: code(t, c)).coefficients
            for code in CODES["grad"]
        )
    assert gap(found, expected) < 1e-6


@pytest.mark.parametrize("name", ["vmap", "grad"])
def test_the_whole_solve_may_be_transformed_too(name):
    rom = scalar("-k*u", k=1)

    def loss(start, code):
        return rom.solve([0, 0.3], None, start, closure=lambda t, c, mu: code(t, c)).coefficients[-1].sum()

    assert gap(*(func.grad(loss)(START, code) for code in CODES[name])) < 1e-6


def test_the_compiled_backend_says_why_it_cannot():
    with pytest.raises(ValueError, match="calls autograd itself"):
        solved(CODES["grad"][0], backend="compiled")


@pytest.mark.parametrize("name", ["grad", "vmap"])
def test_a_reaction_in_both_models(name):
    def inside(u, x, t, mu):
        if name == "vmap":
            return -mu["k"][..., None] * func.vmap(lambda u: u**3, -1, -1)(u)
        return -mu["k"][..., None] * func.grad(lambda u: (u**4).sum() / 4)(u)

    def results(reaction):
        fom = model(
            cells=4, parameters={"k": 1.0}, diffusion={"u": 0.1}, reaction=reaction, initial={"u": "1 + x"}
        )
        runs = [fom.solve(times(0.3, 7), {"k": k}) for k in (1, 2)]
        k = tensor([1.2, 1.7], grad=True)
        end = tp.reduce(fom, runs, modes=4, snapshots="balanced").solve([0, 0.3], {"k": k}).states[-1]
        return runs[0].states, end, torch.autograd.grad(end.sum(), k)[0]

    plain = results(lambda u, x, t, mu: -mu["k"][..., None] * u**3)
    for found, expected in zip(results(inside), plain, strict=True):
        assert gap(found, expected) < 1e-5
