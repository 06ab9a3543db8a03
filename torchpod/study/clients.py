"""The Dask clients that the command makes for itself."""

import logging
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from multiprocessing import resource_tracker
from types import ModuleType
from typing import TYPE_CHECKING

import torch

if TYPE_CHECKING:
    from distributed import Client

_LOOPBACK = "127.0.0.1"
_THREADS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")
# Ctrl-C reaches the whole process group. The client stops the workers, which would each print a traceback.
_LEAVE_INTERRUPTS = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)"
_SETTINGS = {
    # A worker whose memory is the model, and not runs that it can spill, would pause for ever.
    "distributed.worker.memory.pause": False,
    # A large factorisation holds the GIL, so a silent worker need not be a dead one.
    "distributed.scheduler.worker-ttl": None,
    # The cluster gives up for good on a worker that is restarting just when this time has passed since a death.
    "distributed.deploy.lost-worker-timeout": "365 days",
}


def import_dask() -> ModuleType:
    try:
        import distributed
    except ImportError:
        raise ValueError(
            "Workers need Dask, which is an extra. Install it with `pip install distributed`, "
            "or run the study without --workers and --scheduler."
        ) from None
    return distributed


@contextmanager
def local_client(workers: int) -> Iterator["Client"]:
    """Processes that share out this one's threads. A Dask port runs any code it is sent, so all are on loopback."""
    distributed = import_dask()
    import dask

    with ExitStack() as stack:
        stack.enter_context(dask.config.set(_SETTINGS))
        stack.enter_context(_threads_of_children(max(1, torch.get_num_threads() // workers)))
        with _interrupts_held():
            cluster = distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host=_LOOPBACK,
                dashboard_address=f"{_LOOPBACK}:0",
                scheduler_kwargs={"dashboard": False},
                preload=[_LEAVE_INTERRUPTS],
                silence_logs=logging.CRITICAL,
            )
            client = stack.enter_context(
                distributed.Client(stack.enter_context(cluster), set_as_default=False)
            )
        yield client


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """Dask cannot close a cluster that is half started. Its threads, and so its processes, inherit the mask."""
    if not hasattr(signal, "pthread_sigmask") or threading.current_thread() is not threading.main_thread():
        yield
        return
    resource_tracker.ensure_running()  # its start would undo the mask
    caught: list[int] = []
    handler = signal.signal(signal.SIGINT, lambda number, frame: caught.append(number))
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        signal.signal(signal.SIGINT, handler)
    if caught:
        signal.raise_signal(signal.SIGINT)


@contextmanager
def _threads_of_children(count: int) -> Iterator[None]:
    """Dask lets the environment override its settings, and the user's value is meant for all workers together."""
    before = {name: os.environ[name] for name in _THREADS if name in os.environ}
    os.environ.update(dict.fromkeys(_THREADS, str(count)))
    try:
        yield
    finally:
        for name in _THREADS:
            os.environ.pop(name, None)
        os.environ.update(before)


@contextmanager
def remote_client(address: str) -> Iterator["Client"]:
    try:
        client = import_dask().Client(address, set_as_default=False)
    except OSError as error:
        raise ConnectionError(
            f"No Dask scheduler answers at {address} ({error}). Give the address that it printed at its start."
        ) from None
    # Dask logs tracebacks when it loses its scheduler, which the study reports in a line.
    with import_dask().utils.silence_logging_cmgr(logging.CRITICAL), client:
        yield client
