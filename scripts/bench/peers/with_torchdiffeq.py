"""torchdiffeq's dopri5. Its dopri8 interpolates too poorly to reach the errors compared here."""

import functools

import numpy as np
import torch
import torchdiffeq

from . import Solvers, Task


def solvers(task: Task) -> Solvers:
    convert = functools.partial(torch.tensor, device=task.device)
    rate, t, start = task.equations.rate(convert(task.beta), convert), convert(task.t), convert(task.start)

    def solve(rtol: float) -> np.ndarray:
        return torchdiffeq.odeint(rate, start, t, method="dopri5", rtol=rtol, atol=rtol / 100).numpy(
            force=True
        )

    return {"dopri5": solve}
