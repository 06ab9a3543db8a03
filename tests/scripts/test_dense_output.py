import numpy as np
import pytest

from scripts import dense_output
from torchpod.kernels.integrators.pairs import DORMAND_PRINCE, TSITOURAS


@pytest.mark.parametrize("pair", [DORMAND_PRINCE, TSITOURAS])
def test_the_shipped_coefficients_are_the_derived_ones(pair):
    tableau, dense = dense_output.derive(pair)
    np.testing.assert_allclose(pair.tableau, tableau, atol=1e-7)
    np.testing.assert_allclose(pair.dense, dense, atol=1e-4)


def test_they_meet_the_order_conditions():
    errors = dense_output.error_constants(DORMAND_PRINCE.tableau, DORMAND_PRINCE.dense)
    assert max(errors[order] for order in range(1, 7)) < 1e-13
    assert errors[7] < 1.3e-7 and errors[8] < 7e-6


def test_tsitourass_pair_has_the_orders_5_and_4():
    errors = dense_output.error_constants(TSITOURAS.tableau, TSITOURAS.dense)
    assert max(errors[order] for order in range(1, 5)) < 1e-13
    estimate, _, move = TSITOURAS.errors @ dense_output.elementary_weights(TSITOURAS.tableau)
    assert abs(move - 1 / dense_output.DENSITIES)[dense_output.ORDERS <= 5].max() < 1e-13
    assert (
        abs(estimate[dense_output.ORDERS <= 4]).max() < 1e-13 < abs(estimate[dense_output.ORDERS == 5]).min()
    )
