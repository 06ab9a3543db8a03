"""Where full solves, their compression and the validation are done: in this process, or on Dask."""

import os
from collections import Counter
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import TYPE_CHECKING

from ..errors import warn
from ..full.model import FullModel
from . import eviction
from .clients import import_dask
from .receipts import Work
from .serial import Serial

if TYPE_CHECKING:
    from distributed import Client


def check_client(client: object) -> None:
    if client is not None and not isinstance(client, import_dask().Client):
        raise TypeError(f"client must be a distributed.Client, not {client!r:.60}.")


@contextmanager
def working(fom: FullModel, client: "Client | None", progress: bool) -> Iterator[Work]:
    """Work that is cut short leaves its runs in the cache, whatever the limit, so that it can resume."""
    place: AbstractContextManager[Work]
    if client is None:
        place = nullcontext(Serial(fom, progress))
    else:
        from .cluster import on_cluster

        place = on_cluster(fom, progress, client)
    with place as work:
        yield work
        dropped = work.trim_cache()
    if any(receipt.origin == "unsaved" for receipt in work.receipts.values()):
        warn(
            "The cache cannot be written, so runs were held in memory and will be solved again next time. "
            "Compiled code that it holds is used, and any other is compiled again too. "
            "Set TORCHPOD_CACHE to a writable folder with free space."
        )
    if dropped and not os.environ.get(eviction.VARIABLE):
        warn(
            f"The runs do not fit in the cache, so {dropped} of them will be solved again next time. "
            f"To keep them, set {eviction.VARIABLE} to more than {eviction.DEFAULT_LIMIT / 1e9:g}GB."
        )


def origins(work: Work) -> dict[str, int]:
    """How many runs were solved, taken from the cache, and read from files."""
    counts = Counter(receipt.origin for receipt in work.receipts.values())
    solved = counts["solved"] + counts["unsaved"] + counts["uncached"]
    return {"solved": solved, "cached": counts["cache"], "read": counts["file"]}
