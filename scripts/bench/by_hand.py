"""A reduced Brusselator's equations as a peer's user would write them, from docs/reference/format.md."""

import functools
import itertools
from collections.abc import Callable
from types import EllipsisType
from typing import Protocol, Self, TypeVar

import numpy as np
import torch
from scipy.integrate import solve_ivp

import torchpod as tp


class Array(Protocol):
    """What the rate needs of NumPy's, torch's and JAX's arrays."""

    def __getitem__(self, index: tuple[EllipsisType, slice | np.ndarray], /) -> Self: ...
    def __add__(self, other: Self, /) -> Self: ...
    def __mul__(self, other: Self, /) -> Self: ...
    def __matmul__(self, other: Self, /) -> Self: ...


A = TypeVar("A", bound=Array)


class ByHand:
    """dc/dt = c A + b + g(c U + u) W, where A, b and u are affine in beta.

    g is u^2 v at the DEIM points or, with an `index`, the distinct cubic monomials of a symmetric tensor.
    """

    def __init__(self, rom: tp.ReducedModel) -> None:
        buffers = {name: buffer.cpu() for name, buffer in rom.state_dict().items()}
        basis, size = buffers["basis"].flatten(1), rom.dimension
        lifts = len(basis) - size
        self.index: np.ndarray | None = None
        gather, scatter = buffers["gather"], buffers["scatter"]
        if "tensor_0" in buffers:
            triples = itertools.combinations_with_replacement(range(len(basis)), 3)
            self.index = np.array(sorted(triples, key=lambda triple: triple[::-1])).T.copy()
            gather, scatter = torch.eye(len(basis), dtype=basis.dtype), buffers["tensor_0"]
        self.half = gather.shape[1] // 2
        points = torch.cat([basis.new_zeros(1, size), torch.eye(size, dtype=basis.dtype)])
        ends = rom.ranges.get("beta", (0.0, 0.0))
        parts = []
        for beta in ends:
            mu = {"beta": beta} if "beta" in rom.defaults else None
            lift = rom.reconstruct(points[0], mu).cpu().flatten()
            offset = torch.linalg.lstsq(basis[:lifts].T, lift).solution @ gather[:lifts]
            affine = rom(0.0, points, mu).cpu() - self.term(points @ gather[lifts:] + offset) @ scatter
            parts.append([affine[1:] - affine[0], affine[0], offset])
        slopes = [(high - low) / (ends[1] - ends[0] or 1) for low, high in zip(*parts, strict=True)]
        at_zero = [low - ends[0] * slope for low, slope in zip(parts[0], slopes, strict=True)]
        self.arrays = [np.ascontiguousarray(a.numpy()) for a in (gather[lifts:], scatter, *at_zero, *slopes)]

    def term(self, samples: A) -> A:
        if self.index is not None:
            return samples[..., self.index[0]] * samples[..., self.index[1]] * samples[..., self.index[2]]
        u = samples[..., : self.half]
        return u * u * samples[..., self.half :]

    def rate(self, beta: A, convert: Callable[[np.ndarray], A], batched: bool = False) -> Callable[..., A]:
        """`(t, c)` to dc/dt, in the array library of `convert`."""
        gather, scatter, a0, b0, u0, a1, b1, u1 = map(convert, self.arrays)
        bias, offset, term = b0 + beta * b1, u0 + beta * u1, self.term
        if batched:  # one matrix for each member would be far slower than two shared ones
            return lambda t, c, *_: c @ a0 + beta * (c @ a1) + bias + term(c @ gather + offset) @ scatter
        matrix = a0 + beta * a1
        return lambda t, c, *_: c @ matrix + bias + term(c @ gather + offset) @ scatter

    def jacobian(self, beta: float) -> Callable[..., np.ndarray]:
        """`(t, c)` to the derivative of the rate, for DEIM."""
        gather, scatter, a0, _, u0, a1, _, u1 = self.arrays
        matrix, offset, (to_u, to_v) = a0 + beta * a1, u0 + beta * u1, np.split(gather, 2, axis=1)

        def jacobian(t: float, c: np.ndarray, *_: object) -> np.ndarray:
            u, v = (c @ gather + offset).reshape(2, -1)
            return (matrix + (to_u * (2 * u * v) + to_v * (u * u)) @ scatter).T

        return jacobian

    def reference(self, t: np.ndarray, beta: float, start: np.ndarray) -> np.ndarray:
        solve = functools.partial(solve_ivp, method="DOP853", t_eval=t, rtol=3e-14, atol=1e-16)
        return solve(self.rate(np.asarray(beta), np.asarray), t[[0, -1]], start).y.T
