"""The commonest solve, with as few calls as can be: one member and constant data.

For a small model the general path costs several times as much as the integration. This one decides once what follows
from the model, and keeps it while the model stays the same. It gives the same result, or `None` wherever anything is
unusual or wrong, and the general path then solves or says why not.
"""

import itertools
import math
import operator
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor, nn

from ...arguments import TensorLike, field_counts
from ...kernels.caching import enabled
from ...kernels.pointers import Floats
from ...solvers import backends
from ...solvers.compiled import single
from ...solvers.interface import Settings
from ..equations import Equations
from ..parameters import Mu, Values
from ..solution import Origin, Owner, Solution
from ..structure import points_of
from ..system import System
from . import checks, exact, restart

Given: TypeAlias = Any  # by the caller, and yet to be checked
Options: TypeAlias = tuple[Given, Given, str, Given, str]  # as `checks.settings_for` takes them

_START = ("start", points_of("start"))
_FLOATS, _FIXED = (torch.float64, torch.float32), {float, str, type(None)}
_requires_grad = operator.attrgetter("requires_grad")


def may_apply(equations: Equations) -> bool:
    """A field's coefficients need checks even within their ranges."""
    unusual = equations.reads_time or equations.has_tables or equations.stored or equations.structure.steady
    return not (unusual or field_counts(equations.structure.parameters))


class FastPath:
    """For the `system` of a `module` that has no code of the user's. Its `parts` hold the other buffers."""

    def __init__(self, system: System, module: nn.Module, parts: list[nn.Module], defaults: Tensor) -> None:
        self.system, self.defaults, self.names = system, defaults, system.structure.parameters
        self.tables = [module._buffers, module._parameters, module._modules]
        self.tables += [part._buffers or part._modules for part in parts]
        self.entries = self._entries()
        self.tensors = [defaults, *map(system.arrays.__getitem__, system.equations.arrays)]
        self.walls_vary, self.mass = bool(system.equations.sections["lift"].reads), system.arrays["mass"]
        self.solver: single.Solver | None = None
        self.known: tuple[Options, Settings, bool] | None = None  # and whether it first tries without steps

    def __reduce__(self) -> tuple[type[None], tuple[()]]:
        """A copy of the model makes its own."""
        return type(None), ()

    def _entries(self) -> list[object]:
        return [*itertools.chain.from_iterable(map(dict.values, self.tables))]  # type: ignore[arg-type]

    def belongs_to(self, module: nn.Module) -> bool:
        """Whether that still has the same tensors and submodules."""
        entries = self._entries()
        same = module._buffers is self.tables[0] and len(entries) == len(self.entries)
        return same and False not in map(operator.is_, entries, self.entries)

    def solve(
        self, t: TensorLike, mu: Mu, initial: TensorLike | None, goes_on: bool, options: Options, model: Owner
    ) -> Solution | None:
        """If it `goes_on` from an earlier solution, `initial` is known to suit the walls."""
        tracked: dict[int, Tensor] = {}
        system = self.system
        if self.mass.dtype != torch.float64 or True in map(_requires_grad, self.tensors) or not enabled():
            return None
        row = self._row(mu or {}, tracked) if self.mass.is_cpu and (mu is None or type(mu) is dict) else None
        if row is None:
            return None
        if (
            (times := _vector(t)) is None
            or len(times) < 2
            or not 0 < times.item(-1) - times.item(0) < math.inf
        ):
            return None
        if b"\0" in (times[1:] >= times[:-1]).tobytes():
            return None
        values = dict(zip(self.names, map(torch.from_numpy, map(np.array, row)), strict=True))
        varied = {self.names[k]: value for k, value in tracked.items()} if tracked else {}
        values |= varied
        given: Given = _own_start(system, times, values) if initial is None else initial
        if _is_tracked(given):
            tracked[single.START], given = given, given.detach()
        if (start := _vector(given)) is None or len(start) != self.mass.shape[0]:
            return None
        if not (found := self._integrate(times, start, row, options, tracked)):
            return None
        if tracked:
            checks.check_jumps(system, varied)
        states, last, table = found
        origin = Origin(model, torch.from_numpy(table), "compiled", None)
        solution = Solution(torch.from_numpy(times.copy() if tracked else times), states, values, origin)
        if self.walls_vary:
            restart.note_member(system, None if goes_on or initial is None else start, last, solution, row)
        return solution

    def _integrate(
        self, times: Floats, start: Floats, row: list[float], options: Options, tracked: dict[int, Tensor]
    ) -> single.Found | None:
        system, known, solver = self.system, self.known, self.solver
        is_fixed = _FIXED.issuperset(map(type, options))
        if known is None or not is_fixed or known[0] != options:
            settings = checks.settings_for(system, *options)
            known = options, settings, backends.tries_without_steps("compiled", system, settings)
            self.known = known if is_fixed else None
        _, settings, without_steps = known
        if without_steps and tracked:
            return None
        if without_steps:
            t, parameters, starts = map(torch.from_numpy, (times[:, None], np.array([row]), start[None]))
            if found := exact.solve(system, t, parameters, starts, settings.rtol):
                states = found[0][:, 0]
                return None if found[1].outcome[0] else (states, states.numpy()[-1], found[1].table)
        if solver is None or not solver.kernel.is_current():
            solver = self.solver = single.Solver(system)
        return solver(times, start, row, settings, tracked)

    def _row(self, mu: Mapping[str, Given], tracked: dict[int, Tensor]) -> list[float] | None:
        """The parameters, if all are single numbers within their ranges. Those that need a gradient join `tracked`."""
        names, row = self.names, self.defaults.tolist()
        for name, value in mu.items():
            if name not in names:
                return None
            if isinstance(value, (float, int)):
                row[names.index(name)] = float(value)
            elif (_is_plain(value) or _is_tracked(value)) and value.ndim == 0:
                row[names.index(name)] = value.item()
                if (
                    value.requires_grad
                ):  # an optimiser may change the caller's before the states are asked for
                    tracked[names.index(name)] = value.clone()
            else:
                return None
        for value, (low, high) in zip(row, self.system.arrays["parameter_ranges"].tolist(), strict=True):
            if not low <= value <= high:
                return None
        return row


def _own_start(system: System, times: Floats, mu: Values) -> TensorLike | None:
    """One that is a function of space alone is kept, while its buffers stay the same."""
    checks.check_own_start(system)
    if system.equations.sections["start"].reads_inputs:
        return system.own_start(torch.from_numpy(times)[0], mu)
    contents = b"".join([system.arrays[name].numpy(force=True).tobytes() for name in _START])
    known = system.memory.start
    if known[0] != contents:
        known = system.memory.start = contents, _vector(system.own_start(torch.from_numpy(times)[0], mu))
    return known[1]


def _is_plain(value: Given) -> bool:
    return type(value) is Tensor and value.is_cpu and value.dtype in _FLOATS and not value.requires_grad


def _is_tracked(value: Given) -> bool:
    """Whether it needs a gradient that the kernels can give as it is."""
    wanted = type(value) in (Tensor, nn.Parameter) and value.requires_grad and torch.is_grad_enabled()
    return wanted and value.is_cpu and value.dtype == torch.float64


def _vector(value: Given) -> Floats | None:
    """A copy in float64."""
    if _is_plain(value):
        value = value.numpy()
    elif type(value) in (list, tuple) and set(map(type, value)) <= {int, float}:
        value = np.array(value)
    if type(value) is np.ndarray and value.ndim == 1 and value.dtype.kind in "fiu":
        return value.astype(np.float64)
    return None
