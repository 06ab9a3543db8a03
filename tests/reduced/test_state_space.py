"""Linearization, responses and balanced truncation."""

import copy
import functools
import warnings

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.signal
import torch

import torchpod as tp
from tests.cases import gap, model, tensor, times
from torchpod.report.canvas import png

OMEGA = np.geomspace(1e-4, 1e7, 120)
HOT = {"hot": tp.Output(kind="max")}


def whole_space(**equations):
    fom = model(cells=12, **equations)
    states = torch.randn(60, 1, 25, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    with warnings.catch_warnings(action="ignore"):
        runs = [tp.Trajectory(times(1e-9, 60), states)]
        return tp.reduce(
            fom, runs, snapshots="standard", product="L2", nonlinearity="full"
        ).without_warnings()


@functools.cache
def slab():
    return whole_space(
        parameters={"q": 0, "wall": 300, "rho": 3, "k": 2},
        capacity={"T": "rho"},
        diffusion={"T": "k"},
        dirichlet={"left": {"T": "wall"}},
        flux={"right": {"T": "q"}},
        initial={"T": 300},
    )


def at_rest(inputs, outputs, **mu):
    return slab().linearize(inputs, outputs, mu)


def test_a_slab_has_its_transfer_functions():
    outputs = {"face": tp.Output(at=[1.0]), "mean": tp.Output(), "wall": tp.Output(over="left")}
    system, omega = at_rest(["q", "wall"], outputs, q=10.0), np.geomspace(0.01, 10, 12)
    m = np.sqrt(1j * omega * 3 / 2)
    expected = [
        [np.tanh(m) / (2 * m), 1 / np.cosh(m)],
        [(1 - 1 / np.cosh(m)) / (2 * m**2), np.tanh(m) / m],
        [0 * m, 1 + 0 * m],
    ]
    assert gap(system.frequency_response(omega), torch.tensor(np.array(expected)).permute(2, 0, 1)) < 2e-5
    assert gap(system.y0, tensor([305, 302.5, 300])) < 1e-9 and system.u0.tolist() == [10, 300]
    peer = scipy.signal.lsim(system.to_scipy(), np.tile([0, 1], (11, 1)), np.linspace(0, 1, 11))[1]
    assert gap(system.step_response(times(1, 11).flip(0)).flip(0)[..., 1], torch.tensor(peer)) < 1e-10


def test_inputs_in_any_term_give_the_change_of_a_solve():
    rom = whole_space(
        parameters={"g": 1.0, "rho": 2.0, "k": 1.0, "a": 1.0},
        capacity={"u": "1 + rho*x"},
        diffusion={"u": "k"},
        reaction={"u": "8 - a*u^2"},
        dirichlet={"left": {"u": "g^2"}},
        initial={"u": 1},
    )
    outputs, t, rest = (
        {**HOT, "mean": tp.Output()},
        tensor([0, 0.01, 0.3, 2]),
        rom.solve([0, 100], rtol=1e-11),
    )
    steps = rom.linearize(list(rom.defaults), outputs, at=rest).step_response(t)
    moved = {
        name: value + 1e-4 * tensor([[1.0], [-1]]) * torch.eye(4)[k]
        for k, (name, value) in enumerate(rom.defaults.items())
    }
    y = torch.stack(list(rom.measure(rom.solve(t, moved, rest, rtol=1e-11), outputs).values()), 1)
    assert gap(steps[1:], (y[1:, :, 0] - y[1:, :, 1]) / 2e-4) < 1e-5


def test_away_from_rest_a_capacity_acts_too():
    rom, mu = slab(), {"q": 10.0, "rho": 3.0}
    c = rom.solve([0, 0.2], mu).coefficients[-1]
    system = rom.linearize(["rho"], HOT, mu, at=c)
    assert gap(system.B[:, 0], -rom(0, c, mu) / 3) < 1e-9 and not system.D.any()


def test_it_is_differentiable():
    k = tensor(2.0, grad=True)
    gain = at_rest(["q"], HOT, q=1.0, k=k).frequency_response(0).real.sum()
    assert float(torch.autograd.grad(gain, k)[0]) == pytest.approx(-1 / 4)
    with torch.inference_mode():
        system = copy.deepcopy(slab()).linearize(
            ["q", "k"], HOT, {"q": 1.0}, at=slab().solve([0, 100], {"q": 1.0})
        )
    assert gap(system.step_response([100]), tensor([1 / 2, -1 / 4])) < 1e-8


def test_a_hot_spot_at_rest_is_where_the_input_will_put_it():
    with warnings.catch_warnings(action="error"):
        assert float(at_rest(["q"], HOT).frequency_response([0]).real) == pytest.approx(1 / 2)
    with pytest.warns(UserWarning, match="at several nodes"):
        two = whole_space(
            parameters={"p": 0, "q": 0},
            diffusion={"u": 1},
            flux={"left": {"u": "p - u"}, "right": {"u": "q - u"}},
            initial={"u": 0},
        )
        two.linearize(["p", "q"], HOT, at=two.solve([0]))


@functools.cache
def heated():
    fom = model(
        cells=6,
        parameters={"P": 0, "h": 1, "air": 300},
        diffusion={"T": 1},
        reaction={"T": "P*x"},
        flux={"left": {"T": "0.1*(air - T)"}, "right": {"T": "h*(air - T)"}},
        initial={"T": 300},
    )
    return tp.greedy(fom, times(2, 9), {"P": (0, 100), "h": (1, 10)})


def test_an_input_that_does_nothing_does_not_move_the_hot_spot():
    with warnings.catch_warnings(action="error"):
        both, alone = (heated().linearize(inputs, HOT) for inputs in (["P", "h"], ["P"]))
    assert gap(both.C, alone.C) == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda rom: rom.linearize(["air"], {"mean": tp.Output()}), r"did not vary the inputs \['air'\]"),
        (lambda rom: rom.stepper(["P", "air"], HOT, dt=0.1), r"did not vary the inputs \['air'\]"),
        (lambda rom: rom.linearize(["P"], HOT, {"h": 50}, at=rom.solve([0, 1], {"P": 9})), "lies outside"),
        (lambda rom: rom.stepper(["P"], HOT, dt=1e-6).float(), "dt=1e-06 is short for torch.float32"),
        (lambda rom: rom.float().stepper(["P"], HOT, dt=1e-6), "dt=1e-06 is short for torch.float32"),
    ],
)
def test_what_the_model_cannot_answer_is_told(call, message):
    with pytest.warns(UserWarning, match=message):
        call(copy.deepcopy(heated()))


def hard_system(kind):
    random = np.random.default_rng(1)
    rates, b, c = -np.geomspace(1e-2, 1e6, 24), random.normal(size=(24, 2)), random.normal(size=(3, 24))
    a, b = np.diag(rates), b * np.sqrt(-rates)[:, None]
    a[2, 3], a[3, 2] = 4, -4
    if kind == "not minimal":
        b[5:12], c[:, 12:] = 0, 0
    if kind in ("closed", "unstable"):
        a[0, 0] = 0.3 * (kind == "unstable")
    turn = np.linalg.qr(random.normal(size=(24, 24)))[0]
    units = 10.0 ** random.integers(-9, 9, 24) if kind == "badly scaled" else np.ones(24)
    a, b, c = turn @ a @ turn.T, turn @ b, c @ turn.T
    return tp.StateSpace(a * units / units[:, None], b / units[:, None], c * units, np.ones((3, 2)))


@pytest.mark.parametrize("kind", ["stiff", "badly scaled", "not minimal", "closed", "unstable"])
def test_the_bound_holds_and_is_sharp(kind):
    system, omega = hard_system(kind), OMEGA[OMEGA > 1e-2]
    whole = hard_system("stiff" if kind == "badly scaled" else kind).frequency_response(omega)
    for order in (2, 4, 10, 18, 24):
        smaller = system.truncate(order)
        error = float(torch.linalg.matrix_norm(smaller.frequency_response(omega) - whole, 2).max())
        rounding = 1e-7 * float(whole.abs().max())  # that of A, whose rates span eight decades
        assert smaller.bound / 50 - rounding <= error <= smaller.bound + rounding
        assert len(smaller.A) == order or kind == "not minimal"
        assert (torch.linalg.eigvals(smaller.A).real > -1e-6).sum() == (kind in ("closed", "unstable"))


def test_the_bound_is_twice_the_tail():
    system = at_rest(["q", "wall"], {"mean": tp.Output()})
    a, b, c = (x.numpy() for x in (system.A, system.B, system.C))
    gramians = (
        scipy.linalg.solve_continuous_lyapunov(a, -b @ b.T),
        scipy.linalg.solve_continuous_lyapunov(a.T, -c.T @ c),
    )
    values = np.sort(np.sqrt(abs(np.linalg.eigvals(gramians[0] @ gramians[1]))))[::-1]
    assert system.truncate(2).bound == pytest.approx(2 * values[2:].sum(), rel=1e-3)
    assert system.truncate(5).truncate(2).bound == pytest.approx(system.truncate(2).bound)


def test_degenerate_systems():
    chain = tp.StateSpace([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], [[0]])
    assert chain.step_response([3]).item() == pytest.approx(4.5) and chain.truncate(2).bound == 0
    with pytest.raises(ValueError, match="2 modes do not decay"):
        chain.truncate(1)
    with pytest.raises(ValueError, match="omega=0 is a pole"):
        chain.frequency_response([1, 0])
    direct = tp.StateSpace(-np.eye(2), [[1], [0]], [[0, 1]], [[2]]).truncate(1)
    assert len(direct.A) == 0 and direct.step_response([1]) == 2 and direct.frequency_response([1]) == 2


def test_files_and_figures_keep_names_as_text(tmp_path):
    names = ["$\\frac{$ °C", "_1e3 "]
    system = at_rest(["q"], dict(zip(names, (tp.Output(), tp.Output(at=[1.0])), strict=True))).truncate(4)
    system.save(tmp_path / "s.mat")
    system.save(tmp_path / "s.NPZ")
    mat = scipy.io.loadmat(tmp_path / "s.mat")
    with np.load(tmp_path / "s.NPZ") as npz:
        assert [cell.item() for cell in mat["outputs"].ravel()] == npz["outputs"].tolist() == names
        for name in ("A", "B", "C", "D", "x0", "u0", "y0", "bound"):
            assert np.array_equal(npz[name], getattr(system, name))
            assert np.array_equal(mat[name].ravel(), npz[name].ravel())
    figure = tp.plot(system)
    assert len(figure.axes) == 3 and [text.get_text() for text in figure.axes[0].get_legend().texts] == names
    assert png(figure)
    (step,) = tp.plot(system, t=[0, 1, 100]).axes
    assert step.lines[1].get_ydata()[-1] == pytest.approx(0.5, abs=system.bound)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: slab().linearize("q", HOT), "must be a list of parameters"),
        (lambda: slab().linearize(["Q"], HOT), "Did you mean 'q'"),
        (lambda: slab().linearize(["q", "q"], HOT), "none twice"),
        (lambda: slab().linearize(["q"], {}), "outputs is empty"),
        (lambda: slab().linearize(["q"], HOT, {"k": [1, 2]}), "one point a call"),
        (lambda: slab().linearize(["q"], HOT, {"q": tp.Signal([0], [1])}), "is a signal"),
        (lambda: hard_system("stiff").step_response([-1]), "the step comes at 0"),
        (lambda: hard_system("stiff").truncate(25), "has 24 states"),
        (lambda: hard_system("stiff").save("s.txt"), "must end in .mat or .npz"),
        (lambda: tp.StateSpace([[1]], [[1]], [[1, 2]], [[0]]), r"C has shape \(1, 2\)"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
