"""What a reduction knows from the equations and the runs' headers alone, before it reads any state."""

import copy
import dataclasses
import functools
import math
from collections.abc import Sequence

from torch import Tensor

from ...arguments import as_tensor, check_finite
from ...files.signals import as_plain
from ...full.model import FullModel
from ...reduced.operators import monomials
from ..headers import Labelled, read_headers, spanned_ranges
from ..hyperreduction import tensors
from ..hyperreduction.expansions import FIELD_TOLERANCE, Expander
from ..hyperreduction.samplers import Sampler, sampler_for
from ..hyperreduction.terms import split_sources
from ..options import Options
from ..sampling import Ranges
from .lifting import lift_parts

_CHUNK = 2**21  # entries of a run's states that are worked on at a time


class Plan:
    def __init__(
        self,
        fom: FullModel,
        runs: Sequence[Labelled],
        options: Options,
        ranges: Ranges | None = None,
        quiet: bool = False,
        sparing: bool = False,
        field_tolerance: float = FIELD_TOLERANCE,
    ) -> None:
        """The model is to hold over the `ranges`, or else over those that the runs span.

        A `quiet` plan does not warn of data that it cannot compress over them. A `sparing` one has many
        runs that cost no full solve, and on a large mesh it takes fewer and shorter snapshots of its terms.
        """
        if not isinstance(fom, FullModel):
            raise TypeError(f"fom must be a FullModel, not {fom!r:.60}.")
        self.fom, self.model = fom, fom.discretisation
        self.headers = read_headers(runs, fom.defaults, options)
        count = sum(len(header.t) for header in self.headers)
        most = (count + 1) * self.model.shape[0] if options.balanced else count
        if options.tol is None and (options.modes or 0) > most:
            raise ValueError(
                f"modes={options.modes} is more than the {count} snapshots hold. Ask for fewer, or add snapshots."
            )
        self.sparing = sparing
        self._split(options)
        self.ranges = ranges or spanned_ranges(self.headers)
        self.expand = Expander(
            self.model.equations, self.headers, self.ranges, self.model.space.device, quiet, field_tolerance
        )
        self.lift = lift_parts(self.model, self.expand)
        if options.modes is not None and options.tol is None:
            self.check_memory(options.modes)

    def _split(self, options: Options) -> None:
        self.options = options
        self.affine, self.terms = split_sources(self.model, options.nonlinearity, options.balanced)

    def with_options(self, **changes: object) -> "Plan":
        """The plan for the same runs, in the same order."""
        other = copy.copy(self)
        other._split(dataclasses.replace(self.options, **changes))  # type: ignore[arg-type]
        return other

    def for_runs(self, runs: Sequence[Labelled]) -> "Plan":
        """The same plan, with its ranges and its interpolated data, for other runs."""
        other = copy.copy(self)
        other.headers, other.samplers = read_headers(runs, self.fom.defaults, self.options), self.samplers
        return other

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in self.__dict__.items() if name != "samplers"}

    @functools.cached_property
    def samplers(self) -> list[Sampler]:
        """One for each term that is learnt from snapshots."""
        return [
            sampler_for(self.model, term, self.options.balanced, self.sparing)
            for term in self.terms
            if term.is_learnt
        ]

    @property
    def record(self) -> list[dict[str, object]]:
        """Of the runs, for the provenance."""
        return [
            {"mu": as_plain(h.mu), "times": len(h.t), "start": float(h.t[0]), "end": float(h.t[-1])}
            for h in self.headers
        ]

    @property
    def step(self) -> int:
        """How many states are worked on at a time."""
        return max(1, _CHUNK // math.prod(self.model.shape))

    def blocks(self, count: int) -> list[slice]:
        return [slice(start, start + self.step) for start in range(0, count, self.step)]

    def check_memory(self, modes: int) -> None:
        entries, stored, building = modes + sum(len(part.x) for part in self.lift), 0, 0
        for term in self.terms:
            if term.treatment in ("tensor", "full"):
                channels = len({coefficient for _, coefficient, _ in term.uses})
                points = len(self.model.space.quadrature(term.place).x)
                on_mesh = 8 * points * entries * (self.model.shape[0] + channels)
                if term.treatment == "full":
                    stored += on_mesh
                    continue
                degree = len(tensors.factors(term.expr, self.model.equations.fields))
                stored += 8 * channels * monomials.count(entries, degree) * modes
                building = max(building, on_mesh + tensors.build_bytes(degree, entries, modes))
        what = f"With {modes} modes, nonlinearity={self.options.nonlinearity!r}"
        tensors.check_memory(min(stored, 10**100), min(building, 10**100), self.model.space.device, what)

    def states(self, position: int, given: object) -> Tensor:
        """A run's `.states`, checked."""
        header, shape = self.headers[position], self.model.shape
        return checked_states(given, f"runs[{header.index}].states", len(header.t), shape, self.fom.nodes)


def checked_states(given: object, name: str, times: int, shape: tuple[int, int], like: Tensor) -> Tensor:
    """`(time, species, nodes)`, on the device of `like`."""
    states = as_tensor(given, name, like.device).detach()
    if states.shape not in ((times, *shape), (times, math.prod(shape)), (times, 1, math.prod(shape))):
        raise ValueError(
            f"{name} has shape {tuple(states.shape)}, but its times and this full model need "
            f"(time, species, nodes) = {(times, *shape)}. Use runs on the model's own mesh."
        )
    check_finite(states, name)
    return states.reshape(-1, *shape)
