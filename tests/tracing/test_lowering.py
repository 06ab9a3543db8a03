"""Lowered torch code against eager torch, in values and gradients, without a solve around it."""

import ctypes
import math
import random

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.random_networks import Random
from torchpod.kernels.caching import callback
from torchpod.kernels.networks import evaluation
from torchpod.kernels.networks.routine import decode
from torchpod.kernels.networks.workspace import Network, Workspace
from torchpod.tracing import lowering, twin
from torchpod.tracing.trace import NotLowerable

MEMBERS, WIDTH = 3, 6


def call(name, *arguments):
    address = callback(getattr(evaluation, name), getattr(evaluation, name.upper()))
    numbers = [a.ctypes.data if isinstance(a, np.ndarray) else a for a in arguments]
    ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * len(numbers))(address)(*numbers)


def lower(function, given, members):
    return lowering.lower(function, [x.shape for x in given], given[1].dtype, members)


def own_weights(lowered, members):
    return torch.zeros(members, 0, dtype=torch.float64) if lowered.personal is None else lowered.personal


def interpreted(lowered, t, state, k, v, check_tangent=False):
    """The results, and the products of `v` with their derivatives in the state, in k and in the weights."""
    y, v = (x.double().reshape(len(k), -1).contiguous().numpy(force=True) for x in (state, v))
    work = np.array([[t.item(), value, member] for member, value in enumerate(k.tolist())])
    rows = own_weights(lowered, len(k)).contiguous().numpy(force=True)
    fields = {
        "now": 0,
        "mu": 1,
        "member": 2,
        "modes": y.shape[1],
        "rows": rows.ctypes.data,
        "row_width": rows.shape[1],
    }
    network = Network(decode(lowered.routine.encoded.tobytes()), lowered.weights.numpy(force=True), fields)
    space, out = Workspace(network, True, np.zeros(len(lowered.weights))), np.zeros_like(v)
    y_bar, k_bar, rows_bar = np.zeros_like(y), np.zeros((len(y), 1)), np.zeros_like(rows)
    call("apply", space.address, len(y), *(item for x in (work, y, y, out) for item in (x, x.shape[1])))
    for i in reversed(range(len(y))):
        call("pull", space.address, work[i], y[i], y[i], v[i], y_bar[i], k_bar[i], rows_bar[i], 1)
    bars = y_bar, k_bar, rows_bar, space.gradient()
    if check_tangent:  # it is the adjoint's transpose
        dots, out_dot = [np.random.default_rng(0).normal(size=bar.shape) for bar in bars], np.zeros_like(v)
        space = Workspace(network, True, dots[3])
        for i in range(len(y)):
            call("push", space.address, work[i], y[i], y[i], *(dot[i] for dot in dots[:3]), out_dot[i])
        assert np.vdot(v, out_dot) == pytest.approx(sum(map(np.vdot, bars, dots)), rel=1e-9, abs=1e-11)
    out, y_bar, k_bar, rows_bar, bar = map(torch.from_numpy, (out, *bars))
    return out, y_bar, k_bar, (lowered.weights * bar).sum() + (own_weights(lowered, len(k)) * rows_bar).sum()


def in_torch(lowered, t, state, k):
    columns = [state.reshape(len(k), -1), t.expand(len(k)), k, own_weights(lowered, len(k))]
    return twin.evaluate(lowered.routine, lowered.weights, torch.column_stack(columns))


def gradients(loss, tensors):
    if not (loss.requires_grad and tensors):
        return [torch.zeros_like(x) for x in tensors]
    return torch.autograd.grad(loss, tensors, retain_graph=True, materialize_grads=True)


def inputs(shape=(MEMBERS, WIDTH), dtype=torch.float64):
    state, k = torch.randn(shape, dtype=dtype), torch.rand(shape[0], dtype=dtype) + 0.5
    return torch.tensor(0.7, dtype=dtype), state.requires_grad_(), k.requires_grad_()


def compare(function, weights=(), given=None, tolerance=1e-11):
    t, state, k = given or inputs()
    lowered, expected = lower(function, [t, state, k], len(k)), function(t, state.clone(), k)
    v = torch.randn_like(expected)
    *found, surrogate = interpreted(lowered, t, state, k, v, check_tangent=True)
    found += gradients(surrogate, list(weights))
    again = in_torch(lowered, t, state, k)
    found += [again, *gradients((again * v.reshape(again.shape)).sum(), [state, k, *weights])]
    for mine, right in zip(
        found, 2 * [expected, *gradients((expected * v).sum(), [state, k, *weights])], strict=True
    ):
        atol = tolerance * max(float(right.detach().abs().max()), 0.01)
        torch.testing.assert_close(mine.reshape(right.shape).to(right), right, rtol=0, atol=atol)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def written(x):
    out = torch.zeros(x.shape, dtype=x.dtype)
    out[:, :2] = x[:, 3:5].sin()
    out[:, 1:4] += x[:, :3]
    out[:, 5] = 2.0
    out.T[0].mul_(3)
    return out


def masked(x):
    y = x.clone()
    y[y < 0] = 0.25
    y[:, [4, 0]] = x[:, :2]
    return y


def scaled_without_gradient(x):
    with torch.no_grad():
        scale, first = x.abs().amax(-1, keepdim=True), x[:, :1]
    return x / scale + first


ANYWHERE = "abs exp expm1 exp2 tanh sigmoid sin cos tan atan sinh cosh asinh erf erfc neg square"
ANYWHERE += " sign floor ceil round frac sinc deg2rad rad2deg"
POSITIVE = "log log1p log2 log10 sqrt rsqrt reciprocal asin acos atanh logit"
ACTIVATIONS = (
    "relu relu6 elu selu celu gelu silu mish softplus softsign logsigmoid leaky_relu tanhshrink softshrink"
)
ACTIVATIONS += " hardshrink hardtanh hardsigmoid hardswish"
BINARY = "add sub mul div maximum minimum atan2 hypot logaddexp remainder fmod"
OPERATIONS = {
    **{name: getattr(torch, name) for name in ANYWHERE.split()},
    **{name: lambda x, name=name: getattr(torch, name)(x.sigmoid()) for name in POSITIVE.split()},
    **{name: lambda x, name=name: getattr(F, name)(3 * x) for name in ACTIVATIONS.split()},
    **{name: lambda x, name=name: getattr(torch, name)(x, x.roll(1, -1) + 0.1) for name in BINARY.split()},
    "powers": lambda x: (
        x**2 + x**3 - x**5 + (1 + x * x) ** -2 + x.abs() ** 1.5 + x.abs() ** 0.5 + 2**x + x.abs() ** x
    ),
    "options": lambda x: (
        F.gelu(x, approximate="tanh") + F.softplus(x, 2, 1) + F.elu(x, 0.3) + F.threshold(x, 0.1, 2)
    ),
    "clamps": lambda x: (
        x.clamp(-0.5, 0.5) + x.clamp_min(x.flip(-1) / 2) + x.clamp(max=0.2) + (1 - x).nan_to_num()
    ),
    "fused": lambda x: (
        torch.addcmul(x, x, x, value=2) + x.lerp(x.exp(), 0.3) + torch.add(x, x.cos(), alpha=3)
    ),
    "logic": lambda x: (
        torch.where((x > 0) & ~(x >= 1) | (x < -1), x, 0.5) + (x != 0).double() * x.masked_fill(x <= 0, 1)
    ),
    "integers": lambda x: (3 * x).long() * x + ((x > 0) + (x > 1)) * x + (x > 1).any(-1, keepdim=True),
    "in place": lambda x: F.relu(x * 2, inplace=True).clone().add_(x).tanh_(),
    "in place after a layer": lambda x: (1 - F.linear(x, torch.eye(6).to(x).flip(0)).mul_(2).tanh()) / 3,
    "written": written,
    "masked": masked,
    "detached": lambda x: x * x.detach() + x.data.sin() + scaled_without_gradient(x),
    "sums": lambda x: (
        x.sum(-1, keepdim=True) * x.view(-1, 2, 3).mean((1, 2))[:, None] + x.cumsum(1) + x.prod(1, True)
    ),
    "peaks": lambda x: x.amax(1, True) * x - x.amin(1, True) + x.max(1, True).values * x.min(1, True).values,
    "spreads": lambda x: (
        x.var(1, keepdim=True) + x / x.std(1, keepdim=True, correction=0) + x.norm(1, 1, True)
    ),
    "moments": lambda x: (
        x * torch.mul(*torch.var_mean(x, 1, keepdim=True)) + torch.std_mean(x, 1, keepdim=True)[0]
    ),
    "normalised": lambda x: F.normalize(x, dim=1) + x.softmax(1) + x.log_softmax(1) + x.logsumexp(1, True),
    "norms": lambda x: F.layer_norm(x, (6,)) + F.rms_norm(x, (6,), eps=1e-3) + F.group_norm(x, 2),
    "indexed": lambda x: (
        x[:, [0, 0, 5, 2, 1, 1]] * x.index_select(1, torch.arange(6).flip(0)) + x[:, 2, None]
    ),
    "joined": lambda x: torch.cat(
        [torch.stack(x.unbind(1)[:2], 1), x.chunk(2, 1)[1], torch.ones(len(x), 1)], 1
    ),
    "padded": lambda x: F.pad(x[:, 1:4], (1, 2), value=0.5) + x[:, :2].repeat(1, 3) + F.glu(x.tile(2)),
    "reshaped": lambda x: x.view(-1, 2, 3).mT.reshape(-1, 6) * x.unflatten(1, (3, 2)).tril().flatten(1),
    "quadratic": lambda x: (
        torch.einsum("bi,bj,bj->bi", x, x, x.cos()) + (x.view(-1, 3, 2) @ x.view(-1, 2, 3))[:, :2].flatten(1)
    ),
    "itself": lambda x: x,
    "constant": torch.ones_like,
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_an_operation_gives_what_torch_gives(name):
    compare(lambda t, x, k: OPERATIONS[name](x), tolerance=1e-7 if name == "hardsigmoid" else 1e-12)


@pytest.mark.parametrize(
    "name", ["exp", "expm1", "tanh", "sigmoid", "log", "log1p", "sin", "cos", "erf", "erfc"]
)
def test_elementary_functions_are_right_to_a_few_roundings(name):
    sizes = torch.cat(
        [
            torch.logspace(-310, 0, 300, dtype=torch.float64),
            torch.linspace(0, 25, 2000),
            torch.tensor([700, 1e6]),
        ]
    )
    x = torch.cat([sizes, -sizes, torch.tensor([math.inf, -math.inf, math.nan])])[None]
    t, k, function = torch.zeros(()), torch.ones(1), getattr(torch, name)
    found = interpreted(lower(lambda t, x, k: function(x), [t, x, k], 1), t, x, k, x)[0]
    rtol = 1e-13 if name == "erfc" else 2e-15  # its exponent x^2 is rounded
    torch.testing.assert_close(
        found, function(x), rtol=rtol, atol=1e-20 if name in ("sin", "cos") else 1e-300, equal_nan=True
    )


def test_slopes_at_kinks_are_those_of_torch():
    t, x, k = inputs()
    rules = (
        F.relu,
        F.leaky_relu,
        F.elu,
        torch.abs,
        lambda x: x.clamp(min=0),
        lambda x: x.maximum(0 * x),
        F.relu6,
    )
    rules += (
        lambda x: x.amax(1, True),
        lambda x: x.max(1, True)[0],
        lambda x: x.norm(2, 1, True),
        lambda x: x**1.5,
    )
    for rule in rules:
        compare(lambda t, x, k, rule=rule: rule(x), given=(t, torch.zeros_like(x, requires_grad=True), k))


@pytest.mark.parametrize("seed", range(40))
def test_a_random_network_gives_what_torch_gives(seed):
    shape = [(1, 7), (4, 20), (1, 2, 30), (3, 3, 5), (2, 1, 11)][seed % 5]
    dtype = torch.float32 if seed % 8 == 7 else torch.float64
    network = Random(seed, shape[1]).to(dtype)
    weights = [w for w in network.parameters() if w.requires_grad]
    compare(network, weights, inputs(shape, dtype), 1e-10 if dtype == torch.float64 else 1e-3)


def test_gradients_reach_all_that_is_captured():
    matrix, each, scale = (
        torch.randn(shape, dtype=torch.float64, requires_grad=True) for shape in ((6, 6), (3, 2), ())
    )
    normed = nn.utils.parametrizations.weight_norm(nn.Linear(8, 6).double())
    others = (
        nn.Sequential(nn.Conv1d(2, 4, 3, padding=2, dilation=2), nn.BatchNorm1d(4), nn.Conv1d(4, 2, 1))
        .double()
        .eval()
    )

    def function(t, x, k):
        out = scale.exp().repeat(3, 6)
        out[:, 1:] += normed(torch.cat([x, each], 1))[:, 1:]
        out = out + (torch.matrix_exp(matrix) @ x[..., None])[..., 0] + torch.einsum("ij,bj->bi", matrix, x)
        return (
            out
            + others(x.view(3, 2, 3)).flatten(1)
            + (x @ matrix[0])[:, None] * each[:, :1] * matrix.detach()[1]
        )

    compare(function, [matrix, each, scale, *normed.parameters(), *others.parameters()])


def test_changes_to_the_code_are_followed_and_new_weights_need_no_new_instructions():
    network, options = (
        nn.Sequential(nn.Linear(6, 6), nn.Dropout(), nn.Tanh()).double().eval(),
        {"gain": 1.0, "pick": 0},
    )

    def function(t, x, k):
        return options["gain"] * network(x)[:, torch.tensor([options["pick"], 1])]

    before = lower(function, inputs(), MEMBERS).routine
    network[0].weight.data.add_(1.0)
    assert lower(function, inputs(), MEMBERS).routine is before
    for change in (
        lambda: options.update(gain=2.0),
        lambda: options.update(pick=3),
        lambda: network.append(nn.SiLU()),
        lambda: network[0].register_forward_hook(lambda module, given, out: out.sin()),
        lambda: network[0].bias.requires_grad_(False),
    ):
        change()
        compare(function, [network[0].weight])
    network.train()
    with pytest.raises(NotLowerable, match="random numbers"):
        lower(function, inputs(), MEMBERS)


class Reversed(torch.autograd.Function):
    forward = staticmethod(lambda context, x: x.view_as(x))
    backward = staticmethod(lambda context, g: -g)


def hooked(x):
    y = 2 * x
    y.register_hook(torch.neg)
    return y


def caught(x):
    try:
        return x * x[0, 0].item()
    except Exception:
        return x


def clipped_unseen(x):
    y = 2 * x
    y.data.clamp_(min=0)
    return y


COUNTER = torch.zeros(())
REFUSED = [
    (lambda x: x if x.sum() > 0 else -x, "reads the value.*__bool__"),
    (lambda x: torch.from_numpy(np.sin(x.detach().numpy())), "reads the value.*numpy"),
    (lambda x: x * torch.tensor([x[0, 0].detach()]), "torch.stack"),
    (caught, "reads the value.*item"),
    (lambda x: x + torch.randn(6), "random numbers"),
    (lambda x: x * random.random(), "from call to call"),
    (lambda x: x * torch.from_numpy(np.random.default_rng().random(6)), "from call to call"),
    (lambda x: x * COUNTER.add_(1), "changes a buffer"),
    (nn.BatchNorm1d(6).double(), "changes a buffer"),
    (nn.BatchNorm1d(6, track_running_stats=False).double(), "mixes the members"),
    (lambda x: x - 0 * x.mean(), "mixes the members.*aten.sub"),
    (lambda x: x.roll(1, 0), "mixes the members"),
    (lambda x: x * x[:1], "mixes the members"),
    (lambda x: torch.cat([x[:1].sin(), x[1:].cos()]), "treats them differently"),
    (nn.Linear(5, 6).double(), "shapes cannot be multiplied"),
    (nn.Linear(6, 6), "same dtype"),
    (lambda x: x.sort().values, "aten.sort"),
    (lambda x: x.gather(1, (x > 0).long()), "indexes by values"),
    (lambda x: x * x.max(1, True).indices, "second result of aten.max"),
    (lambda x: x.half().double(), "float16"),
    (lambda x: x.view(torch.int64).double(), "aten.view"),
    (Reversed.apply, "backward pass"),
    (hooked, "register_hook"),
    (clipped_unseen, "behind autograd"),
    (lambda x: torch.autograd.grad(x.tanh().sum(), x, create_graph=True)[0], "autograd itself"),
]


@pytest.mark.parametrize(("function", "reason"), REFUSED)
def test_what_cannot_be_lowered_is_refused_with_its_reason(function, reason):
    with pytest.raises(NotLowerable, match=reason):
        lower(lambda t, x, k: function(x), inputs(), MEMBERS)
    assert COUNTER == 0


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_code_is_lowered_without_gradients_too(mode):
    network = nn.Sequential(nn.Linear(6, 6), nn.LayerNorm(6)).double()
    with mode():
        t, x, k = (value.detach() for value in inputs())
        lowered = lower(lambda t, x, k: network(Reversed.apply(x)), [t, x, k], MEMBERS)
        torch.testing.assert_close(interpreted(lowered, t, x, k, x)[0], network(x))
    assert not len(lowered.routine.learn)


def test_a_lazy_module_gets_all_its_first_weights():
    lazy = nn.LazyLinear(6, dtype=torch.float64)
    given = inputs()
    torch.manual_seed(1)
    with pytest.raises(NotLowerable, match="random numbers"):
        lower(lambda t, x, k: lazy(x), given, MEMBERS)
    torch.manual_seed(1)
    torch.testing.assert_close(lazy.state_dict(), nn.Linear(6, 6, dtype=torch.float64).state_dict())
    compare(lambda t, x, k: lazy(x), list(lazy.parameters()))


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
@pytest.mark.parametrize("wrap", [torch.jit.script, lambda module: torch.compile(module, backend="eager")])
def test_a_scripted_or_compiled_module_is_lowered(wrap):
    network = nn.Sequential(nn.Linear(6, 6), nn.Tanh()).double()
    wrapped = wrap(network)
    compare(lambda t, x, k: wrapped(x), list(network.parameters()))


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_torchscript_that_differentiates_itself_is_refused():
    scripted = torch.jit.script(nn.Sequential(nn.Linear(6, 6), nn.Tanh()).double())
    for _ in range(3):
        scripted(inputs()[1])
    with pytest.raises(NotLowerable, match="backward pass of its own"):
        lower(lambda t, x, k: scripted(x)[:, :2], inputs(), MEMBERS)
