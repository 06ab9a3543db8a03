"""The user's own Python within the rate: a reaction, a closure, or a module whose `forward` was altered."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..arguments import TensorLike
from .parameters import Columns
from .shapes import broadcast

_UNWATCHED = "_torchpod_unwatched"  # the attribute of a watched time that holds the plain one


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
    refused: set[str] = field(default_factory=set)  # the ways to give each member a time that it has failed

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
            if self.seen is None:
                return call(now, y, mu)
            with _Watch(now, self.seen) as watch:
                return call(watch.t, y, mu)
        t = t.reshape(*[1] * (len(batch) - t.ndim), *t.shape)
        axis = next(k for k, size in enumerate(t.shape) if size != 1)
        given = [t, y, *(value.expand(*batch, 1) for value in mu)]

        def one(now: Tensor, part: Tensor, *own: Tensor) -> Tensor:
            return self._one_time_a_call(call, now, part, own)

        def looped(parts: list[Tensor]) -> Tensor:
            return torch.stack(
                [one(*part) for part in zip(*(x.unbind(axis) for x in parts), strict=True)], axis
            )

        if axis < len(batch) - 1:
            return looped(given)
        # Each member has its own time. It is a batch of one, under vmap unless the code branches on a value.
        alone = [x.unsqueeze(axis + 1) for x in given]
        for name, way in (("vmap", lambda parts: torch.func.vmap(one, axis, axis)(*parts)), ("loop", looped)):
            if name not in self.refused:
                try:
                    return way(alone).squeeze(axis + 1)
                except Exception:  # an error of the code's own comes again below
                    self.refused.add(name)
        # The code holds a tensor for each member, and so needs the whole batch at each of the times.
        return torch.stack([one(now, y, *mu).select(axis, m) for m, now in enumerate(t.unbind(axis))], axis)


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
    return t if torch.compiler.is_compiling() else getattr(t, _UNWATCHED, t)


class _Watch(TorchFunctionMode):
    """Notes every use of its copy of `t` in `seen`."""

    def __init__(self, t: Tensor, seen: list[bool]) -> None:
        super().__init__()
        self.t, self.seen = t.clone(), seen
        setattr(self.t, _UNWATCHED, t)

    def __torch_function__(
        self,
        function: Callable[..., object],
        types: object,
        args: Sequence[object] = (),
        kwargs: dict[str, object] | None = None,
    ) -> object:
        if any(value is self.t for value in torch.utils._pytree.tree_leaves((args, kwargs))):
            self.seen.append(True)
        return function(*args, **(kwargs or {}))
