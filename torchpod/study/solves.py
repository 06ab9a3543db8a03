"""Full solves, kept on disk under a key of all that decides them."""

import dataclasses
import functools
import hashlib
import time
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from ..cache import cache_folder
from ..errors import SolverError
from ..files.atomic import replacing
from ..files.signals import identity
from ..formulas.parsing import unparse
from ..full.model import FullModel
from ..version import __version__
from . import eviction
from .cases import Case, Origin, Run, Solve

_CLOCK_TICK = 2.0  # seconds, by which a file system may round a time down


class Solver:
    """A full model that looks in the cache first. It uses the cache of the machine that it runs on.

    No key can tell what a reaction in Python code does, so the solves of such a model are not cached.
    """

    def __init__(self, fom: FullModel) -> None:
        eviction.size_limit()  # a mistake in it shows before the first solve
        self.fom, self.began = fom, time.time() - _CLOCK_TICK
        self.digest = _digest(_ingredients(fom)) if fom.discretisation.equations.reaction is None else ""

    def key(self, case: Solve) -> str:
        mu = [(name, identity(case.mu[name])) for name in sorted(case.mu)]
        return _digest([self.digest, mu, case.t, case.is_orbit, case.steady, case.rtol])

    def keys(self, cases: Sequence[Case]) -> list[str]:
        """A run from a file has an empty one."""
        return [self.key(case) if isinstance(case, Solve) else "" for case in cases]

    def attempt(self, case: Solve, progress: bool = False) -> Run | str:
        """The run, or why it failed."""
        try:
            return self.run(case, progress)
        except SolverError as error:
            return str(error)

    def run(self, case: Solve, progress: bool = False) -> Run:
        if (found := self._load(case)) is not None:
            return found
        t, start = case.t, None
        if case.is_orbit:
            cycle = self._cycle(case, progress)
            t, start = t * cycle.t[-1], cycle.states[0]
        began = time.perf_counter()
        if case.steady:
            run = self.fom.steady_state(case.mu, progress=progress)
        else:
            run = self.fom.solve(t, case.mu, start, rtol=case.rtol, progress=progress)
        return self._store(case, t, run.states.numpy(force=True), time.perf_counter() - began)

    def _cycle(self, case: Solve, progress: bool) -> Run:
        """The search is kept by itself, so that other steps or another tolerance cost one period."""
        search = dataclasses.replace(case, steps=1, rtol=0.0)
        if (found := self._load(search)) is not None:
            return found
        orbit = self.fom.periodic_orbit(case.mu, steps=1, progress=progress)
        return self._store(search, orbit.t.numpy(force=True), orbit.states.numpy(force=True), 0.0)

    def _load(self, case: Solve) -> Run | None:
        """An npz file is a zip archive, whose checksums are verified as it is read."""
        if not eviction.mark_used(entry_path(self.key(case))):
            return None
        try:
            with open(entry_path(self.key(case)), "rb") as file, np.load(file) as entry:
                run = Run(entry["t"], entry["states"], float(entry["seconds"]), "cache")
                fits = str(entry["key"]) == self.key(case) and run.states.dtype == np.float64
        except MemoryError:
            raise
        except Exception:  # a damaged file can raise anything
            return None
        shape = (len(case.t), *self.fom.discretisation.shape)
        return run if fits and run.states.shape == shape and run.t.shape == shape[:1] else None

    def _store(self, case: Solve, t: np.ndarray, states: np.ndarray, seconds: float) -> Run:
        return Run(t, states, seconds, self._write(self.key(case), t, states, seconds))

    def _write(self, key: str, t: np.ndarray, states: np.ndarray, seconds: float) -> Origin:
        """What this solver has used is spared: a reduction reads each run several times."""
        if not self.digest:
            return "uncached"
        path = entry_path(key)
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with replacing(path) as temporary:
                np.savez(temporary, t=t, states=states, seconds=seconds, key=key)
        except (OSError, ValueError):
            return "unsaved"
        eviction.mark_used(path)
        eviction.trim(path.parent, self.began)
        return "solved"


def entry_path(key: str) -> Path:
    return _folder() / f"{_digest([key, _solver_source()])}.npz"


def held_among(keys: Sequence[str]) -> set[str]:
    """Those that the cache has. They count as used, so that the solves of the others do not push them out."""
    return {key for key in keys if eviction.mark_used(entry_path(key))}


def trim_cache(keys: Sequence[str]) -> set[str]:
    """Brings the cache within its limit, and gives those of the `keys` that had to go."""
    removed = eviction.trim(_folder())
    return {key for key in keys if entry_path(key) in removed}


def _folder() -> Path:
    return cache_folder() / "solves"


@functools.cache
def _solver_source() -> str:
    """A changed solver must not answer with an older one's results, even under the same version."""
    package = Path(__file__).parent.parent
    patterns = ("full/**/*.py", "formulas/*.py", "problems/*.py", "solvers/**/*.py", "signals.py")
    return _digest([__version__, *(f.read_bytes() for p in patterns for f in sorted(package.glob(p)))])


def _ingredients(fom: FullModel) -> Iterator[object]:
    model, problem = fom.discretisation, fom.problem
    equations = model.equations
    yield from (equations.species, fom.nodes.device.type)
    for entry in equations.entries:
        yield entry.label, entry.place, unparse(entry.expr)
    for entry, vector in model.loads:
        yield from (entry.species, unparse(entry.expr), vector.numpy(force=True))
    for species, vector in model.starts.items():
        yield from (species, vector.numpy(force=True))
    if problem is None:
        for matrix in map(sp.csr_matrix, model.space.matrices):  # type: ignore[union-attr]
            yield from (matrix.indptr, matrix.indices, matrix.data)
        yield fom.nodes.numpy(force=True)
        places = [model.space.boundaries]  # type: ignore[union-attr]
    else:
        mesh = problem.mesh
        yield from (
            type(mesh).__name__,
            mesh.doflocs,
            mesh.t,
            problem.degree,
            problem.periodic,
            problem.symmetry,
        )
        for name, field in problem.fields.items():
            yield from (name, field.on, field.is_fixed, field.shapes)
        places = [problem.places.boundaries, problem.places.regions]
    for named in places:
        for name, members in named.items():
            yield from (name, members)


def _digest(items: Iterable[object]) -> str:
    digest = hashlib.sha256()
    for item in items:
        if isinstance(item, np.ndarray):
            digest.update(f"{item.dtype}{item.shape}".encode() + item.tobytes())
        else:
            digest.update(ascii(item).encode() + b"\0")
    return digest.hexdigest()[:32]
