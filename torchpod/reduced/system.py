"""The reduced equations as a frozen value, with the rate in plain torch. `operators/` has their terms.

A lift that moves would add -theta' S to dc/dt, where S is its projection on the modes. The backends integrate
y = c + theta S instead, the projection of the whole state. So a boundary value may jump, and needs no derivative.
"""

from __future__ import annotations  # torch.compile in torch 2.6 cannot trace those of inner functions

import weakref
from collections import OrderedDict, deque
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from ..formulas.breakpoints import BreakpointFinder
from ..formulas.parsing import TIME
from ..formulas.tables import Table
from ..kernels.networks.routine import Routine
from ..kernels.pointers import Floats
from ..signals import Signal
from ..solvers.derivatives.transforms import is_tracked
from ..solvers.interface import Rate
from .compiled import Compiled, CompiledModel
from .enthalpy import Content
from .equations import Equations, content_arrays
from .operators.base import Inputs
from .operators.capacity import Capacity, Mass
from .parameters import Columns, Values, columns_at, from_rows, joined, signals_of, slope_at, times_matrix
from .sections import Callback
from .structure import Structure, points_of
from .user_code import CLOSURE, REACTION, WEIGHTS, Term, UserCode, bind_routines

_GATHERS = {"terms": "gather", "enthalpy": "enthalpy_gather"}


@dataclass(eq=False)
class Memory:
    """What a model keeps from one solve to the next. A copy of the model keeps only the warnings."""

    warned: set[str] = field(default_factory=set)  # the topics that need no further warning
    compiled: CompiledModel | None = None
    content: CompiledModel | None = None  # of the enthalpy
    finders: dict[tuple[str, ...], tuple[bytes, BreakpointFinder]] = field(default_factory=dict)
    start: tuple[bytes, Floats | None] = b"", None  # see `fast_path._own_start`
    ends: OrderedDict[bytes, Sequence[float]] = field(default_factory=OrderedDict)  # see `restart.remember`
    latest: deque[weakref.ref[Any]] = field(default_factory=lambda: deque(maxlen=4))  # solutions, likewise

    def __reduce__(self) -> tuple[type[Memory], tuple[set[str]]]:
        return Memory, (self.warned,)


@dataclass(frozen=True, eq=False)
class System:
    equations: Equations
    arrays: Mapping[str, Tensor]  # the model's buffers, by their names in `state_dict()`
    memory: Memory
    code: UserCode | None  # the user's Python, if the rate calls any
    signals: Mapping[str, Signal]  # the parameters that are signals. Only their knots and kinds count.
    routines: Mapping[str, Routine] = field(default_factory=dict)  # what `networks.py` makes of the code
    known_shift: Tensor | None = None  # `_plain_shift`, once a solve has computed it

    @property
    def structure(self) -> Structure:
        return self.equations.structure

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
        return len(self.routines) > 0 and any(routine.reads_time for routine in self.routines.values())

    @property
    def depends_on_time(self) -> bool:
        """Whether anything in the rate does: a formula, a signal or the user's code."""
        return self.equations.reads_time or len(self.signals) > 0 or self.code_reads_time

    @property
    def needs_one_time(self) -> bool:
        return self.code is not None and (self.code.reads_time or self.code.in_step)

    @property
    def has_no_trainable_tensors(self) -> bool:
        tracked = any(is_tracked(self.arrays[name]) for name in self.equations.arrays)
        return self.code is None and not self.routines and not tracked

    def snapshot(self) -> System:
        return replace(self, arrays={name: self.arrays[name].clone() for name in self.equations.arrays})

    @property
    def lift_moves(self) -> bool:
        return self.equations.sections["lift"].depends_on_time(self.signals)

    def obstacle(self) -> str | None:
        if torch.is_grad_enabled() and True in [
            self.arrays[name].requires_grad for name in self.equations.arrays
        ]:
            return "an operator requires a gradient"
        altered = self.code is not None and self.code.forward is not None
        return "forward was changed by a hook or a subclass" if altered else None

    def compiled(self) -> Compiled:
        """The model's compiled form is made anew if a buffer was replaced or written to."""
        model = self.memory.compiled
        if model is None or not model.matches(self.arrays):
            model = self.memory.compiled = CompiledModel(self.equations, self.arrays)
            self.memory.content = None
        if self.equations.content is not None:
            arrays = content_arrays(self.arrays)
            own = self.memory.content = self.memory.content or CompiledModel(self.equations.content, arrays)
            motion, its = (
                m.motion(self.signals, None) if self.depends_on_time else None for m in (model, own)
            )
            return Compiled(model, self.arrays, motion, self.routines, Compiled(own, arrays, its, {}))
        if not self.depends_on_time:
            return Compiled(model, self.arrays, None, self.routines)
        shift = self._plain_shift() if self.lift_moves else None  # with a capacity, the kernel makes its own
        return Compiled(model, self.arrays, model.motion(self.signals, shift), self.routines)

    def with_signals(self, mu: Values) -> System:
        """For the parameters of `mu` that change in time."""
        signals, capacity = signals_of(mu), self.equations.capacity
        if not signals:
            return self
        for operator in self.equations.stored if capacity is None else [capacity]:
            Capacity.check_steady(self.equations.sections[operator.section], signals)
        return System(self.equations, self.arrays, self.memory, self.code, signals)

    def values(self, parameters: Tensor) -> Values:
        """From a backend's rows. One member has no batch axis, which lets its linear terms be summed once."""
        rows = (parameters[0] if len(parameters) == 1 else parameters).to(self.arrays["mass"].dtype)
        return from_rows(rows, self.structure.parameters, self.signals)

    def section(self, name: str, t: Tensor, mu: Values) -> Tensor:
        """`(*batch, width)`: the values of a section other than the terms."""
        return self.equations.sections[name].values(self.arrays[points_of(name)], t, columns_at(mu)(t))

    def table_arguments(self, t: Tensor, mu: Values, z: Tensor) -> Iterator[tuple[Table, Tensor]]:
        """What the rate reads each of its tables at."""
        for name in self.equations.rate_sections:
            if any((section := self.equations.sections[name]).tables):
                u = z @ self.arrays[_GATHERS[name]] if name in _GATHERS else z
                yield from section.table_arguments(
                    self.arrays[points_of(name)], t[..., None], columns_at(mu)(t), u
                )

    def before_jumps(self, t: Tensor, mu: Values) -> Tensor:
        """The times at which the wall values of the states at `t` are read."""
        return self.equations.wall_jumps.before(
            t, mu, self.equations.sections["lift"].split(self.arrays["lift.x"])
        )

    def lift(self, t: Tensor, mu: Values) -> Tensor:
        """theta, of the states at `t`."""
        return self.section("lift", self.before_jumps(t, mu), mu)

    def own_start(self, t: Tensor, mu: Values) -> Tensor:
        """The projection of the problem's initial value."""
        return self.section("start", self.before_jumps(t, mu), mu) @ self.arrays["start"]

    def content(self, mu: Values) -> Content:
        """The enthalpy, of a model that has `equations.stored`."""
        if (
            self.code is not None
            and (self.code.closure or self.code.forward) is not None
            or CLOSURE in self.routines
        ):
            raise ValueError(
                "A model with a latent heat, or with a capacity that depends on the state, takes no closure and no "
                "changed forward: these act on dc/dt, and its solve is for the enthalpy. Learn a reaction instead."
            )
        return Content(self.equations, self.arrays, mu)

    def mass(self, mu: Values, t: Tensor | None = None, c: Tensor | None = None) -> Mass:
        """With an enthalpy, it is that of the state `c` at `t`."""
        if self.equations.stored:
            assert t is not None and c is not None
            slopes, lifts = self.content(mu).slopes(t, c), self.equations.sections["lift"].width
            inverse = torch.linalg.inv_ex(slopes[..., lifts:, :])[0]
            return Mass(slopes[..., lifts:, :], inverse, slopes[..., :lifts, :] @ inverse)
        capacity = self.equations.capacity
        if capacity is None:
            return Mass(None, None, self._plain_shift())
        return capacity.mass(
            self.arrays, self.section(capacity.section, self.arrays["mass"].new_zeros(()), mu)
        )

    @property
    def has_closed_form(self) -> bool:
        """Whether `linear_form` holds the equations, with data that are straight from one knot to the next."""
        if not self.equations.is_affine or self.code is not None or self.routines:
            return False
        if not self.depends_on_time:
            return True
        sections, ramps = self.equations.sections, [n for n, s in self.signals.items() if s.kind == "linear"]
        steady = not sections["linear"].depends_on_time(self.signals)
        return steady and all(
            sections[name].is_affine_in([TIME.name, *ramps]) for name in ("forcing", "lift")
        )

    def linear_form(self, mu: Values) -> tuple[Tensor, Tensor, Tensor]:
        """A, G and M of affine equations with a constant operator: dy/dt = y A + u G, and A M is the weak form.

        u holds the values of the sections "forcing" and "lift". Each has the batch's axes first, unless all share it.
        """
        mass = self.arrays["mass"]
        zero, modes = mass.new_zeros(()), mass.shape[0]
        steady = {name: zero if name in self.signals else value for name, value in mu.items()}
        linear = torch.tensordot(self.section("linear", zero, steady), self.arrays["linear"], 1)
        matrix, walls, forcing = linear[..., -modes:, :], linear[..., :-modes, :], self.arrays["forcing"]
        weighed = self.equations.capacity is not None
        own, inverse, shift = self.mass(steady) if weighed or self.lift_moves else (None, None, zero)
        gains = joined([forcing.mT, (walls - shift @ matrix if self.lift_moves else walls).mT]).mT
        if own is None or inverse is None:
            return matrix, gains, mass
        return matrix @ inverse, gains @ inverse, own @ mass

    def _plain_shift(self) -> Tensor:
        """S of `(lifts, modes)`, where no capacity weighs the projection."""
        if self.known_shift is not None:
            return self.known_shift
        mass, lifts = self.arrays["mass"], self.equations.sections["lift"].width
        products = self.arrays["gram"][0, :, :lifts, lifts:].sum(dim=0)
        return torch.linalg.solve_ex(mass.double(), products.double(), left=False)[0].to(mass.dtype)

    def bind(self, parameters: Tensor) -> Rate:
        """dy/dt, for a backend."""
        routines = bind_routines(self.routines, self.arrays[WEIGHTS], parameters) if self.routines else {}
        own = self if self.code is None else replace(self, code=self.code.for_rows(parameters))
        if not self.equations.stored:
            return own._rate(self.values(parameters), self.lift_moves, routines)
        content, rate = self.content(mu := self.values(parameters)), own._rate(mu, False, routines)
        return lambda t, y: rate(t, content.state(t, y))

    def rate_of_modes(self, mu: Values) -> Rate:
        """dc/dt, as if the lift stood still."""
        rate = self._rate(mu, False, {})
        if not self.equations.stored:
            return rate
        return lambda t, c: times_matrix(rate(t, c), self.mass(mu, t, c).inverse)  # type: ignore[arg-type]

    def rate(self, t: Tensor, c: Tensor, mu: Values) -> Tensor:
        """dc/dt."""
        total = self.rate_of_modes(mu)(t, c)
        return (
            total - times_matrix(self._lift_rate(t, mu), self.mass(mu, t, c).lift_shift)
            if self.lift_moves
            else total
        )

    def _lift_rate(self, t: Tensor, mu: Values) -> Tensor:
        """theta', by the chain rule through the signals."""
        x, columns, signals = self.arrays["lift.x"], columns_at(mu)(t), signals_of(mu)
        total = x.new_zeros(self.equations.sections["lift"].width)
        for name, section in self.equations.lift_slopes.items():
            if name in signals:
                total = total + section.values(x, t, columns) * slope_at(signals[name], t)[..., None]
            elif name not in mu:
                total = total + section.values(x, t, columns)
        return total

    def _rate(self, mu: Values, shifted: bool, routines: Mapping[str, Term]) -> Rate:
        """Of c, as if the lift stood still; or if `shifted`, of y. What does not move is computed once."""
        now, code, has_lift = columns_at(mu), self.code, self.equations.sections["lift"].width > 0
        steady = now(self.arrays["mass"].new_zeros(()))
        inputs = Inputs(self.arrays, self.equations.sections, self.signals, steady, self._reaction(routines))
        inverse, shift = self.mass(mu)[1:] if shifted or self.equations.capacity is not None else (None, None)
        shift = shift if shifted else None
        lift, right_side = inputs.coefficients("lift", lambda theta: theta), self._right_side(inputs)

        def rate(t: Tensor, y: Tensor) -> Tensor:
            columns = now(t)
            theta = lift(t, columns)
            c = y if shift is None else y - times_matrix(theta, shift)
            if code is None or code.forward is None:
                total = right_side(t, columns, joined([theta, c]) if has_lift else c)
                total = total if inverse is None else times_matrix(total, inverse)
            else:
                total = code.call_rate(code.forward, t, columns, c)
                # `forward` has taken off the motion that it can see, without the signals'.
                if shift is not None:
                    total = total + times_matrix(self._lift_rate(t, _constants(mu, columns)), shift)
            if code is not None and code.closure is not None:
                total = total + code.call_rate(code.closure, t, columns, c)
            return total + routines[CLOSURE](t, columns, c) if CLOSURE in routines else total

        return rate

    def _reaction(self, routines: Mapping[str, Term]) -> Callback | None:
        if REACTION in routines:
            return lambda t, mu, u, x: routines[REACTION](t, mu, u)
        return None if self.code is None else self.code.call_reaction

    def _right_side(self, inputs: Inputs) -> Term:
        """f(t, mu, z), the sum of the operators."""
        bound = [operator.bind(inputs) for operator in self.equations.operators]
        first, *others = [add for add in bound if add is not None]

        def right_side(t: Tensor, columns: Columns, z: Tensor) -> Tensor:
            total = first(None, t, columns, z)
            for add in others:
                total = add(total, t, columns, z)
            return total

        return right_side


def _constants(names: Collection[str], columns: Columns) -> Values:
    return {name: column[..., 0] for name, column in zip(names, columns, strict=True)}
