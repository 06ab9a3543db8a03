"""Timing at equal error, and peak memory."""

import functools
import math
import multiprocessing
import threading
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import psutil

import torchpod as tp

Result = TypeVar("Result")
Row = dict[str, str | float]  # a line of a table: each key is a column
Solver = Callable[[float], Result]  # from rtol to the result

TOLERANCES = [10 ** (-half / 2) for half in range(4, 25)]
FINE = [10 ** (-quarter / 4) for quarter in range(4, 49)]  # for solves that are cheap enough to try so many
SLACK = 2  # where torchpod sets the error, a peer may have this many times as much

clock = time.perf_counter  # --cpu-time replaces it


@dataclass(frozen=True)
class Setup:
    """What the command line tells a benchmark. `without` names the peers to leave out, in lower case."""

    cells: int = 80
    device: str = "cpu"
    without: frozenset[str] = frozenset()
    nodes: tuple[int, ...] = (131_066,)
    training_nodes: int | None = None  # each training benchmark has a size of its own
    released: Path | None = None


@dataclass(frozen=True)
class Entrant:
    name: str
    run: Callable[[], object]
    error: float | None = None
    setting: str = ""


def timed(work: Callable[[], Result]) -> tuple[Result, float]:
    start = clock()
    return work(), clock() - start


def seconds(work: Callable[[], object], budget: float = 0.0) -> float:
    """The best of as many calls as fit in `budget`, and at least one."""
    best, spent = math.inf, 0.0
    while best == math.inf or spent < budget:
        taken = timed(work)[1]
        best, spent = min(best, taken), spent + taken
    return best


def fastest(
    name: str,
    solvers: Mapping[str, Solver[Result]],
    error: Callable[[Result], float],
    limit: float,
    tolerances: Sequence[float] = TOLERANCES,
    guess: float = 1e-8,
) -> Entrant:
    """The fastest of the `solvers`, each at the loosest tolerance that brings its error down to `limit`.

    If none gets there, the closest. The search starts at the tolerance `guess`.
    """
    found: list[tuple[float, float, Entrant]] = []
    for solver, solve in solvers.items():
        to_beat = min((taken for excess, taken, _ in found if not excess), default=math.inf)
        rtol, reached, taken = _loosest(solve, error, limit, tolerances, guess, to_beat)
        setting = f"{solver}, rtol {rtol:.0e}".removeprefix(", ")
        entrant = Entrant(name, functools.partial(solve, rtol), reached, setting)
        taken = seconds(entrant.run, 0.1) if taken < 0.1 else taken
        found.append((max(0.0, reached - limit), taken, entrant))
    return min(found, key=lambda entry: entry[:2])[2]


def _loosest(
    solve: Solver[Result],
    error: Callable[[Result], float],
    limit: float,
    tolerances: Sequence[float],
    guess: float,
    to_beat: float,
) -> tuple[float, float, float]:
    """A tolerance, its error and its time. It gives up on a solver that is inexact at twice the time `to_beat`."""

    def attempt(rtol: float) -> tuple[float, float]:
        try:
            result, taken = timed(functools.partial(solve, rtol))
        except tp.SolverError:
            return math.inf, 0.0
        reached = error(result)
        return math.inf if math.isnan(reached) else reached, taken

    def nearest(rtol: float, indices: range) -> int:
        return min(indices, key=lambda index: abs(math.log(tolerances[index] / rtol)))

    tried: dict[int, tuple[float, float]] = {}
    open_ = range(len(tolerances))  # those before it are too loose, and those after it tight enough
    first = index = nearest(guess, open_)
    while open_:
        reached, taken = tried[index] = attempt(tolerances[index])
        if reached > limit and taken > 2 * to_beat and index != first:
            break
        open_ = range(index + 1, open_.stop) if reached > limit else range(open_.start, index)
        if open_:  # the error is about proportional to the tolerance
            index = nearest(tolerances[index] * min(100, max(0.01, limit / max(reached, 1e-300))), open_)
    index = min(tried, key=lambda index: (max(tried[index][0], limit), index))
    reached, taken = attempt(tolerances[index]) if index == first else tried[index]  # the first call compiles
    return tolerances[index], reached, taken


def race(
    work: str, entrants: Iterable[Entrant], targets: Mapping[str, float] | None = None, rounds: int = 5
) -> list[Row]:
    """The entrants take turns, and each keeps its best time. A ratio is a time over that of the first.

    `targets` gives, by name, the ratio below which the run reports a miss.
    """
    field = list(entrants)
    best = [math.inf] * len(field)
    for _ in range(rounds):
        for index, entrant in enumerate(field):
            time.sleep(0.05)  # lets the last one's worker threads stop spinning
            best[index] = min(best[index], seconds(entrant.run, 0.1))
    rows: list[Row] = []
    for entrant, taken in zip(field, best, strict=True):
        row: Row = {"work": work, "who": entrant.name, "setting": entrant.setting, "seconds": taken}
        if entrant.error is not None:
            row["error"] = entrant.error
        if rows:
            row["ratio"] = taken / best[0]
        if targets and entrant.name in targets:
            row["target"] = targets[entrant.name]
        rows.append(row)
    return rows


def peak(work: Callable[[], Result]) -> tuple[Result, Row]:
    """The result of one call, with its time and the most memory that it added."""
    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.005):
            sizes.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        result, taken = timed(work)
    finally:
        done.set()
        watcher.join()
    return result, {"seconds": taken, "megabytes": (max(*sizes, process.memory_info().rss) - sizes[0]) / 1e6}


def use_clock(chosen: Callable[[], float]) -> None:
    global clock
    clock = chosen


def in_new_process(function: Callable[..., Result], *arguments: object) -> Result:
    """Memory that an earlier measurement freed would hide what the next one takes."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), use_clock, (clock,)) as pool:
        return pool.submit(function, *arguments).result()
