"""Raw pointers for compiled code.

Kernels that pass pointers compile quickly, count no references, and can call one another by address. That
is how an integrator, compiled once, serves every right-hand side.
"""

import ctypes
from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeAlias

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.extending import intrinsic
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]
Compiled: TypeAlias = Callable[..., Any]  # Numba's own objects have no useful types
Signature: TypeAlias = numba.core.typing.Signature
Intrinsic: TypeAlias = tuple[Signature, Callable[..., ir.Value]]  # a signature, and what emits its code


class Pointer(Protocol):
    """To doubles, as in C."""

    def __getitem__(self, index: int) -> float: ...
    def __setitem__(self, index: int, value: float) -> None: ...


class Indices(Protocol):
    """A pointer to 64-bit integers."""

    def __getitem__(self, index: int) -> int: ...
    def __setitem__(self, index: int, value: int) -> None: ...


class Record(Protocol):
    """A NumPy record whose fields are sizes, offsets and addresses."""

    def __getattr__(self, name: str) -> int: ...


DOUBLES = types.CPointer(types.float64)
INTEGERS = types.CPointer(types.int64)
WIDTH = 8  # doubles in a vector, and in a cache line. Rows are padded to a multiple of it.


def padded(size: int) -> int:
    return -(-size // WIDTH) * WIDTH


def location(array: np.ndarray) -> int:
    """`array.ctypes.data`, in a third of the time."""
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]
    except (TypeError, ValueError):  # it is read-only or empty
        return array.ctypes.data


def aligned(*shape: int) -> Floats:
    """Zeros that start on a cache line."""
    size = int(np.prod(shape))
    block = np.zeros(size + WIDTH)
    start = -block.ctypes.data % (8 * WIDTH) // 8
    return block[start : start + size].reshape(shape)


def packed(matrix: Floats) -> Floats:
    """An aligned copy whose last axis is padded with zeros."""
    result = aligned(*matrix.shape[:-1], padded(matrix.shape[-1]))
    result[..., : matrix.shape[-1]] = matrix
    return result


def caster(target: np.dtype | types.Type) -> Compiled:
    """A compiled function from an address to a pointer, or to a record if `target` is a NumPy dtype."""
    result = numba.from_dtype(target) if isinstance(target, np.dtype) else target

    def emit(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.inttoptr(values[0], context.get_value_type(result))

    return intrinsic(lambda typing, address: (result(types.int64), emit))


doubles = caster(DOUBLES)
integers = caster(INTEGERS)


def _shift(typing: object, pointer: types.Type, count: types.Type) -> Intrinsic:
    """`pointer + count`, as in C."""
    return pointer(pointer, types.int64), lambda context, builder, _, args: builder.gep(args[0], [args[1]])


def _address_of(typing: object, pointer: types.Type) -> Intrinsic:
    return types.int64(pointer), lambda context, builder, _, args: builder.ptrtoint(args[0], ir.IntType(64))


def _caller(result: types.Type, machine_type: ir.Type) -> Compiled:
    """Calls the C function at an address with a tuple of arguments."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        unpacked = cgutils.unpack_tuple(builder, values[1])
        kind = ir.FunctionType(machine_type, [value.type for value in unpacked])
        returned = builder.call(builder.inttoptr(values[0], kind.as_pointer()), unpacked)
        return context.get_dummy_value() if result == types.void else returned

    return intrinsic(lambda typing, address, arguments: (result(types.int64, arguments), emit))


shift: Compiled = intrinsic(_shift)
address_of: Compiled = intrinsic(_address_of)
call, call_for_int = _caller(types.void, ir.VoidType()), _caller(types.int32, ir.IntType(32))
