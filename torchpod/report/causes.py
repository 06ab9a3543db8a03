"""Why a model is poor on a run. To the causes that `reduce` finds, it adds those of runs that it never saw."""

import math

from ..files.signals import extent
from ..reduced.model import ReducedModel
from ..reduction.checks.diagnosis import FAR, POOR, percent, too_few_modes, unstable
from ..reduction.hyperreduction.terms import is_trainable
from .findings import Check, Findings
from .layout import counted

_ROUNDING = 1e-6  # of a range's ends, which a model in float32 has rounded


def cause_of(check: Check, findings: Findings) -> str:
    """The cause with its remedy. What `reduce` found on the training runs holds for all others too."""
    if findings.cause or check.mismatch:
        return findings.cause or check.mismatch
    rom, projection, fit = findings.rom, check.species_error("projection"), _fit(findings)
    unheld = projection > POOR or check.species_error() <= FAR * projection
    if unheld and fit is not None and projection > FAR * fit:
        return _unlike_the_training(check, rom, fit)
    if unheld:
        unknown = fit is None and not findings.seen(check)
        return too_few_modes(rom.dimension, projection) + " More training runs may help too." * unknown
    if is_trainable(rom.reaction):
        return f"The reaction is not trained well enough: the modes hold the run to {percent(projection)}."
    counts = [len(x) for x in rom.interpolation_points]
    if fit is None and counts and sum(counts) < rom.dimension:  # as after `truncate`, which tries nothing
        return (
            f"There are too few points: {' + '.join(map(str, counts))} for {rom.dimension} modes. Use more."
        )
    return unstable(projection)


def outside_ranges(check: Check, rom: ReducedModel) -> list[str]:
    """The parameters that leave the range of the training runs."""
    names = []
    for name, (low, high) in rom.ranges.items():
        (least, most), slack = extent(check.mu[name]), _ROUNDING * max(abs(low), abs(high))
        if least < low - slack or most > high + slack:
            names.append(name)
    return names


def _fit(findings: Findings) -> float | None:
    """How well the modes hold the training runs, if that is known."""
    if findings.training:
        return max(check.species_error("projection") for check in findings.training)
    errors = findings.rom.training_errors
    return None if errors is None else max(errors.values())


def _unlike_the_training(check: Check, rom: ReducedModel, fit: float) -> str:
    errors = check.species["projection"].max(axis=0)
    held = (
        f"with {counted(rom.dimension, 'mode')} the training snapshots are held to {percent(fit)}, but that run "
        f"only to {percent(errors.max())}"
    )
    if names := outside_ranges(check, rom):
        return (
            f"The run takes {' and '.join(names)} outside the training range: {held}. Train on a wider range."
        )
    if check.own_start and math.isnan(check.period) and FAR * errors[0] > errors.max():
        return f"The run starts far from the training runs: {held}. Add runs from such starts."
    return (
        f"There are too few runs: {held}. POD does badly between these runs, as when fronts or patterns move with "
        "the parameters, and beyond their end. Add training values, steps or time, or narrow the range."
    )
