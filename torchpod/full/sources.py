"""The load vector of reactions and fluxes, and its Jacobian."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import scipy.sparse as sp
import sympy
import torch
from torch import Tensor

from ..kernels.caching import enabled
from ..kernels.load import CompiledLoad
from ..problems.equations import DOMAIN, Place
from .discretisation import Discretisation
from .quadrature import CellQuadrature

Mu = Mapping[str, float]


class FormulaSource:
    """The formulas of all species in one place."""

    def __init__(self, model: Discretisation, place: Place) -> None:
        self.model, self.quadrature = model, model.space.quadrature(place)
        entries = [entry for entry in model.equations.sources if entry.place == place]
        self.exprs = [sympy.Add(*(e.expr for e in entries if e.species == s)) for s in range(model.shape[0])]
        self.values = model.formulas(self.exprs, model.equations.species)
        self.compiled = None
        on_cpu = model.space.device.type == "cpu"
        if on_cpu and enabled() and isinstance(self.quadrature, CellQuadrature) and not place.boundary:
            self.compiled = CompiledLoad(self.quadrature, self.values)

    def load(self, t: float, mu: Mu, u: Tensor) -> Tensor:
        if self.compiled is not None:
            return self.compiled(t, mu, u)
        points = self.quadrature
        return points.integrate(self.values(points.x, t, mu, points.evaluate(u).unbind()))

    def slopes(self, t: float, mu: Mu, u: Tensor) -> Tensor:
        """`(species, species, points)`: the derivative of each source in each species."""
        values = self._slopes(self.quadrature.x, t, mu, self.quadrature.evaluate(u).unbind())
        return values.unflatten(0, (len(u), len(u)))

    @functools.cached_property
    def _slopes(self) -> Any:
        species = self.model.equations.species
        return self.model.formulas([e.diff(sympy.Symbol(s)) for e in self.exprs for s in species], species)


class CallableSource:
    def __init__(self, model: Discretisation, reaction: Callable[..., Tensor]) -> None:
        self.quadrature, self.reaction = model.space.quadrature(DOMAIN), reaction

    def values(self, t: float, mu: Mu, u: Tensor) -> Tensor:
        """The reaction for `u` at the quadrature points."""
        return call_reaction(self.reaction, u, self.quadrature.x, t, mu)

    def load(self, t: float, mu: Mu, u: Tensor) -> Tensor:
        return self.quadrature.integrate(self.values(t, mu, self.quadrature.evaluate(u)))

    def slopes(self, t: float, mu: Mu, u: Tensor) -> Tensor:
        with torch.inference_mode(False), torch.enable_grad():
            at_points = self.quadrature.evaluate(u).clone().requires_grad_()
            values = self.values(t, mu, at_points) + 0 * at_points
            return torch.stack(
                [torch.autograd.grad(row.sum(), at_points, retain_graph=True)[0] for row in values]
            )


def call_reaction(reaction: Callable[..., Tensor], u: Tensor, x: Tensor, t: float, mu: Mu) -> Tensor:
    if isinstance(reaction, torch.nn.Module):
        weight = next(reaction.parameters(), u)
        if (weight.dtype, weight.device) != (u.dtype, u.device):
            raise ValueError(
                f"reaction has {weight.dtype} weights on {weight.device}, but the full model works in float64 "
                f"on {u.device}. Call reaction.to({str(u.device)!r}, torch.float64)."
            )
    values = reaction(u, x, u.new_tensor(t), {name: u.new_tensor(value) for name, value in mu.items()})
    if not isinstance(values, Tensor) or values.shape != u.shape:
        found = tuple(values.shape) if isinstance(values, Tensor) else type(values).__name__
        raise ValueError(
            f"reaction gave {found}. It must give a tensor with the shape of u, {tuple(u.shape)}."
        )
    return values.to(u.dtype)


@torch.no_grad()
def callable_is_timed(model: Discretisation, mu: Mu, state: Tensor, times: Iterable[float]) -> bool:
    """Whether a callable reaction differs between `times`, at a few nodes of `state`."""
    reaction, some = model.equations.reaction, slice(None, None, model.shape[1] // 16 + 1)
    if reaction is None:
        return False
    u, x = state[:, some] + 1e-3, model.space.nodes[some]  # off zero, where a product would hide its factor
    first, *others = (call_reaction(reaction, u, x, float(t), mu).nan_to_num() for t in times)
    return any(not torch.equal(first, other) for other in others)


Source = FormulaSource | CallableSource


def sources(model: Discretisation) -> list[Source]:
    places = dict.fromkeys(entry.place for entry in model.equations.sources)
    found: list[Source] = [FormulaSource(model, place) for place in places]
    if model.equations.reaction is not None:
        found.append(CallableSource(model, model.equations.reaction))
    return [source for source in found if len(source.quadrature.x)]


def jacobian(source: Source, t: float, mu: Mu, u: Tensor) -> Any:
    """The derivative of `source.load`, as a SciPy matrix. An infinite slope, as of a root at 0, counts as 0."""
    slopes = source.slopes(t, mu, u).nan_to_num(0.0, 0.0, 0.0)
    return sp.bmat([[source.quadrature.matrix(values) for values in row] for row in slopes], format="csr")
