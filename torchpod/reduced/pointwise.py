"""Formulas at a few points: the scalar coefficients of the operators, and the interpolated terms."""

from __future__ import annotations  # torch.compile in torch 2.6 cannot trace those of inner functions

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from sympy import Expr, Symbol
from torch import Tensor, nn

from ..arguments import as_tensor, check_names
from ..formulas.parsing import TIME, parse
from ..formulas.program import filled, flatten, signature
from ..formulas.splitting import jump_symbols
from .structure import Block, Structure, width

Mu = Mapping[str, Any] | None


def symbolic(block: Block, structure: Structure) -> tuple[list[Expr], list[Symbol]]:
    """A block's formulas, and the inputs of its program."""
    inputs = signature(structure.parameters, structure.dim, [structure.species[s] for s in block.species])
    exprs = [parse(text, [s.name for s in inputs], "A formula", slack=50) for text in block.formulas]
    return [e.diff(TIME) for e in exprs] if block.rate else exprs, inputs


def broadcast(shapes: Sequence[Sequence[int]]) -> tuple[int, ...]:
    """Like `torch.broadcast_shapes` at a tenth of the cost. A mismatch is left for `expand` to find."""
    result: list[int] = []
    for shape in shapes:
        result = [1] * (len(shape) - len(result)) + result
        for axis in range(1, len(shape) + 1):
            if shape[-axis] != 1:
                result[-axis] = shape[-axis]
    return tuple(result)


def joined(pieces: Sequence[Tensor]) -> Tensor:
    """Concatenates along the last axis, and broadcasts the others."""
    if len(pieces) == 1:
        return pieces[0]
    batch = broadcast([piece.shape[:-1] for piece in pieces])
    return torch.cat([p if p.shape[:-1] == batch else p.expand(*batch, p.shape[-1]) for p in pieces], dim=-1)


class Pointwise(nn.Module):
    """Blocks of formulas, with the coordinates `x` of their points."""

    x: Tensor

    def __init__(self, blocks: tuple[Block, ...], structure: Structure, x: Tensor) -> None:
        super().__init__()
        parsed = [symbolic(block, structure) for block in blocks]
        self.blocks, self.names, self.width = blocks, structure.parameters, width(blocks)
        self.programs = tuple(flatten(exprs, inputs) for exprs, inputs in parsed)
        timed = [
            block for block, (exprs, _) in zip(blocks, parsed, strict=True) if any(e.has(TIME) for e in exprs)
        ]
        self.timed, self.interpolated_in_time = bool(timed), any(block.interpolated for block in timed)
        self.jumps = {s.name for exprs, _ in parsed for expr in exprs for s in jump_symbols(expr)}
        self.register_buffer("x", x)

    def bind(
        self, mu: Sequence[Tensor], reaction: Callable[..., Tensor] | None = None
    ) -> Callable[..., Tensor]:
        """A function of `t`, and of the species' values if there are any, that gives `(*batch, width)`."""
        columns = [value[..., None] for value in mu]
        points = self.x.split([block.count for block in self.blocks]) if len(self.blocks) > 1 else [self.x]
        fixed = [[*columns, *x.unbind(1)] for x in points]
        sizes = [len(block.species) * block.count for block in self.blocks]

        def evaluate(t: Tensor, u: Tensor | None = None) -> Tensor:
            now = t[..., None] if t.ndim else t
            parts: Sequence[Any] = (
                [u] * len(sizes) if u is None or len(sizes) == 1 else u.split(sizes, dim=-1)
            )
            pieces = []
            for index, block in enumerate(self.blocks):
                part, count = parts[index], block.count
                if reaction is not None and not block.formulas:
                    pieces.append(
                        _call(reaction, part, points[index], now, dict(zip(self.names, columns, strict=True)))
                    )
                    continue
                species = part.chunk(len(block.species), dim=-1) if block.species else ()
                for value in self.programs[index]([now, *fixed[index], *species]):
                    if isinstance(value, float) or value.ndim == 0:
                        value = filled(value, (count,), self.x)
                    pieces.append(
                        value if value.shape[-1] == count else value.expand(*value.shape[:-1], count)
                    )
            return joined(pieces) if pieces else self.x.new_zeros(0)

        return evaluate

    def values(self, t: Tensor, mu: Sequence[Tensor]) -> Tensor:
        return self.bind(mu)(t)


def _call(reaction: Callable[..., Tensor], u: Tensor, x: Tensor, t: Tensor, mu: dict[str, Tensor]) -> Tensor:
    batch = broadcast([u.shape[:-1], *[value.shape[:-1] for value in mu.values()]])
    u = u.expand(*batch, u.shape[-1]).unflatten(-1, (-1, len(x)))
    values = reaction(u, x, t, mu)
    if values.shape != u.shape:
        raise ValueError(
            f"reaction gave the shape {tuple(values.shape)} for u of {tuple(u.shape)}. They must match."
        )
    return values.flatten(-2)


class Lift(Pointwise):
    """Puts the lift's coefficients before those of the modes. It also keeps the parameters' defaults."""

    defaults: Tensor

    def __init__(self, structure: Structure, x: Tensor, defaults: Tensor, modes: int) -> None:
        super().__init__(structure.lift, structure, x)
        self.modes = modes
        self.register_buffer("defaults", defaults)

    def tensor(self, value: Any, name: str) -> Tensor:
        """`value` with the model's dtype and device."""
        x = self.x
        if isinstance(value, (float, int)):  # torch.compile in torch 2.6 cannot trace a union
            return x.new_full((), value + 0.0)
        return as_tensor(value, name, x.device, x.dtype)

    def resolve(self, mu: Mu) -> list[Tensor]:
        """Every parameter's value, in order."""
        given = check_names(mu, self.names)
        pairs = zip(self.names, self.defaults.unbind(), strict=True)
        return [
            self.tensor(given[name], f"mu[{name!r}]") if name in given else value for name, value in pairs
        ]

    def coefficients(self, c: Any, name: str) -> Tensor:
        c = self.tensor(c, name)
        if c.ndim == 0 or c.shape[-1] != self.modes:
            raise ValueError(
                f"{name} has shape {tuple(c.shape)}, but the model has {self.modes} modes. It must be "
                "coefficients: project() makes them from states."
            )
        return c

    def batch(self, shape: Sequence[int], mu: Sequence[Tensor], name: str) -> tuple[int, ...]:
        """The shape that a batch of `shape` and the parameters broadcast to."""
        shapes = [shape, *[value.shape for value in mu if value.ndim]]
        if len(shapes) == 1:
            return tuple(shape)
        batch = broadcast(shapes)
        if any(
            size != 1 and size != whole
            for s in shapes
            for size, whole in zip(s[::-1], batch[::-1], strict=False)
        ):
            given = ", ".join(
                f"mu[{n!r}] {tuple(v.shape)}" for n, v in zip(self.names, mu, strict=True) if v.ndim
            )
            raise ValueError(f"The batch shapes do not broadcast: {name} {tuple(shape)}, {given}.")
        return batch

    def times(self, t: Any, shape: Sequence[int], name: str) -> Tensor:
        """`t`, ready to broadcast against the leading axes `shape` of states or coefficients."""
        times = self.tensor(t, "t")
        if times.numel() == 1:
            return times.reshape(()) if times.ndim else times
        if tuple(times.shape) != tuple(shape[: times.ndim]):
            raise ValueError(
                f"t has shape {tuple(times.shape)}. Give one time, or one for each along the first axis of {name}."
            )
        return times.reshape(*times.shape, *[1] * (len(shape) - times.ndim))

    def at(self, shape: Sequence[int], mu: Mu, t: Any, name: str) -> Tensor:
        """The lift's coefficients for states or coefficients whose leading axes are `shape`."""
        if t is None and self.timed:
            raise ValueError(
                "t is required, since the boundary values depend on time. Give one, or one for each."
            )
        values, times = self.resolve(mu), self.times(0.0 if t is None else t, shape, name)
        self.batch(shape, values, name)
        return self.values(times, values)

    def forward(self, c: Any, mu: Mu = None, t: Any = None) -> Tensor:
        c = self.coefficients(c, "c")
        return joined([self.at(c.shape[:-1], mu, t, "c"), c])


class Probe(nn.Module):
    """Values at fixed points: `(c, mu=None, t=None)` gives `(..., species, points)`."""

    readings: Tensor

    def __init__(self, lift: Lift, readings: Tensor) -> None:
        super().__init__()
        self.lift = lift
        self.register_buffer("readings", readings)

    def forward(self, c: Any, mu: Mu = None, t: Any = None) -> Tensor:
        return torch.tensordot(self.lift(c, mu, t), self.readings, 1)
