"""How a solve runs: in eager mode, as one operation under `torch.func`, or as an op in a compiled graph.

In the last two the eager solve runs inside the operation, checks and all, so the three give the same results.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ...arguments import TensorLike, as_tensor, check_finite_times, is_mapped
from ...solvers.backends import Choice
from ...solvers.derivatives.transforms import below_vmap, is_dual, is_eager, is_tracked, is_vmap_innermost
from ...solvers.interface import Settings
from ...tracing.in_graph import needs_whole_graph
from ..parameters import Values, as_rows, batch_of, batch_shapes, copied, varied
from ..solution import Origin, Owner, Solution
from ..system import System
from ..user_code import WEIGHTS
from . import eager, networks
from .eager import Request
from .operation import as_operation, for_each_member, in_graph


def solution(
    system: System,
    t: TensorLike,
    mu: Values,
    starts: Tensor | None,
    settings: Settings,
    backend: Choice,
    progress: bool,
    model: Owner,
) -> Solution:
    """Flattens the batch, solves, and gives the result the caller's shape."""
    if (
        torch.compiler.is_dynamo_compiling()
        and _is_better_eager(system, progress)
        and not needs_whole_graph()
    ):
        # As a decorator, `torch.compiler.disable` would take a second to import.
        return torch.compiler.disable(solution)(system, t, mu, starts, settings, backend, progress, model)
    times = output_times(
        t, system.device
    ).clone()  # the solution keeps them, and the caller may change its own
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
    system, backend, rows = networks.prepared(system, backend, batch, as_rows(mu, batch, times), varied(mu))
    columns = times.reshape(times.shape[0], count if times.ndim > 1 else 1)
    moved = varied(mu)
    fixed = tuple([name for name in mu if name not in moved]) if is_eager() else ()
    request = Request(settings, backend, batch, moved, progress, fixed)
    out, table = solve(system, request, columns, rows, starts)
    coefficients = out.reshape(times.shape[0], *batch, modes)
    return Solution(times, coefficients, copied(mu), Origin(model, table, backend.name, backend.reason))


def output_times(t: TensorLike, device: torch.device) -> Tensor:
    times = as_tensor(t, "t", device)
    if times.ndim == 0 or times.shape[0] == 0:
        check_finite_times(times)
        raise ValueError(f"t has shape {tuple(times.shape)}. Give a vector of times, the start first.")
    return times


def _is_better_eager(system: System, progress: bool) -> bool:
    return system.code is not None or progress or torch._C._are_functorch_transforms_active()


def _why_python(backend: Choice) -> str:
    return backend.reason or f"backend={backend.asked!r} runs the reaction and the closure in Python"


def solve(
    system: System, request: Request, times: Tensor, parameters: Tensor, starts: Tensor | None
) -> Sequence[Tensor]:
    """The coefficients `(times, members, modes)`, and the table of the report."""
    given = (times, parameters) if starts is None else (times, parameters, starts)
    transformed = torch._C._are_functorch_transforms_active()
    if torch.compiler.is_compiling():
        if system.code is not None:
            raise ValueError(f"A graph cannot hold this solve, since {_why_python(request.backend)}.")
        return in_graph(system, request, given)
    if torch.jit.is_tracing():
        raise RuntimeError(
            "torch.jit.trace would fix a solve's result as a constant. Use torch.export instead."
        )
    if transformed or torch.autograd.forward_ad._current_level >= 0:
        tracked = [name for name in system.equations.arrays if is_tracked(system.arrays[name])]
        tracked += [WEIGHTS] if system.routines else []
        shared = [system.arrays[name] for name in tracked]
        if system.code is None and (transformed or any(map(is_dual, (*given, *shared)))):
            operation = as_operation(system, request, len(given), tracked)
            return operation(*for_each_member(given), *(s.times for s in system.signals.values()), *shared)
        if any(map(is_mapped, given)):
            return _python_under_vmap(system, request, given)
    out, report = eager.solve(system, request, times, parameters, starts)
    return out, torch.from_numpy(report.table)


def _python_under_vmap(system: System, request: Request, given: Sequence[Tensor]) -> Sequence[Tensor]:
    """An `Operation` would hide the tensors that the code captures from autograd. So the vmap is only set aside."""
    if not is_vmap_innermost():
        raise ValueError(
            f"A vmap of derivatives needs compiled code, but {_why_python(request.backend)}. "
            "Give the batch in mu or initial instead."
        )
    times, shared = given[0], given[0].shape[1] == 1 and not is_mapped(given[0])

    def run(own: Tensor, parameters: Tensor, starts: Tensor | None = None) -> Sequence[Tensor]:
        return solve(system, request, times if shared else own, parameters, starts)

    return below_vmap(run, for_each_member(given), (1, 0, 0), (1, 0))
