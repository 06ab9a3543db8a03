"""The load vector of reactions, fluxes and transport, and its Jacobian.

Each source works on the cells of its own place alone. Its `load` is added to `out`, if that is given.
"""

import dataclasses
import functools
from collections.abc import Iterable, Mapping

import numpy as np
import scipy.sparse as sp
import sympy
import torch
from torch import Tensor

from ...arguments import for_reaction
from ...formulas.program import Field
from ...kernels.caching import enabled
from ...kernels.load import CompiledLoad
from ...problems.equations import DOMAIN, Equations, Place, Transport
from ...signals import Member, values_at
from ..space.discretisation import Discretisation
from ..space.quadrature import Axis, CellQuadrature, MatrixSum

Mu = Mapping[str, float]


class FormulaSource:
    """The formulas of all species in one place."""

    def __init__(self, model: Discretisation, place: Place, compiled: bool = True) -> None:
        self.model, self.quadrature = model, model.space.quadrature(place)
        entries = [entry for entry in model.equations.sources if entry.place == place]
        self.exprs = [sympy.Add(*(e.expr for e in entries if e.species == s)) for s in range(model.shape[0])]
        self.values = model.formulas(self.exprs, model.equations.species)
        self.compiled = None
        on_cpu = model.space.device.type == "cpu"
        if on_cpu and compiled and enabled() and isinstance(self.quadrature, CellQuadrature):
            self.compiled = CompiledLoad(
                dataclasses.replace(self.quadrature, x=self.quadrature.x[:, : self.values.columns]),
                self.values,
            )

    def load(self, t: float, mu: Mu, u: Tensor, out: Tensor | None = None) -> Tensor:
        if self.compiled is not None:
            return self.compiled(t, mu, u, out)
        out = torch.zeros_like(u) if out is None else out
        for points in self.quadrature.parts:
            points.integrate(self.values(points.x, t, mu, points.evaluate(u).unbind()), out=out)
        return out

    def slopes(self, t: float, mu: Mu, u: Tensor) -> Tensor:
        """`(species, species, points)`: the derivative of each source in each species."""
        parts = [
            self._slopes(points.x, t, mu, points.evaluate(u).unbind()) for points in self.quadrature.parts
        ]
        return torch.cat(parts, dim=1).unflatten(0, (len(u), len(u)))

    @functools.cached_property
    def _slopes(self) -> Field:
        species = self.model.equations.species
        return self.model.formulas([e.diff(sympy.Symbol(s)) for e in self.exprs for s in species], species)


class CallableSource:
    def __init__(self, model: Discretisation) -> None:
        self.quadrature, self.equations = model.space.quadrature(DOMAIN), model.equations

    def values(self, t: float, mu: Mu, u: Tensor) -> Tensor:
        """The reaction for `u` at the quadrature points."""
        return call_reaction(self.equations, u, self.quadrature.x, t, mu)

    def load(self, t: float, mu: Mu, u: Tensor, out: Tensor | None = None) -> Tensor:
        return self.quadrature.integrate(self.values(t, mu, self.quadrature.evaluate(u)), out=out)

    def slopes(self, t: float, mu: Mu, u: Tensor) -> Tensor:
        with torch.inference_mode(False), torch.enable_grad():
            at_points = self.quadrature.evaluate(u).clone().requires_grad_()
            values = self.values(t, mu, at_points) + 0 * at_points
            return torch.stack(
                [torch.autograd.grad(row.sum(), at_points, retain_graph=True)[0] for row in values]
            )


class TransportSource:
    """A velocity or a diffusion: formulas in the species and their gradients, tested against either."""

    def __init__(self, model: Discretisation, term: Transport) -> None:
        quadrature = model.space.quadrature(term.place)
        assert isinstance(quadrature, CellQuadrature)
        self.model, self.species, self.quadrature = model, term.species, quadrature
        exprs, self.tests = [e.expr for e in term.sources], [e.test for e in term.sources]
        indices = model.fields_in(exprs)
        names, self.fields = [model.equations.fields[k] for k in indices], list(map(model.field, indices))
        self.values = model.formulas(exprs, names)
        pairs = [
            (t, f, e.diff(sympy.Symbol(n)))
            for t, e in zip(self.tests, exprs, strict=True)
            for f, n in zip(self.fields, names, strict=True)
        ]
        self._couplings = [(test, field) for test, field, slope in pairs if slope != 0]
        self._slopes = model.formulas([slope for *_, slope in pairs if slope != 0], names)

    def _at_points(self, points: CellQuadrature, u: Tensor) -> list[Tensor]:
        found: dict[tuple[int, Axis], Tensor] = {}
        for species in {species for species, _ in self.fields}:
            own = [field for field in self.fields if field[0] == species]
            found.update(zip(own, points.evaluate_all(u[species], [axis for _, axis in own]), strict=True))
        return [found[field] for field in self.fields]

    def load(self, t: float, mu: Mu, u: Tensor, out: Tensor | None = None) -> Tensor:
        out = torch.zeros_like(u) if out is None else out
        for points in self.quadrature.parts:
            values = self.values(points.x, t, mu, self._at_points(points, u))
            points.integrate_all(zip(values, self.tests, strict=True), out[self.species])
        return out

    def blocks(self, t: float, mu: Mu, u: Tensor) -> list[sp.csr_matrix]:
        """The derivatives of its species' load in each species."""
        sums = {species: MatrixSum(self.quadrature) for species in {s for _, (s, _) in self._couplings}}
        for points in self.quadrature.parts if sums else ():
            slopes = self._slopes(points.x, t, mu, self._at_points(points, u)).nan_to_num(0, 0, 0)
            terms = list(zip(self._couplings, slopes, strict=True))
            for species, total in sums.items():
                total.add(
                    points.cell_matrices((v, test, axis) for (test, (s, axis)), v in terms if s == species)
                )
        return [sums[s].matrix() if s in sums else sp.csr_matrix((u.shape[1],) * 2) for s in range(len(u))]


def call_reaction(equations: Equations, u: Tensor, x: Tensor, t: float, mu: Mu) -> Tensor:
    reaction = equations.reaction
    assert reaction is not None
    if isinstance(reaction, torch.nn.Module):
        weight = next(reaction.parameters(), u)
        if (weight.dtype, weight.device) != (u.dtype, u.device):
            raise ValueError(
                f"reaction has {weight.dtype} weights on {weight.device}, but the full model works in float64 "
                f"on {u.device}. Call reaction.to({str(u.device)!r}, torch.float64)."
            )
    x, named = for_reaction(x, {name: u.new_tensor(value) for name, value in mu.items()}, equations.shaped)
    values = reaction(u, x, u.new_tensor(t), named)
    if not isinstance(values, Tensor) or values.shape != u.shape:
        found = tuple(values.shape) if isinstance(values, Tensor) else type(values).__name__
        raise ValueError(
            f"reaction gave {found}. It must give a tensor with the shape of u, {tuple(u.shape)}."
        )
    return values.to(u.dtype)


@torch.no_grad()
def callable_over_time(model: Discretisation, mu: Member, state: Tensor, times: Iterable[float]) -> Tensor:
    """`(times, species, points)`: a callable reaction at a few nodes of `state`."""
    some = slice(None, None, model.shape[1] // 16 + 1)
    u, x = state[:, some] + 1e-3, model.space.sites[some]  # off zero, where a product would hide its factor
    return torch.stack(
        [call_reaction(model.equations, u, x, t, values_at(mu, t)) for t in map(float, times)]
    ).nan_to_num()


def callable_is_timed(model: Discretisation, mu: Member, state: Tensor, times: np.ndarray) -> bool:
    """Whether a callable reaction differs between `times`, with the parameters' first values."""
    if model.equations.reaction is None:
        return False
    values = callable_over_time(model, values_at(mu, times[0]), state, times)
    return bool((values != values[0]).any())


Source = FormulaSource | CallableSource | TransportSource


def sources(model: Discretisation, compiled: bool = True) -> list[Source]:
    """All but the transport that is linear."""
    places = dict.fromkeys(entry.place for entry in model.equations.sources)
    found: list[Source] = [
        FormulaSource(model, place, compiled) for place in places if not model.space.is_empty(place)
    ]
    if model.equations.reaction is not None:
        found.append(CallableSource(model))
    return found + [TransportSource(model, term) for term in model.transport if not term.linear]


def jacobian(source: Source, t: float, mu: Mu, u: Tensor) -> sp.csr_matrix:
    """The derivative of `source.load`. An infinite slope, as of a root at 0, counts as 0."""
    empty = sp.csr_matrix((u.shape[1],) * 2)
    if isinstance(source, TransportSource):
        rows = [source.blocks(t, mu, u) if s == source.species else [empty] * len(u) for s in range(len(u))]
    elif isinstance(source, FormulaSource) and not source.model.fields_in(source.exprs):
        return sp.csr_matrix((u.numel(),) * 2)
    else:
        slopes = source.slopes(t, mu, u).nan_to_num(0.0, 0.0, 0.0)
        rows = [[source.quadrature.matrix(values) for values in row] for row in slopes]
    return rows[0][0] if len(u) == 1 else sp.bmat(rows, format="csr")
