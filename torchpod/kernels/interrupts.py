"""Lets Ctrl-C, or any other signal handler that raises, end a long kernel.

Python runs its handlers only when asked to. So a kernel asks now and then, and puts the exception aside until it
has returned. In a worker thread no handler runs, and the thread that waits for it calls `cancel`.
"""

import ctypes

import numpy as np

from .caching import inner
from .pointers import Integers, call, call_for_int

_CANCELLED, _TYPE, _VALUE, _TRACEBACK, _ENSURE, _CHECK, _FETCH, _RELEASE = range(8)
_FUNCTIONS = ("PyGILState_Ensure", "PyErr_CheckSignals", "PyErr_Fetch", "PyGILState_Release")
_BLANK = np.array(
    [
        0,
        0,
        0,
        0,
        *(ctypes.cast(getattr(ctypes.pythonapi, name), ctypes.c_void_p).value for name in _FUNCTIONS),
    ]
)
_restore = ctypes.PYFUNCTYPE(None, *[ctypes.c_void_p] * 3)(("PyErr_Restore", ctypes.pythonapi))
# Multiply-adds between two looks, which is a tenth of a second or so. A look may wait 5 ms for the GIL.
_WORK_BETWEEN_LOOKS = 1e9


def new_watch() -> Integers:
    return _BLANK.copy()


def cancel(watch: Integers) -> None:
    watch[_CANCELLED] = 1


def raise_pending(watch: Integers) -> None:
    """Raises what a signal handler raised while the kernel ran."""
    if watch[_TYPE]:
        _restore(*watch[_TYPE : _TRACEBACK + 1].tolist())


@inner
def interrupted(watch: Integers, steps: int, cost: float) -> bool:
    """Whether to give up after so many `steps`, each of which takes about `cost` multiply-adds."""
    if steps % (1 + int(_WORK_BETWEEN_LOOKS / cost)) == 0 and not watch[_CANCELLED]:
        state, slots = call_for_int(watch[_ENSURE], ()), np.int64(watch.ctypes.data)
        if call_for_int(watch[_CHECK], ()) != 0:
            call(watch[_FETCH], (slots + 8 * _TYPE, slots + 8 * _VALUE, slots + 8 * _TRACEBACK))
            watch[_CANCELLED] = 1
        call(watch[_RELEASE], (state,))
    return watch[_CANCELLED] != 0
