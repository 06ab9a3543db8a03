"""Reaction-diffusion problems, and the ones that are built in."""

from typing import TYPE_CHECKING

__all__ = ["brusselator"]

if TYPE_CHECKING:
    from .builtin import brusselator as brusselator


def __getattr__(name: str) -> object:
    # A saved model needs this package's grid, and should not wait for scikit-fem.
    if name != "brusselator":
        raise AttributeError(f"module 'torchpod.problems' has no attribute {name!r}. It has 'brusselator'.")
    from .builtin import brusselator

    return brusselator
