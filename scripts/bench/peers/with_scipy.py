"""SciPy's solvers, with the rate under Numba."""

import functools

import numba
import numpy as np
from scipy.integrate import odeint, solve_ivp

from . import Solvers, Task
from .numba_rate import compiled_rate, packed


def solvers(task: Task) -> Solvers:
    inner, (constant, slope) = compiled_rate(task.equations), packed(task.equations)
    t, start, data = task.t, task.start, (constant + task.beta * slope,)
    jacobian = task.equations.jacobian(float(task.beta)) if task.stiff else None

    @numba.njit
    def rate(t: float, c: np.ndarray, data: np.ndarray) -> np.ndarray:
        out = np.empty(len(c))
        inner(np.ascontiguousarray(c), out, data)
        return out

    def stepped(method: str, rtol: float) -> np.ndarray:
        options = {"rtol": rtol, "atol": rtol / 100} | ({"jac": jacobian} if jacobian else {})
        return solve_ivp(rate, t[[0, -1]], start, method, t, args=data, **options).y.T

    def lsoda(rtol: float) -> np.ndarray:
        """Its loop over the steps is compiled, unlike that of solve_ivp."""
        return odeint(rate, start, t, data, jacobian, rtol=rtol, atol=rtol / 100, tfirst=True, mxstep=10**6)

    methods = ("Radau", "BDF") if task.stiff else ("DOP853", "RK45")
    return {"odeint": lsoda, **{method: functools.partial(stepped, method) for method in methods}}
