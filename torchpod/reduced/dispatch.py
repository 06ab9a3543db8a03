"""How a solve runs: in eager mode, as one operation under `torch.func`, or as an op in a compiled graph.

In the last two the eager solve runs inside the operation, checks and all, so the three give the same results.
"""

import dataclasses
import functools
import json
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..arguments import TensorLike, as_tensor
from ..integrate import backends
from ..integrate.interface import Report, Settings
from ..integrate.transforms import Context, Operation, is_dual, is_tracked
from ..signals import Signal
from . import solving
from .parameters import Values, as_rows, batch_shapes, copied, varied
from .programs import Programs
from .shapes import batch_of
from .solution import Origin, Reconstruct, Solution
from .solving import Request
from .structure import Structure
from .system import Memory, System


def solution(
    system: System,
    t: TensorLike,
    mu: Values,
    starts: Tensor | None,
    settings: Settings,
    backend: str,
    progress: bool,
    reconstruct: Reconstruct,
) -> Solution:
    """Flattens the batch, solves, and gives the result the caller's shape."""
    times = as_tensor(
        t, "t", system.device
    ).clone()  # the solution keeps them, and the caller may change its own
    if times.ndim == 0 or times.shape[0] == 0:
        raise ValueError(f"t has shape {tuple(times.shape)}. Give a vector of times, the start first.")
    shapes = batch_shapes(mu)
    if starts is not None:
        shapes["initial"] = starts.shape[:-1]
    if times.ndim > 1:
        shapes["t, after its axis of time,"] = times.shape[1:]
    batch, modes = batch_of(shapes), system.arrays["mass"].shape[0]
    count = math.prod(batch)
    if times.ndim > 1:
        times = times.movedim(0, -1).expand(*batch, -1).movedim(-1, 0)
    if starts is not None:
        starts = starts.expand(*batch, modes).reshape(count, modes)
    name, reason = backends.choose(backend, system, system.device)
    columns = times.reshape(times.shape[0], count if times.ndim > 1 else 1)
    request = Request(settings, backend, batch, varied(mu), progress)
    out, table = solve(system, request, columns, as_rows(mu, batch, times), starts)
    coefficients = out.reshape(times.shape[0], *batch, modes)
    return Solution(times, coefficients, copied(mu), Origin(reconstruct, table, name, reason))


def solve(
    system: System, request: Request, times: Tensor, parameters: Tensor, starts: Tensor | None
) -> Sequence[Tensor]:
    """The coefficients `(times, members, modes)`, and the table of the report."""
    given = (times, parameters) if starts is None else (times, parameters, starts)
    transformed = torch._C._are_functorch_transforms_active()
    if torch.compiler.is_compiling():
        if system.code is None and not transformed and not request.progress:
            return _in_graph(system, request, given)
        # As a decorator, `torch.compiler.disable` would take a second to import.
        return torch.compiler.disable(solve)(system, request, times, parameters, starts)
    if torch.jit.is_tracing():
        raise RuntimeError(
            "torch.jit.trace would fix a solve's result as a constant. Use torch.export instead."
        )
    if transformed or torch.autograd.forward_ad._current_level >= 0:
        tracked = [name for name in system.programs.arrays if is_tracked(system.arrays[name])]
        shared = [system.arrays[name] for name in tracked]
        if system.code is None and (transformed or any(map(is_dual, (*given, *shared)))):
            operation = _operation(system, request, len(given), tracked)
            return operation(*_for_each_member(given), *(s.times for s in system.signals.values()), *shared)
    out, report = solving.solve(system, request, times, parameters, starts)
    return out, torch.from_numpy(report.table)


def _for_each_member(given: Sequence[Tensor]) -> list[Tensor]:
    return [given[0].expand(-1, given[1].shape[0]), *given[1:]]


def _operation(system: System, request: Request, count: int, arrays: Sequence[str]) -> Operation:
    """Of the times, the parameters, the starts if `count` is 3, each signal's knots, and the named `arrays`."""
    kinds = {name: signal.kind for name, signal in system.signals.items()}

    def run(*tensors: Tensor) -> Sequence[Tensor]:
        (times, parameters, *starts), shared = tensors[:count], tensors[count:]
        signals = {n: _signal(knots, kind) for (n, kind), knots in zip(kinds.items(), shared, strict=False)}
        own = {**system.arrays, **dict(zip(arrays, shared[len(kinds) :], strict=True))}
        if not times.requires_grad and times.shape[1] > 1 and times.stride(1) == 0:
            times = times[:, :1]
        inner = dataclasses.replace(system, arrays=own, signals=signals)
        out, report = solving.solve(inner, request, times, parameters, starts[0] if starts else None)
        return out.contiguous(), torch.from_numpy(report.table)

    return Operation(run, (1, 0, 0)[:count] + (None,) * (len(kinds) + len(arrays)), (1,), facts=1)


def _signal(knots: Tensor, kind: str) -> Signal:
    return Signal(knots, torch.zeros_like(knots), kind=kind)


def _in_graph(system: System, request: Request, given: Sequence[Tensor]) -> Sequence[Tensor]:
    """The op gets every buffer and the structure as text, so that an exported program stands alone."""
    settings, signals = request.settings, system.signals
    tensors = [
        *given,
        *(s.times for s in signals.values()),
        *(system.arrays[n] for n in system.programs.arrays),
    ]
    words = [settings.method, request.backend, ",".join(request.varied)]
    words += [f"{name}:{signal.kind}" for name, signal in signals.items()]
    steps = 0 if settings.max_steps == math.inf else int(settings.max_steps)
    options = " ".join(words), settings.rtol, settings.atol, steps, settings.go_on
    return torch.ops.torchpod.solve(tensors, len(given), system.programs.description, *options)


@functools.lru_cache(maxsize=64)
def _described(description: str) -> tuple[Programs, Memory]:
    return Programs(Structure.from_json(json.loads(description))), Memory()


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
    (programs, memory), (method, backend, moved, *pairs) = _described(description), words.split(" ")
    kinds = dict(pair.split(":") for pair in pairs)
    signals = {
        n: _signal(knots, kind) for (n, kind), knots in zip(kinds.items(), tensors[count:], strict=False)
    }
    settings, members = Settings(rtol, atol, method, steps or math.inf, mark), len(tensors[1])
    request = Request(settings, backend, (members,) if members != 1 else (), tuple(moved.split(",")))
    return _operation(System(programs, {}, memory, None, signals), request, count, programs.arrays)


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
