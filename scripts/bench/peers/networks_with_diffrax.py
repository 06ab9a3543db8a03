"""diffrax under `jit`, for the gradient in the weights of a perceptron within the rate."""

import functools
from collections.abc import Callable, Sequence

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..measure import Solver

jax.config.update("jax_enable_x64", True)


def perceptron(weights: list[Array], x: Array) -> Array:
    for matrix, bias in zip(weights[:-2:2], weights[1:-2:2], strict=True):
        x = jnp.tanh(x @ matrix + bias)
    return x @ weights[-2] + weights[-1]


def solvers(
    equations: Sequence[np.ndarray | None],
    share: float,
    beta: float,
    weights: list[np.ndarray],
    t: np.ndarray,
    starts: np.ndarray,
) -> dict[str, Solver[list[np.ndarray]]]:
    """Pieces are one system, which takes half the time of a `vmap`. Their first step tries to span them whole."""
    matrix, bias, gather, offset, scatter = map(jnp.asarray, equations[:5])
    scale, steps = equations[5], 256 if starts.ndim == 1 else 16

    def rate(t: object, c: Array, weights: list[Array]) -> Array:
        u, v = jnp.split(c @ gather + offset, 2, axis=-1)
        if scale is not None:
            return c @ matrix + bias + (u * u * v) @ scatter + share * scale * perceptron(weights, c / scale)
        conversion, learned = u * u * v - beta * u, share * perceptron(weights, jnp.stack([u, v], axis=-1))
        term = jnp.concatenate([1 - u + conversion + learned[..., 0], learned[..., 1] - conversion], axis=-1)
        return c @ matrix + bias + term @ scatter

    def solve(solver: diffrax.AbstractSolver, weights: list[Array], rtol: Array, start: Array) -> Array:
        return diffrax.diffeqsolve(
            diffrax.ODETerm(rate),
            solver,
            t[0],
            t[-1],
            None if starts.ndim == 1 else t[-1] - t[0],
            start,
            weights,
            saveat=diffrax.SaveAt(ts=jnp.asarray(t)),
            stepsize_controller=diffrax.PIDController(rtol=rtol, atol=rtol / 100),
            adjoint=diffrax.RecursiveCheckpointAdjoint(checkpoints=steps),  # no step is taken again
            max_steps=steps,
            throw=False,
        ).ys

    def compiled(path: Callable[..., Array]) -> Solver[list[np.ndarray]]:
        jitted = jax.jit(jax.value_and_grad(lambda *given: (path(*given) ** 2).mean()))
        own, first = list(map(jnp.asarray, weights)), jnp.asarray(starts)
        return lambda rtol: jax.block_until_ready(jitted(own, rtol, first))[1]

    return {
        type(s).__name__: compiled(functools.partial(solve, s)) for s in (diffrax.Tsit5(), diffrax.Dopri8())
    }
