import copy
import math
import pickle
import subprocess
import sys

import pytest
import torch
import torchdiffeq
from torch import nn

import torchpod as tp
from tests.cases import gap, model, scalar, small, small_rom, tensor, times

T = times(2, 9)
kinds = pytest.mark.parametrize("nonlinearity", ["deim-quadrature", "deim", "tensor", "full"])


def some(rom, *batch):
    return 0.1 * torch.randn(
        *batch, rom.dimension, dtype=torch.float64, generator=torch.Generator().manual_seed(0)
    )


def test_plain_odeint_works():
    rom = small_rom()
    out = rom.solve(T).coefficients
    assert gap(torchdiffeq.odeint(rom, out[0], T, rtol=1e-9), out) < 1e-7


@kinds
def test_functional_transforms(nonlinearity):
    rom = small_rom(nonlinearity=nonlinearity)
    c, a = some(rom, 3), tensor([0.9, 1.0, 1.1])

    def rate(c, a):
        return rom(0.0, c, {"a": a})

    assert gap(torch.func.vmap(rate)(c, a), rate(c, a)) < 1e-13
    assert gap(rate(c[0], a)[1], rate(c[0], 1.0)) < 1e-13
    assert gap(torch.func.jacrev(rate)(c[0], a[0]), torch.func.jacfwd(rate)(c[0], a[0])) < 1e-13
    slope = (rate(c[0], 1 + 1e-6) - rate(c[0], 1 - 1e-6)).sum() / 2e-6
    assert gap(torch.func.grad(lambda a: rate(c[0], a).sum())(a[1]), slope) < 1e-7


@pytest.mark.parametrize("nonlinearity", ["deim-quadrature", "tensor"])
def test_forward_is_one_graph_that_never_reads_a_value(nonlinearity):
    rom = small_rom(nonlinearity=nonlinearity)
    arguments = (tensor(0.0), some(rom, 3), {"a": tensor([0.9, 1.0, 1.1])})
    expected = rom(*arguments)
    assert gap(torch.compile(rom, fullgraph=True, backend="aot_eager")(*arguments), expected) < 1e-13
    assert (
        gap(
            torch.compile(rom, fullgraph=True, backend="eager")(0.0, arguments[1], {"a": 1.0})[1], expected[1]
        )
        < 1e-13
    )
    assert gap(torch.export.export(rom, arguments).module()(*arguments), expected) < 1e-13
    assert rom.to("meta")(0.0, arguments[1].to("meta"), {"a": 1.0}).shape == expected.shape


def test_a_solve_inside_a_compiled_function():
    rom = small_rom()

    def loss(a):
        return rom.solve(T, {"a": a}).coefficients.sum()

    assert gap(torch.compile(loss, backend="eager")(tensor(1.1)), loss(1.1)) < 1e-12


def test_copies_are_independent_and_equal():
    rom = small_rom()
    expected = rom.solve(T).coefficients
    for other in (copy.deepcopy(rom), pickle.loads(pickle.dumps(rom))):
        assert torch.equal(other.solve(T).coefficients, expected)
        other.forcing.mul_(2)
        assert gap(other.solve(T).coefficients, expected) > 1e-2
    assert torch.equal(rom.solve(T).coefficients, expected)


def test_a_loaded_state_and_a_cast_reach_the_compiled_backend():
    rom, other = small_rom(points=9), small_rom(product="L2", points=9)
    parent = nn.ModuleDict({"rom": rom})
    rom.solve(T)
    parent.load_state_dict({f"rom.{name}": value for name, value in other.state_dict().items()})
    expected = other.solve(T).coefficients
    assert torch.equal(rom.solve(T).coefficients, expected)
    parent.float()
    for backend in ("compiled", "torchdiffeq"):
        a = torch.tensor(1.0, requires_grad=True)
        out = rom.solve(T, {"a": a}, backend=backend)
        assert out.states.dtype == torch.autograd.grad(out.states.sum(), a)[0].dtype == torch.float32
        assert 0 < gap(out.coefficients, expected) < 2e-4


def fused_step(rom):
    rom.linear.grad = torch.ones_like(rom.linear)
    torch.optim.SGD([rom.linear], lr=1.0, fused=True).step()


@pytest.mark.parametrize("inference", [False, True])
@pytest.mark.parametrize(
    "change", [fused_step, lambda rom: rom.linear.data.mul_(2), lambda rom: rom.share_memory().linear.mul_(2)]
)
def test_changes_that_no_version_counter_shows_reach_the_compiled_backend(change, inference):
    rom = scalar("-u")
    with torch.inference_mode(inference):
        rom = copy.deepcopy(rom)
        rom.solve(T)
        change(rom)
        assert float(rom.solve([0, 1], backend="compiled").coefficients[-1]) == pytest.approx(math.exp(-2))


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_an_unchanged_model_is_laid_out_once(dtype):
    rom = small_rom(nonlinearity="tensor").to(dtype)
    rom.linear = rom.linear.mT.contiguous().mT
    rom.solve(T)
    first = rom._memory.compiled
    assert gap(rom.solve(T).coefficients, small_rom(nonlinearity="tensor").solve(T).coefficients) < 2e-4
    assert rom._memory.compiled is first


def test_a_gradient_belongs_to_the_buffers_at_the_solve():
    rom, k = scalar("-k*u", k=1), tensor(1.0, grad=True)
    end = rom.solve([0, 1], {"k": k}).coefficients[-1, 0]
    rom.linear.mul_(2)
    assert float(torch.autograd.grad(end, k, retain_graph=True)[0]) == pytest.approx(-math.exp(-1))
    with pytest.raises(RuntimeError, match="has changed since this solve"):
        torch.autograd.grad(end, k, create_graph=True)


def test_a_buffer_of_another_shape_is_refused():
    rom = small_rom()
    rom.scatter = rom.scatter[:2]
    with pytest.raises(ValueError, match="scatter has the shape"):
        rom.solve(T)


def test_a_parametrized_operator_is_used():
    rom = scalar("-u")
    nn.utils.parametrize.register_parametrization(rom, "linear", nn.Tanh())
    assert float(rom.solve([0, 1]).coefficients[-1]) == pytest.approx(math.exp(math.tanh(-1)))


def test_a_hook_on_forward_is_not_bypassed():
    rom = small_rom()
    rom.register_forward_hook(lambda module, arguments, result: 0 * result)
    out = rom.solve(T).coefficients
    assert gap(out[-1], out[0]) < 1e-14


def test_inference_mode():
    with torch.inference_mode():
        rom = small_rom()
        results = [
            rom.solve(T, backend=b, method=m).states
            for b in ("auto", "torchdiffeq")
            for m in ("auto", "implicit")
        ]
    assert max(gap(result, results[0]) for result in results) < 1e-7


class Solves(torch.utils.data.Dataset):
    def __init__(self, rom):
        self.rom = rom

    def __len__(self):
        return 2

    def __getitem__(self, index):
        return self.rom.solve(T, {"a": [0.9 + index / 10] * 5}).coefficients


def test_dataloader_workers_solve():
    data = Solves(small_rom())
    expected = torch.stack([data[0], data[1]])
    assert torch.equal(next(iter(torch.utils.data.DataLoader(data, batch_size=2, num_workers=1))), expected)


class Cubic(nn.Module):
    def __init__(self, weights):
        super().__init__()
        self.weights = nn.Parameter(tensor(weights))

    def forward(self, u, x, t, mu):
        return self.weights[0] * u + self.weights[1] * (mu["a"] * u[..., 0, :] ** 3)[..., None, :]


def test_a_reaction_is_learned_on_the_basis_of_known_runs(tmp_path):
    data = {"parameters": {"a": 1}, "diffusion": {"u": 0.02}, "initial": {"u": "0.2 + cos(pi*x)"}}
    run = model(reaction={"u": "u - 2*a*u^3"}, **data).solve(times(1, 21))
    rom = tp.reduce(model(reaction=Cubic([0.0, 0.0]), **data), [run], modes=8)
    target, optimiser = (
        rom.project(run.states),
        torch.optim.LBFGS(rom.parameters(), max_iter=25, line_search_fn="strong_wolfe"),
    )

    def closure():
        optimiser.zero_grad()
        loss = (rom.solve(run.t, {"a": [1.0, 1.0]}, rtol=1e-6).coefficients[:, 1] - target).square().sum()
        loss.backward()
        return loss

    optimiser.step(closure)
    assert rom.reaction.weights.tolist() == pytest.approx([1, -2], rel=2e-3)
    rom.save(tmp_path / "rom")
    assert torch.equal(
        tp.load(tmp_path / "rom", reaction=Cubic([0.0, 0.0])).solve(T).states, rom.solve(T).states
    )
    for reaction, message in ((None, "reaction="), (nn.Linear(1, 1), "does not fit")):
        with pytest.raises(ValueError, match=message):
            tp.load(tmp_path / "rom", reaction=reaction)


def pipeline(device, nonlinearity, stiffness, path):
    exact = "exp(-(x - a)^2)" if nonlinearity != "tensor" else "x"
    problem = tp.ReactionDiffusion(
        small()[0].problem.mesh,
        parameters={"a": 0.5},
        diffusion={"u": "0.1 + 0.1*x", "v": 0},
        reaction={"u": f"{exact} - u^3 + sin(a*x + t)", "v": f"{stiffness}*(u - v)"},
        dirichlet={"left": {"u": "a*t"}, "right": {"v": 0}},
        flux={"right": {"u": "-u^2"}},
    )
    fom = tp.FullModel(problem, device)
    runs = [fom.solve(T / 2, {"a": a}, rtol=1e-5) for a in (0.3, 0.7)]
    tp.deim_points(tp.pod(iter([run.states[:, 0] for run in runs]), product=fom.mass, tol=1e-9).modes)
    tp.reduce(fom, runs, modes=6, nonlinearity=nonlinearity).truncate(5).save(path)
    rom, a = (
        tp.load(path, device),
        torch.tensor([0.4, 0.5], dtype=torch.float64, device=device, requires_grad=True),
    )
    out = rom.solve(T / 2, {"a": a}, rtol=1e-6, method="implicit" if stiffness > 1 else "auto")
    rom.probe([0.3])(out.coefficients, out.mu, out.t).sum().backward()
    errors = fom.relative_error(out.states[:, 1], fom.solve(T / 2, rtol=1e-5).states, "L2")
    return torch.cat([a.grad, errors.detach(), out.failed]).cpu()


@pytest.mark.parametrize(
    ("nonlinearity", "stiffness"),
    [
        pytest.param("deim-quadrature", 1e5, marks=pytest.mark.long),
        ("deim", 1),
        pytest.param("tensor", 1, marks=pytest.mark.long),
        pytest.param("full", 1, marks=pytest.mark.long),
    ],
)
def test_the_pipeline_makes_no_tensor_without_a_device(nonlinearity, stiffness, monkeypatch, tmp_path):
    expected = pipeline("cpu", nonlinearity, stiffness, tmp_path / "rom")
    with torch.device("meta"):
        assert gap(pipeline("cpu", nonlinearity, stiffness, tmp_path / "rom"), expected) < 1e-12
        monkeypatch.setenv("TORCHPOD_COMPILED", "0")
        assert gap(pipeline("cpu", nonlinearity, stiffness, tmp_path / "rom"), expected) < 1e-4


def orbits(device):
    fom = tp.FullModel(tp.problems.brusselator(6, dim=1, nu=0.02), device)
    run, beta = (
        fom.periodic_orbit(),
        torch.tensor(2.75, dtype=torch.float64, device=device, requires_grad=True),
    )
    orbit = tp.reduce(fom, [run], modes=10).periodic_orbit({"beta": beta})
    assert orbit.multipliers.device.type == device
    assert torch.autograd.grad(orbit.period, beta)[0] > 0
    return run.period.cpu(), orbit.period.cpu()


def test_orbits_make_no_tensor_without_a_device(monkeypatch):
    monkeypatch.setenv("TORCHPOD_COMPILED", "0")
    with torch.device("meta"):
        assert gap(*orbits("cpu")) < 1e-3


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")
@pytest.mark.parametrize(
    ("nonlinearity", "stiffness"), [("deim-quadrature", 1e5), ("deim", 1), ("tensor", 1), ("full", 1)]
)
def test_cuda_gives_what_the_cpu_gives(nonlinearity, stiffness, tmp_path):
    assert (
        gap(*(pipeline(device, nonlinearity, stiffness, tmp_path / "rom") for device in ("cuda", "cpu")))
        < 1e-4
    )


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")
def test_orbits_on_cuda():
    assert gap(*orbits("cuda")) < 1e-3


def test_the_library_is_silent_and_changes_no_global_state():
    script = """
import warnings, numpy, torch, torchpod as tp
problem = tp.problems.brusselator(4); tp.FullModel, tp.reduce
def state():
    seeds = torch.get_rng_state().tolist(), numpy.random.get_state()[1].tolist()
    return torch.get_default_dtype(), torch.get_num_threads(), list(warnings.filters), seeds
before = state()
fom = tp.FullModel(problem); fom.mass
tp.reduce(fom, [fom.solve(numpy.linspace(0, 1, 9))], modes=9).solve([0, 1])
assert state() == before
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
