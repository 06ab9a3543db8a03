"""Compiling with Numba, through a cache on disk."""

import contextlib
import functools
import gc
import hashlib
import os
import re
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, register_jitable

from ..cache import cache_folder
from . import machine_code
from .pointers import Compiled, Signature

# No "fast math" beyond fused multiply-adds: failures are found by testing for NaN.
_OPTIONS: dict[str, object] = {"error_model": "numpy", "fastmath": {"contract"}}
_NEWEST_KNOWN = (0, 68)  # of Numba's versions, to `pipeline.py`. A later one compiles in its own, slower way.
_LOCK = threading.RLock()
_COMPILED: dict[Compiled | str, Any] = {}

if hasattr(os, "register_at_fork"):
    # A child would inherit the compiler's locks without the thread that holds them. So a fork waits its turn.
    os.register_at_fork(before=_LOCK.acquire, after_in_parent=_LOCK.release, after_in_child=_LOCK.release)

if numba.version_info.short <= _NEWEST_KNOWN:
    from . import pipeline

    _KERNEL, _PART = {"pipeline_class": pipeline.Kernel}, {"pipeline_class": pipeline.Part}
else:
    _KERNEL, _PART = {}, {}

# For a function that Python calls too, with tensors.
shared: Compiled = register_jitable(error_model="numpy", no_cfunc_wrapper=True, **_PART)


def inner(function: Compiled, **changes: object) -> Compiled:
    """`function`, for other compiled code alone to call."""
    options = _OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True} | changes
    if _PART:
        return pipeline.Dispatcher(function, targetoptions={"nopython": True, **options}, **_PART)
    return numba.njit(**options)(function)


def summing(function: Compiled) -> Compiled:
    """`inner` for a sum, which may be taken in any order so that it is vectorised."""
    return inner(function, fastmath={"contract", "reassoc"})


def enabled() -> bool:
    """`TORCHPOD_COMPILED=0` switches the CPU kernels off, which leaves the code that any device runs."""
    return os.environ.get("TORCHPOD_COMPILED") != "0" and not numba.config.DISABLE_JIT


def processor_features() -> str:
    """Those that Numba compiles for: none if LLVM cannot tell, and no AVX if that is switched off."""
    chosen = numba.config.CPU_FEATURES
    return get_host_cpu_features() if chosen is None else chosen


def entry(function: Compiled, signature: Signature) -> Compiled:
    """`function`, compiled to be called from Python without the GIL."""
    return _once(function, lambda: _compile(function, signature, machine_code.entry, numba.njit, nogil=True))


def callback(function: Compiled, signature: Signature) -> int:
    """The address of `function`, compiled to be called from other compiled code."""
    return _once(function, lambda: _compile(function, signature, machine_code.callback, numba.cfunc)).address


def generated(emit: Callable[..., None], signature: Signature, key: object) -> int:
    """Like `callback`, for a function whose code `emit(builder, *arguments)` writes. `repr(key)` names it."""
    name = "generated_" + hashlib.sha256(repr((emit.__module__, key)).encode()).hexdigest()[:24]

    def body(context: Any, builder: Any, _: Signature, values: Sequence[Any]) -> Any:
        emit(builder, *cgutils.unpack_tuple(builder, values[0]))
        return context.get_dummy_value()

    def build() -> Compiled:
        arguments = "".join(f"a{k}, " for k in range(len(signature.args)))
        namespace = {
            "__name__": emit.__module__,
            "body": intrinsic(lambda typing, given: (numba.void(given), body)),
        }
        exec(f"def {name}({arguments}): body(({arguments}))", namespace)
        return _compile(namespace[name], signature, machine_code.callback, numba.cfunc)

    return _once(name, build).address


def _once(key: Compiled | str, build: Callable[[], Compiled]) -> Any:
    if key not in _COMPILED:
        with _LOCK:
            if key not in _COMPILED:
                with _no_collection():
                    _COMPILED[key] = build()
    return _COMPILED[key]


@contextlib.contextmanager
def _no_collection() -> Iterator[None]:
    """The compiler makes millions of objects. Looking for cycles among them would take a tenth of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _compile(
    function: Compiled, signature: Signature, own: Compiled, public: Compiled, **options: object
) -> Compiled:
    name = function.__qualname__
    if not name.isidentifier():
        raise ValueError(f"The kernel {name} is cached by its name. Give it a __qualname__ of its own.")
    types = hashlib.sha256(str(signature).encode()).hexdigest()[
        :8
    ]  # a record's fields may be another module's
    path = cache_folder() / "compiled" / _fingerprint(function.__module__) / f"{name}-{types}.code"
    # This version of Numba may differ from what `machine_code.py` expects. A true error comes again below.
    with contextlib.suppress(Exception):
        return own(function, signature, path, _OPTIONS | options, **_KERNEL)
    return public(signature, **_OPTIONS | options)(function)


@functools.cache
def _fingerprint(module: str) -> str:
    """Of the compiler, the processor, and the text of a module and of all that it imports."""
    processor = numba.config.CPU_NAME or llvmlite.binding.get_host_cpu_name()
    versions = sys.version, numba.__version__, llvmlite.__version__, llvmlite.binding.get_process_triple()
    digest = hashlib.sha256(repr((module, versions, processor, processor_features())).encode())
    files = {path.stem: path for path in Path(__file__).parent.rglob("*.py")}
    needed = [module.rpartition(".")[2]]
    for stem in needed:
        source = files[stem].read_bytes() if stem in files else b""
        digest.update(source)
        imported = re.findall(
            r"\w+", " ".join(re.findall(r"^ *from \.[^(\n]*(?:\([^)]*)?", source.decode(), re.MULTILINE))
        )
        needed += [word for word in dict.fromkeys(imported) if word in files and word not in needed]
    return digest.hexdigest()[:16]
