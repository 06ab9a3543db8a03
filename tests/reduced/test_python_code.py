"""Python code in the rate gets what an eager integrator would give it. The model is u' = -k u."""

import math

import numpy as np
import pytest
import torch
from torch import nn

import torchpod as tp
from tests.cases import gap, scalar, small_rom, tensor

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
in_python = pytest.mark.parametrize("backend", ["torch", "torchdiffeq"])
START = tensor([[1.0], [2.0], [-3.0], [4.0]])


@pytest.fixture(scope="module")
def decay():
    return scalar("-k*u", k=1)


def end(rom, closure, k=1.0, start=START, t=(0, 1), backend="torch", **options):
    return rom.solve(t, {"k": k}, start, closure=closure, backend=backend, rtol=1e-7, **options).coefficients[
        -1
    ]


@pytest.mark.parametrize("method", ["explicit", "implicit"])
def test_code_that_mixes_the_members_sees_them_at_one_time(method, decay):
    k = tensor([0.1, 9, 1, 3])
    exact = torch.matrix_exp(0.25 - k.diag()) @ START
    assert (
        gap(end(decay, lambda t, c, mu: c.mean(0).expand_as(c), k, backend="auto", method=method), exact)
        < 1e-6
    )


def test_so_does_code_that_mixes_them_only_later(decay):
    def closure(t, c, mu):
        return (0.5 - c.mean(0)).relu() ** 4 * c

    k = tensor([0.1, 9, 1, 3])
    assert not closure(0, START, None).any()
    assert (
        gap(end(decay, closure, k, t=(0, 3)), end(decay, closure, k, t=(0, 3), backend="torchdiffeq")) < 1e-5
    )


def test_code_that_does_not_mix_them_leaves_each_its_own_steps(decay):
    out = decay.solve([0, 1], {"k": [0.1, 30]}, closure=lambda t, c, mu: -c.sort(-1).values)
    assert out.stats["backend"] == "torch" and out.stats["steps"][0] < out.stats["steps"][1]


def test_what_mixing_rules_out_is_said(decay):
    def closure(t, c, mu):
        return c.mean(0).expand_as(c)

    with pytest.raises(ValueError, match="same times"):
        end(decay, closure, t=[[0, 0, 0, 0], [1, 2, 3, 4]])
    with pytest.warns(UserWarning, match="gradient is inexact"):
        end(decay, closure, tensor(1.0, grad=True), t=(0, 0.01), method="implicit")
    assert end(decay, closure, [1, -400, 1, 1], on_failure="mark", max_steps=5).isnan().all()


def test_the_implicit_method_gives_the_code_the_callers_shape(decay):
    shapes, weight = set(), tensor(0.5, grad=True)

    def closure(t, c, mu):
        shapes.add((t.shape, c.shape, mu["k"].shape))
        return weight * c

    u = end(decay, closure, start=START.view(2, 2, 1), t=(0, 0.1), method="implicit")
    assert shapes == {((), (2, 2, 1), (2, 2))}
    assert float(torch.autograd.grad(u.sum(), weight)[0]) == pytest.approx(0.4 * math.exp(-0.05), rel=1e-6)


def test_under_vmap_the_code_sees_one_slice(decay):
    def solve(start):
        return end(decay, lambda t, c, mu: -c * float(c.abs().sum()), start=start)

    size = START.abs()
    assert gap(torch.func.vmap(solve)(START), START / ((1 + size) * math.e - size)) < 1e-6


@in_python
def test_code_may_write_to_its_arguments(backend, decay):
    start, k = START.abs(), tensor([1.0, 2, 3, 4])

    def closure(t, c, mu):
        return c.mul_(mu["k"].sub_(1)[:, None])

    assert gap(end(decay, closure, k, start, backend=backend), START.abs() / math.e) < 1e-6
    assert torch.equal(start, START.abs()) and k.tolist() == [1, 2, 3, 4]


def test_code_that_reads_the_time_only_in_a_later_branch_gets_each_members_own(decay):
    def closure(t, c, mu):
        return torch.zeros_like(c) if (c == 1).all() or c.max() > 1 else 2 * t * c

    u = end(decay, closure, 1e-3, tensor([[1.0], [1.0]]), [[0, -1], [0.02, -0.9]])
    assert gap(u[1, 0], tensor(math.exp(0.81 - 1 - 1e-4))) < 1e-5


@in_python
def test_code_with_a_row_for_each_member_outlives_those_that_fail(backend, decay):
    gains = tensor([[0.5], [50.0], [0.0], [-1.0]], grad=True)
    k, t = [1, -500, math.nan, 1], [[0, 0, 0, 0], [1, 2, 1, 1]]
    u = end(decay, lambda t, c, mu: gains * c, k, t=t, backend=backend, on_failure="mark", max_steps=40)
    assert u.isnan()[:, 0].tolist() == [False, True, True, False]
    (found,) = torch.autograd.grad(u[[0, 3]].sum(), gains)
    assert gap(found[:, 0], tensor([math.exp(-0.5), 0, 0, 4 * math.exp(-2)])) < 1e-5


def test_dropout_in_training_mode_is_named_at_once(decay):
    dropout = nn.Dropout(0.5)
    torch.manual_seed(0)
    with pytest.warns(UserWarning, match=r"Call eval\(\)"), pytest.raises(tp.SolverError):
        end(decay, lambda t, c, mu: dropout(c), start=torch.ones(32, 1), backend="auto", max_steps=3)


def test_a_float32_network_in_a_float64_model_gets_the_remedy(decay):
    layer = nn.Linear(1, 1)
    with pytest.raises(RuntimeError, match=r"Call \.double\(\) on the network"):
        end(decay, lambda t, c, mu: layer(c), backend="auto")


@pytest.mark.parametrize("backend", ["compiled", "torch"])
def test_a_switch_whose_time_has_a_gradient_warns(backend, decay):
    onset, k, options = tensor(0.3, grad=True), tensor(0.3, grad=True), {"backend": backend, "t": (0, 0)}
    end(decay, lambda t, c, mu: onset * (t > mu["k"][:, None]) * c, **options)
    end(decay, lambda t, c, mu: torch.where(onset * t * c > 0, c, 0), **options)
    with pytest.warns(UserWarning, match="switches at a time"):
        end(decay, lambda t, c, mu: (t > onset) * c, **options)
    with pytest.warns(UserWarning, match="switches at a time"):
        end(decay, lambda t, c, mu: (t - mu["k"]).sign()[:, None] * c, k, **options)


def test_a_marked_member_does_not_reach_a_gradient_through_the_norm():
    rom, a = small_rom(), tensor(1.0, grad=True)

    def slope(nu):
        out = rom.solve([0, 1], {"a": a, "nu": nu}, on_failure="mark")
        return torch.autograd.grad(rom.norm(out.coefficients, out.mu)[:, 0].sum(), a)[0]

    assert gap(slope([0.05, math.nan]), slope([0.05])) < 1e-7


def test_a_whole_graph_takes_lists_and_arrays(decay):
    def solve(k):
        return decay.solve(np.array([0.0, 1.0]), {"k": tp.Signal([0, 1], k)}, [1.0]).coefficients[-1]

    assert (
        gap(torch.compile(solve, fullgraph=True, backend="eager")(tensor([1.0, 3.0])), tensor(math.exp(-2)))
        < 1e-7
    )
