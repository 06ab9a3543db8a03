"""The larger model behind `rom.estimate`.

A model with spare modes from the same runs is blind wherever those runs do not span the solution. So the larger
model is also trained on corrected reduced solutions: within the ranges and beyond them, for longer times and from
other starts. Each counts by the small model's error on it, since it is the ratio of the two errors that matters.
"""

import dataclasses
import math

import numpy as np
import torch
from torch import Tensor

from ...reduced.estimator import Estimator
from ...reduced.model import ReducedModel
from .. import sampling
from ..basis.balanced import SpeciesSpace, balanced_basis
from ..basis.balanced_terms import balanced_terms
from ..checks.trial import RunErrors, Trial, try_model
from ..headers import spanning
from ..projection.assembly import assemble
from ..snapshots.passes import RunStore, WithMore
from ..snapshots.plan import Plan
from .corrections import corrected_runs
from .scenarios import REACH, scenarios

_SHARES = (4e-2, 4e-3, 4e-4, 4e-5)  # of the small model's error: the larger one's POD tolerances, in turn
_CLOSER = 0.3  # of the small model's error on the runs, within which the larger one is to follow them
_LEAST = 1e-7  # a smaller error counts as this one: it is the solvers' noise
_GREATEST = 0.1  # and a greater one as this: any larger model will tell it
_ROUNDS = 4  # of correcting and training again, at most
_FULL_ROUNDS, _FEW = 2, 15  # or so many, once it has all its modes, unless the small model has only a few
_POINTS = 1.6  # for each mode of the larger model, and ten more, at most
_SETTLED = 0.25  # corrections below this share of the small model's error need no further round


def most_modes(rom: ReducedModel) -> int:
    """What keeps an estimate within ten solves. A mode that species share takes one for each of them."""
    shared = not rom.structure.balanced and len(rom.species) > 1
    return int((2.1 if shared else 1.8) * rom.dimension) + 20


@torch.no_grad()
def larger_model(
    plan: Plan,
    runs: RunStore,
    rom: ReducedModel,
    trial: Trial,
    seed: int = 0,
    first: ReducedModel | None = None,
    enough: float | None = None,
) -> ReducedModel:
    """`trial` is that of `rom` on the runs of `plan`. The corrections begin with the solutions of the `first`.

    A greedy search asks less: only within the ranges, and only about errors above what is `enough`.
    """
    random, small, least = np.random.default_rng(seed), rom.without_warnings(), enough or _LEAST
    known = {plan.headers[run.position].index: _errors(run, least) for run in trial.runs}
    typical = torch.stack(list(known.values())).amax(dim=0)
    errors = [known.get(index, typical) for index in range(len(plan.headers))]
    base = plan.with_options(
        snapshots="balanced", modes=None, tol=None, points=None, nonlinearity="deim-quadrature"
    )
    wide, shares, checked = enough is None, list(_SHARES), spanning(plan.headers, 2)
    goal = _CLOSER * max(try_model(plan, runs, small, checked).error, least)

    def trained(more: Plan, store: RunStore, errors: list[Tensor]) -> ReducedModel:
        """Equations that amplify what is left out need a finer POD. A share that has failed is not tried again."""
        found = []
        while True:
            model = _trained(more, store, most_modes(rom), shares[0], errors)
            found.append((try_model(plan, runs, model, checked).error, model))
            if found[-1][0] <= goal or len(shares) == 1 or model.dimension == most_modes(rom):
                return min(found, key=lambda pair: pair[0])[1]
            del shares[0]

    larger = first or trained(
        base.with_runs([], _wider(plan) if wide else plan.ranges, quiet=True), runs, errors
    )
    for done in range(_ROUNDS):
        if done >= _FULL_ROUNDS and larger.dimension == most_modes(rom) and rom.dimension > _FEW:
            break
        corrected = corrected_runs(plan.model, larger, scenarios(plan, small, trial, random, wide))
        if not corrected:
            break
        more, store = base.with_runs(corrected, quiet=True), WithMore(runs, len(plan.headers), corrected)
        new = {h.index: p for p, h in enumerate(more.headers) if h.index >= len(plan.headers)}
        tried = {run.position: run for run in try_model(more, store, small, list(new.values())).runs}
        missed = [_errors(tried[new[index]], least) for index in sorted(new)]
        larger = trained(more, store, errors + missed)
        left = torch.stack([(run.corrections / e).max() for run, e in zip(corrected, missed, strict=True)])
        if float(left.quantile(0.75)) < _SETTLED:
            break
    return larger


def _errors(run: RunErrors, least: float) -> Tensor:
    """A solve that fails has only its projection to tell of."""
    solved = run.model.amax(dim=1)
    return torch.where(solved.isfinite(), solved, run.projection.amax(dim=1)).clamp(
        least, max(least, _GREATEST)
    )


def _wider(plan: Plan) -> dict[str, sampling.Range]:
    """So that data which is interpolated holds for the first corrections too."""
    return {
        name: dataclasses.replace(span, low=min(ends), high=max(ends))
        for name, span in plan.ranges.items()
        for ends in [(span.at(-REACH), span.at(1 + REACH))]
    }


def _trained(plan: Plan, runs: RunStore, modes: int, share: float, errors: list[Tensor]) -> ReducedModel:
    """`errors` are the small model's, for each run's index."""
    least = float(torch.stack(errors).min())
    emphasis = {position: least / errors[header.index] for position, header in enumerate(plan.headers)}
    basis, surveys = balanced_basis(plan, runs, modes, share * least, emphasis=emphasis)
    weights = {p: survey.weights * emphasis[p].max() ** 2 for p, survey in surveys.items()}
    most, terms = int(_POINTS * len(basis.modes)) + 10, balanced_terms(plan, runs, basis, weights)
    terms = [dataclasses.replace(term, count=min(term.count, most)) for term in terms]
    return assemble(plan, basis, terms).without_warnings()


def embedded(plan: Plan, rom: ReducedModel, larger: ReducedModel) -> Estimator:
    """The two lifts differ by a constant level alone, so one time and one parameter value show by how much."""
    header, modes = plan.headers[0], larger.basis[larger.lift.width :]
    small, large = (
        m.reconstruct(m.mass.new_zeros(m.dimension), header.mu, header.t[0]) for m in (rom, larger)
    )
    vectors = torch.cat([((small - large) * ~plan.model.fixed)[None], rom.basis[rom.lift.width :]])
    embedding = vectors.flatten(1) @ larger.dual.flatten(1).T
    rest = (vectors - torch.tensordot(embedding, modes, 1)).transpose(0, 1)
    product, volume = SpeciesSpace(plan.model).product, float(plan.model.space.mass.sum())
    squares = larger.gram[0].diagonal(dim1=1, dim2=2)[:, larger.lift.width :].T
    units = larger.spreads * math.sqrt(volume)
    rest = rest / larger.spreads[:, None, None]
    remainder = torch.stack([product(rows.contiguous()) @ rows.T for rows in rest])
    return Estimator(_without_mesh(larger), embedding, remainder, squares / units**2, units)


def _without_mesh(rom: ReducedModel) -> ReducedModel:
    """It solves, and gives norms and means."""
    arrays = rom.state_dict() | {
        "basis": rom.basis[..., :0],
        "dual": rom.dual[..., :0],
        "nodes": rom.nodes[:0],
    }
    structure = dataclasses.replace(rom.structure, provenance={})
    return ReducedModel(structure, arrays, None, None).without_warnings()
