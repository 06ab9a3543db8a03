"""The limit on the size of the solve cache. Beyond it, the entries that were used longest ago go."""

import contextlib
import math
import os
import re
import time
from collections.abc import Collection
from pathlib import Path

VARIABLE = "TORCHPOD_CACHE_LIMIT"
DEFAULT_LIMIT = 2e9  # bytes: twice what the paper's study leaves
_ENTRY = re.compile(r"[0-9a-f]{32}\.npz")  # nothing else in the folder is ours to delete
_SIZE = re.compile(r"(\d+\.?\d*(?:e\+?\d+)?|\.\d+|inf) *(?:([kmgt])(i?))?b?", re.IGNORECASE)
_ABANDONED = 24 * 3600  # seconds, after which a partial file cannot be one that is still being written


def size_limit() -> float:
    """In bytes."""
    given = os.environ.get(VARIABLE, "").strip()
    if not given:
        return DEFAULT_LIMIT
    if not (size := _SIZE.fullmatch(given)):
        raise ValueError(
            f"{VARIABLE}={given!r} is no size. Give one such as 500MB or 20GB, or inf for no limit."
        )
    number, prefix, binary = size.groups("")
    return float(number) * math.pow(
        1024 if binary else 1000, "kmgt".index(prefix.lower()) + 1 if prefix else 0
    )


def mark_used(entry: Path) -> bool:
    """Sets the time of access, which many file systems do not keep. False if there is no such entry."""
    with contextlib.suppress(OSError):
        os.utime(entry, ns=(time.time_ns(), entry.stat().st_mtime_ns))
    return os.path.isfile(entry)


def trim(folder: Path, spared_since: float = math.inf) -> Collection[Path]:
    """Gives the entries that it removed. Those used since the time `spared_since` stay, whatever the limit."""
    entries, removed = [], set()
    for path in folder.glob("*.npz"):
        with contextlib.suppress(OSError):  # another process may be trimming too
            status = path.stat()
            if _ENTRY.fullmatch(path.name):
                entries.append((status.st_atime, status.st_size, path))
            elif path.match(".*.partial.npz") and time.time() - status.st_mtime > _ABANDONED:
                path.unlink()
    excess = sum(size for _, size, _ in entries) - size_limit()
    for used, size, path in sorted(entries):
        if excess <= 0 or used >= spared_since:
            break
        with contextlib.suppress(OSError):
            path.unlink(missing_ok=True)
            excess -= size
            removed.add(path)
    return removed
