"""Compiling with Numba, through a cache on disk."""

import contextlib
import functools
import hashlib
import math
import os
import re
import shutil
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
import numpy as np
from numba.core.codegen import get_host_cpu_features

from ..cache import cache_folder
from .pointers import Compiled, Signature, shift

# No "fast math" beyond fused multiply-adds: failures are found by testing for NaN.
_OPTIONS: dict[str, object] = {"error_model": "numpy", "fastmath": {"contract"}}
_LOCK = threading.RLock()
_COMPILED: dict[Compiled | str, Any] = {}

if hasattr(os, "register_at_fork"):
    # A child would inherit the compiler's locks without the thread that holds them. So a fork waits its turn.
    os.register_at_fork(before=_LOCK.acquire, after_in_parent=_LOCK.release, after_in_child=_LOCK.release)

inner: Compiled = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)
# For a sum, which may be taken in any order so that it is vectorised.
summing: Compiled = numba.njit(
    no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS | {"fastmath": {"contract", "reassoc"}}
)


def enabled() -> bool:
    """`TORCHPOD_COMPILED=0` switches the CPU kernels off, which leaves the code that any device runs."""
    return os.environ.get("TORCHPOD_COMPILED") != "0" and not numba.config.DISABLE_JIT


def processor_features() -> str:
    """Those that Numba compiles for: none if LLVM cannot tell, and no AVX if that is switched off."""
    chosen = numba.config.CPU_FEATURES
    return get_host_cpu_features() if chosen is None else chosen


def entry(function: Compiled, signature: Signature) -> Compiled:
    """`function`, compiled to be called from Python without the GIL."""
    return _once(function, lambda cache: numba.njit(signature, cache=cache, nogil=True, **_OPTIONS)(function))


def callback(function: Compiled, signature: Signature) -> int:
    """The address of `function`, compiled to be called from other compiled code."""
    return _once(function, lambda cache: numba.cfunc(signature, cache=cache, **_OPTIONS)(function)).address


def generated(source: str, signature: Signature) -> int:
    """Like `callback`, for the source of a function called NAME."""
    name = "loops_" + hashlib.sha256(source.encode()).hexdigest()[:24]

    def build(cache: bool) -> Compiled:
        # Numba files its cache under the function's source file. That file is never read back.
        path = _folder(name, __name__) / "source.py"
        if cache and not path.exists():
            path.write_text(source)
        namespace = {"__name__": __name__, "math": math, "np": np, "shift": shift, "inf": math.inf}
        exec(compile(source.replace("NAME", name), path, "exec"), namespace)
        return numba.cfunc(signature, cache=cache, **_OPTIONS)(namespace[name])

    return _once(name, build).address


def _once(key: Compiled | str, build: Callable[[bool], Compiled]) -> Any:
    if key not in _COMPILED:
        with _LOCK:
            if key not in _COMPILED:
                name, module = (key, __name__) if isinstance(key, str) else (key.__name__, key.__module__)
                _COMPILED[key] = _through_cache(_folder(name, module), build)
    return _COMPILED[key]


def _through_cache(folder: Path, build: Callable[[bool], Compiled]) -> Compiled:
    """Each function has a folder of its own, and Numba renames finished files into it."""
    previous = numba.config.CACHE_DIR
    try:
        with _writable(folder) as place:
            numba.config.CACHE_DIR = str(place)
            return build(True)
    except Exception:
        # The cache is full, damaged, or read-only without this function. A true error comes again below.
        with contextlib.suppress(OSError):
            shutil.rmtree(folder)
    finally:
        numba.config.CACHE_DIR = previous
    return build(False)


@contextlib.contextmanager
def _writable(folder: Path) -> Iterator[Path]:
    """Numba reads only from a folder that it can write to. So it gets a copy of one that is read-only."""
    folder.mkdir(parents=True, exist_ok=True)
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        pass
    else:
        yield folder
        return
    with tempfile.TemporaryDirectory() as copy:
        for file in folder.glob("*/*.nb[ic]"):  # not by `copytree`, which would copy the permissions too
            target = Path(copy, file.relative_to(folder))
            target.parent.mkdir(exist_ok=True)
            shutil.copyfile(file, target)
        yield Path(copy)


def _folder(name: str, module: str) -> Path:
    return cache_folder() / "compiled" / _fingerprint(module) / name


@functools.cache
def _fingerprint(module: str) -> str:
    """Numba sees no change in the functions that a kernel calls, so all that its module imports is in the key."""
    processor = numba.config.CPU_NAME or llvmlite.binding.get_host_cpu_name()
    digest = hashlib.sha256(f"{sys.version}{numba.__version__}{processor}{processor_features()}".encode())
    files = {path.stem: path for path in Path(__file__).parent.rglob("*.py")}
    needed = [module.rpartition(".")[2]]
    for stem in needed:
        source = files[stem].read_bytes() if stem in files else b""
        digest.update(source)
        imported = re.findall(r"\w+", " ".join(re.findall(r"^from \..*", source.decode(), re.MULTILINE)))
        needed += [word for word in dict.fromkeys(imported) if word in files and word not in needed]
    return digest.hexdigest()[:16]
