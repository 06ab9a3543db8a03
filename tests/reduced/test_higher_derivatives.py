"""A derivative of any order is right, or comes with a warning. The problem is u' = -k u², so u = 1 / (1 + k t)."""

import pytest
import torch

from tests.cases import BACKENDS, scalar, tensor

pytestmark = pytest.mark.filterwarnings("error:.*[dD]erivative")


@pytest.fixture(scope="module")
def decay():
    return scalar("-k*u^2", k=1.0)


def solved(rom, t, k, **options):
    return rom.solve(torch.stack([0 * t.detach(), t]), {"k": k}, rtol=1e-6, **options).coefficients[1, 0]


def derivative(y, *variables):
    for x in variables:
        (y,) = torch.autograd.grad(y, x, create_graph=True)
    return y


@pytest.mark.parametrize("backend", BACKENDS)
def test_derivatives_in_time_are_right_to_the_fourth_and_then_warn(decay, backend):
    t, k = tensor(0.3, grad=True), tensor(1.0)
    fourth = derivative(solved(decay, t, k, backend=backend), *[t] * 4)
    assert fourth.item() == pytest.approx(24 / 1.3**5, rel=1e-4)
    with pytest.warns(UserWarning, match="up to the fourth"):
        derivative(fourth, t)


def test_a_loss_on_the_second_derivative_in_time_has_its_gradient(decay):
    t, k = tensor(0.3, grad=True), tensor(1.0, grad=True)
    derivative(solved(decay, t, k), t, t).backward()
    assert k.grad.item() == pytest.approx(derivative(1 / (1 + k * t), t, t, k).item(), rel=1e-4)
    assert t.grad.item() == pytest.approx(-6 / 1.3**4, rel=1e-4)


@pytest.mark.parametrize("backend", ["compiled", "torch"])
def test_the_implicit_method_warns_of_a_third_derivative(decay, backend):
    t, k = tensor(0.3), tensor(1.0, grad=True)
    second = derivative(solved(decay, t, k, method="implicit", backend=backend), k, k)
    assert second.item() == pytest.approx(2 * 0.3**2 / 1.3**3, rel=1e-5)
    with pytest.warns(UserWarning, match="up to the second"):
        derivative(second, k)


@pytest.mark.parametrize(
    "transform", [torch.func.jacrev, pytest.param(torch.func.jacfwd, marks=pytest.mark.long)]
)
def test_so_it_does_under_transforms_with_python_code(decay, transform):
    def u(k):
        closure = lambda t, c, mu: -k * c * c  # noqa: E731
        return solved(decay, tensor(0.01), 0.0, method="implicit", backend="torch", closure=closure)

    second = transform(transform(u))
    assert second(tensor(1.0)).item() == pytest.approx(2e-4 / 1.01**3, rel=1e-5)
    with pytest.warns(UserWarning, match="up to the second"):
        transform(second)(tensor(1.0))
