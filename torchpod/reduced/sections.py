"""A section of a reduced model's formulas, as programs. It holds no tensor."""

from __future__ import annotations  # torch.compile in torch 2.6 cannot trace those of inner functions

import dataclasses
import functools
import itertools
from collections.abc import Callable, Collection, Iterator, Sequence

import sympy
from sympy import Expr, Symbol
from torch import Tensor

from ..arguments import field_counts, owner_of
from ..formulas.functions import Heaviside, Sign
from ..formulas.parsing import TIME, parse
from ..formulas.program import Program, filled, flatten, names_read, shape_of, signature, symbol_of
from ..formulas.tables import Table, lookups
from .parameters import joined
from .structure import Block, Structure, width

# (t, parameters, gathered values or None) gives `(*batch, width)`. Each parameter is a column `(*batch, 1)`.
Evaluate = Callable[[Tensor, Sequence[Tensor], Tensor | None], Tensor]
# The same for one block without formulas, whose points come last.
Callback = Callable[[Tensor, Sequence[Tensor], Tensor, Tensor], Tensor]


@functools.lru_cache(maxsize=1024)
def _parsed(text: str, names: tuple[str, ...]) -> Expr:
    return parse(text, names, "A formula", slack=50)


class Section:
    """Blocks of formulas that are evaluated together, or their derivatives in the symbol named `slope_in`."""

    def __init__(self, blocks: tuple[Block, ...], structure: Structure, slope_in: str | None = None) -> None:
        self.blocks, self.width, self.slope_in = blocks, width(blocks), slope_in
        self.parameters, self.fields, self.dim = structure.parameters, structure.fields, structure.dim
        self.maps, self.shaped, self.columns = structure.maps, structure.shaped, structure.columns
        self.programs = tuple(flatten(self.expressions(block), self.inputs(block)) for block in blocks)
        # For each block the names that it reads, and then those of all.
        self.block_reads = tuple(names_read(self.expressions(block), self.parameters) for block in blocks)
        self.reads = tuple(sorted({name for names in self.block_reads for name in names}))
        self.reads_space = any(name in self.reads for name in ("x", "y", "z", *self.shaped))
        self.reads_space |= self.slope_in not in (None, owner_of(self.slope_in or ""))
        self.reads_inputs = self.depends_on_time(self.parameters)  # the time, or any parameter
        self.has_jumps = any(
            expr.has(Heaviside, Sign) for block in blocks for expr in self.expressions(block)
        )
        # For each block its tables, and a program of their arguments.
        found = [[table for expr in self.expressions(block) for table in lookups(expr)] for block in blocks]
        self.tables = tuple(tuple(lookup.table for lookup in own) for own in found)
        self.table_programs = tuple(
            flatten([lookup.args[0] for lookup in own], self.inputs(block))
            for own, block in zip(found, blocks, strict=True)
        )

    def table_arguments(
        self, x: Tensor, t: Tensor, mu: Sequence[Tensor], u: Tensor
    ) -> Iterator[tuple[Table, Tensor]]:
        """What each table is read at, for the gathered values `u`. `t` is a column."""
        for k, (block, points) in enumerate(zip(self.blocks, self.split(x), strict=True)):
            own, u = u.tensor_split([len(block.species) * block.count], dim=-1)
            species = own.chunk(len(block.species), dim=-1) if block.species else ()
            yield from zip(
                self.tables[k], self.table_programs[k]([t, *mu, *points.unbind(1), *species]), strict=True
            )  # type: ignore[misc]

    def inputs(self, block: Block) -> list[Symbol]:
        return signature(self.parameters, self.dim, [self.fields[s] for s in block.species], self.maps)

    def expressions(self, block: Block) -> list[Expr]:
        """A block of the lift's rates counts as zero: `System` accounts for the lift's motion without them.

        So does a callable reaction, whose values come from elsewhere.
        """
        names = (*(symbol.name for symbol in self.inputs(block)), *self.shaped)
        exprs = [
            _parsed(text, names) * (0 if block.rate else 1)
            for text in block.formulas or ["0"] * block.outputs
        ]
        if self.slope_in is None:
            return exprs
        shape = 1 if self.slope_in == owner_of(self.slope_in) else shape_of(self.slope_in)
        return [expr.diff(symbol_of(self.slope_in)) * shape for expr in exprs]

    def slopes(self, block: Block) -> Program:
        """The derivatives of a block's formulas: by formula, then gathered value and parameter."""
        inputs = self.inputs(block)
        variables = [
            *inputs[len(inputs) - len(block.species) :],
            *dict.fromkeys(map(symbol_of, self.parameters)),
        ]
        pairs, counts = (
            list(itertools.product(self.expressions(block), variables)),
            field_counts(self.parameters),
        )
        spreads = tuple(
            (k, inputs.index(shape_of(f"{v.name}[0]")), counts[v.name])
            for k, (_, v) in enumerate(pairs)
            if v.name in counts
        )
        return dataclasses.replace(flatten([sympy.diff(*pair) for pair in pairs], inputs), spreads=spreads)

    def depends_on_time(self, signals: Collection[str] = (), block: int | None = None) -> bool:
        """Whether the values change in time if these parameters do: those of any block, or of one."""
        reads = self.reads if block is None else self.block_reads[block]
        return TIME.name in reads or any(name in reads for name in signals)

    def is_affine_in(self, names: Collection[str]) -> bool:
        """In all of them together, as the formulas are written."""
        read = [owner_of(name) for name in names if name in self.reads]
        return not read or all(
            _degree(e, read) <= 1 for block in self.blocks for e in self.expressions(block)
        )

    def split(self, x: Tensor) -> Sequence[Tensor]:
        """The points of each block."""
        return (
            x.split([block.count for block in self.blocks])
            if len(self.blocks) > 1
            else [x][: len(self.blocks)]
        )

    def bind(self, x: Tensor, callback: Callback | None = None) -> Evaluate:
        # Splitting takes longer than most formulas, so points that nothing reads are left whole.
        needed, timed = self.reads_space or callback is not None, TIME.name in self.reads
        points = self.split(x) if needed else [x] * len(self.blocks)
        axes = [part.unbind(1) if needed else (x,) * self.columns for part in points]
        sizes = [len(block.species) * block.count for block in self.blocks]

        def evaluate(t: Tensor, mu: Sequence[Tensor], u: Tensor | None) -> Tensor:
            now, wider = t[..., None] if t.ndim else t, timed and t.dtype != x.dtype
            parts = () if u is None else [u] if len(sizes) == 1 else u.split(sizes, dim=-1)
            pieces = []
            for k, block in enumerate(self.blocks):
                if callback is not None and not block.formulas:
                    pieces.append(callback(t, mu, parts[k], points[k]))
                    continue
                data = [*mu, *axes[k]]
                if wider:  # float32 cannot tell the two sides of a jump apart
                    data = [value.to(t.dtype) for value in data]
                species = parts[k].chunk(len(block.species), dim=-1) if block.species else ()
                pieces += [_at_points(v, block.count, x) for v in self.programs[k]([now, *data, *species])]
            return joined(pieces) if pieces else x.new_zeros(0)

        return evaluate

    def values(self, x: Tensor, t: Tensor, mu: Sequence[Tensor]) -> Tensor:
        """For a section that gathers nothing."""
        return self.bind(x)(t, mu, None)

    def by_formula(self, x: Tensor, t: Tensor, mu: Sequence[Tensor]) -> list[Tensor]:
        """The same in parts, each with the axes of what its formula reads. `t` is a column too."""
        return [
            _at_points(value, block.count, x)
            for block, program, points in zip(self.blocks, self.programs, self.split(x), strict=True)
            for value in program([t, *mu, *points.unbind(1)])
        ]


def _degree(expr: Expr, names: Collection[str]) -> int:
    """At least 2 for what is no sum or product."""
    if not expr.args:
        return int(isinstance(expr, Symbol) and expr.name in names)
    degrees = [_degree(part, names) for part in expr.args]
    return max(degrees) if expr.is_Add else sum(degrees) if expr.is_Mul else 2 * max(degrees)


def _at_points(value: Tensor | float, count: int, like: Tensor) -> Tensor:
    if isinstance(value, float) or value.ndim == 0:
        value = filled(value, (count,), like)
    value = value if value.dtype == like.dtype else value.to(like.dtype)
    return value if value.shape[-1] == count else value.expand(*value.shape[:-1], count)
