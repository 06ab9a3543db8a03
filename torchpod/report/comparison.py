"""The reduced model against one run of the full model."""

import copy
import math
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..errors import SolverError
from ..full.model import FullModel
from ..problems.outputs import Outputs
from ..reduced.model import ReducedModel
from ..reduced.solution import Solution
from ..reduction.checks.diagnosis import POOR, full_miss, mismatch
from ..reduction.headers import Header
from ..reduction.hyperreduction.terms import is_trainable
from ..reduction.snapshots.distances import Distances, measure, relative_to
from ..signals import Member
from .findings import Check, Picture

START = 10  # the first tenth of a run is its start, whose errors say little of the rest
_RANKS = 8  # smaller models that are tried
_TIMINGS, _TIMING_SECONDS = 9, 0.3  # a warm solve is timed this often, or for this long


class ModelPair:
    """`rom` solves in its own precision and on its own device. Its errors are measured where `fom` is."""

    def __init__(self, fom: FullModel, rom: ReducedModel, outputs: Outputs | None = None) -> None:
        self.outputs = rom.outputs if outputs is None else outputs
        fom.discretisation.functionals(self.outputs)  # a mistake in them shows before any solve
        self.fom, self.rom = fom, rom.without_warnings()  # the report tells of the ranges, once
        same = (rom.basis.dtype, rom.basis.device) == (torch.float64, fom.nodes.device)
        self.basis_in_float64 = rom if same else _in_float64(rom, fom)

    @torch.no_grad()
    def compare(
        self, header: Header, states: Tensor, advance: Callable[[float], object] = lambda share: None
    ) -> "Comparison":
        """`advance` is told each share of the run that is done."""
        mu = {name: value for name, value in header.mu.items() if name in self.rom.defaults}
        distances = measure(
            self.fom.discretisation, self.basis_in_float64, header.t, states, mu, advance=advance
        )
        check = Check(header.mu, header.t, spreads=_array(distances.spreads))
        check.steady = header.steady
        check.own_start = header.orbit or header.steady or not self._is_initial(header, states[0])
        check.period = float(header.t[-1] - header.t[0]) if header.orbit else math.nan
        start = distances.projection[0].to(self.rom.basis) if check.own_start else None
        comparison = Comparison(self, header, mu, start, distances, check)
        comparison.measure(states)
        return comparison

    def _is_initial(self, header: Header, state: Tensor) -> bool:
        """If it is, the reduced solve is to start as a user's would: from its own idea of that state."""
        model, start = self.fom.discretisation, float(header.t[0])
        try:
            initial = model.initial(start, header.mu)
        except ValueError:  # the formula is not defined for these values
            return False
        return bool((torch.isclose(state, initial, rtol=1e-12, atol=0) | model.fixed).all())


@dataclass(frozen=True, eq=False)
class Comparison:
    """One run's `check`, and what a closer look needs. It does not hold the run's states."""

    models: ModelPair
    header: Header
    mu: Member  # the parameters that the reduced model has
    start: Tensor | None
    distances: Distances
    check: Check

    def measure(self, states: Tensor) -> None:
        check, distances, rom = self.check, self.distances, self.models.rom
        self._record("projection", distances.projection)
        check.absolute_projection = _array(distances.absolute(distances.projection).amax(dim=1))
        try:
            solution = self._solve()
        except SolverError as error:
            check.failure = str(error)
            return
        c = solution.coefficients.to(distances.projection)
        self._record("model", c)
        check.errors["model minus projection"] = _array(distances.from_projection(c))
        check.by_species = dict(zip(rom.species, distances.by_species(c).tolist(), strict=True))
        check.backend, check.method = solution.stats["backend"], solution.stats["method"]
        if rom.estimator is not None:
            check.species["estimate"] = _array(rom.estimate(solution).to(c).T / self._spreads[:, None])
        if outputs := self.models.outputs:
            full, reduced = self.models.fom.measure(states, outputs), rom.measure(solution, outputs)
            check.outputs = {name: np.stack([_array(full[name]), _array(reduced[name])]) for name in outputs}
        check.picture = self._picture(states, c)

    @torch.no_grad()
    def look_closer(self) -> None:
        """Times the solve, tries fewer modes, and lets the model find an orbit of its own."""
        check, rom = self.check, self.models.rom
        if check.failure:
            return
        check.seconds = _warm_seconds(self._solve)
        ranks = sorted({math.ceil(rom.dimension * k / _RANKS) for k in range(1, _RANKS + 1)})
        check.by_modes = {modes: self._with_fewer(modes) for modes in ranks}
        if self.header.orbit:
            try:
                check.reduced_period = float(rom.periodic_orbit(self.mu, steps=1).period)
            except (SolverError, ValueError) as error:  # a forced cycle is no orbit that can be searched
                check.failure = f"The reduced model finds no orbit of its own: {error}"

    @torch.no_grad()
    def try_full_model(self, states: Callable[[], Tensor]) -> None:
        """If the reduced model is poor, finds out whether the run is to blame. That takes part of a full solve."""
        check, fom, rom = self.check, self.models.fom, self.models.rom
        if check.species_error() <= POOR or is_trainable(rom.reaction) or set(check.mu) != set(fom.defaults):
            return
        if "model" in check.species:
            errors, reached = check.species["model"].max(axis=0), float(check.t[-1])
        else:
            stopped = self._solve_with(rom, self.start, "mark")
            errors, reached = np.full(len(check.t), math.inf), float(stopped.stats["reached"])
        check.mismatch = mismatch(
            self.header,
            errors,
            reached,
            lambda count: full_miss(fom, self.header, states()[:count], self._spreads),
        )

    @property
    def _spreads(self) -> Tensor:
        return relative_to(self.distances.spreads[None])[0]

    def _solve(self) -> Solution:
        return self._solve_with(self.models.rom, self.start, "raise")

    def _solve_with(self, rom: ReducedModel, start: Tensor | None, on_failure: str) -> Solution:
        if self.header.steady:
            return rom.steady_state(self.mu, guess=start, on_failure=on_failure)
        return rom.solve(self.header.t, self.mu, start, on_failure=on_failure)

    def _record(self, kind: str, c: Tensor) -> None:
        self.check.errors[kind] = _array(self.distances.relative(c))
        self.check.species[kind] = _array(self.distances.species_errors(c))

    def _with_fewer(self, modes: int) -> dict[str, np.ndarray]:
        """The greatest errors. That of a model that fails is NaN."""
        rom, projection = self.models.rom, self.distances.projection
        smaller = rom if modes == rom.dimension else rom.truncate(modes).without_warnings()
        start = None if self.start is None else self.start[:modes]
        solution = self._solve_with(smaller, start, "mark")
        pairs = {"projection": projection[:, :modes], "model": solution.coefficients.to(projection)}
        return {kind: _array(self.distances.relative(c)).max(axis=1) for kind, c in pairs.items()}

    def _picture(self, states: Tensor, c: Tensor) -> Picture:
        """Where the H1 error is greatest after the start."""
        first = len(c) // START
        index = first + int(self.check.errors["model"][0, first:].argmax())
        t = float(self.header.t[index])
        reduced = self.models.basis_in_float64.reconstruct(c[index], self.mu, t)
        return Picture(t, _array(states[index]).copy(), _array(reduced))


def _array(values: Tensor) -> np.ndarray:
    return values.numpy(force=True)


def _in_float64(rom: ReducedModel, fom: FullModel) -> ReducedModel:
    """A copy that only projects and reconstructs. Gram matrices that were rounded would spoil the spreads."""
    other = copy.deepcopy(rom, {id(rom.reaction): None, id(rom.estimator): None})
    other.to(fom.nodes.device, torch.float64)
    for gram, norm in zip(other.gram, ("L2", "H1"), strict=True):
        weighted = fom.discretisation.product(norm) @ other.basis.flatten(1).T.contiguous()
        gram.copy_(other.basis.transpose(0, 1) @ weighted.unflatten(0, other.basis.shape[1:]))
    return other


def _warm_seconds(solve: Callable[[], Solution]) -> float:
    seconds: list[float] = []
    while len(seconds) < _TIMINGS and sum(seconds) < _TIMING_SECONDS:
        began = time.perf_counter()
        solve().coefficients[-1].cpu()  # waits for a GPU
        seconds.append(time.perf_counter() - began)
    return statistics.median(seconds)
