"""The user's own Python within the rate: a reaction, a closure, or a module whose `forward` was altered."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import torch
from torch import Tensor

from ..arguments import TensorLike
from .parameters import Columns
from .shapes import broadcast


class Reaction(Protocol):
    def __call__(self, u: Tensor, x: Tensor, t: Tensor, mu: dict[str, Tensor], /) -> Tensor: ...


class Closure(Protocol):
    def __call__(self, t: Tensor, c: Tensor, mu: dict[str, Tensor], /) -> Tensor: ...


@dataclass(frozen=True, eq=False)
class UserCode:
    names: tuple[str, ...]  # of the parameters
    reaction: Reaction | None = None
    closure: Closure | None = None  # is added to the rate
    forward: Closure | None = None  # stands for the model's own rate, reaction included
    batch: tuple[int, ...] | None = None  # the caller's, in which a closure gets a solve's members
    obstacle: str = "forward was changed by a hook or a subclass"  # why it is not compiled
    reads_time: bool = True  # until `solving.knowing_code` has shown otherwise
    seen: list[bool] | None = None  # if given, gets an entry whenever the code uses t
    unmapped: list[bool] = field(default_factory=list)  # gets an entry once the code has failed under vmap

    def call_reaction(self, t: Tensor, mu: Columns, u: Tensor, x: Tensor) -> Tensor:
        """For the species at the points `x`, one after another along the last axis of `u`."""

        def call(t: Tensor, u: Tensor, mu: Columns) -> Tensor:
            assert self.reaction is not None
            state = u.unflatten(-1, (-1, len(x)))
            values = self.reaction(state, x, t, dict(zip(self.names, mu, strict=True)))
            return checked(values, state, "reaction", "u").flatten(-2)

        return self._one_time_a_call(call, t, u, mu)

    def call_rate(self, function: Closure, t: Tensor, mu: Columns, c: Tensor) -> Tensor:
        """Of the closure or of `forward`. Each value in its `mu` has the shape of the batch."""

        def call(t: Tensor, c: Tensor, mu: Columns) -> Tensor:
            named = {
                name: value[..., 0].expand(c.shape[:-1]) for name, value in zip(self.names, mu, strict=True)
            }
            return checked(
                function(t, c, named), c, "closure" if function is self.closure else "forward", "c"
            )

        def unflattened(t: Tensor, c: Tensor, mu: Columns) -> Tensor:
            if function is not self.closure or self.batch is None or c.shape[:-1] != (math.prod(self.batch),):
                return call(t, c, mu)
            columns = [value.expand(len(c), 1).reshape(*self.batch, 1) for value in mu]
            return call(t, c.reshape(*self.batch, -1), columns).reshape(c.shape)

        return self._one_time_a_call(unflattened, t, c, mu)

    def _one_time_a_call(
        self, call: Callable[[Tensor, Tensor, Columns], Tensor], t: Tensor, y: Tensor, mu: Columns
    ) -> Tensor:
        """The code is written for one time, and would broadcast several against the wrong axis."""
        batch = broadcast([t.shape, y.shape[:-1], *[value.shape[:-1] for value in mu]])
        y = y.expand(*batch, y.shape[-1])
        if t.numel() == 1 or not self.reads_time:
            now = (t.reshape(-1)[0] if t.ndim else t).to(y.dtype)
            return call(now if self.seen is None else _Watched.of(now, self.seen), y, mu)
        t = t.reshape(*[1] * (len(batch) - t.ndim), *t.shape)
        axis = next(k for k, size in enumerate(t.shape) if size != 1)
        given = t, y, *(value.expand(*batch, 1) for value in mu)
        if (
            axis == len(batch) - 1 and not self.unmapped
        ):  # each member has its own time, and is a batch of one
            mapped = torch.func.vmap(
                lambda now, part, *own: self._one_time_a_call(call, now, part, own), axis, axis
            )
            try:
                return mapped(*(x.unsqueeze(axis + 1) for x in given)).squeeze(axis + 1)
            except Exception:  # such as a branch on t. An error of the code's own comes again below.
                self.unmapped.append(True)
        parts = zip(*(x.unbind(axis) for x in given), strict=True)
        return torch.stack(
            [self._one_time_a_call(call, now, part, own) for now, part, *own in parts], dim=axis
        )


def checked(values: object, given: Tensor, function: str, argument: str) -> Tensor:
    if not isinstance(values, Tensor):
        raise TypeError(f"{function} gave a {type(values).__name__}. It must give a tensor like {argument}.")
    if values.shape != given.shape:
        raise ValueError(
            f"{function} gave the shape {tuple(values.shape)} for {argument} of {tuple(given.shape)}. They must match."
        )
    return values


def unwatched(t: TensorLike) -> TensorLike:
    """The model's own use of the time is known from its formulas, and is not to count as the user's."""
    return t.plain if isinstance(t, _Watched) else t


class _Watched(Tensor):
    """A time that notes every use of it."""

    seen: list[bool]
    plain: Tensor

    @staticmethod
    def of(t: Tensor, seen: list[bool]) -> Tensor:
        watched = t.as_subclass(_Watched)
        watched.seen, watched.plain = seen, t
        return watched

    @classmethod
    def __torch_function__(
        cls, function: Callable[..., Any], types: object, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        for value in torch.utils._pytree.tree_leaves((args, kwargs)):
            if isinstance(value, _Watched):
                value.seen.append(True)
        with torch._C.DisableTorchFunctionSubclass():
            return function(*args, **(kwargs or {}))
