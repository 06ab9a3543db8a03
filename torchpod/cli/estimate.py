"""The error estimate of a sweep, as `torchpod solve` tells it."""

import math
import warnings
from collections.abc import Iterator

import torch
from torch import Tensor

from ..reduction.checks.diagnosis import POOR, Symptoms, diagnose
from ..reduction.snapshots.distances import LEAST_SPREAD, relative_to, spreads_of
from ..report.export.sweep import Sweep
from ..report.layout import brief, columns


def estimate_report(sweep: Sweep) -> Iterator[str]:
    """Each species' worst solve. Warns if that is poor."""
    if sweep.estimate is None or sweep.rom.estimator is None:
        return
    volume, greatest = sweep.rom.estimator.volume, sweep.estimate.double().amax(dim=0)
    errors, members = (greatest / _spreads(sweep, volume)).max(dim=0)
    rows = [["Estimated error", *sweep.swept, "L2", "root mean square", "over the spread"]]
    for k, (name, member) in enumerate(zip(sweep.rom.species, members.tolist(), strict=True)):
        size, values = float(greatest[member, k]), [f"{sweep.mu[member][p]:.7g}" for p in sweep.swept]
        rows.append(
            [name, *values, f"{size:.1e}", f"{size / math.sqrt(volume):.1e}", brief(float(errors[k]))]
        )
    yield from ("", columns(rows))
    if outputs := [[name, f"{float(errors.max()):.1e}"] for name, errors in sweep.output_estimates.items()]:
        yield from ("", columns([["Output", "estimated error"], *outputs]))
    name, worst = sweep.rom.species[int(errors.argmax())], float(errors.max())
    if math.isinf(worst):
        message = "The error cannot be estimated, since the larger model behind the estimate fails."
    else:
        message = f"The estimated error of {name} is {brief(worst)} of its spread."
    if worst > POOR:
        warnings.warn(f"{message} {diagnose(sweep.rom, Symptoms(worst))}", stacklevel=2)


def _spreads(sweep: Sweep, volume: float) -> Tensor:
    """`(members, species)`, of the reduced solutions."""
    state = sweep.coefficients, sweep.values, sweep.t
    norms, means = (
        values.double().movedim(0, -1) for values in (sweep.rom.norm(*state), sweep.rom.mean(*state))
    )
    # A spread comes from a difference of squares, so float32 resolves less of it.
    least = max(LEAST_SPREAD, math.sqrt(torch.finfo(sweep.coefficients.dtype).eps))
    peaks = norms.amax(dim=-1)
    spreads = spreads_of(norms.square(), volume * means, volume).maximum(least * peaks)
    return relative_to(spreads * (peaks > math.sqrt(torch.finfo(sweep.coefficients.dtype).tiny)))
