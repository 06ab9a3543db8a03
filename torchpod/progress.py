"""Progress bars on standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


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

    layout = "{desc}: {n:.0f} [{elapsed}]" if total is None else "{l_bar}{bar}| [{elapsed}<{remaining}]"
    interval = 0.2 if sys.stderr.isatty() else 10.0  # a log file keeps every refresh
    with tqdm(desc=label, total=total, bar_format=layout, mininterval=interval, leave=False) as bar:
        yield lambda amount: bar.update(amount if total is None else min(amount, total - bar.n))
