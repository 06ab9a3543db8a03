"""One pass over the runs: what is gathered from each, and how gatherings merge.

A plan is made from the runs' times and parameters alone. `gather` needs one run and its parent, so it can run
wherever those two are.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from ..arguments import as_count, as_positive, as_tensor, check_finite
from ..errors import check_choice
from ..full.model import FullModel
from ..full.sources import callable_is_timed
from ..reduced import monomials
from . import tensors
from .expansions import Expander
from .lifting import lift_parts, lifted
from .pod import Pile, most_modes
from .product import Product
from .snapshot_sets import quotient_rows, read_headers
from .terms import Sampler, most_points, split_sources

_ANCHORS = 8
_RESOLVED = 6e-8  # the least relative singular value that one call of eigh finds


@dataclass(frozen=True)
class Options:
    """The arguments of `reduce`."""

    modes: int | None = None
    tol: float | None = None
    product: str = "H1"
    snapshots: str = "dq"
    nonlinearity: str = "deim-quadrature"
    points: int | None = None
    parameter_scale: Any = 1.0

    def __post_init__(self) -> None:
        check_choice("product", self.product, ("H1", "L2"))
        check_choice("snapshots", self.snapshots, ("dq", "standard"))
        check_choice("nonlinearity", self.nonlinearity, ("deim-quadrature", "deim", "tensor", "full"))
        for name, convert in (("modes", as_count), ("points", as_count), ("tol", as_positive)):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, convert(getattr(self, name), name))


@dataclass
class Gathered:
    """Compressed snapshots of some runs."""

    states: Pile
    terms: list[Pile]  # one for each interpolated term
    other_energy: float = 0.0  # of the state's set, in the product that the basis is not built in
    size: float = 0.0  # about the greatest norm of a state less the lift
    timed: bool = False  # whether a callable reaction depends on time
    ends: dict[int, Tensor] = field(default_factory=dict)  # a few runs' last states, for starting an orbit


class Plan:
    def __init__(self, fom: FullModel, runs: Sequence[Any], options: Options) -> None:
        if not isinstance(fom, FullModel):
            raise TypeError(f"fom must be a FullModel, not {fom!r:.60}.")
        self.model, self.options = fom._model, options
        self.headers = read_headers(runs, fom.defaults, options.snapshots == "dq", options.parameter_scale)
        count = sum(len(header.t) for header in self.headers)
        if options.tol is None and (options.modes or 0) > count:
            raise ValueError(
                f"modes={options.modes} is more than the {count} snapshots hold. Ask for fewer, or add snapshots."
            )
        self.affine, self.terms = split_sources(self.model, options.nonlinearity)
        self.expand = Expander(self.model.equations, self.headers, self.model.space.device)
        self.lift = lift_parts(self.model, self.expand)
        if options.modes is not None and options.tol is None:
            self.check_memory(options.modes)
        self.anchors = set(np.linspace(0, len(self.headers) - 1, _ANCHORS).round().astype(int).tolist())

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name not in ("product", "samplers")}

    @functools.cached_property
    def product(self) -> Product:
        matrix = sp.block_diag(self.model.species_products(self.options.product), format="csr")
        return Product.of(matrix, self.model.space.device)

    @functools.cached_property
    def samplers(self) -> list[Sampler]:
        return [Sampler(self.model, term) for term in self.terms if term.treatment.startswith("deim")]

    @property
    def other_norm(self) -> str:
        return "L2" if self.options.product == "H1" else "H1"

    def check_memory(self, modes: int) -> None:
        entries, stored, building = modes + sum(len(part.x) for part in self.lift), 0, 0
        for term in self.terms:
            if term.treatment in ("tensor", "full"):
                channels = len({coefficient for _, coefficient, _ in term.uses})
                on_mesh = (
                    8
                    * len(self.model.space.quadrature(term.place).x)
                    * entries
                    * (self.model.shape[0] + channels)
                )
                if term.treatment == "full":
                    stored += on_mesh
                    continue
                degree = len(tensors.factors(term.expr, self.model.equations.species))
                stored += 8 * channels * monomials.count(entries, degree) * modes
                building = max(building, on_mesh + tensors.build_bytes(degree, entries, modes))
        what = f"With {modes} modes, nonlinearity={self.options.nonlinearity!r}"
        tensors.check_memory(min(stored, 10**100), min(building, 10**100), self.model.space.device, what)

    def nothing(self) -> Gathered:
        modes, tol, points = self.options.modes, self.options.tol, self.options.points
        most = 2 * (points or most_points(modes or 150)) + 20
        return Gathered(Pile(tol, most_modes(modes, tol)), [Pile(most=most) for _ in self.samplers])

    def states(self, position: int, given: Any) -> Tensor:
        """A run's `.states`, checked."""
        header, shape = self.headers[position], self.model.shape
        name = f"runs[{header.index}].states"
        states = as_tensor(given, name, self.model.space.device).detach()
        if states.shape not in (
            (len(header.t), *shape),
            (len(header.t), math.prod(shape)),
            (len(header.t), 1, math.prod(shape)),
        ):
            raise ValueError(
                f"{name} has shape {tuple(states.shape)}, but its times and this full model need "
                f"(time, species, nodes) = {(len(header.t), *shape)}. Use runs on the model's own mesh."
            )
        check_finite(states, name)
        return states.reshape(-1, *shape)

    @torch.no_grad()
    def gather(self, into: Gathered, position: int, states: Tensor, parent_states: Tensor | None) -> None:
        """Adds the run at `position` of `headers`. The states are those that `states` gave."""
        header, step = self.headers[position], max(1, 2**21 // math.prod(self.model.shape))
        run = lifted(self.model, self.lift, header, states)
        if self.options.snapshots == "standard":
            blocks: Any = (run(slice(start, start + step)) for start in range(0, len(states), step))
        elif header.parent is None or parent_states is None:
            blocks = quotient_rows(self.headers, position, run, None, step)
        else:
            parent = lifted(self.model, self.lift, self.headers[header.parent], parent_states)
            blocks = quotient_rows(self.headers, position, run, parent, step)
        for rows in blocks:
            into.states.add(rows, self.product)
            if self.options.snapshots == "dq" and into.states.exact:
                into.other_energy += float((Product(self.model.product(self.other_norm))(rows) * rows).sum())
        some = run(slice(None, None, max(1, (len(states) - 1) // 4)))
        into.size = max(into.size, float((self.product(some) * some).sum(dim=1).max().abs().sqrt()))
        for sampler, pile in zip(self.samplers, into.terms, strict=True):
            pile.deepen(None if sampler.term.treatment == "deim" else self._term_depth(into.size))
            for rows in sampler.snapshots(header, states):
                pile.add(rows, sampler.product)
        times = np.linspace(header.t[0], header.t[-1], 101)
        into.timed = into.timed or callable_is_timed(self.model, header.mu, states[-1], times)
        if position in self.anchors:
            into.ends[position] = run(slice(-1, None))[0]

    def _term_depth(self, size: float) -> float | None:
        """A term must be held well below the states' relative error, which can take more than `eigh` resolves."""
        modes, tol = self.options.modes, self.options.tol
        if tol is None:
            return None if modes is None else _RESOLVED / 30  # the modes may reach down to the noise
        return 1e-3 * tol / size if 1e-3 * tol < _RESOLVED * size else None

    def piles(self, gathered: Gathered) -> list[tuple[Pile, Product]]:
        products = [self.product, *(sampler.product for sampler in self.samplers)]
        return list(zip([gathered.states, *gathered.terms], products, strict=True))

    def merge(self, into: Gathered, other: Gathered) -> None:
        for (pile, product), (more, _) in zip(self.piles(into), self.piles(other), strict=True):
            pile.merge(more, product)
        into.other_energy += other.other_energy
        into.size, into.timed = max(into.size, other.size), into.timed or other.timed
        into.ends |= other.ends

    def compress(self, gathered: Gathered) -> None:
        """Makes a gathering as small as its tolerance allows, before it is sent somewhere."""
        for pile, product in self.piles(gathered):
            pile.compress(product)
            pile.resize(pile.held)
