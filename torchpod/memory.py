"""How much memory this process may use, within the limits of a container or a batch job, and large new arrays."""

import contextlib
import functools
import math
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import psutil
import torch
from torch import Tensor

_HUGE = 2**22  # bytes, from which NumPy asks for huge pages


def empty(like: Tensor, *shape: int) -> Tensor:
    """As `like.new_empty`. The first use of ordinary pages costs five times as much as a copy, so it takes NumPy's."""
    size = math.prod(shape) * like.element_size()
    if size < _HUGE or not like.is_cpu:
        return like.new_empty(shape)
    return torch.from_numpy(np.empty(size, np.uint8)).view(like.dtype).view(shape)


def copied(array: Tensor) -> Tensor:
    """Contiguous, and without a gradient."""
    return empty(array, *array.shape).copy_(array.detach())


def stacked(blocks: Sequence[Tensor]) -> Tensor:
    """As `torch.cat`, without a gradient."""
    out = empty(blocks[0], sum(map(len, blocks)), *blocks[0].shape[1:])
    return torch.cat([block.detach() for block in blocks], out=out)


def combined(weights: Tensor, vectors: Tensor) -> Tensor:
    """The sums of `vectors` `(k, ...)` by each row of `weights`, without a gradient."""
    out = empty(vectors, len(weights), *vectors.shape[1:])
    torch.mm(weights.detach(), vectors.detach().flatten(1), out=out.flatten(1))
    return out


def total_memory() -> int:
    """In bytes."""
    return min([_machine(), *_group_limits()])


def free_memory() -> int:
    """In bytes."""
    process = psutil.Process()
    used = process.memory_info()
    free = min([psutil.virtual_memory().available, *(limit - used.rss for limit in _group_limits())])
    if sys.platform == "linux" and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
        free = min(free, limit - used.vms)
    return max(free, 0)


def check_fits(need: float, what: str, remedy: str) -> None:
    """Refuses work that needs more bytes than are free, before it has taken any."""
    if need > 1e7 and need > (free := free_memory()):
        raise ValueError(
            f"{what} needs about {need / 1e9:,.2f} GB of memory, but {free / 1e9:,.2f} GB is free. {remedy}"
        )


@functools.cache
def _machine() -> int:
    return psutil.virtual_memory().total


@functools.cache
def _group_limits(root: Path = Path("/")) -> list[int]:
    """Those of Linux's control groups, of version 2 or 1."""
    limits = []
    with contextlib.suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controller, path = line.split(":", 2)
            name, group = "memory.limit_in_bytes" if controller else "memory.max", Path(path.lstrip("/"))
            for folder in (group, *group.parents) if controller in ("", "memory") else ():
                with contextlib.suppress(OSError, ValueError):  # no limit at this level
                    limits.append(int(Path(root, "sys/fs/cgroup", controller, folder, name).read_text()))
    return limits
