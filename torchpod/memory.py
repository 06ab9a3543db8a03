"""How much of the host's memory this process may use, within the limits of a container or a batch job."""

import contextlib
import functools
from pathlib import Path

import psutil


@functools.cache
def total_memory() -> int:
    """In bytes."""
    total = psutil.virtual_memory().total
    with contextlib.suppress(OSError, IndexError):
        group = Path(Path("/proc/self/cgroup").read_text().split("0::/")[1].strip())
        for folder in (group, *group.parents):
            with contextlib.suppress(OSError, ValueError):  # no limit at this level
                total = min(total, int(Path("/sys/fs/cgroup", folder, "memory.max").read_text()))
    return total


def free_memory() -> int:
    """In bytes."""
    return min(psutil.virtual_memory().available, total_memory() - psutil.Process().memory_info().rss)
