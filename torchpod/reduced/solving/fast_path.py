"""The commonest solve, with as few calls into torch as can be: one member, constant data and no gradient.

For a small model the general path costs as much as the integration. This one gives the same result, or `None`
wherever anything is unusual or wrong, and the general path then solves or says why not.
"""

import math
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from ...arguments import TensorLike
from ...kernels.pointers import Floats
from ...solvers.backends import tries_without_steps
from ...solvers.compiled import backend as compiled
from ...solvers.compiled import batches
from ...solvers.interface import Settings
from ..parameters import Mu, Values
from ..solution import Origin, Owner, Solution
from ..structure import points_of
from ..system import System
from . import checks, exact

_START = ("start", points_of("start"))


def solution(
    system: System,
    defaults: Tensor,
    t: TensorLike,
    mu: Mu,
    initial: TensorLike | None,
    settings: Settings,
    model: Owner,
) -> Solution | None:
    mass = system.arrays["mass"]
    if system.equations.has_tables or system.equations.stored:
        return None
    if system.code or system.depends_on_time or mass.dtype != torch.float64:
        return None
    row = _row(system, defaults, mu or {}) if _is_plain(defaults) and isinstance(mu, dict | None) else None
    if row is None:
        return None
    if (times := _vector(t)) is None or len(times) < 2:
        return None
    if (
        not 0 < times.item(-1) - times.item(0) < math.inf
        or np.count_nonzero(times[1:] >= times[:-1]) < len(times) - 1
    ):
        return None
    values = dict(zip(system.structure.parameters, torch.from_numpy(row).unbind(), strict=True))
    start = _own_start(system, times, values) if initial is None else _vector(initial)
    if start is None or len(start) != mass.shape[0]:
        return None
    found = None
    if tries_without_steps("compiled", system, settings):
        t, parameters, starts = map(torch.from_numpy, (times[:, None], row[None], start[None]))
        found = exact.solve(system, t, parameters, starts, settings.rtol)
    if found:
        out, report = found[0].numpy(), found[1]
    else:
        bound = system.compiled().bind(row[None])
        batch = batches.Batch(bound, times[None], compiled.NO_STOPS, start[None])
        out, recording = batches.integrate(batch, settings, record=False, with_slopes=False)
        report = recording.report()
    if report.outcome[0]:
        return None
    origin = Origin(model, torch.from_numpy(report.table), "compiled", None)
    return Solution(torch.from_numpy(times), torch.from_numpy(out[:, 0]), values, origin)


def _own_start(system: System, times: Floats, mu: Values) -> Floats | None:
    """One that is a function of space alone is kept, while its buffers stay the same."""
    checks.check_own_start(system)
    section = system.equations.sections["start"]
    if section.reads_inputs:
        return _vector(system.own_start(torch.from_numpy(times)[0], mu))
    contents = b"".join([system.arrays[name].numpy(force=True).tobytes() for name in _START])
    known = system.memory.start
    if known[0] != contents:
        known = system.memory.start = contents, _vector(system.own_start(torch.from_numpy(times)[0], mu))
    return None if known[1] is None else known[1].copy()


def _is_plain(value: object) -> bool:
    return type(value) is Tensor and value.is_cpu and value.is_floating_point() and not value.requires_grad


def _vector(value: TensorLike) -> Floats | None:
    """A copy in float64."""
    if isinstance(value, Tensor) and _is_plain(value) and value.dtype != torch.bfloat16:
        value = value.numpy()
    elif type(value) in (list, tuple) and set(map(type, value)) <= {int, float}:  # type: ignore[arg-type]
        value = np.array(value)
    if type(value) is np.ndarray and value.ndim == 1 and value.dtype.kind in "fiu":
        return value.astype(np.float64)
    return None


def _row(system: System, defaults: Tensor, mu: Mapping[str, object]) -> Floats | None:
    """The parameters, if all are single numbers within their ranges."""
    values = dict(zip(system.structure.parameters, defaults.tolist(), strict=True))
    for name, value in mu.items():
        single = isinstance(value, float | int) or (_is_plain(value) and value.ndim == 0)  # type: ignore[attr-defined]
        if name not in values or not single:
            return None
        values[name] = float(value)  # type: ignore[arg-type]
    ranges = zip(values.values(), system.arrays["parameter_ranges"].tolist(), strict=True)
    return np.array([*values.values()]) if all(low <= v <= high for v, (low, high) in ranges) else None
