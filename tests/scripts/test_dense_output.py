import numpy as np

from scripts import dense_output
from torchpod.kernels.integrators import dormand_prince as shipped


def test_the_shipped_coefficients_are_the_derived_ones():
    tableau, dense = dense_output.derive()
    np.testing.assert_allclose(shipped.TABLEAU, tableau, atol=1e-7)
    np.testing.assert_allclose(shipped.DENSE, dense, atol=1e-4)
    np.testing.assert_allclose(shipped.TABLEAU.sum(axis=1), shipped.NODES, atol=1e-14)


def test_they_meet_the_order_conditions():
    errors = dense_output.error_constants(shipped.TABLEAU, shipped.DENSE)
    assert max(errors[order] for order in range(1, 7)) < 1e-13
    assert errors[7] < 1.3e-7 and errors[8] < 7e-6
