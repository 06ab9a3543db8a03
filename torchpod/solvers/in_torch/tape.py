"""Drops what autograd saves within a step, and computes it again in the backward pass.

`torch.utils.checkpoint` would call the user's code again. By then a loop variable or an attribute may have changed,
or `functional_call` may have put other weights back, and the gradient would be wrong. So the operations that the
code ran are noted, and those are run again. A step that cannot be repeated, as with dropout, keeps its tensors.
So does one whose code refuses hooks on saved tensors, as `torch.func.grad` does.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from ...precision import full_precision

Operator: TypeAlias = Any  # of ATen
Argument: TypeAlias = Any  # of an operator: a tensor, a constant, or a list of those


class _Slot(int):
    """Stands for the tape's result with this number."""


@dataclass
class _Saved:
    value: Tensor | _Slot
    version: int


@functools.cache
def _traits(operator: Operator) -> tuple[bool, bool, bool]:
    """Whether it can be repeated, whether it writes to its first argument, and whether it gives a view of that."""
    name, written = (
        operator.name(),
        [a.alias_info and a.alias_info.is_write for a in operator._schema.arguments],
    )
    # Code that torch cannot see may fill what is empty, and batch norm writes its statistics without saying so.
    hidden = "empty" in name or "batch_norm" in name or torch.Tag.nondeterministic_seeded in operator.tags
    return not (hidden or any(written[1:])), any(written[:1]), operator.is_view


def _version(x: Tensor) -> int:
    return 0 if x.is_inference() else x._version


def _check_unchanged(x: Tensor, version: int) -> Tensor:
    if _version(x) != version:
        raise RuntimeError(
            f"A tensor of shape {tuple(x.shape)} that the solve's gradient needs has been modified by an inplace "
            "operation. Call backward() before the optimiser's step, or solve again."
        )
    return x


class _Tape(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.calls: list[tuple[Operator, Argument, dict[str, Argument]]] = []
        self.results: list[Tensor] = []  # while the step runs, so that their ids stay theirs
        self.slots: dict[int, _Slot] = {}
        self.own: set[int] = set()  # the results that are not views of a tensor from outside
        self.outside: dict[int, tuple[Tensor, int]] = {}
        self.saved: list[_Saved] = []
        self.repeatable = True

    def __torch_dispatch__(
        self, operator: Operator, types: object, args: Argument = (), kwargs: Argument = None
    ) -> Any:
        repeatable, writes, views = _traits(operator)
        is_own = not (writes or views) or id(args[0]) in self.own
        # Forward mode is off inside an `autograd.Function`, whose kernels torch may not see.
        self.repeatable &= repeatable and (is_own or not writes) and torch._C._is_fwd_grad_enabled()
        named = {name: self._noted(value) for name, value in kwargs.items()} if kwargs else {}
        self.calls.append((operator, self._noted(args), named))
        result = operator(*args, **(kwargs or {}))
        for x in _tensors(result):
            self.slots[id(x)] = _Slot(len(self.results))
            self.results.append(x)
            if is_own:
                self.own.add(id(x))
        return result

    def _noted(self, value: Argument) -> Argument:
        if isinstance(value, Tensor):
            if id(value) in self.slots:
                return self.slots[id(value)]
            self.outside[id(value)] = value, _version(value)
        return [self._noted(entry) for entry in value] if isinstance(value, (list, tuple)) else value

    def pack(self, x: Tensor) -> _Saved:
        self.saved.append(_Saved(x, x._version))
        return self.saved[-1]

    def close(self) -> None:
        """Lets go of the results."""
        self.wanted = set()
        for saved in self.saved:
            x = saved.value
            assert isinstance(x, Tensor)
            if self.repeatable and id(x) in self.slots and x._version == saved.version:
                saved.value = self.slots[id(x)]
                self.wanted.add(saved.value)
            else:
                saved.value = x.detach()
        self.results, self.slots, self.own, self.saved = [], {}, set(), []
        if not self.repeatable:
            self.calls, self.outside = [], {}

    def repeat(self) -> dict[_Slot, Tensor]:
        """The results that autograd saved."""
        results: list[Tensor] = []

        def filled(value: Argument) -> Argument:
            kind = type(value)
            return (
                results[value]
                if kind is _Slot
                else [filled(entry) for entry in value]
                if kind is list
                else value
            )

        given = [_check_unchanged(*entry) for entry in self.outside.values()]
        with torch.no_grad(), full_precision(given[0].device):
            for operator, args, named in self.calls:
                results += _tensors(operator(*filled(args), **{name: filled(v) for name, v in named.items()}))
        return {slot: results[slot] for slot in self.wanted}


def _tensors(result: Argument) -> Sequence[Tensor]:
    if isinstance(result, Tensor):
        return (result,)
    return [x for x in result if isinstance(x, Tensor)] if isinstance(result, (list, tuple)) else ()


class Recomputed:
    """Runs the steps of one solve. The backward pass holds the tensors of one of them at a time."""

    def __init__(self) -> None:
        self.latest: tuple[int, dict[_Slot, Tensor]] = -1, {}
        self.count, self.refused = 0, False

    def run(self, step: Callable[..., Tensor], *arguments: object) -> Tensor:
        if not self.refused:
            try:
                return self._taped(step, *arguments)
            except RuntimeError:  # an error of the code's own comes again below
                self.refused = True
        return step(*arguments)

    def _taped(self, step: Callable[..., Tensor], *arguments: object) -> Tensor:
        tape, number, self.count = _Tape(), self.count, self.count + 1

        def unpack(saved: _Saved) -> Tensor:
            if isinstance(saved.value, Tensor):
                return _check_unchanged(saved.value, saved.version)
            latest = self.latest
            if latest[0] != number:
                latest = self.latest = number, tape.repeat()
            return latest[1][saved.value]

        try:
            with torch.autograd.graph.saved_tensors_hooks(tape.pack, unpack), tape:
                return step(*arguments)
        finally:
            tape.close()
