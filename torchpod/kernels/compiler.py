"""All that rests on Numba's internals. If they change, `caching.py` compiles by the public calls alone."""

import os
import pickle
import uuid
from pathlib import Path
from typing import Any

import numba
from numba.core import serialize, sigutils
from numba.core.caching import NullCache
from numba.core.ccallback import CFunc
from numba.core.compiler import CompileResult

from .pointers import Compiled, Signature


class _File(NullCache):
    """One function's machine code. Numba's own cache would also ask where the source lies, and when it was written."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def load_overload(self, signature: Signature, context: Any) -> CompileResult | None:
        context.refresh()
        try:
            return CompileResult._rebuild(context, *pickle.loads(self.path.read_bytes()))
        except Exception:  # missing or damaged, and about to be replaced
            return None

    def save_overload(self, signature: Signature, result: CompileResult) -> None:
        if result.library.has_dynamic_globals:  # addresses, which hold for this process alone
            return
        partial = self.path.with_name(f".{uuid.uuid4().hex}.partial")
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            try:
                partial.write_bytes(serialize.dumps(result._reduce()))
                os.replace(partial, self.path)
            finally:
                partial.unlink(missing_ok=True)
        except OSError:  # the cache is full or read-only
            pass


def entry(function: Compiled, signature: Signature, path: Path, options: dict[str, object]) -> Compiled:
    """`numba.njit`, through the file at `path`."""
    kernel = numba.njit(**options)(function)
    kernel._cache = _File(path)
    kernel.compile(signature)
    kernel.disable_compile()
    return kernel


def callback(function: Compiled, signature: Signature, path: Path, options: dict[str, object]) -> Compiled:
    """`numba.cfunc`, through the file at `path`."""
    kernel = CFunc(function, sigutils.normalize_signature(signature), locals={}, options=dict(options))
    kernel._cache = _File(path)
    kernel.compile()
    return kernel
