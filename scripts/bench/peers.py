"""The reduced equations written by hand, for SciPy, diffrax and torchdiffeq."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import numpy as np
import torch
import torchdiffeq
from scipy.integrate import odeint, solve_ivp

import torchpod as tp

from .measure import Solver

jax.config.update("jax_enable_x64", True)


class ByHand:
    """dc/dt = c A + b + g(c U + u) W, where A, b and u are affine in beta. `g` gets the array library."""

    def __init__(self, rom: tp.ReducedModel) -> None:
        lifts, size = len(rom.basis) - rom.dimension, rom.dimension
        if hasattr(rom, "tensor_0"):
            triples = sorted(
                itertools.combinations_with_replacement(range(lifts + size), 3), key=lambda t: t[::-1]
            )
            self.index, gather, scatter = (
                np.array(triples).T.copy(),
                torch.eye(lifts + size).to(rom.mass),
                rom.get_buffer("tensor_0"),
            )
        else:
            self.index, gather, scatter = None, rom.gather, rom.scatter  # type: ignore[assignment]
        points = torch.cat([rom.mass.new_zeros(1, size), torch.eye(size).to(rom.mass)])
        parts = []
        for beta in (0.0, 1.0):
            mu = {"beta": beta} if "beta" in rom.defaults else None
            samples = rom.lift(points, mu) @ gather
            affine = rom(0.0, points, mu) - self.term(samples) @ scatter
            parts.append([affine[1:] - affine[0], affine[0], samples[0]])
        tensors = [gather[lifts:], scatter, *parts[0], *(b - a for a, b in zip(*parts, strict=True))]
        self.arrays = [np.ascontiguousarray(tensor.numpy(force=True)) for tensor in tensors]

    def term(self, samples: Any) -> Any:
        """u^2 v at the DEIM points, or the distinct cubic monomials that a symmetric tensor needs."""
        if self.index is not None:
            return samples[..., self.index[0]] * samples[..., self.index[1]] * samples[..., self.index[2]]
        half = samples.shape[-1] // 2
        u = samples[..., :half]
        return u * u * samples[..., half:]

    def rate(
        self, beta: Any, convert: Callable[[Any], Any] = np.asarray, batched: bool = False
    ) -> Callable[..., Any]:
        gather, scatter, a0, b0, u0, a1, b1, u1 = map(convert, self.arrays)
        bias, offset, term = b0 + beta * b1, u0 + beta * u1, self.term
        if batched:  # one matrix for each member would be far slower than two shared ones
            return lambda t, c, *_: c @ a0 + beta * (c @ a1) + bias + term(c @ gather + offset) @ scatter
        matrix = a0 + beta * a1
        return lambda t, c, *_: c @ matrix + bias + term(c @ gather + offset) @ scatter

    def reference(self, t: np.ndarray, beta: float, start: np.ndarray) -> np.ndarray:
        return solve_ivp(self.rate(beta), t[[0, -1]], start, "DOP853", t, rtol=3e-14, atol=1e-16).y.T

    def scipy(
        self, t: np.ndarray, beta: float, start: np.ndarray, methods: tuple[str, ...], jacobian: Any = None
    ) -> dict[str, Solver]:
        rate, extra = self.rate(beta), {"jac": jacobian} if jacobian else {}

        def stepped(method: str, rtol: float) -> np.ndarray:
            return solve_ivp(rate, t[[0, -1]], start, method, t, rtol=rtol, atol=rtol / 100, **extra).y.T

        def lsoda(rtol: float) -> np.ndarray:
            """Its loop over the steps is compiled, unlike that of solve_ivp."""
            return odeint(
                rate, start, t, Dfun=jacobian, rtol=rtol, atol=rtol / 100, tfirst=True, mxstep=10**6
            )

        return {"odeint (LSODA)": lsoda} | {method: functools.partial(stepped, method) for method in methods}

    def torchdiffeq(self, t: np.ndarray, beta: float, start: np.ndarray, device: str) -> dict[str, Solver]:
        convert = functools.partial(torch.tensor, device=device)
        rate, times, first = self.rate(beta, convert), convert(t), convert(start)

        def solve(method: str, rtol: float) -> np.ndarray:
            return torchdiffeq.odeint(rate, first, times, method=method, rtol=rtol, atol=rtol / 100).numpy(
                force=True
            )

        return {
            "dopri5": functools.partial(solve, "dopri5")
        }  # dopri8 interpolates too poorly to reach the error

    def diffrax(
        self, t: np.ndarray, beta: Any, start: np.ndarray, gradient: bool = False
    ) -> dict[str, Solver]:
        """Under `jit`; under `vmap` too if `beta` is a vector."""
        batched, steps = np.ndim(beta) > 0, 2048

        def solve(solver: Any, beta: Any, start: Any, rtol: Any) -> Any:
            return diffrax.diffeqsolve(
                diffrax.ODETerm(self.rate(beta, jax.numpy.asarray, batched)),
                solver,
                t[0],
                t[-1],
                None,
                start,
                saveat=diffrax.SaveAt(ts=jax.numpy.asarray(t)),
                stepsize_controller=diffrax.PIDController(rtol=rtol, atol=rtol / 100),
                adjoint=diffrax.RecursiveCheckpointAdjoint(checkpoints=steps),  # nothing is recomputed
                max_steps=steps,
                throw=False,
            ).ys

        def compiled(solver: Any) -> Solver:
            function: Any = functools.partial(solve, solver)
            if batched:
                function = jax.vmap(function, (0, None, None), 1)
            if gradient:
                function = jax.value_and_grad(lambda *given: (solve(solver, *given) ** 2).mean(), (0, 1))
            jitted, inputs = jax.jit(function), (jax.numpy.asarray(beta), jax.numpy.asarray(start))
            return lambda rtol: jax.block_until_ready(jitted(*inputs, rtol))

        return {type(s).__name__: compiled(s) for s in (diffrax.Tsit5(), diffrax.Dopri5(), diffrax.Dopri8())}
