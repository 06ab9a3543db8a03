"""A solve as one operation: for `torch.func`, and as the op `torchpod::solve` of a compiled or exported graph."""

import dataclasses
import functools
import json
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ...kernels.networks.routine import decode
from ...signals import Signal
from ...solvers.backends import Choice, choose
from ...solvers.derivatives.transforms import Context, Operation
from ...solvers.interface import Report, Settings
from ..equations import Equations
from ..structure import Structure
from ..system import Memory, System
from ..user_code import CLOSURE, REACTION, WEIGHTS
from . import checks, eager
from .eager import Request


def for_each_member(given: Sequence[Tensor]) -> list[Tensor]:
    return [given[0].expand(-1, given[1].shape[0]), *given[1:]]


def as_operation(system: System, request: Request, count: int, arrays: Sequence[str]) -> Operation:
    """Of the times, the parameters, the starts if `count` is 3, each signal's knots, and the named `arrays`."""
    kinds = {name: signal.kind for name, signal in system.signals.items()}

    def run(*tensors: Tensor) -> Sequence[Tensor]:
        (times, parameters, *starts), shared = tensors[:count], tensors[count:]
        signals = {n: _signal(knots, kind) for (n, kind), knots in zip(kinds.items(), shared, strict=False)}
        own = {**system.arrays, **dict(zip(arrays, shared[len(kinds) :], strict=True))}
        if not times.requires_grad and times.shape[1] > 1 and times.stride(1) == 0:
            times = times[:, :1]
        inner = dataclasses.replace(system, arrays=own, signals=signals)
        # Each run is a call of its own: it may ask for a buffer's gradient, or lie in a program that has moved.
        call = dataclasses.replace(request, backend=choose(request.backend.asked, inner, inner.device))
        out, report = eager.solve(inner, call, times, parameters, starts[0] if starts else None)
        return out.contiguous(), torch.from_numpy(report.table)

    return Operation(run, (1, 0, 0)[:count] + (None,) * (len(kinds) + len(arrays)), (1,), facts=1)


def _signal(knots: Tensor, kind: str) -> Signal:
    return Signal(knots, torch.zeros_like(knots), kind=kind)


def in_graph(system: System, request: Request, given: Sequence[Tensor]) -> Sequence[Tensor]:
    """The op gets every buffer and the structure as text, so that an exported program stands alone."""
    if torch._C._are_functorch_transforms_active():
        raise ValueError(
            "A graph cannot hold a solve under torch.func. Use torch.compile without fullgraph=True."
        )
    settings, signals = request.settings, system.signals
    lowered = [name for name in (REACTION, CLOSURE, WEIGHTS) if name in system.arrays]
    tensors = [
        *given,
        *(s.times for s in signals.values()),
        *(system.arrays[n] for n in (*lowered, *system.equations.arrays)),
    ]
    words = [settings.method, request.backend.asked, ",".join(request.varied), ",".join(lowered)]
    words += ["loose"] * (settings.loosest_atol > 0)
    words += [f"{name}:{signal.kind}" for name, signal in signals.items()]
    steps = 0 if settings.max_steps == math.inf else int(settings.max_steps)
    options = " ".join(words), settings.rtol, settings.atol, steps, settings.go_on
    return torch.ops.torchpod.solve(tensors, len(given), system.equations.description, *options)


@functools.lru_cache(maxsize=64)
def _described(description: str) -> tuple[Equations, Memory]:
    return Equations(Structure.from_json(json.loads(description))), Memory()


def _rebuilt(
    tensors: list[Tensor],
    count: int,
    description: str,
    words: str,
    rtol: float,
    atol: float,
    steps: int,
    mark: bool,
) -> Operation:
    (equations, memory), (method, backend, moved, extra, *pairs) = _described(description), words.split(" ")
    kinds = dict(pair.split(":") for pair in pairs if ":" in pair)
    signals = {
        n: _signal(knots, kind) for (n, kind), knots in zip(kinds.items(), tensors[count:], strict=False)
    }
    small, members = checks.least_size(equations.structure), len(tensors[1])
    loosest = rtol * small if "loose" in pairs else 0.0
    settings = Settings(rtol, atol, method, steps or math.inf, mark, least_size=small, loosest_atol=loosest)
    request = Request(
        settings, Choice(backend, "", None), (members,) if members != 1 else (), tuple(moved.split(","))
    )
    lowered = extra.split(",") if extra else []
    encoded = zip(lowered[:-1], tensors[count + len(kinds) :], strict=False)
    routines = {name: decode(x.numpy().tobytes()) for name, x in encoded}
    system = System(equations, {}, memory, None, signals, routines)
    return as_operation(system, request, count, (*lowered, *equations.arrays))


_OPTIONS = "int count, str description, str words, float rtol, float atol, int steps, bool mark"
torch.library.define("torchpod::solve", f"(Tensor[] tensors, {_OPTIONS}) -> (Tensor, Tensor)")
torch.library.define(
    "torchpod::solve_adjoint", f"(Tensor bar, int[] wanted, Tensor[] tensors, {_OPTIONS}) -> Tensor[]"
)


def _solve_op(tensors: list[Tensor], *options: Context) -> tuple[Tensor, ...]:
    with torch.no_grad(), torch.autocast(tensors[0].device.type, enabled=False):
        return tuple(y.clone() for y in _rebuilt(tensors, *options).run(*(x.detach() for x in tensors)))


def _adjoint_op(bar: Tensor, wanted: list[int], tensors: list[Tensor], *options: Context) -> list[Tensor]:
    """It solves again: the number of steps is not known to the graph, which therefore cannot carry them."""
    with torch.no_grad(), torch.autocast(bar.device.type, enabled=False):
        found = _rebuilt(tensors, *options).adjoint(wanted).run(*(x.detach() for x in (*tensors, bar)))
    return [x.clone(memory_format=torch.contiguous_format) for x in found]


def _solve_shapes(
    tensors: list[Tensor], count: int, description: str, *options: Context
) -> tuple[Tensor, Tensor]:
    arrays = _described(description)[0].arrays
    mass, members = tensors[arrays.index("mass") - len(arrays)], tensors[1].shape[0]
    table = torch.empty((members, len(Report.NAMES)), dtype=torch.float64, device="cpu")
    return mass.new_empty((tensors[0].shape[0], members, mass.shape[0])), table


def _adjoint_shapes(bar: Tensor, wanted: list[int], tensors: list[Tensor], *options: Context) -> list[Tensor]:
    return [tensors[k].new_empty(tensors[k].shape) for k in wanted]


def _keep(ctx: Context, inputs: Context, output: tuple[Tensor, Tensor]) -> None:
    tensors, *ctx.options = inputs
    ctx.wanted = [k for k, x in enumerate(tensors) if x.requires_grad]
    ctx.save_for_backward(*tensors)
    ctx.mark_non_differentiable(output[1])


def _backward(context: Context, bar: Tensor, _: Tensor) -> tuple[list[Tensor | None] | None, ...]:
    tensors = list(context.saved_tensors)
    if torch.is_grad_enabled():  # an exported program that runs eagerly may be differentiated twice
        bars = _rebuilt(tensors, *context.options).adjoint(context.wanted)(*tensors, bar)
    else:
        bars = torch.ops.torchpod.solve_adjoint(bar, context.wanted, tensors, *context.options)
    found = dict(zip(context.wanted, bars, strict=True))
    return [found.get(k) for k in range(len(tensors))], *[None] * len(context.options)


torch.library.impl("torchpod::solve", "CompositeExplicitAutograd", _solve_op)
torch.library.impl("torchpod::solve_adjoint", "CompositeExplicitAutograd", _adjoint_op)
torch.library.register_fake("torchpod::solve", _solve_shapes)
torch.library.register_fake("torchpod::solve_adjoint", _adjoint_shapes)
torch.library.register_autograd("torchpod::solve", _backward, setup_context=_keep)
