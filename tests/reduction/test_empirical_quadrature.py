import numpy as np
import pytest

from torchpod.reduction.hyperreduction.points import sparse_weights


@pytest.mark.parametrize("tolerance", [1e-5, 1e-9])
def test_the_weights_reach_beyond_half_the_digits(tolerance):
    """Non-negative least squares by the normal equations would stall at 6e-9, above the least tolerance."""
    x = (np.arange(2000) + 0.5) / 2000
    left = np.array([np.exp(-a * x) * np.sin(3 * a * x + 1) / 4 for a in np.linspace(0.1, 6, 14)])
    right = np.cos(np.arange(12)[:, None] * np.pi * x)
    integrals = left @ right.T / len(x)
    points, weights = sparse_weights(left[:, None], right[:, None], integrals, tolerance=tolerance)
    assert len(points) < 50 and weights.min() > 0
    assert np.linalg.norm(left[:, points] * weights @ right[:, points].T - integrals) <= tolerance
