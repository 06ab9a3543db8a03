"""SciPy's LAPACK for compiled code. It is found by name when a kernel is loaded, so kernels can be cached."""

import llvmlite.binding
from numba import types
from numba.extending import get_cython_function_address

from .pointers import Compiled


def _routine(name: str, arguments: int) -> Compiled:
    """Every argument is an address, as in Fortran."""
    symbol = f"torchpod_{name}"
    llvmlite.binding.add_symbol(symbol, get_cython_function_address("scipy.linalg.cython_lapack", name))
    return types.ExternalFunction(symbol, types.void(*[types.int64] * arguments))


dgetrf, dgetrs = _routine("dgetrf", 6), _routine("dgetrs", 9)
zgetrf, zgetrs = _routine("zgetrf", 6), _routine("zgetrs", 9)
