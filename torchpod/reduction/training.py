"""From a plan and its runs to a model: which snapshot set it comes from, and how good it is."""

import dataclasses
import math
from dataclasses import dataclass

import torch

from ..formulas.parsing import unparse
from ..formulas.typography import brief
from ..problems.outputs import Outputs
from ..reduced.model import ReducedModel
from ..reduced.saving.migration import Released
from ..reduced.structure import Structure
from .basis.absolute_tails import absolute_tails
from .basis.balanced import balanced_basis
from .basis.balanced_terms import balanced_terms
from .basis.bases import StateBasis, TermBasis, check_not_empty
from .basis.paper import shared_bases
from .checks.between import check_between
from .checks.diagnosis import POOR, diagnose, no_gain, on_own_runs, unseen_pulses
from .checks.trial import Trial, try_model
from .larger_model import estimator_from_runs
from .options import DEFAULT_TOLERANCE
from .pod.decomposition import unmet_tolerance
from .projection.assembly import assemble
from .snapshots.early_states import EarlyStates, early_states
from .snapshots.passes import RunStore
from .snapshots.plan import Plan

_FOLLOWS = 1e-3  # with `snapshots` left out, a model from quotients that is this close to its runs is kept
_GOAL = 1e-4  # a balanced model of no given size is refined until it is this close, to leave room between the runs
_REFINED = (DEFAULT_TOLERANCE, DEFAULT_TOLERANCE / 10, DEFAULT_TOLERANCE / 100)  # its tolerances, in turn
_GAIN = 2.0  # another model must be this many times as close to be taken


@dataclass(frozen=True, eq=False)
class Candidate:
    """A model, with what it was made from and how it did on its runs."""

    plan: Plan
    basis: StateBasis
    terms: list[TermBasis]
    rom: ReducedModel
    trial: Trial
    rivals: tuple[Structure, ...] = ()  # the forms that lost to it, whose states it can load

    def with_more_points(self) -> ReducedModel | None:
        if all(len(term.modes) <= term.count for term in self.terms):
            return None
        return assemble(self.plan, self.basis, [TermBasis(t.modes, len(t.modes)) for t in self.terms])


@dataclass(frozen=True, eq=False)
class Trained:
    """`cause` says why the model is poor on its runs, if it is. The `notes` are further warnings."""

    rom: ReducedModel
    cause: str
    notes: list[str]


@torch.no_grad()
def train(plan: Plan, runs: RunStore, outputs: Outputs | None = None) -> Trained:
    """The model keeps the `outputs`, and its estimate covers them."""
    if plan.options.balanced:
        best = _balanced(plan, runs)
    elif plan.options.snapshots is None:
        best = _chosen(plan, runs)
    else:
        best = _shared(plan, runs)
    rom, cause = best.rom, ""
    if outputs:
        structure = dataclasses.replace(rom.structure, outputs=dict(outputs))
        rom = ReducedModel(structure, rom.state_dict(), rom.grid, rom.reaction)
    rom.training_errors = dict(zip(rom.species, best.trial.errors.tolist(), strict=True))
    if best.trial.error > POOR:
        tail = best.basis.relative_tail
        cause = diagnose(rom, on_own_runs(best.plan, runs, rom, best.trial, tail, best.with_more_points))
    between = "" if cause else check_between(best.plan, rom)
    modes = plan.options.modes if plan.options.tol is None else None
    rom.released = Released((rom.structure, *best.rivals), modes, plan.options.points)
    if plan.options.estimate:
        rom.estimator = estimator_from_runs(best.plan, runs, rom, best.trial)
    unmet = unmet_tolerance(plan.options.tol, plan.options.modes, rom.dimension, rom.bounds["tail"])
    return Trained(rom, cause, _notes(best) + [note for note in (unmet, between) if note])


def _tried(plan: Plan, runs: RunStore, basis: StateBasis, terms: list[TermBasis]) -> Candidate:
    rom = assemble(plan, basis, terms)
    return Candidate(plan, basis, terms, rom, try_model(plan, runs, rom))


def _shared(plan: Plan, runs: RunStore) -> Candidate:
    return _tried(plan, runs, *shared_bases(plan, runs))


def _balanced(plan: Plan, runs: RunStore, quotients: Plan | None = None) -> Candidate:
    """In the place of the model from `quotients`, it keeps that one's meaning of `tol` and of the bounds."""
    if plan.options.sized:
        return _balanced_at(plan, runs, plan.options.tol, quotients, {})
    best = _balanced_at(plan, runs, _REFINED[0], quotients, {})
    early = early_states(plan, runs) if best.trial.error > _GOAL else {}
    for tol in _REFINED[0 if early else 1 :]:
        if best.trial.error <= _GOAL:
            break
        finer = _balanced_at(plan, runs, tol, quotients, early)
        if _closer(finer, best):
            best = finer
    return best


def _balanced_at(
    plan: Plan, runs: RunStore, tol: float | None, quotients: Plan | None, early: EarlyStates
) -> Candidate:
    modes, absolute = plan.options.modes, quotients is not None and plan.options.tol is not None
    basis, surveys = balanced_basis(plan, runs, modes, _REFINED[-1] / 100 if absolute else tol, early)
    if plan.options.tol is None and len(basis.modes) < (modes or 0):
        raise ValueError(
            f"modes={modes} is more than the snapshots hold: they have rank {len(basis.modes)} above rounding "
            f"noise. Ask for at most {len(basis.modes)} modes, or add snapshots."
        )
    if quotients is not None:
        basis = dataclasses.replace(basis, tails=absolute_tails(quotients, runs, basis))
    if absolute and tol is not None:
        count = int((basis.tails[0, :-1] > tol).cumprod(0).sum())
        check_not_empty(count, tol, float(basis.tails[0, 0]))
        basis = basis.first(count)
    plan.check_memory(len(basis.modes))
    weights = {position: survey.weights for position, survey in surveys.items()}
    return _tried(plan, runs, basis, balanced_terms(plan, runs, basis, weights))


def _chosen(plan: Plan, runs: RunStore) -> Candidate:
    """The model from difference quotients if it follows its runs, or else a much closer balanced one."""
    balanced = plan.with_options(snapshots="balanced")
    if any(header.parent is None for header in plan.headers[1:]):  # as where only the starts differ
        return _balanced(balanced, runs, plan)
    try:
        first = _shared(plan, runs)
    except (ValueError, torch.linalg.LinAlgError) as error:  # units alone can leave quotients too few modes
        try:
            return _balanced(balanced, runs, plan)
        except ValueError:
            raise error from None
    if first.trial.error <= _FOLLOWS:
        return first
    try:
        second = _balanced(balanced, runs, plan)
    except ValueError:  # it cannot have the size that was asked for
        return first
    if not _closer(second, first):
        return dataclasses.replace(first, rivals=(second.rom.structure,))
    second.rom.tails.masked_fill_(first.rom.tails[:, :1] < 0, -1)
    return dataclasses.replace(second, rivals=(first.rom.structure,))


def _closer(other: Candidate, best: Candidate) -> bool:
    return math.isfinite(other.trial.error) and _GAIN * other.trial.error <= best.trial.error


def _notes(best: Candidate) -> list[str]:
    notes = [facts.warning for _, facts in sorted(best.basis.facts.items())]
    for sampler, term in zip(best.plan.samplers, best.terms, strict=True):
        if len(term.modes) == 0 and sampler.anchor is None and not sampler.term.fluxes:
            name = (
                "The reaction"
                if sampler.term.expr is None
                else f"The term {brief(unparse(sampler.term.expr))}"
            )
            notes.append(f"{name} is zero in all runs, so DEIM cannot learn it. It is evaluated on the mesh.")
    return [
        note for note in (*notes, no_gain(best.rom), unseen_pulses(best.plan, best.rom, best.trial)) if note
    ]
