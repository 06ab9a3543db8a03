"""A kernel's machine code in a file. This rests on Numba's internals: if they change, `caching.py` does without it."""

import os
import pickle
import uuid
from pathlib import Path
from typing import Any

import numba

from .pointers import Compiled, Signature


class _File:
    """In place of Numba's cache, which would also ask where the source lies, and when it was written."""

    def __init__(self, path: Path) -> None:
        self.path, self.cache_path = path, str(path.parent)

    def load_overload(self, signature: Signature, context: Any) -> Any:
        numba.core.runtime.rtsys.initialize(context)  # without the imports that only compiling needs
        try:
            return numba.core.compiler.CompileResult._rebuild(context, *pickle.loads(self.path.read_bytes()))
        except Exception:  # missing or damaged, and about to be replaced
            return None

    def save_overload(self, signature: Signature, result: Any) -> None:
        if result.library.has_dynamic_globals:  # addresses, which hold for this process alone
            return
        partial = self.path.with_name(f".{uuid.uuid4().hex}.partial")
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            try:
                partial.write_bytes(numba.core.serialize.dumps(result._reduce()))
                os.replace(partial, self.path)
            finally:
                partial.unlink(missing_ok=True)
        except OSError:  # the cache is full or read-only
            pass


def entry(
    function: Compiled, signature: Signature, path: Path, options: dict[str, object], **pipeline: object
) -> Compiled:
    """`numba.njit`, through the file at `path`."""
    kernel = numba.njit(no_cfunc_wrapper=True, **options, **pipeline)(function)
    kernel._cache = _File(path)
    kernel.compile(signature)
    kernel.disable_compile()
    return kernel


def callback(
    function: Compiled, signature: Signature, path: Path, options: dict[str, object], **pipeline: object
) -> Compiled:
    """`numba.cfunc`, through the file at `path`."""
    from numba.core.ccallback import CFunc

    kernel = CFunc(function, (signature.args, signature.return_type), {}, dict(options), **pipeline)
    kernel._cache = _File(path)
    kernel.compile()
    return kernel
