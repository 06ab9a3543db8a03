"""What singular values say about how well snapshots compress."""

import math
from collections.abc import Iterator
from typing import TypedDict

import numpy as np

from ..reduction.pod.decomposition import Basis
from .layout import columns

_TOLERANCES = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6)
_MANY = 20  # modes for two digits
_FEW = 10  # snapshots or unknowns


class Decay(TypedDict):
    """What `torchpod pod --json` prints."""

    snapshots: int
    size: int
    product: str | None
    modes: int
    error: float
    rank: int
    norm: float
    modes_needed: dict[str, int]
    decay: str
    verdict: str
    singular_values: list[float]
    relative_errors: list[float]


def decay(basis: Basis, snapshots: int, size: int, product: str | None) -> Decay:
    """`product` names the file of the inner product."""
    values = basis.singular_values.numpy(force=True)
    if not values.any():
        raise ValueError(
            "The snapshots have no length in this inner product, so they have no modes. Check it."
        )
    energies = np.append(np.cumsum((values[::-1] / values[0]) ** 2)[::-1], 0)
    # The singular values give noise as zero, but the basis's own error includes it.
    noise = max(0.0, (basis.error / values[0]) ** 2 - energies[len(basis.modes)])
    tails = np.sqrt(energies + (0.0 if values.all() else noise))
    errors = tails / tails[0]  # of 0, 1, 2, ... modes
    kind, verdict = _verdict(errors)
    rank = int(np.count_nonzero(values))
    return {
        "snapshots": snapshots,
        "size": size,
        "product": product,
        "modes": len(basis.modes),
        "error": basis.error,
        "rank": rank,
        "norm": float(tails[0] * values[0]),
        "modes_needed": {
            f"{tol:.0e}": int((errors > tol).sum()) for tol in _TOLERANCES if errors[rank] <= tol
        },
        "decay": kind,
        "verdict": verdict,
        "singular_values": values.tolist(),
        "relative_errors": errors[1:].tolist(),
    }


def _verdict(errors: np.ndarray) -> tuple[str, str]:
    """It is judged after the first mode, since a large mean makes any snapshots look compressible."""
    available, needed = len(errors) - 1, int((errors[:-1] > max(0.01 * errors[1], errors[-1])).sum())
    if available < _FEW:
        return "unknown", f"There are too few singular values ({available}) to judge their decay."
    if errors[1] < 1e-6:
        return "fast", "The decay is fast: one mode holds the snapshots to six digits."
    fact = f"{needed} modes of {available} leave 1% of the error of the first alone"
    if needed <= min(_MANY, available // 2):
        return "fast", f"The decay is fast: {fact}."
    return "slow", (
        f"The decay is slow: only {fact}. POD compresses these snapshots badly. "
        "Moving fronts, patterns, noise and too few snapshots all do this."
    )


def decay_report(facts: Decay) -> Iterator[str]:
    """What `torchpod pod` prints, from the facts that its `--json` gives."""
    count, values, errors = facts["snapshots"], facts["singular_values"], facts["relative_errors"]
    product = (
        f"the inner product of {facts['product']}" if facts["product"] else "the Euclidean inner product"
    )
    yield f"N = {count} snapshots of {facts['size']} values, not centred, in {product}"
    yield f"Rank {facts['rank']} above rounding noise. The root-mean-square snapshot has the norm {facts['norm']:.7g}."
    yield f"Singular values are those of the snapshots over sqrt(N): times {math.sqrt(count):.7g} for a plain SVD's."
    shown = [k for k in range(1, facts["rank"] + 1) if k <= 10 or k == facts["rank"] or _is_round(k)]
    rows = [[k, f"{values[k - 1]:.6e}", f"{errors[k - 1]:.2e}"] for k in shown]
    yield from ("", columns([["k", "singular value", "relative error of k modes"], *rows], 0))
    needed = facts["modes_needed"]
    yield from ("", columns([["relative error", *needed], ["modes needed", *needed.values()]], 0), "")
    error = f"{facts['error']:.3g} ({facts['error'] / facts['norm']:.3g} relative)"
    yield f"Modes kept: {facts['modes']}, with a root-mean-square error of {error}"
    yield facts["verdict"]


def _is_round(k: int) -> bool:
    return str(k).rstrip("0") in ("1", "15", "2", "3", "5", "7")
