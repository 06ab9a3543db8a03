"""A pass over the runs: what is taken from each, and how the results merge.

A visit needs one run, and at most its parent, so it can be made wherever those are: here, or on a cluster.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, Protocol, TypeVar

import torch
from torch import Tensor

from ...full.trajectory import own_states
from ...progress import progress_bar
from ..pod.decomposition import IncrementalPOD
from ..pod.product import Product
from .plan import Plan

Result = TypeVar("Result")


@dataclass
class Gathered(Generic[Result]):
    """The compressed snapshots of some runs, and a small result for each run's position."""

    pods: list[IncrementalPOD]
    results: dict[int, Result] = field(default_factory=dict)


class Pass(ABC, Generic[Result]):
    label = "Reduction"

    def __init__(self, plan: Plan, positions: Sequence[int] | None = None) -> None:
        self.plan = plan
        self.positions = range(len(plan.headers)) if positions is None else positions

    def parent(self, position: int) -> int | None:
        """The other run that a visit needs."""
        return None

    def pods(self) -> list[IncrementalPOD]:
        """Empty ones, for the snapshots that the visits add."""
        return []

    def products(self) -> list[Product]:
        """One for each of `pods`."""
        return []

    @abstractmethod
    def visit(
        self, position: int, states: Tensor, parent: Tensor | None, pods: list[IncrementalPOD]
    ) -> Result: ...

    def nothing(self) -> Gathered[Result]:
        return Gathered(self.pods())

    @torch.no_grad()
    def add(self, into: Gathered[Result], position: int, states: Tensor, parent: Tensor | None) -> None:
        into.results[position] = self.visit(position, states, parent, into.pods)

    def merge(self, into: Gathered[Result], other: Gathered[Result]) -> None:
        for pod, more, product in zip(into.pods, other.pods, self.products(), strict=True):
            pod.merge(more, product)
        into.results |= other.results

    def compress(self, gathered: Gathered[Result]) -> None:
        """Makes a gathering as small as its tolerance allows, before it is sent somewhere."""
        for pod, product in zip(gathered.pods, self.products(), strict=True):
            pod.shrink(product)


class RunStore(Protocol):
    """Where the runs are."""

    def gather(self, work: Pass[Result]) -> Gathered[Result]: ...


@dataclass(frozen=True)
class LocalRuns:
    """Runs in this process. The states of at most two are held at a time."""

    runs: Sequence[Any]
    progress: bool = False

    def gather(self, work: Pass[Result]) -> Gathered[Result]:
        plan, gathered = work.plan, work.nothing()
        held: dict[int, Tensor] = {}
        with progress_bar(work.label, len(work.positions), self.progress) as advance:
            for position in work.positions:
                parent = work.parent(position)
                needed = [p for p in (position, parent) if p is not None]
                held = {p: held[p] for p in needed if p in held}
                for p in set(needed) - set(held):
                    held[p] = plan.states(p, own_states(self.runs[plan.headers[p].index]))
                work.add(gathered, position, held[position], None if parent is None else held[parent])
                advance(1)
        return gathered


@dataclass(frozen=True)
class WithMore:
    """The first `count` runs are in `store`, and the others here."""

    store: RunStore | None
    count: int
    more: Sequence[object]

    def gather(self, work: Pass[Result]) -> Gathered[Result]:
        there, here = copy.copy(work), copy.copy(work)
        there.positions = [p for p in work.positions if work.plan.headers[p].index < self.count]
        here.positions = [p for p in work.positions if p not in there.positions]
        gathered = LocalRuns([None] * self.count + list(self.more)).gather(here)
        if self.store is not None and there.positions:
            work.merge(gathered, self.store.gather(there))
        return gathered
