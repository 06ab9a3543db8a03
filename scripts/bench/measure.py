"""Timing at equal error, and peak memory."""

import functools
import multiprocessing
import threading
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from typing import Any

import psutil

Row = dict[str, Any]
Solver = Callable[[float], Any]  # from rtol to the result. atol is always rtol / 100.

TOLERANCES = [10 ** (-half / 2) for half in range(14, 23)]
SLACK = 2  # a peer may have this many times torchpod's error


@dataclass(frozen=True)
class Entrant:
    name: str
    run: Callable[[], Any]
    error: float
    setting: str = ""


def seconds(work: Callable[[], Any], budget: float = 0.0) -> float:
    """The best of as many calls as fit in `budget`, and at least one."""
    timings: list[float] = []
    while not timings or sum(timings) < budget:
        start = time.perf_counter()
        work()
        timings.append(time.perf_counter() - start)
    return min(timings)


def fastest(name: str, solvers: dict[str, Solver], error: Callable[[Any], float], limit: float) -> Entrant:
    """A peer's fastest solver, each at the loosest tolerance that brings its error down to `limit`."""
    found: list[tuple[bool, float, int, Entrant]] = []
    for solver, solve in solvers.items():
        for rtol in TOLERANCES:
            run = functools.partial(solve, rtol)
            entrant, taken = Entrant(name, run, error(run()), f"{solver}, rtol {rtol:.0e}"), seconds(run, 0.1)
            beaten = any(not inexact and 2 * best < taken for inexact, best, *_ in found)
            if entrant.error <= limit or beaten or rtol == TOLERANCES[-1]:
                found.append((entrant.error > limit, taken, len(found), entrant))
                break
    return min(found)[-1]


def race(work: str, entrants: Iterable[Entrant], targets: dict[str, float], rounds: int = 5) -> list[Row]:
    """The entrants take turns, and each keeps its best time. The first is torchpod."""
    field = list(entrants)
    best = [float("inf")] * len(field)
    for _ in range(rounds):
        for index, entrant in enumerate(field):
            time.sleep(0.05)  # lets the last one's worker threads stop spinning
            best[index] = min(best[index], seconds(entrant.run, 0.15))
    return [
        {"work": work, "who": e.name, "setting": e.setting, "seconds": taken, "error": e.error}
        | ({"ratio": taken / best[0], "target": targets.get(e.name)} if e is not field[0] else {})
        for e, taken in zip(field, best, strict=True)
    ]


def peak(work: Callable[[], Any]) -> tuple[Any, Row]:
    """The result of one call, with its time and the most memory that it added."""
    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.005):
            sizes.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    start = time.perf_counter()
    try:
        result = work()
    finally:
        taken = time.perf_counter() - start
        done.set()
        watcher.join()
    return result, {"seconds": taken, "megabytes": (max(*sizes, process.memory_info().rss) - sizes[0]) / 1e6}


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """Memory that an earlier measurement freed would hide what the next one takes."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()
