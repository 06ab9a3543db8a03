"""torchode's two adaptive methods, which give each member its own steps."""

import functools

import numpy as np
import torch
import torchode

from . import Solvers, Task


def solvers(task: Task) -> Solvers:
    convert, count = functools.partial(torch.tensor, device=task.device), task.beta.size
    beta = convert(task.beta[:, None] if task.beta.ndim else task.beta)
    term = torchode.ODETerm(task.equations.rate(beta, convert, batched=task.beta.ndim > 0))
    problem = torchode.InitialValueProblem(
        convert(task.start).repeat(count, 1), t_eval=convert(task.t).repeat(count, 1)
    )

    def solve(method: type[torchode.Dopri5 | torchode.Tsit5], rtol: float) -> np.ndarray:
        solver = torchode.AutoDiffAdjoint(
            method(term), torchode.IntegralController(rtol / 100, rtol, term=term)
        )
        out = solver.solve(problem).ys.transpose(0, 1)
        return out.reshape(len(task.t), *task.beta.shape, -1).numpy(force=True)

    return {method.__name__: functools.partial(solve, method) for method in (torchode.Dopri5, torchode.Tsit5)}
