"""What the torch backend promises beyond the tests that all backends share."""

import math
import threading

import pytest
import torch
from torch import nn
from torch.autograd import forward_ad
from torch.utils._python_dispatch import TorchDispatchMode

from tests.cases import gap, scalar, small_rom, tensor, times

methods = pytest.mark.parametrize("method", ["explicit", "implicit"])


@pytest.fixture(scope="module")
def decay():
    return scalar("-k*u", k=1)


def end(rom, closure, mu=None, t=(0, 1), **options):
    return rom.solve(t, mu, closure=closure, backend="torch", rtol=1e-6, **options).coefficients[-1, ..., 0]


def test_each_member_takes_the_steps_that_it_would_take_alone(decay):
    k = tensor([0.1, 30, 3, 0.2])
    batch = decay.solve([0, 1], {"k": k}, backend="torch")
    alone = [decay.solve([0, 1], {"k": value}, backend="torch") for value in k]
    assert batch.stats["steps"].tolist() == [int(out.stats["steps"]) for out in alone]
    assert len(set(batch.stats["steps"].tolist())) > 2


@methods
def test_a_failed_member_does_not_reach_the_gradient_of_a_weight(method, decay):
    weight = tensor(1.0, grad=True)
    u = end(
        decay,
        lambda t, c, mu: weight * (2 - c).sqrt() * 0 + weight * c,
        {"k": [1, -9]},
        method=method,
        on_failure="mark",
    )
    assert u.isnan().tolist() == [False, True]
    assert float(torch.autograd.grad(u[0], weight)[0]) == pytest.approx(1, rel=1e-5)


@pytest.mark.parametrize("method", ["explicit", pytest.param("implicit", marks=pytest.mark.long)])
def test_every_kind_of_derivative_in_a_weight(method, decay):
    def u(weight):
        return end(decay, lambda t, c, mu: weight * c * float(t > -1), t=(0, 0.2), method=method)

    weight, value = tensor(0.5, grad=True), math.exp(-0.1)
    first = torch.autograd.grad(u(weight), weight, create_graph=True)[0]
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(u(forward_ad.make_dual(weight.detach(), tensor(1.0)))).tangent
    found = [
        first,
        tangent,
        torch.func.grad(u)(weight),
        *torch.autograd.grad(first, weight),
        torch.func.hessian(u)(weight),
    ]
    assert torch.stack(found).tolist() == pytest.approx([0.2 * value] * 3 + [0.04 * value] * 2, rel=1e-5)


def test_a_weight_that_is_used_only_late_has_its_gradient(decay):
    weight = tensor(0.5, grad=True)
    u = end(decay, lambda t, c, mu: weight * c if t > 0.5 else 0 * c, t=(0, 0.5, 1))
    assert float(torch.autograd.grad(u, weight)[0]) == pytest.approx(0.5 * math.exp(-0.75), rel=1e-5)


def test_a_gradient_belongs_to_the_code_as_it_was_at_the_solve(decay):
    weight, total = tensor(0.5, grad=True), 0
    for scale in (1.0, 2.0):
        total = total + end(decay, lambda t, c, mu: weight * (scale * c))  # noqa: B023
    assert float(torch.autograd.grad(total, weight)[0]) == pytest.approx(math.exp(-0.5) + 2, rel=1e-5)
    u = end(decay, lambda t, c, mu: weight * c)
    with torch.no_grad():
        weight += 1
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        u.backward()


class Doubled(torch.autograd.Function):
    """It writes where torch cannot see."""

    @staticmethod
    def forward(context, x):
        out = torch.zeros_like(x)
        out.numpy()[:] = 2 * x.detach().numpy()
        return out

    @staticmethod
    def backward(context, bar):
        return 2 * bar


@pytest.mark.parametrize(
    "doubled", [Doubled.apply, lambda c: c.clone().mul_(2), lambda c: c * (2 + 1e-9 * torch.rand(()))]
)
def test_code_that_writes_or_draws_has_its_gradient(doubled, decay):
    weight = tensor(0.5, grad=True)
    u = end(decay, lambda t, c, mu: weight * doubled(c))
    state = torch.get_rng_state()
    assert float(torch.autograd.grad(u, weight)[0]) == pytest.approx(2, rel=1e-5)
    assert torch.equal(torch.get_rng_state(), state)


def test_a_gradient_belongs_to_the_buffers_as_they_were_at_the_solve():
    rom, k = scalar("-k*u", k=1), tensor(1.0, grad=True)
    u = end(rom, None, {"k": k})
    rom.linear.mul_(2)
    assert float(torch.autograd.grad(u, k)[0]) == pytest.approx(-math.exp(-1), rel=1e-5)


def test_code_may_hold_a_value_for_each_member(decay):
    gains = tensor([[0.0], [1.0], [-40.0], [0.5]])
    assert gap(end(decay, lambda t, c, mu: gains * c, {"k": [1] * 4}), (gains[:, 0] - 1).exp()) < 1e-5


@pytest.mark.parametrize(("cosine", "own_times"), [(math.cos, False), (torch.cos, True)])
def test_code_that_reads_the_time_is_not_called_for_each_member(cosine, own_times, decay):
    calls, t = [], times(1, 2)[:, None] + times(1, 30) if own_times else times(1, 2)

    def closure(t, c, mu):
        calls.append(t.shape)
        return cosine(t) * c

    out = decay.solve(t, {"k": [1.0] * 30}, [1.0], closure=closure, backend="torch")
    assert gap(out.coefficients[-1, :, 0], (t[1].sin() - t[0].sin() - 1).exp()) < 1e-7
    assert set(calls) == {()}
    assert len(calls) < 2 * out.stats["evaluations"].max()


@pytest.mark.parametrize("gains", [1.0, [[1.0], [0.5]]])
def test_code_that_vmap_refuses_still_gets_each_members_time(gains, decay):
    t, gains = tensor([[0, 1], [1, 2]]), tensor(gains)
    u = end(decay, lambda t, c, mu: gains * math.cos(t) * c, t=t)
    assert gap(u, (gains.squeeze() * (t[1].sin() - t[0].sin()) - 1).exp()) < 1e-5


def test_the_gradient_in_the_output_times_of_a_stiff_solve():
    t = times(1, 8).requires_grad_()
    out = scalar("cos(t) - 1e7*(u - sin(t))", initial=0).solve(
        t, backend="torch", method="implicit", rtol=1e-6
    )
    assert gap(torch.autograd.grad(out.coefficients[1:].sum(), t)[0][1:], t[1:].cos()) < 1e-4


class TF32(TorchDispatchMode):
    """Rounds the factors of a matrix product to ten bits, as a GPU does where it may."""

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        if (
            operator.overloadpacket.__name__ in ("mm", "addmm", "bmm")
            and torch.backends.cuda.matmul.allow_tf32
        ):
            args = (*args[:-2], *map(rounded, args[-2:]))
        return operator(*args, **(kwargs or {}))


def rounded(x):
    return (x.view(torch.int32) & -(2**13)).view(x.dtype) if x.dtype == torch.float32 else x


def test_tf32_reaches_neither_a_solve_nor_its_network_and_stays_on_around_it():
    rom, layer, a = small_rom().float(), nn.Linear(8, 8), torch.tensor([0.9, 1.1], requires_grad=True)

    def solve():
        out = rom.solve([0, 0.3], {"a": a}, closure=lambda t, c, mu: layer(c), backend="torch")
        return out.coefficients, out.stats["steps"], rom(0, out.coefficients[-1])

    expected, x = solve(), torch.rand(4, 4)
    torch.set_float32_matmul_precision("high")
    try:
        with TF32():
            found, coarse = solve(), x @ x
        assert torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert gap(coarse, x @ x) > 1e-5
    assert all(map(torch.equal, found, expected))


@pytest.mark.parametrize("backend", ["auto", "torch", "torchdiffeq"])
def test_forward_mode_in_one_thread_does_not_change_another(backend, decay):
    results = []

    def solve():
        results.append(decay.solve([0, 1], {"k": tensor(1.0, grad=True)}, backend=backend))

    solve()
    with forward_ad.dual_level():
        thread = threading.Thread(target=solve)
        thread.start()
        thread.join()
    assert results[1].stats == results[0].stats
    assert torch.equal(results[1].coefficients, results[0].coefficients)
