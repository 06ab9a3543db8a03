"""The parts of the paper's reproduction that take a shorter way than `reduce`."""

import pytest
import torch

import torchpod as tp
from scripts.paper.orbits import Orbits


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("product", ["H1", "L2"])
@pytest.mark.parametrize("snapshots", ["dq", "standard"])
def test_the_spectra_are_those_of_reduce(product, snapshots):
    orbits = Orbits(10, "cpu", dim=1)
    runs = [orbits.fom.solve(torch.linspace(0, 3, 33), rtol=1e-6)]
    found = orbits.singular_values(runs, {"snapshots": snapshots}, product)
    expected = tp.reduce(orbits.fom, runs, product=product, snapshots=snapshots).singular_values
    torch.testing.assert_close(found[:6], expected[:6], rtol=1e-9, atol=0)
