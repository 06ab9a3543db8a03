"""diffrax's explicit solvers under `jit`, and for a batch under `vmap`."""

import functools
from collections.abc import Callable

import diffrax
import jax
import jax.numpy as jnp
from jax import Array

from . import Solvers, Task

jax.config.update("jax_enable_x64", True)

STEPS = 512  # it clears room for so many


def solvers(task: Task, gradient: bool = False) -> Solvers:
    """With `gradient`, they give one vector: the mean square, then its derivatives in beta and the start."""
    convert = functools.partial(jnp.asarray, dtype=task.start.dtype)
    t, batched = convert(task.t), task.beta.ndim > 0

    def solve(solver: diffrax.AbstractSolver, beta: Array, start: Array, rtol: Array) -> Array:
        return diffrax.diffeqsolve(
            diffrax.ODETerm(task.equations.rate(beta, convert, batched)),
            solver,
            t[0],
            t[-1],
            None,
            start,
            saveat=diffrax.SaveAt(ts=t),
            stepsize_controller=diffrax.PIDController(rtol=rtol, atol=rtol / 100),
            adjoint=diffrax.RecursiveCheckpointAdjoint(checkpoints=STEPS),  # nothing is recomputed
            max_steps=STEPS,
            throw=False,
        ).ys

    def differentiate(solver: diffrax.AbstractSolver, *inputs: Array) -> Array:
        value, bars = jax.value_and_grad(lambda *given: (solve(solver, *given) ** 2).mean(), (0, 1))(*inputs)
        return jnp.hstack([value, *bars])

    def compiled(solver: diffrax.AbstractSolver) -> Callable[[float], Array]:
        function = functools.partial(differentiate if gradient else solve, solver)
        jitted = jax.jit(jax.vmap(function, (0, None, None), 1) if batched else function)
        beta, start = convert(task.beta), convert(task.start)
        return lambda rtol: jitted(beta, start, rtol).block_until_ready()

    return {type(s).__name__: compiled(s) for s in (diffrax.Dopri8(), diffrax.Tsit5())}
