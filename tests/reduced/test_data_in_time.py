"""Signals, pulses and wall values in the reduced model, against exact solutions."""

import functools
import math
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchpod as tp
from tests.cases import BACKENDS, gap, model, scalar, tensor, times

backends = pytest.mark.parametrize("backend", BACKENDS)
integrators = pytest.mark.parametrize(
    ("backend", "method"),
    [("compiled", "explicit"), ("compiled", "implicit"), ("torch", "implicit"), ("torchdiffeq", "explicit")],
)
kinds = pytest.mark.parametrize("kind", ["linear", "step"])
pytestmark = pytest.mark.filterwarnings("error:.*(jump|second derivative)")

PULSES = {
    "box": "heaviside(t - s)*heaviside(s + w - t)/w",
    "hat": "max(0, 1 - abs(2*(t - s)/w - 1))*2/w",
    "bell": "exp(-(12*(t - s)/w - 6)^2)*12/(w*sqrt(pi))",
}


def unchecked(fom, values):
    """A model whose modes span the whole space, so that it is the full model."""
    nodes = len(fom.nodes)
    states = torch.randn(2 * nodes, 1, nodes, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    run = tp.Trajectory(times(1e-6, 2 * nodes), states, values)
    with warnings.catch_warnings(action="ignore"):
        return tp.reduce(
            fom, [run], snapshots="standard", product="L2", nonlinearity="full"
        ).without_warnings()


@functools.cache
def source(formula, **values):
    """The model of u' = formula from u = 0. `mean` reads u."""
    fom = model(cells=1, degree=1, parameters=values, diffusion={"u": 0}, reaction={"u": formula})
    return unchecked(fom, values)


@functools.cache
def rod(wall, initial, **values):
    data = {"diffusion": {"u": 0.1}, "dirichlet": {"right": {"u": wall}}, "initial": {"u": initial}}
    return unchecked(model(cells=5, parameters=values, **data), values)


def mean(rom, *arguments, **options):
    out = rom.solve(*arguments, **options)
    return rom.mean(out.coefficients, out.mu, out.t)[..., 0]


def far_end(rom, t, mu=None, **options):
    out = rom.solve(t, mu, **options)
    return rom.probe([0.0])(out.coefficients, out.mu, out.t)[-1, ..., 0, 0]


def ramp_response(s, w):
    """u(0, 5) in the rod, whose wall rises by one from t = s to s + w, by the Fourier series."""
    k = torch.arange(40, dtype=torch.float64)
    rates = 0.1 * ((k + 0.5) * math.pi) ** 2
    decays = (torch.exp(-rates * (5 - s - w)) - torch.exp(-rates * (5 - s))) / (rates * w)
    return 1 - (2 * (-1) ** k / ((k + 0.5) * math.pi) * decays).sum()


@settings(max_examples=30)
@given(
    st.sampled_from(list(PULSES)), st.floats(0, 1), st.floats(-5, -1), st.sampled_from(["auto", "implicit"])
)
def test_a_pulse_gives_its_dose(shape, place, exponent, method):
    w = 100 * 10**exponent
    dose = mean(
        source(PULSES[shape], s=1.0, w=1.0), [0, 100], {"s": place * (100 - w), "w": w}, method=method
    )
    assert float(dose[-1]) == pytest.approx(1, abs=1e-6)


@backends
@pytest.mark.parametrize("shape", PULSES)
def test_each_member_meets_its_own_pulse(shape, backend):
    s = times(99, 400 if backend == "compiled" else 2, start=0.3)
    doses = mean(source(PULSES[shape], s=1.0, w=1.0), [0, 100], {"s": s, "w": 1e-3}, backend=backend)
    assert float((doses[-1] - 1).abs().max()) < 1e-6


def test_a_train_of_pulses():
    rom = source("heaviside(sin(2*pi*t) - 0.9999)")
    assert float(mean(rom, [0, 300])[-1]) == pytest.approx(300 * math.acos(0.9999) / math.pi, rel=1e-7)


RAMP = "min(max((t - s)/w, 0), 1)"


@backends
@pytest.mark.parametrize(("start", "s", "w"), [(1, 0.913, 0.01), (0, 1.77, 0.1)])
def test_a_fast_wall(start, s, w, backend):
    u = far_end(rod(f"{start} + {RAMP}", start, s=1.0, w=1.0), [0, 5], {"s": s, "w": w}, backend=backend)
    assert float(u) == pytest.approx(start + float(ramp_response(s, w)), abs=1e-4)


@integrators
def test_gradients_in_the_times_of_a_walls_kinks(method, backend):
    s, w = tensor(1.0, grad=True), tensor(1.0, grad=True)
    u = far_end(rod(f"1 + {RAMP}", 1, s=1.0, w=1.0), [0, 5], {"s": s, "w": w}, backend=backend, method=method)
    found, exact = (torch.stack(torch.autograd.grad(f, [s, w])) for f in (u, ramp_response(s, w)))
    assert gap(found, exact) < 1e-3


@integrators
def test_the_gradient_in_the_time_of_a_walls_jump(method, backend):
    s = tensor(1.3, grad=True)
    u = far_end(rod("heaviside(t - s)", 0, s=1.0), [0, 5], {"s": s}, backend=backend, method=method)
    exact = ramp_response(s, 1e-6)
    assert gap(u, exact) < 1e-3
    assert gap(*(torch.autograd.grad(f, s)[0] for f in (u, exact))) < 1e-3


@integrators
def test_gradients_in_both_ends_of_a_dose(method, backend):
    s, w = tensor([0.5, 1.2], grad=True), tensor(0.25, grad=True)
    rom = source("heaviside(t - s)*heaviside(s + w - t) - u", s=1.0, w=1.0)
    u = mean(rom, [0, 2], {"s": s, "w": w}, backend=backend, method=method)[-1].sum()
    exact = (torch.exp(s + w - 2) - torch.exp(s - 2)).sum()
    for found, expected in zip(*(torch.autograd.grad(f, [s, w]) for f in (u, exact)), strict=True):
        assert gap(found, expected) < 1e-6


@backends
def test_a_root_in_time(backend):
    k = tensor(1.0, grad=True)
    u = mean(source("sqrt(k*t)", k=1.0), [0, 1], {"k": k}, backend=backend)[-1]
    assert float(torch.autograd.grad(u, k)[0]) == pytest.approx(1 / 3, rel=1e-6)
    fom = model(cells=5, diffusion={"u": 0.1}, dirichlet={"right": {"u": "sqrt(t)"}})
    # Duhamel's integral of the response to a step, with t = r^2
    r = (times(math.sqrt(5), 2001)[1:] + times(math.sqrt(5), 2001)[:-1]) / 2
    exact = sum(float(ramp_response(s * s - 1e-6, 1e-6)) for s in r[:-10].tolist()) * math.sqrt(5) / 2000
    assert float(far_end(unchecked(fom, {}), [0, 5], backend=backend)) == pytest.approx(exact, rel=1e-3)


@integrators
def test_a_clock_that_starts_late(method, backend):
    options = {"backend": backend, "method": method}
    assert float(scalar("-u").solve([1.7e9, 1.7e9 + 2], **options).coefficients[-1]) == pytest.approx(
        math.exp(-2)
    )
    q = tp.Signal(1.7e9 + np.array([0.5, 1, 1.5]), [0, 2, 0])
    assert float(mean(source("q", q=1.0), [1.7e9, 1.7e9 + 2], {"q": q}, **options)[-1]) == pytest.approx(
        1, rel=1e-5
    )


@integrators
def test_the_curvature_in_the_times(method, backend):
    rom, t = scalar("-u"), tensor([0, 0.5, 1])

    def total(t):
        return rom.solve(t, method=method, backend=backend).coefficients[1:].sum()

    exact = torch.func.hessian(lambda t: torch.exp(t[0] - t[1:]).sum())(t)
    assert gap(torch.autograd.functional.hessian(total, t), exact) < 1e-5
    if backend == "compiled":
        assert gap(torch.func.hessian(total)(t), exact) < 1e-5


@integrators
@kinds
def test_a_signal_and_its_gradient(kind, method, backend):
    """The solution of u' = -k(t) u is the exponential of the signal's integral."""
    knots, values = tensor([0.2, 0.5, 0.6, 1.7]), tensor([[1, 0.5], [3, -1], [0.5, 2], [2, 0]], grad=True)
    k = tp.Signal(knots, values, kind=kind)
    u = scalar("-k*u", k=1).solve([0, 2], {"k": k}, backend=backend, method=method).coefficients[-1, :, 0]
    heights = values[:-1] if kind == "step" else (values[1:] + values[:-1]) / 2
    exact = torch.exp(-0.2 * values[0] - knots.diff() @ heights - 0.3 * values[-1])
    assert gap(u, exact) < 1e-7
    assert gap(*(torch.autograd.grad(f.sum(), values)[0] for f in (u, exact))) < 1e-6


@functools.cache
def heated():
    """Parameters in the diffusion, a nonlinear term, a flux and a wall."""
    values = {"d": 0.1, "k": 1.0, "h": 0.5, "g": 1.0}
    data = {"diffusion": {"u": "d"}, "reaction": {"u": "-k*u^3"}, "initial": {"u": "g*x"}}
    walls = {"flux": {"left": {"u": "h*(1 - u)"}}, "dirichlet": {"right": {"u": "g"}}}
    return unchecked(model(cells=3, parameters=values, **data, **walls), values)


def schedules(kind, values):
    return {
        name: tp.Signal([0.1, 0.4, 0.7], row, kind=kind) for name, row in zip("dkhg", values, strict=True)
    }


VALUES = [[0.1, 0.03, 0.08], [1, 3, 0.5], [0.5, 0, 1], [1, 0.4, 1.3]]


@kinds
def test_signals_everywhere_agree_with_finite_differences(kind):
    rom, values, t = heated(), tensor(VALUES, grad=True), times(1, 8)

    def loss(values, **options):
        return rom.solve(t, schedules(kind, values), **options).states.square().sum()

    direction = torch.randn(4, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
    ends = [loss(values.detach() + step * direction, rtol=1e-12, atol=1e-14) for step in (1e-6, -1e-6)]
    for options in [*({"backend": b} for b in BACKENDS), {"method": "implicit"}]:
        value = loss(values, **options)
        assert gap(value, sum(ends) / 2) < 1e-7
        assert (
            gap((torch.autograd.grad(value, values)[0] * direction).sum(), (ends[0] - ends[1]) / 2e-6) < 1e-6
        )
    assert gap(torch.func.jvp(loss, (values.detach(),), (direction,))[1], (ends[0] - ends[1]) / 2e-6) < 1e-6


def test_readings_and_the_rate_take_signals():
    rom, mu, t = heated(), schedules("linear", tensor(VALUES)), tensor([0, 0.2499, 0.25, 0.2501, 0.9])
    out = rom.solve(t, mu, rtol=1e-11)
    c = out.coefficients
    assert gap(rom.probe([1.0])(c, mu, t)[:, 0, 0], mu["g"](t)) < 1e-13
    assert gap(rom.project(out.states, mu, t), c) < 1e-10
    assert gap(rom(0.25, c[2], mu), (c[3] - c[1]) / 2e-4) < 1e-6
    assert gap(rom(t, c, mu)[2], rom(0.25, c[2], mu)) < 1e-12
    with pytest.raises(ValueError, match="t is required"):
        rom.mean(c, mu)
    with pytest.raises(ValueError, match=r"mu\['d'\] does"):
        rom.periodic_orbit(mu)


def test_a_signal_that_leaves_the_range_warns_and_a_negative_diffusion_is_refused():
    with pytest.warns(UserWarning, match=r"mu\['k'\] = 2e\+09 lies outside"):
        scalar("-k*u", k=1).solve([0, 1], {"k": tp.Signal([0, 5, 6], [1, 1, 2e9])})
    with pytest.raises(ValueError, match="cannot be negative"):
        heated().solve([0, 1], {"d": tp.Signal([0, 0.5, 1], [0.1, -0.1, 0.1])})


def test_a_float32_model_tells_the_sides_of_a_jump_apart():
    rom = unchecked(
        model(cells=1, degree=1, diffusion={"u": 0}, parameters={"q": 1}, reaction={"u": "q"}), {}
    )
    q = tp.Signal([0, 70, 70.001], [0, 1000, 0], kind="step")
    for backend in BACKENDS:
        assert float(mean(rom.float(), [0, 100], {"q": q}, backend=backend)[-1]) == pytest.approx(1, rel=1e-4)
