"""Data as sums of coefficients in time and parameters, times shapes in space.

What does not separate symbolically is interpolated empirically. Its coefficients are then its own values at a
few points, which are formulas in time and parameters like any other.
"""

import math
import warnings
import zlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from sympy import Add, Expr, Mul, S, Symbol
from torch import Tensor

from ...arguments import field_counts, owner_of
from ...formulas.parsing import AXES, unparse
from ...formulas.program import filled, flatten, signature, symbol_of
from ...formulas.splitting import by_space, by_species, degree
from ...problems.equations import Equations
from ...reduced.structure import Block
from ..headers import Header
from ..pod.decomposition import IncrementalPOD
from ..pod.product import Product
from ..sampling import Ranges
from .patches import Draws, in_patches
from .points import deim_points

_TOLERANCE = 2e-7  # relative: just above what one call of eigh resolves
_MOST_POINTS = 200  # each costs a matrix or a vector of the reduced model
_SAMPLES = 400  # of the runs' times and parameters, of each kind: twice the points
FIELD_TOLERANCE = 1e-5  # the mean error of a function of a field
# Times that, for nearly all draws. The second is for a diffusion or a capacity, whose errors mostly cancel.
_TAIL, _CANCELLING_TAIL = 2.5, 25.0
_FAR_DRAWS = 50  # of a normal field, up to as far out as a solve goes without a warning


@dataclass(frozen=True, eq=False)
class Part:
    """The sum over k of `expr` at the point `x[k]`, times `values[k]`."""

    expr: Expr
    x: Tensor
    values: Tensor
    interpolated: bool = False
    rate: bool = False  # take the time derivative of `expr`

    def carrying(self, values: Tensor, rate: bool = False) -> "Part":
        return Part(self.expr, self.x, values, self.interpolated, rate)


def evaluate(expr: Expr, equations: Equations, cases: Tensor, x: Tensor) -> Tensor:
    """`(cases, points)`, a case being a row of time and parameter values."""
    program = flatten([expr], signature(list(equations.parameters), equations.dim, (), equations.maps))
    return filled(program([*cases.T[..., None], *x.T])[0], (len(cases), len(x)), x)


def cases_of(header: Header) -> np.ndarray:
    return np.column_stack([header.t, header.values(header.t)])


class Expander:
    """Formulas are cheap, so they are sampled at the runs and also at random within the runs' ranges."""

    def __init__(
        self,
        equations: Equations,
        headers: Sequence[Header],
        ranges: Ranges,
        device: torch.device,
        quiet: bool = False,
        tolerance: float = FIELD_TOLERANCE,
    ) -> None:
        """`tolerance` is for functions of a field, whose many coefficients take far more points than a parameter."""
        self.equations, self.quiet, self.tolerance = equations, quiet, tolerance
        self.counts = field_counts(equations.parameters)
        self.ranges = ranges
        self.moving: set[str] = set()  # the names on which the data that was interpolated so far depends
        self._known: dict[tuple[Expr, bool, int], list[Part]] = {}  # a training projects many bases
        self.starts: dict[int, list[Part]] = {}  # likewise, for the species that start by regions
        self.matrices: dict[Hashable, list[tuple[Part, list[Any]]]] = {}  # and for the operators of fields
        seen, random = np.vstack([cases_of(header) for header in headers]), np.random.default_rng(0)
        spans = [(seen[:, 0].min(), seen[:, 0].max()), *((span.low, span.high) for span in ranges.values())]
        low, high = np.array(spans).T
        # A parameter with one value is varied a little, so that the gradient in it is right.
        margin = np.where(low == high, 0.01 * np.where(low == 0, 1, abs(low)), 0)
        low[1:], high[1:] = (low - margin)[1:], (high + margin)[1:]
        # The arcsine law favours the edges of the box, where interpolation is weakest.
        drawn = low + (high - low) * random.beta(
            0.5, 0.5, ((1 + bool(self.counts)) * _SAMPLES, seen.shape[1])
        )
        normal = np.array([False, *(span.normal for span in ranges.values())])
        drawn[:, normal] = np.random.default_rng(1).normal(size=(len(drawn), normal.sum()))
        ends = np.vstack([cases_of(header)[[0, -1]] for header in headers])
        cases = np.vstack([random.permutation(ends)[:_SAMPLES], random.permutation(seen)[:_SAMPLES], drawn])
        far = drawn[: _FAR_DRAWS * int(normal.any())].copy()
        for field in self.counts:
            own = normal & np.array([False, *(owner_of(name) == field for name in ranges)])
            far[:, own] *= 1 + np.linspace(1, 4, len(far))[:, None] / math.sqrt(own.sum() or 1)
        self.cases, self._far = (torch.from_numpy(rows).to(device) for rows in (cases, far))

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_known": {}, "starts": {}, "matrices": {}}

    def __call__(self, expr: Expr, x: Tensor, label: str, multiplies: bool = False) -> list[Part]:
        """Parts whose values are shapes at `x`. What `multiplies` a rate or a gradient is to keep its sign."""
        separate, rest = by_space(expr, self.equations.maps, self.counts)
        parts = [
            Part(coefficient, x.new_zeros(1, x.shape[1]), evaluate(shape, self.equations, self.cases[:1], x))
            for coefficient, shape in separate.items()
        ]
        linear, rest = self._linear_in_fields(rest, x)
        with_fields = [term for term in Add.make_args(rest) if term.has(*map(Symbol, self.counts))]
        others = Add(*(term for term in Add.make_args(rest) if term not in with_fields))
        parts += linear + (self._interpolated(others, x, label, False) if others != 0 else [])
        return parts + [part for term in with_fields for part in self._of_fields(term, x, label, multiplies)]

    def _of_fields(self, term: Expr, x: Tensor, label: str, multiplies: bool) -> Iterator[Part]:
        """Factors that separate stay exact. So the two halves of exp(g)*(T - 300) have errors that cancel."""
        shape, coefficient, core = S.One, S.One, S.One
        for factor in Mul.make_args(term):
            if factor.free_symbols <= {*AXES, *map(Symbol, self.equations.maps)}:
                shape *= factor
            elif factor.has(*self.equations.spatial):
                core *= factor
            else:
                coefficient *= factor
        values = evaluate(shape, self.equations, self.cases[:1], x)
        for part in self._interpolated(core, x, label, multiplies):
            own = part.values if shape == 1 else part.values * values
            yield Part(coefficient * core, part.x, own, part.interpolated)

    def _interpolated(self, expr: Expr, x: Tensor, label: str, multiplies: bool) -> list[Part]:
        if (key := (expr, multiplies, zlib.crc32(x.numpy(force=True).tobytes()))) not in self._known:
            self._known[key] = self._interpolate(expr, x, label, multiplies)
        return self._known[key]

    def _linear_in_fields(self, expr: Expr, x: Tensor) -> tuple[list[Part], Expr]:
        """Exact parts for the terms that are a field times something that separates, and the other terms.

        A field's k-th coefficient is its value at a point where the k-th shape is 1 and all others are 0.
        """
        equations, fields, parts, others = self.equations, list(map(Symbol, self.counts)), [], []
        ends = x.shape[1] - sum(self.counts.values()) + np.cumsum([0, *self.counts.values()])
        identity = torch.eye(x.shape[1], dtype=x.dtype, device=x.device) if fields else x
        for term in Add.make_args(expr):
            if degree(term, dict.fromkeys(fields, 1)) != 1:
                others.append(term)
                continue
            factors = {f: by_space(factor, equations.maps) for f, factor in by_species(term, fields).items()}
            for field, (separate, rest) in factors.items():
                others.append(field * rest)
                k = fields.index(field) if field != 1 else None
                for coefficient, shape in separate.items():
                    values = evaluate(shape, equations, self.cases[:1], x)
                    if k is None:
                        parts.append(Part(coefficient, x.new_zeros(1, x.shape[1]), values))
                    else:
                        own = slice(ends[k], ends[k + 1])
                        parts.append(Part(coefficient * field, identity[own], values * x[:, own].T))
        return parts, Add(*others)

    def _interpolate(self, expr: Expr, x: Tensor, label: str, multiplies: bool) -> list[Part]:
        if len(x) <= 16:
            return [Part(expr, x, torch.eye(len(x), dtype=x.dtype, device=x.device))]
        self.moving |= {s.name for s in expr.free_symbols} - set(self.counts)
        used = [symbol_of(name) in expr.free_symbols for name in ("t", *self.equations.parameters)]
        distinct = np.unique(self.cases.numpy(force=True)[:, used], axis=0, return_index=True)[1]

        def function(cases: Tensor, points: Tensor) -> Tensor:
            return evaluate(expr, self.equations, cases, points)

        if expr.has(*map(Symbol, self.counts)):
            cases = torch.cat(
                [self.cases[np.random.default_rng(0).permutation(distinct).tolist()], self._far]
            )
            draws = Draws(function, cases, len(self._far), x, self.equations.dim, multiplies)
            tolerance = self.tolerance * (_CANCELLING_TAIL if multiplies else _TAIL)
            found, limit = in_patches(draws, tolerance), 30 * tolerance
        else:
            found, limit = _as_one(function, self.cases[distinct.tolist()], x), 1e-4
        if found is None:
            raise ValueError(
                f"{label} is NaN or infinite at the runs' parameters. Look for a division by zero."
            )
        points, shapes, error = found
        if error > limit and not self.quiet:
            warnings.warn(
                f"{label} does not compress: {len(points)} interpolation points leave a relative error of "
                f"{error:.1e}. Smooth it, or narrow the parameter ranges.",
                stacklevel=2,
            )
        return [Part(expr, x[points], shapes, interpolated=True)] if len(points) else []


def _as_one(
    function: Callable[[Tensor, Tensor], Tensor], cases: Tensor, x: Tensor
) -> tuple[Tensor, Tensor, float] | None:
    """Like `in_patches`, with one basis for all points."""
    pod, product = IncrementalPOD(most=2 * _MOST_POINTS), Product()
    for some in cases.split(max(1, 2**21 // len(x))):
        rows = function(some, x)
        pod.add(rows[rows.isfinite().all(dim=1)], product)
    if pod.count == 0:
        return None
    basis = pod.basis(product, relative=_TOLERANCE)
    modes, values = basis.modes[:_MOST_POINTS], basis.singular_values
    points, error = deim_points(modes), float((values[_MOST_POINTS:].norm() / values.norm()).nan_to_num())
    return points, torch.linalg.solve(modes[:, points], modes), error


class Section(NamedTuple):
    """Blocks of formulas, their points, and what each of their results multiplies."""

    blocks: tuple[Block, ...]
    x: Tensor
    values: Tensor


def section(parts: Sequence[Part], shape: Sequence[int], nodes: Tensor) -> Section:
    """Each of the values has `shape`. Equal coefficients are merged."""
    merged: dict[tuple[Expr, bool, bytes], Part] = {}
    for part in parts:
        key = (part.expr, part.rate, part.x.numpy(force=True).tobytes())
        merged[key] = part.carrying(part.values + merged[key].values, part.rate) if key in merged else part
    blocks, xs, values = [], [nodes[:0]], [nodes.new_zeros(0, *shape)]
    groups: dict[tuple[bool, bytes, int], list[Part]] = {}
    for (_, rate, where), part in merged.items():
        groups.setdefault((rate, where, len(part.x)), []).append(part)
    for (rate, _, count), group in groups.items():
        blocks.append(
            Block(
                tuple(unparse(part.expr) for part in group),
                count,
                rate=rate,
                interpolated=any(part.interpolated for part in group),
            )
        )
        xs.append(group[0].x)
        values += [part.values for part in group]
    return Section(tuple(blocks), torch.cat(xs), torch.cat(values))
