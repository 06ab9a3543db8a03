"""What singular values say about how well snapshots compress."""

from typing import Any

import numpy as np

from ..reduction.pod import Basis

_TOLERANCES = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6)
_MANY = 20  # modes for two digits
_FEW = 10  # snapshots or unknowns


def decay(basis: Basis) -> dict[str, Any]:
    """The facts for a report."""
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
