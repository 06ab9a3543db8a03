"""Which side of a jump a time is on.

Just after a wall value jumps, the state has a layer that no mesh holds. So the state at that very time is the one just
before it, and its wall values are read on that side. A time within rounding of a jump is the jump's own.
"""

from __future__ import annotations  # torch.compile in torch 2.6 cannot trace those of inner functions

from collections.abc import Mapping, Sequence

import sympy
import torch
from sympy import Expr
from torch import Tensor

from ..signals import Signal, latest_knots
from .functions import Heaviside, Sign
from .parsing import TIME
from .program import flatten, names_read, signature

_DOUBLE, _SINGLE = 2.0**-52, 2.0**-23  # units in the last place, relative
_SUMS = 1024  # units by which a time may be off that was made by adding steps. Each knot adds one.
_SHORT = 2.0**10  # a number with no finer fraction than one over this was not rounded to float32
_OF_PIECE = 1e-3  # the most of the time to a signal's next knot that counts as rounding
_TINY = 1e-200  # stands for the rounding of zero


class Jumps:
    """Those of some groups of formulas in time, parameters and space. Each group has its own points."""

    def __init__(
        self, groups: Sequence[Sequence[Expr]], parameters: Sequence[str], dim: int, maps: Sequence[str] = ()
    ) -> None:
        self.reads = names_read((expr for group in groups for expr in group), parameters)
        arguments = [_jump_arguments(group) for group in groups]
        self.switch_reads = names_read((argument for own in arguments for argument in own), parameters)
        self.counts = tuple(map(len, arguments))
        self.programs = tuple(
            flatten([*own, *group] if own else [], signature(parameters, dim, (), maps))
            for own, group in zip(arguments, groups, strict=True)
        )

    def before(self, t: Tensor, mu: Mapping[str, Tensor | Signal], points: Sequence[Tensor]) -> Tensor:
        """The times `t`, of which those at a jump are moved to just before it. Their gradient is kept.

        `t` is in float64, and broadcasts against the batch of `mu`, which has every parameter. `points` has the
        `(points, dim)` of each group. If nothing can jump, the result is `t` itself.
        """
        signals = {n: value for n, value in mu.items() if isinstance(value, Signal) and n in self.reads}
        steps = [signal.times for signal in signals.values() if signal.kind == "step"]
        switches = any(name == TIME.name or name in signals for name in self.switch_reads)
        if not (steps or switches):
            return t
        now = moved = t.detach()
        early = now - _rounding(now, now.abs()) - _TINY
        for knots in steps:
            moved = moved.minimum(_before_knots(now, early, knots))
        if switches:
            if points[0].dtype == torch.float32:  # so are the parameters, which may tell a jump's time
                early = early.minimum(now - 2 * _SINGLE * now.abs())
            moved = torch.where(self._switches(early, now, mu, points), moved.minimum(early), moved)
        return moved + (t - now)

    def _switches(
        self, early: Tensor, now: Tensor, mu: Mapping[str, Tensor | Signal], points: Sequence[Tensor]
    ) -> Tensor:
        """Whether a formula jumps between the two times, and is defined at the earlier one."""

        def results(k: int, t: Tensor) -> list[Tensor | float]:
            values = [v.at(t) if isinstance(v, Signal) else v for v in mu.values()]
            columns = [v.detach().double()[..., None] for v in (t, *values)]
            return self.programs[k]([*columns, *points[k].double().unbind(1)])

        jumps = torch.zeros_like(now, dtype=torch.bool)
        defined = ~jumps
        for k, count in enumerate(self.counts):
            for i, (old, new) in enumerate(zip(results(k, early), results(k, now), strict=True)):
                if isinstance(old, Tensor) and isinstance(new, Tensor):
                    if i < count:
                        jumps = jumps | (old.sign() != new.sign()).any(dim=-1)
                    defined = defined & old.isfinite().all(dim=-1)
        return jumps & defined


def _jump_arguments(formulas: Sequence[Expr]) -> list[Expr]:
    found = {jump.args[0] for expr in formulas for jump in expr.atoms(Heaviside, Sign)}
    return sorted(found, key=sympy.default_sort_key)


def _rounding(times: Tensor, sizes: Tensor, sums: Tensor | int = 0) -> Tensor:
    """How far the `times` may be from those that were meant. torch makes times in float32 unless told otherwise."""
    single = (times.float() == times) & ((times * _SHORT).frac() != 0)
    return torch.where(single, 2 * _SINGLE * sizes, (_SUMS + sums) * _DOUBLE * sizes)


def _before_knots(now: Tensor, early: Tensor, knots: Tensor) -> Tensor:
    """`now`, or just before the latest knot if that is within rounding. The first knot is no jump."""
    last = knots.shape[0] - 1
    k = latest_knots(knots, now).clamp_min(0)
    knot, first = knots.take(k), knots[0]
    piece = torch.where(k < last, knots.take((k + 1).clamp_max(last)) - knot, knot - first)
    rounding = now - early + _rounding(knot, knot.abs().maximum(first.abs()), k.double())
    at_knot = (k > 0) & (now - knot <= rounding.minimum(_OF_PIECE * piece))
    return torch.where(at_knot, knot - _DOUBLE * knot.abs() - _TINY, now)
