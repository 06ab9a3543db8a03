"""The user's reaction and closure as data: routines, one vector of weights, and columns of the members' own.

A solve lowers them before anything else. From then on no Python of the user's runs, so the system can be compiled,
differentiated again, transformed and exported like one that has formulas alone.
"""

import dataclasses
import math
from collections.abc import Callable, Collection, Hashable, Sequence
from typing import NamedTuple, cast

import torch
from torch import Tensor

from ...arguments import for_reaction
from ...errors import warn
from ...solvers.backends import Choice, choose
from ...solvers.derivatives.transforms import is_eager
from ...tracing.in_graph import lower_in_graph
from ...tracing.lowering import lower
from ...tracing.switches import has_moving_switch
from ...tracing.trace import NotLowerable
from ..system import System
from ..user_code import CLOSURE, REACTION, WEIGHTS, checked


class _Code(NamedTuple):
    """A function of t, the state and each parameter, with their shapes. The members lie on `axes` leading axes."""

    name: str
    function: Callable[..., Tensor]
    shapes: list[Sequence[int]]
    axes: int
    source: object


def _codes(system: System, batch: tuple[int, ...]) -> list[_Code]:
    """They are called just as `UserCode` calls them."""
    assert system.code is not None
    names, reaction, closure, codes = system.code.names, system.code.reaction, system.code.closure, []
    if reaction is not None:
        k, count, shaped = system.structure.callable_term, math.prod(batch), system.code.shaped
        x = system.equations.sections["terms"].split(system.arrays["terms.x"])[k]

        def react(t: Tensor, u: Tensor, *mu: Tensor) -> Tensor:
            points, named = for_reaction(x, dict(zip(names, mu, strict=True)), shaped)
            return checked(reaction(u, points, t, named), u, "reaction", "u")

        state, column = (count, len(system.structure.terms[k].species), x.shape[0]), (count, 1)
        shapes: list[tuple[int, ...]] = [(), state, *[(1,) if count == 1 else column] * len(names)]
        codes.append(_Code(REACTION, react, list(shapes), 1, reaction))
    if closure is not None:

        def close(t: Tensor, c: Tensor, *mu: Tensor) -> Tensor:
            return checked(closure(t, c, dict(zip(names, mu, strict=True))), c, "closure", "c")

        shapes = [(), (*batch, system.arrays["mass"].shape[0]), *[batch] * len(names)]
        codes.append(_Code(CLOSURE, close, list(shapes), len(batch), closure))
    return codes


def prepared(
    system: System, backend: Choice, batch: tuple[int, ...], rows: Tensor, varied: Collection[str] = ()
) -> tuple[System, Choice, Tensor]:
    """For the compiled backend the code becomes routines. If it cannot, that backend gives way.

    A row of parameters for routines gains the member's own weights, and one for Python code the member's number.
    """
    if system.code is None:
        return system, backend, rows
    system = given = dataclasses.replace(system, code=dataclasses.replace(system.code, batch=batch))
    if backend.name == "compiled" and torch.compiler.is_compiling():
        system, rows = _lowered_in_graph(system, batch, rows)
    elif backend.name == "compiled" and not torch.jit.is_tracing():
        system, rows, refusal = _lowered(system, batch, rows)
        backend = backend if refusal is None else choose(backend.asked, system, system.device, refusal)
    if is_eager() and torch.is_grad_enabled() and system.code_reads_time and len(rows):
        _check_switches(given, batch, rows[0].detach(), varied)
    if system.code is not None:
        rows = _joined([rows, torch.arange(len(rows), dtype=rows.dtype, device=rows.device)[:, None]])
    return system, backend, rows


def _check_switches(system: System, batch: tuple[int, ...], row: Tensor, varied: Collection[str]) -> None:
    mass, names = system.arrays["mass"], system.structure.parameters
    for name, function, (t, state, *shapes), _, _ in _codes(system, batch):
        mu = [
            value.to(mass.dtype).expand(shape).clone().requires_grad_(parameter in varied)
            for parameter, value, shape in zip(names, row, shapes, strict=False)
        ]
        if has_moving_switch(function, mass.new_ones(t), mass.new_ones(state), mu):
            warn(
                f"The {name} switches at a time whose motion the gradient misses. Use torch.sigmoid instead."
            )


def _lowered(system: System, batch: tuple[int, ...], rows: Tensor) -> tuple[System, Tensor, str | None]:
    """The last result says why the system is unchanged, if it is."""
    found, members = {}, math.prod(batch)
    if members == 0:
        return dataclasses.replace(system, code=None), rows, None
    for name, function, shapes, _, source in _codes(system, batch):
        try:
            kind = cast(Hashable, getattr(source, "__code__", type(source)))
            found[name] = lower(function, shapes, system.arrays["mass"].dtype, members, kind)
        except NotLowerable as refusal:
            return system, rows, f"the {name} {refusal}"
    arrays = {**system.arrays, WEIGHTS: _joined([one.weights for one in found.values()])}
    routines = {name: one.routine for name, one in found.items()}
    rows = _joined([rows, *(one.personal for one in found.values() if one.personal is not None)])
    return dataclasses.replace(system, arrays=arrays, code=None, routines=routines), rows, None


def _lowered_in_graph(system: System, batch: tuple[int, ...], rows: Tensor) -> tuple[System, Tensor]:
    """A graph carries each routine among the arrays, under its name."""
    arrays, weights, dtype = dict(system.arrays), [], system.arrays["mass"].dtype
    for name, function, shapes, axes, _ in _codes(system, batch):
        arrays[name], shared, own = lower_in_graph(function, shapes, dtype, axes, name)
        weights.append(shared)
        rows = torch.cat([rows, own.expand(rows.shape[0], -1)], dim=1)
    return dataclasses.replace(system, arrays={**arrays, WEIGHTS: torch.cat(weights)}, code=None), rows


def _joined(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, dim=-1)
