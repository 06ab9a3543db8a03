"""What the errors mean, in plain words."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal, get_args

from ..arguments import owner_of
from ..files.signals import extent
from ..reduced.description import by_field
from ..reduced.model import ReducedModel
from ..reduction.checks.diagnosis import FAR, POOR, Symptoms, diagnose, percent, species_errors
from ..signals import Signal
from .comparison import START
from .findings import Check, Findings
from .layout import counted

Grade = Literal["good", "fair", "poor", "fails"]
_GRADES = get_args(Grade)

ONLY_SEEN = "training values only"
GOOD = 1e-3  # every species of a good model is within this
_FRAGILE = 100.0  # a ratio of the model's error to the projection's that is worth a word, above GOOD
_BLIND = 0.2  # and likewise of the estimate to the error
_ROUNDING = 1e-6  # of a range's ends, which a model in float32 has rounded


@dataclass(frozen=True)
class Verdict:
    grade: Grade
    errors: dict[str, float]  # each species' greatest
    fault: str = ""  # what is wrong, if anything
    cause: str = ""  # why, and the remedy
    gist: str = ""  # a few words, for a card
    estimated: bool = False  # the errors are a search's estimates, not those of the runs

    @property
    def error(self) -> float:
        return max(self.errors.values())


def verdicts(findings: Findings) -> list[str]:
    """The notes of a report. A good model that was tried at unseen values within its ranges gets none."""
    verdict = judge(findings)
    return [f"{verdict.fault} {verdict.cause}"] * bool(verdict.fault) + [
        *_estimates(findings),
        *_coverage(findings),
    ]


def judge(findings: Findings) -> Verdict:
    """A search has estimated the error all over the ranges, so that a few good runs do not outweigh it."""
    search = findings.search
    if search is None:
        return _on_the_runs(findings)
    measured = _on_the_runs(findings) if findings.measured else Verdict("good", {})
    errors = {name: max(error, measured.errors.get(name, 0.0)) for name, error in search["errors"].items()}
    if _GRADES.index(grade := grade_of(max(errors.values()))) > _GRADES.index(measured.grade):
        return Verdict(grade, errors, gist="So its estimate says, over the ranges", estimated=True)
    if findings.unseen or errors == measured.errors:
        return measured
    return replace(measured, errors=errors, estimated=True)


def grade_of(error: float) -> Grade:
    return "good" if error <= GOOD else "fair" if error <= POOR else "poor" if error < math.inf else "fails"


def _on_the_runs(findings: Findings) -> Verdict:
    """It speaks of the worst run that the full model finished."""
    errors, worst = findings.greatest(), findings.measured[0]
    if not math.isfinite(worst.species_error()):
        return _with_cause(
            "fails", errors, "The model is not fit for use: it fails.", cause_of(worst, findings)
        )
    roughest, lead = max(findings.measured, key=_h1), species_errors(errors)
    if worst.species_error() > POOR:
        hidden = len(errors) > 1 and _h1(roughest) <= POOR
        hiding = f" The errors over all species hide that of {max(errors, key=errors.__getitem__)}." * hidden
        return _with_cause("poor", errors, f"The model is poor: {lead}.{hiding}", cause_of(worst, findings))
    h1 = percent(_h1(roughest))
    # A search was asked for L2 errors over the spread, which leave the small states of a sudden start rough.
    if (_later(roughest) if findings.search else _h1(roughest)) > POOR:
        fault = f"The model is poor in its spatial derivatives: {lead}, but the H1 error reaches {h1}."
        return Verdict(
            "fair", errors, fault, _rough(roughest, findings), f"Poor spatial derivatives: H1 error {h1}"
        )
    if _later(roughest) > max(_FRAGILE * _h1(roughest, "projection"), GOOD):
        fault = f"The model is fragile: {lead}, and the H1 error reaches {h1}, which is far above the projection's."
        seen = Symptoms(_later(roughest), _h1(roughest, "projection"))
        return Verdict(
            "fair", errors, fault, diagnose(findings.rom, seen), "Fragile: far worse than its projection"
        )
    if any(check.failure for check in findings.measured):
        return Verdict("fair", errors, gist="It finds no orbit of its own")
    return Verdict(grade_of(worst.species_error()), errors)


def _with_cause(grade: Grade, errors: dict[str, float], fault: str, cause: str) -> Verdict:
    """Each cause begins with its gist, up to a colon or a full stop."""
    return Verdict(grade, errors, fault, cause, cause.partition(": ")[0].partition(". ")[0])


def evidence(findings: Findings) -> str:
    """What the verdict rests on, as in "3 unseen runs"."""
    lost, unseen = sum(not check.errors for check in findings.validation), len(findings.unseen)
    basis = counted(unseen, "unseen run") if unseen else ONLY_SEEN
    basis = "estimated" if judge(findings).estimated else basis
    return basis + f", {counted(lost, 'full solve')} failed" * bool(lost)


def checked(findings: Findings) -> list[str]:
    """What was checked and at which values, as phrases that follow "Checked"."""
    unseen, phrases = findings.unseen, []
    seen = [check for check in findings.checks if check.errors and check not in unseen]
    # A training run that is solved again for more times is still one.
    trained = sum(check not in findings.validation for check in seen) or len(seen)
    for checks, runs in (
        (unseen, counted(len(unseen), "unseen run")),
        (seen, counted(trained, "training run")),
    ):
        if checks:
            phrases.append(f"against the full model on {runs}{_spans(checks, findings)}")
    phrases = phrases or ["against no full solve"]
    return phrases + ([f"by the estimate {findings.search['sampled']}"] if findings.search else [])


def _spans(checks: list[Check], findings: Findings) -> str:
    """Of the parameters that differ among the runs, or within the model's ranges."""
    parts, varied, ranges = [], findings.varied, findings.rom.ranges
    for name in checks[0].mu:
        if name in varied or (name in ranges and ranges[name][0] != ranges[name][1]):
            ends = [end for check in checks for end in extent(check.mu[name])]
            low, high = min(ends), max(ends)
            kind = " as a signal" * any(isinstance(check.mu[name], Signal) for check in checks)
            parts.append(
                f"{name} = {low:.4g}" if low == high else f"{name}{kind} from {low:.4g} to {high:.4g}"
            )
    return f", with {', '.join(parts)}" if parts else ""


def _h1(check: Check, kind: str = "model") -> float:
    return float(check.worst(kind)[0])


def _later(check: Check) -> float:
    """The model's greatest H1 error after the start of the run."""
    return float(check.errors["model"][0, len(check.t) // START :].max())


def _rough(check: Check, findings: Findings) -> str:
    remedy = "Try a smaller tol." if findings.search else "Try more modes."
    if FAR * _later(check) < _h1(check):
        return (
            f"It is greatest at the start, and within {percent(_later(check))} after the first tenth. "
            f"A sudden start does this. {remedy}"
        )
    return remedy


def cause_of(check: Check, findings: Findings) -> str:
    """What `reduce` found on the training runs holds for all others too."""
    if findings.cause or check.mismatch:
        return findings.cause or check.mismatch
    rom, held, error = findings.rom, check.species["projection"].max(axis=0), check.severity[0]
    fits = [run.species_error("projection") for run in findings.training] or (
        rom.training_errors or {}
    ).values()
    seen = Symptoms(
        error,
        float(held.max()),
        fit=max(fits, default=None),
        untried=not fits,
        outside=outside_ranges(check, rom),
        far_start=check.own_start
        and math.isnan(check.period)
        and not check.steady
        and FAR * held[0] > held.max(),
    )
    return diagnose(rom, seen)


def outside_ranges(check: Check, rom: ReducedModel) -> list[str]:
    """The parameters that leave the range of the training runs."""
    names = []
    for name, (low, high) in rom.ranges.items():
        (least, most), slack = extent(check.mu[name]), _ROUNDING * max(abs(low), abs(high))
        if least < low - slack or most > high + slack:
            names.append(owner_of(name))
    return list(dict.fromkeys(names))


def _estimates(findings: Findings) -> Iterator[str]:
    search = findings.search
    if search and (reached := max([*search["errors"].values(), *search["outputs"].values()])) > search["tol"]:
        outcome = f"its model is {percent(reached)} off" if reached < math.inf else "its model fails"
        yield f"The search did not reach tol = {search['tol']:g}: {outcome} somewhere in the ranges, by the estimate."
    judged = [
        check for check in findings.measured if "estimate" in check.species and check.species_error() > GOOD
    ]
    least = min((check.species_error("estimate") / check.species_error() for check in judged), default=1.0)
    if least < _BLIND:
        yield f"The estimate sees only {percent(least)} of the error in one of the runs. Do not rely on it there."


def _coverage(findings: Findings) -> Iterator[str]:
    if findings.search is None and not findings.unseen:
        yield "The errors are those at the training values. They say nothing of other parameter values."
    outside = {name for check in findings.validation for name in outside_ranges(check, findings.rom)}
    for name, (low, high) in by_field(findings.rom.ranges).items():
        if name in outside:
            own = f", {low:g} to {high:g}" * (name in findings.rom.ranges)
            yield f"Validation takes {name} outside its training range{own}."
