"""The user's own Python within the rate: a reaction, a closure, or a module whose `forward` was altered.

An integrator asks for the rate of some members, at several stages and times at once. The code is written for less:
the caller's whole batch, in its shape, at one time. This file turns the first kind of call into the second.
Code that was lowered to a routine of the kernels needs none of that: `bind_routines` evaluates it in torch.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..arguments import TensorLike, as_array, for_reaction, unwrapped
from ..kernels.networks.routine import Routine, shares
from ..tracing import twin
from ..tracing.recording import READERS
from ..tracing.trace import tensors_in
from .parameters import Columns, broadcast

_UNWATCHED = "_torchpod_unwatched"  # the attribute of a watched time that holds the plain one
# The names of the routines, and that of their weights among a system's arrays.
REACTION, CLOSURE, WEIGHTS = "reaction", "closure", "routines.weights"

# Of t, the parameters at t, and the state on its last axis.
Term = Callable[[Tensor, Columns, Tensor], Tensor]


@dataclass
class Observed:
    reads_time: bool = False
    reads_values: bool = False  # into Python, so another call may run other operations
    results: list[Tensor] | None = None  # if given, gets those of all operations


def unwatched(t: TensorLike) -> TensorLike:
    """The model's own use of the time is known from its formulas, and is not to count as the user's."""
    return t if torch.compiler.is_compiling() else getattr(t, _UNWATCHED, t)


class Watch(TorchFunctionMode):
    """The code is to be given `self.t`."""

    def __init__(self, t: Tensor, observed: Observed) -> None:
        super().__init__()
        self.t, self.observed = t.clone(), observed
        # The code may use `torch.func` itself, whose wrappers hide the time and are void after the call.
        self.level = torch._C._functorch.maybe_current_level() or 0
        setattr(self.t, _UNWATCHED, t)

    def __torch_function__(
        self,
        function: Callable[..., object],
        types: object,
        args: Sequence[object] = (),
        kwargs: dict[str, object] | None = None,
    ) -> object:
        observed, kwargs = self.observed, kwargs or {}
        observed.reads_time |= any(
            unwrapped(x, self.level) is self.t for x in tensors_in([*args, *kwargs.values()])
        )
        observed.reads_values |= function in READERS
        result = function(*args, **kwargs)
        if observed.results is not None:
            observed.results += [
                unwrapped(x.clone(), self.level) for x in tensors_in([result]) if x.layout == torch.strided
            ]
        return result


Call = Callable[..., Tensor]  # of t, the state and a column for each parameter


class Reaction(Protocol):
    def __call__(self, u: Tensor, x: Tensor, t: Tensor, mu: dict[str, Tensor], /) -> Tensor: ...


class Closure(Protocol):
    def __call__(self, t: Tensor, c: Tensor, mu: dict[str, Tensor], /) -> Tensor: ...


class _Seats(NamedTuple):
    """Where a backend's rows lie in copies of the caller's batch. The first row fills the places that are free."""

    of_row: Tensor
    row_at: Tensor  # `(copies, members)`


@dataclass(frozen=True, eq=False)
class UserCode:
    names: tuple[str, ...]  # of the parameters
    reaction: Reaction | None = None
    closure: Closure | None = None  # is added to the rate
    forward: Closure | None = None  # stands for the model's own rate, reaction included
    shaped: tuple[str, ...] = ()  # the names of the fields
    batch: tuple[int, ...] | None = None  # the caller's, in a solve
    reads_time: bool = True  # `code_traits.py` finds out these four
    in_step: bool = False  # the members may affect one another, so they must be at one time
    mixes: bool = False  # they do
    takes_any_rows: Callable[[], bool] = bool  # it treats all members alike, so a part will do
    observed: Observed | None = None  # if given, the calls are watched
    seats: _Seats | None = None  # unless the rows are the caller's batch
    refused: set[str] = field(default_factory=set)  # the ways of mapping at which the code has failed

    def for_rows(self, parameters: Tensor) -> "UserCode":
        """For a backend's rows, each of which ends in the number of its member."""
        assert self.batch is not None
        members, count = as_array(parameters[:, -1]).astype(np.int64), math.prod(self.batch)
        if np.array_equal(members, np.arange(count)) or self.takes_any_rows():
            return self
        order, copy = np.argsort(members, kind="stable"), np.empty_like(members)
        copy[order] = np.arange(len(members)) - np.searchsorted(members[order], members[order])
        row_at = np.zeros((copy.max() + 1, count), np.int64)
        row_at[copy, members] = np.arange(len(members))
        seats = (torch.from_numpy(index).to(parameters.device) for index in (copy * count + members, row_at))
        return replace(self, seats=_Seats(*seats))

    def call_reaction(self, t: Tensor, mu: Columns, u: Tensor, x: Tensor) -> Tensor:
        """For the species at the points `x`, one after another along the last axis of `u`."""

        def call(t: Tensor, u: Tensor, *mu: Tensor) -> Tensor:
            assert self.reaction is not None
            state = u.unflatten(-1, (-1, len(x)))
            points, named = for_reaction(x, dict(zip(self.names, mu, strict=True)), self.shaped)
            values = self.reaction(state, points, t, named)
            return checked(values, state, "reaction", "u").flatten(-2)

        return self._for_any_rows(call, t, u, mu)

    def call_rate(self, function: Closure, t: Tensor, mu: Columns, c: Tensor) -> Tensor:
        """Of the closure or of `forward`. Each value in its `mu` has the shape of the batch."""
        name = "closure" if function is self.closure else "forward"

        def call(t: Tensor, c: Tensor, *mu: Tensor) -> Tensor:
            batch: Sequence[int] = c.shape[:-1]
            if name == "closure" and self.batch is not None:
                batch = (
                    self.batch if len(c) == math.prod(self.batch) else (len(c), *[1] * (len(self.batch) - 1))
                )
            values = (value[..., 0].expand(c.shape[:-1]).reshape(batch).contiguous() for value in mu)
            state = c.reshape(*batch, c.shape[-1])
            found = function(t, state, dict(zip(self.names, values, strict=True)))
            return checked(found, state, name, "c").reshape(c.shape)

        return self._for_any_rows(call, t, c, mu)

    def _for_any_rows(self, call: Call, t: Tensor, y: Tensor, mu: Columns) -> Tensor:
        shape = broadcast([t.shape, y.shape[:-1], *[value.shape[:-1] for value in mu]])
        y = y.expand(*shape, y.shape[-1])
        if t.numel() == 1 or not self.reads_time:
            t = t.reshape(-1)[0] if t.ndim else t
        if self.seats is None:
            return self._for_batches(call, t, y, mu)
        row_at = self.seats.row_at

        def seated(x: Tensor) -> Tensor:
            return x.expand(*shape, x.shape[-1])[..., row_at, :] if x.ndim > 1 else x

        t = seated(t[..., None])[..., 0] if t.ndim and t.shape[-1] > 1 else t[..., None] if t.ndim else t
        found = self._for_batches(call, t, seated(y), [seated(value) for value in mu])
        return found.flatten(-3, -2)[..., self.seats.of_row, :]

    def _for_batches(self, call: Call, t: Tensor, y: Tensor, mu: Columns) -> Tensor:
        """In a solve, all axes of `y` before those of the members and the state are mapped."""
        if t.numel() == 1 and (self.batch is None or y.ndim == 2):
            return self._once(call, t, y, mu)
        if y.ndim == 2:
            return self._for_own_times(call, t, y, mu)
        given = [t, y, *mu]
        ranks = [y.ndim - 1] + [y.ndim] * (1 + len(mu))
        mapped = [x.ndim == rank and len(x) > 1 for x, rank in zip(given, ranks, strict=True)]
        given = [x[0] if x.ndim == rank and len(x) == 1 else x for x, rank in zip(given, ranks, strict=True)]

        def one(t: Tensor, y: Tensor, *mu: Tensor) -> Tensor:
            return self._for_batches(call, t, y, mu)

        if len(y) == 1:
            return one(*given)[None]
        found = self._mapped("batches", one, given, mapped)
        return _looped(one, given, mapped) if found is None else found

    def _for_own_times(self, call: Call, t: Tensor, y: Tensor, mu: Columns) -> Tensor:
        """Each member is a batch of one, unless the code holds a tensor for each and so needs them all."""

        def one(t: Tensor, y: Tensor, *mu: Tensor) -> Tensor:
            return self._once(call, t, y[None], mu)[0]

        given = [t, y, *(value.expand(len(y), 1) for value in mu)]
        found = self._mapped("members", one, given, [True] * len(given))
        if found is None and "alone" not in self.refused:
            try:
                found = _looped(one, given, [True] * len(given))
            except Exception:  # an error of the code's own comes again below
                self.refused.add("alone")
        if found is None:
            return torch.stack([self._once(call, now, y, mu)[m] for m, now in enumerate(t.unbind())])
        return found

    def _mapped(self, way: str, one: Call, given: list[Tensor], mapped: list[bool]) -> Tensor | None:
        """Under vmap, if the code allows that: it may branch on a value, or draw random numbers."""
        if way not in self.refused:
            try:
                return torch.func.vmap(one, tuple(0 if axis else None for axis in mapped))(*given)
            except Exception:  # an error of the code's own comes again in the loop
                self.refused.add(way)
        return None

    def _once(self, call: Call, t: Tensor, y: Tensor, mu: Columns) -> Tensor:
        """The code gets copies, since it may write to them."""
        now, *given = (x.clone() for x in (t.reshape(()).to(y.dtype), y, *mu))
        if self.observed is None:
            return call(now, *given)
        with Watch(now, self.observed) as watch:
            return call(watch.t, *given)


def _looped(one: Call, given: list[Tensor], mapped: list[bool]) -> Tensor:
    parts = [x.unbind() if axis else [x] * len(given[1]) for x, axis in zip(given, mapped, strict=True)]
    return torch.stack([one(*part) for part in zip(*parts, strict=True)])


def checked(values: object, given: Tensor, function: str, argument: str) -> Tensor:
    if not isinstance(values, Tensor):
        raise TypeError(f"{function} gave a {type(values).__name__}. It must give a tensor like {argument}.")
    if values.shape != given.shape:
        raise ValueError(
            f"{function} gave the shape {tuple(values.shape)} for {argument} of {tuple(given.shape)}. They must match."
        )
    return values if values.dtype == given.dtype or values.is_complex() else values.to(given.dtype)


def bind_routines(routines: Mapping[str, Routine], weights: Tensor, rows: Tensor) -> dict[str, Term]:
    """For the members whose parameters are `rows`. Unlike Python code, a routine takes a time for each."""

    def term(routine: Routine, shared: slice, own: slice) -> Term:
        def evaluate(t: Tensor, mu: Columns, state: Tensor) -> Tensor:
            scalars = [t[..., None], *mu, rows[0, own] if len(rows) == 1 else rows[:, own]]
            batch = broadcast([x.shape[:-1] for x in (state, *scalars)])
            table = torch.cat([x.double().expand(*batch, -1) for x in (state, *scalars)], dim=-1)
            values = twin.evaluate(routine, weights[shared], table.reshape(-1, table.shape[-1]))
            return values.reshape(*batch, -1).to(state.dtype)

        return evaluate

    places = shares(list(routines.values()), rows.shape[1])
    return {
        name: term(routine, *place) for (name, routine), place in zip(routines.items(), places, strict=True)
    }
