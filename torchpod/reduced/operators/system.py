"""The reduced equations as a frozen value, with the rate in plain torch. `structure.py` states them.

A lift that moves would add -theta' S to dc/dt, where S is its projection on the modes. The backends integrate
y = c + theta S instead, the projection of the whole state. So a boundary value may jump, and needs no derivative.
"""

from __future__ import annotations  # torch.compile in torch 2.6 cannot trace those of inner functions

from collections import OrderedDict
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ...formulas.breakpoints import BreakpointFinder
from ...kernels.networks.routine import Routine
from ...kernels.pointers import Floats
from ...signals import Signal
from ...solvers.derivatives.transforms import is_tracked
from ...solvers.interface import Rate
from ..learned.routines import CLOSURE, REACTION, WEIGHTS, Term, bind_routines
from ..learned.user_code import UserCode
from ..parameters import Columns, Values, columns_at, from_rows, joined, signals_of, slope_at
from .capacity import Mass, own_mass, times_matrix
from .compiled import Compiled, CompiledModel
from .programs import Callback, Programs, points_of
from .structure import Structure

Coefficients = Callable[[Tensor, Columns], Tensor]  # of t and the parameters at t


@dataclass(eq=False)
class Memory:
    """What a model keeps from one solve to the next. A copy of the model keeps only the warnings."""

    warned: set[str] = field(default_factory=set)  # the topics that need no further warning
    compiled: CompiledModel | None = None
    finders: dict[tuple[str, ...], tuple[bytes, BreakpointFinder]] = field(default_factory=dict)
    ends: OrderedDict[bytes, Floats] = field(default_factory=OrderedDict)  # see `going_on.remember`

    def __reduce__(self) -> tuple[type[Memory], tuple[set[str]]]:
        return Memory, (self.warned,)


@dataclass(frozen=True, eq=False)
class System:
    programs: Programs
    arrays: Mapping[str, Tensor]  # the model's buffers, by their names in `state_dict()`
    memory: Memory
    code: UserCode | None  # the user's Python, if the rate calls any
    signals: Mapping[str, Signal]  # the parameters that are signals. Only their knots and kinds count.
    routines: Mapping[str, Routine] = field(default_factory=dict)  # what `networks.py` makes of the code
    known_shift: Tensor | None = None  # `_plain_shift`, once a solve has computed it

    @property
    def structure(self) -> Structure:
        return self.programs.structure

    @property
    def device(self) -> torch.device:
        return self.arrays["mass"].device

    @property
    def runs_python(self) -> bool:
        return self.code is not None

    @property
    def weights(self) -> Tensor | None:
        return self.arrays.get(WEIGHTS)

    def with_weights(self, weights: Tensor) -> System:
        return replace(self, arrays={**self.arrays, WEIGHTS: weights})

    @property
    def code_reads_time(self) -> bool:
        """Whether the rate changes in time in a way that no formula shows."""
        if self.code is not None:
            return self.code.reads_time
        return any(routine.reads_time for routine in self.routines.values())

    @property
    def needs_one_time(self) -> bool:
        return self.code is not None and (self.code.reads_time or self.code.in_step)

    @property
    def is_sealed(self) -> bool:
        tracked = any(is_tracked(self.arrays[name]) for name in self.programs.arrays)
        return self.code is None and not self.routines and not tracked

    def snapshot(self) -> System:
        return replace(self, arrays={name: self.arrays[name].clone() for name in self.programs.arrays})

    @property
    def lift_moves(self) -> bool:
        return self.programs.sections["lift"].moves(self.signals)

    def obstacle(self) -> str | None:
        if torch.is_grad_enabled() and True in [
            self.arrays[name].requires_grad for name in self.programs.arrays
        ]:
            return "an operator requires a gradient"
        return None if self.code is None else self.code.obstacle

    def compiled(self) -> Compiled:
        """The model's compiled form is made anew if a buffer was replaced or written to."""
        model = self.memory.compiled
        if model is None or not model.matches(self.arrays):
            model = self.memory.compiled = CompiledModel(self.programs, self.arrays)
        shift = self._plain_shift() if self.lift_moves else None  # with a capacity, the kernel makes its own
        return Compiled(model, self.arrays, self.signals, shift, self.routines)

    def values(self, parameters: Tensor) -> Values:
        """From a backend's rows. One member has no batch axis, which lets its linear terms be summed once."""
        rows = (parameters[0] if len(parameters) == 1 else parameters).to(self.arrays["mass"].dtype)
        return from_rows(rows, self.structure.parameters, self.signals)

    def section(self, name: str, t: Tensor, mu: Values) -> Tensor:
        """`(*batch, width)`: the values of a section other than the terms."""
        return self.programs.sections[name].values(self.arrays[points_of(name)], t, columns_at(mu)(t))

    def before_jumps(self, t: Tensor, mu: Values) -> Tensor:
        """The times at which the wall values of the states at `t` are read."""
        return self.programs.wall_jumps.before(
            t, mu, self.programs.sections["lift"].split(self.arrays["lift.x"])
        )

    def lift(self, t: Tensor, mu: Values) -> Tensor:
        """theta, of the states at `t`."""
        return self.section("lift", self.before_jumps(t, mu), mu)

    def own_start(self, t: Tensor, mu: Values) -> Tensor:
        """The projection of the problem's initial value."""
        return self.section("start", self.before_jumps(t, mu), mu) @ self.arrays["start"]

    def mass(self, mu: Values) -> Mass:
        if not self.structure.has_capacity:
            return Mass(None, self._plain_shift())
        capacity = self.arrays["capacity"]
        return own_mass(self.section("capacity", capacity.new_zeros(()), mu), capacity)

    def _plain_shift(self) -> Tensor:
        """S of `(lifts, modes)`, where no capacity weighs the projection."""
        if self.known_shift is not None:
            return self.known_shift
        mass, lifts = self.arrays["mass"], self.programs.sections["lift"].width
        products = self.arrays["gram"][0, :, :lifts, lifts:].sum(dim=0)
        return torch.linalg.solve_ex(mass.double(), products.double(), left=False)[0].to(mass.dtype)

    def bind(self, parameters: Tensor) -> Rate:
        """dy/dt, for a backend."""
        routines = bind_routines(self.routines, self.arrays[WEIGHTS], parameters) if self.routines else {}
        own = self if self.code is None else replace(self, code=self.code.for_rows(parameters))
        return own._rate(self.values(parameters), self.lift_moves, routines)

    def rate(self, t: Tensor, c: Tensor, mu: Values) -> Tensor:
        """dc/dt."""
        total = self._rate(mu, False, {})(t, c)
        return (
            total - times_matrix(self._lift_rate(t, mu), self.mass(mu).lift_shift)
            if self.lift_moves
            else total
        )

    def _lift_rate(self, t: Tensor, mu: Values) -> Tensor:
        """theta', by the chain rule through the signals."""
        x, columns, signals = self.arrays["lift.x"], columns_at(mu)(t), signals_of(mu)
        total = x.new_zeros(self.programs.sections["lift"].width)
        for name, section in self.programs.lift_slopes.items():
            if name in signals:
                total = total + section.values(x, t, columns) * slope_at(signals[name], t)[..., None]
            elif name not in mu:
                total = total + section.values(x, t, columns)
        return total

    def _rate(self, mu: Values, shifted: bool, routines: Mapping[str, Term]) -> Rate:
        """Of c, as if the lift stood still; or if `shifted`, of y. What does not move is computed once."""
        now, code, has_lift = columns_at(mu), self.code, self.programs.sections["lift"].width > 0
        steady = now(self.arrays["mass"].new_zeros(()))
        inverse, shift = self.mass(mu) if shifted or self.structure.has_capacity else (None, None)
        shift = shift if shifted else None
        lift = self._coefficients("lift", steady, lambda theta: theta)
        galerkin = self._galerkin(steady, routines.get(REACTION))

        def rate(t: Tensor, y: Tensor) -> Tensor:
            columns = now(t)
            theta = lift(t, columns)
            c = y if shift is None else y - times_matrix(theta, shift)
            if code is None or code.forward is None:
                total = galerkin(t, columns, joined([theta, c]) if has_lift else c)
                total = total if inverse is None else times_matrix(total, inverse)
            else:
                total = code.call_rate(code.forward, t, columns, c)
                if (
                    shift is not None
                ):  # `forward` has taken off the motion that it can see, without the signals'
                    total = total + times_matrix(self._lift_rate(t, _constants(mu, columns)), shift)
            if code is not None and code.closure is not None:
                total = total + code.call_rate(code.closure, t, columns, c)
            return total + routines[CLOSURE](t, columns, c) if CLOSURE in routines else total

        return rate

    def _coefficients(self, name: str, steady: Columns, then: Callable[[Tensor], Tensor]) -> Coefficients:
        section = self.programs.sections[name]
        values = section.bind(self.arrays[points_of(name)])
        if section.moves(self.signals):
            return lambda t, columns: then(values(t, columns, None))
        constant = then(values(self.arrays["mass"].new_zeros(()), steady, None))
        return lambda t, columns: constant

    def _galerkin(
        self, steady: Columns, reaction: Term | None
    ) -> Callable[[Tensor, Columns, Tensor], Tensor]:
        """The right-hand side in z: a few matrix products, and nothing that waits for the device."""
        arrays, degrees, section = self.arrays, self.structure.degrees, self.programs.sections["terms"]
        linear, gather, scatter = arrays["linear"], arrays["gather"], arrays["scatter"]
        stacked = linear.flatten(0, 1)

        def operator(theta: Tensor) -> Tensor:
            """One matrix, unless the coefficients are a batch: then it is cheaper to weigh copies of z."""
            return torch.tensordot(theta, linear, 1) if theta.ndim == 1 else theta[..., None]

        forcing = self._coefficients("forcing", steady, lambda theta: theta @ arrays["forcing"])
        matrix = self._coefficients("linear", steady, operator)
        scales = self._coefficients("scale", steady, lambda theta: theta) if degrees else forcing
        callback: Callback | None = None if self.code is None else self.code.call_reaction
        terms = section.bind(
            arrays["terms.x"], callback if reaction is None else lambda t, mu, u, x: reaction(t, mu, u)
        )

        def galerkin(t: Tensor, columns: Columns, z: Tensor) -> Tensor:
            weights = matrix(t, columns)
            if weights.ndim == 2:
                total = _plus_product(forcing(t, columns), z, weights)
            else:
                total = _plus_product(forcing(t, columns), (weights * z.unsqueeze(-2)).flatten(-2), stacked)
            if section.width:
                total = _plus_product(total, terms(t, columns, z @ gather), scatter)
            if degrees:
                levels, scale = self._monomials(z), scales(t, columns)
                for k, degree in enumerate(degrees):
                    product = torch.einsum("...m,mi->...i", levels[degree - 1], arrays[f"tensor_{k}"])
                    total = total + scale[..., k, None] * product
            return total

        return galerkin

    def _monomials(self, z: Tensor) -> list[Tensor]:
        """Those of each degree from 1. They are gathered as rows, which copies a whole batch at a time."""
        levels = [z.movedim(-1, 0).contiguous()]
        for degree in range(2, max(self.structure.degrees) + 1):
            earlier, last = self.arrays[f"_recursion_{degree}"].unbind()
            levels.append(levels[-1].index_select(0, earlier) * levels[0].index_select(0, last))
        return [level.movedim(0, -1) for level in levels]


def _plus_product(total: Tensor, x: Tensor, matrix: Tensor) -> Tensor:
    """One kernel where the shapes allow. On a GPU their number sets the time."""
    if x.ndim == 2 and (total.ndim == 1 or total.shape[:-1] == x.shape[:-1]):
        return torch.addmm(total, x, matrix)
    return total + x @ matrix


def _constants(names: Collection[str], columns: Columns) -> Values:
    return {name: column[..., 0] for name, column in zip(names, columns, strict=True)}
