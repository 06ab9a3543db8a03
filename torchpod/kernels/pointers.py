"""Raw pointers for compiled code.

Kernels that pass pointers compile quickly, count no references, and can call one another by address. That
is how an integrator, compiled once, serves every right-hand side.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

DOUBLES = types.CPointer(types.float64)
INTEGERS = types.CPointer(types.int64)
WIDTH = 8  # doubles in a vector, and in a cache line. Rows are padded to a multiple of it.


def padded(size: int) -> int:
    return -(-size // WIDTH) * WIDTH


def aligned(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line."""
    size = int(np.prod(shape))
    block = np.zeros(size + WIDTH)
    start = -block.ctypes.data % (8 * WIDTH) // 8
    return block[start : start + size].reshape(shape)


def packed(matrix: np.ndarray) -> np.ndarray:
    """An aligned copy whose last axis is padded with zeros."""
    result = aligned(*matrix.shape[:-1], padded(matrix.shape[-1]))
    result[..., : matrix.shape[-1]] = matrix
    return result


def caster(target: Any) -> Any:
    """A compiled function from an address to a pointer, or to a record if `target` is a NumPy dtype."""
    result = numba.from_dtype(target) if isinstance(target, np.dtype) else target

    @intrinsic
    def cast(typing: Any, address: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.inttoptr(arguments[0], context.get_value_type(result))

        return result(types.int64), emit

    return cast


doubles = caster(DOUBLES)
integers = caster(INTEGERS)


def _shift(typing: Any, pointer: Any, count: Any) -> Any:
    """`pointer + count`, as in C."""
    return pointer(pointer, types.int64), lambda context, builder, _, args: builder.gep(args[0], [args[1]])


def _call(typing: Any, address: Any, arguments: Any) -> Any:
    """Calls the C function at `address`, which returns nothing, with a tuple of arguments."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        unpacked = cgutils.unpack_tuple(builder, values[1])
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in unpacked])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), unpacked)
        return context.get_dummy_value()

    return types.void(types.int64, arguments), emit


shift: Any = intrinsic(_shift)
call: Any = intrinsic(_call)
