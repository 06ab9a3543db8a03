"""A network as the reaction or the closure in the compiled backend, against the same code in eager torch."""

import copy
import functools

import numpy as np
import pytest
import skfem
import torch
from torch import func, nn
from torch.autograd import forward_ad

import torchpod as tp
from tests.random_networks import Random
from torchpod.kernels.networks import workspace
from torchpod.tracing import lowering

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*the range that the model was built on", "ignore:.*poor on its own runs"
)

T = torch.tensor([0.0, 0.11, 0.3], dtype=torch.float64)
MODES, TIGHT = 5, {"rtol": 1e-10, "atol": 1e-12}


class Reaction(nn.Module):
    def __init__(self, seed=0):
        super().__init__()
        self.network = Random(seed, 2, smooth=True).double()

    def forward(self, u, x, t, mu):
        state, k = u.reshape(-1, *u.shape[-2:]), mu["k"].expand(*u.shape[:-2], 1).reshape(-1)
        return self.network(t, state, k).reshape(u.shape) * (1 + x[:, 0]) - mu["k"][..., None] * u


class Plain(nn.Module):
    """It does not read the time, which would take more steps."""

    def __init__(self, width):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(width, 8), nn.Dropout(), nn.Tanh(), nn.Linear(8, width))
        self.gain = 1.0
        self.double().eval()


class PlainReaction(Plain):
    def forward(self, u, x, t, mu):
        return self.gain * self.layers(u.mT).mT - mu["k"][..., None] * u


class PlainClosure(Plain):
    def forward(self, t, c, mu):
        return self.gain * self.layers(c) * mu["g"][..., None]


def problem(reaction):
    """Formulas lie beside the reaction among the terms, and a boundary value follows a parameter."""
    return tp.ReactionDiffusion(
        skfem.MeshLine(np.linspace(0, 1, 7)),
        parameters={"k": 1.0, "g": 1.0},
        diffusion={"u": 0.02, "v": 0.01},
        reaction=reaction,
        flux={"left": {"u": "-0.02*k*exp(v)"}},
        dirichlet={"right": {"v": "g"}},
        initial={"u": "cos(3*x)", "v": "g*x"},
    )


@pytest.fixture(scope="module")
def built():
    torch.manual_seed(0)
    nature = tp.FullModel(problem({"u": "v - k*u", "v": "-u*v"}))
    runs = [nature.solve(np.linspace(0, 1, 9), {"k": k, "g": k}, rtol=1e-4) for k in (0.5, 1.5)]
    return tp.reduce(
        tp.FullModel(problem(PlainReaction(2))), runs, modes=MODES, points=6, snapshots="standard"
    )


@pytest.fixture
def rom(built):
    torch.manual_seed(1)
    return copy.deepcopy(built)


def leaf(*values):
    return torch.tensor(values, dtype=torch.float64).squeeze().requires_grad_()


def trainable(*modules):
    return [w for module in modules for w in module.parameters() if w.requires_grad]


def close(found, expected, tolerance=1e-6):
    for mine, right in zip(found, expected, strict=True):
        torch.testing.assert_close(
            mine, right, rtol=0, atol=tolerance * max(float(right.detach().abs().max()), 1e-3)
        )


def with_gradients(out, variables):
    weights = torch.linspace(1, 2, out.numel(), dtype=out.dtype).view(out.shape)
    return out, *torch.autograd.grad((weights * out.square()).sum(), variables, materialize_grads=True)


def eager(rom, mu, start, closure=None, steps=12):
    """The states at T, by Runge and Kutta's method on the module's own forward."""

    def rate(t, c):
        named = {name: torch.as_tensor(value).expand(c.shape[:-1]) for name, value in mu.items()}
        return rom(t, c, mu) + (0 if closure is None else closure(t, c, named))

    path = [start]
    for begin, h in zip(T, T.diff() / steps, strict=False):
        c = path[-1]
        for t in begin + h * torch.arange(steps):
            k1 = rate(t, c)
            k2 = rate(t + h / 2, c + h / 2 * k1)
            k3 = rate(t + h / 2, c + h / 2 * k2)
            c = c + h / 6 * (k1 + 2 * k2 + 2 * k3 + rate(t + h, c + h * k3))
        path.append(c)
    return torch.stack(path)


def random_start(*batch):
    return (0.3 * torch.randn(*batch, MODES, dtype=torch.float64)).requires_grad_()


@pytest.mark.parametrize("seed", range(6))
def test_random_networks_give_the_values_and_gradients_of_eager_torch(rom, seed):
    rom.reaction, network = Reaction(seed), Random(100 + seed, MODES, smooth=True).double()
    batch = [(), (5,), (2, 3)][seed % 3]

    def closure(t, c, mu):
        return 0.3 * network(t, c.reshape(-1, MODES), mu["g"].reshape(-1)).reshape(c.shape)

    mu, start = (
        {"k": (0.5 + torch.rand(batch).double()).requires_grad_(), "g": leaf(1.2)},
        random_start(*batch),
    )
    variables = [start, *mu.values(), *trainable(rom, network)]
    expected = with_gradients(eager(rom, mu, start, closure, 30), variables)
    for method in ("explicit", "implicit"):
        out = rom.solve(T, mu, start, closure=closure, method=method, backend="compiled", **TIGHT)
        close(with_gradients(out.coefficients, variables), expected, 1e-5)


def test_a_closure_may_hold_a_tensor_for_each_member(rom):
    force, start, mu = random_start(2, 3), random_start(2, 3), {"k": leaf(1.0), "g": leaf(1.0)}

    def closure(t, c, mu):
        return force * c.sin()

    out = rom.solve(T, mu, start, closure=closure, backend="compiled")
    close(with_gradients(out.coefficients, [force]), with_gradients(eager(rom, mu, start, closure), [force]))
    spoiled = start.detach().index_fill(1, torch.tensor(1), torch.nan)
    marked = rom.solve(T, mu, spoiled, closure=closure, on_failure="mark")
    assert marked.failed.tolist() == [[False, True, False]] * 2
    close([marked.coefficients[:, :, ::2]], [out.coefficients[:, :, ::2]])
    found = torch.autograd.grad(marked.coefficients[:, ~marked.failed].sum(), [force, *trainable(rom)])
    assert all(bar.isfinite().all() for bar in found) and not found[0][:, 1].any()


@pytest.mark.parametrize("small", [1024, 0], ids=["small frames", "large frames"])
def test_signals_and_times_have_gradients_beside_networks(rom, small, monkeypatch):
    monkeypatch.setattr(workspace, "_SMALL_FRAME", small)
    closure = PlainClosure(MODES)

    def solve(values, t, gain, **options):
        mu = {"g": tp.Signal([0.0, 0.1, 0.2], values)}
        return rom.solve(t, mu, closure=lambda *given: gain * closure(*given), **options).coefficients

    point = leaf(1.0, 1.4, 0.7), (T + 0.01).requires_grad_(), leaf(0.8)
    with torch.no_grad():
        close([solve(*point, backend="compiled")], [solve(*point, backend="torchdiffeq", rtol=1e-6)], 1e-4)
    compiled = functools.partial(solve, backend="compiled", **TIGHT)
    assert torch.autograd.gradcheck(
        compiled, point, eps=1e-4, atol=1e-6, rtol=1e-5, check_forward_ad=True, fast_mode=True
    )


def test_a_change_of_the_code_is_followed_and_a_step_of_the_weights_compiles_nothing(rom):
    mu, start, reaction = {"k": leaf(1.0), "g": leaf(1.0)}, random_start(), rom.reaction
    optimiser = torch.optim.SGD(rom.parameters(), lr=1.0)
    rom.solve(T, mu, start).coefficients.sum().backward()
    optimiser.step()
    assembled = lowering._assembled.cache_info().misses
    close([rom.solve(T, mu, start, backend="compiled").coefficients], [eager(rom, mu, start)])
    assert lowering._assembled.cache_info().misses == assembled
    for change in (
        lambda: setattr(reaction, "gain", -2.0),
        lambda: reaction.layers[2].register_forward_hook(lambda module, given, out: out.sin()),
        lambda: reaction.layers.append(nn.Softplus()),
    ):
        change()
        close([rom.solve(T, mu, start, backend="compiled").coefficients], [eager(rom, mu, start)])
    reaction.train()
    with pytest.raises(ValueError, match="the reaction draws random numbers"):
        rom.solve(T, backend="compiled")


@pytest.mark.parametrize(
    ("closure", "reason"),
    [
        (lambda t, c, mu: -c if c.sum() > -100 else c, "the closure reads the value of a tensor"),
        (lambda t, c, mu: -c.cummax(-1).values[..., :1] * c, "the closure uses aten.cummax"),
    ],
)
def test_what_cannot_be_lowered_runs_in_torch_and_says_why(rom, closure, reason):
    mu, start = {"k": leaf(1.0), "g": leaf(1.0)}, random_start()
    out = rom.solve(T, mu, start, closure=closure)
    assert out.stats["backend"] != "compiled" and reason in out.stats["reason"]
    close([out.coefficients], [eager(rom, mu, start, closure)])
    with pytest.raises(ValueError, match=reason):
        rom.solve(T, closure=closure, backend="compiled")


def test_a_mistake_in_the_closure_comes_as_it_is(rom):
    with pytest.raises(ValueError, match=r"closure gave the shape \(2,\)"):
        rom.solve(T, closure=lambda t, c, mu: c[..., :2])
    with pytest.raises(KeyError, match="beta"):
        rom.solve(T, closure=lambda t, c, mu: c * mu["beta"])


def test_a_pulse_in_time_is_not_stepped_over(rom):
    def closure(t, c, mu):
        return torch.exp(-(((t - 0.2) / 0.002) ** 2)) * torch.ones_like(c)

    kicked, plain = (rom.solve(T, closure=f, backend="compiled").coefficients for f in (closure, None))
    assert (kicked - plain)[-1].mean().item() == pytest.approx(0.002 * np.pi**0.5, rel=0.2)


def test_second_derivatives_reach_the_weights(rom):
    closure, mu, start = PlainClosure(MODES), {"k": leaf(1.0), "g": leaf(1.0)}, random_start()
    variables, results = [mu["k"], *trainable(rom, closure)], []
    for out in (
        rom.solve(T, mu, start, closure=closure, rtol=1e-6).coefficients,
        eager(rom, mu, start, closure, 4),
    ):
        bars = torch.autograd.grad(out.square().sum(), variables, create_graph=True)
        results.append(torch.autograd.grad(sum(bar.square().sum() for bar in bars), variables))
    close(*results, 1e-4)


def test_a_float32_model_takes_a_float32_network(rom):
    closure = PlainClosure(MODES)
    expected = with_gradients(rom.solve(T, closure=closure).coefficients, trainable(rom, closure))
    with torch.autocast("cpu"):
        out = rom.float().solve(T, closure=closure.float(), backend="compiled")
    close(with_gradients(out.coefficients, trainable(rom, closure)), [x.float() for x in expected], 1e-3)


def test_an_orbit_with_a_closure_has_a_gradient_in_its_weights():
    fom = tp.FullModel(tp.problems.brusselator(cells=4, dim=1, nu=0.01))
    rom = tp.reduce(fom, [fom.solve(np.linspace(0, 16, 33), rtol=1e-4)], modes=8, snapshots="standard")
    gain = leaf(0.01)

    def orbit(gain):
        return rom.periodic_orbit(closure=lambda t, c, mu: gain * c.tanh())

    found = orbit(gain)
    assert found.stats["backend"] == "compiled"
    difference = (orbit(0.0101).period - orbit(0.0099).period) / 2e-4
    close(torch.autograd.grad(found.period, gain), [difference], 1e-3)
    with pytest.raises(ValueError, match="the closure"):
        rom.periodic_orbit(closure=lambda t, c, mu: t * c)


class Trained(nn.Module):
    def __init__(self, rom):
        super().__init__()
        self.rom, self.closure = rom, PlainClosure(MODES)

    def forward(self, k, start):
        out = self.rom.solve(T, {"k": k}, start, closure=self.closure, backend="compiled", **TIGHT)
        return out.coefficients[-1]


def test_transforms_reach_the_weights_in_the_compiled_backend(rom):
    model, k, starts = Trained(rom), leaf(1.1), random_start(3)
    weights = {name: w.detach() for name, w in model.named_parameters()}

    def loss(weights, k, start):
        return func.functional_call(model, weights, (k, start)).square().sum()

    each = [torch.autograd.grad(model(k, s).square().sum(), [*model.parameters(), k]) for s in starts]
    for transform in (func.grad, func.jacrev):
        bars, k_bar = transform(loss, (0, 1))(weights, k, starts[0])
        close([*bars.values(), k_bar], each[0])
    bars, k_bar = func.vmap(func.grad(loss, (0, 1)), (None, None, 0))(weights, k, starts)
    close([*bars.values(), k_bar], [torch.stack(column) for column in zip(*each, strict=True)])
    dots = {name: torch.randn_like(w) for name, w in weights.items()}
    slope = sum((dot * bar).sum() for dot, bar in zip(dots.values(), each[0], strict=False))
    close([func.jvp(lambda w: loss(w, k, starts[0]), (weights,), (dots,))[1]], [slope])
    with forward_ad.dual_level():
        duals = {name: forward_ad.make_dual(w, dots[name]) for name, w in weights.items()}
        close([forward_ad.unpack_dual(loss(duals, k, starts[0])).tangent], [slope])
    ensemble = {name: torch.stack([w, 0.5 * w]) for name, w in weights.items()}
    alone = [loss({name: w[i] for name, w in ensemble.items()}, k, starts[0]) for i in range(2)]
    close([func.vmap(loss, (0, None, None))(ensemble, k, starts[0])], [torch.stack(alone)])
    close([func.jacfwd(model)(k, starts)], [func.jacrev(model)(k, starts)])


def test_a_plain_backward_pass_goes_through_a_vmap_to_the_weights(rom):
    model, k, starts = Trained(rom), leaf(0.9, 1.0, 1.1), random_start(3)
    close(*(with_gradients(f(k, starts), trainable(model)) for f in (func.vmap(model), model)))


def test_code_that_stays_in_python_runs_under_vmap_and_between_graphs(rom):
    def end(k):
        out = rom.solve(T[:2], {"k": k}, closure=lambda t, c, mu: -c.cummax(-1).values, rtol=1e-5)
        return out.coefficients[-1]

    k = leaf(0.9, 1.1)
    expected = with_gradients(end(k), [k, *trainable(rom)])
    for changed in (func.vmap(end), torch.compile(end, backend="eager")):
        close(with_gradients(changed(k), [k, *trainable(rom)]), expected)
    with pytest.raises(ValueError, match="the closure uses aten.cummax"):
        func.vmap(func.jacrev(end))(k)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*torch.jit.trace")
def test_jit_trace_is_refused(rom):
    with pytest.raises(RuntimeError, match="torch.jit.trace"):
        torch.jit.trace(lambda start: rom.solve(T, initial=start).coefficients, random_start())


def test_a_whole_graph_holds_the_networks_and_follows_their_changes(rom):
    model, k = Trained(rom), leaf(1.1)
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
    for gain, members in ((1.0, 3), (2.0, 4), (3.0, 4)):
        model.closure.gain, starts = gain, random_start(members)
        close(*(with_gradients(f(k, starts), [k, starts, *trainable(model)]) for f in (compiled, model)))


def test_an_exported_program_holds_the_networks_for_any_batch(rom, tmp_path):
    model, k = Trained(rom), leaf(1.1)
    shapes = {"k": None, "start": {0: torch.export.Dim("members")}}
    torch.export.save(
        torch.export.export(model, (k, random_start(3)), dynamic_shapes=shapes), tmp_path / "a.pt2"
    )
    loaded, starts = torch.export.load(tmp_path / "a.pt2").module(), random_start(7)
    weights = [loaded.get_parameter(name) for name, _ in model.named_parameters()]
    close(with_gradients(loaded(k, starts), weights), with_gradients(model(k, starts), trainable(model)))
    model.closure.train()
    with pytest.raises(ValueError, match="the closure draws random numbers"):
        torch.export.export(model, (k, starts))
