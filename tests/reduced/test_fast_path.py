"""The short path of a plain solve against the general one."""

import copy
import math
import weakref

import numpy as np
import pytest
import torch

import torchpod as tp
from tests.cases import model, scalar, small_rom, tensor, times
from torchpod.reduced.solving import dispatch

T = times(2, 9)


@pytest.fixture(scope="module")
def rom():
    rom = small_rom()
    rom.solve(T)
    return rom


@pytest.mark.parametrize(
    ("t", "mu", "initial"),
    [
        (T, None, None),
        ([0, 1, 1, 2.5], {"a": 1}, np.full(8, 0.1)),
        (T.float(), {"nu": tensor(0.04)}, [0] * 8),
    ],
)
def test_it_gives_what_the_general_path_gives(rom, t, mu, initial, monkeypatch):
    expected = rom.solve(t, mu, initial, progress=True)
    monkeypatch.delattr(dispatch, "solution")
    found = rom.solve(t, mu, initial)
    for name in ("t", "coefficients", "mu", "states", "failed"):
        torch.testing.assert_close(getattr(found, name), getattr(expected, name), rtol=0, atol=0)
    assert str(found.stats) == str(expected.stats)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"t": [0, 2, 1]}, "t must increase"),
        ({"t": [0, math.nan, 1]}, "t is nan"),
        ({"mu": {"A": 1}}, "Did you mean 'a'"),
        ({"mu": {"a": math.nan}}, "is nan"),
        ({"mu": {"nu": -0.1}}, "cannot be negative"),
        ({"initial": np.zeros(7)}, "project"),
        ({"initial": [math.inf] * 8}, "initial is inf"),
    ],
)
def test_it_lets_no_bad_argument_through(rom, arguments, message):
    with pytest.raises(ValueError, match=message):
        rom.solve(**{"t": T, **arguments})


def test_a_start_that_is_kept_follows_its_buffer():
    rom = scalar("-u", initial=1.5)
    rom.solve(T).coefficients.zero_()
    assert float(rom.solve(T).coefficients[0]) == pytest.approx(1.5)
    rom.start.data.mul_(2)
    assert float(rom.solve(T).coefficients[0]) == pytest.approx(3.0)


@pytest.mark.parametrize("rtol", [1e-3, 1e-8])
def test_its_derivatives_are_those_of_the_general_path(rom, rtol, monkeypatch):
    def derivatives(**options):
        a, start = tensor(1.0, grad=True), tensor([0.1] * 8, grad=True)
        out = rom.solve(1 + T[:3], {"a": a}, start, rtol=rtol, **options)
        a.data.mul_(2)  # as an optimiser does
        first = torch.autograd.grad(out.states.square().sum(), (a, start), create_graph=True)
        return *first, *torch.autograd.grad(first[0], (a, start))

    expected = derivatives(progress=True)
    monkeypatch.delattr(dispatch, "solution")
    torch.testing.assert_close(derivatives(), expected, rtol=1e-10, atol=0)


def test_it_follows_every_change_of_the_model():
    rom, start = scalar("-k*u", k=1), tensor([1.0])

    def decay(**options):
        return -math.log(rom.solve([0, 1], None, start, method="explicit", **options).coefficients[-1].item())

    assert decay() == pytest.approx(1)
    rom.linear.data.mul_(2)
    assert decay() == pytest.approx(2)
    rom.linear = rom.linear * 2
    assert decay() == pytest.approx(4)
    rom.linear.requires_grad_()
    assert rom.solve([0, 0.1]).stats["backend"] == "torch"
    rom.linear.requires_grad_(False)
    with pytest.raises(ValueError, match="rtol"):
        decay(rtol=2.0)
    rom.register_forward_hook(lambda module, given, rate: rate / 4)
    assert decay() == pytest.approx(1)


def test_it_warns_of_a_jump_that_the_gradient_in_the_start_misses():
    with pytest.warns(UserWarning, match="'u' moves a jump"):
        scalar("-u - heaviside(u - 0.5)").solve([0, 0.1], None, tensor([1.0], grad=True))


def test_it_is_neither_copied_nor_keeps_the_buffers_alive():
    rom = copy.deepcopy(scalar("-u^2"))
    rom.solve(T)
    twin, basis = copy.deepcopy(rom), weakref.ref(rom.basis)
    del rom
    assert basis() is None and float(twin.solve([0, 1]).coefficients[-1]) == pytest.approx(0.5)


def test_a_field_is_checked_and_named_as_in_any_solve():
    fom = model(
        cells=4,
        degree=1,
        parameters={"g": tp.Field([1, "x"])},
        diffusion={"u": "1 + g"},
        initial={"u": "cos(pi*x)"},
    )
    runs = [fom.solve(T / 10, {"g": g}) for g in ([-0.9, 0.1], [0.1, -0.9])]
    rom = tp.reduce(fom, runs, snapshots="standard").without_warnings()
    assert rom.solve(T).mu["g"].tolist() == [0, 0]
    with pytest.raises(ValueError, match="cannot be negative"):
        rom.solve(T / 100, {"g[0]": -0.9, "g[1]": -0.9}, method="explicit")
