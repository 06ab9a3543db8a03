"""Progress bars on standard error."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_BAR: ContextVar[Any] = ContextVar("bar", default=None)  # the innermost that is shown


def on_terminal() -> bool:
    """Whether a command may draw bars: neither its results nor its messages go to a pipe or a file."""
    return all(stream is not None and stream.isatty() for stream in (sys.stdout, sys.stderr))


@contextmanager
def progress_bar(label: str, total: float | None, shown: bool) -> Iterator[Callable[[float], object]]:
    """Yields a function that advances the bar by its argument. Without a `total` the bar counts."""
    if not shown:
        yield lambda amount: None
        return
    from tqdm import tqdm

    layout = "{desc}: {n:.0f} [{elapsed}" if total is None else "{l_bar}{bar}| [{elapsed}<{remaining}"
    interval = 0.2 if sys.stderr.isatty() else 10.0  # a log file keeps every refresh
    with tqdm(
        desc=label, total=total, bar_format=layout + "{postfix}]", mininterval=interval, leave=False
    ) as bar:
        outer, ended = _BAR.set(bar), threading.Event()

        def keep_moving() -> None:
            """A factor is one long call, during which only another thread can show the clock."""
            while not ended.wait(max(interval, 0.5)):
                bar.refresh()

        clock = threading.Thread(target=keep_moving, daemon=True)
        clock.start()
        try:
            yield lambda amount: bar.update(amount if total is None else min(amount, total - bar.n))
        finally:
            ended.set()
            clock.join()
            _BAR.reset(outer)


def note(doing: str) -> None:
    """Says beside the bar, if one is shown, what holds it up. An empty note takes the last one away."""
    if (bar := _BAR.get()) is not None:
        bar.set_postfix_str(doing, refresh=False)
