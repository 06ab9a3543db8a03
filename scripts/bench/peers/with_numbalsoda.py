"""numbalsoda's solvers, which call the rate as a C function. A batch is shared among torch's number of threads."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import torch
from numbalsoda import dop853, lsoda, lsoda_sig

from ..by_hand import ByHand
from . import Solvers, Task
from .numba_rate import compiled_rate, packed

Method = Callable[..., tuple[np.ndarray, bool]]


@functools.cache
def _callback(equations: ByHand) -> numba.core.ccallback.CFunc:
    inner, n, size = compiled_rate(equations), len(equations.arrays[0]), len(packed(equations)[0])

    @numba.cfunc(lsoda_sig)
    def rate(t: float, c: int, out: int, data: int) -> None:
        inner(numba.carray(c, n), numba.carray(out, n), numba.carray(data, size))

    return rate


@functools.cache
def _released(method: Method) -> Method:
    """`method` without the interpreter's lock."""

    @numba.njit(nogil=True)
    def solve(
        address: int, start: np.ndarray, t: np.ndarray, data: np.ndarray, rtol: float
    ) -> tuple[np.ndarray, bool]:
        return method(address, start, t, data, rtol, rtol / 100, 10**6)

    return solve


def solvers(task: Task) -> Solvers:
    address, (constant, slope) = _callback(task.equations).address, packed(task.equations)

    def one(method: Method, data: np.ndarray, rtol: float) -> np.ndarray:
        found, success = _released(method)(address, task.start, task.t, data, rtol)
        return found if success else np.full_like(found, np.nan)

    def batch(method: Method, rtol: float) -> np.ndarray:
        out, threads = np.empty((len(task.beta), len(task.t), len(task.start))), torch.get_num_threads()

        def share(thread: int) -> None:
            for member in range(thread, len(out), threads):
                out[member] = one(method, constant + task.beta[member] * slope, rtol)

        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(share, range(threads)))
        return out.swapaxes(0, 1)

    methods = {"LSODA": lsoda} | ({} if task.stiff else {"DOP853": dop853})
    if task.beta.ndim:
        return {name: functools.partial(batch, method) for name, method in methods.items()}
    data = constant + task.beta * slope
    return {name: functools.partial(one, method, data) for name, method in methods.items()}
