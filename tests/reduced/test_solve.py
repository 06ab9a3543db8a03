import math
import warnings

import numpy as np
import pytest
import torch
import torchdiffeq
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from torch.utils.checkpoint import checkpoint
from tqdm import tqdm

import torchpod as tp
from tests.cases import BACKENDS, gap, model, scalar, small, small_rom, tensor, times

backends = pytest.mark.parametrize("backend", BACKENDS)
methods = pytest.mark.parametrize("method", ["explicit", "implicit"])
T = times(2, 9)


@backends
@methods
@pytest.mark.parametrize("rtol", [1e-4, 1e-8])
def test_the_error_follows_the_tolerance(backend, method, rtol):
    t = times(6, 400) ** 1.2
    out = scalar("u*cos(t)").solve(t, rtol=rtol, atol=rtol / 100, method=method, backend=backend)
    assert (out.stats["backend"], out.stats["method"]) == (backend, method)
    assert gap(out.coefficients[:, 0], t.sin().exp()) < 10 * rtol


@backends
def test_batch_axes_broadcast(backend):
    rom, a, nu = small_rom(), tensor([0.9, 1.0, 1.1]), tensor([[0.04], [0.06]])
    out = rom.solve(T, {"a": a, "nu": nu}, backend=backend)
    assert out.states.shape == (9, 2, 3, 2, 25)
    assert gap(out.states[:, 1, 2], rom.solve(T, {"a": 1.1, "nu": 0.06}).states) < 1e-7
    assert rom.solve(T, {"a": [1.0]}, backend=backend).coefficients.shape == (9, 1, 8)
    assert rom.solve(T, {"a": a[:0]}, backend=backend).coefficients.shape == (9, 0, 8)
    assert rom.solve([0.5], None, np.ones((4, 8)), backend=backend).coefficients.tolist() == [[[1.0] * 8] * 4]


@pytest.mark.parametrize("nonlinearity", ["deim", "tensor"])
def test_a_batch_on_several_threads_equals_its_members(nonlinearity):
    rom, a, threads = (
        small_rom(nonlinearity=nonlinearity),
        times(1.2, 301, start=0.8).requires_grad_(),
        torch.get_num_threads(),
    )
    torch.set_num_threads(3)
    try:
        out = rom.solve(T, {"a": a}).coefficients
        out.square().sum().backward()
    finally:
        torch.set_num_threads(threads)
    for member in (0, 150, 300):
        value = a[member].detach().requires_grad_()
        alone = rom.solve(T, {"a": value}).coefficients
        assert gap(out[:, member], alone) < 1e-10
        assert gap(a.grad[member], torch.autograd.grad(alone.square().sum(), value)[0]) < 1e-9


@pytest.mark.parametrize(
    "backend", ["compiled", "torch", pytest.param("torchdiffeq", marks=pytest.mark.long)]
)
def test_one_hard_member_among_easy_ones_keeps_its_accuracy(backend):
    w = torch.cat([torch.zeros(2000), torch.tensor([20.0])]).double()
    rom = scalar("w*u*cos(w*t)", reach=20, w=1)
    out = rom.solve(T, {"w": w}, rtol=1e-6, backend=backend).coefficients
    alone = rom.solve(T, {"w": 20}, rtol=1e-6, backend=backend).coefficients
    assert gap(out[:, -1, 0], (20 * T).sin().exp()) <= 2 * gap(alone[:, 0], (20 * T).sin().exp()) < 1e-4


@backends
@methods
def test_a_failing_member_is_named_or_marked(backend, method):
    rom, k = scalar("k*u^2", k=1), tensor([0.1, 1.0, -1.0, 0.2], grad=True)
    options = {"backend": backend, "method": method, "rtol": 1e-5}
    with pytest.raises(tp.SolverError, match=r"Member 1 .*'k': 1.0.* t = (1|0.9999)"):
        rom.solve(T, {"k": k}, **options)
    out = rom.solve(T, {"k": k}, on_failure="mark", **options)
    good = out.coefficients[-1, ~out.failed, 0]
    assert out.failed.tolist() == [False, True, False, False]
    assert out.coefficients[:, 1].isnan().all()
    assert gap(good, 1 / (1 - 2 * k[~out.failed])) < 1e-4
    assert torch.autograd.grad(good.sum(), k)[0].tolist() == pytest.approx(
        [2 / 0.64, 0, 2 / 9, 2 / 0.36], rel=1e-3
    )


@backends
def test_an_undefined_start_is_reported(backend):
    with pytest.raises(tp.SolverError, match="NaN or infinite at the start"):
        scalar("sqrt(u)").solve(T, None, [-1.0], backend=backend)


@backends
def test_a_late_pulse_is_not_missed(backend):
    out = scalar("exp(-100*(t - 7)^2)", initial=0).solve([0, 10], backend=backend)
    assert float(out.coefficients[-1]) == pytest.approx(math.sqrt(math.pi) / 10, rel=1e-7)


@backends
def test_stiffness_is_noticed_and_solved_as_scipys_radau_does(backend):
    t, k = times(5, 200), tensor([1.0, 1e7])
    out = scalar("-k*(u^3 - 2 - sin(3*t))", k=1).solve(t, {"k": k}, backend=backend)
    assert out.stats["method"] == ("implicit" if backend == "torchdiffeq" else "mixed")
    assert out.stats["steps"].max() < 1000
    for member, rate in enumerate(k.tolist()):
        options = {"args": (rate,), "rtol": 1e-11, "atol": 1e-13, "max_step": 5e-3}
        expected = solve_ivp(
            lambda t, u, k: -k * (u**3 - 2 - np.sin(3 * t)), (0, 5), [1], "Radau", t.numpy(), **options
        )
        assert gap(out.coefficients[:, member, 0], torch.from_numpy(expected.y[0])) < 1e-7


@backends
def test_a_stiff_decay_to_zero_is_noticed(backend):
    assert scalar("-k*u", k=1e8).solve(T, {"k": 1e8}, backend=backend).stats["steps"] < 1000


@backends
@methods
def test_the_gradient_of_a_strongly_damped_solution(backend, method):
    k = tensor(50.0, grad=True)
    end = (
        scalar("1 - k*u - 0.1*u^3", k=1)
        .solve([0, 1], {"k": k}, backend=backend, method=method)
        .coefficients[-1, 0]
    )
    u = float(end.detach())
    assert float(torch.autograd.grad(end, k)[0]) == pytest.approx(-u / (50 + 0.3 * u**2), rel=1e-5)


@backends
@pytest.mark.parametrize("k", [3.0, 3000.0])
def test_the_gradient_at_rest(backend, k):
    """The error estimate is zero there, and would allow steps that the gradient does not."""
    source, start = tensor(0.0, grad=True), tensor([0.0], grad=True)
    end = (
        scalar("s - k*u", k=1, s=0)
        .solve([0, 2], {"k": k, "s": source}, start, backend=backend)
        .coefficients[-1, 0]
    )
    gradients = [float(g) for g in torch.autograd.grad(end, [source, start])]
    assert gradients == pytest.approx([(1 - math.exp(-2 * k)) / k, math.exp(-2 * k)], rel=1e-6, abs=1e-12)


@backends
@pytest.mark.parametrize("method", ["auto", "explicit", "implicit"])
def test_the_gradient_in_a_fast_direction_that_the_state_does_not_excite(backend, method):
    t, start = tensor([0, 1e-3, 5e-3, 0.02, 0.3, 1.0]), tensor([0.0], grad=True)
    out = scalar("cos(t) - 400*(u - sin(t))").solve(t, None, start, rtol=1e-6, backend=backend, method=method)
    slopes = [float(torch.autograd.grad(u, start, retain_graph=True)[0]) for u in out.coefficients[:, 0]]
    assert slopes == pytest.approx((-400 * t).exp().tolist(), abs=1e-5)


TERMS = [
    "u*v",
    "u^2",
    "a*v^3",
    "u^2*v*b",
    "sin(a*u)",
    "u/(2 + b*v^2)",
    "exp(-a*u^2)*x",
    "cos(t*b)*v",
    "tanh(u - v)*a",
]


@settings(max_examples=12)
@given(
    st.lists(st.sampled_from(TERMS), min_size=4, max_size=4),
    st.sampled_from(["deim", "deim-quadrature", "tensor"]),
    st.booleans(),
)
def test_backends_and_finite_differences_agree_on_random_problems(terms, nonlinearity, implicit):
    if nonlinearity == "tensor":
        terms = [term if "(" not in term else TERMS[len(term) % 4] for term in terms]
    reaction = {"u": f"{terms[0]} - {terms[1]}/2 - u", "v": f"{terms[2]}/2 - {terms[3]} + a"}
    data = {"dirichlet": {"left": {"u": "a*b/2"}}, "initial": {"u": "a*cos(x)/2", "v": "x*b"}}
    fom, t = (
        model(
            cells=6,
            parameters={"a": 1, "b": 0.5},
            diffusion={"u": "0.1*a", "v": 0.02},
            reaction=reaction,
            **data,
        ),
        times(0.5, 9),
    )
    runs = [fom.solve(t, {"a": a, "b": a / 2}, rtol=1e-5) for a in (0.7, 1.1)]
    rom = tp.reduce(fom, runs, modes=5, nonlinearity=nonlinearity, snapshots="standard")
    weights = torch.randn(9, 5, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    point = torch.cat([tensor([0.9, 0.45]), rom.project(runs[0].states[0], runs[0].mu)]).requires_grad_()

    def loss(p, **options):
        return (rom.solve(t, {"a": p[0], "b": p[1]}, p[2:], **options).coefficients * weights).sum()

    steps = 1e-5 * torch.eye(7, dtype=torch.float64)
    tight = [loss(point.detach() + step, rtol=1e-12, atol=1e-14) for step in torch.cat([steps, -steps])]
    slopes = (torch.stack(tight[:7]) - torch.stack(tight[7:])) / 2e-5
    for backend in BACKENDS:
        value = loss(point, backend=backend, method="implicit" if implicit else "explicit")
        assert float(value.detach()) == pytest.approx(float(sum(tight)) / 14, abs=1e-6)
        assert gap(torch.autograd.grad(value, point)[0], slopes) < 1e-5


@methods
@pytest.mark.parametrize("backend", ["auto", "torchdiffeq"])
def test_second_derivatives(backend, method):
    k = tensor(0.5, grad=True)
    end = (
        scalar("-k*u^2", k=1)
        .solve([0, 1], {"k": k}, (2 * k)[None], backend=backend, method=method)
        .coefficients[-1, 0]
    )
    exact = 2 * k / (1 + 2 * k**2)
    second = [
        torch.autograd.grad(torch.autograd.grad(f, k, create_graph=True)[0], k)[0] for f in (end, exact)
    ]
    assert gap(*second) < 1e-6


@methods
def test_what_the_compiled_backend_cannot_differentiate_goes_to_torchdiffeq(method):
    rom, t = scalar("-u^2"), tensor([0.5, 1.5], grad=True)
    for backend in BACKENDS:
        out = rom.solve(t, method=method, backend=backend)
        slopes = torch.autograd.grad(out.coefficients[-1, 0], t)[0]
        assert slopes.tolist() == pytest.approx([0.25, -0.25], rel=1e-5)
    rom.scatter.requires_grad_()
    assert "an operator requires a gradient" in rom.solve(t, method=method).stats["reason"]
    with pytest.raises(ValueError, match="an operator requires a gradient"):
        rom.solve(t, backend="compiled")
    rom.solve([0, 1], method=method).coefficients[-1, 0].backward()
    assert float((rom.scatter.grad * rom.scatter.detach()).sum()) == pytest.approx(-0.25, rel=1e-5)


def test_functional_and_forward_mode_derivatives_of_a_solve():
    rom, k = scalar("-k*u^2", k=1), tensor(1.0)

    def end(k):
        return rom.solve([0.0, 1.0], {"k": k}).coefficients[-1, 0]

    with torch.autograd.forward_ad.dual_level():
        tangent = torch.autograd.forward_ad.unpack_dual(
            end(torch.autograd.forward_ad.make_dual(k, k))
        ).tangent
    batched = torch.autograd.functional.jacobian(end, k, vectorize=True)
    found = [torch.func.grad(end)(k), torch.func.jacrev(end)(k), tangent, batched]
    assert [float(slope) for slope in found] == pytest.approx([-0.25] * 4, rel=1e-6)
    assert torch.func.vmap(end)(tensor([1.0, 2.0])).tolist() == pytest.approx([1 / 2, 1 / 3], rel=1e-6)


def test_a_gradient_that_misses_a_jump_says_so():
    with pytest.warns(UserWarning, match="moves a jump"):
        out = scalar("2 - heaviside(u - s)", initial=-2.5, s=1).solve(T, {"s": tensor(0.5, grad=True)})
    assert float(out.coefficients[-1].detach()) == pytest.approx(1.0, rel=1e-6)


@backends
def test_a_guarded_root_has_a_gradient_where_it_is_cut_off(backend):
    k = tensor(2.0, grad=True)
    out = scalar("-k*u - sqrt(max(u, 0))", initial=-1, k=1).solve([0, 1], {"k": k}, backend=backend)
    assert float(torch.autograd.grad(out.coefficients[-1, 0], k)[0]) == pytest.approx(math.exp(-2), rel=1e-6)


def test_a_solution_keeps_the_times_and_parameters_that_it_was_solved_for():
    rom, t, a = small_rom(), T.clone(), tensor(1.0)
    out, expected = rom.solve(t, {"a": a}), rom.solve(T).states
    a += 0.1
    t += 2
    assert torch.equal(out.t, T)
    assert torch.equal(out.states, expected)


def test_an_operator_that_became_a_parameter_still_solves():
    rom = scalar("-u")
    rom.linear = torch.nn.Parameter(2 * rom.linear)
    with torch.no_grad():
        assert float(rom.solve([0, 1], backend="compiled").coefficients[-1]) == pytest.approx(math.exp(-2))


def test_interpolated_data_has_a_gradient_at_one_run_and_warns_beyond_its_times():
    fom = model(parameters={"a": 0.3}, diffusion={"u": 0.1}, reaction={"u": "exp(-9*(x - a - t/9)^2)"})
    rom, a = tp.reduce(fom, [fom.solve(times(2, 41))], tol=1e-7), tensor(0.3, grad=True)
    slope = torch.autograd.grad(rom.mean(rom.solve(T, {"a": a}).coefficients)[-1, 0], a)[0]
    means = [fom.mass.to_dense().sum(dim=0) @ fom.solve(T, {"a": b}).states[-1, 0] for b in (0.3001, 0.2999)]
    assert gap(slope, (means[0] - means[1]) / 2e-4) < 1e-3
    with pytest.warns(UserWarning, match=r"t from 0 to 4 leaves \[0, 2\]"):
        rom.solve(2 * T)


def test_a_pulse_in_a_callable_is_not_missed():
    fom = model(
        cells=2, diffusion={"u": 1}, reaction=lambda u, x, t, mu: 0 * u + torch.exp(-400 * (t - 7) ** 2)
    )
    run = fom.solve([0, 7, 10])
    for states in (run.states, tp.reduce(fom, [run]).solve([0, 10]).states):
        assert states[-1].numpy() == pytest.approx(math.sqrt(math.pi) / 20, rel=1e-6)
    with pytest.raises(ValueError, match="do not depend on t"):
        fom.periodic_orbit()


def test_leaving_the_range_warns_once():
    rom = small_rom()
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        for a in (0.8, 1.2, [1.0, 1.3], 1.4):
            rom.solve(T, {"a": a})
    assert [str(w.message)[:38] for w in seen] == ["mu['a'] = 1.3 lies outside [0.8, 1.2],"]
    assert seen[0].filename == __file__


@pytest.mark.parametrize("mu", [{"nu": 0.081}, {"a": 0.79}, {"a": 2.0}])
def test_it_warns_again_for_another_parameter_or_side_and_far_out(mu):
    rom = small_rom()
    for values in ({"a": 1.21}, mu):
        with pytest.warns(UserWarning, match="lies outside"):
            rom.solve(T, values)


def test_a_solution_brings_its_own_parameters_to_a_reading():
    rom = small_rom()
    out = rom.solve(T, {"a": [0.8, 1.2]})
    for reading in (rom.mean, rom.norm, rom.reconstruct, rom.probe([[0.9]])):
        assert torch.equal(reading(out), reading(out.coefficients, out.mu))
        assert gap(reading(out), reading(out.coefficients)) > 0.05


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"t": [1, 0]}, "t must increase"),
        ({"mu": {"A": 1}}, "Did you mean 'a'"),
        ({"mu": {"a": [1, math.nan]}}, r"mu\['a'\] is nan at index \[1\]"),
        ({"mu": {"nu": -0.1}}, "cannot be negative"),
        ({"mu": {"a": [1, 1], "nu": [0.05] * 3}}, "do not broadcast"),
        ({"initial": np.zeros((2, 25))}, "project"),
        ({"initial": [math.inf] * 8}, "initial is inf"),
        ({"mu": {"a": np.ma.masked_array([1, 1], [0, 1])}}, "masked entries"),
        ({"backend": "numba"}, "'compiled'"),
        ({"method": "rk4"}, "'implicit'"),
        ({"rtol": 1e-20}, "cannot be met"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        small_rom().solve(**{"t": T, **arguments})


def test_outputs_equal_those_on_the_mesh():
    fom, rom, mu = small()[0], small_rom(), {"a": tensor([0.9, 1.1])}
    out = rom.solve(T, mu)
    assert gap(rom.probe(fom.nodes[[3, 17]])(out.coefficients, mu), out.states[..., [3, 17]]) < 1e-12
    assert gap(rom.mean(out.coefficients, mu), out.states @ fom.mass.to_dense().sum(dim=0)) < 1e-12
    assert gap(rom.project(out.states, mu), out.coefficients) < 1e-11
    for norm in ("L2", "H1"):
        assert gap(rom.norm(out.coefficients, mu, norm=norm).norm(dim=-1), fom.norm(out.states, norm)) < 1e-10


def test_a_moving_boundary_needs_the_time():
    fom = model(diffusion={"u": 1}, dirichlet={"left": {"u": "sin(t)"}})
    rom = tp.reduce(fom, [fom.solve(T)], modes=3)
    c = rom.solve(T).coefficients
    assert gap(rom.probe([0.0])(c, t=T)[:, 0, 0], T.sin()) < 1e-14
    with pytest.raises(ValueError, match="t is required"):
        rom.reconstruct(c)
    with pytest.raises(ValueError, match="one for each"):
        rom.reconstruct(c, t=T[:4])


def pulsing(u, x, t, mu):
    return -mu["k"][..., None] * u * torch.cos(t)


@pytest.mark.parametrize("members", [1, 5])
@pytest.mark.parametrize("code", ["reaction", "hook"])
def test_the_users_code_is_given_one_time_a_call(code, members):
    """An implicit step has five stages, whose times would broadcast against a batch of five."""
    if code == "reaction":
        fom = model(cells=2, parameters={"k": 1}, diffusion={"u": 1}, initial={"u": 1}, reaction=pulsing)
        rom = tp.reduce(fom, [fom.solve(T)], modes=1)
        with pytest.raises(ValueError, match="one time a call"):
            rom(T, rom.solve(T).coefficients)
    else:
        rom = scalar("-k*u", k=1)
        rom.register_forward_hook(lambda module, arguments, result: result * arguments[0].cos())
    k, t = tensor([1.0] * members, grad=True), tensor([0.0, 1.0], grad=True)
    ends = rom.solve(t, {"k": k}, method="implicit").states[-1, :, 0, 0]
    ends.sum().backward()
    u = math.exp(-math.sin(1))
    assert ends.tolist() == pytest.approx([u] * members)
    assert k.grad.tolist() == pytest.approx([-math.sin(1) * u] * members)
    assert float(t.grad[1]) == pytest.approx(-members * math.cos(1) * u)


def test_the_rate_takes_one_time_for_each_along_the_first_axis():
    c = torch.ones(9, 9, 1, dtype=torch.float64)
    assert gap(scalar("u*cos(t)")(T, c), T.cos()[:, None, None] * c) < 1e-14


@backends
def test_autocast_does_not_reach_a_solve(backend):
    rom = small_rom().float()
    with torch.autocast("cpu"):
        states = rom.solve(T, backend=backend).states
    assert torch.equal(states, rom.solve(T, backend=backend).states)


@backends
@pytest.mark.parametrize("start", [0.0, 1.0])
def test_a_solve_can_be_checkpointed(backend, start):
    rom, initial = scalar("-u"), tensor([start], grad=True)

    def end(initial):
        return rom.solve([0, 1], None, initial, backend=backend, method="implicit").coefficients[-1, 0]

    checkpoint(end, initial, use_reentrant=False).backward()
    assert float(initial.grad) == pytest.approx(math.exp(-1))


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_look_at_the_states_does_not_cut_their_gradient(mode):
    k = tensor(1.0, grad=True)
    out = scalar("-k*u", k=1).solve([0, 1], {"k": k})
    with mode():
        assert out.states.shape == (2, 1, 2)
    assert float(torch.autograd.grad(out.states[-1, 0, 0], k)[0]) == pytest.approx(-math.exp(-1))


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(("reaction", "last"), [("k*u^2", 1.0), ("k/2 + sqrt(2 - u)", 2 - math.log(3))])
def test_many_failures_cost_no_more_attempts_than_one(reaction, last, dtype, monkeypatch):
    attempts, odeint = [], torchdiffeq.odeint
    monkeypatch.setattr(torchdiffeq, "odeint", lambda *a, **k: attempts.append(a) or odeint(*a, **k))
    rom, k = scalar(reaction, k=1).to(dtype), tensor([-1.9, -2.1, *range(1, 31)], grad=True)
    options = {"rtol": 1e-5, "on_failure": "mark"}
    out, expected = (rom.solve(T, {"k": k}, backend=b, **options) for b in ("torchdiffeq", "compiled"))
    assert len(attempts) == 2
    assert out.failed.tolist() == [False] * 2 + [True] * 30
    assert float(out.stats["reached"][2]) == pytest.approx(last, rel=1e-3)
    assert gap(out.stats["reached"], expected.stats["reached"]) < 1e-3
    assert gap(*(torch.autograd.grad(o.coefficients[:, :2].sum(), k)[0] for o in (out, expected))) < 1e-3


def test_failures_in_python_code_do_not_restart_the_whole_batch():
    rom, k, widths = scalar("k*u^2", k=1), tensor([1.0, 0.1, 2.0, 0.2, 3.0, -1.0, 4.0, 0.0]), []
    rom.register_forward_hook(lambda module, arguments, result: widths.append(len(result)))
    out = rom.solve(T, {"k": k}, rtol=1e-4, on_failure="mark")
    assert out.failed.tolist() == [True, False] * 4
    assert gap(out.coefficients[-1, 1::2, 0], 1 / (1 - 2 * k[1::2])) < 1e-3
    assert max(set(widths) - {8}) == 4


@backends
@methods
def test_progress_is_shown_on_request(backend, method, capsys, monkeypatch):
    rom, mu, moves = scalar("-k*u", k=1), {"k": times(2, 300)}, []
    expected = rom.solve(T, mu, backend=backend, method=method).coefficients
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr(tqdm, "update", lambda bar, amount: moves.append(amount))
    assert torch.equal(rom.solve(T, mu, backend=backend, method=method, progress=True).coefficients, expected)
    assert "Reduced solve" in capsys.readouterr().err
    assert len(moves) > 2
    assert 0.9 < sum(moves) < 1 + 1e-12


@methods
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_member_pinned_at_the_edge_of_a_domain_fails_promptly(method, dtype):
    """Near 301 the steps that stay in the domain round to no move, and are still too long to count as none."""
    rom = scalar("k + sqrt(301 - u)", initial=300, k=1).to(dtype)
    out = rom.solve([0, 9], {"k": [-1, 0.5, 0.4]}, method=method, backend="torchdiffeq", on_failure="mark")
    assert out.failed.tolist() == [False, True, True]
    assert float(out.stats["reached"][1]) == pytest.approx(2 - math.log(3), rel=0.01)
    assert out.stats["steps"].max() < 1000


@pytest.mark.parametrize("k", [10**20, np.longdouble(1e20)])
def test_numbers_that_torch_cannot_hold_as_they_are(k):
    rom = scalar("-k*u", k=1)
    assert float(rom(0, [1.0], {"k": k})) == pytest.approx(-1e20)


@pytest.mark.parametrize("as_signal", [False, True])
def test_a_marked_member_reaches_no_gradient_that_it_shares(as_signal):
    wall = {"left": {"u": "a*b*(1 + t)"}}
    fom = model(cells=3, parameters={"a": 1.0, "b": 1.0}, diffusion={"u": 1}, dirichlet=wall)
    rom = tp.reduce(fom, [fom.solve(T, {"a": a}) for a in (1, 2)], snapshots="standard", modes=3)

    def gradients(*values):
        t, b, a = T.clone().requires_grad_(), tensor(1.0, grad=True), tensor(values)
        a = tp.Signal([0, 3], [0, 0]).with_values(torch.stack([a, a + 0.1])) if as_signal else a
        out = rom.solve(t, {"a": a, "b": b}, on_failure="mark")
        return torch.autograd.grad(out.states[:, ~out.failed].sum() + rom.mean(out)[:, 0].sum(), (t, b))

    for found, expected in zip(gradients(1.2, math.nan, 1.7), gradients(1.2, 1.7), strict=True):
        assert gap(found, expected) < 1e-9
