"""From the gathered snapshots to the reduced module."""

import dataclasses
import json
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..formulas.parsing import TIME, unparse
from ..reduced.model import ReducedModel
from ..reduced.structure import Block, Structure
from ..version import __version__
from .expansions import section
from .galerkin import Galerkin, Sampled
from .plan import Gathered, Plan
from .pod import Basis
from .product import Product
from .snapshot_sets import pointwise_constant
from .terms import Sampler, default_points

RELATIVE_TOLERANCE = 1e-5  # of the root-mean-square snapshot, when neither modes nor tol is given


@torch.no_grad()
def assemble(plan: Plan, gathered: Gathered) -> ReducedModel:
    model, options, nodes = plan.model, plan.options, plan.model.space.nodes
    relative = RELATIVE_TOLERANCE if options.modes is None and options.tol is None else None
    basis = gathered.states.basis(plan.product, options.modes, relative)
    gathered.states.space = None
    rank = len(basis.modes)
    if rank == 0:
        cause = (
            f"tol={options.tol:g} is met with no mode at all. Give a smaller one."
            if basis.error > 0 and options.tol is not None
            else "the runs are zero apart from their boundary values. Give the problem an initial state, "
            "a forcing or a flux."
        )
        raise ValueError(f"There is nothing to reduce: {cause}")
    plan.check_memory(rank)
    lift_blocks, lift_x, lift = section(plan.lift, model.shape, nodes)
    modes = basis.modes.view(rank, *model.shape).masked_fill_(model.fixed, 0)
    galerkin = Galerkin(model, plan.expand, lift, modes)
    dual = plan.product(basis.modes).view_as(modes)
    gram = torch.stack([galerkin.gram("L2"), galerkin.gram("H1")])
    mass, entries = gram[0].sum(dim=0)[len(lift) :], len(galerkin.basis)
    inverse = torch.linalg.inv(mass[:, len(lift) :])

    # A lift that moves adds its own rate to the forcing.
    moving = [p for p in plan.lift if TIME in p.expr.free_symbols]
    weighted = Product(model.product("L2"))(basis.modes).T
    drift = [p.carrying(-p.values.flatten(1) @ weighted, rate=True) for p in moving]
    sections = {
        "linear": section([*galerkin.diffusion(), *galerkin.linear(plan.affine)], (entries, rank), nodes),
        "forcing": section([*galerkin.forcing(plan.affine), *drift], (rank,), nodes),
        "start": section(list(galerkin.start(plan.lift, dual)), (rank,), nodes),
        "diffusion": section(list(galerkin.diffusion_checks()), (), nodes),
    }
    tensors = galerkin.tensors([term for term in plan.terms if term.treatment == "tensor"])
    scales = (Block(tuple(unparse(coefficient) for _, coefficient in tensors)),) if tensors else ()
    sections["scale"] = (scales, nodes.new_zeros(len(scales), nodes.shape[1]), nodes)
    terms = list(_sampled_terms(plan, gathered, basis, galerkin))

    volumes = nodes.new_tensor(np.asarray(model.space.mass.sum(axis=0))[0])
    arrays = {
        "basis": galerkin.basis,
        "dual": dual,
        "mass": mass[:, len(lift) :],
        "gram": gram,
        "means": galerkin.basis @ volumes / volumes.sum(),
        "linear": sections["linear"][2] @ inverse,
        "forcing": sections["forcing"][2] @ inverse,
        "start": sections["start"][2],
        "gather": torch.cat([nodes.new_zeros(entries, 0), *(term.gather for term in terms)], dim=1),
        "scatter": torch.cat([inverse[:0], *(term.scatter for term in terms)]) @ inverse,
        "terms.x": torch.cat([nodes[:0], *(term.x for term in terms)]),
        "lift.x": lift_x,
        "nodes": nodes,
        "singular_values": basis.singular_values,
        "tails": _tails(plan, gathered, basis, gram[..., len(lift) :, len(lift) :]),
        **_parameter_arrays(plan, gathered, dual),
        **{f"coefficients.{name}.x": parts[1] for name, parts in sections.items()},
        **{f"tensor_{k}": tensor @ inverse for k, tensor in enumerate(tensors.values())},
        **{f"interpolation_{k}": t.interpolation for k, t in enumerate(terms) if t.interpolation is not None},
    }
    for name in ("linear", "forcing", "scatter"):
        if not bool(arrays[name].isfinite().all()):
            raise ValueError(
                "A formula of the problem is NaN or infinite somewhere on the mesh. Look for a division by zero."
            )
    equations = model.equations
    structure = Structure(
        equations.species,
        tuple(equations.parameters),
        equations.dim,
        lift_blocks,
        {name: parts[0] for name, parts in sections.items()},
        tuple(term.block for term in terms),
        tuple(degree for degree, _ in tensors),
        _provenance(plan) | {"size": gathered.size or 1.0, "timed_callable": gathered.timed},
    )
    del terms
    return ReducedModel(structure, arrays, model.space.grid, equations.reaction)


def _sampled_terms(plan: Plan, gathered: Gathered, state: Basis, galerkin: Galerkin) -> Iterator[Sampled]:
    points = plan.options.points
    most = max((min(pile.count, pile.rows.shape[1]) for pile in gathered.terms), default=None)
    if points is not None and most is not None and points > most:
        raise ValueError(
            f"points={points} is more than the snapshots of the nonlinear term hold. Ask for at most {most}."
        )
    for sampler, pile in zip(plan.samplers, gathered.terms, strict=True):
        basis = pile.basis(sampler.product)
        count = points or default_points(basis.singular_values, state)
        # At the nodes the error has a floor, and modes from below the noise only raise it.
        if 0 < len(basis.modes) < count and sampler.term.treatment != "deim":
            basis = pile.basis(sampler.product, deep=True)
        pile.space = None
        if len(basis.modes) == 0 and sampler.anchor is None:
            name = "The reaction" if sampler.term.expr is None else f"The term {unparse(sampler.term.expr)}"
            message = f"{name} is zero in all runs, so DEIM cannot learn it. It is evaluated on the mesh."
            warnings.warn(message, stacklevel=5)
            yield galerkin.sampled(sampler, None)
        else:
            yield galerkin.sampled(sampler, sampler.interpolate(basis, count))
    for term in plan.terms:
        if term.treatment == "full":
            yield galerkin.sampled(Sampler(plan.model, term), None)


def _tails(plan: Plan, gathered: Gathered, basis: Basis, gram: Tensor) -> Tensor:
    """For each number of modes: the root of the eigenvalue tail, and the H1 and L2 bounds, or -1."""
    energies = basis.singular_values[: len(basis.modes)].square()
    dropped = torch.cat([energies.flip(0).cumsum(0).flip(0), energies.new_zeros(1)])
    own = basis.error**2 + dropped
    rows = {"H1": torch.full_like(own, -1), "L2": torch.full_like(own, -1)}
    if plan.options.snapshots == "dq":
        constant = pointwise_constant(plan.headers)
        rows[plan.options.product] = (constant * (own + 1e-15 * own[0])).sqrt()
        if gathered.states.exact:
            # In the other norm the tail is the sum of lambda_k |phi_k|^2, which is all less the modes kept.
            total = gathered.other_energy / gathered.states.count
            kept = energies * gram[int(plan.other_norm == "H1")].sum(dim=0).diagonal()
            tail = total - torch.cat([kept.new_zeros(1), kept.cumsum(0)])
            rows[plan.other_norm] = (constant * (tail.clamp_min(0) + 1e-13 * total)).sqrt()
    return torch.stack([own.sqrt(), rows["H1"], rows["L2"]])


def _parameter_arrays(plan: Plan, gathered: Gathered, dual: Tensor) -> dict[str, Tensor]:
    values = dual.new_tensor([list(header.mu.values()) for header in plan.headers])
    low, high = values.amin(dim=0), values.amax(dim=0)
    positions = sorted(gathered.ends)
    return {
        "parameter_ranges": torch.stack([low, high], dim=1),
        "lift.defaults": torch.where(
            low == high, low, dual.new_tensor(list(plan.model.equations.parameters.values()))
        ),
        "anchors": torch.stack([gathered.ends[p] for p in positions]) @ dual.flatten(1).T,
        "anchor_parameters": values[positions],
    }


def _provenance(plan: Plan) -> dict[str, Any]:
    equations = plan.model.equations
    entries = (*equations.diffusion, *equations.sources, *equations.dirichlet, *equations.initial)
    durations = [float(header.t[-1] - header.t[0]) for header in plan.headers]
    facts = {
        "version": __version__,
        **dataclasses.asdict(plan.options),
        "formulas": {entry.label: unparse(entry.expr) for entry in entries},
        "vectors": [
            *(f"{entry.label}[{unparse(entry.expr)!r}]" for entry, _ in plan.model.loads),
            *(f"initial[{equations.species[k]!r}]" for k in plan.model.starts),
        ],
        "runs": [
            {"mu": h.mu, "times": len(h.t), "start": float(h.t[0]), "end": float(h.t[-1])}
            for h in plan.headers
        ],
        "orbits": all(header.orbit for header in plan.headers),
        "duration": float(np.median(durations)) or 1.0,
    }
    return json.loads(json.dumps(facts, default=float))
