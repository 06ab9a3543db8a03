"""What the step control asks of a method. Every tensor has the members on its first axis."""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..interface import Rate, Settings
from .timetable import Span

Memory = tuple[Tensor, ...]  # what a method carries from one attempt to the next


class Attempt(NamedTuple):
    y: Tensor  # at the step's end
    terms: Tensor  # `(members, terms, size)`, as in `dense.py`
    error: (
        Tensor  # in units of the tolerance. It is infinite if the step is of no use, and NaN if the rate was.
    )
    factor: Tensor  # by which the step should change
    memory: Memory
    radius: Tensor | None = None  # the fastest rate, if a gradient is wanted
    stiff: Tensor | None = None  # whether stability sets the step although the solution hardly moves


class Method(Protocol):
    terms: int

    def evaluations(self) -> int:
        """Of the rate, in an attempt."""

    def begin(self, rate: Rate, span: Span, y: Tensor, slope: Tensor) -> tuple[Tensor, Memory]:
        """The first step within the whole interval `span`."""

    def attempt(self, rate: Rate, span: Span, y: Tensor, memory: Memory, accepted: Tensor) -> Attempt:
        """`accepted` tells of the attempt before."""

    def kept(self, memory: Memory) -> Tensor:
        """What `retake` needs of an attempt."""

    def retake(self, rate: Rate, span: Span, y: Tensor, kept: Tensor, order: int) -> Tensor:
        """The terms of a step that was accepted, with derivatives that are right at least up to `order`."""

    def for_gradient(self, h: Tensor, radius: Tensor, elapsed: Tensor) -> Tensor:
        """The error estimate sees only the motions that the state excites, but a gradient excites them all.

        So `h` is shortened to follow the fastest while it decays. It was excited `elapsed` ago.
        """

    def head_start(self, jumped: Tensor, piece: Tensor, radius: Tensor) -> Tensor:
        """The `elapsed` with which to go on after a stop, into a piece of this length."""


def allowed_error(old: Tensor, new: Tensor, settings: Settings) -> Tensor:
    return torch.maximum(old.abs(), new.abs()) * settings.rtol + settings.atol


def lengths(x: Tensor) -> Tensor:
    return torch.linalg.vector_norm(x, dim=-1)
