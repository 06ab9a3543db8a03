"""From the bases to the reduced module."""

import dataclasses
import json
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from ...arguments import owner_of
from ...formulas.parsing import TIME, unparse
from ...reduced.model import ReducedModel
from ...reduced.structure import Block, RunFacts, Structure
from ...version import __version__
from ..basis.bases import StateBasis, TermBasis
from ..hyperreduction.expansions import Part, Section, section
from ..hyperreduction.samplers import FluxSampler, Sampler
from ..snapshots.plan import Plan
from .coverage import resolutions, sole_inputs
from .galerkin import Galerkin, Sampled
from .sign_checks import capacity_checks, diffusion_checks
from .totals import totals_of

Arrays = dict[str, Tensor]

_TESTED = (
    "linear",
    "forcing",
    "capacity",
    "storage",
    "enthalpy",
)  # the sections whose values are tested against the modes


@torch.no_grad()
def assemble(plan: Plan, basis: StateBasis, terms: Sequence[TermBasis]) -> ReducedModel:
    model = plan.model
    parts = plan.lift + [basis.level] if basis.level else plan.lift
    lift = section(parts, model.shape, model.space.sites)
    galerkin = Galerkin(model, plan.expand, lift.values, basis.modes, plan.headers[0].mu_at(0))
    sections = _affine_sections(plan, galerkin, parts, basis)
    tensors = galerkin.tensors([term for term in plan.terms if term.treatment == "tensor"])
    scales = (Block(tuple(unparse(coefficient) for _, coefficient in tensors)),) if tensors else ()
    sections["scale"] = Section(scales, galerkin.origin[: len(scales)], galerkin.origin)
    sampled = list(_sampled_terms(plan, terms, galerkin, basis.relative_tail))
    if stored := [term for term in sampled if term.stores]:
        sampled, x = [term for term in sampled if not term.stores], torch.cat([term.x for term in stored])
        sections["enthalpy"] = Section(
            tuple(t.block for t in stored), x, torch.cat([t.scatter for t in stored])
        )
    arrays = (
        _space_arrays(galerkin, basis)
        | _operator_arrays(galerkin, sections, sampled, list(tensors.values()))
        | _run_arrays(plan, basis)
        | {"lift.x": lift.x}
    )
    if stored:
        arrays |= {"enthalpy_gather": torch.cat([term.gather for term in stored], dim=1)}
        arrays |= {"enthalpy_scatter": arrays.pop("enthalpy"), "storage_level": arrays["storage"][:, -1]}
        arrays["storage"] = arrays["storage"][:, :-1]
    timed = any(facts.timed for facts in basis.facts.values())
    provenance = _provenance(plan) | {"size": basis.size, "timed_callable": timed}
    structure = Structure(
        model.equations.species,
        tuple(model.equations.parameters),
        model.equations.dim,
        lift.blocks,
        {name: part.blocks for name, part in sections.items()},
        tuple(term.block for term in sampled),
        tuple(degree for degree, _ in tensors),
        RunFacts.from_provenance(provenance),
        provenance,
        balanced=basis.spreads is not None,
        resolutions=resolutions(plan)
        if len(basis.modes) < int((~model.fixed).sum())
        else {},  # else it is exact
        totals=totals_of(model),
        maps=model.equations.maps,
        normal=tuple(dict.fromkeys(owner_of(name) for name, span in plan.ranges.items() if span.normal)),
        steady=all(header.steady for header in plan.headers),
    )
    if not plan.sparing:  # a search asks once, at its end
        structure = dataclasses.replace(structure, sole_inputs=sole_inputs(plan, structure))
    del sampled, galerkin
    return ReducedModel(
        structure, arrays, model.space.grid_with_averages, model.equations.reaction, plan.sparing
    )


def _affine_sections(
    plan: Plan, galerkin: Galerkin, lift: list[Part], basis: StateBasis
) -> dict[str, Section]:
    dual, (position, facts) = basis.dual, min(basis.facts.items())
    last = float(plan.headers[position].t[-1]), plan.headers[position].mu_at(-1)
    nodes, entries, rank = plan.model.space.sites, len(galerkin.basis), len(dual)
    drift = galerkin.drift([part for part in lift if TIME in part.expr.free_symbols])
    sections = {
        "linear": section([*galerkin.diffusion(), *galerkin.linear(plan.affine)], (entries, rank), nodes),
        "forcing": section([*galerkin.forcing(plan.affine), *drift], (rank,), nodes),
        "start": section(list(galerkin.start(lift, dual)), (rank,), nodes),
        "diffusion": section(list(diffusion_checks(plan.model, facts.means, *last)), (), nodes),
    }
    if any(term.stores for term in plan.terms):
        sections["storage"] = section(list(galerkin.storage()), (entries + 1, rank), nodes)
        sections["capacity_check"] = section(list(capacity_checks(plan.model)), (), nodes)
    elif capacity := list(galerkin.capacity()):
        sections["capacity"] = section(capacity, (entries, rank), nodes)
        sections["capacity_check"] = section(list(capacity_checks(plan.model)), (), nodes)
    return sections


def _sampled_terms(
    plan: Plan, bases: Sequence[TermBasis], galerkin: Galerkin, relative_tail: float
) -> Iterator[Sampled]:
    for sampler, basis in zip(plan.samplers, bases, strict=True):
        if isinstance(sampler, FluxSampler):
            yield galerkin.empirical_quadrature(sampler, basis.modes, relative_tail)
            continue
        learnt = len(basis.modes) > 0 or sampler.anchor is not None
        yield galerkin.sampled(sampler, sampler.interpolate(basis.modes[: basis.count]) if learnt else None)
    for term in plan.terms:
        if term.treatment == "full":
            yield galerkin.sampled(Sampler(plan.model, term), None)


def _space_arrays(galerkin: Galerkin, basis: StateBasis) -> Arrays:
    """What takes coefficients to states, norms and means, and back."""
    return {
        "basis": galerkin.basis,
        "dual": basis.dual,
        "mass": galerkin.mass,
        "gram": galerkin.grams,
        "means": galerkin.basis @ galerkin.model.averaging(None),
        "nodes": galerkin.space.nodes,
        "singular_values": basis.singular_values,
        "tails": basis.tails,
        **({} if basis.spreads is None else {"spreads": basis.spreads}),
    }


def _operator_arrays(
    galerkin: Galerkin, sections: dict[str, Section], terms: list[Sampled], tensors: list[Tensor]
) -> Arrays:
    """The inverse of the reduced mass matrix is made part of every operator."""
    inverse, nodes = torch.linalg.inv(galerkin.mass), galerkin.space.sites
    operators: Arrays = {n: part.values @ inverse for n, part in sections.items() if n in _TESTED}
    operators["scatter"] = torch.cat([inverse[:0], *(term.scatter for term in terms)]) @ inverse
    if not all(bool(operator.isfinite().all()) for operator in operators.values()):
        raise ValueError(
            "A formula of the problem is NaN or infinite somewhere on the mesh. Look for a division by zero."
        )
    return {
        **operators,
        "start": sections["start"].values,
        "gather": torch.cat([nodes.new_zeros(len(galerkin.basis), 0), *(t.gather for t in terms)], dim=1),
        "terms.x": torch.cat([nodes[:0], *(term.x for term in terms)]),
        **{f"coefficients.{name}.x": part.x for name, part in sections.items()},
        **{f"tensor_{k}": tensor @ inverse for k, tensor in enumerate(tensors)},
        **{f"interpolation_{k}": t.interpolation for k, t in enumerate(terms) if t.interpolation is not None},
    }


def _run_arrays(plan: Plan, basis: StateBasis) -> Arrays:
    """The parameters' ranges and defaults, and where some runs ended."""
    values = basis.dual.new_tensor([header.means for header in plan.headers])
    low, high = values.new_tensor([span.limits for span in plan.ranges.values()]).view(-1, 2).T
    defaults = values.new_tensor(list(plan.model.equations.parameters.values()))
    ends = {position: facts.end for position, facts in sorted(basis.facts.items()) if facts.end is not None}
    level = basis.level.values.flatten(1) if basis.level else 0.0
    return {
        "parameter_ranges": torch.stack([low, high], dim=1),
        "lift.defaults": torch.where(low == high, low, defaults),
        "anchors": (torch.stack(list(ends.values())) - level) @ basis.dual.flatten(1).T,
        "anchor_parameters": values[list(ends)],
    }


def _provenance(plan: Plan) -> dict[str, object]:
    equations, options = plan.model.equations, plan.options
    durations = [float(header.t[-1] - header.t[0]) for header in plan.headers]
    facts = {
        "version": __version__,
        **dataclasses.asdict(options),
        "snapshots": options.snapshots or "dq",
        "product": "L2" if options.balanced else options.product,
        "formulas": {entry.label: unparse(entry.expr) for entry in equations.entries},
        "symmetry": plan.fom.problem and plan.fom.problem.symmetry,
        "vectors": [
            *(f"{entry.label}[{unparse(entry.expr)!r}]" for entry, _ in plan.model.loads),
            *(f"initial[{equations.species[k]!r}]" for k in plan.model.starts),
        ],
        "runs": plan.record,
        "orbits": all(header.orbit for header in plan.headers),
        "duration": float(np.median(durations)) or 1.0,
    }
    return json.loads(json.dumps(facts, default=float))
