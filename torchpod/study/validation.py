"""The reduced model against one run of the full model."""

import copy
import math
import statistics
import time
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..errors import SolverError
from ..full.model import FullModel
from ..reduced.model import ReducedModel
from ..reduced.solution import Solution
from ..reduction.distances import Distances, measure
from ..report.findings import Check, Picture
from .cases import Case, Run, Solve

_RANKS = 8  # smaller models that are tried
_TIMINGS, _TIMING_SECONDS = 9, 0.3


@torch.no_grad()
def check_run(
    fom: FullModel,
    rom: ReducedModel,
    case: Case,
    run: Run | str,
    thorough: bool,
    advance: Callable[[float], object] = lambda share: None,
) -> Check:
    """A `thorough` check also times the solve, tries fewer modes, finds the orbit and keeps one state."""
    if isinstance(run, str):
        return Check(case.mu, failure=run)
    rom = _unwarning(copy.copy(rom))
    distances = measure(fom._model, rom, run.t, run.states, case.mu, advance=advance)
    start = None if isinstance(case, Solve) and not case.is_orbit else distances.projection[0]
    check = Check(case.mu, run.t, full_seconds=run.seconds, period=run.t[-1] if case.is_orbit else math.nan)
    check.errors["projection"] = _array(distances.relative(distances.projection))
    check.absolute_projection = _array(distances.absolute(distances.projection).amax(dim=1))
    check.species["projection"] = _array(distances.species_errors(distances.projection))
    try:
        solution = rom.solve(run.t, case.mu, start)
    except SolverError as error:
        check.failure = str(error)
        return check
    check.errors["model"] = _array(distances.relative(solution.coefficients))
    check.errors["model minus projection"] = _array(distances.from_projection(solution.coefficients))
    check.species["model"] = _array(distances.species_errors(solution.coefficients))
    check.by_species = dict(
        zip(rom.species, distances.by_species(solution.coefficients).tolist(), strict=True)
    )
    check.backend, check.method = solution.stats["backend"], solution.stats["method"]
    if thorough:
        check.seconds = _warm_seconds(lambda: rom.solve(run.t, case.mu, start))
        check.by_modes = {r: _with_fewer(rom, r, check, start, distances) for r in _ranks(rom.dimension)}
        check.picture = _picture(rom, run, solution, distances)
        if case.is_orbit:
            _own_orbit(rom, check)
    return check


def _array(values: Tensor) -> np.ndarray:
    return values.numpy(force=True)


def _unwarning(rom: ReducedModel) -> ReducedModel:
    """The report tells of values outside the training range, once for all of them."""
    rom._warned |= {"range"}
    return rom


def _warm_seconds(solve: Callable[[], Solution]) -> float:
    seconds: list[float] = []
    while len(seconds) < _TIMINGS and sum(seconds) < _TIMING_SECONDS:
        began = time.perf_counter()
        solve().coefficients[-1].cpu()  # waits for a GPU
        seconds.append(time.perf_counter() - began)
    return statistics.median(seconds)


def _ranks(modes: int) -> list[int]:
    return sorted({math.ceil(modes * k / _RANKS) for k in range(1, _RANKS + 1)})


def _with_fewer(
    rom: ReducedModel, modes: int, check: Check, start: Tensor | None, distances: Distances
) -> dict[str, np.ndarray]:
    """The greatest errors. That of a model that fails is NaN."""
    smaller = rom if modes == rom.dimension else _unwarning(rom.truncate(modes))
    solution = smaller.solve(check.t, check.mu, None if start is None else start[:modes], on_failure="mark")
    pairs = {"projection": distances.projection[:, :modes], "model": solution.coefficients}
    return {kind: _array(distances.relative(c)).max(axis=1) for kind, c in pairs.items()}


def _picture(rom: ReducedModel, run: Run, solution: Solution, distances: Distances) -> Picture:
    """Where the H1 error is greatest, in the last nine tenths of the run: a start says little."""
    first = len(run.t) // 10
    index = first + int(distances.relative(solution.coefficients)[0, first:].argmax())
    reduced = rom.reconstruct(solution.coefficients[index], solution.mu, solution.t[index])
    return Picture(float(run.t[index]), run.states[index].copy(), _array(reduced))


def _own_orbit(rom: ReducedModel, check: Check) -> None:
    try:
        check.reduced_period = float(rom.periodic_orbit(check.mu, steps=1).period)
    except SolverError as error:
        check.failure = f"The reduced model finds no orbit of its own: {error}"
